"""The bracket is narrow on everyday problems, and what a result hands out stays true to it."""

import numpy as np
import panel
import pytest
import scipy.integrate
import scipy.spatial
import ufl
from dolfinx import fem
from problems import (
    Case,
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
from ufl import dot, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre import _effort
from dolfinx_cre._problem.arguments import check_arguments
from dolfinx_cre._problem.energy import energies_at_most
from dolfinx_cre._problem.reading import read_problem

serial = pytest.mark.serial


def sagging(msh, degree, weight=1.0):
    V = vector_space(msh, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return solve(inner(hooke(msh)(u), grad(v)) * dx, -weight * v[1] * dx, [hold(V, on_plane(0, 0))])


def bar(msh, conductivity, mass=0.0):
    """Held at x = 0, with a unit flux at x = 1."""
    V = fem.functionspace(msh, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = conductivity * dot(grad(u), grad(v)) * dx(degree=14)
    a = a + mass * u * v * dx if mass else a
    return solve(a, v * tagged_ds(msh, on_plane(0, 1)), [hold(V, on_plane(0, 0))])


def assert_narrow(result, error, ratio):
    assert result.guaranteed
    assert result.lower_bound <= error <= result.error <= ratio * result.lower_bound


@pytest.mark.parametrize(("degree", "bracket"), [(1, None), (2, None), (2, 1.08)])
def test_an_inner_corner(degree, bracket):
    a, L, uh, bcs = panel.solve_panel(*panel.create_panel(8), degree)
    assert (plain := cre.estimate(a, L, uh, bcs, bracket=np.inf)).error > 1.2 * plain.lower_bound
    result = cre.estimate(a, L, uh, bcs, bracket=bracket)
    assert_narrow(result, panel.true_error(a, uh), bracket or 1.1)


@pytest.mark.parametrize(
    ("cell_type", "n", "options", "bracket"),
    [
        ("triangle", 12, {"jitter": 0.2, "shuffle": True}, 1.03),
        ("quadrilateral", 10, {"jitter": 0.2, "shuffle": True}, 1.05),
        pytest.param("triangle", 8, {"curved": True}, 1.05, marks=serial),
        pytest.param("tetrahedron", 4, {"jitter": 0.1, "shuffle": True}, 1.15, marks=serial),
    ],
)
def test_the_stress_and_the_tractions_are_those_of_the_bound(cell_type, n, options, bracket):
    msh = box(cell_type, n, **options)
    case = sagging(msh, 2)
    result = cre.estimate(*case, bracket=bracket)
    assert result.guaranteed and result.error <= bracket * result.lower_bound
    whole, *_, zone = (layer.model.mesh.num_global for layer in result._certificate.layers)
    assert 0 < zone < 0.7 * whole
    assert max(vars(cre.check_admissibility(result.stress, *case)).values()) < 1e-7
    own = msh.topology.index_map(msh.topology.dim).size_local
    squares = msh.comm.allreduce((result.indicators.x.array[:own] ** 2).sum())
    assert squares == pytest.approx(result.error**2, rel=1e-12)
    if cell_type == "quadrilateral" or "curved" in options:
        return

    # For a stress in equilibrium, θ² = ‖σ̂‖² − 2 L(uh) + a(uh, uh), and uh is a Galerkin solution.
    stress, dim, lame, mu = result.stress, msh.topology.dim, 0.3 / (1.3 * 0.4), 1 / 2.6
    strain = (stress - lame / (dim * lame + 2 * mu) * ufl.tr(stress) * ufl.Identity(dim)) / (2 * mu)
    energy = integrate(inner(stress, strain) * dx) - integrate(case.L * case.uh)
    assert energy == pytest.approx(result.error**2, rel=1e-6)

    # The traction at a facet's node is that of the stress on the piece behind it.
    tractions, pieces = result.tractions, stress.function_space.mesh
    first = pieces.comm.exscan(own * (dim + 1)) or 0
    order = np.argsort(pieces.topology.original_cell_index - first).astype(np.int32)
    points = np.pad(tractions.points.reshape(-1, dim), ((0, 0), (0, 3 - dim)))
    values = stress.eval(points, order.repeat(tractions.points.shape[2]))
    corners = tractions.points[:, :, :dim]
    normals = np.linalg.svd(corners[:, :, 1:] - corners[:, :, :1])[2][:, :, -1]
    outward = corners.mean(axis=2) - corners.mean(axis=(1, 2))[:, None]
    normals *= np.sign((normals * outward).sum(axis=2, keepdims=True))
    expected = np.einsum("cfnij,cfj->cfni", values.reshape(*tractions.values.shape, dim), normals)
    assert np.allclose(tractions.values, expected, atol=1e-7)


def test_a_zone_keeps_the_lower_bound_below_the_error():
    """The reference is itself a lower bound, from a space that holds the zones' fields."""
    case = sagging(box("triangle", 10), 2)
    result = cre.estimate(*case)
    assert result._certificate.layers[1:]
    assert_narrow(result, cre.reference_error(*case, extra_degree=6).error, 1.1)


@pytest.mark.parametrize(
    "formula",
    [lambda x, _: 1e-3 + x**3, pytest.param(lambda x, m: m.exp(-12 * x), marks=serial)],
    ids=["cubic", "exponential"],
)
def test_a_material_that_varies_inside_cells(formula):
    """With a unit flux throughout, a(u, u) = ∫ 1 / k."""
    msh = box("triangle", 4)
    case = bar(msh, formula(ufl.SpatialCoordinate(msh)[0], ufl))
    energy = scipy.integrate.quad(lambda x: 1 / formula(x, np), 0, 1)[0]
    assert_narrow(cre.estimate(*case), np.sqrt(energy - integrate(case.L * case.uh)), 1.1)


@serial
@pytest.mark.filterwarnings("ignore::dolfinx_cre.CREWarning")
def test_a_soft_band_between_the_nodes_of_any_interpolant():
    msh = box("triangle", 1)
    a, L, uh, bcs = bar(msh, 1 / (1 + 9 / ufl.cosh(80 * (ufl.SpatialCoordinate(msh)[0] - 0.43))))
    uh.x.array[:] = 0
    assert_narrow(cre.estimate(a, L, uh, bcs), np.sqrt(1 + 9 * np.pi / 80), np.inf)


@serial
def test_the_energy_of_a_high_degree_in_a_rough_material():
    msh = box("triangle", 2)
    x = ufl.SpatialCoordinate(msh)
    conductivity = 1.1 + ufl.sin(25 * x[0])
    model = read_problem(check_arguments(*bar(msh, conductivity), None)).model
    points = model.mesh.geometry.points(slice(None), 6)
    for centre in (0.2, 0.5, 0.8):
        found = energies_at_most(model, (points[..., :1] - centre) ** 6, 6)
        density = conductivity * (6 * (x[0] - fem.Constant(msh, centre)) ** 5) ** 2
        cells = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
        exact = fem.assemble_vector(fem.form(density * cells * dx(degree=40))).array
        assert (exact <= found).all() and found.sum() < 5 * exact.sum()


@pytest.mark.parametrize("is_large", [False, True])
def test_a_boundary_layer(is_large, monkeypatch):
    """A short time step: u = sinh(k x) / (k cosh k), in a tenth of a cell."""
    monkeypatch.setattr(_effort, "LARGE_MESH", 0 if is_large else np.inf)
    k = 80.0
    case = bar(box("triangle", 8, jitter=0.1), 1.0, k**2)
    error = np.sqrt(np.tanh(k) / k - integrate(case.L * case.uh))
    assert_narrow(cre.estimate(*case), error, 1.1)


@pytest.mark.parametrize("is_robin", [False, True], ids=["mass", "film"])
def test_stiff_springs_on_stretched_cells(is_robin):
    """A w that is near the error in energy has forces far from the best here."""
    points, cells = box_arrays("triangle", 4)
    msh = mesh_from(points * [1, 0.01], cells)
    V, x = vector_space(msh), ufl.SpatialCoordinate(msh)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(hooke(msh)(u), grad(v)) * dx + (
        dot(u, v) * ufl.ds if is_robin else 100 * dot(u, v) * dx
    )
    case = solve(a, (1 + 9 * x**2) * v[1] * dx, [hold(V, on_plane(0, 0))])
    assert_narrow(cre.estimate(*case), cre.reference_error(*case, extra_degree=10).error, 1.15)


@serial
def test_w_goes_on_alone_where_the_stress_cannot(monkeypatch):
    """The L-shaped membrane under a unit load, whose a(u, u) is 0.2140758027."""
    msh, tags = panel.create_panel(4)
    V = fem.functionspace(msh, ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    case = solve(dot(grad(u), grad(v)) * dx, v * dx, [hold(V, tags.indices)])
    error = np.sqrt(0.2140758027 - integrate(case.uh * dx))
    result = cre.estimate(*case, bracket=1.001)
    monkeypatch.setattr(_effort, "HIGHEST_FIELD_DEGREE", 0)
    without = cre.estimate(*case, bracket=1.001)
    assert 1.002 * without.lower_bound < result.lower_bound <= error <= result.error


@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", 2), ("tetrahedron", 1)])
def test_a_large_mesh_carries_a_varying_weight_in_its_own_degree(cell_type, degree, monkeypatch):
    monkeypatch.setattr(_effort, "LARGE_MESH", 0)
    msh = box(cell_type, 3, jitter=0.2)
    case = sagging(msh, degree, ufl.SpatialCoordinate(msh)[0] ** degree)
    result = cre.estimate(*case, bracket=np.inf)
    assert result.guaranteed and result.tractions.degree == degree
    assert max(vars(cre.check_admissibility(result.stress, *case)).values()) < 1e-10
    assert 1 < result.error / cre.reference_error(*case).error < 1.4


@pytest.mark.parametrize("jitter", [1e-3, 2e-5, pytest.param(1e-6, marks=serial)])
def test_a_mass_of_flat_cells(jitter):
    x = np.indices((5, 5, 5)).reshape(3, -1).T / 4
    x += jitter * np.random.default_rng(1).uniform(-1, 1, x.shape) * ((x > 0) & (x < 1))
    cells = scipy.spatial.Delaunay(x).simplices.astype(np.int64)
    cells = cells[abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-14]
    result = cre.estimate(*sagging(mesh_from(x, cells), 1))
    assert result.guaranteed and result.error <= 1.2 * result.lower_bound


def test_a_bracket_out_of_reach_is_noted_and_a_senseless_one_refused():
    case = Case(*panel.solve_panel(*panel.create_panel(2), 1))
    assert any("did not narrow" in note for note in cre.estimate(*case, bracket=1.001).notes)
    for bracket in (1, 0.05, "tight", np.nan):
        with pytest.raises(cre.CREError, match="bracket"):
            cre.estimate(*case, bracket=bracket)
