"""Moving the nodes that refinement made onto the true geometry."""

from collections.abc import Callable, Mapping

import numpy as np
from dolfinx import common, mesh

from .._errors import InputError, refuse_anywhere
from .._mesh.cell_data import exterior_facet_table
from .._mesh.transfer import flagged_anywhere, global_numbers, sum_over_ranks, with_ghosts
from .cad import CadModel

Projection = Callable[[np.ndarray], np.ndarray]
Snap = Projection | Mapping[int, Projection] | CadModel


class Snapping:
    """The user's projections, each with the nodes of a refined mesh that lie on its facets.

    Args:
        fine: A mesh with no ghost cells.
        nodes: The index map of that mesh's nodes.
        facet_nodes: (cells, facets, nodes per facet), the local numbers of each side's nodes.
        facet_table: (cells, facets, 2), the facet tags. Needed if `snap` is a mapping.
        snap: One projection for the whole boundary, one for each facet tag, a CAD model, or none.
        cad_faces: (cells, facets), the sides' faces of that model, or 0.
    """

    def __init__(
        self,
        fine: mesh.Mesh,
        nodes: common.IndexMap,
        facet_nodes: np.ndarray,
        facet_table: np.ndarray | None,
        snap: Snap | None,
        cad_faces: np.ndarray | None,
    ) -> None:
        self._comm, self._nodes, self._dim = fine.comm, nodes, fine.geometry.dim
        surfaces = []
        self._cad = snap if isinstance(snap, CadModel) else None
        if isinstance(snap, CadModel):
            assert cad_faces is not None
            on_cad = facet_nodes[cad_faces > 0]
            faces = cad_faces[cad_faces > 0].repeat(on_cad.shape[1])
            self._node_faces = np.unique(np.column_stack([on_cad.ravel(), faces]), axis=0)
        elif isinstance(snap, Mapping):
            assert facet_table is not None
            tagged, values = facet_table[..., 0] != 0, facet_table[..., 1]
            surfaces = [(tagged & (values == tag), project) for tag, project in snap.items()]
        elif snap is not None:
            surfaces = [(exterior_facet_table(fine), snap)]
        self._surfaces = [(flag_nodes(nodes, facet_nodes[on]), project) for on, project in surfaces]

    def moved(self, points: np.ndarray, may_move: np.ndarray) -> np.ndarray:
        """Give the (nodes, 3) points, with the flagged ones snapped. Collective."""
        if self._cad is not None:
            return self._moved_onto_cad(self._cad, points, may_move)
        if not self._surfaces:
            return points
        points = points.copy()
        for on_surface, project in self._surfaces:
            moving = np.flatnonzero((on_surface & may_move)[: self._nodes.size_local])
            refuse_anywhere(self._comm, InputError, move_points(points, moving, project, self._dim))
        return with_ghosts(self._comm, self._nodes, points)

    def _moved_onto_cad(
        self, cad: CadModel, points: np.ndarray, may_move: np.ndarray
    ) -> np.ndarray:
        nodes, faces = self._node_faces[may_move[self._node_faces[:, 0]]].T
        numbers, dim = global_numbers(self._nodes, nodes), self._dim
        feet = cad.onto_faces(points[nodes], faces, numbers)
        # A node's owner may have none of the facets that it lies on.
        rows = np.zeros((len(points), 1 + dim))
        rows[nodes] = np.column_stack([np.ones(len(nodes)), feet[:, :dim]])
        counts, sums = np.hsplit(sum_over_ranks(self._nodes, rows), [1])
        points = points.copy()
        points[:, :dim] = np.where(counts > 0, sums / counts.clip(1), points[:, :dim])
        return points


def flag_nodes(nodes: common.IndexMap, listed: np.ndarray) -> np.ndarray:
    """Flag each owned and ghost node that any rank has listed. Collective."""
    flags = np.zeros((nodes.size_local + nodes.num_ghosts, 1), dtype=bool)
    flags[listed] = True
    return flagged_anywhere(nodes, flags)[:, 0]


def move_points(
    points: np.ndarray, moving: np.ndarray, project: Projection, gdim: int
) -> str | None:
    """Project some of the points in place, or say what is wrong with the projection."""
    if len(moving) == 0:
        return None
    try:
        moved = np.asarray(project(points[moving].T.copy()), dtype=np.float64)
    except Exception as error:
        # Ranks with nothing to move would wait for ever if this one raised alone.
        return f"snap raised {error!r}. It must map points of shape (3, n) to the same shape."
    if moved.shape not in ((3, len(moving)), (gdim, len(moving))):
        return f"snap must return points of the shape it is given, (3, n), not {moved.shape}."
    if not np.isfinite(moved).all():
        return "snap returned NaN or infinite coordinates. Return a point as it is to leave it."
    points[moving, :gdim] = moved[:gdim].T
    return None
