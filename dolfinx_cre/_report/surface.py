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
from .._mesh.reference import reference_cell
from .._mesh.transfer import sum_over_ranks

Cut = Callable[[np.ndarray], np.ndarray]
# From (n,) owned cells and (q, dim) reference points to (n, q, ...) values.
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Faces are split as long as a picture has no more polygons than this.
_MOST_POLYGONS = 200_000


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


class VisibleFaces:
    """The faces of a mesh that a picture shows. The construction and all methods are collective.

    Second-order faces are drawn in pieces, so that they come out curved.

    Args:
        msh: the mesh.
        comm: its communicator.
        cut: true at the midpoints of the cells to take away.
        in_pieces: whether first-order faces are in pieces too, for a field that is not linear.
    """

    def __init__(
        self, msh: mesh.Mesh, comm: MPI.Comm, cut: Cut | None = None, in_pieces: bool = False
    ) -> None:
        self._msh, self._comm, self._reference = msh, comm, reference_cell(msh.basix_cell())
        kept = np.ones(num_owned_cells(msh), dtype=bool) if cut is None else _kept_cells(msh, cut)
        is_solid = msh.topology.dim == 3
        self._cells, self._face = np.nonzero(_bare_facets(msh, kept) if is_solid else kept[:, None])
        self._shape = self._reference.facet if is_solid else self._reference
        self._around = [0, 1, 2] if self._shape.is_simplex else [0, 1, 3, 2]
        self._degree, count = _compat.geometry_element(msh).degree, comm.allreduce(len(self._cells))
        is_split = in_pieces or self._degree > 1
        self._halvings = sum(is_split and count * 4**k <= _MOST_POLYGONS for k in (1, 2))

    def surface(self, evaluate: Evaluate) -> Surface | None:
        """Collect the faces with a field's values on rank 0. Other ranks get None."""
        weights = np.eye(len(self._around))[None]
        for _ in range(self._halvings):
            weights = (self._shape.children[:, None] @ weights).reshape(-1, *weights.shape[1:])
        weights = weights[:, self._around].reshape(-1, len(self._around))
        points, values = (self._gather(weights, x) for x in (self._positions, evaluate))
        if points is None or values is None:
            return None
        count = len(self._around)
        return Surface(points.reshape(-1, count, 3), values.reshape(-1, count))

    def outlines(self) -> np.ndarray | None:
        """Collect (faces, points, 3) closed lines around the faces on rank 0."""
        corners, steps = np.eye(len(self._around))[self._around], 2**self._halvings
        shares = np.arange(steps)[:, None] / steps
        sides = corners[:, None] * (1 - shares) + np.roll(corners, -1, axis=0)[:, None] * shares
        return self._gather(np.vstack([*sides, corners[:1]]), self._positions)

    def _positions(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        element = self._msh.ufl_domain().ufl_coordinate_element().basix_element
        nodes = self._msh.geometry.x[_compat.geometry_dofmap(self._msh)[cells]]
        return element.tabulate(0, local)[0, :, :, 0] @ nodes

    def _gather(self, weights: np.ndarray, evaluate: Evaluate) -> np.ndarray | None:
        """Evaluate on each face at the points that have (q, vertices) weights of its vertices."""
        faces, vertices = basix.topology(self._msh.basix_cell())[2], self._reference.vertices
        parts = [
            evaluate(self._cells[self._face == face], weights @ vertices[faces[face]])
            for face in np.unique(self._face)
        ]
        found = self._comm.gather(parts, root=0)
        return None if found is None else np.concatenate([x for part in found for x in part])


def values_of(field: fem.Function) -> Evaluate:
    """Make the evaluation of a Lagrange or DG field, or of its norm if it is not a scalar."""
    V = field.function_space

    def evaluate(cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        nodal = field.x.array.reshape(-1, V.dofmap.index_map_bs)[V.dofmap.list[cells]]
        # (cells, points, stored components)
        values = V.element.basix_element.tabulate(0, local)[0, :, :, 0] @ nodal
        if V.ufl_element().is_symmetric:
            # An entry off the diagonal is stored once, and counts twice.
            rows, columns = np.tril_indices(V.value_shape[0])
            values = values * np.where(rows == columns, 1, np.sqrt(2))
        return values[:, :, 0] if V.value_shape == () else np.linalg.norm(values, axis=2)

    return evaluate


def gather_surface(field: fem.Function, comm: MPI.Comm, cut: Cut | None = None) -> Surface | None:
    """Collect the visible part of a Lagrange or DG field on rank 0. Other ranks get None."""
    return VisibleFaces(field.function_space.mesh, comm, cut).surface(values_of(field))
