"""Intervals for the forces on supports, and for outputs with a constant term."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    box,
    facets_where,
    hold,
    hooke,
    integrate,
    loaded,
    on_plane,
    solve,
    tagged_ds,
    vector_space,
)

import dolfinx_cre as cre
from dolfinx_cre.outputs import reaction


def stretched(msh, degree):
    """A block between two clamps, one of which moves."""
    V = vector_space(msh, degree)
    bcs = [hold(V, on_plane(0, 0)), hold(V, on_plane(0, 1), 0, 1.0), hold(V, on_plane(0, 1), 1)]
    return loaded(V, hooke(msh), bcs, (0, 0), ufl.dx)


@pytest.mark.serial
def test_an_indeterminate_reaction_in_every_spelling():
    """The reaction is the energy over the displacement, which a fine solution gives from above."""
    a, _, fine, _ = stretched(box("triangle", 24), 2)
    overkill = integrate(ufl.action(ufl.action(a, fine), fine))
    msh = box("triangle", 5, jitter=0.2)
    a, L, uh, _ = case = stretched(msh, 1)
    w = fem.Function(uh.function_space)
    w.interpolate(lambda x: np.vstack([1.0 * np.isclose(x[0], 1), 0 * x[0]]))
    v = L.arguments()[0]
    outputs = [
        reaction(facets_where(msh, on_plane(0, 1)), component=0),
        ufl.action(ufl.action(a, uh) - L, w),
        ufl.action(a, w) - ufl.action(L, w),
        ufl.replace(a - L, {v: w}),
    ]
    named, *spelt = cre.bound_output(outputs, *case)
    for result in (named, *spelt):
        assert result.guaranteed and result.lower < 0.999 * overkill < overkill < result.upper
        assert result.lower == pytest.approx(spelt[0].lower) or result is named
    assert named.upper - named.lower < 0.6 * (spelt[0].upper - spelt[0].lower)
    assert "force along x that these facets exert" in named.notes[0]


@pytest.mark.parametrize(
    ("cell_type", "degree", "shape"),
    [
        ("triangle", 1, {"curved": True}),
        ("quadrilateral", 1, {"jitter": 0.2}),
        ("tetrahedron", 1, {"jitter": 0.2}),
        pytest.param("hexahedron", 1, {}, marks=pytest.mark.serial),
    ],
)
def test_a_clamp_balances_the_load(cell_type, degree, shape):
    """The load acts on the whole boundary, and so on the clamp too."""
    msh = box(cell_type, 6 if cell_type == "triangle" else 2, **shape)
    V, dim, wall = vector_space(msh, degree), msh.geometry.dim, facets_where(msh, on_plane(0, 0))
    traction = np.array([1.0, -2.0, 0.5])
    case = loaded(V, hooke(msh), [hold(V, wall)], traction[:dim], ufl.ds)
    force, about = 2 * dim * traction, np.array([0.2, 0.1, 0.7])
    moment = np.cross(0.5 - about, force)
    pairs = [
        (reaction(wall, component=1), -force[1]),
        (
            reaction(wall, about=about[:dim], component=None if dim == 2 else 0),
            -moment[2 * (dim == 2)],
        ),
    ]
    for result, (_, exact) in zip(
        cre.bound_output([x for x, _ in pairs], *case), pairs, strict=True
    ):
        assert result.guaranteed and result.lower - 1e-12 <= exact <= result.upper + 1e-12
        assert result.upper - result.lower < 0.02 * abs(exact)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.serial)])
def test_heat_flow_through_two_supports(degree):
    """With a source, a mass term and negated forms. The temperature is sin(πx) cos(y) + x."""
    msh = box("triangle", 6, jitter=0.2)
    V, (x, y) = fem.functionspace(msh, ("P", degree)), ufl.SpatialCoordinate(msh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.sin(np.pi * x) * ufl.cos(y) + x
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    L = (exact - ufl.div(ufl.grad(exact))) * v * ufl.dx
    L += exact.dx(1) * v * tagged_ds(msh, on_plane(1, 1))
    ends = [facets_where(msh, on_plane(0, place)) for place in (0, 1)]
    case = solve(-a, -L, [hold(V, ends[0]), hold(V, ends[1], value=1.0)])
    results = cre.bound_output([reaction(facets) for facets in ends], *case)
    for result, inflow in zip(results, np.array([-1, 1]) - np.pi * np.sin(1), strict=True):
        assert result.guaranteed and result.lower < inflow < result.upper
        assert result.upper - result.lower < 0.05**degree


@pytest.mark.parametrize(
    ("cell_type", "n", "degree"),
    [("triangle", 8, 1), ("quadrilateral", 4, 2), ("tetrahedron", 3, 2)],
)
def test_the_flow_through_one_of_several_supports_that_touch(cell_type, n, degree):
    """A source heats a box that is held all round. By symmetry, each side takes an equal share."""
    msh = box(cell_type, n, jitter=0.2)
    V, share = fem.functionspace(msh, ("P", degree)), -1 / (2 * msh.geometry.dim)
    u, v, rim = ufl.TrialFunction(V), ufl.TestFunction(V), lambda x: x[0] > -1
    case = solve(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, [hold(V, rim)])
    side, whole = cre.bound_output([reaction(on_plane(0, 1), allowable=9), reaction(rim)], *case)
    assert side.lower < share < side.upper < side.lower - 0.2 * share
    assert not side.guaranteed and side.verdict == "undecided"
    assert any(
        note.startswith("Not guaranteed: the reaction's facets touch") for note in side.notes
    )
    assert whole.guaranteed and whole.value == pytest.approx(-1)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(12))
def test_the_estimate_of_an_uneven_share_holds(seed):
    """The temperature is sin(πx) sin(πy) exp(kx), and the support is part of the side x = 1."""
    rng = np.random.default_rng(seed)
    msh, k = box("triangle", int(rng.integers(4, 9)), jitter=0.2, seed=seed), rng.uniform(-2, 2)
    V, (x, y) = fem.functionspace(msh, ("P", 1 + seed % 2)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = ufl.sin(np.pi * x) * ufl.sin(np.pi * y) * ufl.exp(fem.Constant(msh, k) * x)
    L, rim = -ufl.div(ufl.grad(exact)) * v * ufl.dx(degree=8), hold(V, lambda x: x[0] > -1)
    case = solve(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, L, [rim])
    end = rng.choice([y for x, y, _ in msh.geometry.x if x == 1 and y > 0])
    bound = cre.bound_output(reaction(lambda x: (x[0] == 1) & (x[1] <= end)), *case)
    assert bound.lower < np.exp(k) * (np.cos(np.pi * end) - 1) < bound.upper


def test_part_of_a_support_takes_its_part_of_a_varying_traction():
    """In pure bending, σ_xx = y. A load on the support itself is part of what that has to carry."""
    msh = box("triangle", 4)
    V, y = vector_space(msh, 2), ufl.SpatialCoordinate(msh)[1]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx
    L = y * v[0] * tagged_ds(msh, lambda x: np.isclose(x[0] % 1, 0))
    case = solve(a + u[1] * v[1] * 1e-9 * ufl.dx, L, [hold(V, on_plane(0, 0), 0)])
    lowest = reaction(lambda x: np.isclose(x[0], 0) & (x[1] < 0.3), component=0)
    bound = cre.bound_output(lowest, *case)
    assert bound.value == pytest.approx(-(0.25**2)) and bound.upper - bound.lower < 1e-6


def test_the_flow_between_a_hot_wall_and_a_cold_one_is_infinite():
    msh = box("triangle", 6)
    V = fem.functionspace(msh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [hold(V, on_plane(0, 0)), hold(V, on_plane(1, 0), value=1.0)]
    case = solve(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, bcs)
    with pytest.raises(cre.CREError, match=r"values jump near.*infinite"):
        cre.bound_output(reaction(on_plane(1, 0)), *case)


def test_a_constant_term_shifts_the_interval():
    msh = box("triangle", 3)
    case, x = stretched(msh, 1), ufl.SpatialCoordinate(msh)
    v, top = case.L.arguments()[0], tagged_ds(msh, on_plane(1, 1))
    shifted = (case.uh[1] + ufl.exp(x[0])) * top + ufl.conditional(x[0] > 0.6, 1, 0) * ufl.dx(msh)
    plain, result = cre.bound_output([v[1] * top, shifted], *case)
    assert result.guaranteed
    assert result.lower == pytest.approx(plain.lower + np.e - 1 + 0.4, abs=1e-10)
    assert result.upper == pytest.approx(plain.upper + np.e - 1 + 0.4, abs=1e-10)


def test_refusals():
    msh = box("triangle", 4)
    case = stretched(msh, 1)
    wall, top = (facets_where(msh, marker) for marker in (on_plane(0, 0), on_plane(1, 1)))
    for create, message in [
        (lambda: reaction(top, component=0), "hold none"),
        (lambda: reaction(wall), "needs a component"),
        (lambda: reaction(wall, component="x"), "component must be"),
        (lambda: reaction(wall, component=0, about=(0, 0)), "only 2 in 2D"),
        (lambda: reaction([0.5], component=0), "array of this rank's indices"),
        (lambda: reaction(lambda x: x[0], component=0), "array of this rank's indices"),
    ]:
        with pytest.raises(cre.CREError, match=message):
            cre.bound_output(create(), *case)
