import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.register_assert_rewrite("problems")


def world():
    """Starts MPI late, since workers would try to join that of the process that spawned them."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption(
        "--cases",
        choices=["brief", "long", "all"],
        default="brief",
        help="brief takes four cases of each test, or two under mpirun, and leaves out slow tests "
        "and the notebooks in serial; long runs only the rest",
    )


def pytest_collection_modifyitems(config, items):
    # A test that is named by itself always runs.
    if config.getoption("--cases") == "all" or any("::" in name for name in config.args):
        return
    # The process that spawns the workers collects nothing, so this starts no MPI in it.
    is_serial, cases = world().size == 1, {}
    marks = {"slow", "notebook" if is_serial else "serial"}
    kept = [x for x in items if not marks & {mark.name for mark in x.iter_markers()}]
    for item in kept:
        cases.setdefault((item.path, item.originalname), []).append(item)
    most, brief = 4 if is_serial else 2, set()
    for same in cases.values():  # evenly from the first case to the last
        brief |= {same[(len(same) - 1) * k // (most - 1)] for k in range(most)}
    wants_brief = config.getoption("--cases") == "brief"
    items[:] = [item for item in items if (item in brief) == wants_brief]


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
