"""Proven bounds of how far cells are from the affine ones with their Jacobian J̄ at the centre.

They all come from Bernstein coefficients, whose convex hull holds a polynomial's values.
"""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import chebyshev

from .._kernels.small import extreme_eigenvalue
from .._runtime import batches
from .geometry import Geometry, adjugate, adjugate_entries
from .reference import ReferenceCell

# The logarithms of ratios at which `reciprocal_error` is tabulated. Others are rounded up.
_LOG_RATIOS = np.concatenate([[0], np.geomspace(1e-12, 1e-2, 24), np.geomspace(0.01, 6, 160)[1:]])


@functools.cache
def _reciprocal_errors(power: int, degree: int) -> np.ndarray:
    """Tabulate `reciprocal_error` by the misfit's Chebyshev series, for the better of two ρ."""
    widths = np.tanh(_LOG_RATIOS / 2)[:, None, None]
    grid, nodes = chebyshev.chebpts1(degree + power + 1), chebyshev.chebpts1(degree + 1)
    series = chebyshev.chebvander(grid, degree + power)
    products = (1 + widths * grid[:, None]) ** power * series[:, : degree + 1]
    # Interpolation is best for the first power, and least squares near best for the others.
    at_nodes = (1 + widths * nodes[:, None]) ** -power
    interpolant = np.linalg.solve(chebyshev.chebvander(nodes, degree), at_nodes)
    orthogonal, triangle = np.linalg.qr(products)
    fit = np.linalg.solve(triangle, orthogonal.sum(axis=1)[..., None])
    misfits = np.linalg.solve(series, 1 - products @ np.dstack([interpolant, fit]))
    return np.append(np.abs(misfits).sum(axis=1).min(axis=1), 1.0)


def reciprocal_error(ratio: np.ndarray, power: int, degree: int) -> np.ndarray:
    """Give η with |1 − xᵖ ρ(x)| ≤ η from x = 1 to `ratio`, for some polynomial ρ of a degree.

    So a rule with positive weights that integrates g ρ(det J) exactly misses ∫ g / (det J)ᵖ by
    at most η times the sum of ∫ |g| / (det J)ᵖ and the rule's value for that.
    """
    fitted = _reciprocal_errors(power, degree)[np.searchsorted(_LOG_RATIOS, np.log(ratio))]
    return np.minimum(fitted, (ratio**power - 1) / (ratio**power + 1))


def most_over_rule(ratio: np.ndarray, power: int, degree: int) -> np.ndarray:
    """Bound ∫ g / (det J)ᵖ over its value by the rule of `reciprocal_error`, for g ≥ 0."""
    error = reciprocal_error(ratio, power, degree)
    with np.errstate(divide="ignore"):
        return np.minimum((1 + error) / np.maximum(1 - error, 0), ratio**power)


@functools.cache
def _descendant_nodes(reference: ReferenceCell, degree: int, halvings: int) -> np.ndarray:
    """Give the nodes of the pieces of a cell that is halved some times: (pieces, nodes, dim)."""
    corners = reference.vertices[None]
    for _ in range(halvings):
        corners = (reference.children @ corners[:, None]).reshape(-1, *reference.vertices.shape)
    return reference.embedding(degree, 1) @ corners


class Bending:
    """Bounds of J' = J̄⁻¹ J on the owned cells.

    Attributes:
        cells: the owned cells that are not affine.
        least, most: (owned cells,): the range of det J'.
        unproven: the cells in which det J' may vanish, as at a corner of 180°. Their `least` is
            only a sample's.
    """

    def __init__(self, geometry: Geometry, num_owned: int) -> None:
        self._geometry = geometry
        (self.cells,) = np.nonzero(~geometry.is_affine[:num_owned])
        self.least, self.most = np.ones((2, num_owned))
        self._halvings = np.zeros(num_owned, dtype=int)
        poor, sampled = self.cells, np.ones(num_owned)
        for halvings in (0, 1, 3):
            self._halvings[poor] = halvings
            for cells, _, (values, hull) in self._coefficients(poor, halvings, False):
                self.least[cells], self.most[cells], sampled[cells] = (
                    hull.min(1),
                    hull.max(1),
                    values.min(1),
                )
            # Halving helps only where the coefficients dip below the values.
            poor = poor[self.least[poor] < (0.5 if halvings else 0.8) * sampled[poor]]
        self.unproven = self.cells[self.least[self.cells] < 1e-6]
        if len(self.unproven):
            samples = self.relative_jacobians(self.unproven, geometry.reference.rule(8)[0])
            self.least[self.unproven] = np.maximum(adjugate(samples)[1].min(axis=1), 1e-6)

    @property
    def ratio(self) -> np.ndarray:
        """The largest factor by which det J varies in each owned cell."""
        return self.most / self.least

    def relative_nodes(self, cells: np.ndarray) -> np.ndarray:
        """Give the nodes of the map whose Jacobian is J': (n, dim, nodes)."""
        geometry = self._geometry
        return geometry.inverse[cells] @ geometry.offsets(cells)

    def jacobian_entries(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Give J' at q reference points, entry by entry: (n, dim, dim, q)."""
        geometry = self._geometry
        return geometry.reference.evaluate(
            self.relative_nodes(cells), geometry.degree, points, True
        )

    def relative_jacobians(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Give J' at q reference points, as matrices: (n, q, dim, dim)."""
        return np.ascontiguousarray(np.moveaxis(self.jacobian_entries(cells, points), 3, 1))

    @functools.cached_property
    def departure(self) -> np.ndarray:
        """How far each of `cells` is from affine at its vertices, in its own frame or in space.

        It is the larger norm of J' − I on the regular cell and on the real one.
        """
        geometry, reference = self._geometry, self._geometry.reference
        found, regular, dim = np.empty(len(self.cells)), reference.to_regular[None], reference.dim
        on_regular = regular, np.linalg.inv(regular)
        for batch in batches(len(self.cells), 4096, quiet=True):
            cells = self.cells[batch]
            change = self.jacobian_entries(cells, reference.vertices) - np.eye(dim)[..., None]
            change, squares = change.reshape(len(cells), dim**2, -1), []
            for left, right in (on_regular, (geometry.jacobian[cells], geometry.inverse[cells])):
                turn = np.einsum("cik,clj->cijkl", left, right).reshape(-1, dim**2, dim**2)
                turned = turn @ change
                squares.append(np.einsum("civ,civ->vc", turned, turned))
            found[batch] = np.max(squares, axis=(0, 1))
        return np.sqrt(found)

    def _coefficients(
        self, cells: np.ndarray, halvings: int, with_jacobians: bool
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray], tuple[np.ndarray, np.ndarray]]]:
        """Yield batches of cells, with Bernstein coefficients of J' and its adjugate if wanted.

        The last of the three has the values of det J' at the nodes, and its coefficients.
        """
        reference, degree = self._geometry.reference, max(self._geometry.determinant_degree, 1)
        if with_jacobians:
            degree = max(degree, self._geometry.adjugate_degree)
        points = _descendant_nodes(reference, degree, halvings)
        change = reference.to_bernstein(degree)
        for batch in batches(len(cells), 2**15 / points[..., 0].size, quiet=True):
            jacobians = self.jacobian_entries(cells[batch], points.reshape(-1, reference.dim))
            adjugates, determinants = adjugate_entries(jacobians, np.ones(len(jacobians)))
            *matrices, hull = (
                (x.reshape(-1, len(change)) @ change.T).reshape(x.shape)
                for x in (jacobians, adjugates, determinants)[0 if with_jacobians else 2 :]
            )
            yield cells[batch], matrices, (determinants, hull)

    @functools.cached_property
    def stretches(self) -> np.ndarray:
        """The largest norms of J' and of its inverse on the regular cell: (2, owned cells)."""
        regular, dim = self._geometry.reference.to_regular, self._geometry.reference.dim
        turn = np.kron(regular, np.linalg.inv(regular).T)
        stretches = np.ones((2, len(self.least)))
        for halvings in np.unique(self._halvings[self.cells]):
            group = self.cells[self._halvings[self.cells] == halvings]
            for cells, matrices, (_, determinants) in self._coefficients(group, halvings, True):
                turned = turn @ np.array(matrices).reshape(2, len(cells), dim**2, -1)
                turned = turned.reshape(2, len(cells), dim, dim, -1)
                squares = np.einsum("tcikq,tcjkq->tcqij", turned, turned)
                norms = np.sqrt(extreme_eigenvalue(np.maximum, np.ascontiguousarray(squares)))
                stretches[:, cells] = norms.max(axis=2)
                # A quotient of two polynomials lies below the largest of their coefficients'.
                quotients = np.where(determinants > 0, norms[1] / determinants, np.inf).max(axis=1)
                stretches[1, cells] = np.minimum(stretches[1, cells] / self.least[cells], quotients)
        return stretches
