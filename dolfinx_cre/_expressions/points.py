"""Where expressions are evaluated."""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._mesh.cells import Cells
from .._mesh.geometry import Selection, adjugate_entries


class Points:
    """A set of q points in each of n cells, or on each of n sides.

    Attributes:
        local: (n or 1, q, dim): coordinates on the reference cell, or on the reference facet.
    """

    def __init__(
        self, mesh: Cells, cells: Selection, local: np.ndarray, facets: np.ndarray | None = None
    ) -> None:
        self.mesh, self.cells, self.local, self.facets = mesh, cells, local, facets
        count = len(range(mesh.count)[cells]) if isinstance(cells, slice) else len(cells)
        self.shape = (count, local.shape[1])

    @functools.cached_property
    def coordinates(self) -> np.ndarray:
        """The points' coordinates on the reference cell, as (n or 1, q, cell's dim)."""
        if self.facets is None:
            return self.local
        return self.mesh.reference.on_facets(self.facets, self.local)

    def on(self, mesh: Cells | None) -> "Points":
        """Give these points in a mesh that theirs is a zone of. None is the user's mesh."""
        return self if mesh is self.mesh or self.mesh.parent is None else self._in_parent.on(mesh)

    @functools.cached_property
    def _in_parent(self) -> "Points":
        assert self.mesh.parent is not None
        return Points(self.mesh.parent, self.mesh.in_parent[self.cells], self.local, self.facets)

    def evaluate(self, values: np.ndarray, degree: int, slopes: bool = False) -> np.ndarray:
        """Evaluate (n, k, nodes) polynomials as (n, k, q), or their `slopes` as (n, k, dim, q)."""
        reference = self.mesh.reference
        if len(self.local) != 1:
            return reference.evaluate(values, degree, self.coordinates, slopes)
        if self.facets is None:
            return reference.evaluate(values, degree, self.local[0], slopes)
        found = np.empty((*values.shape[:2], *[reference.dim] * slopes, self.shape[1]))
        for facet, points in enumerate(
            reference.on_facets(np.arange(reference.num_facets), self.local)
        ):
            (rows,) = np.nonzero(self.facets == facet)
            found[rows] = reference.evaluate(values[rows], degree, points, slopes)
        return found

    def interpolate(self, values: np.ndarray, degree: int) -> np.ndarray:
        """Evaluate a polynomial with (all cells, nodes) values at the points: (n, q or 1)."""
        values = values[self.cells]
        return self.evaluate(values[:, None], degree)[:, 0] if degree else values

    @functools.cached_property
    def metric(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse ∂X/∂x as (n, q, dim, dim), and |det J| as (n, q). On affine cells q is 1."""
        geometry = self.mesh.geometry
        if geometry.affine:
            return geometry.inverse[self.cells, None], geometry.scale[self.cells, None]
        cofactors, scale = self.cofactors
        return np.ascontiguousarray(cofactors / scale[..., None, None]), scale

    @functools.cached_property
    def cofactors(self) -> tuple[np.ndarray, np.ndarray]:
        """The polynomials |det J| ∂X/∂x and |det J|, with the shapes of `metric`."""
        geometry = self.mesh.geometry
        if geometry.affine:
            inverse, scale = self.metric
            return inverse * scale[..., None, None], scale
        jacobians = self.evaluate(geometry.offsets(self.cells), geometry.degree, slopes=True)
        signs = np.ascontiguousarray(geometry.orientation[self.cells])
        adjugates, determinants = adjugate_entries(jacobians, signs)
        return np.moveaxis(adjugates, 3, 1), determinants

    @functools.cached_property
    def side_vector(self) -> np.ndarray:
        """The scaled normal n dS / dŝ, as (n, q, dim). On affine cells q is 1."""
        normals = self.mesh.reference.facet_normals[self.facets]
        return np.einsum("ck,cqki->ciq", normals, self.cofactors[0], order="C").swapaxes(1, 2)

    @functools.cached_property
    def across(self) -> "Points":
        """These points as the neighbouring cells see them. A boundary side sees itself."""
        mesh, reference = self.mesh, self.mesh.reference
        assert self.facets is not None and not isinstance(self.cells, slice)
        side = self.cells, self.facets
        inside = mesh.neighbour[side] >= 0
        corners = reference.facet.vertices[
            reference.node_permutations(1)[mesh.facet_permutation[side]]
        ]
        return Points(
            mesh,
            np.where(inside, mesh.neighbour[side], self.cells),
            reference.facet.basis(1, self.local) @ corners,
            np.where(inside, mesh.opposite[side], self.facets),
        )


class PiecePoints(Points):
    """A rule's (q, dim) points in each of n pieces, which have (n, corners, dim) corners.

    A polynomial keeps its degree on a piece, since pieces are affine images, and those of a box
    follow its axes. So it is evaluated at the piece's nodes, and from there by one table, which
    spares tabulating a basis at every point. That makes projections on boxes twice as fast.
    """

    def __init__(
        self,
        mesh: Cells,
        cells: Selection,
        corners: np.ndarray,
        rule: np.ndarray,
        facets: np.ndarray | None = None,
    ) -> None:
        self._reference = mesh.reference if facets is None else mesh.reference.facet
        self._corners, self._rule = corners, rule
        self._nodes: dict[int, Points] = {}
        super().__init__(mesh, cells, self._reference.basis(1, rule) @ corners, facets)

    @functools.cached_property
    def _in_parent(self) -> Points:
        assert self.mesh.parent is not None
        cells = self.mesh.in_parent[self.cells]
        return PiecePoints(self.mesh.parent, cells, self._corners, self._rule, self.facets)

    def evaluate(self, values: np.ndarray, degree: int, slopes: bool = False) -> np.ndarray:
        if degree not in self._nodes:
            local = self._reference.embedding(degree, 1) @ self._corners
            self._nodes[degree] = Points(self.mesh, self.cells, local, self.facets)
        nodal = self._nodes[degree].evaluate(values, degree, slopes)
        rows = nodal.reshape(len(nodal), math.prod(nodal.shape[1:-1]), nodal.shape[-1])
        found = self._reference.evaluate(rows, degree, self._rule)
        return found.reshape(*nodal.shape[:-1], len(self._rule))


@dataclass(eq=False)
class Leaf:
    """Scalar data on the mesh.

    Attributes:
        at: gives its (n, q or 1) values at some points.
        degree: as a polynomial on each cell or side; None if it is not one.
        affine_degree: its degree on the affine cells alone.
        mesh: the one whose cells number the data; None for the user's.
    """

    at: Callable[[Points], np.ndarray]
    degree: int | None
    affine_degree: int | None
    mesh: Cells | None = None


class Region:
    """All owned cells, or the owned sides that an (owned cells, facets) mask selects.

    Attributes:
        shape: the reference cell of its members.
        affine: whether they are known to lie in affine cells, though others are bent.
    """

    def __init__(self, mesh: Cells, sides: np.ndarray | None = None) -> None:
        self.mesh = mesh
        self.on_sides, self.affine, self._is_whole = sides is not None, False, sides is None
        if sides is None:
            self.shape, self.count = mesh.reference, mesh.num_owned
            self.cells = np.arange(self.count)
        else:
            self.cells, self.facets = np.nonzero(sides)
            self.shape, self.count = mesh.reference.facet, len(self.cells)

    def points(self, members: Selection, local: np.ndarray) -> Points:
        """Place (n or 1, q, dim) points on some members. A slice must stop within `count`."""
        if self.on_sides:
            return Points(self.mesh, self.cells[members], local, self.facets[members])
        return Points(self.mesh, members if self._is_whole else self.cells[members], local)

    def in_pieces(self, members: np.ndarray, corners: np.ndarray, rule: np.ndarray) -> Points:
        """Place the (q, dim) points of a rule in pieces of some members; see `PiecePoints`."""
        facets = self.facets[members] if self.on_sides else None
        return PiecePoints(self.mesh, self.cells[members], corners, rule, facets)

    def select(self, members: np.ndarray, affine: bool) -> "Region":
        """Give the part of the region that a mask of its members selects."""
        part = copy.copy(self)
        part.cells, part.count = self.cells[members], int(members.sum())
        part.affine, part._is_whole = affine, False
        if self.on_sides:
            part.facets = self.facets[members]
        return part

    def scales(self) -> np.ndarray:
        """Give each member's measure over that of its reference cell: (members,)."""
        geometry = self.mesh.geometry
        if self.on_sides:
            return geometry.areas[self.cells, self.facets] / self.shape.volume
        return geometry.volumes[self.cells] / self.shape.volume
