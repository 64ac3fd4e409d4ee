"""Complex disc arithmetic: how far each operation's value can move from its value at the centre.

An operand is a real centre c and a radius r. Each rule bounds |f(c + z) - f(c)| for all complex
|z| ≤ r, and gives infinity or NaN where f may not be analytic on that disc.
"""

from collections.abc import Callable

import numpy as np

from .graph import OPERATIONS
from .intervals import bessel_y_size

Disc = tuple[np.ndarray, np.ndarray]


def _gap(distance: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Tell how far a disc stays from a singularity at this distance from its centre."""
    return np.maximum(distance - radius, 0)


def _logarithm(distance: np.ndarray, radius: np.ndarray) -> np.ndarray:
    return -np.log1p(-np.minimum(radius / distance, 1))


def _growth(level: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Bound the change of a function whose derivatives at the centre are below exp(level)."""
    return np.exp(level + radius) * -np.expm1(-radius)


def _divide(a: Disc, b: Disc) -> np.ndarray:
    return (a[1] + np.abs(a[0] / b[0]) * b[1]) / _gap(np.abs(b[0]), b[1])


def _power(base: Disc, exponent: Disc) -> np.ndarray:
    size = np.abs(base[0])
    return size ** exponent[0] * np.expm1(np.abs(exponent[0]) * _logarithm(size, base[1]))


def _tanh(x: Disc) -> np.ndarray:
    least_cosh = np.maximum(np.sinh(_gap(np.abs(x[0]), x[1])), np.cos(np.minimum(x[1], np.pi)))
    return x[1] / least_cosh**2


RULES: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda a, b: a[1] + b[1],
    "multiply": lambda a, b: np.abs(a[0]) * b[1] + (np.abs(b[0]) + b[1]) * a[1],
    "divide": _divide,
    "power": _power,
    "exp": lambda x: _growth(*x),
    "ln": lambda x: _logarithm(np.abs(x[0]), x[1]),
    "sin": lambda x: np.expm1(x[1]),
    "cos": lambda x: np.expm1(x[1]),
    "sinh": lambda x: _growth(np.abs(x[0]), x[1]),
    "cosh": lambda x: _growth(np.abs(x[0]), x[1]),
    "tanh": _tanh,
    "asin": lambda x: x[1] / _gap(1 - np.abs(x[0]), x[1]),
    "atan": lambda x: _logarithm(np.hypot(1, x[0]), x[1]),
    "atan2": lambda y, x: _logarithm(np.hypot(y[0], x[0]), y[1] + x[1]),
    "erf": lambda x: 2 / np.sqrt(np.pi) * x[1] * np.exp(x[1] ** 2 - _gap(np.abs(x[0]), x[1]) ** 2),
    "cyl_bessel_j": lambda n, x: np.expm1(x[1]),
    "cyl_bessel_i": lambda n, x: _growth(np.abs(x[0]), x[1]),
    "cyl_bessel_k": lambda n, x: 2 * OPERATIONS["cyl_bessel_k"](n[0], _gap(*x)),
    "cyl_bessel_y": lambda n, x: 2 * bessel_y_size(n[0], _gap(*x), x[1]),
}
