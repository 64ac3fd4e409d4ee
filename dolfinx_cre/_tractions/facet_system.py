"""The SPD system for the facet displacements, which are the optimal tractions' multipliers."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc

from .._effort import uses_own_cholesky
from .._kernels.jit import kernel
from .._kernels.packed import BlockInverse
from .._kernels.sets import add_rows
from .._local.cell_solver import FacetStiffness
from .._mesh.dofmap import create_facet_dofmap
from .._mesh.exchange import anywhere, offset, root_sum_square
from .._runtime import batches
from .._solvers import petsc
from .._solvers.continuous import ContinuousSystem
from .._solvers.prolongation import CoarseCorrection
from .._solvers.substructures import Factors, Substructures

_Solve = Callable[[np.ndarray], np.ndarray]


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


@kernel
def _in_facet_order(matrices: np.ndarray, places: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Move dof i of each matrix to its place, and keep only the diagonal entry of a held one."""
    moved = np.zeros_like(matrices)
    for cell in range(len(matrices)):
        for i in range(matrices.shape[1]):
            for j in range(matrices.shape[1]):
                if i == j or not (is_held[cell, i] or is_held[cell, j]):
                    moved[cell, places[cell, i], places[cell, j]] = matrices[cell, i, j]
    return moved


class FacetSystem:
    """Σ_E S_E, never assembled, and its preconditioner. All methods are collective.

    The preconditioner adds facet-block Jacobi to a solve in the continuous coarse space. The
    facets of `hard` cells form one more block, which is factorised whole: a sliver ties its
    facets together so tightly that no smaller block can move them.

    Attributes:
        rows: (owned cells, side nodes): the local facet node at each node of a side.
        is_direct: whether all facets are hard.
        is_rounded: whether the hard facets' factors are stored in single precision.
    """

    def __init__(self, stiffness: FacetStiffness, coarse: ContinuousSystem) -> None:
        self._stiffness, self._coarse = stiffness, coarse
        model = coarse.model
        self._mesh = mesh = model.mesh
        self._m = model.components
        self._facets, leads = create_facet_dofmap(mesh)
        node_permutations = model.reference.node_permutations(stiffness.degree).astype(np.int32)
        self._nodes = node_permutations.shape[1]
        rows = node_permutations.take(
            np.where(leads, 1, mesh.facet_permutation[mesh.owned]), axis=0
        )  # 1 is the identity
        rows += self._facets.list[..., None] * self._nodes
        self.rows = rows.reshape(len(rows), rows.shape[1] * self._nodes)
        self._block = self._nodes * self._m
        self.dofs = self._facets.num_global * self._block
        petsc.require_indices(mesh.comm, self.dofs)
        self._held = np.tile(model.dirichlet[mesh.owned][leads], self._nodes)
        self._held_dofs = np.flatnonzero(self._held)
        self._buffers = np.zeros((2, self._facets.size, self._block))
        table = model.reference.embedding(stiffness.degree, coarse.degree)
        table = table[model.reference.facet_nodes(stiffness.degree).ravel()]
        entries = np.flatnonzero(leads)[:, None] * self._nodes + np.arange(self._nodes)
        self._correction = CoarseCorrection(coarse, table, entries.ravel())
        self.is_direct = self.is_rounded = False
        self._anchors = self._find_anchors()
        self._hard: tuple[np.ndarray, _Solve] | None = None

    def _find_anchors(self) -> dict[int, np.ndarray]:
        """Give the anchor on one cell's sides in each free body, against drift by round-off."""
        degree, anchors = self._stiffness.degree, {}
        nodes = self._mesh.reference.facet_nodes(degree).ravel()
        for cell, projector in self._coarse.motions.anchors(degree).items():
            anchor = projector[:, :, nodes][..., nodes].transpose(2, 0, 3, 1)
            size = 1 / self._coarse.model.flexibility[cell]
            anchors[cell] = size * anchor.reshape(len(nodes) * self._m, -1)
        return anchors

    @functools.cached_property
    def _jacobi(self) -> BlockInverse:
        size = self._block
        jacobi = BlockInverse(self._facets.size, size)
        for batch in batches(self._mesh.num_owned, 2**15 / size**2):
            blocks = self._stiffness.blocks(batch, whole=False).reshape(-1, size, size)
            _add_blocks(blocks, self.rows[batch].reshape(-1, self._nodes), self._m, jacobi.blocks)
        self._facets.exchange.accumulate(jacobi.blocks)
        jacobi.invert(self._held)
        return jacobi

    def factorise(self, cells: np.ndarray | slice, may_round: bool = False) -> None:
        """Solve exactly on some owned cells' facets. If those are all, it may halve the memory."""
        comm, size = self._mesh.comm, self._block
        flags = np.zeros(self._facets.size, dtype=bool)
        flags[self._facets.list[cells]] = True
        hard = self._facets.exchange.accumulate(flags)
        self._hard, self.is_rounded = None, False
        self.is_direct = not anywhere(comm, ~hard)
        may_round &= self.is_direct
        if not self.is_direct:
            _ = self._jacobi
        if not anywhere(comm, hard):
            return
        solve = self._own_factors(hard, may_round) if uses_own_cholesky(comm) else None
        dofs = (np.flatnonzero(hard)[:, None] * size + np.arange(size)).ravel()
        self._hard = dofs, solve or self._factors_by_petsc(hard)

    def _anchored_matrices(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give (n, dofs, dofs) anchored S_E, and each dof's place within its facet."""
        matrices = self._stiffness.blocks(cells, whole=True)[:, 0]
        for row in np.flatnonzero(np.isin(cells, list(self._anchors))):
            matrices[row] += self._anchors[cells[row]]
        places = (self.rows[cells] % self._nodes)[..., None] * self._m + np.arange(self._m)
        return matrices, places.reshape(len(cells), -1, self._block)

    def _own_factors(self, hard: np.ndarray, may_round: bool) -> _Solve | None:
        """Factorise the hard facets by the package's Cholesky, if that pays and succeeds."""
        facets, size = self._facets, self._block
        order = Substructures(self._mesh, self._coarse.model.nodes(1).list, facets, hard, size)
        if not order.pays:
            return None
        numbers = np.where(facets.exchange.extend(hard)[facets.list], facets.list, -1)

        def with_dofs(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            matrices, places = self._anchored_matrices(some)
            places += numbers[some, :, None] * size
            return matrices[:, None, None], places.reshape(len(some), 1, -1)

        held = facets.exchange.extend(self._held)
        factors = Factors(order, held, with_dofs, numbers.shape[1] * size, may_round)
        self.is_rounded = factors.is_rounded and factors.is_definite
        return factors.solve if factors.is_definite else None

    def _factors_by_petsc(self, hard: np.ndarray) -> _Solve:
        """Factorise the hard facets by PETSc, on any ranks. It survives a negative pivot."""
        (facets,), numbers = np.nonzero(hard), np.full(len(hard), -1, dtype=PETSc.IntType)
        numbers[facets] = np.arange(len(facets)) + offset(self._mesh.comm, len(facets))
        numbers = self._facets.exchange.extend(numbers)[self._facets.list]
        (cells,) = np.nonzero((numbers >= 0).any(axis=1))
        size, sides = self._block, numbers.shape[1]
        held = self._facets.exchange.extend(self._held).reshape(-1, self._m)

        def blocks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for batch in batches(len(cells), 2**18 / (sides * size) ** 2):
                some = cells[batch]
                matrices, places = self._anchored_matrices(some)
                places += np.arange(sides)[:, None] * size
                by_dof = (x.reshape(len(some), -1) for x in (places, held[self.rows[some]]))
                yield numbers[some], _in_facet_order(matrices, *by_dof)

        matrix = petsc.block_matrix(self._mesh.comm, len(facets), size, 2 * sides - 1, blocks())
        ksp, vectors = petsc.cholesky(matrix), matrix.createVecs()
        return lambda forces: petsc.apply_to_array(ksp.getPC().apply, vectors, forces)

    def create_solver(self) -> PETSc.KSP:
        """Create conjugate gradients for this system. The caller destroys them."""
        count = self._facets.num_owned * self._block
        return petsc.shell_solver(self._mesh.comm, count, self.multiply, self.precondition)

    def create_vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Create zero vectors for the solution and the right-hand side."""
        sizes = self._facets.num_owned * self._block, self.dofs
        x = PETSc.Vec().createMPI(sizes, comm=self._mesh.comm)
        return x, x.duplicate()

    def with_ghosts(self, x: np.ndarray) -> np.ndarray:
        """Extend the owned dofs to (local facet nodes, components) values."""
        if self._mesh.comm.size > 1:
            self._buffers[0].ravel()[: len(x)] = x
            self._facets.exchange.update(self._buffers[0])
            x = self._buffers[0]
        return x.reshape(-1, self._m)

    def assemble(self, moments: np.ndarray) -> np.ndarray:
        """Sum the moments on each facet's sides into the owned dofs. Held dofs get zero."""
        summed = np.zeros((self._facets.size * self._nodes, self._m))
        add_rows(summed, self.rows.ravel(), moments.reshape(-1, self._m))
        owned = self._facets.exchange.accumulate(summed.reshape(-1, self._block)).ravel()
        owned[self._held_dofs] = 0
        return owned

    def add_tractions(self, x: np.ndarray, moments: np.ndarray) -> None:
        """Add to the moments the tractions that the owned facet displacements x cause."""
        self._stiffness.add_tractions(moments, self.with_ghosts(x), self.rows)

    def refine(self, moments: np.ndarray) -> None:
        """Remove the jumps on the hard facets, which the repair could not route cheaply.

        A sliver's stiffness turns the round-off of x into such jumps. Each step here is added to
        the moments themselves, so that its own round-off is far smaller.
        """
        previous = np.inf
        while self._hard is not None:
            (dofs, solve), jumps = self._hard, self.assemble(moments)
            size = root_sum_square(self._mesh.comm, jumps[dofs])
            if not 0 < size < previous / 10:
                return
            step, previous = np.zeros_like(jumps), size
            step[dofs] = solve(-jumps[dofs])
            self.add_tractions(step, moments)

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y to the matrix times x."""
        target = self._buffers[1] if self._mesh.comm.size > 1 else y
        target[:] = 0
        given, found = self.with_ghosts(x), target.reshape(-1, self._m)
        self._stiffness.apply(given, self.rows, found, self.rows)
        for cell, anchor in self._anchors.items():
            found[self.rows[cell]] += (anchor @ given[self.rows[cell]].ravel()).reshape(-1, self._m)
        if target is not y:
            y[:] = self._facets.exchange.accumulate(target).ravel()
        y[self._held_dofs] = 0

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y to about the matrix's inverse times x."""
        if not self.is_direct:
            self._jacobi.apply(x.reshape(-1, self._block), y.reshape(-1, self._block))
        if self._hard is not None:
            dofs, solve = self._hard
            y[dofs] = solve(x[dofs])
        if not self.is_direct:
            self._correction.add(x, y)
