"""θ as a sum of named terms, with the notes that say whether it is a theorem."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._mesh.exchange import largest
from .._notes import Kind, Note, is_guaranteed
from .._problem.energy import energies_at_most
from .bound import StressBound, breakdown
from .faceting import energy_notes

# Beyond this share, a lower bound above θ is no round-off.
_CONTRADICTION = 1e-5


class Term(NamedTuple):
    """One of the numbers that add up to θ."""

    name: str
    size: float


class Certificate:
    """The bound of a loading's error. Its construction and methods are collective.

    Attributes:
        layers: the stress on the whole mesh, and then those that replace it in nested zones.
        terms: the parts of θ.
        squares: (owned cells,): θ_E², which add up to θ².
    """

    def __init__(self, layers: Sequence[StressBound], notes: Sequence[Note]) -> None:
        self.layers, self.notes, self.loading = layers, list(notes), layers[0].loading
        model = self.loading.model
        carried, local = np.zeros((2, model.mesh.num_owned))
        nonlocal_terms: dict[str, float] = {}
        for layer in layers:
            rows = layer.model.mesh.in_whole
            carried[rows], local[rows] = layer.squares(with_oscillation=False), layer.squares()
            for name, size in layer.nonlocal_terms.items():
                nonlocal_terms[name] = nonlocal_terms.get(name, 0.0) + size
        missed = np.zeros_like(local)
        if self.loading.mismatch is not None:
            missed = energies_at_most(model, self.loading.mismatch, model.degree)
        distance, in_cells, self._mismatch = map(self._norm_of, (carried, local, missed))
        self.terms = [
            Term("constitutive relation error", distance),
            Term("oscillation", in_cells - distance),
            *(Term(*pair) for pair in nonlocal_terms.items()),
            Term("missed prescribed values", self._mismatch),
        ]
        if not np.isfinite(self.error):
            raise breakdown(model, "θ is not finite")
        # The nonlocal terms are shared out like the cells' own.
        local = local if largest(model.comm, local) else np.ones_like(local)
        self.squares = local * ((self.error - self._mismatch) / self._norm_of(local) ** 2)
        self.squares = self.error * (self.squares + missed / (self._mismatch or 1))
        self.notes += self._remarks() + energy_notes(self.loading, self.error)

    def _norm_of(self, squares: np.ndarray) -> float:
        return float(np.sqrt(self.loading.model.comm.allreduce(float(squares.sum()))))

    @property
    def error(self) -> float:
        """θ. It needs no other rank."""
        return sum(term.size for term in self.terms)

    @property
    def guaranteed(self) -> bool:
        """Whether θ is a theorem. It needs no other rank."""
        return is_guaranteed(self.notes)

    def _remarks(self) -> list[Note]:
        loading, notes = self.loading, []
        if self._mismatch > 1e-3 * self.error:
            text = f"uh meets the bcs only roughly, which adds {self._mismatch:.2g} to θ."
            notes.append(Note(text))
        # Without any exact stress, all of σ_h is error, and θ is at least its norm.
        least = max(self.error * 1.01 if loading.has_prestress else 0.0, loading.least_norm)
        if 0 < loading.stress_norm <= least:
            text = (
                "The body has almost no stress, as in free expansion or a rigid motion: that of uh "
                "is no larger than its error bound or its round-off. A percentage of it says "
                "little, so judge θ against the stress that the part may carry."
            )
            notes.append(Note(text, Kind.NO_STRESS))
        return notes

    def checked_lower_bound(self, lower: float) -> float:
        """Give the lower bound for uh, from that for uh with its prescribed values imposed."""
        lower = max(lower - self._mismatch, 0.0)
        if not lower <= self.error * (1 + _CONTRADICTION) + _CONTRADICTION**2 * self.loading.norm:
            symptom = f"the lower bound {lower:.6g} is above θ = {self.error:.6g}"
            raise breakdown(self.loading.model, symptom)
        return lower
