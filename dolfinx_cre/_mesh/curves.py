"""Where the boundary stands for a curve, and about how far the mesh is from it.

The bounds are for the meshed domain. The true shape is unknown, so all here is an estimate, and
only ever adds a note. A *face* is a patch of facets with no kink between them: refinement without
snapping splits the facets and keeps the faces. A run of similar faces with mild kinks is taken for
a curve, whose curvature K is the kinks spread over the faces.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors import describe_point
from .boundary import Boundary, Patches
from .exchange import anywhere

# The range of kinks that faceting explains. A smaller one may come from coordinates that a file
# has rounded, and Gmsh gives a circle seven segments at least.
_KINKS_OF_CHORDS = 1e-4, np.radians(53)
# Second-order facets meet far more smoothly, unless the part has an edge there.
_KINKS_OF_ARCS = 1e-8, np.radians(6)
# The angles at a chamfer, and between those that meet in a corner, are meant.
_CHAMFERS = np.radians(45), np.arccos(np.sqrt(2 / 3))
# A face this many times as wide as the next is a flat that the curve runs into.
_WIDTH_RATIO = 3.0
# A doubly curved run needs this many faces, more than a pyramid or a ring of chamfers has.
_LEAST_FACES = 7
# The energy in a half-space under a zigzag of slopes is this times ∫ width slope² σ : ε ds.
# It is 6 ζ(3) / π³, from the zigzag's Fourier series.
_ZIGZAG = 0.233
# Parabolas through points of a circle leave a fifth of the gap that chords with equal kinks do.
_SECOND_ORDER_GAP = 0.2


class _Kinks(NamedTuple):
    """Ridges, what `Boundary.kinks` gives, and whether each is slight and between equal faces."""

    ridges: np.ndarray
    angles: np.ndarray
    lengths: np.ndarray
    conormals: np.ndarray
    is_even: np.ndarray


@dataclass(frozen=True)
class Facets:
    """The owned boundary facets that stand for a curve. Each has its face's means.

    Attributes:
        sides: (n,): their indices in `boundary`.
        is_curved: (n,): whether the face is of second order.
        gaps: (n,): the distance to the curve, positive where the mesh lacks material.
        waves: (n,): each side's further distance, whose mean over the face is zero.
        depths: (n,): the squared error is about the energy in a layer this deep.
        widths: (n,): the width of the face, across the curve.
        kinks: the ridges between the faces of curves.
    """

    boundary: Boundary
    faces: Patches
    sides: np.ndarray
    is_curved: np.ndarray
    gaps: np.ndarray
    waves: np.ndarray
    depths: np.ndarray
    widths: np.ndarray
    kinks: np.ndarray

    def place_of_largest(self, values: np.ndarray) -> str:
        """Say where the facet with the largest of (n,) values is. Collective."""
        centres = self.boundary.corners[self.sides].mean(axis=1)
        return place_of_largest(self.boundary, values, centres)

    def remedy(self) -> str:
        """Advise the user how to bring the mesh closer to the curve. Collective."""
        if anywhere(self.boundary.comm, ~self.is_curved):
            return "Mesh with second-order cells that follow the curve, and give adapt a snap."
        return "Mesh the curve more finely, or give adapt a snap."


def place_of_largest(boundary: Boundary, values: np.ndarray, points: np.ndarray) -> str:
    """Describe the one of (n, dim) points with the largest value on any rank. Collective."""
    best = (values.max(), describe_point(points[values.argmax()])) if len(values) else (-np.inf, "")
    return max(boundary.comm.allgather(best))[1]


def faceted_curves(boundary: Boundary) -> Facets | None:
    """Find the curves in the boundary, or None on all ranks if it has none. Collective."""
    mesh = boundary.mesh
    between_arcs = boundary.is_curved[boundary.side] | boundary.is_curved[boundary.other]
    least, largest = np.where(between_arcs[:, None], _KINKS_OF_ARCS, _KINKS_OF_CHORDS).T
    is_smooth = boundary.angles < least
    is_mild = ~is_smooth & (boundary.angles < largest)
    for angle in _CHAMFERS:
        is_mild &= np.abs(boundary.angles - angle) > _KINKS_OF_CHORDS[0]
    if not anywhere(mesh.comm, is_mild):
        return None

    ridges, faces = np.flatnonzero(is_mild), Patches(boundary, is_smooth)
    side, other = boundary.side[ridges], boundary.other[ridges]
    angles, lengths, conormals = boundary.kinks(ridges)
    areas = faces.sums(boundary.areas)
    offsets, moments = _second_moments(boundary, faces, areas)
    across = conormals[:, :, None] * conormals[:, None]
    known = boundary.extend(moments)
    own, far = (np.sqrt(12 * np.einsum("rij,rij->r", known[x], across)) for x in (side, other))
    is_similar = (own < _WIDTH_RATIO * far) & (far < _WIDTH_RATIO * own)
    is_even = (own < 1.5 * far) & (far < 1.5 * own) & (np.abs(angles) < np.radians(35))
    similar = _Kinks(*(x[is_similar] for x in (ridges, angles, lengths, conormals, is_even)))
    on_curve, is_strip = _on_curves(boundary, faces, areas, is_smooth, similar)
    is_curved = faces.sums(boundary.is_curved[: boundary.count]) > 0
    on_curve |= is_curved & (faces.sums(lengths, side) > 0)
    if not anywhere(mesh.comm, on_curve):
        return None

    # On a circle, two chords share their kink in proportion to their lengths.
    shares = np.where(is_similar, own / (own + far), own < far)
    curvature = faces.sums((shares * angles * lengths)[:, None, None] * across, side)
    sides = np.flatnonzero(on_curve)
    curvature, moments = curvature[sides] / areas[sides, None, None], moments[sides]
    # The curve's height over a face is a quadratic with Hessian -K that vanishes at the corners.
    # Its mean is K : moments over a strip, and half as much again over a triangle.
    scale = np.where(is_curved[sides], _SECOND_ORDER_GAP, 1)
    gaps = scale * np.where(is_strip[sides], 1, 1.5) * np.einsum("sij,sij->s", curvature, moments)
    slopes = np.einsum("sij,sjk,ski->s", curvature, moments, curvature)
    sizes = np.linalg.norm(curvature, axis=(1, 2))
    widths = np.sqrt(12 * slopes) / sizes.clip(1e-100)
    # Besides the zigzag, the mean gap changes a hole's radius, and so the stress all around it.
    depths = _ZIGZAG * scale * widths * slopes + mesh.dim * sizes * gaps**2
    waves = np.zeros(len(sides))
    if mesh.geometry.degree > 1:
        # Where the true curvature varies, parabolas miss the curve by a cubic, which leaves no
        # kink. With a jump Δκ between them, its mean squared slope is (Δκ width)² / 720.
        operators = boundary.extend(boundary.shape_operators())
        jumps = np.einsum("rij,rij->r", operators[side] - operators[other], across)
        are_arcs = boundary.is_curved[side] & boundary.is_curved[other] & is_similar
        weights = lengths * are_arcs
        cubics = faces.sums(weights * _ZIGZAG * own**3 * jumps**2 / 720, side)
        gradients = faces.sums((weights * jumps / own)[:, None] * conormals, side)[sides]
        rim = faces.sums(weights, side).clip(1e-100)[sides]
        depths += cubics[sides] / rim
        waves = _cubics(gradients / rim[:, None], offsets[sides], moments)
    kinks = ridges[on_curve[side] & boundary.extend(on_curve)[other]]
    return Facets(boundary, faces, sides, is_curved[sides], gaps, waves, depths, widths, kinks)


def _cubics(gradients: np.ndarray, offsets: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Evaluate the cubics that vanish at the ends of faces, for n gradients of the curvature."""
    sizes = np.linalg.norm(gradients, axis=1)
    along = gradients / sizes.clip(1e-100)[:, None]
    places = np.einsum("si,si->s", offsets, along)
    ends = 3 * np.einsum("si,sij,sj->s", along, moments, along)
    return sizes / 6 * places * np.maximum(ends - places**2, 0)


def _second_moments(
    boundary: Boundary, faces: Patches, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each owned side's x - c, and the mean of (x - c)(x - c)ᵀ on its face with centre c."""
    corners, weights = boundary.corners, boundary.areas / areas
    centres = corners.mean(axis=1)
    inside = corners - centres[:, None]
    moments = inside.swapaxes(1, 2) @ inside / (6 if boundary.mesh.dim == 2 else 12)
    offsets = centres - faces.sums(weights[:, None] * centres)
    moments += offsets[:, :, None] * offsets[:, None]
    return offsets, faces.sums(weights[:, None, None] * moments)


def _on_curves(
    boundary: Boundary,
    faces: Patches,
    areas: np.ndarray,
    is_smooth: np.ndarray,
    similar: _Kinks,
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the owned sides in runs of faces that no one would draw, and those in strips.

    A *strip* is a face whose kinks are all parallel, as in 2D or on an extruded part.

    Args:
        boundary: the boundary.
        faces: its faces.
        areas: (owned sides,): the area of each side's face.
        is_smooth: (ridges,): whether each lies inside a face.
        similar: the mild kinks between similar faces.
    """
    ridges, angles, lengths, conormals, is_even = similar
    side, other = boundary.side[ridges], boundary.other[ridges]
    columns = [np.ones(len(ridges)), angles, np.abs(angles), ~is_even]
    length, turn, gross_turn, uneven = faces.sums((lengths * columns).T, side).T
    pull = np.linalg.norm(faces.sums(lengths[:, None] * conormals, side), axis=1)
    spread = faces.sums(lengths[:, None, None] * conormals[:, :, None] * conormals[:, None], side)
    is_strip = (np.linalg.norm(spread, axis=(1, 2)) > 0.99 * length) | (boundary.mesh.dim == 2)
    # An inner face has kinks along more than one straight line. A bent one's turn the same way.
    is_inner = pull < 0.97 * length
    is_bent = is_strip & is_inner & (np.abs(turn) > 0.999 * gross_turn)

    joins = is_smooth.copy()
    joins[ridges] = True
    runs, share = Patches(boundary, joins), boundary.areas / areas
    counts = share[:, None] * np.column_stack(
        [np.ones(len(share)), is_bent & (uneven == 0), is_inner & ~is_strip]
    )
    all_faces, even_strips, inner_faces = runs.sums(counts).T.round()
    bent_pairs = runs.sums(is_bent[side] & boundary.extend(is_bent)[other], side)
    # Two kinks alone also bound a waist or a rib, but seldom between three equal faces.
    is_short_arc = (all_faces == 3) & (even_strips == 1)
    return (bent_pairs > 0) | is_short_arc | (inner_faces >= _LEAST_FACES), is_strip
