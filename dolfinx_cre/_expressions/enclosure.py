"""What expressions can do on a piece of a cell, between any points at which they are sampled."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._mesh.reference import ReferenceCell
from . import discs, intervals
from .graph import OPERATIONS, Evaluator, Node, common_degree, is_square, ordered
from .points import Points, Region

# The piece is blown up by these factors, about its centre, into the complex plane.
_DILATIONS = 2.0 ** np.array([1, 1.5, 2, 2.5, 3, 4, 5, 7, 9])
# Polynomials up to this degree are expanded whole, which keeps their cancellations.
_EXPANDED_DEGREE = 4
# A linear function that changes sign within this share of a piece's edge does so on the edge.
_EDGE = 1e-11


@dataclass
class Pieces:
    """Affine images of the reference cell inside the members of a region.

    Attributes:
        members: (n,).
        corners: (n, corners, dim), on the members' reference cell.
        fraction: (n,): the piece's share of its member's measure.
    """

    members: np.ndarray
    corners: np.ndarray
    fraction: np.ndarray

    @classmethod
    def whole(cls, region: Region, members: np.ndarray) -> "Pieces":
        """Make each of some members a single piece."""
        corners = region.shape.vertices
        stacked = np.broadcast_to(corners, (len(members), *corners.shape))
        return cls(members, stacked, np.ones(len(members)))

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, index: slice | np.ndarray) -> "Pieces":
        return Pieces(self.members[index], self.corners[index], self.fraction[index])

    def local(self, shape: ReferenceCell, points: np.ndarray) -> np.ndarray:
        """Map reference points of the pieces to their members' coordinates: (n or 1, q, dim)."""
        if (self.fraction == 1).all():
            return points[None]
        return shape.basis(1, points) @ self.corners

    def points(self, region: Region, rule: np.ndarray) -> Points:
        """Place the (q, dim) points of a rule in each piece, to evaluate expressions there."""
        if (self.fraction == 1).all():
            return region.points(self.members, rule[None])
        return region.in_pieces(self.members, self.corners, rule)


@dataclass
class Enclosure:
    """Bounds of k expressions on n pieces.

    Attributes:
        centre: (n, k): the values at the centres.
        low, high: (n, k): the range.
        radius: (dilations, n): the most that any of them moves on each dilated piece.
        switch: (n, corners): the corner values of a linear function along whose zero set an
            expression jumps or kinks; zero where there is none.
        strip: (n, corners, 2): the corner values of linear functions below and above a polynomial
            along whose zero set an expression jumps or kinks; zero where there is none.
        skin: (n,): the share of the piece beyond a jump on its boundary, which is left out.
    """

    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray
    radius: np.ndarray
    switch: np.ndarray
    strip: np.ndarray
    skin: np.ndarray

    def distance_to_degree(self, degree: int) -> np.ndarray:
        """Bound how far every expression is from the polynomials of a degree, on each piece.

        On each ray from the centre, Cauchy's estimate bounds the tail of the Taylor series.
        """
        factors = _DILATIONS ** -(degree + 1.0) / (1 - 1 / _DILATIONS)
        taylor = (self.radius * factors[:, None]).min(axis=0)
        with np.errstate(invalid="ignore"):
            return np.fmin(taylor, (self.high - self.low).max(axis=1) / 2)


@functools.cache
def _homogeneous_parts(shape: ReferenceCell, degree: int) -> list[np.ndarray]:
    """Give the maps from nodal values to the parts of each total degree about the centre.

    A simplex's parts come as Bernstein coefficients, of which the largest bounds them. So does a
    box's linear part. Its higher ones come as factors of monomials that are at most 1.
    """
    to_monomials, orders = shape.to_monomials(degree), shape.powers(degree).sum(axis=1)
    from_monomials, parts = np.linalg.inv(to_monomials), []
    for order in range(orders.max() + 1):
        part = to_monomials[orders == order]
        if order == 1 or (order and shape.is_simplex):
            nodal = shape.embedding(order, degree) @ from_monomials[:, orders == order]
            part = shape.to_bernstein(order) @ nodal @ part
        parts.append(part)
    return parts


def _enclose_polynomial(shape: ReferenceCell, degree: int, values: np.ndarray) -> tuple:
    """Give the disc and the range of a polynomial, from its (n, nodes) values."""
    if degree == 0:
        return (values[:, 0], np.zeros(())), (values[:, 0], values[:, 0])
    changes = (values - values[:, :1]).T
    constant, linear, *higher = (part @ changes for part in _homogeneous_parts(shape, degree))
    centre, norm = values[:, 0] + constant[0], np.inf if shape.is_simplex else 1
    sizes = np.array([np.abs(linear).max(axis=0), *(np.linalg.norm(x, norm, 0) for x in higher)])
    radius = (_DILATIONS[:, None] ** np.arange(1, len(sizes) + 1)) @ sizes
    if degree == 1:
        return (centre, radius), (values.min(axis=1), values.max(axis=1))
    slack = sizes[1:].sum(axis=0)
    low, high = centre + linear.min(axis=0) - slack, centre + linear.max(axis=0) + slack
    hull = values @ shape.to_bernstein(degree).T
    return (centre, radius), (np.maximum(low, hull.min(axis=1)), np.minimum(high, hull.max(axis=1)))


def _linear_bound(shape: ReferenceCell, degree: int, values: np.ndarray) -> tuple:
    """Give (n, corners) values of a linear bound of a polynomial, and whether it is a lower one.

    It is a tenth of the interpolant, shifted as far as the Bernstein coefficients ask.
    """
    corners = 0.1 * values[:, : len(shape.vertices)]
    gaps = (values - corners @ shape.embedding(degree, 1).T) @ shape.to_bernstein(degree).T
    is_above = corners.sum(axis=1) > 0
    shift = np.where(is_above, np.minimum(gaps.min(axis=1), 0), np.maximum(gaps.max(axis=1), 0))
    return corners + shift[:, None], is_above


@functools.cache
def _fine_hull(shape: ReferenceCell, degree: int) -> np.ndarray:
    """Give the matrix from nodal values to the children's Bernstein coefficients, a tight hull."""
    nodes = shape.embedding(degree, 1) @ shape.children @ shape.vertices
    return (shape.to_bernstein(degree) @ shape.basis(degree, nodes)).reshape(-1, shape.size(degree))


def _narrowed(
    shape: ReferenceCell, degree: int, values: np.ndarray, span: intervals.Span
) -> intervals.Span:
    """Narrow a polynomial's range by `_fine_hull`, where its sign is in doubt."""
    low, high = (np.array(end) for end in span)
    (rows,) = np.nonzero((low <= 0) & (high > 0))
    hull = values[rows] @ _fine_hull(shape, degree).T
    low[rows], high[rows] = np.maximum(low[rows], hull.min(1)), np.minimum(high[rows], hull.max(1))
    return low, high


def _strip(shape: ReferenceCell, degree: int, values: np.ndarray) -> np.ndarray:
    """Shift a polynomial's linear interpolant to lie below it and above it: (n, corners, 2)."""
    corners = values[:, : len(shape.vertices)]
    gaps = (values - corners @ shape.embedding(degree, 1).T) @ _fine_hull(shape, degree).T
    # The margin lets the pieces beside the strip prove their sign, round-off and all.
    margin = 0.01 * np.ptp(gaps, axis=1) + 1e-7 * np.ptp(corners, axis=1)
    shifts = np.column_stack([gaps.min(axis=1) - margin, gaps.max(axis=1) + margin])
    return corners[..., None] + shifts[:, None]


def _snapped(span: intervals.Span, dim: int) -> tuple[intervals.Span, np.ndarray]:
    """Cut round-off beyond zero from a linear function's range; give the share of volume lost."""
    margin = _EDGE * (span[1] - span[0])
    low, high = (np.where(np.abs(end) <= margin, 0.0, end) for end in span)
    cut_off = np.maximum(low - span[0], span[1] - high)
    # A linear function that is not zero throughout vanishes on no volume.
    snapped = np.where((low == 0) & (high > 0), np.finfo(float).tiny, low), high
    return snapped, np.where(cut_off > 0, dim * cut_off / (high - low), 0)


def _least_of_maximum(node: Node, span: dict[Node, intervals.Span]) -> np.ndarray | float:
    """Bound a `where` from below if it spells |a| or max(a, b); else give minus infinity."""
    condition, yes, no = node.operands
    if condition.kind == "positive":
        if condition.operands[0] is yes and no is -yes:
            return 0.0
        if condition.operands[0] is yes - no:
            return np.maximum(span[yes][0], span[no][0])
    return -np.inf


class Encloser:
    """Encloses the same expressions on many pieces of a region."""

    def __init__(self, region: Region, roots: Sequence[Node]) -> None:
        self._region, self._roots = region, roots

        def is_expanded(node: Node) -> bool:
            degree = common_degree([node], region.affine)
            return degree is not None and (degree <= _EXPANDED_DEGREE or not node.operands)

        nodes = ordered(roots, is_expanded)
        self._steps = [node for node in nodes if not is_expanded(node)]
        self._compared = {node.operands[0] for node in self._steps if node.kind == "positive"}
        by_degree: dict[int, list[Node]] = {}
        for node in filter(is_expanded, nodes):
            by_degree.setdefault(common_degree([node], region.affine) or 0, []).append(node)
        self._polynomials = [(d, same, Evaluator(same)) for d, same in by_degree.items()]

    @np.errstate(all="ignore")
    def __call__(self, pieces: Pieces, snaps: bool = True) -> Enclosure:
        """Enclose on some pieces. With `snaps`, a jump within round-off of a boundary is on it."""
        shape = self._region.shape
        disc: dict[Node, discs.Disc] = {}
        span: dict[Node, intervals.Span] = {}
        corner_values: dict[Node, np.ndarray] = {}
        curved: dict[Node, tuple[int, np.ndarray]] = {}
        for degree, nodes, evaluate in self._polynomials:
            local = pieces.local(shape, shape.nodes(degree))
            values = evaluate(self._region.points(pieces.members, local))
            for k, node in enumerate(nodes):
                disc[node], span[node] = _enclose_polynomial(shape, degree, values[..., k])
                if degree == 1:
                    corner_values[node] = values[..., k]
                elif degree and node in self._compared:
                    curved[node] = degree, values[..., k]
                    if shape.is_simplex:
                        span[node] = _narrowed(shape, degree, values[..., k], span[node])
                if is_square(node):
                    span[node] = np.maximum(span[node][0], 0), span[node][1]

        switch = np.zeros(pieces.corners.shape[:2])
        strip, skin = np.zeros((*switch.shape, 2)), np.zeros(len(pieces))
        for node in self._steps:
            operands = [disc[operand] for operand in node.operands]
            spans = [span[operand] for operand in node.operands]
            is_switch = node.kind in ("positive", "atan2")
            if snaps and is_switch and node.operands[0] in corner_values:
                spans[0], cut_off = _snapped(spans[0], shape.dim)
                skin += cut_off
            elif snaps and node.kind == "positive" and node.operands[0] in curved:
                # A curved cell may have one facet on the plane that a condition names.
                corners, is_above = _linear_bound(shape, *curved[node.operands[0]])
                (low, high), cut_off = _snapped((corners.min(1), corners.max(1)), shape.dim)
                is_decided = np.where(is_above, low > 0, (high <= 0) & (low < 0))
                spans[0] = (
                    np.where(is_decided, low, spans[0][0]),
                    np.where(is_decided, high, spans[0][1]),
                )
                skin += cut_off * is_decided
            centre = OPERATIONS[node.kind](*(operand[0] for operand in operands))
            low, high = intervals.RULES[node.kind](*spans)
            low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
            if node.kind == "where":
                low = np.maximum(low, _least_of_maximum(node, span))
                condition, yes, no = operands
                radius = np.where(condition[1] == 0, np.where(condition[0], yes[1], no[1]), np.inf)
            elif node.kind == "positive":
                radius = np.zeros(())
            else:
                radius = discs.RULES[node.kind](*operands)
            if is_switch:
                smooth = (spans[0][0] > 0) | (spans[0][1] <= 0)
                if node.kind == "atan2":  # it jumps across the negative axis only
                    smooth = smooth | (spans[1][0] > 0)
                radius = np.where(smooth, radius, np.inf)
                if node.operands[0] in corner_values:
                    switch[~smooth] = corner_values[node.operands[0]][~smooth]
                elif shape.is_simplex and node.kind == "positive" and node.operands[0] in curved:
                    degree, values = curved[node.operands[0]]
                    strip[~smooth] = _strip(shape, degree, values[~smooth])
            radius = np.where(low == high, 0.0, np.fmin(radius, np.inf))
            # The narrowest disc holds the real range too, and is sometimes the tighter bound.
            near = np.broadcast_to(radius, (len(_DILATIONS), len(pieces)))[0] / _DILATIONS[0]
            span[node] = np.fmax(low, centre - near), np.fmin(high, centre + near)
            disc[node] = centre, radius

        def columns(arrays: list[np.ndarray]) -> np.ndarray:
            return np.stack([np.broadcast_to(a, len(pieces)) for a in arrays], axis=1)

        radius = np.zeros((len(_DILATIONS), len(pieces)))
        for root in self._roots:
            radius = np.maximum(radius, disc[root][1])
        return Enclosure(
            columns([disc[root][0] for root in self._roots]),
            columns([span[root][0] for root in self._roots]),
            columns([span[root][1] for root in self._roots]),
            radius,
            switch,
            strip,
            skin,
        )
