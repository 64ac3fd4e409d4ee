"""Stresses from local displacements of a higher degree, as in the paper."""
