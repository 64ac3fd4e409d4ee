"""Checks the guarantees on seeded random problems, and exits with 1 if any fails.

    python tests/campaign/run.py --cases 10000 --workers 2
    python tests/campaign/run.py --cases 2500 --first 2500 --cells all
    python tests/campaign/run.py --first 123 --cases 1
    python tests/campaign/run.py --theme cubic --cells tetrahedron2

A seed gives the same case whenever --cells and --theme are the same. The seeds that the tests name
are those of --theme general. Under mpirun, all ranks share each case.
Every case is valid input, so a refusal counts as a failure, unless extreme data explain it.
"""

import argparse
import collections
import concurrent.futures
import functools
import multiprocessing
import os
import re
import sys
import tempfile
import time
import traceback
from pathlib import Path

# Threads only slow such small problems down. This must come before NumPy loads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[1] / "helpers"))

from mpi4py import MPI

import numpy as np
from checks import DEFAULT_FAMILIES, JIT_OPTIONS, Outcome, check, has_zones, is_as_if_large
from grids import FAMILIES
from recipes import family_of
from themes import THEMES, mix

PERCENTILES = (0, 5, 50, 95, 100)
PROGRESS_EVERY = 100


def cpu_seconds():
    """Those of the compiler included."""
    return sum(os.times()[:4])


def timed_check(seed, families, theme):
    """The outcome, the theme and the CPU time. A case that raises counts as violated."""
    start, comm = cpu_seconds(), MPI.COMM_WORLD
    family, theme = (family_of(seed, families), theme) if theme else mix(seed, families)
    try:
        # No two cases share a form, so thousands of them would only fill the user's cache.
        with tempfile.TemporaryDirectory() as folder:
            JIT_OPTIONS["cache_dir"] = (Path(comm.bcast(folder)), "")
            outcome = check(seed, [family], comm, theme)
            comm.barrier()
    except Exception as error:
        error.add_note(f"In the case of seed {seed}.")
        if comm.size > 1:
            raise  # the other ranks may be waiting
        fault = f"the campaign itself raised\n{traceback.format_exc()}"
        outcome = Outcome(seed, theme, family, False, False, [fault])
    return outcome, theme, cpu_seconds() - start


def run_cases(seeds, families, theme, workers):
    """Yields what `timed_check` gives for each seed, as soon as it is done."""
    work = functools.partial(timed_check, families=families, theme=theme)
    if workers == 1:
        yield from map(work, seeds)
        return
    # A fork would share this process's MPI.
    context = multiprocessing.get_context("spawn")
    pool = concurrent.futures.ProcessPoolExecutor(workers, context)
    try:
        # The costs of cases differ a hundredfold, so a worker takes one at a time.
        for done in concurrent.futures.as_completed([pool.submit(work, seed) for seed in seeds]):
            yield done.result()
    finally:
        pool.shutdown(cancel_futures=True)


def print_failures(outcome):
    lines = [f"  VIOLATION {text}" for text in outcome.violations]
    lines += [f"  REFUSAL {text}" for text in outcome.refusals]
    if lines:
        print(f"seed {outcome.seed}: {outcome.description}", *lines, sep="\n", flush=True)


def print_unguaranteed(outcomes):
    seeds = collections.defaultdict(list)
    for outcome in outcomes:
        for text in outcome.unguaranteed:
            seeds[re.sub(r"\d[\d.e+-]*", "#", text)[:110]].append(outcome.seed)
    for text, found in sorted(seeds.items()):
        print(f"{len(found)} unguaranteed, such as seeds {found[:6]}: {text}")


def print_sharpness(outcomes, families):
    outcomes = [x for x in outcomes if has_zones(x.seed) and not is_as_if_large(x.seed)]
    groups = {"all": outcomes}
    groups |= {name: [x for x in outcomes if x.family == name] for name in families}
    groups["stretched"] = [x for x in outcomes if x.is_stretched]
    groups["not stretched"] = [x for x in outcomes if not x.is_stretched]
    groups["exact error"] = [x for x in outcomes if x.is_exact]
    print(
        f"\nPercentiles {PERCENTILES} with default options. Where the error is not exact, a floor."
    )
    print(f"{'':16}{'cases':>6}{'θ / error':>50}{'lower / error':>50}  loosest seed")
    for name, group in groups.items():
        group = [x for x in group if np.isfinite(x.upper)]
        if group:
            table = np.percentile([(x.upper, x.lower) for x in group], PERCENTILES, axis=0)
            figures = "".join(f"{x:10.4g}" for x in table.T.ravel())
            print(f"{name:16}{len(group):6}{figures}  {max(group, key=lambda x: x.upper).seed}")


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=1, help="processes, without mpirun")
    parser.add_argument(
        "--cells",
        nargs="+",
        choices=[*FAMILIES, "all"],
        default=DEFAULT_FAMILIES,
        help="a final 2 means second-order geometry",
    )
    parser.add_argument(
        "--theme", choices=THEMES, help="by default a mix, with more of the cheaper cells"
    )
    options = parser.parse_args(arguments)
    if options.workers > 1 and MPI.COMM_WORLD.size > 1:
        parser.error("Use either mpirun or --workers.")
    families = FAMILIES if "all" in options.cells else tuple(options.cells)
    seeds = range(options.first, options.first + options.cases)
    prints, outcomes, seconds = MPI.COMM_WORLD.rank == 0, [], {}
    by_kind, start = collections.defaultdict(list), time.monotonic()
    for outcome, theme, spent in run_cases(seeds, families, options.theme, options.workers):
        outcomes.append(outcome)
        seconds[outcome.seed] = spent
        for kind in (f"theme {theme}", f"cells {outcome.family}"):
            by_kind[kind].append(spent)
        if prints:
            print_failures(outcome)
        if prints and len(outcomes) % PROGRESS_EVERY == 0:
            failed = sum(bool(x.violations or x.refusals) for x in outcomes)
            print(
                f"{len(outcomes)} of {len(seeds)} cases after {time.monotonic() - start:.0f} s, "
                f"{sum(seconds.values()):.0f} s of CPU; {failed} failed",
                flush=True,
            )
    outcomes.sort(key=lambda outcome: outcome.seed)
    violated = [x.seed for x in outcomes if x.violations]
    refused = [x.seed for x in outcomes if x.refusals]
    if prints:
        if len(outcomes) == 1:
            print(outcomes[0].description)
        print_sharpness(outcomes, families)
        print_unguaranteed(outcomes)
        for kind, spent in sorted(by_kind.items()):
            print(f"{kind}: {len(spent)} cases, at {np.mean(spent):.2f} s of CPU each")
        slowest = sorted(seconds, key=seconds.get, reverse=True)[:5]
        print(
            f"{len(outcomes)} cases in {sum(seconds.values()):.0f} s of CPU; the slowest:", end=" "
        )
        print(", ".join(f"seed {seed} ({seconds[seed]:.1f} s)" for seed in slowest))
        print(f"{sum(bool(x.unguaranteed) for x in outcomes)} with an unguaranteed result")
        print(f"{len(refused)} refused: {refused}\n{len(violated)} violated: {violated}")
    return int(bool(violated or refused))


if __name__ == "__main__":
    sys.exit(main())
