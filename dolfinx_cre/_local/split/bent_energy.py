"""A proven upper bound of the energy of bent cells' symmetric stresses.

Everything is pulled back by the cell's Jacobian at the centre, so J is the identity on an affine
cell. The stress is a + c: a = D Jᵀ / det J for a polynomial D, and c is the curl that cancels the
skew part. Their products are polynomials over det J, (det J)³ and (det J)⁵.
"""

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
        self._hulls: dict[int, np.ndarray] = {}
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

    def _rule(self, spare: int, pieces: int) -> tuple[tuple, list[int]]:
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

    def _to_bernstein(self, pieces: int) -> np.ndarray:
        """Tabulate det J's Bernstein coefficients as (boxes, pieces, coefficients, its nodes)."""
        if pieces not in self._hulls:
            # A higher degree than its own brings the coefficients nearer to the values.
            boxes, degrees = self._boxes, (2 * self._determinant).clip(1, self._degrees).tolist()
            points = boxes.points(boxes.nodes(degrees))
            basis = np.moveaxis(self._reference.basis(int(self._determinant[1]), points), -1, 0)
            hulls = boxes.hulls(basis.reshape(len(basis), boxes.count, -1), degrees, pieces)
            hulls = hulls.reshape(*hulls.shape[:2], -1, hulls.shape[5])
            self._hulls[pieces] = np.ascontiguousarray(np.moveaxis(hulls, 0, 3))
        return self._hulls[pieces]

    def _ratios(self, box: int, cells: np.ndarray, values: np.ndarray, pieces: int) -> np.ndarray:
        """Bound the most that det J varies by in a piece of a box, from its (n, nodes) values."""
        hull = self._to_bernstein(pieces)[box] @ values.T
        least = np.maximum(hull.min(axis=1), self._bending.least[cells])
        ratios = np.minimum(hull.max(axis=1), self._bending.most[cells]) / least
        return ratios.max(axis=0, initial=1)

    def _spares(
        self, ratios: np.ndarray, allowed: np.ndarray, sums: np.ndarray, pieces: int
    ) -> np.ndarray:
        """Choose the rule's spare degrees in det J, so that (3, n) sums give at most `allowed`."""
        spares, is_open = np.zeros(len(ratios), dtype=int), np.ones(len(ratios), dtype=bool)
        for spare in range(_effort.MOST_SPARE_DEGREES):
            rule, left = self._rule(spare, pieces)
            most = _most_energy(sums[:, is_open], ratios[is_open], left)
            is_open[is_open] = most > allowed[is_open]
            if rule[3].size > pieces * _effort.MOST_POINTS_IN_BOX or not is_open.any():
                break
            spares += is_open
        return spares

    def _squares(
        self, box: int, cells: np.ndarray, given: list, goal: tuple, least_pieces: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the (3, n) sums of a², a c and c² in one box, and the bounds of its energies.

        `goal` has the sums that are expected, and the most that the bounds should then be.
        """
        (*fields, determinants), (expected, allowed) = given, goal
        sums, squares = np.empty((3, len(cells))), np.empty(len(cells))
        counts = np.maximum(self._grading.pieces[cells], least_pieces)
        for pieces in np.unique(counts).tolist():
            (group,) = np.nonzero(counts == pieces)
            ratios = self._ratios(box, cells[group], determinants[group], pieces)
            spares = self._spares(ratios, allowed[group], expected[:, group], pieces)
            for spare in np.unique(spares).tolist():
                rows, (rule, left) = group[spares == spare], self._rule(spare, pieces)
                weights = self._grading.weights(cells[rows], box, pieces).reshape(len(rows), 1, -1)
                lanes = tuple(
                    to_lanes(x.reshape(len(rows), -1)).reshape(
                        -(-len(rows) // WIDTH), *x.shape[1:], WIDTH
                    )
                    for x in (*(x[rows] for x in fields), weights)
                )
                found = empty_lanes(len(lanes[0]), 3)
                integrate_cone(self._sizes, self._tables[box], lanes, rule, found, self._scratch)
                sums[:, rows] = from_lanes(found, len(rows)).T
                squares[rows] = _most_energy(sums[:, rows], ratios[spares == spare], left)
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
        nodes = self._reference.nodes(int(self._determinant[1]))
        given = [
            self._bending.relative_nodes(cells),
            flux.reshape(len(cells), -1, flux.shape[3]),
            parts[2],
            roots,
            adjugate(self._bending.relative_jacobians(cells, nodes))[1],
        ]
        total, slack = np.zeros(len(cells)), 1 + _effort.slack_of_energy(shares)
        usual = np.outer(_USUAL_SUMS if self._sizes[2] else (1, 0, 0), np.ones(len(cells)))
        for box in range(self._boxes.count):
            sums, squares = self._squares(box, cells, given, (usual, slack))
            # The sums now tell which cells are far from usual. Those get a rule that suits them,
            # and if no degree does, as in a corner of nearly 180°, many small pieces.
            allowed = slack * np.abs(sums[0] + 2 * sums[1] + sums[2])
            for excess, pieces in _effort.SECOND_RULES[self._reference.dim]:
                (rows,) = np.nonzero(squares > excess * slack * allowed)
                if len(rows):
                    some = cells[rows], [x[rows] for x in given], (sums[:, rows], allowed[rows])
                    squares[rows] = np.minimum(squares[rows], self._squares(box, *some, pieces)[1])
            total += squares
        return np.sqrt(np.maximum(total, 0))
