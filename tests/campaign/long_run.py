"""Keeps many results, then remeshes many times, and exits with 1 if anything is lost.

mpirun -n 2 python tests/campaign/long_run.py --kept 5000 --meshes 1000
"""

import argparse
import gc
import re
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "helpers"))

from mpi4py import MPI

import numpy as np
from problems import box
from public_calls import CALLS, communicators_in_use, new_case

import dolfinx_cre as cre

COMM = MPI.COMM_WORLD
# The allocator's own growth stays below this many megabytes.
MOST_GROWTH = 30
# The calls that draw or refine take far longer than the rest, so only every so many steps has them.
DRAW_EVERY = 50


def in_use():
    """Communicators, and megabytes."""
    resident = re.search(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())
    return np.array([communicators_in_use(), int(resident[1]) / 1024])


def remesh(step, folder):
    case = new_case(box("triangle", 3, jitter=0.1, seed=step))
    result, *_ = (call(case) for call in CALLS.values())
    cre.mark(result.indicators, 0.5)
    str(cre.compare([result]))
    result.to_dict()
    if step % DRAW_EVERY == 0:
        msh = case.uh.function_space.mesh
        run = cre.adapt(lambda msh, *_: new_case(msh), msh, tolerance=0.9 * result.relative_error)
        cre.plot(result, filename=folder / "map.png")
        cre.report(run, folder / "report.html")


def growth(name, count, step):
    """From the end of the first tenth of the steps to the last."""
    for number in range(count):
        step(number)
        gc.collect()  # on all ranks at once, since DOLFINx's destructors are collective
        if number == count // 10:
            before = in_use()
    communicators, megabytes = np.max(COMM.allgather(in_use() - before), axis=0)
    if COMM.rank == 0:
        print(
            f"{count} {name}: {communicators:+.0f} communicators, {megabytes:+.0f} MB", flush=True
        )
    return communicators, megabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kept", type=int, default=5000)
    parser.add_argument("--meshes", type=int, default=1000)
    options = parser.parse_args()
    case, kept = new_case(box("triangle", 3)), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(COMM.bcast(name))
        remesh(0, folder)
        gc.disable()
        gc.freeze()
        lost, megabytes = growth("meshes", options.meshes, lambda step: remesh(step, folder))

    def keep(_):
        kept.append(cre.estimate(*case, bracket=np.inf))
        gc.freeze()

    held, _ = growth("kept results", options.kept, keep)
    return int(lost > 0 or held > 0 or megabytes > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
