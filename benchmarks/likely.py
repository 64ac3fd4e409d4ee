"""Measure how often `likely` holds the true value, on holes, inclusions, notches and fillets.

    python benchmarks/likely.py [--first 1000] [--count 300] [--verbose]

Each seed draws a profile, which is meshed as it is, extruded or revolved. Its cells are 0.1 to 1.6
times the least radius of curvature, which ends at one cell on the arc. The outputs are the peak on
the curved face, the stress at a point of it, and the stress and the displacement at a point nearby.
Their true values come from plain DOLFINx on the profile, with cubic elements of a thirtieth of that
radius.

The constants in `_outputs/closeup.py` were chosen on seeds below 1000. Run it on one rank.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / folder) for folder in ("demos", "tests/helpers")]

from problems import DIRECT, facets_where, hold, on_plane, solve, vector_space  # noqa: E402
from structures.meshing import model_to_mesh  # noqa: E402

import dolfinx_cre as cre  # noqa: E402

CHOLESKY = DIRECT | {"pc_type": "cholesky"}
GROUPS = {
    "stresses": "all stresses",
    "peak": "peaks of the face",
    "on the arc": "points on it",
    "nearby": "points nearby",
    "2D": "in 2D",
    "3D": "in 3D",
    "curved": "degree 2 or 3 on second-order cells",
    "straight": "degree 2 on straight cells",
    "linear": "degree 1",
    "displacement": "displacements",
}


class Part(NamedTuple):
    """A profile in the first quadrant, on rollers along the axes and pulled along y.

    Its arc belongs to an ellipse with a `centre` and half `axes`, whose least radius is 1.
    """

    kind: str
    body: str
    width: float
    height: float
    centre: np.ndarray
    axes: np.ndarray
    contrast: float
    nu: float
    lateral: float
    component: object
    size: float
    growth: float
    order: int
    degree: int

    def is_on_arc(self, x, y):
        offsets = (np.array([x, y]).T - self.centre) / self.axes
        return np.abs(np.linalg.norm(offsets, axis=-1) - 1) < 1e-5


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = ("hole", "inclusion", "notch", "fillet")[seed % 4]
    body = str(rng.choice(["plane", "extruded", "revolved"], p=[0.76, 0.1, 0.14]))
    is_plane, axes = body == "plane", np.ones(2)
    if kind in ("hole", "inclusion"):
        aspect = rng.choice([1, rng.uniform(1, 2.5 if is_plane else 1.4)])
        centre, axes = np.zeros(2), np.array([aspect**2, aspect])
        width, height = axes[0] * rng.uniform(1.6, 5 if is_plane else 3, 2)
    else:
        neck, depth = rng.uniform(1.2, [15, 10] if is_plane else [2.5, 2.5])
        width = neck + depth
        centre = np.array([neck + 1, 0 if kind == "notch" else 1 + rng.uniform(0.5, 1) * width])
        height = centre[1] + rng.uniform(1.2, 2) * (width if kind == "notch" else neck)
    order, degree = [(2, 2), (1, 2), (1, 1), (2, 3)][
        rng.choice(4, p=[0.6, 0.15, 0.15, 0.1] if is_plane else [0.7, 0.15, 0.15, 0])
    ]
    return Part(
        *(kind, body, width, height, centre, axes),
        contrast=float(np.exp(rng.choice([-1, 1]) * rng.uniform(0.7, 3))),
        nu=rng.uniform(0.1, 0.42),
        lateral=rng.uniform(-0.5, 0.8) * (not centre.any()),
        component=["von_mises", "max_principal", (1, 1)][rng.choice(3, p=[0.6, 0.2, 0.2])],
        size=float(np.exp(rng.uniform(np.log(0.1 if is_plane else 0.17), np.log(1.6)))),
        growth=rng.uniform(0.25, 0.7) if is_plane else rng.uniform(0.5, 0.9),
        order=order,
        degree=degree,
    )


def build(part, body):
    occ, (x, y) = gmsh.model.occ, part.centre
    block = [(2, occ.addRectangle(0, 0, 0, part.width, part.height))]
    tools = [(2, occ.addDisk(x, y, 0, *part.axes))]
    if part.kind in ("notch", "fillet"):
        tools.append((2, occ.addRectangle(x, y - 1, 0, 99, 99 if y else 2)))
    if part.kind == "fillet":
        tools.append((2, occ.addRectangle(x - 1, y, 0, 99, 99)))
    if part.kind == "inclusion":
        occ.fragment(block, occ.intersect(tools, occ.copy(block))[0])
    else:
        occ.cut(block, occ.fuse(tools[:1], tools[1:])[0] if tools[1:] else tools)
    if body == "extruded":
        occ.extrude(occ.getEntities(2), 0, 0, max(1.2, 2 * part.size))
    if body == "revolved":
        occ.revolve(occ.getEntities(2), 0, 0, 0, 0, 1, 0, -np.pi / 2)
    occ.removeAllDuplicates()
    occ.synchronize()


def create_mesh(part, body, size, growth, order):
    """The mesh, its Young's modulus, and the facets of the curved face."""
    gmsh.clear()
    build(part, body)
    dim, model, arcs = gmsh.model.getDimension(), gmsh.model, []
    for _, face in model.getEntities(dim - 1):
        low, high = model.getParametrizationBounds(dim - 1, face)
        x, y, z = model.getValue(dim - 1, face, 0.4 * low + 0.6 * high)
        if part.is_on_arc(np.hypot(x, z) if body == "revolved" else x, y):
            arcs.append(face)
    model.addPhysicalGroup(dim - 1, arcs, 1)
    for _, region in model.getEntities(dim):
        is_inner = model.getBoundingBox(dim, region)[4] < 0.9 * part.height
        model.addPhysicalGroup(dim, [region], 1 + is_inner)
    field = model.mesh.field
    distance, sizes = field.add("Distance"), field.add("MathEval")
    field.setNumbers(distance, "CurvesList" if dim == 2 else "SurfacesList", arcs)
    field.setNumber(distance, "Sampling", 400 if dim == 2 else 60)
    largest = max(size, growth * min(part.width, part.height))
    field.setString(sizes, "F", f"Min({size} + {growth} * F{distance}, {largest})")
    field.setAsBackgroundMesh(sizes)
    model.mesh.generate(dim)
    model.mesh.setOrder(order)
    msh, cell_tags, facet_tags, *_ = model_to_mesh(model, MPI.COMM_SELF, 0, dim)
    young = fem.Function(fem.functionspace(msh, ("DG", 0)))
    young.x.array[:] = 1
    young.x.array[cell_tags.find(2)] = part.contrast
    return msh, young, facet_tags.find(1)


def pose(part, msh, young, degree, is_axisymmetric=False):
    """The solved problem, and the stress as a function of a displacement. 2D is plane strain."""
    V, dim, nu = vector_space(msh, degree), msh.geometry.dim, fem.Constant(msh, part.nu)
    u, v, r = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]

    def strain(u):
        e = ufl.sym(ufl.grad(u))
        if dim == 3:
            return e
        hoop = u[0] / r if is_axisymmetric else 0
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, hoop]])

    def stress(u):
        e = strain(u)
        return young / (1 + nu) * (e + nu / (1 - 2 * nu) * ufl.tr(e) * ufl.Identity(3))

    def is_outside(x):
        return np.isclose(np.hypot(x[0], x[2] * (part.body == "revolved")), part.width)

    weight, rule = r if is_axisymmetric else 1, {"degree": 2 * degree}
    a = ufl.inner(stress(u), strain(v)) * weight * ufl.dx(**rule)
    top, outside = (facets_where(msh, x) for x in (on_plane(1, part.height), is_outside))
    order = np.argsort(both := np.concatenate([top, outside]))
    values = np.repeat(np.int32([1, 2]), [len(top), len(outside)])[order]
    ds = ufl.ds(domain=msh, subdomain_data=meshtags(msh, dim - 1, both[order], values))
    pressure = fem.Constant(msh, float(part.lateral)) * ufl.dot(ufl.FacetNormal(msh), v)
    L = v[1] * weight * ds(1, **rule) + pressure * weight * ds(2, **rule)
    bcs = [hold(V, on_plane(i, 0), i) for i in range(dim)]
    if dim == 3 and part.body == "extruded":
        bcs.append(hold(V, on_plane(2, msh.geometry.x[:, 2].max()), 2))
    return solve(a, L, bcs, CHOLESKY), stress


def truth(part):
    """Nodes of the profile, and at each the true value of the part's component and of u_y."""
    msh, young, _ = create_mesh(part, "plane", 1 / 30, 0.15, 2)
    case, stress = pose(part, msh, young, 3, part.body == "revolved")
    space = fem.functionspace(msh, ("DG", 2))
    nodes, cells = space.ufl_element().basix_element.points, np.arange(len(space.dofmap.list))
    nodes = nodes + 1e-5 * (1 / 3 - nodes)  # off the axis
    tensors = fem.Expression(stress(case.uh), nodes).eval(msh, np.int32(cells)).reshape(-1, 3, 3)
    principal = np.linalg.eigvalsh(tensors)
    values = {
        "von_mises": np.sqrt(((principal - np.roll(principal, 1, axis=1)) ** 2).sum(axis=1) / 2),
        "max_principal": principal[:, -1],
        (1, 1): tensors[:, 1, 1],
    }
    x = space.tabulate_dof_coordinates()[space.dofmap.list.ravel(), :2]
    lifts = fem.Expression(case.uh[1], nodes).eval(msh, np.int32(cells)).ravel()
    return x, values[part.component], lifts


def questions(part, facets, rng):
    """Triples of a name, an output and its true value."""
    x, values, lifts = truth(part)
    options = {"component": part.component}
    options |= {"out_of_plane": part.nu} if part.body == "plane" else {}
    on_arc = part.is_on_arc(*x.T)
    highest = values[on_arc][np.abs(values[on_arc]).argmax()]
    yield "peak", cre.outputs.peak(facets, **options), highest
    distances = np.linalg.norm(x[:, None] - x[on_arc][::3], axis=2).min(axis=1)
    places = {"on the arc": on_arc & (part.kind != "inclusion")}
    places["nearby"] = ~on_arc & (distances > 0.05) & (distances < 0.7)
    for name, is_there in places.items():
        (nodes,) = np.nonzero(is_there & (np.abs(values) > 0.3 * abs(highest)))
        if len(nodes):
            (r, y), share = x[node := rng.choice(nodes)], rng.uniform()
            point = {
                "plane": (r, y),
                "extruded": (r, y, share),
                "revolved": (r * np.cos(share * np.pi / 2), y, r * np.sin(share * np.pi / 2)),
            }
            yield name, cre.outputs.stress(point[part.body], **options), values[node]
            if name == "nearby" and y > 0.1:
                yield "displacement", cre.outputs.value(point[part.body], component=1), lifts[node]


def run(seed):
    """The seed's part, and triples of a name, a bound or a refusal, and the true value."""
    part = draw(seed)
    msh, young, facets = create_mesh(part, part.body, part.size, part.growth, part.order)
    case, found = pose(part, msh, young, part.degree)[0], []
    asked = list(questions(part, facets, np.random.default_rng(seed)))
    load_case = None
    for name, output, exact in asked:
        try:
            load_case = load_case or cre.Model(case.a, case.bcs).load_case(case.L, case.uh)
            found.append((name, load_case.bound_output(output), exact))
        except cre.CREError as refusal:
            found.append((name, refusal, exact))
    return part, found


def start_gmsh():
    gmsh.initialize(readConfigFiles=False)
    options = {"MeshSizeExtendFromBoundary": 0, "MeshSizeFromPoints": 0}
    for name, value in (options | {"MinimumCirclePoints": 2, "MinimumCurvePoints": 2}).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.option.setNumber("General.Terminal", 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=300, help="the number of seeds")
    parser.add_argument("--verbose", action="store_true", help="print every output")
    arguments, groups, refused = parser.parse_args(), defaultdict(list), 0
    start_gmsh()
    for seed in range(arguments.first, arguments.first + arguments.count):
        part, found = run(seed)
        for name, bound, exact in found:
            if isinstance(bound, cre.CREError):
                refused += 1
                print(f"seed {seed}, {name}: {bound}")
                continue
            low, high = bound.likely
            if arguments.verbose or not low <= exact <= high:
                print(f"seed {seed}, {name}: {exact:.5g} against [{low:.5g}, {high:.5g}]")
            elements = "linear" if part.degree == 1 else ("straight", "curved")[part.order - 1]
            kinds = "stresses", "2D" if part.body == "plane" else "3D", elements, name
            for group in kinds[-1:] if name == "displacement" else kinds:
                groups[group].append((low <= exact <= high, (high - low) / abs(exact), part.size))
    print("| Outputs | Count | Held | Open | Cells under a quarter radius | Their median width |")
    print("|---" * 6 + "|")
    for group, title in GROUPS.items():
        held, widths, sizes = np.reshape(groups[group], (-1, 3)).T
        fine = widths[sizes < 0.25]
        counts = len(held), int(held.sum()), np.isinf(widths).sum(), len(fine)
        print(f"| {title}", *counts, f"{np.median(fine):.1%} |" if len(fine) else "|", sep=" | ")
    print(f"{refused} outputs were refused.")


if __name__ == "__main__":
    main()
