"""Each way of writing a problem gives the θ of its plain spelling."""

import functools

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import ESTIMATORS, box, facets_where, hold, on_plane, solve, tags_of, vector_space
from ufl import dot, ds, dx, grad, inner, sym

import dolfinx_cre as cre

LAME, MU = 1.2, 0.8


def stress(u, lame=LAME, mu=MU):
    return lame * ufl.tr(sym(grad(u))) * ufl.Identity(2) + 2 * mu * sym(grad(u))


def all_errors(*case, **options):
    return [run(*case, **options).error for run in ESTIMATORS.values()]


class Plate:
    """A square, clamped at x = 0, with a body force and a pressure on its right and top sides."""

    def __init__(self):
        self.msh = msh = box("triangle", 4, shuffle=True)
        self.V = V = vector_space(msh, 2)
        self.u, self.v = u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.x, self.n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
        sides = tags_of(msh, 1, lambda x: 2 * np.isclose(x[0], 1) + 3 * np.isclose(x[1], 1))
        self.ds = ds(subdomain_data=sides)
        self.dx = dx(subdomain_data=tags_of(msh, 2, lambda x: 1 + (x[0] > 0.5)))
        self.a = inner(stress(u), sym(grad(v))) * dx
        self.body = self.x[0] * v[1] * dx
        self.pull = -2 * v[0] * self.ds(2) - 2 * v[1] * self.ds(3)
        self.L = self.body + self.pull
        self.bcs = [hold(V, on_plane(0, 0), value=0.1)]
        self.uh = solve(self.a, self.L, self.bcs).uh
        self.errors = all_errors(self.a, self.L, self.uh, self.bcs)

    def function(self, element, formula):
        function = fem.Function(fem.functionspace(self.msh, element))
        function.interpolate(formula)
        return function

    def constant_field(self, value, element=("DG", 0)):
        return self.function(element, lambda x: np.full(x.shape[1], value))


plate = functools.cache(Plate)


def nabla(p):
    strain = (ufl.nabla_grad(p.u) + ufl.nabla_grad(p.u).T) / 2
    sigma = LAME * ufl.nabla_div(p.u) * ufl.Identity(2) + 2 * MU * strain
    return inner(sigma, ufl.nabla_grad(p.v)) * dx


def voigt(p):
    def vector(w):
        return ufl.as_vector([w[0].dx(0), w[1].dx(1), w[0].dx(1) + w[1].dx(0)])

    matrix = np.array([[LAME + 2 * MU, LAME, 0], [LAME, LAME + 2 * MU, 0], [0, 0, MU]])
    return dot(fem.Constant(p.msh, matrix) * vector(p.u), vector(p.v)) * dx


def indices(p):
    i, j, k, m = ufl.indices(4)
    d = ufl.Identity(2)
    entry = LAME * d[i, j] * d[k, m] + MU * (d[i, k] * d[j, m] + d[i, m] * d[j, k])
    return ufl.as_tensor(entry, (i, j, k, m))[i, j, k, m] * p.u[k].dx(m) * p.v[i].dx(j) * dx


def variable(p):
    strain = ufl.variable(sym(grad(p.u)))
    energy = LAME / 2 * ufl.tr(strain) ** 2 + MU * inner(strain, strain)
    return inner(ufl.diff(energy, strain), grad(p.v)) * dx


def embedded_in_3d(p):
    def strain(w):
        e = sym(grad(w))
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])

    bulk = (LAME + 2 * MU / 3) * ufl.tr(strain(p.u)) * ufl.tr(strain(p.v))
    return (bulk + 2 * MU * inner(ufl.dev(strain(p.u)), ufl.dev(strain(p.v)))) * dx


def one_point_material(p):
    element = basix.ufl.quadrature_element("triangle", degree=1)
    mu = fem.Function(fem.functionspace(p.msh, element))
    mu.x.array[:] = MU
    return inner(stress(p.u, mu=mu), grad(p.v)) * dx


BILINEAR = {
    "nabla": nabla,
    "Voigt": voigt,
    "index notation": indices,
    "variable": variable,
    "deviator in 3D": embedded_in_3d,
    "grad(v)": lambda p: inner(stress(p.u), grad(p.v)) * dx,
    "Constants": lambda p: inner(stress(p.u, *fem.Constant(p.msh, (LAME, MU))), grad(p.v)) * dx,
    "DG0": lambda p: inner(stress(p.u, mu=p.constant_field(MU)), grad(p.v)) * dx,
    "one quadrature point": one_point_material,
    "dx(1) + dx(2)": lambda p: sum(inner(stress(p.u), grad(p.v)) * p.dx(k) for k in (1, 2)),
    "dx((1, 2))": lambda p: inner(stress(p.u), grad(p.v)) * p.dx((1, 2)),
    "overlapping measures": lambda p: (
        inner(stress(p.u), grad(p.v)) / 2 * p.dx + inner(stress(p.u), grad(p.v)) / 2 * p.dx((1, 2))
    ),
    "metadata": lambda p: inner(stress(p.u), grad(p.v)) * dx(metadata={"quadrature_degree": 2}),
    "cell size": lambda p: (
        inner(stress(p.u), grad(p.v))
        * ufl.CellDiameter(p.msh) ** 2
        / (4 * ufl.CellVolume(p.msh))
        * dx
    ),
}
LINEAR = {
    "pressure": lambda p: p.body - 2 * dot(p.n, p.v) * p.ds((2, 3)),
    "untagged ds": lambda p: p.body - 2 * ufl.conditional(p.n[1] > -0.5, 1, 0) * dot(p.n, p.v) * ds,
    "Functions": lambda p: (
        dot(p.function(("P", 1, (2,)), lambda x: np.array([0 * x[0], x[0]])), p.v) * dx
        - p.constant_field(2.0, ("DG", 1)) * dot(p.n, p.v) * p.ds((2, 3))
    ),
    "Piola-mapped Function": lambda p: (
        dot(p.function(("BDM", 1), lambda x: np.array([0 * x[0], x[0]])), p.v) * dx + p.pull
    ),
    "part of a Function": lambda p: (
        p.function(("P", 1, (2,)), lambda x: x[[1, 0]]).sub(1) * p.v[1] * dx + p.pull
    ),
    "gradient of a Function": lambda p: (
        p.function(("P", 2), lambda x: x[0] * x[1]).dx(1) * p.v[1] * dx + p.pull
    ),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", BILINEAR)
def test_bilinear_forms(name):
    p = plate()
    assert all_errors(BILINEAR[name](p), p.L, p.uh, p.bcs) == pytest.approx(p.errors, rel=1e-9)


@pytest.mark.parametrize("name", LINEAR)
def test_linear_forms(name):
    p = plate()
    assert all_errors(p.a, LINEAR[name](p), p.uh, p.bcs) == pytest.approx(p.errors, rel=1e-9)


def energy(p):
    strain = sym(grad(p.uh))
    stored = (LAME / 2 * ufl.tr(strain) ** 2 + MU * inner(strain, strain)) * dx
    return stored - ufl.action(p.L, p.uh), 0


PAIRS = {
    "system": lambda p: ufl.system(p.a - p.L),
    "lhs and rhs": lambda p: (ufl.lhs(p.a - p.L), ufl.rhs(p.a - p.L)),
    "negated": lambda p: (-p.a, -p.L),
    "residual": lambda p: (inner(stress(p.uh), grad(p.v)) * dx - p.L, 0),
    "negated residual": lambda p: (p.L - ufl.action(p.a, p.uh), None),
    "energy": energy,
    "derivative of an energy": lambda p: (ufl.derivative(energy(p)[0], p.uh, p.v), 0),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", PAIRS)
def test_pairs_of_forms(name):
    p = plate()
    assert all_errors(*PAIRS[name](p), p.uh, p.bcs) == pytest.approx(p.errors, rel=1e-9)


def collapsed(p, locate):
    bcs = []
    for i in range(2):
        part = p.V.sub(i).collapse()[0]
        value = fem.Function(part)
        value.x.array[:] = 0.1
        bcs.append(fem.dirichletbc(value, locate((p.V.sub(i), part)), p.V.sub(i)))
    return bcs


def function_valued(p):
    value = fem.Function(p.V)
    value.interpolate(lambda x: 0.1 + x[:2] * x[0])
    return [fem.dirichletbc(value, fem.locate_dofs_geometrical(p.V, on_plane(0, 0)))]


SUPPORTS = {
    "V.sub(i)": lambda p: [hold(p.V, on_plane(0, 0), i, 0.1) for i in range(2)],
    "collapsed": lambda p: collapsed(
        p, lambda V: fem.locate_dofs_topological(V, 1, facets_where(p.msh, on_plane(0, 0)))
    ),
    "geometrical": lambda p: collapsed(p, lambda V: fem.locate_dofs_geometrical(V, on_plane(0, 0))),
    "Function-valued": function_valued,
    "overlapping": lambda p: [hold(p.V, lambda x: (x[0] < 0.1) & (x[1] < 0.6), 0, 7.0), *p.bcs],
    "a bare bc": lambda p: p.bcs[0],
}


@pytest.mark.parametrize("name", SUPPORTS)
def test_supports(name):
    p = plate()
    assert all_errors(p.a, p.L, p.uh, SUPPORTS[name](p)) == pytest.approx(p.errors, rel=1e-9)


def test_named_supports():
    p = plate()
    facets = facets_where(p.msh, on_plane(0, 0))
    assert all_errors(p.a, p.L, p.uh, p.bcs, supports=facets) == pytest.approx(p.errors, rel=1e-9)


def test_under_integration_is_noted():
    p = plate()
    rough = p.x[0] * p.v[1] * dx(degree=1) + p.pull
    case = solve(p.a, rough, p.bcs)
    result = cre.estimate(*case)
    assert any("under-integrates" in note for note in result.notes)
    assert result.error == pytest.approx(cre.estimate(p.a, p.L, case.uh, p.bcs).error, rel=1e-9)
    assert not any(
        "under-integrates" in note for note in cre.estimate(*solve(p.a, p.L, p.bcs)).notes
    )


@pytest.mark.serial
@pytest.mark.parametrize("variant", ["equispaced", "gll_isaac"])
def test_lagrange_variants(variant):
    msh, errors = box("triangle", 3, shuffle=True), []
    for name in (variant, "gll_warped"):
        kind = basix.LagrangeVariant[name]
        V = fem.functionspace(msh, basix.ufl.element("P", "triangle", 3, kind, shape=(2,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        case = solve(inner(stress(u), grad(v)) * dx, v[1] * dx, [hold(V, on_plane(0, 0))])
        errors.append(all_errors(*case)[::3])  # the other two weigh nodal values
    assert errors[0] == pytest.approx(errors[1], rel=1e-8)
