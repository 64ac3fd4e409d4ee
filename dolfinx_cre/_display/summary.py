"""What a result says to a reader: a verdict, its figures and the notes."""

import abc
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal
from xml.etree.ElementTree import Element

from .._notes import CAVEATS, VOIDING, Note, as_texts
from .markup import bullets, element, table, to_html

_WIDTH = 100
# These suit light and dark backgrounds alike.
_GREEN, _AMBER, _RED, _BLUE = "#2e8b57", "#d98b00", "#d1453b", "#4a7fb5"

Outcome = Literal["pass", "fail", "undecided"]


def aligned(heading: Sequence[str], rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """Lay out a table's lines for a terminal. `sides` aligns each column, by "l" or "r"."""
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    lines = [heading, ["-" * width for width in widths], *rows]
    pads = [{"l": str.ljust, "r": str.rjust}[side] for side in sides]
    return [
        "  ".join(pad(x, n) for pad, x, n in zip(pads, line, widths, strict=True)).rstrip()
        for line in lines
    ]


@dataclass(frozen=True)
class Summary:
    """What the terminal, the notebook and the report all say about one result.

    Attributes:
        subject: what was bounded.
        brief: the chief figure, in a few words.
        figures: pairs of a label and a figure.
        caveats: what undermines the verdict, apart from what the notes tell.
        steps: the heading and the rows of an adaptive run's history.
        outcome: how an output compares with its allowable, if it has one.
        scope: words before "guaranteed", if that holds for only some figures.
    """

    subject: str
    guaranteed: bool
    brief: str
    figures: list[tuple[str, str]]
    notes: Sequence[Note]
    caveats: list[str] = field(default_factory=list)
    steps: list[list[str]] = field(default_factory=list)
    outcome: Outcome | None = None
    scope: str = ""

    @property
    def _all_caveats(self) -> list[str]:
        noted = [CAVEATS[note.kind] for note in self.notes if note.kind in CAVEATS]
        return list(dict.fromkeys([*self.caveats, *noted]))

    @property
    def verdict(self) -> str:
        """The outcome, whether the figures are proven, and all that a reader must not miss."""
        caveats, outcome = self._all_caveats, f"{self.outcome}; " if self.outcome else ""
        if not self.guaranteed:
            return outcome + ", and ".join(["not guaranteed", *caveats])
        rest = f", but {', and '.join(caveats)}" if caveats else ""
        return f"{outcome}{self.scope}guaranteed{rest}"

    @property
    def colour(self) -> str:
        """The verdict's colour. Only a pass is green, since a proven error may be a large one."""
        if self.outcome is not None:
            return {"pass": _GREEN, "undecided": _AMBER, "fail": _RED}[self.outcome]
        if not self.guaranteed:
            return _RED
        return _AMBER if self._all_caveats else _BLUE

    @property
    def ranked_notes(self) -> tuple[str, ...]:
        """The notes' texts, of which those behind the verdict come first."""
        ranked = sorted(self.notes, key=lambda x: (x.kind not in VOIDING, x.kind not in CAVEATS))
        return as_texts(ranked)

    def text(self) -> str:
        """Lay the summary out for a terminal."""
        width = max(len(label) for label, _ in self.figures)
        lines = [f"{self.subject}: {self.verdict}"]
        lines += [f"  {label:<{width}}  {figure}" for label, figure in self.figures]
        if self.steps:
            heading, *rows = self.steps
            lines += ["", *(f"  {line}" for line in aligned(heading, rows, "r" * len(heading))), ""]
        lines += [
            textwrap.fill(note, _WIDTH, initial_indent="  - ", subsequent_indent="    ")
            for note in self.ranked_notes
        ]
        return "\n".join(lines)

    def html(self, with_notes: bool = True) -> Element:
        """Lay the summary out for a notebook or a page."""
        parts = [
            element("p", f"{self.subject}: ", element("strong", self.verdict)),
            table([], self.figures),
        ]
        if self.steps:
            parts.append(table(self.steps[0], self.steps[1:], "r" * len(self.steps[0])))
        if with_notes:
            parts.append(bullets(self.ranked_notes))
        bar = f"border-left: 4px solid {self.colour}; padding-left: 1em"
        return element("div", *parts, style=bar)


class Summarised(abc.ABC):
    """A result that shows its summary when printed or in a notebook, and one line in a list."""

    @abc.abstractmethod
    def _summary(self) -> Summary:
        """Summarise the result, without ever waiting for another rank."""

    def _brief(self) -> Summary:
        """Give a summary that costs nothing, since debuggers and tracebacks ask for `repr`."""
        return self._summary()

    def __init_subclass__(cls) -> None:
        # `dataclass` would write a `__repr__` that dumps every field into a class without one.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        summary = self._brief()
        return f"<{summary.subject}: {summary.brief}; {summary.verdict}>"

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return to_html(self._summary().html())
