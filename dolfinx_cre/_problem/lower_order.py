"""The terms of a(u, v) without gradients: mass, elastic foundations and Robin conditions."""

import functools
import math

import numpy as np

from .._errors import InputError, UnsupportedError, refuse_anywhere
from .._expressions.definiteness import is_semidefinite, least_eigenvalues
from .._expressions.graph import ZERO, Evaluator, Node, apply, common_degree, total_of, where
from .._expressions.identities import antisymmetric_part, obeys
from .._expressions.points import Region
from .._expressions.projection import Projection, project
from .._mesh.cells import Cells
from .._mesh.exchange import anywhere
from .._mesh.geometry import Selection
from .._mesh.reference import ReferenceCell, along_nodes
from .._runtime import batches
from .forms import Form
from .integrand import VALUE


def _dips_below_zero(region: Region, diagonal: list[Node]) -> np.ndarray:
    """(members,): where adaptive integration finds a negative entry between the samples."""
    negative = total_of(where(apply("positive", -node), -node, ZERO) for node in diagonal)
    means = project(region, [negative, total_of(diagonal)], 0).values[:, 0]
    return means[:, 0] > 1e-12 * np.abs(means[:, 1])


def check_lower_order(mesh: Cells, components: int, form: Form) -> tuple[bool, list[str]]:
    """Refuse terms that are seen to be non-symmetric or negative. Collective.

    Returns:
        Whether there are any terms, and why they may not be covered if a proof is missing.
    """
    slots = [(i, VALUE) for i in range(components)]
    found, unproven = False, []
    for name, terms, region in (
        ("mass", form.cells, Region(mesh)),
        ("Robin", form.sides, Region(mesh, form.covered)),
    ):
        nodes = [terms.get((test, trial), ZERO) for test in slots for trial in slots]
        if all(node is ZERO for node in nodes):
            continue
        found = True
        points = region.shape.rule(0 if common_degree(nodes) == 0 else 8)[0]
        evaluate = Evaluator(nodes)
        faults = np.zeros((3, region.count), dtype=bool)
        for batch in batches(region.count, 16384 / len(points)):
            samples = evaluate(region.points(batch, points[None]))
            faults[0, batch] = ~np.isfinite(samples).all(axis=(1, 2))
            samples = np.nan_to_num(samples, posinf=0, neginf=0)
            noise = 1e-12 * np.abs(samples).max(axis=(1, 2))
            samples = samples.reshape(-1, len(points), components, components)
            faults[1, batch] = np.abs(samples - samples.swapaxes(2, 3)).max(axis=(1, 2, 3)) > noise
            faults[2, batch] = np.linalg.eigvalsh(samples).min(axis=(1, 2)) < -noise
        if common_degree(nodes) != 0 and not anywhere(mesh.comm, faults):
            proven = obeys(region, nodes, antisymmetric_part(components))
            proven &= is_semidefinite(region, nodes)
            if place := mesh.place_of_any(region.cells[~proven]):
                faults[2] |= _dips_below_zero(region, nodes[:: components + 1])
                unproven.append(
                    f"the {name} term could not be proven symmetric and non-negative throughout "
                    f"the cell at {place}. Interpolate its coefficient into a DG0 Function."
                )
        complaints = (
            (InputError, "The {} term of a is NaN or infinite at {}. Check its coefficient."),
            (UnsupportedError, "a is non-symmetric in its {} term at {}. Make it symmetric."),
            (
                UnsupportedError,
                "a may be indefinite: its {} term is negative at {}, as in a Helmholtz or "
                "buckling problem. Only non-negative terms are covered; check its sign.",
            ),
        )
        for bad, (kind, text) in zip(faults, complaints, strict=True):
            place = mesh.place(region.cells[bad.argmax()]) if bad.any() else None
            refuse_anywhere(mesh.comm, kind, place and text.format(name, place))
    return found, unproven


def least_springs(region: Region, entries: list[Node]) -> np.ndarray:
    """(members,): at most the least eigenvalue of a mass or Robin matrix, anywhere in each."""
    if common_degree(entries) != 0:
        return least_eigenvalues(region, entries)
    size, everyone = math.isqrt(len(entries)), slice(0, region.count)
    values = Evaluator(entries)(region.points(everyone, region.shape.centre[None]))
    if size == 1:
        return values[:, 0, 0]
    eigenvalues = np.linalg.eigvalsh(values.reshape(-1, size, size))
    return eigenvalues[:, 0] - 1e-12 * eigenvalues[:, -1]


@functools.cache
def _triple_products(shape: ReferenceCell, weight_degree: int, degree: int) -> np.ndarray:
    """(weight's nodes, nodes²): ∫ ψ φ_i φ_j."""
    points, weights = shape.rule(weight_degree + 2 * degree)
    table = shape.basis(degree, points)
    pairs = (table[:, :, None] * table[:, None, :]).reshape(len(points), -1)
    return (shape.basis(weight_degree, points).T * weights) @ pairs


def _matrices(
    shape: ReferenceCell, degree: int, weights: Projection, rows: Selection
) -> np.ndarray:
    """(n, components, components, nodes, nodes): ∫ W φ_i φ_j on some members."""
    products = np.tensordot(
        weights.values[rows], _triple_products(shape, weights.degree, degree), (1, 0)
    )
    return products.reshape(
        len(products), *[math.isqrt(products.shape[1])] * 2, *[shape.size(degree)] * 2
    )


class LowerOrder:
    """Their cell matrices for one degree, from the projections of their coefficients."""

    def __init__(
        self, sides: Region, degree: int, mass: Projection | None, robin: Projection | None
    ) -> None:
        self._mesh, self._degree, self._mass, self._robin = sides.mesh, degree, mass, robin
        self._cells, self._facets = sides.cells, sides.facets
        self._components = math.isqrt(
            max((x.values.shape[2] for x in (mass, robin) if x), default=1)
        )
        self._rows = np.full((sides.mesh.num_owned, sides.mesh.reference.num_facets), -1)
        self._rows[sides.cells, sides.facets] = np.arange(sides.count)

    def add_to(self, matrices: np.ndarray, cells: Selection) -> None:
        """Add to some owned cells' (n, components, components, nodes, nodes) matrices."""
        reference, degree = self._mesh.reference, self._degree
        if self._mass is not None:
            matrices += _matrices(reference, degree, self._mass, cells)
        if self._robin is not None:
            axes = np.arange(matrices.shape[1])
            for rows, nodes in zip(self._rows[cells].T, reference.facet_nodes(degree), strict=True):
                if not (hit := np.flatnonzero(rows >= 0)).size:
                    continue
                place = np.ix_(hit, axes, axes, nodes, nodes)
                matrices[place] += _matrices(reference.facet, degree, self._robin, rows[hit])

    def matrices(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the mass, like `add_to`'s, and those of the Robin terms on each facet."""
        reference, degree, m = self._mesh.reference, self._degree, self._components
        mass = np.zeros((len(cells), m, m, *[reference.size(degree)] * 2))
        robin = np.zeros(
            (len(cells), reference.num_facets, m, m, *[reference.facet.size(degree)] * 2)
        )
        if self._mass is not None:
            mass = _matrices(reference, degree, self._mass, cells)
        if self._robin is not None:
            rows = self._rows[cells]
            robin[rows >= 0] = _matrices(reference.facet, degree, self._robin, rows[rows >= 0])
        return mass, robin

    def spring_sizes(self) -> np.ndarray:
        """(owned cells,): about the force of the Robin terms under a unit displacement."""
        if self._robin is None:
            return np.zeros(self._mesh.num_owned)
        sizes = np.abs(self._robin.values).max(axis=(1, 2)) * self._mesh.reference.facet.volume
        return np.bincount(self._cells, sizes, self._mesh.num_owned)

    def missed_energies(self, values: np.ndarray) -> np.ndarray:
        """(owned cells,): the most that quadrature can have missed of m(v, v), for nodal values."""
        mesh = self._mesh
        missed = np.zeros(mesh.num_owned)
        for cells, part in ((np.arange(mesh.num_owned), self._mass), (self._cells, self._robin)):
            if part is not None and part.missed is not None:
                hull = along_nodes(mesh.reference.to_bernstein(self._degree), values[cells])
                np.add.at(missed, cells, part.missed * np.abs(hull).max(axis=1).sum(axis=1) ** 2)
        return missed

    def _add_forces(self, fields: np.ndarray, forces: np.ndarray) -> None:
        """Add m(v, φ_i), for (owned cells, nodes, components, k) fields v."""
        reference, degree = self._mesh.reference, self._degree
        if self._mass is not None:
            for batch in batches(len(forces), 2**15 / fields[0].size if len(forces) else 1, True):
                weights = self._mass.values[batch]
                forces[batch] += _weighted(
                    reference, degree, weights, self._mass.degree, fields[batch]
                )
        if self._robin is not None and len(self._cells):
            place = self._cells[:, None], reference.facet_nodes(degree)[self._facets]
            weights, own = self._robin.values, self._robin.degree
            np.add.at(
                forces, place, _weighted(reference.facet, degree, weights, own, fields[place])
            )

    def forces(self, values: np.ndarray) -> np.ndarray:
        """(owned cells, nodes, components): m(v, φ_i), for nodal values of the same shape."""
        forces = np.zeros((*values.shape, 1))
        self._add_forces(values[..., None], forces)
        return forces[..., 0]

    def diagonal(self) -> np.ndarray:
        """(owned cells, nodes, components): m(φ_i, φ_i)."""
        reference, degree = self._mesh.reference, self._degree

        def of(shape: ReferenceCell, part: Projection) -> np.ndarray:
            points, weights = shape.rule(part.degree + 2 * degree)
            table = (shape.basis(part.degree, points).T * weights) @ shape.basis(
                degree, points
            ) ** 2
            return along_nodes(table.T, part.values[..., :: self._components + 1])

        diagonal = np.zeros((self._mesh.num_owned, reference.size(degree), self._components))
        if self._mass is not None:
            diagonal += of(reference, self._mass)
        if self._robin is not None:
            place = self._cells[:, None], reference.facet_nodes(degree)[self._facets]
            np.add.at(diagonal, place, of(reference.facet, self._robin))
        return diagonal

    def products(self, fields: np.ndarray) -> np.ndarray:
        """(owned cells, k, k) between the k fields in (cells, nodes, components, k)."""
        fields = fields[self._mesh.owned]
        forces = np.zeros(fields.shape)
        self._add_forces(fields, forces)
        return np.einsum("cias,ciat->cst", fields, forces)


def _weighted(
    shape: ReferenceCell, degree: int, weights: np.ndarray, weight_degree: int, fields: np.ndarray
) -> np.ndarray:
    """∫ φ_i W v, for (n, nodes, components²) matrices W and (n, nodes, components, k) fields v."""
    m = fields.shape[2]
    if weight_degree == 0:
        moments = along_nodes(shape.mass(degree, degree), fields)
        return weights[..., None] * moments if m == 1 else weights.reshape(-1, 1, m, m) @ moments
    points, rule = shape.rule(weight_degree + 2 * degree)
    table = shape.basis(degree, points)
    matrices = along_nodes(shape.basis(weight_degree, points), weights)
    forces = matrices.reshape(len(fields), -1, m, m) @ along_nodes(table, fields)
    return along_nodes(table.T * rule, forces)
