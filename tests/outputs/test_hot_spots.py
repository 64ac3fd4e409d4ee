"""Finding stress peaks, and telling the finite ones from the singular ones."""

import curved_parts
import numpy as np
import panel
import pytest
import ufl
from dolfinx import fem
from problems import box, hold, hooke, loaded, on_plane, solve, tagged_ds, vector_space

import dolfinx_cre as cre


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.serial)])
def test_the_panels_corner_is_singular(degree):
    case = panel.solve_panel(*panel.create_panel(4), degree)
    (corner,) = cre.hot_spots(*case, count=1, out_of_plane=panel.NU)
    assert corner.singular and corner.point == (0, 0) and corner.fit_error == np.inf
    assert corner.guaranteed and any("as an inner corner" in note for note in corner.notes)


@pytest.mark.parametrize(
    ("size", "order", "degree"),
    [
        (0.25, 2, 2),
        pytest.param(0.6, 2, 2, marks=pytest.mark.serial),
        pytest.param(0.25, 1, 2, marks=pytest.mark.serial),
    ],
)
def test_kirschs_hole_is_not(size, order, degree):
    """Nor is it as a polygon, which stands for the circle."""
    part = curved_parts.kirsch(size, order, degree)
    spots = cre.hot_spots(*part.solve(part.msh, None, part.facet_tags)[1:], out_of_plane=0)
    assert not any(spot.singular for spot in spots)
    peak, *others = spots
    assert peak.point == pytest.approx((0, 1), abs=0.1)
    assert peak.guaranteed and peak.lower - peak.fit_error < 3 < peak.upper + peak.fit_error
    assert peak.value == pytest.approx(3, rel=0.1)
    assert all(other.value < 1.3 for other in others)
    assert "may have a higher one elsewhere" in peak.notes[-1]


@pytest.mark.parametrize(("cell_type", "n"), [("triangle", 8), ("tetrahedron", 3)])
def test_a_clamps_ends_are_singular(cell_type, n):
    """In 3D they form one line, which is one spot."""
    msh = box(cell_type, n)
    V, dim = vector_space(msh), msh.geometry.dim
    end = tagged_ds(msh, on_plane(0, 1))
    case = loaded(V, hooke(msh), [hold(V, on_plane(0, 0))], (0, 1, 0)[:dim], end)
    spots = cre.hot_spots(*case, count=2, component=(0, 0))
    on_clamp = [spot for spot in spots if spot.point[0] == 0]
    assert len(on_clamp) == 4 - dim and len({spot.point for spot in spots}) == len(spots)
    for spot in on_clamp:
        assert spot.singular and spot.point[1] in (0, 1)
        assert any("the end of a support" in note for note in spot.notes)
    assert not cre.bound_output(
        cre.outputs.stress((0, 0.5, 0.5)[:dim], component=(0, 1)), *case
    ).singular


def test_separate_peaks_of_a_flux_come_highest_first():
    """The flux along x is the sum of three bumps, which peak between the nodes."""
    msh = box("triangle", 20)
    V, (x, y) = fem.functionspace(msh, ("P", 2)), ufl.SpatialCoordinate(msh)
    bumps = [(3, 0.27, 0.72), (-2, 0.73, 0.63), (1, 0.48, 0.22)]
    exact = sum(
        height * 0.06 * np.sqrt(np.pi) * ufl.erf((x - a) / 0.12) * ufl.exp(-(((y - b) / 0.12) ** 2))
        for height, a, b in bumps
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    field = fem.Function(fem.functionspace(msh, ("P", 3)))
    field.interpolate(
        fem.Expression(exact, field.function_space.ufl_element().basix_element.points)
    )
    # The mass term holds the body, and the loads are written without a prestress.
    L = (field - ufl.div(ufl.grad(field))) * v * ufl.dx
    n = ufl.FacetNormal(msh)
    L += (
        ufl.dot(ufl.grad(field), n) * v * ufl.ds
        + ufl.jump(ufl.grad(field), n) * ufl.avg(v) * ufl.dS
    )
    case = solve((ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, L, [])
    spots = cre.hot_spots(*case, count=5, component=0)
    assert len(spots) == 3
    for spot, (height, *place) in zip(spots, bumps, strict=True):
        assert spot.point == pytest.approx(place, abs=0.02) and not spot.singular
        assert spot.value == pytest.approx(height, rel=0.04)


def test_a_corner_between_materials_is_singular_and_a_uniform_stress_is_not():
    msh = box("triangle", 8)
    V, young = vector_space(msh, 2), fem.Function(fem.functionspace(msh, ("DG", 0)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = young * ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx
    L, bcs = v[0] * tagged_ds(msh, on_plane(0, 1)), [hold(V, on_plane(i, 0), i) for i in range(2)]
    young.interpolate(lambda x: np.where((x[0] < 0.5) & (x[1] < 0.5), 10.0, 1.0))
    peak = cre.hot_spots(*solve(a, L, bcs), count=1, out_of_plane=0.3)[0]
    assert peak.singular and peak.point == (0.5, 0.5)
    young.x.array[:] = 1
    (plateau,) = cre.hot_spots(*solve(a, L, bcs), component="max_principal", out_of_plane=0.3)
    assert not plateau.singular and plateau.value == pytest.approx(1)
    for options, message in [({}, "out_of_plane"), ({"count": 0}, "count must be")]:
        with pytest.raises(cre.CREError, match=message):
            cre.hot_spots(*solve(a, L, bcs), **options)


def test_a_stiff_layer_of_one_cell_comes_first():
    """Bonded strips are stretched alike, so their stresses are their moduli."""
    msh = box("quadrilateral", 10)
    V, young = vector_space(msh), fem.Function(fem.functionspace(msh, ("DG", 0)))
    young.interpolate(lambda x: np.select([abs(x[1] - 0.75) < 0.01, x[1] < 0.3], [200, 120], 3.0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = young * ufl.inner(hooke(msh, nu=0)(u), ufl.grad(v)) * ufl.dx
    bcs = [hold(V, on_plane(0, 0)), hold(V, on_plane(0, 1), 0, 1.0)]
    case = solve(a, ufl.dot(fem.Constant(msh, (0.0, 0.0)), v) * ufl.dx, bcs)
    spots = cre.hot_spots(*case, out_of_plane=0)
    assert [spot.value for spot in spots] == pytest.approx([200, 120])


def test_the_search_keeps_to_a_face_and_skips_singular_points():
    msh = box("triangle", 8)
    V, end = vector_space(msh, 2), tagged_ds(msh, on_plane(0, 1))
    case = loaded(V, hooke(msh), [hold(V, on_plane(0, 0))], (0, 1), end)
    options = {"component": (0, 0), "within": on_plane(1, 1)}
    (top,) = cre.hot_spots(*case, **options)
    assert top.singular and top.point == (0, 1)
    assert cre.hot_spots(*case, **options, skip_singular=True) == []


def test_a_face_that_ends_in_a_singular_point_has_no_finite_peak():
    """The computed stress is far higher under a narrow load than at the clamp."""
    msh = box("triangle", 12)
    V, pad = (
        vector_space(msh, 2),
        tagged_ds(msh, lambda x: (x[1] > 0.999) & (abs(x[0] - 0.5) < 0.09)),
    )
    case = loaded(
        V, hooke(msh), [hold(V, on_plane(0, 0)), hold(V, on_plane(1, 0), 1)], (0, -1), pad
    )
    faces = on_plane(1, 1), lambda x: (x[1] > 0.999) & (x[0] > 0.2)
    whole, part = cre.bound_output([cre.outputs.peak(x, component=(1, 1)) for x in faces], *case)
    assert whole.singular and whole.point == (0, 1)
    assert not part.singular and part.likely[0] < -1 < part.likely[1]


def test_adapt_finds_the_peak_of_a_face_on_each_mesh():
    """The hole's stress peaks at 3 on one end, and its σ_yy at −1 on the other."""
    part = curved_parts.kirsch(0.7, 2)

    def solve_on(msh, cell_tags, tags):
        hole = tags.find(curved_parts.INNER)
        outputs = [cre.outputs.peak(hole, out_of_plane=0, allowable=3.1)]
        outputs.append(cre.outputs.peak(lambda x: np.hypot(x[0], x[1]) < 1.01, component=(1, 1)))
        return outputs, *part.solve(msh, cell_tags, tags)[1:]

    options = {"facet_tags": part.facet_tags, "snap": part.snap, "relative_width": 0.02}
    run = cre.adapt(solve_on, part.msh, **options)
    assert run.converged and run.result[0].verdict == "pass"
    for bound, exact, place in zip(run.result, (3, -1), ((0, 1), (1, 0)), strict=True):
        assert bound.likely[0] < exact < bound.likely[1] < bound.likely[0] + 0.06 * abs(exact)
        assert bound.point == pytest.approx(place, abs=0.02)
