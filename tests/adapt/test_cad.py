"""`snap=gmsh.model`, held to the formulas of the parts' faces."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import box, hold, solve

import dolfinx_cre as cre

gmsh = pytest.importorskip("gmsh")
from structures.meshing import model_to_mesh  # noqa: E402

COMM = MPI.COMM_WORLD
# Only this rank starts Gmsh.
ROOT = COMM.size - 1


@pytest.fixture
def meshed():
    """Meshes what a function builds, with a tag for each CAD face and body. Gmsh stays open."""

    def create(build, dim, size, order):
        if COMM.rank == ROOT:
            gmsh.initialize()
            gmsh.option.setNumber("General.Terminal", 0)
            build()
            for entity_dim, tag in gmsh.model.getEntities(dim - 1) + gmsh.model.getEntities(dim):
                gmsh.model.addPhysicalGroup(entity_dim, [tag], tag)
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            gmsh.model.mesh.generate(dim)
            gmsh.model.mesh.setOrder(order)
        return model_to_mesh(gmsh.model, COMM, ROOT, gdim=dim)[:3]

    yield create
    if gmsh.isInitialized():
        gmsh.finalize()


def heated(msh, *_, degree=1):
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2 * degree)
    return solve(a, v * ufl.dx(degree=2 * degree), [hold(V, lambda x: x[0] < np.inf)])


def refined(msh, steps=1, **options):
    """Split every cell, without paying for a bound on each mesh."""
    first = cre.estimate(*heated(box("triangle", 2)))

    def everywhere(a, L, uh, bcs):
        first.indicators = fem.Function(fem.functionspace(uh.function_space.mesh, ("DG", 0)))
        first.indicators.x.array[:] = 1
        return first

    options = {"tolerance": 0, "max_steps": steps, "fraction": 1, "snap": gmsh.model} | options
    return cre.adapt(heated, msh, estimator=everywhere, **options)


def nodes_of(msh, facets):
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    msh.topology.create_entity_permutations()
    return msh.geometry.x[np.unique(mesh.entities_to_geometry(msh, dim - 1, facets))].T


def drilled_shaft():
    occ = gmsh.model.occ
    ball = occ.addSphere(0, 0, 1, 1, angle1=0)
    body = occ.fuse([(3, occ.addCylinder(0, 0, -1, 0, 0, 2, 1))], [(3, ball)])[0]
    occ.cut(body, [(3, occ.addCylinder(-2, 0.2, 0, 4, 0, 0, 0.5))])
    occ.synchronize()


@pytest.mark.parametrize("order", [1, 2])
def test_nodes_follow_the_faces_and_edges_of_a_drilled_shaft(order, meshed):
    msh, _, tags = meshed(drilled_shaft, 3, 0.45, order)
    state = COMM.rank == ROOT and (gmsh.model.getEntities(), gmsh.model.mesh.getNodes()[1].tolist())
    # The tags only follow, so that the test knows the faces. One run has none.
    run, bare = refined(msh, facet_tags=tags), refined(msh)
    assert run.history[1].cells == bare.history[1].cells == 8 * run.history[0].cells
    sums = [
        COMM.allreduce((x.msh.geometry.x[: x.msh.geometry.index_map().size_local] ** 2).sum())
        for x in (run, bare)
    ]
    assert sums[0] == pytest.approx(sums[1], rel=1e-12)
    surfaces = [
        lambda x, y, z: z + 1,
        lambda x, y, z: np.hypot(x, y) - 1,
        lambda x, y, z: np.hypot(y - 0.2, z) - 0.5,
        lambda x, y, z: np.sqrt(x**2 + y**2 + (z - 1) ** 2) - 1,
    ]
    for tag in np.unique(np.concatenate(COMM.allgather(tags.values))):
        x = nodes_of(run.msh, run.facet_tags.find(tag))
        misses = [COMM.allreduce(np.abs(f(*x)).max(initial=0), MPI.MAX) for f in surfaces]
        misses = np.concatenate(COMM.allgather(np.abs(surfaces[np.argmin(misses)](*x))))
        # A second-order node stops short where it would squeeze a cell.
        assert np.quantile(misses, 0.99) < 1e-6 and misses.max() < (1e-6, 1e-3)[order - 1]
    if COMM.rank == ROOT:
        assert state == (gmsh.model.getEntities(), gmsh.model.mesh.getNodes()[1].tolist())


def plate_with_an_inclusion():
    """With Gmsh's own kernel, whose circle is four curves."""
    geo = gmsh.model.geo
    square = [geo.addPoint(x, y, 0) for x, y in [(-2, -2), (2, -2), (2, 2), (-2, 2)]]
    ring = [geo.addPoint(x, y, 0) for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]]
    centre = geo.addPoint(0, 0, 0)
    outer = geo.addCurveLoop([geo.addLine(square[k - 1], square[k]) for k in range(4)])
    inner = geo.addCurveLoop([geo.addCircleArc(ring[k - 1], centre, ring[k]) for k in range(4)])
    geo.addPlaneSurface([outer, inner], 1)
    geo.addPlaneSurface([inner], 2)
    geo.synchronize()


def test_an_interface_between_cell_tags_is_followed(meshed):
    msh, cell_tags, _ = meshed(plate_with_an_inclusion, 2, 0.8, 1)
    run = refined(msh, 3, cell_tags=cell_tags)
    dx = ufl.dx(domain=run.msh, subdomain_data=run.cell_tags)
    areas = [COMM.allreduce(fem.assemble_scalar(fem.form(1 * dx(tag)))) for tag in (1, 2)]
    # The first mesh has 12 chords, and the last has 96.
    assert areas[1] == pytest.approx(48 * np.sin(np.pi / 48), rel=1e-6)
    assert sum(areas) == pytest.approx(16, rel=1e-13)


def test_a_model_that_is_not_the_meshs_is_refused(meshed, tmp_path):
    msh = meshed(plate_with_an_inclusion, 2, 0.8, 1)[0]
    with pytest.raises(cre.InputError, match="lies on no face of Gmsh's current model"):
        refined(box("triangle", 2))

    def closing(*arguments):
        if COMM.rank == ROOT:
            gmsh.write(str(tmp_path / "part.msh"))
            gmsh.clear()
            gmsh.open(str(tmp_path / "part.msh"))
        return heated(*arguments)

    with pytest.raises(cre.InputError, match="has changed during adapt"):
        cre.adapt(closing, msh, tolerance=0, snap=gmsh.model)
    with pytest.raises(cre.InputError, match=r"no rank's Gmsh holds a CAD geometry.*\.msh file"):
        refined(msh)
    if COMM.rank == ROOT:
        gmsh.finalize()
    with pytest.raises(cre.InputError, match=r"before gmsh.finalize"):
        refined(msh)


def test_likely_has_the_gap_that_snap_measures(meshed):
    """No kink tells that a hexagon stands for a disc, or that a polygon of 20 sides is meant."""

    def bound(build, size, snap):
        msh = meshed(build, 2, size, 1)[0]

        def torsion(msh, *_):
            case = heated(msh, degree=3)
            return case.L, *case

        found = cre.adapt(torsion, msh, relative_width=1, snap=snap).result
        if gmsh.isInitialized():
            gmsh.finalize()
        return found

    def hexagon():
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setTransfiniteCurve(1, 7)

    def polygon():
        geo, angles = gmsh.model.geo, np.arange(20) * np.pi / 10
        points = [geo.addPoint(np.cos(x), np.sin(x), 0) for x in angles]
        sides = [geo.addLine(points[k - 1], points[k]) for k in range(20)]
        geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.synchronize()

    assert bound(hexagon, 2, None).likely[1] < np.pi / 8
    for snap in (gmsh.model, lambda x: x / np.hypot(x[0], x[1])):
        disc = bound(hexagon, 2, snap)
        assert disc.upper < np.pi / 8 < disc.likely[1] < 2 * np.pi / 8
        assert "geometry's error probably exceeds" in str(disc)
    guessed, meant = bound(polygon, 0.4, None), bound(polygon, 0.4, gmsh.model)
    assert guessed.likely[1] > guessed.upper and meant.likely == (meant.lower, meant.upper)
