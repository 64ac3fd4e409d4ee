"""Each term of a bound decides one case here: without it, the bound would be false.

`make mutations` takes the terms away one at a time, and checks that a test fails.
"""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from problems import (
    box,
    box_arrays,
    hold,
    hooke,
    integrate,
    mesh_from,
    on_plane,
    solve,
    tagged_ds,
    vector_space,
)
from ufl import conditional, dot, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre import _effort
from dolfinx_cre._certify.lower_bound import work_in_cells
from dolfinx_cre._expressions import subdivision
from dolfinx_cre._local.families import Plan, exact_cell_solver
from dolfinx_cre._local.split import bent_energy
from dolfinx_cre._local.split.boxes import Boxes
from dolfinx_cre._problem.arguments import check_arguments
from dolfinx_cre._problem.energy import energies_at_most
from dolfinx_cre._problem.reading import read_problem
from dolfinx_cre._problem.residual import project_residual
from dolfinx_cre._tractions import optimal

pytestmark = [pytest.mark.serial, pytest.mark.filterwarnings("ignore::dolfinx_cre.CREWarning")]

# With this tolerance the stress keeps its degree, however large the oscillation.
AS_IT_IS = {"tolerance": 1}
CELLS = {
    "triangle": [[0, 0], [1, 0], [1, 1]],
    "quadrilateral": [[0, 0], [1, 0], [0, 1], [1, 1]],
    "distorted quadrilateral": [[0, 0], [1, 0], [0, 1], [1.2, 1.1]],
}


def one_cell(name):
    points = np.array(CELLS[name], dtype=float)
    return mesh_from(points, np.arange(len(points))[None], name.split()[-1])


def diffusion(msh, degree=1):
    V = fem.functionspace(msh, ("P", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, dot(grad(u), grad(v)) * dx, v


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def energy_of_solution(a, L):
    """On a free body, from below."""
    load = fem.assemble_vector(fem.form(L))
    return load.array @ np.linalg.pinv(dense(a), 1e-11, hermitian=True) @ load.array


def assert_bounds(case, energy, sharpness=np.inf):
    """For uh = 0, whose error is u; and L(u) = a(u, u)."""
    result, output = cre.estimate(*case, **AS_IT_IS), cre.bound_output(case[1], *case, **AS_IT_IS)
    assert result.guaranteed and output.guaranteed
    assert energy**0.5 * (1 - 1e-9) <= result.error <= sharpness * energy**0.5
    assert energy * (1 - 1e-9) <= output.upper


@pytest.mark.parametrize("most_cells", [0, np.inf], ids=["one map", "all maps"])
def test_body_oscillation_with_its_constant(most_cells, monkeypatch):
    """The worst quadratic source that no linear field feels, on the constant's own cell."""
    monkeypatch.setattr(_effort, "LARGE_MESH", most_cells)
    msh = one_cell("triangle")
    _, a_rich, v_rich = diffusion(msh, 7)
    W, _, w = diffusion(msh, 2)
    V, a, v = diffusion(msh)
    unseen = scipy.linalg.null_space(dense(ufl.TrialFunction(W) * v * dx))
    loads = dense(ufl.TrialFunction(W) * v_rich * dx) @ unseen
    energies = loads.T @ np.linalg.pinv(dense(a_rich), 1e-11) @ loads
    values, vectors = scipy.linalg.eigh(
        energies, unseen.T @ dense(ufl.TrialFunction(W) * w * dx) @ unseen
    )
    source = fem.Function(W)
    source.x.array[:] = unseen @ vectors[:, -1]
    assert_bounds((a, source * v * dx, fem.Function(V), []), values[-1], 1.6)


def legendre(degree, x):
    series = np.polynomial.Legendre.basis(degree, [0, 1]).convert(
        kind=np.polynomial.Polynomial, domain=[-1, 1]
    )
    return sum(float(factor) * x**k for k, factor in enumerate(series.coef))


@pytest.mark.parametrize("name", CELLS)
def test_side_oscillation(name):
    msh = one_cell(name)
    flux = legendre(4, ufl.SpatialCoordinate(msh)[0])
    edge = tagged_ds(msh, on_plane(1, 0))
    (V, a, v), (_, a_rich, v_rich) = diffusion(msh), diffusion(msh, 7)
    energy = energy_of_solution(a_rich, flux * v_rich * edge)
    assert_bounds((a, flux * v * edge, fem.Function(V), []), energy, 3.1)


def test_body_oscillation_on_a_quadrilateral():
    msh = one_cell("quadrilateral")
    source = legendre(3, ufl.SpatialCoordinate(msh)[0])
    (V, a, v), (_, a_rich, v_rich) = diffusion(msh), diffusion(msh, 7)
    energy = energy_of_solution(a_rich, source * v_rich * dx)
    assert_bounds((a, source * v * dx, fem.Function(V), []), energy, 1.6)


def test_korns_constant_on_a_quadrilateral():
    """A shear load stores more energy than Poincaré's inequality alone allows for."""
    msh = one_cell("quadrilateral")
    shear = legendre(3, ufl.SpatialCoordinate(msh)[0])
    forms = []
    for degree in (1, 6):
        V = vector_space(msh, degree)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        forms.append(
            (inner(ufl.sym(grad(u)), grad(v)) * dx, shear * v[1] * dx, fem.Function(V), [])
        )
    assert_bounds(forms[0], energy_of_solution(*forms[1][:2]))


@pytest.mark.parametrize("name", CELLS)
def test_flux_oscillation(name):
    msh = one_cell(name)
    V, a, v = diffusion(msh)
    slope = grad(ufl.sin(40 * ufl.SpatialCoordinate(msh)[0]))
    energy = integrate(dot(slope, slope) * dx(degree=70))
    assert_bounds((a, dot(slope, grad(v)) * dx, fem.Function(V), []), energy, 2)


def test_least_stiffness_in_a_cell():
    """(k u')' = 0 with a unit flux, so a(u, u) = ∫ 1 / k."""
    msh = box("triangle", 1)
    V, _, v = diffusion(msh)
    a = (0.01 + ufl.SpatialCoordinate(msh)[0]) * dot(grad(ufl.TrialFunction(V)), grad(v)) * dx
    L = v * tagged_ds(msh, on_plane(0, 1))
    assert_bounds((a, L, fem.Function(V), [hold(V, on_plane(0, 0))]), np.log(101))


def test_mass_of_the_correction():
    """u = 1 has no flux."""
    V, a, v = diffusion(box("triangle", 2))
    assert_bounds(
        (a + 3 * ufl.TrialFunction(V) * v * dx, 3 * v * dx, fem.Function(V), []), 3, 1.001
    )


def test_a_remainder_on_stiff_springs():
    """Nearly all of this source is beyond the stress, and u is about the source over the mass."""
    msh, mass = one_cell("triangle"), 1e8
    source, forms = legendre(5, ufl.SpatialCoordinate(msh)[0]), []
    for degree in (1, 7):
        V, a, v = diffusion(msh, degree)
        a += mass * ufl.TrialFunction(V) * v * dx
        forms.append((a, source * v * dx, fem.Function(V), []))
    assert_bounds(forms[0], energy_of_solution(*forms[1][:2]), 1.5)


def test_prescribed_values_that_are_missed():
    """u = 1 + x. An offset on the support alone is an error, and one everywhere is none."""
    msh = box("triangle", 4)
    V, a, v = diffusion(msh)
    uh = fem.Function(V)
    case = a, v.dx(0) * dx, uh, [hold(V, on_plane(0, 0), value=1.0)]
    uh.interpolate(lambda x: 1 + x[0] + 1e-4 * (x[0] < 0.1))
    assert cre.estimate(*case).error == pytest.approx(2e-4, rel=1e-6)
    uh.interpolate(lambda x: 1 + x[0] + 1e-4)
    assert cre.estimate(*case).lower_bound < 1e-12


def test_tractions_that_are_left_unbalanced(monkeypatch):
    monkeypatch.setattr(optimal, "repair", lambda *_: None)
    monkeypatch.setattr(optimal.OptimalTractions, "_iterate", lambda *_: 10**6)
    msh = box("triangle", 4)
    V, a, v = diffusion(msh)
    L = v * tagged_ds(msh, on_plane(0, 1))
    result = cre.estimate(a, L, fem.Function(V), [hold(V, on_plane(0, 0))])
    assert result.error >= 1 and not result.guaranteed


class Bar:
    """100 squares in a row, held at x = 0, with a band near the end that no rule's points hit."""

    START, WIDTH = 99, 0.08

    def __init__(self):
        points = np.indices((101, 2)).reshape(2, -1).T * 1.0
        cells = 2 * np.arange(100)[:, None, None] + np.array([[0, 2, 3], [0, 1, 3]])
        msh = mesh_from(points, cells.reshape(-1, 3))
        self.V, self.a, self.v = diffusion(msh)
        self.x = x = ufl.SpatialCoordinate(msh)[0]
        self.band = conditional((x - self.START) * (self.START + self.WIDTH - x) > 0, 1.0, 0.0)
        self.bcs, self.zero = [hold(self.V, on_plane(0, 0))], fem.Function(self.V)
        self.moment = self.WIDTH * (self.START + self.WIDTH / 2)  # ∫ band x


@pytest.fixture
def bar(monkeypatch):
    monkeypatch.setattr(subdivision, "_MOST_POINTS", -np.inf)  # no cell is split
    return Bar()


def test_unresolved_load(bar):
    energy = bar.WIDTH**2 * (bar.START + bar.WIDTH / 3)
    assert_bounds((bar.a, bar.band * bar.v * dx, bar.zero, bar.bcs), energy)


def test_quadrature_of_an_output_and_of_its_correction(bar):
    """By reciprocity both outputs are ∫ band x, and in each one of the two errors is zero."""
    ramp = fem.Function(bar.V)
    ramp.interpolate(lambda x: x[0])
    rough, smooth = bar.band * bar.v * dx, bar.v.dx(0) * dx
    for Q, L, uh in ((rough, smooth, ramp), (smooth, rough, bar.zero)):
        bound = cre.bound_output(Q, bar.a, L, uh, bar.bcs)
        assert bound.lower <= bar.moment <= bound.upper


def test_quadrature_of_the_load_in_the_lower_bound(bar):
    """The band cancels a source in the last square, but for a dipole."""
    L = (conditional(bar.x > bar.START, bar.WIDTH, 0) - bar.band) * bar.v * dx
    assert cre.estimate(bar.a, L, bar.zero, bar.bcs).lower_bound <= bar.WIDTH


def test_quadrature_of_the_mass_in_the_lower_bound():
    """A band that no point of any rule hits acts as a line of springs, of stiffness k at x = c."""
    msh, c, half_width, k = box("triangle", 3), 0.41, 1e-7, 2e3
    (V, a, v), x = diffusion(msh), ufl.SpatialCoordinate(msh)[0]
    band = ufl.conditional(abs(x**2 - c**2) < 2 * c * half_width, k / (2 * half_width), 0.0)
    a += band * ufl.TrialFunction(V) * v * dx
    bcs = [hold(V, on_plane(0, end)) for end in (0, 1)]
    green = c * (1 - c)
    error = np.sqrt(1 / 12 - k * (green / 2) ** 2 / (1 + k * green))
    assert cre.estimate(a, v * dx, fem.Function(V), bcs).lower_bound <= error


def nearly_folded():
    """det J varies thirtyfold in one of these cells."""
    points, cells = box_arrays("quadrilateral", 2)
    points[np.abs(points - 0.5).sum(axis=1) < 1e-9] = 0.258
    msh = mesh_from(points, cells, "quadrilateral")
    V, stress = vector_space(msh), hooke(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(stress(u), grad(v)) * dx(degree=80)
    return solve(a, v[1] * dx, [hold(V, on_plane(0, 0))]), stress


def test_quadrature_of_a_bent_cells_stress(monkeypatch):
    case, _ = nearly_folded()
    result = cre.estimate(*case)
    assert result.error <= 1.35 * result.lower_bound
    monkeypatch.setattr(_effort, "_ENERGY_SLACK", 0)
    fine = cre.estimate(*case)
    monkeypatch.setattr(_effort, "MOST_SPARE_DEGREES", 0)
    assert cre.reference_error(*case, extra_degree=4).error <= fine.error
    assert fine.error <= cre.estimate(*case).error


@pytest.mark.parametrize("curl", [0, 1, -1])
@pytest.mark.parametrize("points", [1, 3])
def test_a_rules_error_for_the_energy_of_a_bent_cell(curl, points):
    """With det J = 1 + x, the stress is (1 + curl / (1 + x)²) / (1 + x), between 0 and 1."""
    x, weights = np.polynomial.legendre.leggauss(points)
    sums = [[curl**k * (weights / 2) @ (1.5 + x / 2) ** (-1.0 - 2 * k)] for k in range(3)]
    exact = np.log(2) + 2 * curl * 3 / 8 + curl**2 * 15 / 64
    bound = bent_energy._most_energy(np.array(sums), np.array([2.0]), [2 * points - 1] * 3)
    assert exact <= bound[0] <= exact + (np.inf if points == 1 else 0.03)


def test_the_range_of_det_j_in_the_pieces_of_a_bent_cell():
    model = read_problem(check_arguments(*nearly_folded()[0], None)).model
    energy, cells = exact_cell_solver(model, Plan(1, 1, False)).energy, model.bending.cells
    boxes = Boxes(model.reference, 2)

    def determinants(points):
        return np.linalg.det(model.bending.relative_jacobians(cells, points.reshape(-1, 2)))

    for box_number, grid in enumerate(boxes.points(boxes.rule(np.array([18, 19]), 3)[0])):
        by_piece = determinants(grid).reshape(len(cells), 3, 10, 3, 10)
        sampled = (by_piece.max(axis=(2, 4)) / by_piece.min(axis=(2, 4))).max(axis=(1, 2))
        proven = energy._ratios(box_number, cells, determinants(model.reference.nodes(1)), 3)
        assert (sampled <= proven).all() and (proven <= 1.5 * sampled).all()


def test_quadrature_of_a_bent_cells_energy():
    case, _ = nearly_folded()
    loading = read_problem(check_arguments(*case, None))
    model = loading.model
    energy = integrate(ufl.action(ufl.action(case.a, case.uh), case.uh))
    assert energy <= energies_at_most(model, loading.solution.values, 1).sum() <= 1.5 * energy


def rippled():
    """Nearly square cells, with a modulus that no polynomial of a low degree follows."""
    msh = box("quadrilateral", 2, jitter=1e-3)
    V, modulus = vector_space(msh), 1.5 + ufl.sin(60 * ufl.SpatialCoordinate(msh)[0])
    u, v, plain = ufl.TrialFunction(V), ufl.TestFunction(V), hooke(msh)
    a = modulus * inner(plain(u), grad(v)) * dx(degree=80)
    return solve(a, v[1] * dx, [hold(V, on_plane(0, 0))]), lambda u: modulus * plain(u)


@pytest.mark.parametrize("create", [nearly_folded, rippled])
def test_the_remainder_of_a_bent_cells_flux(create):
    case, stress = create()
    loading = read_problem(check_arguments(*case, None))
    model = loading.model
    (flux,) = project_residual(model, None, loading.solution, 2).fluxes
    points, weights = model.reference.rule(80)
    jacobian = ufl.Jacobian(case.uh.function_space.mesh)
    piola = (stress(case.uh) * ufl.cofac(jacobian) * ufl.sign(ufl.det(jacobian))).T
    exact = fem.Expression(piola, points).eval(
        case.uh.function_space.mesh, np.arange(4, dtype=np.int32)
    )
    misfit = exact.reshape(4, len(points), -1) - model.reference.basis(2, points) @ flux.values
    assert (
        np.einsum("cqi,q->ci", misfit**2, weights) <= np.einsum("cii->ci", flux.remainder)
    ).all()
    moments = np.einsum("cqi,qn,q->cin", misfit, model.reference.basis(1, points), weights)
    assert (np.abs(moments).max(axis=(1, 2)) <= flux.quadrature_error).all()


def test_every_mutation_still_applies():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "mutations.py"))
    for name in script["MUTATIONS"]:
        path, source = script["mutated"](name)
        assert source != path.read_text(encoding="utf-8")


def test_round_off_of_the_work_on_a_large_translation():
    """Without a body force, a stress does no work on one in any cell."""
    msh = box("triangle", 4, jitter=0.2)
    V = vector_space(msh)
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    uh.interpolate(lambda x: np.sin(3 * x[:2]) * x[0])
    a = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx
    loading = read_problem(check_arguments(a, v[0] * ufl.dx, uh, [hold(V, on_plane(0, 0))], None))
    model = loading.model
    residual = project_residual(model, None, loading.solution, 2)
    work, doubt = work_in_cells(residual, np.full((model.mesh.count, 6, 2), 1e9 / 3), 2)
    assert msh.comm.allreduce(np.abs(work).sum()) > 0
    assert (np.abs(work) <= doubt).all() and (doubt < 1e-3).all()
