"""Making an equilibrated stress symmetric, without changing its divergence or its tractions.

Let s be the axial vector of the stress's skew part, per reference volume. If each component has
zero mean, there are fields ŵ that vanish on the cell's boundary and have div ŵ = s. With
W = J ŵ / det J, the row-wise curl of W in 2D, or of Wᵀ − ½ tr(W) I in 3D, has no divergence, no
traction, and the axial vector −s / det J. docs/guarantee.md has the proof.
"""

import functools

import numpy as np
import scipy.linalg

from ..._kernels.tables import stored
from ..._mesh.reference import ReferenceCell
from .cones import Cones, cone_points, cone_rule, cones
from .piecewise import barycentric_split

# Each step divides the misfit by about the square of the inf-sup constant over the penalty.
_PENALTY, _MOST_STEPS = 1e-7, 20


@functools.cache
def axial_table(dim: int) -> np.ndarray:
    """Give the (components, dim, dim) map from A to its axial vector, such as A_xy − A_yx."""
    pairs = [(0, 1)] if dim == 2 else [(1, 2), (2, 0), (0, 1)]
    table = np.zeros((len(pairs), dim, dim))
    for component, (i, j) in enumerate(pairs):
        table[component, i, j], table[component, j, i] = 1, -1
    return table


@functools.cache
def curl_table(dim: int) -> np.ndarray:
    """Give the (dim, dim, components, dim, dim) map from ∂W_mi/∂x_k to the stress's change."""
    axial, identity = axial_table(dim), np.eye(dim)
    if dim == 2:
        return np.einsum("ai,mbk->abmik", identity, axial)
    potential = np.einsum("lm,ai->almi", identity, identity)
    potential -= np.einsum("al,mi->almi", identity, identity) / 2
    return np.einsum("bkl,almi->abmik", axial, potential)


class SkewSpace:
    """The polynomials of a degree for skew parts: piecewise on a simplex, and whole on a box.

    Attributes:
        points: (nodes, dim).
        cone: (nodes,): the cone that each node belongs to; on a box, any.
        weights: (nodes,): the integrals of the basis.
    """

    def __init__(self, reference: ReferenceCell, degree: int) -> None:
        self.reference, self.degree = reference, degree
        self._parts = reference.vertices[None]
        if reference.is_simplex:
            self._parts = barycentric_split(reference.vertices)
        self.points = (reference.embedding(degree, 1) @ self._parts).reshape(-1, reference.dim)
        self.cone = np.repeat(np.arange(len(self._parts)), reference.size(degree))
        self.weights = np.tile(reference.mass(0, degree)[0], len(self._parts)) / len(self._parts)
        # (nodes, nodes of the cell): a polynomial on the whole cell, in this space.
        self.from_cell = reference.basis(degree, self.points)
        self.cones = cones(reference, reference.total_degree(degree) + 1, degree + 1)

    def on_cone(self, cone: int, points: np.ndarray) -> np.ndarray:
        """Tabulate the basis at (..., dim) points of one cone, as (..., nodes)."""
        reference = self.reference
        if not reference.is_simplex:
            return reference.basis(self.degree, points)
        corners, table = self._parts[cone], np.zeros((*points.shape[:-1], len(self.points)))
        local = (points - corners[0]) @ np.linalg.inv(corners[1:] - corners[0])
        table[..., self.cone == cone] = reference.basis(self.degree, local)
        return table

    def basis(self, points: np.ndarray) -> np.ndarray:
        """Tabulate the basis at `cone_points`, as (nodes, cones, t, facet points)."""
        return np.moveaxis(np.array([self.on_cone(*pair) for pair in enumerate(points)]), -1, 0)

    def at_nodes_of(self, other: "SkewSpace") -> np.ndarray:
        """Tabulate the basis at the nodes of another degree, as (its nodes, these nodes)."""
        return np.kron(
            np.eye(len(self._parts)), self.reference.embedding(other.degree, self.degree)
        )

    def bubbles(self, t: np.ndarray, on_facet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate `right_inverse` as (nodes, dim, points); its slopes have dim twice."""
        count, dim = self.right_inverse.shape[:2]
        slopes = [  # a few at a time, since all of them may take 80 MB at their own nodes
            self.cones.at(self.cones.gradient(fields), t, on_facet).reshape(
                len(fields), dim, dim, -1
            )
            for fields in np.array_split(self.right_inverse, self.right_inverse.size // 2**19 + 1)
        ]
        return self.cones.at(self.right_inverse, t, on_facet).reshape(
            count, dim, -1
        ), np.concatenate(slopes)

    @functools.cached_property
    def right_inverse(self) -> np.ndarray:
        """Give each basis function's ŵ, as (nodes, dim, cones, t, facet nodes) on `cones`.

        Its divergence is the function less its mean, with the least gradient on the regular cell.
        """
        return stored((self.reference.kind.name, self.degree), self._invert_divergence)[0]

    def _invert_divergence(self) -> tuple[np.ndarray]:
        reference, space = self.reference, self.cones
        t, on_facet, weights = cone_rule(reference, 2 * space.radial - 2, 2 * space.lateral)
        points, regular = cone_points(reference, t, on_facet), reference.to_regular
        weights = np.broadcast_to(weights, points.shape[:-1])
        mirrors = np.ones((1, reference.dim))
        if not reference.is_simplex:  # within a class of parities, one corner speaks for all
            mirrors = 1 - 2 * reference.vertices
            weights = weights * np.heaviside((points - reference.centre).round(12), 0.5).prod(
                axis=3
            )
        kept, roots = weights > 0, np.sqrt(weights[weights > 0])
        images = [
            self.basis(reference.centre + x * (points - reference.centre))[:, kept] for x in mirrors
        ]
        images = (np.array(images) - self.weights[:, None] / reference.volume) * roots

        @functools.cache
        def of_parity(signs: tuple | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Give the bubbles, and their weighted slopes on this cell and the regular one."""
            bubbles = _bubbles(space, None if signs is None else np.array(signs))
            slopes = space.gradient(bubbles)
            on_cones = [
                space.at(slopes[:, :, cone], t, on_facet[flags]).reshape(*slopes.shape[:2], -1)
                for cone, flags in enumerate(kept[:, 0])
                if flags.any()
            ]
            slopes = np.concatenate(on_cones, axis=2) * roots
            turned = np.linalg.inv(regular).T @ slopes
            return bubbles.reshape(len(bubbles), -1), slopes, turned.reshape(len(bubbles), -1)

        fields = np.zeros((len(self.points), reference.dim, space.points[..., 0].size))
        metric, noise = regular.T @ regular, 1e-12 * np.linalg.norm(images[0])
        for signs in mirrors:
            shares = np.where(mirrors < 0, signs, 1).prod(axis=1) / len(mirrors)
            flips = signs * (1 - 2 * np.eye(reference.dim))
            bubbles, slopes, turned = zip(
                *(of_parity(None if reference.is_simplex else tuple(x)) for x in flips), strict=True
            )
            energy = np.block(
                [
                    [
                        x @ y.T * metric[k, n] if metric[k, n] else np.zeros((len(x), len(y)))
                        for n, y in enumerate(turned)
                    ]
                    for k, x in enumerate(turned)
                ]
            )
            divergences = np.vstack([x[:, k] for k, x in enumerate(slopes)])
            amounts = _least_with(divergences, energy, np.tensordot(shares, images, 1), noise)
            ends = np.cumsum([len(x) for x in bubbles])[:-1]
            for k, part in enumerate(np.split(amounts, ends, axis=1)):
                fields[:, k] += part @ bubbles[k]
        return (fields.reshape(len(fields), reference.dim, *space.points.shape[:-1]),)


def _least_with(
    divergences: np.ndarray, energy: np.ndarray, wanted: np.ndarray, noise: float
) -> np.ndarray:
    """Find the least-energy amounts with amounts @ divergences = wanted, by iterated penalty."""
    factor = scipy.linalg.cho_factor(divergences @ divergences.T + _PENALTY * energy)
    amounts, left = np.zeros((len(wanted), len(energy))), wanted
    for _ in range(_MOST_STEPS):
        amounts += scipy.linalg.cho_solve(factor, divergences @ left.T).T
        left = wanted - amounts @ divergences
        if np.linalg.norm(left) < noise:
            return amounts
    raise ArithmeticError("The bubbles' divergences do not span the skew parts.")


def _bubbles(space: Cones, signs: np.ndarray | None) -> np.ndarray:
    """Give (k, cones, t, facet nodes) continuous fields that vanish on the cell's boundary.

    With `signs`, only those that are even (1) or odd (-1) under the mirror along each axis.
    """
    reference, t = space.reference, space.t
    on_facets = reference.facet_nodes(space.lateral)
    boundary, position = np.unique(on_facets, return_inverse=True)
    shapes = np.eye(len(boundary))
    if signs is not None:
        offsets = (reference.nodes(space.lateral)[boundary] - reference.centre).round(12)
        orbit = np.unique(np.abs(offsets), axis=0, return_inverse=True)[1].ravel()
        parity = np.where(signs < 0, np.sign(offsets), 1).prod(axis=1)
        shapes = (orbit == np.unique(orbit[parity != 0])[:, None]) * parity
    radial = np.polynomial.legendre.legvander(2 * t - 1, space.radial - 2).T * t * (1 - t)
    fields = np.einsum("it,sfn->isftn", radial, shapes[:, position.reshape(on_facets.shape)])
    fields = fields.reshape(-1, *fields.shape[2:])
    if signs is None or (signs > 0).all():
        apex = np.broadcast_to((1 - t)[:, None], (1, *fields.shape[1:]))
        fields = np.concatenate([fields, apex])
    return fields


skew_space = functools.cache(SkewSpace)
