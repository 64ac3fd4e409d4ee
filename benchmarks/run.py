"""Measure the figures of docs/performance.md. Run it on a machine that is doing nothing else.

Every case has its own process, with one thread per rank.
"""

import argparse
import json
import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
PAGES = [HERE.parent / "docs" / name for name in ("performance.md", "guarantee.md")]
# Refinements that give about these numbers of cells.
PLATE_25K, PLATE_60K, PLATE_250K, PLATE_1M, SENSOR_150K = 1.02, 1.4, 2.3, 3.69, 3.6
FOUR = ["estimate", "EET", "EESPT", "SPET"]
_done = {}


def launch(script, *arguments, **options):
    return launch_for_lines(script, *arguments, **options)[-1]


def launch_for_lines(script, *arguments, ranks=1, **variables):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | variables
    if ranks > os.cpu_count():  # a waiting rank must give up its core
        environment |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, HERE / script, *map(str, arguments)]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return [json.loads(line) for line in output.stdout.splitlines() if line[:1] in ("{", "[")]


def measure(structure, refinement, methods, ranks=1, degree=1, repeats=1, flags=()):
    key = structure, refinement, *methods, "--degree", degree, "--repeats", repeats, *flags
    if (key, ranks) not in _done:
        _done[key, ranks] = launch("measure.py", *key, ranks=ranks)
    return _done[key, ranks]


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def ratio(found, method):
    return f"{found[method]['seconds'] / found['solve']['seconds']:.1f}"


def paired_ratio(slow, fast):
    """The median and the range over the rounds, each of which times both back to back."""
    ratios = [x / y for x, y in zip(slow["rounds"], fast["rounds"], strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.1f} to {max(ratios):.1f})"


def micros(found, seconds):
    return f"{1e6 * seconds / found['cells']:.0f}"


def kilobytes(found, method):
    return f"{found[method]['added_bytes'] / found['cells'] / 1e3:.1f}"


def plates(method):
    """By refinement. The sizes take turns in one process, because the machine's speed drifts."""
    sizes = [PLATE_25K, PLATE_60K, PLATE_250K]
    methods, repeats = (["SPET"], 2) if method == "SPET" else (FOUR[:3], 3)
    found = measure("plate", ",".join(map(str, sizes)), methods, repeats=repeats)
    return dict(zip(sizes, found, strict=True))


def cost():
    rows = []
    for size in (PLATE_60K, PLATE_250K):
        found = plates("estimate")[size]
        ratios = [ratio(plates(method)[size], method) for method in FOUR]
        rows.append(
            ["Plate, P1", f"{found['cells']:,}", micros(found, found["solve"]["seconds"]), *ratios]
        )
    for name, found in (
        ("Sensor, P1 triangles", measure("sensor", SENSOR_150K, FOUR, repeats=2)),
        ("Plate, P2", measure("plate", PLATE_25K, FOUR, degree=2)),
        ("Distorted hexahedra, Q1", measure("hexahedra", 1.0, FOUR)),
    ):
        ratios = [ratio(found, method) for method in FOUR]
        rows.append(
            [name, f"{found['cells']:,}", micros(found, found["solve"]["seconds"]), *ratios]
        )
    return table(["Problem", "Cells", "Solve, µs per cell", *FOUR], rows)


def variants():
    rows = []
    for size, methods in (
        (PLATE_60K, ["P2 solve", "lower bound", "EET J2", "EESPT J2"]),
        (0.5, ["EET", "EET ufl", "SPET", "SPET ufl"]),
    ):
        found = measure("plate", size, methods)
        for method in methods:
            rows.append(
                [
                    method,
                    f"{found['cells']:,}",
                    micros(found, found[method]["seconds"]),
                    ratio(found, method),
                ]
            )
    return table(["On the plate, P1", "Cells", "µs per cell", "Over the solve"], rows)


def phases():
    found = plates("estimate")[PLATE_250K]
    names = sorted({name for method in FOUR[:2] for name in found[method]["phases"]})
    rows = [
        [name, *(f"{1e6 * found[m]['phases'].get(name, 0) / found['cells']:.1f}" for m in FOUR[:2])]
        for name in names
    ]
    return table([f"Phase, µs per cell at {found['cells']:,} cells", *FOUR[:2]], rows)


def scaling():
    rows = []
    for method in ("solve", *FOUR):
        small, middle, large = plates(method).values()
        growth = large[method]["seconds"] / small[method]["seconds"]
        memory = [kilobytes(found, method) for found in (small, middle, large)]
        rows.append([method, f"{growth:.1f}", *memory])
    sizes = [f"kB per cell at {found['cells']:,}" for found in (small, middle, large)]
    heading = f"Time for {large['cells'] / small['cells']:.1f} × the cells"
    return table(["Method", heading, *sizes], rows)


def speedup():
    """One rank and two take turns in one job. The solve shows what the machine allows."""
    rows = []
    for size, methods in ((PLATE_60K, FOUR), (PLATE_250K, FOUR[:3])):
        two, one = measure("plate", size, methods, ranks=2, repeats=5, flags=["--alone"])
        gains = [
            paired_ratio(one[name], two[name]) if name in one else "not run"
            for name in ("solve", *FOUR)
        ]
        rows.append([f"{one['cells']:,}", *gains])
    return table(["Speed-up on two ranks, by cells", "solve", *FOUR], rows)


def million():
    found = measure("plate", PLATE_1M, FOUR[:2], ranks=2)
    rows = [
        [name, f"{found[name]['seconds']:.0f}", f"{found[name]['peak_bytes'] / 1e9:.1f}"]
        for name in ("solve", *FOUR[:2])
    ]
    return table(
        [f"{found['cells']:,} cells on two ranks", "Seconds", "Peak of both processes, GB"], rows
    )


def everyday():
    rows = []
    for name in launch("everyday_cases.py"):
        found = launch("everyday.py", name)
        bracket, richer = found["bracket"], found["richer"]
        rows.append(
            [
                name + ("" if bracket["proven"] else " (not guaranteed)"),
                f"{found['cells']:,}",
                f"{bracket['width']:.3f}" if bracket["width"] < math.inf else "no error",
                f"{bracket['seconds']:.1f}",
                ratio(found, "bracket"),
                *(f"{bracket[x] / richer[x]:.2f}" for x in ("seconds", "added_bytes")),
            ]
        )
        print(rows[-1], file=sys.stderr)
    columns = ["θ / lower", "Seconds", "Solves", "Time over degree + 1", "Memory over degree + 1"]
    return table(["Problem", "Cells", *columns], rows)


def asked():
    rows = []
    for name in ("Block, P1", "Bracket, P2", "Sheet, P2", "Distorted hexahedra, Q2"):
        found = launch("everyday.py", name, "--bracket", 1.05)
        rows.append([name, f"{found['bracket']['width']:.3f}", ratio(found, "bracket")])
    return table(["With `bracket=1.05`", "θ / lower", "Solves"], rows)


def parts():
    """Seeds below 1000 are for tuning. Runs under a second count only for their width."""
    runs = []
    for first in range(1000, 1100, 20):
        runs += launch_for_lines("survey.py", "cost", *range(first, first + 20))
        print(*map(json.dumps, runs[-20:]), sep="\n", file=sys.stderr, flush=True)
    slow = [run for run in runs if run["found"]["seconds"] >= 1]
    rows = []
    for label, some, figure in (
        ("θ / lower", runs, lambda x: x["found"]["width"]),
        ("Time over degree + 1", slow, lambda x: x["found"]["seconds"] / x["other"]["seconds"]),
        (
            "Memory over degree + 1",
            slow,
            lambda x: x["found"]["added_bytes"] / x["other"]["added_bytes"],
        ),
    ):
        figures, worst = sorted(map(figure, some)), max(some, key=figure)
        levels = statistics.median(figures), figures[math.ceil(0.95 * len(some)) - 1], figures[-1]
        rows.append([label, len(some), *(f"{x:.2f}" for x in levels), worst["recipe"]])
    proven = sum(run["found"]["proven"] for run in runs)
    header = [f"{proven} of {len(runs)} guaranteed", "Parts", "Median", "95th percentile", "Worst"]
    return table([*header, "The worst part"], rows)


def large_parts():
    names, rows = ["solid", "stretched", "wall", "stretched wall", "plane"], []
    sizes = launch_for_lines("survey.py", "growth", *names)
    for run, shared in zip(
        sizes, launch_for_lines("survey.py", "ranks", *names, ranks=2), strict=True
    ):
        found, small = run["found"], run["other"]
        # Gmsh gives about the cells that it is asked for, so the growth is scaled to ten times.
        power = math.log(10) / math.log(found["cells"] / small["cells"])
        growth = (f"{(found[x] / small[x]) ** power:.1f}" for x in ("seconds", "added_bytes"))
        gain = shared["other"]["seconds"] / shared["found"]["seconds"]
        name = run["recipe"].removeprefix("elastic, ").split(", uniform")[0]
        rows.append([name, f"{small['cells']:,} to {found['cells']:,}", *growth, f"{gain:.2f}"])
    columns = ["Time for 10 × the cells", "Memory for 10 × the cells", "Speed-up on two ranks"]
    return table(["Part", "Cells", *columns], rows)


def bent_cost():
    rows = [[name, f"{ratio:.1f}"] for name, ratio in launch("bent.py", "costs").items()]
    return table(["All cells bent", "Time over straight cells"], rows)


def bent_sharpness():
    found = launch("bent.py", "sharpness")
    rows = [[name, *(f"{x:.2f}" for x in ratios)] for name, ratios in found.items()]
    return table(["θ / error, two cells a side", "Quarter of a tube", "Wavy block"], rows)


def load_cases():
    rows = []
    for name in launch("load_cases.py"):
        found = launch("load_cases.py", name)
        problem = f"{name}, {found.pop('cells'):,} cells"
        for result, x in found.items():
            further = f"{min(x['further']):.2f} to {max(x['further']):.2f}"
            shares = (f"{x[key]:.2g}" for key in ("first combination", "combination"))
            rows.append([problem, result, f"{x['separate']:.2f}", further, *shares])
            problem = ""
    columns = ["Separate, seconds", "Further case", "First combination", "Further combination"]
    return table(["Problem", "Result", *columns], rows)


def sharpness():
    rows = [
        [name, *(f"{x:.3f}" for x in ratios)] for name, ratios in launch("sharpness.py").items()
    ]
    return table(["Case", "θ / error", "Lower bound / error"], rows)


def kernels():
    rows = [[name, f"{x['plain'] / x['ours']:.1f}"] for name, x in launch("kernels.py").items()]
    return table(["Fast path", "Gain"], rows)


def compiling():
    rows = []
    for method in FOUR:
        with tempfile.TemporaryDirectory() as cache:
            # The key keeps it from loading what earlier runs left beside the source.
            fresh = {"NUMBA_CACHE_DIR": cache, "DOLFINX_CRE_CACHE_KEY": cache}
            calls = [launch("first_call.py", method, **fresh) for _ in range(2)]
        rows.append([method, *(f"{call['seconds']:.1f}" for call in calls)])
    return table(["Import and first call, seconds", "Ever", "In a later process"], rows)


def traffic():
    rows = []
    for ranks in (2, 4, 8, 16):
        found = measure("plate", PLATE_60K, FOUR[:2], ranks)
        counts = [
            text
            for method in FOUR[:2]
            for text in (found[method]["messages"], f"{found[method]['sent_bytes'] / 1e6:.1f}")
        ]
        rows.append([ranks, f"{found['cells'] // ranks:,}", *counts])
    columns = [f"{method}: {what}" for method in FOUR[:2] for what in ("messages", "MB")]
    return table(["Ranks", "Cells per rank", *columns], rows)


SECTIONS = {
    section.__name__: section
    for section in (
        sharpness,
        bent_sharpness,
        parts,
        everyday,
        asked,
        large_parts,
        bent_cost,
        load_cases,
        cost,
        variants,
        phases,
        scaling,
        speedup,
        million,
        kernels,
        compiling,
        traffic,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of: {', '.join(SECTIONS)}")
    parser.add_argument("--update-docs", action="store_true", help="rewrite the page's tables")
    options = parser.parse_args()
    for name in options.sections or SECTIONS:
        text = SECTIONS[name]()
        print(f"\n## {name}\n\n{text}", flush=True)
        for page in PAGES if options.update_docs else []:
            pattern = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
            # Once only: after an empty table, a second match would run on to the next one's end.
            page.write_text(re.sub(pattern, text + "\n", page.read_text(), count=1))


if __name__ == "__main__":
    main()
