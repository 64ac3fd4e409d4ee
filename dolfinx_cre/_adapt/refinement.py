"""Refinement that keeps the geometry, the tags, the ghosts and the ranks' balance."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import mesh

from .._mesh.cell_data import (
    cell_entities,
    create_tags,
    exterior_facet_table,
    inherit_facet_rows,
    num_owned_cells,
    tag_table,
)
from .._mesh.exchange import anywhere
from .._mesh.reference import reference_cell
from .._mesh.transfer import Route, create_balanced_mesh, global_numbers
from .._problem.arguments import NamedSupports
from .._problem.supports import named_sides
from .cad import CadModel
from .placement import place_nodes, surface_sides
from .snapping import Snap
from .splitting import Children, corners_of, edges_of, split

# Beyond a focus, edges may grow by this share of their distance from it.
_GRADING = 1.0
# A cell that is to be in fewer pieces than this stays whole.
_ENOUGH = 1.5


class TaggedMesh(NamedTuple):
    """A mesh with its tags, in the order that the user's `solve` takes them, and its supports.

    Attributes:
        cad_faces: (owned cells, facets): the CAD face that each side lies on, or 0.
    """

    msh: mesh.Mesh
    cell_tags: mesh.MeshTags | None
    facet_tags: mesh.MeshTags | None
    supports: NamedSupports | None = None
    cad_faces: np.ndarray | None = None


def with_cad_faces(tagged: TaggedMesh, cad: CadModel) -> TaggedMesh:
    """Find the CAD faces of the boundary, the tagged facets and the interfaces. Collective."""
    msh = tagged.msh
    tables = (None if tags is None else tag_table(msh, tags) for tags in tagged[1:3])
    sides, facets = surface_sides(msh, *tables), reference_cell(msh.basix_cell()).facet_vertices
    cell, facet = np.nonzero(sides)
    faces = np.zeros(sides.shape, dtype=int)
    corners = corners_of(msh)[cell[:, None], facets[facet]]
    faces[sides] = cad.faces_of(corners, exterior_facet_table(msh)[sides])
    return tagged._replace(cad_faces=faces)


class Focus(NamedTuple):
    """A ball in which edges are to be at most `size` long. They may grow with the distance."""

    point: tuple[float, ...]
    radius: float
    size: float

    def size_at(self, x: np.ndarray) -> np.ndarray:
        """Give the length that edges may have at (..., 3) points."""
        distances = np.linalg.norm(x[..., : len(self.point)] - self.point, axis=-1)
        return self.size + _GRADING * np.maximum(distances - self.radius, 0)


def refine_cells(
    coarse: TaggedMesh,
    cells: np.ndarray,
    mode: mesh.GhostMode,
    snap: Snap | None = None,
    max_cells: float = np.inf,
    pieces: np.ndarray | None = None,
    foci: Sequence[Focus] = (),
) -> TaggedMesh | None:
    """Halve every edge of the given owned cells, and as many others as conformity needs.

    Simplices go on being bisected, in as many rounds as `pieces` and `foci` need. Collective.

    Args:
        coarse: the mesh.
        cells: the cells to refine.
        mode: the ghost mode of the new mesh.
        snap: the true geometry.
        max_cells: if the first round would give more cells, all ranks get None. A later round that
            would is left out.
        pieces: (owned cells,): into about how many each cell is to be split.
        foci: the places that need small cells.
    """
    current, has_rounds = coarse, reference_cell(coarse.msh.basix_cell()).is_simplex
    pieces = np.ones(num_owned_cells(coarse.msh)) if pieces is None else pieces
    while True:
        lengths, middles = edges_of(current.msh)
        edges = (lengths == lengths.max(axis=1, keepdims=True)) & (pieces > _ENOUGH)[:, None]
        for focus in foci:
            edges |= lengths > focus.size_at(middles)
        if current is coarse:
            edges[cells] = True
        elif not (has_rounds and anywhere(current.msh.comm, edges)):
            return current
        if (children := split(current.msh, edges, max_cells)) is None:
            return None if current is coarse else current
        current, route = _rebuild(current, children, mode, snap)
        pieces = route.fetch(pieces[children.parents] * children.shares)
        pieces = pieces[: num_owned_cells(current.msh)]


def _rebuild(
    coarse: TaggedMesh, children: Children, mode: mesh.GhostMode, snap: Snap | None
) -> tuple[TaggedMesh, Route]:
    """Make the children a mesh like the coarse one, and give the route of their rows to it."""
    msh, cell_tags, facet_tags, supports, faces = coarse
    # DOLFINx's parent maps and tag transfer do not survive repartitioning or ghosts. So refine
    # in place, put the tags in tables by cell, and let those follow the cells to a new partition.
    parents, parent_facets = children.parents, children.parent_facets
    cell_table = None if cell_tags is None else tag_table(msh, cell_tags)[parents]
    facet_table = None
    if facet_tags is not None:
        facet_table = inherit_facet_rows(tag_table(msh, facet_tags), parents, parent_facets)
    if faces is not None:
        faces = inherit_facet_rows(faces, parents, parent_facets)

    nodes = place_nodes(msh, children, cell_table, facet_table, snap, faces)
    fine_cells = global_numbers(nodes.index_map, nodes.cells)
    owned_points = nodes.points[: nodes.index_map.size_local]
    balanced = create_balanced_mesh(msh, fine_cells, owned_points, mode)
    route = Route(msh.comm, len(fine_cells), balanced.topology.original_cell_index)
    if cell_table is not None:
        cell_tags = create_tags(balanced, route.fetch(cell_table), cell_tags)
    if facet_table is not None:
        facet_tags = create_tags(balanced, route.fetch(facet_table), facet_tags)
    if faces is not None:
        faces = route.fetch(faces)[: num_owned_cells(balanced)]
    if supports is not None:
        # A vector has as many components as the mesh has dimensions, and a scalar has fewer.
        named = named_sides(msh, supports, msh.topology.dim)
        named = route.fetch(inherit_facet_rows(named, parents, parent_facets))
        supports = _named_facets(balanced, named, supports)
    return TaggedMesh(balanced, cell_tags, facet_tags, supports, faces), route


def _named_facets(msh: mesh.Mesh, named: np.ndarray, like: NamedSupports) -> NamedSupports:
    """List the flagged (owned and ghost cells, facets, k) sides, in the form that `like` has."""
    facets = cell_entities(msh, msh.topology.dim - 1)
    lists = [np.unique(facets[flags]) for flags in np.moveaxis(named, 2, 0)]
    if not isinstance(like, Mapping):
        return lists[0]
    # A rank may leave out a component that it has no facets for, and get some after repartitioning.
    components = set().union(*msh.comm.allgather(list(like)))
    return {component: lists[component] for component in sorted(components)}
