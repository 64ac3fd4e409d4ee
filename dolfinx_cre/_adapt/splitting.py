"""Splitting cells into children, with no regard yet to curved edges.

A simplex is bisected at each of its flagged edges, the longest first. Neighbours then split their
common facet alike, whichever edges are flagged. DOLFINx's own refinement halves a face's longest
edge before any other, and in an unstructured solid that spreads to twice the cells asked for.
"""

from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from .. import _compat
from .._mesh.cell_data import num_owned_cells
from .._mesh.exchange import anywhere
from .._mesh.reference import ReferenceCell, match_points, reference_cell
from .._mesh.transfer import global_numbers, with_ghosts
from .snapping import flag_nodes

# An edge below this share of a face's longest is only halved with that one, or cells would flatten.
_SHORT = 0.75


class Children(NamedTuple):
    """A refined mesh with no ghosts, whose cells are on their parents' ranks.

    Attributes:
        msh: A first-order mesh, which splits the straight cells between the parents' vertices.
        parents: (cells,): the coarse cell that each child lies in.
        parent_facets: (cells, facets): the parent's local facet that each facet lies on, or -1.
        nodes: (cells, vertices): which of its parent's second-order nodes each vertex is.
    """

    msh: mesh.Mesh
    parents: np.ndarray
    parent_facets: np.ndarray
    nodes: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """The share of its parent's reference cell that each child takes."""
        reference = reference_cell(self.msh.basix_cell())
        if not reference.is_simplex:
            return np.full(len(self.nodes), 0.5**reference.dim)
        corners = reference.nodes(2)[self.nodes]
        return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def corners_of(msh: mesh.Mesh) -> np.ndarray:
    """Give the coordinates of the owned cells' vertices: (owned cells, vertices, 3)."""
    count = len(reference_cell(msh.basix_cell()).vertices)
    return msh.geometry.x[_compat.geometry_dofmap(msh)[: num_owned_cells(msh), :count]]


def edges_of(msh: mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Give the (owned cells, edges) lengths of the chords, and their (..., 3) midpoints.

    The lengths are off by a millionth that depends on the direction. That breaks their ties in the
    same way on any number of ranks.
    """
    ends = corners_of(msh)[:, np.array(basix.topology(msh.basix_cell())[1])]
    chords = ends[:, :, 1] - ends[:, :, 0]
    squares = np.einsum("cei,cei->ce", chords, chords) + 1e-6 * (chords @ [1, 0.61, 0.29]) ** 2
    return np.sqrt(squares), ends.mean(axis=2)


def split(msh: mesh.Mesh, edges: np.ndarray, max_cells: float) -> Children | None:
    """Halve the flagged (owned cells, edges) edges, and as many others as keep the cells' shapes.

    Quadrilaterals and hexahedra are all split, since DOLFINx has no hanging nodes. If there would
    be more than `max_cells` children, nothing is built, and all ranks get None. Collective.
    """
    reference, count = reference_cell(msh.basix_cell()), num_owned_cells(msh)
    dofmap = fem.functionspace(msh, ("Lagrange", 2)).dofmap
    if reference.is_simplex:
        parents, nodes = _bisect(reference, *_flags_and_order(msh, dofmap, edges))
    else:
        pattern = match_points(reference.children @ reference.vertices, reference.nodes(2))
        parents, nodes = np.arange(count).repeat(len(pattern)), np.tile(pattern, (count, 1))
    if msh.comm.allreduce(len(parents)) > max_cells:
        return None

    index_map, dim = dofmap.index_map, msh.geometry.dim
    points = np.zeros((index_map.size_local + index_map.num_ghosts, 3))
    # The weights are multiples of 1/8. Exact ones keep a plane's coordinate exact.
    points[dofmap.list[:count]] = np.round(8 * reference.embedding(2, 1)) / 8 @ corners_of(msh)
    cells = global_numbers(index_map, dofmap.list[parents[:, None], nodes])
    element = basix.ufl.element("Lagrange", msh.basix_cell(), 1, shape=(dim,))
    owned = points[: index_map.size_local, :dim].copy()
    fine = _compat.create_mesh_in_place(msh.comm, cells, element, owned)
    # The new mesh has reordered this rank's cells.
    order = fine.topology.original_cell_index - (msh.comm.exscan(len(parents)) or 0)
    return Children(fine, parents[order], parent_facets(reference, nodes[order]), nodes[order])


def parent_facets(reference: ReferenceCell, nodes: np.ndarray) -> np.ndarray:
    """Find the parent's facet that each facet of a child lies on, or -1: (children, facets).

    `nodes` tells which of its parent's second-order nodes each vertex is: (children, vertices).
    """
    # (nodes, facets)
    on_facet = np.zeros((reference.size(2), reference.num_facets), dtype=bool)
    on_facet[reference.facet_nodes(2).T, np.arange(reference.num_facets)] = True
    # (children, child's facet, parent's facet)
    lies_on = on_facet[nodes[:, reference.facet_vertices]].all(axis=2)
    return np.where(lies_on.any(axis=2), lies_on.argmax(axis=2), -1)


def _flags_and_order(
    msh: mesh.Mesh, dofmap: fem.DofMap, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Agree with the other ranks on the (owned cells, edges) edges to halve, and on their order."""
    dim, index_map = msh.topology.dim, dofmap.index_map
    middles = dofmap.list[: len(wanted), dim + 1 :]
    # All cells of an edge must see the very same length, or their facets might not match.
    lengths = np.zeros(index_map.size_local + index_map.num_ghosts)
    lengths[middles] = edges_of(msh)[0]
    lengths = with_ghosts(msh.comm, index_map, lengths)
    order = np.lexsort([global_numbers(index_map, middles), -lengths[middles]])
    # (faces, 3): the edges of each triangle
    faces = [x[1] for x in basix.cell.sub_entity_connectivity(msh.basix_cell())[2]]
    triangles = middles[:, faces].reshape(-1, 3)
    longest = triangles[np.arange(len(triangles)), lengths[triangles].argmax(axis=1)]
    is_short = lengths[triangles] < _SHORT * lengths[longest, None]
    flags = flag_nodes(index_map, middles[wanted])
    while True:
        added = longest[(flags[triangles] & is_short).any(axis=1) & ~flags[longest]]
        if not anywhere(msh.comm, len(added) > 0):
            return flags[middles], order
        flags |= flag_nodes(index_map, added)


def _bisect(
    reference: ReferenceCell, flags: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each child's parent, and its vertices as second-order nodes of that parent."""
    corners = reference.dim + 1
    ends = np.nonzero(reference.embedding(2, 1)[corners:] > 0.25)[1].reshape(-1, 2)
    # A triangle with all its edges flagged has four children of its own shape.
    is_whole = flags.all(axis=1) & (reference.dim == 2)
    parents = np.flatnonzero(~is_whole)
    nodes = np.tile(np.arange(corners), (len(parents), 1))
    for edges in order.T:
        edge = edges[parents]
        first, second = (nodes == ends[edge, k, None] for k in (0, 1))
        is_cut = flags[parents, edge] & first.any(axis=1) & second.any(axis=1)
        middle = corners + edge[:, None]
        halves = np.where(first & is_cut[:, None], middle, nodes), np.where(second, middle, nodes)
        parents = np.concatenate([parents, parents[is_cut]])
        nodes = np.concatenate([halves[0], halves[1][is_cut]])
    if is_whole.any():
        pattern = match_points(reference.children @ reference.vertices, reference.nodes(2))
        parents = np.concatenate([parents, np.flatnonzero(is_whole).repeat(len(pattern))])
        nodes = np.concatenate([nodes, np.tile(pattern, (is_whole.sum(), 1))])
    return parents, nodes
