"""The fit that stands for the value at a point, as the user gets to know it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import UnsupportedError, describe_point
from .._mesh.exchange import largest
from .._notes import Note
from .._problem.loading import Loading
from .closeup import Closeup
from .interval import Interval
from .measures import Entry, Measure
from .requests import PeakRequest, PointRequest, Target
from .result import PointBound, create_bound
from .trend import Trend

# A likely range that the estimates widen by more than this share of the value gets advice.
_WIDE = 0.1


def refuse_unknown_stress(request: PointRequest, measure: Measure, has_prestress: bool) -> None:
    """Refuse an invariant that needs a σ_zz which the forms do not tell."""
    if has_prestress and request.out_of_plane and not isinstance(measure, Entry):
        raise UnsupportedError(
            "With a thermal strain or a prestress, σ_zz in plane strain is not "
            "out_of_plane times (σ_xx + σ_yy), and the forms do not tell it. Bound the "
            "components in the plane, and add σ_zz yourself."
        )


class Fitting:
    """A fit's radius, with all that is estimated about it. The construction is collective.

    Attributes:
        is_near_enough: whether the fit seems as near to the point's own value as a target asks.
    """

    def __init__(
        self,
        trend: Trend,
        request: PointRequest,
        radius: float,
        notes: Sequence[Note],
        closeup: Closeup,
        fitted: np.ndarray,
        target: Target | None = None,
    ) -> None:
        """`fitted` is the fit to the field of u⁺, whose value at the point `closeup` has."""
        self._trend, self._radius, self._given_notes = trend, radius, notes
        self._request, self._closeup, self._cause = request, closeup, trend.singularity()
        self._own, fit = trend.measure(np.array([closeup.field, fitted])).tolist()
        self._offset, self._fit_error = self._own - fit, np.inf
        if not (self._cause or closeup.singularity):
            # What the kinks between facets do to the point's value is no fault of the fit.
            seen = abs(self._offset) + closeup.margin - closeup.shape_margin
            self._fit_error = max(seen, trend.fit_error(radius))
        self.is_near_enough, self._shortfalls = True, np.zeros(trend.site.model.mesh.num_owned)
        if target and not (request.radius or self._cause):
            # No refinement near the point would take away what the mesh's shape leaves in doubt.
            allowed = max(target.width(self._own, self._own), closeup.shape_margin)
            allowed += trend.noise(radius)
            self._shortfalls = closeup.shortfalls(allowed)
            shortfall = largest(trend.site.model.comm, self._shortfalls)
            is_resolved = shortfall == 0 and not closeup.is_open
            is_near = abs(self._offset) <= allowed and trend.meets(radius, target)
            self.is_near_enough = is_resolved and is_near

    def result(self, loading: Loading, interval: Interval, **for_adapt: Any) -> PointBound:
        """Turn the fit's interval under a loading into what the user gets. Collective."""
        comm = loading.model.comm
        if shortfall := largest(comm, self._shortfalls):
            own = self._shortfalls * (2 * shortfall / comm.allreduce(self._shortfalls.sum()))
            interval = interval._replace(shares=interval.with_whole_shares(comm).shares + own)
        title = "peak " * isinstance(self._request, PeakRequest) + self._trend.measure.title
        bound = create_bound(
            loading,
            interval,
            [*map(Note, self._notes()), *self._given_notes],
            title,
            self._request.label,
        )
        return PointBound(
            **vars(replace(bound, likely=self._likely(*bound.likely))),
            point=tuple(self._trend.site.point.tolist()),
            radius=float(self._radius),
            fit_error=float(self._fit_error),
            singular=self._cause is not None,
            _is_near_enough=self.is_near_enough,
            _allowance=self._trend.site.allowance,
            **for_adapt,
        )

    def _likely(self, low: float, high: float) -> tuple[float, float]:
        """Give the range of the point's own value, from that of the fit."""
        closeup, least = self._closeup, self._trend.measure.least
        if self._cause or closeup.singularity:
            return least, np.inf
        margin = closeup.margin + closeup.shape_margin
        beyond = np.inf if closeup.is_open else closeup.excess
        low, high = low + self._offset - margin, high + self._offset + margin
        low, high = (low, high + beyond) if self._own >= 0 else (low - beyond, high)
        return max(low, least), high

    def _estimate_note(self) -> str:
        closeup = self._closeup
        if self._cause:
            return (
                f"The point seems singular, as {self._cause}: the exact stress has no finite value "
                "there, and the fit grows without limit as the radius shrinks. Model the real "
                "part's fillet or support, or judge the stress at a distance."
            )
        advice = f"Cells of about {closeup.cell_size:.2g} would do there."
        if closeup.singularity:
            return (
                f"The likely range is open, since the point's cell also holds {closeup.singularity}"
                f", where the stress seems singular. {advice}"
            )
        if closeup.is_open:
            return (
                f"The likely range is open, since the facets are too large for the curve. {advice}"
            )
        note = (
            f"The likely range is an estimate. A solution of one degree more puts the point's own "
            f"value {self._offset:+.2g} from the fit, give or take {closeup.margin:.2g}."
        )
        if closeup.shape_margin > closeup.margin:
            note += f" Facets or steps of the material may add {closeup.shape_margin:.2g}."
            advice = advice[:-1] + ", if their nodes lie on the real part."
        if closeup.excess > closeup.margin:
            note += f" The peak may be {closeup.excess:.2g} higher in other cells."
        doubt = 2 * (closeup.margin + closeup.shape_margin) + closeup.excess
        is_wide = doubt > _WIDE * abs(self._own) and closeup.cell_size < self._trend.site.size
        return f"{note} {advice}" if is_wide else note

    def _notes(self) -> list[str]:
        site = self._trend.site
        fit = "the quadratic least-squares fit to the exact"
        notes = [
            f"The interval is for {self._trend.measure.name.format(fit)}, at "
            f"{describe_point(site.point)}. The fit is over the point's own material within the "
            f"radius ρ = {self._radius:.4g}, with the weight (1 − r²/ρ²)³ interpolated on pieces "
            "of the cells.",
            self._estimate_note(),
        ]
        if site.outside:
            notes.append(
                f"The point lies {site.outside:.2g} outside the mesh; the fit is extended."
            )
        if site.model.material.varies:
            notes.append("The fit stops at interfaces between cells, but sees no jump inside one.")
        return notes
