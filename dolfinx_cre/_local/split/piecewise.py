"""Symmetric stresses that are polynomial on each of a few simplices, as small dense matrices."""

import numpy as np
import scipy.linalg

from ..._mesh.reference import ReferenceCell, reference_simplex
from ..._problem.strains import strain_basis


def barycentric_split(corners: np.ndarray) -> np.ndarray:
    """Split simplices into (..., pieces, corners, dim). Piece i has corner i at the centre."""
    count = corners.shape[-2]
    pieces = np.repeat(corners[..., None, :, :], count, axis=-3)
    pieces[..., np.arange(count), np.arange(count), :] = corners.mean(axis=-2, keepdims=True)
    return pieces


def orthonormal_basis(shape: ReferenceCell, degree: int) -> np.ndarray:
    """Give the (nodes, polynomials) values of polynomials that are orthonormal in L²."""
    root = np.linalg.cholesky(shape.mass(degree, degree))
    return scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T


class PiecewiseStresses:
    """Stresses on pieces, with L²-orthonormal coefficients indexed (piece, polynomial, strain).

    Each method gives a matrix whose last axis runs over the coefficients.
    """

    def __init__(self, simplices: np.ndarray, degree: int, components: int) -> None:
        self.simplices, self.num_pieces, self.degree = simplices, len(simplices), degree
        self.shape = reference_simplex(simplices.shape[2])
        self._strains = strain_basis(self.shape.dim, components)
        jacobians = (simplices[:, 1:] - simplices[:, :1]).swapaxes(1, 2)
        self._inverses, self._scales = np.linalg.inv(jacobians), np.abs(np.linalg.det(jacobians))
        self._to_nodal = orthonormal_basis(self.shape, degree)
        self.size = len(simplices) * len(self._to_nodal) * len(self._strains)

    def embedding(self, degree: int) -> np.ndarray:
        """Give the matrix that takes the coefficients of a lower degree to this one's."""
        nodal = self.shape.embedding(self.degree, degree) @ orthonormal_basis(self.shape, degree)
        on_piece = np.kron(np.linalg.solve(self._to_nodal, nodal), np.eye(len(self._strains)))
        return np.kron(np.eye(self.num_pieces), on_piece)

    def _place(self, piece: int, table: np.ndarray) -> np.ndarray:
        """Pad a (..., polynomials, strains) table of one piece with zeros for the others."""
        placed = np.zeros((*table.shape[:-2], len(self.simplices), *table.shape[-2:]))
        placed[..., piece, :, :] = table / np.sqrt(self._scales[piece])
        return placed.reshape(*table.shape[:-2], self.size)

    def values(self, piece: int, points: np.ndarray) -> np.ndarray:
        """Tabulate the stresses on a piece, as (points, components, dim, coefficients)."""
        local = (points - self.simplices[piece, 0]) @ self._inverses[piece].T
        table = self.shape.basis(self.degree, local) @ self._to_nodal
        return self._place(piece, np.einsum("qn,sak->qakns", table, self._strains))

    def divergence(self, piece: int) -> tuple[np.ndarray, np.ndarray]:
        """Give points that fix a piece's divergence, and its (points, components, k) values."""
        nodes = self.shape.nodes(self.degree - 1)
        slopes = self._inverses[piece].T @ self.shape.gradients(self.degree, nodes) @ self._to_nodal
        table = self._place(piece, np.einsum("qkn,sak->qans", slopes, self._strains))
        return self.shape.basis(1, nodes) @ self.simplices[piece], table

    def seams(self) -> list[np.ndarray]:
        """Tabulate the tractions' jumps between pieces."""
        return [table for _, table, sides in self.faces() if sides == 2]

    def stresses(self, bubbles: np.ndarray, lifting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the coefficients of the bubbles and the other stresses, and their values.

        The values are (k, strains, stresses), in an orthonormal scalar basis.
        """
        coefficients = np.hstack([bubbles, lifting])
        return coefficients, coefficients.reshape(-1, len(self._strains), coefficients.shape[1])

    def faces(self) -> list[tuple[np.ndarray, np.ndarray, int]]:
        """List each face's corners, its sides' summed tractions, and the number of its sides."""
        found: dict[bytes, tuple[np.ndarray, np.ndarray, int]] = {}
        hats = self.shape.facet.embedding(self.degree, 1)
        for piece, simplex in enumerate(self.simplices):
            for facet, vertices in enumerate(self.shape.facet_vertices):
                corners = simplex[vertices]
                corners = corners[np.lexsort(corners.round(9).T)]
                normal = self.shape.facet_normals[facet] @ self._inverses[piece]
                stresses = self.values(piece, hats @ corners)
                table = np.einsum("qakc,k->qac", stresses, normal / np.linalg.norm(normal))
                key = (corners.round(9) + 0.0).tobytes()
                _, other, sides = found.get(key, (corners, 0.0, 0))
                found[key] = corners, table + other, sides + 1
        return list(found.values())
