"""Intervals for stresses and values at points."""

import itertools

from mpi4py import MPI

import numpy as np
import panel
import pytest
import ufl
from dolfinx import fem
from problems import (
    box,
    box_arrays,
    hold,
    hooke,
    integrate,
    loaded,
    manufactured,
    mesh_from,
    on_plane,
    smooth_field,
    solve,
    tagged_ds,
    vector_space,
)

import dolfinx_cre as cre
from dolfinx_cre.outputs import stress, value

NU = 0.3


def gradient(field, x):
    """(components, dim, n) at (dim, n) points, by complex steps."""
    steps = 1e-30j * np.eye(len(x))[..., None]
    return np.stack([np.array(field(x + step)).imag * 1e30 for step in steps], axis=1)


def stress_of(field, x, nu=NU):
    """(n, 3, 3) for E = 1; in 2D, in plane strain."""
    strain = np.zeros((x.shape[1], 3, 3))
    strain[:, : len(x), : len(x)] = gradient(field, x).T
    strain = (strain + strain.swapaxes(1, 2)) / 2
    trace = np.einsum("nii->n", strain)[:, None, None]
    return (strain + nu / (1 - 2 * nu) * trace * np.eye(3)) / (1 + nu)


def requests(at, radius, tensor, displacement, nu=NU):
    """Pairs of an output and its value, given the fits of the stress and the displacement."""
    last, plane = len(at) - 1, {"out_of_plane": nu} if len(at) == 2 else {}
    principal = np.linalg.eigvalsh(tensor)
    von_mises = np.sqrt(((principal - np.roll(principal, 1)) ** 2).sum() / 2)
    return [
        (stress(at, radius=radius, component=(0, last)), tensor[0, last]),
        (stress(at, radius=radius, component="von_mises", **plane), von_mises),
        (value(at, radius=radius, component=last), displacement[last]),
        (stress(at, radius=radius, component="max_principal", **plane), principal[-1]),
        (value(at, radius=radius), np.linalg.norm(displacement)),
    ]


def assert_hold(pairs, case, **options):
    outputs, values = zip(*pairs, strict=True)
    results = cre.bound_output(outputs, *case, **options)
    for result, exact in zip(results, values, strict=True):
        assert result.guaranteed
        assert result.lower <= exact <= result.upper
    return results


def exact_fit(function, at, radius, angles=None):
    """By polar quadrature over quadrants from these angles on, or within the unit square."""
    t, w = np.polynomial.legendre.leggauss(24)
    t, w = (t + 1) / 2, w / 2
    starts = np.pi / 2 * np.arange(4) if angles is None else np.radians(angles)
    is_whole, angles = angles is not None, (starts[:, None] + np.pi / 2 * t).ravel()
    offsets = np.array([np.outer(f(angles), t).ravel() for f in (np.cos, np.sin)])
    weights = np.outer(np.tile(w, len(starts)), w * t * (1 - t**2) ** 3).ravel()
    x = at[:, None] + radius * offsets
    roots = np.sqrt(weights * (is_whole | ((x > 0) & (x < 1)).all(axis=0)))[:, None]
    powers = [(i, j) for i, j in itertools.product(range(3), repeat=2) if i + j <= 2]
    table = np.array([offsets[0] ** i * offsets[1] ** j for i, j in powers]).T
    samples = function(x)
    fit = np.linalg.lstsq(roots * table, roots * samples.reshape(len(table), -1), rcond=None)[0]
    return fit[0].reshape(samples.shape[1:])


@pytest.mark.filterwarnings("ignore::dolfinx_cre.CREWarning")
@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(k, marks=pytest.mark.serial) for k in (0, *range(2, 10)))]
)
def test_intervals_hold_the_exact_fit(seed):
    """The point is inside, on a side or in a corner, and the radius may be far below a cell."""
    rng = np.random.default_rng(seed)
    msh = box("triangle", int(rng.integers(3, 9)), jitter=0.24, seed=seed, shuffle=True)
    k, nu = rng.uniform(1, 3), rng.uniform(0, 0.45)
    case, _ = manufactured(
        vector_space(msh, 1 + seed % 2), hooke(msh, nu=nu), smooth_field(msh, frequency=k)
    )
    case.uh.x.array[:] *= rng.choice([1, 0.99])

    def field(x):
        return np.sin(2 * k * x[0]) * np.cos(1.5 * k * x[1]), x[0] * np.sin(
            k * (2 * x[1] + x[0]) + 0.3
        )

    at, radius = rng.uniform(0.4, 0.6, 2), rng.choice([0.03, 0.3, 0.4])
    at[: seed % 3] = 1
    tensor = exact_fit(lambda x: stress_of(field, x, nu), at, radius)
    displacement = exact_fit(lambda x: np.array(field(x)).T, at, radius)
    assert_hold(requests(at, radius, tensor, displacement, nu), case)


@pytest.mark.serial
def test_it_is_the_fit_that_is_bounded_and_the_point_is_estimated():
    msh = box("triangle", 14)
    case, _ = manufactured(vector_space(msh, 2), hooke(msh), smooth_field(msh, frequency=2))
    at = np.array([1, 0.5])

    def xx(x):
        def field(x):
            return np.sin(4 * x[0]) * np.cos(3 * x[1]), x[0] * np.sin(4 * x[1] + 2 * x[0] + 0.3)

        return stress_of(field, x)[:, 0, 0]

    own = xx(at[:, None])[0]
    wide = stress(at, radius=0.45, component=(0, 0))
    fit, default = cre.bound_output([wide, stress(at, component=(0, 0))], *case)
    assert fit.lower < exact_fit(xx, at, 0.45) < fit.upper
    assert 3 * (fit.upper - fit.lower) < abs(fit.value - own) < fit.fit_error
    assert fit.fit_error < 3 * abs(fit.value - own)
    assert (fit.point, fit.radius, fit.singular) == ((1, 0.5), 0.45, False)
    assert "σ_xx of the quadratic least-squares fit" in fit.notes[0] and "0.45" in fit.notes[0]
    assert default.lower - default.fit_error < own < default.upper + default.fit_error
    assert default.upper - default.lower + default.fit_error < fit.fit_error


@pytest.mark.serial
def test_a_radius_far_below_the_cell_sees_what_the_cell_cannot():
    """At the panel's corner the fit grows without limit, while uh has a finite stress."""

    def yy(x):
        k, angle = panel.EXPONENT, np.arctan2(x[1], x[0])
        mode = (2 + panel.Q * (k + 1)) * np.cos((k - 1) * angle) + (k - 1) * np.cos((k - 3) * angle)
        return k * np.hypot(*x) ** (k - 1) * mode

    fits = {radius: exact_fit(yy, np.zeros(2), radius, [-135, -45, 45]) for radius in (0.5, 1e-4)}
    pairs = [(stress((0, 0), radius=radius, component=(1, 1)), x) for radius, x in fits.items()]
    wide, narrow = assert_hold(pairs, panel.solve_panel(*panel.create_panel(6), 2))
    assert wide.singular and narrow.singular and wide.upper < 2 * wide.lower


def cubic(x):
    """Its stress is quadratic, and so equals its own fit, on any mesh."""
    y, z = x[1], x[len(x) - 1]
    return [x[0] * (1 + y * z), x[0] * (x[0] * y - 0.5), x[0] * (y - x[0] * z)][: len(x)]


@pytest.mark.parametrize(
    ("cell_type", "n", "degree", "shape"),
    [
        ("quadrilateral", 4, 1, {"jitter": 0.2}),
        ("tetrahedron", 2, 1, {"jitter": 0.2}),
        pytest.param("triangle", 4, 2, {"curved": True}, marks=pytest.mark.serial),
        pytest.param("hexahedron", 2, 1, {}, marks=pytest.mark.serial),
    ],
)
def test_every_kind_of_cell(cell_type, n, degree, shape):
    msh = box(cell_type, n, **shape)
    exact = ufl.as_vector(cubic(ufl.SpatialCoordinate(msh)))
    case, _ = manufactured(vector_space(msh, degree), hooke(msh), exact, degree=6)
    at = np.array([0.7, 1, 0.4][: msh.geometry.dim])
    tensor = stress_of(cubic, at[:, None])[0]
    pairs = requests(at, 0.8, tensor, np.zeros(len(at)))[: 4 - len(at)]
    for result in assert_hold(pairs, case):
        assert result.upper - result.lower < np.abs(tensor).max()


def heat(msh, degree, conductivity, exact):
    V = fem.functionspace(msh, ("P", degree))
    return manufactured(V, lambda u: conductivity * ufl.grad(u), exact, degree=6)[0]


@pytest.mark.parametrize(
    ("cell_type", "shape"),
    [
        ("triangle", {"jitter": 0.2}),
        pytest.param("quadrilateral", {"curved": True}, marks=pytest.mark.serial),
        pytest.param("tetrahedron", {"curved": True}, marks=pytest.mark.serial),
        pytest.param("hexahedron", {"jitter": 0.15}, marks=pytest.mark.serial),
    ],
)
def test_heat_with_a_varying_conductivity(cell_type, shape):
    """The temperature and the flux are both quadratic."""
    msh = box(cell_type, 5 if cell_type in ("triangle", "quadrilateral") else 3, **shape)
    x, at = ufl.SpatialCoordinate(msh), np.array([0.6, 1, 0.3][: msh.geometry.dim])
    case = heat(msh, 1, 2 + x[1], x[0] * (1 + x[0] - x[1]))
    pairs = [
        (value(at, radius=0.7), 0.36),
        (stress(at, radius=0.7, component=1), -1.8),
        (stress(at, radius=0.7), np.hypot(3.6, 1.8)),
    ]
    for result, (_, exact) in zip(assert_hold(pairs, case), pairs, strict=True):
        assert result.upper - result.lower < 1.5 * abs(exact)


@pytest.mark.serial
@pytest.mark.parametrize("mass", [1.0, 1e5])
def test_a_temperature_under_mass_and_robin_terms(mass):
    msh = box("triangle", 6, jitter=0.2)
    V, (x, y) = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    u, v, exact, m = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        1 + x * (x - y),
        fem.Constant(msh, mass),
    )
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + m * u * v) * ufl.dx + u * v * ufl.ds
    L = (m * exact - 2) * v * ufl.dx + (
        exact + ufl.dot(ufl.grad(exact), ufl.FacetNormal(msh))
    ) * v * ufl.ds
    pairs = [(value((1, 0.3), radius=radius), 1.7) for radius in (0.02, 0.6)]
    result = assert_hold(pairs, solve(a, L, []))[1]
    assert result.upper - result.lower < 0.05


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_an_exact_solution_has_no_width(cell_type):
    msh = box(cell_type, 3, jitter=0.2)
    V, pull = vector_space(msh), tagged_ds(msh, on_plane(0, 1))
    bcs = [hold(V, on_plane(i, 0), i) for i in range(2)]
    case = loaded(V, hooke(msh, 200, plane_stress=True), bcs, (5, 0), pull)
    pairs = [(stress((1, 1), out_of_plane=0), 5), (value((0.3, 1), component=1), -NU / 40)]
    for result in assert_hold(pairs, case):
        assert result.upper - result.lower < 1e-7 * abs(result.value)
    assert not result.singular and result.fit_error < 1e-9


def cantilever(points, cells, turn, young=1.0):
    """Clamped on x = 0, and sheared on the far side, before both were turned."""
    msh, length = mesh_from(points @ turn.T, cells), points.max()
    V = vector_space(msh, 2)

    def side(place):
        return lambda x: np.isclose(turn[:, 0] @ x[:2] / length, place)

    return loaded(V, hooke(msh, young), [hold(V, side(0))], turn[:, 1], tagged_ds(msh, side(1)))


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.serial)])
def test_rotation_units_and_ranks_change_nothing(seed):
    rng, (points, cells) = np.random.default_rng(seed), box_arrays("triangle", 8)
    angle, length, young = rng.uniform(0, 6), 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(0, 11)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    at = np.array([rng.uniform(0.4, 0.6), 0])

    def bound(case, at):
        outputs = [stress(at, out_of_plane=NU), value(at)]
        return cre.bound_output(outputs, *case, tolerance=1e-6)

    # The first is computed on each rank alone.
    alone = mesh_from(points, cells, comm=MPI.COMM_SELF)
    V, end = vector_space(alone, 2), tagged_ds(alone, on_plane(0, 1))
    plain = bound(loaded(V, hooke(alone), [hold(V, on_plane(0, 0))], (0, 1), end), at)
    turned = bound(cantilever(length * points, cells, turn, young), length * turn @ at)
    for first, second, unit in zip(plain, turned, (1, length / young), strict=True):
        assert second.radius == pytest.approx(length * first.radius)
        assert second.fit_error == pytest.approx(unit * first.fit_error, rel=1e-3)
        assert second.likely == pytest.approx(
            unit * np.array(first.likely), abs=0.05 * unit * np.ptp(first.likely)
        )
        slack = 0.05 * unit * (first.upper - first.lower)
        assert second.lower == pytest.approx(unit * first.lower, abs=slack)
        assert second.upper == pytest.approx(unit * first.upper, abs=slack)


@pytest.mark.serial
def test_a_rough_interval_holds_the_error_from_afar():
    """An easy target is met without lower bounds. The clamp's error reaches the smooth kernel."""
    output = value((1, 0.5), radius=3, component=1)

    def solve_on(msh, *_, degree=1):
        V, end = vector_space(msh, degree), tagged_ds(msh, on_plane(0, 1))
        return output, *loaded(V, hooke(msh), [hold(V, on_plane(0, 0))], (0, 1), end)

    rough = cre.adapt(solve_on, box("triangle", 8), relative_width=1).result
    fine = cre.bound_output(*solve_on(box("triangle", 24), degree=2))
    assert rough.lower < fine.lower < fine.upper < rough.upper


def test_a_fit_stays_in_its_material():
    """Two layers are stretched alike, so their stresses are their moduli."""
    msh = box("triangle", 6)
    V, young = vector_space(msh), fem.Function(fem.functionspace(msh, ("DG", 0)))
    young.interpolate(lambda x: np.where(x[1] > 0.5, 7.0, 1.0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = young * ufl.inner(hooke(msh, plane_stress=True)(u), ufl.grad(v)) * ufl.dx
    bcs = [hold(V, on_plane(i, 0), i) for i in range(2)] + [hold(V, on_plane(0, 1), 0, 1.0)]
    case = solve(a, ufl.dot(fem.Constant(msh, (0.0, 0.0)), v) * ufl.dx, bcs)
    sides = [
        (stress((0.5, y), radius=0.4, component=(0, 0)), e) for y, e in ((0.5001, 7), (0.49, 1))
    ]
    for result in assert_hold([*sides, (value((0.5, 0.5), component=0), 0.5)], case):
        assert result.upper - result.lower < 1e-6
    with pytest.raises(cre.CREError, match=r"on an interface.*Move it"):
        cre.bound_output(stress((0.5, 0.5), component=(0, 0)), *case)


@pytest.mark.parametrize("gap", [0, 0.01])
def test_a_fit_crosses_no_gap(gap):
    """Two bars side by side are pulled by different tractions."""
    points, cells = box_arrays("triangle", 3)
    above = points + np.array([0, 1 + gap])
    msh = mesh_from(np.vstack([points, above]), np.vstack([cells, cells + 16]))
    V, pull = fem.functionspace(msh, ("P", 1)), fem.Function(fem.functionspace(msh, ("DG", 0)))
    pull.interpolate(lambda x: np.where(x[1] > 1, 3.0, 1.0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = pull * v * tagged_ds(msh, on_plane(0, 1))
    case = solve(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, L, [hold(V, on_plane(0, 0))])
    pairs = [(stress((0.5, 0.99), radius=0.4), 1), (value((0.5, 1.01), radius=0.4), 1.5)]
    for result in assert_hold(pairs, case):
        assert result.upper - result.lower < 1e-6
    with pytest.raises(cre.CREError, match="outside the body" if gap else "on a crack"):
        cre.bound_output(value((0.5, 1 + gap / 2)), *case)


@pytest.mark.serial
def test_a_thermal_stress_is_part_of_the_stress():
    """A bar between two walls is heated. It has a stress along its axis, and a strain across."""
    msh = box("triangle", 3, jitter=0.2)
    V = vector_space(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(hooke(msh, plane_stress=True)(u), ufl.grad(v)) * ufl.dx
    bcs = [hold(V, on_plane(0, 0), 0), hold(V, on_plane(0, 1), 0), hold(V, on_plane(1, 0), 1)]
    case = solve(a, 0.01 / (1 - NU) * ufl.div(v) * ufl.dx, bcs)
    pairs = [(stress((0.4, 1), component=(0, 0)), -0.01), (stress((0.4, 1), out_of_plane=0), 0.01)]
    for result in assert_hold(pairs, case):
        assert result.upper - result.lower < 1e-8
        assert any("thermal stress" in note for note in result.notes)
    with pytest.raises(cre.CREError, match="σ_zz in plane strain"):
        cre.bound_output(stress((0.4, 1), out_of_plane=NU), *case)


def test_ranks_without_cells():
    points, cells = box_arrays("triangle", 1)
    case = cantilever(points, cells, np.eye(2))
    wall = np.empty(0, dtype=np.int32)
    fit, sag = cre.bound_output([stress((0.5, 0.5), component=(0, 1)), value((1, 1))], *case)
    assert fit.guaranteed and fit.lower < 1.5 and fit.upper > 1 and sag.lower > 0
    assert cre.hot_spots(*case, out_of_plane=NU)[0].point[0] == 0
    with pytest.raises(cre.CREError, match="hold none"):
        cre.bound_output(cre.outputs.reaction(wall, component=0), *case)


def test_refusals():
    case = cantilever(*box_arrays("triangle", 2), np.eye(2))
    for create, message in [
        (lambda: stress((1.02, 0.5), component=(0, 0)), r"\(1.02, 0.5\) lies outside the body"),
        (lambda: value((50, 50)), "outside the body"),
        (lambda: value((0.5, 0.5, 1)), "mesh is 2D"),
        (lambda: value((0.5, np.nan)), "finite coordinates"),
        (lambda: value("tip"), "finite coordinates"),
        (lambda: value((0.5, 0.5), radius=0), "radius must be a positive"),
        (lambda: value((0.5, 0.5), radius=1e-9), "too small"),
        (lambda: value((0.5, 0.5), component=2), "uh has only 2"),
        (lambda: stress((0.5, 0.5)), "plane stress from plane strain.*out_of_plane"),
        (lambda: stress((0.5, 0.5), out_of_plane=2), "out_of_plane is"),
        (lambda: stress((0.5, 0.5), component="tresca"), "von_mises"),
        (lambda: stress((0.5, 0.5), component=(2, 2)), "pair of axes from 0 to 1"),
        (lambda: stress((0.5, 0.5), component=1), "pair of axes"),
        (lambda: "von_mises", "come from cre.outputs"),
    ]:
        with pytest.raises(cre.CREError, match=message):
            cre.bound_output(create(), *case)
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(cre.CREError, match="differ between ranks"):
            cre.bound_output(value((0.1 * MPI.COMM_WORLD.rank, 0)), *case)


def test_the_weight_is_the_interpolant_that_the_manual_defines():
    """These cells are under 0.65 radii wide, so DOLFINx's own cubics give the weight."""
    msh, at, radius = box("triangle", 8), np.array([0.6, 0.0]), 0.3
    x, space = ufl.SpatialCoordinate(msh), fem.functionspace(msh, ("Lagrange", 3))
    exact = ufl.sin(10 * x[0])
    case, _ = manufactured(space, ufl.grad, exact, degree=14)
    weight = fem.Function(space)
    weight.interpolate(lambda y: np.maximum(1 - ((y[:2].T - at) ** 2).sum(1) / radius**2, 0) ** 3)
    r, t = x[0] - at[0], x[1] - at[1]
    monomials = ufl.as_vector([1, r, t, r * r, r * t, t * t, exact, exact.dx(0)])
    first, second = (fem.Constant(msh, np.zeros(8)) for _ in range(2))
    form = weight * ufl.dot(first, monomials) * ufl.dot(second, monomials) * ufl.dx(degree=14)
    products = np.empty((6, 8))
    for i, j in np.ndindex(products.shape):
        first.value[:], second.value[:] = np.eye(8)[[i, j]]
        products[i, j] = integrate(form)
    fits = np.linalg.solve(products[:, :6], products[:, 6:])[0]
    outputs = [value(at, radius=radius), stress(at, radius=radius, component=0)]
    for bound in assert_hold(zip(outputs, fits, strict=True), case):
        assert bound.upper - bound.lower < 1e-3 * abs(bound.value)
