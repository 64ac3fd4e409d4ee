"""A user's mypy knows what the public calls return."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
from typing import Any, assert_type

import numpy as np

import dolfinx_cre as cre


def review(a: Any, L: Any, uh: Any, bcs: Any, msh: Any) -> None:
    point, force = cre.outputs.stress((0, 1)), cre.outputs.reaction(np.arange(3))
    assert_type(cre.estimate(a, L, uh, bcs), cre.Result)
    assert_type(cre.bound_output(point, a, L, uh, bcs), cre.PointBound)
    assert_type(cre.bound_output(force, a, L, uh, bcs), cre.OutputBound)
    assert_type(cre.bound_output([point, force], a, L, uh, bcs), list[cre.OutputBound])
    assert_type(cre.hot_spots(a, L, uh, bcs), list[cre.PointBound])
    case = cre.Model(a, bcs).load_case(L, uh)
    assert_type(1.5 * case - case / 2, cre.LoadCase)
    assert_type(case.bound_output(point).fit_error, float)
    assert_type(cre.adapt(lambda *_: case, msh, tolerance=0.1).history[0], cre.Step)
    assert_type(cre.reference_error(a, L, uh, bcs), cre.Reference)
    case.bound_output(force).radius  # type: ignore[attr-defined]
    case.estimate(braket=1.05)  # type: ignore[call-arg]
"""


@pytest.mark.serial
def test_a_script_is_checked(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--warn-unused-ignores", tmp_path / "script.py"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stdout
