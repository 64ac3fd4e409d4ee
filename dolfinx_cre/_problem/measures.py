"""The cells and sides that an integral covers, as DOLFINx's assembler sees them."""

from typing import Any

import numpy as np

from .. import _compat
from .._errors import InputError, refuse_anywhere
from .._mesh.cell_data import cell_entities
from .._mesh.cells import Cells
from .._mesh.transfer import sum_over_ranks


def _tagged(mesh: Cells, data: Any, tag: int, dim: int) -> np.ndarray:
    """List the owned entities with a tag."""
    if not _compat.are_tags_of(data, mesh.msh):
        raise InputError("A measure has the tags of another mesh than uh's. Tag the mesh of uh.")
    if data.dim != dim:
        raise InputError(
            f"A measure over entities of dimension {dim} has tags of dimension {data.dim}. Give "
            "cell tags to dx, and facet tags to ds and dS."
        )
    entities = data.find(tag)
    return entities[entities < mesh.msh.topology.index_map(dim).size_local]


def _listed(data: list, tag: int, width: int) -> np.ndarray:
    rows = [np.ravel(entities) for key, entities in data if key == tag]
    return np.concatenate([np.empty(0), *rows]).astype(np.int64).reshape(-1, width)


def cell_counts(mesh: Cells, data: Any, tag: int) -> np.ndarray:
    """Count how often dx(tag) covers each cell: (cells,)."""
    is_list = isinstance(data, list)
    cells = _listed(data, tag, 1)[:, 0] if is_list else _tagged(mesh, data, tag, mesh.dim)
    counts = np.bincount(cells, minlength=mesh.num_owned)[mesh.owned]
    return mesh.halo.extend(counts.astype(np.float64))


def _count_sides(mesh: Cells, cells: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Count how often a list, which may name DOLFINx's ghost cells, has each owned side."""
    cell_map = mesh.msh.topology.index_map(mesh.dim)
    counts = np.zeros((cell_map.size_local + cell_map.num_ghosts, mesh.reference.num_facets))
    np.add.at(counts, (cells, facets), 1)
    return sum_over_ranks(cell_map, counts)[mesh.owned]


def side_counts(mesh: Cells, data: Any, tag: int | None, interior: bool) -> np.ndarray:
    """Count how often ds(tag) covers each owned side, or dS(tag) has it as "+"."""
    on_boundary = mesh.neighbour[mesh.owned] < 0
    if tag is None and not interior:
        return on_boundary.astype(np.float64)
    if tag is not None and isinstance(data, list):
        listed = _listed(data, tag, 4 if interior else 2)
        return _count_sides(mesh, listed[:, 0], listed[:, 1])
    numbers, topology = cell_entities(mesh.msh, mesh.dim - 1), mesh.msh.topology
    if tag is None:
        facets = np.arange(topology.index_map(mesh.dim - 1).size_local)
    else:
        facets = _tagged(mesh, data, tag, mesh.dim - 1)
    topology.create_connectivity(mesh.dim - 1, mesh.dim)
    links = topology.connectivity(mesh.dim - 1, mesh.dim)
    cells = links.array[links.offsets[facets]]
    counts = _count_sides(mesh, cells, (numbers[cells] == facets[:, None]).argmax(axis=1))
    if _compat.DS_COVERS_INTERIOR_FACETS and not interior:
        message = (
            f"ds({tag}) has interior facets, which DOLFINx 0.10 integrates over and other versions "
            "leave out. Give them a tag of their own, and use dS for them."
        )
        refuse_anywhere(mesh.comm, InputError, message if counts[~on_boundary].any() else None)
    return counts * (on_boundary != interior)
