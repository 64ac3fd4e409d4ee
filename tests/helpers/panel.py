"""The L-shaped panel of Szabó and Babuška, loaded by the first singular mode of its corner.

Three unit squares lie symmetrically about the x axis. The re-entrant corner is at the origin, and
its two free edges run at ±135°. Plane strain, with E = 1, ν = 0.3 and unit amplitude.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import linear_problem, mesh_from

NU = 0.3
EXPONENT = 0.544483736782464
Q = 0.543075578836737
ENERGY = 2 * 4.15454423  # a(u, u), which is twice the strain energy
OUTER, FREE = 1, 2  # facet tags
DIRECT = {
    "ksp_type": "preonly",
    "ksp_error_if_not_converged": True,
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 400,  # The default workspace is now and then too small in parallel.
}


def create_panel(n=2, ghost_mode=mesh.GhostMode.shared_facet, comm=MPI.COMM_WORLD):
    """Give the mesh, with 2n² triangles in each square, and its facet tags."""
    i, j = (index.ravel() for index in np.mgrid[-n : n + 1, -n : n + 1])
    first = np.flatnonzero((i < n) & (j < n) & ((i >= 0) | (j >= 0)))
    up, right = 1, 2 * n + 1
    cells = first[:, None, None] + np.array([[0, right, right + up], [0, up, right + up]])
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells.reshape(-1, 3)
    points = np.column_stack([i + j, j - i])[used] / (n * np.sqrt(2))
    msh = mesh_from(points, cells, comm=comm, ghosts=ghost_mode.name)

    msh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(msh.topology)
    x = mesh.compute_midpoints(msh, 1, facets).T
    tags = np.where(np.isclose(x[0], -np.abs(x[1])), FREE, OUTER).astype(np.int32)
    return msh, mesh.meshtags(msh, 1, facets, tags)


def exact_stress(msh):
    x = ufl.SpatialCoordinate(msh)
    angle, k = ufl.atan2(x[1], x[0]), EXPONENT
    cos1, cos3 = ufl.cos((k - 1) * angle), ufl.cos((k - 3) * angle)
    xx = (2 - Q * (k + 1)) * cos1 - (k - 1) * cos3
    yy = (2 + Q * (k + 1)) * cos1 + (k - 1) * cos3
    xy = (k - 1) * ufl.sin((k - 3) * angle) + Q * (k + 1) * ufl.sin((k - 1) * angle)
    return k * ufl.dot(x, x) ** ((k - 1) / 2) * ufl.as_matrix([[xx, xy], [xy, yy]])


def solve_panel(msh, facet_tags, degree=1):
    """Give (a, L, uh, bcs). The bcs are three pins, which carry no reaction."""
    V = fem.functionspace(msh, ("Lagrange", degree, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu, lmbda = 1 / (2 * (1 + NU)), NU / ((1 + NU) * (1 - 2 * NU))
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + lmbda * ufl.div(u) * ufl.Identity(2)
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    ds = ufl.ds(domain=msh, subdomain_data=facet_tags, metadata={"quadrature_degree": 20})
    L = ufl.dot(exact_stress(msh) * ufl.FacetNormal(msh), v) * ds(OUTER)

    bcs = []
    msh.topology.create_connectivity(0, 2)
    for position, component in [(0, 0), (0, 1), (np.sqrt(2), 1)]:
        vertex = mesh.locate_entities(
            msh, 0, lambda x, position=position: np.hypot(x[0] - position, x[1]) < 1e-13
        )
        dofs = fem.locate_dofs_topological(V.sub(component), 0, vertex)
        bcs.append(fem.dirichletbc(0.0, dofs, V.sub(component)))
    return a, L, linear_problem(a, L, bcs, DIRECT).solve(), bcs


def true_error(a, uh):
    """Give the energy norm of u - uh by Galerkin orthogonality; good down to about 1e-3."""
    energy = fem.assemble_scalar(fem.form(ufl.action(ufl.action(a, uh), uh)))
    return np.sqrt(ENERGY - uh.function_space.mesh.comm.allreduce(energy))
