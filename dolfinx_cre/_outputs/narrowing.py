"""Which of a measure's linear outputs to work on next, and the interval that they give together.

Each is narrowed in two stages. Its adjoint gives a rough interval, and lower bounds a narrow one.
"""

from mpi4py import MPI

import numpy as np

from .._notes import is_guaranteed
from .interval import Interval
from .measures import Measure
from .requests import Target

# The share of its width that an interval keeps at best, by the stage that it has reached.
_KEPT = np.array([0.0, 0.1, 1.0])
# Without a target, work goes on while it may take this share off the measure's width.
_WORTH_IT = 0.1


class Narrowing:
    """Keeps the ends of each row of a measure. Its decisions are the same on every rank."""

    def __init__(self, measure: Measure, unsolved: np.ndarray) -> None:
        """`unsolved` has the (k, 2) ends without any adjoint, which may be infinite."""
        self._measure, self._ends = measure, unsolved
        self._stages = np.zeros(len(unsolved), dtype=int)
        self._solved: dict[int, Interval] = {}

    def add(self, row: int, interval: Interval) -> None:
        """Record the interval that a row's next stage has given."""
        self._solved[row], self._ends[row] = interval, interval[:2]
        self._stages[row] += 1

    def _ends_after(self, kept: np.ndarray) -> tuple[float, float]:
        """Give the measure's ends, if each row kept only a share of its width."""
        centres = self._ends.mean(axis=1, keepdims=True)
        return self._measure.ends(centres + kept[:, None] * (self._ends - centres))

    def _width_after(self, row: int, kept: float) -> float:
        return float(np.ptp(self._ends_after(np.where(np.arange(len(self._ends)) == row, kept, 1))))

    def prospect(self) -> float:
        """Estimate the least width that further stages would give."""
        return float(np.ptp(self._ends_after(_KEPT[self._stages])))

    def next_row(self, target: Target | None, is_reachable: bool) -> int | None:
        """Choose the row whose next stage would help most, if any is worth its cost."""
        needed = (self._stages == 0) & ~np.isfinite(self._ends).all(axis=1)
        needed[0] = self._stages[0] == 0
        if needed.any():
            return int(needed.argmax())
        kept = _KEPT[self._stages]
        now, best = self._measure.ends(self._ends), self._ends_after(kept)
        if target is None:
            is_done = np.ptp(best) >= (1 - _WORTH_IT) * np.ptp(now)
        else:
            is_done = target.is_met(*now) or not (is_reachable and target.is_met(*best))
        (rows,) = np.nonzero(kept < 1)
        if is_done or not len(rows):
            return None
        # The tangent comes first, since it tells best whether a target is within reach.
        if rows[0] == 0:
            return 0
        widths = np.array([self._width_after(row, kept[row]) for row in rows.tolist()])
        return int(rows[np.argmax(widths <= widths.min() * (1 + 1e-6))])

    def interval(self, comm: MPI.Comm) -> Interval:
        """Give the measure's interval. Each adjoint's cells count by what it adds. Collective."""
        (lower, upper), first = self._measure.ends(self._ends), self._solved[0]
        shares, notes = first.shares.copy(), list(first.notes)
        for row, other in self._solved.items():
            if row and (width := other.upper - other.lower) > 0:
                shares += other.shares * max(upper - lower - self._width_after(row, 0), 0) / width
            if not is_guaranteed(other.notes):
                notes += other.notes
        found = first._replace(lower=lower, upper=upper, notes=notes, shares=shares)
        return found.with_whole_shares(comm)
