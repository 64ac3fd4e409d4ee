"""What a call takes from the user's process, and what it leaves there."""

import ctypes
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import pytest
import threadpoolctl
import ufl
from petsc4py import PETSc
from problems import box, hold, hooke, loaded, on_plane, tagged_ds, vector_space

import dolfinx_cre as cre
from dolfinx_cre import _effort
from dolfinx_cre._kernels.lapack import require_32_bit_integers
from dolfinx_cre._runtime import call, ranks, running
from dolfinx_cre._solvers import petsc

COMM = MPI.COMM_WORLD
LAZY_MEMBERS = ["lower_bound", "stress", "fe_stress"]
# Each of these is an error wherever PETSc reads it.
HOSTILE = dict.fromkeys(
    """ksp_type pc_type mat_type vec_type mg_levels_ksp_type mg_levels_pc_type mg_coarse_pc_type
    mat_mumps_icntl_14 mat_coarsen_type matptap_via mat_product_algorithm sf_type mat_no_inode
    mat_inode_limit pc_gamg_threshold""".split(),
    "nonsense",
)
in_parallel = pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")


def cantilever(degree=1, n=4):
    msh = box("triangle", n)
    space, tip = vector_space(msh, degree), tagged_ds(msh, on_plane(0, 1))
    return loaded(space, hooke(msh), [hold(space, on_plane(0, 0))], (0, -1), tip)


@pytest.mark.parametrize("multigrid", [False, True])
def test_no_petsc_option_of_the_users_is_read_or_changed(multigrid, monkeypatch):
    if multigrid:
        monkeypatch.setitem(_effort.DIRECT_DOFS, 2, 0)
    case, options = cantilever(2), PETSc.Options()

    def figures():
        result = cre.estimate(*case)
        output = cre.bound_output(ufl.TestFunction(case.uh.function_space)[1] * ufl.dx, *case)
        return result.error, result.lower_bound, output.upper, cre.EET(*case).estimate().error

    expected = figures()
    try:
        for key, value in HOSTILE.items():
            options[key] = value
        before = options.getAll()
        assert figures() == pytest.approx(expected, rel=1e-10)
        assert options.getAll() == before
    finally:
        for key in HOSTILE:
            del options[key]


def test_the_smoother_gets_its_options():
    rows = [COMM.rank]
    with running(COMM):
        matrix = petsc.symmetric_matrix(COMM, (1, COMM.size), *map(np.array, (rows, rows, [1.0])))
        solver = petsc.two_level(matrix, matrix.copy(), petsc.cholesky(matrix))
    assert solver.getPC().getMGSmoother(1).max_it == 1


@pytest.mark.serial
def test_blas_and_openmp_have_one_thread_inside_a_call_and_the_users_after(monkeypatch):
    try:
        openmp = ctypes.CDLL("libgomp.so.1")
    except OSError:
        pytest.skip("needs GNU OpenMP")
    # The package lists the pools once, perhaps before this test loaded its library.
    monkeypatch.setattr(call, "_thread_pools", call._thread_pools.__wrapped__)

    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    with threadpoolctl.threadpool_limits(2):
        before = threads()
        assert openmp.omp_get_max_threads() == 2
        with running(COMM):
            assert set(threads()) == {1} and openmp.omp_get_max_threads() == 1
        assert threads() == before


def interrupted_solve():
    class Identity:
        def mult(self, *_):
            signal.raise_signal(signal.SIGINT)

    solver = PETSc.KSP().create(MPI.COMM_SELF)
    matrix = PETSc.Mat().createPython([2, 2], Identity(), comm=MPI.COMM_SELF)
    solver.setOperators(matrix)
    solver.getPC().setType("none")
    x, b = matrix.createVecs()
    b.set(1)
    solver.solve(b, x)


def swallowed_interrupt():
    with suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


@pytest.mark.serial
@pytest.mark.parametrize("work", [interrupted_solve, swallowed_interrupt])
def test_ctrl_c_stays_a_keyboard_interrupt(work):
    # A job in the background starts with Ctrl-C ignored.
    original = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), running(COMM):
            work()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, original)
    assert cre.estimate(*cantilever()).guaranteed


@pytest.mark.serial
def test_a_call_works_off_the_main_thread():
    case = cantilever()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(cre.estimate, *case).result().error == cre.estimate(*case).error


@in_parallel
@pytest.mark.parametrize("member", LAZY_MEMBERS)
def test_a_rank_that_waits_says_why(member, monkeypatch):
    result, said = cre.EET(*cantilever()).estimate(), []

    def release_the_others(message):
        said.append(message)
        for rank in range(1, COMM.size):
            COMM.send(None, rank)

    if COMM.rank == 0:
        monkeypatch.setattr(ranks, "_PATIENCE_SECONDS", 0)
        monkeypatch.setattr(ranks, "say", release_the_others)
    else:
        COMM.recv(source=0)
    getattr(result, member)
    (message,) = COMM.bcast(said)
    assert f"rank 0 is still waiting for the others in Result.{member}" in message


@in_parallel
@pytest.mark.parametrize("member", LAZY_MEMBERS)
def test_ranks_that_meet_in_different_calls_are_refused(member):
    case = cantilever()
    result = cre.EET(*case).estimate()
    with pytest.raises(cre.CREError, match=f"Only some ranks have read Result.{member}"):
        if COMM.rank == 0:
            getattr(result, member)
        cre.estimate(*case)
    assert getattr(result, member)  # nothing is left half done


@pytest.mark.parametrize(
    ("limit", "message"),
    [(10, "unknowns, but this PETSc counts to 10. Use a PETSc"), (200, "Use more ranks, or a")],
)
def test_a_system_beyond_petscs_indices_is_refused(limit, message, monkeypatch):
    case = cantilever(n=8)
    monkeypatch.setattr(petsc, "_MOST_INDICES", limit)
    monkeypatch.setattr(
        _effort, "MOST_RANKS_FOR_OWN_CHOLESKY", 0
    )  # or one rank would assemble no matrix
    with pytest.raises(cre.CREError, match=f"{message}.* --with-64-bit-indices"):
        cre.estimate(*case)


@pytest.mark.serial
@pytest.mark.parametrize("integer", ["int64_t", "long", "__pyx_t_5scipy_blas_int"])
def test_a_lapack_with_other_integers_is_refused(integer):
    with pytest.raises(ImportError, match=f"dpotrf takes {integer}"):
        require_32_bit_integers("dpotrf", f"void (char *, {integer} *, double *)")
