"""Numba's cache, the notice of a first call, and the command that compiles ahead."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[2]
COMPILE_AND_LIST_THE_REST = """
import runpy, sys
from numba.core.dispatcher import Dispatcher
sys.argv[1:] = ["compile"]
runpy.run_module("dolfinx_cre", run_name="__main__")
modules = [module for name, module in sys.modules.items() if name.startswith("dolfinx_cre")]
loops = {x for module in modules for x in vars(module).values() if isinstance(x, Dispatcher)}
kernels = [x for x in loops if not x.targetoptions.get("no_cpython_wrapper")]
print(len(kernels) > 10, [x.__name__ for x in kernels if not x.signatures])
"""


def python(code, folder, **variables):
    """Variables of this process's own MPI would make the new one try to join it."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_", "PRTE_"))}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=kept | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_the_command_compiles_every_kernel():
    """If this lists a new kernel, give `compile_kernels` a problem that needs it."""
    assert python(COMPILE_AND_LIST_THE_REST, ROOT).stdout.splitlines()[-1] == "True []"
