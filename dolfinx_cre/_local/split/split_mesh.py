"""The barycentric split as a DOLFINx mesh."""

import basix.ufl
import dolfinx
import numpy as np

from ..._mesh.cells import Cells
from ..._mesh.exchange import offset
from ..._mesh.shared import derived_mesh


def create_split_mesh(mesh: Cells) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """Create the barycentric split, and each cell's parent × pieces + piece. Collective.

    Pieces stay on their parent's rank, and are ordered as in `barycentric_split`.
    """
    comm, corners = mesh.comm, mesh.dim + 1
    vertex_map = mesh.msh.topology.index_map(0)
    first, last = vertex_map.local_range
    points = np.empty((last - first + mesh.num_owned, mesh.dim))
    points[mesh.global_vertices[mesh.owns_vertex] - first] = mesh.geometry.x[mesh.owns_vertex]
    points[last - first :] = mesh.geometry.x[mesh.owned].mean(axis=1)

    # Each rank lists its vertices and then its centres, which shifts the later ranks' vertices.
    vertex_ends, cell_ends = np.cumsum(comm.allgather((last - first, mesh.num_owned)), axis=0).T
    vertices = mesh.global_vertices[mesh.owned]
    shifts = np.concatenate([[0], cell_ends])
    vertices = vertices + shifts[np.searchsorted(vertex_ends, vertices, side="right")]
    cells = np.repeat(vertices[:, None], corners, axis=1)
    centres = last + shifts[comm.rank] + np.arange(mesh.num_owned)
    cells[:, np.arange(corners), np.arange(corners)] = centres[:, None]

    element = basix.ufl.element("Lagrange", mesh.reference.kind, 1, shape=(mesh.dim,))
    split = derived_mesh(mesh.msh, cells.reshape(-1, corners), element, points)
    start = offset(comm, mesh.num_owned * corners)
    return split, split.topology.original_cell_index - start
