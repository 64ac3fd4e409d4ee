"""The percentage is θ over the norm of the stress, to which free expansion adds nothing."""

import pytest
import ufl
from dolfinx import fem
from problems import box, hold, integrate, on_plane, solve, vector_space

import dolfinx_cre as cre

LAME, MU, EXPANSION = 121e3, 81e3, 1.2e-5


def heated(msh, rise, gradient=20.0, degree=1):
    """A body on rollers, which a uniform rise leaves without stress; and the norm of its stress."""
    space, dim = vector_space(msh, degree), msh.geometry.dim
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(msh)
    temperature = fem.Constant(msh, rise) + fem.Constant(msh, gradient) * x[1] ** 2
    thermal = (3 * LAME + 2 * MU) * EXPANSION * temperature * ufl.Identity(dim)

    def elastic(u):
        return 2 * MU * ufl.sym(ufl.grad(u)) + LAME * ufl.div(u) * ufl.Identity(dim)

    a, L = (ufl.inner(stress, ufl.grad(v)) * ufl.dx for stress in (elastic(u), thermal))
    case = solve(a, L, [hold(space, on_plane(i, 0), i) for i in range(dim)])
    s = elastic(case.uh) - thermal
    density = (ufl.inner(s, s) - LAME / (dim * LAME + 2 * MU) * ufl.tr(s) ** 2) / (2 * MU)
    return case, integrate(density * ufl.dx(degree=10)) ** 0.5


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron"])
def test_a_stress_free_rise_changes_no_percentage(cell_type):
    msh = box(cell_type, 3 if cell_type == "tetrahedron" else 8, jitter=0.1)
    (cold, _), (hot, norm) = heated(msh, 0.0), heated(msh, 300.0)
    for run in (cre.estimate, lambda *case: cre.EET(*case).estimate()):
        result = run(*hot)
        assert result.relative_error == pytest.approx(result.error / norm, rel=1e-4)
        assert result.relative_error == pytest.approx(run(*cold).relative_error, rel=1e-3)


def test_adapt_takes_the_same_steps_with_it():
    cold, hot = (
        cre.adapt(
            lambda m, *_, T=T: heated(m, T)[0], box("triangle", 4), tolerance=0.02, max_steps=2
        )
        for T in (0.0, 300.0)
    )
    assert hot.stopped_by == cold.stopped_by == "max_steps"


def test_a_body_without_stress_says_so():
    msh = box("triangle", 4, jitter=0.1)
    result = cre.estimate(*heated(msh, 300.0, gradient=0.0)[0])
    assert result.guaranteed and "the body has almost no stress" in repr(result)
    assert "almost no stress" not in repr(cre.estimate(*heated(msh, 300.0, degree=2)[0]))
