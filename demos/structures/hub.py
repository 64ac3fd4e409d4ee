"""A rotor hub on a deliberately distorted mesh, after section 5.4.

The paper's hub is an industrial part whose dimensions it does not give, so this geometry is wholly
ours: a sleeve along z, with a bolted flange at its foot, a collar at its head and four bores for
the blade pins. As in the paper, one end is clamped, and a unit normal traction pulls on the other,
which is not quite square to the axis.

The mesh is spoilt until its quality is like that of the paper's: a tenth of the cells have a radius
ratio over 9, and the worst reach several hundred.
"""

from enum import IntEnum

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from .distortion import distort_mesh
from .elasticity import clamp, create_displacement_space, stiffness_form
from .meshing import distribute_model, generate_mesh, tag_model

HEIGHT = 220.0  # on the axis
TILT = np.radians(5)  # of the loaded end, about the y axis
INNER_RADIUS, OUTER_RADIUS = 35.0, 60.0
FLANGE_RADIUS, FLANGE_HEIGHT = 105.0, 25.0
BOLT_COUNT, BOLT_CIRCLE_RADIUS, BOLT_HOLE_RADIUS = 6, 83.0, 10.0
COLLAR_RADIUS, COLLAR_BOTTOM = 80.0, 190.0
PIN_BORE_RADIUS, PIN_BORE_HEIGHT = 18.0, 120.0

ILL_SHAPED_SHARE, MAX_RADIUS_RATIO = 0.1, 600.0


class Tag(IntEnum):
    """The facet tags."""

    CLAMPED = 1
    LOADED = 2


def create_mesh(
    comm: MPI.Comm, refinement: float = 1.0, ghost_mode: GhostMode = GhostMode.shared_facet
) -> tuple[Mesh, MeshTags]:
    """Return the mesh and its facet tags: about 19,800 tetrahedra, times refinement³."""
    return distribute_model(build_model, comm, refinement, ghost_mode, gdim=3)


def create_problem(
    msh: Mesh, facet_tags: MeshTags, degree: int = 1
) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """Return the stiffness form, the load form and the supports."""
    V = create_displacement_space(msh, degree)
    v = ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
    tension = fem.Constant(msh, 1.0)
    L = ufl.inner(tension * ufl.FacetNormal(msh), v) * ds(Tag.LOADED)
    return stiffness_form(V), L, [clamp(V, facet_tags, Tag.CLAMPED)]


def build_model(refinement: float) -> None:
    """Build, mesh, tag and distort the hub in Gmsh's current model."""
    occ = gmsh.model.occ

    def upright(radius: float, bottom: float, top: float, x: float = 0, y: float = 0) -> tuple:
        return 3, occ.addCylinder(x, y, bottom, 0, 0, top - bottom, radius)

    blank, _ = occ.fuse(
        [upright(OUTER_RADIUS, FLANGE_HEIGHT, COLLAR_BOTTOM)],
        [
            upright(FLANGE_RADIUS, 0, FLANGE_HEIGHT),
            upright(COLLAR_RADIUS, COLLAR_BOTTOM, 2 * HEIGHT),
        ],
    )
    above_end = upright(2 * FLANGE_RADIUS, HEIGHT, 3 * HEIGHT)
    occ.rotate([above_end], 0, 0, HEIGHT, 0, 1, 0, TILT)
    bolts = BOLT_CIRCLE_RADIUS * np.exp(2j * np.pi * np.arange(BOLT_COUNT) / BOLT_COUNT)
    bolt_holes = [upright(BOLT_HOLE_RADIUS, 0, FLANGE_HEIGHT, b.real, b.imag) for b in bolts]
    # The bores run diagonally, clear of the seams that OCC's cylinders have on the x axis.
    pin_bores = [
        (3, occ.addCylinder(x, y, PIN_BORE_HEIGHT, -2 * x, -2 * y, 0, PIN_BORE_RADIUS))
        for x, y in [(OUTER_RADIUS, OUTER_RADIUS), (OUTER_RADIUS, -OUTER_RADIUS)]
    ]
    occ.cut(blank, [above_end, upright(INNER_RADIUS, 0, 2 * HEIGHT), *bolt_holes, *pin_bores])

    generate_mesh("8.35", refinement)
    tag_model(_classify_face)
    distort_mesh(ILL_SHAPED_SHARE, MAX_RADIUS_RATIO, seed=0)


def _classify_face(nodes: np.ndarray) -> Tag | None:
    x, _, z = nodes
    if np.allclose(z, 0):
        return Tag.CLAMPED
    if np.allclose(z + x * np.tan(TILT), HEIGHT):
        return Tag.LOADED
    return None
