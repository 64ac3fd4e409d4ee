"""The solves in continuous spaces, by PETSc or by the package's own Cholesky."""
