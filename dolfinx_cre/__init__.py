"""Bounds on the discretisation error of DOLFINx solutions, by the constitutive relation error."""
