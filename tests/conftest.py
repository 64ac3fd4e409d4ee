import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.register_assert_rewrite("problems")

TIERS = {"brief": {0}, "more": {1}, "long": {1, 2}, "all": {0, 1, 2}}


def world():
    """Starts MPI late, since workers would try to join that of the process that spawned them."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption(
        "--cases",
        choices=TIERS,
        default="brief",
        help="brief is for a newcomer, more is what CI adds, and long is all but brief",
    )


def tier_of(item, same, number, is_serial):
    """0, 1 or 2, for one of the `same` test's cases. The tests are numbered in their order."""
    marks = {mark.name for mark in item.iter_markers()}
    if is_serial:  # the site's build runs the notebooks
        return 2 if marks & {"slow", "notebook"} else 0 if item in (same[0], same[-1]) else 1
    if "slow" in marks or item is not same[-1]:
        return 2
    return 1 if number % 3 or "notebook" in marks else 0


def pytest_collection_modifyitems(config, items):
    # A test that is named by itself always runs.
    if any("::" in name for name in config.args):
        return
    # The process that spawns the workers collects nothing, so this starts no MPI in it.
    is_serial, tests, wanted = world().size == 1, {}, TIERS[config.getoption("--cases")]
    for item in items:
        if is_serial or not item.get_closest_marker("serial"):
            tests.setdefault((item.path, item.originalname), []).append(item)
    items[:] = [
        item
        for number, same in enumerate(tests.values())
        for item in same
        if tier_of(item, same, number, is_serial) in wanted
    ]


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    """The other ranks may be waiting for one that has failed, and would do so for ever."""
    has_failed = terminalreporter.stats.keys() & {"failed", "error"}
    if has_failed and "mpi4py.MPI" in sys.modules and world().size > 1:
        terminalreporter.flush()
        world().Abort(1)


def pytest_collectstart():
    world()  # some builds of DOLFINx need MPI loaded first
    from dolfinx.jit import DOLFINX_DEFAULT_JIT_OPTIONS as options

    # A worker may have to wait for a form that another is compiling. Ranks must never need to.
    if "PYTEST_XDIST_WORKER" in os.environ:
        options["timeout"] = (120, options["timeout"][1])


@pytest.fixture(autouse=True)
def collect_garbage_together():
    """A `LinearProblem`'s destructor is collective, so all ranks must collect it at one time."""
    if world().size > 1 and gc.isenabled():
        gc.disable()
        gc.freeze()  # what the imports made need not be scanned after every test
    yield
    if world().size > 1:
        gc.collect()


@pytest.fixture(autouse=True)
def start_without_earlier_options():
    from problems import forget_earlier_options

    forget_earlier_options()


@pytest.fixture
def shared_folder(tmp_path):
    """One temporary folder for all ranks."""
    return world().bcast(tmp_path)


@pytest.fixture
def mpirun():
    """Runs Python with some arguments on a number of ranks, and gives what they print."""
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    # Variables of this process's own MPI would make the new ranks try to join it.
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_", "PRTE_"))
    }
    environment |= {
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
    }

    def run(ranks, *arguments):
        command = [launcher, "-n", str(ranks), sys.executable, "-m", "mpi4py", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=400)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
