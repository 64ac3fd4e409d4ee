"""The bilinear form on nodal fields of any degree: cell matrices, stresses and energies."""

import functools
from collections.abc import Sequence

import numpy as np

from .._expressions.atoms import split_into_atoms
from .._expressions.graph import ZERO, Evaluator, Node, total_of
from .._expressions.leaves import per_cell
from .._expressions.points import Points, Region
from .._expressions.projection import project
from .._expressions.quotient import times
from .._kernels.jit import kernel
from .._kernels.lanes import WIDTH, empty_lanes, to_lanes
from .._mesh.bending import most_over_rule, reciprocal_error
from .._mesh.geometry import Selection
from .._mesh.reference import ReferenceCell, along_nodes
from .._runtime import batches
from .model import CellModel
from .strain_kernels import cell_energies, create_scratch
from .sum_factorisation import hexahedral_matrices

# The degree of the polynomials that stand in for a material which is no polynomial.
_FIT_DEGREE = 4
# Beyond this degree a rule gains no more for the reciprocal of det J.
_HIGHEST_RULE = 25


@kernel
def _pull_back(tensors: np.ndarray, inverses: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Give out[c, a, b, k, l] = scale K[k, i] C[a, i, b, j] K[l, j]. One C may stand for all."""
    components, dim = tensors.shape[1:3]
    out = np.empty((len(scales), components, components, dim, dim))
    for c in range(len(scales)):
        tensor, inverse = tensors[c if len(tensors) > 1 else 0], inverses[c]
        for a in range(components):
            for b in range(a + 1):
                for k in range(dim):
                    # Written out, because loops of length 2 or 3 cost more than their bodies.
                    third = inverse[k, dim - 1] * (dim - 2)
                    x = inverse[k, 0] * tensor[a, 0, b, 0] + inverse[k, 1] * tensor[a, 1, b, 0]
                    y = inverse[k, 0] * tensor[a, 0, b, 1] + inverse[k, 1] * tensor[a, 1, b, 1]
                    z = inverse[k, 0] * tensor[a, 0, b, -1] + inverse[k, 1] * tensor[a, 1, b, -1]
                    x += third * tensor[a, -1, b, 0]
                    y += third * tensor[a, -1, b, 1]
                    z = (z + third * tensor[a, -1, b, -1]) * (dim - 2)
                    for n in range(dim):
                        value = x * inverse[n, 0] + y * inverse[n, 1] + z * inverse[n, dim - 1]
                        out[c, a, b, k, n] = out[c, b, a, n, k] = value * scales[c]
    return out


def has_reference_tensors(model: CellModel) -> bool:
    """Tell whether each cell's matrices are combinations of a few reference matrices."""
    return model.mesh.geometry.affine and not model.material.varies


def mean_tensors(model: CellModel, cells: Selection) -> np.ndarray:
    """Pull the mean material back at the centre: (n, components, components, dim, dim)."""
    geometry, material = model.mesh.geometry, model.material
    tensors = material.as_tensor(material.of(material.mean, cells))
    return _pull_back(tensors, geometry.inverse[cells], geometry.scale[cells])


def reference_tensor_matrices(model: CellModel, cells: Selection, degree: int) -> np.ndarray:
    """Give the `stiffness_matrices` of affine cells with the mean material."""
    weights, table = mean_tensors(model, cells), model.reference.stiffness(degree)
    size = model.mesh.dim**2
    products = weights.reshape(-1, size) @ table.reshape(size, -1)
    return products.reshape(*weights.shape[:3], *table.shape[2:])


def _pulled_back_tensors(
    model: CellModel, cells: Selection, local: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Pull C back, times a rule's weights: (n, points, components, components, dim, dim)."""
    points = Points(model.mesh, cells, local[None])
    (count, size), dim, components = points.shape, model.mesh.dim, model.components
    inverse, scale = points.metric
    tensors = model.material.as_tensor(model.material.at(points))
    if tensors.shape[:2] != (1, 1):
        tensors = np.broadcast_to(tensors, (count, size, *tensors.shape[2:]))
    return _pull_back(
        np.array(tensors.reshape(-1, *tensors.shape[2:]), order="C"),
        np.array(np.broadcast_to(inverse, (count, size, dim, dim)).reshape(-1, dim, dim)),
        np.array(np.broadcast_to(scale * weights, (count, size))).ravel(),
    ).reshape(count, size, components, components, dim, dim)


def stiffness_matrices(model: CellModel, cells: Selection, degree: int, rule: int) -> np.ndarray:
    """Give ∫ C grad u : grad v on some cells: (n, components, components, nodes, nodes)."""
    if has_reference_tensors(model):
        return reference_tensor_matrices(model, cells, degree)
    local, weights = model.reference.rule(rule)
    pulled = _pulled_back_tensors(model, cells, local, weights)
    (count, size), dim, components = pulled.shape[:2], model.mesh.dim, model.components
    reference, nodes = model.reference, model.reference.size(degree)
    by_axes = dim == 3 and not reference.is_simplex and degree > 2
    gradients = np.empty(0) if by_axes else reference.gradients(degree, local)
    matrices = np.empty((count, components, components, nodes, nodes))
    for a, b in zip(*np.tril_indices(components), strict=True):
        if by_axes:
            matrices[:, a, b] = hexahedral_matrices(reference, degree, rule, pulled[:, :, a, b])
        else:
            fluxes = (pulled[:, :, a, b] @ gradients).reshape(count, size * dim, nodes)
            matrices[:, a, b] = gradients.reshape(size * dim, nodes).T @ fluxes
        if a != b:
            matrices[:, b, a] = matrices[:, a, b].swapaxes(1, 2)
    return matrices


def strains_at(model: CellModel, points: Points, values: np.ndarray, degree: int) -> np.ndarray:
    """Give the (n, q, strains) of (n, nodes, components) values, at points that all cells share."""
    (count, size), dim = points.shape, model.mesh.dim
    table = model.reference.gradients(degree, points.coordinates[0]).reshape(size * dim, -1)
    slopes = along_nodes(table, values - values[:, :1]).reshape(count, size, dim, values.shape[2])
    gradients = points.metric[0].swapaxes(2, 3) @ slopes
    basis = model.material.basis.swapaxes(1, 2)
    flat = gradients.reshape(count * size, basis[0].size) @ basis.reshape(len(basis), -1).T
    return flat.reshape(count, size, len(basis))


def stresses_from(model: CellModel, points: Points, strains: np.ndarray) -> np.ndarray:
    """Apply the material to (n, q, strains) strains at some points."""
    stiffness = model.material.at(points)
    if stiffness.shape[:2] == (1, 1):
        return (strains.reshape(-1, strains.shape[2]) @ stiffness[0, 0]).reshape(strains.shape)
    return (strains[:, :, None] @ stiffness)[:, :, 0]


class StrainCells:
    """Some owned cells that share a quadrature rule, as `strain_kernels` take them."""

    def __init__(self, model: CellModel, degree: int, cells: Selection, rule: int | None) -> None:
        """Pack the cells into lanes. Affine ones with a constant material need no rule."""
        reference, geometry, material = model.reference, model.mesh.geometry, model.material
        points, self.tables = _strain_tables(reference, geometry.degree, degree, rule)
        x = geometry.x[cells]
        stiffness = material.at(Points(model.mesh, cells, points[None]))
        self.lanes = tuple(
            to_lanes(y.reshape(len(y), -1)).reshape(-1, y.shape[1], y[0, 0].size, WIDTH)
            for y in ((x - x[:, :1]).swapaxes(1, 2), stiffness)
        )
        self.scratch = create_scratch(self.tables, reference.dim, model.components)

    def energies(self, values: np.ndarray) -> np.ndarray:
        """Give each cell's strain energy, for (n, nodes, components) values."""
        found = empty_lanes(len(self.lanes[0]))
        values = np.require(values, np.float64, ["C", "W"])
        cell_energies(self.tables[:2], self.lanes, values, self.scratch, found)
        return found.ravel()[: len(values)]


@functools.cache
def _strain_tables(
    reference: ReferenceCell, geometry_degree: int, degree: int, rule: int | None
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    if rule is None:  # the gradient's coefficients in an orthonormal basis serve as points
        lower, points = reference.gradient_degree(degree), reference.centre
        root = np.linalg.cholesky(reference.mass(lower, lower)).T
        table = np.tensordot(root, reference.derivative(degree), 1)
    else:
        points, weights = reference.rule(rule)
        table = reference.gradients(degree, points) * np.sqrt(weights)[:, None, None]
    geometry, field = (
        x.reshape(-1, x.shape[2]) for x in (reference.gradients(geometry_degree, points), table)
    )
    return points, tuple(np.array(x, order="C") for x in (geometry, field, field.T))


def plain_cells(model: CellModel) -> np.ndarray:
    """Flag the owned cells that are affine and have a constant material."""
    return model.mesh.geometry.is_affine[model.mesh.owned] & (not model.material.varies)


def strain_energies(
    model: CellModel,
    values: np.ndarray,
    degree: int,
    first: int = 0,
    rules: np.ndarray | None = None,
) -> np.ndarray:
    """Give ∫ C ε : ε of an (n, nodes, components) field, on the owned of n cells from `first`.

    `rules` are the quadrature degrees of those cells.
    """
    is_plain = plain_cells(model)[first : first + len(values)]
    rules = np.where(is_plain, -1, model.stiffness_rule(degree) if rules is None else rules)
    energies = np.empty(len(rules))
    for rule in np.unique(rules).tolist():
        (group,) = np.nonzero(rules == rule)
        points = len(model.reference.rule(rule)[1]) if model.material.varies else 1
        for batch in batches(len(group), 8192 / points, quiet=first > 0):
            rows = group[batch]
            cells = StrainCells(model, degree, first + rows, None if rule < 0 else rule)
            energies[rows] = cells.energies(values[rows])
    return energies


def lower_order_energies(model: CellModel, values: np.ndarray, degree: int) -> np.ndarray:
    """Give m(v, v) of the mass and Robin terms on each owned cell, rounded up. Collective."""
    if not model.has_lower_order:
        return np.zeros(model.mesh.num_owned)
    terms = model.lower_order(degree)
    products = terms.products(values[..., None])[:, 0, 0]
    return np.maximum(products + terms.missed_energies(values), 0)


def energies(model: CellModel, values: np.ndarray, degree: int) -> np.ndarray:
    """Give a(v, v) on each owned cell, with a fixed rule where the material varies. Collective."""
    return strain_energies(model, values, degree) + lower_order_energies(model, values, degree)


def energies_at_most(model: CellModel, values: np.ndarray, degree: int) -> np.ndarray:
    """Bound a(v, v) on each owned cell, the proven error of quadrature included. Collective."""
    geometry, material_degree = model.mesh.geometry, model.material.degree
    if material_degree is None:
        strain = _varying_energies(model, values, degree)
    elif geometry.affine:
        rule = 2 * model.reference.gradient_degree(degree) + material_degree
        strain = strain_energies(model, values, degree, rules=np.full(model.mesh.num_owned, rule))
    else:
        # The density is a polynomial that is not negative, over det J.
        slopes = model.reference.gradient_degree(degree) + geometry.side_vector_degree
        rule, step, ratio = (
            2 * slopes + material_degree,
            geometry.determinant_degree,
            model.bending.ratio,
        )
        most = max((_HIGHEST_RULE - rule) // step, 4)
        spares = np.sum(
            [reciprocal_error(ratio, 1, k) > 5e-3 * max(k - 2, 1) for k in range(most)], axis=0
        )
        strain = strain_energies(model, values, degree, rules=rule + spares * step)
        strain *= np.choose(spares, [most_over_rule(ratio, 1, k) for k in range(most + 1)])
    return np.maximum(strain, 0) + lower_order_energies(model, values, degree)


def _varying_energies(model: CellModel, values: np.ndarray, degree: int) -> np.ndarray:
    field, scale = model.field(values, degree), model.metric.scale
    slots = [(i, j) for i in range(model.components) for j in range(model.mesh.dim)]
    gradient = [field.node(i, (j,)) for i, j in slots]
    weight = scale
    if not model.mesh.geometry.affine:
        # 1 / x lies below its chord, which gives a polynomial in place of the division by det J.
        gradient, centre = times(gradient, scale), model.mesh.geometry.scale[model.mesh.owned]
        least, most = model.bending.least * centre, model.bending.most * centre
        weight = per_cell(least + most, model.mesh) - scale
        weight /= per_cell(least * most, model.mesh)
    slopes, terms = dict(zip(slots, gradient, strict=True)), model.bilinear.cells
    keys = [(test, trial) for test in slots for trial in slots]
    region, entries = Region(model.mesh), [terms.get(key, ZERO) for key in keys]

    def density(material: Sequence[Node]) -> Node:
        factors = dict(zip(keys, material, strict=True))
        stresses = (total_of(factors[i, j] * slopes[j] for j in slots) for i in slots)
        return total_of(slopes[i] * x for i, x in zip(slots, stresses, strict=True)) * weight

    if degree <= model.degree + 1 and model.mesh.geometry.affine:
        mean = project(region, [density(entries)], 0, with_remainder=False)
        missed = 0 if mean.missed is None else mean.missed
        return mean.values[:, 0, 0] * model.reference.volume + missed
    # Enclosures of a density of high degree would take very many pieces.
    split = split_into_atoms(entries).items()
    return np.sum([_integral_at_most(region, atom, density(x)) for atom, x in split], axis=0)


def _integral_at_most(region: Region, factor: Node, polynomial: Node) -> np.ndarray:
    """Bound ∫ f d by ∫ (Π f) d + ‖f − Π f‖ ‖d‖, on each owned cell's reference. Collective."""
    assert polynomial.degree is not None
    fit = project(region, [factor], _FIT_DEGREE if factor.degree is None else factor.degree)
    is_exact = fit.remainder is None
    other = fit.degree if is_exact else max(fit.degree, polynomial.degree)
    points, weights = region.shape.rule(polynomial.degree + other)
    table, evaluate = region.shape.basis(fit.degree, points), Evaluator([polynomial])
    integrals = np.empty(region.count)
    for batch in batches(region.count, 16384 / len(points), quiet=True):
        samples = evaluate(region.points(batch, points[None]))[..., 0]
        integrals[batch] = (samples * (fit.values[batch, :, 0] @ table.T)) @ weights
        if fit.remainder is not None:
            integrals[batch] += np.sqrt(np.abs(fit.remainder[batch, 0, 0]) * (samples**2 @ weights))
    return integrals
