"""A proven upper bound of the energy of bent cells' symmetric stresses.

Everything is pulled back by the cell's Jacobian at the centre, so J is the identity on an affine
cell. The stress is a + c: a = D Jᵀ / det J for a polynomial D, and c is the curl that cancels the
skew part. Their products are polynomials over det J, (det J)³ and (det J)⁵.
"""

import functools

import numpy as np

from ..._kernels.lanes import WIDTH, empty_lanes, from_lanes, to_lanes
from ..._mesh.bending import most_over_rule, reciprocal_error
from ..._mesh.geometry import adjugate
from ..._mesh.reference import reference_simplex
from ..._problem.model import CellModel
from .bent_kernels import BLOCK, integrate_cone
from .cones import box_rule, box_to_facet, cone_points, cones, line_basis, line_nodes
from .symmetry import SkewSpace

# The rule gains degrees for 1 / (det J)⁵ until its proven error there is below this share. The
# curl has a tenth of the energy at most, and the other terms have more degrees to spare.
_RULE_ERROR = 0.06
_MOST_POINTS, _MOST_SPARE = 40_000, 12


class BentEnergy:
    """Bounds the energies of stresses on the bent cells of one mesh, for one set of degrees.

    A stress is given by three arrays for n cells, as `parts`: the (n, rows, dim, nodes) values of
    two polynomials that add up to D, one at the nodes of `skew` and one at those of `flux_degree`;
    and the (n, components, nodes of `skew`) axial vector of D Jᵀ.
    """

    def __init__(self, model: CellModel, skew: SkewSpace, flux_degree: int) -> None:
        geometry, rows = model.mesh.geometry, model.components
        self._geometry, self._bending = geometry, model.bending
        self._reference = reference = geometry.reference
        dim, slope = reference.dim, reference.total_degree(geometry.degree) - 1
        spins, strains = (dim * (dim - 1) // 2, dim * (dim + 1) // 2) if rows > 1 else (0, dim)
        smooth = dim + 1 + dim * spins
        self._sizes = dim, rows, spins, smooth, smooth + strains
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
        self._degrees = np.max([self._plain, y * (rows > 1), self._determinant], axis=0).tolist()
        self._tables = self._nodal_tables(skew, flux_degree)
        nodal = zip((dim, rows * dim, spins), self._tables[0], strict=True)
        longest = 3 * len(self._tables[0][1]) * self._sizes[4] + 20 * BLOCK
        self._scratch = *(empty_lanes(k, len(table)) for k, table in nodal), empty_lanes(longest, 1)
        self._scratch[3][:] = 0
        self._rules: dict[int, tuple[tuple, list[int]]] = {}

    def _nodal_tables(self, skew: SkewSpace, flux_degree: int) -> list[tuple[np.ndarray, ...]]:
        """Give the `tables` of `integrate_cone` for each cone."""
        reference, degree = self._reference, self._geometry.degree
        t, lateral = map(line_nodes, self._degrees)
        on_facet = box_to_facet(reference, lateral, lateral)
        points = cone_points(reference, t, on_facet)
        count, flat = len(points), points.reshape(len(points), -1, reference.dim)
        slopes = reference.gradients(degree, flat).swapaxes(1, 2)
        geometry = np.concatenate([reference.basis(degree, flat)[:, None], slopes], axis=1)
        own = np.moveaxis(skew.basis(points), 0, -1).reshape(*flat.shape[:2], -1)
        flux = np.dstack([own, reference.basis(flux_degree, flat)])
        bubbles = np.empty((count, 0, len(skew.points)))
        if self._sizes[2]:
            bubbles = skew.cones.at(skew.right_inverse, t, on_facet).transpose(2, 1, 3, 4, 0)
        return [
            tuple(
                np.ascontiguousarray(x[cone].reshape(-1, x.shape[-1]))
                for x in (geometry, flux, bubbles)
            )
            for cone in range(count)
        ]

    def _rule(self, spare: int) -> tuple[tuple, list[int]]:
        """Give `integrate_cone`'s rule, and its degrees in det J left for a², a c and c²."""
        if spare not in self._rules:
            products = [2 * self._plain, self._plain + self._curl, 2 * self._curl]
            degrees = (np.max(products, axis=0) + spare * self._determinant) | 1
            left = [
                int(((degrees - x) // np.maximum(self._determinant, 1)).min()) for x in products
            ]
            axes, weights = box_rule(self._reference, *degrees.tolist())
            tables = [
                np.ascontiguousarray(line_basis(degree, points).reshape(-1, degree + 1))
                for degree, points in zip([*self._degrees, self._degrees[1]], axes, strict=True)
            ]
            self._rules[spare] = (*tables, weights), left
        return self._rules[spare]

    @functools.cached_property
    def _to_bernstein(self) -> np.ndarray:
        """Tabulate the map from det J's nodal values to each cone's Bernstein coefficients."""
        line, reference = reference_simplex(1), self._reference
        # A higher degree than its own brings the coefficients nearer to the values.
        space = cones(reference, *(2 * self._determinant).clip(1, self._degrees).tolist())
        along = line.to_bernstein(space.radial) @ space.radial_basis(line.nodes(space.radial)[:, 0])
        basis = np.moveaxis(reference.basis(int(self._determinant[1]), space.points), -1, 0)
        table = along @ basis @ reference.facet.to_bernstein(space.lateral).T
        return np.ascontiguousarray(table.reshape(*table.shape[:2], -1).transpose(1, 2, 0))

    def _ratios(self, cells: np.ndarray) -> np.ndarray:
        """Bound the ratio of the most det J to the least in each cone, as (cones, n)."""
        nodes = self._reference.nodes(int(self._determinant[1]))
        hull = self._to_bernstein @ adjugate(self._bending.relative_jacobians(cells, nodes))[1].T
        least = np.maximum(hull.min(axis=1), self._bending.least[cells])
        return np.maximum(np.minimum(hull.max(axis=1), self._bending.most[cells]) / least, 1)

    def _spares(self, ratios: np.ndarray) -> np.ndarray:
        """Choose how many degrees in det J the rule has to spare, for each ratio of det J."""
        power, allowed = (5, _RULE_ERROR) if self._sizes[2] else (1, _RULE_ERROR / 100)
        spares, is_open = np.zeros(len(ratios), dtype=int), np.ones(len(ratios), dtype=bool)
        for spare in range(_MOST_SPARE):
            rule, left = self._rule(spare)
            is_open[is_open] = reciprocal_error(ratios[is_open], power, left[2]) > allowed
            if rule[3].size > _MOST_POINTS or not is_open.any():
                break
            spares += is_open
        return spares

    def _squares(self, cone: int, spare: int, given: list, ratios: np.ndarray) -> np.ndarray:
        """Bound n cells' energies in one cone from above."""
        (rule, left), count = self._rule(spare), len(ratios)
        groups = -(-count // WIDTH)
        lanes = tuple(
            to_lanes(x.reshape(count, -1)).reshape(groups, *x.shape[1:], WIDTH) for x in given
        )
        sums = empty_lanes(groups, 3)
        integrate_cone(self._sizes, self._tables[cone], lanes, rule, sums, self._scratch)
        plain, mixed, curl = from_lanes(sums, count).T
        most_plain = plain * most_over_rule(ratios, 1, left[0])
        most_curl = curl * most_over_rule(ratios, 5, left[2])
        product = np.sqrt(most_plain * most_curl)
        error = reciprocal_error(ratios, 3, left[1]) * (product + np.sqrt(plain * curl))
        return most_plain + most_curl + 2 * np.minimum(mixed + error, product)

    def norms(self, cells: np.ndarray, parts: tuple, roots: np.ndarray) -> np.ndarray:
        """Bound n cells' energy norms from above, with (n, strains, rows × dim) `roots`."""
        flux = np.concatenate(parts[:2], axis=3)
        given = [
            self._bending.relative_nodes(cells),
            flux.reshape(len(cells), -1, flux.shape[3]),
            parts[2],
            roots,
        ]
        squares = np.zeros(len(cells))
        for cone, ratios in enumerate(self._ratios(cells)):
            spares = self._spares(ratios)
            for spare in np.unique(spares).tolist():
                (rows,) = np.nonzero(spares == spare)
                squares[rows] += self._squares(cone, spare, [x[rows] for x in given], ratios[rows])
        return np.sqrt(np.maximum(squares, 0))
