"""Names, units and allowables of outputs, and the verdicts that follow."""

import dataclasses
import json
import re

import numpy as np
import pytest
from problems import box, hold, hooke, loaded, on_plane, tagged_ds, vector_space

import dolfinx_cre as cre
from dolfinx_cre.outputs import peak, reaction, stress, value

GREEN, AMBER, RED = "#2e8b57", "#d98b00", "#d1453b"


@pytest.fixture(scope="module")
def bar():
    """A stress of −5 along x, which the mesh holds exactly."""
    msh = box("triangle", 3, jitter=0.2)
    V, push = vector_space(msh), tagged_ds(msh, on_plane(0, 1))
    bcs = [hold(V, on_plane(i, 0), i) for i in range(2)]
    return loaded(V, hooke(msh, 200, plane_stress=True), bcs, (-5, 0), push)


def test_every_output_compares_its_size_with_an_allowable(bar):
    kinds = [
        (lambda **x: stress((0.5, 1), component=(0, 0), **x), 5),
        (lambda **x: peak(on_plane(1, 1), out_of_plane=0, **x), 5),
        (lambda **x: value((1, 0.5), component=0, **x), 0.025),
        (lambda **x: reaction(on_plane(0, 0), component=0, **x), 5),
    ]
    for create, size in kinds:
        outputs = [create(name="strut", unit="kN", allowable=k * size) for k in (1.01, 0.99)]
        passed, failed, plain = cre.bound_output([*outputs, create()], *bar)
        assert (passed.verdict, failed.verdict, plain.verdict) == ("pass", "fail", None)
        assert np.abs(plain.likely) == pytest.approx([size, size])
        assert (plain.unit, plain.allowable) == (None, None)
        assert str(passed).startswith(f"strut ({plain.name}") and " kN" in repr(passed)
        assert str(plain).lower().startswith(plain.name.lower())
        assert GREEN in passed._repr_html_() and RED in failed._repr_html_()
        assert not re.search(f"{GREEN}|{AMBER}|{RED}", plain._repr_html_())
        stored = json.loads(json.dumps(failed.to_dict(), allow_nan=False))
        expected = {"name": "strut", "unit": "kN", "allowable": 0.99 * size, "verdict": "fail"}
        assert stored.items() >= expected.items() and stored["likely"] == list(failed.likely)


@pytest.mark.serial
def test_a_verdict_needs_both_the_interval_and_the_likely_range(bar):
    bound = cre.bound_output(stress((0.5, 1), component=(0, 0), allowable=6), *bar)
    for change, verdict in [
        ({"likely": (-6.1, -4)}, "undecided"),
        ({"lower": -6.1}, "undecided"),
        ({"guaranteed": False}, "undecided"),
        ({"likely": (-8, -7)}, "undecided"),
        ({"likely": (-np.inf, -7), "lower": -7, "upper": -6.5}, "fail"),
    ]:
        changed = dataclasses.replace(bound, **change)
        assert changed.verdict == verdict and f": {verdict}; " in str(changed).splitlines()[0]
        assert (AMBER if verdict == "undecided" else RED) in changed._repr_html_()
    headline, first, second, *_ = str(bound).splitlines()
    assert headline == "Stress σ_xx at (0.5, 1): pass; the fit is guaranteed"
    assert first.startswith("  likely (estimate)") and second.startswith("  fit between")


def test_a_singular_point_is_undecided():
    msh = box("triangle", 4)
    V, end = vector_space(msh), tagged_ds(msh, on_plane(0, 1))
    case = loaded(V, hooke(msh), [hold(V, on_plane(0, 0))], (0, 1), end)
    outputs = [peak(on_plane(1, 0), out_of_plane=0.3, allowable=x) for x in (1e-3, 1e9)]
    for bound in cre.bound_output(outputs, *case):
        assert bound.singular and bound.point == (0, 0) and bound.likely == (0, np.inf)
        assert bound.verdict == "undecided" and bound.to_dict()["likely"] == [0, None]


def test_refusals(bar):
    every_facet = np.arange(bar.uh.function_space.mesh.topology.index_map(1).size_local)
    for create, message in [
        (lambda: value((0, 0), name=3), "name must be one line"),
        (lambda: value((0, 0), unit="m\n"), "unit must be one line"),
        (lambda: value((0, 0), allowable=-1), "positive number"),
        (lambda: value((0, 0), allowable=np.nan), "positive number"),
        (lambda: peak([], out_of_plane=0), "name no facet"),
        (lambda: peak([10**6], out_of_plane=0), "indices"),
        (lambda: peak(lambda x: x[0], out_of_plane=0), "function that flags"),
        (lambda: peak(lambda x: x[5] > 0, out_of_plane=0), "IndexError"),
        (lambda: peak(every_facet, out_of_plane=0), "Indices belong to one mesh"),
    ]:
        with pytest.raises(cre.CREError, match=message):
            cre.bound_output(create(), *bar)
