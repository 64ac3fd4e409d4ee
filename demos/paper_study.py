"""Repeat section 5 of Pled, Chamoin and Ladevèze (2011), and add `cre.estimate` to it.

For each structure this prints Markdown tables with the published figures beside ours, and writes
them with the pictures to output/study. It also runs under mpirun.
"""

import argparse
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from PIL import Image
from structures import STRUCTURES, radius_ratio, solve
from structures.quality import ILL_SHAPED

import dolfinx_cre as cre

COMM = MPI.COMM_WORLD
OUTPUT = Path("output/study")
DOCS = Path(__file__).resolve().parents[1] / "docs"
README_PICTURE = "plate-error.png"
PUBLISHED = tomllib.loads(Path(__file__).with_name("published.toml").read_text(encoding="utf-8"))

ESTIMATORS = {
    "EET (J0)": lambda *problem: cre.EET(*problem, cost="J0").estimate(),
    "EET (J1)": lambda *problem: cre.EET(*problem, cost="J1").estimate(),
    "EET (J2)": lambda *problem: cre.EET(*problem, cost="J2").estimate(),
    "SPET": lambda *problem: cre.SPET(*problem).estimate(),
    "EESPT (J0)": lambda *problem: cre.EESPT(*problem, cost="J0").estimate(),
    "EESPT (J1)": lambda *problem: cre.EESPT(*problem, cost="J1").estimate(),
    "EESPT (J2)": lambda *problem: cre.EESPT(*problem, cost="J2").estimate(),
    "cre.estimate": cre.estimate,
}
TIMED = ["EET (J0)", "SPET", "EESPT (J0)", "cre.estimate"]

# The paper's own reference, where it is coarse enough to change the effectivities much.
PAPERS_REFERENCE = {"closure_head": {"extra_degree": 0, "refinements": 1}}

# From the body to the camera, where the default would hide what matters.
VIEWS = {"plate": (-0.6, -1, 1.1), "closure_head": (-0.6, -1, 0.7)}


@dataclass
class Figures:
    """What one estimator gave. Each range is the least and the greatest local effectivity."""

    error: float
    guaranteed: bool
    effectivity: float
    seconds: float
    local: tuple[float, float]
    well_shaped: tuple[float, float]
    ill_shaped: tuple[float, float]


@dataclass
class Study:
    """What was measured on one structure; the same on every rank.

    `cubic_reference` is the distance to the cubic solution, which most structures use as reference.
    """

    cells: int
    dofs: int
    ill_shaped_cells: int
    worst_radius_ratio: float
    reference: float
    reference_seconds: float
    cubic_reference: float
    methods: dict[str, Figures]


def run_study(name: str, refinement: float, repeats: int, pictures: bool) -> Study:
    """Solve one structure, run every estimator on it, and draw its pictures."""
    structure = STRUCTURES[name]
    msh, facet_tags = structure.create_mesh(COMM, refinement)
    a, L, bcs = structure.create_problem(msh, facet_tags)
    uh = solve(a, L, bcs)
    reference = cubic = cre.reference_error(a, L, uh, bcs)
    if name in PAPERS_REFERENCE:
        reference = cre.reference_error(a, L, uh, bcs, **PAPERS_REFERENCE[name])
    ratios = radius_ratio(msh)
    is_ill_shaped = ratios > ILL_SHAPED

    methods, drawn = {}, {}
    for method, estimator in ESTIMATORS.items():
        result = estimator(a, L, uh, bcs)
        # The first call may compile, so the least of several times counts.
        reruns = repeats - 1 if method in TIMED else 0
        seconds = min([result.seconds, *(estimator(a, L, uh, bcs).seconds for _ in range(reruns))])
        local = reference.local_effectivity(result)
        by_cell = local.x.array[local.function_space.dofmap.list[: len(ratios), 0]]
        methods[method] = Figures(
            result.error,
            result.guaranteed,
            reference.effectivity(result),
            COMM.allreduce(seconds, MPI.MAX),
            global_range(by_cell),
            global_range(by_cell[~is_ill_shaped]),
            global_range(by_cell[is_ill_shaped]),
        )
        if pictures and method in TIMED:
            drawn[method] = result
    if pictures:
        draw(name, drawn, reference)

    dofmap = uh.function_space.dofmap
    return Study(
        msh.topology.index_map(msh.topology.dim).size_global,
        dofmap.index_map.size_global * dofmap.index_map_bs,
        COMM.allreduce(int(is_ill_shaped.sum())),
        global_range(ratios)[1],
        reference.error,
        reference.seconds,
        cubic.error,
        methods,
    )


def global_range(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest value on any rank, or (inf, -inf) if there is none."""
    return (
        COMM.allreduce(float(np.nanmin(values, initial=np.inf)), MPI.MIN),
        COMM.allreduce(float(np.nanmax(values, initial=-np.inf)), MPI.MAX),
    )


def draw(name: str, results: dict[str, cre.Result], reference) -> None:
    """Write STRUCTURE-FIELD.png with all methods on one scale, and `cre.estimate`'s own maps."""
    view = VIEWS.get(name)
    for field, log in [("density", True), ("stress", False), ("effectivity", True)]:
        filename = OUTPUT / f"{name}-{field}.png"
        cre.plot(results, field, reference=reference, log=log, view=view, filename=filename)
    best = results["cre.estimate"]
    cre.plot(best, "density", log=True, view=view, filename=OUTPUT / f"{name}-estimate-density.png")
    cre.plot(best, "fe_stress", view=view, filename=OUTPUT / f"{name}-fe-stress.png")


def format_study(name: str, study: Study) -> str:
    """Return a structure's tables as Markdown, each of our columns followed by the paper's."""
    paper = PUBLISHED[name]
    # The paper splits the local effectivities by the cells' shape on its distorted mesh only.
    is_split = "ill_shaped_cells" in paper
    sizes = {"cells": "cells", "dofs": "unknowns", "reference": "reference error"}
    if name in PAPERS_REFERENCE:
        sizes["cubic_reference"] = "distance to the cubic solution"
    if is_split:
        sizes["ill_shaped_cells"] = f"cells with a radius ratio over {ILL_SHAPED:g}"
        sizes["worst_radius_ratio"] = "worst radius ratio"
    tables = [
        format_table(
            ["mesh", *sizes.values(), "time for the reference (s)"],
            [
                [
                    "ours",
                    *(format_number(getattr(study, key)) for key in sizes),
                    f"{study.reference_seconds:.1f}",
                ],
                ["paper", *(paper.get(key, "–") for key in sizes), "–"],
            ],
        )
    ]

    def method_table(methods: list[str], columns: dict[str, str]) -> str:
        heading = ["method", *(text for title in columns.values() for text in (title, "paper"))]
        rows = []
        for method in methods:
            ours, theirs = format_figures(study, method), paper.get(method, {})
            pairs = [text for key in columns for text in (ours[key], theirs.get(key, "–"))]
            rows.append([f"`{method}`" if method.startswith("cre.") else method, *pairs])
        return format_table(heading, rows)

    overall = {"error": "θ", "effectivity": "effectivity"}
    local = {} if is_split else {"local": "local effectivity"}
    tables.append(method_table(list(ESTIMATORS), overall | {"time": "relative time"} | local))
    if is_split:
        by_shape = {
            "well_shaped": f"local effectivity, radius ratio ≤ {ILL_SHAPED:g}",
            "ill_shaped": f"radius ratio > {ILL_SHAPED:g}",
        }
        tables.append(method_table(TIMED, by_shape))
    return "\n\n".join(tables)


def format_figures(study: Study, method: str) -> dict[str, str]:
    """Return one estimator's figures as text, under the keys of published.toml."""
    figures = study.methods[method]
    relative_time = figures.seconds / study.methods["EET (J0)"].seconds
    texts = {
        "error": format_number(figures.error),
        "effectivity": f"{figures.effectivity:.3f}",
        "time": f"{relative_time:.2f} ({figures.seconds:.2f} s)" if method in TIMED else "–",
    }
    for key in ("local", "well_shaped", "ill_shaped"):
        least, greatest = getattr(figures, key)
        texts[key] = f"{least:,.2f} to {greatest:,.2f}" if least <= greatest else "no cells"
    return texts


def format_number(value: float) -> str:
    """Return five significant digits, or a whole number if that has more."""
    return f"{value:,.0f}" if value >= 1e4 else f"{value:,.5g}"


def format_table(heading: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table, padded so that it reads well in a terminal too."""
    first, *others = (max(map(len, column)) for column in zip(heading, *rows, strict=True))
    rule = ["-" * first, *("-" * (width - 1) + ":" for width in others)]
    return "\n".join(
        "| " + " | ".join([label.ljust(first), *map(str.rjust, cells, others)]) + " |"
        for label, *cells in [heading, rule, *rows]
    )


def update_docs(docs: Path, tables: dict[str, str]) -> None:
    """Replace the given structures' tables in paper-study.md, and the pictures that it shows."""
    page = docs / "paper-study.md"
    text = page.read_text(encoding="utf-8")
    for name, markdown in tables.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        if not 0 <= text.find(begin) < text.find(end):
            raise ValueError(f"{page} needs the lines {begin} and {end}, in that order.")
        text = f"{text.partition(begin)[0]}{begin}\n\n{markdown}\n\n{end}{text.partition(end)[2]}"
        for picture in re.findall(rf"images/({name}-[\w-]+\.png)", text):
            save_small(OUTPUT / picture, docs / "images" / picture)
    page.write_text(text, encoding="utf-8")
    if "plate" in tables:
        save_small(OUTPUT / "plate-estimate-density.png", docs / "images" / README_PICTURE)


def save_small(source: Path, target: Path) -> None:
    """Copy a picture with a palette, which keeps the committed files small."""
    with Image.open(source) as image:
        # The default method drops rare colours, and those mark the peaks.
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(target, optimize=True)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structures", nargs="+", choices=STRUCTURES, default=list(STRUCTURES))
    parser.add_argument(
        "--refinement", type=float, default=1.0, help="divides the mesh size; 1 is the paper's"
    )
    parser.add_argument(
        "--repeats", type=int, default=3, help="runs of each timed method; the fastest counts"
    )
    # The page's pictures must come from the same run as its tables.
    exclusive = parser.add_mutually_exclusive_group()
    exclusive.add_argument(
        "--no-pictures", dest="pictures", action="store_false", help="make only the tables"
    )
    exclusive.add_argument(
        "--update-docs",
        nargs="?",
        const=DOCS,
        type=Path,
        metavar="FOLDER",
        help="also replace the tables and pictures of paper-study.md, by default in docs/",
    )
    return parser.parse_args()


if __name__ == "__main__":
    arguments = parse_arguments()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    studies, tables = {}, {}
    for name in arguments.structures:
        studies[name] = run_study(name, arguments.refinement, arguments.repeats, arguments.pictures)
        tables[name] = format_study(name, studies[name])
        if COMM.rank == 0:
            section = f"## {name.replace('_', ' ').capitalize()}\n\n{tables[name]}\n"
            print(section, flush=True)
            (OUTPUT / f"{name}.md").write_text(section, encoding="utf-8")
    if COMM.rank == 0:
        print(f"Written to {OUTPUT}.")
        if arguments.update_docs:
            update_docs(arguments.update_docs, tables)
