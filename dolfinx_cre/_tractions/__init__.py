"""Tractions that balance every cell: by the EET, the EESPT, or global minimisation."""
