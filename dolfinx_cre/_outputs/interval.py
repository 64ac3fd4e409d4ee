"""Bounds of linear outputs, from the errors of the problem and of its adjoint."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._certify.bound import Bound, breakdown
from .._certify.faceting import output_shares
from .._certify.vetting import vet
from .._estimators.equilibrator import Equilibrator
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

_UNBALANCED_OUTPUT = (
    "The body around {} can move freely, and Q changes when it does (by {:.0e} of its size), so "
    "the output has no one value. Hold the body on facets, or bound a difference or a stress."
)
_UNBOUNDED = (
    "Not guaranteed: the output has a singularity that could not be bounded. Interpolate its "
    "formula into a Function."
)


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


def _hypercircle(
    primal: Bound, adjoint: Bound, remainder: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The ends for a(e, ẽ), and each cell's weight in the width.

    4 a(e, ẽ) = ‖s e + ẽ / s‖² - ‖s e - ẽ / s‖², and each square lies between 0 and its bound.
    With s² = θ̃ / θ, that is the hypercircle's centre ± θ θ̃ / 2. The part of the output that the
    adjoint's stress does not carry adds its norm to θ̃.
    """
    comm = primal.problem.comm
    left_out = root_sum_square(comm, remainder)
    sizes = _size(primal), _size(adjoint) + left_out
    if min(sizes) == 0:
        return 0.0, 0.0, np.zeros(primal.problem.mesh.num_owned)
    scale = np.sqrt(sizes[1] / sizes[0])
    nonlocal_term = scale * primal.nonlocal_term + (adjoint.nonlocal_term + left_out) / scale
    plus, minus = (primal.combined_squares(scale, adjoint, sign / scale) for sign in (1, -1))
    above, below = (
        (root_sum_square(comm, np.sqrt(x)) + nonlocal_term) ** 2 / 4 for x in (plus, minus)
    )
    weights = plus + minus
    if left_out:
        weights += 2 * remainder**2 * sizes[0] / left_out
    return -below, above, weights


class Primal:
    """The solution's own bound, and the set-up that all adjoint problems share. Collective.

    Attributes:
        error: θ, for the solution with its prescribed values imposed.
    """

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
        self._notes, self.error = self._bound.notes + vetted.notes, _size(self._bound)
        # Only then is the coarse matrix of the tractions that of a(u, v).
        is_plain = has_reference_tensors(problem) and problem.reference.is_simplex
        if is_plain and equilibrator.system.degree == problem.degree:
            system = equilibrator.system
        self._system = system or ContinuousSystem(problem, problem.degree, equilibrator.motions)

    def _adjoint(self, output: Linear) -> tuple[Bound, np.ndarray, np.ndarray, float]:
        """The adjoint's bound, z_h, z_h less the lifting, and the force on free motions."""
        problem, equilibrator, system = self.problem, self._equilibrator, self._system
        lifting, embedding = output.lifting, problem.reference.embedding
        start = lifting and problem.terminals.field(-lifting.values, lifting.degree)
        load = equilibrator.residual(output.form, start)
        imbalance = equilibrator.motions.imbalance(load, _UNBALANCED_OUTPUT)
        values = whole = system.dofmap.distribute(system.solve(system.forces(load), 1e-9))
        degree = problem.degree
        if start is not None:
            degree = start.degree
            whole = start.values + along_nodes(embedding(degree, problem.degree), values)
        residual = equilibrator.residual(output.form, problem.terminals.field(whole, degree))
        bound = equilibrator.bound(residual, output.form, imbalance)[0]
        return bound, values, along_nodes(embedding(problem.degree, degree), whole), imbalance

    def interval(self, output: Linear) -> Interval:
        """Q(u) = Q(uh) + R(z_h) + a(e, ẽ), whether or not uh and z_h are converged."""
        problem = self.problem
        adjoint, values, whole, imbalance = self._adjoint(output)
        base, base_error, is_proven = output.at_solution
        shift, shift_error, _ = work_on(self._residual, values, problem.degree)
        remainder = np.zeros(0) if output.remainder is None else output.remainder
        below, above, weights = _hypercircle(self._bound, adjoint, remainder)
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
            whole,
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
