"""Bound four published stresses through `adapt`, each from a coarse second-order Gmsh mesh.

    python benchmarks/engineering_outputs.py [--history] [le1 kirsch lame le10]

The seconds are the processor's, for the whole of `adapt` with the solves in it. The forms are
compiled before; run `python -m dolfinx_cre compile` first, for the package's loops.
"""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / folder) for folder in ("demos", "tests/helpers")]

import curved_parts as parts  # noqa: E402
from problems import DIRECT, hold, hooke, solve, vector_space  # noqa: E402

import dolfinx_cre as cre  # noqa: E402


def le10():
    """NAFEMS LE10: LE1's shape, 0.6 thick, under a pressure of 1, and held up along a line."""
    axes = (2, 1), (3.25, 2.75)

    def build(occ):
        parts.quarter(occ, *axes)
        middle = occ.getEntities(2)
        occ.translate(middle, 0, 0, 1)
        for height in (0.3, -0.3):
            occ.extrude(middle, 0, 0, height)

    def on_ellipse(x, a, b):
        return np.isclose(np.hypot(x[0] / a, x[1] / b), 1)

    def onto_cylinder(a, b):
        return lambda x: np.vstack([x[:2] / np.hypot(x[0] / a, x[1] / b), x[2]])

    def surfaces(msh):
        markers = {
            1: lambda x: np.isclose(x[0], 0),
            2: lambda x: np.isclose(x[1], 0),
            3: lambda x: np.isclose(x[2], 1.3),
            parts.INNER: lambda x: on_ellipse(x, *axes[0]),
            parts.OUTER: lambda x: on_ellipse(x, *axes[1]),
        }
        facets = [mesh.locate_entities_boundary(msh, 2, marker) for marker in markers.values()]
        values = np.repeat(np.int32(list(markers)), [len(x) for x in facets])
        order = np.argsort(np.concatenate(facets))
        return mesh.meshtags(msh, 2, np.concatenate(facets)[order], values[order])

    def solve_on(msh, cell_tags, tags):
        V = vector_space(msh, 2)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(hooke(msh, 210e3)(u), ufl.grad(v)) * ufl.dx(degree=4)
        L = -v[2] * ufl.ds(3, domain=msh, subdomain_data=tags, degree=4)
        bcs = [hold(V, tags.find(tag), i) for i in (0, 1) for tag in (i + 1, parts.OUTER)]
        msh.topology.create_connectivity(1, 3)
        edges = mesh.locate_entities(
            msh, 1, lambda x: on_ellipse(x, *axes[1]) & np.isclose(x[2], 1)
        )
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(2), 1, edges), V.sub(2)))
        return L, *solve(a, L, bcs, DIRECT | {"pc_type": "cholesky"})

    msh = parts.meshed(build, 0.4, 2, 3)[0]
    snap = {parts.INNER: onto_cylinder(*axes[0]), parts.OUTER: onto_cylinder(*axes[1])}
    return parts.Part(msh, surfaces(msh), solve_on, snap, np.nan)


# By name: the title, the part, the output, its published or exact value, and options of `adapt`.
BENCHMARKS = {
    "le1": (
        "NAFEMS LE1, σ_yy at D",
        lambda: parts.le1(0.4, 2),
        cre.outputs.stress((2, 0), component=(1, 1)),
        92.7,
        {"relative_width": 0.01},
    ),
    "kirsch": (
        "Kirsch's plate, the concentration",
        lambda: parts.kirsch(0.6, 2),
        cre.outputs.stress((0, 1), component=(0, 0)),
        3.0,
        {"relative_width": 0.01},
    ),
    "lame": (
        "Lamé's sphere, von Mises at the bore",
        lambda: parts.lame(3, 0.4, 2),
        cre.outputs.stress((1, 0, 0), component="von_mises"),
        12 / 7,
        {"relative_width": 0.01},
    ),
    "le10": (
        "NAFEMS LE10, σ_yy at D",
        le10,
        cre.outputs.stress((2, 0, 1.3), component=(1, 1)),
        -5.38,
        {"relative_width": 0.02, "spread": True},
    ),
}


def measure(name: str, show_history: bool) -> str:
    """A row of the table."""
    title, create, output, value, options = BENCHMARKS[name]
    part = create()

    def solve_on(*arguments):
        return output, *part.solve(*arguments)[1:]

    part.solve(part.msh, None, part.facet_tags)
    start = time.process_time()
    run = cre.adapt(solve_on, part.msh, facet_tags=part.facet_tags, snap=part.snap, **options)
    seconds, bound = time.process_time() - start, run.result
    if show_history and MPI.COMM_WORLD.rank == 0:
        print(run, bound, sep="\n")
    assert run.converged and bound.guaranteed
    off = max(abs(end / value - 1) for end in (bound.lower, bound.upper))
    return (
        f"| {title} | {value:.4g} | [{bound.lower:#.4g}, {bound.upper:#.4g}] | {off:.2%} | "
        f"{bound.radius:.2g} | {run.history[0].cells:,} → {run.history[-1].cells:,} | "
        f"{seconds:.1f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), help=", ".join(BENCHMARKS))
    parser.add_argument("--history", action="store_true", help="print each run's steps and notes")
    arguments = parser.parse_args()
    rows = ["| Benchmark | Value | Interval | Farther end | Radius | Cells | Seconds |"]
    rows += ["|---" * 7 + "|", *(measure(name, arguments.history) for name in arguments.names)]
    if MPI.COMM_WORLD.rank == 0:
        print(*rows, sep="\n")
