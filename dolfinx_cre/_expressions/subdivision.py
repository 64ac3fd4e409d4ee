"""Cut cells or sides into pieces on which a rule provably integrates given expressions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._mesh.reference import ReferenceCell
from .._runtime import batches
from .enclosure import Encloser, Pieces
from .graph import Node
from .points import Region

# Relative to the expressions' mean size. Moments decide equilibrium and must be right to
# round-off; the norm of a remainder only enters the oscillation term, with its error added.
_MOMENT_TOLERANCE = 1e-12
_NORM_TOLERANCE = 1e-6
_RULE_DEGREES = (4, 6, 8, 11, 15, 19, 25)
_MOST_PIECES = 2**17
_MOST_POINTS = 3e7
# Smaller pieces would be lost in the round-off of their coordinates.
_SMALLEST_PIECE = 1e-11
# By dimension: the share of a cell's width that may stay unknown along a curved jump, and about how
# many pieces the cuts along one strip make.
_THIN_STRIP, _PIECES_PER_STRIP = {1: 1e-13, 2: 1e-4, 3: 1e-3}, {1: 3, 2: 7, 3: 25}


@dataclass
class Accepted:
    """Pieces that share a rule.

    Attributes:
        moment_gap: (n,): the distance to polynomials whose moments the rule gets right.
        norm_gap: (n, expressions): the distances to polynomials whose square it gets right.
        scale: the expressions' mean size.
        middle: (n, expressions): the middle of their ranges, if that is within `moment_gap` of
            them all; else NaN.
    """

    pieces: Pieces
    rule: int
    moment_gap: np.ndarray
    norm_gap: np.ndarray
    scale: float
    middle: np.ndarray


def join_pieces(parts: Sequence[Pieces]) -> Pieces:
    """Put several lists of pieces into one."""
    return Pieces(
        np.concatenate([part.members for part in parts]),
        np.concatenate([part.corners for part in parts]),
        np.concatenate([part.fraction for part in parts]),
    )


def halve(shape: ReferenceCell, pieces: Pieces) -> Pieces:
    """Split each piece into its 2^dim children, which are listed one after the other."""
    children = shape.children
    corners = (children @ pieces.corners[:, None]).reshape(-1, *pieces.corners.shape[1:])
    fraction = np.repeat(pieces.fraction / len(children), len(children))
    return Pieces(np.repeat(pieces.members, len(children)), corners, fraction)


def _is_axial(box: ReferenceCell, switch: np.ndarray) -> np.ndarray:
    """Flag the (n, dim) axes along which alone the (n, corners) values on boxes change."""
    changes = [
        np.abs(switch - switch[:, np.arange(len(box.vertices)) ^ 2**axis]).max(axis=1)
        for axis in range(box.dim)
    ]
    return (np.array(changes) >= (1 - 1e-12) * sum(changes)).T


def _cut(shape: ReferenceCell, pieces: Pieces, switch: np.ndarray) -> Pieces:
    """Split where a linear switch changes sign.

    On a simplex one edge is split, and a few such cuts follow a plane exactly. On a box all the
    edges along one axis are.
    """
    rows = np.arange(len(pieces))[:, None]
    if shape.is_simplex:
        below, above = switch.argmin(axis=1)[:, None], switch.argmax(axis=1)[:, None]
    else:
        axis = _is_axial(shape, switch).argmax(axis=1)
        below = np.array([np.flatnonzero(x == 0) for x in shape.vertices.T])[axis]
        above = below + 2 ** axis[:, None]
    share = (switch[rows, below] / (switch[rows, below] - switch[rows, above]))[:, 0]
    start, end = pieces.corners[rows, below], pieces.corners[rows, above]
    parts = []
    for moved, kept in ((above, share), (below, 1 - share)):
        corners = pieces.corners.copy()
        corners[rows, moved] = start + share[:, None, None] * (end - start)
        parts.append(Pieces(pieces.members, corners, pieces.fraction * kept))
    return join_pieces(parts)


def _cut_along_strips(shape: ReferenceCell, pieces: Pieces, strip: np.ndarray) -> list[Pieces]:
    """Split simplices along both sides of their strips, into the pieces beside and inside."""
    scale = np.abs(strip).max(axis=(1, 2), keepdims=True)
    # As further coordinates of the corners, the two functions follow the cuts.
    pieces = Pieces(pieces.members, np.dstack([pieces.corners, strip / scale]), pieces.fraction)
    beside = []
    for column, sign in ((shape.dim, 1), (shape.dim + 1, -1)):
        inside = [pieces[:0]]
        while len(pieces):
            values = sign * pieces.corners[..., column]
            values[np.abs(values) < 1e-12] = 0
            is_beyond, is_within = (values > 0).any(axis=1), (values < 0).any(axis=1)
            beside.append(pieces[~is_within])
            inside.append(pieces[is_within & ~is_beyond])
            pieces = _cut(shape, pieces[is_within & is_beyond], values[is_within & is_beyond])
        pieces = join_pieces(inside)
    parts = join_pieces([pieces[:0], *beside]), pieces
    return [Pieces(x.members, x.corners[..., : shape.dim], x.fraction) for x in parts]


def _ready_strips(region: Region, pieces: Pieces, strip: np.ndarray, most: float) -> np.ndarray:
    """Flag the pieces to cut along their strips: thin ones, or all if room is short. Collective.

    Halving a piece only halves what is unknown along a curved jump. The strip holds far less.
    """
    dim, span = region.shape.dim, np.ptp(strip[..., 0], axis=1)
    width = np.divide(strip[:, 0, 1] - strip[:, 0, 0], span, out=np.ones_like(span), where=span > 0)
    is_narrow = width < 0.5
    wanted = region.mesh.comm.allreduce(int(is_narrow.sum())) * _PIECES_PER_STRIP[dim]
    if wanted * 2 ** (dim - 1) > most:
        return is_narrow & (wanted <= most)
    return is_narrow & (width * pieces.fraction ** (1 / dim) < _THIN_STRIP[dim])


def subdivide(
    region: Region, nodes: Sequence[Node], degree: int, sizes: np.ndarray, negligible: float
) -> Iterator[Accepted]:
    """Tile a region for moments of up to `degree`. Collective.

    Pieces that are still unresolved when the budget runs out come with their large gaps.

    Args:
        region: the cells or sides.
        nodes: the expressions.
        degree: the test functions' degree.
        sizes: (members,): a factor that the expressions carry and the tolerances leave out.
        negligible: a size of the expressions below which they count as round-off.
    """
    comm, dim = region.mesh.comm, region.shape.dim
    members = max(comm.allreduce(region.count), 1)
    enclose = Encloser(region, nodes)
    rules = sorted({max(rule, 2 * degree) for rule in _RULE_DEGREES})
    sizes_of_rules = np.array([len(region.shape.rule(rule)[1]) for rule in rules])
    pieces = Pieces.whole(region, np.arange(region.count))
    # The oscillation of a load on a thin cell grows with the square of its slenderness.
    leverage = np.clip(region.mesh.geometry.distortion[region.cells] ** 2 / 10, 1, 1e4)
    scale, points_used = negligible, 0
    # A piece costs the square of the polynomials' number.
    affordable = np.clip(_MOST_PIECES * (12 / region.shape.size(degree)) ** 2, 512, _MOST_PIECES)
    most, in_strips, were_stripped = max(affordable, 2 * members), 0, 0
    while comm.allreduce(len(pieces)):
        gaps = np.empty((2, len(rules), len(pieces)))
        switch = np.empty(pieces.corners.shape[:2])
        strip = np.empty((*switch.shape, 2))
        magnitude, skin = np.empty((2, len(pieces)))
        swing, middle = np.empty((2, len(pieces), len(nodes)))
        for batch in batches(len(pieces), 2048):
            bounds = enclose(pieces[batch])
            gaps[0, :, batch] = [bounds.distance_to_degree(rule - degree) for rule in rules]
            gaps[1, :, batch] = [bounds.distance_to_degree(rule // 2) for rule in rules]
            switch[batch], strip[batch], skin[batch] = bounds.switch, bounds.strip, bounds.skin
            magnitude[batch] = np.abs(bounds.centre).max(axis=1)
            swing[batch] = (bounds.high - bounds.low) / 2
            middle[batch] = (bounds.high + bounds.low) / 2
        broken = np.isnan(magnitude) & (pieces.fraction < 0.01)
        magnitude[~np.isfinite(magnitude)] = 0
        size = sizes[pieces.members]
        scale = max(scale, comm.allreduce((magnitude / size) @ pieces.fraction) / members)
        allowed = scale * size / np.sqrt(pieces.fraction)
        fits = (gaps[0] <= _MOMENT_TOLERANCE * allowed) & (
            gaps[1] <= _NORM_TOLERANCE * allowed / leverage[pieces.members]
        )
        # NaN on a whole piece is the caller's to refuse; finer pieces would not cure it.
        tiny = pieces.fraction < _SMALLEST_PIECE**dim
        final = fits.any(axis=0) | broken | tiny
        final[:in_strips] = True
        # Round-off may keep a pole just outside such a piece, which makes its bound useless.
        gaps[:, :, tiny & (gaps[0, -1] > 1e-3 * allowed)] = np.inf
        crossed = switch.any(axis=1) & ~final
        if not region.shape.is_simplex:
            crossed &= _is_axial(region.shape, switch).any(axis=1)
        # A piece beside a strip may fail to prove its sign. Cutting it again need never end.
        strip[crossed | final] = strip[:were_stripped] = 0
        stripped = _ready_strips(region, pieces, strip, most)
        smooth = ~crossed & ~stripped & ~final
        wanted = comm.allreduce(int(2 * crossed.sum() + 2**dim * smooth.sum()))
        points_used += comm.allreduce(int(sizes_of_rules[fits.argmax(axis=0)[final]].sum()))
        if wanted > most or points_used > _MOST_POINTS + 1e4 * members:
            final, crossed[:], smooth[:] = ~stripped, False, False

        # An unresolved piece takes the cheapest rule that comes near the best one.
        near_best = gaps[0] <= 2 * gaps[0, -1]
        choice = np.where(fits.any(axis=0), fits.argmax(axis=0), near_best.argmax(axis=0))
        (skinned,) = np.nonzero(final & (skin > 0))
        for batch in batches(len(skinned), 2048, quiet=True):
            rows = skinned[batch]
            whole = enclose(pieces[rows], snaps=False)
            jumps = np.nan_to_num((whole.high - whole.low).max(axis=1), posinf=0)
            gaps[:, :, rows] += (jumps * [skin[rows], np.sqrt(skin[rows])])[:, None]
        # An expression is also within its swing of a constant, unless its range leaves a part out.
        swing[(skin > 0) | ~np.isfinite(gaps[1]).all(axis=0)] = np.inf
        for index, rule in enumerate(rules):
            chosen = np.flatnonzero(final & (choice == index))
            norm_gap = np.fmin(gaps[1, index, chosen, None], swing[chosen])
            gap, width = gaps[0, index, chosen], swing[chosen].max(axis=1)
            is_near = (np.isfinite(width) & (width <= gap))[:, None]
            constant = np.where(is_near, middle[chosen], np.nan)
            yield Accepted(pieces[chosen], rule, gap, norm_gap, scale, constant)
        beside, inside = _cut_along_strips(region.shape, pieces[stripped], strip[stripped])
        parts = (
            _cut(region.shape, pieces[crossed], switch[crossed]),
            halve(region.shape, pieces[smooth]),
        )
        pieces, in_strips = join_pieces([inside, beside, *parts]), len(inside)
        were_stripped = in_strips + len(beside)
