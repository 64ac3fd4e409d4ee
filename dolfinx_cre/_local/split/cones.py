"""A reference cell split into the cones from its centre over its facets.

A point of a cone is X = centre + t (Y − centre), with Y on the facet and t from 0 to 1. The fields
here are polynomials in t and in the facet's coordinates. That holds every polynomial of X, on
triangles, tetrahedra and pyramids alike, and can be evaluated one direction at a time.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

from ..._mesh.reference import ReferenceCell


def cone_points(reference: ReferenceCell, t: np.ndarray, on_facet: np.ndarray) -> np.ndarray:
    """(cones, t, facet points, dim): the cell's coordinates of a grid in every cone."""
    outer = reference.on_facets(np.arange(reference.num_facets), on_facet[None])
    return reference.centre + t[:, None, None] * (outer - reference.centre)[:, None]


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@functools.cache
def cone_rule(reference: ReferenceCell, radial: int, lateral: int) -> tuple[np.ndarray, ...]:
    """t, the facet's points and (t, facet points) weights that integrate these degrees exactly.

    All cones have the same volume, so they share the weights.
    """
    t, along = _gauss((radial + reference.dim - 1) // 2 + 1)
    on_facet, across = reference.facet.rule(lateral)
    weights = np.outer(along * t ** (reference.dim - 1), across)
    return t, on_facet, weights * reference.volume / reference.num_facets / weights.sum()


class Cones:
    """Fields of one degree in t and another along the facet, as (..., cones, t, nodes) values.

    Attributes:
        t: the nodes in t. None is at the apex.
        points: (cones, t, facet nodes, dim).
    """

    def __init__(self, reference: ReferenceCell, radial: int, lateral: int) -> None:
        self.reference, self.radial, self.lateral = reference, radial, lateral
        self.t, nodes = _gauss(radial + 1)[0], reference.facet.nodes(lateral)
        self.points = cone_points(reference, self.t, nodes)
        self._to_legendre = np.linalg.inv(legendre.legvander(2 * self.t - 1, radial))
        slopes = legendre.legval(2 * self.t - 1, legendre.legder(np.eye(radial + 1), scl=2)).T
        self._radial_slopes = slopes @ self._to_legendre

        # The rows of (∂X/∂(t, y))⁻¹ at t = 1: the gradients of t and of the facet's coordinates.
        corners = reference.vertices[reference.facet_vertices]
        frames = np.empty((reference.num_facets, len(nodes), reference.dim, reference.dim))
        frames[..., 0] = cone_points(reference, np.ones(1), nodes)[:, 0] - reference.centre
        frames[..., 1:] = (corners[:, 1 : reference.dim] - corners[:, :1]).swapaxes(1, 2)[:, None]
        inverses = np.linalg.inv(frames)
        self._t_gradient = inverses[:, 0, 0].T
        along_facet = reference.facet.gradients(lateral, nodes)
        self._lateral_slopes = np.einsum("fnik,nij->kfjn", inverses[:, :, 1:], along_facet).copy()

    def radial_basis(self, t: np.ndarray) -> np.ndarray:
        """(points, nodes in t)."""
        return legendre.legvander(2 * t - 1, self.radial) @ self._to_legendre

    def at(self, values: np.ndarray, t: np.ndarray, on_facet: np.ndarray) -> np.ndarray:
        """(..., cones, t, facet points): fields on another grid."""
        return self.radial_basis(t) @ values @ self.reference.facet.basis(self.lateral, on_facet).T

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """(..., dim, cones, t, nodes): ∂/∂X of fields that have one value at the apex."""
        *leading, count, along, across = values.shape
        flat = values.reshape(-1, count, along, across)
        slopes = np.empty((len(flat), self.reference.dim, count, along, across))
        radial = self._radial_slopes @ flat
        for cone in range(count):
            rays = (flat[:, cone] / self.t[:, None]).reshape(-1, across)
            for k, table in enumerate(self._lateral_slopes[:, cone]):
                slopes[:, k, cone] = (rays @ table).reshape(-1, along, across)
                if factor := self._t_gradient[k, cone]:
                    slopes[:, k, cone] += factor * radial[:, cone]
        return slopes.reshape(*leading, *slopes.shape[1:])


@functools.cache
def cones(reference: ReferenceCell, radial: int, lateral: int) -> Cones:
    """The one instance for these degrees."""
    return Cones(reference, radial, lateral)
