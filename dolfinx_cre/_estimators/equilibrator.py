"""The set-up that the optimal stresses of several loads share."""

from collections.abc import Sequence

import numpy as np

from .._certify.bound import Bound
from .._certify.lower_bound import ErrorField
from .._expressions.leaves import Field
from .._fields.tractions import Tractions, on_each_facet
from .._local.families import cell_solver
from .._mesh.reference import along_nodes
from .._problem.forms import Form
from .._problem.problem import Problem
from .._problem.residual import Residual, project_residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .._solvers.galerkin import Corrected, correct
from .._tractions.optimal import OptimalTractions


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

    def residual(self, load: Form, solution: Field | None) -> Residual:
        """L(v) - a(u, v), projected as the stresses need."""
        with phase("residual"):
            return project_residual(self._problem, load, solution, self.degrees)

    def bound(
        self, residual: Residual, load: Form, imbalance: float, error: ErrorField | None = None
    ) -> tuple[Bound, Tractions]:
        """The bound for the residual of a load. An `error` sharpens that of the user's load."""
        return self._solve(self._corrected(residual, imbalance, error), load, self.system)

    def zone_bound(
        self, outer: Bound, error: ErrorField, whole: ContinuousSystem
    ) -> tuple[Bound, Tractions]:
        """The bound of a zone, whose cut keeps the tractions of the stress around it."""
        problem, degree = self._problem, self._cells.degree
        mesh = problem.mesh
        raised = mesh.reference.facet.raise_moments(degree, outer.stress.degree)
        inherited = on_each_facet(raised, outer.tractions()[mesh.in_parent[mesh.owned]])
        residual = self.residual(problem.load, problem.solution)
        on_cut = Residual(problem, self.degrees)
        on_cut = on_cut.with_tractions(inherited, degree, mesh.cut[mesh.owned])
        corrected = self._corrected(residual, 0.0, error, on_cut)
        return self._solve(corrected, problem.load, whole, inherited)

    def _corrected(
        self,
        residual: Residual,
        imbalance: float,
        error: ErrorField | None,
        on_cut: Residual | None = None,
    ) -> Corrected:
        """Springs and mass are carried as loads, so they must first balance the others.

        The best forces are those of the exact solution, which `error` comes close to.
        """
        problem, start = self._problem, None
        on_cut = on_cut or Residual(problem, self.degrees)
        if not problem.has_lower_order:
            return Corrected(residual + on_cut, residual + on_cut)
        if error is not None and error.is_sprung and error.degree >= self.system.degree:
            embedding = problem.reference.embedding(error.degree, problem.degree)
            values = along_nodes(embedding, problem.solution.values) + error.values
            whole = problem.field(values, error.degree)
            orthogonal = project_residual(problem, problem.load, whole, self.degrees) + on_cut
            shifted = orthogonal.loads()
            shifted.fluxes = residual.fluxes
            start = Corrected(orthogonal, shifted, error.values, error.degree)
        return correct(self.system, residual + on_cut, 1e-13, imbalance, start)

    def _solve(
        self,
        corrected: Corrected,
        load: Form,
        whole: ContinuousSystem,
        inherited: np.ndarray | None = None,
    ) -> tuple[Bound, Tractions]:
        tractions, stress, gap = self._optimal.solve(corrected.shifted, self._tolerance)
        with phase("result"):
            bound = Bound(stress, corrected, load, whole, inherited)
        if gap > max(self._tolerance, 1e-4):
            bound.notes.append(
                f"The iteration stopped early, so the result may be {100 * gap:.3g}% above the "
                "best one. Better-shaped cells would help."
            )
        return bound, tractions

    def release(self) -> None:
        """Free what results do not need."""
        self._cells.release()
