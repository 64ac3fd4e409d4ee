"""The visible part of a field: all of a 2D mesh, the boundary of a 3D one."""

from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from .. import _compat
from .._mesh.cell_data import exterior_facet_table, num_owned_cells


class Surface(NamedTuple):
    """Polygons that share no points, so that a field can jump between them.

    Attributes:
        corners: (polygons, corners per polygon, 3), in order around each polygon.
        values: (polygons, corners per polygon), the field, or its norm if it is not a scalar.
    """

    corners: np.ndarray
    values: np.ndarray


def gather_surface(field: fem.Function, comm: MPI.Comm) -> Surface | None:
    """Collect the visible part of a Lagrange or DG field on rank 0. Other ranks get None."""
    V = field.function_space
    msh, cell = V.mesh, V.mesh.basix_cell()
    # (faces per cell, corners per polygon): the one face of a 2D cell, or the facets of a 3D one
    faces = np.array(basix.topology(cell)[2])
    if faces.shape[1] == 4:
        faces = faces[:, [0, 1, 3, 2]]
    if msh.topology.dim == 3:
        cells, face = np.nonzero(exterior_facet_table(msh))
    else:
        cells = np.arange(num_owned_cells(msh))
        face = np.zeros_like(cells)

    corners = msh.geometry.x[_compat.geometry_dofmap(msh)[cells[:, None], faces[face]]]
    # (vertices per cell, nodes per cell)
    basis = V.element.basix_element.tabulate(0, basix.geometry(cell))[0, :, :, 0]
    nodal = field.x.array.reshape(-1, V.dofmap.index_map_bs)[V.dofmap.list[cells]]
    # (polygons, corners per polygon, stored components)
    values = basis[faces[face]] @ nodal
    if V.ufl_element().is_symmetric:
        # An entry off the diagonal is stored once, and counts twice.
        rows, columns = np.tril_indices(V.value_shape[0])
        values = values * np.where(rows == columns, 1, np.sqrt(2))
    values = values[:, :, 0] if V.value_shape == () else np.linalg.norm(values, axis=2)

    parts = comm.gather((corners, values), root=0)
    return None if parts is None else Surface(*map(np.concatenate, zip(*parts, strict=True)))
