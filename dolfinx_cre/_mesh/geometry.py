"""The maps from the reference cell, and the refusal of cells that have none."""

import copy
import functools

import dolfinx
import numpy as np

from .. import _compat
from .._errors import InputError, describe_point, refuse_anywhere
from .._kernels.jit import kernel
from .._kernels.small import fold
from .._runtime import batches
from .exchange import Exchange, anywhere
from .reference import along_nodes, reference_cell

Selection = slice | np.ndarray


@kernel
def _invert(matrices: np.ndarray, divides: bool) -> tuple[np.ndarray, np.ndarray]:
    inverses, determinants = np.empty_like(matrices), np.empty(len(matrices))
    for c in range(len(matrices)):
        a, b = matrices[c], inverses[c]
        if len(a) == 2:
            b[0, 0], b[0, 1], b[1, 0], b[1, 1] = a[1, 1], -a[0, 1], -a[1, 0], a[0, 0]
        else:
            for i in range(3):
                for j in range(3):
                    i1, i2, j1, j2 = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                    b[j, i] = a[i1, j1] * a[i2, j2] - a[i1, j2] * a[i2, j1]
        determinant = 0.0
        for j in range(len(a)):
            determinant += a[0, j] * b[j, 0]
        determinants[c] = determinant
        scale = 1 / determinant if divides else 1.0
        for i in range(len(a)):
            for j in range(len(a)):
                b[i, j] *= scale
    return inverses, determinants


def _adjugate(matrices: np.ndarray, divides: bool) -> tuple[np.ndarray, np.ndarray]:
    flat = np.ascontiguousarray(matrices).reshape(-1, *matrices.shape[-2:])
    inverses, determinants = _invert(flat, divides)
    return inverses.reshape(matrices.shape), determinants.reshape(matrices.shape[:-2])


def invert(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the inverses and determinants of (..., d, d) matrices with d = 2 or 3."""
    return _adjugate(matrices, True)


def adjugate(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the adjugates, det A times A⁻¹, and determinants of (..., d, d) matrices, d = 2 or 3."""
    return _adjugate(matrices, False)


@kernel
def adjugate_entries(matrices: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the adjugates and determinants of (n, d, d, q) matrices, times (n,) signs.

    With the points last, the loops vectorise, and so does all later work on single entries.
    """
    count, dim, _, size = matrices.shape
    adjugates, determinants = np.empty_like(matrices), np.zeros((count, size))
    for c in range(count):
        a, sign = matrices[c], signs[c]
        for i in range(dim):
            for j in range(dim):
                i1, i2, j1, j2 = (i + 1) % dim, (i + 2) % dim, (j + 1) % dim, (j + 2) % dim
                out, w, x, y, z = adjugates[c, j, i], a[i1, j1], a[i2, j2], a[i1, j2], a[i2, j1]
                for q in range(size if dim == 3 else 0):
                    out[q] = sign * (w[q] * x[q] - y[q] * z[q])
                for q in range(size if dim == 2 else 0):
                    out[q] = (sign if i == j else -sign) * w[q]
                for q in range(size if i == 0 else 0):
                    determinants[c, q] += a[0, j, q] * out[q]
    return adjugates, determinants


class Geometry:
    """A copy of the cells' shapes, halo included.

    Attributes:
        degree: the least degree that describes all cells, whatever the mesh declares.
        is_affine: (cells,): the straight simplices and parallelepipeds. The others are *bent*.
        affine: whether all cells are affine, on all ranks.
        x: (cells, nodes of `degree`, dim): the nodes' coordinates.
        jacobian: (cells, dim, dim): ∂x_i/∂X_k at the centre.
        inverse: (cells, dim, dim): ∂X_k/∂x_i at the centre.
        scale, orientation: (cells,): |det J| at the centre, and its sign.
        adjugate_degree, determinant_degree, side_vector_degree: the degrees of det J times J⁻¹,
            of det J, and of n dS / dŝ on a facet.
    """

    def __init__(self, msh: dolfinx.mesh.Mesh, halo: Exchange) -> None:
        self.reference = reference = reference_cell(msh.basix_cell())
        self._comm = comm = msh.comm
        self._owned = slice(halo.num_owned)
        element = _compat.geometry_element(msh)
        points = np.ascontiguousarray(msh.geometry.x[:, : reference.dim])
        message = "The mesh has NaN or infinite coordinates. Repair msh.geometry.x."
        refuse_anywhere(comm, InputError, None if np.isfinite(points).all() else message)
        x = halo.extend(points.take(_compat.geometry_dofmap(msh)[self._owned], axis=0))
        self.degree = element.embedded_superdegree
        if self.degree > 1:
            x = along_nodes(element.tabulate(0, reference.nodes(self.degree))[0, :, :, 0], x)
            corners = x[:, : len(reference.vertices)]
            straight = along_nodes(reference.embedding(self.degree, 1), corners)
            if not anywhere(comm, _differ(x, straight)):
                self.degree, x = 1, np.ascontiguousarray(corners)
        self.x = x
        self.jacobian = self.jacobians(slice(None), reference.centre)[:, 0]
        self.inverse, determinant = invert(self.jacobian)
        self.scale, self.orientation = np.abs(determinant), np.sign(determinant)
        self.is_affine = np.ones(len(x), dtype=bool)
        if self.degree > 1 or not reference.is_simplex:
            flat = x[:, :1] + reference.nodes(self.degree) @ self.jacobian.transpose(0, 2, 1)
            self.is_affine = ~_differ(x, flat)
        self.affine = not anywhere(comm, ~self.is_affine)
        dim, slope = reference.dim, reference.gradient_degree(self.degree)
        self.adjugate_degree = (dim - 1) * slope
        # On a box each column of J has one degree less along its own axis.
        self.determinant_degree = dim * slope - (not reference.is_simplex)
        self.side_vector_degree = (dim - 1) * slope - (not reference.is_simplex)
        self._refuse_bad_cells()

    def part(self, cells: np.ndarray, num_owned: int) -> "Geometry":
        """Give the geometry of some cells, of which the owned ones come first."""
        part = copy.copy(self)
        for name in "x jacobian inverse scale orientation is_affine volumes distortion".split():
            setattr(part, name, getattr(self, name)[cells])
        part._sides, part._owned = (self.normals[cells], self.areas[cells]), slice(num_owned)
        return part

    def jacobians(self, cells: Selection, points: np.ndarray) -> np.ndarray:
        """Give ∂x/∂X as (n, q, dim, dim), at (q, dim) or (n, q, dim) reference points."""
        entries = self.reference.evaluate(self.offsets(cells), self.degree, points, slopes=True)
        return np.ascontiguousarray(np.moveaxis(entries, 3, 1))

    def offsets(self, cells: Selection) -> np.ndarray:
        """Give the (n, dim, nodes) nodes less the first, whose slopes lose no digits far out."""
        return (self.x[cells] - self.x[cells, :1]).swapaxes(1, 2)

    def points(self, cells: Selection, degree: int) -> np.ndarray:
        """Give the coordinates of some cells' nodes of a degree: (n, nodes, dim)."""
        if degree == self.degree:
            return self.x[cells]
        return along_nodes(self.reference.embedding(degree, self.degree), self.x[cells])

    def side_vectors(self, cells: Selection, points: np.ndarray) -> np.ndarray:
        """Give n dS / dŝ at (q, dim - 1) points of every facet: (n, facets, q, dim)."""
        reference = self.reference
        on_cell = reference.on_facets(np.arange(reference.num_facets), points[None])
        flat = on_cell.reshape(-1, reference.dim)
        entries = reference.evaluate(self.offsets(cells), self.degree, flat, slopes=True)
        cofactors = adjugate_entries(entries, np.ascontiguousarray(self.orientation[cells]))[0]
        normals = np.repeat(reference.facet_normals, len(points), axis=0)
        vectors = np.einsum("ckiq,qk->ciq", cofactors, normals)
        return np.moveaxis(vectors.reshape(len(vectors), reference.dim, *on_cell.shape[:2]), 1, 3)

    @functools.cached_property
    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        reference = self.reference
        if self.affine:
            vectors = along_nodes(reference.facet_normals, self.inverse)
            lengths = np.sqrt(np.einsum("cfi,cfi->cf", vectors, vectors))
            vectors /= lengths[..., None]
            return vectors, lengths * (self.scale * reference.facet.volume)[:, None]
        # A straight edge has one vector throughout.
        is_straight = reference.dim == 2 and self.degree == 1
        points, weights = reference.facet.rule(0 if is_straight else 2 * self.degree + 4)
        normals = np.empty((len(self.x), reference.num_facets, reference.dim))
        areas = np.empty(normals.shape[:2])
        for batch in batches(len(self.x), 1024):
            vectors = self.side_vectors(batch, points)
            normals[batch] = weights @ vectors
            areas[batch] = np.sqrt(np.einsum("cfqi,cfqi->cfq", vectors, vectors)) @ weights
        return normals / np.linalg.norm(normals, axis=-1, keepdims=True), areas

    @property
    def normals(self) -> np.ndarray:
        """The facets' mean outward unit normals, as (cells, facets, dim)."""
        return self._sides[0]

    @property
    def areas(self) -> np.ndarray:
        """The facets' measures, as (cells, facets)."""
        return self._sides[1]

    @functools.cached_property
    def is_plane(self) -> np.ndarray:
        """Flag the (cells, facets) whose measure is that of their shadow along `normals`.

        A tilt of 1e-9 changes it by 1e-18.
        """
        found = np.empty(self.areas.shape, dtype=bool)
        for batch in batches(len(self.x), 1024, quiet=True):
            vectors = self.side_vectors(batch, self.reference.facet.nodes(self.side_vector_degree))
            along = np.einsum("cfqi,cfi->cfq", vectors, self.normals[batch])
            across = np.abs(vectors - along[..., None] * self.normals[batch, :, None])
            found[batch] = fold(np.maximum, across, 2, 3) <= 1e-9 * fold(np.minimum, along, 2)
        return found

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        """The measure of each cell."""
        if self.affine:
            return self.scale * self.reference.volume
        points, weights = self.reference.rule(self.reference.dim * self.degree)
        return np.abs(self._determinants(points)) @ weights

    @functools.cached_property
    def distortion(self) -> np.ndarray:
        """Each cell's extent times its surface over its volume, scaled to 1 for a regular cell."""
        corners, dim = self.x[:, : len(self.reference.vertices)], self.reference.dim
        count = corners.shape[1]
        offsets = along_nodes(np.eye(count) - 1 / count, corners)
        extent = np.einsum("cvi,cvi->c", offsets, offsets)
        surface = np.einsum("cf,cf->c", self.areas, self.areas)
        regular = dim**4 if self.reference.is_simplex else 2 ** (dim - 1) * dim**2
        return np.sqrt(extent * surface / regular) / self.volumes

    def _determinants(self, points: np.ndarray) -> np.ndarray:
        determinants = np.empty((len(self.x), len(points)))
        for batch in batches(len(self.x), 1024):
            entries = self.reference.evaluate(self.offsets(batch), self.degree, points, slopes=True)
            determinants[batch] = adjugate_entries(entries, np.ones(len(entries)))[1]
        return determinants

    def refuse_cells(self, bad: np.ndarray, fault: str) -> None:
        """Raise on every rank if any owned cell is flagged. Collective."""
        message = None
        if bad[self._owned].any():
            centre = describe_point(self.x[bad.argmax()].mean(axis=0))
            message = f"The cell at {centre} is {fault}. Repair the mesh or mesh again."
        refuse_anywhere(self._comm, InputError, message)

    def _refuse_bad_cells(self) -> None:
        dim = self.reference.dim
        size = np.sqrt(np.einsum("cik,cik->c", self.jacobian, self.jacobian))
        self.refuse_cells(~(self.scale > 1e-13 * size**dim), "degenerate: it has no volume")
        if not self.affine:
            vectors = self.side_vectors(slice(None), self.reference.facet.centre)[:, :, 0]
            is_collapsed = np.linalg.norm(vectors, axis=2).min(axis=1) <= 1e-14 * size ** (dim - 1)
            self.refuse_cells(is_collapsed, "degenerate: one of its facets has collapsed")
            samples = self.reference.nodes(dim * self.degree)
            ratios = self._determinants(samples) / invert(self.jacobian)[1][:, None]
            self.refuse_cells(ratios.min(axis=1) < -1e-10, "folded: its Jacobian changes sign")


def _differ(x: np.ndarray, ideal: np.ndarray) -> np.ndarray:
    """Flag the cells whose two sets of (nodes, dim) coordinates differ by more than round-off."""
    extent = fold(np.maximum, fold(np.maximum, x, 1) - fold(np.minimum, x, 1), 1)
    noise = 1e-12 * extent + 1e-14 * fold(np.maximum, np.abs(x), 1, 2)
    return fold(np.maximum, np.abs(x - ideal), 1, 2) > noise
