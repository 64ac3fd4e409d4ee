"""Expressions with det J in the denominator, as every gradient on a bent cell has.

Disc arithmetic would need many pieces for them. But their numerators are polynomials, or at least
tame, and the range of det J says how well a rule follows its reciprocal.
"""

from collections.abc import Sequence

import numpy as np

from .._kernels.small import fold
from .._mesh.bending import reciprocal_error
from .._runtime import batches
from .atoms import is_smooth, split_into_atoms
from .fitting import fit_formula
from .graph import ONE, ZERO, Evaluator, Node, common_degree, ordered, where
from .leaves import nodal
from .points import Region
from .projection import Projection, fit_matrices, project

# By dimension, the range of degrees for the fits to formulas.
_FIT_DEGREES = {2: (6, 10), 3: (4, 6)}
# A rule follows the reciprocal of det J to about this share.
_MISSED = 0.05


def times(roots: Sequence[Node], factor: Node) -> list[Node]:
    """Multiply expressions by a node, and cancel one division by that node in each term."""
    divided: dict[Node, Node] = {}

    def product(node: Node) -> Node:
        return divided[node] if node in divided else node * factor

    for node in ordered(roots):
        operands = node.operands
        if node.kind == "divide" and operands[1] is factor:
            divided[node] = operands[0]
        elif not any(operand in divided for operand in operands):
            continue
        elif node.kind == "add":
            divided[node] = product(operands[0]) + product(operands[1])
        elif node.kind == "multiply":
            first, second = operands if operands[0] in divided else operands[::-1]
            divided[node] = divided[first] * second
        elif node.kind == "divide" and operands[0] in divided:
            divided[node] = divided[operands[0]] / operands[1]
        elif node.kind == "where":
            divided[node] = where(operands[0], product(operands[1]), product(operands[2]))
    return [product(root) for root in roots]


def is_divided(roots: Sequence[Node], divisor: Node) -> bool:
    """Tell whether any part of the expressions is divided by a node."""
    return any(node.kind == "divide" and node.operands[1] is divisor for node in ordered(roots))


def _products_above(region: Region, polynomials: Sequence[Node]) -> np.ndarray:
    """Bound p pᵀ from above on each member, for a vector p of k polynomials: (members, k, k).

    By Ehlich and Zeller, one of degree n is at most √2 times its largest value at 2 n Chebyshev
    points. That holds along each axis of a box, which collapses onto a simplex.
    """
    shape, evaluate, count = region.shape, Evaluator(polynomials), len(polynomials)
    line = (np.polynomial.chebyshev.chebpts1(2 * (common_degree(polynomials) or 1)) + 1) / 2
    points = np.stack(np.meshgrid(*[line] * shape.dim), axis=-1).reshape(-1, shape.dim)
    if shape.is_simplex:
        points[:, 1:] *= np.cumprod(1 - points[:, :-1], axis=1)
    products = np.empty((region.count, count, count))
    for batch in batches(region.count, 16384 / len(points), quiet=True):
        samples = evaluate(region.points(batch, points[None]))
        mean = samples.mean(axis=1, keepdims=True)
        swings = count * 2**shape.dim * np.abs(samples - mean).max(axis=1) ** 2
        products[batch] = _gram_of_sum(
            [mean * mean.swapaxes(1, 2), swings[..., None] * np.eye(count)]
        )
    return products


def _gram_of_sum(grams: Sequence[np.ndarray]) -> np.ndarray:
    """Bound the (n, k, k) Gram matrices of a sum from above, given those of its terms."""
    sizes = np.sqrt(np.abs(np.einsum("tcii->tc", np.array(grams))))[..., None, None]
    return sizes.sum(axis=0) * np.sum(grams / np.where(sizes > 0, sizes, 1), axis=0)


def _nearest_polynomials(
    region: Region, nodes: Sequence[Node], degree: int
) -> tuple[list[Node], Projection | None]:
    """Put fits of a degree in place of the parts that are no polynomials. Collective.

    The second result has the `remainder` and the `unbounded` pieces that this leaves, if any.
    """
    sums, grams, unbounded, share = [ZERO] * len(nodes), [], np.zeros(region.count), 0.0
    for atom, factors in split_into_atoms(nodes, np.inf).items():
        if atom is not ONE:
            above, is_plain = _products_above(region, factors), is_smooth([atom])
            fit = fit_formula(region, atom, degree) if is_plain else project(region, [atom], degree)
            assert fit.remainder is not None and fit.unbounded is not None
            grams.append(np.abs(fit.remainder) * above)
            unbounded += fit.unbounded * np.sqrt(np.einsum("cii->c", above))
            share += fit.unbounded_share
            values = np.zeros((region.mesh.num_owned, fit.values.shape[1]))
            values[region.cells] = fit.values[..., 0]
            atom = nodal(values, fit.degree, region.mesh)
        sums = [total + atom * factor for total, factor in zip(sums, factors, strict=True)]
    if not grams:
        return list(nodes), None
    return sums, Projection(degree, np.empty(0), _gram_of_sum(grams), None, unbounded, share)


def project_quotient(
    region: Region,
    nodes: Sequence[Node],
    determinant: Node,
    determinant_range: tuple[np.ndarray, np.ndarray],
    degrees: tuple[int, int],
) -> Projection:
    """Fit polynomials by one rule, and bound what that leaves out. Collective.

    The remainder is orthogonal to the polynomials under the rule, but not exactly.

    Args:
        region: some cells.
        nodes: the expressions.
        determinant: |det J|, or 1 if nothing is divided by that.
        determinant_range: its least and greatest values, each (members,).
        degrees: the fit's degree, and that of the test functions which `quadrature_error` is for.
    """
    assert determinant.degree is not None
    shape, (degree, test_degree), (least, most) = region.shape, degrees, determinant_range
    fit_degree = int(np.clip(degree + 1, *_FIT_DEGREES[shape.dim]))
    numerators, near = _nearest_polynomials(region, times(nodes, determinant), fit_degree)
    top = max(degree + determinant.degree, common_degree(numerators) or 0)
    step, ratios = max(determinant.degree, 1), most / least
    # Where det J varies much, the rule gains degrees, or the lower bound would lose much.
    spare = max(top - test_degree, 0) // step
    added = np.sum([reciprocal_error(ratios, 1, spare + k) > _MISSED for k in range(3)], axis=0)
    evaluate = Evaluator([*numerators, determinant])
    values = np.empty((region.count, shape.size(degree), len(nodes)))
    remainder = np.empty((region.count, len(nodes), len(nodes)))
    shares = np.ones(region.count)
    for more in np.unique(added).tolist():
        (members,), rule = np.nonzero(added == more), 2 * top + more * step
        (points, weights), (fit, table) = shape.rule(rule), fit_matrices(shape, degree, rule)
        for batch in batches(len(members), 8192 / len(points)):
            rows = members[batch]
            # The evaluator keeps each expression's samples together, and so do these products.
            evaluated = evaluate(region.points(rows, points[None])).transpose(2, 0, 1)
            samples, scale = evaluated[:-1], evaluated[-1]
            with np.errstate(invalid="ignore"):
                fitted = (samples / scale).reshape(-1, len(points)) @ fit.T
                misfit = (fitted @ table.T).reshape(samples.shape)
                misfit *= scale
                misfit -= samples
                misfit *= np.sqrt(weights)
                remainder[rows] = misfit.swapaxes(0, 1) @ misfit.transpose(1, 2, 0)
            values[rows] = fitted.reshape(len(nodes), len(rows), -1).transpose(1, 2, 0)
        if test_degree <= degree:
            shares[members] = np.minimum(2 * reciprocal_error(ratios[members], 1, spare + more), 1)

    def largest_norms(grams: np.ndarray) -> np.ndarray:
        squares = fold(np.maximum, np.abs(np.diagonal(grams, axis1=1, axis2=2)), 1)
        return np.sqrt(shape.volume * squares) / least

    missed = largest_norms(remainder) * shares
    if near is not None and near.remainder is not None:
        missed += largest_norms(near.remainder)
        remainder = _gram_of_sum([remainder, near.remainder])
    remainder /= least[:, None, None] ** 2
    result = Projection(degree, values, remainder, missed, in_mean_square=np.ones(region.count))
    if near is not None and near.unbounded is not None:
        result.unbounded, result.unbounded_share = near.unbounded / least, near.unbounded_share
    return result
