"""The fit at a point as an integral: p(point) = ∫ K f, with K = W q and a quadratic q.

W is interpolated by cubics on pieces of the cells. The pieces are small beside the radius, so the
fit hardly depends on the mesh; and K is a polynomial on each, so every integral is exact.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._errors import InputError, describe_point
from .._expressions.leaves import Field
from .._expressions.points import Region
from .._kernels.sets import add_rows
from .._mesh.exchange import total
from .._mesh.geometry import adjugate
from .._mesh.reference import along_nodes
from .._runtime import batches
from .features import bounding_spheres
from .polynomials import FIT_DEGREE, Polynomials, weight
from .site import BULGE, Site, diameters

_WEIGHT_DEGREE = 3
# The largest diameter of a piece, as a share of the radius.
_PIECE = 0.65
# Flat cells would need ever more pieces. Fewer only make the weight rougher.
_MOST_PIECES = 30_000
# Below this share of its cell, a piece would be lost in the round-off of its coordinates.
_LEAST_RADIUS = 1e-6
_MOST_CONDITION = 1e7


class Projected(NamedTuple):
    """The L² projection K_h of the kernel on the polynomials of each cell.

    Attributes:
        left_out: (cells of the kernel,): at least ∫ (K − K_h)².
    """

    field: Field
    left_out: np.ndarray


class Kernel:
    """The function K of one site and radius. The construction and all methods are collective.

    Lengths inside are in units of the radius.

    Attributes:
        degree: the highest that it can be projected on.
        region: the owned cells on which it does not vanish.
        squares: (those cells,): ∫ K².
    """

    def __init__(self, site: Site, radius: float, degree: int) -> None:
        self._site, self._radius, self.degree = site, radius, degree
        self._model = model = site.model
        if radius < max(_LEAST_RADIUS * site.size, 5 * site.outside):
            raise self._refusal("is too small beside the cell, or the point's distance from it")
        if radius * _LEAST_RADIUS > site.reach:
            raise self._refusal("is over a million times the body's size")
        self._cells, self._corners, self._x = self._select(*self._subdivide())
        is_member = np.zeros(model.mesh.num_owned, dtype=bool)
        is_member[self._cells] = True
        self.region = Region(model.mesh).select(is_member, False)
        self._rows = np.searchsorted(self.region.cells, self._cells)
        self._integrate(*self._solve())
        self._projections: dict[tuple[int, int], Projected] = {}

    def _refusal(self, fault: str) -> InputError:
        return InputError(
            f"The radius {self._radius:.3g} at {describe_point(self._site.point)} {fault}. Give a "
            f"radius nearer to the cell's size, {self._site.size:.3g}, or refine the mesh there."
        )

    def _subdivide(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut the cells near the point into pieces. Give their cells, corners and nodes."""
        mesh, reference = self._model.mesh, self._model.reference
        degree, count = mesh.geometry.degree, len(reference.vertices)
        cells = self._site.near(self._radius)
        corners = np.tile(reference.vertices, (len(cells), 1, 1))
        x = (mesh.geometry.x[cells] - self._site.point) / self._radius
        children = reference.embedding(degree, 1) @ reference.children @ reference.vertices
        to_children = reference.basis(degree, children)
        while True:
            centres, radii = bounding_spheres(x)
            is_near = np.linalg.norm(centres, axis=1) < 1 + BULGE * radii
            cells, corners, x = cells[is_near], corners[is_near], x[is_near]
            is_large = diameters(x[:, :count]) > _PIECE
            wanted = mesh.comm.allreduce(int(is_large.sum())) * len(children)
            if not 0 < wanted <= _MOST_PIECES:
                return cells, corners, x
            cells = np.concatenate([cells[~is_large], cells[is_large].repeat(len(children))])
            corners, x = (
                np.concatenate(
                    [y[~is_large], (split @ y[is_large, None]).reshape(-1, *y.shape[1:])]
                )
                for y, split in ((corners, reference.children), (x, to_children))
            )

    def _at_nodes(self, x: np.ndarray, degree: int) -> np.ndarray:
        """Give the (n, nodes, dim) nodes of a degree in n pieces."""
        model = self._model
        return along_nodes(model.reference.embedding(degree, model.mesh.geometry.degree), x)

    def _select(
        self, cells: np.ndarray, corners: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Keep the pieces with a weight, in cells that join the point within the radius."""
        reference = self._model.reference
        has_weight = weight(self._at_nodes(x, _WEIGHT_DEGREE)) > 0
        local = along_nodes(reference.embedding(_WEIGHT_DEGREE, 1), corners)
        levels = (reference.vertices[reference.facet_vertices[:, 0]] * reference.facet_normals).sum(
            1
        )
        is_on_facet = np.abs(local @ reference.facet_normals.T - levels) < 1e-12
        members, rows = np.unique(cells, return_inverse=True)
        is_open = np.zeros((len(members), reference.num_facets), dtype=bool)
        np.logical_or.at(is_open, rows, (is_on_facet & has_weight[..., None]).any(axis=1))
        kept = self._site.connected(members, is_open)[rows] & has_weight.any(axis=1)
        return cells[kept], corners[kept], x[kept]

    def _determinants(self, x: np.ndarray, points: np.ndarray, is_affine: bool) -> np.ndarray:
        """Give |det J| at q points of the n maps that have these nodes."""
        reference, geometry = self._model.reference, self._model.mesh.geometry
        degree, dim = 0 if is_affine else geometry.determinant_degree, reference.dim
        table = reference.gradients(geometry.degree, reference.nodes(degree))
        jacobians = along_nodes(table.reshape(-1, x.shape[1]), x - x[:, :1])
        nodal = adjugate(jacobians.reshape(len(x), len(table), dim, dim))[1]
        return np.abs(nodal @ reference.basis(degree, points).T)

    def _samples(self, weights: int, degree: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Batches of pieces: their rows, a rule's points, and there the offsets, W and the measure.

        The rule is exact for a power of W times two quadratics, and for K times this degree.
        """
        reference, geometry = self._model.reference, self._model.mesh.geometry
        for is_affine in (True, False):
            (group,) = np.nonzero(geometry.is_affine[self._cells] == is_affine)
            if not len(group):
                continue
            quadratic = FIT_DEGREE * (1 if is_affine else geometry.degree)
            rule = max(weights * _WEIGHT_DEGREE + quadratic, _WEIGHT_DEGREE + degree) + quadratic
            points, shares = reference.rule(
                rule + (0 if is_affine else geometry.determinant_degree)
            )
            to_offsets, to_weights = (
                reference.basis(k, points) for k in (geometry.degree, _WEIGHT_DEGREE)
            )
            for batch in batches(len(group), 32768 / len(points), quiet=True):
                x = self._x[group[batch]]
                weighted = weight(self._at_nodes(x, _WEIGHT_DEGREE)) @ to_weights.T
                measure = self._determinants(x, points, is_affine) * shares
                yield group[batch], points, to_offsets @ x, weighted, measure

    def _solve(self) -> tuple[Polynomials, np.ndarray]:
        """q, from the normal equations ∫ W q m = m(point) for all quadratics m."""
        comm, reference = self._model.comm, self._model.reference
        if comm.allreduce(len(self._cells)) == 0:
            raise self._refusal("holds too little of the body for a fit")
        volumes = self._determinants(self._x, reference.centre, True)[:, 0]
        monomials = Polynomials(comm, self._at_nodes(self._x, _WEIGHT_DEGREE), volumes, FIT_DEGREE)
        gram = np.zeros((len(monomials.orders),) * 2)
        for _, _, offsets, weighted, measure in self._samples(1, 0):
            table = monomials(offsets)
            gram += (table * (weighted * measure).ravel()) @ table.T
        gram = total(comm, gram)
        least, *_, most = np.linalg.eigvalsh(gram)
        if not most < _MOST_CONDITION * least:
            raise self._refusal("holds too thin a part of the body for a fit")
        return monomials, np.linalg.solve(gram, monomials.at_point)

    def _integrate(self, monomials: Polynomials, factors: np.ndarray) -> None:
        """∫ K², and the moments of K against each cell's basis."""
        reference, degree = self._model.reference, self.degree
        sums = np.zeros((self.region.count, 1 + reference.size(degree)))
        for rows, points, offsets, weighted, measure in self._samples(2, degree):
            values = weighted * (factors @ monomials(offsets)).reshape(weighted.shape)
            own = (values * measure) @ reference.basis(degree, points)
            nodes = along_nodes(reference.embedding(degree, 1), self._corners[rows])
            moments = (own[:, None] @ reference.basis(degree, nodes))[:, 0]
            squares = (values**2 * measure).sum(axis=1)
            add_rows(sums, self._rows[rows], np.column_stack([squares, moments]))
        self.squares, self._moments = sums[:, 0] / self._radius**reference.dim, sums[:, 1:]

    def projected(self, degrees: tuple[int, int]) -> Projected:
        """Project K on a degree in affine cells, and on one no lower in bent ones."""
        if degrees not in self._projections:
            self._projections[degrees] = self._project(degrees)
        return self._projections[degrees]

    def _project(self, degrees: tuple[int, int]) -> Projected:
        mesh, reference = self._model.mesh, self._model.reference
        geometry, cells = mesh.geometry, self.region.cells
        top = degrees[not geometry.affine]
        values = np.zeros((mesh.num_owned, reference.size(top), 1))
        # The difference of two norms keeps only so many digits.
        left_out = (1 + 1e-13) * self.squares
        for is_affine, degree in zip((True, False), degrees, strict=True):
            (group,) = np.nonzero(geometry.is_affine[cells] == is_affine)
            points, shares = reference.rule(2 * degree + geometry.determinant_degree)
            table = reference.basis(degree, points)
            pairs = np.einsum("q,qi,qj->qij", shares, table, table)
            for batch in batches(len(group), 2**20 / pairs[0].size, quiet=True):
                rows = group[batch]
                scales = self._determinants(geometry.x[cells[rows]], points, is_affine)
                moments = self._moments[rows] @ reference.embedding(self.degree, degree)
                nodal = np.linalg.solve(np.tensordot(scales, pairs, 1), moments[..., None])
                left_out[rows] -= np.einsum("ci,ci->c", nodal[..., 0], moments)
                values[cells[rows]] = reference.embedding(top, degree) @ nodal
        metric = self._model.metric
        field = Field(mesh, metric, mesh.halo.extend(values), top, affine_degree=degrees[0])
        return Projected(field, np.maximum(left_out, 0))
