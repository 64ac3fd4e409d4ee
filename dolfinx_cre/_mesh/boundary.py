"""The boundary as a surface of its own: its facets, the ridges where they meet, and patches.

A *ridge* is a vertex in 2D and an edge in 3D. All work here is in proportion to the boundary.
"""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .._kernels.sets import add_rows
from .cells import Cells
from .exchange import Exchange, anywhere, rank_starts
from .geometry import invert
from .transfer import Route


class Boundary:
    """The boundary sides of the owned cells, then those of the halo. Collective.

    A ridge is listed once for each owned side that has it. One with more than two sides, where
    bodies touch, is left out.

    Attributes:
        count: the number of owned sides.
        starts: (ranks + 1,): each rank's first number, when sides are numbered rank after rank.
        cell, facet: (sides,): each side's cell, and its facet there.
        side, other: (ridges,): the owned side, and the one that it meets.
        angles: (ridges,): the angle between their normals, in the middle of the ridge.
        is_curved: (sides,): whether it is a second-order facet whose normal turns.
    """

    def __init__(self, mesh: Cells) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        cell, facet = np.nonzero(mesh.neighbour[mesh.owned] < 0)
        self.count, self.starts = len(cell), rank_starts(mesh.comm, len(cell))
        # Only its owner can tell whether a halo cell's side is on the boundary.
        facets, sent = mesh.reference.num_facets, mesh.halo.sent
        numbers = np.searchsorted(cell * facets + facet, sent[:, None] * facets + np.arange(facets))
        numbers += self.starts[mesh.comm.rank]
        numbers = mesh.halo.send(np.where(mesh.neighbour[sent] < 0, numbers, -1))
        far_cell, far_facet = np.nonzero(numbers >= 0)
        self._far_numbers = numbers[far_cell, far_facet]
        self.cell = np.concatenate([cell, mesh.num_owned + far_cell])
        self.facet = np.concatenate([facet, far_facet])

        # The vertices of each ridge of a facet, in the facet's numbers
        self._ends = mesh.reference.facet.facet_vertices
        self._ridge, partner = self._pair_ridges()
        self.side, self.other = self._ridge // len(self._ends), partner // len(self._ends)
        self._all_normals = normals = self._ridge_normals()
        self.is_curved = np.zeros(len(normals), dtype=bool)
        if mesh.geometry.degree > 1:
            self.is_curved = np.abs(normals - normals[:, :1]).max(axis=(1, 2), initial=0) > 1e-4
        flat = normals.reshape(-1, mesh.dim)
        self._normals = flat[self._ridge], flat[partner]
        chords = np.subtract(*self._normals)
        self.angles = 2 * np.arcsin(np.sqrt(np.einsum("ri,ri->r", chords, chords) / 4).clip(max=1))

    def _pair_ridges(self) -> tuple[np.ndarray, np.ndarray]:
        """List the owned sides' ridges and their partners, as side * ridges per facet + ridge."""
        corners = self.mesh.reference.facet_vertices[self.facet]
        ends = self.mesh.global_vertices[self.cell[:, None], corners][:, self._ends]
        first, last = ends[..., 0].ravel(), ends[..., -1].ravel()
        keys = np.minimum(first, last) * (ends.max(initial=0) + 1) + np.maximum(first, last)
        order = np.argsort(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
        pairs = starts[:-1][np.diff(starts) == 2]
        partner = np.full(len(keys), -1)
        partner[order[pairs]], partner[order[pairs + 1]] = order[pairs + 1], order[pairs]
        ridges = np.flatnonzero(partner[: self.count * len(self._ends)] >= 0)
        return ridges, partner[ridges]

    def _ridge_normals(self) -> np.ndarray:
        """Give the outward unit normals at the ridges' middles: (sides, ridges per facet, dim)."""
        geometry, reference = self.mesh.geometry, self.mesh.reference
        normals = np.empty((len(self.cell), len(self._ends), self.mesh.dim))
        if geometry.degree == 1 and reference.is_simplex:
            normals[:] = geometry.normals[self.cell, self.facet][:, None]
            return normals
        for facet in np.unique(self.facet):
            sides = self.facet == facet
            points = reference.vertices[reference.facet_vertices[facet][self._ends]].mean(axis=1)
            inverses = invert(geometry.jacobians(self.cell[sides], points))[0]
            normals[sides] = reference.facet_normals[facet] @ inverses
        return _unit(normals)

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """The owned sides' vertices, as (owned sides, vertices of a facet, dim)."""
        vertices = self.mesh.reference.facet_vertices[self.facet[: self.count]]
        return self.mesh.geometry.x[self.cell[: self.count, None], vertices]

    @functools.cached_property
    def areas(self) -> np.ndarray:
        """The measure of each owned side."""
        return self.mesh.geometry.areas[self.cell[: self.count], self.facet[: self.count]]

    def shape_operators(self) -> np.ndarray:
        """Estimate how fast each facet's own normal turns, ∂n_i/∂x_j: (owned sides, dim, dim)."""
        dim, curved = self.mesh.dim, np.flatnonzero(self.is_curved[: self.count])
        normals, x = self._all_normals[curved], self.corners[curved][:, self._ends].mean(axis=2)
        x -= x.mean(axis=1, keepdims=True)
        # A least-squares fit, in which the normal direction is only there to complete the matrix
        spread, mean = x.swapaxes(1, 2) @ x, normals.mean(axis=1)
        spread += np.einsum("sjj,si,sk->sik", spread, mean, mean)
        operators = np.zeros((self.count, dim, dim))
        operators[curved] = normals.swapaxes(1, 2) @ x @ invert(spread)[0]
        return operators

    def ends(self, ridges: np.ndarray) -> np.ndarray:
        """Give the coordinates of some ridges' vertices: (n, vertices of a ridge, dim)."""
        local = self._ends[self._ridge[ridges] % len(self._ends)]
        return self.corners[self.side[ridges, None], local]

    def kinks(self, ridges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Describe some ridges.

        Returns:
            Their angles, with a sign that is positive where the body is convex, (n,); the lengths,
            which are 1 in 2D, (n,); and the unit conormals out of `side`, (n, dim).
        """
        own, other = (normals[ridges] for normals in self._normals)
        ends = self.ends(ridges)
        outward = ends[:, 0] - self.corners.mean(axis=1)[self.side[ridges]]
        if self.mesh.dim == 2:
            lengths, conormals = np.ones(len(own)), own[:, ::-1] * [1, -1]
        else:
            tangents = ends[:, 1] - ends[:, 0]
            lengths, conormals = np.linalg.norm(tangents, axis=1), _unit(np.cross(tangents, own))
        conormals *= np.sign(np.einsum("ri,ri->r", conormals, outward))[:, None]
        sines = np.einsum("ri,ri->r", conormals, other)
        return np.copysign(self.angles[ridges], sines), lengths, conormals

    @functools.cached_property
    def _halo(self) -> Route:
        return Route(self.comm, self.count, self._far_numbers)

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Follow (owned sides, ...) values with those of the halo's sides. Collective."""
        return np.concatenate([values, self._halo.fetch(values)])


class Patches:
    """The sets of sides that some ridges join, across all ranks. Collective."""

    def __init__(self, boundary: Boundary, ridges: np.ndarray) -> None:
        side, other, count = boundary.side[ridges], boundary.other[ridges], boundary.count
        is_near = other < count
        links = np.ones(np.count_nonzero(is_near), dtype=bool), (side[is_near], other[is_near])
        graph = scipy.sparse.csr_array(links, shape=(count, count))
        piece = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        # Each piece takes the least side's number in its patch, which moves on a rank per round.
        labels = boundary.starts[boundary.comm.rank] + np.unique(piece, return_index=True)[1]
        while True:
            last = labels.copy()
            far = boundary.extend(labels[piece])[other[~is_near]]
            np.minimum.at(labels, piece[side[~is_near]], far)
            if not anywhere(boundary.comm, labels != last):
                break
        # Each patch is summed at the side that it is named after.
        labels, patch = np.unique(labels, return_inverse=True)
        self._exchange = Exchange.for_ghosts(boundary.comm, boundary.starts, labels)
        self._rows = count + patch[piece]

    def sums(self, values: np.ndarray, sides: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Sum (n, ...) values on n owned sides by patch, and give each owned side its patch's."""
        exchange = self._exchange
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        rows = np.zeros((exchange.size, flat.shape[1]))
        add_rows(rows, self._rows[sides], np.ascontiguousarray(flat, dtype=np.float64))
        exchange.accumulate(rows)
        exchange.update(rows)
        return rows[self._rows].reshape(len(self._rows), *values.shape[1:])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
