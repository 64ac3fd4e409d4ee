"""One step of local refinement that keeps the tags, the ghost mode and the balance of the ranks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import mesh

from .. import _compat
from .._mesh.cell_data import (
    cell_entities,
    create_tags,
    inherit_facet_rows,
    num_owned_cells,
    tag_table,
)
from .._mesh.transfer import Route, create_balanced_mesh, global_numbers
from .._problem.arguments import NamedSupports
from .._problem.supports import named_sides
from .snapping import Snap, snapped_points


class TaggedMesh(NamedTuple):
    """A mesh with its tags, in the order that the user's `solve` takes them, and its supports."""

    msh: mesh.Mesh
    cell_tags: mesh.MeshTags | None
    facet_tags: mesh.MeshTags | None
    supports: NamedSupports | None = None


def refine_cells(
    coarse: TaggedMesh, cells: np.ndarray, mode: mesh.GhostMode, snap: Snap | None = None
) -> TaggedMesh:
    """Halve every edge of the given owned cells, and as many others as conformity needs."""
    msh, cell_tags, facet_tags, supports = coarse
    tdim = msh.topology.dim
    # DOLFINx's parent maps and tag transfer do not survive repartitioning or ghosts. So refine
    # in place, put the tags in tables by cell, and let those follow the cells to a new partition.
    fine, parents, parent_facets = _refine_in_place(msh, cells)
    facet_table = None
    if facet_tags is not None:
        facet_table = inherit_facet_rows(tag_table(msh, facet_tags), parents, parent_facets)

    points = fine.geometry.x
    if snap is not None:
        parent_corners = msh.geometry.x[_compat.geometry_dofmap(msh)[parents]]
        points = snapped_points(fine, parent_corners, facet_table, snap)

    nodes = fine.geometry.index_map()
    fine_cells = global_numbers(nodes, _compat.geometry_dofmap(fine))
    balanced = create_balanced_mesh(msh, fine_cells, points[: nodes.size_local], mode)
    route = Route(msh.comm, len(fine_cells), balanced.topology.original_cell_index)
    if cell_tags is not None:
        cell_table = tag_table(msh, cell_tags)[parents]
        cell_tags = create_tags(balanced, route.fetch(cell_table), cell_tags)
    if facet_table is not None:
        facet_tags = create_tags(balanced, route.fetch(facet_table), facet_tags)
    if supports is not None:
        # A vector has as many components as the mesh has dimensions, and a scalar has fewer.
        named = inherit_facet_rows(named_sides(msh, supports, tdim), parents, parent_facets)
        supports = _named_facets(balanced, route.fetch(named), supports)
    return TaggedMesh(balanced, cell_tags, facet_tags, supports)


def _named_facets(msh: mesh.Mesh, named: np.ndarray, like: NamedSupports) -> NamedSupports:
    """List the flagged (owned and ghost cells, facets, k) sides, in the form that `like` has."""
    facets = cell_entities(msh, msh.topology.dim - 1)
    lists = [np.unique(facets[flags]) for flags in np.moveaxis(named, 2, 0)]
    if not isinstance(like, Mapping):
        return lists[0]
    # A rank may leave out a component that it has no facets for, and get some after repartitioning.
    components = set().union(*msh.comm.allgather(list(like)))
    return {component: lists[component] for component in sorted(components)}


def _refine_in_place(msh: mesh.Mesh, cells: np.ndarray) -> tuple[mesh.Mesh, np.ndarray, np.ndarray]:
    """Refine with no ghosts and no migration.

    Returns:
        The mesh, each cell's parent, (cells,), and the local facet of that parent which each facet
        lies on, or -1, (cells, facets per cell).
    """
    edges = np.unique(cell_entities(msh, 1)[cells]).astype(np.int32)
    fine, parents, parent_facets = mesh.refine(
        msh, edges, partitioner=None, option=mesh.RefinementOption.parent_cell_and_facet
    )
    # The maps list the cells as they were made, before the new mesh reordered them.
    first = msh.comm.exscan(num_owned_cells(fine)) or 0
    made = fine.topology.original_cell_index - first
    return fine, parents[made], parent_facets.reshape(-1, msh.topology.dim + 1)[made]
