"""The highest separate peaks of a computed stress, and the highest on a face."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._mesh.dofmap import merge_labels
from .._mesh.exchange import largest, offset, total
from .._runtime import batches
from .closeup import Rivals, Sharpened
from .site import Site

# A peak is separate if every path to a higher one dips below this share of it.
_SADDLE = 0.9
# Below this share of the highest, a peak is not worth a bound.
_LOWEST = 0.05
# Heights this close differ by round-off, which changes with the number of ranks.
_TIE = 1e-6
# Two places are about as high if they differ by less than this share.
_ABOUT = 0.02
# A peak is placed on the nodes of this degree in its cell.
_LATTICE = 12


def _highest(comm: MPI.Comm, heights: np.ndarray, points: np.ndarray, *labels: np.ndarray) -> tuple:
    """Give the largest of all ranks' heights, its point and its labels. Points break ties."""
    top = comm.allreduce(heights.max(initial=-np.inf), MPI.MAX)
    rows = np.flatnonzero(heights >= top - _TIE * abs(top))
    best = rows[np.lexsort(points[rows].T[::-1])[-1:]]
    mine = [(tuple(points[k]), heights[k], *(x[k] for x in labels)) for k in best]
    point, height, *found = max(x for listed in comm.allgather(mine) for x in listed)
    return height, np.array(point), *found


class Spot(NamedTuple):
    """The place of a peak, and the cells in which it may lie instead."""

    site: Site
    rivals: Rivals


class Peaks:
    """Finds peaks of a measure's size, on some sides or everywhere. All methods are collective.

    The stress of uh tells the peaks apart and ranks them. That of u⁺ places each.
    """

    def __init__(self, sharpened: Sharpened, sides: np.ndarray | None) -> None:
        """`sides` flags the (owned cells, facets) sides to search."""
        self._sharpened, self._sides, self._measure = sharpened, sides, sharpened.measure
        self._features, self._model = sharpened.features, sharpened.features.model
        self._vertices, count = self._model.nodes(1), self._model.mesh.num_owned
        self._cells = np.arange(count) if sides is None else np.flatnonzero(sides.any(axis=1))

    def _sizes(
        self, field: Callable[[np.ndarray, np.ndarray], np.ndarray], cells: np.ndarray, degree: int
    ) -> np.ndarray:
        """Give a field's measure's size at (cells, nodes), with -1 where no peak is sought."""
        reference = self._model.reference
        sizes = np.empty((len(cells), reference.size(degree)))
        for batch in batches(len(cells), 16384 / sizes.shape[1], quiet=True):
            sizes[batch] = np.abs(self._measure(field(cells[batch], reference.nodes(degree)[None])))
        if self._sides is not None:
            on_facets = np.zeros((reference.num_facets, sizes.shape[1]), dtype=bool)
            np.put_along_axis(on_facets, reference.facet_nodes(degree), True, axis=1)
            sizes[~(self._sides[cells] @ on_facets)] = -1
        return sizes

    @functools.cached_property
    def _heights(self) -> np.ndarray:
        """(local vertices,): the largest size that uh gives around each.

        A mean over the vertex's cells would hide a stiff layer that is one cell thick.
        """
        model, mesh, vertices = self._model, self._model.mesh, self._vertices
        sizes = self._sizes(self._sharpened.computed_at, self._cells, model.degree)
        raw = np.full((mesh.num_owned, len(mesh.reference.vertices)), -1.0)
        hats = mesh.reference.embedding(model.degree, 1)
        for corner, is_nearest in enumerate(hats.T >= hats.max(axis=1) - 1e-9):
            raw[self._cells, corner] = sizes[:, is_nearest].max(axis=1)
        # The halo holds all cells around the vertices that this rank owns.
        heights = np.full(vertices.size, -1.0)
        np.maximum.at(heights, vertices.list, mesh.halo.extend(raw))
        return vertices.exchange.extend(heights[: vertices.num_owned])

    @functools.cached_property
    def _x(self) -> np.ndarray:
        """The coordinates of the local vertices."""
        mesh, vertices = self._model.mesh, self._vertices
        return vertices.exchange.extend(vertices.pick(mesh.geometry.points(slice(None), 1)))

    @functools.cached_property
    def _is_on_corner(self) -> np.ndarray:
        """Flag the local vertices on those ridges of the boundary that can be singular."""
        features, vertices, mesh = self._features, self._vertices, self._model.mesh
        counts, boundary = np.zeros(vertices.size), features.boundary
        ridges = np.flatnonzero(features.corners)
        cells = boundary.cell[boundary.side[ridges]]
        corners = mesh.geometry.x[cells, : len(mesh.reference.vertices)]
        is_end = (corners[:, :, None] == boundary.ends(ridges)[:, None]).all(axis=3).any(axis=2)
        counts[vertices.list[cells][is_end]] = 1
        return vertices.exchange.extend(vertices.exchange.accumulate(counts) > 0)

    @functools.cached_property
    def _is_linked(self) -> np.ndarray:
        """Flag the local vertices on lines whose ups and downs come from the mesh alone."""
        is_on_edge = self._is_on_corner & (self._model.mesh.dim == 3)
        return is_on_edge | self._features.are_near_spread_forces(self._x)

    def _regions(self, level: float) -> tuple[np.ndarray, int]:
        """Label each local vertex by its connected region above a level, or -1; and count."""
        comm, vertices = self._model.comm, self._vertices
        is_above = (self._heights >= level) | (self._is_linked & (self._heights >= 0))
        # Each cell joins its vertices above the level to the first of them.
        flags = is_above[vertices.list]
        cell, corner = np.nonzero(flags)
        links = vertices.list[cell, corner], vertices.list[cell, flags.argmax(axis=1)[cell]]
        labels = np.full(vertices.size, -1)
        kept = np.empty(0)
        if vertices.size:
            graph = scipy.sparse.coo_array((np.ones(len(cell)), links), shape=(vertices.size,) * 2)
            found = connected_components(graph, directed=False)[1][is_above]
            kept, labels[is_above] = np.unique(found, return_inverse=True)
        labels[is_above] += offset(comm, len(kept))
        owners = vertices.exchange.extend(labels[: vertices.num_owned])
        merged, count = merge_labels(comm, len(kept), np.column_stack([labels, owners])[is_above])
        labels[is_above] = merged[labels[is_above]]
        return labels, count

    def _separate(self) -> Iterator[np.ndarray]:
        """Yield the owned cells of each separate peak, highest first."""
        comm, vertices, heights = self._model.comm, self._vertices, self._heights
        around = np.zeros(vertices.size)
        np.maximum.at(around, vertices.list, heights[vertices.list].max(axis=1, keepdims=True))
        lowest = _LOWEST * largest(comm, heights.clip(0))
        is_open = (heights >= (1 - _TIE) * around) & (heights >= lowest)
        is_open[vertices.num_owned :] = False
        # A peak that has been found outranks those that tie with it.
        ranks = heights.copy()
        while comm.allreduce(int(is_open.sum())):
            candidates = (x[is_open] for x in (heights, self._x, vertices.global_index))
            height, _, number = _highest(comm, *candidates)
            labels, count = self._regions(_SADDLE * height)
            tops, is_it = np.zeros(count + 1), vertices.global_index == number
            np.maximum.at(tops, labels[labels >= 0], ranks[labels >= 0])
            tops = total(comm, tops, MPI.MAX)
            own = max(comm.allgather(labels[is_it].max(initial=-1)))
            is_open &= (labels != own) & (heights >= (1 - _TIE) * tops[labels])
            if (1 - 2 * _TIE) * tops[own] <= height:
                ranks[is_it] = np.inf
                yield self._cells[(labels[vertices.list[self._cells]] == own).any(axis=1)]

    def _best(self, scores: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """List the one of all ranks' cells with the highest score, if this rank owns it."""
        numbers, centres = self._model.mesh.global_index[cells], self._features.spheres[0][cells]
        return cells[numbers == _highest(self._model.comm, scores, centres, numbers)[2]]

    def _nodes_by_height(self, cell: np.ndarray, degree: int) -> list[tuple[np.ndarray, int]]:
        """Give all ranks the points of a cell at which a peak is sought, and the cell's number."""
        mesh, sizes = self._model.mesh, self._sizes(self._sharpened.improved_at, cell, degree)
        found = []
        for number, row, x in zip(cell, sizes, mesh.geometry.points(cell, degree), strict=True):
            # On a plateau, a vertex comes first.
            levels = np.ceil((row / max(row.max(), 1e-300) - 1) / _TIE - 0.5)
            is_inner = np.arange(len(row)) >= len(mesh.reference.vertices)
            order = np.lexsort([*-x.T[::-1], is_inner, -levels])
            found = [(x[k], mesh.global_index[number]) for k in order[row[order] >= 0]]
        return [point for listed in mesh.comm.allgather(found) for point in listed]

    def _summit(self, cells: np.ndarray) -> Spot:
        """Place the peak of some owned cells: on a singular point, or else where u⁺ is highest."""
        sharpened, survey = self._sharpened, self._sharpened.survey(cells)
        tops = self._sizes(sharpened.improved_at, cells, self._model.degree + 1).max(axis=1)
        rivals = Rivals(cells, tops + survey.margins, survey)
        # A singular point is the highest of all, however low the computed stress is there.
        is_sought = self._sizes(sharpened.computed_at, cells, 1) >= 0
        has_corner = (self._is_on_corner[self._vertices.list[cells]] & is_sought).any(axis=1)
        for scores in (tops, survey.margins, tops * has_corner):
            for point, number in self._nodes_by_height(self._best(scores, cells), 1):
                if sharpened.singularity(site := Site(self._features, point, number)):
                    return Spot(site, rivals)
        # Of places that are about as high, the best resolved is taken. Otherwise, `adapt` would
        # chase the errors of u⁺ along a ridge.
        best = self._best(tops - np.minimum(survey.margins, _ABOUT * tops), cells)
        return Spot(Site(self._features, *self._nodes_by_height(best, _LATTICE)[0]), rivals)

    def highest(self) -> Spot:
        """Give the highest peak."""
        return self._summit(self._cells)

    def separate(self, count: int, skip_singular: bool) -> list[Spot]:
        """Give at most this many separate peaks, by their height in the stress of uh."""
        found: dict[tuple, Spot] = {}
        for cells in self._separate():
            spot = self._summit(cells)
            if not (skip_singular and self._sharpened.singularity(spot.site)):
                found.setdefault(tuple(spot.site.point), spot)
            if len(found) == count:
                break
        return list(found.values())
