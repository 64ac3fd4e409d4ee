"""L² projections of expressions onto polynomials, with bounds of what they leave out.

All integrals are over the reference cell: the caller puts the metric into the expressions.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.sets import add_rows
from .._kernels.small import gram
from .._mesh.reference import ReferenceCell, along_nodes
from .._runtime import batches
from .graph import Evaluator, Node, common_degree
from .points import Region
from .subdivision import subdivide

_POINTS_PER_BATCH = 16384
_HIGHEST_EXACT_RULE = 24


@dataclass
class Projection:
    """The polynomial fits of k expressions on n members, with bounds of their errors.

    Attributes:
        values: (n, nodes of `degree`, k).
        remainder: (n, k, k), no less than ∫ ρ ρᵀ for the part ρ left out; None if ρ is zero.
        quadrature_error: (n,): the most that quadrature can have missed of ∫ f φ, for any
            component f and any polynomial |φ| ≤ 1 of the degree; None if it is exact.
        unbounded: (n,): the sampled ∫ |f| over the pieces on which f has no proven bound.
        unbounded_share: the sampled ∫ f² over such pieces, in units of a member's at the mean size.
        in_mean_square: (n,): 1 where `quadrature_error` needs only a mean of φ² of at most 1.
    """

    degree: int
    values: np.ndarray
    remainder: np.ndarray | None = None
    quadrature_error: np.ndarray | None = None
    unbounded: np.ndarray | None = None
    unbounded_share: float = 0.0
    in_mean_square: np.ndarray | None = None

    @property
    def missed(self) -> np.ndarray | None:
        """The (n,) `quadrature_error`, with the unbounded pieces' samples added."""
        if self.quadrature_error is None or self.unbounded is None:
            return self.quadrature_error
        return self.quadrature_error + self.unbounded


@functools.cache
def fit_matrices(shape: ReferenceCell, degree: int, rule: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the matrices from a rule's samples to the projection's nodal values, and back."""
    points, weights = shape.rule(rule)
    table = shape.basis(degree, points)
    return np.linalg.solve(shape.mass(degree, degree), table.T * weights), table


def project_by_rule(
    region: Region, nodes: Sequence[Node], degree: int, rule: int, remainder: bool = False
) -> Projection:
    """Project with one fixed quadrature rule of at least twice the degree."""
    shape, evaluate, count = region.shape, Evaluator(nodes), len(nodes)
    own_degree = common_degree(nodes, region.affine)
    if own_degree is not None and own_degree <= degree:
        points = shape.nodes(own_degree)
        values = np.empty((region.count, len(points), count))
        for batch in batches(region.count, _POINTS_PER_BATCH / len(points)):
            values[batch] = evaluate(region.points(batch, points[None]))
        return Projection(own_degree, values)
    points, weights = shape.rule(rule)
    fit, table = fit_matrices(shape, degree, rule)
    result = Projection(degree, np.empty((region.count, len(fit), count)))
    if remainder:
        result.remainder = np.empty((region.count, count, count))
    for batch in batches(region.count, _POINTS_PER_BATCH / len(points)):
        samples = evaluate(region.points(batch, points[None]))
        with np.errstate(invalid="ignore"):
            result.values[batch] = values = along_nodes(fit, samples)
            if result.remainder is not None:
                result.remainder[batch] = gram(weights, samples - along_nodes(table, values))
    return result


def merge(shape: ReferenceCell, parts: Sequence[tuple[np.ndarray, Projection]]) -> Projection:
    """Join the projections on the parts of a region, each given with the mask of its members."""
    count, degree = len(parts[0][0]), max(part.degree for _, part in parts)
    merged = Projection(degree, np.empty((count, shape.size(degree), parts[0][1].values.shape[2])))
    for members, part in parts:
        merged.values[members] = along_nodes(shape.embedding(degree, part.degree), part.values)
        merged.unbounded_share += part.unbounded_share
        for name in ("remainder", "quadrature_error", "unbounded", "in_mean_square"):
            if (rows := getattr(part, name)) is not None:
                if getattr(merged, name) is None:
                    setattr(merged, name, np.zeros((count, *rows.shape[1:])))
                getattr(merged, name)[members] = rows
    return merged


def project(
    region: Region,
    nodes: Sequence[Node],
    degree: int,
    negligible: float = 0.0,
    with_remainder: bool = True,
) -> Projection:
    """Project to round-off, or say how far off it may be. Collective.

    Args:
        region: the cells or sides.
        nodes: densities, which carry their member's scale.
        degree: the highest that the projection may have.
        negligible: a physical size of the expressions below which they count as round-off.
        with_remainder: whether to bound what is left out, which doubles a polynomial's rule.
    """
    own_degree = common_degree(nodes, region.affine)
    if own_degree is not None and not with_remainder and own_degree + degree <= _HIGHEST_EXACT_RULE:
        return project_by_rule(region, nodes, degree, degree + max(degree, own_degree))
    if own_degree is not None and (own_degree <= degree or 2 * own_degree <= _HIGHEST_EXACT_RULE):
        return project_by_rule(region, nodes, degree, 2 * own_degree, remainder=True)
    with np.errstate(invalid="ignore", over="ignore"):
        return _project_adaptively(region, nodes, degree, negligible, with_remainder)


def _project_adaptively(
    region: Region, nodes: Sequence[Node], degree: int, negligible: float, with_remainder: bool
) -> Projection:
    shape, evaluate, count = region.shape, Evaluator(nodes), len(nodes)
    size = shape.size(degree)
    moments = np.zeros((region.count, size * count))
    remainder = np.zeros((region.count, count * count))
    quadrature_error, unbounded = np.zeros((2, region.count))
    slack = np.zeros((region.count, count))
    # Each piece is projected by itself first, so the costly samples are needed only once.
    fitted, unbounded_share = [], 0.0
    scales = region.scales()
    for accepted in subdivide(region, nodes, degree, scales, negligible):
        batch_size = 2 * _POINTS_PER_BATCH / accepted.rule**shape.dim
        for batch in batches(len(accepted.pieces), batch_size):
            pieces = accepted.pieces[batch]
            points, weights = shape.rule(accepted.rule)
            fit, table = fit_matrices(shape, degree, accepted.rule)
            samples = evaluate(pieces.points(region, points))
            # A rule can be off by a whole range, and the range's middle only by half of it.
            takes_middle = np.isfinite(accepted.middle[batch, 0]) & (not with_remainder)
            samples = np.where(takes_middle[:, None, None], accepted.middle[batch, None], samples)
            values = fit @ samples
            share = pieces.fraction[:, None, None]
            left_out = share * gram(weights, samples - table @ values)
            add_rows(remainder, pieces.members, left_out.reshape(len(pieces), -1))
            parents = shape.basis(degree, pieces.local(shape, shape.nodes(degree)))
            local = share * (parents.transpose(0, 2, 1) @ (shape.mass(degree, degree) @ values))
            add_rows(moments, pieces.members, local.reshape(len(pieces), -1))
            fitted.append((pieces, values))

            measure = pieces.fraction * shape.volume
            known = np.isfinite(accepted.norm_gap[batch]).all(axis=1)
            moment_gap = np.where(known, accepted.moment_gap[batch], 0)
            norm_gap = np.where(known[:, None], 2 * accepted.norm_gap[batch], 0)
            np.add.at(quadrature_error, pieces.members, (2 - takes_middle) * moment_gap * measure)
            # By Cauchy and Schwarz, |e_k| ≤ g_k for all k gives e eᵀ ≤ diag(g) Σ g.
            add_rows(slack, pieces.members, norm_gap * (norm_gap.sum(axis=1) * measure)[:, None])
            sampled = np.abs(samples[~known]).max(axis=(1, 2), initial=0)
            # Even samples that are all zero leave an unbounded piece of any real size in doubt.
            typical = (accepted.scale or 1.0) * scales[pieces.members[~known]]
            sampled = np.maximum(sampled, typical)
            unbounded_share += float((sampled / typical) ** 2 @ pieces.fraction[~known])
            np.add.at(unbounded, pieces.members[~known], sampled * measure[~known])

    inverse_mass = np.linalg.inv(shape.mass(degree, degree))
    projected = along_nodes(inverse_mass, moments.reshape(region.count, size, count))
    if not with_remainder:
        return Projection(degree, projected, None, quadrature_error, unbounded, unbounded_share)
    for pieces, values in fitted:
        parents = shape.basis(degree, pieces.local(shape, shape.nodes(degree)))
        gap = values - parents @ projected[pieces.members]
        between = gap.transpose(0, 2, 1) @ (shape.mass(degree, degree) @ gap)
        between *= pieces.fraction[:, None, None]
        add_rows(remainder, pieces.members, between.reshape(len(pieces), -1))
    widened = _widen(remainder.reshape(region.count, count, count), slack)
    return Projection(degree, projected, widened, quadrature_error, unbounded, unbounded_share)


def _widen(gram: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Give a Gram matrix whose norms are at least the sum of those of `gram` and diag(slack)."""
    size, error = np.sqrt(np.abs(np.trace(gram, axis1=1, axis2=2))), np.sqrt(slack.sum(axis=1))
    stretch = 1 + np.divide(error, size, out=np.zeros_like(size), where=size > 0)
    weight = 1 + np.divide(size, error, out=np.zeros_like(size), where=error > 0)
    diagonal = (weight[:, None] * slack)[..., None] * np.eye(gram.shape[1])
    return stretch[:, None, None] * gram + diagonal
