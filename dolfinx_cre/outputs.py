"""The numbers that engineers report, as outputs for `bound_output` and `adapt`.

Each function only describes an output. It is not collective, and computes nothing.
"""

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InputError
from ._outputs import requests
from ._outputs.requests import PointRequest, ReactionRequest

__all__ = ["PointRequest", "ReactionRequest", "reaction", "stress", "value"]


def stress(
    at: ArrayLike,
    *,
    radius: float | None = None,
    component: tuple[int, int] | int | str | None = None,
    out_of_plane: float | None = None,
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

    Example:
        >>> peak = cre.bound_output(cre.outputs.stress((2, 0), component=(1, 1)), a, L, uh, bcs)
        >>> print(peak.lower, peak.upper, peak.radius, peak.fit_error)
    """
    point, radius = requests.check_point("at", at), requests.check_length("radius", radius)
    return PointRequest(True, point, radius, *requests.check_stress(component, out_of_plane))


def value(
    at: ArrayLike, *, radius: float | None = None, component: int | None = None
) -> PointRequest:
    """The displacement or the temperature at a point, by the same fit as `stress`.

    Args:
        at: the point's coordinates.
        radius: as for `stress`.
        component: an axis. By default a scalar's value, or the displacement's length.

    Example:
        >>> tip = cre.bound_output(cre.outputs.value((4, 0.5), component=1), a, L, uh, bcs)
    """
    point, radius = requests.check_point("at", at), requests.check_length("radius", radius)
    return PointRequest(False, point, radius, requests.check_axis(component))


def reaction(
    facets: ArrayLike, *, component: int | None = None, about: ArrayLike | None = None
) -> ReactionRequest:
    """The force or moment that a support exerts on the body; for heat, the flow into the body.

    It is a(u, φ) − L(φ), where φ is a unit translation or rotation on this support, and vanishes
    on the others.

    Args:
        facets: this rank's indices of the support's facets, such as `facet_tags.find(1)`.
        component: the axis of the force, or of a moment in 3D. A scalar problem needs none.
        about: a point, to get the moment about it. In 2D that is anticlockwise.

    Example:
        >>> force = cre.outputs.reaction(wall, component=1)
        >>> moment = cre.outputs.reaction(wall, about=(0, 0.5))
        >>> shear, bending = cre.bound_output([force, moment], a, L, uh, bcs)
    """
    try:
        indices = np.array(facets)
    except (TypeError, ValueError):
        raise InputError("facets must be an array of indices, such as tags.find(1).") from None
    point = None if about is None else requests.check_point("about", about)
    return ReactionRequest(indices, requests.check_axis(component), point)
