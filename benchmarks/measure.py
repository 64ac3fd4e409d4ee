"""Time some estimators against the user's solve on one mesh, and print the figures as JSON."""

import argparse
import contextlib
import ctypes
import gc
import itertools
import json
import re
import time
from pathlib import Path

from mpi4py import MPI

import cases
import dolfinx
from petsc4py import PETSc
from structures import solve

import dolfinx_cre as cre
from dolfinx_cre._mesh.exchange import Traffic

WORLD = MPI.COMM_WORLD
EVENTS = itertools.count()
PETSc.Log.begin()
SOURCE = "".join(path.read_text() for path in Path(cre.__file__).parent.rglob("*.py"))
PHASES = sorted(set(re.findall(r'phase\("(.+?)"\)', SOURCE)))
METHODS = {
    "estimate": cre.estimate,
    "EET": lambda *case: cre.EET(*case).estimate(),
    "EET J2": lambda *case: cre.EET(*case, cost="J2").estimate(),
    "EESPT": lambda *case: cre.EESPT(*case).estimate(),
    "EESPT J2": lambda *case: cre.EESPT(*case, cost="J2").estimate(),
    "SPET": lambda *case: cre.SPET(*case).estimate(),
    "EET ufl": lambda *case: cre.EET(*case, backend="ufl").estimate(),
    "SPET ufl": lambda *case: cre.SPET(*case, backend="ufl").estimate(),
}


def resident_bytes(field):
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", status)[1])


def phase_seconds():
    seconds = {}
    for name in PHASES:
        with contextlib.suppress(RuntimeError):  # it has not run yet
            wall = dolfinx.common.timing(f"CRE: {name}")[1]  # DOLFINx 0.9 gives a float
            seconds[name] = wall if isinstance(wall, float) else wall.total_seconds()
    return seconds


@contextlib.contextmanager
def measured(comm):
    """Wall time, phases, the ranks' peaks of memory, and the busiest rank's traffic."""
    figures = {}
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)  # or freed memory would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    before, phases = resident_bytes("VmRSS"), phase_seconds()
    Traffic.messages = Traffic.bytes = 0
    event = PETSc.Log.Event(f"measured {next(EVENTS)}")
    comm.barrier()
    start = time.perf_counter()
    with event:
        yield figures
    figures["seconds"] = comm.allreduce(time.perf_counter() - start, MPI.MAX)
    figures["added_bytes"] = comm.allreduce(resident_bytes("VmHWM") - before)
    figures["peak_bytes"] = comm.allreduce(resident_bytes("VmHWM"))
    # PETSc counts each message where it is sent and where it arrives.
    logged = event.getPerfInfo()
    messages = Traffic.messages + logged["numMessages"] / 2
    figures["messages"] = round(comm.allreduce(messages, MPI.MAX))
    figures["sent_bytes"] = comm.allreduce(Traffic.bytes + logged["messageLength"] / 2, MPI.MAX)
    figures["phases"] = {
        k: v - phases.get(k, 0) for k, v in phase_seconds().items() if v > phases.get(k, 0)
    }


def run(name, refinement, degree, methods, comm):
    msh, tags = cases.create_mesh(name, refinement, comm)
    a, L, bcs = cases.create_problem(name, msh, tags, degree)
    found = {"cells": msh.topology.index_map(msh.topology.dim).size_global}
    with measured(comm) as found["solve"]:
        uh = solve(a, L, bcs)
    for method in methods:
        if method == "P2 solve":
            with measured(comm) as found[method]:
                solve(*cases.create_problem(name, msh, tags, degree + 1))
        elif method == "lower bound":
            result = cre.EET(a, L, uh, bcs).estimate()  # it computes none ahead
            with measured(comm) as found[method]:
                found[method]["error"] = result.lower_bound
            del result
        else:
            with measured(comm) as found[method]:
                found[method]["error"] = METHODS[method](a, L, uh, bcs).error
    return found


def run_alone(*case):
    """Run on rank 0, while the others sleep and so leave it the machine."""
    found = run(*case, MPI.COMM_SELF) if WORLD.rank == 0 else None
    finished = WORLD.Ibarrier()
    while not finished.Test():
        time.sleep(0.1)
    return WORLD.bcast(found)


def fastest(runs, keys):
    """The least time and the most memory of each, and the times of all rounds."""
    best = {"cells": runs[0]["cells"]}
    for key in keys:
        best[key] = dict(
            min((found[key] for found in runs), key=lambda figures: figures["seconds"])
        )
        best[key]["added_bytes"] = max(found[key]["added_bytes"] for found in runs)
        best[key]["rounds"] = [found[key]["seconds"] for found in runs]
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("structure", choices=[*cases.STRUCTURES, "hexahedra"])
    parser.add_argument("refinements", help="one, or several with commas; these take turns")
    parser.add_argument("methods", nargs="+", choices=[*METHODS, "P2 solve", "lower bound"])
    parser.add_argument("--degree", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=1, help="keep the fastest of this many")
    parser.add_argument("--alone", action="store_true", help="then run each on rank 0 alone")
    options = parser.parse_args()
    sizes = [float(text) for text in options.refinements.split(",")]

    def runs(size):
        case = options.structure, size, options.degree, options.methods
        return [run(*case, WORLD), *([run_alone(*case)] if options.alone else [])]

    runs(0.15)  # loads all compiled code
    rounds = [[found for size in sizes for found in runs(size)] for _ in range(options.repeats)]
    best = [fastest(same, ("solve", *options.methods)) for same in zip(*rounds, strict=True)]
    if WORLD.rank == 0:
        print(json.dumps(best if len(best) > 1 else best[0]))


if __name__ == "__main__":
    main()
