"""θ does not depend on numbering, orientation, units or the partition."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import ESTIMATORS, box_arrays, hold, hooke, mesh_from, shuffled, solve, vector_space

import dolfinx_cre as cre
from dolfinx_cre._display import digits

CELLS = [("triangle", 5, 1), ("triangle", 3, 2), ("triangle", 3, 3), ("tetrahedron", 2, 1)]
CELLS += [("tetrahedron", 1, 2), ("quadrilateral", 3, 2), ("hexahedron", 2, 1)]


def cantilever(cell_type, n, degree, turn=None, young=1.0, length=1.0, seed=None, **options):
    """Clamped at one end, under gravity and a pressure that both keep the strains of size 1."""
    points, cells = box_arrays(cell_type, n)
    dim = points.shape[1]
    points += np.random.default_rng(0).uniform(-0.2, 0.2, points.shape) / n * (points[:, :1] > 0)
    if seed is not None:
        points, cells = shuffled(points, cells, cell_type, np.random.default_rng(seed))
    turn = np.eye(dim) if turn is None else turn
    msh = mesh_from(length * points @ turn.T, cells, cell_type, **options)
    space = vector_space(msh, degree)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    gravity, pressure = fem.Constant(msh, turn[:, 1] * young / length), fem.Constant(msh, young)
    L = ufl.dot(gravity, v) * ufl.dx - pressure * ufl.dot(ufl.FacetNormal(msh), v) * ufl.ds
    bcs = [hold(space, lambda x: np.abs(turn[:, 0] @ x[:dim]) < 1e-9 * length)]
    return solve(ufl.inner(hooke(msh, young)(u), ufl.grad(v)) * ufl.dx, L, bcs)


def errors(case, extra=3):
    return [
        cre.estimate(*case, tolerance=1e-11).error,
        cre.EET(*case, cost="J2", extra_degree=extra).estimate().error,
        cre.EESPT(*case, cost="J1", extra_degree=extra).estimate().error,
        cre.SPET(*case, extra_degree=extra).estimate().error,
    ]


@pytest.mark.serial
@pytest.mark.parametrize("mesh", CELLS)
def test_renumbering_and_rotation(mesh):
    dim = 2 if mesh[0] in ("triangle", "quadrilateral") else 3
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    changed = cantilever(*mesh, turn=turn, seed=2)
    assert errors(changed) == pytest.approx(errors(cantilever(*mesh)), rel=1e-9)


@pytest.mark.serial
@pytest.mark.parametrize("mesh", [("triangle", 3, 2), ("tetrahedron", 2, 1)])
@pytest.mark.parametrize(
    ("young", "length"), [(1e-6, 1e3), (1e12, 1e-6), (1e12, 1e3), (1e-6, 1e-6)]
)
def test_units(mesh, young, length):
    dim = 2 if mesh[0] == "triangle" else 3
    scaled = np.array(errors(cantilever(*mesh, young=young, length=length)))
    assert scaled / np.sqrt(young * length**dim) == pytest.approx(
        errors(cantilever(*mesh)), rel=1e-9
    )


@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
@pytest.mark.parametrize("mesh", [*CELLS, ("triangle", 1, 2), ("quadrilateral", 1, 1)])
def test_partition(mesh, ghosts):
    """The last two meshes leave ranks empty."""
    if MPI.COMM_WORLD.size == 1:
        pytest.skip("needs mpirun")
    spread, alone = cantilever(*mesh, ghosts=ghosts), cantilever(*mesh, comm=MPI.COMM_SELF)
    found = errors(spread, extra=2)
    assert found == pytest.approx(errors(alone, extra=2), rel=1e-9)
    assert MPI.COMM_WORLD.allgather(found) == [found] * MPI.COMM_WORLD.size
    results = [cre.estimate(*case) for case in (spread, alone)]
    assert results[0].lower_bound == pytest.approx(results[1].lower_bound, rel=1e-9)
    assert results[0].error == pytest.approx(results[1].error, rel=1e-9)
    if results[0].guaranteed:
        assert max(vars(cre.check_admissibility(results[0].stress, *spread)).values()) < 1e-9


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_other_rank_counts(ranks, mpirun):
    output = mpirun(
        ranks,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-p",
        "no:cacheprovider",
        "--cases=all",
        __file__,
        "-k",
        "partition and (mesh3 or mesh7)",
    )
    assert output.count("4 passed") == ranks


@pytest.mark.parametrize("method", ESTIMATORS)
def test_fields_add_up_and_can_be_written(method, shared_folder):
    case = cantilever("triangle", 3, 1)
    msh = case.uh.function_space.mesh
    result = ESTIMATORS[method](*case)
    owned = result.indicators.x.array[: msh.topology.index_map(2).size_local]
    assert msh.comm.allreduce(owned @ owned) == pytest.approx(result.error**2)
    whole = msh.comm.allreduce(fem.assemble_scalar(fem.form(result.density * ufl.dx)))
    assert whole == pytest.approx(result.error**2)
    with dolfinx.io.XDMFFile(msh.comm, shared_folder / "error.xdmf", "w") as file:
        file.write_mesh(msh)
        file.write_function(result.indicators)
        file.write_function(result.density)
    assert "error_density" in msh.comm.bcast(
        msh.comm.rank or (shared_folder / "error.xdmf").read_text()
    )
    if dolfinx.has_adios2:
        for name, fields in (("s", [result.stress]), ("e", [result.indicators, result.density])):
            with dolfinx.io.VTXWriter(msh.comm, shared_folder / f"{name}.bp", fields) as file:
                file.write(0.0)
            assert (shared_folder / f"{name}.bp").exists()


def test_results_keep_their_values_and_estimators_read_new_ones():
    case = cantilever("triangle", 3, 1)
    msh, loads = case.uh.function_space.mesh, case.L.constants()
    estimator = cre.EET(*case)
    before = case.uh.x.array.copy(), msh.geometry.x.copy()
    first, twin = estimator.estimate(), estimator.estimate()
    assert np.array_equal(case.uh.x.array, before[0])
    assert np.array_equal(msh.geometry.x, before[1])
    expected = twin.lower_bound, twin.stress.x.array.copy()
    for load in loads:
        load.value *= 3
    case.uh.x.array[:] *= 3
    assert estimator.estimate().error == pytest.approx(3 * first.error)
    assert first.lower_bound == pytest.approx(expected[0], rel=1e-12)
    assert np.allclose(first.stress.x.array, expected[1], atol=1e-12)


def test_report_brackets_the_error_and_one_rank_may_print_it(capsys):
    result = cre.estimate(*cantilever("triangle", 3, 1))
    if MPI.COMM_WORLD.rank == 0:
        assert digits.at_most(result.error) in str(result)
    assert digits.at_least(result.lower_bound) in str(result)
    assert "meshed domain" in str(result)
    assert capsys.readouterr() == ("", "")
    assert dolfinx.common.timing("CRE: repair")[0] > 0
