"""Narrow the bracket by solving again, in higher degrees, where it is wide.

θ² less the lower bound² is a sum over the cells, and a few of them usually hold most of it: at
singular corners, in boundary layers, or under rough loads. On such a zone, w is improved with its
values on the cut fixed, and σ̂ with its tractions there fixed. Both stay admissible.
"""

from dataclasses import dataclass, field

import numpy as np

from .._certify.bound import Bound
from .._certify.lower_bound import ErrorField
from .._certify.unresolved import is_resolved
from .._errors import CREError
from .._expressions.graph import common_degree
from .._fields.tractions import Tractions
from .._local.families import highest_degree
from .._mesh.exchange import largest, root_sum_square, total
from .._problem.forms import Form
from .._problem.problem import Problem
from .._runtime import free_solvers, phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .._tractions.springs import can_optimise_springs
from .equilibrator import Equilibrator

USUAL_GOAL = 1.1
# How far each zone raises the stress's degree, by dimension, and how far it may go.
_STEP, _HIGHEST_DEGREE = {2: 2, 3: 1}, 8
# w goes on alone up to this degree, and this many nodes in a cell: their tables grow fast.
_HIGHEST_FIELD_DEGREE, _MOST_FIELD_NODES = 14, 512
# The share of the gap that may remain, which a zone leaves to the cells outside it.
_LEFT_OUTSIDE = 0.6
# The seconds that the zones may always take, for a bracket of up to 1.25, and of 6 or more.
_LEAST_BUDGET = 0.2, 3.0
# The same while the loads' remainders exceed the lower bound. Each degree cuts them about tenfold.
_BUDGET_FOR_REMAINDERS = 30.0
# A zone that closes less of the gap than this is the last; and the same for a step of w alone.
_LEAST_GAIN, _LEAST_FIELD_GAIN = 0.15, 0.04


@dataclass
class Bracket:
    """Both bounds so far.

    Attributes:
        error: the last w.
        lower: the lower bound.
        upper: θ without its nonlocal terms.
        zones: each lies inside the one before, and replaces its stress there.
    """

    error: ErrorField
    lower: float
    upper: float
    zones: list[tuple[Bound, Tractions]] = field(default_factory=list)

    @property
    def gap(self) -> float:
        """θ² less the lower bound²."""
        return self.upper**2 - self.lower**2


def _is_polynomial(*forms: Form) -> bool:
    """Whether all data are, on affine cells. Others take long to project on a high degree."""
    nodes = [
        node for form in forms for terms in (form.cells, form.sides) for node in terms.values()
    ]
    return common_degree(nodes, affine=True) is not None


def _seconds(problem: Problem, degree: int) -> tuple[float, float]:
    """About what a stress of a degree costs for each cell, and to set its element up. Collective.

    They are modelled and not measured, so that the result does not depend on the processor.
    """
    mesh, reference = problem.mesh, problem.reference
    unknowns = reference.size(degree) * 3 ** (mesh.dim - 1)
    plain = 3e-8 * unknowns**2 * (1 if reference.is_simplex else 3)
    counts = [len(problem.bending.cells), (problem.material.coercivity < 1).sum()]
    bent, graded = total(problem.comm, np.array(counts)) / mesh.num_global
    graded *= degree > problem.degree
    factor = 1 + 5 * (mesh.dim - 1) * bent + unknowns / 50 * graded
    factor += 3 * (not _is_polynomial(problem.load))
    factor += 3**mesh.dim * (not _is_polynomial(problem.bilinear))
    return plain * factor, 100 * plain


def _field_seconds(problem: Problem, degree: int) -> float:
    """The same for w, for each cell. Collective."""
    return _seconds(problem, max(degree - 3, 1))[0]


def _remainders(bound: Bound) -> float:
    """The loads' part of θ, which one more degree cuts sharply. Collective."""
    return root_sum_square(bound.problem.comm, bound.oscillation.on_strain)


def _widest(problem: Problem, gaps: np.ndarray, left_out: float, most: float) -> np.ndarray:
    """The cells with the largest gaps, until the rest sum to `left_out` or there are `most`."""
    top = largest(problem.comm, gaps)
    with np.errstate(divide="ignore"):
        ranks = np.minimum(-3 * np.log2(gaps / top), 199).astype(int)
    sums, counts = (total(problem.comm, np.bincount(ranks, x, 200) * 1.0) for x in (gaps, None))
    is_enough = sums.sum() - np.cumsum(sums) <= left_out
    is_enough[:-1] |= np.cumsum(counts)[1:] > most
    return ranks <= is_enough.argmax()


def _with_neighbours(problem: Problem, chosen: np.ndarray) -> np.ndarray:
    """Add the cells that share a vertex, so that the cut lies where both fields are good."""
    vertices = problem.nodes(1)
    flags = np.broadcast_to(chosen[:, None, None], (len(chosen), vertices.list.shape[1], 1))
    return vertices.distribute(vertices.assemble(flags))[problem.mesh.owned].any(axis=(1, 2))


def _choose(bound: Bound, gaps: np.ndarray, left_out: float, most: float) -> np.ndarray | None:
    """(owned cells,): a zone of at most so many cells, or None."""
    problem, allowed = bound.problem, is_resolved(bound.corrected.shifted)
    gaps, core = np.where(allowed & np.isfinite(gaps), gaps, 0), most
    while largest(problem.comm, gaps) > 0 and core >= 1:
        widest = _widest(problem, gaps, left_out, core)
        chosen = _with_neighbours(problem, widest) & allowed
        count, taken = total(problem.comm, np.array([chosen.sum(), widest.sum()]))
        if 0.7 * problem.mesh.num_global < count and problem.mesh.num_global <= most:
            return allowed
        if count <= most:
            return chosen
        core = min(core, taken) * min(most / count, 0.7)
    return None


def _richer_error(zone: Problem, degree: int, tolerance: float, outer: ErrorField) -> ErrorField:
    with phase("lower bound"):
        coarse = ContinuousSystem(zone, 1, FreeMotions(zone), holds_doubtful=True)
        return ErrorField(zone, max(degree, outer.degree), coarse, tolerance, outer)


def _raise_lower_bound(
    bracket: Bracket, chosen: np.ndarray, norm: float, goal: float, tolerance: float, budget: float
) -> None:
    """Go on with w alone on some of its cells, while that is cheap and may reach the goal."""
    zone = bracket.error.problem
    is_cheap = _is_polynomial(zone.load, zone.bilinear)
    while (
        is_cheap
        and bracket.upper > goal * bracket.lower
        and bracket.error.degree < _HIGHEST_FIELD_DEGREE
    ):
        degree, previous = bracket.error.degree + 1, bracket.gap
        budget -= zone.comm.allreduce(int(chosen.sum())) * _field_seconds(zone, degree)
        if budget < 0 or zone.reference.size(degree) > _MOST_FIELD_NODES:
            return
        zone, chosen = zone.zone(chosen), chosen[chosen]
        try:
            bracket.error = _richer_error(zone, degree, tolerance, bracket.error)
        except CREError:
            return
        bracket.lower = max(bracket.lower, bracket.error.bound(norm))
        if bracket.gap > (1 - _LEAST_FIELD_GAIN) * previous:
            return


def narrow(
    bound: Bound,
    error: ErrorField,
    whole: ContinuousSystem,
    norm: float,
    goal: float,
    tolerance: float,
    effort: float,
) -> Bracket:
    """Add zones until θ is at most `goal` times the lower bound, or that gains little. Collective.

    Args:
        bound, error: the two sides on the whole mesh.
        whole: a(u, v) there, in the lowest degree.
        norm: the solution's energy norm.
        goal: above 1.
        tolerance: that of the solves.
        effort: the most time for the zones, over that of the whole mesh.
    """
    problem, dim = bound.problem, bound.problem.mesh.dim
    bracket = Bracket(error, error.bound(norm), bound.local_part())
    if bound.stress.shortfall is not None or bracket.upper <= 1e-9 * norm:
        return bracket
    degree, guaranteed = bound.stress.degree, bound.guaranteed
    of_whole = problem.mesh.num_global * _seconds(problem, degree)[0]
    spent = budget = 0.0
    oscillates = _remainders(bound) > 0.1 * bracket.upper
    if goal < np.inf and oscillates:
        goal = min(goal, USUAL_GOAL)

    def seconds_allowed() -> float:
        width = bracket.upper / max(bracket.lower, 1e-3 * bracket.upper)
        return effort * max(of_whole, float(np.interp(width, (1.25, 6), _LEAST_BUDGET)))

    def next_zone(most: float) -> np.ndarray | None:
        gaps = error.gaps(bound)
        inside = problem.comm.allreduce(float(gaps.sum()))
        # The error lies between the bounds, and nearer to w's.
        allowed = (goal**2 - 1) * min(bracket.lower * bracket.upper, 1.5 * bracket.lower**2)
        left_out = _LEFT_OUTSIDE * (allowed - max(bracket.gap - inside, 0))
        return _choose(bound, gaps, max(left_out, 0.1 * allowed), most)

    highest = min(_HIGHEST_DEGREE, highest_degree(problem))
    while bracket.upper > goal * bracket.lower and degree < highest:
        degree, previous = min(degree + _STEP[dim], highest), bracket.gap
        budget, (each, once) = seconds_allowed(), _seconds(bound.problem, degree)
        if _remainders(bound) > bracket.lower:
            budget = max(budget, _BUDGET_FOR_REMAINDERS)
        elif oscillates and not bracket.zones:
            budget = max(budget, _LEAST_BUDGET[1])
        chosen = next_zone((budget - spent - once) / each)
        if chosen is None:
            break
        spent += once + each * problem.comm.allreduce(int(chosen.sum()))
        try:
            with phase("zones"):
                zone = bound.problem.zone(chosen)
                # w is cheaper than σ̂, so it runs ahead, unless σ̂ has to carry its springs' forces.
                is_tied = error.is_sprung and not can_optimise_springs(zone)
                ahead = 0 if is_tied else 1 + _is_polynomial(zone.load, zone.bilinear)
                error = _richer_error(zone, degree + ahead, tolerance, error)
                bracket.error, bracket.lower = error, max(bracket.lower, error.bound(norm))
                if bracket.upper <= goal * bracket.lower:
                    break
                equilibrator = Equilibrator(zone, [zone.load], tolerance, degree)
                richer, tractions = equilibrator.zone_bound(bound, error, whole)
        except CREError:  # round-off has spoilt a high degree, and what there is stays valid
            break
        gained = problem.comm.allreduce(bound.squares()[chosen].sum() - richer.squares().sum())
        if richer.guaranteed < guaranteed or not gained > 2 * bracket.upper * richer.nonlocal_term:
            break
        bound, bracket.upper = richer, max(bracket.upper**2 - gained, 0) ** 0.5
        bracket.zones.append((richer, tractions))
        free_solvers(problem.comm)
        if bracket.gap > (1 - _LEAST_GAIN) * previous:
            break
    chosen = np.ones(bracket.error.problem.mesh.num_owned, dtype=bool)
    if bracket.error.problem is problem:
        # No stress of a higher degree exists, or is affordable. The gap may still be w's.
        budget, each = seconds_allowed(), _field_seconds(problem, error.degree + 1)
        chosen = next_zone(budget / each) if bracket.upper > goal * bracket.lower else None
    if chosen is not None:
        _raise_lower_bound(bracket, chosen, norm, goal, tolerance, budget - spent)
    return bracket
