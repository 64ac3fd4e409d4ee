"""A slice of the random campaign, and tests of the campaign's own truths and verdicts."""

from mpi4py import MPI

import numpy as np
import pytest
import run
import ufl
from checks import check, false_claims
from dolfinx import fem
from galerkin import Integrator
from grids import FAMILIES
from misreadings import read
from posing import Posed, create_mesh
from recipes import Recipe
from themes import THEMES, mix
from truth import Solution, find_truth

SHARED_SEEDS, SERIAL_SEEDS = range(8), range(8, 100)
# Rare kinds: single cells, solutions that are zero, noise under stiff springs, flat rubber.
RARE_SEEDS = [219, 619, 796, 1110, 1270, 1400, 1552, 1651, 1736, 1891]
RARE_SEEDS += [2307, 3646, 3676, 3830, 7443, 7674, 8718]


def assert_sound(outcome):
    assert not outcome.violations + outcome.refusals, outcome.description


def solution_of(seed, family):
    recipe = Recipe(seed, [family])
    return Solution(recipe, create_mesh(recipe, MPI.COMM_SELF))


@pytest.mark.parametrize("seed", SHARED_SEEDS)
def test_claims_hold_on_any_number_of_ranks(seed):
    assert_sound(check(seed, comm=MPI.COMM_WORLD))


@pytest.mark.serial
@pytest.mark.parametrize("seed", [*SERIAL_SEEDS, *RARE_SEEDS])
def test_claims_hold(seed):
    assert_sound(check(seed))


@pytest.mark.serial
@pytest.mark.parametrize("seed", [1658, 2015, 2386, 2744, 4539])
def test_supports_on_one_cell_or_one_cell_apart(seed):
    family, theme = mix(seed, FAMILIES)
    assert_sound(check(seed, [family], theme=theme))


@pytest.mark.serial
@pytest.mark.parametrize("seed", [1060, 1430, 2905])
def test_crowded_supports_are_not_guessed(seed, monkeypatch):
    monkeypatch.setattr(Recipe, "needs_named_supports", False)
    outcome = check(seed)
    assert_sound(outcome)
    assert "until the supports were named" in outcome.unguaranteed


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["quadrilateral", "hexahedron", "triangle2", "quadrilateral2"])
def test_claims_hold_on_bent_cells(family, seed):
    assert_sound(check(seed, [family]))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("theme", ["layout", "reaction", "point"])
def test_claims_of_a_theme_hold_on_any_number_of_ranks(theme, seed):
    assert_sound(check(seed, ["triangle"], MPI.COMM_WORLD, theme))


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(3, 7))
@pytest.mark.parametrize(
    ("theme", "family"),
    [
        ("layout", "triangle"),
        ("layout", "tetrahedron"),
        ("reaction", "tetrahedron"),
        ("reaction", "triangle2"),
        ("point", "quadrilateral"),
        ("cubic", "triangle2"),
    ],
)
def test_claims_of_a_theme_hold(theme, family, seed):
    assert_sound(check(seed, [family], theme=theme))


@pytest.mark.serial
@pytest.mark.parametrize("seed", [20009, 30136])
def test_an_exact_adjoint_is_not_refused_beside_a_mass_term(seed):
    assert_sound(check(seed, ["quadrilateral2"], theme="cubic"))


@pytest.mark.parametrize("seed", [700192, 700675, 701279])
def test_a_loaded_gap_is_open_between_pads_that_are_as_narrow(seed):
    reading = read(seed, MPI.COMM_WORLD)
    assert not reading.wrong and not reading.is_guessed


@pytest.mark.parametrize("seed", [700146, 700470])
def test_no_facet_is_held_that_only_joins_two_sheets(seed):
    assert not read(seed, MPI.COMM_WORLD).wrong


@pytest.mark.serial
def test_claims_hold_between_two_sheets_that_lie_close():
    assert_sound(check(30215, ["tetrahedron"], theme="layout"))


@pytest.mark.parametrize("first", [0, 20])
def test_layouts_are_read_as_meant_on_any_number_of_ranks(first):
    seeds = range(first, first + 20)
    readings = [read(seed) for seed in seeds]
    assert not any(x.wrong for x in readings if not x.is_guessed)
    assert sum(x.is_guessed for x in readings) <= 2
    if MPI.COMM_WORLD.size > 1:
        assert [read(seed, MPI.COMM_WORLD) for seed in seeds] == readings


@pytest.mark.serial
@pytest.mark.parametrize("theme", ["reaction", "point", "cubic"])
def test_truths_of_the_themes_are_tight(theme):
    """Many refute an output that is 5% off, or hold a manufactured reaction to zero."""
    recipes = [THEMES[theme](seed, ["triangle2"]) for seed in range(10)]
    truths = [find_truth(Solution(x, create_mesh(x, MPI.COMM_SELF))) for x in recipes]
    ends = np.array([(x.least_output, x.most_output) for x in truths])
    assert np.isfinite(ends).all()
    widths = np.ptp(ends, axis=1)
    is_tight = widths < 0.05 * np.abs(ends).min(axis=1)
    is_zero = [theme == "reaction" and x.is_manufactured for x in recipes] & (widths < 1e-7)
    assert is_tight.any() and (is_tight | is_zero).sum() >= 4


@pytest.mark.serial
def test_the_runner_reports_progress_and_goes_on_after_a_case_that_raises(monkeypatch, capsys):
    def fails_once(seed, families, comm, theme):
        if seed == 1:
            raise ZeroDivisionError
        return run.Outcome(seed, theme, families[0], False, False)

    monkeypatch.setattr(run, "check", fails_once)
    monkeypatch.setitem(run.JIT_OPTIONS, "cache_dir", run.JIT_OPTIONS["cache_dir"])
    assert run.main(["--cases", "101"]) == 1
    printed = capsys.readouterr().out
    assert "ZeroDivisionError" in printed and "1 violated: [1]" in printed
    assert "100 of 101 cases" in printed


@pytest.mark.serial
def test_an_exact_adjoint_keeps_its_guarantee_beside_a_tiny_solution():
    """The mean strain of a free, curved body: round-off is relative to the adjoint's own size."""
    outcome = check(7276, FAMILIES)
    assert "output constant prestress" in outcome.description and "floating" in outcome.description
    assert_sound(outcome)


@pytest.mark.serial
@pytest.mark.parametrize(("seed", "family"), list(enumerate(FAMILIES)))
def test_truth_integrates_as_dolfinx_does(seed, family):
    """For a manufactured case, this also shows that the exact solution solves the posed forms."""
    solution = solution_of(seed, family)
    recipe, space, posed = solution.recipe, solution.space, Posed(solution, solution.msh)
    dofs = np.random.default_rng(seed).normal(size=space.shape)
    integrator, v = Integrator(recipe, 16), posed.function(dofs)
    field = integrator.field(space, dofs)
    a, L, uh, bcs = posed.case
    forms = [ufl.action(a, uh), L, posed.output]
    ours = [
        integrator.action(integrator.field(space, solution.dofs)),
        integrator.load(),
        integrator.linear_form([recipe.output]),
    ]
    switches = fem.Constant(solution.msh, np.zeros(3))
    integrals = [
        x.reconstruct(integrand=switches[k] * x.integrand(), metadata={"quadrature_degree": 12})
        for k, form in enumerate(forms)
        for x in ufl.action(form, v).integrals()
    ]
    options = {"cffi_extra_compile_args": ["-O0", "-g0"]}
    compiled = fem.form(ufl.Form(integrals), jit_options=options)
    for row, form in zip(np.eye(3), ours, strict=True):
        switches.value[:] = row
        size = abs(form)(abs(field))
        assert fem.assemble_scalar(compiled) == pytest.approx(form(field), abs=1e-7 * size)

    imposed = posed.function(dofs)
    for bc in bcs:
        bc.set(imposed.x.array)
    expected = posed.function(np.where(space.held, solution.data, dofs))
    assert np.array_equal(imposed.x.array, expected.x.array)


@pytest.mark.serial
def test_margin_covers_what_a_far_richer_space_finds():
    solutions = [solution_of(seed, "triangle") for seed in range(60)]
    pairs = [
        (find_truth(x), find_truth(x, effort=4)) for x in solutions if not x.recipe.is_manufactured
    ]
    assert sum(np.isfinite(coarse.most_error) for coarse, _ in pairs) >= 10
    for coarse, fine in pairs:
        assert fine.least_error <= coarse.most_error
        if np.isfinite(fine.most_output):
            middle = (fine.least_output + fine.most_output) / 2
            assert coarse.least_output <= middle <= coarse.most_output


@pytest.mark.serial
def test_exact_truth_refutes_claims_that_are_slightly_false():
    solutions = (solution_of(seed, "triangle") for seed in range(60))
    truth = find_truth(next(x for x in solutions if x.recipe.is_manufactured))
    output = (truth.least_output + truth.most_output) / 2

    def claims(slack):
        return [
            ("error at most", "θ", truth.error * (1 + slack)),
            ("error at least", "lower bound", truth.error * (1 - slack)),
            ("output at most", "upper end", output + abs(output) * slack),
            ("output at least", "lower end", output - abs(output) * slack),
        ]

    assert not false_claims(claims(0), truth)
    assert len(false_claims(claims(-1e-4), truth)) == len(false_claims(claims(np.nan), truth)) == 4
