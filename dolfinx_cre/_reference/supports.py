"""From the dofs that the user's bcs hold, to facets, to the dofs of a richer space."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, mesh

from .. import _compat
from .._errors import InputError
from .._mesh.cell_data import cell_entities, num_owned_cells
from .._mesh.transfer import flagged_anywhere, with_ghosts


def held_facets(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Find the supports: (owned cells, facets per cell, components), true where held.

    A boundary facet is held when all its dofs are. An interior facet is held when one bc has all
    its dofs, unless held boundary facets account for them all, as across a clamped corner.
    """
    if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise InputError("bcs must be the list of DirichletBC objects that uh was solved with.")
    if not all(_compat.constrains(bc, V) for bc in bcs):
        raise InputError("A bc is on another space than uh. Pass those that uh was solved with.")

    nodes = _facet_nodes(V)
    # (bcs, nodes, components)
    by_bc = np.zeros((len(bcs), *_no_flags(V).shape), dtype=bool)
    for flags, bc in zip(by_bc, bcs, strict=True):
        flags.flat[bc.dof_indices()[0]] = True
        flags[:] = flagged_anywhere(V.dofmap.index_map, flags)

    on_boundary = exterior_facet_table(V.mesh)[:, :, None]
    held = on_boundary & by_bc.any(axis=0)[nodes].all(axis=2)
    accounted_for = held_dofs(V, held)[nodes].all(axis=2)
    for flags in by_bc:
        held |= ~on_boundary & ~accounted_for & flags[nodes].all(axis=2)
    return held


def held_dofs(V: fem.FunctionSpace, held: np.ndarray) -> np.ndarray:
    """Flag the dofs of `V` on held facets: (owned and ghost nodes, components)."""
    flags, nodes = _no_flags(V), _facet_nodes(V)
    cells, facets, components = np.nonzero(held)
    flags[nodes[cells, facets], components[:, None]] = True
    return flagged_anywhere(V.dofmap.index_map, flags)


def exterior_facet_table(msh: mesh.Mesh) -> np.ndarray:
    """Flag the facets on the boundary: (owned cells, facets per cell)."""
    topology = msh.topology
    facets = cell_entities(msh, topology.dim - 1)[: num_owned_cells(msh)]
    topology.create_connectivity(topology.dim - 1, topology.dim)
    index_map = topology.index_map(topology.dim - 1)
    exterior = np.zeros(index_map.size_local, dtype=bool)
    exterior[mesh.exterior_facet_indices(topology)] = True
    return with_ghosts(msh.comm, index_map, exterior)[facets]


def _facet_nodes(V: fem.FunctionSpace) -> np.ndarray:
    """List the nodes of each facet: (owned cells, facets per cell, nodes per facet)."""
    closures = V.element.basix_element.entity_closure_dofs[V.mesh.topology.dim - 1]
    return V.dofmap.list[: num_owned_cells(V.mesh)][:, closures]


def _no_flags(V: fem.FunctionSpace) -> np.ndarray:
    nodes = V.dofmap.index_map
    return np.zeros((nodes.size_local + nodes.num_ghosts, V.dofmap.index_map_bs), dtype=bool)
