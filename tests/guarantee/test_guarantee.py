"""lower bound ≤ exact error ≤ θ, with no exception."""

import warnings

import numpy as np
import panel
import pytest
import scipy.integrate
import scipy.special
import ufl
from dolfinx import fem
from problems import (
    ESTIMATORS,
    box,
    cell_points,
    energy_error,
    hold,
    hooke,
    integrate,
    manufactured,
    mesh_from,
    on_plane,
    smooth_field,
    solve,
    vector_space,
)

import dolfinx_cre as cre


def assert_brackets(result, error, sharpness=np.inf):
    assert result.guaranteed, result.notes
    assert result.lower_bound <= error * (1 + 1e-8)
    assert error * (1 - 1e-8) <= result.error <= sharpness * error


def add_noise(case, size, rng):
    uh = case.uh
    uh.x.array[:] += size * rng.normal(size=len(uh.x.array))
    for bc in case.bcs:
        bc.set(uh.x.array)
    uh.x.scatter_forward()


def anisotropic(msh, rng, contrast=100.0):
    """A random, fully anisotropic material, in Voigt notation."""
    dim = msh.geometry.dim
    pairs = [(i, j) for i in range(dim) for j in range(i + 1)]
    axes = np.linalg.qr(rng.normal(size=(len(pairs),) * 2))[0]
    stiffness = fem.Constant(msh, axes * contrast ** rng.uniform(size=len(pairs)) @ axes.T)

    def stress(u):
        grad = ufl.grad(u)
        vector = stiffness * ufl.as_vector([grad[i, j] + (i != j) * grad[j, i] for i, j in pairs])
        slot = {pair: k for k, pair in enumerate(pairs)}
        rows = range(dim)
        return ufl.as_matrix([[vector[slot[max(i, j), min(i, j)]] for j in rows] for i in rows])

    return stress


@pytest.mark.filterwarnings("ignore::dolfinx_cre.CREWarning")
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.serial] * (k % 5 > 1 or k > 11)) for k in range(24)]
)
def test_random_cases(seed):
    rng = np.random.default_rng(seed)
    dim, degree = (3, 1 + seed // 4 % 2) if seed % 4 == 0 else (2, 1 + seed % 3)
    if seed % 5 == 0:
        corners = np.vstack([np.zeros(dim), np.eye(dim)]) * rng.uniform(0.2, 1, dim)
        msh = mesh_from(corners, np.arange(dim + 1)[None])
    else:
        cell_type, n = ("triangle", rng.integers(1, 6)) if dim == 2 else ("tetrahedron", 2)
        msh = box(
            cell_type, int(n), jitter=0.45 if n < 3 and dim == 2 else 0.24, seed=seed, shuffle=True
        )
    stress = anisotropic(msh, rng, 10 ** rng.uniform(0, 3))
    exact = smooth_field(msh, frequency=rng.uniform(0.2, 5 if dim == 2 else 2))
    case, _ = manufactured(vector_space(msh, degree), stress, exact, degree=3 if seed % 2 else 10)
    add_noise(case, 10.0 ** rng.choice([-12, -4, -1]), np.random.default_rng(msh.comm.rank))
    error = energy_error(stress, exact, case.uh, 30 if dim == 2 else 14)
    assert_brackets(cre.estimate(*case, tolerance=rng.choice([1e-6, 0.01, 10])), error)
    strict = (cre.EET, cre.EESPT)[seed % 2](*case, strict=True, cost=f"J{seed % 3}")
    assert_brackets(strict.estimate(), error)


@pytest.mark.serial
@pytest.mark.parametrize(("cell_type", "n"), [("triangle", 6), ("tetrahedron", 2)])
@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_stiffness_jump(cell_type, n, contrast):
    """u = φ / E has one stress on both sides of x = ½, where φ vanishes."""
    msh = box(cell_type, n)
    x = ufl.SpatialCoordinate(msh)
    young = fem.Function(fem.functionspace(msh, ("DG", 0)))
    young.interpolate(lambda x: np.where(x[0] < 0.5, 1, contrast))
    unit, phi = hooke(msh), (x[0] - 0.5) * smooth_field(msh)
    space = vector_space(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    L = -ufl.dot(ufl.div(unit(phi)), v) * ufl.dx(degree=8)
    L += ufl.dot(unit(phi) * ufl.FacetNormal(msh), v) * ufl.ds(degree=8)
    case = solve(young * ufl.inner(unit(u), ufl.grad(v)) * ufl.dx, L, [hold(space, on_plane(0, 0))])
    gap = phi - young * case.uh
    error = np.sqrt(integrate(ufl.inner(unit(gap), ufl.grad(gap)) / young * ufl.dx(degree=14)))
    assert_brackets(cre.estimate(*case), error, 1.2)
    assert_brackets(cre.EET(*case, strict=True, cost="J2").estimate(), error)


def test_random_stiffness_from_cell_to_cell():
    msh = box("triangle", 8, jitter=0.2)
    young = fem.Function(fem.functionspace(msh, ("DG", 0)))
    young.interpolate(lambda x: np.where(np.sin(1e3 * x[0] + 777 * x[1]) > 0, 1, 1e6))
    space = vector_space(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = young * ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx
    case = solve(a, v[1] * ufl.dx, [hold(space, on_plane(0, 0))])
    result, best = cre.estimate(*case), cre.estimate(*case, tolerance=1e-5)
    assert result.guaranteed
    assert cre.reference_error(*case).error <= best.error <= result.error <= 1.01 * best.error


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("n", [1, 4])
def test_singular_panel(degree, n):
    case = panel.solve_panel(*panel.create_panel(n), degree)
    result = cre.estimate(*case)
    assert_brackets(result, panel.true_error(case[0], case[2]), 1.6)
    assert any("pins" in note for note in result.notes)


def test_panel_with_its_singular_formula_on_the_whole_boundary():
    msh, tags = panel.create_panel(2)
    a, L, uh, bcs = panel.solve_panel(msh, tags)
    whole = ufl.dot(panel.exact_stress(msh) * ufl.FacetNormal(msh), L.arguments()[0]) * ufl.ds
    assert_brackets(cre.estimate(a, whole, uh, bcs), panel.true_error(a, uh), 1.6)


def heated_strip(source, n=3, cell_type="triangle"):
    """-u'' = f(x) with u(0) = u'(1) = 0, for which a(u, u) = ∫ (∫_x^1 f)² dx."""
    msh = box(cell_type, n, jitter=0.2)
    space = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    L = source(ufl.SpatialCoordinate(msh)[0]) * v * ufl.dx(degree=2)
    return solve(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, L, [hold(space, on_plane(0, 0))])


def strip_error(case, slope, breaks):
    """From the exact slope u'(x), integrating over each triangle with SciPy."""
    msh = case.uh.function_space.mesh
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    gradients = fem.Expression(ufl.grad(case.uh), np.array([[0.3, 0.3]])).eval(msh, cells)
    squares = 0.0
    for corners, (gx, gy) in zip(
        cell_points(msh)[cells, :, :2], gradients.reshape(-1, 2), strict=True
    ):
        xs = np.sort(corners[:, 0]) + np.array([-1e-14, 0, 1e-14])
        peak = abs(np.linalg.det(corners[1:] - corners[0])) / (xs[2] - xs[0])
        squares += scipy.integrate.quad(
            lambda x, xs=xs, peak=peak, gx=gx, gy=gy: (
                np.interp(x, xs, [0, peak, 0]) * ((slope(x) - gx) ** 2 + gy**2)
            ),
            xs[0],
            xs[2],
            points=[xs[1], *(x for x in breaks if xs[0] < x < xs[2])],
            limit=500,
        )[0]
    return np.sqrt(msh.comm.allreduce(squares))


WIDTH = 2e-3
SOURCES = {
    "oscillating": (lambda x: ufl.sin(90 * x), lambda x: (np.cos(90 * x) - np.cos(90)) / 90),
    "spike between quadrature points": (
        lambda x: ufl.exp(-(((x - 0.41) / WIDTH) ** 2)),
        lambda x: WIDTH * np.sqrt(np.pi) / 2 * scipy.special.erfc((x - 0.41) / WIDTH),
    ),
    "thin band": (
        lambda x: ufl.conditional(ufl.And(x > 0.41, x < 0.411), 1.0, 0.0),
        lambda x: np.clip(0.411 - x, 0, 0.001),
    ),
    "kink": (lambda x: abs(x - 0.41), lambda x: (0.59**2 - (x - 0.41) * abs(x - 0.41)) / 2),
    "jump along a non-linear level set": (
        lambda x: ufl.conditional(x**2 > 0.41**2, 1.0, 0.0),
        lambda x: np.minimum(1 - x, 0.59),
    ),
    "band between the roots of a steep function": (
        lambda x: ufl.conditional(((x - 0.41) / WIDTH) ** 6 < 1, 1.0, 0.0),
        lambda x: np.clip(0.41 + WIDTH - x, 0, 2 * WIDTH),
    ),
    "square root": (ufl.sqrt, lambda x: 2 / 3 * (1 - abs(x) ** 1.5)),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", SOURCES)
def test_rough_loads(name):
    source, slope = SOURCES[name]
    case = heated_strip(source)
    result = cre.estimate(*case)
    assert_brackets(result, strip_error(case, slope, [0.4, 0.408, 0.41, 0.411, 0.412, 0.42]), 30)
    is_unresolved = any("round-off, which adds" in note for note in result.notes)
    assert is_unresolved == (name.split()[0] in ("jump", "band", "square"))


@pytest.mark.serial
@pytest.mark.parametrize(("cell_type", "n"), [("triangle", 6), ("tetrahedron", 3)])
def test_round_patch_of_pressure(cell_type, n):
    msh = box(cell_type, n)
    space, x = vector_space(msh), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    distance = sum((x[i] - 0.5) ** 2 for i in range(1, len(x)))
    pressure = ufl.conditional(ufl.And(distance < 0.1, x[0] > 0.99), 1.0, 0.0)
    L = -pressure * ufl.dot(ufl.FacetNormal(msh), v) * ufl.ds(degree=12)
    case = solve(ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx, L, [hold(space, on_plane(0, 0))])
    assert_brackets(cre.estimate(*case), cre.reference_error(*case).error * 1.001, 30)


def test_round_inclusion_of_weight_in_a_body_that_can_slide():
    msh = box("triangle", 6)
    space, x = vector_space(msh), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    weight = ufl.conditional((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2 < 0.1, 1.0, 0.0)
    rollers = hold(space, on_plane(1, 0), 1)
    corner = fem.locate_dofs_geometrical(space, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    pin = fem.dirichletbc(np.zeros(2), corner, space)
    a = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx
    case = solve(a, weight * v[1] * ufl.dx(degree=30), [rollers, pin])
    assert_brackets(cre.estimate(*case), cre.reference_error(*case).error * 1.001, 2)


@pytest.mark.serial
def test_a_load_without_a_bound_is_not_guaranteed():
    result = cre.estimate(*heated_strip(lambda x: abs(x - 0.41) ** -0.3))
    assert not result.guaranteed
    assert any("singularity that could not be bounded" in note for note in result.notes)


@pytest.mark.serial
def test_a_prestress_of_infinite_energy_is_not_guaranteed():
    a, L, uh, bcs = heated_strip(lambda x: x)
    x = ufl.SpatialCoordinate(uh.function_space.mesh)
    L = L.arguments()[0].dx(0) / ufl.sqrt((x[0] - 1) ** 2 + x[1] ** 2) * ufl.dx
    assert not cre.estimate(*solve(a, L, bcs)).guaranteed


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_material_that_varies_inside_cells(degree):
    msh = box("triangle", 8, jitter=0.2)
    x, unit = ufl.SpatialCoordinate(msh), hooke(msh, nu=0.45)
    young = ufl.exp(x[0]) + ufl.sin(2 * x[1]) / 2
    case, error = manufactured(
        vector_space(msh, degree), lambda u: young * unit(u), smooth_field(msh)
    )
    assert_brackets(cre.estimate(*case), error, 1.2)
    assert_brackets(cre.EET(*case, strict=True).estimate(), error)
    assert error < cre.SPET(*case).estimate().error < 3 * error


@pytest.mark.parametrize("rtol", [1e-5, 1e-2])
@pytest.mark.parametrize("degree", [1, 2])
def test_iterative_solutions(rtol, degree):
    msh = box("triangle", 8)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": rtol}
    case, error = manufactured(vector_space(msh, degree), hooke(msh), smooth_field(msh), options)
    with warnings.catch_warnings():
        warnings.simplefilter("error" if rtol < 1e-3 else "ignore")
        sharp, *others = (run(*case) for run in ESTIMATORS.values())
    assert_brackets(sharp, error, 1.06)
    for result in others:
        assert error < result.error < 6 * error
        assert any("corrected for" in note for note in result.notes)


def test_prescribed_values_that_are_met_only_roughly():
    msh = box("triangle", 4)
    exact, stress = ufl.as_vector([ufl.SpatialCoordinate(msh)[0], 0]), hooke(msh)
    case, _ = manufactured(vector_space(msh), stress, exact)
    rough = fem.Function(case.uh.function_space)
    rough.interpolate(lambda x: 1e-4 * np.cos(9 * x[:2]))
    case.uh.x.array[:] += rough.x.array
    result = cre.estimate(*case)
    assert_brackets(result, energy_error(stress, exact, case.uh), 3)
    assert integrate(result.density * ufl.dx) == pytest.approx(result.error**2)


@pytest.mark.serial
@pytest.mark.parametrize("method", ESTIMATORS)
def test_warns_of_another_problem(method):
    msh = box("triangle", 8)
    stress, exact = hooke(msh), smooth_field(msh)
    case, _ = manufactured(vector_space(msh), stress, exact)
    case.uh.x.array[:] *= 0.5
    with pytest.warns(cre.CREWarning, match="seems to solve another problem"):
        result = ESTIMATORS[method](*case)
    error = energy_error(stress, exact, case.uh)
    assert result.lower_bound < error < result.error < 1.2 * error
    assert any("another problem" in note for note in result.notes)
