"""The estimators against values from an independent implementation."""

import functools

import numpy as np
import pytest
from problems import (
    ESTIMATORS,
    SHARED_MESHES,
    VALUES,
    integrate,
    lug_in_bending,
    reference_case,
    shared_part,
)

import dolfinx_cre as cre

case_of = functools.cache(reference_case)
each_mesh = pytest.mark.parametrize("name", VALUES)


def close_to(value, name):
    return pytest.approx(value, rel=1e-3 if name == "lug_slivers" else 1e-6)


@each_mesh
@pytest.mark.parametrize("method", ["EET", "EESPT"])
@pytest.mark.parametrize(
    "cost", [*(pytest.param(x, marks=pytest.mark.serial) for x in ("J0", "J1")), "J2"]
)
def test_traction_methods(name, method, cost):
    result = ESTIMATORS[method](*case_of(name), cost=cost)
    assert result.error == close_to(VALUES[name][method][cost], name)
    assert not result.guaranteed


@each_mesh
def test_spet(name):
    result = cre.SPET(*case_of(name)).estimate()
    assert result.error == pytest.approx(VALUES[name]["SPET"], rel=1e-6)
    norm = np.sqrt(VALUES[name]["a(uh,uh)"])
    assert result.relative_error == pytest.approx(VALUES[name]["SPET"] / norm, rel=1e-6)


@pytest.mark.serial
@each_mesh
@pytest.mark.parametrize("degree", [1, 2])
def test_strict_eet(name, degree):
    result = cre.EET(*case_of(name), cost="J1", strict=True, stress_degree=degree).estimate()
    expected = VALUES[name]["EET_J1_split_stress"][f"degree {degree}"]
    assert result.error == pytest.approx(expected, rel=1e-6)
    assert result.guaranteed


@pytest.mark.serial
@each_mesh
@pytest.mark.parametrize("tolerance", [1e-7, 0.01, 1.0])
def test_optimum_is_met_to_the_tolerance(name, tolerance):
    result = cre.estimate(*case_of(name), tolerance=tolerance)
    ratio = result.error / VALUES[name]["best_split_stress_degree_1"]
    assert 1 - 1e-8 <= ratio <= 1 + tolerance + 1e-8
    assert result.guaranteed


@each_mesh
def test_sharpness(name):
    result, error = cre.estimate(*case_of(name)), VALUES[name]["error_at_least"]
    assert 1 <= result.error / error <= (1.25 if name == "lug_slivers" else 1.06)
    assert 0.85 <= result.lower_bound / error <= 1


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "nu"), [("sensor", 0.49), ("plate", 0.49), ("lug", 0.3), ("lug", 0.49)]
)
def test_sharpness_against_quartic_solutions(name, nu):
    case = lug_in_bending(nu) if name == "lug" else reference_case(name, nu=nu)
    result, error = cre.estimate(*case), cre.reference_error(*case, extra_degree=3).error
    assert 1 <= result.error / error <= 1.06
    assert 0.85 <= result.lower_bound / error <= 1


@pytest.mark.serial
@pytest.mark.skipif(not SHARED_MESHES.exists(), reason="the outside meshes are absent")
def test_real_part_with_bad_cells():
    case = shared_part("ccx_part_h11")
    assert integrate(case.L * case.uh) == pytest.approx(28.10968532, rel=1e-8)
    results = {name: run(*case) for name, run in ESTIMATORS.items()}
    assert all(result.error > 3.5811 for result in results.values())
    assert results["estimate"].guaranteed
    assert results["estimate"].error <= 1.25 * 3.5811
    assert results["estimate"].lower_bound >= 0.85 * 3.5811


@pytest.mark.serial
@pytest.mark.skipif(not SHARED_MESHES.exists(), reason="the outside meshes are absent")
@pytest.mark.slow
def test_real_part_with_two_materials():
    case = shared_part("gridap_solid")
    sharp, *others = (run(*case) for run in ESTIMATORS.values())
    assert sharp.guaranteed
    quadratic = cre.reference_error(*case, extra_degree=1).error
    assert cre.estimate(*case, bracket=np.inf).lower_bound == pytest.approx(quadratic, rel=1e-3)
    assert quadratic < sharp.lower_bound < sharp.error <= 1.1 * sharp.lower_bound
    assert all(sharp.error < result.error < 15 * sharp.error for result in others)
