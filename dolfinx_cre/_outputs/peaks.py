"""The highest separate peaks of a computed stress."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._expressions.graph import Evaluator
from .._expressions.points import Points
from .._mesh.dofmap import merge_labels
from .._mesh.exchange import largest, offset, total
from .._problem.loading import Loading
from .._runtime import batches
from .features import Features, just_inside
from .measures import Measure, field_nodes
from .site import Site
from .trend import Trend

# A peak is separate if every path to a higher one dips below this share of it.
_SADDLE = 0.9
# Below this share of the highest, a peak is not worth a bound.
_LOWEST = 0.05
# Heights this close differ by round-off, which changes with the number of ranks.
_TIE = 1e-6
# A peak leaves its vertex only for a place that is this much higher.
_GAIN = 1.002


def _highest(comm: MPI.Comm, heights: np.ndarray, points: np.ndarray, *labels: np.ndarray) -> tuple:
    """Give the largest of all ranks' heights, its point and its labels. Points break ties."""
    rows = np.flatnonzero(heights >= (1 - _TIE) * largest(comm, heights.clip(0)))
    best = rows[np.lexsort(points[rows].T[::-1])[-1:]]
    mine = [(tuple(points[k]), heights[k], *(x[k] for x in labels)) for k in best]
    point, height, *found = max(x for listed in comm.allgather(mine) for x in listed)
    return height, np.array(point), *found


class Peaks:
    """The largest size that a measure of σ_h has around each vertex. All methods are collective.

    A mean over the vertex's cells would hide a stiff layer that is one cell thick.
    """

    def __init__(
        self, loading: Loading, features: Features, measure: Measure, sides: np.ndarray | None
    ) -> None:
        """Peaks are sought on the flagged (owned cells, facets) sides, or else everywhere."""
        self._sides = sides
        self._features, self._measure = features, measure
        self._model = model = features.model
        mesh, self._vertices = model.mesh, model.nodes(1)
        self._nodes = field_nodes(loading, loading.solution, True)
        reference, degree, corners = mesh.reference, model.degree, len(mesh.reference.vertices)
        evaluate, nodes = Evaluator(self._nodes), just_inside(model, reference.nodes(degree))
        hats = reference.embedding(degree, 1)
        is_nearest = hats >= hats.max(axis=1, keepdims=True) - 1e-9
        # (owned cells, corners), with -1 where no peak is sought
        self._raw = np.full((mesh.num_owned, corners), -1.0)
        cells = np.arange(mesh.num_owned) if sides is None else np.flatnonzero(sides.any(axis=1))
        for batch in batches(len(cells), 16384 / len(nodes)):
            some = cells[batch]
            sizes = np.abs(measure(evaluate(Points(mesh, some, nodes[None]))))
            is_counted = self._is_sought(some, degree)[..., None] & is_nearest
            self._raw[some] = np.where(is_counted, sizes[..., None], -1).max(axis=1)
        # (local vertices,). The halo holds all cells around the vertices that this rank owns.
        heights = np.full(self._vertices.size, -1.0)
        np.maximum.at(heights, self._vertices.list, mesh.halo.extend(self._raw))
        extend = self._vertices.exchange.extend
        self._heights = extend(heights[: self._vertices.num_owned])
        self._x = extend(self._vertices.pick(mesh.geometry.x[:, :corners]))
        self._is_linked = self._on_singular_lines()

    def _is_sought(self, cells: np.ndarray, degree: int) -> np.ndarray:
        """Flag the (cells, nodes) nodes of a degree at which a peak may lie."""
        reference = self._model.reference
        if self._sides is None:
            return np.ones((len(cells), reference.size(degree)), dtype=bool)
        on_facets = np.zeros((reference.num_facets, reference.size(degree)), dtype=bool)
        np.put_along_axis(on_facets, reference.facet_nodes(degree), True, axis=1)
        return self._sides[cells] @ on_facets

    def _on_singular_lines(self) -> np.ndarray:
        """Flag the local vertices on lines whose ups and downs come from the mesh alone."""
        features, vertices, mesh = self._features, self._vertices, self._model.mesh
        counts = np.zeros(vertices.size)
        if mesh.dim == 3:
            boundary, ridges = features.boundary, np.flatnonzero(features.corners)
            cells = boundary.cell[boundary.side[ridges]]
            corners = mesh.geometry.x[cells, : len(mesh.reference.vertices)]
            is_end = (corners[:, :, None] == boundary.ends(ridges)[:, None]).all(axis=3).any(axis=2)
            counts[vertices.list[cells][is_end]] = 1
        is_linked = vertices.exchange.accumulate(counts) > 0
        is_linked |= features.are_near_spread_forces(self._x[: vertices.num_owned])
        return vertices.exchange.extend(is_linked)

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

    def _separate(self) -> Iterator[int]:
        """Yield the global numbers of the peaks' vertices, highest first."""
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
                yield number

    def _trend(self, site: Site) -> Trend:
        return Trend(site, self._nodes, self._measure, True)

    def _site(self, number: int) -> Site:
        """Place the peak by a vertex: on a singular point beside it, or else on a fit's top."""
        mesh, comm, vertices = self._model.mesh, self._model.comm, self._vertices
        star, corner = np.nonzero(vertices.global_index[vertices.list[mesh.owned]] == number)
        rows = vertices.list[star]
        centres, numbers = self._features.spheres[0][star], mesh.global_index[star]
        labels = numbers, self._x[rows].tolist(), self._heights[rows].tolist(), corner
        *_, cell, points, heights, own = _highest(comm, self._raw[star, corner], centres, *labels)
        sites = [Site(self._features, np.array(point), cell) for point in points]
        trends = [self._trend(site) for site in sites]
        for k in np.argsort(heights)[::-1]:
            if heights[k] >= 0 and trends[k].singularity():
                return sites[k]
        radius = 1.5 * trends[own].least_radius
        fit, star = trends[own].fit(radius), np.intersect1d(star, trends[own].cells(radius))
        # Half-way across the star, beyond which the next vertex would have been higher.
        x = mesh.geometry.points(star, 6).reshape(-1, mesh.dim)
        numbers = mesh.global_index[star].repeat(mesh.reference.size(6))
        offsets = (x - sites[own].point) / radius
        is_near = np.linalg.norm(offsets, axis=1) < 0.4
        is_near &= self._is_sought(star, 6).ravel()
        fitted = np.abs(self._measure(fit.monomials(offsets[is_near]).T @ fit.factors))
        height, point, cell = _highest(comm, fitted, x[is_near], numbers[is_near])
        if height > _GAIN * abs(self._measure(fit.quadratic)):
            return Site(self._features, point, cell)
        return sites[own]

    def sites(self, count: int, skip_singular: bool = False) -> list[Site]:
        """Give the places of at most this many peaks, by their height in the computed stress."""
        found: dict[tuple, Site] = {}
        for number in self._separate():
            site = self._site(number)
            if not (skip_singular and self._trend(site).singularity()):
                found.setdefault(tuple(site.point), site)
            if len(found) == count:
                break
        return list(found.values())
