"""The pointwise defects inside cells of a stress that is known only by its values.

On quadrilaterals, hexahedra and curved cells the admissible stress is smooth on each cone from the
cell's centre, but no polynomial. Finite differences of high order give its divergence.
"""

import itertools

import numpy as np

from .._fields.stress import OnCones
from .._local.split.cones import cone_points
from .._mesh.geometry import Geometry

_STEP = 4e-3
_OFFSETS = _STEP * np.arange(-4, 5)
_DIFFERENCE = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / (840 * _STEP)


def divergences(geometry: Geometry, stress: OnCones, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give (q, dim) reference points inside the cones, and div σ there as (n, q, components)."""
    reference, facet = geometry.reference, geometry.reference.facet
    bases = facet.centre + 0.6 * (facet.vertices - facet.centre)
    t = (np.array([0.4, 0.85])[:, None] + _OFFSETS).ravel()
    stencils = bases[:, None, None] + np.eye(facet.dim)[:, None] * _OFFSETS[:, None]
    on_facet = stencils.reshape(-1, facet.dim)
    points = cone_points(reference, t, on_facet)
    x = np.einsum(
        "ftyn,cni->cftyi",
        reference.basis(geometry.degree, points),
        geometry.x[cells] - geometry.x[cells, :1],
    )

    def slopes(values: np.ndarray) -> np.ndarray:
        """Differentiate along t and the facet's axes: (n, cones, t, bases, directions, ...)."""
        grid = values.reshape(
            *values.shape[:2], 2, len(_OFFSETS), *stencils.shape[:3], *values.shape[4:]
        )
        radial = np.tensordot(_DIFFERENCE, grid[:, :, :, :, :, :1, 4], (0, 3))
        lateral = np.tensordot(_DIFFERENCE, grid[:, :, :, 4], (0, 5))
        return np.concatenate([radial, lateral], axis=4)

    inverse = np.linalg.inv(slopes(x))
    found = np.einsum("cftbdak,cftbkd->cftba", slopes(stress(cells, t, on_facet)), inverse)
    centres = cone_points(reference, t[4 :: len(_OFFSETS)], bases).reshape(-1, reference.dim)
    return centres, found.reshape(len(cells), len(centres), -1)


def seam_jumps(geometry: Geometry, stress: OnCones, cells: np.ndarray) -> np.ndarray:
    """Measure the largest jump of the traction between two cones of each given cell."""
    reference = geometry.reference
    t, on_facet = np.array([0.3, 0.8]), reference.facet.nodes(3)
    points, values = cone_points(reference, t, on_facet), stress(cells, t, on_facet)
    # The seam between two cones is where they agree on t.
    heights = ((points[:, 0, 0] - reference.centre) * reference.facet_normals).sum(axis=1)
    slopes = reference.facet_normals / heights[:, None]
    largest = np.zeros(len(cells))
    for first, second in itertools.combinations(range(reference.num_facets), 2):
        distances = np.abs(points[first, 0, :, None] - points[second, 0]).sum(axis=2)
        mine, theirs = np.nonzero(distances < 1e-9)
        if len(mine):
            jacobians = geometry.jacobians(cells, points[first][:, mine].reshape(-1, reference.dim))
            normals = (slopes[first] - slopes[second]) @ np.linalg.inv(jacobians)
            normals /= np.linalg.norm(normals, axis=2, keepdims=True)
            jumps = values[:, first][:, :, mine] - values[:, second][:, :, theirs]
            forces = jumps.reshape(*normals.shape[:2], *jumps.shape[3:]) @ normals[..., None]
            largest = np.maximum(largest, np.abs(forces).max(axis=(1, 2, 3)))
    return largest
