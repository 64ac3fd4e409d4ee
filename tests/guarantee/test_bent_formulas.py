"""Formulas on bent cells: a prestress's fit, and the measure of plane and warped facets."""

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
    mesh_from,
    on_plane,
    solve,
    vector_space,
)
from ufl import ds, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre._expressions import fitting
from dolfinx_cre._expressions.points import Region
from dolfinx_cre._problem.arguments import check_arguments
from dolfinx_cre._problem.reading import read_problem
from dolfinx_cre._problem.residual import load_nodes, project_residual


def ring(cell_type, n):
    points, cells = box_arrays(cell_type, n, 2)
    radius, angle = 1 + 0.4 * points[:, 0], np.pi / 2 * points[:, 1]
    points[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return mesh_from(points, cells, cell_type, degree=2)


def read(msh, L):
    V = L.arguments()[0].ufl_function_space()
    a = inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
    return read_problem(check_arguments(a, L, fem.Function(V), [hold(V, on_plane(0, 0))], None))


@pytest.mark.parametrize(
    ("cell_type", "n"),
    [
        ("quadrilateral", 2),
        ("triangle", 2),
        pytest.param("tetrahedron", 2, marks=pytest.mark.serial),
    ],
)
def test_a_temperature_formula_on_coarse_curved_cells(cell_type, n):
    """The temperature is the radius, whose root no disc around a whole cell can enclose."""
    msh = ring(cell_type, n)
    V, x, dim = vector_space(msh, 2), ufl.SpatialCoordinate(msh), msh.geometry.dim
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = ufl.sqrt(x[0] ** 2 + x[1] ** 2) * ufl.div(v) * dx(degree=10)
    bcs = [hold(V, lambda x, i=i: np.abs(x[i]) < 1e-9, i) for i in range(dim)]
    case = solve(inner(hooke(msh)(u), grad(v)) * dx(degree=10), L, bcs)
    result = cre.estimate(*case)
    assert result.guaranteed, result.notes
    assert cre.reference_error(*case).error <= result.error <= 1.4 * result.lower_bound


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell_type", "is_hidden"),
    [
        ("triangle", False),
        ("tetrahedron", False),
        ("quadrilateral", False),
        ("quadrilateral", True),
    ],
)
def test_the_distance_of_a_fit_is_proven(cell_type, is_hidden, monkeypatch):
    """The hidden formula has a peak that the rule's points miss, and no piece is halved for it."""
    msh = box(cell_type, 1, curved=True)
    x, V = ufl.SpatialCoordinate(msh), fem.functionspace(msh, ("P", 1))
    formula = ufl.sqrt(0.3 + x[0] + x[1] ** 2)
    if is_hidden:
        formula = 1 + 0.01 * ufl.exp(-300 * x[0])
        monkeypatch.setattr(fitting, "_TOLERANCE", 1)
    loading = read(msh, formula * ufl.TestFunction(V) * dx)
    model = loading.model
    (node,), _ = load_nodes(model, loading.load, None)
    fit = fitting.fit_formula(Region(model.mesh), node, 3)
    points, weights = model.reference.rule(60 if msh.geometry.dim == 2 else 24)
    exact = fem.Expression(formula, points).eval(msh, np.arange(len(fit.values), dtype=np.int32))
    misfit = (
        exact.reshape(len(fit.values), -1) - fit.values[..., 0] @ model.reference.basis(3, points).T
    )
    assert (misfit**2 @ weights <= fit.remainder[:, 0, 0]).all()
    assert is_hidden or fit.remainder.sum() < 2 * (misfit**2 @ weights).sum()


@pytest.mark.parametrize("warp", [0.0, 1e-4, 0.05])
def test_a_unit_flux_adds_up_to_the_area(warp):
    msh = box("hexahedron", 2, jitter=0.3)
    x = msh.geometry.x
    x[:, 2] += warp * x[:, 0] * x[:, 1] * x[:, 2]
    V = fem.functionspace(msh, ("P", 1))
    loading = read(msh, ufl.TestFunction(V) * ds)
    residual = project_residual(loading.model, loading.load, None, 2, on_supports=True)
    area = integrate(fem.Constant(msh, 1.0) * ds(degree=20))
    assert msh.comm.allreduce(residual.work(1).sum()) == pytest.approx(area, rel=1e-12)
