"""Input outside the theory is refused on every rank, with the cause and the way out."""

import functools

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    ESTIMATORS,
    box,
    box_arrays,
    hold,
    hooke,
    linear_problem,
    mesh_from,
    on_plane,
    solve,
    tagged_ds,
    tags_of,
    vector_space,
)
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_cre as cre


class Beam:
    def __init__(self, degree=1):
        self.msh = msh = box("triangle", 6)
        self.V = V = vector_space(msh, degree)
        self.u, self.v, self.stress = ufl.TrialFunction(V), ufl.TestFunction(V), hooke(msh)
        self.x, self.n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
        self.a, self.L = inner(self.stress(self.u), grad(self.v)) * dx, self.v[1] * dx
        self.bcs = [hold(V, on_plane(0, 0))]
        self.uh = solve(self.a, self.L, self.bcs).uh

    def but(self, **changed):
        return tuple(changed.get(name, getattr(self, name)) for name in ("a", "L", "uh", "bcs"))

    def plus(self, term):
        return self.but(a=self.a + term)

    def scaled(self, factor):
        return self.but(a=factor * inner(self.stress(self.u), grad(self.v)) * dx)

    def with_value(self, value, dofs=slice(None)):
        """uh with a value put in on the last rank alone."""
        uh = self.uh.copy()
        if self.msh.comm.rank == self.msh.comm.size - 1:
            uh.x.array[dofs] = value
        return uh

    def pin(self, point):
        dofs = fem.locate_dofs_geometrical(self.V, lambda x: np.hypot(*(x[:2].T - point).T) < 1e-9)
        return fem.dirichletbc(np.zeros(2), dofs, self.V)


beam = functools.cache(Beam)


def unsolved(msh, element, dtype=np.float64):
    V = fem.functionspace(msh, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return inner(grad(u), grad(v)) * dx, 0, fem.Function(V, dtype=dtype), []


def moved_mesh(cell_type, target, degree=1):
    """The node at the centre is moved."""
    points, cells = box_arrays(cell_type, 2 // degree, degree)
    points[np.abs(points - 0.5).sum(axis=1) < 1e-9] = target
    return unsolved(mesh_from(points, cells, cell_type, degree=degree), ("P", 1))


def flat_mesh_in_3d(_):
    points, cells = box_arrays("triangle", 2)
    return unsolved(mesh_from(np.pad(points, ((0, 0), (0, 1))), cells, "triangle"), ("P", 1))


def axisymmetric(b):
    def strain(w):
        e = ufl.sym(grad(w))
        return ufl.as_vector([e[0, 0], e[1, 1], e[0, 1], w[0] / b.x[0]])

    density = dot(strain(b.u), strain(b.v)) + (div(b.u) + strain(b.u)[3]) * (
        div(b.v) + strain(b.v)[3]
    )
    return b.but(a=density * b.x[0] * dx)


def point_load_in_vector(b):
    matrix = fem.petsc.assemble_matrix(fem.form(b.a), b.bcs)
    matrix.assemble()
    load = fem.Function(b.V)
    load.x.array[b.pin([1, 1]).dof_indices()[0][1::2]] = 1
    ksp = dolfinx.fem.petsc.PETSc.KSP().create(b.msh.comm)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-12)
    uh = fem.Function(b.V)
    ksp.solve(load.x.petsc_vec, uh.x.petsc_vec)
    return b.but(L=0, uh=uh)


def line_support(_):
    msh = box("tetrahedron", 2)
    V = vector_space(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1) & np.isclose(x[1], 0))
    bcs = [hold(V, on_plane(0, 0)), fem.dirichletbc(np.zeros(3), dofs, V)]
    return solve(inner(hooke(msh)(u), grad(v)) * dx, v[1] * dx, bcs)


def forgotten_second_bc(b):
    return solve(b.a, b.L, [*b.bcs, hold(b.V, on_plane(0, 1), 0, 0.3)])._replace(bcs=b.bcs)


def quadrature_function(b):
    element = basix.ufl.quadrature_element("triangle", degree=2)
    return b.but(L=fem.Function(fem.functionspace(b.msh, element)) * b.v[0] * dx)


def whole_problem(b):
    return b.but(a=linear_problem(b.a, b.L))


def one_material_missing(b):
    tags = tags_of(b.msh, 2, lambda x: 1 + (x[0] > 0.8) * (x[1] > 0.8))
    return b.but(a=inner(b.stress(b.u), grad(b.v)) * dx(1, subdomain_data=tags))


def green_strain_energy(b):
    strain = grad(b.uh) + grad(b.uh).T + grad(b.uh).T * grad(b.uh)
    return b.but(a=inner(strain, strain) * dx, L=0)


P1, P2 = (basix.ufl.element("P", "triangle", k, shape=shape) for k, shape in ((1, None), (2, (2,))))
SINGLE = np.float32
REFUSALS = {
    "compiled": (lambda b: b.but(a=fem.form(b.a)), "compiled form.*Pass the UFL form"),
    "compiled L": (lambda b: b.but(L=fem.form(b.L)), "L is a compiled form"),
    "LinearProblem": (whole_problem, "LinearProblem, which keeps no UFL form"),
    "swapped forms": (lambda b: b.but(a=b.L, L=b.a), "swapped"),
    "uh first": (lambda b: b.but(a=b.uh, uh=b.a), "a must be a UFL form.*The order is"),
    "bcs before uh": (lambda b: b.but(uh=b.bcs, bcs=b.uh), "uh must be a dolfinx.fem.Function"),
    "other space": (lambda b: b.but(uh=beam(2).uh), "different function spaces"),
    "other bcs": (lambda b: b.but(bcs=beam(2).bcs), "condition and uh belong to different"),
    "not bcs": (lambda b: b.but(bcs=[0.0]), "must hold DirichletBC"),
    "unsplit form": (lambda b: b.but(a=b.a - b.L, L=0), "different rank.*ufl.system"),
    "NaN in uh": (lambda b: b.but(uh=b.with_value(np.nan, 0)), "uh holds NaN"),
    "infinite Constant": (lambda b: b.scaled(fem.Constant(b.msh, np.inf)), "Constant.*infinite"),
    "NaN Function": (lambda b: b.but(L=dot(b.with_value(np.nan, 0), b.v) * dx), "Function.*NaN"),
    "NaN load": (lambda b: b.but(L=ufl.sqrt(b.x[0] - 0.1) * b.v[0] * dx), "body force is NaN"),
    "NaN material": (lambda b: b.scaled(ufl.ln(b.x[0] - 0.1) + 9), "material is NaN"),
    "NaN bc": (lambda b: b.but(bcs=[hold(b.V, on_plane(0, 0), 0, np.nan)]), "bcs prescribe NaN"),
    "violated bcs": (lambda b: b.but(bcs=[hold(b.V, on_plane(0, 0), 0, 1.0)]), "violates the bcs"),
    "no bcs": (lambda b: b.but(bcs=[]), "can move freely.*If bcs were forgotten"),
    "one bc forgotten": (forgotten_second_bc, "bc seems forgotten"),
    "one bc forgotten, P2": (lambda _: forgotten_second_bc(beam(2)), "bc seems forgotten"),
    "non-symmetric": (lambda b: b.plus(b.u[0].dx(0) * b.v[1].dx(1) * dx), "non-symmetric"),
    "non-symmetric mass": (lambda b: b.plus(b.u[0] * b.v[1] * dx), "non-symmetric in its mass"),
    "convection": (lambda b: b.plus(dot(b.u.dx(0), b.v) * dx), "convection"),
    "vector Laplacian": (lambda b: b.but(a=inner(grad(b.u), grad(b.v)) * dx), "rigid rotations"),
    "non-linear energy": (green_strain_energy, "non-linear in the term"),
    "non-linear residual": (
        lambda b: b.but(a=ufl.action(b.a, b.uh) + ufl.exp(b.uh[0]) * b.v[0] * dx, L=0),
        "non-linear in the term exp",
    ),
    "Picard": (lambda b: b.scaled(1 + b.uh[0] ** 2), "depend on uh itself"),
    "indefinite": (lambda b: b.plus(-5 * div(b.u) * div(b.v) * dx), "indefinite"),
    "partly negative": (lambda b: b.scaled(0.9 - b.x[0]), r"indefinite or singular at \(0.[89]"),
    "missing material": (one_material_missing, "every cell has a material"),
    "Helmholtz": (lambda b: b.plus(-dot(b.u, b.v) * dx), "indefinite: its mass term is negative"),
    "narrow negative mass": (
        lambda b: b.plus((1 - 9 * ufl.exp(-1e5 * (b.x[0] - 0.3) ** 2)) * dot(b.u, b.v) * dx),
        "mass term is negative",
    ),
    "tags of another mesh": (
        lambda b: b.but(L=b.v[0] * tagged_ds(beam(2).msh, on_plane(0, 1))(domain=b.msh)),
        "tags of another mesh",
    ),
    "two sets of tags": (
        lambda b: b.but(L=sum(b.v[0] * tagged_ds(b.msh, on_plane(i, 1)) for i in range(2))),
        "two sets of tags",
    ),
    "mixed": (lambda b: unsolved(b.msh, basix.ufl.mixed_element([P2, P1])), "Mixed"),
    "discontinuous": (lambda b: unsolved(b.msh, ("DG", 1, (2,))), "Discontinuous"),
    "Crouzeix–Raviart": (lambda b: unsolved(b.msh, ("CR", 1)), "not Lagrange"),
    "Nédélec": (lambda b: unsolved(b.msh, ("N1curl", 1)), "not Lagrange"),
    "three components": (lambda b: unsolved(b.msh, ("P", 1, (3,))), "has shape"),
    "Nitsche": (lambda b: b.plus(-dot(b.stress(b.u) * b.n, b.v) * ds), "Nitsche"),
    "second derivatives": (
        lambda _: beam(2).plus(inner(grad(div(beam(2).u)), grad(div(beam(2).v))) * dx),
        "second derivatives",
    ),
    "cell average": (lambda b: b.plus(ufl.cell_avg(div(b.u)) * div(b.v) * dx), "CellAvg"),
    "axisymmetry": (axisymmetric, "axisymmetry"),
    "manifold": (flat_mesh_in_3d, "manifold.*gdim=2"),
    "intervals": (
        lambda _: unsolved(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 9), ("P", 1)),
        "type interval",
    ),
    "complex": (lambda b: unsolved(b.msh, ("P", 1), np.complex128), "Complex"),
    "single precision": (
        lambda _: unsolved(
            dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, dtype=SINGLE), ("P", 1), SINGLE
        ),
        "Single precision",
    ),
    "point load in L": (lambda b: b.but(L=b.v[0] * ufl.dP), "point load.*Spread the load"),
    "point load in the vector": (point_load_in_vector, r"point load at \(1, 1\)"),
    "loaded pin": (
        lambda b: solve(b.a, b.L, [*b.bcs, b.pin([1, 0])]),
        r"pin or line support at \(1, 0\) carries a reaction",
    ),
    "loaded line support": (line_support, "line support.*carries a reaction"),
    "tag without tags": (lambda b: b.but(L=b.v[0] * ds(1)), "no subdomain_data"),
    "quadrature Function": (quadrature_function, "quadrature points only"),
    "Function on another mesh": (
        lambda b: b.but(L=dot(beam(2).uh, b.v) * dx(b.msh)),
        "another mesh",
    ),
    "degenerate": (lambda _: moved_mesh("triangle", [0.5, 0.0]), "degenerate"),
    "folded": (lambda _: moved_mesh("triangle", [1.2, 0.4]), "folded: it overlaps"),
    "folded quadrilateral": (lambda _: moved_mesh("quadrilateral", [0.9, 0.9]), "folded"),
    "folded curved cell": (lambda _: moved_mesh("triangle", [0.9, 0.1], 2), "folded"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal(name):
    create, message = REFUSALS[name]
    arguments = create(beam())
    for run in ESTIMATORS.values():
        with pytest.raises(cre.CREError, match=message):
            run(*arguments)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("EET", {"cost": "J3"}, "cost must be one of 'J0'"),
        ("EESPT", {"stress_degree": 2}, "strict=True only"),
        ("SPET", {"extra_degree": 0}, "extra_degree must be an integer"),
        ("SPET", {"backend": "c"}, "backend must be one of"),
        ("estimate", {"tolerance": float("nan")}, "tolerance must be a number"),
        ("estimate", {"supports": [0.5]}, "facet indices"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises(cre.CREError, match=message):
        ESTIMATORS[method](*beam().but(), **options)


def test_supports_that_are_not_held():
    b = beam()
    with pytest.raises(cre.CREError, match="do not hold all its dofs"):
        cre.estimate(*b.but(), supports=tags_of(b.msh, 1, on_plane(0, 1)).indices)
