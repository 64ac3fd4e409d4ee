"""The weight sensor of section 5.1: a bar in plane stress, weakened by two holes.

The paper gives the supports and the load but no dimensions, so the geometry is ours: a bar of
80 × 20, with a slot between the holes that leaves two thin flexures above and two below. It is
clamped at the bottom right, and a unit traction presses down on the top left.
"""

from enum import IntEnum

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from .elasticity import clamp, create_displacement_space, stiffness_form
from .meshing import distribute_model, generate_mesh, tag_model

LENGTH, HEIGHT = 80.0, 20.0
HOLE_RADIUS, HOLE_SPACING = 7.5, 20.0
SLOT_HEIGHT = 6.0
PAD_LENGTH = 15.0  # of the clamped edge, and of the loaded one


class Tag(IntEnum):
    """The facet tags."""

    CLAMPED = 1
    LOADED = 2


def create_mesh(
    comm: MPI.Comm, refinement: float = 1.0, ghost_mode: GhostMode = GhostMode.shared_facet
) -> tuple[Mesh, MeshTags]:
    """Return the mesh and its facet tags: about 11,800 triangles, times refinement²."""
    return distribute_model(build_model, comm, refinement, ghost_mode, gdim=2)


def create_problem(
    msh: Mesh, facet_tags: MeshTags, degree: int = 1
) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """Return the stiffness form, the load form and the supports."""
    V = create_displacement_space(msh, degree)
    v = ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
    traction = fem.Constant(msh, (0.0, -1.0))
    L = ufl.inner(traction, v) * ds(Tag.LOADED)
    return stiffness_form(V), L, [clamp(V, facet_tags, Tag.CLAMPED)]


def build_model(refinement: float) -> None:
    """Build, mesh and tag the sensor in Gmsh's current model, finest around the holes."""
    occ = gmsh.model.occ
    outline = [
        (0, 0),
        (LENGTH - PAD_LENGTH, 0),
        (LENGTH, 0),
        (LENGTH, HEIGHT),
        (PAD_LENGTH, HEIGHT),
        (0, HEIGHT),
    ]
    points = [occ.addPoint(x, y, 0) for x, y in outline]
    edges = [occ.addLine(p, q) for p, q in zip(points, points[1:] + points[:1], strict=True)]
    bar = occ.addPlaneSurface([occ.addCurveLoop(edges)])
    left, right = (LENGTH - HOLE_SPACING) / 2, (LENGTH + HOLE_SPACING) / 2
    holes = [occ.addDisk(x, HEIGHT / 2, 0, HOLE_RADIUS, HOLE_RADIUS) for x in (left, right)]
    slot = occ.addRectangle(left, (HEIGHT - SLOT_HEIGHT) / 2, 0, HOLE_SPACING, SLOT_HEIGHT)
    occ.cut([(2, bar)], [(2, opening) for opening in [*holes, slot]])

    to_nearest_centre = (
        f"Sqrt((Abs(x - {LENGTH / 2}) - {HOLE_SPACING / 2})^2 + (y - {HEIGHT / 2})^2)"
    )
    generate_mesh(f"0.27 + 0.042 * Abs({to_nearest_centre} - {HOLE_RADIUS})", refinement)
    tag_model(_classify_edge)


def _classify_edge(nodes: np.ndarray) -> Tag | None:
    x, y, _ = nodes
    if np.allclose(y, 0) and np.isclose(x.min(), LENGTH - PAD_LENGTH):
        return Tag.CLAMPED
    if np.allclose(y, HEIGHT) and np.isclose(x.max(), PAD_LENGTH):
        return Tag.LOADED
    return None
