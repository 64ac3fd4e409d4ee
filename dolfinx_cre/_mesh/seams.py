"""Find boundary facets that lie on each other: unmerged nodes, hanging nodes and cracks."""

import numpy as np
import scipy.spatial

from .._errors import describe_point
from .cells import Cells

# Two facets lie on each other if their distance is below this share of both cells' heights.
_GAP = 1e-2
# The nearest centres to a facet's own are itself, and then neighbours on either side of a seam.
_CANDIDATES = 3


def _covers(corners: np.ndarray, normals: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Tell whether each of n points lies over its facet, which has (n, k, dim) corners."""
    arms = corners - points[:, None]
    if corners.shape[1] == 2:
        return np.einsum("ni,ni->n", arms[:, 0], arms[:, 1]) < 0
    arms = arms[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else arms
    turns = np.einsum("nki,ni->nk", np.cross(arms, np.roll(arms, 1, axis=1)), normals)
    # A point on a diagonal of the other side's facets is on their edges, up to round-off.
    return np.abs(turns).sum(axis=1) <= (1 + 1e-6) * np.abs(turns.sum(axis=1))


def _near_other_ranks(mesh: Cells, corners: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Add the other ranks' rows whose first columns lie in the box around this rank's corners."""
    low, high = corners.min(axis=(0, 1), initial=np.inf), corners.max(axis=(0, 1), initial=-np.inf)
    margin = _GAP * np.linalg.norm(high - low) if len(corners) else 0.0
    boxes, centres = mesh.comm.allgather((low - margin, high + margin)), rows[:, : mesh.dim]
    sent = [rows[((centres >= x) & (centres <= y)).all(axis=1)] for x, y in boxes]
    sent[mesh.comm.rank] = rows
    return np.concatenate(mesh.comm.alltoall(sent))


def describe_seam(mesh: Cells) -> str | None:
    """Say where the boundary lies on itself, if it does anywhere. Collective."""
    geometry, reference, dim = mesh.geometry, mesh.reference, mesh.dim
    cell, facet = np.nonzero(mesh.neighbour[mesh.owned] < 0)
    nodes = geometry.x[cell[:, None], reference.facet_nodes(geometry.degree)[facet]]
    centres = reference.facet.basis(geometry.degree, reference.facet.centre)[0] @ nodes
    corners = geometry.x[cell[:, None], reference.facet_vertices[facet]]
    normals = geometry.normals[cell, facet]
    heights = geometry.volumes[cell] / geometry.areas[cell, facet]
    others = _near_other_ranks(mesh, corners, np.column_stack([centres, normals, heights]))
    found = np.empty((0, dim))
    if len(cell):
        tree = scipy.spatial.KDTree(others[:, :dim], balanced_tree=False)
        nearest = tree.query(centres, range(1, min(_CANDIDATES, len(others)) + 1))[1]
        own, k = np.nonzero(np.einsum("nki,ni->nk", others[nearest, dim:-1], normals) < -0.9)
        far = others[nearest[own, k]]
        gaps = np.abs(np.einsum("ni,ni->n", far[:, :dim] - centres[own], normals[own]))
        is_close = gaps < _GAP * np.minimum(heights[own], far[:, -1])
        own, far = own[is_close], far[is_close, :dim]
        found = centres[own[_covers(corners[own], normals[own], far)]]
    places = [x for listed in mesh.comm.allgather(sorted(found.tolist())[:1]) for x in listed]
    if not places:
        return None
    return (
        f"Boundary facets lie on each other, as at {describe_point(np.array(min(places)))}. No "
        "force passes that seam, so the bound is for a body that is cut there. Unless a crack is "
        "meant, merge the parts' nodes, as Gmsh's fragment does, and leave no hanging nodes."
    )
