"""Linear combinations of load cases, against their exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from loaded_models import Block
from problems import box, facets_where, hold, hooke, integrate, on_plane, solve, vector_space

import dolfinx_cre as cre
from dolfinx_cre._solvers.rough import RoughSolver
from dolfinx_cre._tractions.optimal import OptimalTractions

serial = pytest.mark.serial
FINE = ufl.dx(degree=14)
MESHES = [
    ("triangle", 4, 1, {"jitter": 0.2, "shuffle": True}, 0.0),
    ("triangle", 3, 2, {"curved": True}, 0.0),
    ("triangle", 4, 1, {}, 300.0),
    ("quadrilateral", 3, 2, {"jitter": 0.2}, 2.0),
    ("hexahedron", 2, 1, {}, 0.0),
    ("tetrahedron", 2, 1, {"jitter": 0.2}, 0.0),
]


def forbid_solves(monkeypatch):
    def fail(*_):
        raise AssertionError("a combination has solved a global problem")

    monkeypatch.setattr(OptimalTractions, "solve", fail)
    monkeypatch.setattr(RoughSolver, "solve", fail)


@pytest.mark.parametrize(("cell_type", "n", "degree", "options", "springs"), MESHES)
def test_the_error_is_bracketed_without_a_solve(
    cell_type, n, degree, options, springs, monkeypatch
):
    block = Block(box(cell_type, n, **options), degree, springs)
    own = {name: case.estimate().error for name, case in block.cases.items()}
    forbid_solves(monkeypatch)
    for waves, cubic in np.random.default_rng(n).normal(size=(2, 2)):
        case = block.combine(waves=waves, cubic=cubic)[0]
        factors = [fem.Constant(block.msh, x) for x in (waves, cubic)]
        missed = [block.exact[name] - block.problems[name].uh for name in own]
        missed = factors[0] * missed[0] + factors[1] * missed[1]
        error, result = integrate(block.energy(missed, missed) * FINE) ** 0.5, case.estimate()
        assert result.guaranteed
        assert 0.7 * error < result.lower_bound <= error <= result.error < 1.5 * error
        assert result.error < abs(waves) * own["waves"] + abs(cubic) * own["cubic"]


def test_the_stresses_of_thin_bent_cells_add_up(monkeypatch):
    msh = box("triangle", 3, curved=True)
    x = msh.geometry.x
    x[:, 1] = 0.02 * x[:, 1] + 0.2 * x[:, 0] ** 2
    space = vector_space(msh, 2)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, bcs = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx, [hold(space, on_plane(0, 0))]
    model, problems = cre.Model(a, bcs), [solve(a, v[i] * ufl.dx, bcs) for i in range(2)]
    pull, weight = (model.load_case(x.L, x.uh) for x in problems)
    expected = cre.estimate(*solve(a, problems[0].L - 2 * problems[1].L, bcs))
    pull.estimate(), weight.estimate()
    forbid_solves(monkeypatch)
    result = (pull - 2 * weight).estimate()
    assert result.guaranteed and expected.lower_bound <= result.error < 1.1 * expected.error


def cantilever_cases(degree=1):
    """Their errors peak at the clamp's corners, where each gets zones."""
    msh = box("triangle", 12)
    space = vector_space(msh, degree)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, bcs = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx, [hold(space, on_plane(0, 0))]
    model, problems = cre.Model(a, bcs), [solve(a, v[i] * ufl.dx, bcs) for i in range(2)]
    return [model.load_case(x.L, x.uh) for x in problems], problems


def test_zones_add_up_to_an_admissible_stress_as_sharp_as_a_new_one(monkeypatch):
    (pull, weight), (first, second) = cantilever_cases(2)
    whole = solve(first.a, 3 * first.L - 0.5 * second.L, first.bcs)
    expected, unzoned = cre.estimate(*whole), cre.estimate(*whole, bracket=np.inf)
    assert unzoned.error / unzoned.lower_bound > 1.2
    pull.estimate(), weight.estimate()
    forbid_solves(monkeypatch)
    result = (3 * pull - weight / 2).estimate()
    assert result.guaranteed
    assert expected.lower_bound <= result.error < 1.05 * expected.error
    assert 0.95 * expected.lower_bound < result.lower_bound <= expected.error
    assert result.relative_error / result.error == pytest.approx(
        expected.relative_error / expected.error
    )
    assert max(vars(cre.check_admissibility(result.stress, *whole)).values()) < 1e-7


def test_the_spelling_of_a_sum_does_not_matter():
    (pull, weight), _ = cantilever_cases()
    expected = (2 * pull - weight).estimate().error
    spellings = -(weight - pull * 2), sum([pull, pull, -weight]), np.float32(4) * pull / 2 - weight
    assert [x.estimate().error for x in spellings] == pytest.approx([expected] * 3)
    nothing = (pull - pull).estimate()
    assert nothing.guaranteed and nothing.error == 0


def test_cases_that_nearly_cancel_leave_a_small_bound():
    (pull, _), (first, second) = cantilever_cases()
    model = cre.Model(first.a, first.bcs)
    nearly = solve(first.a, first.L + 1e-4 * second.L, first.bcs)
    difference = model.load_case(nearly.L, nearly.uh) - model.load_case(first.L, first.uh)
    result, expected = difference.estimate(), cre.estimate(*second)
    assert result.guaranteed
    assert 1e-4 * expected.lower_bound <= result.error < 0.02 * pull.estimate().error


@pytest.mark.parametrize(
    ("cell_type", "n", "degree", "options", "springs"), MESHES[:2] + MESHES[3:4]
)
def test_forms_and_reactions_hold_their_exact_values(cell_type, n, degree, options, springs):
    block = Block(box(cell_type, n, **options), degree, springs)
    msh, wall = block.msh, facets_where(block.msh, on_plane(0, 0))
    x = ufl.SpatialCoordinate(msh)
    case, exact, _ = block.combine(waves=1.5, cubic=-4.0)
    # The constant term counts once, whatever the factors. Either Function names the solution.
    outputs = [
        (x[0] * block.problems["cubic"].uh[1] + 7) * ufl.dx,
        cre.outputs.reaction(wall, component=1),
    ]
    pushed = (block.stress(exact) * ufl.FacetNormal(msh))[1] * ufl.conditional(x[0] < 1e-9, 1, 0)
    # L has the exact traction on the wall too, which leaves the support nothing to carry.
    assert abs(integrate(pushed * ufl.ds(degree=12))) > 0.1
    for bound, value in zip(
        case.bound_output(outputs), [integrate((x[0] * exact[1] + 7) * FINE), 0], strict=True
    ):
        assert bound.guaranteed and bound.lower <= value <= bound.upper < bound.lower + 0.5
        shares = bound.indicators.x.array[: msh.topology.index_map(2).size_local]
        assert msh.comm.allreduce(shares @ shares) == pytest.approx(bound.upper - bound.lower)


def bending(msh):
    """Cases whose stresses are quadratic, so that a fit of any radius is the point's own value."""
    block, x = Block(msh), ufl.SpatialCoordinate(msh)
    block.add("other", ufl.as_vector([x[0] ** 2 * x[1], x[0] * x[1] ** 2 - x[0] ** 2]), -1.0)
    lame, mu, (X, Y) = 0.3 / 1.3 / 0.4, 1 / 2.6, (0.55, 0.4)
    gradients = {
        "cubic": np.array([[Y**2, 2 * X * Y], [3 * X**2, 0]]),
        "other": np.array([[2 * X * Y, X**2], [Y**2 - 2 * X, 2 * X * Y]]),
    }
    stresses = {k: lame * np.trace(g) * np.eye(2) + mu * (g + g.T) for k, g in gradients.items()}
    return block, (X, Y), stresses


def test_an_envelope_of_point_stresses_holds_every_exact_value(monkeypatch):
    block, point, stresses = bending(box("triangle", 10, jitter=0.1))
    outputs = [
        cre.outputs.stress(point, component=component, out_of_plane=0)
        for component in ((0, 1), "von_mises", "max_principal")
    ]
    block.combine(cubic=1.0, other=1.0)[0].bound_output(outputs)
    forbid_solves(monkeypatch)
    for cubic, other in np.random.default_rng(0).normal(size=(40, 2)):
        s = cubic * stresses["cubic"] + other * stresses["other"]
        von_mises = np.sqrt(np.trace(s) ** 2 - 3 * np.linalg.det(s))
        values = s[0, 1], von_mises, max(np.linalg.eigvalsh(s)[-1], 0)
        case = cubic * block.cases["cubic"] + other * block.cases["other"]
        for bound, value in zip(case.bound_output(outputs), values, strict=True):
            assert bound.guaranteed and bound.lower <= value <= bound.upper
            assert bound.upper - bound.lower < 0.1 * (abs(cubic) + abs(other))


def test_hot_spots_are_those_of_the_combined_stress():
    (pull, weight), (first, second) = cantilever_cases(2)
    (found,) = (pull + weight).hot_spots(count=1, out_of_plane=0.3)
    whole = solve(first.a, first.L + second.L, first.bcs)
    (expected,) = cre.hot_spots(*whole, count=1, out_of_plane=0.3)
    assert found.guaranteed and found.point == expected.point and found.singular
    assert (found.lower, found.upper) == pytest.approx((expected.lower, expected.upper), rel=0.01)


def test_a_thermal_case_stops_the_whole_combinations_fit_at_its_jump():
    """The weight alone would be fitted across the jump, which would be another output."""
    msh = box("triangle", 8)
    space, x = vector_space(msh, 2), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, bcs = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx, [hold(space, on_plane(0, 0))]
    heat = fem.Function(fem.functionspace(msh, ("DG", 0)))
    heat.interpolate(lambda x: 1.0 * (x[1] > 0.5))
    thermal, weight = solve(a, heat * ufl.div(v) * ufl.dx, bcs), solve(a, x[0] * v[1] * ufl.dx, bcs)
    model = cre.Model(a, bcs)
    case = model.load_case(*weight[1:3]) + model.load_case(*thermal[1:3])
    output = cre.outputs.stress((0.6, 0.45), component=(0, 0), radius=0.3)
    found = case.bound_output(output)
    expected = cre.bound_output(output, *solve(a, thermal.L + weight.L, bcs))
    assert found.lower <= expected.value <= found.upper
    assert found.upper - found.lower < 2 * (expected.upper - expected.lower)
    with pytest.raises(cre.UnsupportedError, match="σ_zz in plane strain"):
        case.bound_output(cre.outputs.stress((0.6, 0.55), out_of_plane=0.3))


def pull_and_bend(msh, *_):
    """Cases of very different sizes, and a combination in which both count."""
    space, x = vector_space(msh), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a, bcs = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx, [hold(space, on_plane(0, 0))]
    force = fem.Constant(msh, (0.0, 0.0))
    model, cases = cre.Model(a, bcs), []
    for value in ((1.0, 0.0), (0.0, 1e-3)):
        force.value = value
        problem = solve(a, x[1] * ufl.dot(force, v) * ufl.dx, bcs)
        cases.append(model.load_case(problem.L, problem.uh))
    return [*cases, cases[0] - 500 * cases[1]]


def test_adapt_refines_until_every_case_meets_the_tolerance():
    run = cre.adapt(pull_and_bend, box("triangle", 3), tolerance=0.15)
    assert run.converged and len(run.result) == len(run.uh) == 3
    assert max(x.relative_error for x in run.result) == run.history[-1].relative_error <= 0.15
    assert run.history[-2].relative_error > 0.15
    assert np.allclose(run.uh[2].x.array, run.uh[0].x.array - 500 * run.uh[1].x.array)
    assert "case 3: at most" in str(run) and len(run.to_dict()["result"]) == 3
    alone = cre.adapt(lambda *x: pull_and_bend(*x)[0], box("triangle", 3), tolerance=0.15)
    assert isinstance(alone.result, cre.Result) and isinstance(alone.uh, fem.Function)


def test_adapt_narrows_every_output_in_every_case(shared_folder):
    outputs = [cre.outputs.value((1, 1), component=i, radius=0.4) for i in range(2)]
    run = cre.adapt(
        lambda *x: (outputs, pull_and_bend(*x)), box("triangle", 3), relative_width=0.05
    )
    assert run.stopped_by == "relative_width" and len(run.result) == 6
    assert all(x.upper - x.lower <= 0.05 * abs(x.value) for x in run.result)
    first, second, both = np.reshape([x.value for x in run.result], (3, 2))
    assert both == pytest.approx(first - 500 * second, rel=0.05)
    cre.report(run, shared_folder / "run.html")
    assert (shared_folder / "run.html").read_text("utf-8").count("<h3>Materials</h3>") == 1


def test_adapt_refuses_options_that_load_cases_cannot_take():
    with pytest.raises(cre.InputError, match="Leave estimator and supports out"):
        cre.adapt(pull_and_bend, box("triangle", 3), tolerance=0.1, estimator=cre.EET)
    with pytest.raises(cre.InputError, match=r"must return \(Q, a, L, uh, bcs\)"):
        cre.adapt(lambda *x: pull_and_bend(*x)[:2], box("triangle", 3), relative_width=0.1)
