"""θ against exact solutions, on every kind of cell."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    ESTIMATORS,
    box,
    box_arrays,
    hooke,
    manufactured,
    mesh_from,
    smooth_field,
    vector_space,
)

import dolfinx_cre as cre

pytestmark = pytest.mark.serial  # test_invariance.py shows that ranks change nothing


def smooth_case(cell_type, n, degree, scalar=False, **options):
    msh = box(cell_type, n, **options)
    if scalar:
        conductivity = fem.Constant(msh, np.eye(msh.geometry.dim) + 0.4)
        space = fem.functionspace(msh, ("Lagrange", degree))
        return manufactured(space, lambda u: conductivity * ufl.grad(u), smooth_field(msh, True))
    return manufactured(vector_space(msh, degree), hooke(msh), smooth_field(msh))


@pytest.mark.parametrize(
    ("cell_type", "degree", "sizes"),
    [
        ("triangle", 1, (8, 16)),
        ("triangle", 2, (8, 16)),
        ("tetrahedron", 1, (7, 9)),
        ("tetrahedron", 2, (3, 5)),
    ],
)
def test_rates(cell_type, sizes, degree):
    cases = [smooth_case(cell_type, n, degree) for n in sizes]

    def rate(values):
        return np.log(values[0] / values[1]) / np.log(sizes[1] / sizes[0])

    true_rate = rate([error for _, error in cases])
    assert true_rate == pytest.approx(degree, abs=0.2)
    for run in ESTIMATORS.values():
        estimates = [run(*case).error for case, _ in cases]
        assert rate(estimates) == pytest.approx(true_rate, abs=0.15)
        assert all(theta > error for theta, (_, error) in zip(estimates, cases, strict=True))


@pytest.mark.parametrize(("cell_type", "n"), [("triangle", 4), ("tetrahedron", 2)])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("scalar", [False, True])
def test_sharp_on_smooth_solutions(cell_type, n, degree, scalar):
    case, error = smooth_case(cell_type, n, degree, scalar, jitter=0.15, shuffle=True)
    result = cre.estimate(*case)
    assert result.guaranteed
    assert 1 <= result.error / error <= 1.15
    assert 0.8 <= result.lower_bound / error <= 1


@pytest.mark.parametrize(
    ("cell_type", "n", "degree", "options"),
    [
        *[("quadrilateral", 4, p, {"jitter": 0.25, "shuffle": True}) for p in (1, 2, 3)],
        ("quadrilateral", 4, 2, {}),
        ("hexahedron", 2, 1, {"jitter": 0.25, "shuffle": True}),
        ("hexahedron", 2, 2, {"shuffle": True}),
        *[("triangle", 4, p, {"curved": True}) for p in (1, 2, 3)],
        ("quadrilateral", 4, 2, {"curved": True}),
        ("tetrahedron", 2, 2, {"curved": True}),
    ],
)
def test_estimates_beyond_straight_simplices(cell_type, n, degree, options):
    check_estimates(*smooth_case(cell_type, n, degree, **options))


@pytest.mark.parametrize(
    ("cell_type", "n", "degree", "options"),
    [
        ("quadrilateral", 4, 1, {"jitter": 0.25, "shuffle": True}),
        ("triangle", 4, 1, {"curved": True}),
        ("hexahedron", 2, 1, {"curved": True}),
        ("hexahedron", 2, 3, {"jitter": 0.2, "shuffle": True}),
    ],
)
def test_diffusion_beyond_straight_simplices(cell_type, n, degree, options):
    check_estimates(*smooth_case(cell_type, n, degree, scalar=True, **options))


def check_estimates(case, error):
    sharp, *others = (run(*case) for run in ESTIMATORS.values())
    assert 1 <= sharp.error / error <= 1.15
    assert 0.8 <= sharp.lower_bound / error <= 1
    assert sharp.guaranteed, sharp.notes
    for result in others:
        assert 0.999 <= result.error / error <= 12
        assert not result.guaranteed


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        ("triangle", 1),
        ("triangle", 3),
        ("tetrahedron", 1),
        ("tetrahedron", 2),
        ("quadrilateral", 2),
    ],
)
def test_vanishes_when_the_solution_is_in_the_space(cell_type, degree):
    msh = box(cell_type, 2, jitter=0.2, shuffle=True)
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.as_vector([x[0] * (1 + i + x[i]) ** (degree - 1) for i in range(len(x))])
    case, error = manufactured(vector_space(msh, degree), hooke(msh), exact)
    assert error < 1e-11
    for run in ESTIMATORS.values():
        result = run(*case)
        assert result.relative_error < 1e-10
    assert result.lower_bound <= error + 1e-13


def test_straight_cells_of_second_order_are_guaranteed():
    msh = mesh_from(*box_arrays("triangle", 4, degree=2), degree=2)
    case, _ = manufactured(vector_space(msh, 2), hooke(msh), smooth_field(msh))
    result = cre.estimate(*case)
    assert result.guaranteed
    assert result.error == pytest.approx(cre.estimate(*smooth_case("triangle", 4, 2)[0]).error)
