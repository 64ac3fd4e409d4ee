"""Seeded problems like an engineer's: Gmsh parts with holes, fillets and thin walls.

`draw(seed)` gives a recipe, and `build` its Case. As a script, it prints some seeds' recipes.
"""

import contextlib
import sys
from dataclasses import dataclass

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from everyday_cases import Case, read_gmsh

# The solve in one degree more has at most about this many dofs, by dimension.
MOST_DOFS = {2: 300_000, 3: 100_000}


@dataclass
class Recipe:
    """All that a seed decides. `stretch` scales the meshed part along x."""

    seed: int
    cell: str
    order: int
    degree: int
    cells: int
    shape: str
    stretch: float
    is_scalar: bool
    material: str
    load: str
    springs: str

    @property
    def dim(self):
        return 2 if self.cell in ("triangle", "quadrilateral") else 3

    def __str__(self):
        words = [
            "heat" if self.is_scalar else "elastic",
            self.shape + (f" stretched {self.stretch:.0f}:1" if self.stretch > 1.5 else ""),
            f"degree {self.degree} on {'curved ' * (self.order > 1)}{self.cell} cells",
            f"{self.material} material",
            f"{self.load} load",
        ]
        return ", ".join(words + ([f"{self.springs} term"] if self.springs else []))


def draw(seed):
    """Draw the recipe of a seed."""
    rng = np.random.default_rng(seed)

    def pick(**weights):
        return str(rng.choice(list(weights), p=np.divide([*weights.values()], 100)))

    cell = pick(triangle=22, quadrilateral=18, tetrahedron=42, hexahedron=12, split=6)
    dim, is_box = 2 if cell in ("triangle", "quadrilateral") else 3, cell[0] != "t"
    degree = int(rng.choice([1, 2, 3], p=[0.45, 0.45, 0.1] if dim == 2 else [0.55, 0.45, 0]))
    degree = 1 if cell == "split" else degree
    order = 2 if degree > 1 and rng.random() < 0.6 else 1
    is_scalar = bool(rng.random() < 0.25)
    dofs = (degree + 1) ** dim * (1 if is_scalar else dim) / (1 if is_box else (2, 5)[dim - 2])
    most = np.clip(MOST_DOFS[dim] / dofs, 1000, 50_000)
    return Recipe(
        seed,
        "split hexahedron" if cell == "split" else cell,
        order,
        degree,
        int(np.exp(rng.uniform(np.log(1000), np.log(most)))),
        pick(plate=30, bracket=30, notch=15, wall=25),
        float(np.exp(rng.uniform(0.5, np.log(20)))) if rng.random() < 0.3 else 1.0,
        is_scalar,
        pick(uniform=55, piecewise=25, nodal=20),
        pick(weight=30, pressure=30, formula=25, thermal=15),
        pick(none=70, mass=15, Robin=15).replace("none", ""),
    )


def _large(cell, degree, cells, shape, stretch=1.0):
    return Recipe(0, cell, 1, degree, cells, shape, stretch, False, "uniform", "weight", "")


# Parts for the tables of growth and of speed-up
LARGE = {
    "solid": _large("tetrahedron", 1, 60_000, "bracket"),
    "stretched": _large("tetrahedron", 1, 30_000, "bracket", 8.0),
    "wall": _large("tetrahedron", 1, 30_000, "wall"),
    "stretched wall": _large("tetrahedron", 1, 30_000, "wall", 10.0),
    "plane": _large("quadrilateral", 2, 20_000, "plate"),
}


def _outline(recipe, rng, occ):
    """Draw a plane part with a straight edge on x = 0, and give its surfaces."""

    def disc(x, y, radius):
        return 2, occ.addDisk(x, y, 0, radius, radius)

    def rectangle(x, y, width, height, rounded=0.0):
        return 2, occ.addRectangle(x, y, 0, width, height, roundedRadius=rounded)

    length, radius = rng.uniform(2, 3), rng.uniform(0.15, 0.3)
    if recipe.shape == "plate":
        whole = rectangle(0, 0, length, 1)
        cuts = [disc(length * x, rng.uniform(0.45, 0.55), radius) for x in (0.3, 0.7)]
    elif recipe.shape == "notch":
        whole, cuts = rectangle(0, 0, length, 1), [disc(length / 2, y, radius) for y in (0, 1)]
    elif recipe.shape == "bracket":
        whole = rectangle(0, 0, length, 2)
        cuts = [rectangle(0.7, 0.8, 5, 5, radius), disc(length - 0.5, 0.4, 0.18)]
    else:
        whole = disc(0, 0, 1)
        cuts = [disc(0, 0, 1 - rng.uniform(0.02, 0.1)), rectangle(-2, -2, 2, 4)]
        cuts.append(rectangle(-2, -2, 4, 2))
    return occ.cut([whole], cuts)[0]


def _generate(recipe, attempt):
    """Mesh the part in Gmsh's current model, and tell whether all cells are fit for use."""
    rng, occ, dim = np.random.default_rng([recipe.seed, 1]), gmsh.model.occ, recipe.dim
    surfaces, depth = _outline(recipe, rng, occ), rng.uniform(0.3, 1)
    area = sum(occ.getMass(*surface) for surface in surfaces)
    per_volume = {"triangle": 2.3, "tetrahedron": 5.5, "split hexahedron": 22}.get(recipe.cell, 1.1)
    size = (per_volume * area * depth ** (dim - 2) / recipe.cells) ** (1 / dim)
    if recipe.shape == "wall" and dim == 3:  # it is one cell thick at least
        size = max(size, (per_volume * 1.6 * depth / recipe.cells) ** 0.5)
    size *= 1 - 0.03 * attempt
    if recipe.cell == "hexahedron":
        occ.extrude(surfaces, 0, 0, depth, [max(round(depth / size), 1)], recombine=True)
    elif dim == 3:
        occ.extrude(surfaces, 0, 0, depth)
    occ.synchronize()
    options = {
        "MeshSizeMax": size,
        "MeshSizeFromCurvature": 8,
        "RecombineAll": recipe.cell in ("quadrilateral", "hexahedron"),
        "RecombinationAlgorithm": 3,
        "SubdivisionAlgorithm": 2 * (recipe.cell == "split hexahedron"),
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(recipe.order)
    tags = gmsh.model.mesh.getElements(dim)[1]
    return len(tags) == 1 and gmsh.model.mesh.getElementQualities(tags[0], "minSJ").min() > 0.02


def create_mesh(recipe, comm):
    """Mesh the part, a little finer each time that Gmsh leaves folded or mixed cells."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    for attempt in range(20 if comm.rank == 0 else 0):
        gmsh.clear()
        with contextlib.suppress(Exception):  # Gmsh has no class of its own for a failed meshing
            if _generate(recipe, attempt):
                break
    msh = read_gmsh(recipe.dim, comm)
    gmsh.finalize()
    return msh


def _stiffness(recipe, msh, rng):
    """Give the material's factor, on the mesh before it is stretched."""
    contrast, slope = 10 ** rng.uniform(0.3, 2), rng.uniform(-0.5, 0.5)
    if recipe.material == "uniform":
        return fem.Constant(msh, 1.0)
    is_nodal = recipe.material == "nodal"
    factor = fem.Function(fem.functionspace(msh, ("Lagrange", 1) if is_nodal else ("DG", 0)))
    steepness = rng.uniform(2, 10) if is_nodal else 1e9
    factor.interpolate(lambda x: contrast ** (np.tanh(steepness * (x[0] + slope * x[1] - 0.6)) / 2))
    return factor


def build(recipe, comm=MPI.COMM_SELF):
    """Build the Case of a recipe. Numbers are Constants, so that compiled forms are shared."""
    rng, msh = np.random.default_rng([recipe.seed, 2]), create_mesh(recipe, comm)
    stiffness = _stiffness(recipe, msh, rng)
    msh.geometry.x[:, 0] *= recipe.stretch
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    numbers = rng.uniform(0.2, 0.45), 10 ** rng.uniform(0, 3), rng.uniform(1, 4), 1 / recipe.stretch
    nu, spring, waves, shrink = (fem.Constant(msh, number) for number in numbers)
    formula = ufl.sin(waves * shrink * x[0]) * ufl.exp(x[1])

    def forms(u, v):
        if recipe.is_scalar:
            flux, down, outward, swelling = ufl.grad(u), v, v, v.dx(1)
        else:
            flux = ufl.sym(ufl.grad(u)) + nu / (1 - 2 * nu) * ufl.div(u) * ufl.Identity(len(u))
            down, outward, swelling = -v[1], ufl.dot(n, v), ufl.div(v)
        a = stiffness * ufl.inner(flux, ufl.grad(v)) * ufl.dx
        if recipe.springs:
            a += spring * ufl.inner(u, v) * (ufl.dx if recipe.springs == "mass" else ufl.ds)
        loads = {
            "weight": down * ufl.dx,
            "pressure": x[1] * outward * ufl.ds,
            "formula": formula * down * ufl.dx,
            "thermal": stiffness * formula * swelling * ufl.dx,
        }
        return a, loads[recipe.load]

    return Case(msh, recipe.degree, forms, is_scalar=recipe.is_scalar)


if __name__ == "__main__":
    for recipe in map(draw, map(int, sys.argv[1:])):
        print(f"{recipe.seed}: about {recipe.cells:,} cells, {recipe}")
