"""The colour scale of one or several pictures: its ends and its ticks."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .surface import Surface

_FEWEST_TICKS, _MOST_TICKS = 3, 8


class Scale(NamedTuple):
    """A linear or logarithmic colour scale. Values beyond its ends get the ends' colours."""

    low: float
    high: float
    log: bool

    @classmethod
    def covering(cls, surfaces: Iterable[Surface], log: bool, decades: float = 300) -> "Scale":
        """Make the scale that covers the surfaces' values, or so many decades of the highest."""
        values = np.concatenate([surface.values.ravel() for surface in surfaces])
        shown = values[np.isfinite(values) & (values > 0 if log else True)]
        if shown.size == 0:
            return cls(0.1 if log else 0.0, 1.0, log)
        low, high = float(shown.min()), float(shown.max())
        if high - low <= 1e-9 * abs(high):
            # A uniform field would show its round-off.
            margin = 0.1 * abs(high) or 1.0
            return cls(low - margin, high + margin, log)
        if log:
            # A few cells with next to no error would take up most of the scale.
            low = max(low, float(np.quantile(shown, 0.05)) / 100, high / 10.0**decades)
        return cls(low, high, log)

    def position(self, values: np.ndarray) -> np.ndarray:
        """Tell where values lie on the scale, from 0 to 1."""
        clipped, ends = np.clip(values, self.low, self.high), np.array([self.low, self.high])
        if self.log:
            clipped, ends = np.log(clipped), np.log(ends)
        return (clipped - ends[0]) / (ends[1] - ends[0])

    def ticks(self) -> dict[float, str]:
        """Choose round values within the scale, and their labels. Needs Matplotlib."""
        from matplotlib.ticker import LogLocator, MaxNLocator

        locators = [MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=_FEWEST_TICKS)]
        if self.log:
            decades = [LogLocator(subs=subs, numticks=_MOST_TICKS) for subs in ([1], [1, 2, 5])]
            locators = [*decades, *locators]  # type: ignore[list-item]
        slack = 1e-12 * (self.low if self.log else self.high - self.low)
        for locator in locators:
            values = np.asarray(locator.tick_values(self.low, self.high))
            values = values[(values >= self.low - slack) & (values <= self.high + slack)]
            if len(values) >= _FEWEST_TICKS:
                break
        # A narrow scale needs more digits to tell its ticks apart.
        digits = 6 if self.high - self.low > 1e-4 * abs(self.high) else 12
        return {float(value): f"{value:.{digits}g}" for value in values}
