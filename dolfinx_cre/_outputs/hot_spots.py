"""Find the highest stress peaks, and bound each."""

import dataclasses
from collections.abc import Sequence

import dolfinx
import ufl

from .._estimators import options
from .._estimators.optimal import DEFAULT_TOLERANCE
from .._problem.arguments import NamedSupports, check_arguments
from .._runtime import phase, running
from .measures import stress_measure
from .peaks import Peaks
from .point import PointBound, PointOutput
from .requests import PointRequest, check_agreement, check_length, check_stress
from .spread import check_spread
from .study import Study

_NO_CLAIM = (
    "The peak was found in the stress of uh. The exact stress may have a higher one elsewhere, "
    "above all where the mesh is coarse."
)


def hot_spots(
    a: ufl.Form,
    L: ufl.Form | int | None = None,
    uh: dolfinx.fem.Function | None = None,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    *,
    count: int = 3,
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
        radius, component, out_of_plane: as for `cre.outputs.stress`. A component counts by its
            size, whatever its sign.

    Returns:
        The results of `cre.outputs.stress` at the peaks, highest first. `.singular` tells a peak
        without a finite value, as at an inner corner, from one that converges.

    Raises:
        CREError: on every rank, if the input lies outside the theory.

    Example:
        >>> for spot in cre.hot_spots(a, L, uh, bcs, out_of_plane=0):
        ...     print(spot.point, "singular" if spot.singular else (spot.lower, spot.upper))
    """
    arguments = check_arguments(a, L, uh, bcs, supports)
    count, radius = options.whole_number("count", count, 1, 1000), check_length("radius", radius)
    tolerance, spread = options.non_negative("tolerance", tolerance), check_spread(spread)
    request = PointRequest(True, (), radius, *check_stress(component, out_of_plane))
    with running(arguments.msh.comm):
        study = Study(arguments, spread)
        check_agreement(study.problem.comm, (count, request))
        measure = stress_measure(study.problem, request.component, request.out_of_plane)
        with phase("peaks"):
            sites = Peaks(study.features, measure).sites(count)
        outputs = [PointOutput(site, request) for site in sites]
        primal = study.primal(outputs, tolerance)
        spots = [output.bound(primal) for output in outputs]
    spots.sort(key=lambda spot: -abs(spot.value))
    return [dataclasses.replace(spot, notes=(*spot.notes, _NO_CLAIM)) for spot in spots]
