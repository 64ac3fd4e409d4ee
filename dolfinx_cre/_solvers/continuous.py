"""a(w, v) = R(v) in a continuous Lagrange space, with w = 0 on the supports."""

import functools
import weakref

import numpy as np
from petsc4py import PETSc

from .. import _effort
from .._mesh.dofmap import DofMap
from .._mesh.exchange import largest, root_sum_square
from .._mesh.geometry import Selection
from .._problem.energy import stiffness_matrices
from .._problem.model import CellModel
from .._problem.residual import Residual
from .._problem.strains import rigid_modes
from .._runtime import phase
from . import petsc
from .assembly import CellMatrices, assemble_matrix, interpolation_matrix
from .floating import FreeMotions
from .substructures import Factors, Substructures

_orders: weakref.WeakKeyDictionary[DofMap, Substructures] = weakref.WeakKeyDictionary()


class ContinuousSystem:
    """a(w, v) on a continuous space, set up on first use. All methods are collective.

    Attributes:
        held: (local nodes, components): the dofs that the supports hold.
        is_direct: whether the matrix is factorised.
    """

    def __init__(
        self,
        model: CellModel,
        degree: int,
        motions: FreeMotions,
        rule: int | None = None,
        cell_matrices: CellMatrices | None = None,
        holds_doubtful: bool = False,
    ) -> None:
        """Describe the system.

        Args:
            model: gives a(u, v).
            degree: the degree of the space.
            motions: the rigid motions that need an anchor.
            rule: the quadrature degree of the cell matrices.
            cell_matrices: replaces the cell matrices of a(u, v).
            holds_doubtful: hold all that any reading of the bcs does, as a lower bound must.
        """
        self._holds_doubtful = holds_doubtful
        self.model, self.degree, self.motions = model, degree, motions
        self.rule = model.stiffness_rule(degree) if rule is None else rule
        self.dofmap = model.nodes(degree)
        self.held = model.dirichlet_dofs(degree, holds_doubtful)
        self._cell_matrices = cell_matrices
        self._patience = _effort.iterations_worth_factorising(model, degree)
        self.is_direct = _effort.should_factorise(model, degree, self._patience)

    def expect_many_loads(self) -> None:
        """Prefer a factorisation, if that pays over a few loads. Call it before the first use."""
        self.is_direct |= self._patience < _effort.ITERATIONS_IF_REUSED

    def _anchored_matrices(self) -> CellMatrices:
        model, anchors = self.model, self.motions.anchors(self.degree)
        owned = np.arange(model.mesh.num_owned)
        is_whole_form = self._cell_matrices is None and model.has_lower_order
        lower_order = model.lower_order(self.degree) if is_whole_form else None

        def anchored(cells: Selection) -> np.ndarray:
            if self._cell_matrices is None:
                matrices = stiffness_matrices(model, cells, self.degree, self.rule)
            else:
                matrices = self._cell_matrices(cells)
            if lower_order is not None:
                lower_order.add_to(matrices, cells)
            if anchors:
                for row in np.flatnonzero(np.isin(owned[cells], list(anchors))):
                    matrices[row] += np.abs(matrices[row]).max() * anchors[owned[cells][row]]
            return matrices

        return anchored

    @functools.cached_property
    def _factors(self) -> Factors | None:
        """Factorise, or give None if PETSc must solve: by multigrid, on many ranks or pivoting."""
        model, dofmap, m = self.model, self.dofmap, self.model.components
        if not self.is_direct or not _effort.uses_own_cholesky(model.comm):
            return None
        with phase("continuous set-up"):
            matrices, dofs = self._anchored_matrices(), dofmap.list.shape[1] * m
            if dofmap not in _orders:
                every = np.ones(dofmap.num_owned, dtype=bool)
                _orders[dofmap] = Substructures(model.mesh, model.nodes(1).list, dofmap, every, m)
            if not _orders[dofmap].pays:
                return None

            def with_dofs(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                return matrices(cells), dofmap.list[cells, None] * m + np.arange(m)[:, None]

            factors = Factors(_orders[dofmap], self.held, with_dofs, dofs)
            return factors if factors.is_definite else None

    def _linear_solver(self, matrix: PETSc.Mat) -> PETSc.KSP:
        model, vertices = self.model, self.model.nodes(1)
        if vertices.num_global * model.components <= _effort.DIRECT_DOFS[model.mesh.dim]:
            return petsc.cholesky(matrix)
        x = vertices.pick(model.mesh.geometry.points(slice(None), 1))
        x -= model.comm.allreduce(x.sum(axis=0)) / vertices.num_global
        modes = rigid_modes(x, model.components)
        distortion = largest(model.comm, model.mesh.geometry.distortion)
        is_easy = distortion < 5 and largest(model.comm, model.material.anisotropy) < 1.5
        return petsc.algebraic_multigrid(matrix, modes.reshape(-1, modes.shape[2]), is_easy)

    @functools.cached_property
    def _ksp(self) -> PETSc.KSP:
        with phase("continuous set-up"):
            model = self.model
            matrix = assemble_matrix(model.mesh, self.dofmap, self.held, self._anchored_matrices())
            if self.is_direct:
                return petsc.cholesky(matrix)
            if self.degree == 1:
                return self._linear_solver(matrix)
            vertices, held = model.nodes(1), model.dirichlet_dofs(1, self._holds_doubtful)
            interpolation = interpolation_matrix(
                model.mesh, (self.degree, 1), self.dofmap, vertices, (self.held, held)
            )
            coarse = matrix.ptap(interpolation)
            diagonal = coarse.getDiagonal()
            diagonal.array[held[: vertices.num_owned].ravel()] = diagonal.max()[1] or 1.0
            coarse.setDiagonal(diagonal)
            coarse.setOption(PETSc.Mat.Option.SPD, True)
            return petsc.two_level(matrix, interpolation, self._linear_solver(coarse))

    @functools.cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._ksp.getOperators()[0].createVecs()

    def set_up(self) -> None:
        """Assemble the matrix and set up its solver now, and not on first use."""
        _ = self._factors or self._vectors

    def free_part(self, forces: np.ndarray) -> np.ndarray:
        """Set the held entries of (owned nodes, components) forces to zero."""
        return np.where(self.held[: len(forces)], 0, forces)

    def forces(self, residual: Residual) -> np.ndarray:
        """Give the residual's (owned nodes, components) forces on the dofs that are not held."""
        return self.free_part(self.dofmap.assemble(residual.work(self.degree)))

    def dual_norm(self, forces: np.ndarray) -> float:
        """Estimate the energy norm of the displacement that owned nodal forces cause."""
        forces = self.free_part(forces)
        work = self.model.comm.allreduce(float(np.vdot(forces, self.solve(forces, 0.1))))
        return abs(work) ** 0.5

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        """Estimate the root of the energy that a unit force on each owned node costs nearby."""
        model = self.model
        stiffness = 1 / model.flexibility[model.mesh.owned, None, None]
        return self.dofmap.assemble(np.repeat(stiffness, self.dofmap.list.shape[1], axis=1)) ** -0.5

    def local_norm(self, forces: np.ndarray) -> float:
        """Give a norm of nodal forces that needs no solve, but weighs soft parts as energy."""
        return root_sum_square(self.model.comm, forces * self._weights)

    def precondition(self, forces: np.ndarray) -> np.ndarray:
        """Apply a fixed, symmetric approximation of `solve`."""
        if self._factors:
            return self._factors.solve(forces)
        return petsc.apply_to_array(self._ksp.getPC().apply, self._vectors, forces)

    def solve(self, forces: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve for (owned nodes, components), to a relative tolerance in about energy."""
        if self._factors:
            with phase("continuous solve"):
                return self.free_part(self._factors.solve(forces))
        ksp = self._ksp
        can_rescue = not self.is_direct and self._patience < np.inf
        limit = _effort.MULTIGRID_PATIENCE * (1 if can_rescue or self.is_direct else 10)
        if can_rescue:
            limit = int(min(limit, max(self._patience, 80)))
        ksp.setTolerances(rtol=tolerance, atol=0.0, max_it=limit)
        with phase("continuous solve"):
            solution = petsc.apply_to_array(ksp.solve, self._vectors, forces)
            if ksp.getConvergedReason() < 0 and can_rescue:
                self.is_direct = True
                del ksp, self._ksp, self._factors
                return self.solve(forces, tolerance)
        return self.free_part(solution)
