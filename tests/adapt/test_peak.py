"""A run for the peak of a face, which it has to find on the way."""

import curved_parts as parts
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import box, facets_where, hold, hooke, mesh_from, on_plane, solve, vector_space

import dolfinx_cre as cre


def test_the_peak_of_a_hole_is_found_and_passes():
    part = parts.kirsch(0.6, 2)

    def with_peak(msh, cell_tags, tags):
        named = {"name": "hole", "unit": "MPa", "allowable": 3.1}
        peak = cre.outputs.peak(tags.find(parts.INNER), out_of_plane=0, **named)
        return peak, *part.solve(msh, cell_tags, tags)[1:]

    options = {"facet_tags": part.facet_tags, "snap": part.snap, "relative_width": 0.01}
    run = cre.adapt(with_peak, part.msh, **options)
    low, high = run.result.likely
    assert run.converged and low < 3 < high < low + 0.1
    assert run.result.point == pytest.approx((0, 1), abs=0.05)
    assert run.result.verdict == "pass" and "refinement: pass; " in str(run)


@pytest.mark.parametrize("seed", range(3))
def test_the_higher_of_two_bumps_wins(seed):
    """Two sources above the top face give its flux a broad bump, and a narrow and higher one."""
    random = np.random.default_rng(seed)
    places = np.array([0.2, 0.8])[random.permutation(2)] + random.uniform(-0.05, 0.05, 2)
    sources = list(zip(places, (0.3, 0.06), (0.3, 0.065), strict=True))

    def flux(x, y):
        terms = [(x - c, y - 1 - d, q / ((x - c) ** 2 + (y - 1 - d) ** 2)) for c, d, q in sources]
        return [sum(term[i] * term[2] for term in terms) for i in (0, 1)]

    def with_peak(msh, *_):
        space = fem.functionspace(msh, ("Lagrange", 2))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        inflow = ufl.dot(ufl.as_vector(flux(*ufl.SpatialCoordinate(msh))), ufl.FacetNormal(msh))
        a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, inflow * v * ufl.ds(degree=20)
        held = fem.Function(space)
        held.interpolate(
            lambda x: sum(q * np.log(np.hypot(x[0] - c, x[1] - 1 - d)) for c, d, q in sources)
        )
        bottom = fem.locate_dofs_topological(space, 1, facets_where(msh, on_plane(1, 0)))
        peak = cre.outputs.peak(on_plane(1, 1), component=1)
        return peak, *solve(a, L, [fem.dirichletbc(held, bottom)])

    x = np.linspace(0, 1, 20_001)
    exact = flux(x, 1)[1]
    run = cre.adapt(with_peak, box("triangle", 4), relative_width=0.02)
    low, high = run.result.likely
    assert run.converged and low < exact.min() < high < low + 0.1
    assert run.result.point[0] == pytest.approx(x[exact.argmin()], abs=0.01)


def test_a_run_starts_from_one_cell_and_is_reported(shared_folder):
    """In parallel, the other ranks have no cell at first. The exact σ_xx is 1 + x."""
    msh = mesh_from(np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]]))

    def with_peak(msh, *_):
        space, x = vector_space(msh), ufl.SpatialCoordinate(msh)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a = ufl.inner(hooke(msh, 1.0, 0.0)(u), ufl.grad(v)) * ufl.dx
        L = (1 + x[0]) * ufl.FacetNormal(msh)[0] * v[0] * ufl.ds - v[0] * ufl.dx
        peak = cre.outputs.peak(lambda x: np.isclose(x[0] + x[1], 1), component=(0, 0))
        return peak, *solve(a, L, [hold(space, on_plane(0, 0))])

    options = {"relative_width": 0.1, "snap": lambda x: x}
    first = cre.adapt(with_peak, msh, max_steps=0, **options)
    cre.report(first, shared_folder / "report.html")
    run = cre.adapt(with_peak, msh, **options)
    assert run.converged and run.result.likely[0] < 2 < run.result.likely[1] < 2.3
    assert first.history[0].forecast > 1 and run.result.point == pytest.approx((1, 0), abs=0.05)
