"""Moving the vertices that refinement made onto the true geometry."""

from collections.abc import Callable, Mapping

import numpy as np
from dolfinx import mesh

from .. import _compat
from .._errors import InputError, refuse_anywhere
from .._mesh.cell_data import cell_entities
from .._mesh.transfer import flagged_anywhere, with_ghosts

Projection = Callable[[np.ndarray], np.ndarray]
Snap = Projection | Mapping[int, Projection]

# A cell left with less than this share of its volume is as good as folded.
_LEAST_VOLUME_RATIO = 1e-3


def snapped_points(
    fine: mesh.Mesh, parent_corners: np.ndarray, facet_table: np.ndarray | None, snap: Snap
) -> np.ndarray:
    """Give the nodes of a refined mesh, (nodes, 3), with the new ones moved by `snap`.

    Args:
        fine: A simplex mesh with no ghost cells. It is not changed.
        parent_corners: (cells, vertices per cell, 3), the vertices of each cell's parent.
        facet_table: (cells, facets per cell, 2), the facet tags. Needed if `snap` is a mapping.
        snap: One projection for the whole boundary, or one for each facet tag.
    """
    tdim = fine.topology.dim
    if isinstance(snap, Mapping):
        assert facet_table is not None
        tagged, values = facet_table[..., 0] != 0, facet_table[..., 1]
        surfaces = [(tagged & (values == tag), project) for tag, project in snap.items()]
    else:
        facets = cell_entities(fine, tdim - 1)
        fine.topology.create_connectivity(tdim - 1, tdim)
        surfaces = [(np.isin(facets, mesh.exterior_facet_indices(fine.topology)), snap)]

    nodes, cells = fine.geometry.index_map(), _compat.geometry_dofmap(fine)
    points = fine.geometry.x.copy()
    # (cells, vertices per cell). Refinement copies the old vertices, so equality is exact.
    is_new = ~(points[cells][:, :, None] == parent_corners[:, None]).all(axis=3).any(axis=2)
    for on_surface, project in surfaces:
        # Vertex i of a simplex lies on every facet but facet i.
        touches = on_surface.sum(axis=1, keepdims=True) - on_surface > 0
        flags = np.zeros((len(points), 1), dtype=bool)
        flags[cells[touches & is_new]] = True
        moving = np.flatnonzero(flagged_anywhere(nodes, flags)[: nodes.size_local])
        refuse_anywhere(fine.comm, InputError, _move(points, moving, project, tdim))
    points = with_ghosts(fine.comm, nodes, points)
    _refuse_folds(fine, points)
    return points


def _move(points: np.ndarray, moving: np.ndarray, project: Projection, gdim: int) -> str | None:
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


def _refuse_folds(fine: mesh.Mesh, points: np.ndarray) -> None:
    """Refuse points that turn a cell of `fine` inside out."""
    cells, tdim = _compat.geometry_dofmap(fine), fine.topology.dim

    def signed_volumes(x: np.ndarray) -> np.ndarray:
        return np.linalg.det(x[cells[:, 1:], :tdim] - x[cells[:, :1], :tdim])

    ratios = signed_volumes(points) / signed_volumes(fine.geometry.x)
    message = None
    if np.any(ratios < _LEAST_VOLUME_RATIO):
        place = fine.geometry.x[cells[ratios.argmin()], :tdim].mean(axis=0)
        message = (
            f"snap folds the cell near ({', '.join(f'{c:.4g}' for c in place)}). Check that it "
            "moves points to the nearest place on the geometry, or start from a mesh that follows "
            "the boundary more closely there."
        )
    refuse_anywhere(fine.comm, InputError, message)
