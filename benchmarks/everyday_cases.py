"""Problems like those in public DOLFINx scripts. Each takes a size and gives a Case.

As a script, it prints their names.
"""

import importlib
import json
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem, io, mesh

from dolfinx_cre import _compat

COMM = MPI.COMM_SELF
Cell = mesh.CellType


@dataclass
class Case:
    """`forms(u, v)` gives a and L. The facets where `held(x)` is true are all moved by `shift`.

    An octant has the three planes of symmetry through the origin instead.
    """

    msh: mesh.Mesh
    degree: int
    forms: Callable
    held: Callable = lambda x: np.isclose(x[0], 0)
    is_scalar: bool = False
    shift: float = 0.0
    is_octant: bool = False

    def problem(self, degree):
        d = self.msh.geometry.dim
        shape = () if self.is_scalar else (d,)
        V = fem.functionspace(self.msh, ("Lagrange", degree, shape))
        facets = mesh.locate_entities_boundary(self.msh, d - 1, self.held)
        dofs = fem.locate_dofs_topological(V, d - 1, facets)
        bc = fem.dirichletbc(np.full(shape, self.shift), dofs, V)
        bcs = [symmetry_plane(V, i) for i in range(d)] if self.is_octant else [bc]
        return *self.forms(ufl.TrialFunction(V), ufl.TestFunction(V)), bcs


def symmetry_plane(V, axis):
    facets = mesh.locate_entities_boundary(V.mesh, 2, lambda x: np.isclose(x[axis], 0))
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(axis), 2, facets), V.sub(axis))


def elastic(E=1.0, weight=1.0, nu=0.3):
    """A body under a downward force per unit volume."""

    def forms(u, v):
        strain = ufl.sym(ufl.grad(u))
        stress = strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(len(u))
        return E * ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx, -weight * v[
            len(u) - 1
        ] * ufl.dx

    return forms


def block(sides, counts, cell, wobble=0.0):
    """`wobble` moves the inner vertices by that share of a cell."""
    create = mesh.create_rectangle if len(sides) == 2 else mesh.create_box
    msh = create(COMM, [np.zeros(len(sides)), np.array(sides, float)], counts, cell)
    x = msh.geometry.x[:, : len(sides)]
    is_inner = (x > 1e-9) & (x < np.array(sides) - 1e-9)
    x += wobble * np.divide(sides, counts) * np.sin(977 * x + 631 * np.roll(x, 1, 1)) * is_inner
    return msh


def read_gmsh(dim, comm):
    reader = io.gmsh if _compat.VERSION >= (0, 10) else importlib.import_module("dolfinx.io.gmshio")
    return reader.model_to_mesh(gmsh.model, comm, 0, gdim=dim)[0]


def from_gmsh(build, h, order=1, dim=3, split=False):
    gmsh.initialize()
    for name, value in {
        "Mesh.MeshSizeMax": h,
        "Mesh.MeshSizeMin": h,
        "Mesh.SubdivisionAlgorithm": 2 * split,
        "Mesh.SecondOrderLinear": split,
        "General.Terminal": 0,
    }.items():
        gmsh.option.setNumber(name, value)
    build(gmsh.model.occ)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    msh = read_gmsh(dim, COMM)
    gmsh.finalize()
    return msh


def box_p1(n=18):
    return Case(block([2, 1, 1], [2 * n, n, n], Cell.tetrahedron), 1, elastic())


def spinning_box_p1(n=18):
    msh = box_p1(n).msh
    return Case(msh, 1, elastic(weight=ufl.SpatialCoordinate(msh)[0]))


def cantilever_p2(n=50):
    return Case(block([4, 1], [4 * n, n], Cell.triangle), 2, elastic())


def bracket_p2(n=10):
    def build(o):
        o.cut([(3, o.addBox(0, 0, 0, 2, 1, 2))], [(3, o.addBox(0.6, -1, 0.6, 2, 3, 2))])

    return Case(from_gmsh(build, 1 / n), 2, elastic(), lambda x: np.isclose(x[2], 2))


def rubber_p2(n=7):
    return Case(block([2, 1, 1], [2 * n, n, n], Cell.tetrahedron), 2, elastic(nu=0.499))


def sheet_p1(n=50):
    return Case(block([10 * n, 10 * n, 1], [n, n, 1], Cell.tetrahedron), 1, elastic())


def sheet_p2(n=24):
    return Case(sheet_p1(n).msh, 2, elastic())


def slivers_p1(n=10):
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 3), -1).reshape(-1, 3)
    x += 0.01 / n * np.random.default_rng(0).uniform(-1, 1, x.shape) * ((x > 0) & (x < 1))
    cells = scipy.spatial.Delaunay(x).simplices.astype(np.int64)
    cells = cells[abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-14]
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    return Case(_compat.create_mesh_in_place(COMM, cells, element, x), 1, elastic())


def design(n, cell, steepness, power):
    """A design in topology optimisation, whose weight goes with a power of its density."""
    msh = block([2, 1], [2 * n, n], cell)
    rho = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    rho.interpolate(lambda x: (1 + np.tanh(steepness * (np.hypot(x[0] - 1, x[1] - 0.5) - 0.3))) / 2)
    return Case(msh, 1, elastic(1e-6 + rho**3, rho**power))


def density_p1(n=100):
    return design(n, Cell.triangle, 2 * n, 1)


def black_and_white_q1(n=60):
    return design(n, Cell.quadrilateral, 1e9, 3)


def heat(n, mass, film):
    msh = block([1, 1], [n, n], Cell.triangle)
    x = ufl.SpatialCoordinate(msh)

    def forms(u, v):
        a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + mass * u * v) * ufl.dx + film * u * v * ufl.ds
        return a, mass * x[0] * x[1] * v * ufl.dx + film * x[0] ** 2 * v * ufl.ds

    return Case(msh, 1, forms, is_scalar=True)


def short_time_step_p1(n=150):
    return heat(n, 100.0 * n**2, 1.0)


def strong_film_p1(n=150):
    return heat(n, 1.0, 100.0 * n)


def quadrilaterals_q1(n=100):
    return Case(block([4, 1], [4 * n, n], Cell.quadrilateral, 0.2), 1, elastic())


def quadrilaterals_q2(n=40):
    return Case(quadrilaterals_q1(n).msh, 2, elastic())


def bricks_q1(n=14):
    return Case(block([2, 1, 1], [2 * n, n, n], Cell.hexahedron), 1, elastic())


def hexahedra_q1(n=12):
    return Case(block([2, 1, 1], [2 * n, n, n], Cell.hexahedron, 0.2), 1, elastic())


def hexahedra_q2(n=6):
    return Case(hexahedra_q1(n).msh, 2, elastic())


def curved_lug_p2(n=8):
    def build(o):
        o.cut(
            [(3, o.addBox(0, 0, 0, 3, 1.4, 0.7))], [(3, o.addCylinder(2.1, 0.7, -1, 0, 0, 3, 0.4))]
        )

    return Case(from_gmsh(build, 1 / n, order=2), 2, elastic())


def split_hexahedra_q1(n=7):
    """Each tetrahedron is cut into four, which is how Gmsh meshes any part with hexahedra."""

    def build(o):
        boss = o.addCylinder(0.5, 0.75, 0.75, 1.5, 0, 0, 0.45)
        o.fuse([(3, o.addBox(0, 0, 0, 1, 1.5, 1.5))], [(3, boss)])

    return Case(from_gmsh(build, 2 / n, split=True), 1, elastic())


def curved_block(counts, cell, shape):
    """The unit cube in cells of second order, with its nodes moved by `shape(x, y, z)`."""
    box = block([1, 1, 1], counts, cell)
    nodes = fem.functionspace(box, ("Lagrange", 2))
    element = basix.ufl.element("Lagrange", box.basix_cell(), 2, shape=(3,))
    x = np.column_stack(shape(*nodes.tabulate_dof_coordinates().T))
    return _compat.create_mesh_in_place(COMM, nodes.dofmap.list.astype(np.int64), element, x)


def vessel(n, cell):
    """A quarter of a hollow sphere with a neck, whose temperature is a formula."""

    def shape(s, t, z):
        radius = np.sqrt((1 + 0.4 * s) ** 2 - np.minimum(1.8 * z, 0.72) ** 2)
        return radius * np.cos(t * np.pi / 2), radius * np.sin(t * np.pi / 2), 1.8 * z

    msh = curved_block([max(n // 6, 1), max(n // 4, 2), n], cell, shape)
    x = ufl.SpatialCoordinate(msh)

    def forms(u, v):
        return elastic()(u, v)[0], ufl.sqrt(x[0] ** 2 + x[1] ** 2) * ufl.div(v) * ufl.dx

    return Case(msh, 2, forms, is_octant=True)


def vessel_q2(n=12):
    return vessel(n, Cell.hexahedron)


def vessel_p2(n=12):
    return vessel(n, Cell.tetrahedron)


def curved_wall_q2(n=4, thickness=0.004):
    """A quarter of a tube, one cell thick."""

    def shape(x, t, s):
        radius = 1 + thickness * s
        return 2 * x, radius * np.cos(t * np.pi / 2), radius * np.sin(t * np.pi / 2)

    return Case(curved_block([n, n, 1], Cell.hexahedron, shape), 2, elastic())


def stretched_block_p1(n=17, length=8):
    return Case(block([length, 1, 1], [n, n, n], Cell.tetrahedron), 1, elastic())


def channel_p2(n=10):
    def build(o):
        o.cut([(3, o.addBox(0, 0, 0, 240, 60, 50))], [(3, o.addBox(-1, 1.2, 1.2, 250, 57.6, 60))])

    return Case(from_gmsh(build, 80 / n), 2, elastic())


def quenched_cone_p1(n=20):
    """The first short step of a cooling solid."""

    def forms(u, v):
        a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + 5e4 * u * v) * ufl.dx + 600 * u * v * ufl.ds
        return a, 5e4 * v * ufl.dx

    msh = from_gmsh(lambda o: o.addCone(0, 0, 0, 1.5, 0, 0, 0.8, 0.4), 1 / n)
    return Case(msh, 1, forms, is_scalar=True)


def checkerboard_p2(n=16):
    msh = block([2, 2], [2 * (n // 2)] * 2, Cell.triangle)
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: np.where((x[0] - 1) * (x[1] - 1) > 0, 100.0, 1.0))

    def forms(u, v):
        return k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, k * v * ufl.dx

    return Case(msh, 2, forms, is_scalar=True)


def rigid_motion_p1(n=7):
    msh = box_p1(n).msh
    return Case(msh, 1, elastic(weight=fem.Constant(msh, 0.0), nu=0.45), shift=0.05)


CASES = {
    "Block, P1": box_p1,
    "Spinning block, P1": spinning_box_p1,
    "Cantilever, P2 triangles": cantilever_p2,
    "Bracket, P2": bracket_p2,
    "Rubber block, ν = 0.499, P2": rubber_p2,
    "Sheet, P1": sheet_p1,
    "Sheet, P2": sheet_p2,
    "Slivers, P1": slivers_p1,
    "Nodal density, P1 triangles": density_p1,
    "Heat, short time step, P1 triangles": short_time_step_p1,
    "Heat, strong film, P1 triangles": strong_film_p1,
    "Distorted quadrilaterals, Q1": quadrilaterals_q1,
    "Distorted quadrilaterals, Q2": quadrilaterals_q2,
    "Bricks, Q1": bricks_q1,
    "Distorted hexahedra, Q1": hexahedra_q1,
    "Distorted hexahedra, Q2": hexahedra_q2,
    "Curved lug, P2": curved_lug_p2,
    "Hexahedra from split tetrahedra, Q1": split_hexahedra_q1,
    "Heated vessel, curved Q2": vessel_q2,
    "Heated vessel, curved P2": vessel_p2,
    "Black-and-white density, Q1": black_and_white_q1,
    "Thin curved wall, Q2": curved_wall_q2,
    "Block stretched 8:1, P1": stretched_block_p1,
    "Thin channel, P2": channel_p2,
    "Quenched cone, P1": quenched_cone_p1,
    "Checkerboard, P2 triangles": checkerboard_p2,
    "Rigid motion, P1": rigid_motion_p1,
}

if __name__ == "__main__":
    print(json.dumps(list(CASES)))
