"""a(w, v) = R(v) in a continuous Lagrange space, with w = 0 on the supports."""

import functools
import weakref

import numpy as np
from petsc4py import PETSc

from .._mesh.dissection import dissect
from .._mesh.dofmap import DofMap
from .._mesh.exchange import largest, root_sum_square
from .._mesh.geometry import Selection
from .._problem.energy import stiffness_matrices
from .._problem.problem import Problem
from .._problem.residual import Residual
from .._problem.strains import rigid_modes
from .._runtime import phase
from . import petsc
from .assembly import CellMatrices, assemble_matrix, interpolation_matrix
from .effort import iterations_worth_factorising
from .floating import FreeMotions
from .multifrontal import Cholesky, Elimination, serves

# Up to these numbers of dofs, by dimension, a factorisation is no slower than multigrid.
_DIRECT_DOFS = {2: 40_000, 3: 12_000}
# On one rank, the lowest degree is factorised up to this multiple of them.
_ON_ONE_RANK = {2: 10, 3: 1.5}
_MOST_ITERATIONS = 300
# Multigrid takes about this many iterations per unit of `Problem.hardness`, and these seconds
# for each iteration and dof.
_ITERATIONS_PER_HARDNESS, _SECONDS_PER_DOF = 8, 7e-7
_eliminations: weakref.WeakKeyDictionary[DofMap, Elimination] = weakref.WeakKeyDictionary()


class ContinuousSystem:
    """The matrix is assembled and its solver set up on first use. All methods are collective.

    Attributes:
        held: (local nodes, components).
        is_direct: whether it is factorised.
    """

    def __init__(
        self,
        problem: Problem,
        degree: int,
        motions: FreeMotions,
        rule: int | None = None,
        cell_matrices: CellMatrices | None = None,
        holds_doubtful: bool = False,
    ) -> None:
        """Describe the system.

        Args:
            problem: gives a(u, v).
            degree: that of the space.
            motions: the rigid motions that need an anchor.
            rule: the quadrature degree of the cell matrices.
            cell_matrices: replaces those of a(u, v).
            holds_doubtful: hold all that any reading of the bcs does, as a lower bound must.
        """
        self._holds_doubtful = holds_doubtful
        self.problem, self.degree, self.motions = problem, degree, motions
        self.rule = problem.stiffness_rule(degree) if rule is None else rule
        self.dofmap = problem.nodes(degree)
        self.held = problem.dirichlet_dofs(degree, holds_doubtful)
        self._cell_matrices = cell_matrices
        mesh, m = problem.mesh, problem.components
        per_facet = (
            m * degree ** (mesh.dim - 1) / (mesh.dim - 1 if mesh.reference.is_simplex else 1)
        )
        self._patience = iterations_worth_factorising(
            mesh, self.dofmap.num_global * m, per_facet, _SECONDS_PER_DOF
        )
        hardness = mesh.comm.allreduce(problem.hardness.sum()) / mesh.num_global
        is_slow = hardness > 3 and _ITERATIONS_PER_HARDNESS * hardness > self._patience
        more = _ON_ONE_RANK[mesh.dim] if serves(mesh.comm) and degree == 1 else 1
        self.is_direct = is_slow or self._is_small(self.dofmap, more)

    def _is_small(self, dofmap: DofMap, more: float = 1) -> bool:
        dofs = dofmap.num_global * self.problem.components
        return dofs <= more * _DIRECT_DOFS[self.problem.mesh.dim]

    def _anchored_matrices(self) -> CellMatrices:
        problem, anchors = self.problem, self.motions.anchors(self.degree)
        owned = np.arange(problem.mesh.num_owned)
        is_whole_form = self._cell_matrices is None and problem.has_lower_order
        lower_order = problem.lower_order(self.degree) if is_whole_form else None

        def anchored(cells: Selection) -> np.ndarray:
            if self._cell_matrices is None:
                matrices = stiffness_matrices(problem, cells, self.degree, self.rule)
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
    def _factors(self) -> Cholesky | None:
        """None where PETSc has to solve: by multigrid, on several ranks, or with pivoting."""
        problem, dofmap, m = self.problem, self.dofmap, self.problem.components
        if not self.is_direct or not serves(problem.comm):
            return None
        with phase("continuous set-up"):
            matrices, dofs = self._anchored_matrices(), dofmap.list.shape[1] * m
            if dofmap not in _eliminations:
                cells = np.arange(problem.mesh.num_owned)
                parts = dissect(problem.mesh, problem.nodes(1).list, cells, dofs)
                _eliminations[dofmap] = Elimination(parts, dofmap.list, dofmap.size)

            def with_dofs(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                return matrices(cells), dofmap.list[cells, None] * m + np.arange(m)[:, None]

            factors = Cholesky(_eliminations[dofmap], self.held, with_dofs, dofs)
            return factors if factors.is_definite else None

    def _linear_solver(self, matrix: PETSc.Mat) -> PETSc.KSP:
        problem, vertices = self.problem, self.problem.nodes(1)
        if self._is_small(vertices):
            return petsc.cholesky(matrix)
        x = vertices.pick(problem.mesh.geometry.points(slice(None), 1))
        x -= problem.comm.allreduce(x.sum(axis=0)) / vertices.num_global
        modes = rigid_modes(x, problem.components)
        distortion = largest(problem.comm, problem.mesh.geometry.distortion)
        is_easy = distortion < 5 and largest(problem.comm, problem.material.anisotropy) < 1.5
        return petsc.algebraic_multigrid(matrix, modes.reshape(-1, modes.shape[2]), is_easy)

    @functools.cached_property
    def _ksp(self) -> PETSc.KSP:
        with phase("continuous set-up"):
            problem = self.problem
            matrix = assemble_matrix(
                problem.mesh, self.dofmap, self.held, self._anchored_matrices()
            )
            if self.is_direct:
                return petsc.cholesky(matrix)
            if self.degree == 1:
                return self._linear_solver(matrix)
            vertices, held = problem.nodes(1), problem.dirichlet_dofs(1, self._holds_doubtful)
            interpolation = interpolation_matrix(
                problem.mesh, (self.degree, 1), self.dofmap, vertices, (self.held, held)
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
        """Do now what the first use would."""
        _ = self._factors or self._vectors

    def free_part(self, forces: np.ndarray) -> np.ndarray:
        """(owned nodes, components) forces without the reactions."""
        return np.where(self.held[: len(forces)], 0, forces)

    def forces(self, residual: Residual) -> np.ndarray:
        """(owned nodes, components): R on the basis functions that are not held."""
        return self.free_part(self.dofmap.assemble(residual.work(self.degree)))

    def dual_norm(self, forces: np.ndarray) -> float:
        """About the energy norm of the displacement that (owned nodes, components) forces cause."""
        forces = self.free_part(forces)
        work = self.problem.comm.allreduce(float(np.vdot(forces, self.solve(forces, 0.1))))
        return abs(work) ** 0.5

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        """(owned nodes, 1): about the root of the energy that a unit force on each costs nearby."""
        problem = self.problem
        stiffness = 1 / problem.flexibility[problem.mesh.owned, None, None]
        return self.dofmap.assemble(np.repeat(stiffness, self.dofmap.list.shape[1], axis=1)) ** -0.5

    def local_norm(self, forces: np.ndarray) -> float:
        """A norm of nodal forces that needs no solve, and weighs soft parts as energy does."""
        return root_sum_square(self.problem.comm, forces * self._weights)

    def precondition(self, forces: np.ndarray) -> np.ndarray:
        """A fixed, symmetric approximation of `solve`."""
        if self._factors:
            return self._factors.solve(forces)
        return petsc.apply_to_array(self._ksp.getPC().apply, self._vectors, forces)

    def solve(self, forces: np.ndarray, tolerance: float) -> np.ndarray:
        """(owned nodes, components), to a relative tolerance in about the energy norm."""
        if self._factors:
            with phase("continuous solve"):
                return self.free_part(self._factors.solve(forces))
        ksp = self._ksp
        can_rescue = not self.is_direct and self._patience < np.inf
        limit = _MOST_ITERATIONS * (1 if can_rescue or self.is_direct else 10)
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
