"""The sharpest bound: the best of all equilibrated tractions."""

import time
from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl

from .._certify.bound import Bound
from .._certify.lower_bound import quick_lower_bound
from .._certify.vetting import vet
from .._expressions.leaves import Field
from .._fields.tractions import Tractions
from .._local.families import cell_solver
from .._mesh.exchange import root_sum_square
from .._problem.arguments import NamedSupports, check_arguments
from .._problem.forms import Form
from .._problem.problem import Problem
from .._problem.residual import Residual, project_residual
from .._result import Result
from .._runtime import phase, running
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .._solvers.galerkin import Corrected, correct
from .._tractions.optimal import OptimalTractions
from . import options

DEFAULT_TOLERANCE = 0.01
# Cells times their squared dofs; this much takes a few seconds.
_MOST_SHARPENING_WORK = 1e7


class Equilibrator:
    """Builds optimal stresses for several loads on one problem, with one set-up. Collective.

    Attributes:
        motions: the rigid motions that a(u, v) leaves free.
        system: a(u, v) on the continuous space of lowest degree.
    """

    def __init__(
        self, problem: Problem, loads: Sequence[Form], tolerance: float, extra_degree: int = 0
    ) -> None:
        self._problem, self._tolerance = problem, tolerance
        self._cells = cell_solver(problem, loads, extra_degree, tolerance)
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

    def bound(self, residual: Residual, load: Form, imbalance: float) -> tuple[Bound, Tractions]:
        """The bound for the residual of a load."""
        corrected = Corrected(residual, residual)
        if self._problem.has_lower_order:
            # Springs and mass are carried as loads, so they must first balance the others.
            corrected = correct(self.system, residual, 1e-13, imbalance)
        tractions, stress, gap = self._optimal.solve(corrected.shifted, self._tolerance)
        with phase("result"):
            bound = Bound(stress, corrected, load, self.system)
        if gap > max(self._tolerance, 1e-4):
            bound.notes.append(
                f"The iteration stopped early, so the result may be {100 * gap:.3g}% above the "
                "best one. Better-shaped cells would help."
            )
        return bound, tractions

    def release(self) -> None:
        """Free what results do not need."""
        self._cells.release()


def _sharpen(
    bound: Bound, tractions: Tractions, lower: float | None, tolerance: float, imbalance: float
) -> tuple[Bound, Tractions]:
    """On a coarse mesh, raise the stress's degree while the oscillation or the bracket is wide."""
    problem, previous = bound.problem, np.inf
    mesh, comm = problem.mesh, problem.comm
    for extra_degree in (1, 2):
        remainder = root_sum_square(comm, bound.oscillation)
        error = bound.local_part()
        work = (
            mesh.num_global * (mesh.reference.size(tractions.degree + 1) * problem.components) ** 2
        )
        oscillates = max(3 * tolerance, 0.03) * error < remainder < previous / 2
        # In 3D the set-up of a richer element alone takes seconds.
        is_cheap = mesh.dim == 2 and extra_degree == 1 and work < _MOST_SHARPENING_WORK / 10
        is_wide = lower is not None and tolerance < 0.1 and 0 < 1.3 * lower < error
        is_worth_it = oscillates or (is_wide and is_cheap)
        if not is_worth_it or work > _MOST_SHARPENING_WORK or tractions.degree >= 8 - mesh.dim:
            break
        previous = remainder
        equilibrator = Equilibrator(problem, [problem.load], tolerance, extra_degree)
        if equilibrator.degrees == bound.corrected.shifted.degrees:
            break
        residual = equilibrator.residual(problem.load, problem.solution)
        richer = equilibrator.bound(residual, problem.load, imbalance)
        equilibrator.release()
        if richer[0].guaranteed >= bound.guaranteed:
            bound, tractions = richer
    return bound, tractions


def estimate(
    a: ufl.Form,
    L: ufl.Form | int | None = None,
    uh: dolfinx.fem.Function | None = None,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    supports: NamedSupports | None = None,
) -> Result:
    """Bound the error of a solution in the energy norm. Collective.

    The bound is the constitutive relation error ‖σ̂ − σ_h‖ of the best exactly equilibrated stress.
    It holds for any uh that meets the bcs, converged or not.

    Args:
        a: the bilinear form; or a linear residual F(uh; v) or quadratic energy, with L = 0.
        L: the linear form.
        uh: the solution.
        bcs: the boundary conditions that it was solved with.
        tolerance: stop once the bound is within this share of the best that the method can
            give. A larger one is faster and looser, and just as valid.
        supports: the held facets, or a dictionary of them by component, where the bcs' dofs
            leave that open.

    Raises:
        CREError: on every rank, if the input lies outside the theory.

    Example:
        >>> result = cre.estimate(a, L, uh, bcs)
        >>> assert result.guaranteed and result.lower_bound <= result.error
    """
    start = time.perf_counter()
    arguments = check_arguments(a, L, uh, bcs, supports)
    tolerance = options.non_negative("tolerance", tolerance)
    with running(arguments.msh.comm):
        problem = Problem(arguments)
        equilibrator = Equilibrator(problem, [problem.load], tolerance)
        residual = equilibrator.residual(problem.load, problem.solution)
        vetted = vet(arguments, residual, equilibrator.system)
        bound, tractions = equilibrator.bound(residual, problem.load, vetted.imbalance)
        equilibrator.release()
        coarse = equilibrator.system
        del equilibrator
        lower = quick_lower_bound(coarse, bound.squares(), vetted.norm, tolerance)
        del coarse
        bound, tractions = _sharpen(bound, tractions, lower, tolerance, vetted.imbalance)
        with phase("result"):
            details = "" if tolerance == DEFAULT_TOLERANCE else f" (tolerance {tolerance:g})"
            result = Result(f"optimal tractions{details}", bound, vetted, tractions, lower)
    result.seconds = time.perf_counter() - start
    return result
