"""The limits of an adaptive run, as the number of cells that its next mesh may have."""

import time
from numbers import Integral, Real

from mpi4py import MPI

import numpy as np

from .._errors import InputError
from .history import Reason

# A mesh that can grow by less than this is not worth a step that is planned to fit.
LEAST_GROWTH = 1.25
# A step whose intervals were cut short takes about this many times as long with all their work.
_IN_FULL = 3.0


class Budget:
    """Keeps a run's clock and count of steps. Its methods are collective, so all ranks agree."""

    def __init__(
        self, comm: MPI.Comm, max_cells: int, max_steps: int, max_seconds: float | None
    ) -> None:
        for name, budget in {"max_cells": max_cells, "max_steps": max_steps}.items():
            # People write 1e6.
            is_whole = isinstance(budget, Integral) or (
                isinstance(budget, float) and budget % 1 == 0
            )
            if not is_whole or budget < 0:
                raise InputError(f"{name} must be a whole number, 0 or more, not {budget!r}.")
        if max_seconds is not None and not (
            isinstance(max_seconds, Real) and not isinstance(max_seconds, bool) and max_seconds >= 0
        ):
            raise InputError(f"max_seconds must be 0 or more, or None, not {max_seconds!r}.")
        self._comm, self._max_cells, self._steps_left = comm, max_cells, max_steps + 1
        self._max_seconds = np.inf if max_seconds is None else float(max_seconds)
        self._start, self._step_start = time.monotonic(), 0.0
        self._per_cell = self._per_cell_in_full = 0.0

    def seconds(self) -> float:
        """Give the wall time since the run began."""
        return self._comm.allreduce(time.monotonic() - self._start, MPI.MAX)

    def end_step(self, cells: int, is_cut_short: bool) -> None:
        """Count a step on a mesh of this size, whose pace foretells that of the next."""
        now = self.seconds()
        self._per_cell, self._step_start = (now - self._step_start) / cells, now
        self._per_cell_in_full = self._per_cell * (_IN_FULL if is_cut_short else 1)
        self._steps_left -= 1

    def room(self, pending: int = 0) -> tuple[float, Reason]:
        """Give the most cells of the next mesh, and the option that sets them.

        Args:
            pending: the cells of a mesh whose step has begun, and comes first.
        """
        if self._steps_left <= bool(pending):
            return 0, "max_steps"
        seconds = self._max_seconds - self._step_start - pending * self._per_cell
        cells = max(seconds, 0) / max(self._per_cell_in_full, 1e-12)
        return (cells, "max_seconds") if cells < self._max_cells else (self._max_cells, "max_cells")
