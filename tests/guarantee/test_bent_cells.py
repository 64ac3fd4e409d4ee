"""Quadrilaterals, hexahedra and curved cells: exact stresses, and integrals with proven errors."""

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    box,
    box_arrays,
    energy_error,
    hold,
    hooke,
    integrate,
    manufactured,
    mesh_from,
    on_plane,
    smooth_field,
    solve,
    tagged_ds,
    vector_space,
)
from ufl import dot, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre._fields.stress import exact_values
from dolfinx_cre._local.split.cones import cone_points, cone_rule
from dolfinx_cre._mesh.bending import Bending, reciprocal_error
from dolfinx_cre._mesh.cells import Cells

serial = pytest.mark.serial


def bent(cell_type, n, order=1, seed=0):
    """The unit box, with inner corners moved by up to a fifth of a cell or edges by a tenth."""
    if order == 1:
        return box(cell_type, n, jitter=0.2, seed=seed, shuffle=True)
    points, cells = box_arrays(cell_type, n, 2)
    is_corner = np.isclose(points * n % 1, 0).all(axis=1, keepdims=True)
    moves = np.random.default_rng(seed).uniform(-1, 1, points.shape) * (points % 1 > 0) * ~is_corner
    moves *= 0.1 / n / np.sqrt(points.shape[1])
    return mesh_from(points + moves, cells, cell_type, degree=2)


def loaded_block(msh, degree, scalar=False):
    """Clamped at x = 0, under its weight and a pressure at x = 1."""
    dim = msh.geometry.dim
    V = fem.functionspace(msh, ("P", degree)) if scalar else vector_space(msh, degree)
    u, v, flux = ufl.TrialFunction(V), ufl.TestFunction(V), grad if scalar else hooke(msh)
    L = (v if scalar else v[dim - 1]) * dx
    L -= (v if scalar else dot(ufl.FacetNormal(msh), v)) * tagged_ds(msh, on_plane(0, 1))
    return solve(inner(flux(u), grad(v)) * dx, L, [hold(V, on_plane(0, 0))]), flux


FAMILIES = [
    ("quadrilateral", 3, 1, 1),
    pytest.param("quadrilateral", 3, 1, 3, marks=serial),
    pytest.param("quadrilateral", 3, 2, 2, marks=serial),
    ("triangle", 3, 2, 2),
    pytest.param("triangle", 3, 2, 1, marks=serial),
    ("hexahedron", 2, 1, 1),
    pytest.param("hexahedron", 2, 1, 2, marks=serial),
    pytest.param("tetrahedron", 2, 2, 2, marks=serial),
]


@pytest.mark.parametrize(("cell_type", "n", "order", "degree"), FAMILIES)
def test_stresses_are_exactly_admissible(cell_type, n, order, degree):
    msh = bent(cell_type, n, order)
    for scalar in (False, True):
        case, _ = loaded_block(msh, degree, scalar)
        strict = (cre.EESPT if scalar else cre.EET)(*case, strict=True).estimate()
        for result in (cre.estimate(*case), strict):
            assert result.guaranteed, result.notes
            assert max(vars(cre.check_admissibility(result.stress, *case)).values()) < 1e-9


@serial
def test_the_check_sees_a_wrong_load_and_changed_values():
    case, _ = loaded_block(bent("quadrilateral", 3), 1)
    stress = cre.estimate(*case).stress
    defects = cre.check_admissibility(stress, case.a, 2 * case.L, case.uh, case.bcs)
    assert min(defects.divergence, defects.boundary) > 1e-2
    stress.x.array[1::4] += 1.0
    assert cre.check_admissibility(stress, *case).asymmetry > 1e-2


def measured_stress(msh, degree):
    """A result, its ‖σ̂ − σ_h‖ by Pythagoras and a far finer rule, and the integral of σ̂₀₀."""
    case, stress = loaded_block(msh, degree)
    exact_rule = dx(degree=20 if msh.geometry.dim == 2 else 14)
    result, mesh = cre.estimate(*case), Cells(msh)
    t, on_facet, weights = cone_rule(mesh.reference, 50, 30)
    points = cone_points(mesh.reference, t, on_facet)
    cells, dim = np.arange(mesh.num_owned), mesh.dim
    values = exact_values(result.stress)(cells, t, on_facet)
    volumes = np.abs(np.linalg.det(mesh.geometry.jacobians(cells, points.reshape(-1, dim))))
    lame, mu = 0.3 / (1.3 * 0.4), 1 / 2.6
    trace = np.einsum("...ii", values)
    density = ((values**2).sum(axis=(4, 5)) - lame / (dim * lame + 2 * mu) * trace**2) / (2 * mu)
    complementary = (density * volumes.reshape(density.shape) * weights).sum()
    work = sum(
        integrate(ufl.Form([x.reconstruct(metadata={"quadrature_degree": 14})]))
        for x in ufl.action(case.L, case.uh).integrals()
    )
    energy = integrate(inner(stress(case.uh), grad(case.uh)) * exact_rule)
    mean = (values[..., 0, 0] * volumes.reshape(density.shape) * weights).sum()
    return result, np.sqrt(complementary - 2 * work + energy), mean


@serial
@pytest.mark.parametrize(("cell_type", "n", "order", "degree"), FAMILIES)
def test_indicators_are_just_above_the_norm_of_the_stress(cell_type, n, order, degree):
    result, distance, mean = measured_stress(bent(cell_type, n, order), degree)
    assert distance <= result.error <= 1.02 * distance
    assert integrate(result.stress[0, 0] * dx(degree=8)) == pytest.approx(mean, rel=1e-3)


@serial
@pytest.mark.parametrize(("cell_type", "n", "order", "degree"), FAMILIES)
def test_indicators_bound_the_stress_that_turns_with_thin_cells(cell_type, n, order, degree):
    msh = bent(cell_type, n, order)
    msh.geometry.x[:, 1] *= 0.15
    result, distance, _ = measured_stress(msh, degree)
    assert distance <= result.error <= 1.05 * distance


@serial
@pytest.mark.parametrize(
    ("cell_type", "n", "order", "degree", "sharpness"),
    [
        *[("quadrilateral", 6, order, p, 1.1) for order in (1, 2) for p in (1, 2, 3)],
        *[("triangle", 6, 2, p, 1.1) for p in (1, 2, 3)],
        ("quadrilateral", 2, 1, 2, 1.15),
        ("hexahedron", 3, 1, 1, 1.1),
        ("tetrahedron", 2, 2, 1, 1.15),
    ],
)
def test_sharp_on_smooth_solutions(cell_type, n, order, degree, sharpness):
    msh = bent(cell_type, n, order, seed=1)
    case, error = manufactured(vector_space(msh, degree), hooke(msh), smooth_field(msh))
    result = cre.estimate(*case)
    assert result.guaranteed
    assert 0.8 * error <= result.lower_bound <= error <= result.error <= sharpness * error


@pytest.mark.parametrize(
    ("cell_type", "order"), [("quadrilateral", 1), ("quadrilateral", 2), ("hexahedron", 1)]
)
def test_a_constant_stress_is_recognised(cell_type, order):
    msh = bent(cell_type, 2, order)
    x, stress = ufl.SpatialCoordinate(msh), hooke(msh)
    exact = ufl.as_vector([(1 + i) * x[0] for i in range(len(x))])
    case, _ = manufactured(vector_space(msh, order), stress, exact)
    assert cre.estimate(*case).relative_error < 1e-9


@pytest.mark.parametrize("jitter", [0, pytest.param(0.2, marks=serial)])
@pytest.mark.parametrize("size", [0.2, 0.03, pytest.param(0.002, marks=serial)])
def test_the_mean_over_a_region_that_cuts_cells(size, jitter):
    """A bar in uniform tension, where the mean stress over any region is 1."""
    msh = box("quadrilateral", 8, jitter=jitter)
    V, stress, x = vector_space(msh, 2), hooke(msh), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [hold(V, on_plane(i, 0), i) for i in range(2)]
    case = solve(inner(stress(u), grad(v)) * dx, v[0] * tagged_ds(msh, on_plane(0, 1)), bcs)
    mean = ufl.conditional(ufl.And(x[0] < size, x[1] < size), size**-2, 0.0) * stress(v)[0, 0] * dx
    bound = cre.bound_output(mean, *case)
    assert bound.guaranteed
    assert bound.lower - 1e-12 <= 1 <= bound.upper + 1e-12
    assert bound.upper - bound.lower < (0.02 if jitter else 1e-6)


@serial
@pytest.mark.parametrize(("cell_type", "order"), [("quadrilateral", 1), ("triangle", 2)])
def test_a_material_that_varies_inside_cells(cell_type, order):
    msh = bent(cell_type, 6, order)
    x, unit = ufl.SpatialCoordinate(msh), hooke(msh)
    case, error = manufactured(
        vector_space(msh, 2), lambda u: ufl.exp(x[0]) * unit(u), smooth_field(msh)
    )
    result = cre.estimate(*case)
    assert result.guaranteed
    assert 0.8 * error <= result.lower_bound <= error <= result.error <= 1.2 * error


@serial
def test_a_load_that_jumps_inside_distorted_cells():
    """-u'' = 1 beyond x = c, and 0 before."""
    msh, c = bent("quadrilateral", 4), 0.41
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = ufl.conditional(x > c, 1.0, 0.0) * v * dx(degree=30)
    case = solve(dot(grad(u), grad(v)) * dx, L, [hold(V, on_plane(0, 0))])
    exact = (1 - c) * x - ufl.max_value(x - c, 0) ** 2 / 2
    error, result = energy_error(grad, exact, case.uh, 30), cre.estimate(*case)
    assert result.guaranteed
    assert result.lower_bound <= error <= result.error <= 3 * error


def test_a_corner_of_180_degrees_gets_an_estimate():
    points, cells = box_arrays("quadrilateral", 2)
    points[np.abs(points - 0.5).sum(axis=1) < 1e-9] = 0.25
    case, _ = loaded_block(mesh_from(points, cells, "quadrilateral"), 1)
    result = cre.estimate(*case)
    assert not result.guaranteed
    assert any("Jacobian of the cell at (0.1875, 0.1875) may vanish" in x for x in result.notes)
    assert 0.99 < result.error / cre.reference_error(*case).error < 1.2
    with pytest.raises(cre.CREError, match=r"strict=True is not possible.*may vanish"):
        cre.EET(*case, strict=True).estimate()


@serial
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_bounds_of_the_jacobian(cell_type):
    mesh = Cells(bent(cell_type, 2, 2))
    bending, cells = Bending(mesh.geometry, mesh.num_owned), np.arange(mesh.num_owned)
    points = basix.create_lattice(mesh.reference.kind, 9, basix.LatticeType.equispaced, True)
    jacobians, regular = bending.relative_jacobians(cells, points), mesh.reference.to_regular
    determinants = np.linalg.det(jacobians)
    assert (bending.least <= determinants.min(axis=1) + 1e-12).all()
    assert (bending.most >= determinants.max(axis=1) - 1e-12).all()
    values = np.linalg.svd(regular @ jacobians @ np.linalg.inv(regular), compute_uv=False)
    assert (bending.stretches[0] >= values.max(axis=(1, 2)) - 1e-12).all()
    assert (bending.stretches[1] >= 1 / values.min(axis=(1, 2)) - 1e-12).all()


@serial
@pytest.mark.parametrize("power", [1, 3, 5])
def test_the_error_of_a_rule_for_a_reciprocal(power):
    """A Gauss rule with n points is exact up to degree 2 n - 1."""
    ratios = np.array([1.1, 2.0, 9.0])
    exact = np.log(ratios) if power == 1 else (1 - ratios ** (1 - power)) / (power - 1)
    for count in (1, 2, 4):
        points, weights = np.polynomial.legendre.leggauss(count)
        half = (ratios[:, None] - 1) / 2
        found = (half * (1 + half * (points + 1)) ** -power) @ weights
        share = np.abs(found - exact) / (found + exact)
        assert (share <= reciprocal_error(ratios, power, 2 * count - 1) + 1e-15).all()
