"""How many cells a target needs, and where. All here is an estimate, and decides no bound.

A bound is taken for the root of a product of two sums over the cells: for an output, the squared
errors of the solution and of the adjoint. A cell in n pieces keeps n^(−2p/d) of its terms. The
cheapest way to a target then splits each cell until all its pieces gain alike from one more split.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._mesh.exchange import total

# Neighbours are split along, so a mesh gains about this many times the cells that a plan adds.
_ALONG = {2: 1.3, 3: 1.8}
# The model holds for about this growth in one step. A longer way gets a stop at this share of it.
_MOST_GROWTH, _STOP = 4.0, 0.5
_ITERATIONS = 60


class Demand(NamedTuple):
    """What one bound asks of the next meshes.

    Attributes:
        shares: (2, owned cells): the terms of the two sums, each of which adds up to 1.
        reduction: the share of the bound that may be left.
    """

    shares: np.ndarray
    reduction: float


class Planner:
    """Plans the refinement of one mesh. All methods are collective.

    Args:
        comm: the mesh's communicator.
        cells: its number of cells on all ranks.
        dim: its dimension.
        degree: that of the solution.
    """

    def __init__(self, comm: MPI.Comm, cells: int, dim: int, degree: int) -> None:
        self._comm, self._cells, self._dim, self._rate = comm, cells, dim, 2 * degree / dim

    def forecast(self, demands: Sequence[Demand]) -> float:
        """Give the cells that local refinement needs to meet all demands."""
        return self._count(self.pieces(demands, 0, np.inf))

    def uniform_forecast(self, reduction: float, gain: float | None) -> float:
        """Give the cells that uniform steps need, if each leaves the share `gain` of the bound.

        Without a gain that was seen, it is the one of a smooth solution.
        """
        best = 0.5 ** (self._rate * self._dim)
        steps = np.log(reduction) / np.log(best if gain is None else np.clip(gain, best, 0.9))
        return self._cells * 2.0 ** min(self._dim * np.ceil(steps), 100)

    def next_size(self, forecast: float) -> float:
        """Give the most cells that the next mesh should have, on the way to a forecast."""
        most = _MOST_GROWTH * self._cells
        return np.inf if forecast <= most else min(most, _STOP * forecast)

    def pieces(self, demands: Sequence[Demand], least: float, most: float) -> np.ndarray:
        """Give each owned cell's pieces that meet the demands best, with a mesh of such a size."""
        shares, rate = np.array([x.shares for x in demands]), self._rate
        goals = np.array([x.reduction for x in demands])
        left, prices = np.ones(shares.shape[:2]), np.ones(len(demands))
        for _ in range(_ITERATIONS):
            gains = np.einsum("dkc,dk->dc", shares, 1 / left) ** (1 / (1 + rate))
            pieces = (prices[:, None] * gains).max(axis=0).clip(min=1)
            left = total(self._comm, shares @ pieces**-rate).clip(min=1e-100)
            shortfalls = (np.sqrt(left.prod(axis=1)) / goals) ** (1 / rate)
            count = self._count(pieces)
            prices *= shortfalls.clip(least / count, most / count).clip(0.1, 10)
        return pieces

    def _count(self, pieces: np.ndarray) -> float:
        return self._cells + _ALONG[self._dim] * self._comm.allreduce(float((pieces - 1).sum()))
