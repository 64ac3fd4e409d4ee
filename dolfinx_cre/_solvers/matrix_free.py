"""a(w, v) = R(v) in a continuous space of high degree, without its matrix."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from .._kernels.jit import kernel
from .._kernels.lanes import WIDTH, broadcast, empty_lanes, load, store, to_lanes
from .._kernels.packed import BlockInverse, contract
from .._kernels.sets import add_rows
from .._problem.energy import pulled_back_tensors
from .._problem.problem import Problem
from .._runtime import batches, report
from . import petsc
from .assembly import interpolation_matrix
from .continuous import ContinuousSystem

_MOST_ITERATIONS = 60


@kernel
def _apply_cells(
    tables: tuple, tensors: np.ndarray, nodes: np.ndarray, x: np.ndarray, y: np.ndarray, work: tuple
) -> None:
    """y[nodes] += Gᵀ M G x[nodes], with the tables G and Gᵀ, and lanes of M."""
    (gradient, divergence), (values, slopes, fluxes) = tables, work
    per_cell, m, dim = tensors.shape[1], tensors.shape[2], tensors.shape[4]
    count, rows = nodes.shape[1], len(gradient)
    flat, source, target = values.ravel(), x.ravel(), y.ravel()
    for group in range(len(tensors)):
        first = group * WIDTH
        used = min(WIDTH, len(nodes) - first)
        for a in range(m):
            for lane in range(used):
                for node in range(count):
                    place = np.uint64((a * count + node) * WIDTH + lane)
                    flat[place] = source[np.uint64(nodes[first + lane, node] * m + a)]
            contract(gradient, values[a], slopes[a])
        for a in range(m):
            for point in range(rows // dim):
                tensor = ((group * per_cell + min(point, per_cell - 1)) * m + a) * m
                for k in range(dim):
                    total = broadcast(0.0)
                    for b in range(m):
                        entry, slope = ((tensor + b) * dim + k) * dim, b * rows + point * dim
                        total += load(tensors, entry) * load(slopes, slope)
                        total += load(tensors, entry + 1) * load(slopes, slope + 1)
                        if dim == 3:
                            total += load(tensors, entry + 2) * load(slopes, slope + 2)
                    store(fluxes, point * dim + k, total)
            contract(divergence, fluxes, values[a])
            for lane in range(used):
                for node in range(count):
                    place = np.uint64((a * count + node) * WIDTH + lane)
                    target[np.uint64(nodes[first + lane, node] * m + a)] += flat[place]


class _CellGroup:
    """The strain energy of some owned cells that share a quadrature rule.

    Attributes:
        diagonal: (local nodes, components²): their part of the matrix's diagonal blocks.
    """

    def __init__(self, problem: Problem, degree: int, cells: np.ndarray, is_plain: bool) -> None:
        """A plain cell has one tensor for all its points."""
        reference, dofmap, m = problem.reference, problem.nodes(degree), problem.components
        if is_plain:
            lower, points = reference.gradient_degree(degree), reference.centre[None]
            root = np.linalg.cholesky(reference.mass(lower, lower)).T
            table = np.tensordot(root, reference.derivative(degree), 1)
        else:
            points, weights = reference.rule(2 * degree)
            table = reference.gradients(degree, points) * np.sqrt(weights)[:, None, None]
        squares = np.einsum("qki,qli->qkli", table, table)
        squares = (squares.sum(axis=0) if is_plain else squares).reshape(-1, table.shape[2])
        table = table.reshape(-1, table.shape[2])
        self._tables = np.ascontiguousarray(table), np.ascontiguousarray(table.T)
        self._nodes = dofmap.list[cells]
        self._work = tuple(
            empty_lanes(*x) for x in ((m, table.shape[1]), (m, len(table)), (len(table),))
        )
        self._work[0][:] = 0
        shape = len(points), m, m, reference.dim, reference.dim
        self._tensors = empty_lanes(-(-len(cells) // WIDTH), *shape)
        self.diagonal = np.zeros((dofmap.size, m * m))
        for batch in batches(len(cells), max(2048 / len(points), WIDTH), quiet=True):
            tensors = pulled_back_tensors(problem, cells[batch], points)
            lanes = to_lanes(tensors.reshape(len(tensors), -1))
            self._tensors[batch.start // WIDTH :][: len(lanes)] = lanes.reshape(-1, *shape, WIDTH)
            blocks = np.moveaxis(tensors, 1, 3).reshape(-1, len(squares)) @ squares
            blocks = blocks.reshape(len(tensors), m * m, -1).swapaxes(1, 2).reshape(-1, m * m)
            add_rows(self.diagonal, self._nodes[batch].ravel(), np.ascontiguousarray(blocks))

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y += A x, both (local nodes, components)."""
        _apply_cells(self._tables, self._tensors, self._nodes, x, y, self._work)


def _cell_groups(problem: Problem, degree: int) -> Iterator[_CellGroup]:
    is_plain = problem.mesh.geometry.is_affine[problem.mesh.owned] & (not problem.material.varies)
    for plain in (True, False):
        if (cells := np.flatnonzero(is_plain == plain)).size:
            yield _CellGroup(problem, degree, cells, plain)


class MatrixFreeSystem:
    """CG that adds node-block Jacobi to a coarse solve. All methods are collective.

    It takes a few iterations unless the cells are flat or the material nearly incompressible.
    """

    def __init__(self, fine: ContinuousSystem, coarse: ContinuousSystem) -> None:
        """`fine` gives the space and its supports, and is never assembled."""
        problem, dofmap, m = fine.problem, fine.dofmap, fine.problem.components
        self._fine, self._coarse = fine, coarse
        coarse.set_up()  # now, because PETSc would hide a refusal raised inside its iteration
        self._groups = list(_cell_groups(problem, fine.degree))
        self._held = np.flatnonzero(fine.held[: dofmap.num_owned])
        self._buffers = np.zeros((2, dofmap.size, m))
        self._interpolation = interpolation_matrix(
            problem.mesh,
            (fine.degree, coarse.degree),
            dofmap,
            coarse.dofmap,
            (fine.held, coarse.held),
        )
        self._vectors = self._interpolation.createVecs()
        self._lower_order = problem.lower_order(fine.degree) if problem.has_lower_order else None

        blocks = sum((x.diagonal for x in self._groups), np.zeros((dofmap.size, m * m)))
        # Without these springs, round-off in the load would drive a free body far away.
        self._anchors = [
            (dofmap.list[cell], blocks[dofmap.list[cell]].max(axis=1).min() * projector)
            for cell, projector in fine.motions.anchors(fine.degree).items()
        ]
        blocks = dofmap.exchange.accumulate(blocks)
        if self._lower_order is not None:
            blocks[:, :: m + 1] += dofmap.assemble(self._lower_order.diagonal())
        row, column = np.tril_indices(m)
        held = fine.held[: dofmap.num_owned]
        self._jacobi = BlockInverse(dofmap.num_owned, m)
        self._jacobi.blocks[:] = blocks[:, row * m + column]
        self._jacobi.blocks *= ~(held[:, row] | held[:, column]) | (row == column)
        self._jacobi.invert(dofmap.num_owned)

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y = A x."""
        exchange, (given, found) = self._fine.dofmap.exchange, self._buffers
        given.ravel()[: len(x)], found[:] = x, 0
        exchange.update(given)
        for group in self._groups:
            group.apply(given, found)
        for nodes, spring in self._anchors:
            found[nodes] += np.einsum("abij,jb->ia", spring, given[nodes])
        if self._lower_order is not None:
            nodes = self._fine.dofmap.list[self._fine.problem.mesh.owned]
            forces = self._lower_order.forces(given.take(nodes, axis=0))
            add_rows(found, nodes.ravel(), forces.reshape(-1, found.shape[1]))
        y[:] = exchange.accumulate(found).ravel()
        y[self._held] = 0

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        """y ≈ A⁻¹ x."""
        m, (coarse, fine) = self._fine.problem.components, self._vectors
        self._jacobi.apply(x.reshape(-1, m), y.reshape(-1, m))
        fine.array[:] = x
        self._interpolation.multTranspose(fine, coarse)
        coarse.array[:] = self._coarse.precondition(coarse.array_r.copy())
        self._interpolation.mult(coarse, fine)
        y += fine.array_r

    def solve(self, forces: np.ndarray, tolerance: float) -> np.ndarray | None:
        """(owned nodes, components), or None if the iteration is too slow.

        It stops when two steps together have added less than `tolerance` to the energy.
        """
        ksp = petsc.shell_solver(self._fine.problem.comm, forces.size, self)
        x, b = ksp.getOperators()[0].createVecs()
        b.array[:] = forces.ravel()
        energies = []

        def has_converged(_: PETSc.KSP, iteration: int, norm: float) -> bool:
            report(f"iteration {iteration}")
            energies.append(b.dot(x))
            return norm == 0 or (iteration > 2 and energies[-3] > (1 - tolerance) * energies[-1])

        ksp.setConvergenceTest(has_converged)
        ksp.setTolerances(max_it=_MOST_ITERATIONS)
        ksp.solve(b, x)
        is_settled = ksp.getConvergedReason() > 0
        ksp.destroy()
        return self._fine.free_part(x.array_r.reshape(forces.shape)) if is_settled else None
