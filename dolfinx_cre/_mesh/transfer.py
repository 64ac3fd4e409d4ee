"""Moving rows of data between ranks, and rebuilding a mesh on a balanced partition."""

from mpi4py import MPI

import numpy as np
from dolfinx import common, la, mesh

from .. import _compat
from .exchange import Exchange, rank_starts


class Route:
    """A link from some rows of a distributed array to the ranks that want them.

    The array is numbered rank after rank.

    Args:
        comm: The communicator. Construction and every method are collective on it.
        num_owned: How many rows this rank owns.
        wanted: The global numbers of the rows that this rank wants, in any order.
    """

    def __init__(self, comm: MPI.Comm, num_owned: int, wanted: np.ndarray) -> None:
        rows, self._position = np.unique(wanted, return_inverse=True)
        self._exchange = Exchange.for_ghosts(comm, rank_starts(comm, num_owned), rows)

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """Get the wanted rows, (wanted, ...), from each rank's own, (owned, ...)."""
        return self._exchange.send(owned[self._exchange.sent])[self._position]

    def sum_at_owners(self, values: np.ndarray) -> np.ndarray:
        """Add one number per wanted row, (wanted,), into the rows' owners: (owned,)."""
        rows = np.zeros(self._exchange.size)
        np.add.at(rows, self._exchange.num_owned + self._position, values)
        return self._exchange.accumulate(rows)


def with_ghosts(comm: MPI.Comm, index_map: common.IndexMap, rows: np.ndarray) -> np.ndarray:
    """Follow the owned part of `rows` with the owners' rows for the ghosts of `index_map`."""
    owned = rows[: index_map.size_local]
    return np.concatenate([owned, Route(comm, len(owned), index_map.ghosts).fetch(owned)])


def sum_over_ranks(index_map: common.IndexMap, rows: np.ndarray) -> np.ndarray:
    """Add up the copies of `rows`, (owned and ghost indices, columns), on all that share them."""
    vector = la.vector(index_map, rows.shape[1], dtype=np.float64)
    vector.array[:] = rows.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(rows.shape)


def flagged_anywhere(index_map: common.IndexMap, flags: np.ndarray) -> np.ndarray:
    """Set each of `flags`, (owned and ghost indices, columns), that any sharing rank has set."""
    return sum_over_ranks(index_map, flags) > 0


def ghost_mode(msh: mesh.Mesh) -> mesh.GhostMode:
    """Tell how a mesh is ghosted.

    A mesh that no rank boundary cuts gives no sign. It counts as ghosted, which suits every form.
    """
    topology = msh.topology
    topology.create_entities(topology.dim - 1)
    has_ghosts = msh.comm.allreduce(topology.index_map(topology.dim).num_ghosts) > 0
    is_cut = msh.comm.allreduce(len(topology.interprocess_facets())) > 0
    return mesh.GhostMode.none if is_cut and not has_ghosts else mesh.GhostMode.shared_facet


def create_balanced_mesh(
    like: mesh.Mesh, cells: np.ndarray, points: np.ndarray, mode: mesh.GhostMode
) -> mesh.Mesh:
    """Partition a new mesh with the cell type, geometry degree and name of `like`.

    Its `topology.original_cell_index` numbers the given cells rank after rank, and each cell keeps
    the order of its nodes.

    Args:
        like: The mesh to imitate.
        cells: (cells, nodes per cell), this rank's share, in global node numbers.
        points: (nodes, 3), this rank's share of the nodes, which are numbered rank after rank.
        mode: The ghost mode.
    """
    element, points = like.ufl_domain().ufl_coordinate_element(), points[:, : like.geometry.dim]
    msh = _compat.create_mesh(like.comm, cells, element, points, _compat.cell_partitioner(mode))
    msh.name = like.name
    return msh


def global_numbers(index_map: common.IndexMap, local: np.ndarray) -> np.ndarray:
    """Turn an array of local indices, of any shape, into global ones."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])[local]
