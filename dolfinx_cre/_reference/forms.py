"""The user's forms, rewritten as the equation of the error: a(e, v) = r(v).

This shares no code with the estimators' reading of the forms, so each can check the other.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from .._errors import InputError, UnsupportedError, refuse_anywhere

_CELLS = ("triangle", "tetrahedron", "quadrilateral", "hexahedron")


def error_equation(a: ufl.Form, L: Any, uh: fem.Function) -> tuple[ufl.Form, list[ufl.Form]]:
    """Give the bilinear form and the residual of `uh`, from `(a, L)`, `(F, 0)` or `(energy, 0)`.

    The residual is a sum of forms, because a and L may have different tags, and one form may not.
    """
    _check_solution(uh)
    unloaded = isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and L == 0)
    unloaded = unloaded or (isinstance(L, ufl.Form) and L.empty())
    if not isinstance(a, ufl.Form) or not (unloaded or isinstance(L, ufl.Form)):
        raise InputError(
            "a and L must be UFL forms, as written before `fem.form` or `LinearProblem` compiled "
            f"them, not {type(a).__name__} and {type(L).__name__}."
        )
    V = uh.function_space
    ranks = len(a.arguments()), None if unloaded else len(L.arguments())
    if ranks not in ((2, 1), (2, None), (1, None), (0, None)):
        raise InputError(
            "Pass a bilinear form a and then a linear form L, or a residual or an energy and 0."
        )
    forms = [a] if unloaded else [a, L]
    if any(v.ufl_function_space() != V for form in forms for v in form.arguments()):
        raise InputError("The forms and uh are on different spaces. Pass the uh that solves them.")

    if ranks[0] == 2:
        a = expand_derivatives(a)
        if unloaded:
            a, L = ufl.system(a)
        internal = ufl.replace(a, {a.arguments()[1]: uh})
        residual = [L, -internal] if isinstance(L, ufl.Form) and not L.empty() else [-internal]
    else:
        F = ufl.derivative(a, uh, ufl.TestFunction(V)) if ranks[0] == 0 else a
        residual = [-expand_derivatives(F)]
        a = expand_derivatives(ufl.derivative(F, uh, ufl.TrialFunction(V)))
        if a.empty():
            raise InputError("The form does not depend on uh. Pass (a, L), or F(uh; v) and 0.")
        if uh in a.coefficients():
            raise UnsupportedError("The form is not linear in uh. Pass its linearisation.")
    for coefficient in (c for form in residual for c in form.coefficients()):
        if coefficient.ufl_element().is_quadrature:
            raise UnsupportedError(
                f"The Function {coefficient.name} has values at quadrature points only, and a "
                "richer space needs other points. Put it in a DG space."
            )
    return a, [expand_derivatives(form) for form in residual]


def _check_solution(uh: fem.Function) -> None:
    if not isinstance(uh, fem.Function):
        raise InputError(f"uh must be the solution, a Function, not a {type(uh).__name__}.")
    msh, element = uh.function_space.mesh, uh.ufl_element()
    if element.is_mixed or element.family_name != "P" or element.discontinuous:
        raise UnsupportedError("uh must lie in a continuous Lagrange space, scalar or vector.")
    if msh.topology.cell_name() not in _CELLS:
        raise UnsupportedError(f"The mesh must be of one of these cells: {', '.join(_CELLS)}.")
    if uh.x.array.dtype != np.float64:
        raise UnsupportedError(f"uh holds {uh.x.array.dtype}. Solve in real double precision.")
    message = "uh has NaN or infinite values. Check that its solver converged."
    refuse_anywhere(msh.comm, InputError, None if np.isfinite(uh.x.array).all() else message)


def on_space(form: ufl.Form, W: fem.FunctionSpace, extra_degree: int) -> ufl.Form:
    """Move a form's arguments to `W`, whose degree is `extra_degree` higher on the same mesh."""
    form = ufl.replace(form, {v: ufl.Argument(W, v.number()) for v in form.arguments()})
    integrals = []
    for integral in form.integrals():
        metadata = integral.metadata()
        if any(key.startswith("quadrature") for key in metadata):
            # A rule chosen for the user's space leaves the richer one with modes of no energy.
            # UFL's estimate is capped, since people also set a degree to tame it.
            needed = estimate_total_polynomial_degree(integral.integrand())
            chosen = metadata.get("quadrature_degree", 0) + len(form.arguments()) * extra_degree
            degree = max(chosen, min(needed, 2 * W.ufl_element().degree + 2))
            integral = integral.reconstruct(metadata={"quadrature_degree": degree})
        integrals.append(integral)
    return ufl.Form(integrals)


def cell_energies(a: ufl.Form, e: fem.Function) -> np.ndarray:
    """Split a(e, e) over the owned cells: (cells,). Two cells halve the term of their facet."""
    cellwise = fem.functionspace(e.function_space.mesh, ("DG", 0))
    w = ufl.TestFunction(cellwise)
    integrals = [
        integral.reconstruct(
            integral.integrand()
            * (ufl.avg(w) if integral.integral_type() == "interior_facet" else w)
        )
        for integral in ufl.replace(a, dict.fromkeys(a.arguments(), e)).integrals()
    ]
    energies = fem.assemble_vector(fem.form(ufl.Form(integrals)))
    energies.scatter_reverse(la.InsertMode.add)
    return energies.array[cellwise.dofmap.list[: cellwise.dofmap.index_map.size_local, 0]]
