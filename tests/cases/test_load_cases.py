"""A model's load cases give what separate calls do, share their work, and keep their values."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from loaded_models import Block
from problems import (
    box,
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
from dolfinx_cre import _effort
from dolfinx_cre._tractions.optimal import OptimalTractions

serial = pytest.mark.serial


@pytest.fixture
def solves(monkeypatch):
    """Records the facet solver of every global solve for tractions."""
    solvers, original = [], OptimalTractions.solve

    def recorded(self, *arguments):
        solvers.append(weakref.ref(self))
        return original(self, *arguments)

    monkeypatch.setattr(OptimalTractions, "solve", recorded)
    return solvers


class Beam:
    """One `LinearProblem` whose Constants change between solves, and overwrite one Function."""

    def __init__(self, degree=2):
        self.msh = msh = box("triangle", 5, jitter=0.2)
        self.space = space = vector_space(msh, degree)
        u, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.stiffness, self.force = fem.Constant(msh, 1.0), fem.Constant(msh, (0.0, -1.0))
        self.a = self.stiffness * ufl.inner(hooke(msh)(u), ufl.grad(self.v)) * ufl.dx
        self.L = ufl.dot(self.force, self.v) * ufl.dx
        self.bcs = [hold(space, on_plane(0, 0))]
        self.problem = linear_problem(self.a, self.L, self.bcs)
        self.model = cre.Model(self.a, self.bcs)

    def load_case(self, force):
        self.force.value = force
        self.uh = self.problem.solve()
        return self.model.load_case(self.L, self.uh)


def ends(bounds):
    return np.array([(x.lower, x.upper) for x in bounds])


@pytest.mark.parametrize(
    ("cell_type", "degree", "options"),
    [("triangle", 2, {"curved": True}), ("quadrilateral", 1, {}), ("tetrahedron", 1, {})],
)
def test_each_case_gets_what_separate_calls_give(cell_type, degree, options):
    msh = box(cell_type, 2 if cell_type == "tetrahedron" else 4, **options)
    block, point = Block(msh, degree), (0.6, 0.5, 0.4)[: msh.geometry.dim]
    outputs = [
        block.v[1] * ufl.ds,
        cre.outputs.reaction(facets_where(msh, on_plane(0, 0)), about=point, component=2),
        cre.outputs.stress(point, component=(0, 1)),
        cre.outputs.value(point, component=1),
    ]
    for name, case in block.cases.items():
        own, separate = case.estimate(), cre.estimate(*block.problems[name])
        assert own.guaranteed and own.notes == separate.notes
        assert (own.error, own.lower_bound) == pytest.approx((separate.error, separate.lower_bound))
        expected = ends(cre.bound_output(outputs, *block.problems[name]))
        assert ends(case.bound_output(outputs)) == pytest.approx(expected, rel=1e-6)
    spots = case.hot_spots(count=1, component=(0, 0))
    expected = cre.hot_spots(*block.problems[name], count=1, component=(0, 0))
    assert ends(spots) == pytest.approx(ends(expected), rel=1e-6)


def test_outputs_on_a_large_mesh_carry_a_rough_material(monkeypatch):
    """`estimate` leaves that to its zones, which outputs do not have."""
    msh = box("triangle", 6)
    space, x = vector_space(msh), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (1 + 3 * x[0] * x[1]) ** 3 * ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx
    case = solve(a, v[1] * ufl.dx, [hold(space, on_plane(0, 0))])
    expected = cre.bound_output(case.L, *case)
    monkeypatch.setattr(_effort, "LARGE_MESH", 0)
    assert np.ptp(ends([cre.bound_output(case.L, *case)])) < 1.02 * np.ptp(ends([expected]))


def test_a_case_keeps_its_values_when_the_next_solve_overwrites_them():
    beam = Beam()
    weight = beam.load_case((0, -1))
    expected = cre.estimate(beam.a, beam.L, beam.uh, beam.bcs).error
    sag = cre.bound_output(beam.uh[1] * ufl.ds, beam.a, beam.L, beam.uh, beam.bcs)
    beam.load_case((50, 0))
    beam.stiffness.value = 7
    assert weight.estimate().error == pytest.approx(expected)
    assert weight.bound_output(beam.uh[1] * ufl.ds).value == pytest.approx(sag.value)


def test_cases_share_one_solver_and_their_adjoints(solves):
    beam = Beam()
    wall = facets_where(beam.msh, on_plane(0, 0))
    outputs = [
        beam.v[1] * ufl.ds,
        cre.outputs.reaction(wall, about=(0, 0)),
        cre.outputs.stress((0.5, 0.5), component=(0, 0), radius=0.3),
    ]
    first, second = beam.load_case((0, -1)), beam.load_case((1, 0))
    first.bound_output(outputs)
    assert len(solves) == 4
    second.bound_output(outputs)
    (2 * first - second).bound_output(outputs)
    (first + second).estimate(tolerance=0.01, bracket=np.inf)
    assert len(solves) == 5 and len({id(x()) for x in solves}) == 1


@pytest.mark.parametrize("component", ["von_mises", "max_principal", None])
def test_an_invariant_borrows_the_adjoints_of_an_earlier_case(component, solves):
    msh, point = box("triangle", 20, jitter=0.1), (0.55, 0.4)
    block, x = Block(msh), ufl.SpatialCoordinate(msh)
    # Both fields are quadratic, so every fit gives the point's own value.
    block.add("first", ufl.as_vector([x[0] ** 2, 0 * x[0]]))
    block.add("second", ufl.as_vector([x[0] * x[1], -(x[0] ** 2)]))
    output, exact = cre.outputs.value(point, radius=0.35), np.hypot(0.55 * 0.4, 0.55**2)
    if component:
        output = cre.outputs.stress(point, radius=0.35, component=component, out_of_plane=0)
        s = 0.3 / 1.3 / 0.4 * 0.4 * np.eye(2) + np.array([[0.8, -0.55], [-0.55, 0]]) / 2.6
        exact = np.sqrt(np.trace(s) ** 2 - 3 * np.linalg.det(s))
        exact = exact if component == "von_mises" else np.linalg.eigvalsh(s)[-1]
    separate = cre.bound_output(output, *block.problems["second"])
    count = len(solves)
    block.cases["first"].bound_output(output)
    del solves[:]
    bound = block.cases["second"].bound_output(output)
    assert bound.guaranteed and bound.lower <= exact <= bound.upper
    assert bound.upper - bound.lower < 1.15 * (separate.upper - separate.lower)
    # The largest principal stress needs only its tangent's adjoint in any case.
    assert len(solves) < count + (component == "max_principal")


def test_an_output_whose_data_have_changed_is_read_again():
    beam = Beam()
    case, weight = beam.load_case((0, -1)), fem.Constant(beam.msh, 1.0)
    field = fem.Function(fem.functionspace(beam.msh, ("DG", 0)))
    field.x.array[:] = 1
    output = weight * field * beam.v[1] * ufl.dx
    first = case.bound_output(output).value
    weight.value = 2
    assert case.bound_output(output).value == pytest.approx(2 * first)
    field.x.array[:] = 3
    assert (1 * case).bound_output(output).value == pytest.approx(6 * first)


def test_the_set_up_goes_with_the_model_even_if_results_stay(solves):
    was_enabled = gc.isenabled()
    gc.disable()  # no cycle may delay it
    try:
        beam = Beam()
        case = 2 * beam.load_case((0, -1))
        results = (
            case.estimate(),
            case.bound_output(cre.outputs.value((1, 1))),
            case.hot_spots(count=1, out_of_plane=0.3),
        )
        del beam.model
        assert solves[0]() is not None
        del case
        assert not any(solver() for solver in solves)
    finally:
        if was_enabled:
            gc.enable()
    assert results[0].stress.ufl_shape == (2, 2)


def move_mesh(beam):
    beam.msh.geometry.x[:, 1] *= 2


def stiffen(beam):
    beam.stiffness.value = 1 + 1e-12


def hold_more(beam):
    beam.bcs.append(hold(beam.space, on_plane(0, 1)))


def hold_elsewhere(beam):
    beam.bcs[0] = hold(beam.space, on_plane(1, 0))


@pytest.mark.parametrize(
    ("change", "cause"),
    [(stiffen, "material"), (move_mesh, "mesh"), (hold_more, "dofs"), (hold_elsewhere, "dofs")],
)
def test_a_changed_model_is_refused(change, cause):
    beam = Beam()
    earlier = beam.load_case((0, -1))
    change(beam)
    with pytest.raises(cre.InputError, match=f"{cause}.* since the Model was made.*new Model"):
        beam.model.load_case(beam.L, solve(beam.a, beam.L, beam.bcs).uh)
    assert earlier.estimate().guaranteed


def test_a_material_that_changes_on_one_rank_is_refused_on_all():
    msh = box("triangle", 4)
    space, stiffness = vector_space(msh), fem.Function(fem.functionspace(msh, ("DG", 0)))
    stiffness.x.array[:] = 1
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, bcs = (
        stiffness * ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx,
        [hold(space, on_plane(0, 0))],
    )
    model = cre.Model(a, bcs)
    stiffness.x.array[: msh.comm.rank == 0] = 2
    with pytest.raises(cre.InputError, match="material"):
        model.load_case(*solve(a, v[1] * ufl.dx, bcs)[1:3])


def test_what_is_no_model_or_case_is_refused():
    beam, other = Beam(), Beam(1)
    case = beam.load_case((0, -1))
    refusals = {
        "takes the bilinear form": lambda: cre.Model(beam.L, beam.bcs),
        "different function spaces": lambda: cre.Model(beam.a, other.bcs),
        "different models": lambda: case + other.load_case((0, -1)),
        "belong to different function spaces": lambda: beam.model.load_case(beam.L, other.uh),
        "finite number": lambda: np.nan * case,
        "Get a LoadCase from": lambda: cre.LoadCase(beam.L),
    }
    for cause, call in refusals.items():
        with pytest.raises(cre.InputError, match=cause):
            call()
    for call in (lambda: case * case, lambda: case + 1, lambda: "2" * case):
        with pytest.raises(TypeError):
            call()


def test_the_solution_of_another_load_is_warned_of_at_the_first_use():
    beam = Beam()
    beam.load_case((0, -1))
    beam.force.value = 1, 0
    case = beam.model.load_case(beam.L, beam.uh)
    with pytest.warns(cre.CREWarning, match="another problem"):
        result = (2 * case).estimate()
    assert "another problem" in repr(result)


def test_a_pin_that_carries_load_is_refused_only_without_spread():
    msh = box("triangle", 8)
    space = vector_space(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    pin = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] + x[1], 2))
    bcs = [hold(space, on_plane(0, 0)), fem.dirichletbc(np.zeros(2), pin, space)]
    problem = solve(ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx, -v[1] * ufl.dx, bcs)
    output = cre.outputs.stress((0.4, 0.4), component=(0, 1))
    expected = cre.bound_output(output, *problem, spread=True)
    case = cre.Model(problem.a, bcs).load_case(problem.L, problem.uh)
    problem.uh.x.array[:] = 0
    with pytest.raises(cre.UnsupportedError, match="pin or line support"):
        (2 * case).estimate()
    found = (2 * case).bound_output(output, spread=True)
    assert ends([found]) == pytest.approx(2 * ends([expected]))
    assert "concentrated forces were spread" in repr(found)


def test_a_load_on_a_gap_opens_it_for_all_cases():
    msh = box("triangle", 8)
    space = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, bcs = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, [hold(space, on_plane(1, 0))]
    gap = tagged_ds(msh, lambda x: (x[1] < 1e-9) & (np.abs(x[0] - 9 / 16) < 0.07))
    source, inflow = solve(a, v * ufl.dx, bcs), solve(a, v * gap, bcs)
    model = cre.Model(a, bcs)
    first = model.load_case(source.L, source.uh)
    before = first.estimate().error
    second = model.load_case(inflow.L, inflow.uh)
    assert second.estimate().error == pytest.approx(cre.estimate(*inflow).error)
    assert second.estimate().error > 0.05
    assert first.estimate().error > 1.01 * before
    assert (first + second).estimate().guaranteed


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_factors_that_differ_between_ranks_are_refused():
    case = Beam().load_case((0, -1))
    with pytest.raises(cre.InputError, match="factors differ between ranks"):
        ((1 + MPI.COMM_WORLD.rank) * case).estimate()


def test_a_report_shows_the_shared_model_once(shared_folder):
    beam = Beam()
    weight, pull = beam.load_case((0, -1)), beam.load_case((1, 0))
    results = {"weight": weight, "pull": pull, "both": weight + 2 * pull}
    cre.report({name: x.estimate() for name, x in results.items()}, shared_folder / "cases.html")
    page = (shared_folder / "cases.html").read_text("utf-8")
    assert page.count("<h3>Materials</h3>") == page.count("<h3>Supports</h3>") == 1
    assert page.count("<h3>Loads of") == 3 and "body force (2, -1)" in page
