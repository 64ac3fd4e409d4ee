"""A run that cannot meet its target stops, says why, and keeps its steps."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import box, facets_where, hold, on_plane, sagging, solve

import dolfinx_cre as cre
from dolfinx_cre._adapt import budget


def failing_at(step, fail):
    meshes = []

    def solve(msh, *_):
        meshes.append(msh)
        case = sagging(msh)
        return fail(case) if len(meshes) == step + 1 else case

    return solve, meshes


def without_bcs(case):
    return case._replace(bcs=[])


def raising(exception):
    def fail(_):
        raise exception

    return fail


def test_a_later_refusal_returns_the_steps_before_it():
    solve, meshes = failing_at(2, without_bcs)
    with pytest.warns(cre.CREWarning, match="returns its first 2 steps. The body .* can move"):
        run = cre.adapt(solve, box("triangle", 3), tolerance=1e-3)
    assert (run.stopped_by, run.converged, len(run.history)) == ("refusal", False, 2)
    assert run.msh is run.uh.function_space.mesh is meshes[1]
    assert run.result.error == run.history[-1].error
    assert "can move freely" in run.refusal == run.to_dict()["refusal"]
    assert "can move freely" in " ".join(str(run).split())


def test_a_refusal_of_the_first_mesh_is_raised():
    with pytest.raises(cre.CREError, match="can move freely"):
        cre.adapt(failing_at(0, without_bcs)[0], box("triangle", 3), tolerance=1e-3)


def test_an_interrupt_keeps_the_steps():
    solve, _ = failing_at(2, raising(KeyboardInterrupt))
    if MPI.COMM_WORLD.size == 1:
        with pytest.warns(cre.CREWarning, match="interrupted"):
            run = cre.adapt(solve, box("triangle", 3), tolerance=1e-3)
    else:
        with pytest.raises(KeyboardInterrupt) as caught:
            cre.adapt(solve, box("triangle", 3), tolerance=1e-3)
        run = caught.value.run
    assert (run.stopped_by, run.converged, len(run.history)) == ("interrupt", False, 2)


def test_any_other_exception_carries_them():
    with pytest.raises(MemoryError) as caught:
        cre.adapt(failing_at(2, raising(MemoryError))[0], box("triangle", 3), tolerance=1e-3)
    assert len(caught.value.run.history) == 2 and not caught.value.run.converged


def test_no_step_begins_that_would_end_after_max_seconds(monkeypatch):
    """The clock is one that only the solves move, by a second for each cell."""
    now = [0.0]
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: now[0]))

    def solve(msh, *_):
        now[0] += msh.topology.index_map(2).size_global
        return sagging(msh)

    def run(max_seconds):
        return cre.adapt(solve, box("triangle", 3), tolerance=1e-3, max_seconds=max_seconds)

    stopped = run(200)
    cells, seconds = zip(*((x.cells, x.seconds) for x in stopped.history), strict=True)
    assert stopped.stopped_by == "max_seconds" and not stopped.converged
    assert list(seconds) == np.cumsum(cells).tolist() and seconds[-1] <= 200
    longer = run(1000).history
    assert longer[: len(cells)] == stopped.history and longer[len(cells)].seconds > 200
    assert "The target needs about" in str(stopped) and len(run(0).history) == 1
    for bad in (-1, np.nan, "1", True):
        with pytest.raises(cre.InputError, match="max_seconds must be"):
            run(bad)


def test_a_point_that_the_first_mesh_accepts_stays_accepted():
    output = cre.outputs.value((1.0004, 1.0), component=1, radius=0.3)

    def solve(msh, *_):
        return output, *sagging(msh)

    run = cre.adapt(solve, box("quadrilateral", 2), relative_width=0, max_steps=3)
    assert run.stopped_by == "max_steps" and run.result.guaranteed
    with pytest.raises(cre.InputError, match="outside the body"):
        cre.bound_output(*solve(run.msh))


def test_an_output_that_is_zero_to_round_off_stops_the_run():
    def solve(msh, *_):
        reaction = cre.outputs.reaction(facets_where(msh, on_plane(0, 0)), component=0)
        return reaction, *sagging(msh, degree=2)

    with pytest.warns(cre.CREWarning, match="round-off.*output_width"):
        run = cre.adapt(solve, box("triangle", 3), relative_width=0.01)
    assert (run.stopped_by, run.converged, len(run.history)) == ("round_off", False, 1)
    assert cre.adapt(solve, box("triangle", 3), relative_width=0.01, output_width=1e-6).converged


def test_an_output_that_is_zero_by_symmetry_is_warned_of():
    def solve(msh, *_):
        case = sagging(msh)
        return case.uh[0] * ufl.dx, *case

    with pytest.warns(cre.CREWarning, match="keeps holding zero.*output_width"):
        cre.adapt(solve, box("triangle", 3), relative_width=0.01, max_steps=4)


def test_an_exact_solution_stops_a_run_for_a_tolerance_below_round_off():
    def solve_exactly(msh, *_):
        space = fem.functionspace(msh, ("Lagrange", 2))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return solve(a, v * ufl.dx, [hold(space, on_plane(0, 0))])

    with pytest.warns(cre.CREWarning, match="round-off"):
        run = cre.adapt(solve_exactly, box("triangle", 3), tolerance=np.finfo(float).tiny)
    assert run.stopped_by == "round_off" and len(run.history) == 1
