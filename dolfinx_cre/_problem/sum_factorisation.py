"""Stiffness matrices of hexahedra, integrated one axis at a time.

At degrees 3 to 5, as in the local problems, that is 2 to 5 times as fast as a plain product.
"""

import functools
import itertools

import numpy as np

from .._mesh.reference import ReferenceCell, match_points, reference_simplex


@functools.cache
def _tables(reference: ReferenceCell, degree: int, rule: int) -> tuple[np.ndarray, ...]:
    """Give the products along a line, the rule's points in grid order, and the entries' order."""
    line, points = reference_simplex(1), reference.rule(rule)[0]
    axis = np.unique(points[:, 0].round(13), return_index=True)[1]
    abscissas = points[axis, :1]
    factors = np.array([line.basis(degree, abscissas), line.gradients(degree, abscissas)[:, 0]])
    # [test is differentiated, trial is differentiated, point, test node × trial node]
    products = np.einsum("sqi,tqj->stqij", factors, factors).reshape(2, 2, len(axis), -1)
    grid = np.lexsort(match_points(points[..., None], abscissas).T[::-1])
    nodes = reference.line_numbers(degree)
    pairs = nodes[:, None] * (degree + 1) + nodes
    return products, grid, (pairs @ (degree + 1) ** np.array([4, 2, 0])).ravel()


def hexahedral_matrices(
    reference: ReferenceCell, degree: int, rule: int, weights: np.ndarray
) -> np.ndarray:
    """Give Σ_q weights[c, q, k, l] ∂_k φ_i ∂_l φ_j over a rule's points: (n, nodes, nodes)."""
    products, grid, order = _tables(reference, degree, rule)
    count, (points, size) = len(weights), products.shape[2:]
    weights = weights[:, grid].transpose(2, 3, 0, 1).reshape(3, 3, -1, points)
    inner = np.zeros((count, 2, 2, points, size, size))
    for test, trial in itertools.product(range(3), repeat=2):
        x, y, z = ((int(test == axis), int(trial == axis)) for axis in range(3))
        along_z = (weights[test, trial] @ products[z]).reshape(count, points, points, size)
        inner[:, *x] += products[y].T @ along_z
    entries = products.reshape(-1, size).T @ inner.reshape(count, 4 * points, size**2)
    nodes = reference.size(degree)
    return entries.reshape(count, size**3).take(order, axis=1).reshape(count, nodes, nodes)
