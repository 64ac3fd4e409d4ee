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
    _problem: Problem = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures, the notes, the mesh's size and the versions, as plain JSON data.

        Example:
            >>> json.dumps(cre.bound_output(Q, a, L, uh, bcs).to_dict())
        """
        return record("output", public_fields(self), self.indicators.function_space.mesh)

    def _summary(self) -> Summary:
        label = "between" if self.guaranteed else "estimated between"
        interval = "{} and {}".format(*digits.ends(self.lower, self.upper))
        value = digits.plus_minus(self.value, self.lower, self.upper)
        figures = [(label, interval), ("that is", value)]
        common = {x.name for x in fields(OutputBound)}
        added = {name: x for name, x in public_fields(self).items() if name not in common}
        figures += [(_label(name), _describe(x)) for name, x in added.items() if x is not None]

        subject, caveats = "Exact output", []
        if "point" in added:
            subject = f"Fit to the exact solution at {_describe(added['point'])}"
        if added.get("singular"):
            caveats.append("the point seems singular, with no finite value of its own")
        elif added.get("fit_error", 0) > self.upper - self.lower:
            caveats.append("the point's own value may lie outside the interval")
        brief = f"{label} {interval}"
        return Summary(subject, self.guaranteed, brief, figures, self.notes, caveats)


def _label(name: str) -> str:
    """Only the interval is proven, and no other figure may seem to be."""
    return name.replace("_", " ") + (" (estimate)" if name in ("fit_error", "singular") else "")


def _describe(member: object) -> str:
    """A member that a kind of output adds, such as its point."""
    if isinstance(member, bool | np.bool_):
        return "yes" if member else "no"
    if isinstance(member, float):
        return f"{member:.4g}"
    if isinstance(member, np.ndarray | tuple) and np.asarray(member).dtype.kind == "f":
        return describe_point(np.ravel(member))
    return str(member)
