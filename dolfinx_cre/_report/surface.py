"""The visible part of a field: all of a 2D mesh or the boundary of a 3D one, after any cut."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh

from .. import _compat
from .._errors import InputError, refuse_anywhere
from .._mesh.cell_data import cell_entities, num_owned_cells
from .._mesh.exchange import anywhere
from .._mesh.transfer import sum_over_ranks

Cut = Callable[[np.ndarray], np.ndarray]


class Surface(NamedTuple):
    """Polygons that share no points, so that a field can jump between them.

    Attributes:
        corners: (polygons, corners per polygon, 3), in order around each polygon.
        values: (polygons, corners per polygon), the field, or its norm if it is not a scalar.
    """

    corners: np.ndarray
    values: np.ndarray


def midpoints(msh: mesh.Mesh) -> np.ndarray:
    """Give the mean of each owned cell's vertices: (owned cells, 3)."""
    vertices = len(basix.geometry(msh.basix_cell()))
    nodes = _compat.geometry_dofmap(msh)[: num_owned_cells(msh), :vertices]
    return msh.geometry.x[nodes].mean(axis=1)


def _kept_cells(msh: mesh.Mesh, cut: Cut) -> np.ndarray:
    """Flag the owned cells that a cut leaves. Collective."""
    x, message = midpoints(msh).T, None
    advice = "cut must give one bool for each of (3, n) points, as `lambda x: x[1] < 0` does"
    try:
        removed = np.asarray(cut(x)) if x.size else np.zeros(0, dtype=bool)
        if removed.shape != x.shape[1:] or removed.dtype != bool:
            message = f"{advice}, but gave {removed.dtype} values of shape {removed.shape}."
    except Exception as error:  # it may fail on one rank alone, and the others would wait
        message = f"{advice}, but raised {error!r}."
    refuse_anywhere(msh.comm, InputError, message)
    if not anywhere(msh.comm, ~removed):
        raise InputError("cut removes every cell. It must be true only on the part to take away.")
    return ~removed


def _bare_facets(msh: mesh.Mesh, kept: np.ndarray) -> np.ndarray:
    """Flag the (owned cells, facets) sides of kept cells with no kept cell beyond. Collective."""
    facets = cell_entities(msh, 2)[: len(kept)]
    index_map = msh.topology.index_map(2)
    counts = np.bincount(
        facets[kept].ravel(), minlength=index_map.size_local + index_map.num_ghosts
    )
    return kept[:, None] & (sum_over_ranks(index_map, counts[:, None])[facets, 0] == 1)


def gather_surface(field: fem.Function, comm: MPI.Comm, cut: Cut | None = None) -> Surface | None:
    """Collect the visible part of a Lagrange or DG field on rank 0. Other ranks get None."""
    V = field.function_space
    msh, cell = V.mesh, V.mesh.basix_cell()
    # (faces per cell, corners per polygon): the one face of a 2D cell, or the facets of a 3D one
    faces = np.array(basix.topology(cell)[2])
    if faces.shape[1] == 4:
        faces = faces[:, [0, 1, 3, 2]]
    kept = np.ones(num_owned_cells(msh), dtype=bool) if cut is None else _kept_cells(msh, cut)
    cells, face = np.nonzero(_bare_facets(msh, kept) if msh.topology.dim == 3 else kept[:, None])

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
