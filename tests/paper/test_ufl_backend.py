"""The local problems as UFL forms, against the default, which fills the same matrices directly."""

import runpy
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from problems import (
    ESTIMATORS,
    VALUES,
    box,
    hold,
    hooke,
    on_plane,
    reference_case,
    solve,
    tagged_ds,
    vector_space,
)

import dolfinx_cre as cre

COMM = MPI.COMM_WORLD


def bracket(msh, degree=1, young=1.0):
    """Clamped at x = 0, on rollers at y = 0, pulled at x = 1, and under its weight."""
    space, dim = vector_space(msh, degree), msh.geometry.dim
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    weight, pull = (fem.Constant(msh, np.array(x[:dim])) for x in ([0.5, -1, 0.3], [0.3, -1, 0.5]))
    L = ufl.dot(weight, v) * ufl.dx + ufl.dot(pull, v) * tagged_ds(msh, on_plane(0, 1))
    bcs = [hold(space, on_plane(1, 0), 1), hold(space, on_plane(0, 0))]
    return solve(young * ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx, L, bcs)


def assert_backends_agree(method, case, **options):
    direct, by_ufl = (
        ESTIMATORS[method](*case, backend=backend, **options) for backend in ("auto", "ufl")
    )
    assert direct.error > 0
    same = np.allclose(by_ufl.indicators.x.array, direct.indicators.x.array, rtol=1e-8, atol=0)
    difference, size = (
        COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)
        for values in (by_ufl.stress.x.array - direct.stress.x.array, direct.stress.x.array)
    )
    assert COMM.allreduce(same, MPI.LAND)
    assert difference < 1e-8 * size


@pytest.mark.parametrize("method", ["EET", "EESPT", "SPET"])
@pytest.mark.parametrize(
    ("cell_type", "n"),
    [("triangle", 3), ("quadrilateral", 3), ("tetrahedron", 2), ("hexahedron", 2)],
)
def test_every_estimator_on_every_cell_type(cell_type, n, method):
    # Shuffled vertices bring in every dof transformation, on hexahedra from k = 2 on.
    case = bracket(box(cell_type, n, jitter=0.2, shuffle=True))
    assert_backends_agree(method, case, extra_degree=2 if cell_type == "hexahedron" else 3)


@pytest.mark.serial
@pytest.mark.parametrize("method", ["EET", "SPET"])
def test_curved_cells_and_a_varying_material(method):
    msh = box("triangle", 3, curved=True)
    assert_backends_agree(method, bracket(msh, young=1 + ufl.SpatialCoordinate(msh)[0]))


@pytest.mark.parametrize("method", ["EET", "SPET"])
def test_diffusion_in_tiny_units_with_fewer_cells_than_ranks(method):
    space = fem.functionspace(box("triangle", 1), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = fem.Constant(space.mesh, 1e-20) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    assert_backends_agree(method, solve(a, v * ufl.dx, [hold(space, on_plane(0, 0))]))


@pytest.mark.serial
def test_several_batches_give_the_independent_value():
    result = cre.EET(*reference_case("plate"), backend="ufl").estimate()
    assert result.error == pytest.approx(VALUES["plate"]["EET"]["J0"], rel=1e-6)


def test_global_petsc_options_do_not_reach_it():
    case, database = bracket(box("triangle", 3)), PETSc.Options()
    expected = cre.SPET(*case).estimate().error
    options = {"mat_type": "dense", "pc_type": "none", "pc_factor_mat_solver_type": "absent"}
    for key, value in options.items():
        database[key] = value
    try:
        assert cre.SPET(*case, backend="ufl").estimate().error == pytest.approx(expected)
    finally:
        for key in options:
            del database[key]


def test_no_rank_waits_on_the_form_cache(shared_folder, monkeypatch):
    case, options = bracket(box("triangle", 3)), dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
    expected = cre.EET(*case).estimate().error
    # With this timeout, a rank fails if it ever finds a form that another is still compiling.
    monkeypatch.setitem(options, "timeout", (1, ""))
    monkeypatch.setitem(options, "cache_dir", (shared_folder, ""))
    estimator = cre.EET(*case, backend="ufl")
    assert estimator.estimate().error == pytest.approx(expected)

    # This is what a run leaves that was killed while it compiled.
    if COMM.rank == 0:
        for mark in shared_folder.glob("*.cached"):
            mark.unlink()
    COMM.barrier()
    with pytest.raises(cre.CREError, match="timed out"):
        estimator.estimate()


def test_the_demo_gets_the_packages_values_by_hand():
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "local_problems_in_ufl.py"))
    assert demo["spet_by_hand"] == pytest.approx(demo["spet"].error, rel=1e-7)
    assert demo["eet_by_hand"] == pytest.approx(demo["eet"].error, rel=1e-7)
    assert demo["default"].error == pytest.approx(demo["spet"].error, rel=1e-10)
    assert demo["spet"].error < demo["eet"].error
