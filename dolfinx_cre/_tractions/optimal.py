"""The equilibrated tractions that minimise the constitutive relation error itself."""

import functools

import numpy as np
from petsc4py import PETSc

from .. import _effort
from .._fields.stress import CellStress
from .._fields.tractions import Tractions, jumps
from .._local.cell_solver import CellSolver
from .._mesh.exchange import largest, root_sum_square
from .._problem.model import CellModel
from .._problem.residual import Residual
from .._runtime import phase, report
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .facet_system import FacetSystem
from .repair import repair

# Beyond this distortion, the round-off of a cell's tractions needs care.
_FLAT = 300.0
# By dimension, how much the repair amplifies the preconditioned residual on a good mesh. A low
# guess costs a second repair, and a high one a few iterations.
_AMPLIFICATION = {2: 4.0, 3: 7.5}
_MOST_ITERATIONS = 3000
# A factorisation that needs more than these has lost its digits.
_DIRECT_ITERATIONS = 12
_MOST_REPAIRS = 8


class OptimalTractions:
    """The set-up of the optimal tractions, which all loads on one model share. Collective.

    Attributes:
        coarse: the continuous space of the preconditioner and the repair.
    """

    def __init__(self, model: CellModel, cells: CellSolver, motions: FreeMotions) -> None:
        """Describe the coarse system. `motions` are those that the supports alone leave free."""
        self._model, self._cells = model, cells
        self.coarse = ContinuousSystem(
            model, model.rigid_degree, motions, cell_matrices=cells.coarse_matrices
        )
        mesh = model.mesh
        self._flexibility = model.flexibility * np.minimum(mesh.geometry.distortion, 300) ** 2

    @functools.cached_property
    def _system(self) -> FacetSystem:
        self.coarse.set_up()  # now, because PETSc would hide a refusal raised inside its iteration
        with phase("facet set-up"):
            mesh, system = self._model.mesh, FacetSystem(self._cells, self.coarse)
            is_flat = largest(mesh.comm, mesh.geometry.distortion) > _FLAT
            hard = _effort.cells_to_factorise(self._model, self._cells.degree)
            system.factorise(hard, may_round=not is_flat)
            return system

    def solve(self, residual: Residual, tolerance: float) -> tuple[Tractions, CellStress, float]:
        """Iterate until the stress is within `tolerance` of the best one.

        Returns:
            The best equilibrated tractions found, their stress, and the share by which its
            distance from σ_h may still exceed the least possible.
        """
        model, system = self._model, self._system
        comm = model.comm
        fixed_end, fixed_end_energy = self._cells.fixed_end_tractions(residual)
        fixed_end_energy = comm.allreduce(fixed_end_energy)
        x, b = system.create_vectors()
        b.array[:] = -system.assemble(fixed_end)
        unbalanced = model.local_norm(jumps(model, fixed_end, self._cells.degree))
        is_round_off = unbalanced <= 1e-13 * model.local_norm(fixed_end)
        excess_allowed = np.sqrt((1 + tolerance) ** 2 - 1)
        worst = largest(comm, model.mesh.geometry.distortion) / _effort.HARD_DISTORTION
        amplification = _AMPLIFICATION[model.mesh.dim] * np.clip(worst, 1, 16) ** 0.5
        goal, iterations, idle = excess_allowed / amplification, 0, 0
        best: tuple[Tractions, CellStress, float] | None = None

        def has_converged(_: PETSc.KSP, iteration: int, norm: float) -> bool:
            report(f"iteration {iterations + iteration}")
            return norm**2 <= goal**2 * (fixed_end_energy + abs(b.dot(x)))

        for attempt in range(_MOST_REPAIRS):
            if not is_round_off:
                with phase("facet iterations"):
                    ksp = system.create_solver()
                    ksp.setConvergenceTest(has_converged)
                    iterations += self._iterate(ksp, b, x, iterations)
                    residual_norm = ksp.getResidualNorm()
                    ksp.destroy()  # the repair, where memory peaks, then reuses its vectors' room
            with phase("repair"):
                # A second attempt is too rare to keep a copy for.
                moments = self._cells.fixed_end_tractions(residual)[0] if attempt else fixed_end
                system.add_tractions(x.array, moments)
                # By duality, no equilibrated stress of this kind is nearer to σ_h than this.
                gained = b.dot(x) - comm.allreduce(x.array @ system.assemble(moments))
                least = np.sqrt(max(fixed_end_energy + gained, 0))
                if attempt or worst > _FLAT / _effort.HARD_DISTORTION:
                    system.refine(moments)
                add_coarse = self._cells.add_coarse_tractions
                repair(
                    moments, self._cells.degree, self.coarse, self._flexibility, add_coarse, least
                )
            tractions = Tractions(self._cells.degree, moments)
            stress = self._cells.lift(residual, tractions)
            distance = root_sum_square(comm, stress.model_distances)
            idle = 0 if best is None or distance < (1 - 0.1 * tolerance) * best[2] else idle + 1
            if best is None or distance < best[2]:
                best = tractions, stress, distance
            if is_round_off or best[2] <= (1 + tolerance) * least:
                break
            if iterations >= _MOST_ITERATIONS or idle == 2 or not np.isfinite(distance):
                break
            reached = min(goal, residual_norm / least) if least else goal
            goal = 0.6 * reached * excess_allowed * least / np.sqrt(distance**2 - least**2)
        assert best is not None
        gap = 0.0 if is_round_off or least == 0 else max(best[2] / least - 1, 0)
        return best[0], best[1], gap

    def release(self) -> None:
        """Free the facet system."""
        vars(self).pop("_system", None)

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, done: int) -> int:
        """Continue CG to its goal. If it stalls, factorise the whole system where that fits."""
        system, degree = self._system, self._cells.degree
        is_exact = system.is_direct and not system.is_rounded
        patience = _effort.facet_patience(self._model, degree)
        can_rescue, limit = not is_exact and patience < np.inf, int(min(patience, _MOST_ITERATIONS))
        ksp.setInitialGuessNonzero(done > 0)
        ksp.setTolerances(max_it=_DIRECT_ITERATIONS if system.is_direct else max(limit - done, 1))
        ksp.solve(b, x)
        count = ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0 and can_rescue:
            system.factorise(slice(None))
            if not np.isfinite(x.norm()):  # extreme units overflow single precision
                x.set(0)
            count += self._iterate(ksp, b, x, done + count)
        return count
