"""From one admissible stress to its part of θ, with a note for each assumption that it misses.

docs/guarantee.md states the theorem.
"""

import functools

import numpy as np

from .._errors import UnsupportedError
from .._expressions.identities import antisymmetric_part, obeys
from .._expressions.points import Region
from .._fields.stress import CellStress
from .._fields.tractions import Tractions, jumps
from .._mesh.exchange import root_sum_square
from .._mesh.reference import along_nodes
from .._notes import Kind, Note, is_guaranteed, unproven
from .._problem.energy import lower_order_energies
from .._problem.forms import Form
from .._problem.loading import Loading
from .._problem.model import CellModel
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
CANCELLED = 1e-11
# A stress that is this many times what the solution and the loads explain is suspect, or nonsense.
_SUSPECT, _BREAKDOWN = 1e3, 1e8
# A smaller share of θ gets no note.
_NOTABLE = 0.01


def _worst_cells(model: CellModel) -> str:
    """Say where the most distorted cells are, and how bad they are. Collective."""
    mesh = model.mesh
    distortion = mesh.geometry.distortion[mesh.owned]
    worst = [(distortion[cell], mesh.place(cell)) for cell in np.argsort(-distortion)[:3]]
    worst = sorted(x for found in model.comm.allgather(worst) for x in found)[::-1][:3]
    return (
        f"The worst cells are at {', '.join(place for _, place in worst)}, and up to "
        f"{worst[0][0]:.2g} times as distorted as a regular one."
    )


def breakdown(model: CellModel, symptom: str) -> UnsupportedError:
    """Refuse a result that round-off has ruined, and name the likely places. Collective."""
    return UnsupportedError(
        f"The local problems broke down: {symptom}. {_worst_cells(model)} Improve them, for "
        "instance with Gmsh's optimiser; or reduce the contrast between materials, and choose "
        "units that bring the data nearer to 1."
    )


class StressBound:
    """The constitutive relation error ‖σ̂ − σ_h‖, with the terms that make it strict. Collective.

    By Prager and Synge, the paper's equation (7): ‖u − uh‖² + ‖σ − σ̂‖² = ‖σ̂ − σ_h‖².

    Attributes:
        oscillation: what the loads that σ̂ does not carry can add.
        coercivity: (owned cells,): κ_E.
        nonlocal_terms: by name, the terms of θ that belong to no one cell.
        notes: the assumptions that this stress makes or misses.
    """

    def __init__(
        self,
        loading: Loading,
        stress: CellStress,
        given: Tractions | None,
        corrected: Corrected,
        system: ContinuousSystem | None,
        inherited: np.ndarray | None = None,
    ) -> None:
        """Measure the stress, and check it.

        Args:
            loading: the load and its solution, on the whole mesh or on a zone.
            stress: σ̂ − σ_h.
            given: the tractions that it was built from, if any.
            corrected: the residual that it balances.
            system: a(u, v) on the whole mesh, which measures what is left unbalanced. Without
                it, that is not looked for.
            inherited: for a zone, the `tractions` of the stress that this one replaces, in this
                one's degree. Those on the cut are among the residual's loads.
        """
        self.loading, self.stress, self.given, self.corrected = loading, stress, given, corrected
        self.model = model = loading.model
        self.inherited = inherited
        self.oscillation = Oscillation(*np.zeros((2, model.mesh.num_owned)))
        self.coercivity = np.ones(model.mesh.num_owned)
        self.nonlocal_terms: dict[str, float] = {}
        self.notes = unproven([stress.shortfall])
        self._gross_norm = loading.gross_sizes[1]
        self._norm = stress_norm(model, corrected.shifted.side_tractions(model.rigid_degree))
        self._refuse_nonsense()
        if stress.shortfall is None:
            assert system is not None
            self._certify_material()
            self._certify_loads()
            self._certify_equilibrium(system)
        if system is not None:
            sizes = self.local_part(), CANCELLED * self._gross_norm
            self.nonlocal_terms["unresolved loads"], notes = unresolved_loads(
                corrected.shifted, self.coercivity, system, *sizes, is_guaranteed(self.notes)
            )
            self.notes += notes

    @property
    def nonlocal_term(self) -> float:
        """The sum of `nonlocal_terms`."""
        return sum(self.nonlocal_terms.values())

    def _refuse_nonsense(self) -> None:
        model = self.model
        distance = root_sum_square(model.comm, self.stress.distances)
        if distance <= _SUSPECT * self._norm:
            return
        degree = max(model.degree + 1, self.corrected.shifted.degrees.bent_side)
        # The number of cells stands for the lever that a slender body gives its loads.
        loads = model.local_norm(self.corrected.shifted.work(degree))
        explained = self._norm + loads * model.mesh.num_global
        if not distance <= _BREAKDOWN * explained:
            raise breakdown(model, f"θ came out as {distance:.2g}")
        if distance > _SUSPECT * explained:
            text = f"θ is probably far above the error. {_worst_cells(model)}"
            self.notes.append(Note(text, Kind.FAR_ABOVE))

    def _certify_material(self) -> None:
        model = self.model
        proven = model.material.coercivity
        self.coercivity = np.where(proven > 0, proven, 1)
        if place := model.mesh.place_of_any(np.flatnonzero(~(proven > 0))):
            text = (
                "the material could not be proven symmetric and positive definite throughout the "
                f"cell at {place}. Interpolate it into a DG0 Function, and solve with that."
            )
            self.notes.append(Note(text, Kind.UNPROVEN))
        elif model.material.varies and not self.stress.follows_material:
            text = (
                "The material varies inside cells. The bound uses its least value in each, "
                "which costs sharpness on coarse meshes."
            )
            self.notes.append(Note(text, Kind.LOOSE))

    def _certify_loads(self) -> None:
        model, residual = self.model, self.corrected.shifted
        self.oscillation = oscillation(residual)
        size = root_sum_square(model.comm, np.array(self.oscillation))
        round_off = 1e-12 * (self._norm + self._gross_norm)
        if size > _NOTABLE * self.local_part() and size > round_off:
            text = (
                "The loads or the stress of uh are not polynomials of low degree; an oscillation "
                f"term of {size:.2g} is included."
            )
            self.notes.append(Note(text, Kind.LOOSE))
        if place := model.mesh.place_of_any(_rough_couples(residual, self.loading.load)):
            text = (
                "the factor of grad(v) in the load is neither symmetric nor a polynomial of low "
                f"degree, as at {place}. Use its symmetric part, or interpolate it into a Function."
            )
            self.notes.append(Note(text, Kind.UNPROVEN))

    def _certify_equilibrium(self, system: ContinuousSystem) -> None:
        """Measure the traction jumps. Inside the cells, equilibrium holds by construction."""
        model, degree, moments = self.model, self.stress.degree, self.tractions()
        if self.inherited is not None:
            # The jumps that were there before are part of the other stress's bound.
            moments -= self.inherited
        left = SAFETY * energy_of_jumps(system, model, jumps(model, moments, degree), degree)
        self.nonlocal_terms["unbalanced tractions"] = left
        allowed = (_IMBALANCE if system.motions.exist else _ROUND_OFF) * self._norm
        if (
            not left
            <= NEGLIGIBLE_SHARE * self.local_part() + allowed + CANCELLED * self._gross_norm
        ):
            text = (
                f"round-off left traction jumps, which add about {left:.2g} to θ. "
                f"{_worst_cells(model)} Improve them, or the contrast between materials."
            )
            self.notes.append(Note(text, Kind.UNPROVEN))

    def tractions(self) -> np.ndarray:
        """Give the moments that σ̂ itself gives each cell from its neighbours and supports."""
        moments = self.corrected.shifted.side_tractions(self.stress.degree)
        moments += self.stress.traction_moments()
        return self.with_cut(moments)

    def with_cut(self, moments: np.ndarray) -> np.ndarray:
        """Add the tractions on a zone's cut, which count as loads there, to the other moments."""
        if self.inherited is None:
            return moments
        return moments + self.inherited * self.model.mesh.cut[self.model.mesh.owned, :, None, None]

    def local_part(self) -> float:
        """Give θ without its nonlocal terms."""
        return root_sum_square(self.model.comm, np.sqrt(self.squares()))

    def size(self) -> float:
        """Give θ with all its terms, as this stress alone proves it."""
        return self.local_part() + self.nonlocal_term

    def squares(self, with_oscillation: bool = True) -> np.ndarray:
        """Give each owned cell's θ_E² = (‖σ̂ − σ_h‖_E + osc_E)² / κ_E + (√m_E(w, w) + μ_E)²."""
        remainder = self.oscillation if with_oscillation else Oscillation(*np.zeros((2, 1)))
        return self._squares(self.stress.distances, self._springs, remainder)

    @functools.cached_property
    def _springs(self) -> np.ndarray | float:
        return self._spring_energies([(1.0, self.corrected)])

    def _spring_energies(self, terms: list[tuple[float, Corrected]]) -> np.ndarray | float:
        """Give each owned cell's m_E(w, w), for a linear combination w of corrections."""
        parts = [(k * x.correction, x.degree) for k, x in terms if x.correction is not None]
        if not parts or not self.model.has_lower_order:
            return 0.0
        degree, embedding = max(own for _, own in parts), self.model.reference.embedding
        values = np.sum([along_nodes(embedding(degree, own), x) for x, own in parts], axis=0)
        return lower_order_energies(self.model, values, degree)

    def combined_squares(self, weight: float, other: "StressBound", factor: float) -> np.ndarray:
        """Give `squares` for `weight` times this stress plus `factor` times one of its set-up."""
        distances = self.stress.combined_distances(weight, other.stress, factor)
        sizes = abs(weight) * np.array(self.oscillation) + abs(factor) * np.array(other.oscillation)
        springs = self._spring_energies([(weight, self.corrected), (factor, other.corrected)])
        return self._squares(distances, springs, Oscillation(*sizes))

    def _squares(
        self, distances: np.ndarray, springs: np.ndarray | float, remainder: Oscillation
    ) -> np.ndarray:
        least = np.sqrt(self.coercivity)
        strain = distances if self.stress.follows_material else distances / least
        return (strain + remainder.on_strain / least) ** 2 + (
            np.sqrt(springs) + remainder.on_springs
        ) ** 2


def _rough_couples(residual: Residual, load: Form) -> np.ndarray:
    """List the owned cells where a prestress may have a skew part that σ̂ does not carry.

    That part would work on rotations, which the energy does not control cell by cell.
    """
    model, degrees = residual.model, residual.degrees
    geometry = model.mesh.geometry
    prestress = [node for row in stress_nodes(model, load, None) for node in row]
    if model.components == 1:
        return np.empty(0, dtype=int)
    relations = antisymmetric_part(model.mesh.dim)
    is_affine, rough = geometry.is_affine[model.mesh.owned], []
    # A bent cell carries the couple per reference volume, to one more degree for each order.
    on_bent = degrees.bent_body + geometry.degree - geometry.determinant_degree
    for members, affine, degree in ((is_affine, True, degrees.side), (~is_affine, False, on_bent)):
        region = Region(model.mesh).select(members, affine)
        rough.append(region.cells[~obeys(region, prestress, relations, up_to_degree=degree)])
    return np.concatenate(rough)
