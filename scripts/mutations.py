"""Take each term of the bounds away in turn, and fail if the tests do not notice.

    python scripts/mutations.py [NAME ...]

A change is made in memory, in a process of its own, as the package is imported.
"""

import subprocess
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TERMS = "tests/guarantee/test_terms.py"
SUPPORTS, PROOFS = "tests/guarantee/test_supports.py", "tests/guarantee/test_proofs.py"
ZONES = "tests/guarantee/test_zones.py"
POINTS, OUTPUTS = "tests/outputs/test_points.py", "tests/outputs/test_output.py"
COMBINATIONS = "tests/cases/test_combinations.py"
EXPRESSIONS = "tests/input/test_expressions.py"
CAMPAIGN = "tests/campaign/test_campaign.py::test_claims_hold"
BENT = "tests/guarantee/test_bent_cells.py::test_indicators_are_just_above_the_norm_of_the_stress"
GRADED, FORMULAS = "tests/guarantee/test_graded_boxes.py", "tests/guarantee/test_bent_formulas.py"

# ruff: noqa: E501  (one mutation a line)
# By name: the file, the text to replace, what replaces it, and the tests to run.
MUTATIONS = {
    "half of c_body": ("_certify/oscillation.py", "constants.body)", "constants.body / 2)", TERMS),
    "side oscillation": ("_certify/oscillation.py", "constants.side)", "0)", TERMS),
    "flux oscillation": ("_certify/oscillation.py", " + _of_fluxes(residual)", "", TERMS),
    "Korn's constant": ("_certify/korn.py", "np.sqrt(3 + 2 * necas**2)", "1", TERMS),
    "half of Poincaré's constant": ("_certify/korn.py", "return 0.5 /", "return 0.25 /", TERMS),
    "κ": ("_certify/bound.py", "np.sqrt(self.coercivity)", "1", TERMS),
    "m(w, w)": ("_certify/bound.py", "np.sqrt(springs) + ", "", TERMS),
    "μ": ("_certify/bound.py", " + remainder.on_springs", "", TERMS),
    "a graded cell's weight": ("_local/split/graded_solver.py", "(1 / hull)", "(hull**0)", ZONES),
    "a material's distance from a polynomial": ("_expressions/definiteness.py", "least -= (miss", "(miss", ZONES),
    "a material's remainder in a(w, w)": ("_problem/energy.py", "integrals[batch] += np", "np", ZONES),
    "w vanishes on a zone's cut": ("_problem/model.py", " | mesh.cut[..., None]", "", ZONES),
    "unresolved loads": ("_certify/bound.py", 'self.nonlocal_terms["unresolved loads"], notes', "_, notes", TERMS),
    "unbalanced tractions": ("_certify/bound.py", '"unbalanced tractions"] = left', '"unbalanced tractions"] = 0.0', TERMS),
    "outputs' oscillation": ("_certify/bound.py", "Oscillation(*sizes)", "Oscillation(0, 0)", TERMS),
    "outputs' unresolved loads": ("_outputs/duality.py", "np.sqrt(x)) + nonlocal_term", "np.sqrt(x))", TERMS),
    "quadrature of Q(uh)": ("_outputs/duality.py", "known = start.plus(", "known = start._replace(error=0.0).plus(", TERMS),
    "quadrature of R(z_h)": ("_outputs/duality.py", "adjoint.values, model.degree))", "adjoint.values, model.degree)._replace(error=0.0))", TERMS),
    "drift of an output": ("_outputs/duality.py", "known.error + drift", "known.error", PROOFS),
    "a kernel's remainder": ("_outputs/point.py", "error * remainder", "0 * remainder", POINTS),
    "a datum's work": ("_outputs/point.py", "shift[component] = work_of(self._model, form, solution)", "pass", "tests/outputs/test_spread.py"),
    "a(w, w) in an output's lower bounds": ("_certify/lower_bound.py", "2 * work - model", "2 * work - 0.9 * model", "tests/outputs/test_reactions.py"),
    "a(w, w) in θ⁺": ("_certify/lower_bound.py", "2 * work - energy", "2 * work - 0.9 * energy", POINTS),
    "θ⁺ θ̃ in a rough interval": ("_outputs/duality.py", "improved.error * bound.size()", "0.0", f"{POINTS}::test_a_rough_interval_holds_the_error_from_afar"),
    "missed bcs in θ": ("_certify/certificate.py", "if self.loading.mismatch is not None:", "if False:", TERMS),
    "missed bcs in the lower bound": ("_certify/certificate.py", "lower - self._mismatch", "lower", TERMS),
    "quadrature of R(w)": ("_certify/lower_bound.py", " - self._missed", "", TERMS),
    "round-off of R(w)": ("_certify/lower_bound.py", "degree) + noise", "degree)", TERMS),
    "round-off of far coordinates": ("_certify/lower_bound.py", "+ 5e-17", "+ 0", f"{CAMPAIGN}[8718]"),
    "quadrature of m(w, w)": ("_problem/energy.py", " + terms.missed_energies(values)", "", TERMS),
    "quadrature of a bent cell's a(w, w)": ("_problem/energy.py", "strain *= np.choose", "np.choose", TERMS),
    "quadrature of a bent cell's stress": ("_local/split/bent_energy.py", "most_plain + most_curl + 2 * np.minimum(mixed + error, product)", "plain + curl + 2 * mixed", TERMS),
    "the worst piece of a bent cell": ("_local/split/bent_energy.py", "ratios.max(axis=0, initial=1)", "np.maximum(ratios.min(axis=0), 1)", TERMS),
    "a bent cell's curl": ("_local/split/bent_energy.py", "most_plain + most_curl + 2 *", "most_plain + 2 *", BENT),
    "a box's weights of the material": ("_local/split/grading.py", "1 / np.fmax(lowest, least)", "1 / np.fmax(nodal.max(axis=(1, 2)).reshape(least.shape), least)", GRADED),
    "the least weight of merged pieces": ("_local/split/grading.py", "np.maximum.reduceat", "np.minimum.reduceat", GRADED),
    "κ of a box without weights": ("_local/split/bent_solver.py", "straight /= np.sqrt(solver.grading.least)", "pass", GRADED),
    "κ of a bent cell without weights": ("_local/split/grading.py", "outer(1 / self.least[cells]", "outer(self.least[cells] ** 0", GRADED),
    "what samples miss of a formula's fit": ("_expressions/fitting.py", "norms[done] += 2 * gaps", "2 * gaps", FORMULAS),
    "a warped facet's measure": ("_mesh/geometry.py", "<= 1e-9 * fold(np.minimum, along, 2)", "<= 1e-1 * fold(np.minimum, along, 2)", FORMULAS),
    "least det J in a flux's remainder": ("_expressions/quotient.py", "remainder /= least", "remainder /= most", TERMS),
    "a material's fit in a flux's remainder": ("_expressions/quotient.py", "remainder = _gram_of_sum([remainder, near.remainder])", "pass", TERMS),
    "a material's fit in a flux's moments": ("_expressions/quotient.py", "missed += largest_norms(near.remainder)", "pass", TERMS),
    "the strip along a curved jump": ("_expressions/subdivision.py", "[inside, beside, *parts]), len(inside)", "[beside, *parts]), 0", PROOFS),
    "the range of an unresolved piece": ("_expressions/projection.py", "(2 - takes_middle)", "(2 - 2 * takes_middle)", PROOFS),
    "‖e − w‖ θ̃ of a rough output": ("_outputs/duality.py", " + left * pipeline.bound.size()", "", OUTPUTS),
    "what samples miss of a remainder": ("_expressions/projection.py", "* gram + diagonal", "* gram", EXPRESSIONS),
    "skin of a jump": ("_expressions/subdivision.py", "final & (skin > 0)", "final & (skin < 0)", PROOFS),
    "open facets are free in θ": ("_problem/model.py", "= self.supports.held", "= self.supports.possibly_held", SUPPORTS),
    "open facets are held in the lower bound": ("_solvers/rough.py", "holds_doubtful=True", "holds_doubtful=False", SUPPORTS),
    "so are the insides of held cells": ("_problem/model.py", "sides, cells)\n        return", "sides)\n        return", SUPPORTS),
    "a residual that reaches z_h": ("_estimators/pipeline.py", "not self.residual.reaches(model.degree)", "False", "tests/guarantee/test_partly_curved.py"),
    "a negative factor swaps the ends": ("_outputs/interval.py", "products.min(axis=-1).sum(axis=-1), products.max(axis=-1).sum", "products[..., 0].sum(axis=-1), products[..., 1].sum", COMBINATIONS),
    "a combination's prescribed values": ("_problem/loading.py", "factor * loading.solution.values", "abs(factor) * loading.solution.values", COMBINATIONS),
    "one kernel for a combination": ("_outputs/study.py", "for x in case.terms\n            if any", "for x in [*case.terms][:1]\n            if any", COMBINATIONS),
    "what borrowed rows leave": ("_outputs/point.py", "ends[k] += unsolved", "unsolved", "tests/cases/test_load_cases.py"),
    "a changed model": ("_model.py", "fingerprint != self._fingerprints[name]", "False", "tests/cases/test_load_cases.py"),
}  # fmt: skip


def mutated(name: str) -> tuple[Path, str]:
    """The file that a mutation changes, and its new source."""
    file, old, new, _ = MUTATIONS[name]
    path = ROOT / "dolfinx_cre" / file
    source = path.read_text(encoding="utf-8")
    if source.count(old) != 1:
        raise SystemExit(f"{name}: {file} has {old!r} {source.count(old)} times, not once.")
    return path, source.replace(old, new)


def run_tests_with(name: str) -> int:
    """Give pytest's exit code, with the mutation in place."""
    import pytest

    (path, source), original = mutated(name), SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, module: str) -> object:
        if Path(loader.path).resolve() == path:
            return compile(source, loader.path, "exec")
        return original(loader, module)

    SourceFileLoader.get_code = get_code
    return pytest.main(
        ["-q", "-x", "-p", "no:cacheprovider", "--tb=line", "--cases=all", MUTATIONS[name][3]]
    )


def main(names: list[str]) -> int:
    """Give 1 if any mutation goes unnoticed."""
    unnoticed = 0
    for name in names:
        mutated(name)
        command = [sys.executable, __file__, "--one", name]
        run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        failed = [line for line in run.stdout.splitlines() if line.startswith("FAILED")]
        is_noticed = run.returncode == 1 and bool(failed)
        unnoticed += not is_noticed
        verdict = failed[0].split("::")[1].split(" - ")[0] if is_noticed else "NOT NOTICED"
        print(f"{name:42} {verdict}", flush=True)
    print(f"{len(names) - unnoticed} noticed, {unnoticed} not")
    return int(unnoticed > 0)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        sys.exit(run_tests_with(sys.argv[2]))
    sys.exit(main(sys.argv[1:] or list(MUTATIONS)))
