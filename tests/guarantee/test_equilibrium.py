"""The tractions and stresses satisfy what the theory asks of them, as DOLFINx measures it."""

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from problems import (
    ESTIMATORS,
    box,
    hold,
    hooke,
    integrate,
    on_plane,
    solve,
    tagged_ds,
    vector_space,
)

import dolfinx_cre as cre

SIMPLICES = [("triangle", 4), ("tetrahedron", 2)]
TRACTION = np.array([0.3, -1.0, 0.5])


def bracket(cell_type, n, degree, **mesh_options):
    """Clamped at x = 0, on rollers at y = 0, pulled at x = 1, under a polynomial body force."""
    msh = box(cell_type, n, **({"jitter": 0.2, "shuffle": True} | mesh_options))
    space, stress, x = vector_space(msh, degree), hooke(msh), ufl.SpatialCoordinate(msh)
    u, v, dim = ufl.TrialFunction(space), ufl.TestFunction(space), len(x)
    force = fem.Constant(msh, TRACTION[::-1][:dim].copy()) * (1 + x[0]) ** (degree - 1)
    L = ufl.dot(force, v) * ufl.dx
    L += ufl.dot(fem.Constant(msh, TRACTION[:dim]), v) * tagged_ds(msh, on_plane(0, 1))
    bcs = [hold(space, on_plane(1, 0), 1, 0.01), hold(space, on_plane(0, 0), value=0.01)]
    return solve(ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, L, bcs), stress, force


def traction_work(tractions, test):
    """(cells, components): ∫ traction × test(x) over each simplex's boundary."""
    dim = tractions.points.shape[-1]
    kind = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    element = basix.create_element(
        basix.ElementFamily.P, kind, tractions.degree, basix.LagrangeVariant.gll_warped
    )
    points, weights = basix.make_quadrature(kind, 6)
    table = element.tabulate(0, points)[0, :, :, 0]
    edges = tractions.points[:, :, 1:dim] - tractions.points[:, :, :1]
    scale = np.sqrt(np.linalg.det(edges @ edges.swapaxes(2, 3)))
    tests = test(np.moveaxis(table @ tractions.points, -1, 0))
    return np.einsum("cfqa,cfq,cf,q->ca", table @ tractions.values, tests, scale, weights)


@pytest.mark.serial
@pytest.mark.parametrize(("cell_type", "n"), SIMPLICES)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("method", ["EET", "EESPT"])
def test_tractions(cell_type, n, degree, method):
    case, stress, force = bracket(cell_type, n, degree)
    msh = case.uh.function_space.mesh
    tractions = ESTIMATORS[method](*case, cost="J2").tractions
    dim, cells = msh.geometry.dim, len(tractions.values)

    def on(axis, value):
        return tractions.values[np.isclose(tractions.points[..., axis], value).all(axis=2)]

    assert np.allclose(on(0, 1), TRACTION[:dim], atol=1e-12)
    assert np.allclose(on(1, 1), 0, atol=1e-12)
    assert np.allclose(on(1, 0)[..., 0], 0, atol=1e-12)

    # The prolongation condition, which holds each cell's balance as its linear part.
    x = ufl.SpatialCoordinate(msh)
    space = fem.functionspace(msh, ("DG", 0, (dim,)))
    w = ufl.TestFunction(space)
    rng = np.random.default_rng(0)
    for curvature in (0, 0, 0, 1) if (method, degree) == ("EET", 2) else (0, 0, 0):
        c = rng.normal(size=4)
        slopes, bend = fem.Constant(msh, c), fem.Constant(msh, float(curvature))

        def test(x, c=slopes, bend=bend):
            return c[3] + sum(c[i] * x[i] for i in range(dim)) + bend * x[0] * (x[1] - x[0])

        form = ufl.dot(stress(case.uh) * ufl.grad(test(x)) - force * test(x), w) * ufl.dx
        expected = fem.assemble_vector(fem.form(form)).array.reshape(-1, dim)
        found = traction_work(tractions, lambda x, c=c, k=curvature: test(x, c, k))
        assert np.allclose(found, expected[space.dofmap.list[:cells, 0]], atol=1e-11)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell_type", "n", "degree"),
    [("triangle", 4, 1), ("triangle", 4, 2), ("tetrahedron", 2, 1), ("quadrilateral", 3, 1)],
)
@pytest.mark.parametrize("method", ["EET", "EESPT", "SPET"])
def test_stress_balances_a_richer_space(cell_type, n, degree, method):
    jitter = 0.0 if cell_type == "quadrilateral" else 0.2
    case, stress, _ = bracket(cell_type, n, degree, jitter=jitter)
    result = ESTIMATORS[method](*case)
    rich = vector_space(case.uh.function_space.mesh, degree + 3)
    v = ufl.TestFunction(rich)
    load = ufl.replace(case.L, {case.L.arguments()[0]: v})
    residual = fem.assemble_vector(fem.form(load - ufl.inner(result.stress, ufl.grad(v)) * ufl.dx))
    residual.scatter_reverse(la.InsertMode.add)
    for bc in (hold(rich, on_plane(0, 0)), hold(rich, on_plane(1, 0), 1)):
        bc.set(residual.array)
    owned = rich.dofmap.index_map.size_local * rich.dofmap.bs
    assert np.abs(residual.array[:owned]).max(initial=0) < 1e-11
    assert result.error == pytest.approx(complementary_norm(result.stress - stress(case.uh)))


def complementary_norm(tau):
    dim = tau.ufl_shape[0]
    lame, mu = 0.3 / (1.3 * 0.4), 1 / 2.6
    density = ufl.inner(tau, tau) - lame / (dim * lame + 2 * mu) * ufl.tr(tau) ** 2
    return np.sqrt(integrate(density / (2 * mu) * ufl.dx))


@pytest.mark.parametrize(("cell_type", "n"), SIMPLICES)
@pytest.mark.parametrize("degree", [1, 2, pytest.param(3, marks=pytest.mark.serial)])
def test_strict_stresses_are_exactly_admissible(cell_type, n, degree):
    case, stress, _ = bracket(cell_type, n, degree)
    for result in (
        cre.estimate(*case),
        cre.estimate(*case, tolerance=100),
        cre.EET(*case, strict=True).estimate(),
        cre.EESPT(*case, strict=True, cost="J2").estimate(),
    ):
        assert result.guaranteed
        defects = cre.check_admissibility(result.stress, *case)
        assert max(vars(defects).values()) < 1e-9

        # With uh = 0.01 on all supports, ∫ σ̂ : ε(uh) = a(uh, uh), which gives Pythagoras.
        energy = integrate(ufl.inner(stress(case.uh), ufl.grad(case.uh)) * ufl.dx)
        assert complementary_norm(result.stress) ** 2 - energy == pytest.approx(result.error**2)


def test_the_check_sees_each_defect():
    case, _, _ = bracket("triangle", 4, 1)
    result = cre.estimate(*case)
    defects = cre.check_admissibility(result.fe_stress, *case)
    assert min(defects.divergence, defects.jump, defects.boundary) > 1e-3
    assert defects.asymmetry < 1e-14

    result.stress.x.array[1::4] += 1.0  # a constant in σ_xy alone
    defects = cre.check_admissibility(result.stress, *case)
    assert max(defects.divergence, defects.jump) < 1e-9
    assert min(defects.boundary, defects.asymmetry) > 1e-2

    other = bracket("triangle", 4, 1, seed=1)[0]
    with pytest.raises(cre.CREError, match="must live on the mesh of uh"):
        cre.check_admissibility(result.stress, *other)


@pytest.mark.parametrize(
    ("cell_type", "n", "degree", "options"),
    [
        ("triangle", 3, 2, {}),
        ("tetrahedron", 2, 1, {}),
        ("quadrilateral", 3, 1, {}),
        pytest.param("hexahedron", 2, 1, {}, marks=pytest.mark.serial),
        ("triangle", 3, 2, {"curved": True, "jitter": 0, "shuffle": False}),
    ],
)
@pytest.mark.parametrize("method", ["EET", "SPET"])
def test_ufl_path_agrees_with_direct_path(cell_type, n, degree, options, method):
    case, _, _ = bracket(cell_type, n, degree, **options)
    extra = 2 if cell_type == "hexahedron" else 3
    direct, by_ufl = (
        ESTIMATORS[method](*case, backend=backend, extra_degree=extra)
        for backend in ("auto", "ufl")
    )
    assert np.allclose(by_ufl.indicators.x.array, direct.indicators.x.array, rtol=1e-8, atol=0)


@pytest.mark.parametrize(("cell_type", "n"), SIMPLICES)
def test_linear_eespt_is_eet_with_j1(cell_type, n):
    case, _, _ = bracket(cell_type, n, 1)
    eespt, eet = cre.EESPT(*case, cost="J0").estimate(), cre.EET(*case, cost="J1").estimate()
    assert np.allclose(eespt.tractions.values, eet.tractions.values, atol=1e-10)
