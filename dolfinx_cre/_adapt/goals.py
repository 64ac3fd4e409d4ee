"""What `adapt` refines for: how each step is bounded, whether it is enough, and where it is not."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from .._errors import InputError
from .._estimators.optimal import DEFAULT_TOLERANCE, estimate
from .._mesh.cell_data import create_cell_field, owned_cell_values
from .._outputs.point import PointBound
from .._outputs.requests import Target
from .._outputs.result import OutputBound
from .._outputs.spread import check_spread
from .._outputs.study import Study
from .._problem.arguments import Arguments, NamedSupports, check_arguments
from .._result import Result
from .._runtime import running
from .history import Reason, Step
from .settling import Settling

# No output counts for more in the marking than one that is this many times too wide.
_MOST_EXCESS = 100.0
# A whole step narrows a point's interval about this many times. A short one aims below the target.
_GAIN_OF_A_STEP, _MARGIN = 6.0, 2.0

Estimator = Callable[..., Any]
Widths = float | Sequence[float]


class Verdict(NamedTuple):
    """What one step has reached.

    Attributes:
        result: what the user gets.
        bounds: the same as a list.
        met: the option whose target is met, if one is.
        indicators: where to refine; None once the target is met.
        is_cut_short: whether more work on this mesh would narrow an interval, though not enough.
        effort: the share of the marking fraction that the next step needs.
    """

    result: Any
    bounds: list
    step: Step
    met: Reason | None
    indicators: fem.Function | None
    is_cut_short: bool = False
    effort: float = 1.0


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
    """A relative error in the energy norm."""

    returns = "a", "L", "uh", "bcs"

    def __init__(self, tolerance: float, estimator: Estimator | None) -> None:
        self._tolerance, self._estimator = tolerance, estimator or estimate

    def judge(
        self,
        problem: Sequence,
        supports: NamedSupports | None,
        sizes: tuple[int, int],
        is_last: bool,
    ) -> Verdict:
        """Bound what `solve` returned, on a mesh with these cells and dofs. Collective."""
        result = _run(self._estimator, problem, supports)
        step = Step(*sizes, result.error, result.guaranteed, result.relative_error)
        if result.relative_error <= self._tolerance:
            return Verdict(result, [result], step, "tolerance", None)
        return Verdict(result, [result], step, None, result.indicators)


class OutputGoal:
    """A width for the interval of each output."""

    returns = "Q", "a", "L", "uh", "bcs"

    def __init__(
        self, widths: dict[Reason, np.ndarray], estimator: Estimator | None, spread: bool | float
    ) -> None:
        self._widths, self._estimator, self._spread = widths, estimator, spread
        self._settling: defaultdict[int, Settling] = defaultdict(Settling)

    def _targets(self, count: int) -> list[Target]:
        """That of each output."""
        if count == 0 or any(x.shape not in ((), (count,)) for x in self._widths.values()):
            raise InputError(
                f"solve returned {count} outputs. Return at least one, and give one width for "
                "all, or a list with a width for each."
            )
        absolute, relative = (
            np.broadcast_to(self._widths.get(name, 0.0), count).tolist()  # type: ignore[call-overload]
            for name in ("output_width", "relative_width")
        )
        return [Target(*pair) for pair in zip(absolute, relative, strict=True)]

    def _bound(
        self, arguments: Arguments, outputs: Sequence, targets: list[Target], is_last: bool
    ) -> list[OutputBound]:
        with running(arguments.msh.comm):
            study = Study(arguments, self._spread)
            if study.spread is not None:
                # If it shrank with the cells, the energy would grow from step to step.
                self._spread = study.spread.width
            read = [
                study.read(self._settling[k].request(output), targets[k])
                for k, output in enumerate(outputs)
            ]
            primal = study.primal(read, DEFAULT_TOLERANCE)
            bounds = [output.bound(primal, may_cut_short=not is_last) for output in read]
        return [self._settling[k].follow(bound) for k, bound in enumerate(bounds)]

    def judge(
        self,
        problem: Sequence,
        supports: NamedSupports | None,
        sizes: tuple[int, int],
        is_last: bool,
    ) -> Verdict:
        """The same for outputs. Before the last step, no more is done than can meet a target."""
        given, a, L, uh, bcs = problem
        is_list = isinstance(given, list | tuple)
        outputs = given if is_list else [given]
        targets = self._targets(len(outputs))
        bounds = self._bound(check_arguments(a, L, uh, bcs, supports), outputs, targets, is_last)
        intervals = tuple((x.lower, x.upper) for x in bounds)
        widths, allowed = np.array(
            [
                (x.upper - x.lower, y.width(x.lower, x.upper))
                for x, y in zip(bounds, targets, strict=True)
            ]
        ).T
        is_open = (widths > allowed) | [not getattr(x, "_is_near_enough", True) for x in bounds]
        # An interval that holds zero allows no width at all.
        excess = widths / np.maximum(allowed, widths / _MOST_EXCESS).clip(min=1e-300)
        excess = np.where(is_open, np.maximum(excess, 1), excess)
        worst, guaranteed = int(excess.argmax()), all(x.guaranteed for x in bounds)
        step = Step(*sizes, float(widths[worst]), guaranteed, None, intervals[worst], intervals)
        result = bounds if is_list else bounds[0]
        if not is_open.any():
            is_absolute = (widths <= [x.absolute for x in targets]).all()
            if is_absolute and "output_width" in self._widths:
                return Verdict(result, bounds, step, "output_width", None)
            return Verdict(result, bounds, step, "relative_width", None)
        if self._estimator is not None:
            indicators = _run(self._estimator, problem[1:], supports).indicators
        else:
            indicators = _combined(bounds, excess * is_open)
        effort = max(_effort(bounds[k], allowed[k]) for k in np.flatnonzero(is_open))
        is_cut_short = any(getattr(x, "_is_cut_short", False) for x in bounds)
        return Verdict(result, bounds, step, None, indicators, is_cut_short, effort)


def _effort(bound: OutputBound, allowed: float) -> float:
    """Less than a whole step for a point near its target, since the last step costs most."""
    if not (isinstance(bound, PointBound) and bound._is_near_enough and allowed):
        return 1.0
    factor = _MARGIN * max(bound._prospect / allowed, 1)
    return min(float(np.log(factor) / np.log(_GAIN_OF_A_STEP)), 1.0)


def _combined(bounds: Sequence[OutputBound], weights: np.ndarray) -> fem.Function:
    """Indicators whose squares give each output's cells its weight in all."""
    squares = sum(
        owned_cell_values(x.indicators, "indicators") ** 2 * (weight / (x.upper - x.lower or 1))
        for x, weight in zip(bounds, weights, strict=True)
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
) -> EnergyGoal | OutputGoal:
    """The goal that these options of `adapt` name."""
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
        return OutputGoal(widths, estimator, spread)
    return EnergyGoal(float(_check_target("tolerance", tolerance, False)), estimator)
