"""Meshes, forms and solves that the tests share, written as a user would."""

import json
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_cre as cre
from dolfinx_cre._compat import VERSION, cell_partitioner, create_mesh, geometry_dofmap

REFERENCE = Path(__file__).parents[1] / "data"
VALUES = json.loads((REFERENCE / "values.json").read_text())
SHARED_MESHES = Path(__file__).parents[3] / "shared" / "meshes"
DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 400,
    "ksp_error_if_not_converged": True,
}
ESTIMATORS = {
    "estimate": cre.estimate,
    "EET": lambda *case, **options: cre.EET(*case, **options).estimate(),
    "EESPT": lambda *case, **options: cre.EESPT(*case, **options).estimate(),
    "SPET": lambda *case, **options: cre.SPET(*case, **options).estimate(),
}


class Case(NamedTuple):
    a: ufl.Form
    L: ufl.Form
    uh: fem.Function
    bcs: list


def forget_earlier_options():
    """DOLFINx 0.9 leaves them under the problem's address, which one rank alone may reuse."""
    database = PETSc.Options()
    for key in database.getAll():
        if key.startswith("dolfinx_solve_"):
            del database[key]


def linear_problem(a, L, bcs=(), options=DIRECT):
    """A `LinearProblem` in any version. DOLFINx 0.9 takes no prefix, and later ones need it."""
    forget_earlier_options()
    prefix = {"petsc_options_prefix": "test_"} if VERSION >= (0, 10) else {}
    return fem.petsc.LinearProblem(a, L, bcs=list(bcs), petsc_options=options, **prefix)


def cell_points(msh):
    """(owned and ghost cells, geometry nodes, 3)."""
    return msh.geometry.x[geometry_dofmap(msh)]


def partitioner(mode=dolfinx.mesh.GhostMode.shared_facet):
    """SCOTCH if it is there. ParMETIS, which conda prefers, fails if no cells share a facet."""
    if not hasattr(dolfinx.graph, "partitioner_scotch"):
        return cell_partitioner(mode)
    cells_per_facet = (2,) if VERSION >= (0, 11) else ()
    scotch = dolfinx.graph.partitioner_scotch()
    return dolfinx.cpp.mesh.create_cell_partitioner(scotch, mode, *cells_per_facet)


def mesh_from(points, cells, cell_type=None, comm=MPI.COMM_WORLD, ghosts="shared_facet", degree=1):
    """Every rank passes the whole arrays."""
    dim = points.shape[1]
    cell_type = cell_type or ("triangle" if dim == 2 else "tetrahedron")
    element = basix.ufl.element("Lagrange", cell_type, degree, shape=(dim,))
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    mode = getattr(dolfinx.mesh.GhostMode, ghosts)
    return create_mesh(comm, cells, element, points, partitioner(mode))


def box_arrays(cell_type, n, degree=1):
    """Points and cells of the unit square or cube, with geometry nodes of a degree."""
    kind = getattr(dolfinx.mesh.CellType, cell_type)
    if dolfinx.cpp.mesh.cell_dim(kind) == 2:
        msh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n, kind)
    else:
        msh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, kind)
    space = fem.functionspace(msh, ("Lagrange", degree))
    points = space.tabulate_dof_coordinates()[:, : msh.geometry.dim].round(14) + 0.0
    return points, space.dofmap.list.astype(np.int64)


def shuffled(points, cells, cell_type, rng):
    """The same first-order mesh with its points, its cells and each cell's vertices renumbered."""
    vertices = basix.geometry(basix.CellType[cell_type])
    dim = vertices.shape[1]
    orders = []
    for _ in cells:
        if len(vertices) == dim + 1:
            orders.append(rng.permutation(dim + 1))
        else:
            moved = np.abs(vertices[:, rng.permutation(dim)] - rng.integers(2, size=dim))
            orders.append((moved @ 2 ** np.arange(dim)).astype(int))
    cells = np.take_along_axis(cells, np.array(orders), axis=1)
    numbers = rng.permutation(len(points))
    return points[np.argsort(numbers)], rng.permutation(numbers[cells])


def box(cell_type, n, jitter=0.0, seed=0, shuffle=False, curved=False, **options):
    """The unit box. `jitter` moves inner vertices by that share of a cell; `curved` bends cells."""
    points, cells = box_arrays(cell_type, n, 2 if curved else 1)
    rng = np.random.default_rng(seed)
    inside = (points > 0) & (points < 1)
    if curved:
        points = (
            points + 0.06 * np.sin(np.pi * points) * np.cos(3 * np.roll(points, 1, axis=1)) * inside
        )
    points = points + jitter / n * rng.uniform(-1, 1, points.shape) * inside
    if shuffle:
        points, cells = shuffled(points, cells, cell_type, rng)
    return mesh_from(points, cells, cell_type, degree=2 if curved else 1, **options)


def vector_space(msh, degree=1):
    return fem.functionspace(msh, ("Lagrange", degree, (msh.geometry.dim,)))


def hooke(msh, young=1.0, nu=0.3, plane_stress=False):
    """The stress as a function of the displacement. Constants keep the compiled forms few."""
    lame = young * nu / (1 - nu**2) if plane_stress else young * nu / ((1 + nu) * (1 - 2 * nu))
    lame, mu = fem.Constant(msh, float(lame)), fem.Constant(msh, young / (2 * (1 + nu)))
    return lambda u: lame * ufl.div(u) * ufl.Identity(len(u)) + 2 * mu * ufl.sym(ufl.grad(u))


def on_plane(axis, value):
    return lambda x: np.isclose(x[axis], value)


def facets_where(msh, marker):
    return dolfinx.mesh.locate_entities_boundary(msh, msh.topology.dim - 1, marker)


def tags_of(msh, dim, value):
    """Tags from a function of the midpoints; 0 leaves an entity untagged."""
    msh.topology.create_connectivity(dim, msh.topology.dim)
    index_map = msh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = value(dolfinx.mesh.compute_midpoints(msh, dim, entities).T).astype(np.int32)
    return dolfinx.mesh.meshtags(msh, dim, entities[values > 0], values[values > 0])


def tagged_ds(msh, marker):
    """The measure of the boundary facets that a marker selects."""
    facets = np.sort(facets_where(msh, marker))
    tags = dolfinx.mesh.meshtags(msh, msh.topology.dim - 1, facets, 1)
    return ufl.Measure("ds", domain=msh, subdomain_data=tags)(1)


def hold(space, where, component=None, value=0.0):
    """A bc on the boundary facets of a marker, or on an array of facets."""
    msh = space.mesh
    facets = facets_where(msh, where) if callable(where) else where
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    target = space if component is None else space.sub(component)
    dofs = fem.locate_dofs_topological(target, msh.topology.dim - 1, facets)
    shape = space.value_shape if component is None else ()
    return fem.dirichletbc(fem.Constant(msh, np.full(shape, value)), dofs, target)


def solve(a, L, bcs, options=DIRECT):
    return Case(a, L, linear_problem(a, L, bcs, options).solve(), bcs)


def integrate(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def loaded(space, stress, bcs, traction, ds, options=DIRECT):
    """The solved problem with a constant traction on a measure."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    force = fem.Constant(space.mesh, np.array(traction, dtype=float))
    return solve(ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, ufl.dot(force, v) * ds, bcs, options)


def sagging(msh, *_, degree=1):
    """A body under its own weight, held at x = 0. `adapt` may pass its tags too."""
    space = vector_space(msh, degree)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx
    return solve(a, -v[1] * ufl.dx, [hold(space, on_plane(0, 0))])


def reference_case(name, nu=0.3, degree=1, **options):
    """One of the problems that have values from an independent implementation."""
    data = np.load(REFERENCE / f"{name}.npz")
    msh = mesh_from(data["points"], data["cells"].astype(np.int64), **options)
    space, stress = vector_space(msh, degree), hooke(msh, nu=nu, plane_stress=name == "sensor")
    if name == "sensor":
        bcs = [hold(space, lambda x: np.isclose(x[1], 0) & (x[0] > 65 - 1e-9))]
        ds = tagged_ds(msh, lambda x: np.isclose(x[1], 20) & (x[0] < 15 + 1e-9))
        return loaded(space, stress, bcs, (0, -1), ds)
    if name == "plate":
        bcs = [hold(space, on_plane(i, 0), i) for i in range(3)]
        return loaded(space, stress, bcs, (1, 0, 0), tagged_ds(msh, on_plane(0, 10)))
    bcs = [hold(space, on_plane(0, 0))]
    return loaded(space, stress, bcs, (0.3, 0, -1), tagged_ds(msh, on_plane(0, 8)))


def lug_in_bending(nu=0.3):
    """The shape, support and load of `lug_slivers`, on a well-shaped mesh."""
    import gmsh
    from structures.meshing import distribute_model, generate_mesh, tag_model

    def build(refinement):
        occ = gmsh.model.occ
        occ.cut(
            [(3, occ.addBox(0, 0, 0, 8, 3, 1.5))],
            [(3, occ.addCylinder(5.5, 1.5, -1, 0, 0, 4, 0.8))],
        )
        generate_mesh("0.5", refinement)
        tag_model(lambda nodes: None)

    msh, _ = distribute_model(build, MPI.COMM_WORLD, 1.0, dolfinx.mesh.GhostMode.none, gdim=3)
    space, ds = vector_space(msh), tagged_ds(msh, on_plane(0, 8))
    return loaded(space, hooke(msh, nu=nu), [hold(space, on_plane(0, 0))], (0.3, 0, -1), ds)


def shared_part(name):
    """A real part from outside the repository. The caller skips if it is absent."""
    from structures import read_msh

    msh, cell_tags, tags = read_msh(SHARED_MESHES / f"{name}.msh")
    space = vector_space(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    if name == "ccx_part_h11":
        a = ufl.inner(hooke(msh, 210000.0)(u), ufl.grad(v)) * ufl.dx
        L = -ufl.dot(ufl.FacetNormal(msh), v) * ufl.ds(2, subdomain_data=tags)
        return solve(a, L, [hold(space, tags.find(1))])
    dx = ufl.dx(subdomain_data=cell_tags)
    a = ufl.inner(hooke(msh, 70e9, 0.33)(u), ufl.grad(v)) * dx(1)
    a += ufl.inner(hooke(msh, 200e9, 0.33)(u), ufl.grad(v)) * dx(2)
    L = ufl.dot(fem.Constant(msh, np.zeros(3)), v) * dx
    return solve(a, L, [hold(space, tags.find(7)), hold(space, tags.find(3), 0, 0.005)])


def manufactured(space, flux, exact, options=DIRECT, degree=10):
    """The problem that `exact` solves, held at x = 0, where it must vanish; and uh's true error."""
    msh = space.mesh
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx, ds = ufl.dx(degree=degree), ufl.ds(degree=degree)
    a = ufl.inner(flux(u), ufl.grad(v)) * ufl.dx
    L = -ufl.inner(ufl.div(flux(exact)), v) * dx
    L += ufl.inner(ufl.dot(flux(exact), ufl.FacetNormal(msh)), v) * ds
    case = solve(a, L, [hold(space, on_plane(0, 0))], options)
    return case, energy_error(flux, exact, case.uh, degree + 4)


def energy_error(flux, exact, uh, degree=14):
    error = exact - uh
    return np.sqrt(integrate(ufl.inner(flux(error), ufl.grad(error)) * ufl.dx(degree=degree)))


def smooth_field(msh, scalar=False, frequency=1.0):
    """A smooth field that vanishes at x = 0."""
    x, k = ufl.SpatialCoordinate(msh), fem.Constant(msh, float(frequency))
    parts = [
        ufl.sin(2 * k * x[0]) * ufl.cos(k * (x[1] + 0.5 * x[len(x) - 1])),
        x[0] * ufl.sin(k * (2 * x[1] + x[0]) + 0.3),
        x[0] * ufl.exp(x[len(x) - 1] - x[1]),
    ]
    return parts[0] if scalar else ufl.as_vector(parts[: len(x)])
