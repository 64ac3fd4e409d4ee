"""What a result says beside its figures, and the one decision whether it is guaranteed."""

import enum
from collections.abc import Iterable
from typing import NamedTuple


class Kind(enum.Enum):
    """What a note is about. Behaviour depends on this, and never on the note's words."""

    REMARK = enum.auto()  # an assumption, or a fact about the input
    LOOSE = enum.auto()  # a reason why θ may be well above the error
    SKIPPED = enum.auto()  # work that failed, without which the result is still valid
    UNPROVEN = enum.auto()  # an assumption of the theorem that the input may not meet
    CONSTRAINED = enum.auto()
    UNCONVERGED = enum.auto()
    PINCH = enum.auto()
    SEAM = enum.auto()
    SPREAD = enum.auto()
    GEOMETRY = enum.auto()
    FAR_ABOVE = enum.auto()
    WIDE = enum.auto()
    NO_STRESS = enum.auto()


# With these, the figures are no theorem about the problem that the user meant.
VOIDING = frozenset({Kind.UNPROVEN, Kind.CONSTRAINED})
# These are also given as a `CREWarning`.
WARNED = frozenset({Kind.CONSTRAINED, Kind.UNCONVERGED, Kind.PINCH})
# These no longer apply once zones have narrowed the bracket to its goal.
LOOSENING = frozenset({Kind.LOOSE, Kind.FAR_ABOVE})
# With these a reader could take the figures for something else, so the verdict names them.
CAVEATS = {
    Kind.CONSTRAINED: "uh seems to solve another problem",
    Kind.UNCONVERGED: "uh seems to solve another problem",
    Kind.PINCH: "parts touch only in a vertex or along an edge",
    Kind.SEAM: "the mesh has an open seam or a crack",
    Kind.SPREAD: "concentrated forces were spread over facets",
    Kind.GEOMETRY: "the geometry's error probably exceeds the bound",
    Kind.FAR_ABOVE: "the bound is probably far above the error",
    Kind.WIDE: "the upper and lower bounds are far apart",
    Kind.NO_STRESS: "the body has almost no stress, so the percentage says little",
}


class Note(NamedTuple):
    """A sentence for the user, with its kind.

    Attributes:
        text: the sentence. That of a voiding kind continues "Not guaranteed: ".
        context: words that go first, such as "For the output: ".
    """

    text: str
    kind: Kind = Kind.REMARK
    context: str = ""

    def __str__(self) -> str:
        return self.context + "Not guaranteed: " * (self.kind in VOIDING) + self.text


def unproven(reasons: Iterable[str | None]) -> list[Note]:
    """Turn each reason that is given into a note that voids the guarantee."""
    return [Note(reason, Kind.UNPROVEN) for reason in reasons if reason]


def is_guaranteed(notes: Iterable[Note]) -> bool:
    """Decide whether figures with these notes are a theorem. Nothing else decides that."""
    return not any(note.kind in VOIDING for note in notes)


def as_texts(notes: Iterable[Note]) -> tuple[str, ...]:
    """Give the notes as the plain strings that users get, each once."""
    return tuple(dict.fromkeys(map(str, notes)))
