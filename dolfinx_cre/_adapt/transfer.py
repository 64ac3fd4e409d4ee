"""Moving rows of data between ranks, and rebuilding a mesh on a balanced partition."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import common, la, mesh


class Route:
    """A link from some rows of a distributed array to the ranks that want them.

    The array is numbered rank after rank.

    Args:
        comm: The communicator. Construction and every method are collective on it.
        num_owned: How many rows this rank owns.
        wanted: The global numbers of the rows that this rank wants, in any order.
    """

    def __init__(self, comm: MPI.Comm, num_owned: int, wanted: np.ndarray) -> None:
        starts = np.cumsum([0, *comm.allgather(num_owned)])
        self._comm, self._num_owned = comm, num_owned
        self._order = np.argsort(wanted)
        ascending = wanted[self._order]
        self._cuts = np.searchsorted(ascending, starts[1:-1])
        requests = comm.alltoall(np.split(ascending, self._cuts))
        self._requested = [rows - starts[comm.rank] for rows in requests]

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """Get the wanted rows, (wanted, ...), from each rank's own, (owned, ...)."""
        received = np.concatenate(self._comm.alltoall([owned[rows] for rows in self._requested]))
        fetched = np.empty_like(received)
        fetched[self._order] = received
        return fetched

    def sum_at_owners(self, values: np.ndarray) -> np.ndarray:
        """Add one number per wanted row, (wanted,), into the rows' owners: (owned,)."""
        received = np.concatenate(self._comm.alltoall(np.split(values[self._order], self._cuts)))
        return np.bincount(np.concatenate(self._requested), received, self._num_owned)


def with_ghosts(comm: MPI.Comm, index_map: common.IndexMap, rows: np.ndarray) -> np.ndarray:
    """Follow the owned part of `rows` with the owners' rows for the ghosts of `index_map`."""
    owned = rows[: index_map.size_local]
    return np.concatenate([owned, Route(comm, len(owned), index_map.ghosts).fetch(owned)])


def flagged_anywhere(index_map: common.IndexMap, flags: np.ndarray) -> np.ndarray:
    """Set each of `flags`, (owned and ghost indices, columns), that any sharing rank has set."""
    counts = la.vector(index_map, flags.shape[1], dtype=np.float64)
    counts.array[:] = flags.ravel()
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return counts.array.reshape(flags.shape) > 0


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
    domain = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
    partitioner = mesh.create_cell_partitioner(mode, 2) if like.comm.size > 1 else None
    msh = mesh.create_mesh(like.comm, cells, domain, points[:, : like.geometry.dim], partitioner)
    msh.name = like.name
    return msh


def global_numbers(index_map: common.IndexMap, local: np.ndarray) -> np.ndarray:
    """Turn an array of local indices, of any shape, into global ones."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])[local]
