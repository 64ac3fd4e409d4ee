"""The cell and star problems as UFL forms, assembled by DOLFINx and solved by PETSc."""
