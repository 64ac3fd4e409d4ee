"""The weight and the polynomials of a fit around a point."""

from mpi4py import MPI

import numpy as np

from .._mesh.exchange import total
from .._mesh.reference import reference_simplex

FIT_DEGREE = 2


def weight(offsets: np.ndarray) -> np.ndarray:
    """W = (1 − r²)³ inside the unit ball, from (..., dim) offsets in units of the radius."""
    return np.maximum(1 - np.einsum("...i,...i->...", offsets, offsets), 0) ** 3


class Polynomials:
    """Monomials along the principal axes of a region, which suit a thin one too. Collective.

    Attributes:
        orders: (monomials,): their degrees, in ascending order.
        at_point: (monomials,): their values at the offset 0.
    """

    def __init__(
        self, comm: MPI.Comm, offsets: np.ndarray, volumes: np.ndarray, degree: int
    ) -> None:
        """The region is given by the (n, nodes, dim) offsets of its parts, and their sizes."""
        dim = offsets.shape[2]
        masses = ((weight(offsets) + 1e-3) * volumes[:, None]).ravel()
        rows = np.column_stack([np.ones(len(masses)), offsets.reshape(-1, dim)])
        moments = total(comm, (rows.T * masses) @ rows)
        self._centre = moments[0, 1:] / moments[0, 0]
        spread = moments[1:, 1:] / moments[0, 0] - np.outer(self._centre, self._centre)
        variances, axes = np.linalg.eigh(spread)
        self._axes = axes / np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))
        powers = reference_simplex(dim).powers(degree)
        self._powers = [tuple(x) for x in powers[np.argsort(powers.sum(axis=1), kind="stable")]]
        self.orders = np.sum(self._powers, axis=1)
        self.at_point = self(np.zeros((1, dim)))[:, 0]

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        """Evaluate the monomials at (..., dim) offsets, as (monomials, points)."""
        coordinates = self._axes.T @ (offsets.reshape(-1, len(self._centre)) - self._centre).T
        table = np.ones((len(self._powers), coordinates.shape[1]))
        for row, power in enumerate(self._powers[1:], 1):
            axis = int(np.argmax(power))
            lower = self._powers.index((*power[:axis], power[axis] - 1, *power[axis + 1 :]))
            np.multiply(table[lower], coordinates[axis], out=table[row])
        return table
