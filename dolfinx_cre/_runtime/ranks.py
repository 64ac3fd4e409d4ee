"""The package's own communicators, and the check that all ranks have come to the same call."""

import time
import zlib
from typing import cast

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .progress import say

_PATIENCE_SECONDS = 10.0
_private_comms: list[MPI.Intracomm] = []


def private_comm(comm: MPI.Comm) -> MPI.Intracomm:
    """Give the one lasting communicator for all meshes on these ranks. Collective the first time.

    PETSc can free a parallel object only through its communicator, so a solver on a mesh's own
    would be lost for good if the mesh went first. No message here can match one of the user's.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    for known in _private_comms:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _private_comms.append(cast(MPI.Intracomm, comm.Dup()))
    return _private_comms[-1]


def free_solvers(comm: MPI.Comm) -> None:
    """Free the PETSc objects that all ranks have dropped, which in parallel wait. Collective."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)
        PETSc.garbage_cleanup(private_comm(comm))


def meet(comm: MPI.Comm, member: str | None) -> None:
    """Wait for all ranks, and refuse to go on unless they are all here for the same `member`."""
    if comm.size == 1:
        return
    code = zlib.crc32((member or "").encode())
    extremes = np.array([code, -code], dtype=np.int64)
    comm = private_comm(comm)
    request, start = comm.Iallreduce(MPI.IN_PLACE, extremes, MPI.MAX), time.monotonic()
    should_speak = member is not None
    while not request.Test():
        waited = time.monotonic() - start
        time.sleep(min(waited / 100, 0.01))
        if should_speak and waited > _PATIENCE_SECONDS:
            should_speak = False
            say(
                f"rank {comm.rank} is still waiting for the others in {member}, whose first use "
                f"is collective. Read it on all ranks, before any `if rank == 0`."
            )
    if extremes.sum() != 0:
        names = " and ".join(sorted({name for name in comm.allgather(member) if name}))
        raise InputError(
            f"Only some ranks have read {names}, whose first use is collective. Read it on all "
            "ranks, before any `if rank == 0`."
        )
