"""Checks of the public calls' options."""

import numbers
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from .._errors import InputError


def _comparable(value: object) -> object:
    """Reduce an option's value to what ranks can compare. Other objects count by their type."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return tuple(map(_comparable, value))
    if isinstance(value, numbers.Real | np.bool_):
        return value if value == value else "NaN"
    return value if isinstance(value, str | None) else type(value).__name__


def agree(comm: MPI.Comm, **options: object) -> None:
    """Refuse options that differ between the ranks, which would wait for each other. Collective."""
    first, *others = comm.allgather({name: _comparable(x) for name, x in options.items()})
    for name in options:
        if any(other.get(name) != first.get(name) for other in others):
            raise InputError(f"The values of {name} differ between ranks. Give the same on all.")


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    """Return an option's value, or refuse it unless it is among the choices."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def whole_number(name: str, value: int, least: int, most: int) -> int:
    """Return an option's value, or refuse it unless it is an integer in the range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= value <= most
    ):
        raise InputError(f"{name} must be an integer from {least} to {most}, not {value!r}.")
    return int(value)


def non_negative(name: str, value: float) -> float:
    """Return an option's value, or refuse it unless it is a number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number that is not negative, not {value!r}.")
    return float(value)
