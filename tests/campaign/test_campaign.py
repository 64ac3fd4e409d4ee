"""A slice of the random campaign, and tests of the campaign's own truths and verdicts."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from checks import check, false_claims
from dolfinx import fem
from galerkin import Integrator
from grids import FAMILIES
from posing import Posed, create_mesh
from recipes import Recipe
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
