"""The methods page leads from the paper's equations to code, and the reference values check out."""

import functools
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[2]
SECTION = (ROOT / "docs" / "methods.md").read_text("utf-8").partition("## From equation to")[2]
ROWS = [line.split("|")[1:-1] for line in SECTION.splitlines() if line.startswith("| (")]


def test_every_function_in_the_table_exists():
    assert len(ROWS) >= 20
    for _, _, functions in ROWS:
        names = re.findall(r"`([\w/]+)\.py` `([\w.]+)`", functions)
        assert 2 * len(names) == functions.count("`") / 2 > 0
        for path, name in names:
            module = importlib.import_module("dolfinx_cre." + path.replace("/", "."))
            assert callable(functools.reduce(getattr, name.split("."), module))


def test_the_independent_implementation_gives_the_stored_values():
    command = [sys.executable, ROOT / "tests" / "data" / "regenerate.py", "--meshes", "sensor"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("agrees") == 14
