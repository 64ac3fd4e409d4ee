"""A material that varies inside quadrilaterals, hexahedra and curved cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import box, hold, hooke, on_plane, solve, vector_space
from ufl import dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre._estimators.zones import zone_setup
from dolfinx_cre._local.split.cones import cone_points, cone_rule
from dolfinx_cre._problem.arguments import check_arguments
from dolfinx_cre._problem.reading import read_problem
from dolfinx_cre._runtime import running


def design(msh, density, least, scalar=False):
    """A clamped body whose stiffness and weight go with the cube of a nodal density."""
    rho, dim = fem.Function(fem.functionspace(msh, ("P", 1))), msh.geometry.dim
    rho.interpolate(density)
    V = fem.functionspace(msh, ("P", 1)) if scalar else vector_space(msh)
    u, v, plain = ufl.TrialFunction(V), ufl.TestFunction(V), grad if scalar else hooke(msh)
    modulus = least + rho**3
    a = modulus * inner(plain(u), grad(v)) * dx(degree=8)
    L = rho**3 * (v if scalar else v[dim - 1]) * dx(degree=8)
    return solve(a, L, [hold(V, on_plane(0, 0))]), modulus, plain


def with_a_hole(x):
    return 1.0 * (np.hypot(x[0] - 0.55, x[1] - 0.5) > 0.22)


def test_a_black_and_white_density_on_quadrilaterals():
    case = design(box("quadrilateral", 8), with_a_hole, 1e-6)[0]
    result = cre.estimate(*case)
    assert result.guaranteed, result.notes
    assert cre.reference_error(*case, extra_degree=3).error <= result.error
    assert result.error <= 1.3 * result.lower_bound


@pytest.mark.serial
@pytest.mark.parametrize(
    ("cell_type", "options", "slope", "scalar", "most"),
    [
        ("quadrilateral", {}, 1, False, 1.3),
        ("quadrilateral", {}, 0.05, False, 1.05),
        ("quadrilateral", {"jitter": 0.2}, 0.05, False, 1.06),
        ("quadrilateral", {"jitter": 0.2}, 1, True, 1.7),
        ("triangle", {"curved": True}, 0.9, False, 1.5),
        ("hexahedron", {"jitter": 0.2}, 0.5, False, 1.3),
    ],
)
def test_each_cell_is_measured_with_its_real_material(cell_type, options, slope, scalar, most):
    """A zone's θ_E against a far finer rule, on the stress itself and the material by DOLFINx."""
    msh = box(cell_type, 2, **options)
    case, modulus, plain = design(
        msh, lambda x: 1 - slope * (1 - x[0]) * (1 - 0.3 * x[1]), 1e-5, scalar
    )
    with running(msh.comm, "test"):
        whole = read_problem(check_arguments(*case, None))
        zone = whole.on(whole.model.restrict(np.ones(whole.model.mesh.num_owned, dtype=bool)))
        setup = zone_setup(zone, 2, 0.01)
        residual = setup.residual(zone.load, zone.solution)
        stress = setup.bound(zone, residual, 0.0, 0.01, None).stress
    geometry, dim = zone.model.mesh.geometry, msh.geometry.dim
    t, on_facet, weights = cone_rule(geometry.reference, *((80, 80) if dim == 2 else (30, 16)))
    points = cone_points(geometry.reference, t, on_facet).reshape(-1, dim)
    cells = np.arange(len(geometry.x), dtype=np.int32)

    def sampled(expression):
        return (
            fem.Expression(expression, points).eval(msh, cells).reshape(len(cells), len(points), -1)
        )

    gap = stress.on_cones(cells, t, on_facet).reshape(len(cells), len(points), -1)
    gap -= sampled(modulus * plain(case.uh))
    density = (gap**2).sum(axis=2)
    if not scalar:
        lame, mu = 0.3 / (1.3 * 0.4), 1 / 2.6
        trace = gap[..., :: dim + 1].sum(axis=2)
        density = (density - lame / (dim * lame + 2 * mu) * trace**2) / (2 * mu)
    density *= np.abs(np.linalg.det(geometry.jacobians(cells, points))) / sampled(modulus)[..., 0]
    distances = np.sqrt(density @ np.tile(weights.ravel(), len(points) // weights.size))
    # The slack is for the remainder of the fit to σ_h, which θ has in another term.
    assert (distances <= (1 + 1e-3) * stress.distances).all()
    assert np.linalg.norm(stress.distances) <= most * np.linalg.norm(distances)
