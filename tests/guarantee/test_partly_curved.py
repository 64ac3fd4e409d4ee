"""Second-order meshes with straight cells, whose loads are projected on lower degrees."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    box_arrays,
    energy_error,
    hold,
    hooke,
    integrate,
    mesh_from,
    on_plane,
    smooth_field,
    solve,
    vector_space,
)

import dolfinx_cre as cre


def bulging_box(cell_type, n, bulge):
    """Only the mid-side nodes on x = 1 move."""
    points, cells = box_arrays(cell_type, n, 2)
    points[:, 0] += bulge * (points[:, 0] == 1) * np.prod(np.sin(np.pi * n * points[:, 1:]) ** 2, 1)
    return mesh_from(points, cells, cell_type, degree=2)


def test_a_cubic_adjoint_meets_the_whole_body_force():
    """With E = 1 and ν = 0, a force x⁵ on x < ½ gives u′ = (1/64 − x⁶) / 6 there."""
    msh = bulging_box("tetrahedron", 2, 0.03)
    space, x = vector_space(msh, 3), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    left = fem.Function(fem.functionspace(msh, ("DG", 0)))
    left.interpolate(lambda x: x[0] < 0.5)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx(degree=6)
    case = solve(a, left * x[0] ** 5 * v[0] * ufl.dx(degree=11), [hold(space, on_plane(0, 0))])
    bound = cre.bound_output(left * x[0] * v[0] * ufl.dx, *case)
    exact = (0.5**3 / 3 / 64 - 0.5**9 / 9 / 7) / 6
    assert bound.guaranteed and bound.lower <= exact <= bound.upper < exact * (1 + 1e-6)


@pytest.mark.parametrize(
    ("cell_type", "n", "degree", "mass"),
    [("triangle", 4, 1, 300.0), ("tetrahedron", 2, 1, 300.0), ("triangle", 32, 2, 2e4)],
)
def test_a_mass_term_is_bounded(cell_type, n, degree, mass):
    msh = bulging_box(cell_type, n, 0.01 / n)
    space, stress, exact = vector_space(msh, degree), hooke(msh), smooth_field(msh)
    u, v, mass = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(msh, mass)
    dx, ds = ufl.dx(degree=8), ufl.ds(degree=8)
    a = (ufl.inner(stress(u), ufl.grad(v)) + mass * ufl.dot(u, v)) * dx
    L = ufl.dot(mass * exact - ufl.div(stress(exact)), v) * dx
    L += ufl.dot(stress(exact) * ufl.FacetNormal(msh), v) * ds
    case = solve(a, L, [hold(space, on_plane(0, 0))])
    in_springs = integrate(mass * ufl.dot(exact - case.uh, exact - case.uh) * dx)
    error = np.sqrt(energy_error(stress, exact, case.uh, 8) ** 2 + in_springs)
    result = cre.estimate(*case)
    assert result.guaranteed and result.lower_bound <= error <= result.error < 1.5 * error
    if n < 32:
        strict = cre.EET(*case, strict=True).estimate()
        assert strict.guaranteed and error <= strict.error
        bound, value = cre.bound_output(v[0] * dx, *case), integrate(exact[0] * dx)
        assert bound.guaranteed and bound.lower <= value <= bound.upper
