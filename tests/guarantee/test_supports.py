"""The bounds hold for the supports that the user meant, where the bcs' dofs leave them open."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    box,
    box_arrays,
    facets_where,
    hold,
    hooke,
    integrate,
    mesh_from,
    on_plane,
    solve,
    tagged_ds,
    tags_of,
    vector_space,
)
from ufl import dot, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre._compat import geometry_dofmap
from dolfinx_cre._mesh.cell_data import cell_entities
from dolfinx_cre._mesh.cells import Cells
from dolfinx_cre._mesh.transfer import flagged_anywhere
from dolfinx_cre._problem.forms import read_form
from dolfinx_cre._problem.loaded_sides import loaded_sides
from dolfinx_cre._problem.supports import read_supports
from dolfinx_cre._problem.terminals import Terminals


def faces(msh, *planes):
    return np.unique(np.concatenate([facets_where(msh, on_plane(*x)) for x in planes]))


def heat(msh, held, degree=1, load=lambda v: v * dx):
    V = fem.functionspace(msh, ("P", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return solve(dot(grad(u), grad(v)) * dx, load(v), [hold(V, held)])


@pytest.mark.parametrize("n", [2, 4])
def test_corner_triangles_of_a_free_face(n):
    """A cube with four held sides, heated on top. L(u) is a Fourier series."""
    msh = box("tetrahedron", n)
    sides, top = faces(msh, (0, 0), (0, 1), (1, 0), (1, 1)), tagged_ds(msh, on_plane(2, 1))
    case = heat(msh, sides, load=lambda v: v * top)
    k = np.arange(1, 2001, 2.0)
    decay = np.pi * np.hypot(k[:, None], k)
    exact = (64 / np.pi**4 / np.outer(k, k) ** 2 / (decay * np.tanh(decay))).sum()
    error = np.sqrt(exact - integrate(case.uh * top))

    result, output = cre.estimate(*case), cre.bound_output(case.L, *case)
    assert result.guaranteed and output.guaranteed
    assert result.lower_bound <= error <= result.error <= 1.08 * error
    assert output.lower <= exact <= output.upper
    assert any("hold either way" in note for note in result.notes)
    named = cre.estimate(*case, supports=sides)
    assert result.lower_bound < named.lower_bound <= error
    assert len(named.notes) == 1


def test_held_interior_edge_between_held_faces():
    """Two unit squares with held edges, each with L(u) = 0.0351442537388."""
    kind = dolfinx.mesh.DiagonalType.crossed
    msh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2, 1], diagonal=kind)
    held = tags_of(msh, 1, lambda x: np.isclose(x[0] % 1 * x[1] * (1 - x[1]), 0)).indices
    case = heat(msh, held)
    error = np.sqrt(2 * 0.0351442537388 - integrate(case.uh * dx))
    result, named = cre.estimate(*case), cre.estimate(*case, supports=held)
    assert result.guaranteed
    assert result.lower_bound <= error <= named.error <= 1.4 * error <= result.error


def roller_between_clamps(degree):
    """The roller's corner triangles have all their dofs clamped, but are held in z alone."""
    msh = box("tetrahedron", 2)
    V, clamps, roller = vector_space(msh, degree), faces(msh, (0, 0), (0, 1), (1, 0)), (2, 0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = (v[0] + v[1]) * tagged_ds(msh, on_plane(*roller))
    roller = faces(msh, roller)
    case = solve(inner(hooke(msh)(u), grad(v)) * dx, L, [hold(V, clamps), hold(V, roller, 2)])
    return case, {0: clamps, 1: clamps, 2: np.union1d(clamps, roller)}


def test_naming_a_roller_holds_no_other_component():
    (case, by_component), (fine, _) = roller_between_clamps(1), roller_between_clamps(4)
    work = [integrate(ufl.action(x.L, x.uh)) for x in (case, fine)]
    error = np.sqrt(work[1] - work[0])
    results = [cre.estimate(*case, supports=x) for x in (None, by_component[2], by_component)]
    for result in results:
        assert result.guaranteed and error <= result.error <= 1.25 * error
    assert len(results[2].notes) == 1
    reference = cre.reference_error(*case, extra_degree=3, supports=by_component)
    assert reference.error == pytest.approx(error)


def test_reference_error_takes_the_named_supports():
    """With only two of the square's sides named, the error is that of a strip."""
    msh = box("triangle", 1)
    case = heat(msh, faces(msh, (0, 0), (0, 1)))
    reference = cre.reference_error(*case, supports=faces(msh, (0, 0), (0, 1)))
    assert reference.error == pytest.approx(np.sqrt(1 / 12))


def read(msh, meant, degree=1):
    """Counts of sides: held but not meant, meant but not possible, and meant but left open."""
    V, dim, mesh = fem.functionspace(msh, ("P", degree)), msh.topology.dim, Cells(msh)
    supports = read_supports(mesh, V, [hold(V, meant)], None)
    assert supports.guess is None
    index_map = msh.topology.index_map(dim - 1)
    flags = np.isin(np.arange(index_map.size_local + index_map.num_ghosts), meant)
    sides = flagged_anywhere(index_map, flags[:, None])[cell_entities(msh, dim - 1)[mesh.owned]]
    held, possible = supports.held[mesh.owned], supports.possibly_held[mesh.owned]
    return [
        msh.comm.allreduce(int(x.sum())) for x in (held & ~sides, sides & ~possible, sides & ~held)
    ]


def where(msh, marker):
    return tags_of(msh, msh.topology.dim - 1, marker).indices


SETS = {
    "all faces": lambda x: np.isclose((x * (1 - x)).prod(axis=0), 0),
    "half a face": lambda x: np.isclose(x[0], 0) & (x[1] < 0.5),
    "a face and half its neighbour": lambda x: (
        np.isclose(x[0], 0) | (np.isclose(x[1], 0) & (x[2] < 0.5))
    ),
    "an L on a face": lambda x: np.isclose(x[0], 0) & ((x[1] < 0.5) | (x[2] > 0.5)),
    "the other L": lambda x: np.isclose(x[0], 0) & ((x[1] < 0.5) | (x[2] < 0.5)),
    "an interior plane and two faces": lambda x: np.isclose((x[0] - 0.5) * x[1] * x[2], 0),
    "planes one cell apart": lambda x: np.isclose((x[0] - 0.25) * x[0], 0),
}


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", SETS)
def test_no_facet_is_held_that_was_not_meant(name, degree):
    msh = box("tetrahedron", 4, shuffle=True)
    wrong, impossible, left_open = read(msh, where(msh, SETS[name]), degree)
    assert wrong == impossible == 0
    assert left_open <= (4 if degree == 1 and ("L" in name or "neighbour" in name) else 0)


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_a_support_that_ends_one_facet_before_an_inner_one(cell_type):
    msh = box(cell_type, 4, shuffle=True)
    on_face = where(msh, lambda x: np.isclose(x[1], 0) & (x[0] < 0.51))
    wrong, impossible, _ = read(msh, np.union1d(on_face, where(msh, on_plane(0, 0.75))))
    assert wrong == impossible == 0


@pytest.mark.parametrize("sides", [5, 8, 30])
def test_a_coarse_hole_is_held_whole(sides):
    angle = 2 * np.pi * np.arange(sides) / sides
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    i, j = np.arange(sides), np.roll(np.arange(sides), -1)
    ring = np.vstack(
        [np.column_stack([i, j, j + sides]), np.column_stack([i, j + sides, i + sides])]
    )
    points = np.vstack([circle, 2 * circle, 3 * circle])
    msh = mesh_from(points, np.vstack([ring, ring + sides]))
    assert read(msh, facets_where(msh, lambda x: np.hypot(x[0], x[1]) < 1.1)) == [0, 0, 0]


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_region_held_by_coordinate(cell_type):
    """The bar is rigid up to x = 0.5, and beyond it u = (x - 0.5)(1.5 - x) / 2."""
    msh = box(cell_type, 6 if cell_type == "tetrahedron" else 8)
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.55), V)]
    case = solve(dot(grad(u), grad(v)) * dx, v * dx, bcs)
    gap = grad(ufl.conditional(x[0] > 0.5, (x[0] - 0.5) * (1.5 - x[0]) / 2, 0) - case.uh)
    error, result = np.sqrt(integrate(dot(gap, gap) * dx)), cre.estimate(*case)
    assert result.guaranteed
    assert 0.8 * error <= result.lower_bound <= error * (1 + 1e-9) <= result.error <= 1.25 * error


def test_a_corner_of_a_held_region_that_a_cell_cuts_off():
    points, cells = box_arrays("triangle", 8)
    for flip in (points, np.column_stack([1 - points[:, 0], points[:, 1]])):
        msh = mesh_from(flip, cells)
        region = where(msh, lambda x: (x[0] < 0.5 + 1e-9) | (x[1] < 0.5 + 1e-9))
        assert read(msh, region)[:2] == [0, 0]


def error_by_degree_four(solved):
    """Return the case in linear elements and a floor under its error. `solved` takes a degree."""
    case, fine = solved(1), solved(4)
    work = [integrate(ufl.action(x.L, x.uh)) for x in (case, fine)]
    return case, np.sqrt(work[1] - work[0])


def within(*bounds):
    return lambda x: np.all(
        [abs(x[i] - (a + b) / 2) < (b - a) / 2 + 1e-9 for i, (a, b) in enumerate(bounds)], axis=0
    )


def test_a_heater_in_the_inner_corner_of_a_held_region():
    msh = box("triangle", 8, shuffle=True)
    limbs = within((0.25, 0.5), (0.25, 0.75)), within((0.25, 0.75), (0.5, 0.75))
    cooled = np.union1d(*(dolfinx.mesh.locate_entities(msh, 1, limb) for limb in limbs))
    heater = fem.Function(fem.functionspace(msh, ("DG", 0)))
    heater.interpolate(within((0.5, 0.625), (0.375, 0.5)))
    case, error = error_by_degree_four(lambda p: heat(msh, cooled, p, lambda v: heater * v * dx))
    result = cre.estimate(*case)
    assert result.guaranteed and result.lower_bound <= error <= result.error <= 1.05 * error


def pads_with_a_gap():
    msh = box("triangle", 9, shuffle=True)
    is_gap = within((4 / 9, 5 / 9), (0, 0))
    pads = np.setdiff1d(faces(msh, (1, 0)), facets_where(msh, is_gap))
    return msh, pads, tagged_ds(msh, is_gap)


@pytest.mark.parametrize("everywhere", [0.0, 0.01])
def test_a_load_opens_the_gap_between_two_pads(everywhere):
    msh, pads, gap = pads_with_a_gap()
    g = fem.Constant(msh, everywhere)
    case, error = error_by_degree_four(
        lambda p: heat(msh, pads, p, lambda v: 0.01 * v * dx + g * v * ufl.ds + v * gap)
    )
    result, named = cre.estimate(*case), cre.estimate(*case, supports=pads)
    assert result.guaranteed and result.lower_bound <= error <= result.error <= 1.15 * error
    assert result.error == pytest.approx(named.error, rel=0.05)


@pytest.mark.parametrize("is_residual", [False, True])
def test_a_robin_term_opens_the_gap_between_two_pads(is_residual):
    msh, pads, gap = pads_with_a_gap()
    V = fem.functionspace(msh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L, uh, bcs = solve(dot(grad(u), grad(v)) * dx + u * v * gap, v * dx, [hold(V, pads)])
    forms = (ufl.action(a, uh) - L, None) if is_residual else (a, L)
    result, named = (cre.estimate(*forms, uh, bcs, supports=x) for x in (None, pads))
    assert result.guaranteed and result.error >= named.lower_bound
    assert any("hold either way" in note for note in result.notes)


def test_a_load_opens_only_the_component_that_it_acts_in():
    msh, pads, gap = pads_with_a_gap()
    V, mesh = vector_space(msh), Cells(msh)
    L = dot(ufl.FacetNormal(msh), ufl.TestFunction(V)) * gap
    loaded = loaded_sides(mesh, 2, read_form(Terminals(mesh), L, "L", 1))
    held = read_supports(mesh, V, [hold(V, pads)], None, loaded).held[mesh.owned]
    assert msh.comm.allreduce(held.sum(axis=(0, 1))).tolist() == [9, 8]


def test_a_load_on_the_whole_boundary_opens_nothing():
    msh = box("triangle", 4)
    held = faces(msh, (0, 0), (1, 0))
    case = heat(msh, held, load=lambda v: v * ufl.ds)
    result, named = cre.estimate(*case), cre.estimate(*case, supports=held)
    assert result.guaranteed and result.error == pytest.approx(named.error)
    assert not any("hold either way" in note for note in result.notes)


@pytest.mark.parametrize(
    ("cells", "degree", "is_named", "is_assumed"),
    [(3, 1, False, True), (2, 1, False, False), (3, 2, False, False), (3, 1, True, False)],
)
def test_a_note_says_when_a_held_facet_could_be_a_gap(cells, degree, is_named, is_assumed):
    msh = box("triangle", cells)
    V, held = fem.functionspace(msh, ("P", degree)), faces(msh, (0, 0))
    notes = read_supports(Cells(msh), V, [hold(V, held)], held if is_named else None).notes
    assert [note.startswith("A gap of one cell") for note in notes] == [True] * is_assumed


@pytest.mark.parametrize("seed", range(4))
def test_a_clamp_by_coordinate_on_a_rough_surface(seed):
    tip = dolfinx.mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [1, 1, 1]], [5, 5, 4])
    points = tip.geometry.x + np.random.default_rng(seed).uniform(-0.06, 0.06, tip.geometry.x.shape)
    msh = mesh_from(points, geometry_dofmap(tip).astype(np.int64))
    V, held = vector_space(msh), facets_where(msh, lambda x: x[2] < 0.25)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    case = solve(inner(hooke(msh)(u), grad(v)) * dx, v[0] * dx, [hold(V, held)])
    result, named = cre.estimate(*case), cre.estimate(*case, supports=held)
    assert result.guaranteed and named.lower_bound <= result.error <= 1.1 * named.error


@pytest.mark.parametrize(
    ("supports", "message"),
    [({2: []}, "by component, from 0 to 1"), ({"x": []}, "by component"), ([10**6], "indices")],
)
def test_bad_names(supports, message):
    msh = box("triangle", 2)
    V = vector_space(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    case = solve(inner(hooke(msh)(u), grad(v)) * dx, v[0] * dx, [hold(V, on_plane(0, 0))])
    for call in (cre.estimate, cre.reference_error):
        with pytest.raises(cre.CREError, match=message):
            call(*case, supports=supports)


def test_a_named_component_must_be_held():
    case, names = roller_between_clamps(1)
    with pytest.raises(cre.CREError, match="do not hold all its dofs"):
        cre.estimate(*case, supports={0: names[2]})
