import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

# Some builds of DOLFINx need MPI loaded first.
from mpi4py import MPI

import pytest

pytest.register_assert_rewrite("problems")


@pytest.fixture(autouse=True)
def collect_garbage_together():
    """A `LinearProblem`'s destructor is collective, so all ranks must collect it at one time."""
    if MPI.COMM_WORLD.size > 1 and gc.isenabled():
        gc.disable()
        gc.freeze()  # what the imports made need not be scanned after every test
    yield
    if MPI.COMM_WORLD.size > 1:
        gc.collect()


@pytest.fixture
def shared_folder(tmp_path):
    """One temporary folder for all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def mpirun():
    """Runs Python with some arguments on a number of ranks, and gives what they print."""
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    # Variables of this process's own MPI would make the new ranks try to join it.
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_", "PRTE_"))
    }
    environment |= {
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
