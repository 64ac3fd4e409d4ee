"""Nested dissection of cells by planes, which orders a sparse factorisation.

A graph partitioner would take longer than the factorisation of a planar mesh does. The planes tried
are those of the axes and of some cells' own facets, so a rotated or stretched grid is still cut
along its lines.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import inlined, kernel, routine
from .cells import Cells

_BINS = 32
# In 2D and 3D: up to this many cells, counting the vertices on each cut costs more than it saves.
_SMALL_PART = 2000, 50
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
    """From a sample: about how many layers of cells lie along a normal, their middle and spread."""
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
def _bisect(shapes: tuple, cells: np.ndarray, work: tuple) -> int:
    """Reorder the cells into two parts that share few vertices, and return the first's size."""
    (x, normals, vertices), (bins, ranges, counts) = shapes, work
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
    if not spread > 0:
        return len(cells) // 2

    # A cell goes with its lowest vertex, so that the cut is one sheet of facets.
    scale = _BINS / (1.5 * spread)
    corners = vertices.shape[1] * (len(cells) > _SMALL_PART[dim - 2])
    for i in range(_BINS):
        counts[0, i] = counts[1, i] = 0
    for i in range(len(cells)):
        height = (_extent(x, cells[i], best)[0] - middle) * scale + 0.487 * _BINS
        bins[i] = level = int(min(max(height, 0.0), _BINS - 1.0))
        counts[0, level] += 1
        for corner in range(corners):
            vertex = vertices[cells[i], corner]
            ranges[vertex, 0] = min(ranges[vertex, 0], level)
            ranges[vertex, 1] = max(ranges[vertex, 1], level)
    for i in range(len(cells)):
        for corner in range(corners):
            vertex = vertices[cells[i], corner]
            if ranges[vertex, 1] >= 0:
                counts[1, ranges[vertex, 0]] += 1
                counts[1, ranges[vertex, 1]] -= 1
                ranges[vertex, 0], ranges[vertex, 1] = _BINS, -1
    least, last, below, shared = np.inf, -1, 0, 0
    for level in range(_BINS - 1):
        below, shared = below + counts[0, level], shared + counts[1, level]
        cost = (shared + 1) / (1.0 * below * (len(cells) - below))
        if cost < least:
            least, last = cost, level
    if last < 0:
        return len(cells) // 2
    size = rest = 0
    for i in range(len(cells)):
        if bins[i] <= last:
            cells[size] = cells[i]
            size += 1
        else:
            bins[rest] = cells[i]
            rest += 1
    for i in range(rest):
        cells[size + i] = bins[i]
    return size


@kernel
def _split(shapes: tuple, cells: np.ndarray, leaf: int, work: tuple, spans: np.ndarray) -> int:
    """Fill `spans` from its end, and return where they start. Its start holds the parts to do."""
    spans[0, 0], spans[0, 1] = 0, len(cells)
    waiting, done = 1, len(spans)
    while waiting:
        waiting, done = waiting - 1, done - 1
        start, stop = spans[waiting, 0], spans[waiting, 1]
        spans[done, 0], spans[done, 1] = start, stop
        if stop - start > leaf:
            middle = start + _bisect(shapes, cells[start:stop], work)
            spans[waiting, 0], spans[waiting, 1] = start, middle
            spans[waiting + 1, 0], spans[waiting + 1, 1] = middle, stop
            waiting += 2
    return done


def dissect(mesh: Cells, vertices: np.ndarray, cells: np.ndarray, dofs: int) -> Dissection:
    """Halve some cells again and again, given all cells' vertex numbers and the dofs of one."""
    leaf = max(_LEAF_DOFS // dofs, 1)
    corners = np.ascontiguousarray(mesh.geometry.x[:, : vertices.shape[1]])
    shapes = corners, np.ascontiguousarray(mesh.geometry.normals), vertices
    cells, spans = cells.astype(np.int32), np.empty((2 * len(cells), 2), dtype=np.int32)
    ranges = np.tile(np.array([_BINS, -1], dtype=np.int8), (vertices.max() + 1, 1))
    work = np.empty_like(cells), ranges, np.empty((2, _BINS), dtype=np.int64)
    return Dissection(cells, spans[_split(shapes, cells, leaf, work, spans) :].copy())
