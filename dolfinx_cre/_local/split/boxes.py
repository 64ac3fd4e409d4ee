"""The parts of a reference cell on which a stress is one polynomial, each as the image of a box.

They are the cones over the facets. A scalar problem's flux needs no curl, so on a square or cube
it has the whole cell as its one box. A box has three axes, of which the middle one is idle in 2D.
Degrees come in pairs: the first axis has one, and the others share the second.
"""

import functools

import numpy as np
import scipy.special
from numpy.polynomial import legendre

from ..._mesh.reference import ReferenceCell, reference_simplex
from .cones import box_to_facet, cone_points, line_basis, line_nodes

Axes = list[np.ndarray]


class Boxes:
    """The boxes of one reference cell. Each may be cut into the same `pieces` along every axis."""

    def __init__(self, reference: ReferenceCell, components: int) -> None:
        self._reference, dim = reference, reference.dim
        self._are_cones = components > 1 or reference.is_simplex
        self.count = reference.num_facets if self._are_cones else 1
        # The measure is (1 − x)ᵃ xᵇ along each axis.
        self._powers = [(0, (dim - 1) * self._are_cones), (int(reference.is_simplex), 0), (0, 0)]
        self._is_idle = [False, dim == 2, False]

    def degrees(self, degree: int, total: int | None = None) -> np.ndarray:
        """Give the pair of degrees of a polynomial on the cell, with its total one if less."""
        total = self._reference.total_degree(degree) if total is None else total
        return np.array([total if self._are_cones else degree, degree])

    def nodes(self, degrees: np.ndarray | list[int]) -> Axes:
        """Give the nodes of a pair of degrees along each axis."""
        by_axis = zip((*degrees, degrees[1]), self._is_idle, strict=True)
        return [line_nodes(0 if is_idle else degree) for degree, is_idle in by_axis]

    def on_facet(self, axes: Axes) -> np.ndarray:
        """Give the (points, dim − 1) coordinates of a grid along the last two axes."""
        return box_to_facet(self._reference, axes[1], axes[2])

    def points(self, axes: Axes) -> np.ndarray:
        """Give the cell's coordinates of a grid, as (boxes, first axis, other axes, dim)."""
        if self._are_cones:
            return cone_points(self._reference, axes[0], self.on_facet(axes))
        others = self.on_facet(axes)
        grid = np.empty((1, len(axes[0]), len(others), self._reference.dim))
        grid[..., 0], grid[..., 1:] = axes[0][:, None], others
        return grid

    def _line_rule(self, axis: int, degree: int, pieces: int) -> tuple[np.ndarray, np.ndarray]:
        """Give (pieces, points) and positive weights that add up to 1, exact on each piece."""
        a, b = self._powers[axis]
        if self._is_idle[axis]:
            return np.full((1, 1), 0.5), np.ones((1, 1))
        if pieces == 1:
            x, weights = scipy.special.roots_jacobi(degree // 2 + 1, a, b)
            return (x[None] + 1) / 2, weights[None] / weights.sum()
        x, weights = legendre.leggauss((degree + a + b) // 2 + 1)
        x = _in_pieces((x + 1) / 2, pieces, b > 0)
        weights = weights * np.diff(_in_pieces(np.arange(2), pieces, b > 0)) * (1 - x) ** a * x**b
        return x, weights / weights.sum()

    def rule(self, degrees: np.ndarray, pieces: int = 1) -> tuple[Axes, np.ndarray]:
        """Give each box's rule as a grid: the points on each axis, and all their weights."""
        rules = [self._line_rule(axis, int(degrees[min(axis, 1)]), pieces) for axis in range(3)]
        weights = np.einsum("i,j,k->ijk", *(weights.ravel() for _, weights in rules))
        return [x.ravel() for x, _ in rules], weights * self._reference.volume / self.count

    def piece_products(self, degrees: tuple[int, ...], pieces: int) -> list[np.ndarray]:
        """Give each axis's (pieces, k, k) products of the polynomials on the points of `rule`.

        Each polynomial has the norm 1, and vanishes at all points but one.
        """
        found = []
        for axis, nodes in enumerate(self.rule(np.array(degrees))[0]):
            x, weights = self._line_rule(axis, 2 * len(nodes) - 2, pieces)
            series = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
            values = legendre.legvander(2 * x - 1, len(nodes) - 1) @ series
            products = np.einsum("pq,pqi,pqj->pij", weights, values, values)
            norms = np.sqrt(np.einsum("pii->i", products))
            found.append(products / norms / norms[:, None])
        return found

    def hulls(self, values: np.ndarray, degrees: list[int], pieces: int) -> np.ndarray:
        """Give the Bernstein coefficients on each piece, from (n, boxes, k) values at `nodes`.

        The result is (n, boxes, pieces along each of the three axes, coefficients).
        """
        tables = [
            _to_bernstein(
                len(x) - 1, 1 if self._is_idle[axis] else pieces, self._powers[axis][1] > 0
            )
            for axis, x in enumerate(self.nodes(degrees))
        ]
        grid = values.reshape(*values.shape[:2], *(table.shape[2] for table in tables))
        for table in tables:
            grid = np.tensordot(grid, table, (2, 2))
        return grid.transpose(0, 1, 2, 4, 6, 3, 5, 7).reshape(
            *grid.shape[:2], *grid.shape[2::2], -1
        )


def _in_pieces(x: np.ndarray, pieces: int, is_radial: bool) -> np.ndarray:
    """Map points between 0 and 1 into each piece of an axis, as (pieces, points).

    The pieces shrink towards the cell's boundary, where a nodal material has its least values.
    """
    ends = np.sin(np.linspace(0, np.pi / 2, pieces + 1)) ** (1 if is_radial else 2)
    return ends[:-1, None] + np.diff(ends)[:, None] * x


@functools.cache
def _to_bernstein(degree: int, pieces: int, is_radial: bool) -> np.ndarray:
    """Give the (pieces, coefficients, nodes) map from values at `line_nodes` to Bernstein's."""
    line = reference_simplex(1)
    points = _in_pieces(line.nodes(degree)[:, 0], pieces, is_radial)
    values = line_basis(degree, points.ravel())[:, 0].reshape(*points.shape, -1)
    return line.to_bernstein(degree) @ values
