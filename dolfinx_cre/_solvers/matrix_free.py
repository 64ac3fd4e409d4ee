"""a(w, v) = R(v) in a continuous space of high degree, without its matrix."""

import numpy as np
from petsc4py import PETSc

from .._kernels.packed import BlockInverse
from .._kernels.sets import add_rows
from .._problem.energy import StrainCells, mean_tensors, plain_cells
from .._problem.model import CellModel
from .._problem.strain_kernels import add_forces
from .._runtime import batches, report
from . import petsc
from .continuous import ContinuousSystem
from .prolongation import CoarseCorrection

_MOST_ITERATIONS = 60


def _diagonal_blocks(model: CellModel, degree: int) -> np.ndarray:
    """Sum the owned cells' packed diagonal blocks at each local node, as at their centres."""
    reference, dofmap, m = model.reference, model.nodes(degree), model.components
    points, weights = reference.rule(2 * degree)
    slopes = reference.gradients(degree, points).transpose(2, 1, 0)
    squares = ((slopes * weights) @ slopes.swapaxes(1, 2)).reshape(-1, reference.dim**2)
    blocks, (row, column) = np.zeros((dofmap.size, m * (m + 1) // 2)), np.tril_indices(m)
    for batch in batches(model.mesh.num_owned, 2**14 / len(squares), quiet=True):
        tensors = mean_tensors(model, batch)[:, row, column].reshape(-1, squares.shape[1])
        own = (tensors @ squares.T).reshape(-1, len(row), len(squares)).swapaxes(1, 2)
        add_rows(
            blocks, dofmap.list[batch].ravel(), np.ascontiguousarray(own).reshape(-1, len(row))
        )
    return blocks


class MatrixFreeSystem:
    """CG that adds node-block Jacobi to a coarse solve. All methods are collective.

    It takes a few iterations unless the cells are flat or the material nearly incompressible.
    """

    def __init__(self, fine: ContinuousSystem, coarse: ContinuousSystem) -> None:
        """Set up on the space and supports of `fine`, which is never assembled."""
        model, dofmap, m = fine.model, fine.dofmap, fine.model.components
        self._fine = fine
        coarse.set_up()  # now, because PETSc would hide a refusal raised inside its iteration
        is_plain = plain_cells(model)
        self._groups = [
            (StrainCells(model, fine.degree, cells, rule), dofmap.list[cells])
            for flags, rule in ((is_plain, None), (~is_plain, 2 * fine.degree))
            if (cells := np.flatnonzero(flags)).size
        ]
        self._held = np.flatnonzero(fine.held[: dofmap.num_owned])
        self._buffers = np.zeros((2, dofmap.size, m))
        offsets, entries = dofmap.patches
        table = model.reference.embedding(fine.degree, coarse.degree)
        self._correction = CoarseCorrection(coarse, table, entries[offsets[:-1]])
        self._lower_order = model.lower_order(fine.degree) if model.has_lower_order else None

        blocks = _diagonal_blocks(model, fine.degree)
        # Without these anchors, round-off in the load would drive a free body far away.
        self._anchors = [
            (dofmap.list[cell], blocks[dofmap.list[cell]].max(axis=1).min() * projector)
            for cell, projector in fine.motions.anchors(fine.degree).items()
        ]
        self._jacobi = BlockInverse(dofmap.num_owned, m)
        self._jacobi.blocks[:] = dofmap.exchange.accumulate(blocks)
        if self._lower_order is not None:
            is_diagonal = np.equal(*np.tril_indices(m))
            self._jacobi.blocks[:, is_diagonal] += dofmap.assemble(self._lower_order.diagonal())
        self._jacobi.invert(fine.held[: dofmap.num_owned])

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y to the matrix times x."""
        exchange, (given, found) = self._fine.dofmap.exchange, self._buffers
        given.ravel()[: len(x)], found[:] = x, 0
        exchange.update(given)
        for cells, nodes in self._groups:
            add_forces(cells.tables, cells.lanes, nodes, given, found, cells.scratch)
        for nodes, anchor in self._anchors:
            found[nodes] += np.einsum("abij,jb->ia", anchor, given[nodes])
        if self._lower_order is not None:
            nodes = self._fine.dofmap.list[self._fine.model.mesh.owned]
            forces = self._lower_order.forces(given.take(nodes, axis=0))
            add_rows(found, nodes.ravel(), forces.reshape(-1, found.shape[1]))
        y[:] = exchange.accumulate(found).ravel()
        y[self._held] = 0

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y to about the matrix's inverse times x."""
        m = self._fine.model.components
        self._jacobi.apply(x.reshape(-1, m), y.reshape(-1, m))
        self._correction.add(x, y)
        y[self._held] = 0

    def solve(self, forces: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        """Solve for (owned nodes, components), and tell whether CG settled in time.

        It stops when two steps together have added less than `tolerance` to the energy.
        """
        comm = self._fine.model.comm
        ksp = petsc.shell_solver(comm, forces.size, self.multiply, self.precondition)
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
        return self._fine.free_part(x.array_r.reshape(forces.shape)), is_settled
