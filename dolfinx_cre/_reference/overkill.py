"""The error measured against an overkill solution."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._errors import InputError
from .._mesh.cell_data import create_cell_field, num_owned_cells, owned_cell_values
from .._mesh.cells import Cells
from .._mesh.exchange import largest
from .._problem.arguments import NamedSupports, check_bcs, check_unconstrained, list_bcs
from .._problem.constraints import refuse_space_of_a_constraint
from .._problem.forms import read_form
from .._problem.integrand import has_test_gradient
from .._problem.loaded_sides import loaded_sides
from .._problem.supports import dofs_on, read_supports
from .._problem.terminals import Terminals
from .._result import Result
from .._runtime import options, phase, running
from .forms import cell_energies, error_equation, on_space
from .solver import solve_for_error
from .subdivision import Subdivision

# A cell's error below this share of the whole is round-off.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, repr=False)
class Reference:
    """The distance from uh to a richer solution, which is a little less than the true error.

    Attributes:
        error: The distance in the energy norm √a(e, e); the same on every rank.
        indicators: Each cell's part of the distance, as a DG0 Function on the mesh of uh. The
            squares add up to `error` squared.
        seconds: The wall time that `reference_error` took.
    """

    error: float
    indicators: fem.Function
    seconds: float

    def __repr__(self) -> str:
        return f"Reference error {self.error:.6g} in the energy norm ({self.seconds:.3g} s)"

    def effectivity(self, result: Result) -> float:
        """Divide an estimator's θ by this error; NaN if that is zero. Not collective."""
        self._check(result)
        return result.error / self.error if self.error > 0 else np.nan

    def local_effectivity(self, result: Result) -> fem.Function:
        """Divide θ_E by each cell's error, as a DG0 Function; NaN where that is nil. Collective."""
        self._check(result)
        errors = owned_cell_values(self.indicators, "indicators")
        ratios = np.divide(
            owned_cell_values(result.indicators, "result.indicators"),
            errors,
            out=np.full_like(errors, np.nan),
            where=errors > _NEGLIGIBLE * self.error,
        )
        return create_cell_field(self.indicators.function_space.mesh, ratios, "effectivity")

    def _check(self, result: Result) -> None:
        if not (hasattr(result, "error") and hasattr(result, "indicators")):
            raise InputError(f"Pass what `estimate` returned, not a {type(result).__name__}.")
        if result.indicators.function_space.mesh is not self.indicators.function_space.mesh:
            raise InputError(
                "The result and the reference are on different meshes. Compute both from one uh."
            )


def _held_sides(
    V: fem.FunctionSpace,
    forms: Sequence[ufl.Form],
    bcs: Sequence[fem.DirichletBC],
    supports: NamedSupports | None,
) -> np.ndarray:
    """Find the owned cells' held sides as the estimators do, with the facet loads as hints."""
    mesh, loaded = Cells(V.mesh), []
    for form in forms if supports is None and V.ufl_element().degree == 1 else ():
        on_facets = [x for x in form.integrals() if x.integral_type().endswith("_facet")]
        if plain := [x for x in on_facets if not has_test_gradient(x.integrand())]:
            read = read_form(Terminals(mesh), ufl.Form(plain), "a or L", 1)
            loaded += loaded_sides(mesh, V.dofmap.index_map_bs, read)
    return read_supports(mesh, V, bcs, supports, loaded).held[mesh.owned]


def reference_error(
    a: ufl.Form,
    L: ufl.Form | int,
    uh: fem.Function,
    bcs: Sequence[fem.DirichletBC],
    *,
    extra_degree: int = 2,
    refinements: int = 0,
    supports: NamedSupports | None = None,
) -> Reference:
    """Measure the error of `uh` by solving the same forms on a richer space.

    There, e solves the paper's equation (22), a(e, v) = L(v) - a(uh, v), and the error is √a(e, e).

    This is the yardstick for effectivity indices, and costs far more than an estimate. It falls
    short of the true error, most where the solution is singular: raise an option to see by how
    much. As for the estimators, the problem is the one on the meshed domain, with the Dirichlet
    data as interpolated, and pins are no supports. A quadrature degree set in the forms is raised
    to suit the richer space. Collective; the arguments are left unchanged.

    Args:
        a: The bilinear UFL form. Or a linear residual F(uh; v) or a quadratic energy, with L = 0.
        L: The linear UFL form.
        uh: The solution, in a Lagrange space.
        bcs: The Dirichlet conditions that it was solved with.
        extra_degree: How much to raise the degree. May be 0 if `refinements` is not.
        refinements: How many times to halve every edge as well.
        supports: As for `estimate`. A facet that the bcs may or may not mean counts as free.

    Returns:
        The error, overall and by cell, with methods for effectivity indices.

    Example:
        >>> reference = cre.reference_error(a, L, uh, bcs)
        >>> reference.effectivity(cre.estimate(a, L, uh, bcs)) >= 1
        True
    """
    start = time.perf_counter()
    bcs = list_bcs(bcs)
    if isinstance(uh, fem.Function):
        check_unconstrained(uh, [a], bcs)
        refuse_space_of_a_constraint(uh.function_space)
    # It takes more than the estimators do, such as manifolds, so it has checks of its own.
    a, residual = error_equation(a, L, uh)
    V = uh.function_space
    msh, comm = V.mesh, V.mesh.comm
    options.agree(comm, extra_degree=extra_degree, refinements=refinements)
    counts = extra_degree, refinements
    if not all(isinstance(n, Integral) and n >= 0 for n in counts) or sum(counts) == 0:
        raise InputError(
            "extra_degree and refinements must be whole numbers, 0 or more and not both 0, "
            f"but are {extra_degree!r} and {refinements!r}."
        )
    solution_size = largest(comm, uh.x.array)
    levels: list[Subdivision] = []
    with running(comm):
        with phase("mesh"):
            held = _held_sides(V, [a, residual[0]], check_bcs(bcs, V), supports)
        for _ in range(refinements):
            with phase("reference mesh"):
                level = Subdivision(msh)
                levels.append(level)
                msh, a, residual = level.msh, level.form(a), [level.form(x) for x in residual]
                held = level.facet_rows(held)[: num_owned_cells(msh)]

        degree = V.ufl_element().degree + int(extra_degree)
        W = fem.functionspace(msh, ("Lagrange", degree, V.value_shape))
        a, *residual = (on_space(form, W, int(extra_degree)) for form in (a, *residual))
        e = solve_for_error(a, residual, dofs_on(W, held), solution_size)
        with phase("reference energy"):
            energies = cell_energies(a, e)
    for level in reversed(levels):
        energies = level.sum_over_children(energies)

    # The user may have negated both a and L.
    energies = np.abs(energies)
    return Reference(
        float(np.sqrt(comm.allreduce(energies.sum()))),
        create_cell_field(V.mesh, np.sqrt(energies), "reference error"),
        comm.allreduce(time.perf_counter() - start, MPI.MAX),
    )
