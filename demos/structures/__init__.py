"""The four structures of Pled, Chamoin and Ladevèze (2011), section 5, as Gmsh models.

Every structure is a module with the same two functions, and a ``Tag`` enum of its boundaries::

    msh, facet_tags = plate.create_mesh(MPI.COMM_WORLD, refinement=1.0)
    a, L, bcs = plate.create_problem(msh, facet_tags, degree=1)
    uh = solve(a, L, bcs)

``refinement`` divides the mesh size, and 1 gives about as many cells as the paper used. The meshes
are ours, not the paper's, and each module says how much of its geometry is ours too.
"""

from . import closure_head, hub, plate, sensor
from .meshing import read_msh, write_msh
from .quality import radius_ratio
from .solver import solve

STRUCTURES = {"sensor": sensor, "plate": plate, "closure_head": closure_head, "hub": hub}

__all__ = [
    "STRUCTURES",
    "closure_head",
    "hub",
    "plate",
    "radius_ratio",
    "read_msh",
    "sensor",
    "solve",
    "write_msh",
]
