"""Copies of rows between the rank that owns them and the ranks that only see them."""

from mpi4py import MPI

import numpy as np

from .._kernels.sets import add_rows

# It keeps these messages apart from the user's and DOLFINx's on the mesh's communicator.
_TAG = 23_117


class Traffic:
    """What this rank has sent through all exchanges. The scaling benchmark reads it."""

    messages = 0
    bytes = 0


def _swap(comm: MPI.Comm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    """Send `sent[r]` consecutive rows to each rank r."""
    rows = np.ascontiguousarray(rows)
    if comm.size == 1:
        return rows
    arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
    # Only neighbours exchange messages. A graph communicator for each would use up MPI's few.
    requests = []
    for post, array, counts in ((comm.Irecv, arrived, received), (comm.Isend, rows, sent)):
        start = 0
        for rank in counts.nonzero()[0].tolist():
            requests.append(post(array[start : start + counts[rank]], rank, _TAG))
            start += counts[rank]
    MPI.Request.Waitall(requests)
    Traffic.messages += int(np.count_nonzero(sent))
    Traffic.bytes += rows.nbytes
    return arrived


def _counts(comm: MPI.Comm, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mine = np.bincount(ranks, minlength=comm.size)
    theirs = np.empty_like(mine)
    comm.Alltoall(mine, theirs)
    return mine, theirs


class Exchange:
    """Copies rows between ranks. Arrays hold owned rows, then ghost rows sorted by owner.

    Attributes:
        sent: the owned rows that other ranks see, sorted by those ranks.
    """

    def __init__(self, comm: MPI.Comm, num_owned: int, sent: np.ndarray, to: np.ndarray) -> None:
        self.comm = comm
        self.num_owned = num_owned
        self.sent = sent.astype(np.int64)
        self._sent_counts, self._ghost_counts = _counts(comm, to)
        self.size = num_owned + int(self._ghost_counts.sum())

    @classmethod
    def for_ghosts(cls, comm: MPI.Comm, starts: np.ndarray, ghosts: np.ndarray) -> "Exchange":
        """Make an exchange from the `rank_starts` and the ghosts' ascending global numbers."""
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        asked, asking = _counts(comm, owners)
        wanted = _swap(comm, ghosts - starts[owners], asked, asking)
        num_owned = int(starts[comm.rank + 1] - starts[comm.rank])
        return cls(comm, num_owned, wanted, np.repeat(np.arange(comm.size), asking))

    def part(self, chosen: np.ndarray) -> "Exchange":
        """Make the exchange of the owned rows that a mask selects, and of their ghosts."""
        kept, to = chosen[self.sent], np.repeat(np.arange(self.comm.size), self._sent_counts)
        rows = np.cumsum(chosen) - 1
        return Exchange(self.comm, int(chosen.sum()), rows[self.sent[kept]], to[kept])

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Give the ghost rows, from the values of the rows listed in `sent`."""
        return _swap(self.comm, rows, self._sent_counts, self._ghost_counts)

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """Follow the owned rows with the ghost rows."""
        ghosts = self.send(owned[self.sent])
        return np.concatenate([owned, ghosts]) if len(ghosts) else owned

    def update(self, rows: np.ndarray) -> None:
        """Overwrite the ghost rows with their owners'."""
        rows[self.num_owned :] = self.send(rows[self.sent])

    def accumulate(self, rows: np.ndarray) -> np.ndarray:
        """Add the ghost rows to their owners' in place, and return the owned rows."""
        arrived = _swap(self.comm, rows[self.num_owned :], self._ghost_counts, self._sent_counts)
        if len(arrived) and rows.dtype == np.float64 and rows.flags.c_contiguous:
            add_rows(rows.reshape(len(rows), -1), self.sent, arrived.reshape(len(arrived), -1))
        else:
            np.add.at(rows, self.sent, arrived)
        return rows[: self.num_owned]


def total(comm: MPI.Comm, values: np.ndarray, operation: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce an array over the ranks."""
    reduced = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, reduced, operation)
    return reduced


def rank_starts(comm: MPI.Comm, count: int) -> np.ndarray:
    """Number things rank after rank, and give each rank's first number and then the total."""
    return np.cumsum([0, *comm.allgather(int(count))])


def offset(comm: MPI.Comm, count: int) -> int:
    """Give the first number of this rank's `count` things, which are numbered rank after rank."""
    return int(rank_starts(comm, count)[comm.rank])


def root_sum_square(comm: MPI.Comm, values: np.ndarray) -> float:
    """Give the Euclidean norm of an array that is spread over the ranks."""
    return float(np.sqrt(comm.allreduce(float(np.vdot(values, values)))))


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """Give the largest magnitude in an array that is spread over the ranks; infinite for a NaN."""
    local = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    return comm.allreduce(np.inf if np.isnan(local) else local, MPI.MAX)


def anywhere(comm: MPI.Comm, flags: np.ndarray | bool) -> bool:
    """Tell whether any rank has a true flag."""
    return comm.allreduce(bool(np.any(flags)), MPI.LOR)
