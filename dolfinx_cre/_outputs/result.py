"""What the bound of an output returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import dolfinx
import numpy as np

from .._certify.faceting import judge_shifts
from .._display import digits
from .._display.record import public_fields, record
from .._display.summary import Outcome, Summarised, Summary
from .._errors import describe_point
from .._mesh.cell_data import create_cell_field
from .._notes import Kind, Note, as_texts, is_guaranteed
from .._problem.loading import Loading
from .interval import Interval
from .requests import Label

_LIKELY = "likely (estimate)"
# The geometry's true effect on an output is up to this many times its estimate.
_GEOMETRY_SAFETY = 2.0


@dataclass(frozen=True)
class OutputBound(Summarised):
    """An interval for Q(u), the output of the exact solution.

    Attributes:
        lower, upper: its ends.
        value: its centre, which is a better value than Q(uh).
        guaranteed: whether lower ≤ Q(u) ≤ upper is a theorem, up to round-off.
        notes: why it is not guaranteed, and each assumption made.
        indicators: a DG0 Function whose squares add up to the width; refine where it is large.
        likely: an estimate of the range (low, high) in which the real part's value lies, with the
            errors that the interval leaves out. An end may be infinite.
        name: the one that was given, or else that of the quantity.
        unit, allowable: as they were given, or None.
    """

    lower: float
    upper: float
    value: float
    guaranteed: bool
    notes: tuple[str, ...]
    indicators: dolfinx.fem.Function
    likely: tuple[float, float]
    name: str
    unit: str | None
    allowable: float | None
    _quantity: str = field(repr=False, compare=False)
    _notes: tuple[Note, ...] = field(repr=False, compare=False)
    # `adapt` needs about how far the faceting of each owned cell moves the output, and whether a
    # finer mesh would narrow the interval. `report` describes the loading.
    _faceting: np.ndarray = field(repr=False, compare=False)
    _is_round_off: bool = field(repr=False, compare=False)
    _loading: Loading = field(repr=False, compare=False)

    @property
    def verdict(self) -> Outcome | None:
        """How the output's size compares with `allowable`, or None without one.

        It is "pass" if the interval is guaranteed, and both it and `likely` lie within the
        allowable. It is "fail" if both lie wholly beyond it, and "undecided" otherwise.
        """
        if self.allowable is None:
            return None
        low, high = min(self.lower, self.likely[0]), max(self.upper, self.likely[1])
        if max(low, -high) > self.allowable:
            return "fail"
        return "pass" if self.guaranteed and max(high, -low) <= self.allowable else "undecided"

    def to_dict(self) -> dict[str, Any]:
        """The figures, the notes, the mesh's size and the versions, as plain JSON data.

        Example:
            >>> json.dumps(cre.bound_output(Q, a, L, uh, bcs).to_dict())
        """
        members = public_fields(self) | {"verdict": self.verdict}
        return record("output", members, self.indicators.function_space.mesh)

    def _with_note(self, text: str) -> Self:
        """Give a copy with one more remark."""
        return replace(self, notes=(*self.notes, text), _notes=(*self._notes, Note(text)))

    def _range(self, low: float, high: float) -> str:
        return "{} and {}".format(*digits.ends(low, high)) + self._suffix

    @property
    def _suffix(self) -> str:
        return f" {self.unit}" if self.unit else ""

    def _allowable(self) -> list[tuple[str, str]]:
        """Give the summary's row for the allowable, if there is one."""
        return [("allowable", f"{self.allowable:.12g}{self._suffix}")] if self.allowable else []

    def _subject(self, quantity: str) -> str:
        if self.name != self._quantity:
            return f"{self.name} ({quantity})"
        return quantity if quantity.startswith("k ") else quantity[0].upper() + quantity[1:]

    def _summary(self) -> Summary:
        label = "between" if self.guaranteed else "estimated between"
        interval = self._range(self.lower, self.upper)
        value = digits.plus_minus(self.value, self.lower, self.upper) + self._suffix
        figures = [(label, interval), ("that is", value), *self._allowable()]
        if digits.ends(*self.likely) != digits.ends(self.lower, self.upper):
            figures.insert(0, (_LIKELY, self._range(*self.likely)))
        given = self._subject(self._quantity), self.guaranteed, f"{label} {interval}", figures
        return Summary(*given, self._notes, outcome=self.verdict)


@dataclass(frozen=True, kw_only=True)
class PointBound(OutputBound):
    """An interval for the fit to the exact solution around a point.

    Attributes:
        point: its coordinates.
        radius: that of the fit.
        fit_error: an estimate of how far the point's own value lies from the fit; infinity at a
            singular point, or just beside one.
        singular: whether the stress seems to have no finite value there. That is an estimate too.
    """

    point: tuple[float, ...]
    radius: float
    fit_error: float
    singular: bool
    # For `adapt`: whether a target that was out of reach left work undone, the width that it would
    # have given, whether the default radius and the cells are as small as the target asks, and how
    # far outside this mesh the point was allowed to lie. The indicators show those cells too.
    _is_cut_short: bool = field(default=False, repr=False, compare=False)
    _prospect: float = field(default=0.0, repr=False, compare=False)
    _is_near_enough: bool = field(default=True, repr=False, compare=False)
    _allowance: float = field(default=0.0, repr=False, compare=False)

    def _summary(self) -> Summary:
        label = "fit between" if self.guaranteed else "fit estimated between"
        likely, place = self._range(*self.likely), f"at {describe_point(np.array(self.point))}"
        figures = [
            (_LIKELY, likely),
            (label, self._range(self.lower, self.upper)),
            *self._allowable(),
            ("radius", f"{self.radius:.4g}"),
            ("fit error (estimate)", f"{self.fit_error:.2g}"),
        ]
        caveats = []
        if self.singular:
            caveats.append("the point seems singular, with no finite value of its own")
        elif not np.isfinite(self.likely).all():
            caveats.append("the mesh is too coarse for the point's own value")
        elif self.fit_error > self.upper - self.lower:
            caveats.append("the point's own value may lie outside the interval")
        subject, brief = self._subject(f"{self._quantity} {place}"), f"likely between {likely}"
        given = subject, self.guaranteed, brief, figures, self._notes, caveats
        return Summary(*given, outcome=self.verdict, scope="the fit is ")


def create_bound(
    loading: Loading, interval: Interval, first_notes: Sequence[Note], quantity: str, label: Label
) -> OutputBound:
    """Turn an interval for a loading's output into what the user gets. Collective."""
    model, (lower, upper, *_) = loading.model, interval
    faceting, last_notes = judge_shifts(model, interval.shifts, (upper - lower) / 2)
    notes = (*first_notes, *interval.notes, *last_notes)
    shares = interval.with_whole_shares(model.comm).shares
    indicators = create_cell_field(model.mesh.msh, np.sqrt(shares), "output_indicator")
    figures = lower, upper, (lower + upper) / 2, is_guaranteed(notes), as_texts(notes), indicators
    shift = _GEOMETRY_SAFETY * model.comm.allreduce(float(faceting.sum()))
    if any(note.kind is Kind.SPREAD for note in first_notes):  # only a datum's is among these
        quantity += " relative to the pins"
    named = label.name or quantity, label.unit, label.allowable, quantity
    private = notes, faceting, interval.is_round_off, loading
    return OutputBound(*figures, (lower - shift, upper + shift), *named, *private)
