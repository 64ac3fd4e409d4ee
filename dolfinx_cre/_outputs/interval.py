"""Bounds of linear outputs, from the errors of the problem and of its adjoint."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._certify.bound import Bound, breakdown
from .._certify.faceting import output_shares
from .._certify.vetting import vet
from .._estimators.equilibrator import Equilibrator
from .._expressions.leaves import Field
from .._mesh.cell_data import create_cell_field
from .._mesh.exchange import largest, root_sum_square
from .._mesh.reference import along_nodes
from .._problem.arguments import Arguments
from .._problem.energy import has_reference_tensors
from .._problem.forms import Form
from .._problem.problem import Problem
from .._solvers.continuous import ContinuousSystem
from .linear import Linear, work_on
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
        self.problem = problem
        self._equilibrator = equilibrator = Equilibrator(problem, [problem.load, *loads], tolerance)
        self._residual = equilibrator.residual(problem.load, problem.solution)
        vetted = vet(arguments, self._residual, equilibrator.system)
        self._bound = equilibrator.bound(self._residual, problem.load, vetted.imbalance)[0]
        self._notes = self._bound.notes + vetted.notes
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
    def improved(self) -> tuple[Field, float]:
        """uh + w in one degree more, and a bound of its error."""
        problem, (space, error) = self.problem, self._richer
        raised = problem.reference.embedding(space.degree, problem.degree)
        values = along_nodes(raised, problem.solution.values) + error.values
        square = _size(self._bound) ** 2
        left = max(square - space.gain([(1.0, error)])[0], 0) + _CANCELLATION * square
        return problem.terminals.field(values, space.degree), left**0.5

    def _adjoint(self, output: Linear) -> tuple[Bound, np.ndarray, Field, float]:
        """The adjoint's bound, z_h, z_h less the lifting, and the force on free motions."""
        problem, equilibrator, system = self.problem, self._equilibrator, self._system
        lifting, field = output.lifting, problem.terminals.field
        start = None if lifting is None else field(-lifting.values, lifting.degree)
        load = equilibrator.residual(output.form, start)
        imbalance = equilibrator.motions.imbalance(load, _UNBALANCED_OUTPUT)
        values = system.dofmap.distribute(system.solve(system.forces(load), 1e-9))
        whole = field(values, problem.degree)
        if start is not None:
            raised = along_nodes(problem.reference.embedding(start.degree, problem.degree), values)
            whole = field(start.values + raised, start.degree)
        residual = equilibrator.residual(output.form, whole)
        return equilibrator.bound(residual, output.form, imbalance)[0], values, whole, imbalance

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
        least, most, weights = [0.0, 0.0], [], np.zeros(self.problem.mesh.num_owned)
        for k, sign in enumerate((1, -1)):
            x = primal.combined_squares(scale, adjoint, sign / scale)
            most.append((root_sum_square(comm, np.sqrt(x)) + nonlocal_term) ** 2)
            if error is not None and most[k] > 0:
                space, own = self._richer
                gain, energies = space.gain([(scale, own), (sign / scale, error)])
                least[k] = np.clip(gain, 0, (1 - _CANCELLATION) * most[k])
                # Cell by cell, the two bounds differ by more than their gap, and both ways.
                x = np.maximum(x - energies, 0) + x * (1 - least[k] / most[k])
            weights += x
        return (least[0] - most[1]) / 4, (most[0] - least[1]) / 4, weights

    def interval(self, output: Linear, narrow: bool) -> Interval:
        """Q(u) = Q(uh) + R(z_h) + a(e, ẽ), whether or not uh and z_h are converged.

        With `narrow`, the errors are bounded from below too, which takes a solve in a richer space.
        """
        problem, error = self.problem, None
        adjoint, values, whole, imbalance = self._adjoint(output)
        # A mere estimate of θ may be as low as the lower bound, which would leave no width.
        if narrow and self._bound.guaranteed and adjoint.guaranteed:
            error = self._richer[0].approximate(output.form, whole)
        base, base_error, is_proven = output.at_solution
        shift, shift_error, _ = work_on(self._residual, values, problem.degree)
        below, above, weights = self._product(adjoint, error)
        # What little Q changes under a free motion makes Q(u) uncertain by as much.
        drift = imbalance * problem.components**2 * largest(problem.comm, problem.solution.values)
        quadrature_error = base_error + shift_error + drift
        lower = base + shift + below - quadrature_error
        upper = base + shift + above + quadrature_error
        if not np.isfinite(upper - lower):
            raise breakdown(problem, "the interval is not finite")
        summed = problem.comm.allreduce(float(weights.sum()))
        notes = [f"For the output: {x}" for x in adjoint.notes if x not in self._bound.notes]
        return Interval(
            float(lower),
            float(upper),
            self._bound.guaranteed and adjoint.guaranteed and is_proven,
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
        )
