"""Bounds of linear outputs, from the errors of the problem and of its adjoint."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl

from .._certify.bound import Bound, breakdown
from .._certify.faceting import output_shares
from .._certify.lower_bound import missed_work
from .._certify.vetting import vet
from .._errors import InputError, UnsupportedError
from .._estimators import options
from .._estimators.equilibrator import Equilibrator
from .._estimators.optimal import DEFAULT_TOLERANCE
from .._mesh.cell_data import create_cell_field
from .._mesh.exchange import largest, root_sum_square
from .._problem.arguments import Arguments, NamedSupports, check_arguments, check_form
from .._problem.energy import has_reference_tensors
from .._problem.forms import Form, read_form
from .._problem.integrand import NonLinearError
from .._problem.integrand import lower as lower_integrand
from .._problem.problem import Problem
from .._problem.residual import Residual, project_residual
from .._runtime import running
from .._solvers.continuous import ContinuousSystem
from .result import OutputBound

_POINT_VALUE = (
    "A point value has no finite bound, because its adjoint load has infinite energy. Average "
    "over a small region instead, as in v[0] / area * ds(tag)."
)
_UNBALANCED_OUTPUT = (
    "The body around {} can move freely, and Q changes when it does (by {:.0e} of its size), so "
    "the output has no one value. Hold the body on facets, or bound a difference or a stress."
)


def _read_output(problem: Problem, arguments: Arguments, output: object) -> Form:
    if isinstance(output, ufl.core.expr.Expr | np.ndarray | float | int):
        raise UnsupportedError(f"Q must be a UFL form, which is an integral. {_POINT_VALUE}")
    if check_form(output, "Q", arguments.uh) != 1:
        raise InputError(
            "Q must be a linear form in the test function: write v where the output has uh, as "
            "in v[0] * ds(tag)."
        )
    assert isinstance(output, ufl.Form)
    if any(x.integral_type() in ("vertex", "ridge") for x in output.integrals()):
        raise UnsupportedError(f"Q is taken at points or along lines. {_POINT_VALUE}")
    if arguments.uh in output.coefficients():
        raise UnsupportedError("Q depends on uh, so the output is non-linear. Pass a linear one.")
    if any(
        x.integral_type() != "cell" and _has_test_gradient(x.integrand())
        for x in output.integrals()
    ):
        raise UnsupportedError(
            "Q takes a stress or strain on facets, which the energy does not control. Average "
            "over a layer of cells instead."
        )
    try:
        return read_form(problem.terminals, output, "Q", problem.degree)
    except NonLinearError as error:
        raise UnsupportedError(
            f"Q is non-linear in the term {error.term}. Only linear outputs can be bounded: bound "
            "each component of the stress or displacement, and combine their intervals."
        ) from None


def _has_test_gradient(integrand: object) -> bool:
    gradients = ufl.algorithms.analysis.extract_type(lower_integrand(integrand), ufl.classes.Grad)
    return any(ufl.algorithms.extract_arguments(gradient) for gradient in gradients)


def _work(residual: Residual, values: np.ndarray) -> tuple[float, float]:
    """The residual of a field in the solution's space, and how far off quadrature may have it."""
    problem = residual.problem
    work = residual.work(problem.degree) * values[problem.mesh.owned]
    quadrature_error = missed_work(residual, values, problem.degree) + 1e-15 * float(
        np.abs(work).sum()
    )
    return problem.comm.allreduce(float(work.sum())), problem.comm.allreduce(quadrature_error)


def _interval(primal: Bound, adjoint: Bound) -> tuple[float, float, np.ndarray]:
    """The ends for a(e, ẽ), and each cell's share of the width.

    4 a(e, ẽ) = ‖s e + ẽ / s‖² - ‖s e - ẽ / s‖², and each square lies between 0 and its bound.
    With s² = θ̃ / θ, that is the hypercircle's centre ± θ θ̃ / 2.
    """
    comm = primal.problem.comm
    sizes = [
        root_sum_square(comm, np.sqrt(x.squares())) + x.nonlocal_term for x in (primal, adjoint)
    ]
    if min(sizes) == 0:
        return 0.0, 0.0, np.zeros(primal.problem.mesh.num_owned)
    scale = np.sqrt(sizes[1] / sizes[0])
    nonlocal_term = scale * primal.nonlocal_term + adjoint.nonlocal_term / scale
    plus, minus = (primal.combined_squares(scale, adjoint, sign / scale) for sign in (1, -1))
    above, below = (
        (root_sum_square(comm, np.sqrt(x)) + nonlocal_term) ** 2 / 4 for x in (plus, minus)
    )
    return -below, above, plus + minus


def _bound_one(
    equilibrator: Equilibrator, system: ContinuousSystem, output: Form, primal: tuple
) -> OutputBound:
    problem, (residual, bound, notes) = system.problem, primal
    given = project_residual(problem, output, None, problem.degree, on_supports=True)
    load = equilibrator.residual(output, None)
    imbalance = equilibrator.motions.imbalance(load, _UNBALANCED_OUTPUT)
    values = system.dofmap.distribute(system.solve(system.forces(load), 1e-9))
    adjoint_residual = equilibrator.residual(
        output, problem.terminals.field(values, problem.degree)
    )
    adjoint = equilibrator.bound(adjoint_residual, output, imbalance)[0]

    # Q(u) = Q(uh) + R(z_h) + a(e, ẽ), whether or not uh and z_h are converged.
    (base, base_error), (shift, shift_error) = (
        _work(given, problem.solution.values),
        _work(residual, values),
    )
    below, above, shares = _interval(bound, adjoint)
    # What little Q changes under a free motion makes Q(u) uncertain by as much.
    drift = imbalance * problem.components**2 * largest(problem.comm, problem.solution.values)
    quadrature_error = base_error + shift_error + drift
    lower, upper = base + shift + below - quadrature_error, base + shift + above + quadrature_error
    if not np.isfinite(upper - lower):
        raise breakdown(problem, "the interval is not finite")
    summed = problem.comm.allreduce(float(shares.sum()))
    indicators = np.sqrt(shares * ((upper - lower) / summed if summed else 0))
    own_notes = [f"For the output: {note}" for note in adjoint.notes if note not in bound.notes]
    faceting, faceting_notes = output_shares(problem, values, (upper - lower) / 2)
    return OutputBound(
        float(lower),
        float(upper),
        float(lower + upper) / 2,
        bound.guaranteed and adjoint.guaranteed,
        tuple(bound.notes + notes + own_notes + faceting_notes),
        create_cell_field(problem.mesh.msh, indicators, "output_indicator"),
        faceting,
    )


def bound_output(
    Q: ufl.Form | Sequence[ufl.Form],
    a: ufl.Form,
    L: ufl.Form | int | None = None,
    uh: dolfinx.fem.Function | None = None,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    supports: NamedSupports | None = None,
) -> OutputBound | list[OutputBound]:
    """Bracket a linear output of the exact solution. Collective.

    The other arguments are those of `estimate`.

    Args:
        Q: a linear form in the test function, such as a mean displacement on a face or a mean
            stress over a region. A list gives a list of results, which share their set-up.

    Raises:
        CREError: on every rank, if the input lies outside the theory.

    Example:
        >>> v = ufl.TestFunction(uh.function_space)
        >>> sag = cre.bound_output(v[1] * ufl.dx, a, L, uh, bcs)
        >>> assert sag.lower <= sag.value <= sag.upper
    """
    arguments = check_arguments(a, L, uh, bcs, supports)
    tolerance = options.non_negative("tolerance", tolerance)
    is_list = isinstance(Q, list | tuple)
    with running(arguments.msh.comm):
        problem = Problem(arguments)
        outputs = [_read_output(problem, arguments, q) for q in (Q if is_list else [Q])]
        equilibrator = Equilibrator(problem, [problem.load, *outputs], tolerance)
        residual = equilibrator.residual(problem.load, problem.solution)
        vetted = vet(arguments, residual, equilibrator.system)
        bound = equilibrator.bound(residual, problem.load, vetted.imbalance)[0]
        system = equilibrator.system
        # Only then is the coarse matrix of the tractions that of a(u, v).
        is_plain = has_reference_tensors(problem) and problem.reference.is_simplex
        if system.degree != problem.degree or not is_plain:
            system = ContinuousSystem(problem, problem.degree, equilibrator.motions)
        primal = residual, bound, vetted.notes
        results = [_bound_one(equilibrator, system, output, primal) for output in outputs]
    return results if is_list else results[0]
