"""Loads, springs and supports beyond the plain ones, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    ESTIMATORS,
    box,
    box_arrays,
    energy_error,
    facets_where,
    hold,
    hooke,
    integrate,
    mesh_from,
    on_plane,
    shuffled,
    smooth_field,
    solve,
    tagged_ds,
    tags_of,
    vector_space,
)
from ufl import div, dot, grad, inner

import dolfinx_cre as cre

dx, ds = ufl.dx(degree=8), ufl.ds(degree=8)
each_cell = pytest.mark.parametrize(
    "cell_type",
    [
        "triangle",
        *(
            pytest.param(name, marks=pytest.mark.serial)
            for name in ("quadrilateral", "distorted quadrilateral", "curved triangle")
        ),
    ],
)


def check(case, error, sharpness=1.1, **options):
    sharp, *others = (run(*case, **options) for run in ESTIMATORS.values())
    assert sharp.guaranteed, sharp.notes
    assert 0.8 * error <= sharp.lower_bound <= error
    assert error <= sharp.error <= sharpness * error
    assert all(0.999 * error <= result.error <= 6 * sharpness * error for result in others)
    return sharp


def setting(cell_type, degree=1, n=6):
    """Every family of cells keeps its facets on x = ½, and the unit square's sides."""
    points, cells = box_arrays(cell_type.split()[-1], n, 2 if "curved" in cell_type else 1)
    if " " in cell_type:
        y = points[:, 1]
        y += (
            (0.03 if "curved" in cell_type else 0.2)
            / n
            * np.sin(977 * points[:, 0] + 631 * y)
            * (y % 1 > 0)
        )
    if "curved" in cell_type:
        msh = mesh_from(points, cells, cell_type.split()[-1], degree=2)
    else:
        shuffle = shuffled(points, cells, cell_type.split()[-1], np.random.default_rng(0))
        msh = mesh_from(*shuffle, cell_type.split()[-1])
    space = vector_space(msh, degree)
    return msh, space, ufl.TrialFunction(space), ufl.TestFunction(space), hooke(msh)


def loads_for(sigma, v):
    """The body force and tractions that a stress balances."""
    normal = ufl.FacetNormal(v.ufl_function_space().mesh)
    return -inner(div(sigma), v) * dx + inner(dot(sigma, normal), v) * ds


@pytest.mark.serial
@each_cell
@pytest.mark.parametrize("symmetric", [True, False])
def test_thermal_strain_and_prestress(cell_type, symmetric):
    msh, V, u, v, stress = setting(cell_type)
    x, exact = ufl.SpatialCoordinate(msh), smooth_field(msh)
    prestress = ufl.exp(x[0] * x[1]) * ufl.Identity(2)
    prestress += ufl.as_matrix([[0, x[0]], [x[0] if symmetric else x[1], 1]])
    L = inner(prestress, grad(v)) * dx + loads_for(stress(exact) - prestress, v)
    case = solve(inner(stress(u), grad(v)) * ufl.dx, L, [hold(V, on_plane(0, 0))])
    check(case, energy_error(stress, exact, case.uh))


def test_rough_skew_prestress_is_not_guaranteed():
    msh, V, u, v, stress = setting("triangle")
    L = ufl.sin(9 * ufl.SpatialCoordinate(msh)[0]) * v[0].dx(1) * dx
    result = cre.estimate(*solve(inner(stress(u), grad(v)) * ufl.dx, L, [hold(V, on_plane(0, 0))]))
    assert not result.guaranteed
    assert any("neither symmetric" in note for note in result.notes)


@each_cell
@pytest.mark.parametrize("spelling", ["jump", "plus side"])
def test_load_on_interior_facets(cell_type, spelling):
    msh, V, u, v, stress = setting(cell_type)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    sign = fem.Function(fem.functionspace(msh, ("DG", 0)))
    sign.interpolate(lambda x: np.sign(x[0] - 0.5))
    kinked = (x[0] - 0.5) * smooth_field(msh)
    exact, dS = sign * kinked, ufl.dS(1, subdomain_data=tags_of(msh, 1, on_plane(0, 0.5)), degree=8)
    if spelling == "jump":
        line_load = dot(ufl.jump(stress(exact), n), ufl.avg(v)) * dS
    else:
        line_load = -2 * dot(stress(kinked)[:, 0], v)("+") * dS
    L = loads_for(stress(exact), v) + line_load
    case = solve(inner(stress(u), grad(v)) * ufl.dx, L, [hold(V, on_plane(0, 0))])
    check(case, energy_error(stress, exact, case.uh))


def test_the_plus_side_is_that_of_dolfinx():
    """The load's sign is arbitrary, facet by facet; any other guess leaves a large residual."""
    msh, V, u, v, stress = setting("triangle")
    L = dot(ufl.FacetNormal(msh)("+"), v("-")) * ufl.dS
    result = cre.EET(
        *solve(inner(stress(u), grad(v)) * ufl.dx, L, [hold(V, on_plane(0, 0))])
    ).estimate()
    assert len([note for note in result.notes if "gap of one cell" not in note]) == 2


@each_cell
@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.serial)])
@pytest.mark.parametrize("term", ["mass", "foundation", "normal springs", "interior springs"])
def test_mass_and_robin_terms(cell_type, degree, term):
    """Only the springs hold the body."""
    msh, _, u, v, stress = setting(cell_type, degree)
    x, n, exact = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), smooth_field(msh)

    def springs(u, v):
        return {
            "mass": 5 * dot(u, v) * dx,
            "foundation": (1 + x[0]) * dot(u, v) * ds,
            "normal springs": 3 * dot(u, n) * dot(v, n) * ds,
            "interior springs": 0.5 * dot(u, v)("+") * ufl.dS(degree=8),
        }[term]

    L = loads_for(stress(exact), v) + springs(exact, v)
    case = solve(inner(stress(u), grad(v)) * ufl.dx + springs(u, v), L, [])
    for noise in (0, 1e-4):
        case.uh.x.array[::2] += noise
        gap = exact - case.uh
        check(
            case,
            np.hypot(energy_error(stress, exact, case.uh), integrate(springs(gap, gap)) ** 0.5),
        )


@each_cell
@pytest.mark.parametrize("pinned", [False, True])
def test_floating_body(cell_type, pinned):
    # On curved cells a linear field cannot rotate freely, so its pins would carry a reaction.
    msh, V, u, v, stress = setting(cell_type, 2 if "curved" in cell_type else 1)
    exact = smooth_field(msh)
    a, L = inner(stress(u), grad(v)) * ufl.dx, loads_for(stress(exact), v)
    pins = []
    for corner, component in ((0, 0), (0, 1), (1, 1)):
        part = V.sub(component).collapse()[0]
        dofs = fem.locate_dofs_geometrical(
            (V.sub(component), part), lambda x, c=corner: np.hypot(x[0] - c, x[1]) < 1e-9
        )
        pins.append(fem.dirichletbc(0.0, dofs[0], V.sub(component)))
    case = solve(a, L, pins)._replace(bcs=pins if pinned else [])
    result = check(case, energy_error(stress, exact, case.uh))
    assert any("pins" in note for note in result.notes) == pinned


@each_cell
def test_support_on_interior_facets(cell_type):
    msh, V, u, v, stress = setting(cell_type)
    x = ufl.SpatialCoordinate(msh)
    side = ufl.conditional(x[0] > 0.5, 1.0, -2.0)
    exact = side * (x[0] - 0.5) * smooth_field(msh)
    bcs = [hold(V, tags_of(msh, 1, on_plane(0, 0.5)).indices)]
    case = solve(inner(stress(u), grad(v)) * ufl.dx, loads_for(stress(exact), v), bcs)
    check(case, energy_error(stress, exact, case.uh))


def test_a_facet_that_cuts_a_held_corner_is_not_held():
    """On two triangles uh is zero, and the diagonal's dofs are all held."""
    msh = box("triangle", 1)
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    bcs = [hold(V, lambda x: x[0] > -1)]
    case = solve(dot(grad(u), grad(v)) * ufl.dx, -div(grad(exact)) * v * dx, bcs)
    result = cre.estimate(*case)
    assert result.error == pytest.approx(np.sqrt(1 / 45))
    # The same four dofs would be held by two opposite sides.
    assert not result.guaranteed
    assert any("too coarse to tell" in note for note in result.notes)
    assert cre.estimate(*case, supports=facets_where(msh, lambda x: x[0] > -1)).guaranteed
    assert all(run(*case).error > 0.999 * np.sqrt(1 / 45) for run in ESTIMATORS.values())


def test_naming_the_supports_frees_a_facet_between_two_others():
    """A strip one cell wide, between two plates: its ends are free, though their dofs are held."""
    msh = box("triangle", 1)
    V = fem.functionspace(msh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [hold(V, on_plane(0, 0)), hold(V, on_plane(0, 1))]
    case = solve(dot(grad(u), grad(v)) * ufl.dx, v * ufl.dx, bcs)
    unnamed = cre.estimate(*case)
    assert unnamed.guaranteed and unnamed.error >= np.sqrt(1 / 12) * (1 - 1e-12)
    assert any("supports=" in note for note in unnamed.notes)
    plates = np.concatenate([facets_where(msh, on_plane(0, value)) for value in (0, 1)])
    result = cre.estimate(*case, supports=plates, tolerance=1e-9)
    assert result.error == pytest.approx(np.sqrt(1 / 12))
    assert result.lower_bound == pytest.approx(np.sqrt(1 / 12))


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
@pytest.mark.parametrize("touching", [False, True])
def test_several_bodies(cell_type, touching):
    """Two clamped boxes, apart or sharing one clamped corner; their errors add in squares."""
    points, cells = box_arrays(cell_type, 2)
    other = -points - (0 if touching else np.eye(points.shape[1])[1])
    both, numbers = np.unique(np.vstack([points, other]) + 0.0, axis=0, return_inverse=True)

    def errors(msh):
        V = vector_space(msh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        case = solve(
            inner(hooke(msh)(u), grad(v)) * ufl.dx, v[1] * ufl.dx, [hold(V, on_plane(0, 0))]
        )
        paper = (run(*case).error for run in list(ESTIMATORS.values())[1:])
        return np.array([cre.estimate(*case, tolerance=1e-9).error, *paper])

    pair = errors(mesh_from(both, numbers[np.vstack([cells, cells + len(points)])]))
    assert pair == pytest.approx(np.sqrt(2) * errors(mesh_from(points, cells)), rel=1e-7)


@pytest.mark.filterwarnings("error::dolfinx_cre.CREWarning")
@pytest.mark.parametrize("motion", ["free expansion", "translation"])
def test_solutions_without_stress(motion):
    msh, V, u, v, stress = setting("triangle")
    heat, shift = (1.0, 0.0) if motion == "free expansion" else (0.0, 293.0)
    bcs = [hold(V, on_plane(i, 0), i, shift) for i in range(2)]
    case = solve(inner(stress(u), grad(v)) * ufl.dx, fem.Constant(msh, heat) * div(v) * ufl.dx, bcs)
    assert all(run(*case).relative_error < 1e-4 for run in ESTIMATORS.values())


def test_thin_quadrilaterals():
    """A bar in tension under its own weight, with cells 300 times as long as they are high."""
    points, cells = box_arrays("quadrilateral", 3)
    msh = mesh_from(points * [1, 1 / 300], cells, "quadrilateral")
    V, stress, x = vector_space(msh), hooke(msh, nu=0), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    case = solve(inner(stress(u), grad(v)) * ufl.dx, v[0] * ufl.dx, [hold(V, on_plane(0, 0))])
    error = energy_error(stress, ufl.as_vector([x[0] - x[0] ** 2 / 2, 0]), case.uh)
    assert cre.estimate(*case).error == pytest.approx(error, rel=0.01)


def test_a_and_l_may_have_different_tags():
    msh, V, u, v, stress = setting("triangle")
    a = inner(stress(u), grad(v)) * ufl.dx + dot(u, v) * tagged_ds(msh, on_plane(0, 1))
    case = solve(a, v[0] * tagged_ds(msh, on_plane(1, 1)), [hold(V, on_plane(0, 0))])
    assert 1 <= cre.estimate(*case).error / cre.reference_error(*case).error <= 1.2


def test_nothing_to_estimate():
    _, V, u, v, stress = setting("triangle")
    uh = fem.Function(V)
    for run in ESTIMATORS.values():
        result = run(
            inner(stress(u), grad(v)) * ufl.dx,
            0 * v[0] * ufl.dx(V.mesh),
            uh,
            [hold(V, on_plane(0, 0))],
        )
        assert (result.error, result.relative_error, result.lower_bound) == (0, 0, 0)
