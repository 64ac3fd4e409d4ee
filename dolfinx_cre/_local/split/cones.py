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
    """Give the cell's coordinates of a grid in every cone, as (cones, t, facet points, dim)."""
    outer = reference.on_facets(np.arange(reference.num_facets), on_facet[None])
    return reference.centre + t[:, None, None] * (outer - reference.centre)[:, None]


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@functools.cache
def cone_rule(reference: ReferenceCell, radial: int, lateral: int) -> tuple[np.ndarray, ...]:
    """Give t, the facet's points and (t, facet points) weights, exact for these degrees.

    All cones have the same volume, so they share the weights.
    """
    t, along = _gauss((radial + reference.dim - 1) // 2 + 1)
    on_facet, across = reference.facet.rule(lateral)
    weights = np.outer(along * t ** (reference.dim - 1), across)
    return t, on_facet, weights * reference.volume / reference.num_facets / weights.sum()


def box_to_facet(reference: ReferenceCell, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Map a grid on a square to the facet's (points, dim − 1). A triangle collapses it.

    In 2D the facet's own coordinate is `across`.
    """
    if reference.dim == 2:
        return across[:, None]
    u, v = np.meshgrid(along, across, indexing="ij")
    return np.stack([u, v * (1 - u) if reference.is_simplex else v], axis=2).reshape(-1, 2)


def line_nodes(degree: int) -> np.ndarray:
    """Give the nodes of a degree along an axis. None of them is at an end."""
    return _gauss(degree + 1)[0]


def line_basis(degree: int, points: np.ndarray) -> np.ndarray:
    """Tabulate the values and slopes of the basis on `line_nodes`, as (points, 2, nodes)."""
    series = np.linalg.inv(legendre.legvander(2 * line_nodes(degree) - 1, degree))
    tables = [legendre.legval(2 * points - 1, x) for x in (series, legendre.legder(series, scl=2))]
    return np.array(tables).transpose(2, 0, 1)


class Cones:
    """Fields of one degree in t and another along the facet, as (..., cones, t, nodes) values.

    Attributes:
        t: the nodes in t. None is at the apex.
        points: (cones, t, facet nodes, dim).
    """

    def __init__(self, reference: ReferenceCell, radial: int, lateral: int) -> None:
        self.reference, self.radial, self.lateral = reference, radial, lateral
        self.t, nodes = line_nodes(radial), reference.facet.nodes(lateral)
        self.points = cone_points(reference, self.t, nodes)
        self._radial_slopes = np.ascontiguousarray(line_basis(radial, self.t)[:, 1])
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
        """Tabulate the basis in t, as (points, nodes in t)."""
        return line_basis(self.radial, t)[:, 0]

    def at(self, values: np.ndarray, t: np.ndarray, on_facet: np.ndarray) -> np.ndarray:
        """Evaluate fields on another grid, as (..., cones, t, facet points)."""
        across = self.reference.facet.basis(self.lateral, on_facet).T
        return np.tensordot(self.radial_basis(t) @ values, across, 1)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Give ∂/∂X as (..., dim, cones, t, nodes), for fields with one value at the apex."""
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


cones = functools.cache(Cones)
