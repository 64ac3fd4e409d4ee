"""The line that a long call shows."""

import ast
import sys
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import panel
import pytest

import dolfinx_cre as cre
from dolfinx_cre._runtime import progress

COMM = MPI.COMM_WORLD


@pytest.fixture
def outputs(monkeypatch):
    """Stands in for a notebook: each output is the list of the texts that it has had."""
    found = []

    def display(bundle, **_):
        found.append(texts := [bundle["text/plain"]])
        return SimpleNamespace(update=lambda bundle, **_: texts.append(bundle["text/plain"]))

    shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    return found


@pytest.mark.parametrize(
    ("call", "activity"),
    [
        (cre.estimate, "finding the best forces between cells"),
        (cre.reference_error, "solving the reference problem"),
    ],
)
def test_a_notebook_gets_one_line_that_is_erased(call, activity, outputs, monkeypatch):
    case = panel.solve_panel(*panel.create_panel(4))
    monkeypatch.setattr(progress, "_QUIET_SECONDS", float("inf"))
    call(*case)
    assert outputs == []
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    call(*case)
    assert len(outputs) == (COMM.rank == 0)
    (texts,) = COMM.bcast(outputs)
    assert texts[0] == "dolfinx_cre: reading the mesh" and texts[-1] == ""
    assert f"dolfinx_cre: {activity}" in texts


def test_a_long_run_tells_of_each_step(capsys, monkeypatch, request):
    msh, tags = panel.create_panel()

    def run():
        options = {"facet_tags": tags, "tolerance": 0.01, "max_steps": 2}
        return cre.adapt(lambda msh, _, tags: panel.solve_panel(msh, tags), msh, **options).history

    monkeypatch.setattr(progress, "_QUIET_RUN_SECONDS", float("inf"))
    run()
    assert "step" not in capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET_RUN_SECONDS", 0)
    history, lines = run(), capsys.readouterr().err.splitlines()
    assert len(lines) == 3 * (COMM.rank == 0)
    for number, (line, step) in enumerate(zip(COMM.bcast(lines), history, strict=True)):
        assert f"step {number}, {step.cells} cells" in line and "the target needs about" in line

    outputs = request.getfixturevalue("outputs")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", float("inf"))
    run()
    (texts,) = COMM.bcast(outputs)
    assert [text.count("step") for text in texts] == [1, 2, 3, 0] and not capsys.readouterr().err


def test_a_long_step_shows_at_once_and_a_refusal_erases_it(outputs):
    with pytest.raises(cre.CREError), progress.showing_progress(COMM):
        with progress.phase("reference solve", is_long=True):
            raise cre.CREError
    assert COMM.bcast(outputs) == [["dolfinx_cre: solving the reference problem", ""]]


@pytest.mark.serial
def test_every_phase_has_plain_words():
    names = {
        node.args[0].value
        for path in Path(cre.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "phase"
    }
    assert "mesh" in names and names <= progress._ACTIVITIES.keys()
