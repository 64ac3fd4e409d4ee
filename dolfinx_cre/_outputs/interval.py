"""Bounds of linear outputs, from the errors of the problem and of its adjoint."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._certify.bound import Bound, breakdown
from .._certify.faceting import output_shares
from .._certify.lower_bound import ErrorField
from .._certify.vetting import vet
from .._estimators.equilibrator import Equilibrator
from .._estimators.zones import narrow
from .._expressions.leaves import Field
from .._mesh.cell_data import create_cell_field
from .._mesh.exchange import largest, root_sum_square
from .._mesh.reference import along_nodes
from .._problem.arguments import Arguments
from .._problem.energy import has_reference_tensors
from .._problem.forms import Form
from .._problem.problem import Problem
from .._problem.residual import Residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .linear import Linear, Measured, residual_on, work_on
from .result import OutputBound
from .richer import Approximation, RicherSpace

_UNBALANCED_OUTPUT = (
    "The body around {} can move freely, and Q changes when it does (by {:.0e} of its size), so "
    "the output has no one value. Hold the body on facets, or bound a difference or a stress."
)
_UNBOUNDED = (
    "Not guaranteed: the output has a singularity that could not be bounded. Interpolate its "
    "formula into a Function."
)
# Below this share of θ, the error that is left is too uncertain to balance two problems by.
_LEAST_LEFT = 0.1
# The share of θ² that its difference from a lower bound keeps, for the round-off in both.
_CANCELLATION = 1e-8
# An output is rough if its oscillation is this share of θ̃. Zones then work towards this bracket,
# for at most this many times the cost of the whole mesh.
_ROUGH, _ZONES_GOAL, _ZONES_EFFORT = 0.4, 1.005, 2.0


class Interval(NamedTuple):
    """The ends for an output.

    Attributes:
        notes: those that the solution's own bound does not have.
        shares: (owned cells,): they add up to the width.
        adjoint: (cells, nodes, components): its solution, in the degree of uh.
    """

    lower: float
    upper: float
    guaranteed: bool
    notes: list[str]
    shares: np.ndarray
    adjoint: np.ndarray


class Adjoint(NamedTuple):
    """The solved problem a(v, z) = Q(v) − Q(0).

    Attributes:
        values: (cells, nodes, components): z_h.
        whole: z_h less the output's lifting.
        drift: how much Q is uncertain by on a field of unit size, as it changes a little under a
            free motion.
    """

    output: Linear
    bound: Bound
    values: np.ndarray
    whole: Field
    drift: float


class Improved(NamedTuple):
    """u⁺ = uh + w, in one degree more.

    Attributes:
        error: θ⁺, which is at least ‖u − u⁺‖.
        weights: (owned cells,): where that comes from.
    """

    solution: Field
    error: float
    weights: np.ndarray


def _gaps(squares: np.ndarray, energies: np.ndarray, share: float) -> np.ndarray:
    """Where the gap lies between two bounds that differ by this share of the upper one.

    Cell by cell they differ by more than that, and both ways.
    """
    return np.maximum(squares - energies, 0) + share * squares


def _size(bound: Bound) -> float:
    return root_sum_square(bound.problem.comm, np.sqrt(bound.squares())) + bound.nonlocal_term


class Primal:
    """The solution's own bound, and the set-up that all adjoint problems share. Collective."""

    def __init__(
        self,
        arguments: Arguments,
        problem: Problem,
        loads: Sequence[Form],
        tolerance: float,
        system: ContinuousSystem | None = None,
    ) -> None:
        """`loads` are the outputs' forms, and `system` is a(u, v) on the space of uh if at hand."""
        self.problem, self._tolerance = problem, tolerance
        self._equilibrator = equilibrator = Equilibrator(problem, [problem.load, *loads], tolerance)
        self._residual = equilibrator.residual(problem.load, problem.solution)
        vetted = vet(arguments, self._residual, equilibrator.system)
        self._bound = equilibrator.bound(
            self._residual, problem.load, problem.solution, vetted.imbalance
        )[0]
        self._notes, self._norm = self._bound.notes + vetted.notes, vetted.norm
        # Only then is the coarse matrix of the tractions that of a(u, v).
        is_plain = has_reference_tensors(problem) and problem.reference.is_simplex
        if is_plain and equilibrator.system.degree == problem.degree:
            system = equilibrator.system
        self._system = system or ContinuousSystem(problem, problem.degree, equilibrator.motions)

    @functools.cached_property
    def _richer(self) -> tuple[RicherSpace, Approximation]:
        space = RicherSpace(self._equilibrator.system)
        return space, space.approximate(self.problem.load, self.problem.solution)

    @functools.cached_property
    def improved(self) -> Improved:
        """By ‖e − w‖² = ‖e‖² − 2 R(w) + ‖w‖², the error of uh + w has a bound too."""
        problem, (space, error) = self.problem, self._richer
        raised = problem.reference.embedding(space.degree, problem.degree)
        values = along_nodes(raised, problem.solution.values) + error.values
        square, (gain, energies) = _size(self._bound) ** 2, space.gain([(1.0, error)])
        # A mere estimate of θ may be as low as the lower bound, which would leave no width.
        left = max(square - gain * self._bound.guaranteed, 0) + _CANCELLATION * square
        weights = _gaps(self._bound.squares(), energies, left / square if square else 0)
        return Improved(problem.field(values, space.degree), left**0.5, weights)

    @functools.cached_property
    def _improved_residual(self) -> Residual:
        return residual_on(self.problem, self.improved.solution, self.problem.degree)

    def adjoint(self, output: Linear) -> Adjoint:
        """Solve for z_h in the space of uh, and bound its error."""
        problem, equilibrator, system = self.problem, self._equilibrator, self._system
        lifting, field = output.lifting, problem.field
        start = None if lifting is None else field(-lifting.values, lifting.degree)
        load = equilibrator.residual(output.form, start)
        imbalance = equilibrator.motions.imbalance(load, _UNBALANCED_OUTPUT)
        values = system.dofmap.distribute(system.solve(system.forces(load), 1e-9))
        whole = field(values, problem.degree)
        if start is not None:
            raised = along_nodes(problem.reference.embedding(start.degree, problem.degree), values)
            whole = field(start.values + raised, start.degree)
        if problem.has_lower_order or not has_reference_tensors(problem):
            residual = equilibrator.residual(output.form, whole)
        else:  # z_h adds no remainder that could cancel the output's, which may be costly
            residual = load + equilibrator.residual(None, field(values, problem.degree))
        bound = equilibrator.bound(residual, output.form, whole, imbalance)[0]
        return Adjoint(output, bound, values, whole, imbalance * problem.components**2)

    def _product(
        self, adjoint: Bound, error: Approximation | None
    ) -> tuple[float, float, np.ndarray]:
        """The ends for a(e, ẽ), and each cell's weight in the width.

        4 a(e, ẽ) = ‖s e + ẽ / s‖² - ‖s e - ẽ / s‖², and each square lies between 0 and its bound.
        With s² = θ̃ / θ, that is the hypercircle's centre ± θ θ̃ / 2. An approximation of the
        adjoint's `error` raises the 0 to a lower bound, and leaves only the gaps between bounds.
        """
        primal, comm = self._bound, self.problem.comm
        sizes = np.array([_size(primal), _size(adjoint)])
        if sizes.min() == 0:
            return 0.0, 0.0, np.zeros(self.problem.mesh.num_owned)
        if error is not None:
            found = np.array([self._richer[1].energy, error.energy]) / sizes**2
            sizes *= np.sqrt(np.clip(1 - found, _LEAST_LEFT**2, 1))
        scale = np.sqrt(sizes[1] / sizes[0])
        nonlocal_term = scale * primal.nonlocal_term + adjoint.nonlocal_term / scale
        least, most, weights = np.zeros(2), np.zeros(2), np.zeros(self.problem.mesh.num_owned)
        for k, sign in enumerate((1, -1)):
            x = primal.combined_squares(scale, adjoint, sign / scale)
            most[k] = (root_sum_square(comm, np.sqrt(x)) + nonlocal_term) ** 2
            if error is not None and most[k] > 0:
                space, own = self._richer
                gain, energies = space.gain([(scale, own), (sign / scale, error)])
                least[k] = np.clip(gain, 0, most[k]) * (1 - _CANCELLATION)
                x = _gaps(x, energies, 1 - least[k] / most[k])
            weights += x
        return (least[0] - most[1]) / 4, (most[0] - least[1]) / 4, weights

    def interval(self, adjoint: Adjoint, from_below: bool) -> Interval:
        """Q(u) = Q(uh) + R(z_h) + a(e, ẽ), whether or not uh and z_h are converged.

        The errors may be bounded `from_below` too, which takes a solve in a richer space.
        """
        error = None
        if from_below and self._bound.guaranteed and adjoint.bound.guaranteed:
            error = self._richer[0].approximate(adjoint.output.form, adjoint.whole)
        below, above, weights = self._product(adjoint.bound, error)
        rest = root_sum_square(self.problem.comm, np.array(adjoint.bound.oscillation))
        if (
            self._bound.guaranteed
            and adjoint.bound.guaranteed
            and rest > _ROUGH * _size(adjoint.bound)
        ):
            centre, radius = self._product_by_zones(adjoint)
            below, above = max(below, centre - radius), min(above, centre + radius)
        residual = residual_on(self.problem, self.problem.solution, self.problem.degree)
        return self._interval(adjoint, adjoint.output.at_solution, residual, below, above, weights)

    @functools.cached_property
    def _zones(self) -> tuple[ErrorField, float]:
        """A w that follows the error into its singular corners, and a bound of ‖e − w‖."""
        problem, system, tolerance = self.problem, self._equilibrator.system, self._tolerance
        with phase("lower bound"):
            error = ErrorField(problem, problem.degree + 1, system, tolerance, known=self._residual)
        found = narrow(
            self._bound, error, system, self._norm, _ZONES_GOAL, tolerance, _ZONES_EFFORT
        )
        bounds = [self._bound, *(zone for zone, _ in found.zones)]
        square = (found.upper + sum(x.nonlocal_term for x in bounds)) ** 2
        return found.error, (max(square - found.error.gain(), 0) + _CANCELLATION * square) ** 0.5

    def _product_by_zones(self, adjoint: Adjoint) -> tuple[float, float]:
        """The centre and radius of a(e, ẽ) = R̃(w) + a(e − w, ẽ).

        An output that is rough inside cells has an ẽ that no stress on the mesh can follow. So the
        other factor has to be small.
        """
        (error, left), residual = self._zones, adjoint.bound.corrected.shifted
        centre, missed = error.work_of(adjoint.output.form, adjoint.whole, residual)
        return centre, missed + adjoint.drift * error.largest + left * _size(adjoint.bound)

    def rough_interval(self, adjoint: Adjoint, at_improved: Measured) -> Interval:
        """Q(u) = Q(u⁺) + R⁺(z_h) ± θ⁺ θ̃, which costs next to nothing."""
        comm, improved = self.problem.comm, self.improved
        product, weights = improved.error * _size(adjoint.bound), np.zeros_like(improved.weights)
        for part in (improved.weights, adjoint.bound.squares()):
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
        """From a field's output and residual, and the ends for its error's product with ẽ."""
        problem, (_, bound, values, whole, drift) = self.problem, adjoint
        base, base_error, is_proven = start
        shift, shift_error, _ = work_on(residual, values, problem.degree)
        drift *= largest(problem.comm, problem.solution.values)
        quadrature_error = base_error + shift_error + drift
        lower = base + shift + below - quadrature_error
        upper = base + shift + above + quadrature_error
        if not np.isfinite(upper - lower):
            raise breakdown(problem, "the interval is not finite")
        summed = problem.comm.allreduce(float(weights.sum()))
        notes = [f"For the output: {x}" for x in bound.notes if x not in self._bound.notes]
        return Interval(
            float(lower),
            float(upper),
            self._bound.guaranteed and bound.guaranteed and is_proven,
            notes if is_proven else [*notes, _UNBOUNDED],
            weights * ((upper - lower) / summed if summed else 0),
            along_nodes(problem.reference.embedding(problem.degree, whole.degree), whole.values),
        )

    def result(self, interval: Interval, first_notes: Sequence[str] = ()) -> OutputBound:
        """What the user gets."""
        problem, (lower, upper, *_) = self.problem, interval
        faceting, faceting_notes = output_shares(problem, interval.adjoint, (upper - lower) / 2)
        return OutputBound(
            lower,
            upper,
            (lower + upper) / 2,
            interval.guaranteed,
            (*first_notes, *self._notes, *interval.notes, *faceting_notes),
            create_cell_field(problem.mesh.msh, np.sqrt(interval.shares), "output_indicator"),
            faceting,
            _problem=problem,
        )
