# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
# ---

# %% [markdown]
# # The local problems as UFL forms
#
# The EET, the EESPT and the SPET all end in many small elasticity problems. With `backend="ufl"`,
# the package solves them as you would: it writes UFL forms in a hierarchical space on a submesh,
# and gives PETSc a whole batch at once. Here we do the same by hand, and get the same numbers.
# Equation numbers are those of Pled, Chamoin and Ladevèze (2011).
#
# The body is a cantilever under its weight, with linear triangles. Local problems need no
# communication, so this demo keeps to one rank; under `mpirun`, each rank repeats it.

# %%
from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from structures import solve
from structures.elasticity import stress

import dolfinx_cre as cre

comm = MPI.COMM_SELF


def show(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text)


def on_clamp(x):
    return np.isclose(x[0], 0)


msh = mesh.create_rectangle(comm, [[0, 0], [4, 1]], [16, 4])
V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_vector([0.0, -1.0])
a, L = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, ufl.dot(f, v) * ufl.dx
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, on_clamp), V)]
uh = solve(a, L, bcs)

spet = cre.SPET(a, L, uh, bcs, backend="ufl").estimate()
eet = cre.EET(a, L, uh, bcs, backend="ufl").estimate()

# %% [markdown]
# ## A hierarchical element
#
# The local problems have degree $p + 3 = 4$. The SPET needs $v - \Pi v$, where $\Pi v$ is the
# linear part of $v$. So we choose the dofs to be $v$ at the vertices, and $v - \Pi v$ at the other
# nodes. The vertex functions are then the linear hats, and $\Pi$ drops all the others. The
# package's element has such a level for every degree.

# %%
quartic = basix.ufl.element("Lagrange", "triangle", 4).basix_element
vertices = basix.geometry(basix.CellType.triangle)
points, functionals = [[], [], []], [[], [], []]
for dim in range(3):
    for nodes in quartic.x[dim]:
        hats = np.column_stack([1 - nodes.sum(axis=1), nodes])
        weights = np.hstack([np.eye(len(nodes)), -hats]) if dim else np.ones((1, 1))
        points[dim].append(np.vstack([nodes, vertices]) if dim else nodes)
        functionals[dim].append(weights[:, None, :, None])
scalar = basix.ufl.custom_element(
    basix.CellType.triangle,
    (),
    np.eye(quartic.dim),
    [*points, []],
    [*functionals, []],
    interpolation_nderivs=0,
    map_type=basix.MapType.identity,
    sobolev_space=basix.SobolevSpace.H1,
    discontinuous=False,
    embedded_subdegree=4,
    embedded_superdegree=4,
)
hierarchical = basix.ufl.blocked_element(scalar, shape=(2,))

# %% [markdown]
# ## A submesh for a batch of patches
#
# Each patch gets its own copy of its cells. Patches then share no vertex, so one continuous space
# on the submesh holds all their problems, and its matrix is block diagonal.

# %%
cell_vertices, coordinates = V.dofmap.list, V.tabulate_dof_coordinates()[:, :2]


def create_submesh(cells, patches):
    """Copy each cell into its patch. Also give each new cell's place in those two lists."""
    keys = patches[:, None] * len(coordinates) + cell_vertices[cells]
    copies, numbers = np.unique(keys, return_inverse=True)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    x = coordinates[copies % len(coordinates)]
    submesh = mesh.create_mesh(comm, numbers.reshape(-1, 3), e=domain, x=x)
    return submesh, np.array(submesh.topology.original_cell_index)


def cellwise(domain, degree, values):
    """A discontinuous Function with (cells, nodes, ...) values."""
    space = fem.functionspace(domain, ("DG", degree, values.shape[2:]))
    function = fem.Function(space)
    dofs = space.dofmap.list
    function.x.array.reshape(dofs.size, -1)[dofs.ravel()] = values.reshape(dofs.size, -1)
    return function


def nodal_values(function, degree):
    """The (cells, nodes, 2) values of a displacement, as `cellwise` takes them."""
    nodal = fem.Function(fem.functionspace(function.function_space.mesh, ("DG", degree, (2,))))
    nodal.interpolate(function)
    return nodal.x.array.reshape(-1, 2)[nodal.function_space.dofmap.list]


def solve_batch(W, load, supports=()):
    """Solve a(e, v) = load on all patches with one factorisation."""
    e, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    # The loads are balanced, so the weakest springs fix the rigid motions. The package pins them.
    a_local = (ufl.inner(stress(e), ufl.grad(v)) + 1e-8 * ufl.dot(e, v)) * ufl.dx
    matrix = assemble_matrix(fem.form(a_local), bcs=list(supports))
    matrix.assemble()
    for bc in supports:
        bc.set(load.array)
    solution, factor = fem.Function(W), PETSc.PC().create(comm)
    factor.setOperators(matrix)
    factor.setType("cholesky")
    factor.apply(load.petsc_vec, solution.x.petsc_vec)
    return solution


def energy_norm(values):
    """θ = √Σ a_E(e, e), for a displacement that may jump between cells."""
    e = cellwise(msh, 4, values)
    return np.sqrt(fem.assemble_scalar(fem.form(ufl.inner(stress(e), ufl.grad(e)) * ufl.dx)))


# %% [markdown]
# ## The SPET's star problems
#
# A star is the cells around a vertex $i$, whose hat is $\lambda_i$. Its problem is equation (26):
#
# $$a(e_i, v) = R\big(\lambda_i (v - \Pi v)\big), \qquad
#   R(w) = \int f \cdot w - \sigma_h : \varepsilon(w).$$
#
# Each cell lies in three stars, and adds up their solutions. The energy of that sum is $\theta^2$,
# equation (29).

# %%
cells, corners = np.divmod(np.arange(cell_vertices.size), 3)
stars, order = create_submesh(cells, patches=cell_vertices[cells, corners])
cells, corners = cells[order], corners[order]

W = fem.functionspace(stars, hierarchical)
hat = cellwise(stars, 1, np.eye(3)[corners])
sigma_h = stress(cellwise(stars, 1, nodal_values(uh, 1)[cells]))
w = hat * ufl.TestFunction(W)
residual = (ufl.dot(f, w) - ufl.inner(sigma_h, ufl.grad(w))) * ufl.dx

load = fem.assemble_vector(fem.form(residual))
load.array.reshape(-1, 2)[W.dofmap.list[:, :3]] = 0  # v - Πv is zero for the hats

supports = []
for dim in (0, 1):  # a star may touch the clamp in one vertex only
    clamped = mesh.locate_entities(stars, dim, on_clamp)
    stars.topology.create_connectivity(dim, 2)
    supports.append(fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W, dim, clamped)))

summed = np.zeros((len(cell_vertices), quartic.dim, 2))
np.add.at(summed, cells, nodal_values(solve_batch(W, load, supports), 4))
spet_by_hand = energy_norm(summed)
show(f"SPET: θ = {spet_by_hand:.6f} by hand, and {spet.error:.6f} from the package")

# %% [markdown]
# ## The cell problems of the EET and the EESPT
#
# Here a patch is one cell $E$, loaded by the equilibrated tractions $\hat F$, which a result holds.
# The weak form of equation (21), with $\hat\sigma = \sigma_h + \sigma(e)$, is
#
# $$a(e, v) = R(v) + \int_{\partial E} \eta_E \hat F \cdot v.$$

# %%
each_cell = np.arange(len(cell_vertices))
pieces, cells = create_submesh(each_cell, patches=each_cell)

# Tag each edge with its number in its cell, since the traction jumps at the corners.
pieces.topology.create_connectivity(2, 1)
edges = pieces.topology.connectivity(2, 1).array
sides = mesh.meshtags(pieces, 1, np.sort(edges), np.argsort(edges).astype(np.int32) % 3)
ds = ufl.Measure("ds", domain=pieces, subdomain_data=sides)

W = fem.functionspace(pieces, hierarchical)
v = ufl.TestFunction(W)
sigma_h = stress(cellwise(pieces, 1, nodal_values(uh, 1)[cells]))
work = (ufl.dot(f, v) - ufl.inner(sigma_h, ufl.grad(v))) * ufl.dx
for side, ends in enumerate(basix.topology(basix.CellType.triangle)[1]):
    traction = np.zeros((len(cells), 3, 2))
    traction[:, ends] = eet.tractions.values[cells, side]
    work += ufl.dot(cellwise(pieces, 1, traction), v) * ds(side)

e = solve_batch(W, fem.assemble_vector(fem.form(work)))
eet_by_hand = energy_norm(nodal_values(e, 4)[np.argsort(cells)])
show(f"EET:  θ = {eet_by_hand:.6f} by hand, and {eet.error:.6f} from the package")

# %% [markdown]
# ## The default backend
#
# The default fills the same matrices from reference tensors, without the form compiler or a sparse
# matrix. It gives the same estimate, much faster. `backend="ufl"` is the one to read, to check the
# default against, or to start a method of your own from: its forms are in
# `dolfinx_cre/_local/ufl/forms.py`.

# %%
default = cre.SPET(a, L, uh, bcs).estimate()
show(f"The two backends differ by {abs(spet.error / default.error - 1):.0e} of θ")
