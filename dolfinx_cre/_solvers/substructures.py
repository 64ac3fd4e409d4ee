"""The package's Cholesky factorisation on a few ranks.

Each rank eliminates the nodes that it alone has. What they leave on the shared nodes is summed into
one dense matrix, which every rank factorises. That is the top front of a nested dissection.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._mesh.cells import Cells
from .._mesh.dissection import dissect
from .._mesh.dofmap import DofMap
from .._mesh.exchange import anywhere, largest, rank_starts, total
from .multifrontal import Cholesky, Elimination

# The shared nodes may be this many times those of the largest front that a rank has anyway.
_MOST_SHARED = 2


class Substructures:
    """The order in which some nodes are eliminated, which several matrices may share. Collective.

    Attributes:
        pays: whether the shared nodes are few enough. Otherwise a sparse solver should take them.
    """

    def __init__(
        self, mesh: Cells, vertices: np.ndarray, dofmap: DofMap, chosen: np.ndarray, size: int
    ) -> None:
        """Order the (owned nodes,) that are `chosen`, each of which has `size` dofs.

        `vertices` gives the numbers of all cells' vertices.
        """
        self.comm, exchange, nodes = mesh.comm, dofmap.exchange, dofmap.list[: mesh.num_owned]
        if anywhere(mesh.comm, ~chosen):
            nodes = np.where(exchange.extend(chosen)[nodes], nodes, -1)
        is_used = np.zeros(dofmap.size + 1, dtype=bool)
        is_used[nodes] = True
        is_used = is_used[:-1]
        is_shared = exchange.accumulate(is_used & (np.arange(dofmap.size) >= dofmap.num_owned))
        starts = rank_starts(mesh.comm, is_shared.sum())
        self.shared, self.own = int(starts[-1]), slice(*starts[mesh.comm.rank : mesh.comm.rank + 2])
        numbers = exchange.extend(
            np.where(is_shared, np.cumsum(is_shared) + self.own.start - 1, -1)
        )
        (kept,), (cells,) = np.nonzero(is_used & (numbers >= 0)), np.nonzero(nodes.max(axis=1) >= 0)
        self.elimination, inner, widths = None, np.empty(0, dtype=int), np.zeros(1)
        if len(cells):
            parts = dissect(mesh, vertices, cells, nodes.shape[1] * size)
            self.elimination = Elimination(parts, nodes, dofmap.size, kept)
            inner = self.elimination.nodes[: self.elimination.fronts.pivots[-1]]
            widths = np.diff(self.elimination.fronts.starts)
        # Where the forces of the inner and of the owned shared nodes lie, among the chosen ones.
        rows = np.cumsum(chosen) - 1
        self.inner_rows, self.shared_rows, self.kept = rows[inner], rows[is_shared], numbers[kept]
        self.pays = self.shared <= _MOST_SHARED * largest(mesh.comm, widths)


class Factors:
    """The factors of a sum of all ranks' cell matrices. Its methods are collective.

    Attributes:
        is_definite: if not, round-off has made a pivot negative, and the factors are useless.
        is_rounded: whether some are stored in single precision.
    """

    def __init__(
        self,
        order: Substructures,
        held: np.ndarray,
        cell_matrices: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        dofs_per_cell: int,
        may_round: bool = False,
    ) -> None:
        """Factorise. The other arguments are those of `Cholesky`, for the local nodes."""
        self._order, self._size, self._inner, comm = order, held.shape[1], None, order.comm
        if order.elimination is not None:
            self._inner = Cholesky(order.elimination, held, cell_matrices, dofs_per_cell, may_round)
        self.is_definite = not anywhere(comm, bool(self._inner and not self._inner.is_definite))
        self.is_rounded = anywhere(comm, bool(self._inner and self._inner.is_rounded))
        if order.shared and self.is_definite:
            matrix = np.zeros((order.shared * self._size,) * 2)
            if self._inner is not None:
                self._inner.add_remainder(order.kept, matrix)
            self._top, failure = scipy.linalg.lapack.dpotrf(total(comm, matrix).T, overwrite_a=True)
            self.is_definite = not anywhere(comm, failure != 0)

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """Solve for the displacements of the chosen owned nodes, in the shape of their forces."""
        order, given = self._order, forces.reshape(-1, self._size)
        count, found = len(order.inner_rows), np.empty_like(given)
        x = np.zeros((count + len(order.kept), self._size))
        given.take(order.inner_rows, axis=0, out=x[:count], mode="clip")
        if self._inner is not None:
            self._inner.substitute(x, is_forward=True)
        if order.shared:
            top = np.zeros((order.shared, self._size))
            top[order.own] = given[order.shared_rows]
            top[order.kept] += x[count:]
            flat = total(order.comm, top).ravel()
            for is_transposed in (1, 0):
                flat = scipy.linalg.blas.dtrsv(self._top, flat, trans=is_transposed)
            top = flat.reshape(top.shape)
            x[count:], found[order.shared_rows] = top[order.kept], top[order.own]
        if self._inner is not None:
            self._inner.substitute(x, is_forward=False)
        found[order.inner_rows] = x[:count]
        return found.reshape(forces.shape)
