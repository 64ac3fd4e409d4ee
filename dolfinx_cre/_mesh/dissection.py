"""Nested dissection of cells, which orders a sparse factorisation.

A graph partitioner would take longer than the factorisation of a planar mesh does. So parts are cut
by planes: those of the axes and of some cells' own facets, which follow a rotated or stretched grid
too. Where no plane does well, as in thin curved layers, the cut follows the distance from a cell.
There, planes alone would make the factorisation take 3 to 100 times the operations.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import inlined, kernel, routine
from .cells import Cells

_BINS = 32
# Up to this many cells, in 2D and 3D, counting the vertices on each cut costs more than it saves.
_SMALL_PART = 200, 50
# A plane does badly if it meets this many times the vertices that a cut through a cube would.
_POOR_CUT = 1.3
# A leaf's cells have about this many dofs in all.
_LEAF_DOFS = 200


class Dissection(NamedTuple):
    """A binary tree of parts, listed so that each comes right after its second child.

    Attributes:
        cells: in such an order that each part's are consecutive.
        spans: (parts, 2): where each starts and stops in `cells`.
    """

    cells: np.ndarray
    spans: np.ndarray


@inlined
def _extent(x: np.ndarray, cell: int, normal: tuple) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for corner in range(x.shape[1]):
        height = x[cell, corner, 0] * normal[0] + x[cell, corner, 1] * normal[1]
        height += x[cell, corner, x.shape[2] - 1] * normal[2]
        low, high = min(low, height), max(high, height)
    return low, high


@routine
def _layers(x: np.ndarray, cells: np.ndarray, normal: tuple) -> tuple[float, float, float]:
    """Estimate the number of cell layers along a normal, their middle and their spread."""
    count = min(len(cells), 6 + len(cells) // 32, 500)
    origin = _extent(x, cells[0], normal)[0]
    thickness = mean = square = 0.0
    for sample in range(count):
        # The golden ratio keeps the sample out of step with the rows of a grid.
        place = sample * 0.6180339887498949
        low, high = _extent(x, cells[int((place - int(place)) * len(cells))], normal)
        thickness += high - low
        mean += (low - origin) / count
        square += (low - origin) ** 2 / count
    spread = np.sqrt(max(square - mean**2, 0))
    return spread * count / thickness, origin + mean, spread


@routine
def _slice_by_planes(
    x: np.ndarray, normals: np.ndarray, cells: np.ndarray, bins: np.ndarray
) -> None:
    """Sort the cells into bins along the normal that has the most layers."""
    dim, facets = x.shape[2], normals.shape[1]
    most, middle, spread, best = -1.0, 0.0, 0.0, (0.0, 0.0, 0.0)
    for trial in range(dim + facets * min(len(cells) // 64, 6)):
        normal = 1.0 * (trial == 0), 1.0 * (trial == 1), 1.0 * (trial == 2)
        if trial >= dim:
            sample, facet = divmod(trial - dim, facets)
            own = normals[cells[(sample * 7919) % len(cells)], facet]
            normal = own[0], own[1], own[dim - 1] * (dim - 2)
        found = _layers(x, cells, normal)
        if found[0] > most * 1.001:
            (most, middle, spread), best = found, normal
    scale = _BINS / (1.5 * spread) if spread > 0 else 0.0
    for i in range(len(cells)):
        # A cell goes with its lowest vertex, so that the cut is one sheet of facets. The odd offset
        # keeps a grid's middle layer from lying on the border between two bins.
        height = (_extent(x, cells[i], best)[0] - middle) * scale + 0.487 * _BINS
        bins[i] = int(min(max(height, 0.0), _BINS - 1.0))


@routine
def _slice_by_distance(
    neighbour: np.ndarray, cells: np.ndarray, bins: np.ndarray, queue: np.ndarray, row: np.ndarray
) -> None:
    """Sort cells into bins by their steps from an outermost one. `row` starts and ends as -1."""
    start = 0
    for _ in range(2):  # the first search ends at such a cell
        for i in range(len(cells)):
            row[cells[i]] = i
        head = tail = 0
        for seed in range(start, start + len(cells)):
            if row[cells[seed % len(cells)]] >= 0:
                queue[tail], tail = seed % len(cells), tail + 1
                row[cells[seed % len(cells)]] = -1
            while head < tail:
                for facet in range(neighbour.shape[1]):
                    other = neighbour[cells[queue[head]], facet]
                    if other >= 0 and row[other] >= 0:
                        queue[tail], row[other], tail = row[other], -1, tail + 1
                bins[queue[head]] = min(
                    max(2 * _BINS * head // len(cells) - _BINS // 2, 0), _BINS - 1
                )
                head += 1
        start = queue[tail - 1]


@routine
def _best_cut(
    vertices: np.ndarray, cells: np.ndarray, bins: np.ndarray, is_counted: bool, work: tuple
) -> tuple[float, int, int]:
    """Give the best cut's cost, the last bin before it, and the number of the cells' vertices."""
    (ranges, counts), total = work, 0
    corners = vertices.shape[1] * is_counted
    for i in range(_BINS):
        counts[0, i] = counts[1, i] = 0
    for i in range(len(cells)):
        counts[0, bins[i]] += 1
        for corner in range(corners):
            vertex = vertices[cells[i], corner]
            ranges[vertex, 0] = min(ranges[vertex, 0], bins[i])
            ranges[vertex, 1] = max(ranges[vertex, 1], bins[i])
    for i in range(len(cells)):
        for corner in range(corners):
            vertex = vertices[cells[i], corner]
            if ranges[vertex, 1] >= 0:
                counts[1, ranges[vertex, 0]] += 1
                counts[1, ranges[vertex, 1]] -= 1
                ranges[vertex, 0], ranges[vertex, 1], total = _BINS, -1, total + 1
    least, last, below, shared = np.inf, -1, 0, 0
    for level in range(_BINS - 1):
        below, shared = below + counts[0, level], shared + counts[1, level]
        # For equal parts, this is the number of vertices between them.
        cost = (shared + 1) * len(cells) / (4.0 * below) * len(cells) / (len(cells) - below)
        if cost < least:
            least, last = cost, level
    return least, last, total


@routine
def _bisect(mesh: tuple, cells: np.ndarray, work: tuple) -> int:
    """Reorder the cells into two parts that share few vertices, and return the first's size."""
    (x, normals, vertices, neighbour), (bins, other_bins, spare, row, counters) = mesh, work
    dim = x.shape[2]
    _slice_by_planes(x, normals, cells, bins)
    is_counted = len(cells) > _SMALL_PART[dim - 2]
    cost, last, total = _best_cut(vertices, cells, bins, is_counted, counters)
    if last < 0 or (is_counted and cost > _POOR_CUT * total ** (1 - 1 / dim)):
        _slice_by_distance(neighbour, cells, other_bins, spare, row)
        other = _best_cut(vertices, cells, other_bins, is_counted, counters)
        if other[0] < cost:
            last, bins = other[1], other_bins
    size = rest = 0
    for i in range(len(cells)):
        if bins[i] <= last:
            cells[size], size = cells[i], size + 1
        else:
            spare[rest], rest = cells[i], rest + 1
    for i in range(rest):
        cells[size + i] = spare[i]
    return size


@kernel
def _split(mesh: tuple, cells: np.ndarray, leaf: int, work: tuple, spans: np.ndarray) -> int:
    """Fill `spans` from its end, and return where they start. Its start holds the parts to do."""
    spans[0, 0], spans[0, 1] = 0, len(cells)
    waiting, done = 1, len(spans)
    while waiting:
        waiting, done = waiting - 1, done - 1
        start, stop = spans[waiting, 0], spans[waiting, 1]
        spans[done, 0], spans[done, 1] = start, stop
        if stop - start > leaf:
            middle = start + _bisect(mesh, cells[start:stop], work)
            spans[waiting, 0], spans[waiting, 1] = start, middle
            spans[waiting + 1, 0], spans[waiting + 1, 1] = middle, stop
            waiting += 2
    return done


def dissect(mesh: Cells, vertices: np.ndarray, cells: np.ndarray, dofs: int) -> Dissection:
    """Halve some cells again and again, given all cells' vertex numbers and the dofs of one."""
    leaf = max(_LEAF_DOFS // dofs, 1)
    corners = np.ascontiguousarray(mesh.geometry.x[:, : vertices.shape[1]])
    arrays = corners, np.ascontiguousarray(mesh.geometry.normals), vertices, mesh.neighbour
    cells, spans = cells.astype(np.int32), np.empty((2 * len(cells), 2), dtype=np.int32)
    ranges = np.tile(np.array([_BINS, -1], dtype=np.int8), (vertices.max() + 1, 1))
    counters = ranges, np.empty((2, _BINS), dtype=np.int64)
    work = *np.empty((3, len(cells)), np.int32), np.full(mesh.count, -1, np.int32), counters
    return Dissection(cells, spans[_split(arrays, cells, leaf, work, spans) :].copy())
