"""The bilinear form on nodal fields of any degree: cell matrices, stresses and energies."""

from collections.abc import Sequence

import numpy as np

from .._expressions.definiteness import split_into_atoms
from .._expressions.graph import ZERO, Evaluator, Node, total_of
from .._expressions.leaves import per_cell
from .._expressions.points import Points, Region
from .._expressions.projection import project
from .._expressions.quotient import times
from .._kernels.jit import kernel
from .._mesh.bending import most_over_rule, reciprocal_error
from .._mesh.exchange import largest
from .._mesh.geometry import Selection
from .._mesh.reference import along_nodes
from .._runtime import batches
from .problem import Problem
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


def reference_tensor_matrices(problem: Problem, cells: Selection, degree: int) -> np.ndarray:
    """Stiffness matrices of affine cells, with the mean material; see `stiffness_matrices`."""
    geometry, material = problem.mesh.geometry, problem.material
    tensors = material.as_tensor(material.of(material.mean, cells))
    weights = _pull_back(tensors, geometry.inverse[cells], geometry.scale[cells])
    table = problem.reference.stiffness(degree)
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


def strain_energies(
    problem: Problem, values: np.ndarray, degree: int, first: int = 0, rule: int | None = None
) -> np.ndarray:
    """∫ C ε : ε of an (n, nodes, components) field, on the owned ones of n cells from `first`."""
    if has_reference_tensors(problem):
        rule = 2 * problem.reference.gradient_degree(degree)
    elif rule is None:
        rule = problem.stiffness_rule(degree)
    local, weights = problem.reference.rule(rule)
    energies = np.empty(min(len(values), problem.mesh.num_owned - first))
    for batch in batches(len(energies), 8192 / len(local), quiet=first > 0):
        points = Points(problem.mesh, slice(first + batch.start, first + batch.stop), local[None])
        strains = strains_at(problem, points, values[batch], degree)
        density = np.einsum("cqs,cqs->cq", strains, stresses_from(problem, points, strains))
        energies[batch] = (density * points.metric[1]) @ weights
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
        worst = np.array([largest(problem.comm, ratio)])
        spare = next((k for k in range(4) if reciprocal_error(worst, 1, k) < 5e-3), 4)
        slopes = problem.reference.gradient_degree(degree) + geometry.side_vector_degree
        rule = 2 * slopes + spare * geometry.determinant_degree
        strain = strain_energies(problem, values, degree, rule=rule)
        strain *= most_over_rule(ratio, 1, spare)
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

    if degree <= problem.degree + 1:
        mean = project(region, [density(entries)], 0, with_remainder=False)
        missed = 0 if mean.missed is None else mean.missed
        return mean.values[:, 0, 0] * problem.reference.volume + missed
    # Enclosures of a field of high degree would take very many pieces.
    split = split_into_atoms(entries)
    parts = [
        _integral_at_most(region, atom, density([entry.get(atom, ZERO) for entry in split]))
        for atom in {atom: None for entry in split for atom in entry}
    ]
    return np.sum(parts, axis=0)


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
