"""The ends for an output, with where its width comes from, and sums of such intervals."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._notes import Note
from .linear import Measured


class Interval(NamedTuple):
    """Bounds of an output of the exact solution.

    Attributes:
        notes: all that the bounds of the solution and of the adjoint have to say.
        shares: (owned cells,): in proportion to what each adds to the width.
        shifts: about how far each faceted curve's facet moves the output; see `output_shifts`.
        is_round_off: whether a finer mesh would not narrow it.
    """

    lower: float
    upper: float
    notes: Sequence[Note]
    shares: np.ndarray
    shifts: np.ndarray
    is_round_off: bool

    def plus(self, number: Measured) -> "Interval":
        """Move it by a number that is known only to its error."""
        lower, upper = self.lower + number.value, self.upper + number.value
        return self._replace(lower=lower - number.error, upper=upper + number.error)

    def with_whole_shares(self, comm: MPI.Comm) -> "Interval":
        """Scale the shares so that they add up to the width. Collective."""
        summed = comm.allreduce(float(self.shares.sum()))
        factor = (self.upper - self.lower) / summed if summed else 0.0
        return self._replace(shares=self.shares * factor)


def sum_of_ends(factors: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Give the (..., 2) ends of sums with (..., k) factors, from the (k, 2) ends of their terms."""
    products = factors[..., None] * ends
    # Large terms may cancel, and leave their round-off.
    round_off = len(ends) * np.finfo(float).eps * np.abs(products).max(axis=-1).sum(axis=-1)
    lower, upper = products.min(axis=-1).sum(axis=-1), products.max(axis=-1).sum(axis=-1)
    return np.stack([lower - round_off, upper + round_off], axis=-1)


def sum_of_intervals(factors: Sequence[float], parts: Sequence[Interval]) -> Interval:
    """Bound a linear combination of outputs, whose shares must add up to their widths."""
    lower, upper = sum_of_ends(np.array(factors), np.array([x[:2] for x in parts])).tolist()
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    sizes = np.abs(factors)
    shares, shifts = sizes @ [x.shares for x in parts], sizes @ [x.shifts for x in parts]
    return Interval(lower, upper, notes, shares, shifts, all(x.is_round_off for x in parts))
