"""One step of refinement that keeps the geometry, the tags, the ghosts and the ranks' balance."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import mesh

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
from .placement import place_nodes
from .snapping import Snap
from .splitting import split


class TaggedMesh(NamedTuple):
    """A mesh with its tags, in the order that the user's `solve` takes them, and its supports."""

    msh: mesh.Mesh
    cell_tags: mesh.MeshTags | None
    facet_tags: mesh.MeshTags | None
    supports: NamedSupports | None = None


def refine_cells(
    coarse: TaggedMesh,
    cells: np.ndarray,
    mode: mesh.GhostMode,
    snap: Snap | None = None,
    max_cells: float = np.inf,
) -> TaggedMesh | None:
    """Halve every edge of the given owned cells, and as many others as conformity needs.

    If that gives more than `max_cells` cells, all ranks get None. Collective.
    """
    msh, cell_tags, facet_tags, supports = coarse
    tdim = msh.topology.dim
    # DOLFINx's parent maps and tag transfer do not survive repartitioning or ghosts. So refine
    # in place, put the tags in tables by cell, and let those follow the cells to a new partition.
    edges = np.zeros((num_owned_cells(msh), msh.ufl_cell().num_sub_entities(1)), dtype=bool)
    edges[cells] = True
    if (children := split(msh, edges, max_cells)) is None:
        return None
    parents, parent_facets = children.parents, children.parent_facets
    cell_table = None if cell_tags is None else tag_table(msh, cell_tags)[parents]
    facet_table = None
    if facet_tags is not None:
        facet_table = inherit_facet_rows(tag_table(msh, facet_tags), parents, parent_facets)

    nodes = place_nodes(msh, children, cell_table, facet_table, snap)
    fine_cells = global_numbers(nodes.index_map, nodes.cells)
    owned_points = nodes.points[: nodes.index_map.size_local]
    balanced = create_balanced_mesh(msh, fine_cells, owned_points, mode)
    route = Route(msh.comm, len(fine_cells), balanced.topology.original_cell_index)
    if cell_table is not None:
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
