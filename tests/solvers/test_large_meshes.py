"""The solvers that large meshes get, forced on small ones whose answers are known."""

import io
import sys

import numpy as np
import panel
import pytest
from problems import (
    ESTIMATORS,
    VALUES,
    box,
    hooke,
    manufactured,
    reference_case,
    smooth_field,
    vector_space,
)

import dolfinx_cre as cre
from dolfinx_cre import _effort
from dolfinx_cre._runtime import progress
from dolfinx_cre._solvers import continuous
from dolfinx_cre._tractions import optimal


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(_effort, "DIRECT_DOFS", {2: 0, 3: 0})
    monkeypatch.setattr(_effort, "LARGE_MESH", 0)


@pytest.fixture
def no_rescue(monkeypatch):
    monkeypatch.setitem(_effort.RESCUE_DOFS, 2, 0)
    monkeypatch.setitem(_effort.RESCUE_DOFS, 3, 0)


@pytest.mark.parametrize("name", ["sensor", "plate"])
def test_multigrid_and_compact_storage(name, no_rescue):
    case = reference_case(name)
    result = cre.estimate(*case, tolerance=1e-3)
    assert result.guaranteed
    assert 1 <= result.error / VALUES[name]["best_split_stress_degree_1"] <= 1.001
    assert 0.98 <= result.lower_bound / VALUES[name]["error_at_least"] <= 1
    assert max(vars(cre.check_admissibility(result.stress, *case)).values()) < 1e-8


@pytest.mark.parametrize("degree", [1, 2])
def test_floating_body_and_correction(degree, no_rescue):
    a, L, uh, bcs = panel.solve_panel(*panel.create_panel(14), degree)
    error, exact = panel.true_error(a, uh), uh.x.array.copy()
    uh.x.array[:] *= 1 + 1e-6
    results = [run(a, L, uh, bcs) for run in ESTIMATORS.values()]
    assert results[0].guaranteed
    assert 0.6 * error < results[0].lower_bound < error < results[0].error
    # At a singularity, the others bound only the distance to a richer solution.
    assert all(result.error > results[0].lower_bound for result in results)
    uh.x.array[:] = exact
    assert results[1].error == pytest.approx(cre.EET(a, L, uh, bcs).estimate().error, rel=1e-6)


def test_stalled_iterations_are_rescued(monkeypatch):
    monkeypatch.setattr(_effort, "MULTIGRID_PATIENCE", 2)
    monkeypatch.setattr(_effort, "FACET_PATIENCE", 2)
    result = cre.estimate(*reference_case("lug_slivers"))
    assert result.guaranteed
    assert 1 - 1e-8 <= result.error / VALUES["lug_slivers"]["best_split_stress_degree_1"] <= 1.01


def test_stopping_early_is_looser_and_says_so(monkeypatch, no_rescue):
    monkeypatch.setattr(optimal, "_MOST_ITERATIONS", 2)
    result = cre.estimate(*reference_case("plate"))
    assert result.guaranteed
    assert result.error > 1.05 * VALUES["plate"]["best_split_stress_degree_1"]
    assert any("stopped early" in note for note in result.notes)


def test_a_failed_coarse_solve_clears_the_guarantee(monkeypatch):
    monkeypatch.setattr(continuous.ContinuousSystem, "solve", lambda _, forces, __: 0 * forces)
    result = cre.estimate(*reference_case("plate"))
    assert not result.guaranteed
    assert any("traction jumps" in note for note in result.notes)


@pytest.mark.serial
@pytest.mark.parametrize("tolerance", [0, np.inf])
def test_extreme_tolerances(tolerance, monkeypatch):
    monkeypatch.setattr(_effort, "lean_degree", lambda _: None)  # as on any mesh of this size
    msh = box("triangle", 4)
    case, error = manufactured(vector_space(msh), hooke(msh), smooth_field(msh))
    result = cre.estimate(*case, tolerance=tolerance)
    assert result.guaranteed
    assert error < result.error < (10 if tolerance else 1.05) * error


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_alone(is_terminal, monkeypatch):
    case, screen = reference_case("sensor"), io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    cre.estimate(*case)
    is_shown = is_terminal and case.uh.function_space.mesh.comm.rank == 0
    assert ("dolfinx_cre: reading the mesh" in screen.getvalue()) == is_shown
    assert screen.getvalue().endswith(" \r") == is_shown
