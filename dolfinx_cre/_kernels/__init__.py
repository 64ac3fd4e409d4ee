"""Building blocks of the compiled loops. Nothing here knows about meshes or elasticity."""
