"""Spoil a tetrahedral mesh on purpose, without changing the body that it fills."""

import gmsh
import numpy as np

from .quality import ILL_SHAPED, barycentric_gradients, simplex_radius_ratio

_MAX_SWEEPS = 10


def distort_mesh(ill_shaped_share: float, max_ratio: float, seed: int) -> None:
    """Push random vertices of Gmsh's current mesh toward the faces opposite them.

    Only vertices inside the body or inside a plane face move, the latter within their plane, so the
    boundary keeps its shape exactly. No cell is inverted.

    Args:
        ill_shaped_share: Stop once this share of the cells is ill-shaped. A very coarse mesh may
            have too few free vertices to get there.
        max_ratio: No move takes a cell's radius ratio above this.
        seed: Seeds the choice of vertices and moves.
    """
    node_tags, coordinates, _ = gmsh.model.mesh.getNodes()
    x = np.zeros((int(node_tags.max()) + 1, 3))  # indexed by Gmsh's node tag
    x[node_tags] = coordinates.reshape(-1, 3)
    tetrahedron = gmsh.model.mesh.getElementType("Tetrahedron", 1)
    cells = gmsh.model.mesh.getElementsByType(tetrahedron)[1].astype(np.int64).reshape(-1, 4)
    # For each node, the positions in cells.flat at which it appears.
    appearances = np.split(
        np.argsort(cells, axis=None, kind="stable"), np.cumsum(np.bincount(cells.ravel()))
    )
    normals = _free_nodes()
    ill_shaped = simplex_radius_ratio(x[cells]) > ILL_SHAPED
    missing = ill_shaped_share * len(cells) - ill_shaped.sum()

    rng = np.random.default_rng(seed)
    for node in np.tile(rng.permutation(list(normals)), _MAX_SWEEPS):
        if missing <= 0:
            break
        star, corner = np.divmod(appearances[node], 4)
        corners = x[cells[star]]  # (star cells, 4, 3), a copy
        own_corner = (np.arange(len(star)), corner)
        direction = rng.normal(size=3)
        direction -= (direction @ normals[node]) * normals[node]
        # A unit step takes away this fraction of the volume of the cell that shrinks fastest.
        shrinkage = np.max(-barycentric_gradients(corners)[own_corner] @ direction)
        volume_left = 10 ** rng.uniform(-2, -0.3)
        moved = x[node] + (1 - volume_left) / shrinkage * direction
        corners[own_corner] = moved
        ratios = simplex_radius_ratio(corners)
        if ratios.max() <= max_ratio:
            missing -= (ratios > ILL_SHAPED).sum() - ill_shaped[star].sum()
            ill_shaped[star] = ratios > ILL_SHAPED
            x[node] = moved
            gmsh.model.mesh.setNode(node, moved, [])


def _free_nodes() -> dict[int, np.ndarray]:
    """Map each node that may move to the unit normal of its plane, or to zero inside the body."""
    normals = {int(node): np.zeros(3) for node in gmsh.model.mesh.getNodes(3)[0]}
    for _, face in gmsh.model.getEntities(2):
        if gmsh.model.getType(2, face) == "Plane":
            normal = gmsh.model.getNormal(face, [0, 0])
            normals.update((int(node), normal) for node in gmsh.model.mesh.getNodes(2, face)[0])
    return normals
