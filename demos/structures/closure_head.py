"""A quarter of the reactor closure head of section 5.3: a dome with standpipes and a bolted flange.

The constants and the Gmsh model are in mm, as the paper's text is, and z is the vessel's axis.
`create_mesh` converts to inches. That unit is inferred: most dimensions are round in it, and only
in it does the error have the paper's size.

The first group of constants is the paper's. It does not fix the whole shape, so the second group is
ours, and so are the hemispherical dome on a cylindrical wall, the angular positions of the pipes
and bolts, and the absence of fillets.

A unit pressure acts inside the dome and inside the standpipes up to their ledges. The bolts squeeze
the flange with a unit traction on both its sides. The bottom and the two cuts are symmetry planes.
"""

from enum import IntEnum
from itertools import pairwise

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from .elasticity import create_displacement_space, stiffness_form, symmetry
from .meshing import distribute_model, generate_mesh, tag_model

INCH = 25.4

# From the paper.
HEIGHT = 2330.0
INNER_RADIUS, THICKNESS = 1310.0, 210.0
SHOULDER_HEIGHT, FLANGE_HEIGHT = 70.0, 584.0
PIPE_COUNT, PIPE_CIRCLE_RADIUS, PIPE_HEIGHT = 8, 964.0, 530.0
PIPE_OUTER_RADIUS, PIPE_INNER_RADIUS, LEDGE_RADIUS = 406 / 2, 305 / 2, 260 / 2
BOLT_COUNT, BOLT_HOLE_RADIUS = 40, 146 / 2

# Ours.
FLANGE_RADIUS, BOLT_CIRCLE_RADIUS = 1860.0, 1690.0
LEDGE_BOTTOM, LEDGE_TOP = 2130.0, 2210.0

OUTER_RADIUS = INNER_RADIUS + THICKNESS
FLANGE_TOP = SHOULDER_HEIGHT + FLANGE_HEIGHT
# We measure a pipe's height above the dome along the pipe's axis.
DOME_CENTRE = HEIGHT - PIPE_HEIGHT - np.sqrt(OUTER_RADIUS**2 - PIPE_CIRCLE_RADIUS**2)


class Tag(IntEnum):
    """The facet tags."""

    SYMMETRY_X = 1
    SYMMETRY_Y = 2
    SYMMETRY_Z = 3
    PRESSURE = 4
    FLANGE_TOP = 5
    FLANGE_BOTTOM = 6


_SYMMETRY_PLANES = (Tag.SYMMETRY_X, Tag.SYMMETRY_Y, Tag.SYMMETRY_Z)


def create_mesh(
    comm: MPI.Comm, refinement: float = 1.0, ghost_mode: GhostMode = GhostMode.shared_facet
) -> tuple[Mesh, MeshTags]:
    """Return the mesh, in inches, and its facet tags: about 38,000 tetrahedra × refinement³."""
    msh, facet_tags = distribute_model(build_model, comm, refinement, ghost_mode, gdim=3)
    msh.geometry.x[:] /= INCH
    return msh, facet_tags


def create_problem(
    msh: Mesh, facet_tags: MeshTags, degree: int = 1
) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """Return the stiffness form, the load form and the supports."""
    V = create_displacement_space(msh, degree)
    v = ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
    pressure = fem.Constant(msh, 1.0)
    bolt_traction = fem.Constant(msh, (0.0, 0.0, 1.0))
    L = (
        ufl.inner(-pressure * ufl.FacetNormal(msh), v) * ds(Tag.PRESSURE)
        + ufl.inner(-bolt_traction, v) * ds(Tag.FLANGE_TOP)
        + ufl.inner(bolt_traction, v) * ds(Tag.FLANGE_BOTTOM)
    )
    bcs = [symmetry(V, facet_tags, tag, axis) for axis, tag in enumerate(_SYMMETRY_PLANES)]
    return stiffness_form(V), L, bcs


def build_model(refinement: float) -> None:
    """Build, mesh and tag the closure head in Gmsh's current model."""
    occ = gmsh.model.occ
    pipe_axes = _quarter_of_ring(PIPE_COUNT, PIPE_CIRCLE_RADIUS)
    bolt_axes = _quarter_of_ring(BOLT_COUNT, BOLT_CIRCLE_RADIUS)

    def cylinders(axes: np.ndarray, radius: float, bottom: float, top: float) -> list:
        return [(3, occ.addCylinder(x, y, bottom, 0, 0, top - bottom, radius)) for x, y in axes]

    pipes, _ = occ.cut(
        cylinders(pipe_axes, PIPE_OUTER_RADIUS, DOME_CENTRE, HEIGHT),
        # Ending the pipes midway through the dome spares OCC two coincident spheres.
        [(3, occ.addSphere(0, 0, DOME_CENTRE, INNER_RADIUS + THICKNESS / 2))],
    )
    head, _ = occ.fuse(_add_dome_and_flange(), pipes)
    occ.cut(
        head,
        cylinders(pipe_axes, PIPE_INNER_RADIUS, DOME_CENTRE, LEDGE_BOTTOM)
        + cylinders(pipe_axes, LEDGE_RADIUS, LEDGE_BOTTOM, LEDGE_TOP)
        + cylinders(pipe_axes, PIPE_INNER_RADIUS, LEDGE_TOP, HEIGHT)
        + cylinders(bolt_axes, BOLT_HOLE_RADIUS, 0, HEIGHT),
    )
    # However coarse the mesh, the two edges of a narrow ledge must not cross.
    gmsh.option.setNumber("Mesh.MinimumCirclePoints", 10)
    # Nor may triangles cut across a hole.
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 7)
    # On coarse meshes HXT spends long on the thin cells of the ledges, so use Delaunay.
    gmsh.option.setNumber("Mesh.Algorithm3D", 1)
    generate_mesh("59", refinement)
    tag_model(_classify_face)


def _add_dome_and_flange() -> list[tuple[int, int]]:
    """Turn the head's section in the plane y = 0 through a right angle, and return the volume."""
    occ = gmsh.model.occ
    dome_foot = np.sqrt(OUTER_RADIUS**2 - (FLANGE_TOP - DOME_CENTRE) ** 2)
    outline = [
        (INNER_RADIUS, DOME_CENTRE),
        (INNER_RADIUS, 0),
        (OUTER_RADIUS, 0),
        (OUTER_RADIUS, SHOULDER_HEIGHT),
        (FLANGE_RADIUS, SHOULDER_HEIGHT),
        (FLANGE_RADIUS, FLANGE_TOP),
        (dome_foot, FLANGE_TOP),
    ]
    points = [occ.addPoint(r, 0, z) for r, z in outline]
    centre, inner_apex, outer_apex = (
        occ.addPoint(0, 0, DOME_CENTRE + height) for height in (0, INNER_RADIUS, OUTER_RADIUS)
    )
    edges = [
        *(occ.addLine(p, q) for p, q in pairwise(points)),
        occ.addCircleArc(points[-1], centre, outer_apex),
        occ.addLine(outer_apex, inner_apex),
        occ.addCircleArc(inner_apex, centre, points[0]),
    ]
    section = occ.addPlaneSurface([occ.addCurveLoop(edges)])
    occ.remove([(0, centre)])
    swept = occ.revolve([(2, section)], 0, 0, 0, 0, 0, 1, np.pi / 2)
    return [entity for entity in swept if entity[0] == 3]


def _quarter_of_ring(count: int, radius: float) -> np.ndarray:
    """Return the (count / 4, 2) first-quadrant points of a ring that mirrors about both cuts."""
    angles = (np.arange(count // 4) + 0.5) * 2 * np.pi / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def _classify_face(nodes: np.ndarray) -> Tag | None:
    def all_at(values: np.ndarray, level: float) -> bool:
        # OCC approximates the curves in which the pipes meet the dome.
        return np.allclose(values, level, rtol=0, atol=0.01)

    for coordinate, tag in zip(nodes, _SYMMETRY_PLANES, strict=True):
        if all_at(coordinate, 0):
            return tag
    x, y, z = nodes
    if all_at(z, FLANGE_TOP):
        return Tag.FLANGE_TOP
    if all_at(z, SHOULDER_HEIGHT):
        return Tag.FLANGE_BOTTOM
    on_wall = all_at(np.hypot(np.hypot(x, y), np.maximum(z - DOME_CENTRE, 0)), INNER_RADIUS)
    in_pipe = z.mean() < LEDGE_BOTTOM and any(
        all_at(np.hypot(x - axis[0], y - axis[1]), PIPE_INNER_RADIUS)
        for axis in _quarter_of_ring(PIPE_COUNT, PIPE_CIRCLE_RADIUS)
    )
    return Tag.PRESSURE if on_wall or in_pipe or all_at(z, LEDGE_BOTTOM) else None
