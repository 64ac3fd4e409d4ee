"""How well the facets follow the curves that they stand for. All here is an estimate."""

import numpy as np

from .._mesh.boundary import Boundary
from .._mesh.exchange import anywhere
from .._problem.model import CellModel

# Facets that turn by more than this are no faceted curve.
FACETING = np.radians(53)
# A kink of one radian changes the stress by about this share of it, on cells as large as the faces
# beside it. Smaller cells see its singularity, about r^(−2θ/π), and each factor e adds the second.
_PER_KINK, _PER_KINK_AND_SCALE = 0.3, 0.8


class Outline:
    """The kinks and bends of the boundary and of the interfaces. The construction is collective.

    Attributes:
        stress_errors: (owned cells,): about the share of the stress that comes from kinks.
    """

    def __init__(self, model: CellModel, boundary: Boundary, interfaces: np.ndarray) -> None:
        self._model, mesh = model, model.mesh
        self._is_face = (mesh.neighbour[mesh.owned] < 0) | interfaces
        self._kinks, self.stress_errors = np.zeros((2, mesh.num_owned))
        if anywhere(mesh.comm, interfaces):
            cells, angles = self._kinks_between_materials(*np.nonzero(interfaces))
            np.maximum.at(self._kinks, cells, angles)
        kinks, cells = self._kinks_of_sides(boundary), boundary.cell[: boundary.count]
        np.maximum.at(self._kinks, cells, kinks)
        self.stress_errors += _PER_KINK * self._kinks
        if (curves := model.curves) is not None:
            # Refinement without snapping splits a face, whose kinks then act on all its sides.
            sums, counts = curves.faces.sums(np.column_stack([kinks, kinks > 0]))[curves.sides].T
            kinks = np.maximum(kinks[curves.sides], sums / counts.clip(1))
            sizes = (boundary.areas[curves.sides] * (mesh.dim - 1)) ** (1 / (mesh.dim - 1))
            scales = np.log(np.maximum(curves.widths / sizes, 1))
            errors = kinks * (_PER_KINK + _PER_KINK_AND_SCALE * scales)
            np.maximum.at(self.stress_errors, cells[curves.sides], errors)

    def _kinks_of_sides(self, boundary: Boundary) -> np.ndarray:
        """Give the largest angle at each owned boundary side's rim that may come from faceting."""
        model, curves = self._model, self._model.curves
        angles = boundary.kinks(np.arange(len(boundary.side)))[0]
        # A convex edge may be a chamfer that is meant. A concave one raises the stress if it is.
        is_counted = angles < 0
        if curves is not None:
            is_counted[curves.kinks] = True
            # A curve that ends on a roller meets its own mirror image.
            held = model.dirichlet[boundary.cell, boundary.facet][boundary.other]
            is_mirror = (held.sum(axis=1) == 1) & np.isin(boundary.side, curves.sides)
            is_mirror &= np.abs(angles - np.pi / 2) < FACETING / 2
            angles = np.where(is_mirror, 2 * angles - np.pi, angles)
            is_counted |= is_mirror & (angles < 0)
        is_counted &= np.abs(angles) < FACETING
        kinks = np.zeros(boundary.count)
        np.maximum.at(kinks, boundary.side[is_counted], np.abs(angles[is_counted]))
        return kinks

    def _kinks_between_materials(
        self, cell: np.ndarray, facet: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the cells of the interfaces' sides, and the largest kink at each side's vertices."""
        mesh, vertices = self._model.mesh, self._model.nodes(1)
        normals = self._corner_normals(cell)[np.arange(len(cell)), facet]
        numbers = vertices.list[cell[:, None], mesh.reference.facet_vertices[facet]]
        sums = np.zeros((vertices.size, mesh.dim, mesh.dim))
        np.add.at(sums, numbers, normals[..., None] * normals[..., None, :])
        sums = vertices.exchange.extend(vertices.exchange.accumulate(sums.reshape(-1, mesh.dim**2)))
        # For two normals at an angle θ, the second eigenvalue of Σ n nᵀ is sin²(θ / 2) of the sum.
        values = np.linalg.eigvalsh(sums[numbers].reshape(*numbers.shape, mesh.dim, mesh.dim))
        angles = 2 * np.arcsin(np.sqrt(np.abs(values[..., -2]) / values.sum(axis=2)))
        return cell, np.where(angles < FACETING, angles, 0).max(axis=1)

    def _corner_normals(self, cells: np.ndarray) -> np.ndarray:
        """Give the unit normals at the sides' vertices: (cells, facets, vertices, dim)."""
        geometry, corners = self._model.mesh.geometry, self._model.reference.facet.vertices
        if geometry.affine or not len(cells):
            return geometry.normals[cells, :, None].repeat(len(corners), axis=2)
        vectors = geometry.side_vectors(cells, corners)
        return vectors / np.linalg.norm(vectors, axis=3, keepdims=True).clip(1e-300)

    def turns(self, cells: np.ndarray) -> np.ndarray:
        """Give how far a face's normal turns on some owned cells' sides, and at both their ends."""
        (rows,), bends = np.nonzero(self._is_face[cells].any(axis=1)), np.zeros(len(cells))
        normals = self._corner_normals(cells[rows])
        chords = np.linalg.norm(normals[:, :, None] - normals[:, :, :, None], axis=4)
        longest = (chords.max(axis=(2, 3)) * self._is_face[cells[rows]]).max(axis=1)
        bends[rows] = 2 * np.arcsin(np.minimum(longest / 2, 1))
        return bends + 2 * self._kinks[cells]
