"""Checks of the arguments' kinds, which need no values and agree on all ranks."""

import copy
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc

from .. import _compat
from .._errors import InputError, UnsupportedError
from .constraints import MPC_REFUSAL

# The held facets, for all components or by component.
NamedSupports = ArrayLike | Mapping[int, ArrayLike]

_CELL_TYPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
_ORDER = "The order is (a, L, uh, bcs); pass a residual or an energy as (F, 0, uh, bcs)."


@dataclass(frozen=True)
class Arguments:
    """The user's objects. They are read again for every estimate, and never written.

    Attributes:
        a: the bilinear form, or a residual F(uh; v) if `is_residual`.
        L: the linear form, if any.
        supports: the held facets, if the user has named them.
    """

    a: ufl.Form
    L: ufl.Form | None
    uh: dolfinx.fem.Function
    bcs: tuple[dolfinx.fem.DirichletBC, ...]
    supports: NamedSupports | None
    is_residual: bool

    @functools.cached_property
    def msh(self) -> dolfinx.mesh.Mesh:
        """The solution's mesh."""
        return self.uh.function_space.mesh


def require_form(form: Any, name: str) -> tuple[ufl.Argument, ...]:
    """Refuse anything but a UFL form, and return its test and trial functions."""
    if isinstance(form, dolfinx.fem.Form):
        raise InputError(
            f"{name} is a compiled form, which keeps no UFL. Pass the UFL form that went into "
            "fem.form."
        )
    if type(form).__name__ in ("LinearProblem", "NonlinearProblem"):
        raise InputError(
            f"{name} is a {type(form).__name__}, which keeps no UFL form. Pass the UFL forms "
            f"that went into it. {_ORDER}"
        )
    if isinstance(form, list | tuple):
        raise UnsupportedError(
            f"{name} is a list of forms. Blocked and mixed problems are not covered; pass the "
            "forms of a pure displacement formulation."
        )
    if not isinstance(form, ufl.Form):
        raise InputError(f"{name} must be a UFL form, not {type(form).__name__}. {_ORDER}")
    try:
        return form.arguments()
    except ValueError as error:
        raise InputError(
            f"{name} mixes test or trial functions from different spaces. Make them all from "
            "uh.function_space."
        ) from error


def check_form(form: Any, name: str, space: dolfinx.fem.FunctionSpace) -> int:
    """Refuse anything but a UFL form on the solution's space, and return its rank."""
    arguments = require_form(form, name)
    for argument in arguments:
        own = argument.ufl_function_space()
        if own.ufl_domain() != space.ufl_domain() or own.ufl_element() != space.ufl_element():
            _check_element(argument.ufl_element())
            raise InputError(
                f"{name} and uh belong to different function spaces. Pass the forms that were "
                "solved for uh."
            )
    if any(domain != space.ufl_domain() for domain in form.ufl_domains()):
        raise UnsupportedError(
            f"{name} involves another mesh than that of uh. Interpolate its data onto that mesh."
        )
    return len(arguments)


def _check_element(element: Any) -> None:
    advice = "Solve in a continuous Lagrange space for the displacement alone."
    if element.is_mixed:
        raise UnsupportedError(f"Mixed function spaces are not covered. {advice}")
    if element.is_quadrature or element.discontinuous:
        raise UnsupportedError(f"Discontinuous function spaces are not covered. {advice}")
    is_lagrange = element.element_family == basix.ElementFamily.P
    if not is_lagrange or not element.basix_element.interpolation_is_identity:
        raise UnsupportedError(f"The element {element.family_name} is not Lagrange. {advice}")


def _check_space(space: dolfinx.fem.FunctionSpace, dtype: np.dtype) -> None:
    msh = space.mesh
    if dtype.kind == "c":
        raise UnsupportedError("Complex solutions are not covered. Solve with real float64.")
    if dtype != np.float64 or msh.geometry.x.dtype != np.float64:
        raise UnsupportedError(
            "Single precision is not covered: its round-off would void the bound. Create the "
            "mesh and solve with float64."
        )
    if PETSc.ScalarType != np.float64:
        raise UnsupportedError(
            "This PETSc is built for complex or single-precision numbers. Switch to its real, "
            "double-precision build."
        )
    tdim, gdim = msh.topology.dim, msh.geometry.dim
    if msh.topology.cell_name() not in _CELL_TYPES:
        raise UnsupportedError(
            f"Cells of type {msh.topology.cell_name()} are not covered. Mesh with one of: "
            f"{', '.join(_CELL_TYPES)}."
        )
    if gdim != tdim:
        raise UnsupportedError(
            f"The mesh is a manifold: {tdim}D cells in {gdim}D space. Shells and membranes are "
            "not covered. If the mesh is flat, read it with gdim=2."
        )
    _check_element(space.ufl_element())
    if len(space.component()):
        raise UnsupportedError(
            "uh is a part of a Function on a vector or mixed space. Pass the whole solution of "
            "a pure displacement formulation."
        )
    if tuple(space.value_shape) not in ((), (1,), (gdim,)):
        raise UnsupportedError(
            f"uh has shape {tuple(space.value_shape)}. It must be a scalar, or a displacement "
            f"with {gdim} components."
        )


def list_bcs(bcs: Any) -> tuple[Any, ...]:
    """Turn one bc, several or None into a tuple."""
    if bcs is None:
        return ()
    return tuple(bcs) if isinstance(bcs, Iterable) and not hasattr(bcs, "ufl_shape") else (bcs,)


def check_unconstrained(uh: dolfinx.fem.Function, forms: Iterable[Any], bcs: tuple) -> None:
    """Refuse a solution that multi-point constraints have shaped.

    A constraint gives the space that it was made on a new dofmap, and keeps its element. That
    shows on every rank alike, and after the constraint itself has gone.
    """
    forms = [form for form in forms if isinstance(form, ufl.Form)]
    spaces = [x.ufl_function_space() for form in forms for x in form.arguments()]
    spaces = [space for space in spaces if isinstance(space, dolfinx.fem.FunctionSpace)]
    spaces += [bc.function_space for bc in bcs if isinstance(bc, dolfinx.fem.DirichletBC)]
    if any(_compat.differ_in_dofmap_alone(uh.function_space, other) for other in spaces):
        raise UnsupportedError(MPC_REFUSAL)


def check_bcs(bcs: Any, space: dolfinx.fem.FunctionSpace) -> tuple[dolfinx.fem.DirichletBC, ...]:
    """Give the bcs as a tuple, or refuse them unless they are on the solution's space."""
    listed = list_bcs(bcs)
    for bc in listed:
        if not isinstance(bc, dolfinx.fem.DirichletBC):
            raise InputError(
                f"bcs must hold DirichletBC objects, not {type(bc).__name__}. {_ORDER}"
            )
        if not _compat.constrains(bc, space):
            raise InputError(
                "A boundary condition and uh belong to different function spaces. Make it on "
                "uh.function_space, or on one of its subspaces V.sub(i)."
            )
    return listed


def _is_zero(form: Any) -> bool:
    if isinstance(form, ufl.Form):
        return all(isinstance(x.integrand(), ufl.classes.Zero) for x in form.integrals())
    is_number_zero = isinstance(form, int | float) and form == 0
    return form is None or is_number_zero or isinstance(form, ufl.ZeroBaseForm)


def _without(uh: dolfinx.fem.Function, form: ufl.Form) -> ufl.Form:
    """Expand derivatives, since that of a quadratic energy names uh until it is worked out."""
    return ufl.algorithms.expand_derivatives(form) if uh in form.coefficients() else form


def check_arguments(a: Any, L: Any, uh: Any, bcs: Any, supports: Any) -> Arguments:
    """Refuse arguments of the wrong kind, and turn an energy into its residual."""
    require_form(a, "a")
    if not isinstance(uh, dolfinx.fem.Function):
        raise InputError(f"uh must be a dolfinx.fem.Function, not {type(uh).__name__}. {_ORDER}")
    space = uh.function_space
    _check_space(space, uh.x.array.dtype)
    rank = check_form(a, "a", space)
    load = None if _is_zero(L) else L
    load_rank = 1 if load is None else check_form(load, "L", space)
    if load_rank == 2 and rank < 2:
        raise InputError(f"a and L are swapped: the bilinear form comes first. {_ORDER}")
    if load_rank != 1:
        raise InputError(f"L must be a linear form, but has rank {load_rank}. {_ORDER}")
    if rank < 2 and (load is not None or uh not in a.coefficients()):
        raise InputError(f"a is neither a bilinear form, nor a residual or energy of uh. {_ORDER}")
    if rank == 2:
        a, load = _without(uh, a), None if load is None else _without(uh, load)
    if rank == 2 and any(uh in form.coefficients() for form in (a, load) if form is not None):
        raise UnsupportedError(
            "The forms depend on uh itself, so the problem is non-linear, or uh has overwritten "
            "its own data. Keep that data in another Function, or pass a linear residual as "
            "(F, 0, uh, bcs)."
        )
    bcs = list_bcs(bcs)
    check_unconstrained(uh, [a, load], bcs)
    if rank == 0:
        a = ufl.derivative(a, uh, ufl.TestFunction(space))
    return Arguments(a, load, uh, check_bcs(bcs, space), copy_of(supports), is_residual=rank < 2)


def copy_of(supports: Any) -> Any:
    """Copy the named supports, so that the user may go on changing theirs."""
    return copy.deepcopy(supports) if isinstance(supports, np.ndarray | list | dict) else supports


def check_bilinear_form(a: Any) -> dolfinx.fem.FunctionSpace:
    """Refuse anything but a bilinear form on a space that is covered, and return that space."""
    arguments = require_form(a, "a")
    space = arguments[0].ufl_function_space() if len(arguments) == 2 else None
    if not isinstance(space, dolfinx.fem.FunctionSpace):
        raise InputError(
            "A Model takes the bilinear form a, with a trial and a test function. Split a linear "
            "residual with ufl.system, or pass it to cre.estimate as (F, 0, uh, bcs)."
        )
    _check_space(space, np.dtype(np.float64))
    check_form(a, "a", space)
    return space
