"""Several outputs of one solution, with one set-up."""

from collections.abc import Sequence
from typing import TypeAlias

import dolfinx
import ufl

from .._estimators import options
from .._estimators.optimal import DEFAULT_TOLERANCE
from .._problem.arguments import Arguments, NamedSupports, check_arguments
from .._problem.problem import Problem
from .._runtime import phase, running
from .features import Features
from .form_output import read_output
from .interval import Primal
from .linear import Linear
from .point import PointOutput
from .reaction import read_reaction
from .requests import PointRequest, ReactionRequest, Target, check_agreement, in_space
from .result import OutputBound
from .site import Site
from .spread import check_spread, spread_forces, without_point_loads

Output: TypeAlias = ufl.Form | PointRequest | ReactionRequest


class _LinearOutput:
    """An output that needs one adjoint."""

    def __init__(self, linear: Linear, narrow: bool, *notes: str) -> None:
        self.linears, self._narrow, self._notes = [linear], narrow, notes

    def bound(self, primal: Primal, may_cut_short: bool = False) -> OutputBound:
        interval = primal.interval(primal.adjoint(self.linears[0]), self._narrow)
        return primal.result(interval, self._notes)


class Study:
    """A problem, with its concentrated forces spread if asked. Collective, inside `running`."""

    def __init__(self, arguments: Arguments, spread: bool | float) -> None:
        self._arguments, point_loads = (
            without_point_loads(arguments) if spread else (arguments, None)
        )
        self.problem, self.spread = Problem(self._arguments), None
        if spread:
            with phase("spreading"):
                self.spread = spread_forces(self.problem, self._arguments, point_loads, spread)
        self.features = Features(self.problem, self.spread)

    def read(self, output: object, target: Target | None = None) -> PointOutput | _LinearOutput:
        """One of the user's outputs."""
        problem = self.problem
        if isinstance(output, PointRequest):
            check_agreement(problem.comm, output)
            site = Site(self.features, in_space("The point", output.point, problem.mesh.dim))
            return PointOutput(site, output, target)
        if isinstance(output, ReactionRequest):
            linear, note = read_reaction(problem, output)
            return _LinearOutput(linear, True, note)
        return _LinearOutput(read_output(problem, self._arguments, output), False)

    def primal(self, outputs: Sequence[PointOutput | _LinearOutput], tolerance: float) -> Primal:
        """The solution's own bound, in a set-up that suits these outputs."""
        loads = [linear.form for output in outputs for linear in output.linears]
        system = None if self.spread is None else self.spread.system
        return Primal(self._arguments, self.problem, loads, tolerance, system)


def bound_output(
    Q: Output | Sequence[Output],
    a: ufl.Form,
    L: ufl.Form | int | None = None,
    uh: dolfinx.fem.Function | None = None,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    supports: NamedSupports | None = None,
    spread: bool | float = False,
) -> OutputBound | list[OutputBound]:
    """Bracket an output of the exact solution. Collective.

    The other arguments are those of `estimate`.

    Args:
        Q: a stress, a value or a reaction from `cre.outputs`; or a form that is linear in the test
            function or in uh, up to a constant. A list gives a list of results, which share their
            set-up.
        spread: instead of refusing point loads, pins and line supports, spread their forces over
            the nearest facets, or over those within this distance. The bound is then for that
            problem, and a note says so.

    Raises:
        CREError: on every rank, if the input lies outside the theory.

    Example:
        >>> v = ufl.TestFunction(uh.function_space)
        >>> peak = cre.outputs.stress((2, 0), component=(1, 1))
        >>> sag, stress = cre.bound_output([v[1] * ufl.dx, peak], a, L, uh, bcs)
        >>> assert sag.lower <= sag.value <= sag.upper
    """
    arguments = check_arguments(a, L, uh, bcs, supports)
    tolerance, spread = options.non_negative("tolerance", tolerance), check_spread(spread)
    is_list = isinstance(Q, list | tuple)
    with running(arguments.msh.comm):
        outputs = Q if isinstance(Q, list | tuple) else [Q]
        study = Study(arguments, spread)
        read = [study.read(output) for output in outputs]
        primal = study.primal(read, tolerance)
        results = [output.bound(primal) for output in read]
    return results if is_list else results[0]
