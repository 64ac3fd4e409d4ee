"""Splitting cells into children, with no regard yet to curved edges."""

from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from .. import _compat
from .._mesh.cell_data import cell_entities, num_owned_cells
from .._mesh.reference import ReferenceCell, match_points, reference_cell
from .._mesh.transfer import global_numbers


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


def split(msh: mesh.Mesh, edges: np.ndarray, max_cells: float) -> Children | None:
    """Halve the flagged (owned cells, edges) edges, and as many others as conformity needs.

    Quadrilaterals and hexahedra are all split, since DOLFINx has no hanging nodes. If there would
    be more than `max_cells` children, all ranks get None. Collective.
    """
    reference = reference_cell(msh.basix_cell())
    # Each halved edge adds a child to a simplex. How many conformity adds, only DOLFINx can tell.
    least = len(edges) + edges.sum() if reference.is_simplex else len(edges) * 2**reference.dim
    if msh.comm.allreduce(int(least)) > max_cells:
        return None
    fine, parents, nodes = _bisect(msh, edges) if reference.is_simplex else _split_all(msh)
    if msh.comm.allreduce(len(parents)) > max_cells:
        return None
    return Children(fine, parents, parent_facets(reference, nodes), nodes)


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


def _corners(msh: mesh.Mesh) -> np.ndarray:
    """Give the coordinates of the cells' vertices: (owned and ghost cells, vertices, 3)."""
    count = len(reference_cell(msh.basix_cell()).vertices)
    return msh.geometry.x[_compat.geometry_dofmap(msh)[:, :count]]


def _first_order_mesh(
    msh: mesh.Mesh, degree: int, pattern: np.ndarray
) -> tuple[mesh.Mesh, np.ndarray]:
    """Make cells from the Lagrange nodes of a degree, by a (children, vertices) pattern.

    Returns:
        The mesh, and for each of its cells, the parent times the number of children plus the child.
    """
    dofmap = fem.functionspace(msh, ("Lagrange", degree)).dofmap
    nodes, dim = dofmap.index_map, msh.geometry.dim
    points = np.zeros((nodes.size_local + nodes.num_ghosts, 3))
    points[dofmap.list] = reference_cell(msh.basix_cell()).embedding(degree, 1) @ _corners(msh)
    cells = dofmap.list[: num_owned_cells(msh)][:, pattern].reshape(-1, pattern.shape[1])
    element = basix.ufl.element("Lagrange", msh.basix_cell(), 1, shape=(dim,))
    made = _compat.create_mesh_in_place(
        msh.comm, global_numbers(nodes, cells), element, points[: nodes.size_local, :dim].copy()
    )
    return made, _order_made(made)


def _order_made(msh: mesh.Mesh) -> np.ndarray:
    """Tell where this rank had listed each cell, before the new mesh reordered them."""
    return msh.topology.original_cell_index - (msh.comm.exscan(num_owned_cells(msh)) or 0)


def _split_all(msh: mesh.Mesh) -> tuple[mesh.Mesh, np.ndarray, np.ndarray]:
    reference = reference_cell(msh.basix_cell())
    pattern = match_points(reference.children @ reference.vertices, reference.nodes(2))
    fine, made = _first_order_mesh(msh, 2, pattern)
    return fine, made // len(pattern), pattern[made % len(pattern)]


def _bisect(msh: mesh.Mesh, flags: np.ndarray) -> tuple[mesh.Mesh, np.ndarray, np.ndarray]:
    reference = reference_cell(msh.basix_cell())
    straight, origins = msh, np.arange(num_owned_cells(msh))
    if _compat.geometry_element(msh).degree > 1:
        # DOLFINx refines first-order meshes only.
        straight, origins = _first_order_mesh(msh, 1, np.arange(reference.dim + 1)[None])
    edges = np.unique(cell_entities(straight, 1)[: len(origins)][flags[origins]]).astype(np.int32)
    fine, parents, _ = mesh.refine(
        straight, edges, partitioner=None, option=mesh.RefinementOption.parent_cell
    )
    parents = origins[parents[_order_made(fine)]]
    candidates = (reference.embedding(2, 1) @ _corners(msh))[parents]
    nodes = [
        np.abs(candidates - vertex[:, None]).sum(axis=2).argmin(axis=1)
        for vertex in _corners(fine).swapaxes(0, 1)
    ]
    return fine, parents, np.column_stack(nodes)
