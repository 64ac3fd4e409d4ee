"""Timing and progress of a run."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import dolfinx

_QUIET_SECONDS, _QUIET_RUN_SECONDS = 2.0, 5.0
_REDRAW_SECONDS = 0.25
# The timers' names are for profiling. Someone who waits wants to know what is going on.
_ACTIVITIES = {
    "mesh": "reading the mesh",
    "forms": "reading the forms and the bcs",
    "residual": "computing the residual",
    "checks": "checking the solution",
    "correction": "correcting what the solver left",
    "continuous set-up": "setting up a solver",
    "continuous solve": "solving a linear system",
    "facet set-up": "preparing to balance the cells",
    "facet iterations": "finding the best forces between cells",
    "springs": "finding the best forces of springs and mass",
    "repair": "balancing the forces between cells",
    "tractions": "balancing the forces between cells",
    "cell stresses": "building a stress in each cell",
    "cell problems": "building a stress in each cell",
    "bent cells": "building a stress in curved and distorted cells",
    "star problems": "solving around each vertex",
    "unresolved loads": "bounding the effect of rough loads",
    "zones": "sharpening the bound where the error is largest",
    "lower bound": "computing the lower bound",
    "result": "adding up the bound",
    "fit": "fitting around the point",
    "peaks": "looking for peaks of stress",
    "spreading": "spreading the concentrated forces",
    "reference mesh": "refining the mesh for the reference",
    "reference assembly": "compiling and assembling the reference problem",
    "reference solve": "solving the reference problem",
    "reference energy": "measuring the reference error",
    "": "working",
}


class _TerminalLine:
    """A line on stderr that overwrites itself."""

    def __init__(self) -> None:
        self._width = 0

    def show(self, text: str) -> None:
        if text or self._width:
            line = "\r" + text.ljust(self._width)
            print(line, end="" if text else "\r", file=sys.stderr, flush=True)
        self._width = len(text)


class _NotebookLine:
    """One output of the cell, updated in place. Notebooks paint stderr as an error, and keep it."""

    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str) -> None:
        from IPython.display import display

        if self._handle is not None:
            self._handle.update({"text/plain": text}, raw=True)
        elif text:
            self._handle = display({"text/plain": text}, raw=True, display_id=True)


class _Progress:
    """The line that a long call shows, and what it says."""

    def __init__(self) -> None:
        self.line: _TerminalLine | _NotebookLine | None = None
        self.phase = ""
        self.quiet_until = self.next_redraw = 0.0

    def draw(self, detail: str = "") -> None:
        """Draw a new phase at once, since it may not report again, and its details now and then."""
        now = time.monotonic()
        if self.line is None or now < self.quiet_until or (detail and now < self.next_redraw):
            return
        self.next_redraw = now + _REDRAW_SECONDS
        activity = _ACTIVITIES.get(self.phase, self.phase)
        self.line.show(f"dolfinx_cre: {activity}" + (f" ({detail})" if detail else ""))

    def erase(self) -> None:
        if self.line is not None:
            self.line.show("")


_progress = _Progress()


def in_notebook() -> bool:
    """Tell whether this process is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def say(message: str) -> None:
    """Print a line that stays, also into a log file."""
    _progress.erase()
    if sys.stderr is not None:
        print(f"dolfinx_cre: {message}", file=sys.stderr, flush=True)


@contextmanager
def showing_progress(comm: MPI.Comm) -> Iterator[None]:
    """Show the phases on rank 0, once they have lasted a while, if someone is watching."""
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    if _progress.line is not None or comm.rank > 0 or not (is_terminal or in_notebook()):
        yield
        return
    _progress.line = _NotebookLine() if in_notebook() else _TerminalLine()
    _progress.quiet_until = time.monotonic() + _QUIET_SECONDS
    try:
        yield
    finally:
        line, _progress.line = _progress.line, None
        line.show("")


class Bulletin:
    """Shows the steps of a long run on rank 0, once it has lasted a while. Use it in `with`.

    A terminal or a log file gets lines that stay. A notebook gets an output that is erased.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._is_root, self._quiet_until = comm.rank == 0, time.monotonic() + _QUIET_RUN_SECONDS
        self._output = _NotebookLine() if in_notebook() else None
        self._lines: list[str] = []

    def __enter__(self) -> "Bulletin":
        return self

    def __exit__(self, *_: object) -> None:
        if self._output is not None:
            self._output.show("")

    def post(self, line: str) -> None:
        """Add a line. Those from the quiet time are shown with the first one after it."""
        self._lines.append(line)
        if not self._is_root or time.monotonic() < self._quiet_until:
            return
        if self._output is not None:
            self._output.show("\n".join(f"dolfinx_cre: {x}" for x in self._lines))
            return
        while self._lines:
            say(self._lines.pop(0))


@contextmanager
def phase(name: str, is_long: bool = False) -> Iterator[None]:
    """Name a step of the work, for DOLFINx's timing table and for the progress line.

    A step that `is_long` is shown from its start: a library may not return for a long while.
    """
    outer, _progress.phase = _progress.phase, name
    if is_long:
        _progress.quiet_until = 0.0
    _progress.draw()
    try:
        with dolfinx.common.Timer(f"CRE: {name}"):
            yield
    finally:
        _progress.phase = outer
    if outer:
        _progress.draw()


def report(detail: str) -> None:
    """Say how far the current phase has come."""
    _progress.draw(detail)


def batches(count: int, size: float, quiet: bool = False) -> Iterator[slice]:
    """Slice `range(count)` into runs of about `size`, in eights if it can, and report progress."""
    step = int(size) // 8 * 8 or max(int(size), 1)
    for start in range(0, count, step):
        if not quiet:
            report(f"{100 * start // count}%")
        yield slice(start, min(start + step, count))
