"""The reference error on other builds of PETSc, and beside a user's options."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from problems import box, hold, on_plane

import dolfinx_cre as cre
from dolfinx_cre import _compat
from dolfinx_cre._reference import solver

ERROR = 1 / (3 * np.sqrt(3))


def parabola(conductivity=1.0, floating=False):
    """-u'' = 2 on a grid with h = 1/3, and the solution's interpolant, whose error is h/√3."""
    space = fem.functionspace(box("tetrahedron", 3), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = fem.Constant(space.mesh, conductivity) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    exact, uh = fem.Function(fem.functionspace(space.mesh, ("Lagrange", 2))), fem.Function(space)
    for function in (exact, uh):
        function.interpolate(lambda x: x[0] * (2 - x[0]))
    return a, ufl.action(a, exact), uh, [] if floating else [hold(space, on_plane(0, 0))]


@pytest.fixture(params=["factorised", "iterative"])
def tolerance(request, monkeypatch):
    """Sends a small problem down either path, and gives that path's accuracy."""
    if request.param == "factorised":
        return 1e-8
    monkeypatch.setattr(solver, "_LARGEST_DIRECT", 0)
    return 1e-4


@pytest.mark.parametrize(("conductivity", "floating"), [(1.0, False), (1e-20, True)])
def test_without_mumps(conductivity, floating, tolerance, monkeypatch):
    monkeypatch.setattr(_compat, "direct_solver", lambda comm: "petsc" if comm.size == 1 else None)
    error = cre.reference_error(*parabola(conductivity, floating), extra_degree=1).error
    assert error / np.sqrt(conductivity) == pytest.approx(ERROR, rel=tolerance)


def test_global_petsc_options_do_not_reach_it(tolerance, capfd):
    case, database = parabola(), PETSc.Options()
    options = {
        "mat_type": "is",
        "mat_view": None,
        "matptap_via": "absent",
        "mat_product_algorithm": "absent",
        "mat_mumps_icntl_4": 3,
        "vec_type": "absent",
        "ksp_max_it": 0,
        "ksp_monitor": None,
        "pc_type": "absent",
        "pc_factor_mat_solver_type": "absent",
    }
    for key, value in options.items():
        database[key] = value
    try:
        error = cre.reference_error(*case, extra_degree=1).error
    finally:
        for key in options:
            del database[key]
    assert error == pytest.approx(ERROR, rel=tolerance)
    assert capfd.readouterr().out == ""


def test_an_indefinite_form_with_a_positive_diagonal_is_refused(tolerance):
    a, L, uh, bcs = parabola()
    v, u = a.arguments()
    with pytest.raises(cre.CREError, match="not positive definite"):
        cre.reference_error(a - 5 * u * v * ufl.dx, L, uh, bcs, extra_degree=1)


def test_an_iteration_that_stalls_gives_way_to_a_factorisation(monkeypatch):
    monkeypatch.setattr(solver, "_LARGEST_DIRECT", 0)
    monkeypatch.setattr(solver, "_MAX_ITERATIONS", 2)
    assert cre.reference_error(*parabola(), extra_degree=1).error == pytest.approx(ERROR, rel=1e-8)
