"""Where the nodes of a refined mesh go: on the parents' maps, or on the true geometry."""

from typing import NamedTuple

import numpy as np
from dolfinx import common, fem, mesh

from .. import _compat
from .._errors import InputError, describe_point, refuse_anywhere
from .._mesh.cell_data import cell_entities, num_owned_cells
from .._mesh.exchange import anywhere
from .._mesh.reference import ReferenceCell, along_nodes, reference_cell
from .._mesh.transfer import sum_over_ranks, with_ghosts
from .._runtime import batches
from .snapping import Snap, Snapping, flag_nodes
from .splitting import Children

# A cell left with less than this share of its Jacobian is as good as folded.
_FOLDED = 1e-3
# A second-order cell left with less than this share of its Jacobian has its nodes moved back.
_SQUEEZED = 0.3
# A snap that has to be held back by more than this share of a cell is wrong, or the mesh is.
_MOST_HELD_BACK = 0.1
# A bulge below this share of an edge is round-off.
_STRAIGHT = 1e-10


class Nodes(NamedTuple):
    """The geometry of the children.

    Attributes:
        index_map: The numbering of the nodes across the ranks.
        cells: (cells, nodes per cell): each cell's nodes, in local numbers.
        points: (owned and ghost nodes, 3): the nodes' coordinates.
    """

    index_map: common.IndexMap
    cells: np.ndarray
    points: np.ndarray


def place_nodes(
    coarse: mesh.Mesh,
    children: Children,
    cell_table: np.ndarray | None,
    facet_table: np.ndarray | None,
    snap: Snap | None,
    cad_faces: np.ndarray | None,
) -> Nodes:
    """Give the children nodes of the order of `coarse`, and its geometry unless `snap` moves it.

    The tables hold the children's tags and CAD faces. Collective.
    """
    fine, reference = children.msh, reference_cell(coarse.basix_cell())
    degree, corners = _compat.geometry_element(coarse).degree, len(reference.vertices)
    if degree == 1:
        nodes = Nodes(fine.geometry.index_map(), _compat.geometry_dofmap(fine), fine.geometry.x)
    else:
        nodes = _on_parents(coarse, children)
    if degree == 1 and snap is None:
        return nodes

    index_map, cells, inherited = nodes
    facet_nodes = cells[:, reference.facet_nodes(degree)]
    snapping = Snapping(fine, index_map, facet_nodes, facet_table, snap, cad_faces)
    is_new = children.nodes >= corners
    points = snapping.moved(inherited, flag_nodes(index_map, cells[:, :corners][is_new]))
    if degree == 1:
        least = _least_jacobians(reference, 1, points[cells], inherited[cells])
        _refuse_folds(fine, inherited[cells], least < _FOLDED)
        return nodes._replace(points=points)

    # The other nodes keep their offsets from the straight cell, which keeps straight edges so.
    weights = reference.embedding(2, 1)[corners:]
    middles = cells[:, corners:]
    bulges = inherited[middles] - weights @ inherited[cells[:, :corners]]
    if reference.is_simplex:
        surfaces = surface_sides(fine, cell_table, facet_table)
        shaping = _shaping_nodes(coarse, children, cells, surfaces)
        bulges *= flag_nodes(index_map, shaping)[middles, None]
    points = points.copy()
    points[middles] = weights @ points[cells[:, :corners]] + bulges
    points = snapping.moved(points, flag_nodes(index_map, middles[is_new @ weights.T > 0]))
    points = with_ghosts(fine.comm, index_map, points)
    return nodes._replace(points=_unfold(fine, nodes, points, snap is not None))


def _on_parents(coarse: mesh.Mesh, children: Children) -> Nodes:
    """Place second-order nodes that make each child's map the restriction of its parent's."""
    fine, reference = children.msh, reference_cell(coarse.basix_cell())
    dofmap = fem.functionspace(fine, ("Lagrange", 2)).dofmap
    index_map = dofmap.index_map
    points = np.zeros((index_map.size_local + index_map.num_ghosts, 3))
    parents = _compat.geometry_dofmap(coarse)[children.parents]
    for batch in batches(len(parents), 8192):
        local = reference.embedding(2, 1) @ reference.nodes(2)[children.nodes[batch]]
        # The weights are multiples of 1/512. Exact ones keep a plane's coordinate exact.
        weights = np.round(512 * reference.basis(2, local)) / 512
        x = coarse.geometry.x[parents[batch]]
        origins = np.take_along_axis(x, weights.argmax(axis=2)[..., None], axis=1)
        offsets = x[:, None] - origins[:, :, None]
        points[dofmap.list[batch]] = origins + np.einsum("cnk,cnki->cni", weights, offsets)
    return Nodes(index_map, dofmap.list.copy(), with_ghosts(fine.comm, index_map, points))


def surface_sides(
    msh: mesh.Mesh, cell_table: np.ndarray | None, facet_table: np.ndarray | None
) -> np.ndarray:
    """Flag the (owned cells, facets) sides on the boundary, with a tag, or between cell tags."""
    dim = msh.topology.dim
    facets = cell_entities(msh, dim - 1)[: num_owned_cells(msh)]
    index_map = msh.topology.index_map(dim - 1)
    own = np.ones((len(facets), 1))
    if cell_table is not None:
        own = np.column_stack([own, cell_table[:, 0]])
    sums = np.zeros((index_map.size_local + index_map.num_ghosts, own.shape[1]))
    np.add.at(sums, facets, own[:, None])
    differs = (sum_over_ranks(index_map, sums)[facets] != 2 * own[:, None]).any(axis=2)
    return differs if facet_table is None else differs | (facet_table[..., 0] != 0)


def _shaping_nodes(
    coarse: mesh.Mesh, children: Children, cells: np.ndarray, surfaces: np.ndarray
) -> np.ndarray:
    """List the mid-side nodes whose bulge is part of the geometry.

    The other edges of simplices are made straight, because straight cells are far cheaper to bound.
    An edge keeps its bulge if it is part of a parent's edge, or in a parent's facet that is a bent
    surface. A facet with two curved edges counts as a surface too: a material may change there
    without a tag.
    """
    reference = reference_cell(coarse.basix_cell())
    corners = len(reference.vertices)
    weights = reference.embedding(2, 1)
    # (cells, edges): how many of the parent's vertices span the least entity that holds the edge
    spans = np.count_nonzero(weights[corners:] @ weights[children.nodes] > 1e-9, axis=2)
    on_edges = cells[:, corners:][spans == 2]
    if reference.dim == 2:
        return on_edges

    x = coarse.geometry.x[_compat.geometry_dofmap(coarse)[: num_owned_cells(coarse)]]
    bulges = (x - weights @ x[:, :corners])[:, reference.facet_nodes(2)[:, 3:]]
    sides = x[:, reference.facet_vertices[:, 1:]] - x[:, reference.facet_vertices[:, :1]]
    normals = np.cross(sides[:, :, 0], sides[:, :, 1])
    areas = np.linalg.norm(normals, axis=2, keepdims=True)
    noise = _STRAIGHT * np.sqrt(areas) + 1e-14 * np.abs(x).max(axis=(1, 2))[:, None, None]
    is_bent = (np.abs(np.einsum("cfei,cfi->cfe", bulges, normals / areas)) > noise).any(axis=2)
    curved_edges = np.count_nonzero(np.linalg.norm(bulges, axis=3) > noise, axis=2)
    parent = children.parents[:, None], children.parent_facets
    keeps = (children.parent_facets >= 0) & is_bent[parent]
    keeps &= surfaces | (curved_edges[parent] > 1)
    return np.concatenate([on_edges, cells[:, reference.facet_nodes(2)[:, 3:]][keeps].ravel()])


def _unfold(fine: mesh.Mesh, inherited: Nodes, wanted: np.ndarray, is_snapped: bool) -> np.ndarray:
    """Move the nodes of squeezed cells back towards their parents' maps, which do not fold."""
    reference, (index_map, cells, safe) = reference_cell(fine.basix_cell()), inherited
    shares, points = np.ones(len(safe)), wanted
    extents = np.ptp(safe[cells], axis=1).max(axis=1)
    moves = np.linalg.norm(wanted - safe, axis=1)
    suspects = np.flatnonzero(moves[cells].max(axis=1) > _STRAIGHT * extents)
    while True:
        nodes = cells[suspects]
        is_squeezed = _least_jacobians(reference, 2, points[nodes], safe[nodes]) < _SQUEEZED
        yielding = flag_nodes(index_map, nodes[is_squeezed]) & (shares > 0)
        if not anywhere(fine.comm, yielding):
            break
        shares[yielding] -= 0.25
        points = np.where(shares[:, None] == 1, wanted, safe + shares[:, None] * (wanted - safe))
        suspects = np.flatnonzero(yielding[cells].any(axis=1))
    if is_snapped:
        held_back = ((1 - shares) * moves)[cells].max(axis=1)
        _refuse_folds(fine, safe[cells], held_back > _MOST_HELD_BACK * extents)
    return points


def _least_jacobians(
    reference: ReferenceCell, degree: int, moved: np.ndarray, original: np.ndarray
) -> np.ndarray:
    """Bound from below each cell's share of det J that moving its (cells, nodes, 3) nodes leaves.

    The bound compares the determinants' Bernstein coefficients, so it holds at every point.
    """
    dim = reference.dim
    order = max(dim * (degree - 1), 1) if reference.is_simplex else dim * degree - 1
    table = reference.gradients(degree, reference.nodes(order)).reshape(-1, moved.shape[1])

    def coefficients(x: np.ndarray) -> np.ndarray:
        jacobians = along_nodes(table, (x - x[:, :1])[..., :dim]).reshape(len(x), -1, dim, dim)
        return np.linalg.det(jacobians) @ reference.to_bernstein(order).T

    least = np.empty(len(moved))
    for batch in batches(len(moved), 2048):
        after, before = coefficients(moved[batch]), coefficients(original[batch])
        sign = np.sign(before.sum(axis=1, keepdims=True))
        after, before = sign * after, sign * before
        # A valid cell can have a coefficient that is not positive. That one must not fall.
        kept = np.where(after >= before - 1e-9 * np.abs(before), np.inf, -np.inf)
        least[batch] = np.divide(after, before, out=kept, where=before > 0).min(axis=1)
    return least


def _refuse_folds(fine: mesh.Mesh, cell_points: np.ndarray, is_folded: np.ndarray) -> None:
    message = None
    if is_folded.any():
        place = describe_point(cell_points[is_folded.argmax(), :, : fine.geometry.dim].mean(axis=0))
        message = (
            f"snap folds the cell near {place}. Check that it moves points to the nearest place on "
            "the geometry, or start from a mesh that follows the boundary more closely there."
        )
    refuse_anywhere(fine.comm, InputError, message)
