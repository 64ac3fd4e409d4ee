"""The numbers that engineers report, as outputs for `bound_output` and `adapt`.

Each function only describes an output. It is not collective, and computes nothing.
"""

from collections.abc import Callable

from numpy.typing import ArrayLike

from ._outputs import requests
from ._outputs.requests import PeakRequest, PointRequest, ReactionRequest

__all__ = ["PointRequest", "ReactionRequest", "peak", "reaction", "stress", "value"]


def stress(
    at: ArrayLike,
    *,
    radius: float | None = None,
    component: tuple[int, int] | int | str | None = None,
    out_of_plane: float | None = None,
    name: str | None = None,
    unit: str | None = None,
    allowable: float | None = None,
) -> PointRequest:
    """The stress at a point, inside the body or on its boundary; for heat, the flux.

    A point value has no bound in the energy. So the output is p(at), for the quadratic p that
    minimises ∫ W |σ − p|² with the exact stress σ. The integral is over the point's own material,
    as far as it is connected within the radius.

    The weight W is not (1 − r² / radius²)³ itself, but its cubic interpolant on the cells, which
    are first halved until they are at most 0.65 radii wide. So the output depends slightly on the
    mesh, and two meshes' intervals need not overlap once they are narrower than that.

    Args:
        at: the point's coordinates.
        radius: by default, as large as keeps the fit well nearer to the point's own value than
            the interval is wide.
        component: (i, j), "von_mises" (the default) or "max_principal". For a scalar problem,
            an axis of k grad(u); by default its length.
        out_of_plane: σ_zz / (σ_xx + σ_yy), which the invariants need in 2D: 0 for plane stress,
            and ν for plane strain.
        name, unit: what summaries and reports call the output, and its unit. Nothing is converted.
        allowable: the most that the output's size may be. The bound then has a `verdict`.

    Example:
        >>> peak = cre.bound_output(cre.outputs.stress((2, 0), component=(1, 1)), a, L, uh, bcs)
        >>> print(peak.likely, peak.lower, peak.upper, peak.radius)
    """
    point, radius = requests.check_point("at", at), requests.check_length("radius", radius)
    chosen = requests.check_stress(component, out_of_plane)
    label = requests.check_label(name, unit, allowable)
    return PointRequest(True, point, radius, *chosen, label=label)


def peak(
    facets: ArrayLike | Callable,
    *,
    radius: float | None = None,
    component: tuple[int, int] | int | str | None = None,
    out_of_plane: float | None = None,
    name: str | None = None,
    unit: str | None = None,
    allowable: float | None = None,
) -> PointRequest:
    """The highest stress on a face, such as a fillet; for heat, the highest flux.

    The place is sought in the computed stress of each mesh and load case, and is then bounded as
    by `stress`. A component counts by its size, whatever its sign.

    Args:
        facets: this rank's indices of the face's facets, such as `facet_tags.find(1)`, on the
            boundary or between materials. Or a function that flags (3, n) points on the boundary,
            which suits any mesh.
        radius, component, out_of_plane, name, unit, allowable: as for `stress`.

    Example:
        >>> fillet = cre.outputs.peak(tags.find(4), name="fillet", unit="MPa", allowable=160)
        >>> print(cre.bound_output(fillet, a, L, uh, bcs).verdict)
    """
    facets, radius = (
        requests.check_facets("facets", facets),
        requests.check_length("radius", radius),
    )
    chosen = requests.check_stress(component, out_of_plane)
    label = requests.check_label(name, unit, allowable)
    return PeakRequest(True, (), radius, *chosen, label=label, facets=facets)


def value(
    at: ArrayLike,
    *,
    radius: float | None = None,
    component: int | None = None,
    name: str | None = None,
    unit: str | None = None,
    allowable: float | None = None,
) -> PointRequest:
    """The displacement or the temperature at a point, by the same fit as `stress`.

    Args:
        at: the point's coordinates.
        radius, name, unit, allowable: as for `stress`.
        component: an axis. By default a scalar's value, or the displacement's length.

    Example:
        >>> tip = cre.bound_output(cre.outputs.value((4, 0.5), component=1), a, L, uh, bcs)
    """
    point, radius = requests.check_point("at", at), requests.check_length("radius", radius)
    label = requests.check_label(name, unit, allowable)
    return PointRequest(False, point, radius, requests.check_axis(component), label=label)


def reaction(
    facets: ArrayLike | Callable,
    *,
    component: int | None = None,
    about: ArrayLike | None = None,
    name: str | None = None,
    unit: str | None = None,
    allowable: float | None = None,
) -> ReactionRequest:
    """The force or moment that a support exerts on the body; for heat, the flow into the body.

    It is a(u, φ) − L(φ), where φ is a unit translation or rotation on this support, and vanishes
    on the others.

    Args:
        facets: those of the support, as for `peak`.
        component: the axis of the force, or of a moment in 3D. A scalar problem needs none.
        about: a point, to get the moment about it. In 2D that is anticlockwise.
        name, unit, allowable: as for `stress`.

    Example:
        >>> force = cre.outputs.reaction(wall, component=1)
        >>> moment = cre.outputs.reaction(wall, about=(0, 0.5))
        >>> shear, bending = cre.bound_output([force, moment], a, L, uh, bcs)
    """
    facets = requests.check_facets("facets", facets)
    point = None if about is None else requests.check_point("about", about)
    label = requests.check_label(name, unit, allowable)
    return ReactionRequest(facets, requests.check_axis(component), point, label)
