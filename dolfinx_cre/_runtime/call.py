"""The surroundings of a public call, which leave the user's process as they found it."""

import ctypes
import functools
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from mpi4py import MPI

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the thread pools are listed)
import threadpoolctl
from petsc4py import PETSc

from .progress import showing_progress
from .ranks import free_solvers, meet

# Looking through petsc4py's module finds the very library that it is linked to.
_petsc = ctypes.PyDLL(PETSc.__file__)


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def _without_users_options() -> Iterator[None]:
    """Hide the PETSc options that are set now, and forget those that are set inside.

    A prefix is not enough: PETSc reads unprefixed options for the matrices, products and factors
    that it makes itself. petsc4py cannot swap the database, so this calls PETSc's C functions.
    """
    database = ctypes.c_void_p()
    if _petsc.PetscOptionsCreate(ctypes.byref(database)) or _petsc.PetscOptionsPush(database):
        raise MemoryError("PETSc could not create an options database.")
    try:
        yield
    finally:
        _petsc.PetscOptionsPop()
        _petsc.PetscOptionsDestroy(ctypes.byref(database))


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Raise what Ctrl-C raised, even if that happened in a callback.

    PETSc turns an exception there into an error of its own, and LLVM drops it.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    interrupts: list[BaseException] = []

    def record(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            interrupts.append(interrupt)
            raise

    signal.signal(signal.SIGINT, record)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupts:
            raise interrupts.pop() from None


@contextmanager
def running(comm: MPI.Comm, member: str | None = None) -> Iterator[None]:
    """Wrap a public call. Collective, and may be nested.

    Inside, PETSc sees none of the user's options, and BLAS and OpenMP have one thread: the dense
    matrices are too small for more to help, and under mpirun they would fight the other ranks for
    their cores. Some builds of BLAS and of the direct solvers take their threads from OpenMP.

    Args:
        comm: the mesh's communicator.
        member: the name of a lazy attribute, such as "Result.stress". Reading one does not look
            collective, so a rank that waits long for the others says why.
    """
    meet(comm, member)
    # The last call's local variables outlived its clean-up.
    free_solvers(comm)
    with (
        _keeping_interrupts(),
        showing_progress(comm),
        _without_users_options(),
        _thread_pools().limit(limits=1),
    ):
        yield
    free_solvers(comm)
