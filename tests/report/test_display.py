"""What results show of themselves, and what they store."""

import dataclasses
import decimal
import json
import re
from fractions import Fraction
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from problems import box, hold, hooke, loaded, mesh_from, on_plane, solve, tagged_ds, vector_space

import dolfinx_cre as cre
from dolfinx_cre._display import digits

COMM = MPI.COMM_WORLD


def cantilever(msh):
    space = vector_space(msh)
    bcs = [hold(space, on_plane(0, 0))]
    return loaded(space, hooke(msh), bcs, (0, -1), tagged_ds(msh, on_plane(0, 1)))


@pytest.fixture(scope="module")
def case():
    return cantilever(box("triangle", 4))


@pytest.fixture(scope="module")
def sag(case):
    return cre.bound_output(case.L, *case)


def headline(result):
    """The first line, which the notebook's display and `repr` must repeat."""
    line = str(result).splitlines()[0]
    assert "".join(ElementTree.fromstring(result._repr_html_()).find("p").itertext()) == line
    assert repr(result).endswith(f"; {line.partition(': ')[2]}>")
    return line


def stored(result):
    data = result.to_dict()
    assert json.loads(json.dumps(data, allow_nan=False)) == data
    return data


@pytest.mark.serial
def test_digits_are_cut_outwards():
    assert (digits.at_most(0.123401), digits.at_least(0.123499)) == ("0.1235", "0.1234")
    assert (digits.at_most(0.1), digits.at_least(0.0)) == ("0.1000", "0")
    assert (digits.percentage(0.050001), digits.percentage(0.04999, False)) == ("5.01%", "4.99%")
    assert digits.ends(-92.70051, -92.69949) == ("-92.70051", "-92.69949")
    assert digits.ends(91.951, 93.381) == ("91.95", "93.39")
    assert digits.at_most(np.inf) == "inf"
    rng = np.random.default_rng(0)
    with decimal.localcontext(prec=2):
        for exponent, narrowness in rng.integers([-200, -3], [200, 18], (500, 2)):
            lower = rng.normal() * 10.0**exponent
            upper = lower + rng.uniform() * 10.0 ** (exponent - narrowness)
            low, high = map(float, digits.ends(lower, upper))
            assert low <= lower <= upper <= high
            assert high - low <= 1.03 * (upper - lower) + 3e-11 * abs(lower)
            shown = digits.plus_minus((lower + upper) / 2, lower, upper)
            value, margin = map(Fraction, shown.split(" ± "))
            assert float(value - margin) <= lower <= upper <= float(value + margin)
            assert float(digits.at_least(lower)) <= lower <= float(digits.at_most(lower))


def test_an_estimate_shows_bounds(case):
    result = cre.estimate(*case)
    assert headline(result).endswith("by optimal tractions: guaranteed")
    (most, share), (least, _) = re.findall(r"at \w+ +(\S+) \((\S+)% of", str(result))
    assert result.error <= float(most) < 1.001 * result.error
    assert result.relative_error <= float(share) / 100 < 1.01 * result.relative_error
    assert 0.999 * result.lower_bound < float(least) <= result.lower_bound


def test_one_rank_may_show_and_store_an_estimate_that_claims_nothing(case):
    result = cre.EET(*case).estimate()
    assert "estimate" in repr(result) and "lower_bound" not in vars(result)
    if COMM.rank == 0:
        assert headline(result).endswith(": not guaranteed")
        assert not re.search("at most|at least", str(result))
        assert str(result).splitlines()[3].startswith("  - Not guaranteed")
        assert (stored(result)["lower_bound"] is None) == (COMM.size > 1)
    assert result.lower_bound == stored(result)["lower_bound"]


@pytest.mark.serial
def test_the_headline_names_what_undermines_it(case):
    other = dolfinx.fem.Function(case.uh.function_space)
    other.interpolate(lambda x: np.array([x[0] ** 2, x[0] * x[1]]))
    with pytest.warns(cre.CREWarning):
        stale = cre.estimate(case.a, case.L, other, case.bcs)
    assert headline(stale).endswith("guaranteed, but uh seems to solve another problem")

    # Two squares that share a corner, and are held at opposite sides
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 1], [1, 2], [2, 2]], dtype=float)
    msh = mesh_from(points, np.array([[0, 1, 3], [0, 2, 3], [3, 4, 6], [3, 5, 6]]))
    space = vector_space(msh)
    bcs = [hold(space, on_plane(0, 0)), hold(space, on_plane(0, 2), value=0.1)]
    with pytest.warns(cre.CREWarning):
        pinched = cre.estimate(*loaded(space, hooke(msh), bcs, (0, 0), ufl.ds(domain=msh)))
    assert "but parts touch only in a vertex" in headline(pinched)

    # A polygon for a disc, in a state of stress that the mesh holds exactly
    angles = np.linspace(0, 2 * np.pi, 13)[:-1]
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    msh = mesh_from(points, np.array([[i, (i + 1) % 12, 12] for i in range(12)]))
    space = vector_space(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx
    bc = hold(space, lambda x: x[0] < 2)
    stretch = dolfinx.fem.Function(space)
    stretch.interpolate(lambda x: x[:2])
    bcs = [dolfinx.fem.dirichletbc(stretch, np.unique(bc.dof_indices()[0] // 2))]
    L = ufl.dot(dolfinx.fem.Constant(msh, (0.0, 0.0)), v) * ufl.dx
    assert "but the geometry's error probably" in headline(cre.estimate(*solve(a, L, bcs)))


def test_an_estimate_is_stored_as_format_1(case):
    result = cre.estimate(*case)
    data = stored(result)
    assert data.pop("versions").items() >= {
        ("dolfinx_cre", cre.__version__),
        ("dolfinx", dolfinx.__version__),
    }
    assert data == {
        "format": 1,
        "kind": "estimate",
        "mesh": {"cell_type": "triangle", "cells": 32, "vertices": 25},
        "notes": list(result.notes),
    } | {
        name: getattr(result, name)
        for name in ("method", "guaranteed", "error", "relative_error", "lower_bound", "seconds")
    }


def test_an_infinite_share_is_stored_as_null(case):
    with pytest.warns(cre.CREWarning):
        result = cre.estimate(
            case.a, case.L, dolfinx.fem.Function(case.uh.function_space), case.bcs
        )
    assert result.relative_error == np.inf
    assert stored(result)["relative_error"] is None
    assert "%" not in str(result).splitlines()[1]


def test_an_output_shows_its_interval_and_no_internals(sag):
    assert headline(sag) == "Integral of the exact solution: guaranteed"
    low, high = map(float, re.search(r"between (\S+) and (\S+);", repr([sag])).groups())
    assert low <= sag.lower < sag.upper <= high < low + 1.02 * (sag.upper - sag.lower)
    assert "Coefficient" not in repr(sag) + str(sag) + sag._repr_html_()
    data = stored(sag)
    assert data["kind"] == "output" and not any(key.startswith("_") for key in data)
    assert [data[x] for x in ("lower", "upper", "value")] == [sag.lower, sag.upper, sag.value]


@pytest.mark.serial
def test_a_bound_at_a_point_claims_only_its_fit(case):
    corner = cre.bound_output(cre.outputs.stress((0, 0), radius=0.3, component=(0, 0)), *case)
    assert headline(corner).startswith(
        "Stress σ_xx at (0, 0): the fit is guaranteed, but the point seems singular"
    )
    assert re.search(r"radius +0.3\n +fit error \(estimate\)", str(corner))
    added = {"point": [0, 0], "radius": 0.3, "fit_error": None, "singular": True}
    assert {key: stored(corner)[key] for key in added} == added
    width = corner.upper - corner.lower
    near, far = (
        dataclasses.replace(corner, singular=False, fit_error=x * width, likely=(0, 1))
        for x in (0.5, 2)
    )
    assert headline(near).endswith(": the fit is guaranteed")
    assert headline(far).endswith("but the point's own value may lie outside the interval")


@pytest.mark.serial
def test_the_headline_says_that_forces_were_spread(case):
    space = case.uh.function_space
    tip = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[0] + x[1] > 2 - 1e-9)
    pinned = solve(case.a, case.L, [*case.bcs, dolfinx.fem.dirichletbc(np.zeros(2), tip, space)])
    bound = cre.bound_output(case.L, *pinned, spread=True)
    assert "but concentrated forces were spread" in headline(bound)


def test_a_run_shows_and_stores_each_of_its_outputs(case):
    def solve_for_two(msh, *_):
        solved = cantilever(msh)
        return [solved.L, -2 * solved.L], *solved

    run = cre.adapt(solve_for_two, case.uh.function_space.mesh, relative_width=10)
    assert headline(run) == "2 outputs, after adaptive refinement: the intervals are guaranteed"
    shown = np.array(re.findall(r"\[(\S+), (\S+)\]", str(run)), dtype=float)
    exact = np.array([[bound.lower, bound.upper] for bound in run.result])
    assert shown == pytest.approx(exact, rel=2e-3) and ((shown - exact) * [-1, 1] >= 0).all()
    data = stored(run)
    assert data["history"][-1]["intervals"] == exact.tolist()
    assert data["result"] == [bound.to_dict() for bound in run.result]


def test_an_adaptive_run_that_misses_its_target_says_so(case):
    first = case.uh.function_space.mesh
    run = cre.adapt(lambda msh, *_: cantilever(msh), first, tolerance=1e-3, max_steps=1)
    assert headline(run).endswith("guaranteed, but the target is not met")
    steps = ElementTree.fromstring(run._repr_html_()).findall("table")[1].findall("tbody/tr")
    for row, step in zip(steps, run.history, strict=True):
        assert int(row[1].text) == step.cells
        assert step.error <= float(row[3].text) < 1.001 * step.error
    data = stored(run)
    assert (data["kind"], data["converged"], data["stopped_by"]) == (
        "adaptation",
        False,
        "max_steps",
    )
    assert data["result"] == run.result.to_dict() and data["mesh"] == data["result"]["mesh"]
    assert [step["cells"] for step in data["history"]] == [32, data["mesh"]["cells"]]
