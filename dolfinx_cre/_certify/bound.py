"""From an admissible stress to θ, and the decision whether θ is a theorem.

docs/guarantee.md states the theorem. `Bound.guaranteed` is set here and nowhere else.
"""

import numpy as np

from .._expressions.graph import ZERO
from .._expressions.points import Region
from .._expressions.projection import project_by_rule
from .._fields.stress import CellStress
from .._local.split.cell_solver import SplitStress
from .._mesh.exchange import anywhere, largest, root_sum_square
from .._problem.energy import lower_order_energies
from .._problem.forms import Form
from .._problem.integrand import VALUE
from .._problem.residual import Residual, stress_nodes
from .._solvers.galerkin import Corrected
from .oscillation import oscillation
from .unresolved import rough_load_notes, unresolved_loads

# The largest traction jump that counts as round-off, relative to the largest traction.
_EQUILIBRIUM = 1e-9
_SCOPE = (
    "The bound is for the meshed domain and the Dirichlet data as interpolated; errors of "
    "geometry, data and model are not included."
)


class Bound:
    """The distance between an admissible stress and that of the solution. Collective.

    Attributes:
        nonlocal_term: a term of θ that belongs to no one cell.
        notes: why it is not guaranteed, and the assumptions.
    """

    def __init__(
        self, stress: CellStress, corrected: Corrected, load: Form, imbalance: float
    ) -> None:
        self.stress, self.corrected = stress, corrected
        self.problem = problem = corrected.shifted.problem
        self.oscillation = np.zeros(problem.mesh.num_owned)
        self.coercivity = np.ones(problem.mesh.num_owned)
        self.nonlocal_term = 0.0
        self.notes = [_SCOPE]
        self.guaranteed = False
        if isinstance(stress, SplitStress):
            reasons = self._certify(stress, corrected.shifted, load, imbalance)
            self.guaranteed = not reasons
            self.notes += [f"Not guaranteed: {reason}" for reason in reasons]
        else:
            self.notes.append(f"Not guaranteed: {self._why_not_strict()}")
            if not problem.is_straight:
                self.notes += rough_load_notes(corrected.shifted, load)

    def _why_not_strict(self) -> str:
        geometry, reference = self.problem.mesh.geometry, self.problem.reference
        richer = (
            "the local problems are solved for a displacement of higher degree, so the estimate "
            "bounds only the distance to the solution of that degree."
        )
        if self.problem.is_straight:
            return f"{richer} cre.estimate gives a strict bound."
        cells = "curved" if geometry.degree > 1 else reference.kind.name
        return f"no exactly equilibrated stress is known on {cells} cells. Instead {richer}"

    def _certify(
        self, stress: SplitStress, residual: Residual, load: Form, imbalance: float
    ) -> list[str]:
        """Add the terms that make the bound strict, and list what keeps it from being so."""
        problem, reasons = self.problem, []
        defect, level = stress.equilibrium_defect()
        # A free body's round-off imbalance ends up in one cell, with the lever of the body.
        lever = 100 * problem.mesh.num_global ** (1 / problem.mesh.dim)
        if not defect <= _EQUILIBRIUM * level + min(lever * imbalance, 1e-5 * level):
            reasons.append(
                f"round-off left traction jumps of {defect / level:.0e} of the largest traction. "
                "Improve the worst cells, or the contrast between materials."
            )

        coercivity = problem.material.coercivity
        if anywhere(problem.comm, ~(coercivity > 0)):
            reasons.append(
                "the material could not be proven positive definite throughout every cell. "
                "Interpolate it into a DG0 Function, and solve with that."
            )
        elif problem.material.varies:
            self.notes.append(
                "The material varies inside cells. The bound uses its least value in each, "
                "which costs sharpness on coarse meshes."
            )
        self.coercivity = np.where(coercivity > 0, coercivity, 1)

        self.oscillation = oscillation(residual)
        if anywhere(problem.comm, self.oscillation):
            size = root_sum_square(problem.comm, self.oscillation)
            self.notes.append(
                f"The loads are not polynomials of low degree; an oscillation term of {size:.2g} "
                "is included."
            )
        if _has_rough_skew_prestress(residual, load, stress.degree):
            reasons.append(
                "the factor of grad(v) in the load is neither symmetric nor a polynomial of low "
                "degree. Use its symmetric part, or interpolate it into a Function."
            )
        self.nonlocal_term, notes, reason = unresolved_loads(residual, self.coercivity)
        self.notes += notes
        terms = [*problem.bilinear.sides.items(), *problem.bilinear.cells.items()]
        if any(node.degree != 0 and test and test[1] == VALUE for (test, _), node in terms):
            self.notes.append(
                "Mass and Robin coefficients are taken to be non-negative throughout; adaptive "
                "sampling found no exception."
            )
        return reasons + ([reason] if reason else [])

    def squares(self) -> np.ndarray:
        """(owned cells,): θ_E², without `nonlocal_term`."""
        return self._squares(self.stress.distances, self.oscillation, self.corrected.correction)

    def combined_squares(self, weight: float, other: "Bound", other_weight: float) -> np.ndarray:
        """The same for a linear combination of two problems that share their set-up."""
        values = weight * self.stress.values + other_weight * other.stress.values
        remainder = abs(weight) * self.oscillation + abs(other_weight) * other.oscillation
        terms = [
            factor * bound.corrected.correction
            for factor, bound in ((weight, self), (other_weight, other))
            if bound.corrected.correction is not None
        ]
        correction = sum(terms[1:], terms[0]) if terms else None
        return self._squares(self.stress.measure(values), remainder, correction)

    def _squares(
        self, distances: np.ndarray, remainder: np.ndarray, correction: np.ndarray | None
    ) -> np.ndarray:
        squares = (distances + remainder) ** 2 / self.coercivity
        if correction is not None:
            squares += lower_order_energies(self.problem, correction, self.corrected.degree)
        return squares


def _has_rough_skew_prestress(residual: Residual, load: Form, degree: int) -> bool:
    """Whether a remainder works on rotations, which the energy does not control cell by cell."""
    problem = residual.problem
    if problem.components == 1 or all(flux.remainder is None for flux in residual.fluxes):
        return False
    rows = stress_nodes(problem, load, None)
    skew = [rows[i][j] - rows[j][i] for i in range(len(rows)) for j in range(i)]
    if all(node is ZERO for node in skew):
        return False
    sampled = project_by_rule(Region(problem.mesh), skew, degree, 2 * degree + 8, remainder=True)
    if sampled.remainder is None:
        return False
    return largest(problem.comm, sampled.remainder) > (1e-12 * residual.stress_level) ** 2
