"""No sample, and no tolerance that is relative to something far away, decides a guarantee."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import box, facets_where, hold, hooke, integrate, on_plane, solve, vector_space
from ufl import conditional, dot, ds, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre._expressions import subdivision

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_cre.CREWarning")


def speck(msh, half_width=0.005):
    """1 on a square that the points of any usual rule miss."""
    x = ufl.SpatialCoordinate(msh)
    return conditional(ufl.And(abs(x[0] - 0.42) < half_width, abs(x[1] - 0.31) < half_width), 1, 0)


class Square:
    """Clamped all round, with uh = 0."""

    def __init__(self, cell_type="triangle"):
        self.msh = msh = box(cell_type, 4)
        V = vector_space(msh)
        self.u, self.v, self.x = (
            ufl.TrialFunction(V),
            ufl.TestFunction(V),
            ufl.SpatialCoordinate(msh),
        )
        self.a = inner(hooke(msh)(self.u), grad(self.v)) * dx
        self.rest = fem.Function(V), [hold(V, lambda x: x[0] > -1)]

    def estimate(self, more=None, load=None):
        a = self.a if more is None else self.a + more
        return cre.estimate(a, self.v[0] * dx if load is None else load, *self.rest)


def test_a_speck_of_couple():
    s = Square()
    result = s.estimate(load=speck(s.msh) * (s.v[1].dx(0) - s.v[0].dx(1)) * dx)
    assert not result.guaranteed
    assert any("neither symmetric" in note for note in result.notes)
    assert s.estimate(load=speck(s.msh) * (s.v[1].dx(0) + s.v[0].dx(1)) * dx).guaranteed


SPECKS = {
    "non-symmetric material": lambda s: ufl.div(s.u) * s.v[1].dx(1),
    "energy in rotations": lambda s: inner(grad(s.u), grad(s.v)),
    "negative stiffness": lambda s: -9 * ufl.div(s.u) * ufl.div(s.v),
    "non-symmetric mass": lambda s: s.u[0] * s.v[1],
    "indefinite mass": lambda s: s.u[0] * s.v[1] + s.u[1] * s.v[0],
}


@pytest.mark.parametrize("name", SPECKS)
def test_a_speck_outside_the_theory(name):
    s = Square()
    result = s.estimate(speck(s.msh, 0.001) * SPECKS[name](s) * dx)
    assert not result.guaranteed
    assert any("could not be proven symmetric" in note for note in result.notes)


def turned_fibres(s):
    angle = s.x[0] * s.x[1]
    fibre = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    return dot(fibre, grad(s.u) * fibre) * (2 + s.x[0]) * dot(grad(s.v) * fibre, fibre) * dx


def radial(s):
    direction = s.x - ufl.as_vector([0.3, -1])
    return (1 + s.x[0]) * dot(s.u, direction) * dot(s.v, direction) * dx


ORDINARY = {
    "turned fibres": turned_fibres,
    "a mass that vanishes on a line": lambda s: (s.x[0] - 0.3) ** 2 * dot(s.u, s.v) * dx,
    "a mass that vanishes on the boundary": lambda s: (s.x[0] - s.x[0] ** 2) * dot(s.u, s.v) * dx,
    "a mass with a kink": lambda s: abs(ufl.sin(9 * s.x[0] * s.x[1])) * dot(s.u, s.v) * dx,
    "a clipped mass": lambda s: ufl.max_value(ufl.sin(9 * s.x[0]), 0) * dot(s.u, s.v) * dx,
    "radial springs": radial,
}


@pytest.mark.serial
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_terms_are_proven(name):
    s = Square()
    result = s.estimate(ORDINARY[name](s))
    assert result.guaranteed, result.notes


@pytest.mark.parametrize(("contrast", "bump"), [(1e8, 1e-5), (1e12, 0.03), (1e14, 0.3)])
def test_an_insulator_beside_a_conductor(contrast, bump):
    """u = x, and uh is wrong in the insulator alone."""
    msh = box("triangle", 8)
    V, k = fem.functionspace(msh, ("P", 1)), fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[1] < 0.5, contrast, 1))
    uh = fem.Function(V)
    uh.interpolate(lambda x: x[0] + bump * np.sin(np.pi * x[0]) * np.maximum(x[1] - 0.5, 0))
    bcs = [hold(V, on_plane(0, end), value=float(end)) for end in (0, 1)]
    case = k * dot(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx, 0, uh, bcs
    gap = grad(uh - ufl.SpatialCoordinate(msh)[0])
    error = np.sqrt(integrate(k * dot(gap, gap) * dx))
    for result in (cre.estimate(*case), cre.EET(*case, strict=True).estimate()):
        assert result.guaranteed
        assert result.lower_bound <= error * (1 + 1e-7) <= result.error * (1 + 2e-7) <= 1.1 * error


@pytest.mark.serial
def test_the_lower_bound_keeps_a_band_of_mass_that_quadrature_misses():
    """-u'' + m u = 1 with u(0) = u(1) = 0, where m acts like a spring at x = c."""
    msh, c, width, mass = box("triangle", 3), 0.41, 1e-7, 1e10
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    band = conditional(abs(x[0] ** 2 - c**2) < 2 * c * width, mass, 0.0)
    bcs = [hold(V, on_plane(0, end)) for end in (0, 1)]
    result = cre.estimate((dot(grad(u), grad(v)) + band * u * v) * dx, v * dx, fem.Function(V), bcs)
    spring, green = 2 * width * mass, c * (1 - c)
    error = np.sqrt(1 / 12 - spring * (green / 2) ** 2 / (1 + spring * green))
    assert result.lower_bound <= error <= result.error


def test_round_off_gets_no_note():
    msh = box("triangle", 4)
    V, x = vector_space(msh), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    one = (1 + x[0]) ** 3 - x[0] * (3 + x[0] * (3 + x[0]))
    case = solve(inner(hooke(msh)(u), grad(v)) * dx, one * v[1] * dx, [hold(V, on_plane(0, 0))])
    assert len(cre.estimate(*case, supports=facets_where(msh, on_plane(0, 0))).notes) == 1


def exact_ramp(cell_type):
    """u = x, which uh holds exactly; and the coordinate and the test function."""
    msh = box(cell_type, 2)
    V = fem.functionspace(msh, ("P", 1))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    uh.interpolate(lambda x: x[0])
    case = dot(grad(u), grad(v)) * dx, v.dx(0) * dx, uh, [hold(V, on_plane(0, 0))]
    return case, ufl.SpatialCoordinate(msh), v


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron", "quadrilateral"])
def test_a_condition_that_is_a_tie_on_whole_facets(cell_type):
    (a, L, *rest), x, v = exact_ramp(cell_type)
    for condition in (x[0] >= 1, ufl.eq(3 * x[0], 3), ufl.Not(x[0] + x[1] < 1 + x[1])):
        on_end = conditional(condition, 1, 0) * v * ds
        # The neighbouring facets have a skin of round-off width, which θ holds by its root.
        assert cre.estimate(a, on_end, *rest).error < 1e-6
        assert cre.bound_output(on_end, a, L, *rest).value == pytest.approx(1, abs=1e-9)
    assert abs(cre.bound_output(conditional(x[0] > 1, 1, 0) * v * ds, a, L, *rest).value) < 1e-9


@pytest.mark.parametrize(
    ("cell_type", "measure", "share"),
    [("triangle", np.pi * 0.3**2, 1e-3), ("tetrahedron", 4 / 3 * np.pi * 0.3**3, 0.1)],
)
def test_a_round_region_is_cut_along_its_rim(cell_type, measure, share, monkeypatch):
    """The gradient of u = x integrates to the region's measure, however that is spelt."""
    case, x, v = exact_ramp(cell_type)
    square = sum((x[i] - 0.45 - 0.03 * i) ** 2 for i in range(len(x)))

    def width(inside):
        bound = cre.bound_output(conditional(inside, 1, 0) * v.dx(0) * dx, *case)
        assert bound.guaranteed and bound.lower <= measure <= bound.upper
        return bound.upper - bound.lower

    cut = max(width(square < 0.3**2), width(ufl.sqrt(square) <= 0.3))
    assert cut < share * measure
    monkeypatch.setattr(subdivision, "_PIECES_PER_STRIP", dict.fromkeys((2, 3), 10**9))
    assert 1.5 * cut < width(square < 0.3**2)


def test_a_round_region_costs_only_what_the_output_is_along_its_rim():
    """u = x has no slope along y, and is 1 on the face that holds the disc."""
    case, x, v = exact_ramp("tetrahedron")
    inside = conditional((x[0] - 1) ** 2 + (x[1] - 0.48) ** 2 + (x[2] - 0.51) ** 2 < 0.09, 1, 0)
    across, on_face = cre.bound_output([inside * v.dx(1) * dx, inside * v * ds], *case)
    assert across.guaranteed and -1e-9 < across.lower <= 0 <= across.upper < 1e-9
    assert on_face.lower <= 0.09 * np.pi <= on_face.upper < on_face.lower + 1e-3


def test_a_skin_that_is_too_thin_to_cut_off():
    case, x, v = exact_ramp("triangle")
    inner_end = 1 - 1e-12
    bound = cre.bound_output(conditional(x[0] > inner_end, 1 / (1 - inner_end), 0) * v * dx, *case)
    assert bound.lower <= 1 <= bound.upper


def test_an_output_that_is_only_nearly_blind_to_a_free_motion():
    (a, L, uh, _), x, v = exact_ramp("triangle")
    Q = (x[0] - 0.5 + 1e-9) * v * dx
    near = cre.bound_output(Q, a, L, uh, [])
    uh.x.array[:] += 1e6
    far = cre.bound_output(Q, a, L, uh, [])
    assert far.lower <= near.value <= far.upper
