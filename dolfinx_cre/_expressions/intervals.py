"""Interval arithmetic: the range of each operation, given its operands' ranges."""

from collections.abc import Callable

import numpy as np

from .graph import OPERATIONS

# The least and the greatest value on each piece.
Span = tuple[np.ndarray, np.ndarray]


def _hull(*values: np.ndarray) -> Span:
    stacked = np.array(np.broadcast_arrays(*values))
    return stacked.min(axis=0), stacked.max(axis=0)


def _multiply(a: Span, b: Span) -> Span:
    if a is b:
        return np.maximum(np.maximum(a[0], -a[1]), 0) ** 2, np.maximum(-a[0], a[1]) ** 2
    return _hull(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))


def _divide(a: Span, b: Span) -> Span:
    low = np.where((b[0] >= 0) | (b[1] < 0), 1 / b[1], -np.inf)
    high = np.where((b[0] > 0) | (b[1] < 0), 1 / b[0], np.inf)
    return _multiply(a, (low, high))


def _power(base: Span, exponent: Span) -> Span:
    low = np.where(exponent[0] % 1 == 0, base[0], np.maximum(base[0], 0))
    nearest_zero = np.clip(0, low, base[1])
    pole = (exponent[0] < 0) & (low < 0) & (base[1] >= 0)
    low, high = _hull(*(x ** exponent[0] for x in (low, nearest_zero, base[1])))
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)


def _positive(x: Span) -> Span:
    return (x[0] > 0) * 1.0, (x[1] > 0) * 1.0


def _where(condition: Span, yes: Span, no: Span) -> Span:
    always = (condition[0] > 0) | (condition[1] < 0)
    never = (condition[0] == 0) & (condition[1] == 0)
    either = np.minimum(yes[0], no[0]), np.maximum(yes[1], no[1])
    low, high = (np.where(always, yes[k], np.where(never, no[k], either[k])) for k in (0, 1))
    return low, high


def _monotone(kind: str, least: float = -np.inf, most: float = np.inf) -> Callable[..., Span]:
    return lambda x: _hull(*(OPERATIONS[kind](np.clip(end, least, most)) for end in x))


def _wave(kind: str) -> Callable[..., Span]:
    """Make the rule for sine, cosine or Bessel's J, which are at most 1 in size and in slope."""

    def enclose(*operands: Span) -> Span:
        low, high = operands[-1]
        middle = OPERATIONS[kind](*(x[0] for x in operands[:-1]), (low + high) / 2)
        return np.fmax(middle - (high - low) / 2, -1), np.fmin(middle + (high - low) / 2, 1)

    return enclose


def _valley(kind: str) -> Callable[..., Span]:
    """Make the rule for a function that is monotone on each side of zero."""

    def enclose(*operands: Span) -> Span:
        low, high = operands[-1]
        orders = [x[0] for x in operands[:-1]]
        return _hull(*(OPERATIONS[kind](*orders, x) for x in (low, np.clip(0, low, high), high)))

    return enclose


def bessel_y_size(order: np.ndarray, real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Bound |Y_n(z)| for Re z ≥ real > 0 and |Im z| ≤ imaginary, from Schläfli's integral."""
    tail = np.exp(real) * OPERATIONS["cyl_bessel_k"](order, np.maximum(real, 0))
    return np.exp(imaginary) + 2 / np.pi * tail


def _bessel_y(order: Span, x: Span) -> Span:
    size = bessel_y_size(order[0], x[0], np.zeros(()))
    return -size, size


RULES: dict[str, Callable[..., Span]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "where": _where,
    "positive": _positive,
    "ln": _monotone("ln", 0),
    "asin": _monotone("asin", -1, 1),
    "atan2": lambda y, x: (np.array(-np.pi), np.array(np.pi)),
    "cyl_bessel_y": _bessel_y,
    "cyl_bessel_k": lambda n, x: _valley("cyl_bessel_k")(n, (np.maximum(x[0], 0), x[1])),
    **{kind: _monotone(kind) for kind in ("exp", "sinh", "tanh", "atan", "erf")},
    **{kind: _wave(kind) for kind in ("sin", "cos", "cyl_bessel_j")},
    **{kind: _valley(kind) for kind in ("cosh", "cyl_bessel_i")},
}
