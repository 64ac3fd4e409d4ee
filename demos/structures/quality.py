"""The shape quality of triangles and tetrahedra."""

from mpi4py import MPI  # noqa: F401 (MPI has to be loaded before DOLFINx)

import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry

#: The radius ratio above which section 5.4 of the paper counts a tetrahedron as ill-shaped.
ILL_SHAPED = 9.0


def radius_ratio(msh: Mesh) -> np.ndarray:
    """Return circumradius over inradius for each cell that this rank owns, in the mesh's order.

    The ratio is not normalised: it is 2 for an equilateral triangle and 3 for a regular
    tetrahedron, and grows without bound as a cell flattens.
    """
    tdim = msh.topology.dim
    if msh.topology.cell_name() not in ("triangle", "tetrahedron") or msh.geometry.dim != tdim:
        raise ValueError("The radius ratio needs triangles in 2D or tetrahedra in 3D.")
    owned = msh.topology.index_map(tdim).size_local
    msh.topology.create_connectivity(tdim, tdim)
    vertices = entities_to_geometry(msh, tdim, np.arange(owned, dtype=np.int32))[:, : tdim + 1]
    return simplex_radius_ratio(msh.geometry.x[vertices, :tdim])


def simplex_radius_ratio(corners: np.ndarray) -> np.ndarray:
    """Return the radius ratios of simplices whose corners have shape (cells, dim + 1, dim)."""
    edges = corners[:, 1:] - corners[:, :1]
    to_circumcentre = np.linalg.solve(edges, (edges**2).sum(axis=2, keepdims=True) / 2)[..., 0]
    # Each gradient has length 1 / height, and these lengths add up to 1 / inradius.
    inverse_inradius = np.linalg.norm(barycentric_gradients(corners), axis=2).sum(axis=1)
    return np.linalg.norm(to_circumcentre, axis=1) * inverse_inradius


def barycentric_gradients(corners: np.ndarray) -> np.ndarray:
    """Return the gradient of each corner's barycentric coordinate, shaped like ``corners``."""
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
