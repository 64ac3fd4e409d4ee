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
from .problem import Problem
from .strain_kernels import cell_energies, create_scratch
from .sum_factorisation import hexahedral_matrices

# That of the polynomials which stand in for a material that is none.
_FIT_DEGREE = 4


@kernel
def _pull_back(tensors: np.ndarray, inverses: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """out[c, a, b, k, l] = scale K[k, i] C[a, i, b, j] K[l, j]. One tensor may stand for all."""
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


def has_reference_tensors(problem: Problem) -> bool:
    """Whether each cell's matrices are combinations of a few reference matrices."""
    return problem.mesh.geometry.affine and not problem.material.varies


def mean_tensors(problem: Problem, cells: Selection) -> np.ndarray:
    """As `pulled_back_tensors` at the centre alone, with the mean material."""
    geometry, material = problem.mesh.geometry, problem.material
    tensors = material.as_tensor(material.of(material.mean, cells))
    return _pull_back(tensors, geometry.inverse[cells], geometry.scale[cells])


def reference_tensor_matrices(problem: Problem, cells: Selection, degree: int) -> np.ndarray:
    """Stiffness matrices of affine cells, with the mean material; see `stiffness_matrices`."""
    weights, table = mean_tensors(problem, cells), problem.reference.stiffness(degree)
    size = problem.mesh.dim**2
    products = weights.reshape(-1, size) @ table.reshape(size, -1)
    return products.reshape(*weights.shape[:3], *table.shape[2:])


def pulled_back_tensors(
    problem: Problem, cells: Selection, local: np.ndarray, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """(n, points, components, components, dim, dim): C for reference gradients and volumes."""
    points = Points(problem.mesh, cells, local[None])
    (count, size), dim, components = points.shape, problem.mesh.dim, problem.components
    inverse, scale = points.metric
    tensors = problem.material.as_tensor(problem.material.at(points))
    if tensors.shape[:2] != (1, 1):
        tensors = np.broadcast_to(tensors, (count, size, *tensors.shape[2:]))
    return _pull_back(
        np.array(tensors.reshape(-1, *tensors.shape[2:]), order="C"),
        np.array(np.broadcast_to(inverse, (count, size, dim, dim)).reshape(-1, dim, dim)),
        np.array(np.broadcast_to(scale * weights, (count, size))).ravel(),
    ).reshape(count, size, components, components, dim, dim)


def stiffness_matrices(problem: Problem, cells: Selection, degree: int, rule: int) -> np.ndarray:
    """(n, components, components, nodes, nodes): ∫ C grad u : grad v on some cells."""
    if has_reference_tensors(problem):
        return reference_tensor_matrices(problem, cells, degree)
    local, weights = problem.reference.rule(rule)
    pulled = pulled_back_tensors(problem, cells, local, weights)
    (count, size), dim, components = pulled.shape[:2], problem.mesh.dim, problem.components
    reference, nodes = problem.reference, problem.reference.size(degree)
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


def strains_at(problem: Problem, points: Points, values: np.ndarray, degree: int) -> np.ndarray:
    """(n, q, strains) at points that all cells share, from (n, nodes, components) values."""
    (count, size), dim = points.shape, problem.mesh.dim
    table = problem.reference.gradients(degree, points.coordinates[0]).reshape(size * dim, -1)
    slopes = along_nodes(table, values - values[:, :1]).reshape(count, size, dim, values.shape[2])
    gradients = points.metric[0].swapaxes(2, 3) @ slopes
    basis = problem.material.basis.swapaxes(1, 2)
    flat = gradients.reshape(count * size, basis[0].size) @ basis.reshape(len(basis), -1).T
    return flat.reshape(count, size, len(basis))


def stresses_from(problem: Problem, points: Points, strains: np.ndarray) -> np.ndarray:
    """(n, q, strains): the material applied to strains at the same points."""
    stiffness = problem.material.at(points)
    if stiffness.shape[:2] == (1, 1):
        return (strains.reshape(-1, strains.shape[2]) @ stiffness[0, 0]).reshape(strains.shape)
    return (strains[:, :, None] @ stiffness)[:, :, 0]


class StrainCells:
    """Some owned cells that share a quadrature rule, as `strain_kernels` take them."""

    def __init__(self, problem: Problem, degree: int, cells: Selection, rule: int | None) -> None:
        """No rule is needed for affine cells with a constant material."""
        reference, geometry, material = problem.reference, problem.mesh.geometry, problem.material
        points, self.tables = _strain_tables(reference, geometry.degree, degree, rule)
        x = geometry.x[cells]
        stiffness = material.at(Points(problem.mesh, cells, points[None]))
        self.lanes = tuple(
            to_lanes(y.reshape(len(y), -1)).reshape(-1, y.shape[1], y[0, 0].size, WIDTH)
            for y in ((x - x[:, :1]).swapaxes(1, 2), stiffness)
        )
        self.scratch = create_scratch(self.tables, reference.dim, problem.components)

    def energies(self, values: np.ndarray) -> np.ndarray:
        """(n,) for their (n, nodes, components) values."""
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


def plain_cells(problem: Problem) -> np.ndarray:
    """(owned cells,): the affine ones with a constant material."""
    return problem.mesh.geometry.is_affine[problem.mesh.owned] & (not problem.material.varies)


def strain_energies(
    problem: Problem,
    values: np.ndarray,
    degree: int,
    first: int = 0,
    rules: np.ndarray | None = None,
) -> np.ndarray:
    """∫ C ε : ε of an (n, nodes, components) field, on the owned ones of n cells from `first`.

    `rules` are the quadrature degrees of those cells.
    """
    is_plain = plain_cells(problem)[first : first + len(values)]
    rules = np.where(is_plain, -1, problem.stiffness_rule(degree) if rules is None else rules)
    energies = np.empty(len(rules))
    for rule in np.unique(rules).tolist():
        (group,) = np.nonzero(rules == rule)
        points = len(problem.reference.rule(rule)[1]) if problem.material.varies else 1
        for batch in batches(len(group), 8192 / points, quiet=first > 0):
            rows = group[batch]
            cells = StrainCells(problem, degree, first + rows, None if rule < 0 else rule)
            energies[rows] = cells.energies(values[rows])
    return energies


def lower_order_energies(problem: Problem, values: np.ndarray, degree: int) -> np.ndarray:
    """(owned cells,): m(v, v) of the mass and Robin terms, rounded up. Collective."""
    if not problem.has_lower_order:
        return np.zeros(problem.mesh.num_owned)
    terms = problem.lower_order(degree)
    products = terms.products(values[..., None])[:, 0, 0]
    return np.maximum(products + terms.missed_energies(values), 0)


def energies(problem: Problem, values: np.ndarray, degree: int) -> np.ndarray:
    """(owned cells,): a(v, v), with a fixed rule where the material varies. Collective."""
    return strain_energies(problem, values, degree) + lower_order_energies(problem, values, degree)


def energies_at_most(problem: Problem, values: np.ndarray, degree: int) -> np.ndarray:
    """As `energies`, but with the proven error of quadrature added. Collective."""
    if problem.material.varies:
        strain = _varying_energies(problem, values, degree)
    elif problem.mesh.geometry.affine:
        strain = strain_energies(problem, values, degree)
    else:
        # The density is a polynomial that is not negative, over det J.
        geometry, ratio = problem.mesh.geometry, problem.bending.ratio
        spares = np.sum([reciprocal_error(ratio, 1, k) > 5e-3 for k in range(4)], axis=0)
        slopes = problem.reference.gradient_degree(degree) + geometry.side_vector_degree
        rules = 2 * slopes + spares * geometry.determinant_degree
        strain = strain_energies(problem, values, degree, rules=rules)
        strain *= np.choose(spares, [most_over_rule(ratio, 1, k) for k in range(5)])
    return np.maximum(strain, 0) + lower_order_energies(problem, values, degree)


def _varying_energies(problem: Problem, values: np.ndarray, degree: int) -> np.ndarray:
    field, scale = problem.field(values, degree), problem.terminals.metric.scale
    slots = [(i, j) for i in range(problem.components) for j in range(problem.mesh.dim)]
    gradient = [field.node(i, (j,)) for i, j in slots]
    weight = scale
    if not problem.mesh.geometry.affine:
        # 1 / x lies below its chord, which gives a polynomial in place of the division by det J.
        gradient, centre = times(gradient, scale), problem.mesh.geometry.scale[problem.mesh.owned]
        least, most = problem.bending.least * centre, problem.bending.most * centre
        weight = per_cell(least + most, problem.mesh) - scale
        weight /= per_cell(least * most, problem.mesh)
    slopes, terms = dict(zip(slots, gradient, strict=True)), problem.bilinear.cells
    keys = [(test, trial) for test in slots for trial in slots]
    region, entries = Region(problem.mesh), [terms.get(key, ZERO) for key in keys]

    def density(material: Sequence[Node]) -> Node:
        factors = dict(zip(keys, material, strict=True))
        stresses = (total_of(factors[i, j] * slopes[j] for j in slots) for i in slots)
        return total_of(slopes[i] * x for i, x in zip(slots, stresses, strict=True)) * weight

    if degree <= problem.degree + 1 and problem.mesh.geometry.affine:
        mean = project(region, [density(entries)], 0, with_remainder=False)
        missed = 0 if mean.missed is None else mean.missed
        return mean.values[:, 0, 0] * problem.reference.volume + missed
    # Enclosures of a density of high degree would take very many pieces.
    split = split_into_atoms(entries).items()
    return np.sum([_integral_at_most(region, atom, density(x)) for atom, x in split], axis=0)


def _integral_at_most(region: Region, factor: Node, polynomial: Node) -> np.ndarray:
    """(owned cells,): ∫ f d ≤ ∫ (Π f) d + ‖f − Π f‖ ‖d‖, on the reference cell. Collective."""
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
