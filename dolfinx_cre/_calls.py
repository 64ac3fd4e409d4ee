"""The one-line calls. Each reads a model with one load case, and keeps neither."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import overload

import dolfinx
import ufl
from numpy.typing import ArrayLike

from ._effort import DEFAULT_TOLERANCE
from ._estimators.cases import read_case
from ._model import LoadCase
from ._outputs.requests import Output, PointRequest, ReactionRequest, check_spread
from ._outputs.result import OutputBound, PointBound
from ._problem.arguments import Arguments, NamedSupports, check_arguments
from ._result import Result
from ._runtime import options, running


@contextmanager
def only_case(
    arguments: Arguments, has_adjoints: bool, spread: bool | float = False
) -> Iterator[LoadCase]:
    """Wrap a public call, and give it the user's problem as a load case. Collective."""
    with running(arguments.msh.comm):
        options.agree(arguments.msh.comm, spread=spread)
        yield LoadCase(read_case(arguments, has_adjoints, bool(check_spread(spread))))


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
    with only_case(check_arguments(a, L, uh, bcs, supports), has_adjoints=False) as case:
        result = case.estimate(tolerance=tolerance, bracket=bracket)
        del case
    result.seconds = time.perf_counter() - start
    return result


@overload
def bound_output(
    Q: PointRequest,
    a: ufl.Form,
    L: ufl.Form | int | None = ...,
    uh: dolfinx.fem.Function | None = ...,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = ...,
    *,
    tolerance: float = ...,
    supports: NamedSupports | None = ...,
    spread: bool | float = ...,
) -> PointBound: ...
@overload
def bound_output(
    Q: Sequence[Output],
    a: ufl.Form,
    L: ufl.Form | int | None = ...,
    uh: dolfinx.fem.Function | None = ...,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = ...,
    *,
    tolerance: float = ...,
    supports: NamedSupports | None = ...,
    spread: bool | float = ...,
) -> list[OutputBound]: ...
@overload
def bound_output(
    Q: ufl.Form | ReactionRequest,
    a: ufl.Form,
    L: ufl.Form | int | None = ...,
    uh: dolfinx.fem.Function | None = ...,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = ...,
    *,
    tolerance: float = ...,
    supports: NamedSupports | None = ...,
    spread: bool | float = ...,
) -> OutputBound: ...
def bound_output(
    Q: Output | Sequence[Output],
    a: ufl.Form,
    L: ufl.Form | int | None = None,
    uh: dolfinx.fem.Function | None = None,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    supports: NamedSupports | None = None,
    spread: bool | float = False,
) -> OutputBound | list[OutputBound]:
    """Bound an output of the exact solution. Collective.

    The other arguments are those of `estimate`.

    Args:
        Q: a stress, a peak, a value or a reaction from `cre.outputs`; or a form that is linear in
            the test function or in uh, up to a constant. A list gives a list of results, which
            share their set-up.
        spread: instead of refusing point loads, pins and line supports, spread their forces over
            the nearest facets, or over those within this distance. The bound is then for that
            problem, and a note says so.

    Raises:
        CREError: on every rank, if the input lies outside the theory.

    Example:
        >>> v = ufl.TestFunction(uh.function_space)
        >>> peak = cre.outputs.stress((2, 0), component=(1, 1))
        >>> sag, stress = cre.bound_output([v[1] * ufl.dx, peak], a, L, uh, bcs)
        >>> assert sag.lower <= sag.value <= sag.upper
    """
    with only_case(check_arguments(a, L, uh, bcs, supports), True, spread) as case:
        return case.bound_output(Q, tolerance=tolerance, spread=spread)


def hot_spots(
    a: ufl.Form,
    L: ufl.Form | int | None = None,
    uh: dolfinx.fem.Function | None = None,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    *,
    count: int = 3,
    within: ArrayLike | Callable | None = None,
    skip_singular: bool = False,
    radius: float | None = None,
    component: tuple[int, int] | int | str | None = None,
    out_of_plane: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    supports: NamedSupports | None = None,
    spread: bool | float = False,
) -> list[PointBound]:
    """Bound the stress at its highest separate peaks; for heat, the flux. Collective.

    Two peaks are separate if the stress of uh dips by a tenth on every path between them. Nothing
    proves that the exact stress has no higher peak.

    Args:
        a, L, uh, bcs, tolerance, supports, spread: as for `bound_output`.
        count: the most peaks to return.
        within: the facets to search, as for `cre.outputs.peak`; by default the whole body.
        skip_singular: leave out the peaks that seem to have no finite value.
        radius, component, out_of_plane: as for `cre.outputs.stress`. A component counts by its
            size, whatever its sign.

    Returns:
        The results of `cre.outputs.stress` at the peaks, by their height in uh. `.singular` tells
        a peak without a finite value, as at an inner corner, from one that converges.

    Raises:
        CREError: on every rank, if the input lies outside the theory.

    Example:
        >>> for spot in cre.hot_spots(a, L, uh, bcs, out_of_plane=0):
        ...     print(spot.point, "singular" if spot.singular else spot.likely)
    """
    with only_case(check_arguments(a, L, uh, bcs, supports), True, spread) as case:
        return case.hot_spots(
            count=count,
            within=within,
            skip_singular=skip_singular,
            radius=radius,
            component=component,
            out_of_plane=out_of_plane,
            tolerance=tolerance,
            spread=spread,
        )
