"""Random scalar formulas of the box coordinates, which NumPy and UFL can both evaluate."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Formula:
    """A function of size about one. Each row of `lines` holds a linear function's coefficients."""

    kind: str
    lines: np.ndarray

    def __call__(self, coordinates, library):
        """The value, where `library` is the module `numpy` or `ufl`."""
        linear = [
            float(line[-1]) + sum(float(c) * x for c, x in zip(line[:-1], coordinates, strict=True))
            for line in self.lines
        ]
        if self.kind == "sine":
            return library.sin(2 * linear[0])
        if self.kind == "wavy":
            return 1 + 0.8 * library.sin(2 * linear[0])
        if self.kind == "exponential":
            return library.exp(linear[0])
        if self.kind == "parabola":
            return 0.1 + linear[0] * linear[0]
        if self.kind == "quintic":
            return linear[0] ** 5
        product = 1.0
        for factor in linear:
            product = product * factor
        return product


CONSTANT = Formula("constant", np.empty((0, 0)))
_FACTORS = {"constant": 0, "quadratic": 2, "cubic": 3}


def _draw(rng, dim, kinds, shares):
    kind = str(rng.choice(kinds, p=shares))
    return Formula(kind, rng.uniform(-1, 1, (_FACTORS.get(kind, 1), dim + 1)))


def any_formula(rng, dim):
    kinds = ["constant", "linear", "quadratic", "cubic", "sine", "exponential"]
    return _draw(rng, dim, kinds, [0.45, 0.25, 0.1, 0.05, 0.1, 0.05])


def rough_formula(rng, dim):
    """One that no cubic follows on a large cell."""
    return _draw(rng, dim, ["quintic", "sine", "exponential"], [0.6, 0.25, 0.15])


def positive_formula(rng, dim):
    return _draw(rng, dim, ["constant", "parabola", "wavy", "exponential"], [0.8, 0.12, 0.04, 0.04])
