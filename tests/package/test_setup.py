"""How the make targets choose and create an environment, with stand-ins for conda and Python."""

import os
import shutil
import signal
import subprocess
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[2]
# Each program logs its call, and creates an environment whose Python succeeds in everything.
CONDA = """
echo "${0##*/} $*" >> "$HOME/log"
mkdir -p "$5/conda-meta" "$5/bin" "$5/include"
case $ENDING in fails) exit 1 ;; killed) kill -KILL $PPID; exit ;; esac
cp "$HOME/python" "$5/bin/python"
touch "$5/include/Python.h"
cp "$HOME/python" "$5/bin/cc"
"""
PYTHON = """
case $* in
*sysconfig*) echo "${0%/*}/../include" ;;
-) [ -z "$BROKEN" ] || [ -e "$HOME/installed" ] ;;
*is_installed.py*wheels) exit 1 ;;
"-m pip install"*) echo "pip $*" >> "$HOME/log"; touch "$HOME/installed" ;;
esac
"""
BASE_PYTHON = """
[ "$1" != - ] || exit 1
[ "$1 $2" = "-m venv" ] || exit 0
echo venv >> "$HOME/log"
mkdir -p "$3/bin" "$3/include"
cp "$HOME/python" "$3/bin/python"
cp "$HOME/python" "$3/bin/cc"
touch "$3/include/Python.h"
"""


class Machine:
    """A home folder, and a PATH that has neither DOLFINx nor a compiler nor apt."""

    def __init__(self, home):
        self.home, self.venv = home, home / "env"
        (home / "bin").mkdir()
        for tool in "bash cat cp dirname id mkdir rm touch".split():
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        self.add("bin/uname", 'if [ "$1" = -s ]; then echo Linux; else echo Linux x86_64; fi')
        self.add("bin/python3", BASE_PYTHON)
        self.add("python", PYTHON)

    def add(self, name, script):
        (self.home / name).write_text(f"#!/bin/sh\n{script}")
        (self.home / name).chmod(0o755)

    def run(self, script="setup.sh", *arguments, **variables):
        variables |= {"HOME": self.home, "PATH": self.home / "bin", "DOLFINX_CRE_VENV": self.venv}
        command = [self.home / "bin/bash", ROOT / "scripts" / script, *arguments]
        return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60)

    def calls(self):
        return [line.split()[0] for line in (self.home / "log").read_text().splitlines()]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("programs", ["micromamba mamba conda", "mamba conda", "conda"])
def test_the_environment_is_created_once_from_the_file(programs, machine):
    for name in programs.split():
        machine.add(f"bin/{name}", CONDA)
    assert [machine.run().returncode for _ in range(2)] == [0, 0]
    assert machine.calls() == programs.split()[:1]
    assert f"--file {ROOT.resolve() / 'environment.yml'}" in (machine.home / "log").read_text()
    compiler = machine.run("in-environment.sh", "bash", "-c", "command -v cc").stdout
    assert compiler.strip() == os.fspath(machine.venv / "bin/cc")


def test_a_conda_that_is_only_a_shell_function_is_found(machine):
    machine.add("conda", CONDA)
    assert machine.run(CONDA_EXE=machine.home / "conda").returncode == 0
    assert machine.calls() == ["conda"]


@pytest.mark.parametrize(("ending", "status"), [("fails", 1), ("killed", -signal.SIGKILL)])
def test_an_unfinished_environment_is_created_again(ending, status, machine):
    machine.add("bin/conda", CONDA)
    assert machine.run(ENDING=ending).returncode == status
    assert machine.venv.exists() == (ending == "killed")
    assert [machine.run().returncode for _ in range(2)] == [0, 0]
    assert machine.calls() == ["conda", "conda"]


@pytest.mark.parametrize("choice", ["", "none"])
def test_the_wheel_is_named_and_its_environment_is_kept(choice, machine):
    if choice:
        machine.add("bin/conda", CONDA)
    done = machine.run(BROKEN="until pip has run", DOLFINX_CRE_CONDA=choice)
    assert done.returncode == 0, done.stderr
    assert "dolfinx-solver-real" in done.stdout and "not from the FEniCS project" in done.stdout
    machine.add("bin/conda", CONDA)
    assert machine.run().returncode == 0
    assert machine.calls() == ["venv", "pip"]


def test_the_wheel_never_goes_into_a_conda_environment(machine):
    machine.add("bin/conda", CONDA)
    assert "does not load" in machine.run(BROKEN="yes").stderr
    assert machine.calls() == ["conda"]


def test_conda_supplies_every_requirement_of_the_package():
    """Otherwise pip might replace the NumPy that conda's binaries were solved for."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "environment.yml").read_text().splitlines()
    required = [*project["dependencies"], f"python{project['requires-python']}"]
    assert {f"  - {requirement}" for requirement in required} <= set(lines)
