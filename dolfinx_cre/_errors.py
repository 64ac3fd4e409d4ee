"""Refusals, and the way to raise them on every rank at once."""

import inspect
import warnings

from mpi4py import MPI

import numpy as np

# The way out of every refusal of a concentrated force.
SPREAD = "Or pass spread=True to bound_output, hot_spots or adapt, for stresses far from it."


class CREError(Exception):
    """The input lies outside the theory. The message names the cause and the way out."""


class InputError(CREError, ValueError):
    """An argument is of the wrong kind, holds bad values, or does not fit the others."""


class UnsupportedError(CREError):
    """The problem is well formed, but is not one that the estimators cover."""


class CREWarning(UserWarning):
    """The result is valid for the given forms, but they may not be the ones that were solved."""


def warn(message: str) -> None:
    """Give a `CREWarning` that points at the user's call, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CREWarning, stacklevel=level)


def refuse_anywhere(comm: MPI.Comm, kind: type[CREError], message: str | None) -> None:
    """Raise `kind` on every rank if any rank has a message, with the lowest such rank's text."""
    first = comm.allreduce(comm.size if message is None else comm.rank, MPI.MIN)
    if first < comm.size:
        raise kind(comm.bcast(message, root=first))


def describe_point(point: np.ndarray) -> str:
    """Coordinates, for messages."""
    cleaned = np.where(np.abs(point) < 1e-12 * np.abs(point).max(), 0, point)
    return "(" + ", ".join(f"{value:.6g}" for value in cleaned) + ")"
