"""Bound published stresses and a fillet's peak by `adapt`, from coarse second-order meshes.

    python benchmarks/engineering_outputs.py [--history] [le1 kirsch lame le10 le11 bracket]

The seconds are the processor's, for the whole of `adapt` with the solves in it. The forms are
compiled before; run `python -m dolfinx_cre compile` first, for the package's loops.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / folder) for folder in ("demos", "tests/helpers")]

import curved_parts as parts  # noqa: E402
from problems import DIRECT, hold, hooke, solve, vector_space  # noqa: E402
from structures.meshing import model_to_mesh  # noqa: E402

import dolfinx_cre as cre  # noqa: E402
from dolfinx_cre._display import digits  # noqa: E402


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


def cad_part(build, boxes, solve_on, **sizes):
    """Mesh what `build` makes, with a tag for the faces in each box. Gmsh stays open for `snap`."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if MPI.COMM_WORLD.rank == 0:
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        for tag, box in boxes.items():
            faces = gmsh.model.getEntitiesInBoundingBox(*box, dim=2)
            gmsh.model.addPhysicalGroup(2, [face for _, face in faces], tag)
        gmsh.model.addPhysicalGroup(3, [body for _, body in gmsh.model.getEntities(3)], 1)
        for name, value in sizes.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
    msh, _, tags, *_ = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=3)
    return parts.Part(msh, tags, solve_on, gmsh.model, np.nan)


def le11():
    """NAFEMS LE11: a hollow sphere, taper and cylinder, held at both ends, with T = r + z."""

    def build(occ):
        inner, outer = np.sqrt(0.5), np.sqrt(1.4**2 - 0.7**2)
        outline = (
            (1, 0),
            (1.4, 0),
            (outer, 0.7),
            (1, 1.39),
            (1, 1.79),
            (inner, 1.79),
            (inner, inner),
        )
        points, centre = [occ.addPoint(r, 0, z) for r, z in outline], occ.addPoint(0, 0, 0)
        curves = [
            occ.addCircleArc(points[k - 1], centre, points[k])
            if k in (0, 2)
            else occ.addLine(points[k - 1], points[k])
            for k in range(len(points))
        ]
        section = occ.addPlaneSurface([occ.addCurveLoop(curves)])
        occ.revolve([(2, section)], 0, 0, 0, 0, 0, 1, np.pi / 2)
        occ.remove([(0, centre)])

    def solve_on(msh, cell_tags, tags):
        V, (x, y, z) = vector_space(msh, 2), ufl.SpatialCoordinate(msh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(hooke(msh, 210e3)(u), ufl.grad(v)) * ufl.dx(degree=4)
        L = 210e3 / 0.4 * 2.3e-4 * (ufl.sqrt(x**2 + y**2) + z) * ufl.div(v) * ufl.dx(degree=6)
        bcs = [hold(V, tags.find(tag), i) for tag, i in [(1, 0), (2, 1), (3, 2), (4, 2)]]
        return L, *solve(a, L, bcs, DIRECT | {"pc_type": "cholesky"})

    boxes = {1: (-2, -2, -1, 0.01, 2, 2), 2: (-2, -2, -1, 2, 0.01, 2)}
    boxes |= {3: (-2, -2, -1, 2, 2, 0.01), 4: (-2, -2, 1.78, 2, 2, 2)}
    return cad_part(build, boxes, solve_on, MeshSizeMax=0.35)


def bracket():
    """An angle with a fillet of radius 5, bolted in two holes, and pulled with 1,000 at its pin."""

    def build(occ):
        legs = [(3, occ.addBox(0, 0, 0, 60, 40, 10))], [(3, occ.addBox(0, 0, 0, 10, 40, 60))]
        ((_, body),), _ = occ.fuse(*legs)
        occ.synchronize()
        corner = [edge for _, edge in gmsh.model.getEntitiesInBoundingBox(9, -1, 9, 11, 41, 11, 1)]
        holes = [(45, 10, -1, 0, 0, 12, 4), (45, 30, -1, 0, 0, 12, 4), (-1, 20, 45, 12, 0, 0, 6)]
        occ.cut(occ.fillet([body], corner, [5]), [(3, occ.addCylinder(*x)) for x in holes])

    def solve_on(msh, cell_tags, tags):
        V = vector_space(msh, 2)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(hooke(msh, 210e3)(u), ufl.grad(v)) * ufl.dx(degree=4)
        L = -1000 / (120 * np.pi) * v[0] * ufl.ds(2, domain=msh, subdomain_data=tags, degree=4)
        return L, *solve(a, L, [hold(V, tags.find(1))], DIRECT | {"pc_type": "cholesky"})

    boxes = {1: (40, 5, -1, 50, 35, 11), 2: (-1, 13, 38, 11, 27, 52), 3: (9, -1, 9, 16, 41, 16)}
    sizes = {"MeshSizeMax": 9, "MeshSizeFromCurvature": 10, "MeshSizeExtendFromBoundary": 0}
    return cad_part(build, boxes, solve_on, **sizes)


# By name: the title, the part, the output or a function of the facet tags that gives it, its
# published or exact value, and options of `adapt`.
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
    "le11": (
        "NAFEMS LE11, σ_zz at A",
        le11,
        cre.outputs.stress((1, 0, 0), component=(2, 2)),
        -105,
        {"relative_width": 0.02},
    ),
    "bracket": (
        "A bolted bracket, the fillet's peak",
        bracket,
        lambda tags: cre.outputs.peak(tags.find(3)),
        np.nan,
        {"relative_width": 0.02},
    ),
}


def measure(name: str, show_history: bool) -> str:
    """A row of the table."""
    title, create, output, value, options = BENCHMARKS[name]
    part = create()

    def solve_on(*arguments):
        return output(arguments[2]) if callable(output) else output, *part.solve(*arguments)[1:]

    part.solve(part.msh, None, part.facet_tags)
    start = time.process_time()
    run = cre.adapt(solve_on, part.msh, facet_tags=part.facet_tags, snap=part.snap, **options)
    seconds, bound = time.process_time() - start, run.result
    if gmsh.isInitialized():
        gmsh.finalize()
    if show_history and MPI.COMM_WORLD.rank == 0:
        print(run, f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB", sep="\n")
    assert run.converged and bound.guaranteed
    off = max(abs(end / value - 1) for end in (bound.lower, bound.upper))
    ends = digits.at_least(bound.lower), digits.at_most(bound.upper)
    known, missed = (f"{value:.4g}", f"{off:.2%}") if np.isfinite(value) else ("", "")
    return (
        f"| {title} | {known} | [{', '.join(ends)}] | {missed} | "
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
