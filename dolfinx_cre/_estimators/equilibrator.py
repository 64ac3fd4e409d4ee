"""The set-up that the optimal stresses of several loads share."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._certify.bound import Bound
from .._certify.lower_bound import ErrorField
from .._expressions.leaves import Field
from .._fields.tractions import Tractions, on_each_facet
from .._local.families import cell_solver
from .._local.split.bent_solver import BentCells
from .._local.split.cell_solver import SplitCells
from .._local.split.turning import turning_flux
from .._mesh.exchange import anywhere
from .._mesh.reference import along_nodes
from .._problem.forms import Form
from .._problem.problem import Problem
from .._problem.residual import Residual, project_residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .._solvers.galerkin import Corrected, correct
from .._tractions.optimal import OptimalTractions
from .._tractions.springs import OptimalSprings, can_optimise_springs, stiff_cells


class Equilibrator:
    """Builds optimal stresses for several loads on one problem, with one set-up. Collective.

    Attributes:
        motions: the rigid motions that a(u, v) leaves free.
        system: a(u, v) on the continuous space of lowest degree.
    """

    def __init__(
        self,
        problem: Problem,
        loads: Sequence[Form],
        tolerance: float,
        lean_degree: int | None = None,
    ) -> None:
        """`lean_degree` is that of the tractions, if the loads are not to raise it."""
        self._problem, self._tolerance = problem, tolerance
        self._cells = cell_solver(problem, loads, tolerance, lean_degree)
        self.degrees = self._cells.degrees
        self.motions = FreeMotions(problem)
        self._unsprung = self.motions
        if problem.has_lower_order:
            self._unsprung = FreeMotions(problem, with_lower_order=False)
        self._optimal = OptimalTractions(problem, self._cells, self._unsprung)
        self.system = self._optimal.coarse
        if problem.has_lower_order:
            rule = problem.stiffness_rule(self.degrees.side)
            self.system = ContinuousSystem(problem, problem.rigid_degree, self.motions, rule)

    def residual(self, load: Form | None, solution: Field | None) -> Residual:
        """L(v) - a(u, v), projected as the stresses need."""
        with phase("residual"):
            return project_residual(self._problem, load, solution, self.degrees)

    def bound(
        self,
        residual: Residual,
        load: Form,
        solution: Field,
        imbalance: float,
        error: ErrorField | None = None,
        is_last: bool = False,
    ) -> tuple[Bound, Tractions]:
        """The bound for the `residual` of a load and its solution. An `error` may sharpen it.

        The last load frees the set-up before its stress is measured, to lower the peak of memory.
        """
        corrected = self._corrected(residual, load, solution, imbalance, error)
        gross_norm = self._problem.gross_sizes_of(solution)[1]
        return self._solve(corrected, load, self.system, gross_norm, error, is_last)

    def zone_bound(
        self, outer: Bound, error: ErrorField, whole: ContinuousSystem
    ) -> tuple[Bound, Tractions]:
        """The bound of a zone, whose cut keeps the tractions of the stress around it."""
        problem, degree = self._problem, self._cells.degree
        mesh = problem.mesh
        raised = mesh.reference.facet.raise_moments(degree, outer.stress.degree)
        inherited = on_each_facet(raised, outer.tractions()[mesh.in_parent[mesh.owned]])
        on_cut = Residual(problem, self.degrees).with_tractions(
            inherited, degree, mesh.cut[mesh.owned]
        )
        residual = self.residual(problem.load, problem.solution) + on_cut
        corrected = self._corrected(residual, problem.load, problem.solution, 0.0, error, on_cut)
        gross_norm = problem.gross_sizes[1]
        return self._solve(
            corrected, problem.load, whole, gross_norm, error, is_last=True, inherited=inherited
        )

    @functools.cached_property
    def _springs(self) -> OptimalSprings:
        assert isinstance(self._cells, SplitCells)
        return OptimalSprings(self._cells, self.system)

    def _corrected(
        self,
        residual: Residual,
        load: Form,
        solution: Field,
        imbalance: float,
        error: ErrorField | None,
        on_cut: Residual | None = None,
    ) -> Corrected:
        """Springs and mass are carried as loads, so they must first balance the others.

        Their best forces take a factorisation. Those of uh + `error` are often nearly as good.
        """
        problem, start = self._problem, None
        if not problem.has_lower_order:
            return Corrected(residual, residual)

        def moved(values: np.ndarray, degree: int, fluxes: list | None) -> Residual:
            """That of uh + w. Projected as one, their remainders cancel."""
            top = max(degree, solution.degree)
            terms = (values, degree), (solution.values, solution.degree)
            whole = np.add(*(along_nodes(problem.reference.embedding(top, k), x) for x, k in terms))
            found = project_residual(
                problem, load, problem.field(whole, top), self.degrees, fluxes=fluxes
            )
            return found if on_cut is None else found + on_cut

        is_sprung = error is not None and error.is_sprung
        if can_optimise_springs(problem) and (
            is_sprung or anywhere(problem.comm, stiff_cells(problem))
        ):
            values, displacements = self._springs.solve(residual)
            shifted = moved(values, self._cells.degree, residual.fluxes)
            left = self._springs.left_over(shifted, displacements)
            start = Corrected(left, shifted, values, self._cells.degree)
        elif error is not None and is_sprung and error.degree >= self.system.degree:
            orthogonal = moved(error.values, error.degree, None)
            shifted = dataclasses.replace(orthogonal, fluxes=residual.fluxes)
            start = Corrected(orthogonal, shifted, error.values, error.degree)
        gross_norm = problem.gross_sizes_of(solution)[1]
        return correct(self.system, residual, 1e-13, imbalance, start, gross_norm)

    def _solve(
        self,
        corrected: Corrected,
        load: Form,
        whole: ContinuousSystem,
        gross_norm: float,
        error: ErrorField | None,
        is_last: bool,
        inherited: np.ndarray | None = None,
    ) -> tuple[Bound, Tractions]:
        residual = corrected.shifted
        if error is not None and isinstance(self._cells, BentCells):
            guess = turning_flux(self._problem, error.values, error.degree, self._cells.degree + 1)
            residual = residual.starting_from(guess)
        tractions, stress, gap = self._optimal.solve(residual, self._tolerance)
        if is_last:
            self._release()
        with phase("result"):
            bound = Bound(stress, corrected, load, whole, gross_norm, inherited)
        if gap > max(self._tolerance, 1e-4):
            bound.notes.append(
                f"The iteration stopped early, so the result may be {100 * gap:.3g}% above the "
                "best one. Better-shaped cells would help."
            )
        return bound, tractions

    def _release(self) -> None:
        self._optimal.release()
        self._cells.release()
        vars(self).pop("_springs", None)
