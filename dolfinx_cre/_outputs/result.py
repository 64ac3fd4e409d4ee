"""What the bound of an output returns."""

from dataclasses import dataclass, field

import dolfinx
import numpy as np

from .._result import format_report


@dataclass(frozen=True)
class OutputBound:
    """An interval for Q(u), the output of the exact solution.

    Attributes:
        lower, upper: its ends.
        value: its centre, which is a better value than Q(uh).
        guaranteed: whether lower ≤ Q(u) ≤ upper is a theorem, up to round-off.
        notes: why it is not guaranteed, and each assumption made.
        indicators: a DG0 Function whose squares add up to the width; refine where it is large.
    """

    lower: float
    upper: float
    value: float
    guaranteed: bool
    notes: tuple[str, ...]
    indicators: dolfinx.fem.Function
    # For `adapt`: about how far the faceting of each owned cell moves the output.
    _faceting: np.ndarray = field(repr=False, compare=False)

    def __str__(self) -> str:
        lines = [
            f"Exact output: {'guaranteed' if self.guaranteed else 'not guaranteed'}",
            f"{self.value:.8g} ± {(self.upper - self.lower) / 2:.3g}",
            f"between {self.lower:.8g} and {self.upper:.8g}",
        ]
        return format_report(lines, self.notes)
