"""The distributed PETSc solves in continuous spaces."""
