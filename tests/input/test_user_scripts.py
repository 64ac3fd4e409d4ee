"""Well-known DOLFINx problems, in the spellings of their users, with none of the tests' tools."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, la, mesh
from dolfinx.fem.petsc import (
    LinearProblem,
    NonlinearProblem,
    apply_lifting,
    assemble_matrix,
    assemble_vector,
)
from petsc4py import PETSc

import dolfinx_cre as cre

pytestmark = pytest.mark.filterwarnings("error::dolfinx_cre.CREWarning")

COMM = MPI.COMM_WORLD
BEFORE_0_10 = dolfinx.__version__.startswith("0.9")
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def solve(a, L, bcs):
    prefix = {} if BEFORE_0_10 else {"petsc_options_prefix": "script_"}
    return LinearProblem(a, L, bcs=bcs, petsc_options=LU, **prefix).solve()


def mark_facets(domain, markers):
    fdim = domain.topology.dim - 1
    facets = [mesh.locate_entities_boundary(domain, fdim, where) for where in markers.values()]
    values = [np.full_like(found, tag) for tag, found in zip(markers, facets, strict=True)]
    order = np.argsort(np.hstack(facets))
    return mesh.meshtags(domain, fdim, np.hstack(facets)[order], np.hstack(values)[order])


def root_of(form):
    return np.sqrt(COMM.allreduce(fem.assemble_scalar(fem.form(form))))


def check(a, L, uh, bcs, *, exact=None, sharpness=1.15):
    """Without the exact error, the reference error stands in for it, and is a little smaller."""
    error = cre.reference_error(a, L, uh, bcs).error if exact is None else exact
    result = cre.estimate(a, L, uh, bcs)
    assert result.guaranteed
    assert not any("Not guaranteed" in note for note in result.notes)
    assert error <= result.error <= sharpness * error
    # The zones have higher degrees than the reference, so their lower bound may exceed it.
    lower = cre.estimate(a, L, uh, bcs, bracket=np.inf).lower_bound
    assert 0.8 * error <= lower <= error * (1 + 1e-9)
    # Without zones they are the same, but for the order in which ranks add up.
    assert lower * (1 - 1e-13 * (COMM.size > 1)) <= result.lower_bound
    assert result.lower_bound <= (result.error if exact is None else exact * (1 + 1e-9))
    for method in (cre.EET, cre.EESPT, cre.SPET):
        result = method(a, L, uh, bcs).estimate()
        assert not result.guaranteed
        assert result.lower_bound <= error * (1 + 1e-9)
        assert 0.99 * error <= result.error <= 15 * error


def rigid_body_modes(V):
    x, y, z = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].T
    one, nil = np.ones_like(x), np.zeros_like(x)
    modes = [(one, nil, nil), (nil, one, nil), (nil, nil, one)]
    modes += [(-y, x, nil), (z, nil, -x), (nil, -z, y)]
    basis = [la.vector(V.dofmap.index_map, bs=3) for _ in modes]
    for vector, mode in zip(basis, modes, strict=True):
        vector.array[: 3 * len(x)] = np.column_stack(mode).ravel()
    la.orthonormalize(basis)
    vectors = [
        PETSc.Vec().createWithArray(b.array[: 3 * len(x)], bsize=3, comm=COMM) for b in basis
    ]
    return PETSc.NullSpace().create(vectors=vectors)


def test_rotating_body_solved_by_multigrid():
    corners = [np.array([0.0, 0.0, 0.0]), np.array([2.0, 1.0, 1.0])]
    msh = mesh.create_box(
        COMM, corners, (4, 4, 4), mesh.CellType.tetrahedron, ghost_mode=mesh.GhostMode.shared_facet
    )
    omega, rho = 300.0, 10.0
    x = ufl.SpatialCoordinate(msh)
    f = ufl.as_vector((rho * omega**2 * x[0], rho * omega**2 * x[1], 0.0))
    E, nu = 1.0e9, 0.3
    mu, lmbda = E / (2.0 * (1.0 + nu)), E * nu / ((1.0 + nu) * (1.0 - 2.0 * nu))

    def sigma(v):
        strain = ufl.sym(ufl.grad(v))
        return 2.0 * mu * strain + lmbda * ufl.tr(strain) * ufl.Identity(len(v))

    V = fem.functionspace(msh, ("Lagrange", 1, (msh.geometry.dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx, ufl.inner(f, v) * ufl.dx
    facets = mesh.locate_entities_boundary(
        msh, dim=2, marker=lambda x: np.isclose(x[0], 0.0) | np.isclose(x[1], 1.0)
    )
    dofs = fem.locate_dofs_topological(V, entity_dim=2, entities=facets)
    bc = fem.dirichletbc(np.zeros(3, dtype=PETSc.ScalarType), dofs, V=V)

    A = assemble_matrix(fem.form(a), bcs=[bc])
    A.assemble()
    A.setNearNullSpace(rigid_body_modes(V))
    A.setOption(PETSc.Mat.Option.SPD, True)
    b = assemble_vector(fem.form(L))
    apply_lifting(b, [fem.form(a)], bcs=[[bc]])
    b.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
    bc.set(b.array_w)
    solver = PETSc.KSP().create(msh.comm)
    solver.setType("cg")
    solver.getPC().setType("gamg")
    solver.setTolerances(rtol=1e-8)
    solver.setOperators(A)
    uh = fem.Function(V)
    solver.solve(b, uh.x.petsc_vec)
    uh.x.scatter_forward()
    for created in (solver, A, b):
        created.destroy()

    check(a, L, uh, [bc])


def epsilon(u):
    return ufl.sym(ufl.grad(u))


def stress(u, lambda_, mu):
    return lambda_ * ufl.nabla_div(u) * ufl.Identity(len(u)) + 2 * mu * epsilon(u)


def test_clamped_hexahedral_beam_under_gravity():
    length, width = 1, 0.2
    corners = [np.array([0, 0, 0]), np.array([length, width, width])]
    domain = mesh.create_box(COMM, corners, [6, 2, 2], cell_type=mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1, (domain.geometry.dim,)))
    clamped = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], 0))
    u_D = np.array([0, 0, 0], dtype=default_scalar_type)
    bcs = [fem.dirichletbc(u_D, fem.locate_dofs_topological(V, 2, clamped), V)]
    T = fem.Constant(domain, default_scalar_type((0, 0, 0)))
    f = fem.Constant(domain, default_scalar_type((0, 0, -0.4 * (width / length) ** 2)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(stress(u, 1.25, 1), epsilon(v)) * ufl.dx
    L = ufl.dot(f, v) * ufl.dx + ufl.dot(T, v) * ufl.Measure("ds", domain=domain)
    check(a, L, solve(a, L, bcs), bcs)


def test_componentwise_dirichlet_condition():
    domain = mesh.create_rectangle(COMM, np.array([[0, 0], [1, 1.3]]), [8, 8])
    V = fem.functionspace(domain, ("Lagrange", 1, (domain.geometry.dim,)))
    bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    right = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1) & (x[1] < 1.3))
    right_x = fem.locate_dofs_topological(V.sub(0), 1, right)
    bcs = [
        fem.dirichletbc(np.array((0,) * 2, dtype=default_scalar_type), bottom, V),
        fem.dirichletbc(default_scalar_type(0), right_x, V.sub(0)),
    ]
    T = fem.Constant(domain, default_scalar_type((0, 0)))
    f = fem.Constant(domain, default_scalar_type((0, -1)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(stress(u, 1.25, 1), epsilon(v)) * ufl.dx
    L = ufl.dot(f, v) * ufl.dx + ufl.dot(T, v) * ufl.ds
    check(a, L, solve(a, L, bcs), bcs)


def test_robin_neumann_and_dirichlet_conditions():
    domain = mesh.create_unit_square(COMM, 10, 10)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)

    # Linear along the held sides, so that interpolation does not change the problem.
    def u_ex(x):
        return 1 + x[0] ** 2 + x[1] + 8 * x[0] * (1 - x[0]) * x[1] ** 2

    sides = {
        1: lambda x: np.isclose(x[0], 0),
        2: lambda x: np.isclose(x[0], 1),
        3: lambda x: np.isclose(x[1], 0),
        4: lambda x: np.isclose(x[1], 1),
    }
    tags = mark_facets(domain, sides)
    ds = ufl.Measure("ds", domain=domain, subdomain_data=tags)
    kappa, r = (fem.Constant(domain, default_scalar_type(value)) for value in (1, 1000))
    f, g = -ufl.div(ufl.grad(u_ex(x))), -ufl.dot(n, ufl.grad(u_ex(x)))
    s = u_ex(x) - g / r
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - ufl.inner(f, v) * ufl.dx
    F += r * ufl.inner(u - s, v) * ds(3) + ufl.inner(g, v) * ds(4)
    u_D = fem.Function(V)
    u_D.interpolate(u_ex)
    bcs = [fem.dirichletbc(u_D, fem.locate_dofs_topological(V, 1, tags.find(k))) for k in (1, 2)]
    a, L = ufl.lhs(F), ufl.rhs(F)
    uh = solve(a, L, bcs)
    e = u_ex(x) - uh
    exact = root_of(kappa * ufl.inner(ufl.grad(e), ufl.grad(e)) * ufl.dx + r * e**2 * ds(3))
    check(a, L, uh, bcs, exact=exact)


def test_subdomains_of_different_materials():
    domain = mesh.create_unit_square(COMM, 10, 10)
    kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
    kappa.x.array[mesh.locate_entities(domain, 2, lambda x: x[1] <= 0.5 + 1e-12)] = 1
    kappa.x.array[mesh.locate_entities(domain, 2, lambda x: x[1] >= 0.5 - 1e-12)] = 0.1
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = fem.Constant(domain, default_scalar_type(1)) * v * ufl.dx
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(default_scalar_type(1), dofs, V)]
    check(a, L, solve(a, L, bcs), bcs)


@pytest.mark.parametrize("degree", [1, 2])
def test_cooks_membrane_on_quadrilaterals(degree):
    domain = mesh.create_unit_square(COMM, 6, 6, mesh.CellType.quadrilateral)
    s, t = domain.geometry.x[:, :2].T.copy()
    domain.geometry.x[:, 0], domain.geometry.x[:, 1] = 48 * s, 44 * s + t * (44 - 28 * s)
    tags = mark_facets(
        domain, {1: lambda x: np.isclose(x[0], 0), 2: lambda x: np.isclose(x[0], 48)}
    )
    E, nu = 1.0, 1 / 3
    C = E / (1 - nu**2) * ufl.as_matrix([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]])

    def voigt(u):
        return ufl.as_vector([u[0].dx(0), u[1].dx(1), u[0].dx(1) + u[1].dx(0)])

    V = fem.functionspace(domain, ("Q", degree, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.dot(C * voigt(u), voigt(v)) * ufl.dx
    L = ufl.dot(ufl.as_vector([0, 1 / 16]), v) * ufl.ds(2, subdomain_data=tags)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, tags.find(1)))]
    # The reference error falls well short at the singular corner.
    check(a, L, solve(a, L, bcs), bcs, sharpness=1.25)


def test_linear_residual_solved_by_newton():
    domain = mesh.create_unit_square(COMM, 5, 5, diagonal=mesh.DiagonalType.crossed)
    x = ufl.SpatialCoordinate(domain)
    u_ex = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * ufl.as_vector([1, x[0]])
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    uh, v = fem.Function(V, name="Displacement"), ufl.TestFunction(V)
    f = -ufl.div(stress(u_ex, 1.25, 1))
    F = ufl.inner(stress(uh, 1.25, 1), epsilon(v)) * ufl.dx - ufl.dot(f, v) * ufl.dx
    domain.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(fem.Constant(domain, (0.0, 0.0)), dofs, V)]
    if BEFORE_0_10:
        from dolfinx.nls.petsc import NewtonSolver

        NewtonSolver(COMM, NonlinearProblem(F, uh, bcs=bcs)).solve(uh)
    else:
        options = LU | {"snes_error_if_not_converged": True}
        NonlinearProblem(F, uh, bcs=bcs, petsc_options=options, petsc_options_prefix="n_").solve()
    e = u_ex - uh
    exact = root_of(ufl.inner(stress(e, 1.25, 1), epsilon(e)) * ufl.dx(degree=12))
    check(F, 0, uh, bcs, exact=exact)
