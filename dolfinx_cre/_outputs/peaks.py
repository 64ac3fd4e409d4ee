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
    rows = np.flatnonzero(heights >= (1 - _TIE) * largest(comm, heights))
    best = rows[np.lexsort(points[rows].T[::-1])[-1:]]
    mine = [(tuple(points[k]), heights[k], *(x[k] for x in labels)) for k in best]
    point, height, *found = max(x for listed in comm.allgather(mine) for x in listed)
    return height, np.array(point), *found


class Peaks:
    """The size of a measure of σ_h, averaged at the vertices. All methods are collective."""

    def __init__(self, loading: Loading, features: Features, measure: Measure) -> None:
        self._features, self._measure = features, measure
        self._model = model = features.model
        mesh, self._vertices = model.mesh, model.nodes(1)
        self._nodes = field_nodes(loading, loading.solution, True)
        evaluate, corners = Evaluator(self._nodes), just_inside(model, mesh.reference.vertices)
        # (owned cells, corners)
        self._raw = np.empty((mesh.num_owned, len(corners)))
        for batch in batches(mesh.num_owned, 4096):
            self._raw[batch] = np.abs(measure(evaluate(Points(mesh, batch, corners[None]))))
        sums, counts = self._vertices.assemble(np.dstack([self._raw, np.ones_like(self._raw)])).T
        # (local vertices,)
        self._heights = self._vertices.exchange.extend(sums / counts)
        self._x = self._vertices.exchange.extend(
            self._vertices.pick(mesh.geometry.x[:, : len(corners)])
        )
        self._is_linked = self._on_singular_lines()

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
        is_above = (self._heights >= level) | self._is_linked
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
        is_open = (heights >= (1 - _TIE) * around) & (heights >= _LOWEST * largest(comm, heights))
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

    def _site(self, number: int) -> Site:
        """Place the peak by a vertex: on a singular point beside it, or else on a fit's top."""
        mesh, comm, vertices = self._model.mesh, self._model.comm, self._vertices
        star, corner = np.nonzero(vertices.global_index[vertices.list[mesh.owned]] == number)
        rows = vertices.list[star]
        centres, numbers = self._features.spheres[0][star], mesh.global_index[star]
        labels = numbers, self._x[rows].tolist(), self._heights[rows].tolist(), corner
        *_, cell, points, heights, own = _highest(
            comm, self._raw[star].max(axis=1), centres, *labels
        )
        sites = [Site(self._features, np.array(point), cell) for point in points]
        trends = [Trend(site, self._nodes, self._measure, True) for site in sites]
        for k in np.argsort(heights)[::-1]:
            if trends[k].singularity():
                return sites[k]
        radius = 1.5 * trends[own].least_radius
        fit, star = trends[own].fit(radius), np.intersect1d(star, trends[own].cells(radius))
        # Half-way across the star, beyond which the next vertex would have been higher.
        x = mesh.geometry.points(star, 6).reshape(-1, mesh.dim)
        numbers = mesh.global_index[star].repeat(mesh.reference.size(6))
        offsets = (x - sites[own].point) / radius
        is_near = np.linalg.norm(offsets, axis=1) < 0.4
        fitted = np.abs(self._measure(fit.monomials(offsets[is_near]).T @ fit.factors))
        height, point, cell = _highest(comm, fitted, x[is_near], numbers[is_near])
        if height > _GAIN * abs(self._measure(fit.quadratic)):
            return Site(self._features, point, cell)
        return sites[own]

    def sites(self, count: int) -> list[Site]:
        """Give the places of at most this many peaks, by their height in the computed stress."""
        found: dict[tuple, Site] = {}
        for number in self._separate():
            site = self._site(number)
            found.setdefault(tuple(site.point), site)
            if len(found) == count:
                break
        return list(found.values())
