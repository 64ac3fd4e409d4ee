"""What `adapt` refines for: how each step is bounded, whether it is enough, and where it is not."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from .._calls import estimate, only_case
from .._certify.bound import CANCELLED
from .._effort import DEFAULT_TOLERANCE
from .._errors import InputError
from .._estimators.cases import Case
from .._mesh.cell_data import create_cell_field, owned_cell_values
from .._model import LoadCase
from .._notes import Kind
from .._outputs.requests import PeakRequest, Target, check_spread
from .._outputs.result import OutputBound, PointBound
from .._outputs.study import Study
from .._problem.arguments import NamedSupports, check_arguments
from .._result import Result
from .gaps import measured_gaps
from .history import PointStep, Reason, Step
from .planning import Demand
from .points import PointNeed, point_need
from .posed import Posed
from .refinement import TaggedMesh
from .ridge import Stay
from .settling import Settling
from .snapping import Snap

# No output counts for more in the marking than one that is this many times too wide.
_MOST_EXCESS = 100.0

Estimator = Callable[..., Any]
Widths = float | Sequence[float]


class Verdict(NamedTuple):
    """What one step has reached.

    Attributes:
        result: what the user gets.
        bounds: the same as a list.
        reason: why the run may stop here, if it may.
        indicators: where to mark cells; None if there is such a reason, or if `points` say all.
        demands: those of all bounds that miss their targets.
        points: the needs of those at points, whose refinement is planned and not marked.
        is_cut_short: whether more work on this mesh would narrow an interval, though not enough.
        is_at_zero: whether a relative target is a share of what may be zero.
    """

    result: Any
    bounds: list
    step: Step
    reason: Reason | None
    indicators: fem.Function | None = None
    demands: Sequence[Demand] = ()
    points: Sequence[PointNeed] = ()
    is_cut_short: bool = False
    is_at_zero: bool = False


def _run(estimator: Estimator, problem: Sequence, supports: NamedSupports | None) -> Result:
    result = estimator(*problem, **({} if supports is None else {"supports": supports}))
    result = result.estimate() if hasattr(result, "estimate") else result
    if not isinstance(result, Result):
        raise InputError(
            "estimator must be cre.estimate, cre.EET, cre.EESPT or cre.SPET, or a function of "
            f"(a, L, uh, bcs) that returns what they do. It returned a {type(result).__name__}."
        )
    return result


class EnergyGoal:
    """A relative error in the energy norm, for each load case."""

    has_outputs = False
    advice_at_zero = (
        "The body seems to have no stress, so its error may never be a small share of that. Give "
        "outputs and an output_width in place of tolerance."
    )

    def __init__(self, tolerance: float, estimator: Estimator | None) -> None:
        self._tolerance, self._estimator = tolerance, estimator or estimate

    def judge(self, posed: Posed, tagged: TaggedMesh, is_last: bool) -> Verdict:
        """Bound the error of what `solve` returned. Collective."""
        results = [case.estimate() for case in posed.cases]
        results = results or [_run(self._estimator, posed.arguments, tagged.supports)]
        shares = np.array([x.relative_error for x in results])
        worst, guaranteed = results[shares.argmax()], all(x.guaranteed for x in results)
        step = Step(*posed.sizes, worst.error, guaranteed, worst.relative_error)
        result, is_open = (
            results if posed.has_several_cases else results[0],
            shares > self._tolerance,
        )
        if not is_open.any():
            return Verdict(result, results, step, "tolerance")
        if self._tolerance > 0:
            is_open &= [x.error > CANCELLED * x._loading.gross_sizes[1] for x in results]
        if not is_open.any():
            return Verdict(result, results, step, "round_off")
        weights = is_open * np.minimum(shares, _MOST_EXCESS * shares[is_open].min()).clip(max=1e9)
        indicators = _combined(results, [x.error**2 for x in results], weights**2)
        notes = [x for k in np.flatnonzero(is_open) for x in results[k]._notes]
        is_at_zero = self._tolerance > 0 and any(x.kind is Kind.NO_STRESS for x in notes)
        reductions = (self._tolerance / shares.clip(1e-100)) ** 2
        demands = [_demand(results[k], reductions[k]) for k in np.flatnonzero(is_open)]
        return Verdict(result, results, step, None, indicators, demands, is_at_zero=is_at_zero)


class OutputGoal:
    """A width for the interval of each output, in each load case."""

    has_outputs = True
    advice_at_zero = (
        "An output's interval keeps holding zero. If the output is zero, as by symmetry, no mesh "
        "meets a relative_width. Give an output_width too, in the output's units."
    )

    def __init__(
        self,
        widths: dict[Reason, np.ndarray],
        estimator: Estimator | None,
        spread: bool | float,
        snap: Snap | None,
    ) -> None:
        self._widths, self._estimator, self._spread, self._snap = widths, estimator, spread, snap
        self._settling: defaultdict[tuple[int, int], Settling] = defaultdict(Settling)
        # The point and the radius of each peak that the last mesh was fine enough for.
        self._places: dict[tuple[int, int], tuple[tuple[float, ...], float]] = {}

    def _targets(self, count: int) -> list[Target]:
        """Give the target of each of so many outputs."""
        if count == 0 or any(x.shape not in ((), (count,)) for x in self._widths.values()):
            raise InputError(
                f"solve returned {count} outputs. Return at least one, and give one width for "
                "all, or a list with a width for each."
            )
        absolute, relative = (
            np.broadcast_to(self._widths.get(name, 0.0), count).tolist()
            for name in ("output_width", "relative_width")
        )
        return [Target(*pair) for pair in zip(absolute, relative, strict=True)]

    def _bound(
        self, number: int, case: LoadCase, outputs: Sequence, tagged: TaggedMesh, is_last: bool
    ) -> list[tuple[OutputBound, PointNeed | None]]:
        """Bound the outputs of the load case with this number, and say what its points need."""
        settling = [self._settling[number, k] for k in range(len(outputs))]
        asked = [own.request(output) for own, output in zip(settling, outputs, strict=True)]
        targets = self._targets(len(outputs))
        with case._running():
            spread_case = case._case.with_forces_spread(self._spread)
            # If the reach shrank with the cells, the energy would grow from step to step.
            widths = [x.spread.width for x in spread_case.terms if x.spread is not None]
            self._spread = max(widths, default=self._spread)
            with measured_gaps(spread_case, tagged, self._snap):
                study = Study(spread_case, DEFAULT_TOLERANCE)
                bounds, needs = self._bound_in(study, spread_case, number, asked, targets, is_last)
        bounds = [own.follow(bound) for own, bound in zip(settling, bounds, strict=True)]
        return list(zip(bounds, needs, strict=True))

    def _bound_in(
        self,
        study: Study,
        case: Case,
        number: int,
        asked: list,
        targets: list[Target],
        is_last: bool,
    ) -> tuple[list[OutputBound], list[PointNeed | None]]:
        """Bound outputs in a study, with each peak in its last place if that still serves."""
        rivals = {k: study._place(x)[1] for k, x in enumerate(asked) if isinstance(x, PeakRequest)}
        stays = {
            k: Stay(case.workspace.model, asked[k], found, targets[k], last)
            for k, found in rivals.items()
            if found is not None and (last := self._places.pop((number, k), None))
        }
        requests = [stays[k].request if k in stays else x for k, x in enumerate(asked)]
        bounds = study.bound_towards(requests, targets, not is_last)
        needs: list[PointNeed | None] = [None] * len(bounds)
        for k, bound in enumerate(bounds):
            if isinstance(bound, PointBound):
                bounds[k] = bound = stays[k].for_whole_face(bound) if k in stays else bound
                needs[k] = need = point_need(bound, asked[k], targets[k], rivals.get(k))
                if k in rivals and need.has_radius:
                    self._places[number, k] = bound.point, bound.radius
        return bounds, needs

    def judge(self, posed: Posed, tagged: TaggedMesh, is_last: bool) -> Verdict:
        """Bound the outputs; before the last step, only as far as can meet a target. Collective."""
        is_list = isinstance(posed.outputs, list | tuple)
        outputs = posed.outputs if is_list else [posed.outputs]
        targets = self._targets(len(outputs)) * max(len(posed.cases), 1)
        found = []
        for number, case in enumerate(posed.cases):
            found += self._bound(number, case, outputs, tagged, is_last)
        if not posed.cases:
            a, L, uh, bcs = posed.arguments
            with only_case(
                check_arguments(a, L, uh, bcs, tagged.supports), True, self._spread
            ) as case:
                found = self._bound(0, case, outputs, tagged, is_last)
        bounds = [bound for bound, _ in found]
        needs = {k: need for k, (_, need) in enumerate(found) if need is not None}
        widths = np.array([x.upper - x.lower for x in bounds])
        allowed = np.array(
            [y.width(x.lower, x.upper) for x, y in zip(bounds, targets, strict=True)]
        )
        is_open = (widths > allowed) | [not getattr(x, "_is_near_enough", True) for x in bounds]
        # An interval that holds zero allows no width at all.
        excess = widths / np.maximum(allowed, widths / _MOST_EXCESS).clip(min=1e-300)
        excess = np.where(is_open, np.maximum(excess, 1), excess)
        step = _output_step(posed, bounds, int(excess.argmax()), is_open.tolist(), needs)
        result = bounds if is_list or posed.has_several_cases else bounds[0]
        if not is_open.any():
            is_absolute = (widths <= [x.absolute for x in targets]).all()
            if is_absolute and "output_width" in self._widths:
                return Verdict(result, bounds, step, "output_width")
            return Verdict(result, bounds, step, "relative_width")
        has_target = np.array([any(target) for target in targets])
        is_open &= ~(has_target & [x._is_round_off for x in bounds])
        if not is_open.any():
            return Verdict(result, bounds, step, "round_off")

        missed = np.flatnonzero(is_open).tolist()
        demands = [
            needs[k].demand if k in needs else _demand(bounds[k], allowed[k] / widths[k])
            for k in missed
        ]
        planned = [k for k in missed if k in needs and needs[k].allowed and not self._estimator]
        weights, indicators = excess * is_open, None
        weights[planned] = 0
        if self._estimator is not None:
            indicators = _run(self._estimator, posed.arguments, tagged.supports).indicators
        elif weights.any():
            indicators = _combined(bounds, widths, weights)
        is_cut_short = any(getattr(x, "_is_cut_short", False) for x in bounds)
        is_at_zero = bool((is_open & has_target & (allowed == 0)).any())
        asked = indicators, demands, [needs[k] for k in planned]
        return Verdict(result, bounds, step, None, *asked, is_cut_short, is_at_zero)


def _output_step(
    posed: Posed,
    bounds: Sequence[OutputBound],
    worst: int,
    is_open: list[bool],
    needs: dict[int, PointNeed],
) -> Step:
    """Record a step, given the number of the output that is farthest from its target."""
    intervals, bound = tuple((x.lower, x.upper) for x in bounds), bounds[worst]
    width, guaranteed = bound.upper - bound.lower, all(x.guaranteed for x in bounds)
    details = tuple(
        PointStep(k, x.radius, needs[k].width + 2 * x.fit_error, x._is_cut_short and is_open[k])
        for k, x in enumerate(bounds)
        if isinstance(x, PointBound)
    )
    return Step(*posed.sizes, width, guaranteed, None, intervals[worst], intervals, _points=details)


def _demand(bound: Result | OutputBound, reduction: float) -> Demand:
    """Ask for a bound's squared indicators to fall to a share of their sum. Collective."""
    squares = owned_cell_values(bound.indicators, "indicators") ** 2
    summed = bound._loading.model.comm.allreduce(float(squares.sum()))
    return Demand(np.array([squares, squares]) / (summed or 1), reduction)


def _combined(bounds: Sequence, totals: Iterable[float], weights: np.ndarray) -> fem.Function:
    """Join the bounds' indicators, whose squares have these totals, each with its weight."""
    squares = sum(
        owned_cell_values(x.indicators, "indicators") ** 2 * (weight / (total or 1))
        for x, total, weight in zip(bounds, totals, weights, strict=True)
        if weight
    )
    return create_cell_field(bounds[0].indicators.function_space.mesh, np.sqrt(squares), "marks")


def _check_target(name: str, target: Any, may_be_list: bool) -> np.ndarray:
    is_list = may_be_list and isinstance(target, list | tuple | np.ndarray) and np.ndim(target) == 1
    if not all(
        isinstance(x, Real) and 0 <= float(x) < np.inf for x in (target if is_list else [target])
    ):
        raise InputError(f"{name} must be a finite number, 0 or more, not {target!r}.")
    return np.array(target, dtype=float)


def read_goal(
    tolerance: float | None,
    output_width: Widths | None,
    relative_width: Widths | None,
    estimator: Estimator | None,
    spread: bool | float,
    snap: Snap | None,
) -> EnergyGoal | OutputGoal:
    """Check these options of `adapt`, and give the goal that they name."""
    given: dict[Reason, Any] = {"output_width": output_width, "relative_width": relative_width}
    widths = {name: _check_target(name, x, True) for name, x in given.items() if x is not None}
    if (tolerance is None) != bool(widths):
        raise InputError(
            "Give exactly one target: tolerance, such as 0.05 for a relative energy error of 5%, "
            "or the outputs' relative_width or output_width. A target of 0 refines until a budget "
            "runs out."
        )
    if estimator is not None and not callable(estimator):
        raise InputError(
            f"estimator must be a class or function such as cre.SPET, not {estimator!r}."
        )
    spread = check_spread(spread)
    if spread and (tolerance is not None or estimator is not None):
        raise InputError(
            "spread is for outputs away from the concentrated forces, whose own energy is "
            "infinite. Give relative_width or output_width, and no estimator."
        )
    if tolerance is None:
        return OutputGoal(widths, estimator, spread, snap)
    return EnergyGoal(float(_check_target("tolerance", tolerance, False)), estimator)
