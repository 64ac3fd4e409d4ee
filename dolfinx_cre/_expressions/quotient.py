"""Expressions with det J in the denominator, as every gradient on a bent cell has.

Disc arithmetic would need many pieces for them. But their numerators are polynomials, or at least
tame, and the range of det J says how well a rule follows its reciprocal.
"""

from collections.abc import Sequence

import numpy as np

from .._mesh.bending import reciprocal_error
from .._runtime import batches
from .graph import Evaluator, Node, common_degree, ordered, where
from .points import Region
from .projection import HIGHEST_EXACT_RULE, Projection, fit_matrices, gram, project


def times(roots: Sequence[Node], factor: Node) -> list[Node]:
    """The products with a node, which cancels one division by itself in each term."""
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
    """Whether any part of the expressions is divided by a node."""
    return any(node.kind == "divide" and node.operands[1] is divisor for node in ordered(roots))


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
        determinant: |det J|.
        determinant_range: its least and greatest values, each (members,).
        degrees: that of the fit, and that of the test functions which `quadrature_error` is for.
    """
    assert determinant.degree is not None
    shape, (degree, test_degree), (least, most) = region.shape, degrees, determinant_range
    numerators, top = times(nodes, determinant), degree + determinant.degree
    own_degree, near = common_degree(numerators), None
    if own_degree is not None and own_degree <= max(top, HIGHEST_EXACT_RULE // 2):
        top = max(top, own_degree)
    else:
        near = project(region, numerators, top)
    points, weights = shape.rule(2 * top)
    fit, table = fit_matrices(shape, degree, 2 * top)
    near_table = None if near is None else shape.basis(near.degree, points)
    evaluate = Evaluator([*numerators, determinant] if near is None else [determinant])
    values = np.empty((region.count, len(fit), len(nodes)))
    remainder = np.empty((region.count, len(nodes), len(nodes)))
    for batch in batches(region.count, 16384 / len(points)):
        samples, scale = np.split(evaluate(region.points(batch, points[None])), [-1], axis=2)
        with np.errstate(invalid="ignore"):
            if near is not None:
                samples = near_table @ near.values[batch]
            values[batch] = fit @ (samples / scale)
            remainder[batch] = gram(weights, samples - table @ values[batch] * scale)

    def largest_norms(grams: np.ndarray) -> np.ndarray:
        squares = np.abs(np.diagonal(grams, axis1=1, axis2=2)).max(axis=1)
        return np.sqrt(shape.volume * squares) / least

    missed = largest_norms(remainder)
    if test_degree <= degree:
        spare = (top - test_degree) // max(determinant.degree, 1)
        missed *= np.minimum(2 * reciprocal_error(most / least, 1, spare), 1)
    if near is not None and near.remainder is not None:
        missed += largest_norms(near.remainder)
        remainder = 2 * (remainder + near.remainder)
    remainder /= least[:, None, None] ** 2
    result = Projection(degree, values, remainder, missed)
    result.in_mean_square = np.ones(region.count)
    if near is not None and near.unbounded is not None:
        result.unbounded, result.unbounded_share = near.unbounded / least, near.unbounded_share
    return result
