"""What the package reads from random forms, against DOLFINx's assembly of the same forms.

A term adds to L(v) - a(u, v), which both evaluate for the same random u and v. The package reads
one term at a time, and may refuse it. DOLFINx compiles all terms of a mesh as one functional, with
a Constant to switch each on, because compiling is what takes the time.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import box, tags_of

import dolfinx_cre as cre
from dolfinx_cre._problem.arguments import check_arguments
from dolfinx_cre._problem.reading import read_problem
from dolfinx_cre._problem.residual import project_residual
from dolfinx_cre._problem.terminals import nodal_values

RULE = 9
# Of the sum of the nodal works' sizes. The first is what `RULE` leaves of smooth integrands. On
# other cells the package has fixed rules for rational integrands, and claims no guarantee.
TOLERANCE = {"straight simplices": 1e-7, "others": 2e-3}

UNARY = {
    "sin": ufl.sin,
    "cos": ufl.cos,
    "tan": lambda a: ufl.tan(a / 4),
    "asin": lambda a: ufl.asin(ufl.sin(a) / 2),
    "acos": lambda a: ufl.acos(ufl.sin(a) / 2),
    "atan": ufl.atan,
    "sinh": lambda a: ufl.sinh(a / 2),
    "cosh": lambda a: ufl.cosh(a / 2),
    "tanh": ufl.tanh,
    "exp": lambda a: ufl.exp(a / 2),
    "erf": ufl.erf,
    "ln": lambda a: ufl.ln(2 + a * a),
    "sqrt": lambda a: ufl.sqrt(2 + a * a),
    "cube": lambda a: a**3,
    "negative power": lambda a: (-2 - a * a) ** -3,
    "real power": lambda a: (2 + a * a) ** 0.7,
    "abs": lambda a: abs(-2 - ufl.sin(a)) + abs(3 + ufl.cos(a)),
    "bessel_J": lambda a: ufl.bessel_J(1, a),
    "bessel_Y": lambda a: ufl.bessel_Y(2, 3 + a * a),
    "complex parts": lambda a: ufl.conj(a) + 2 * ufl.real(a),
    "diff": lambda a: (lambda s: ufl.diff(ufl.sin(s) * s, s))(ufl.variable(a)),
}
BINARY = {
    "sum": operator.add,
    "difference": operator.sub,
    "product": operator.mul,
    "quotient": lambda a, b: a / (2 + b * b),
    "power": lambda a, b: (2 + a * a) ** (b / 2),
    "atan2": lambda a, b: ufl.atan2(2 + a * a, b) + ufl.atan2(-2 - b * b, -1 + a / 4) / 2,
}
# These act on whole numbers that are constant on each cell: ties occur, and no jump cuts a cell.
SWITCHES = {
    **{name: getattr(ufl, name) for name in ("lt", "gt", "le", "ge", "eq", "ne")},
    "And": lambda a, b: ufl.And(a > 0, b < 1),
    "Or": lambda a, b: ufl.Or(a > 0, b > 0),
    "Not": lambda a, b: ufl.Not(a > b),
    "max_value": lambda a, b: ufl.max_value(a, b) > 0,
    "min_value": lambda a, b: ufl.min_value(a, b) < 0,
    "sign": lambda a, b: ufl.sign(a) + 0.5 > abs(b),
}
TENSORS = {
    "det": lambda m, w: ufl.det(m),
    "inv": lambda m, w: ufl.inv(m + 5 * ufl.Identity(len(w)))[0, 1],
    "cofac": lambda m, w: ufl.cofac(m)[1, 0],
    "dev and skew": lambda m, w: ufl.dev(m)[0, 0] + ufl.skew(m)[0, 1],
    "transpose": lambda m, w: ufl.tr(m.T * ufl.outer(w, m * w)),
    "cross": lambda m, w: ufl.cross(w, m * w)[0] if len(w) == 3 else ufl.perp(w)[0],
    "curl": lambda m, w: ufl.curl(w)[1] if len(w) == 3 else ufl.curl(w),
    "div": lambda m, w: ufl.div(w) + ufl.nabla_div(m)[0] + ufl.nabla_grad(w)[0, 1],
    "elementwise": lambda m, w: ufl.elem_mult(m, m.T)[0, 1] + ufl.diag(w)[1, 1],
}
CELL_QUANTITIES = (
    ufl.CellDiameter,
    ufl.CellVolume,
    ufl.Circumradius,
    ufl.MinCellEdgeLength,
    ufl.MaxCellEdgeLength,
    ufl.JacobianDeterminant,
    ufl.Jacobian,
    ufl.JacobianInverse,
)
FACET_QUANTITIES = (ufl.FacetNormal, ufl.FacetArea, ufl.MinFacetEdgeLength, ufl.MaxFacetEdgeLength)


def elements(cell, dim):
    """Coefficient elements by name."""

    def element(family, degree, **options):
        return basix.ufl.element(family, cell, degree, **options)

    variants = basix.LagrangeVariant
    found = {
        "P3 equispaced": element("P", 3, lagrange_variant=variants.equispaced),
        "P3 warped": element("P", 3),
        "DG2 Legendre": element("DG", 2, lagrange_variant=variants.legendre),
        "DG1 Gauss": element("DG", 1, lagrange_variant=variants.gl_centroid),
        "DG0 Legendre": element("DG", 0, lagrange_variant=variants.legendre),
        "DG1 tensor": element("DG", 1, shape=(dim, 3)),
        "symmetric": element("P", 1, shape=(dim, dim), symmetry=True),
        "RT1": element("RT", 1),
        "BDM1": element("BDM", 1),
        "N1curl": element("N1curl", 4 - dim),
        "mixed": basix.ufl.mixed_element([element("P", 2, shape=(dim,)), element("DG", 0)]),
        "mixed with RT": basix.ufl.mixed_element([element("DG", 0), element("RT", 1)]),
        "macro": element("iso", 1),
    }
    if cell in ("triangle", "tetrahedron"):
        bubble = element("Bubble", dim + 1)
        return found | {
            "bubble": bubble,
            "Bernstein 2": element("P", 2, lagrange_variant=variants.bernstein),
            "enriched": basix.ufl.enriched_element([element("P", 1), bubble]),
            "Crouzeix-Raviart": element("CR", 1),
            "Regge": element("Regge", 0),
            "mixed with macro": basix.ufl.mixed_element([element("DG", 0), element("iso", 1)]),
        }
    return found | {
        "bubble": element("Bubble", 2),
        "serendipity": element("S", 2),
        "DPC": element("DPC", 2, dpc_variant=basix.DPCVariant.legendre, discontinuous=True),
    }


class Term(NamedTuple):
    """A function of (u, v) that gives an integral of a or of L."""

    name: str
    integral: Callable
    is_bilinear: bool = False
    # What DOLFINx assembles, if that has to be spelt in another way.
    assembled: Callable | None = None


class Draw:
    """Random fields and terms on one mesh."""

    def __init__(self, msh, shape, degree, seed):
        self.msh, self.dim, self.rng = msh, msh.topology.dim, np.random.default_rng(seed)
        self.cell = msh.topology.cell_type.name
        self.is_straight = msh.ufl_domain().is_piecewise_linear_simplex_domain()
        self.space = fem.functionspace(msh, ("Lagrange", degree, shape))
        self.u, self.v = self.function(self.space), self.function(self.space)
        self.direction = fem.Constant(msh, self.rng.uniform(0.5, 1, shape))
        self.cell_tags = tags_of(msh, self.dim, lambda x: (97 * x[0] + 31 * x[1]) % 3)
        self.facet_tags = tags_of(msh, self.dim - 1, lambda x: (0.1 + 97 * x.sum(axis=0)) % 3)
        # Mild slopes let a rule of modest degree integrate what is made of these.
        self.vector = self.function(("P", 1, (self.dim,)), 0.05) + ufl.SpatialCoordinate(msh) / 3
        self.matrix = fem.Constant(msh, self.rng.uniform(-1, 1, (self.dim,) * 2))
        self.matrix += self.function(("DG", 1, (self.dim, self.dim)), 0.05)
        self.counts = [self.function(("DG", 0), 1.49) for _ in range(2)]
        for count in self.counts:
            count.x.array[:] = count.x.array.round()

    def function(self, space, size=1.0):
        if not isinstance(space, fem.FunctionSpace):
            space = fem.functionspace(self.msh, space)
        field = fem.Function(space)
        # A generator of its own keeps `rng` the same on ranks with different numbers of dofs.
        own = np.random.default_rng([self.rng.integers(2**32), self.msh.comm.rank])
        field.x.array[:] = size * own.uniform(-1, 1, field.x.array.size)
        field.x.scatter_forward()
        return field

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def leaf(self):
        i, j = (int(k) for k in self.rng.integers(self.dim, size=2))
        return self.pick([self.vector[i], self.vector[j] - 0.7, self.matrix[i, j]])

    def contracted(self, tensor):
        """A scalar that tells all components apart."""
        weights = fem.Constant(self.msh, self.rng.uniform(-1, 1, tensor.ufl_shape))
        return ufl.inner(weights, tensor)

    def measure(self, kind):
        tags = self.cell_tags if kind == "dx" else self.facet_tags
        metadata = {"quadrature_degree": RULE}
        return ufl.Measure(kind, domain=self.msh, subdomain_data=tags, metadata=metadata)

    def term(self, name, factor, place, tags="everywhere"):
        """A scalar factor in one of the places that it can have in the forms."""
        kind, _, role = place.partition(" ")
        measure, side, other = self.measure(kind)(tags), self.pick("+-"), self.pick("+-")
        positive = 3 + ufl.sin(factor / 2)

        def integral(u, v):
            along = ufl.inner(self.direction, v)
            if role == "stiffness":
                return positive * ufl.inner(strain(u), ufl.grad(v)) * measure
            if role == "mass":
                product = positive * ufl.inner(u, v)
                return (product(side) if kind == "dS" else product) * measure
            if role == "prestress":
                return (
                    factor
                    * ufl.inner(
                        strain(ufl.inner(self.vector, self.vector) * self.direction), ufl.grad(v)
                    )
                    * measure
                )
            if kind == "dS":
                return (
                    factor(side) * along(other) + ufl.jump(factor) * ufl.avg(along) / 3
                ) * measure
            return factor * along * measure

        return Term(f"{name} in {place}({tags})", integral, role in ("stiffness", "mass"))

    def operator_terms(self, share):
        """Every `share`-th operator, around another that is drawn at random."""
        makers = {name: lambda f=f: f(self.nested()) for name, f in UNARY.items()}
        makers |= {name: lambda f=f: f(self.nested(), self.leaf()) for name, f in BINARY.items()}
        makers |= {
            name: lambda f=f: ufl.conditional(f(*self.counts), self.nested(), self.leaf() + 2)
            for name, f in SWITCHES.items()
        }
        makers |= {name: lambda f=f: f(self.matrix, self.vector) for name, f in TENSORS.items()}
        places = ["dx", "dx prestress", "dx stiffness", "dx mass", "ds", "ds mass", "dS", "dS mass"]
        return [
            self.term(name, make(), self.pick(places), self.pick(["everywhere", 1, (1, 2)]))
            for name, make in list(makers.items())[share]
        ]

    def nested(self):
        if self.rng.random() < 0.5:
            return self.pick(list(UNARY.values())[:-1])(self.leaf()) / 2
        return self.pick(list(BINARY.values()))(self.leaf(), self.leaf()) / 2

    def geometry_terms(self):
        # FFCx has the sizes of straight simplices only, and the edges of facets only in 3D.
        cells = CELL_QUANTITIES if self.is_straight else CELL_QUANTITIES[-3:]
        facets = FACET_QUANTITIES[: 2 * self.dim - 2 if self.is_straight else 1]
        pairs = [(kind, self.pick(["dx", "ds", "dS"])) for kind in cells]
        pairs += [(kind, place) for kind in facets for place in ("ds", "dS")]
        return [self.term(k.__name__, self.contracted(k(self.msh)), place) for k, place in pairs]

    def element_terms(self, share):
        terms = []
        for name, element in list(elements(self.cell, self.dim).items())[share]:
            field = self.function(element)
            place = self.pick(["dx", "dx", "ds", "dS" if self.dim == 2 else "dx prestress"])
            terms.append(self.term(name, self.contracted(field), place))
            terms.append(self.term(f"grad of {name}", self.contracted(ufl.grad(field)), "dx"))
        if self.is_straight:
            hessian = ufl.grad(ufl.grad(self.function(("P", 2))))
            terms.append(self.term("Hessian", self.contracted(hessian), "dx"))
        return terms

    def quadrature_terms(self):
        def load(field, measure):
            return lambda u, v: field * ufl.inner(self.direction, v) * measure

        one, many = (
            self.function(basix.ufl.quadrature_element(self.cell, degree=n)) for n in (1, RULE)
        )
        # One value for each cell defines an exact problem, which its own rule under-integrates.
        twin = self.function(("DG", 0))
        twin.x.array[twin.function_space.dofmap.list] = one.x.array[one.function_space.dofmap.list]
        dx = self.measure("dx")
        return [
            Term("one quadrature point", load(one, dx(degree=1)), assembled=load(twin, dx)),
            Term("many quadrature points", load(many, dx)),
        ]


def strain(u):
    return ufl.sym(ufl.grad(u)) if u.ufl_shape else ufl.grad(u)


def assembled_values(draw, terms):
    """Each term's share of L(v) - a(u, v), by DOLFINx."""
    switches = fem.Constant(draw.msh, np.zeros(len(terms)))
    integrals = [
        integral.reconstruct(integrand=switches[k] * integral.integrand())
        for k, term in enumerate(terms)
        for integral in (term.assembled or term.integral)(draw.u, draw.v).integrals()
    ]
    form = fem.form(ufl.Form(integrals), jit_options={"cffi_extra_compile_args": ["-O0", "-g0"]})
    values = []
    for row, term in zip(np.eye(len(terms)), terms, strict=True):
        switches.value[:] = -row if term.is_bilinear else row
        values.append(draw.msh.comm.allreduce(fem.assemble_scalar(form)))
    return values


def read_value(draw, term):
    """The same by the package, and the sum of the sizes of its parts."""
    u, v = ufl.TrialFunction(draw.space), ufl.TestFunction(draw.space)
    # The package needs a stiffness and a load. These two add nothing that the test could see.
    a = 1e-30 * ufl.inner(strain(u), ufl.grad(v)) * draw.measure("dx")
    L = 1e-30 * ufl.inner(draw.direction, v) * draw.measure("dx")
    a, L = (a + term.integral(u, v), L) if term.is_bilinear else (a, L + term.integral(u, v))
    loading = read_problem(check_arguments(a, L, draw.u, [], None))
    model = loading.model
    residual = project_residual(model, loading.load, loading.solution, model.degree)
    test = nodal_values(model.mesh, draw.space, draw.v.x.array)[model.mesh.owned]
    work = residual.work(model.degree) * test
    return draw.msh.comm.allreduce(np.array([work.sum(), np.abs(work).sum()]))


def compare(draw, terms):
    tolerance = TOLERANCE["straight simplices" if draw.is_straight else "others"]
    mismatches, refused = [], []
    for term, expected in zip(terms, assembled_values(draw, terms), strict=True):
        try:
            value, size = read_value(draw, term)
        except cre.CREError as refusal:
            refused.append(f"{term.name}: {refusal}")
            continue
        if not abs(value - expected) <= tolerance * size + 1e-13:
            mismatches.append(f"{term.name}: read {value:.9g} of {size:.2g}, not {expected:.9g}")
    assert not mismatches, "\n".join(mismatches)
    assert len(refused) <= len(terms) / 2, "\n".join(refused)


def mesh_of(name):
    cell = name.split()[-1]
    curved = name.startswith("curved")
    count = 3 if cell in ("triangle", "quadrilateral") else 2
    return box(cell, count, jitter=0 if curved else 0.15, shuffle=not curved, curved=curved)


# The mesh, whether u is a vector, its degree, and the share of the operators and of the elements.
# The guaranteed cells see every element; compiling for hexahedra is the slowest.
SETTINGS = [
    ("triangle", True, 2, slice(None), slice(None)),
    pytest.param("tetrahedron", False, 1, slice(0, None, 3), slice(None), marks=pytest.mark.serial),
    *(
        pytest.param(*setting, marks=pytest.mark.serial)
        for setting in [
            ("quadrilateral", False, 3, slice(1, None, 6), slice(None)),
            ("hexahedron", True, 1, slice(2, None, 12), slice(0, None, 4)),
            ("curved triangle", False, 2, slice(4, None, 6), slice(0, None, 2)),
            ("curved tetrahedron", True, 1, slice(5, None, 12), slice(2, None, 4)),
            ("curved quadrilateral", True, 2, slice(8, None, 12), slice(1, None, 2)),
            ("curved hexahedron", False, 1, slice(11, None, 12), slice(3, None, 6)),
        ]
    ),
]


@pytest.mark.parametrize(("name", "is_vector", "degree", "operators", "coefficients"), SETTINGS)
def test_terms_are_read_as_dolfinx_assembles_them(name, is_vector, degree, operators, coefficients):
    msh = mesh_of(name)
    draw = Draw(msh, (msh.topology.dim,) if is_vector else (), degree, seed=len(name))
    terms = draw.operator_terms(operators) + draw.element_terms(coefficients)
    compare(draw, terms + draw.geometry_terms() + draw.quadrature_terms())
