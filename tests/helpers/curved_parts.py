"""Curved parts with known solutions. Each gives a mesh, a `solve` for `adapt`, and a `snap`."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import hold, hooke, solve, vector_space
from structures.meshing import distribute_model

NU = 0.3
# Facet tags. Those of the planes x = 0, y = 0 and z = 0 are 1, 2 and 3.
INNER, OUTER = 4, 5


class Part(NamedTuple):
    """`solve` returns (Q, a, L, uh, bcs), and `exact` is Q's value for the smooth part."""

    msh: mesh.Mesh
    facet_tags: mesh.MeshTags
    solve: Callable
    snap: dict
    exact: float


def meshed(build, size, order=1, dim=2, is_inner=lambda centre: False, **options):
    """The mesh and facet tags of what `build` makes with OpenCASCADE."""

    def model(_):
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        groups = {}
        for _, entity in gmsh.model.getEntities(dim - 1):
            centre = np.array(gmsh.model.occ.getCenterOfMass(dim - 1, entity)[:dim])
            planes = np.flatnonzero(np.abs(centre) < 1e-9)
            tag = int(planes[0]) + 1 if len(planes) else INNER if is_inner(centre) else OUTER
            groups.setdefault(tag, []).append(entity)
        for tag, entities in groups.items():
            gmsh.model.addPhysicalGroup(dim - 1, entities, tag)
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
        for name, value in {"MeshSizeMin": size, "MeshSizeMax": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)

    return distribute_model(model, MPI.COMM_WORLD, 1.0, mesh.GhostMode.shared_facet, dim)


def onto_ellipsoid(*axes):
    """Moves points along their rays from the origin."""
    return lambda x: x / np.linalg.norm(x[: len(axes)] / np.array(axes)[:, None], axis=0)


def quarter(occ, inner, outer):
    """The first quadrant between two ellipses, given by their half axes."""
    ring = occ.cut([(2, occ.addDisk(0, 0, 0, *outer))], [(2, occ.addDisk(0, 0, 0, *inner))])[0]
    occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 9, 9))])


def symmetric_problem(msh, tags, degree, stress, load):
    """Solve with a roller on each coordinate plane. `load` takes v and ds."""
    V = vector_space(msh, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=tags)
    a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx(degree=2 * degree)
    bcs = [hold(V, tags.find(i + 1), i) for i in range(msh.geometry.dim)]
    return v, ds, solve(a, load(v, ds), bcs)


def lame(dim, size, order, degree=2, **options):
    """A quarter ring in plane strain, or an eighth of a sphere, with radii 1 and 2.

    The pressure inside is 1, and the output is the volume that the cavity gains.
    """

    def build(occ):
        if dim == 2:
            return quarter(occ, (1, 1), (2, 2))
        shell = occ.cut([(3, occ.addSphere(0, 0, 0, 2))], [(3, occ.addSphere(0, 0, 0, 1))])[0]
        occ.intersect(shell, [(3, occ.addBox(0, 0, 0, 3, 3, 3))])

    def solve_on(msh, cell_tags, tags):
        def load(v, ds):
            return -ufl.dot(ufl.FacetNormal(msh), v) * ds(INNER, degree=6)

        case = symmetric_problem(msh, tags, degree, hooke(msh), load)[2]
        return case.L, *case

    opening = (1 + NU) * (5 - 2 * NU) / 3 if dim == 2 else (1 - 2 * NU + 4 * (1 + NU)) / 7
    snap = {INNER: onto_ellipsoid(*[1] * dim), OUTER: onto_ellipsoid(*[2] * dim)}
    msh, tags = meshed(build, size, order, dim, lambda x: x @ x < 1, **options)
    return Part(msh, tags, solve_on, snap, opening * np.pi / 2)


def kirsch(size, order, degree=2, **options):
    """A quarter of a 4 × 4 window on Kirsch's plate in plane stress, with a hole of radius 1.

    The tension is 1. The output is the integral of u_y along x = 0.
    """

    def build(occ):
        occ.cut([(2, occ.addRectangle(0, 0, 0, 4, 4))], [(2, occ.addDisk(0, 0, 0, 1, 1))])

    def solve_on(msh, cell_tags, tags):
        x, y = ufl.SpatialCoordinate(msh)
        s = 1 / (x**2 + y**2)
        cos2, sin2 = (x**2 - y**2) * s, 2 * x * y * s
        cos4, sin4 = cos2**2 - sin2**2, 2 * sin2 * cos2
        xx = 1 - s * (1.5 * cos2 + cos4) + 1.5 * s**2 * cos4
        yy = -s * (0.5 * cos2 - cos4) - 1.5 * s**2 * cos4
        xy = -s * (0.5 * sin2 + sin4) + 1.5 * s**2 * sin4
        traction = ufl.as_matrix([[xx, xy], [xy, yy]]) * ufl.FacetNormal(msh)

        def load(v, ds):
            return ufl.dot(traction, v) * ds(OUTER, degree=14)

        v, ds, case = symmetric_problem(msh, tags, degree, hooke(msh, plane_stress=True), load)
        return v[1] * ds(1), *case

    # On that edge, u_y = -ν r - (3 - ν) / (2r) + (1 + ν) / (2r³).
    exact = -NU * 15 / 2 - (3 - NU) / 2 * np.log(4) + (1 + NU) * 15 / 64
    msh, tags = meshed(build, size, order, 2, lambda x: x @ x < 1, **options)
    return Part(msh, tags, solve_on, {INNER: onto_ellipsoid(1, 1)}, exact)


def le1(size, order, degree=2):
    """NAFEMS LE1, the elliptic membrane. The output is its load's work, which has no reference."""

    def solve_on(msh, cell_tags, tags):
        def load(v, ds):
            return 10 * ufl.dot(ufl.FacetNormal(msh), v) * ds(OUTER, degree=6)

        case = symmetric_problem(msh, tags, degree, hooke(msh, 210e3, plane_stress=True), load)[2]
        return case.L, *case

    axes = (2, 1), (3.25, 2.75)
    msh, tags = meshed(lambda occ: quarter(occ, *axes), size, order, 2, lambda x: x @ x < 4)
    snap = {INNER: onto_ellipsoid(*axes[0]), OUTER: onto_ellipsoid(*axes[1])}
    return Part(msh, tags, solve_on, snap, np.nan)


def le1_stress(uh):
    """σ_yy at the point D, (2, 0), from the cell that gives most. The benchmark has 92.7."""
    msh = uh.function_space.mesh
    space = fem.functionspace(msh, ("DG", 1))
    points = space.ufl_element().basix_element.points
    stress = fem.Function(space)
    stress.interpolate(fem.Expression(hooke(msh, 210e3, plane_stress=True)(uh)[1, 1], points))
    at_d = np.linalg.norm(space.tabulate_dof_coordinates() - [2, 0, 0], axis=1) < 1e-10
    return msh.comm.allreduce(stress.x.array[at_d].max(initial=-np.inf), MPI.MAX)


def without_output(solve_on):
    return lambda *arguments: solve_on(*arguments)[1:]
