"""What an estimate returns."""

import functools
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from ._certify.certificate import Certificate
from ._certify.lower_bound import solve_for_error
from ._display import digits
from ._display.record import record
from ._display.summary import Summarised, Summary
from ._fields.stress import stress_of
from ._fields.tractions import nodal_tractions
from ._mesh.cell_data import create_cell_field
from ._notes import as_texts
from ._runtime import running
from ._solvers.rough import RoughSolver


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


class Result(Summarised):
    """An error estimate. It keeps the values that it was computed from.

    `stress` and `fe_stress` are computed on first use, which is collective. So is `lower_bound`
    for the paper's estimators. Everything else, printing included, may be used on one rank alone.

    Attributes:
        method: the estimator's name.
        error: θ, in the energy norm √a(e, e).
        relative_error: θ over the energy norm of the computed stress, which is √a(uh, uh) unless
            L has a thermal stress or a prestress. A norm that is only round-off counts as the
            round-off's size. For uh = 0 without those, it is 0 when θ is too, and else infinity.
        guaranteed: whether θ ≥ the true error is a theorem, up to round-off.
        notes: why it is not guaranteed, and each assumption made.
        indicators: θ_E as a DG0 Function, with Σ θ_E² = θ².
        density: θ_E² / |E| as a DG0 Function.
        seconds: the wall time that the estimate took.
    """

    def __init__(self, method: str, certificate: Certificate, lower: float | None = None) -> None:
        self._certificate, self._loading = certificate, certificate.loading
        self._norm, mesh = self._loading.stress_norm, self._loading.model.mesh
        self._notes = tuple(certificate.notes)
        self.method: str = method
        self.error: float = certificate.error
        self.relative_error: float = self._relative(self.error)
        self.guaranteed: bool = certificate.guaranteed
        self.notes: tuple[str, ...] = as_texts(self._notes)
        self.seconds: float = 0.0
        self.indicators = create_cell_field(mesh.msh, certificate.squares**0.5, "error_indicator")
        density = certificate.squares / mesh.geometry.volumes[mesh.owned]
        self.density = create_cell_field(mesh.msh, density, "error_density")
        if lower is not None:
            self.lower_bound = lower

    def _relative(self, error: float) -> float:
        return error / self._norm if self._norm else float("inf") if error else 0.0

    @functools.cached_property
    def lower_bound(self) -> float:
        """A lower bound of the true error, from a rough solve of one degree more."""
        model = self._loading.model
        with running(model.comm, "Result.lower_bound"):
            error = solve_for_error(self._loading, RoughSolver(model, model.degree + 1, None), 0.0)
            return self._certificate.checked_lower_bound(error.bound())

    @functools.cached_property
    def stress(self) -> dolfinx.fem.Function:
        """The admissible stress σ̂ (for a scalar problem, the flux), as a discontinuous Function.

        On straight simplices an exactly equilibrated stress lives on the barycentric split of the
        mesh. On other cells it is no polynomial, and this is its L² projection.
        """
        whole, *zones = (layer.stress for layer in self._certificate.layers)
        with running(self._loading.model.comm, "Result.stress"):
            return whole.to_function(self._loading, zones)

    @functools.cached_property
    def fe_stress(self) -> dolfinx.fem.Function:
        """The stress of uh, as a discontinuous Function on its mesh."""
        loading, solution = self._loading, self._loading.solution
        with running(loading.model.comm, "Result.fe_stress"):
            return stress_of(loading, solution.values, solution.degree, "fe_stress")

    @functools.cached_property
    def tractions(self) -> FacetTractions | None:
        """The equilibrated tractions, given loads included. The SPET has none."""
        layers = [(x, x.given) for x in self._certificate.layers if x.given is not None]
        if not layers:
            return None
        mesh, degree = self._loading.model.mesh, max(given.degree for _, given in layers)
        points = mesh.geometry.points(mesh.owned, degree)[:, mesh.reference.facet_nodes(degree)]
        values = np.empty((*points.shape[:3], self._loading.model.components))
        for layer, given in layers:
            rows = layer.model.mesh.in_whole
            values[rows] = nodal_tractions(given, layer.corrected.shifted, degree)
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

    def _lower_bound_at_hand(self) -> float | None:
        # One rank often prints alone, so in parallel this must not start a collective solve.
        is_serial = self._loading.model.comm.size == 1
        return self.lower_bound if is_serial else vars(self).get("lower_bound")

    def _figure(self, value: float, is_upper: bool) -> str:
        text = digits.at_most(value) if is_upper else digits.at_least(value)
        share = self._relative(value)
        if not np.isfinite(share):
            return text
        return f"{text} ({digits.percentage(share, is_upper)} of the solution)"

    def _brief(self) -> Summary:
        label, figure = "at most" if self.guaranteed else "estimate", self._figure(self.error, True)
        subject = f"Discretisation error in the energy norm, by {self.method}"
        return Summary(
            subject, self.guaranteed, f"{label} {figure}", [(label, figure)], self._notes
        )

    def _summary(self) -> Summary:
        summary, lower = self._brief(), self._lower_bound_at_hand()
        pending = "(read .lower_bound on all ranks to have it here)"
        # What voids θ, such as a coefficient that is only approximated, may void this too.
        label = "at least" if self.guaranteed else "lower estimate"
        summary.figures.append((label, pending if lower is None else self._figure(lower, False)))
        return summary
