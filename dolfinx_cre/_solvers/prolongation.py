"""The coarse correction of a two-level preconditioner, without a matrix between the levels."""

import numpy as np
import scipy.sparse

from .._kernels.jit import kernel
from .continuous import ContinuousSystem


@kernel
def _transfer(
    table: tuple, rows: tuple, dofmap: np.ndarray, fine: np.ndarray, coarse: np.ndarray, up: bool
) -> None:
    """Add P coarse to fine if `up`, and else Pᵀ fine to coarse. The arrays are flat."""
    (pointers, columns, weights), (cells, nodes) = table, rows
    m, one = np.uint64(len(fine) // max(len(cells), 1)), np.uint64(1)
    for row in range(np.uint64(len(cells))):
        for entry in range(pointers[nodes[row]], pointers[nodes[row] + one]):
            first, weight = np.uint64(dofmap[cells[row], columns[entry]]) * m, weights[entry]
            # Written out, because a loop of length 1 to 3 costs more than its body.
            for a in (np.uint64(0), one, one + one):
                if a < m and up:
                    fine[row * m + a] += weight * coarse[first + a]
                elif a < m:
                    coarse[first + a] += weight * fine[row * m + a]


class CoarseCorrection:
    """The correction P A⁻¹ Pᵀ, for a fine space whose nodes each take their value from one cell."""

    def __init__(self, coarse: ContinuousSystem, table: np.ndarray, entries: np.ndarray) -> None:
        """Describe the prolongation P.

        Args:
            coarse: A.
            table: (a cell's fine nodes, its coarse nodes): the values of the coarse basis.
            entries: (owned fine nodes,): each one's flat position in (cells, a cell's fine nodes).
        """
        self._coarse, csr = coarse, scipy.sparse.csr_array(table * (np.abs(table) > 1e-12))
        self._table = csr.indptr.astype(np.uint32), csr.indices.astype(np.uint32), csr.data
        self._rows = tuple(x.astype(np.uint32) for x in np.divmod(entries, len(table)))

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        """Add P A⁻¹ Pᵀ x to y, for the flat owned dofs. Collective."""
        coarse, dofmap = self._coarse, self._coarse.dofmap
        forces = np.zeros(coarse.held.shape)
        _transfer(self._table, self._rows, dofmap.list, x, forces.ravel(), False)
        forces = coarse.free_part(dofmap.exchange.accumulate(forces))
        step = dofmap.exchange.extend(coarse.free_part(coarse.precondition(forces)))
        _transfer(self._table, self._rows, dofmap.list, y, step.ravel(), True)
