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
    """`forms(u, v)` gives a and L. The facets where `held(x)` is true are clamped."""

    msh: mesh.Mesh
    degree: int
    forms: Callable
    held: Callable = lambda x: np.isclose(x[0], 0)
    is_scalar: bool = False

    def problem(self, degree):
        d = self.msh.geometry.dim
        shape = () if self.is_scalar else (d,)
        V = fem.functionspace(self.msh, ("Lagrange", degree, shape))
        facets = mesh.locate_entities_boundary(self.msh, d - 1, self.held)
        bc = fem.dirichletbc(np.zeros(shape), fem.locate_dofs_topological(V, d - 1, facets), V)
        return *self.forms(ufl.TrialFunction(V), ufl.TestFunction(V)), [bc]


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


def from_gmsh(build, h, order=1, dim=3):
    gmsh.initialize()
    for name, value in {
        "Mesh.MeshSizeMax": h,
        "Mesh.MeshSizeMin": h,
        "General.Terminal": 0,
    }.items():
        gmsh.option.setNumber(name, value)
    build(gmsh.model.occ)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    reader = io.gmsh if _compat.VERSION >= (0, 10) else importlib.import_module("dolfinx.io.gmshio")
    msh = reader.model_to_mesh(gmsh.model, COMM, 0, gdim=dim)[0]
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


def density_p1(n=100):
    """A filtered design in topology optimisation."""
    msh = block([2, 1], [2 * n, n], Cell.triangle)
    rho = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    rho.interpolate(lambda x: 0.5 + 0.5 * np.tanh(2 * n * (np.hypot(x[0] - 1, x[1] - 0.5) - 0.3)))
    return Case(msh, 1, elastic(1e-6 + rho**3, rho))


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
}

if __name__ == "__main__":
    print(json.dumps(list(CASES)))
