"""What the bound of an output returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import dolfinx
import numpy as np

from .._certify.faceting import judge_shifts
from .._display import digits
from .._display.record import public_fields, record
from .._display.summary import Summarised, Summary
from .._errors import describe_point
from .._mesh.cell_data import create_cell_field
from .._notes import Note, as_texts, is_guaranteed
from .._problem.loading import Loading
from .interval import Interval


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
    _notes: tuple[Note, ...] = field(repr=False, compare=False)
    # `adapt` needs about how far the faceting of each owned cell moves the output, and whether a
    # finer mesh would narrow the interval. `report` describes the loading.
    _faceting: np.ndarray = field(repr=False, compare=False)
    _is_round_off: bool = field(repr=False, compare=False)
    _loading: Loading = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures, the notes, the mesh's size and the versions, as plain JSON data.

        Example:
            >>> json.dumps(cre.bound_output(Q, a, L, uh, bcs).to_dict())
        """
        return record("output", public_fields(self), self.indicators.function_space.mesh)

    def _with_note(self, text: str) -> Self:
        """Give a copy with one more remark."""
        return replace(self, notes=(*self.notes, text), _notes=(*self._notes, Note(text)))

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
        return Summary(subject, self.guaranteed, brief, figures, self._notes, caveats)


@dataclass(frozen=True, kw_only=True)
class PointBound(OutputBound):
    """An interval for the fit to the exact solution around a point.

    Attributes:
        point: its coordinates.
        radius: that of the fit.
        fit_error: an estimate of how far the point's own value lies from the fit; infinity at a
            singular point.
        singular: whether the stress seems to have no finite value there. That is an estimate too.
    """

    point: tuple[float, ...]
    radius: float
    fit_error: float
    singular: bool
    # For `adapt`: whether a target that was out of reach left work undone, the width that it would
    # have given, whether the default radius is as small as the target asks, and how far outside
    # this mesh the point was allowed to lie.
    _is_cut_short: bool = field(default=False, repr=False, compare=False)
    _prospect: float = field(default=0.0, repr=False, compare=False)
    _is_near_enough: bool = field(default=True, repr=False, compare=False)
    _allowance: float = field(default=0.0, repr=False, compare=False)


def create_bound(loading: Loading, interval: Interval, first_notes: Sequence[Note]) -> OutputBound:
    """Turn an interval for a loading's output into what the user gets. Collective."""
    model, (lower, upper, *_) = loading.model, interval
    faceting, last_notes = judge_shifts(model, interval.shifts, (upper - lower) / 2)
    notes = (*first_notes, *interval.notes, *last_notes)
    shares = interval.with_whole_shares(model.comm).shares
    indicators = create_cell_field(model.mesh.msh, np.sqrt(shares), "output_indicator")
    figures = lower, upper, (lower + upper) / 2, is_guaranteed(notes), as_texts(notes), indicators
    return OutputBound(*figures, notes, faceting, interval.is_round_off, loading)


def _label(name: str) -> str:
    """Only the interval is proven, and no other figure may seem to be."""
    return name.replace("_", " ") + (" (estimate)" if name in ("fit_error", "singular") else "")


def _describe(member: object) -> str:
    """Format a member that a kind of output adds, such as its point."""
    if isinstance(member, bool | np.bool_):
        return "yes" if member else "no"
    if isinstance(member, float):
        return f"{member:.4g}"
    if isinstance(member, np.ndarray | tuple) and np.asarray(member).dtype.kind == "f":
        return describe_point(np.ravel(member))
    return str(member)
