"""The fit that stands for the value at a point, as the user gets to know it."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import UnsupportedError, describe_point
from .._notes import Note
from .._problem.loading import Loading
from .interval import Interval
from .measures import Entry
from .requests import PeakRequest, PointRequest, Target
from .result import PointBound, create_bound
from .trend import Trend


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
        has_prestress: bool,
        target: Target | None = None,
    ) -> None:
        if has_prestress and request.out_of_plane and not isinstance(trend.measure, Entry):
            raise UnsupportedError(
                "With a thermal strain or a prestress, σ_zz in plane strain is not "
                "out_of_plane times (σ_xx + σ_yy), and the forms do not tell it. Bound the "
                "components in the plane, and add σ_zz yourself."
            )
        self._trend, self._radius, self._has_prestress = trend, radius, has_prestress
        self._request = request
        self._cause = trend.singularity()
        self._fit_error = np.inf if self._cause else trend.fit_error(radius)
        self.is_near_enough = bool(
            request.radius or self._cause or not target or trend.meets(radius, target)
        )

    def result(self, loading: Loading, interval: Interval, **for_adapt: Any) -> PointBound:
        """Turn the fit's interval under a loading into what the user gets. Collective."""
        measure = self._trend.measure
        notes = [*map(Note, self._notes())]
        title = "peak " * isinstance(self._request, PeakRequest) + measure.title
        bound = create_bound(loading, interval, notes, title, self._request.label)
        low, high = bound.likely
        likely = max(low - self._fit_error, measure.least), high + self._fit_error
        return PointBound(
            **vars(replace(bound, likely=likely)),
            point=tuple(self._trend.site.point.tolist()),
            radius=float(self._radius),
            fit_error=float(self._fit_error),
            singular=self._cause is not None,
            _is_near_enough=self.is_near_enough,
            _allowance=self._trend.site.allowance,
            **for_adapt,
        )

    def _notes(self) -> list[str]:
        site = self._trend.site
        fit = "the quadratic least-squares fit to the exact"
        notes = [
            f"The interval is for {self._trend.measure.name.format(fit)}, at "
            f"{describe_point(site.point)}. The fit is over the point's own material within the "
            f"radius ρ = {self._radius:.4g}, with the weight (1 − r²/ρ²)³ interpolated on pieces "
            "of the cells."
        ]
        if self._cause:
            notes.append(
                f"The point seems singular, as {self._cause}: the exact stress has no finite value "
                "there, and the fit grows without limit as the radius shrinks. Model the real "
                "part's fillet or support, or judge the stress at a distance."
            )
        else:
            notes.append(
                f"The point's own value may lie about {self._fit_error:.2g} from the fit. That is "
                "an estimate from other fits to uh, and is not part of the interval."
            )
        if site.outside:
            notes.append(
                f"The point lies {site.outside:.2g} outside the mesh; the fit is extended."
            )
        if self._has_prestress:
            notes.append("The stress is C ε less the thermal stress or prestress that L has.")
        if site.model.material.varies:
            notes.append("The fit stops at interfaces between cells, but sees no jump inside one.")
        return notes
