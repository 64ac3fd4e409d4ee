"""The SPD system for the facet displacements, which are the optimal tractions' multipliers."""

from typing import Protocol

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._kernels.jit import kernel
from .._kernels.packed import BlockInverse
from .._kernels.sets import add_rows
from .._mesh.dofmap import create_facet_dofmap
from .._mesh.exchange import anywhere, offset
from .._mesh.geometry import Selection
from .._runtime import batches
from .._solvers import petsc
from .._solvers.continuous import ContinuousSystem


class CellStiffness(Protocol):
    """S_E: takes a cell's facet displacements to the traction moments that they cause."""

    degree: int

    def apply(self, x: np.ndarray, read: np.ndarray, y: np.ndarray, write: np.ndarray) -> None:
        """y[write] += S x[read], with (rows, components) values and (cells, side nodes) rows."""

    def blocks(self, cells: Selection, whole: bool) -> np.ndarray:
        """(n, 1, dofs, dofs): the whole matrices; or (n, facets, facet dofs, facet dofs)."""


@kernel
def _add_blocks(blocks: np.ndarray, rows: np.ndarray, m: int, packed: np.ndarray) -> None:
    """Add (sides, dofs, dofs) blocks to their facets', given the (sides, nodes) rows."""
    nodes = rows.shape[1]
    place = np.empty(nodes * m, dtype=np.int64)
    for side in range(len(rows)):
        facet = rows[side, 0] // nodes
        for i in range(nodes):
            for a in range(m):
                place[i * m + a] = (rows[side, i] - facet * nodes) * m + a
        for i in range(nodes * m):
            for j in range(i + 1):
                high, low = max(place[i], place[j]), min(place[i], place[j])
                packed[facet, high * (high + 1) // 2 + low] += blocks[side, i, j]


class FacetSystem:
    """Σ_E S_E, never assembled, and its preconditioner. All methods are collective.

    The preconditioner adds facet-block Jacobi to a solve in the continuous coarse space. The
    facets of `hard` cells form one more block, which is factorised whole: a sliver ties its
    facets together so tightly that no smaller block can move them.

    Attributes:
        rows: (owned cells, side nodes): the local facet node of each.
    """

    def __init__(self, stiffness: CellStiffness, coarse: ContinuousSystem) -> None:
        self._stiffness, self._coarse = stiffness, coarse
        problem = coarse.problem
        self._mesh = mesh = problem.mesh
        self._m = problem.components
        self._facets, leads = create_facet_dofmap(mesh)
        node_permutations = problem.reference.node_permutations(stiffness.degree).astype(np.int32)
        self._nodes = node_permutations.shape[1]
        rows = node_permutations.take(
            np.where(leads, 1, mesh.facet_permutation[mesh.owned]), axis=0
        )  # 1 is the identity
        rows += self._facets.list[..., None] * self._nodes
        self.rows = rows.reshape(len(rows), rows.shape[1] * self._nodes)
        self._block = self._nodes * self._m
        self.dofs = self._facets.num_global * self._block
        petsc.require_indices(mesh.comm, self.dofs)
        self._held = np.tile(problem.dirichlet[mesh.owned][leads], self._nodes)
        self._held_dofs = np.flatnonzero(self._held)
        self._buffers = np.zeros((2, self._facets.size, self._block))
        self._prolongation = self._coarse_to_facets(leads)
        self._jacobi = self._invert_diagonal()
        self._hard: tuple[np.ndarray, PETSc.KSP, tuple] | None = None

    def _coarse_to_facets(self, leads: np.ndarray) -> scipy.sparse.csr_array:
        reference, coarse = self._mesh.reference, self._coarse
        cell, facet = np.nonzero(leads)
        columns = coarse.dofmap.list[cell[:, None], reference.facet_nodes(coarse.degree)[facet]]
        weights = scipy.sparse.csr_array(
            reference.facet.embedding(self._stiffness.degree, coarse.degree)
        )
        lengths = np.tile(np.diff(weights.indptr), len(cell))
        pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        arrays = np.tile(weights.data, len(cell)), columns[:, weights.indices].ravel(), pointers
        return scipy.sparse.csr_array(arrays, shape=(len(lengths), coarse.dofmap.size))

    def _invert_diagonal(self) -> BlockInverse:
        size = self._block
        jacobi = BlockInverse(self._facets.size, size)
        for batch in batches(self._mesh.num_owned, 2**15 / size**2):
            blocks = self._stiffness.blocks(batch, whole=False).reshape(-1, size, size)
            _add_blocks(blocks, self.rows[batch].reshape(-1, self._nodes), self._m, jacobi.blocks)
        packed = self._facets.exchange.accumulate(jacobi.blocks)
        row, column = np.tril_indices(size)
        (facets,) = np.nonzero(self._held.any(axis=1))
        held = self._held[facets]
        packed[facets] *= ~(held[:, row] | held[:, column]) | (row == column)
        jacobi.invert(len(packed))
        return jacobi

    def count_facets(self, cells: np.ndarray) -> tuple[np.ndarray, int]:
        """(owned facets,): those of some owned cells; and the global number of their dofs."""
        flags = np.zeros(self._facets.size, dtype=bool)
        flags[self._facets.list[cells]] = True
        chosen = self._facets.exchange.accumulate(flags)
        return chosen, self._mesh.comm.allreduce(int(chosen.sum())) * self._block

    def factorise(self, hard: np.ndarray) -> None:
        """Solve exactly on the (owned facets,) that are flagged."""
        comm, size = self._mesh.comm, self._block
        if not anywhere(comm, hard):
            return
        dofs = np.flatnonzero(hard[:, None] & ~self._held)
        total = comm.allreduce(len(dofs))
        if total == 0:
            return
        numbers = np.full((len(hard), size), -1, dtype=PETSc.IntType)
        numbers.ravel()[dofs] = np.arange(len(dofs)) + offset(comm, len(dofs))
        numbers = self._facets.exchange.extend(numbers).reshape(-1, self._m)
        (cells,) = np.nonzero(self._facets.exchange.extend(hard)[self._facets.list].any(axis=1))
        parts = [(np.empty(0, numbers.dtype), np.empty(0, numbers.dtype), np.empty(0))]
        for batch in batches(len(cells), 2**20 / (self.rows.shape[1] * self._m) ** 2):
            matrices = self._stiffness.blocks(cells[batch], whole=True)[:, 0]
            index = numbers[self.rows[cells[batch]]].reshape(len(matrices), -1)
            cell, i, j = np.nonzero((index[:, :, None] >= 0) & (index[:, None, :] >= 0))
            # The shift keeps a body that floats, and is hard all over, from being singular.
            values = matrices[cell, i, j] * (1 + 1e-12 * (i == j))
            parts.append((index[cell, i], index[cell, j], values))
        entries = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        matrix = petsc.symmetric_matrix(comm, (len(dofs), total), *entries)
        self._hard = dofs, petsc.cholesky(matrix), matrix.createVecs()

    def create_solver(self) -> PETSc.KSP:
        """Conjugate gradients. The caller destroys it."""
        return petsc.shell_solver(self._mesh.comm, self._facets.num_owned * self._block, self)

    def _with_ghosts(self, x: np.ndarray) -> np.ndarray:
        """(local facet nodes, components) from the owned dofs."""
        if self._mesh.comm.size > 1:
            self._buffers[0].ravel()[: len(x)] = x
            self._facets.exchange.update(self._buffers[0])
            x = self._buffers[0]
        return x.reshape(-1, self._m)

    def assemble(self, moments: np.ndarray) -> np.ndarray:
        """The owned dofs: the sums of the moments on each facet's sides, but for the held."""
        summed = np.zeros((self._facets.size * self._nodes, self._m))
        add_rows(summed, self.rows.ravel(), moments.reshape(-1, self._m))
        owned = self._facets.exchange.accumulate(summed.reshape(-1, self._block)).ravel()
        owned[self._held_dofs] = 0
        return owned

    def add_tractions(self, x: np.ndarray, moments: np.ndarray) -> None:
        """Add those that the owned dofs x cause."""
        own_rows = np.arange(self.rows.size, dtype=np.int32).reshape(self.rows.shape)
        self._stiffness.apply(
            self._with_ghosts(x), self.rows, moments.reshape(-1, self._m), own_rows
        )

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = A x."""
        target = self._buffers[1] if self._mesh.comm.size > 1 else y
        target[:] = 0
        self._stiffness.apply(
            self._with_ghosts(x), self.rows, target.reshape(-1, self._m), self.rows
        )
        if target is not y:
            y[:] = self._facets.exchange.accumulate(target).ravel()
        y[self._held_dofs] = 0

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        """y ≈ A⁻¹ x."""
        self._jacobi.apply(x.reshape(-1, self._block), y.reshape(-1, self._block))
        if self._hard is not None:
            dofs, ksp, vectors = self._hard
            y[dofs] = petsc.apply_to_array(ksp.getPC().apply, vectors, x[dofs])
        coarse, matrix = self._coarse, self._prolongation
        arrays = matrix.indptr, matrix.indices, matrix.data
        forces = np.zeros((coarse.dofmap.size, self._m))
        _transfer(*arrays, x.reshape(-1, self._m), forces, False)
        forces = coarse.free_part(coarse.dofmap.exchange.accumulate(forces))
        step = coarse.dofmap.exchange.extend(coarse.free_part(coarse.precondition(forces)))
        _transfer(*arrays, y.reshape(-1, self._m), step, True)


@kernel
def _transfer(
    pointers: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    upwards: bool,
) -> None:
    """fine += P coarse, or coarse += Pᵀ fine, without SciPy's temporaries."""
    for row in range(len(fine)):
        for entry in range(pointers[row], pointers[row + 1]):
            column, weight = columns[entry], weights[entry]
            for a in range(fine.shape[1]):
                if upwards:
                    fine[row, a] += weight * coarse[column, a]
                else:
                    coarse[column, a] += weight * fine[row, a]
