"""Tiny random meshes as plain arrays, with their facets located before any distortion."""

import functools
import itertools

import basix
import numpy as np
from problems import shuffled

CELL_TYPES = ("triangle", "tetrahedron", "quadrilateral", "hexahedron")
# A final 2 means second-order geometry.
FAMILIES = (*CELL_TYPES, *(f"{name}2" for name in CELL_TYPES))


@functools.cache
def lagrange(kind, degree):
    """The Lagrange element that DOLFINx uses by default. High degrees take a second to make."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, kind, degree, variant)


def adjugates(matrices):
    """Those of (..., dim, dim) matrices, and the determinants. LAPACK takes far longer on each."""
    dim, m = matrices.shape[-1], np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)))
    if dim == 2:
        rows = np.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
    else:
        rows = np.array([np.cross(m[:, i - 2], m[:, i - 1], axis=0) for i in range(3)])
    return np.moveaxis(rows, (0, 1), (-2, -1)), (rows[0] * m[:, 0]).sum(axis=0)


def _boxes(counts, is_simplex):
    """(cells, vertices, dim): the lattice points of boxes, or of their Kuhn simplices."""
    dim = len(counts)
    if is_simplex:
        steps = np.tril(np.ones((dim + 1, dim), dtype=int), -1)
        shapes = [steps[:, order] for order in itertools.permutations(range(dim))]
    else:
        shapes = [np.array(list(np.ndindex(*[2] * dim)))[:, ::-1]]
    return np.array([shape + corner for corner in np.ndindex(*counts) for shape in shapes])


def _mirrored(corners, counts, rng):
    """Some slabs of boxes are mirrored in place, so that the diagonals run every way."""
    lows = corners.min(axis=1, keepdims=True)
    flips = rng.random((len(counts), counts.max())) < 0.5
    return np.where(flips[np.arange(len(counts)), lows], 2 * lows + 1 - corners, corners)


def _numbered(nodes):
    """Points and cells from the (cells, nodes, dim) coordinates of each cell's nodes."""
    flat = nodes.reshape(-1, nodes.shape[2])
    _, first, numbers = np.unique(flat.round(9), axis=0, return_index=True, return_inverse=True)
    return flat[first], numbers.reshape(nodes.shape[:2]).astype(np.int64)


class Grid:
    """A mesh of the unit box or of a part of it, which `place` distorts and moves into space.

    Sets of facets are boolean (cells, facets) arrays, in which both sides of a facet agree.

    Attributes:
        planes: (axis, position) of each lattice plane that has facets.
        points: the nodes, at origin + frame @ (box coordinates), once placed.
    """

    def __init__(self, rng, family, most_boxes=None, counts=None):
        """A whole box with the given `counts` of boxes, or any shape with at most `most_boxes`."""
        self.name, self.order = family.removesuffix("2"), 2 if family.endswith("2") else 1
        self.kind = basix.CellType[self.name]
        self.dim = dim = basix.geometry(self.kind).shape[1]
        self.is_simplex = self.name in CELL_TYPES[:2]
        self.is_affine = self.is_simplex and self.order == 1
        is_given = counts is not None
        self.shape = "box" if is_given else rng.choice(["box", "L", "cell"], p=[0.75, 0.18, 0.07])
        self.counts = np.array(counts) if is_given else self._draw_counts(rng, most_boxes)
        corners = _boxes(self.counts, self.is_simplex)
        if is_given and self.is_simplex and rng.random() < 0.5:
            corners = _mirrored(corners, self.counts, rng)
        corners = corners / self.counts
        if self.shape == "L":
            corners = corners[(corners.mean(axis=1)[:, :2] < 0.5).any(axis=1)]
        if self.shape == "cell":
            corners = corners[:1]
        for axis in np.flatnonzero(rng.random(dim) < 0.5):
            corners[..., axis] = 1 - corners[..., axis]
        vertices, cells = _numbered(corners)
        if rng.random() < 0.7:
            vertices, cells = shuffled(vertices, cells, self.name, rng)
        self._vertices, self._vertex_cells = vertices, cells
        self.centres = vertices[cells].mean(axis=1)

        facets = np.sort(cells[:, basix.topology(self.kind)[dim - 1]], axis=2)
        _, numbers, uses = np.unique(
            facets.reshape(-1, facets.shape[2]), axis=0, return_inverse=True, return_counts=True
        )
        self.boundary = uses[numbers].reshape(facets.shape[:2]) == 1
        self.facet_corners = vertices[facets]
        lattice = [(i, k / n) for i, n in enumerate(self.counts) for k in range(n + 1)]
        self.planes = [plane for plane in lattice if self.facets_in(plane).any()]

    def _draw_counts(self, rng, most_boxes):
        if self.shape == "cell":
            return np.ones(self.dim, dtype=int)
        while True:
            counts = rng.integers(1, 6, self.dim)
            if self.shape == "L":
                counts[:2] = 2 * rng.integers(1, 3, 2)
            if counts.prod() <= max(most_boxes, 4 * (self.shape == "L")):
                return counts

    def element(self, degree):
        return lagrange(self.kind, degree)

    def facets_in(self, plane):
        return (np.abs(self.facet_corners[..., plane[0]] - plane[1]) < 1e-9).all(axis=2)

    def place(self, rng, flat_planes, may_stretch=True, bend=None):
        """Fix `points` and `cells`. Nodes in the given planes stay in them.

        With `bend`, only one node curves its cells, and moves by up to that share of one.
        """
        dim = self.dim
        self.jitter = rng.choice([0, 0.2], p=[0.35, 0.65] if self.is_simplex else [0.1, 0.9])
        if rng.random() < 0.6:
            flat_planes = [*flat_planes, *itertools.product(range(dim), (0, 0.5, 1))]
        nodes, self.cells = self._distorted(rng, flat_planes, bend)
        self.stretch = 10 ** rng.uniform(1, np.log10(300)) if rng.random() < 0.2 else 1.0
        self.stretch = self.stretch if may_stretch else 1.0
        sides = rng.uniform(0.6, 1, dim) * self.counts / self.counts.max()
        sides[rng.permutation(dim)[: rng.integers(1, dim)]] /= self.stretch
        self.is_rotated = rng.random() < 0.5
        turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if self.is_rotated else np.eye(dim)
        self.length = 10 ** rng.uniform(-6, 4) if rng.random() < 0.5 else 1.0
        self.distance = 10 ** rng.uniform(0, 4) if rng.random() < 0.2 else 0.0
        self.frame = self.length * turn * sides
        self.origin = self.length * self.distance * rng.uniform(-1, 1, dim)
        self.points = self.origin + nodes @ self.frame.T

    def _distorted(self, rng, flat_planes, bend):
        def moves(points, share):
            shifts = share * rng.uniform(-1, 1, points.shape) / self.counts
            for axis, position in flat_planes:
                shifts[np.isclose(points[:, axis], position), axis] = 0
            return shifts

        element = self.element(self.order)
        blend = self.element(1).tabulate(0, element.points)[0, :, :, 0]
        nodes, cells = self._vertices, self._vertex_cells
        shifts = moves(nodes, self.jitter)
        if self.order == 2:
            corner_shifts = shifts[cells]
            nodes, cells = _numbered(blend @ nodes[cells])
            # Real meshes have straight cells beside their curved ones.
            shifts = moves(nodes, 0.1) * (rng.random((len(nodes), 1)) < rng.choice([0.15, 1]))
            if bend:
                is_moved = np.arange(len(nodes)) == rng.choice(cells[:, blend.shape[1] :].ravel())
                shifts = moves(nodes, bend) * is_moved[:, None]
            shifts[cells] += blend @ corner_shifts
        slopes = element.tabulate(1, self.element(5).points)[1:, :, :, 0]
        slopes = slopes[:, :1] if self.is_affine else slopes

        def determinants(points):
            return adjugates(np.moveaxis(slopes[:, None] @ points[cells], 0, -1))[1]

        undistorted = determinants(nodes)
        while (determinants(nodes + shifts) / undistorted).min() < 0.3:
            shifts *= 0.7
        return nodes + shifts, cells

    def describe(self):
        words = [f"{self.shape} {'x'.join(map(str, self.counts))}"]
        words += ["jittered"] * bool(self.jitter) + ["rotated"] * self.is_rotated
        sizes = (("stretch", self.stretch), ("length", self.length), ("away", self.distance))
        return " ".join(words + [f"{name} {x:.1g}" for name, x in sizes if x not in (0, 1)])
