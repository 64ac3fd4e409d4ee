"""Faceted curves are found, and their error is told. Flat faces are left alone."""

import re
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import box, energy_error, hold, hooke, solve

import dolfinx_cre as cre
from dolfinx_cre._adapt.refinement import TaggedMesh, refine_cells
from dolfinx_cre._mesh.boundary import Boundary
from dolfinx_cre._mesh.cells import Cells
from dolfinx_cre._mesh.curves import faceted_curves

pytest.importorskip("gmsh")
import curved_parts as parts

COMM = MPI.COMM_WORLD


def polygon(corners, height=0):
    def build(occ):
        points = [occ.addPoint(x, y, 0) for x, y in corners]
        lines = [occ.addLine(p, q) for p, q in zip(points, points[1:] + points[:1], strict=True)]
        face = occ.addPlaneSurface([occ.addCurveLoop(lines)])
        if height:
            occ.extrude([(2, face)], 0, 0, height)

    return build


def regular(count):
    return [(np.cos(t), np.sin(t)) for t in 2 * np.pi * np.arange(count) / count]


def mirrored(upper):
    return upper + [(x, -y) for x, y in upper[::-1]]


def chamfered_cube(occ):
    cube = occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    edges = [tag for _, tag in occ.getEntities(1)]
    faces = [int(parts.gmsh.model.getAdjacencies(1, edge)[0][0]) for edge in edges]
    occ.chamfer([cube], edges, faces, [0.25])


def frustum(occ):
    """A block's top with four wide chamfers of 30°."""
    wires = [
        occ.getCurveLoops(occ.addRectangle(-r, -r, z, 2 * r, 2 * r))[0][0]
        for r, z in [(1, 0), (0.4, 0.6 * np.tan(np.pi / 6))]
    ]
    rectangles = occ.getEntities(2)
    occ.addThruSections(wires, makeRuled=True)
    occ.remove(rectangles)


WAVE = [(0, 0), (1, 0), (2, 0.5), (3, 0.5), (4, 0), (5, 0), (6, 0.5), (7, 0.5), (8, 0), (9, 0)]
OUTLINES = {
    "L": [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)],
    "Cook": [(0, 0), (1.2, 1.1), (1.2, 1.5), (0, 1.1)],
    "hexagon": regular(6),
    "octagon": regular(8),
    "chamfers of 30°": mirrored([(0, 0.8), (0.35, 1), (2.65, 1), (3, 0.8)]),
    "gable": [(0, 0), (2, 0), (2, 1), (1, 1.2), (0, 1)],
    "waist": mirrored([(0, 1), (1, 1), (2, 0.6), (3, 0.6), (4, 1), (5, 1)]),
    "corrugation": WAVE + [(x, y + 0.4) for x, y in WAVE[::-1]],
}
FLAT = {name: (polygon(corners), 2) for name, corners in OUTLINES.items()}
FLAT |= {f"extruded {name}": (polygon(corners, 0.6), 3) for name, corners in OUTLINES.items()}
FLAT |= {"chamfered cube": (chamfered_cube, 3), "frustum": (frustum, 3)}


@pytest.mark.parametrize("name", FLAT)
def test_flat_faces_are_no_curve(name):
    build, dim = FLAT[name]
    msh = parts.meshed(build, 0.4, dim=dim)[0]
    assert faceted_curves(Boundary(Cells(msh))) is None
    # Turned, and written to a file with seven digits
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    msh.geometry.x[:, :dim] = (msh.geometry.x[:, :dim] @ turn).round(7)
    assert faceted_curves(Boundary(Cells(msh))) is None


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("curved", [False, True])
def test_a_box_is_no_curve_whatever_its_cells(cell_type, curved):
    assert faceted_curves(Boundary(Cells(box(cell_type, 3, 0.05, curved=curved)))) is None


def missing_volume(msh):
    facets = faceted_curves(Boundary(Cells(msh)))
    return COMM.allreduce(float(facets.gaps @ facets.boundary.areas[facets.sides]))


def volume(msh):
    cells = Cells(msh)
    return COMM.allreduce(cells.geometry.volumes[cells.owned].sum())


def plate_with_hole(occ):
    occ.cut([(3, occ.addBox(-2, -2, 0, 4, 4, 1))], [(3, occ.addCylinder(0, 0, -1, 0, 0, 3, 1))])


def quarter_plate(occ):
    occ.cut([(2, occ.addRectangle(0, 0, 0, 3, 3))], [(2, occ.addDisk(0, 0, 0, 1, 1))])


QUADRILATERALS = {"RecombineAll": 1, "RecombinationAlgorithm": 3}
# What to build, its true volume, the cells' size, and the options of the mesh
CURVED = {
    "disc": (lambda o: o.addDisk(0, 0, 0, 1, 1), np.pi, 0.3, {}),
    "disc of seven sides": (lambda o: o.addDisk(0, 0, 0, 1, 1), np.pi, 0.95, {}),
    "second-order disc": (lambda o: o.addDisk(0, 0, 0, 1, 1), np.pi, 0.4, {"order": 2}),
    "disc of quadrilaterals": (lambda o: o.addDisk(0, 0, 0, 1, 1), np.pi, 0.3, QUADRILATERALS),
    "ellipse": (lambda o: o.addDisk(0, 0, 0, 2, 1), 2 * np.pi, 0.3, {}),
    "arc of three sides": (quarter_plate, 9 - np.pi / 4, 0.6, {}),
    "fillets": (
        lambda o: o.addRectangle(0, 0, 0, 4, 3, roundedRadius=0.5),
        11 + np.pi / 4,
        0.3,
        {},
    ),
    "ball": (lambda o: o.addSphere(0, 0, 0, 1), 4 * np.pi / 3, 0.4, {"dim": 3}),
    "cone": (lambda o: o.addCone(0, 0, 0, 0, 0, 2, 1, 0.5), 7 * np.pi / 6, 0.3, {"dim": 3}),
    "torus": (lambda o: o.addTorus(0, 0, 0, 1.2, 0.6), 0.864 * np.pi**2, 0.35, {"dim": 3}),
    "bore": (plate_with_hole, 16 - np.pi, 0.45, {"dim": 3}),
}


@pytest.mark.parametrize("name", CURVED)
def test_the_gaps_add_up_to_the_missing_volume(name):
    build, exact, size, options = CURVED[name]
    msh = parts.meshed(build, size, **options)[0]
    missing = missing_volume(msh)
    assert 0.6 < missing / (exact - volume(msh)) < 1.5
    # Refinement keeps the faces, so it must keep the answer.
    cells = np.arange(0, msh.topology.index_map(msh.topology.dim).size_local, 3)
    finer = refine_cells(TaggedMesh(msh, None, None), cells, mesh.GhostMode.none).msh
    assert missing_volume(finer) == pytest.approx(missing, rel=0.05 if "order" in options else 1e-9)


def told(result):
    """The size that a result's note gives for the geometry's error, if it has such a note."""
    found = re.search(r"faceted curve.* about (\S+)\. Mesh", " ".join(result.notes))
    return found and float(found[1])


@pytest.mark.parametrize(("degree", "order"), [(1, 1), (3, 1), (2, 2)])
def test_torsion_of_a_round_bar(degree, order):
    msh = parts.meshed(lambda occ: occ.addDisk(0, 0, 0, 1, 1), 0.4, order)[0]
    if degree == 3:
        cells = np.arange(msh.topology.index_map(2).size_local)
        msh = refine_cells(TaggedMesh(msh, None, None), cells, mesh.GhostMode.none).msh
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2 * degree), 4 * v * ufl.dx
    case = solve(a, L, [hold(V, lambda x: x[0] < np.inf)])
    result, output = cre.estimate(*case), cre.bound_output(L, *case)
    error = energy_error(ufl.grad, 1 - ufl.dot(x, x), case.uh, 6)
    miss = abs(output.value - 2 * np.pi)
    if degree == 3:
        assert error > 2 * result.error and 0.5 < told(result) / error < 2
        assert "second-order cells" in result.notes[-1]
    else:
        assert error < 1.2 * result.error and told(result) is None
    assert miss > output.upper - output.lower and 0.5 < told(output) / miss < 2


def test_parabolas_on_an_ellipse_are_noted_once_they_matter():
    """They meet almost without a kink, but with jumps in curvature."""
    errors = []

    def solve_on(msh, cell_tags, facet_tags):
        V = fem.functionspace(msh, ("Lagrange", 3))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=6), 2.5 * v * ufl.dx
        case = solve(a, L, [hold(V, lambda x: x[0] < np.inf)])
        errors.append(energy_error(ufl.grad, 1 - x[0] ** 2 / 4 - x[1] ** 2, case.uh, 8))
        return case

    msh = parts.meshed(lambda occ: occ.addDisk(0, 0, 0, 2, 1), 0.5, order=2)[0]
    run = cre.adapt(solve_on, msh, tolerance=0, max_steps=3)
    assert errors[-1] > 2 * run.result.error and 0.5 < told(run.result) / errors[-1] < 2


def test_the_notes_on_a_faceted_ring_give_its_true_errors():
    msh, tags, solve_on, _, exact = parts.lame(2, 0.3, order=1)
    Q, *case = solve_on(msh, None, tags)
    output = cre.bound_output(Q, *case)
    assert 0.5 < told(output) / abs(output.value - exact) < 2
    run = cre.adapt(parts.without_output(solve_on), msh, facet_tags=tags, tolerance=0.02)
    x = ufl.SpatialCoordinate(run.msh)
    smooth = (1 + parts.NU) / 3 * (1 - 2 * parts.NU + 4 / ufl.dot(x, x)) * x
    assert 0.5 < told(run.result) / energy_error(hooke(run.msh), smooth, run.uh, 6) < 2


def test_le1_without_snap_is_warned_of():
    msh, tags, solve_on, _, _ = parts.le1(0.4, order=1)
    with pytest.warns(cre.CREWarning, match="piles up at the corners.*second-order") as caught:
        run = cre.adapt(parts.without_output(solve_on), msh, facet_tags=tags, tolerance=0.01)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert parts.le1_stress(run.uh) > 2 * 92.7
    assert told(run.result) > run.result.error
    assert "The geometry's error probably exceeds the bound" in str(run)


@pytest.mark.parametrize("order", [1, 2])
def test_le1_with_snap_gives_the_benchmarks_stress(order):
    msh, tags, solve_on, snap, _ = parts.le1(0.4, order)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cre.CREWarning)
        solve_on = parts.without_output(solve_on)
        run = cre.adapt(solve_on, msh, facet_tags=tags, tolerance=0.004, snap=snap)
    assert parts.le1_stress(run.uh) == pytest.approx(92.7, rel=0.01)
    assert told(run.result) is None


@pytest.mark.parametrize("radius", [0.05, None])
def test_a_peak_on_coarse_parabolas_is_noted(radius):
    """Without snap, the ellipse meets its mirror image in a slight kink, right at point D."""
    msh, tags, solve_on, _, _ = parts.le1(0.4, order=2)
    output = cre.outputs.stress((2, 0), component=(1, 1), radius=radius)
    run = cre.adapt(
        lambda *given: (output, *solve_on(*given)[1:]), msh, facet_tags=tags, relative_width=0.01
    )
    assert run.converged and run.result.radius > 0.01
    assert 0.3 < told(run.result) / abs(run.result.value - 92.7) < 2
    assert any("did not settle" in note for note in run.result.notes) == (radius is None)


def test_a_radius_that_the_user_shrinks_is_not_held():
    msh, tags, solve_on, _, _ = parts.le1(0.4, order=2)
    radii = []

    def with_output(*given):
        radii.append(0.2 / 2 ** len(radii))
        return cre.outputs.stress((2, 0), radius=radii[-1], component=(1, 1)), *solve_on(*given)[1:]

    run = cre.adapt(with_output, msh, facet_tags=tags, relative_width=0, max_steps=12)
    assert run.result.radius == radii[-1]
    assert not any("did not settle" in note for note in run.result.notes)
