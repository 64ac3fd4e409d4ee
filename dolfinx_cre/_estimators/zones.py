"""Narrow the bracket by solving again, in higher degrees, where it is wide.

θ² less the lower bound² is a sum over the cells, and a few of them usually hold most of it: at
singular corners, in boundary layers, or under rough loads. On such a zone, w is improved with its
values on the cut fixed, and σ̂ with its tractions there fixed. Both stay admissible.
"""

from dataclasses import dataclass, field

import numpy as np

from .. import _effort
from .._certify.bound import StressBound
from .._certify.lower_bound import ErrorField, solve_for_error
from .._certify.unresolved import is_resolved
from .._certify.width import is_round_off
from .._errors import CREError
from .._local.families import exact_cell_solver, highest_degree, plan_stresses
from .._mesh.exchange import largest, root_sum_square, total
from .._notes import Kind, Note, is_guaranteed
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._runtime import free_solvers, phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .._solvers.rough import RoughSolver
from .._tractions.springs import can_optimise_springs
from .setups import OptimalSetup


@dataclass
class Bracket:
    """Both bounds so far. Its methods are collective.

    Attributes:
        layers: the stress on the whole mesh, and then those that replace it in nested zones.
        error: the last w.
        lower: the lower bound.
        upper: θ without its nonlocal terms.
        notes: they tell of zones that broke down.
        has_settled: whether the last higher degree of w gained next to nothing.
    """

    layers: list[StressBound]
    error: ErrorField
    lower: float
    upper: float
    notes: list[Note] = field(default_factory=list)
    has_settled: bool = False

    @classmethod
    def of(cls, bound: StressBound, error: ErrorField) -> "Bracket":
        """Start from the two sides on the whole mesh."""
        return cls([bound], error, error.bound(), bound.local_part())

    @property
    def gap(self) -> float:
        """θ² less the lower bound²."""
        return self.upper**2 - self.lower**2

    def take_field(self, error: ErrorField) -> None:
        """Take a w that improves the last one on a zone."""
        lower = error.bound()
        self.has_settled = 0 < lower < (1 + _effort.SETTLED_FIELD) * self.lower
        self.error, self.lower = error, max(self.lower, lower)

    def take_stress(self, richer: StressBound) -> bool:
        """Take a stress on a zone of the last one if it is better and as proven, and say if so."""
        outer, mesh = self.layers[-1], richer.model.mesh
        replaced = outer.squares()[mesh.in_parent[mesh.owned]]
        gained = mesh.comm.allreduce(replaced.sum() - richer.squares().sum())
        is_as_proven = is_guaranteed(richer.notes) or not is_guaranteed(self.layers[0].notes)
        if not (is_as_proven and gained > 2 * self.upper * richer.nonlocal_term):
            return False
        self.upper = max(self.upper**2 - gained, 0) ** 0.5
        self.layers.append(richer)
        return True

    def note_breakdown(self, refusal: CREError) -> None:
        """Record that round-off has spoilt a high degree. What there is stays valid."""
        text = f"Higher degrees could have narrowed the bounds, but were given up. {refusal}"
        self.notes.append(Note(text, Kind.SKIPPED))


def zone_setup(zone: Loading, degree: int, tolerance: float) -> OptimalSetup:
    """Set up the stresses of a degree on a loading's zone. Collective."""
    plan = plan_stresses(zone.model, [zone.load], degree, is_lean=True)
    compact = _effort.may_round_stiffness(zone.model, tolerance)
    return OptimalSetup(exact_cell_solver(zone.model, plan, compact), is_reused=False)


def _remainders(bound: StressBound) -> float:
    """Give the loads' part of θ, which one more degree cuts sharply. Collective."""
    return root_sum_square(bound.model.comm, bound.oscillation.on_strain)


def _widest(model: CellModel, gaps: np.ndarray, left_out: float, most: float) -> np.ndarray:
    """Flag the cells with the largest gaps, until the rest sum to `left_out`, up to `most`."""
    top = largest(model.comm, gaps)
    with np.errstate(divide="ignore"):
        ranks = np.minimum(-3 * np.log2(gaps / top), 199).astype(int)
    sums, counts = (total(model.comm, np.bincount(ranks, x, 200) * 1.0) for x in (gaps, None))
    is_enough = sums.sum() - np.cumsum(sums) <= left_out
    is_enough[:-1] |= np.cumsum(counts)[1:] > most
    return ranks <= is_enough.argmax()


def _with_neighbours(model: CellModel, chosen: np.ndarray) -> np.ndarray:
    """Add the cells that share a vertex, so that the cut lies where both fields are good."""
    vertices = model.nodes(1)
    flags = np.broadcast_to(chosen[:, None, None], (len(chosen), vertices.list.shape[1], 1))
    return vertices.distribute(vertices.assemble(flags))[model.mesh.owned].any(axis=(1, 2))


def _choose(
    bound: StressBound, gaps: np.ndarray, left_out: float, most: float
) -> np.ndarray | None:
    """Flag the owned cells of a zone that has at most so many, or give None if there is none."""
    model, allowed = bound.model, is_resolved(bound.corrected.shifted)
    gaps, core = np.where(allowed & np.isfinite(gaps), gaps, 0), most
    while largest(model.comm, gaps) > 0 and core >= 1:
        widest = _widest(model, gaps, left_out, core)
        chosen = _with_neighbours(model, widest) & allowed
        count, taken = total(model.comm, np.array([chosen.sum(), widest.sum()]))
        if 0.7 * model.mesh.num_global < count and model.mesh.num_global <= most:
            return allowed
        if count <= most:
            return chosen
        core = min(core, taken) * min(most / count, 0.7)
    return None


def _richer_error(zone: Loading, degree: int, tolerance: float, outer: ErrorField) -> ErrorField:
    with phase("lower bound"):
        coarse = ContinuousSystem(zone.model, 1, FreeMotions(zone.model), holds_doubtful=True)
        solver = RoughSolver(zone.model, max(degree, outer.degree), coarse)
    return solve_for_error(zone, solver, tolerance, outer=outer)


def _raise_lower_bound(
    bracket: Bracket, chosen: np.ndarray, goal: float, tolerance: float, budget: float
) -> None:
    """Go on with w alone on some of its cells, while that is cheap and may reach the goal."""
    zone = bracket.error.loading
    is_cheap = _effort.is_polynomial(zone.load, zone.model.bilinear)
    while is_cheap and not bracket.has_settled and bracket.upper > goal * bracket.lower:
        model, degree, previous = zone.model, bracket.error.degree + 1, bracket.gap
        if degree > _effort.HIGHEST_FIELD_DEGREE:
            return
        count = model.comm.allreduce(int(chosen.sum()))
        budget -= count * _effort.field_seconds(model, zone.load, degree)
        if budget < 0 or model.reference.size(degree) > _effort.MOST_FIELD_NODES:
            return
        zone, chosen = zone.on(model.restrict(chosen)), chosen[chosen]
        try:
            bracket.take_field(_richer_error(zone, degree, tolerance, bracket.error))
        except CREError as refusal:
            return bracket.note_breakdown(refusal)
        if bracket.gap > (1 - _effort.LEAST_FIELD_GAIN) * previous:
            return


def _next_zone(bracket: Bracket, goal: float, most: float) -> np.ndarray | None:
    """Flag the cells of the last stress that hold most of the gap, if few enough do."""
    bound = bracket.layers[-1]
    gaps = bracket.error.gaps(bound)
    inside = bound.model.comm.allreduce(float(gaps.sum()))
    # The error lies between the bounds, and nearer to w's.
    allowed = (goal**2 - 1) * min(bracket.lower * bracket.upper, 1.5 * bracket.lower**2)
    left_out = _effort.LEFT_OUTSIDE * (allowed - max(bracket.gap - inside, 0))
    return _choose(bound, gaps, max(left_out, 0.1 * allowed), most)


def _add_zone(
    bracket: Bracket,
    chosen: np.ndarray,
    degree: int,
    goal: float,
    tolerance: float,
    whole: ContinuousSystem,
) -> bool:
    """Improve w on some cells, and then the stress if that is still needed. Say if it was."""
    outer = bracket.layers[-1]
    zone = outer.loading.on(outer.model.restrict(chosen))
    # w is cheaper than σ̂, so it runs ahead, unless σ̂ has to carry its springs' forces.
    is_tied = bracket.error.is_sprung and not can_optimise_springs(zone.model)
    ahead = 0 if is_tied else 1 + _effort.is_polynomial(zone.load, zone.model.bilinear)
    if bracket.has_settled and not is_tied:
        bracket.error = bracket.error.on(zone)
    else:
        bracket.take_field(_richer_error(zone, degree + ahead, tolerance, bracket.error))
    if bracket.upper <= goal * bracket.lower:
        return False
    setup = zone_setup(zone, degree, tolerance)
    residual, cut = setup.residual(zone.load, zone.solution), setup.cut_from(outer, whole)
    richer = setup.bound(zone, residual, 0.0, tolerance, lambda: bracket.error, cut)
    return bracket.take_stress(richer)


def narrow(
    bracket: Bracket, whole: ContinuousSystem, goal: float, tolerance: float, effort: float
) -> None:
    """Add zones until θ is at most `goal` times the lower bound, or that gains little. Collective.

    Args:
        bracket: the two sides on the whole mesh.
        whole: a(u, v) there, in the lowest degree.
        goal: a ratio above 1.
        tolerance: that of the solves.
        effort: the most time for the zones, over that of the whole mesh.
    """
    (bound,) = bracket.layers
    model, load = bound.model, bound.loading.load
    if bound.stress.shortfall is not None or is_round_off(bracket.upper, bound.loading):
        return
    degree, spent, budget = bound.stress.degree, 0.0, 0.0
    of_whole = model.mesh.num_global * _effort.stress_seconds(model, load, degree)[0]
    oscillates = _remainders(bound) > 0.1 * bracket.upper
    if goal < np.inf and oscillates:
        goal = min(goal, _effort.USUAL_BRACKET)
    highest = min(_effort.HIGHEST_STRESS_DEGREE, highest_degree(model))
    while bracket.upper > goal * bracket.lower and degree < highest:
        degree, previous = min(degree + _effort.DEGREE_STEP[model.mesh.dim], highest), bracket.gap
        each, once = _effort.stress_seconds(bracket.layers[-1].model, load, degree)
        budget = _effort.zone_seconds(effort, of_whole, bracket.lower, bracket.upper)
        if _remainders(bracket.layers[-1]) > bracket.lower:
            budget = max(budget, _effort.SECONDS_FOR_REMAINDERS)
        elif oscillates and len(bracket.layers) == 1:
            budget = max(budget, _effort.SECONDS_IF_WIDE)
        if (chosen := _next_zone(bracket, goal, (budget - spent - once) / each)) is None:
            break
        spent += once + each * model.comm.allreduce(int(chosen.sum()))
        try:
            with phase("zones"):
                is_taken = _add_zone(bracket, chosen, degree, goal, tolerance, whole)
        except CREError as refusal:
            bracket.note_breakdown(refusal)
            break
        free_solvers(model.comm)
        if not is_taken or bracket.gap > (1 - _effort.LEAST_GAIN) * previous:
            break
    chosen = np.ones(bracket.error.model.mesh.num_owned, dtype=bool)
    if bracket.error.model is model and bracket.upper > goal * bracket.lower:
        # No stress of a higher degree exists, or is affordable. The gap may still be w's.
        budget = _effort.zone_seconds(effort, of_whole, bracket.lower, bracket.upper)
        each = _effort.field_seconds(model, load, bracket.error.degree + 1)
        chosen = _next_zone(bracket, goal, budget / each)
    if chosen is not None:
        _raise_lower_bound(bracket, chosen, goal, tolerance, budget - spent)
