"""What an estimate returns."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ._certify.bound import Bound, breakdown
from ._certify.faceting import energy_notes
from ._certify.lower_bound import lower_bound
from ._certify.vetting import Vetted
from ._display import digits
from ._display.record import record
from ._display.summary import Summarised, Summary
from ._fields.stress import stress_of
from ._fields.tractions import Tractions, nodal_tractions
from ._mesh.cell_data import create_cell_field
from ._mesh.exchange import largest, root_sum_square
from ._problem.energy import energies_at_most
from ._problem.problem import Problem
from ._runtime import running

# Beyond this share, a lower bound above θ is no round-off.
_CONTRADICTION = 1e-5


@dataclass(frozen=True)
class FacetTractions:
    """The outward traction σ̂ n on each facet of each owned cell, in DOLFINx's order.

    Attributes:
        degree: that of the polynomial on each facet.
        points: (cells, facets, nodes, gdim): the facets' Lagrange nodes.
        values: (cells, facets, nodes, components): the force per unit area there.
    """

    degree: int
    points: np.ndarray
    values: np.ndarray


def _add_norms(comm: MPI.Comm, parts: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """The sum of the norms with these (owned cells,) squares, and squares that add up to its."""
    norms = [root_sum_square(comm, np.sqrt(part)) for part in parts]
    shares = [part / norm for part, norm in zip(parts, norms, strict=True) if norm]
    return sum(norms), sum(norms) * sum(shares, np.zeros_like(parts[0]))


class Result(Summarised):
    """An error estimate. It keeps the values that it was computed from.

    `stress` and `fe_stress` are computed on first use, which is collective. So is `lower_bound`
    for the paper's estimators. Everything else, printing included, may be used on one rank alone.

    Attributes:
        method: the estimator's name.
        error: θ, in the energy norm √a(e, e).
        relative_error: θ / √a(uh, uh). A norm that is only round-off counts as the round-off's
            size. For uh = 0 it is 0 when θ is too, and else infinity.
        guaranteed: whether θ ≥ the true error is a theorem, up to round-off.
        notes: why it is not guaranteed, and each assumption made.
        indicators: θ_E as a DG0 Function, with Σ θ_E² = θ².
        density: θ_E² / |E| as a DG0 Function.
        seconds: the wall time that the estimate took.
    """

    def __init__(
        self,
        method: str,
        bound: Bound,
        vetted: Vetted,
        tractions: Tractions | None,
        lower: float | None = None,
        zones: Sequence[tuple[Bound, Tractions]] = (),
    ) -> None:
        problem, mesh = bound.problem, bound.problem.mesh
        self._bound, self._norm, self._tractions = bound, vetted.norm, tractions
        self.method, self.guaranteed, self.seconds = method, bound.guaranteed, 0.0
        notes = bound.notes + vetted.notes

        self._zones, parts, nonlocal_term = zones, [bound.squares()], bound.nonlocal_term
        for zone, _ in zones:
            parts[0][zone.problem.mesh.in_whole] = zone.squares()
            nonlocal_term += zone.nonlocal_term
        if nonlocal_term:
            shares = parts[0] if largest(problem.comm, parts[0]) else np.ones(mesh.num_owned)
            parts.append(nonlocal_term**2 * shares / problem.comm.allreduce(shares.sum()))
        self._mismatch = 0.0
        if problem.mismatch is not None:
            parts.append(energies_at_most(problem, problem.mismatch, problem.degree))
            self._mismatch = root_sum_square(problem.comm, np.sqrt(parts[-1]))
        self.error, squares = _add_norms(problem.comm, parts)
        if self._mismatch > 1e-3 * self.error:
            notes.append(f"uh meets the bcs only roughly, which adds {self._mismatch:.2g} to θ.")
        if not np.isfinite(self.error):
            raise breakdown(problem, "θ is not finite")
        self.relative_error = self._relative(self.error)
        self.notes = tuple(notes + energy_notes(problem, self.error))
        self.indicators = create_cell_field(mesh.msh, np.sqrt(squares), "error_indicator")
        density = squares / mesh.geometry.volumes[mesh.owned]
        self.density = create_cell_field(mesh.msh, density, "error_density")
        if lower is not None:
            self.lower_bound = self._checked(lower)

    def _checked(self, lower: float) -> float:
        """The lower bound for uh, from that for the solution with its prescribed values imposed."""
        lower = max(lower - self._mismatch, 0.0)
        if not lower <= self.error * (1 + _CONTRADICTION) + _CONTRADICTION**2 * self._norm:
            symptom = f"the lower bound {lower:.6g} is above θ = {self.error:.6g}"
            raise breakdown(self._bound.problem, symptom)
        return lower

    def _relative(self, error: float) -> float:
        return error / self._norm if self._norm else float("inf") if error else 0.0

    @functools.cached_property
    def lower_bound(self) -> float:
        """A lower bound of the true error, from a rough solve of one degree more."""
        problem = self._bound.problem
        with running(problem.comm, "Result.lower_bound"):
            return self._checked(lower_bound(problem, self._norm))

    @functools.cached_property
    def stress(self) -> dolfinx.fem.Function:
        """The admissible stress σ̂ (for a scalar problem, the flux), as a discontinuous Function.

        On straight simplices an exactly equilibrated stress lives on the barycentric split of the
        mesh. On other cells it is no polynomial, and this is its L² projection.
        """
        with running(self._bound.problem.comm, "Result.stress"):
            return self._bound.stress.to_function([zone.stress for zone, _ in self._zones])

    @functools.cached_property
    def fe_stress(self) -> dolfinx.fem.Function:
        """The stress of uh, as a discontinuous Function on its mesh."""
        problem = self._bound.problem
        with running(problem.comm, "Result.fe_stress"):
            return stress_of(problem, problem.solution.values, problem.degree, "fe_stress")

    @functools.cached_property
    def tractions(self) -> FacetTractions | None:
        """The equilibrated tractions, given loads included. The SPET has none."""
        if self._tractions is None:
            return None
        mesh, layers = self._bound.problem.mesh, [(self._bound, self._tractions), *self._zones]
        degree = max(tractions.degree for _, tractions in layers)
        points = mesh.geometry.points(mesh.owned, degree)[:, mesh.reference.facet_nodes(degree)]
        values = np.empty((*points.shape[:3], self._bound.problem.components))
        for bound, tractions in layers:
            rows = bound.problem.mesh.in_whole
            values[rows] = nodal_tractions(tractions, bound.corrected.shifted, degree)
        return FacetTractions(degree, points, values)

    def to_dict(self) -> dict[str, Any]:
        """The figures, the notes, the mesh's size and the versions, as plain JSON data.

        Not collective. So in parallel, a `lower_bound` that is computed on first use is None
        until it has been read.

        Example:
            >>> json.dumps(result.to_dict())
        """
        members = {
            "method": self.method,
            "guaranteed": self.guaranteed,
            "error": self.error,
            "relative_error": self.relative_error,
            "lower_bound": self._lower_bound_at_hand(),
            "notes": self.notes,
            "seconds": self.seconds,
        }
        return record("estimate", members, self.indicators.function_space.mesh)

    @property
    def _problem(self) -> Problem:
        """What a report describes."""
        return self._bound.problem

    def _lower_bound_at_hand(self) -> float | None:
        # One rank often prints alone, so in parallel this must not start a collective solve.
        return self.lower_bound if self._problem.comm.size == 1 else vars(self).get("lower_bound")

    def _figure(self, value: float, is_upper: bool) -> str:
        text = digits.at_most(value) if is_upper else digits.at_least(value)
        share = self._relative(value)
        if not np.isfinite(share):
            return text
        return f"{text} ({digits.percentage(share, is_upper)} of the solution)"

    def _brief(self) -> Summary:
        label, figure = "at most" if self.guaranteed else "estimate", self._figure(self.error, True)
        subject = f"Discretisation error in the energy norm, by {self.method}"
        return Summary(subject, self.guaranteed, f"{label} {figure}", [(label, figure)], self.notes)

    def _summary(self) -> Summary:
        summary, lower = self._brief(), self._lower_bound_at_hand()
        pending = "(read .lower_bound on all ranks to have it here)"
        # What voids θ, such as a coefficient that is only approximated, may void this too.
        label = "at least" if self.guaranteed else "lower estimate"
        summary.figures.append((label, pending if lower is None else self._figure(lower, False)))
        return summary
