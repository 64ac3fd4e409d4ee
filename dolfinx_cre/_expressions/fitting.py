"""A polynomial near a smooth formula, with a proven distance.

What it leaves out need not be orthogonal to anything. So its moments need not be right to
round-off, and a few even pieces do where `project` takes very many.
"""

import functools
import itertools
import math

import numpy as np

from .._mesh.exchange import anywhere
from .._runtime import batches
from .enclosure import Encloser, Pieces
from .graph import Evaluator, Node
from .points import Region
from .projection import Projection, fit_matrices, project
from .subdivision import halve

# A member's pieces are halved until their rule is proven to this share of the formula's mean size,
# or they are this many.
_TOLERANCE, _MOST_PIECES = 1e-6, 512
# If the finest pieces still miss this share, the formula is not smooth enough.
_ROUGH = 1e-3


def _distances(
    region: Region, evaluate: Evaluator, members: np.ndarray, parts: Pieces, fit: tuple
) -> np.ndarray:
    """Sample the L² distance from a `fit`, which is values, a degree and a rule, piece by piece."""
    (values, degree, rule), shape = fit, region.shape
    points, weights = shape.rule(rule)
    squares = np.zeros(len(members))
    # The fit moves to a piece's nodes from child to child, which spares a table for each piece.
    children = shape.basis(degree, shape.embedding(degree, 1) @ shape.children @ shape.vertices)
    halvings = round(math.log(len(parts), len(children)))
    for index, path in enumerate(itertools.product(children, repeat=halvings)):
        fine = parts[index : index + 1].local(shape, points)[0]
        on_piece = functools.reduce(lambda nodal, child: nodal @ child.T, path, values[..., 0])
        for batch in batches(len(members), 2**15 / len(points), quiet=True):
            misfit = evaluate(region.points(members[batch], fine[None]))[..., 0]
            misfit -= shape.evaluate(on_piece[batch, None], degree, points)[:, 0]
            squares[batch] += misfit**2 @ weights / len(parts)
    return np.sqrt(squares)


def fit_formula(region: Region, node: Node, degree: int) -> Projection:
    """Fit a formula on some cells, and bound the `remainder`. Collective."""
    shape, comm, evaluate = region.shape, region.mesh.comm, Evaluator([node])
    enclose, rule = Encloser(region, [node]), 2 * degree + 2
    points, weights = shape.rule(rule)
    centres = evaluate(region.points(slice(0, region.count), shape.centre[None]))
    size = comm.allreduce(float(np.abs(centres).sum())) / max(comm.allreduce(region.count), 1)
    values, norms = np.empty((region.count, shape.size(degree), 1)), np.full(region.count, np.inf)
    members, parts = np.arange(region.count), Pieces.whole(region, np.zeros(1, dtype=int))
    while len(members):
        # On each piece, the formula is within its gap of a polynomial that the rule can square.
        gaps = np.empty(len(members))
        for batch in batches(len(members), 4096 / len(parts), quiet=True):
            count = batch.stop - batch.start
            corners, fractions = (
                np.tile(parts.corners, (count, 1, 1)),
                np.tile(parts.fraction, count),
            )
            pieces = Pieces(members[batch].repeat(len(parts)), corners, fractions)
            distances = enclose(pieces, snaps=False).distance_to_degree(rule // 2)
            gaps[batch] = np.sqrt(np.mean(distances.reshape(count, -1) ** 2, axis=1))
        is_last = len(parts) * 2**shape.dim > _MOST_PIECES
        is_done = gaps <= (_ROUGH if is_last else _TOLERANCE * len(parts)) * size
        if len(done := members[is_done]):
            for batch in batches(len(done), 2**15 / len(points), quiet=True):
                samples = evaluate(region.points(done[batch], points[None]))
                values[done[batch]] = fit = (
                    samples[..., 0] @ fit_matrices(shape, degree, rule)[0].T
                )[..., None]
                misfit = samples[..., 0] - shape.evaluate(fit.swapaxes(1, 2), degree, points)[:, 0]
                norms[done[batch]] = np.sqrt(misfit**2 @ weights)
            if len(parts) > 1:
                norms[done] = _distances(
                    region, evaluate, done, parts, (values[done], degree, rule)
                )
            norms[done] += 2 * gaps[is_done] * shape.volume**0.5
        members, parts = members[~is_done & (not is_last)], halve(shape, parts)
    if anywhere(comm, ~np.isfinite(norms)):
        return project(region, [node], degree)
    return Projection(degree, values, norms[:, None, None] ** 2, unbounded=np.zeros(region.count))
