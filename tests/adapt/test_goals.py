"""What `adapt` can refine for: relative widths, several outputs, and any estimator."""

import functools

import curved_parts
import numpy as np
import panel
import pytest
from problems import (
    box,
    facets_where,
    hold,
    hooke,
    loaded,
    on_plane,
    sagging,
    tagged_ds,
    vector_space,
)

import dolfinx_cre as cre


@pytest.mark.serial
@pytest.mark.parametrize(
    ("part", "point", "options", "published"),
    [
        (lambda: curved_parts.le1(0.4, 2), (2, 0), {"component": (1, 1)}, 92.7),
        (
            lambda: curved_parts.kirsch(0.6, 2),
            (0, 1),
            {"out_of_plane": 0},
            3,
        ),
        # Between the nodes, so the point lies off the meshed boundary. σ_θ is 5/3, and σ_r is −1.
        (
            lambda: curved_parts.lame(2, 0.45, 2),
            (np.cos(0.5), np.sin(0.5)),
            {"component": "max_principal", "out_of_plane": 0.3},
            5 / 3,
        ),
    ],
    ids=["LE1", "Kirsch", "Lamé"],
)
def test_both_ends_come_near_the_published_stress(part, point, options, published):
    part, output = part(), cre.outputs.stress(point, **options)
    run = cre.adapt(
        lambda *arguments: (output, *part.solve(*arguments)[1:]),
        part.msh,
        facet_tags=part.facet_tags,
        snap=part.snap,
        relative_width=0.01,
    )
    assert run.converged and run.stopped_by == "relative_width" and run.result.guaranteed
    assert run.result.upper - run.result.lower <= 0.01 * run.result.lower
    assert run.history[-1].interval == pytest.approx((published, published), rel=0.01)


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_the_forecast_comes_near_the_cells_that_it_takes(cell_type):
    run = cre.adapt(lambda msh, *_: sagging(msh), box(cell_type, 3), tolerance=0.08)
    needed, forecasts = run.history[-1].cells, [step.forecast for step in run.history]
    assert run.converged and needed > 10 * run.history[0].cells and forecasts[-1] == needed
    assert all(needed / 4 <= forecast <= 4 * needed for forecast in forecasts)
    assert run.to_dict()["history"][0]["forecast"] == forecasts[0]


def test_the_history_of_a_point_reads_as_convergence():
    part, output = curved_parts.le1(0.4, 2), cre.outputs.stress((2, 0), component=(1, 1))
    options = {"facet_tags": part.facet_tags, "snap": part.snap, "relative_width": 0.002}
    run = cre.adapt(lambda *x: (output, *part.solve(*x)[1:]), part.msh, **options)
    lines = str(run).splitlines()
    (top,) = (k for k, line in enumerate(lines) if "cells needed" in line)
    rows = [line.split("]")[1].split() for line in lines[top + 2 : top + 2 + len(run.history)]]
    radii, margins = (np.array([float(row[k]) for row in rows]) for k in (0, 1))
    assert run.converged and 2 < len(rows) <= 5 and radii[-1] < radii[0] / 2
    assert margins[-1] < margins[0] / 10 and (margins[2:] < margins[1:-1]).all()
    assert "rough" in lines[top + 2] and "rough" not in lines[top + 1 + len(rows)]


def cantilever(msh, *_):
    """The outputs are the tip's sag, a stress, and the axial reaction, which is zero."""
    V, wall = vector_space(msh, 2), facets_where(msh, on_plane(0, 0))
    case = loaded(V, hooke(msh), [hold(V, wall)], (0, 1), tagged_ds(msh, on_plane(0, 1)))
    outputs = [
        cre.outputs.value((1, 0.5), radius=0.2, component=1),
        cre.outputs.stress((0.5, 0), radius=0.3, out_of_plane=0.3),
        cre.outputs.reaction(wall, component=0),
    ]
    return outputs, *case


def test_several_outputs_meet_their_own_targets():
    widths = [1e-3, 0.02, 0.1]
    run = cre.adapt(cantilever, box("triangle", 3), relative_width=widths, output_width=1e-9)
    assert run.converged and len(run.history) > 2
    for result, width in zip(run.result[:2], widths, strict=False):
        assert 0 < result.upper - result.lower <= width * result.lower
    assert abs(run.result[2].value) < 1e-9
    # All steps bound the same numbers.
    lowers, uppers = np.array([step.intervals[:2] for step in run.history]).T
    assert (lowers.max(axis=1) < uppers.min(axis=1)).all()
    assert str(run).count("[") == 3 * len(run.history)


@pytest.mark.serial
def test_a_run_that_is_stopped_gives_the_full_interval():
    msh = box("triangle", 6)
    run = cre.adapt(cantilever, msh, relative_width=1e-6, max_cells=0)
    outputs, *case = cantilever(msh)
    direct = cre.bound_output(outputs[1], *case)
    assert not run.converged
    assert run.history[0].intervals[1] == pytest.approx((direct.lower, direct.upper), rel=1e-3)


@pytest.mark.parametrize(
    "estimator",
    [
        cre.SPET,
        pytest.param(cre.EESPT, marks=pytest.mark.serial),
        pytest.param(functools.partial(cre.EET, strict=True), marks=pytest.mark.serial),
    ],
    ids=["SPET", "EESPT", "strict EET"],
)
def test_any_estimator_marks(estimator):
    msh, tags = panel.create_panel()

    def solve(msh, cell_tags, facet_tags):
        return panel.solve_panel(msh, facet_tags)

    run = cre.adapt(solve, msh, facet_tags=tags, tolerance=0, max_steps=1, estimator=estimator)
    first = estimator(*solve(msh, None, tags)).estimate()
    assert run.result.method == first.method and run.result.guaranteed == first.guaranteed
    assert run.history[1].error < run.history[0].error == pytest.approx(first.error)


@pytest.mark.serial
def test_an_estimator_marks_for_an_output():
    marked = []

    def estimator(*case):
        marked.append(cre.SPET(*case).estimate())
        return marked[-1]

    msh = box("triangle", 3)
    run = cre.adapt(cantilever, msh, output_width=0, max_steps=1, estimator=estimator)
    by_energy = cre.adapt(
        lambda *x: cantilever(*x)[1:], msh, tolerance=0, max_steps=1, estimator=cre.SPET
    )
    assert marked and run.history[1].cells == by_energy.history[1].cells


def test_refusals():
    msh = box("triangle", 2)
    for options, message in [
        ({"relative_width": 0.1, "tolerance": 0.1}, "exactly one target"),
        ({"relative_width": -1}, "relative_width must be"),
        ({"relative_width": [0.1, "a"]}, "relative_width must be"),
        ({"relative_width": [0.1, 0.1]}, "returned 3 outputs"),
        ({"relative_width": 0.1, "estimator": "EET"}, "estimator must be"),
        ({"output_width": 0, "estimator": lambda *_: 1.0}, "returned a float"),
        ({"tolerance": 0.1, "spread": True}, "spread is for outputs"),
    ]:
        with pytest.raises(cre.CREError, match=message):
            cre.adapt(cantilever, msh, **options)
