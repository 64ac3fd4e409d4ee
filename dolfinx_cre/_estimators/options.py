"""Checks of the estimators' options."""

import numbers
from collections.abc import Sequence

from .._errors import InputError


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    """The value, if it is among the choices."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def whole_number(name: str, value: int, least: int, most: int) -> int:
    """The value, if it is an integer in the range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= value <= most
    ):
        raise InputError(f"{name} must be an integer from {least} to {most}, not {value!r}.")
    return int(value)


def non_negative(name: str, value: float) -> float:
    """The value, if it is a number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number that is not negative, not {value!r}.")
    return float(value)
