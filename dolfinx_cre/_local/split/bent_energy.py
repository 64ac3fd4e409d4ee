"""A proven upper bound of the energy of bent cells' symmetric stresses.

Everything is pulled back by the cell's Jacobian at the centre, so J is the identity on an affine
cell. The stress is a + c: a = D Jᵀ / det J for a polynomial D, and c is the curl that cancels the
skew part. Their products are polynomials over det J, (det J)³ and (det J)⁵.
"""

import functools

import numpy as np

from ... import _effort
from ..._kernels.lanes import WIDTH, empty_lanes, from_lanes, to_lanes
from ..._mesh.bending import most_over_rule, reciprocal_error
from ..._mesh.geometry import adjugate
from ..._problem.model import CellModel
from .bent_kernels import BLOCK, integrate_cone
from .boxes import Boxes
from .cones import line_basis
from .grading import Grading
from .symmetry import SkewSpace

# The usual sums of a², a c and c², over the energy.
_USUAL_SUMS = 1.0, -0.05, 0.1


def _most_energy(sums: tuple | np.ndarray, ratios: np.ndarray, left: list[int]) -> np.ndarray:
    """Bound energies by a rule's sums of a², a c and c², with `left` degrees in det J for each."""
    plain, mixed, curl = sums
    most_plain = plain * most_over_rule(ratios, 1, left[0])
    most_curl = curl * most_over_rule(ratios, 5, left[2])
    product = np.sqrt(most_plain * most_curl)
    error = reciprocal_error(ratios, 3, left[1]) * (product + np.sqrt(plain * curl))
    return most_plain + most_curl + 2 * np.minimum(mixed + error, product)


class BentEnergy:
    """Bounds the energies of stresses on the bent cells of one mesh, for one set of degrees.

    A stress is given by three arrays for n cells, as `parts`: the (n, rows, dim, nodes) values of
    two polynomials that add up to D, one at the nodes of `skew` and one at those of `flux_degree`;
    and the (n, components, nodes of `skew`) axial vector of D Jᵀ.
    """

    def __init__(
        self, model: CellModel, skew: SkewSpace, flux_degree: int, grading: Grading
    ) -> None:
        geometry, rows = model.mesh.geometry, model.components
        self._geometry, self._bending, self._grading = geometry, model.bending, grading
        self._reference = reference = geometry.reference
        self._boxes = boxes = Boxes(reference, rows)
        dim, slope = reference.dim, reference.total_degree(geometry.degree) - 1
        spins, strains = (dim * (dim - 1) // 2, dim * (dim + 1) // 2) if rows > 1 else (0, dim)
        smooth = dim + 1 + dim * spins
        self._sizes = dim, rows, spins, smooth, smooth + strains
        # On a box, the columns of J share their highest coefficient, which drops out of their
        # products.
        shared = not reference.is_simplex
        jacobian = boxes.degrees(reference.gradient_degree(geometry.degree), slope)
        cofactor = boxes.degrees(geometry.adjugate_degree, (dim - 1) * slope - shared * (dim - 2))
        self._determinant = boxes.degrees(
            geometry.determinant_degree, dim * slope - shared * (dim - 1)
        )
        flux = boxes.degrees(flux_degree)
        y = np.array([skew.cones.radial, skew.cones.lateral]) + jacobian
        self._plain = flux + jacobian
        self._curl = y - [1, 0] + self._determinant + cofactor if rows > 1 else self._plain
        self._degrees = np.max([self._plain, y * (rows > 1), self._determinant], axis=0).tolist()
        self._tables = self._nodal_tables(skew, flux_degree)
        nodal = zip((dim, rows * dim, spins), self._tables[0], strict=True)
        longest = 3 * len(self._tables[0][1]) * self._sizes[4] + 20 * BLOCK
        self._scratch = *(empty_lanes(k, len(table)) for k, table in nodal), empty_lanes(longest, 1)
        self._scratch[3][:] = 0
        self._rules: dict[tuple[int, int], tuple[tuple, list[int]]] = {}

    def _nodal_tables(self, skew: SkewSpace, flux_degree: int) -> list[tuple[np.ndarray, ...]]:
        """Give the `tables` of `integrate_cone` for each box."""
        reference, degree = self._reference, self._geometry.degree
        axes = self._boxes.nodes(self._degrees)
        t, on_facet, points = axes[0], self._boxes.on_facet(axes), self._boxes.points(axes)
        tables: list[tuple[np.ndarray, ...]] = []
        for box, grid in enumerate(points):  # one at a time, since they are large
            flat = grid.reshape(-1, reference.dim)
            slopes = reference.gradients(degree, flat).swapaxes(0, 1)
            geometry = np.concatenate([reference.basis(degree, flat)[None], slopes])
            flux = np.hstack([skew.on_cone(box, flat), reference.basis(flux_degree, flat)])
            bubbles = np.empty((0, len(skew.points)))
            if self._sizes[2]:
                bubbles = skew.cones.at(skew.right_inverse[:, :, box], t, on_facet)
                bubbles = np.ascontiguousarray(bubbles.reshape(len(bubbles), -1).T)
            tables.append(
                (np.ascontiguousarray(geometry.reshape(-1, geometry.shape[2])), flux, bubbles)
            )
        return tables

    def _rule(self, spare: int, pieces: int = 1) -> tuple[tuple, list[int]]:
        """Give `integrate_cone`'s rule, and its degrees in det J left for a², a c and c²."""
        if (spare, pieces) not in self._rules:
            products = [2 * self._plain, self._plain + self._curl, 2 * self._curl]
            degrees = (np.max(products, axis=0) + spare * self._determinant) | 1
            left = [
                int(((degrees - x) // np.maximum(self._determinant, 1)).min()) for x in products
            ]
            axes, weights = self._boxes.rule(degrees, pieces)
            tables = [
                np.ascontiguousarray(line_basis(degree, points).reshape(-1, degree + 1))
                for degree, points in zip([*self._degrees, self._degrees[1]], axes, strict=True)
            ]
            self._rules[spare, pieces] = (*tables, weights, pieces), left
        return self._rules[spare, pieces]

    @functools.cached_property
    def _to_bernstein(self) -> np.ndarray:
        """Tabulate the map from det J's nodal values to each box's Bernstein coefficients."""
        # A higher degree than its own brings the coefficients nearer to the values.
        boxes, degrees = self._boxes, (2 * self._determinant).clip(1, self._degrees).tolist()
        basis = self._reference.basis(int(self._determinant[1]), boxes.points(boxes.nodes(degrees)))
        basis = np.moveaxis(basis, -1, 0).reshape(basis.shape[-1], boxes.count, -1)
        return np.ascontiguousarray(
            boxes.hulls(basis, degrees, 1)[:, :, 0, 0, 0].transpose(1, 2, 0)
        )

    def _ratios(self, cells: np.ndarray) -> np.ndarray:
        """Bound the ratio of the most det J to the least in each box, as (boxes, n)."""
        nodes = self._reference.nodes(int(self._determinant[1]))
        hull = self._to_bernstein @ adjugate(self._bending.relative_jacobians(cells, nodes))[1].T
        least = np.maximum(hull.min(axis=1), self._bending.least[cells])
        return np.maximum(np.minimum(hull.max(axis=1), self._bending.most[cells]) / least, 1)

    def _spares(self, ratios: np.ndarray, allowed: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """Choose the rule's spare degrees in det J, so that (3, n) sums give at most `allowed`."""
        spares, is_open = np.zeros(len(ratios), dtype=int), np.ones(len(ratios), dtype=bool)
        for spare in range(_effort.MOST_SPARE_DEGREES):
            rule, left = self._rule(spare)
            is_open[is_open] = (
                _most_energy(sums[:, is_open], ratios[is_open], left) > allowed[is_open]
            )
            if rule[3].size > _effort.MOST_POINTS_IN_BOX or not is_open.any():
                break
            spares += is_open
        return spares

    def _squares(
        self, box: int, cells: np.ndarray, given: list, ratios: np.ndarray, spares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the (3, n) sums of a², a c and c² in one box, and the bounds of its energies."""
        sums, squares = np.empty((3, len(cells))), np.empty(len(cells))
        pieces = self._grading.pieces[cells]
        for spare, count in set(zip(spares.tolist(), pieces.tolist(), strict=True)):
            (rows,) = np.nonzero((spares == spare) & (pieces == count))
            (rule, left), groups = self._rule(spare, max(count, 1)), -(-len(rows) // WIDTH)
            weights = self._grading.weights(cells[rows], box, count).reshape(len(rows), 1, -1)
            lanes = tuple(
                to_lanes(x.reshape(len(rows), -1)).reshape(groups, *x.shape[1:], WIDTH)
                for x in (*(x[rows] for x in given), weights)
            )
            found = empty_lanes(groups, 3)
            integrate_cone(self._sizes, self._tables[box], lanes, rule, found, self._scratch)
            sums[:, rows] = from_lanes(found, len(rows)).T
            squares[rows] = _most_energy(sums[:, rows], ratios[rows], left)
        return sums, squares

    def norms(
        self, cells: np.ndarray, parts: tuple, roots: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """Bound n cells' energy norms from above.

        Args:
            cells: some owned ones.
            parts: their stress.
            roots: (n, strains, rows × dim): they take a stress to a vector with its energy's norm.
            shares: about each cell's energy, over that of the mean cell.
        """
        flux = np.concatenate(parts[:2], axis=3)
        given = [
            self._bending.relative_nodes(cells),
            flux.reshape(len(cells), -1, flux.shape[3]),
            parts[2],
            roots,
        ]
        total, slack = np.zeros(len(cells)), 1 + _effort.slack_of_energy(shares)
        usual = np.outer(_USUAL_SUMS if self._sizes[2] else (1, 0, 0), np.ones(len(cells)))
        for box, ratios in enumerate(self._ratios(cells)):
            spares = self._spares(ratios, slack, usual)
            sums, squares = self._squares(box, cells, given, ratios, spares)
            # The sums now tell which cells are far from usual, and what rule those need.
            allowed = slack * np.abs(sums[0] + 2 * sums[1] + sums[2])
            better = self._spares(ratios, allowed, sums)
            (rows,) = np.nonzero((squares > slack * allowed) & (better > spares))
            if len(rows):
                some = cells[rows], [x[rows] for x in given], ratios[rows], better[rows]
                squares[rows] = np.minimum(squares[rows], self._squares(box, *some)[1])
            total += squares
        return np.sqrt(np.maximum(total, 0))
