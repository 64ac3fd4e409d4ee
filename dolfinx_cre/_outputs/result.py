"""What the bound of an output returns."""

from dataclasses import dataclass, field, fields
from typing import Any

import dolfinx
import numpy as np

from .._display import digits
from .._display.record import public_fields, record
from .._display.summary import Summarised, Summary
from .._errors import describe_point
from .._problem.problem import Problem


@dataclass(frozen=True)
class OutputBound(Summarised):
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
    # For `report`, which describes it.
    _problem: Problem | None = field(default=None, repr=False, compare=False, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """The figures, the notes, the mesh's size and the versions, as plain JSON data.

        Example:
            >>> json.dumps(cre.bound_output(Q, a, L, uh, bcs).to_dict())
        """
        return record("output", public_fields(self), self.indicators.function_space.mesh)

    def _summary(self) -> Summary:
        interval = "{} and {}".format(*digits.ends(self.lower, self.upper))
        value = digits.plus_minus(self.value, self.lower, self.upper)
        labels = ("between", "that is") if self.guaranteed else ("estimated between", "that is")
        figures = list(zip(labels, (interval, value), strict=True))
        shown = {x.name for x in fields(OutputBound)}
        figures += [
            (name.replace("_", " "), _describe(member))
            for name, member in public_fields(self).items()
            if name not in shown and member is not None
        ]
        caveats = []
        if getattr(self, "singular", False):
            caveats.append("the peak seems singular, with no finite value")
        brief = f"{labels[0]} {interval}"
        return Summary("Exact output", self.guaranteed, brief, figures, self.notes, caveats)


def _describe(member: object) -> str:
    """A member that a kind of output adds, such as its point."""
    if isinstance(member, bool | np.bool_):
        return "yes" if member else "no"
    if isinstance(member, float):
        return f"{member:.4g}"
    if isinstance(member, np.ndarray | tuple) and np.asarray(member).dtype.kind == "f":
        return describe_point(np.ravel(member))
    return str(member)
