"""Numba's cache, the notice of a first call, and the command that compiles ahead."""

import os
import shutil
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


@pytest.fixture
def release(tmp_path):
    """A package of the real `_kernels`, and a kernel that uses another file's constant."""
    package = tmp_path / "dolfinx_cre"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "dolfinx_cre/_kernels", package / "_kernels", ignore=ignored)
    files = {
        "__init__.py": "",
        "_runtime.py": "say = lambda message: print('notice:', message)",
        "constant.py": "VALUE = 1",
        "loop.py": "from ._kernels.jit import kernel\nfrom .constant import VALUE\n"
        "@kernel\ndef value(x):\n    return VALUE",
    }
    for name, text in files.items():
        (package / name).write_text(text)
    return package


def run(release, cache="", pin="", prelude=""):
    """The kernel's value, and the number of notices for its two signatures."""
    variables = {"NUMBA_CACHE_DIR": str(cache), "DOLFINX_CRE_CACHE_KEY": pin}
    code = f"{prelude}\nfrom dolfinx_cre.loop import value; value(0.0); print(value(0))"
    printed = python(code, release.parent, PYTHONDONTWRITEBYTECODE="1", **variables).stdout
    return int(printed.split()[-1]), printed.count("python -m dolfinx_cre compile")


def test_the_cache_follows_the_contents_of_every_file(release, tmp_path):
    assert run(release) == (1, 1)
    # An image's layers change the files' times, and its user may have to write elsewhere.
    os.utime(release / "loop.py", (1e9, 1e9))
    assert run(release, cache=tmp_path / "elsewhere") == (1, 0)
    (release / "constant.py").write_text("VALUE = 2")
    assert run(release) == (2, 1)
    files = list(release.rglob("*.nbc"))
    assert len(files) == 2
    files[0].write_bytes(files[0].read_bytes()[:100])
    assert run(release) == (2, 1)


def test_a_pinned_key_follows_only_the_kernels_own_file(release):
    assert run(release, pin="editing") == (1, 1)
    (release / "constant.py").write_text("VALUE = 2")
    assert run(release, pin="editing") == (1, 0)
    with (release / "loop.py").open("a") as file:
        file.write(" + 1")
    assert run(release, pin="editing") == (3, 1)


OTHER_ENVIRONMENTS = [
    "import numba; numba.__version__ += '.other'",
    "import numba, numpy; numpy.__version__ += '.other'",
    "import numba, sys; sys.implementation.cache_tag += 'other'",
    "import os; os.environ['NUMBA_CPU_NAME'] = 'generic'",
]


def test_environments_keep_each_others_kernels_until_the_source_changes(release):
    assert run(release) == (1, 1)
    for number, prelude in enumerate(OTHER_ENVIRONMENTS, 2):
        assert run(release, prelude=prelude) == (1, 1)
        assert len(list(release.rglob("*.nbc"))) == 2 * number
    assert run(release) == run(release, prelude=OTHER_ENVIRONMENTS[0]) == (1, 0)

    old = set(release.rglob("*.nbc"))
    bytecode = release / "__pycache__/loop.other.pyc"
    bytecode.touch()
    (release / "constant.py").write_text("VALUE = 2")
    assert run(release) == (2, 1)
    new = set(release.rglob("*.nbc"))
    assert len(new) == 2 and not new & old and bytecode.exists()
