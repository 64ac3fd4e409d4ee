"""The plate with a hole of section 5.2, pulled along x by a unit traction.

The dimensions are the paper's, in mm: 20 × 15 × 1, with a hole of radius 2.5. Three symmetry planes
leave one eighth of it. The grading of the mesh toward the hole is ours.
"""

from enum import IntEnum

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from .elasticity import create_displacement_space, stiffness_form, symmetry
from .meshing import distribute_model, generate_mesh, tag_model

LENGTH, WIDTH, THICKNESS = 10.0, 7.5, 0.5  # of the eighth
HOLE_RADIUS = 2.5


class Tag(IntEnum):
    """The facet tags."""

    SYMMETRY_X = 1
    SYMMETRY_Y = 2
    SYMMETRY_Z = 3
    LOADED = 4
    HOLE = 5


_SYMMETRY_PLANES = (Tag.SYMMETRY_X, Tag.SYMMETRY_Y, Tag.SYMMETRY_Z)


def create_mesh(
    comm: MPI.Comm, refinement: float = 1.0, ghost_mode: GhostMode = GhostMode.shared_facet
) -> tuple[Mesh, MeshTags]:
    """Return the mesh and its facet tags: about 23,500 tetrahedra, times refinement³."""
    return distribute_model(build_model, comm, refinement, ghost_mode, gdim=3)


def create_problem(
    msh: Mesh, facet_tags: MeshTags, degree: int = 1
) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """Return the stiffness form, the load form and the supports."""
    V = create_displacement_space(msh, degree)
    v = ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
    traction = fem.Constant(msh, (1.0, 0.0, 0.0))
    L = ufl.inner(traction, v) * ds(Tag.LOADED)
    bcs = [symmetry(V, facet_tags, tag, axis) for axis, tag in enumerate(_SYMMETRY_PLANES)]
    return stiffness_form(V), L, bcs


def build_model(refinement: float) -> None:
    """Build, mesh and tag the plate in Gmsh's current model, finest at the hole."""
    occ = gmsh.model.occ
    plate = occ.addBox(0, 0, 0, LENGTH, WIDTH, THICKNESS)
    hole = occ.addCylinder(0, 0, -THICKNESS, 0, 0, 3 * THICKNESS, HOLE_RADIUS)
    occ.cut([(3, plate)], [(3, hole)])
    generate_mesh(f"0.1 + 0.03 * Abs(Sqrt(x^2 + y^2) - {HOLE_RADIUS})", refinement)
    tag_model(_classify_face)


def _classify_face(nodes: np.ndarray) -> Tag | None:
    for coordinate, tag in zip(nodes, _SYMMETRY_PLANES, strict=True):
        if np.allclose(coordinate, 0):
            return tag
    x, y, _ = nodes
    if np.allclose(x, LENGTH):
        return Tag.LOADED
    if np.allclose(np.hypot(x, y), HOLE_RADIUS):
        return Tag.HOLE
    return None
