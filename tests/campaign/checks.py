"""Runs the package on one seed, and holds each of its claims to the truth."""

import traceback
import warnings
from dataclasses import dataclass, field
from unittest import mock

from mpi4py import MPI

import numpy as np
from dolfinx.jit import DOLFINX_DEFAULT_JIT_OPTIONS as JIT_OPTIONS
from posing import Posed, create_mesh
from themes import THEMES
from truth import Solution, find_truth

import dolfinx_cre as cre
from dolfinx_cre import _effort

# Those drawn by default. The others cost several times as much a case.
DEFAULT_FAMILIES = ("triangle", "tetrahedron")
# A mesh's distance from the origin times its stretch, above which its points are rounded coarsely.
_COARSE_POINTS = 1e5
# For the forms that the package compiles, each of which runs once on a few cells.
_QUICK_COMPILER = {"cffi_extra_compile_args": (["-O0", "-g0"], "")}


@dataclass
class Outcome:
    """What one case showed. `upper` and `lower` are θ and the lower bound over the error."""

    seed: int
    description: str
    family: str
    is_stretched: bool
    is_exact: bool
    violations: list = field(default_factory=list)
    refusals: list = field(default_factory=list)
    unguaranteed: list = field(default_factory=list)
    upper: float = np.nan
    lower: float = np.nan


def has_zones(seed):
    """Zones would hide a fault of the bound that they replace, so most cases have none."""
    return seed % 8 < 2


def is_as_if_large(seed):
    """Half of the cases take the degrees that large meshes get."""
    return seed % 2 == 1


def false_claims(claims, truth):
    """Those of the (kind, name, value) claims that the truth refutes. NaN is always refuted."""
    limits = {
        "error at most": (truth.least_error, np.inf),
        "error at least": (-np.inf, truth.most_error),
        "output at most": (truth.least_output, np.inf),
        "output at least": (-np.inf, truth.most_output),
    }
    return [
        f"{name} claims {kind} {value:.8g}, outside [{limits[kind][0]:.8g}, {limits[kind][1]:.8g}]"
        for kind, name, value in claims
        if not limits[kind][0] <= value <= limits[kind][1]
    ]


def _calls(recipe, posed, options):
    """Each call's name, and a function that gives its result and claims."""

    def estimate():
        bracket = None if has_zones(recipe.seed) else np.inf
        result = cre.estimate(*posed.case, bracket=bracket, **options)
        return result, {"error at most": result.error, "error at least": result.lower_bound}

    def bound_output():
        result = cre.bound_output(posed.output, *posed.case, **options)
        return result, {"output at least": result.lower, "output at most": result.upper}

    def strict():
        result = getattr(cre, recipe.strict)(
            *posed.case, cost=recipe.cost, strict=True, **options
        ).estimate()
        return result, {"error at most": result.error}

    def combination():
        a, L, uh, bcs = posed.case
        model = cre.Model(a, bcs, **options)
        result = (3 * model.load_case(L, uh) - 2 * model.load_case(L, uh)).estimate()
        return result, {"error at most": result.error, "error at least": result.lower_bound}

    calls = {"estimate": estimate}
    if recipe.seed % 13 == 0 and len(posed.case[0].arguments()) == 2:
        calls["combination"] = combination
    if recipe.bounds_output:
        calls["bound_output"] = bound_output
    if recipe.strict:
        calls[f"{recipe.strict}({recipe.cost})"] = strict
    return calls


def _ask_package(recipe, posed, outcome, is_noise):
    """Return the guaranteed claims and the values of `estimate`, and put the rest in the outcome.

    If `is_noise`, the error is nothing but the rounding of the mesh, which may cost the guarantee.
    """
    claims, bracket = [], {}
    options = {"supports": posed.supports()} if recipe.needs_named_supports else {}
    large_mesh = 0 if is_as_if_large(recipe.seed) else _effort.LARGE_MESH
    for name, call in _calls(recipe, posed, options).items():
        try:
            with (
                warnings.catch_warnings(),
                mock.patch.dict(JIT_OPTIONS, _QUICK_COMPILER),
                mock.patch.object(_effort, "LARGE_MESH", large_mesh),
            ):
                # Noisy solutions earn this warning, and keep their guarantee.
                warnings.simplefilter("ignore", cre.CREWarning)
                try:
                    result, values = call()
                    needs_names = any("too coarse to tell" in note for note in result.notes)
                except cre.CREError as refusal:
                    # An open facet of linear elements may join a reaction's support to another.
                    needs_names = recipe.degree == 1 and "facets touch others" in str(refusal)
                    if not needs_names:
                        raise
                if needs_names:
                    # The dofs fit several sets of faces, so do as the note says.
                    outcome.unguaranteed.append("until the supports were named")
                    options["supports"] = posed.supports()
                    result, values = call()
        except cre.CREError as refusal:
            is_fair = recipe.is_extreme and "too ill-conditioned" in str(refusal)
            (outcome.unguaranteed if is_fair else outcome.refusals).append(f"{name}: {refusal}")
            continue
        except Exception as error:
            if posed.msh.comm.size > 1:
                raise  # the other ranks may be waiting
            place = traceback.extract_tb(error.__traceback__)[-1]
            outcome.violations.append(f"{name} raised {error!r} in {place.name}:{place.lineno}")
            continue
        if name == "estimate":
            bracket = values
        if result.guaranteed:
            claims += [(kind, name, value) for kind, value in values.items()]
            continue
        reason = next((x for x in result.notes if "Not guaranteed" in x), "no reason is given")
        outcome.unguaranteed.append(f"{name}: {reason}")
        if not (recipe.is_extreme or (is_noise and "round-off left" in reason)):
            outcome.violations.append(f"{name}: {reason}")
    return claims, bracket


def check(seed, families=DEFAULT_FAMILIES, comm=MPI.COMM_SELF, theme="general"):
    """Collective. Each rank finds the truth by itself, on a serial copy of the mesh."""
    recipe = THEMES[theme](seed, families)
    solution = Solution(recipe, create_mesh(recipe, MPI.COMM_SELF))
    posed = Posed(solution, solution.msh if comm.size == 1 else create_mesh(recipe, comm))
    outcome = Outcome(
        seed,
        f"{theme}: {recipe.describe()}",
        recipe.family,
        recipe.grid.stretch > 1,
        recipe.is_manufactured,
    )
    truth = find_truth(solution)
    # The points of a thin cell far from the origin keep few digits of its thickness.
    is_noise = np.isnan(truth.error) and recipe.grid.distance * recipe.grid.stretch > _COARSE_POINTS
    claims, bracket = _ask_package(recipe, posed, outcome, is_noise)
    if false_claims(claims, truth):
        # A finer truth decides, so that neither quadrature nor the margin is taken for a fault.
        truth = find_truth(solution, effort=2)
    outcome.violations += false_claims(claims, truth)
    if bracket:
        upper, lower = bracket["error at most"], bracket["error at least"]
        outcome.upper, outcome.lower = upper / truth.error, lower / truth.error
        is_guaranteed = any(name == "estimate" for _, name, _ in claims)
        if is_guaranteed and lower > upper * (1 + 1e-9) + solution.round_off:
            outcome.violations.append(f"the lower bound {lower:.8g} is above θ = {upper:.8g}")
    return outcome
