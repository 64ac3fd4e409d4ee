"""Intervals for linear outputs."""

import numpy as np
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
    tags_of,
    vector_space,
)

import dolfinx_cre as cre
from dolfinx_cre._display import digits


def outputs(msh, stress, rng):
    """Functions of a field: a mean displacement on a face, a mean stress, and a rough weight."""
    x, dim = ufl.SpatialCoordinate(msh), msh.geometry.dim
    direction = fem.Constant(msh, rng.normal(size=dim))
    face = tagged_ds(msh, on_plane(0, 1))(degree=12)
    region = ufl.dx(1, subdomain_data=tags_of(msh, dim, lambda x: x[1] > 0.4), degree=12)
    return [
        lambda w: ufl.dot(direction, w) * face,
        lambda w: ufl.dot(direction, stress(w) * direction) * region,
        lambda w: ufl.sin(3 * x[0] + x[1]) * w[0] * ufl.dx(degree=12),
    ]


@pytest.mark.filterwarnings("ignore::dolfinx_cre.CREWarning")
@pytest.mark.parametrize("seed", range(12))
def test_interval_holds_the_exact_value(seed):
    rng = np.random.default_rng(seed)
    cell_type, n = ("tetrahedron", 2) if seed % 3 == 0 else ("triangle", int(rng.integers(2, 7)))
    msh = box(cell_type, n, jitter=0.24, seed=seed, shuffle=True)
    stress, exact = (
        hooke(msh, nu=rng.uniform(0, 0.49)),
        smooth_field(msh, frequency=rng.uniform(0.3, 2)),
    )
    case, _ = manufactured(vector_space(msh, 1 + seed % 2), stress, exact)
    case.uh.x.array[:] *= rng.choice([1, 0.99])
    functionals, v = outputs(msh, stress, rng), case.L.arguments()[0]
    results = cre.bound_output([Q(v) for Q in functionals], *case)
    for Q, result in zip(functionals, results, strict=True):
        assert result.guaranteed
        assert result.lower <= integrate(Q(exact)) <= result.upper
        assert result.value == pytest.approx((result.lower + result.upper) / 2)
        squares = integrate(result.indicators**2 / ufl.CellVolume(msh) * ufl.dx)
        assert squares == pytest.approx(result.upper - result.lower)


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, 2])
def test_width_falls_at_twice_the_energy_rate(degree):
    widths = []
    for n in (8, 16):
        msh = box("triangle", n)
        stress, x = hooke(msh), ufl.SpatialCoordinate(msh)
        case, _ = manufactured(vector_space(msh, degree), stress, smooth_field(msh))
        smooth_adjoint = ufl.as_vector([x[0] * ufl.cos(x[1]), ufl.sin(x[0] * x[1])])
        Q = ufl.inner(stress(smooth_adjoint), ufl.grad(case.L.arguments()[0])) * ufl.dx
        result = cre.bound_output(Q, *case)
        widths.append(result.upper - result.lower)
    assert np.log2(widths[0] / widths[1]) == pytest.approx(2 * degree, abs=0.15)


def cooks_membrane(msh, degree):
    space, end = vector_space(msh, degree), tagged_ds(msh, on_plane(0, 48))
    stress = hooke(msh, nu=1 / 3, plane_stress=True)
    case = loaded(space, stress, [hold(space, on_plane(0, 0))], (0, 1 / 16), end)
    return case.L.arguments()[0][1] / 16 * end, *case


def cooks_mesh(cell_type, n):
    points, cells = box_arrays(cell_type, n)
    s, t = points.T
    return mesh_from(np.column_stack([48 * s, 44 * s + t * (44 - 28 * s)]), cells, cell_type)


@pytest.mark.serial
def test_cooks_membrane():
    Q, _, _, fine, _ = cooks_membrane(cooks_mesh("triangle", 48), 4)
    overkill = integrate(Q * fine)
    refined = cre.adapt(
        lambda msh, *_: cooks_membrane(msh, 2), cooks_mesh("triangle", 4), output_width=0.02
    ).result
    assert refined.guaranteed
    assert refined.lower < overkill < refined.upper < 1.001 * refined.lower

    on_quadrilaterals = cre.bound_output(*cooks_membrane(cooks_mesh("quadrilateral", 8), 2))
    assert on_quadrilaterals.guaranteed
    assert on_quadrilaterals.lower < overkill < on_quadrilaterals.upper


def test_half_width_is_half_the_product_of_the_errors():
    """The compliance is its own adjoint, so the interval runs from L(uh) to L(uh) + θ²."""
    Q, *case = cooks_membrane(cooks_mesh("triangle", 4), 1)
    result, error = cre.bound_output(Q, *case), cre.estimate(*case).error
    assert result.lower == pytest.approx(integrate(Q * case[2]))
    assert result.upper - result.lower == pytest.approx(error**2)
    assert digits.plus_minus(result.value, result.lower, result.upper) in str(result)


def test_springs_and_prescribed_values():
    msh = box("triangle", 5, jitter=0.2)
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), 2 + smooth_field(msh, scalar=True)

    def form(u):
        return (
            (1 + x[1]) * ufl.dot(ufl.grad(u), ufl.grad(v)) + 3 * u * v
        ) * ufl.dx + u * v * ufl.ds

    case = solve(form(u), form(exact), [hold(V, on_plane(0, 0), value=2.0)])
    result = cre.bound_output(v * ufl.ds, *case)
    assert result.guaranteed
    assert result.lower < integrate(exact * ufl.ds(degree=12)) < result.upper < 1.01 * result.lower


def test_a_disc_is_nearly_as_sharp_as_the_cells_that_follow_it():
    msh = box("triangle", 40)
    V, x, stress = vector_space(msh, 2), ufl.SpatialCoordinate(msh), hooke(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    case = solve(
        ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, v[0] * ufl.dx, [hold(V, on_plane(0, 0))]
    )
    disc = ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.05**2, 1, 0)
    cells = fem.Function(fem.functionspace(msh, ("DG", 0)))
    cells.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.05))
    results = [
        cre.bound_output(region * stress(v)[0, 0] * ufl.dx, *case) for region in (disc, cells)
    ]
    widths = [(result.upper - result.lower) / result.value for result in results]
    assert results[0].guaranteed and widths[0] < 2 * widths[1]


@pytest.mark.filterwarnings("ignore::dolfinx_cre.CREWarning")
@pytest.mark.parametrize("share", [1, 0.5], ids=["solved", "halved"])
def test_an_output_that_is_rough_inside_cells(share):
    """The mean of u' in a band, on a bar whose u' = 1 − x⁶ the zones' w follows only in part."""
    msh = box("triangle", 2, jitter=0.2)
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    case = solve(a, 6 * x**5 * v * ufl.dx, [hold(V, on_plane(0, 0))])
    case.uh.x.array[:] *= share
    for start, end in ((0.1, 0.13), (0.7, 0.72), (0.97, 0.99)):
        band = ufl.conditional(
            ufl.And(x > fem.Constant(msh, start), x < fem.Constant(msh, end)), 1, 0
        )
        result = cre.bound_output(band * v.dx(0) * ufl.dx, *case)
        exact = end - start - (end**7 - start**7) / 7
        assert result.guaranteed and result.lower <= exact <= result.upper


def test_an_exact_output_far_from_the_origin():
    """The interval has no width but that of round-off, which the coordinates then decide."""
    points, cells = box_arrays("triangle", 4)
    msh = mesh_from(points + 2.0**20, cells)
    V = fem.functionspace(msh, ("P", 1))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    uh.interpolate(lambda x: x[0] - 2.0**20)
    a, bcs = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, [hold(V, lambda x: x[0] < 2.0**20 + 0.1)]
    result = cre.bound_output(v * ufl.dx, a, v.dx(0) * ufl.dx, uh, bcs)
    assert 0.5 - 1e-6 < result.lower <= 0.5 <= result.upper < 0.5 + 1e-6


def test_refusals():
    Q, *case = cooks_membrane(cooks_mesh("triangle", 4), 1)
    v, uh = Q.arguments()[0], case[2]
    for output, message in (
        (v[1] * ufl.dP, r"point value.*cre\.outputs\.value"),
        (uh[1], r"point value.*cre\.outputs\.stress"),
        (uh.copy()[1] * ufl.dx, "write it with the test function"),
        (case[0], "must be linear in the solution"),
        (ufl.dot(uh, uh) * ufl.dx, "non-linear"),
        (ufl.dot(uh, v) * ufl.dx, r"non-linear.*cre\.outputs\.stress"),
        (v[0].dx(0) * ufl.ds, r"cre\.outputs\.reaction"),
    ):
        with pytest.raises(cre.CREError, match=message):
            cre.bound_output(output, *case)
    with pytest.raises(cre.CREError, match="has no one value"):
        cre.bound_output(Q, case[0], 0, fem.Function(uh.function_space), [])
