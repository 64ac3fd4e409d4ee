"""Bounds of linear outputs, from the errors of a load case and of the outputs' adjoint problems."""

import functools
from typing import NamedTuple

import numpy as np

from .. import _effort
from .._certify.bound import CANCELLED, breakdown
from .._certify.faceting import output_shifts
from .._certify.lower_bound import ErrorField, combined_gain
from .._estimators.cases import Workspace
from .._estimators.pipeline import Pipeline
from .._expressions.leaves import Field
from .._mesh.exchange import largest, root_sum_square
from .._mesh.reference import along_nodes
from .._notes import Note, is_guaranteed, unproven
from .._problem.energy import has_reference_tensors
from .._problem.loading import Loading
from .._problem.residual import Residual
from .interval import Interval
from .linear import Linear, Measured, residual_on, work_on

_UNBALANCED_OUTPUT = (
    "The body around {} can move freely, and Q changes when it does (by {:.0e} of its size), so "
    "the output has no one value. Hold the body on facets, or bound a difference or a stress."
)
UNBOUNDED = (
    "the output has a singularity that could not be bounded. Interpolate its formula into a "
    "Function."
)
# Below this share of θ, the error that is left is too uncertain to balance two problems by.
_LEAST_LEFT = 0.1
# The share of θ² that its difference from a lower bound keeps, for the round-off in both.
_CANCELLATION = 1e-8


class Adjoint(NamedTuple):
    """The solved problem a(v, z) = Q(v) − Q(0), which serves every load case.

    Attributes:
        pipeline: certifies z_h less the output's lifting, like the solution of any load case.
        values: (cells, nodes, components): z_h.
    """

    pipeline: Pipeline
    values: np.ndarray

    @property
    def drift(self) -> float:
        """The most that round-off makes Q change by, under a free motion of unit size."""
        return self.pipeline.imbalance * self.pipeline.loading.model.components**2


class SolvedRow(NamedTuple):
    """The adjoint of one direction of a point's field, with what the kernel's projection misses."""

    row: np.ndarray
    remainder: np.ndarray
    adjoint: Adjoint


class Improved(NamedTuple):
    """The better solution u⁺ = uh + w, in one degree more.

    Attributes:
        error: θ⁺, which is at least ‖u − u⁺‖.
        weights: (owned cells,): where that comes from.
    """

    solution: Field
    error: float
    weights: np.ndarray


def _gaps(squares: np.ndarray, energies: np.ndarray, share: float) -> np.ndarray:
    """Say where the gap lies between two bounds that differ by this share of the upper one.

    Cell by cell they differ by more than that, and both ways.
    """
    return np.maximum(squares - energies, 0) + share * squares


def _is_exact(pipeline: Pipeline) -> bool:
    """Tell whether a solution's error is round-off."""
    return pipeline.bound.size() <= CANCELLED * pipeline.loading.gross_sizes[1]


class Primal:
    """A load case's side of the intervals of its outputs. All methods are collective."""

    def __init__(self, pipeline: Pipeline, workspace: Workspace) -> None:
        self._pipeline, self._workspace, self.model = pipeline, workspace, workspace.model
        self._loading, self._bound = pipeline.loading, pipeline.bound
        self._is_proven, self.is_exact = is_guaranteed(pipeline.notes), _is_exact(pipeline)

    @functools.cached_property
    def improved(self) -> Improved:
        """The solution uh + w, whose error is bounded by ‖e − w‖² = ‖e‖² − 2 R(w) + ‖w‖²."""
        model, error = self.model, self._pipeline.error
        raised = model.reference.embedding(error.degree, model.degree)
        values = along_nodes(raised, self._loading.solution.values) + error.values
        square = self._bound.size() ** 2
        # A mere estimate of θ may be as low as the lower bound, which would leave no width.
        left = max(square - error.gain() * self._is_proven, 0) + _CANCELLATION * square
        weights = _gaps(self._bound.squares(), error.energies, left / square if square else 0)
        return Improved(model.field(values, error.degree), left**0.5, weights)

    @functools.cached_property
    def _improved_residual(self) -> Residual:
        return residual_on(self._loading, self.improved.solution, self.model.degree)

    def adjoint(self, output: Linear) -> Adjoint:
        """Give an output's adjoint, which another load case may have solved for already."""
        if output.key is None or not self._workspace.has_many_cases:
            return self._solve_adjoint(output)
        key = output.key, self._pipeline.setup, self._pipeline.tolerance
        return self._workspace.memo.recall(key, lambda: self._solve_adjoint(output))

    def kept_rows(self, key: bytes) -> list[SolvedRow]:
        """Give the list in which the first invariant on a kernel leaves its adjoints for others."""
        return self._workspace.memo.recall(key, list) if self._workspace.has_many_cases else []

    def _solve_adjoint(self, output: Linear) -> Adjoint:
        model, setup, lifting = self.model, self._pipeline.setup, output.lifting
        start = None if lifting is None else model.field(-lifting.values, lifting.degree)
        load, system = setup.residual(output.form, start), self._workspace.nodal_system(setup)
        gross_force = 0.0 if start is None else Loading(model, output.form, start).gross_sizes[0]
        imbalance = setup.system.motions.imbalance(load, gross_force, _UNBALANCED_OUTPUT)
        values = system.dofmap.distribute(system.solve(system.forces(load), 1e-9))
        whole = solved = model.field(values, model.degree)
        if start is not None:
            raised = along_nodes(model.reference.embedding(start.degree, model.degree), values)
            whole = model.field(start.values + raised, start.degree)
        pipeline = Pipeline(setup, Loading(model, output.form, whole), self._pipeline.tolerance)
        pipeline.imbalance = imbalance
        if has_reference_tensors(model) and not model.has_lower_order:
            # z_h adds no remainder that could cancel the output's, which may be costly to find.
            pipeline.residual = load + setup.residual(None, solved)
        return Adjoint(pipeline, values)

    def _product(self, adjoint: Pipeline, from_below: bool) -> tuple[float, float, np.ndarray]:
        """Give the ends for a(e, ẽ), and each cell's weight in the width.

        4 a(e, ẽ) = ‖s e + ẽ / s‖² - ‖s e - ẽ / s‖², and each square lies between 0 and its bound.
        With s² = θ̃ / θ, that is the hypercircle's centre ± θ θ̃ / 2. Bounds `from_below` raise the
        0, and leave only the gaps between bounds.
        """
        own, other, comm = self._bound, adjoint.bound, self.model.comm
        sizes = np.array([own.size(), other.size()])
        if sizes.min() == 0:
            return 0.0, 0.0, np.zeros(self.model.mesh.num_owned)
        errors = [self._pipeline.error, adjoint.error] if from_below else []
        if errors:
            found = np.array([comm.allreduce(float(x.energies.sum())) for x in errors]) / sizes**2
            sizes *= np.sqrt(np.clip(1 - found, _LEAST_LEFT**2, 1))
        scale = np.sqrt(sizes[1] / sizes[0])
        nonlocal_term = scale * own.nonlocal_term + other.nonlocal_term / scale
        least, most, weights = np.zeros(2), np.zeros(2), np.zeros(self.model.mesh.num_owned)
        for k, sign in enumerate((1, -1)):
            x = own.combined_squares(scale, other, sign / scale)
            most[k] = (root_sum_square(comm, np.sqrt(x)) + nonlocal_term) ** 2
            if errors and most[k] > 0:
                gain, energies = combined_gain([(scale, errors[0]), (sign / scale, errors[1])])
                least[k] = np.clip(gain, 0, most[k]) * (1 - _CANCELLATION)
                x = _gaps(x, energies, 1 - least[k] / most[k])
            weights += x
        return (least[0] - most[1]) / 4, (most[0] - least[1]) / 4, weights

    def interval(self, adjoint: Adjoint, at_solution: Measured, from_below: bool) -> Interval:
        """Bound Q(u) = Q(uh) + R(z_h) + a(e, ẽ), whether or not uh and z_h are converged.

        The errors may be bounded `from_below` too, which takes a solve in a richer space.
        """
        bound = adjoint.pipeline.bound
        is_proven = self._is_proven and is_guaranteed(bound.notes)
        below, above, weights = self._product(adjoint.pipeline, from_below and is_proven)
        rest = root_sum_square(self.model.comm, np.array(bound.oscillation))
        if is_proven and rest > _effort.ROUGH_OUTPUT * bound.size():
            centre, radius = self._product_by_zones(adjoint)
            below, above = max(below, centre - radius), min(above, centre + radius)
        residual = self._pipeline.nodal_residual
        return self._interval(adjoint, at_solution, residual, below, above, weights)

    @functools.cached_property
    def _zones(self) -> tuple[ErrorField, float]:
        """A w that follows the error into its singular corners, and a bound of ‖e − w‖."""
        found = self._pipeline.narrowed(_effort.ROUGH_OUTPUT_BRACKET, _effort.ROUGH_OUTPUT_EFFORT)
        square = (found.upper + sum(x.nonlocal_term for x in found.layers)) ** 2
        return found.error, (max(square - found.error.gain(), 0) + _CANCELLATION * square) ** 0.5

    def _product_by_zones(self, adjoint: Adjoint) -> tuple[float, float]:
        """Give the centre and radius of a(e, ẽ) = R̃(w) + a(e − w, ẽ).

        An output that is rough inside cells has an ẽ that no stress on the mesh can follow. So the
        other factor has to be small.
        """
        (error, left), pipeline = self._zones, adjoint.pipeline
        centre, missed = error.work_of(pipeline.loading, pipeline.residual)
        return centre, missed + adjoint.drift * error.largest + left * pipeline.bound.size()

    def rough_interval(self, adjoint: Adjoint, at_improved: Measured) -> Interval:
        """Bound Q(u) = Q(u⁺) + R⁺(z_h) ± θ⁺ θ̃, which costs next to nothing."""
        comm, improved, bound = self.model.comm, self.improved, adjoint.pipeline.bound
        product, weights = improved.error * bound.size(), np.zeros_like(improved.weights)
        for part in (improved.weights, bound.squares()):
            weights += part / (comm.allreduce(float(part.sum())) or 1)
        residual = self._improved_residual
        return self._interval(adjoint, at_improved, residual, -product, product, weights)

    def _interval(
        self,
        adjoint: Adjoint,
        start: Measured,
        residual: Residual,
        below: float,
        above: float,
        weights: np.ndarray,
    ) -> Interval:
        """Add a field's output and its residual's work on z_h to the ends for a(e, ẽ)."""
        model, whole = self.model, adjoint.pipeline.loading.solution
        known = start.plus(work_on(residual, adjoint.values, model.degree))
        drift = adjoint.drift * largest(model.comm, self._loading.solution.values)
        error = known.error + drift
        lower, upper = float(known.value + below - error), float(known.value + above + error)
        if not np.isfinite(upper - lower):
            raise breakdown(model, "the interval is not finite")
        own = [x for x in adjoint.pipeline.bound.notes if x not in self._bound.notes]
        notes = self._pipeline.notes + [x._replace(context="For the output: ") for x in own]
        notes += unproven([None if known.is_proven else UNBOUNDED])
        nodal = along_nodes(model.reference.embedding(model.degree, whole.degree), whole.values)
        shifts = output_shifts(self._loading, nodal)
        is_round_off = self.is_exact or _is_exact(adjoint.pipeline)
        interval = Interval(lower, upper, notes, weights, shifts, is_round_off)
        return interval.with_whole_shares(model.comm)


class LinearOutput:
    """An output of one load case that needs one adjoint.

    Attributes:
        constant: the part that depends on no solution, which its intervals leave out.
        notes: what it is, and what reading it found.
    """

    def __init__(
        self, linear: Linear, constant: Measured, notes: list[Note], from_below: bool
    ) -> None:
        self.linears, self.constant, self.notes = [linear], constant, notes
        self._from_below = from_below

    def interval(self, primal: Primal) -> Interval:
        """Bound it without its constant. Collective."""
        (linear,) = self.linears
        return primal.interval(primal.adjoint(linear), linear.at_solution, self._from_below)
