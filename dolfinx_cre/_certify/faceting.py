"""Where the boundary stands for a curve, and about how large an error that causes.

The bounds are for the meshed domain. The true shape is unknown, so all here is an estimate, and
only ever adds a note. A *face* is a patch of facets with no kink between them: refinement without
snapping splits the facets and keeps the faces. A run of similar faces with mild kinks is taken for
a curve, whose curvature K is the kinks spread over the faces.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._errors import describe_point
from .._expressions.points import Points
from .._mesh.boundary import Boundary, Patches
from .._mesh.cells import Cells
from .._mesh.exchange import anywhere
from .._problem.energy import strains_at, stresses_from
from .._problem.problem import Problem

# The range of kinks that faceting explains. A smaller one may come from coordinates that a file
# has rounded, and Gmsh gives a circle seven segments at least.
_KINKS_OF_CHORDS = 1e-4, np.radians(53)
# Second-order facets meet far more smoothly, unless the part has an edge there.
_KINKS_OF_ARCS = 1e-8, np.radians(6)
# The angles at a chamfer, and between those that meet in a corner, are meant.
_CHAMFERS = np.radians(45), np.arccos(np.sqrt(2 / 3))
# A face this many times as wide as the next is a flat that the curve runs into.
_WIDTH_RATIO = 3.0
# More than a pyramid or a ring of chamfers has.
_LEAST_FACES = 7
# The energy in a half-space under a zigzag of slopes is this times ∫ width slope² σ : ε ds.
# It is 6 ζ(3) / π³, from the zigzag's Fourier series.
_ZIGZAG = 0.233
# Parabolas through points of a circle leave a fifth of the gap that chords with equal kinks do.
_SECOND_ORDER_GAP = 0.2

_NOTE_START = "The geometry's error probably exceeds the bound"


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
        waves: (n,): that side's own distance besides, whose mean over the face is zero.
        depths: (n,): the squared error is about the energy in a layer this deep.
        widths: (n,): that of the face, across the curve.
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
        """Where the largest of (n,) values is. Collective."""
        centres = self.boundary.corners[self.sides].mean(axis=1)
        return place_of_largest(self.boundary, values, centres)

    def remedy(self) -> str:
        """What to do about it. Collective."""
        if anywhere(self.boundary.comm, ~self.is_curved):
            return "Mesh with second-order cells that follow the curve, and give adapt a snap."
        return "Mesh the curve more finely, or give adapt a snap."


def place_of_largest(boundary: Boundary, values: np.ndarray, points: np.ndarray) -> str:
    """The one of (n, dim) points with the largest value on any rank. Collective."""
    best = (values.max(), describe_point(points[values.argmax()])) if len(values) else (-np.inf, "")
    return max(boundary.comm.allgather(best))[1]


def faceted_curves(mesh: Cells) -> Facets | None:
    """Find the curves in the boundary, or None on all ranks if it has none. Collective."""
    boundary = Boundary(mesh)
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
    """(n,): the cubics that vanish at the ends of faces, for these gradients of the curvature."""
    sizes = np.linalg.norm(gradients, axis=1)
    along = gradients / sizes.clip(1e-100)[:, None]
    places = np.einsum("si,si->s", offsets, along)
    ends = 3 * np.einsum("si,sij,sj->s", along, moments, along)
    return sizes / 6 * places * np.maximum(ends - places**2, 0)


def _second_moments(
    boundary: Boundary, faces: Patches, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By owned side: its x - c, and the mean of (x - c)(x - c)ᵀ over its face with centre c."""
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
        areas: (owned sides,): that of each one's face.
        is_smooth: (ridges,): those inside faces.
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


def _work_densities(problem: Problem, facets: Facets, values: np.ndarray) -> np.ndarray:
    """(n,): σ(uh) : ε(values) in the middle of the facets."""
    reference, densities = problem.reference, np.empty(len(facets.sides))
    cells, numbers = facets.boundary.cell[facets.sides], facets.boundary.facet[facets.sides]
    for facet in np.unique(numbers):
        some = cells[numbers == facet]
        middle = reference.vertices[reference.facet_vertices[facet]].mean(axis=0)
        points = Points(problem.mesh, some, middle[None, None])
        own, other = (
            strains_at(problem, points, field[some], problem.degree)
            for field in (problem.solution.values, values)
        )
        stresses = stresses_from(problem, points, own)
        densities[numbers == facet] = np.einsum("cqs,cqs->c", stresses, other)
    return densities


def _note(facets: Facets, shares: np.ndarray, effect: str) -> list[str]:
    return [
        f"{_NOTE_START}. The boundary seems to be a faceted curve, as at "
        f"{facets.place_of_largest(shares)}, and {effect}. {facets.remedy()}"
    ]


def geometry_note(notes: tuple[str, ...]) -> str | None:
    """The one among a result's notes that comes from here, if any."""
    return next((note for note in notes if note.startswith(_NOTE_START)), None)


def energy_notes(problem: Problem, error: float) -> list[str]:
    """A note if faceting probably changes the solution by more than `error`. Collective."""
    facets = faceted_curves(problem.mesh)
    if facets is None:
        return []
    energies = _work_densities(problem, facets, problem.solution.values)
    squares = facets.depths * energies * facets.boundary.areas[facets.sides]
    size = np.sqrt(problem.comm.allreduce(float(squares.sum())))
    if size <= error:
        return []
    return _note(facets, squares, f"the smooth part's solution may differ by about {size:.2g}")


def output_shares(
    problem: Problem, adjoint: np.ndarray, half_width: float
) -> tuple[np.ndarray, list[str]]:
    """About how far faceting moves an output, by owned cell, and a note if by over `half_width`.

    By Hadamard's formula, moving a free or held boundary by a gap changes the output by
    ∓ ∫ gap σ(u) : ε(z) ds, with the adjoint solution z. Loads on it add terms of a like size.
    Collective.
    """
    facets = faceted_curves(problem.mesh)
    if facets is None:
        return np.zeros(problem.mesh.num_owned), []
    work = _work_densities(problem, facets, adjoint) * facets.boundary.areas[facets.sides]
    # A wave cancels over its face, unless the output looks at only a part of that.
    waves = facets.waves * work
    net, gross = facets.faces.sums(np.column_stack([waves, np.abs(waves)]), facets.sides).T
    shares = np.abs(facets.gaps * work) + np.abs(waves * (net / gross.clip(1e-300))[facets.sides])
    by_cell = np.bincount(facets.boundary.cell[facets.sides], shares, problem.mesh.num_owned)
    size = problem.comm.allreduce(float(shares.sum()))
    effect = f"the smooth part's output may differ by about {size:.2g}"
    return by_cell, _note(facets, shares, effect) if size > half_width else []
