"""Point loads, pins and line supports, spread over the facets around them."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    facets_where,
    hold,
    hooke,
    linear_problem,
    on_plane,
    solve,
    tagged_ds,
    vector_space,
)

import dolfinx_cre as cre
from dolfinx_cre._compat import VERSION
from dolfinx_cre.outputs import reaction, stress, value


def beam_mesh(n=6):
    """6 long and 1 high."""
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [6, 1]], [6 * n, n])


def beam(msh, degree=2):
    V = vector_space(msh, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, v, ufl.inner(hooke(msh, plane_stress=True)(u), ufl.grad(v)) * ufl.dx


def at(x0, y0):
    return lambda x: np.isclose(x[0], x0) & np.isclose(x[1], y0)


def pin(V, marker, component):
    """It holds the marked vertices, or the edges between them in 3D."""
    msh, dim = V.mesh, V.mesh.topology.dim - 2
    msh.topology.create_connectivity(dim, dim + 2)
    entities = dolfinx.mesh.locate_entities(msh, dim, marker)
    dofs = fem.locate_dofs_topological(V.sub(component), dim, entities)
    return fem.dirichletbc(0.0, dofs, V.sub(component))


def on_two_pins(msh, *_):
    """Under a unit pressure. Timoshenko's solution has 27.2 in the middle of the lower side."""
    V, v, a = beam(msh)
    bcs = [pin(V, at(0, 0.5), 0), pin(V, at(0, 0.5), 1), pin(V, at(6, 0.5), 1)]
    case = solve(a, -v[1] * tagged_ds(msh, on_plane(1, 1)), bcs)
    return stress((3, 0), radius=0.5, component=(0, 0)), *case


def test_a_beam_on_two_pins():
    output, *case = on_two_pins(beam_mesh())
    with pytest.raises(cre.CREError, match=r"pin or line support.*spread=True"):
        cre.bound_output(output, *case)
    values = case[2].x.array.copy()
    for spread in (True, 0.4):
        result = cre.bound_output(output, *case, spread=spread)
        assert result.guaranteed and result.lower < 27.2 < result.upper < 1.1 * result.lower
    assert any("2 nodes" in x and "(0, 6)" in x and "within 0.4," in x for x in result.notes)
    assert np.array_equal(values, case[2].x.array)
    with pytest.raises(cre.CREError, match="positive length"):
        cre.bound_output(output, *case, spread=-1)
    case[2].x.array[:] *= 1.1
    with pytest.raises(cre.CREError, match="must then have converged"):
        cre.bound_output(output, *case, spread=True)


def test_the_sag_of_a_beam_is_relative_to_its_spread_pins():
    """Timoshenko's solution sags by 202.5 (1 + 12/45 (4/5 + ν/2) / 4), but has another end."""
    _, *case = on_two_pins(beam_mesh())
    V = case[2].function_space
    v, middle = ufl.TestFunction(V), (3, 0.5)
    outputs = [value(middle, component=1), value(middle), v[1] / 6 * ufl.dx]
    sag, length, mean = bounds = cre.bound_output(outputs, *case, spread=0.5)
    assert all(x.guaranteed and "relative to the spread supports" in str(x.notes) for x in bounds)
    assert sag.value == pytest.approx(-215.3, rel=0.005) and sag.upper - sag.lower < 0.2
    assert np.mean(sag.likely) == pytest.approx(sag.value, rel=0.002)
    assert length.value == pytest.approx(-sag.value, rel=1e-3)
    assert mean.value == pytest.approx(0.64 * sag.value, rel=0.01)


@pytest.mark.serial
def test_every_degree_bounds_the_same_relative_sag():
    """Statics decides the reactions, so all degrees on one mesh have one spread problem."""
    msh, found = beam_mesh(4), []
    for degree in (1, 3):
        V, v, a = beam(msh, degree)
        bcs = [pin(V, at(1, 0), 0), pin(V, at(1, 0), 1), pin(V, at(4, 1), 1)]
        outputs = [value((6, 0.5), radius=1, component=k) for k in (0, 1, None)] + [v[1] * ufl.dx]
        found.append(cre.bound_output(outputs, *solve(a, -v[1] * ufl.dx, bcs), spread=0.6))
    for rough, fine in zip(*found, strict=True):
        assert rough.guaranteed and rough.lower < fine.lower < fine.upper < rough.upper
        assert rough.upper - rough.lower < 0.5 * abs(fine.value)


def test_load_cases_share_one_datum():
    """A unit stress stretches the bar, and leaves its pins without a force."""
    msh = beam_mesh(2)
    V, v, a = beam(msh)
    ends = tagged_ds(msh, lambda x: np.isclose(x[0] % 6, 0))
    bcs = [pin(V, at(1, 0), 0), pin(V, at(1, 0), 1), pin(V, at(4, 0), 1)]
    model, n = cre.Model(a, bcs), ufl.FacetNormal(msh)
    pull = model.load_case(*solve(a, ufl.dot(n, v) * ends, bcs)[1:3])
    weight = model.load_case(*solve(a, -v[1] * ufl.dx, bcs)[1:3])
    outputs = [value((6, 1), component=k, radius=0.6) for k in (0, 1)]
    alone = weight.bound_output(outputs, spread=True)
    both = (2 * pull + weight).bound_output(outputs, spread=True)
    for first, second, stretch in zip(alone, both, (5, -0.3), strict=True):
        assert second.guaranteed and second.value - first.value == pytest.approx(2 * stretch)


@pytest.mark.serial
def test_adapt_keeps_the_reach_of_the_forces():
    run = cre.adapt(on_two_pins, beam_mesh(2), relative_width=1e-3, spread=True)
    assert run.converged and len(run.history) > 2
    assert run.result.value == pytest.approx(27.2, abs=run.result.fit_error)
    assert any("within 0.5," in note for note in run.result.notes)


def with_point_load(msh, place):
    """A cantilever with a unit force added to the vector."""
    V, v, a = beam(msh)
    L, bcs = ufl.dot(fem.Constant(msh, (0.0, 0.0)), v) * ufl.dx, [hold(V, on_plane(0, 0))]
    problem = linear_problem(a, L, bcs)
    uh = problem.solve()
    dofs = fem.locate_dofs_geometrical(V, at(*place))
    problem.b.array[2 * dofs[dofs < V.dofmap.index_map.size_local] + 1] = -1
    problem.solver.solve(problem.b, uh.x.petsc_vec)
    uh.x.scatter_forward()
    return a, L, uh, bcs


def assert_statics(case, arm):
    """The clamp takes the force and its moment, and beam theory is exact between the two."""
    wall = facets_where(case[2].function_space.mesh, on_plane(0, 0))
    outputs = [reaction(wall, component=1), reaction(wall, about=(0, 0))]
    outputs.append(stress((2.5, 1), radius=0.6, component=(0, 0)))
    force, moment, bending = cre.bound_output(outputs, *case, spread=True)
    assert (force.value, moment.value) == pytest.approx((1, arm), rel=1e-8)
    assert bending.guaranteed and bending.lower < 6 * (arm - 2.5) < bending.upper
    assert bending.upper < 1.2 * bending.lower


@pytest.mark.parametrize("place", [(6, 1), (5, 0.5)], ids=["in a corner", "inside"])
def test_a_point_load_in_the_vector(place):
    case = with_point_load(beam_mesh(), place)
    with pytest.raises(cre.CREError, match=r"point load.*spread=True"):
        cre.bound_output(stress((3, 1), component=(0, 0)), *case)
    a, L, uh, bcs = case
    assert_statics(case if place[0] == 6 else (-a, -L, uh, bcs), place[0])


@pytest.mark.parametrize("as_residual", [False, pytest.param(True, marks=pytest.mark.serial)])
def test_a_point_load_in_the_form(as_residual):
    if VERSION < (0, 10):
        pytest.skip("DOLFINx 0.9 assembles no vertex integrals")
    msh = beam_mesh()
    a, _, uh, bcs = with_point_load(msh, (6, 1))
    tip = dolfinx.mesh.meshtags(msh, 0, dolfinx.mesh.locate_entities(msh, 0, at(6, 1)), 1)
    L = -a.arguments()[0][1] * ufl.dP(1, domain=msh, subdomain_data=tip)
    assert_statics((ufl.action(a, uh) - L, 0, uh, bcs) if as_residual else (a, L, uh, bcs), 6)
    # The form's load counts, and not the one that uh was solved with.
    with pytest.raises(cre.CREError, match="must then have converged"):
        cre.bound_output(stress((3, 1), component=(0, 0)), a, -L, uh, bcs, spread=True)


@pytest.mark.serial
def test_hot_spots_call_the_spread_force_singular():
    case = with_point_load(beam_mesh(), (1, 1))
    spots = cre.hot_spots(*case, component=(1, 1), count=2, spread=True)
    (below,) = (spot for spot in spots if spot.point == pytest.approx((1, 1), abs=0.1))
    assert below.singular and below.upper < 0


@pytest.mark.serial
def test_a_forgotten_bc_is_no_point_load():
    V, v, a = beam(beam_mesh(4))
    bcs = [hold(V, on_plane(0, 0)), hold(V, on_plane(0, 6))]
    case = solve(a, -v[1] * tagged_ds(V.mesh, on_plane(1, 1)), bcs)
    with pytest.raises(cre.CREError, match="bc seems forgotten"):
        cre.bound_output(stress((3, 0), component=(0, 0)), *case[:3], bcs[:1], spread=True)


def test_ranks_without_cells():
    msh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
    V, v, a = beam(msh)
    bcs = [hold(V, on_plane(0, 0), 0), pin(V, at(1, 0), 1)]
    case = solve(a, -v[1] * tagged_ds(msh, on_plane(1, 1)), bcs)
    mirror = facets_where(msh, on_plane(0, 0))
    moment = cre.bound_output(reaction(mirror, about=(0, 0)), *case, spread=True)
    assert moment.guaranteed and moment.value == pytest.approx(-0.5, rel=1e-8)


def test_a_line_support_takes_its_share_of_the_load():
    """A roller takes no shear, so the line carries all, and the roller the moment about it."""
    msh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [6, 1, 1]], [6, 2, 3])
    V, v, a = beam(msh, 1)
    mirror = facets_where(msh, on_plane(0, 0))
    bcs = [hold(V, mirror, 0), hold(V, on_plane(2, 0), 2), pin(V, at(6, 0), 1)]
    case = solve(a, -v[1] * tagged_ds(msh, on_plane(1, 1)), bcs)
    moment = cre.bound_output(reaction(mirror, component=2, about=(0, 0, 0)), *case, spread=True)
    assert moment.guaranteed and moment.value == pytest.approx(-18, rel=1e-8)
    assert any("4 nodes" in note and "(0, 6, 0)" in note for note in moment.notes)
