"""From an admissible stress to θ, and the decision whether θ is a theorem.

docs/guarantee.md states the theorem. `Bound.guaranteed` is set here and nowhere else.
"""

import functools

import numpy as np

from .._errors import UnsupportedError
from .._expressions.identities import antisymmetric_part, obeys
from .._expressions.points import Region
from .._fields.stress import CellStress
from .._fields.tractions import jumps
from .._mesh.exchange import root_sum_square
from .._problem.energy import lower_order_energies
from .._problem.forms import Form
from .._problem.problem import Problem
from .._problem.residual import Residual, stress_nodes
from .._solvers.continuous import ContinuousSystem
from .._solvers.galerkin import Corrected
from .equilibrium import NEGLIGIBLE_SHARE, SAFETY, energy_of_jumps, stress_norm
from .oscillation import Oscillation, oscillation
from .unresolved import unresolved_loads

# Shares of the stress's own norm that unbalanced forces may have when θ is next to nothing: from
# round-off, and from a free body's load, which may miss balance as data typed to eight digits do.
_ROUND_OFF, _IMBALANCE = 1e-10, 1e-5
# And of the solution's gross norm: the stress may be what a prestress leaves of its own strain's.
_CANCELLED = 1e-11
# A stress that is this many times what the solution and the loads explain is suspect, or nonsense.
_SUSPECT, _BREAKDOWN = 1e3, 1e8
# A smaller share of θ gets no note.
_NOTABLE = 0.01
_SCOPE = (
    "The bound is for the meshed domain and the Dirichlet data as interpolated; errors of "
    "geometry, data and model are not included."
)


def _worst_cells(problem: Problem) -> str:
    """Where they are, and how bad. Collective."""
    mesh = problem.mesh
    distortion = mesh.geometry.distortion[mesh.owned]
    worst = [(distortion[cell], mesh.place(cell)) for cell in np.argsort(-distortion)[:3]]
    worst = sorted(x for found in problem.comm.allgather(worst) for x in found)[::-1][:3]
    return (
        f"The worst cells are at {', '.join(place for _, place in worst)}, and up to "
        f"{worst[0][0]:.2g} times as distorted as a regular one."
    )


def breakdown(problem: Problem, symptom: str) -> UnsupportedError:
    """The refusal of a result that round-off has ruined, naming the likely places. Collective."""
    return UnsupportedError(
        f"The local problems broke down: {symptom}. {_worst_cells(problem)} Improve them, for "
        "instance with Gmsh's optimiser; or reduce the contrast between materials, and choose "
        "units that bring the data nearer to 1."
    )


class Bound:
    """The constitutive relation error ‖σ̂ − σ_h‖, with the terms that make it strict. Collective.

    By Prager and Synge, the paper's equation (7): ‖u − uh‖² + ‖σ − σ̂‖² = ‖σ̂ − σ_h‖².

    Attributes:
        oscillation: what the loads that σ̂ does not carry can add.
        coercivity: (owned cells,): κ_E.
        nonlocal_term: a term of θ that belongs to no one cell.
        notes: why it is not guaranteed, and the assumptions.
        looseness: those of the notes that only explain why θ may be well above the error.
    """

    def __init__(
        self,
        stress: CellStress,
        corrected: Corrected,
        load: Form,
        system: ContinuousSystem | None,
        gross_norm: float,
        inherited: np.ndarray | None = None,
    ) -> None:
        """Measure the stress, and check it.

        Args:
            stress: σ̂ − σ_h.
            corrected: the residual that it balances.
            load: the form L.
            system: on the whole mesh; measures what is left unbalanced. Without one, that is not
                looked for.
            gross_norm: the second of the `gross_sizes_of` the load's own solution.
            inherited: for a zone, the `tractions` of the stress that this one replaces, in this
                one's degree. Those on the cut are among the residual's loads.
        """
        self._inherited, self._gross_norm = inherited, gross_norm
        self.stress, self.corrected = stress, corrected
        self.problem = problem = corrected.shifted.problem
        self.oscillation = Oscillation(*np.zeros((2, problem.mesh.num_owned)))
        self.coercivity = np.ones(problem.mesh.num_owned)
        self.nonlocal_term = 0.0
        self.notes = [_SCOPE]
        self.looseness: list[str] = []
        self._norm = stress_norm(problem, corrected.shifted.side_tractions(problem.rigid_degree))
        self._refuse_nonsense()
        reasons = [*problem.unproven, *problem.terminals.unproven]
        if stress.shortfall is None:
            assert system is not None
            reasons += self._certify_material() + self._certify_loads(load)
            reasons += self._certify_equilibrium(system)
        else:
            reasons.append(stress.shortfall)
        if system is not None:
            error, round_off = self.local_part(), _CANCELLED * gross_norm
            term, notes, reason = unresolved_loads(
                corrected.shifted, self.coercivity, system, error, round_off, prove=not reasons
            )
            self.nonlocal_term += term
            self.notes += notes
            reasons += filter(None, [reason])
        self.guaranteed = not reasons
        self.notes += self.looseness + [f"Not guaranteed: {reason}" for reason in reasons]

    def _refuse_nonsense(self) -> None:
        problem = self.problem
        distance = root_sum_square(problem.comm, self.stress.distances)
        if distance <= _SUSPECT * self._norm:
            return
        degree = max(problem.degree + 1, self.corrected.shifted.degrees.bent_side)
        # The number of cells stands for the lever that a slender body gives its loads.
        loads = problem.local_norm(self.corrected.shifted.work(degree))
        explained = self._norm + loads * problem.mesh.num_global
        if not distance <= _BREAKDOWN * explained:
            raise breakdown(problem, f"θ came out as {distance:.2g}")
        if distance > _SUSPECT * explained:
            self.looseness.append(f"θ is probably far above the error. {_worst_cells(problem)}")

    def _certify_material(self) -> list[str]:
        problem = self.problem
        proven = problem.material.coercivity
        self.coercivity = np.where(proven > 0, proven, 1)
        if place := problem.mesh.place_of_any(np.flatnonzero(~(proven > 0))):
            return [
                "the material could not be proven symmetric and positive definite throughout the "
                f"cell at {place}. Interpolate it into a DG0 Function, and solve with that."
            ]
        if problem.material.varies and not self.stress.follows_material:
            self.looseness.append(
                "The material varies inside cells. The bound uses its least value in each, "
                "which costs sharpness on coarse meshes."
            )
        return []

    def _certify_loads(self, load: Form) -> list[str]:
        problem = self.problem
        self.oscillation = oscillation(self.corrected.shifted)
        size = root_sum_square(problem.comm, np.array(self.oscillation))
        round_off = 1e-12 * (self._norm + self._gross_norm)
        if size > _NOTABLE * self.local_part() and size > round_off:
            self.looseness.append(
                f"The loads or the stress of uh are not polynomials of low degree; an oscillation "
                f"term of {size:.2g} is included."
            )
        if place := problem.mesh.place_of_any(_rough_couples(self.corrected.shifted, load)):
            return [
                "the factor of grad(v) in the load is neither symmetric nor a polynomial of low "
                f"degree, as at {place}. Use its symmetric part, or interpolate it into a Function."
            ]
        return []

    def _certify_equilibrium(self, system: ContinuousSystem) -> list[str]:
        """Inside the cells the stress is in equilibrium by construction, but not between them."""
        problem, degree = self.problem, self.stress.degree
        moments = self.tractions()
        if self._inherited is not None:
            # The jumps that were there before are part of the other stress's bound.
            moments -= self._inherited
        error = self.local_part()
        left = SAFETY * energy_of_jumps(system, problem, jumps(problem, moments, degree), degree)
        self.nonlocal_term += left
        allowed = (_IMBALANCE if system.motions.exist else _ROUND_OFF) * self._norm
        if left <= NEGLIGIBLE_SHARE * error + allowed + _CANCELLED * self._gross_norm:
            return []
        return [
            f"round-off left traction jumps, which add about {left:.2g} to θ. "
            f"{_worst_cells(problem)} Improve them, or the contrast between materials."
        ]

    def tractions(self) -> np.ndarray:
        """The moments that σ̂ itself gives each cell from its neighbours and supports."""
        moments = self.corrected.shifted.side_tractions(self.stress.degree)
        moments += self.stress.traction_moments()
        if self._inherited is not None:
            moments += (
                self._inherited * self.problem.mesh.cut[self.problem.mesh.owned, :, None, None]
            )
        return moments

    def local_part(self) -> float:
        """θ without `nonlocal_term`."""
        return root_sum_square(self.problem.comm, np.sqrt(self.squares()))

    def squares(self) -> np.ndarray:
        """(owned cells,): θ_E² = (‖σ̂ − σ_h‖_E + osc_E)² / κ_E + (√m_E(w, w) + μ_E)²."""
        return self._squares(self.stress.distances, self._springs, self.oscillation)

    @functools.cached_property
    def _springs(self) -> np.ndarray | float:
        return self._energies_of(self.corrected.correction)

    def _energies_of(self, correction: np.ndarray | None) -> np.ndarray | float:
        """(owned cells,): m_E(w, w)."""
        if correction is None:
            return 0.0
        return lower_order_energies(self.problem, correction, self.corrected.degree)

    def combined_squares(self, weight: float, other: "Bound", other_weight: float) -> np.ndarray:
        """The same for a linear combination of two problems that share their set-up."""
        distances = self.stress.combined_distances(weight, other.stress, other_weight)
        remainder = Oscillation(
            *(
                abs(weight) * np.array(self.oscillation)
                + abs(other_weight) * np.array(other.oscillation)
            )
        )
        terms = [
            factor * bound.corrected.correction
            for factor, bound in ((weight, self), (other_weight, other))
            if bound.corrected.correction is not None
        ]
        correction = sum(terms[1:], terms[0]) if terms else None
        return self._squares(distances, self._energies_of(correction), remainder)

    def _squares(
        self, distances: np.ndarray, springs: np.ndarray | float, remainder: Oscillation
    ) -> np.ndarray:
        least = np.sqrt(self.coercivity)
        strain = distances if self.stress.follows_material else distances / least
        return (strain + remainder.on_strain / least) ** 2 + (
            np.sqrt(springs) + remainder.on_springs
        ) ** 2


def _rough_couples(residual: Residual, load: Form) -> np.ndarray:
    """The owned cells in which a prestress may have a skew part that the stress does not carry.

    That part would work on rotations, which the energy does not control cell by cell.
    """
    problem, degrees = residual.problem, residual.degrees
    geometry = problem.mesh.geometry
    prestress = [node for row in stress_nodes(problem, load, None) for node in row]
    if problem.components == 1:
        return np.empty(0, dtype=int)
    relations = antisymmetric_part(problem.mesh.dim)
    is_affine, rough = geometry.is_affine[problem.mesh.owned], []
    # A bent cell carries the couple per reference volume, to one more degree for each order.
    on_bent = degrees.bent_body + geometry.degree - geometry.determinant_degree
    for members, affine, degree in ((is_affine, True, degrees.side), (~is_affine, False, on_bent)):
        region = Region(problem.mesh).select(members, affine)
        rough.append(region.cells[~obeys(region, prestress, relations, up_to_degree=degree)])
    return np.concatenate(rough)
