"""Fields and tags as plain tables with one row per cell, which can follow cells to a new mesh."""

import numpy as np
from dolfinx import fem, mesh

from .._errors import InputError
from .shared import discontinuous_function
from .transfer import with_ghosts


def num_owned_cells(msh: mesh.Mesh) -> int:
    """Count the cells that this rank owns."""
    return msh.topology.index_map(msh.topology.dim).size_local


def cell_entities(msh: mesh.Mesh, dim: int) -> np.ndarray:
    """List the entities of dimension `dim` of owned and ghost cells: (cells, entities per cell)."""
    topology = msh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    per_cell = msh.ufl_cell().num_sub_entities(dim)
    return topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)


def exterior_facet_table(msh: mesh.Mesh) -> np.ndarray:
    """Flag the facets on the boundary: (owned cells, facets per cell)."""
    topology = msh.topology
    facets = cell_entities(msh, topology.dim - 1)[: num_owned_cells(msh)]
    topology.create_connectivity(topology.dim - 1, topology.dim)
    index_map = topology.index_map(topology.dim - 1)
    exterior = np.zeros(index_map.size_local, dtype=bool)
    exterior[mesh.exterior_facet_indices(topology)] = True
    return with_ghosts(msh.comm, index_map, exterior)[facets]


def owned_cell_values(field: fem.Function, name: str) -> np.ndarray:
    """Read a scalar DG0 Function on the owned cells: (cells,). Refuse anything else as `name`."""
    if not isinstance(field, fem.Function):
        raise InputError(
            f"{name} must be a DG0 Function, such as `result.indicators`, "
            f"not a {type(field).__name__}."
        )
    V = field.function_space
    if V.ufl_element().embedded_superdegree != 0 or V.value_shape != ():
        raise InputError(
            f"{name} must have one number per cell. Interpolate it into a scalar DG0 space."
        )
    return field.x.array[V.dofmap.list[: num_owned_cells(V.mesh), 0]].astype(np.float64)


def create_cell_field(msh: mesh.Mesh, values: np.ndarray, name: str) -> fem.Function:
    """Make a DG0 Function from its values on the owned cells."""
    field = discontinuous_function(msh, 0, (), name)
    field.x.array[field.function_space.dofmap.list[: len(values), 0]] = values
    field.x.scatter_forward()
    return field


def tag_table(msh: mesh.Mesh, tags: mesh.MeshTags) -> np.ndarray:
    """Spread tags over the owned cells: (cells, entities per cell, 2), as (is tagged, value)."""
    entities = cell_entities(msh, tags.dim)
    index_map = msh.topology.index_map(tags.dim)
    # (entities, 2)
    rows = np.zeros((index_map.size_local + index_map.num_ghosts, 2), dtype=tags.values.dtype)
    rows[tags.indices, 0] = 1
    rows[tags.indices, 1] = tags.values
    # Ghosts are often left untagged. As in assembly, the owner's word counts.
    return with_ghosts(msh.comm, index_map, rows)[entities[: num_owned_cells(msh)]]


def create_tags(msh: mesh.Mesh, table: np.ndarray, like: mesh.MeshTags) -> mesh.MeshTags:
    """Make tags with the name and dimension of `like` from a table of owned and ghost cells."""
    tagged = table[..., 0] != 0
    entities, first = np.unique(cell_entities(msh, like.dim)[tagged], return_index=True)
    msh.topology.create_connectivity(like.dim, msh.topology.dim)
    tags = mesh.meshtags(msh, like.dim, entities, table[..., 1][tagged][first])
    tags.name = like.name
    return tags


def inherit_facet_rows(
    table: np.ndarray, parents: np.ndarray, parent_facets: np.ndarray
) -> np.ndarray:
    """Give each facet of a child cell the row of the facet that it lies on, or zeros.

    Args:
        table: (parent cells, facets per cell, ...).
        parents: (children,), the parent of each child.
        parent_facets: (children, facets per cell), the parent's local facet, or -1 inside it.
    """
    rows = table[parents[:, None], parent_facets]
    rows[parent_facets < 0] = 0
    return rows
