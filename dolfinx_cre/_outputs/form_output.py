"""Outputs that are written in UFL."""

from collections.abc import Hashable, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from .._certify.lower_bound import missed_by_quadrature
from .._errors import InputError, UnsupportedError
from .._expressions.graph import ZERO, total_of
from .._expressions.points import Region
from .._notes import unproven
from .._problem.arguments import check_form
from .._problem.forms import Form, read_form
from .._problem.integrand import VALUE, NonLinearError, has_test_gradient
from .._problem.loading import Loading
from .._problem.residual import project_residual
from .datum import Datum
from .duality import UNBOUNDED, LinearOutput
from .linear import Linear, Measured, integrals, work_of, work_on

# A quadrature error beyond this share of an output is worth a second integration.
_NOTABLE = 1e-4
_POINT_VALUE = (
    "A point value has no finite bound, because its adjoint load has infinite energy. Use "
    "cre.outputs.value(point) or cre.outputs.stress(point), which bound a fit around the point."
)


def check_output(output: Any, solutions: Sequence[dolfinx.fem.Function]) -> ufl.Form:
    """Refuse anything but a form that has the test function, or one of some solutions."""
    if isinstance(output, ufl.core.expr.Expr | np.ndarray | float | int):
        raise UnsupportedError(f"Q must be a UFL form, which is an integral. {_POINT_VALUE}")
    if not isinstance(output, ufl.Form | dolfinx.fem.Form):
        raise InputError(
            f"Q must be a UFL form, or come from cre.outputs, but is a {type(output).__name__}."
        )
    rank = check_form(output, "Q", solutions[0].function_space)
    if rank > 1 or (rank == 0 and not any(uh in output.coefficients() for uh in solutions)):
        raise InputError(
            "Q must be linear in the solution: write it with the test function, as in "
            "v[0] * ds(tag), or with uh itself."
        )
    return output


def _in_test_function(output: ufl.Form, solutions: Sequence[dolfinx.fem.Function]) -> ufl.Form:
    """Put the test function wherever a form has one of some solutions."""
    if any(x.integral_type() in ("vertex", "ridge") for x in output.integrals()):
        raise UnsupportedError(f"Q is taken at points or along lines. {_POINT_VALUE}")
    test = ufl.TestFunction(solutions[0].function_space)
    named = [uh for uh in solutions if uh in output.coefficients()]
    if named or any(x.number() for x in output.arguments()):
        output = ufl.replace(output, dict.fromkeys([*named, *output.arguments()], test))
    if any(
        x.integral_type() != "cell" and has_test_gradient(x.integrand()) for x in output.integrals()
    ):
        raise UnsupportedError(
            "Q takes a stress or strain on facets, which the energy does not control. Use "
            "cre.outputs.reaction(facets) for the force on a support, or "
            "cre.outputs.stress(point) for the stress on a surface."
        )
    return output


def _at_solution(loading: Loading, form: Form) -> Measured:
    """Give a linear form's value on uh. Collective."""
    model, solution, degree = loading.model, loading.solution, loading.model.degree
    projected = project_residual(model, form, None, degree, on_supports=True)
    value = work_on(projected, solution.values, degree)
    missed = model.comm.allreduce(missed_by_quadrature(projected, solution.values, degree).sum())
    if not missed > _NOTABLE * abs(value.value):
        return value
    # Along a curved jump, the projections' error counts for any field as steep as uh. That of
    # the integrand itself is far less. The first value's round-off stands for both.
    whole = Measured(0.0, max(value.error - missed, 0.0))
    for sides, terms in ((None, form.cells), (form.covered, form.sides)):
        integrand = total_of(
            node * solution.node(test[0], () if test[1] == VALUE else test[1:])
            for (test, _), node in terms.items()
            if test is not None
        )
        whole = whole.plus(integrals(model, Region(model.mesh, sides), [integrand])[0])
    return whole if whole.is_proven and whole.error < value.error else value


def read_output(
    loading: Loading,
    output: ufl.Form,
    solutions: Sequence[dolfinx.fem.Function],
    key: Hashable,
    datum: Datum | None,
) -> LinearOutput:
    """Read a form that is linear in the test function or in uh, up to a constant. Collective."""
    model, given = loading.model, _in_test_function(output, solutions)
    terminals = model.terminals.fork(keeps_values=False)
    try:
        form = read_form(terminals, given, "Q", model.degree, has_constant=True)
    except NonLinearError as error:
        raise UnsupportedError(
            f"Q is non-linear in the term {error.term}. A form must be linear in the solution. "
            "For von Mises or a principal stress, use cre.outputs.stress(point), and for the "
            "length of a displacement cre.outputs.value(point)."
        ) from None
    in_cells, on_sides = (terms.pop((None, None), ZERO) for terms in (form.cells, form.sides))
    (constant,) = integrals(model, Region(model.mesh), [in_cells])
    constant = constant.plus(*integrals(model, Region(model.mesh, form.covered), [on_sides]))
    notes = unproven([*terminals.unproven, None if constant.is_proven else UNBOUNDED])
    at_solution = _at_solution(loading, form)
    if datum is not None and (reactions := datum.reactions(form)) is not None:
        form, at_solution = (
            form + reactions,
            at_solution.plus(work_of(model, reactions, loading.solution)),
        )
        notes.append(datum.note)
    return LinearOutput(Linear(form, at_solution, key), constant, notes, False)
