"""Dörfler marking, with no gather."""

from collections.abc import Sequence
from numbers import Real

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .._errors import InputError, refuse_anywhere
from .._mesh.cell_data import create_cell_field, owned_cell_values
from .._outputs.result import OutputBound
from .._runtime import options

# Indicators this close, relatively, are tied. Symmetric meshes have many that differ by round-off
# alone, and that round-off changes with the number of ranks.
_TIE = 1e-6
# A set whose share is the fraction exactly must not pass or fail by the order of a sum.
_SUM_SLACK = 1e-11
# The geometry's error is to stay below a quarter of the width, and may be twice its estimate.
_FACETING_PER_WIDTH = 1 / 8


def check_fraction(fraction: float) -> None:
    """Refuse a marking fraction outside (0, 1]."""
    if not isinstance(fraction, Real) or not 0 < fraction <= 1:
        raise InputError(
            f"fraction is the share of the squared error to mark, in (0, 1], but is {fraction!r}. "
            "0.5 is the usual choice."
        )


def mark(indicators: fem.Function, fraction: float) -> npt.NDArray[np.int32]:
    """Choose the fewest cells that hold a given share of the squared error.

    Cells that tie with the last one chosen, to one part in a million, are chosen too. So the same
    indicators mark the same cells on any number of ranks, and a symmetric error is marked
    symmetrically. Collective.

    Args:
        indicators: A DG0 Function of θ_E, such as `result.indicators`.
        fraction: The marked cells' Σθ_E² is at least this share of the total.

    Returns:
        The sorted local indices of the marked cells that this rank owns. A cell whose indicator is
        zero is never marked.

    Example:
        Refine the triangles that hold half of the squared error::

            cells = cre.mark(result.indicators, 0.5)
            msh.topology.create_connectivity(2, 1)
            edges = dolfinx.mesh.compute_incident_entities(msh.topology, cells, 2, 1)
            finer = dolfinx.mesh.refine(msh, edges)[0]
    """
    values = owned_cell_values(indicators, "indicators")
    comm = indicators.function_space.mesh.comm
    options.agree(comm, fraction=fraction)
    check_fraction(fraction)
    valid = np.all(np.isfinite(values) & (values >= 0))
    message = "indicators has negative, NaN or infinite values. Pass `result.indicators`."
    refuse_anywhere(comm, InputError, None if valid else message)

    largest = comm.allreduce(values.max(initial=0.0), MPI.MAX)
    if largest == 0:
        return np.empty(0, dtype=np.int32)
    values = values / largest
    threshold = _threshold(comm, values, fraction)
    return np.flatnonzero(values >= threshold * (1 - _TIE)).astype(np.int32)


class FacetingMarker:
    """Chooses the boundary cells whose distance from the true geometry moves an output most.

    The error indicators cannot see that distance, which shrinks no faster than the width.
    """

    def __init__(self) -> None:
        self._last: dict[int, float] = {}

    def mark(self, outputs: Sequence[OutputBound]) -> npt.NDArray[np.int32] | None:
        """List the owned cells to refine, or give None on all ranks if none helps. Collective."""
        marked = []
        for number, output in enumerate(outputs):
            msh, shares = output.indicators.function_space.mesh, output._faceting
            size, width = msh.comm.allreduce(float(shares.sum())), output.upper - output.lower
            # If the last refinement did not help, snap does not reach the curve that matters.
            if _FACETING_PER_WIDTH * width < size < 0.75 * self._last.get(number, np.inf):
                self._last[number] = size
                marked.append(mark(create_cell_field(msh, np.sqrt(shares), "faceting"), 0.8))
        return np.unique(np.concatenate(marked)) if marked else None


def _threshold(comm: MPI.Comm, values: np.ndarray, fraction: float) -> float:
    """Find the largest t such that the values ≥ t, all in [0, 1], hold `fraction` of Σ values²."""
    ascending = np.sort(values)
    # (cells + 1,): the sum of squares from each position to the end
    tails = np.append(np.cumsum(ascending[::-1] ** 2)[::-1], 0.0)
    target = fraction * comm.allreduce(tails[0]) * (1 - _SUM_SLACK)

    # Positive floats are ordered like their bit patterns, so bisecting those ends on a cell's own
    # value after 62 steps.
    enough, too_few = 0, int(np.float64(1).view(np.int64)) + 1
    while too_few - enough > 1:
        middle = (enough + too_few) // 2
        first = np.searchsorted(ascending, np.int64(middle).view(np.float64))
        if comm.allreduce(tails[first]) >= target:
            enough = middle
        else:
            too_few = middle
    return float(np.int64(enough).view(np.float64))
