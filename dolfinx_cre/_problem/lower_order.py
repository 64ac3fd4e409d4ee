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
    """Flag the members where adaptive integration finds a negative entry between the samples."""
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
    """Bound the least eigenvalue of a mass or Robin matrix from below, throughout each member."""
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
    """Give ∫ ψ φ_i φ_j for the bases of a weight and a field: (weight's nodes, nodes²)."""
    points, weights = shape.rule(weight_degree + 2 * degree)
    table = shape.basis(degree, points)
    pairs = (table[:, :, None] * table[:, None, :]).reshape(len(points), -1)
    return (shape.basis(weight_degree, points).T * weights) @ pairs


def _matrices(
    shape: ReferenceCell, degree: int, weights: Projection, rows: Selection
) -> np.ndarray:
    """Give ∫ W φ_i φ_j on some members: (n, components, components, nodes, nodes)."""
    products = np.tensordot(
        weights.values[rows], _triple_products(shape, weights.degree, degree), (1, 0)
    )
    return products.reshape(
        len(products), *[math.isqrt(products.shape[1])] * 2, *[shape.size(degree)] * 2
    )


class LowerOrder:
    """The mass and Robin terms m(u, v) for one degree, from their projected coefficients."""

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
        """Add m to some owned cells' (n, components, components, nodes, nodes) matrices."""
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
        """Give some cells' mass matrices, shaped as in `add_to`, and each facet's Robin matrix."""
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
        """Estimate the force of each owned cell's Robin terms under a unit displacement."""
        if self._robin is None:
            return np.zeros(self._mesh.num_owned)
        sizes = np.abs(self._robin.values).max(axis=(1, 2)) * self._mesh.reference.facet.volume
        return np.bincount(self._cells, sizes, self._mesh.num_owned)

    def missed_energies(self, values: np.ndarray) -> np.ndarray:
        """Bound what quadrature has missed of m(v, v) on each owned cell, for nodal values v."""
        mesh = self._mesh
        missed = np.zeros(mesh.num_owned)
        for cells, part in ((np.arange(mesh.num_owned), self._mass), (self._cells, self._robin)):
            if part is not None and part.missed is not None:
                hull = along_nodes(mesh.reference.to_bernstein(self._degree), values[cells])
                np.add.at(missed, cells, part.missed * np.abs(hull).max(axis=1).sum(axis=1) ** 2)
        return missed

    def _forces(self, fields: np.ndarray) -> np.ndarray:
        """Give m(v, φ_i) for (owned cells, nodes, components, k) fields v, in the same shape."""
        reference, degree, forces = self._mesh.reference, self._degree, np.zeros(fields.shape)
        if self._mass is not None and len(fields):
            for batch in batches(len(fields), 2**15 / fields[0].size, quiet=True):
                forces[batch] = _weighted(reference, degree, self._mass, batch, fields[batch])
        if self._robin is not None and len(self._cells):
            place = self._cells[:, None], reference.facet_nodes(degree)[self._facets]
            on_sides = _weighted(reference.facet, degree, self._robin, slice(None), fields[place])
            np.add.at(forces, place, on_sides)
        return forces

    def forces(self, values: np.ndarray) -> np.ndarray:
        """Give m(v, φ_i) for (owned cells, nodes, components) values v, in the same shape."""
        return self._forces(values[..., None])[..., 0]

    def diagonal(self) -> np.ndarray:
        """Give the diagonal m(φ_i, φ_i): (owned cells, nodes, components)."""
        reference, degree = self._mesh.reference, self._degree

        def of(shape: ReferenceCell, part: Projection) -> np.ndarray:
            points, weights = shape.rule(part.degree + 2 * degree)
            squares = shape.basis(degree, points) ** 2
            table = (shape.basis(part.degree, points).T * weights) @ squares
            return along_nodes(table.T, part.values[..., :: self._components + 1])

        diagonal = np.zeros((self._mesh.num_owned, reference.size(degree), self._components))
        if self._mass is not None:
            diagonal += of(reference, self._mass)
        if self._robin is not None:
            place = self._cells[:, None], reference.facet_nodes(degree)[self._facets]
            np.add.at(diagonal, place, of(reference.facet, self._robin))
        return diagonal

    def products(self, fields: np.ndarray) -> np.ndarray:
        """Give m between the k fields in (cells, nodes, components, k): (owned cells, k, k)."""
        fields = fields[self._mesh.owned]
        return np.einsum("cias,ciat->cst", fields, self._forces(fields))


def _weighted(
    shape: ReferenceCell, degree: int, part: Projection, rows: slice, fields: np.ndarray
) -> np.ndarray:
    """Give ∫ φ_i W v, for the n rows W of a projection and (n, nodes, components, k) fields v."""
    weights, m = part.values[rows], fields.shape[2]
    if part.degree == 0:
        moments = along_nodes(shape.mass(degree, degree), fields)
        return weights[..., None] * moments if m == 1 else weights.reshape(-1, 1, m, m) @ moments
    points, rule = shape.rule(part.degree + 2 * degree)
    table = shape.basis(degree, points)
    matrices = along_nodes(shape.basis(part.degree, points), weights)
    forces = matrices.reshape(len(fields), -1, m, m) @ along_nodes(table, fields)
    return along_nodes(table.T * rule, forces)
