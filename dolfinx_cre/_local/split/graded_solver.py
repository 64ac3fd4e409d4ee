"""Exact stresses on straight simplices whose material varies inside them.

Let C(x) ≥ κ(x) C̄ for a polynomial κ. On a small simplex, κ = Σ κ_α B_α in the Bernstein basis, and
1 / κ ≤ Σ B_α / κ_α by Jensen's inequality. The energy is minimised and measured with that weight.
"""

import functools

import numpy as np

from ..._effort import NEARLY_UNIFORM
from ..._mesh.geometry import Selection
from ..._mesh.reference import ReferenceCell
from ..._problem.model import CellModel
from ..._runtime import batches
from .cell_solver import SplitCells
from .piecewise import barycentric_split, orthonormal_basis

# How often each piece of the split is halved, by dimension.
_HALVINGS = {2: 3, 3: 2}


@functools.cache
def _tables(
    reference: ReferenceCell, weight_degree: int, stress_degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the Bernstein basis B_α on the small simplices of each piece of the split.

    Returns:
        (pieces, simplices, B_α, nodes): the map from nodal values to Bernstein coefficients.
        (simplices × B_α, polynomials²): ∫ B_α ψ_i ψ_j, for the orthonormal ψ of a piece.
    """
    corners = reference.vertices[None]
    for _ in range(_HALVINGS[reference.dim]):
        corners = (reference.children @ corners[:, None]).reshape(-1, *reference.vertices.shape)
    change = reference.to_bernstein(weight_degree)
    nodes = reference.basis(1, reference.embedding(weight_degree, 1) @ corners)
    nodes = nodes @ barycentric_split(reference.vertices)[:, None]
    points, weights = reference.rule(weight_degree + 2 * stress_degree)
    bernstein = np.linalg.solve(change.T, reference.basis(weight_degree, points).T) * weights
    values = reference.basis(stress_degree, reference.basis(1, points) @ corners)
    values = values @ orthonormal_basis(reference, stress_degree)
    pairs = (values[..., None] * values[:, :, None]).reshape(len(corners), len(points), -1)
    products = (bernstein @ pairs).reshape(-1, pairs.shape[2]) / len(corners)
    return change @ reference.basis(weight_degree, nodes), products


class GradedCells(SplitCells):
    """The cell solver that follows a material which varies inside straight simplices."""

    follows_material, holds_constant_strains = True, False

    def __init__(self, model: CellModel, degree: int, rich_body: bool) -> None:
        super().__init__(model, degree, rich_body=rich_body)
        proven = model.material.coercivity
        self._least = np.where(proven > 0, proven, 1)
        (graded,) = np.nonzero(self._least < NEARLY_UNIFORM)
        self._rows = np.full(len(proven), -1)
        self._rows[graded] = np.arange(len(graded))
        self._roots = self._weight_roots(graded)

    def _weight_roots(self, cells: np.ndarray) -> np.ndarray:
        """Give (n, pieces, k, k) matrices R with Rᵀ R ≥ ∫ ψ_i ψ_j / κ on each piece."""
        reference, pieces = self.model.reference, self.element.pieces
        values, degree = self.model.material.local_coercivity(cells)
        to_coefficients, products = _tables(reference, degree, pieces.degree)
        size = reference.size(pieces.degree)
        roots = np.empty((len(cells), pieces.num_pieces, size, size))
        for batch in batches(len(cells), 2**18 / to_coefficients[..., 0].size, quiet=True):
            # Raising a coefficient to the cell's least value would prove nothing, so a simplex
            # takes all of its own or none.
            least = self._least[cells[batch], None, None, None]
            with np.errstate(invalid="ignore"):
                hull = np.tensordot(values[batch], to_coefficients, (1, 3))
                hull = np.where((hull >= least / 2).all(axis=3, keepdims=True), hull, least)
            grams = ((1 / hull).reshape(-1, len(products)) @ products).reshape(roots[batch].shape)
            grams += 1e-13 * grams.max(axis=(2, 3), keepdims=True) * np.eye(size)
            roots[batch] = np.linalg.cholesky(grams).swapaxes(2, 3)
        return roots

    def _needs_own_factors(self, cells: Selection) -> np.ndarray:
        return super()._needs_own_factors(cells) | (self._rows[cells] >= 0)

    def _weighted(self, cells: np.ndarray, stresses: np.ndarray) -> np.ndarray:
        weighted, rows = super()._weighted(cells, stresses), self._rows[cells]
        if (rows >= 0).any():
            roots = self._roots[rows[rows >= 0]]
            by_piece = weighted[rows >= 0].reshape(*roots.shape[:3], -1)
            weighted[rows >= 0] = (roots @ by_piece).reshape(-1, *weighted.shape[1:])
        return weighted

    def measure(self, values: np.ndarray, cells: slice) -> np.ndarray:
        numbers = np.arange(cells.start, cells.stop)
        weighted = self._weighted(numbers, (values @ self.element.basis.T)[..., None])
        least = np.where(self._rows[cells] < 0, self._least[cells], 1)
        return np.linalg.norm(weighted[..., 0], axis=1) / np.sqrt(least)
