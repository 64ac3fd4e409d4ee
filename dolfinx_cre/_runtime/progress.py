"""Timing and progress of a run."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import dolfinx

_QUIET_SECONDS = 2.0
_REDRAW_SECONDS = 0.25


class _Progress:
    """One self-erasing line on stderr, for runs that last."""

    def __init__(self) -> None:
        self.next_draw = float("inf")
        self.phase = ""
        self.width = 0

    def draw(self, detail: str) -> None:
        if time.monotonic() >= self.next_draw:
            self.next_draw = time.monotonic() + _REDRAW_SECONDS
            self.write(f"dolfinx_cre: {self.phase} {detail}")

    def write(self, line: str) -> None:
        print("\r" + line.ljust(self.width), end="" if line else "\r", file=sys.stderr, flush=True)
        self.width = len(line)


_progress = _Progress()


def _someone_is_watching() -> bool:
    streams = [stream for stream in (sys.stderr, sys.stdout) if stream is not None]
    in_notebook = any(type(stream).__module__.startswith("ipykernel") for stream in streams)
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def say(message: str) -> None:
    """Print a line that stays, also into a log file."""
    if _progress.width:
        _progress.write("")
    if sys.stderr is not None:
        print(f"dolfinx_cre: {message}", file=sys.stderr, flush=True)


@contextmanager
def showing_progress(comm: MPI.Comm) -> Iterator[None]:
    """Show the phases on rank 0, once they have lasted a while."""
    is_outermost = _progress.next_draw == float("inf")
    if is_outermost and comm.rank == 0 and _someone_is_watching():
        _progress.next_draw = time.monotonic() + _QUIET_SECONDS
    try:
        yield
    finally:
        if is_outermost:
            _progress.next_draw = float("inf")
            if _progress.width:
                _progress.write("")


@contextmanager
def phase(name: str) -> Iterator[None]:
    """A step that appears in DOLFINx's timing table and in the progress line."""
    outer, _progress.phase = _progress.phase, name
    _progress.draw("")
    try:
        with dolfinx.common.Timer(f"CRE: {name}"):
            yield
    finally:
        _progress.phase = outer


def report(detail: str) -> None:
    """Say how far the current phase has come."""
    _progress.draw(detail)


def batches(count: int, size: float, quiet: bool = False) -> Iterator[slice]:
    """Consecutive slices of `range(count)` of about the given size, a multiple of 8 if it can."""
    step = int(size) // 8 * 8 or max(int(size), 1)
    for start in range(0, count, step):
        if not quiet:
            report(f"{100 * start // count}%")
        yield slice(start, min(start + step, count))
