"""The values of bent cells' symmetric stresses, and a proven upper bound of their energy.

Everything is pulled back by the cell's Jacobian at the centre, so J is the identity on an affine
cell. The stress is a + c: a = D Jᵀ / det J for a polynomial D, and c is the curl that cancels the
skew part. Their products are polynomials over det J, (det J)³ and (det J)⁵.
"""

import functools

import numpy as np

from ..._kernels.lanes import WIDTH, empty_lanes, to_lanes
from ..._mesh.bending import Bending, most_over_rule, reciprocal_error
from ..._mesh.geometry import Geometry, adjugate
from ..._mesh.reference import reference_simplex
from .bent_kernels import integrate_cones
from .cones import cone_rule, cones
from .symmetry import SkewSpace, curl_table

# The rule gains degrees for 1 / (det J)⁵ until its proven error there is below this share. The
# curl has a tenth of the energy at most, and the other terms have more degrees to spare.
_RULE_ERROR = 0.06
_MOST_POINTS = 40_000


class BentEnergy:
    """For one mesh and one set of degrees.

    A stress is given by three arrays for n cells, as `parts`: the (n, rows, dim, nodes) values of
    two polynomials that add up to D, one at the nodes of `skew` and one at those of `flux_degree`;
    and the (n, components, nodes of `skew`) axial vector of D Jᵀ.

    Attributes:
        batch_size: how many cells to pass at a time.
    """

    def __init__(
        self, geometry: Geometry, bending: Bending, skew: SkewSpace, flux_degree: int, rows: int
    ) -> None:
        self._bending, self._skew = bending, skew
        self._reference = reference = geometry.reference
        dim, slope = reference.dim, reference.total_degree(geometry.degree) - 1
        self._counts = rows, (dim * (dim - 1) // 2 if rows > 1 else 0)

        # Pairs of degrees, in t and along the facet. On a box, the columns of J share their
        # highest coefficient, which drops out of their products.
        shared = not reference.is_simplex
        jacobian = np.array([slope, reference.gradient_degree(geometry.degree)])
        cofactor = np.array([(dim - 1) * slope - shared * (dim - 2), geometry.adjugate_degree])
        self._determinant = np.array(
            [dim * slope - shared * (dim - 1), geometry.determinant_degree]
        )
        flux = np.array([reference.total_degree(flux_degree), flux_degree])
        y = np.array([skew.cones.radial, skew.cones.lateral]) + jacobian
        self._plain = flux + jacobian
        self._curl = y - [1, 0] + self._determinant + cofactor if rows > 1 else self._plain
        self._cones = cones(
            reference, *np.max([flux, y * (rows > 1), self._determinant], axis=0).tolist()
        )

        points = self._cones.points
        carried = reference.basis(flux_degree, points.reshape(-1, dim)).T
        self._flux_table = np.vstack([skew.basis(points).reshape(len(skew.points), -1), carried])
        slopes = reference.gradients(geometry.determinant_degree, points.reshape(-1, dim)).T
        self._determinant_slopes = slopes.reshape(len(slopes), -1)
        table = curl_table(dim).reshape(dim * dim, -1) * (rows > 1)
        self._curl_entries = *map(np.ascontiguousarray, np.nonzero(table)), table[table != 0]
        self.batch_size = max(2**15 / points[..., 0].size, 1)

    @functools.cached_property
    def _right_inverse(self) -> np.ndarray:
        space, nodes = self._cones, self._reference.facet.nodes(self._cones.lateral)
        fields = self._skew.cones.at(self._skew.right_inverse, space.t, nodes)
        return fields.reshape(len(fields), -1)

    def _fields(self, cells: np.ndarray, parts: tuple) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's (n, fields, cones, t, facet nodes), and det J at its nodes."""
        space, dim, count = self._cones, self._reference.dim, len(cells)
        grid = space.points.shape[:-1]
        jacobians = self._bending.jacobian_entries(cells, space.points.reshape(-1, dim))
        nodes = self._reference.nodes(int(self._determinant[1]))
        determinants = adjugate(self._bending.relative_jacobians(cells, nodes))[1]
        flux = np.concatenate(parts[:2], axis=3).reshape(-1, len(self._flux_table))
        fields = [jacobians, flux @ self._flux_table]
        if self._counts[1]:
            bubbles = parts[2].reshape(-1, len(self._right_inverse)) @ self._right_inverse
            bubbles = bubbles.reshape(count, -1, dim, jacobians.shape[-1])
            y = np.einsum("cikq,cmkq->cmiq", jacobians, bubbles).reshape(count, -1, *grid)
            fields += [determinants @ self._determinant_slopes, y, space.gradient(y)]
        return np.concatenate([x.reshape(count, -1, *grid) for x in fields], axis=1), determinants

    @functools.cache  # noqa: B019  (a few small tables)
    def _rule(self, spare: int) -> tuple[tuple[np.ndarray, ...], list[int]]:
        """A grid's tables, and the degrees in det J that it has left for a², a c and c²."""
        products = [2 * self._plain, self._plain + self._curl, 2 * self._curl]
        degrees = (np.max(products, axis=0) + spare * self._determinant) | 1
        left = [int(((degrees - x) // np.maximum(self._determinant, 1)).min()) for x in products]
        return self._grid(*cone_rule(self._reference, *map(int, degrees))), left

    def _grid(self, t: np.ndarray, on_facet: np.ndarray, weights: np.ndarray) -> tuple:
        """The bases in t and on the facet, and the weights, for whole lanes of rays."""
        padding = -len(on_facet) % WIDTH
        across = to_lanes(self._reference.facet.basis(self._cones.lateral, on_facet))
        along = np.ascontiguousarray(self._cones.radial_basis(t))
        return along, across, np.pad(weights, ((0, 0), (0, padding)))

    def _integrate(
        self,
        fields: np.ndarray,
        chosen: np.ndarray,
        grid: tuple,
        roots: np.ndarray,
        samples: np.ndarray | None = None,
    ) -> np.ndarray:
        """(3, chosen cones), which are numbered cell by cell."""
        _, size, _, nodes, _ = fields.shape
        scratch = empty_lanes(nodes), empty_lanes(size, len(grid[0])), empty_lanes(5, 27)
        sums = empty_lanes(len(chosen), 3)
        integrate_cones(
            tuple(range(self._reference.dim)),
            self._counts,
            self._curl_entries,
            fields,
            chosen,
            grid,
            np.ascontiguousarray(roots),
            sums,
            np.empty((0, 0, 0, 0)) if samples is None else samples,
            scratch,
        )
        return sums.sum(axis=2).T

    @functools.cached_property
    def _to_bernstein(self) -> np.ndarray:
        """Takes the nodal values of det J to its Bernstein coefficients in each cone."""
        space, line, reference = self._cones, reference_simplex(1), self._reference
        along = line.to_bernstein(space.radial) @ space.radial_basis(line.nodes(space.radial)[:, 0])
        basis = np.moveaxis(reference.basis(int(self._determinant[1]), space.points), -1, 0)
        return (along @ basis @ reference.facet.to_bernstein(space.lateral).T).reshape(
            len(basis), -1
        )

    def _ratios(self, cells: np.ndarray, determinants: np.ndarray) -> np.ndarray:
        """(n × cones,): the most that det J varies by in each cone."""
        hull = (determinants @ self._to_bernstein).reshape(
            len(cells) * self._reference.num_facets, -1
        )
        cells = np.repeat(cells, self._reference.num_facets)
        least = np.maximum(hull.min(axis=1), self._bending.least[cells])
        return np.maximum(np.minimum(hull.max(axis=1), self._bending.most[cells]) / least, 1)

    def norms(self, cells: np.ndarray, parts: tuple, roots: np.ndarray) -> np.ndarray:
        """(n,): no less than the energy norms, with (n, strains, rows × dim) `roots`."""
        fields, determinants = self._fields(cells, parts)
        ratios = self._ratios(cells, determinants)
        squares, waiting = np.empty(len(ratios)), np.arange(len(ratios))
        power, allowed = (5, _RULE_ERROR) if self._counts[1] else (1, _RULE_ERROR / 100)
        for spare in range(13):
            grid, left = self._rule(spare)
            is_done = reciprocal_error(ratios[waiting], power, left[2]) <= allowed
            is_done |= spare == 12 or grid[2].size > _MOST_POINTS
            now, waiting = waiting[is_done], waiting[~is_done]
            if len(now):
                plain, mixed, curl = self._integrate(fields, now, grid, roots)
                most_plain = plain * most_over_rule(ratios[now], 1, left[0])
                most_curl = curl * most_over_rule(ratios[now], 5, left[2])
                product = np.sqrt(most_plain * most_curl)
                error = reciprocal_error(ratios[now], 3, left[1]) * (
                    product + np.sqrt(plain * curl)
                )
                squares[now] = most_plain + most_curl + 2 * np.minimum(mixed + error, product)
            if len(waiting) == 0:
                break
        return np.sqrt(np.maximum(squares, 0).reshape(len(cells), -1).sum(axis=1))

    def values(
        self, cells: np.ndarray, parts: tuple, t: np.ndarray, on_facet: np.ndarray
    ) -> np.ndarray:
        """(n, cones, t, facet points, rows, dim): the stress on a grid of `cone_points`."""
        fields, entries = self._fields(cells, parts)[0], self._counts[0] * self._reference.dim
        grid = self._grid(t, on_facet, np.zeros((len(t), len(on_facet))))
        every = np.arange(len(cells) * self._reference.num_facets)
        samples = np.empty((len(every), len(t), entries, grid[2].shape[1]))
        self._integrate(fields, every, grid, np.zeros((len(cells), 1, entries)), samples)
        samples = samples[..., : len(on_facet)].swapaxes(2, 3)
        return samples.reshape(
            len(cells), -1, len(t), len(on_facet), self._counts[0], entries // self._counts[0]
        )
