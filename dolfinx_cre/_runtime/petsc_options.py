"""An empty PETSc options database for the length of a call.

A prefix is not enough: PETSc reads unprefixed options for the matrices, products and factors that
it makes itself. petsc4py cannot swap the database, so this calls PETSc's C functions.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

# Looking through petsc4py's module finds the very library that it is linked to.
_petsc = ctypes.PyDLL(PETSc.__file__)


@contextmanager
def without_users_options() -> Iterator[None]:
    """Hide the options that are set now, and forget those that are set inside."""
    database = ctypes.c_void_p()
    if _petsc.PetscOptionsCreate(ctypes.byref(database)) or _petsc.PetscOptionsPush(database):
        raise MemoryError("PETSc could not create an options database.")
    try:
        yield
    finally:
        _petsc.PetscOptionsPop()
        _petsc.PetscOptionsDestroy(ctypes.byref(database))
