"""The sharpest bound: the best of all equilibrated tractions."""

import time
from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl

from .._certify.lower_bound import ErrorField
from .._certify.vetting import vet
from .._errors import InputError
from .._problem.arguments import NamedSupports, check_arguments
from .._problem.problem import Problem
from .._result import Result
from .._runtime import free_solvers, phase, running
from . import options
from .equilibrator import Equilibrator
from .zones import USUAL_GOAL, narrow

DEFAULT_TOLERANCE = 0.01
# On fewer cells, a rough load raises the stress's degree everywhere, which costs next to nothing.
_LEAN_FROM_CELLS = 2000
# The most time for the zones, over that of the whole mesh: by default, and for a `bracket`.
_EFFORT, _EFFORT_IF_ASKED = 1.0, 100.0


def _lean_degree(problem: Problem) -> int | None:
    """The tractions' degree on the whole mesh, or None to let the loads decide."""
    if problem.mesh.num_global >= _LEAN_FROM_CELLS:
        return problem.degree
    is_simplex = problem.reference.is_simplex and problem.mesh.geometry.affine
    return problem.degree + 1 if problem.has_lower_order and is_simplex else None


def _default_bracket(problem: Problem, tolerance: float) -> float:
    """Along the singular edges of a solid, a high degree makes the last tenths costly."""
    is_costly = problem.mesh.dim == 3 and problem.degree > 1
    return np.inf if tolerance >= 0.1 else 1.25 if is_costly else USUAL_GOAL


def estimate(
    a: ufl.Form,
    L: ufl.Form | int | None = None,
    uh: dolfinx.fem.Function | None = None,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    bracket: float | None = None,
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
        bracket: the ratio of the bound to the lower bound to work towards, such as 1.05. By
            default it is 1.1, or 1.25 above degree 1 in 3D, as far as that is cheap.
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
    details = [] if tolerance == DEFAULT_TOLERANCE else [f"tolerance {tolerance:g}"]
    if bracket is not None:
        if not options.non_negative("bracket", bracket) > 1:
            raise InputError(
                f"bracket is θ over the lower bound, so give more than 1, not {bracket}."
            )
        details.append(f"bracket {bracket:g}")
        tolerance = min(tolerance, (bracket - 1) / 10)
    with running(arguments.msh.comm):
        problem = Problem(arguments)
        equilibrator = Equilibrator(problem, [problem.load], tolerance, _lean_degree(problem))
        system, residual = (
            equilibrator.system,
            equilibrator.residual(problem.load, problem.solution),
        )
        vetted = vet(arguments, residual, system)
        with phase("lower bound"):
            error = ErrorField(problem, problem.degree + 1, system, tolerance, known=residual)
        free_solvers(problem.comm)
        bound, tractions = equilibrator.bound(
            residual, problem.load, problem.solution, vetted.imbalance, error, is_last=True
        )
        del equilibrator
        goal = bracket or _default_bracket(problem, tolerance)
        effort = _EFFORT if bracket is None else _EFFORT_IF_ASKED
        found = narrow(bound, error, system, vetted.norm, goal, tolerance, effort)
        lower, upper, zones = found.lower, found.upper, found.zones
        del system, error, found
        if zones and upper <= goal * lower:
            bound.notes = [note for note in bound.notes if note not in bound.looseness]
        with phase("result"):
            method = "optimal tractions" + (f" ({', '.join(details)})" if details else "")
            result = Result(method, bound, vetted, tractions, lower, zones)
        if bracket is not None and result.error > max(
            bracket * result.lower_bound, 1e-9 * vetted.norm
        ):
            result.notes += (
                f"Higher degrees did not narrow the bracket to {bracket:g}. Refine the mesh where "
                "the indicators are large.",
            )
    result.seconds = time.perf_counter() - start
    return result
