"""The likely range of a point's own value, and the points that have none."""

import re

from mpi4py import MPI

import curved_parts
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import box, hold, hooke, loaded, on_plane, solve, tagged_ds, vector_space

import dolfinx_cre as cre
from dolfinx_cre.outputs import peak, stress


def kirsch(size, order, degree=2, turn=1.0):
    """Bounds of the hoop stress 1 − 2 cos 2θ at an angle, and of its peak, with their values."""
    part = curved_parts.kirsch(size, order, degree)
    outputs = [peak(part.facet_tags.find(curved_parts.INNER), out_of_plane=0)]
    outputs.append(stress((np.cos(turn), np.sin(turn)), out_of_plane=0))
    bounds = cre.bound_output(outputs, *part.solve(part.msh, None, part.facet_tags)[1:])
    return zip(bounds, (3, 1 - 2 * np.cos(2 * turn)), strict=True)


@pytest.mark.parametrize("seed", range(8))
def test_it_holds_kirschs_stress_on_any_mesh(seed):
    rng = np.random.default_rng(seed)
    order, degree = [(1, 1), (2, 2), (1, 2), (2, 2)][seed % 4]
    size = rng.uniform(0.15, 0.25) if seed > 3 else rng.uniform(0.3, 0.75)
    for bound, exact in kirsch(size, order, degree, rng.uniform(0.9, 1.5)):
        low, high = bound.likely
        assert low < exact < high
        assert high - low < 0.1 * exact or seed < 4 or order == 1


def test_a_mesh_that_is_too_coarse_says_what_size_would_do():
    part = curved_parts.kirsch(2, 2, MinimumCirclePoints=2, MinimumCurvePoints=2)
    output = peak(part.facet_tags.find(curved_parts.INNER), out_of_plane=0, allowable=100)
    bound = cre.bound_output(output, *part.solve(part.msh, None, part.facet_tags)[1:])
    assert bound.likely[0] < 3 and bound.likely[1] == np.inf and not bound.singular
    assert bound.verdict == "undecided" and "too coarse" in str(bound).splitlines()[0]
    size = float(re.search(r"Cells of about (\S+) would do", " ".join(bound.notes))[1])
    assert size > 0.1
    (low, high) = next(kirsch(size, 2))[0].likely
    assert low < 3 < high < low + 0.3


@pytest.mark.serial
def test_refining_without_snapping_does_not_narrow_it():
    """The mesh's stress grows without limit at a kink, where LE1's is 92.7."""
    part, output = curved_parts.le1(0.4, 2), stress((2, 0), radius=0.002, component=(1, 1))
    run = cre.adapt(
        lambda *given: (output, *part.solve(*given)[1:]),
        part.msh,
        facet_tags=part.facet_tags,
        output_width=5,
    )
    assert run.result.likely[0] < 92.7 < run.result.lower


def test_a_combination_has_the_range_of_its_own_load():
    part = curved_parts.kirsch(0.4, 2)
    a, L, uh, bcs = part.solve(part.msh, None, part.facet_tags)[1:]
    model, hole = cre.Model(a, bcs), part.facet_tags.find(curved_parts.INNER)
    first, second = model.load_case(L, uh), model.load_case(*solve(a, 2 * L, bcs)[1:3])
    output = peak(hole, component=(0, 0))
    alone, combined = first.bound_output(output), (first - 2 * second).bound_output(output)
    assert combined.point == pytest.approx(alone.point)
    assert combined.likely[0] < -9 < combined.likely[1]
    assert np.mean(combined.likely) == pytest.approx(-3 * np.mean(alone.likely), rel=1e-3)


def conduction(held, data, conductivity=lambda x: 1 + 0 * x[0], shear=0.0, degree=2):
    """On [−1, 1] × [0, 1], whose line x = 0 may be tilted at its foot."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, 0], [1, 1]], [16, 8])
    V, k = fem.functionspace(msh, ("P", degree)), fem.Function(fem.functionspace(msh, ("DG", 0)))
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    k.interpolate(conductivity)
    g.interpolate(data)
    bcs = [fem.dirichletbc(g, hold(V, held).dof_indices()[0])]
    x = msh.geometry.x
    x[:, 0] -= np.tan(np.radians(shear)) * np.minimum(x[:, 1], 0.5) * (1 - abs(x[:, 0]))
    a = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return solve(a, fem.Constant(msh, 0.0) * v * ufl.dx, bcs)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_jump_of_prescribed_values_is_singular_and_a_slope_is_not(degree):
    def walls(x):
        return np.isclose(x[0], -1) | np.isclose(x[1], 0)

    jump = conduction(walls, lambda x: 20.0 + np.isclose(x[0], -1), degree=degree)
    (spot,) = cre.hot_spots(*jump, count=1)
    assert spot.singular and spot.point == pytest.approx((-1, 0), abs=0.13)
    assert any("a jump in the prescribed values" in note for note in spot.notes)
    smooth = conduction(walls, lambda x: np.exp(-3 * x[0]) * np.cos(3 * x[1]), degree=degree)
    assert not cre.bound_output(stress((-1, 0)), *smooth).singular


def test_an_interface_is_singular_unless_it_is_square_to_an_insulated_wall():
    for shear in (0, 15):
        case = conduction(
            lambda x: np.isclose(abs(x[0]), 1),
            lambda x: x[0] * (1 + x[1]),
            lambda x: np.where(x[0] < 0, 20.0, 1.0),
            shear,
        )
        foot = cre.hot_spots(*case, count=1, within=lambda x: (x[1] < 1e-9) & (abs(x[0]) < 0.2))
        assert foot[0].singular == bool(shear)


def test_it_is_open_just_beside_a_singular_point():
    """The temperature is Im √z, whose flux is 50 at this distance from the end of the support."""

    def held(x):
        return np.isclose(abs(x[0]), 1) | np.isclose(x[1], 1) | (x[1] < 1e-9) & (x[0] > -1e-9)

    case = conduction(held, lambda x: np.sqrt(x[0] + 1j * abs(x[1])).imag)
    near, far = cre.bound_output([stress((-1e-4, 0)), stress((-0.25, 0))], *case)
    assert near.likely == (0, np.inf) and near.fit_error == np.inf and not near.singular
    assert any("Cells of about 5e-05" in note for note in near.notes)
    assert far.likely[0] < 1 < far.likely[1] < 1.5


@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
def test_a_smooth_material_in_dg0_has_no_interfaces(cell_type):
    msh = box(cell_type, 8)
    V, young = vector_space(msh, 2), fem.Function(fem.functionspace(msh, ("DG", 0)))
    young.interpolate(lambda x: np.exp(0.8 * x[1]))

    def graded(nu):
        return lambda u: young * hooke(msh, nu=nu)(u)

    wall, end = hold(V, on_plane(0, 0)), tagged_ds(msh, on_plane(0, 1))
    spots = cre.hot_spots(*loaded(V, graded(0.3), [wall], (0, 1), end), count=2, out_of_plane=0.3)
    assert {spot.point for spot in spots if spot.singular} == {(0, 0), (0, 1)}
    # Under a unit strain, the stress is the modulus.
    case = loaded(V, graded(0), [wall, hold(V, on_plane(0, 1), 0, 1.0)], (0, 0), end)
    outputs = [stress((0.5, y), component=(0, 0)) for y in (0.5, 0.51)]
    for bound in cre.bound_output(outputs, *case):
        assert bound.likely[0] < np.exp(0.8 * bound.point[1]) < bound.likely[1]
        assert not bound.singular


def test_ranks_without_cells():
    """One cell is stretched by a unit stress, on rollers or on pins."""
    msh = box("quadrilateral", 1)
    V, young = vector_space(msh, 2), fem.Function(fem.functionspace(msh, ("DG", 0)))
    young.x.array[:] = 1
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = young * ufl.inner(hooke(msh, nu=0)(u), ufl.grad(v)) * ufl.dx
    bcs = [hold(V, on_plane(0, 0)), hold(V, on_plane(1, 0), 1), hold(V, on_plane(0, 1), 0, 1.0)]
    case = solve(a, fem.Constant(msh, 0.0) * v[0] * ufl.dx, bcs)
    outputs = [peak(on_plane(1, 1), out_of_plane=0), stress((0.9, 0.95), out_of_plane=0)]
    bounds = cre.bound_output([*outputs, cre.outputs.reaction(on_plane(1, 0), component=1)], *case)
    bounds += cre.hot_spots(*case, within=on_plane(1, 1), skip_singular=True, out_of_plane=0)
    assert [x.likely for x in bounds] == [pytest.approx((x, x), abs=1e-6) for x in (1, 1, 0, 1)]

    corners = fem.locate_dofs_geometrical(V, lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.5) > 0.4))
    pinned = solve(a, -v[1] * ufl.dx, [fem.dirichletbc(np.zeros(2), corners, V)])
    sag = cre.bound_output(cre.outputs.value((0.5, 1), component=1), *pinned, spread=True)
    assert sag.guaranteed and sag.lower < -0.3 and sag.upper > -1
    assert sag.name == "displacement along y relative to the pins"
