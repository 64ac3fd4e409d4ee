"""The operator without a matrix, against the assembled one."""

import numpy as np
import pytest
import ufl
from problems import box, hold, hooke, on_plane, solve, vector_space
from ufl import dot, ds, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre._display import digits
from dolfinx_cre._solvers.continuous import ContinuousSystem
from dolfinx_cre._solvers.floating import FreeMotions
from dolfinx_cre._solvers.matrix_free import MatrixFreeSystem


def sagging(msh, degree, nu=0.3, springs=False):
    V = vector_space(msh, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(hooke(msh, nu=nu)(u), grad(v)) * dx
    if springs:
        a += 5 * dot(u, v) * dx + u[1] * v[1] * ds
    return solve(a, -v[1] * dx, [hold(V, on_plane(0, 0))])


@pytest.mark.parametrize(
    ("cell_type", "n", "degree", "options", "springs"),
    [
        ("triangle", 6, 2, {"jitter": 0.2, "shuffle": True}, True),
        ("triangle", 4, 2, {"curved": True}, False),
        ("quadrilateral", 5, 1, {"jitter": 0.2, "shuffle": True}, False),
        ("tetrahedron", 3, 1, {"jitter": 0.2, "shuffle": True}, False),
        pytest.param("hexahedron", 3, 1, {}, True, marks=pytest.mark.serial),
    ],
)
def test_it_finds_what_the_assembled_system_does(cell_type, n, degree, options, springs):
    case = sagging(box(cell_type, n, **options), degree, springs=springs)
    result = cre.estimate(*case, bracket=np.inf)
    assert "lower_bound" in vars(result)
    assert digits.at_least(result.lower_bound) in str(result)
    # The paper's estimators find their lower bound with the assembled matrix.
    assert 0.99 < result.lower_bound / cre.EET(*case).estimate().lower_bound < 1.001

    model = result._loading.model
    motions = FreeMotions(model)
    fine = ContinuousSystem(model, degree + 1, motions, rule=2 * degree + 2)
    system = MatrixFreeSystem(fine, ContinuousSystem(model, 1, motions))
    shape = fine.dofmap.num_owned, model.components
    forces = fine.free_part(np.random.default_rng(0).normal(size=shape))
    found = np.empty(forces.size)
    system.multiply(fine.solve(forces, 1e-12).ravel(), found)
    assert np.allclose(found, forces.ravel(), atol=1e-8)


def test_rubber_is_left_to_the_assembled_system():
    case = sagging(box("triangle", 6), 2, nu=0.4999)
    result = cre.estimate(*case, bracket=np.inf)
    assert result.lower_bound == pytest.approx(
        cre.reference_error(*case, extra_degree=1).error, 1e-3
    )
