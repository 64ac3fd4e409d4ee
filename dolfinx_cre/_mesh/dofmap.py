"""Global numbers for the nodes, facets and bodies of a mesh."""

import functools

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._kernels.jit import kernel
from .._kernels.sets import add_rows, find, group, join
from .cells import Cells
from .exchange import Exchange, offset, rank_starts


class DofMap:
    """The global numbers of the nodes, or the facets, that cells share, as in DOLFINx's DofMap.

    Each has one owner, and the owned ones come first.

    Attributes:
        list: (cells, k): the local numbers of each cell's entries.
        global_index: (size,): the global number of each local one.
    """

    def __init__(self, comm: MPI.Comm, starts: np.ndarray, global_index: np.ndarray) -> None:
        """Take each rank's first global number, and the global numbers of the cells' entries."""
        first, last = starts[comm.rank : comm.rank + 2]
        self.num_owned = int(last - first)
        self.num_global = int(starts[-1])
        local = global_index - first
        foreign = (local < 0) | (local >= self.num_owned)
        ghosts, position = np.unique(global_index[foreign], return_inverse=True)
        local[foreign] = self.num_owned + position
        self.list = local.astype(np.int32)
        self.global_index = np.concatenate([np.arange(first, last), ghosts])
        self.size = len(self.global_index)
        self.exchange = Exchange.for_ghosts(comm, starts, ghosts)

    def assemble(self, values: np.ndarray) -> np.ndarray:
        """Sum (owned cells, k, components) values into (owned entries, components)."""
        summed = np.zeros((self.size, values.shape[-1]))
        flat = np.ascontiguousarray(values, dtype=np.float64).reshape(-1, values.shape[-1])
        add_rows(summed, self.list[: len(values)].ravel(), flat)
        return self.exchange.accumulate(summed)

    def distribute(self, owned: np.ndarray) -> np.ndarray:
        """Copy (owned entries, ...) values to (cells, k, ...)."""
        return self.exchange.extend(owned).take(self.list, axis=0)

    def pick(self, values: np.ndarray) -> np.ndarray:
        """Gather (owned entries, ...) values from (cells, k, ...) ones on which cells agree."""
        offsets, entries = self.patches
        return values.reshape(-1, *values.shape[2:]).take(entries[offsets[:-1]], axis=0)

    @functools.cached_property
    def patches(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells around each owned entry, as offsets into a list of positions in `list`."""
        return group(self.list.ravel(), self.num_owned)


@kernel
def _label_nodes(
    neighbour: np.ndarray,
    opposite: np.ndarray,
    facet_permutation: np.ndarray,
    facet_nodes: np.ndarray,
    node_permutations: np.ndarray,
    mine: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Glue the cells' nodes across facets, and number those that are `mine`."""
    nodes = mine.shape[1]
    parent = np.arange(mine.size)
    for cell in range(len(neighbour)):
        for facet in range(neighbour.shape[1]):
            other = neighbour[cell, facet]
            if other > cell:
                for j in range(facet_nodes.shape[1]):
                    theirs = facet_nodes[
                        opposite[cell, facet], node_permutations[facet_permutation[cell, facet], j]
                    ]
                    join(parent, cell * nodes + facet_nodes[facet, j], other * nodes + theirs)
    labels = np.full(mine.size, -1, dtype=np.int64)
    flags = mine.ravel()
    count = 0
    for item in range(mine.size):
        if flags[item]:
            root = find(parent, item)
            if root == item:
                labels[item] = count
                count += 1
            labels[item] = labels[root]
    return labels.reshape(mine.shape), count


def create_node_dofmap(cells: Cells, degree: int) -> DofMap:
    """Number the nodes of the continuous Lagrange space, on owned and halo cells.

    Cells are glued across facets only. Where they touch in just a vertex or an edge, each group
    gets its own node: an elastic body can pass no force there.
    """
    reference = cells.reference
    mine = cells.owns_vertex
    if degree > 1:
        # A node goes with the least vertex of its edge, face or cell, whose star holds it whole.
        mine = np.empty((cells.count, reference.size(degree)), dtype=bool)
        rows = np.arange(cells.count)
        for node, hats in enumerate(reference.embedding(degree, 1)):
            corners = np.flatnonzero(hats > 1e-9)
            least = corners[cells.global_vertices[:, corners].argmin(axis=1)]
            mine[:, node] = cells.owns_vertex[rows, least]
    tables = reference.facet_nodes(degree), reference.node_permutations(degree)
    labels, count = _label_nodes(
        cells.neighbour, cells.opposite, cells.facet_permutation, *tables, mine
    )
    starts = rank_starts(cells.comm, count)
    labels = np.where(mine, labels + starts[cells.comm.rank], 0)
    return DofMap(cells.comm, starts, cells.halo.extend(cells.halo.accumulate(labels)))


def create_facet_dofmap(cells: Cells) -> tuple[DofMap, np.ndarray]:
    """Number the owned cells' facets, and flag the (owned cells, facets) sides that lead theirs.

    The leading side owns the facet and sets the order of its nodes.
    """
    neighbour = cells.neighbour[cells.owned]
    own, other = cells.global_index[cells.owned, None], cells.global_index[neighbour]
    leads = (neighbour < 0) | (own < other)
    starts = rank_starts(cells.comm, leads.sum())
    numbers = (np.cumsum(leads) + (starts[cells.comm.rank] - 1)).reshape(leads.shape)
    numbers = np.where(leads, numbers, cells.across(cells.halo.extend(numbers)))
    return DofMap(cells.comm, starts, numbers), leads


def number_bodies(cells: Cells) -> tuple[np.ndarray, int]:
    """Give the connected body of each owned cell, and the number of bodies in the whole mesh."""
    # At degree 0 a cell has one node, which lies on all its facets. So a body is one glued node.
    tables = cells.reference.facet_nodes(0), cells.reference.node_permutations(0)
    mine = np.ones((cells.count, 1), dtype=bool)
    labels, count = _label_nodes(
        cells.neighbour, cells.opposite, cells.facet_permutation, *tables, mine
    )
    labels = labels[:, 0] + offset(cells.comm, count)
    theirs = cells.halo.send(labels[cells.halo.sent])
    same = np.column_stack([labels[cells.num_owned :], theirs])
    bodies, count = merge_labels(cells.comm, count, same)
    return bodies[labels[cells.owned]], count


def merge_labels(comm: MPI.Comm, count: int, same: np.ndarray) -> tuple[np.ndarray, int]:
    """Join the ranks' connected components, which are numbered rank after rank. Collective.

    Args:
        comm: the communicator.
        count: how many components this rank has.
        same: (k, 2): pairs of them that are one.

    Returns:
        The joined component of each, and the number of those.
    """
    links = np.vstack(comm.allgather(np.unique(same[same[:, 0] != same[:, 1]], axis=0)))
    shape = (comm.allreduce(count),) * 2
    graph = scipy.sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=shape)
    count, joined = connected_components(graph, directed=False)
    return joined.astype(np.int64), count
