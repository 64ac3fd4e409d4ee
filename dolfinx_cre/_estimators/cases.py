"""Load cases, and the workspace in which those of one model share their set-up."""

import abc
import copy
import itertools
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import dolfinx
import numpy as np

from .. import _effort
from .._certify.certificate import Certificate
from .._certify.diagnosis import vet
from .._certify.nodal_forces import NodalForces
from .._certify.width import is_round_off, width_notes
from .._errors import CREError, InputError, warn
from .._local.cell_solver import CellSolver
from .._local.displacement.cell_solver import DisplacementCells
from .._local.families import (
    exact_cell_solver,
    has_rough_stress,
    plan_stresses,
    why_no_exact_stress,
)
from .._notes import LOOSENING, WARNED, Note
from .._problem.arguments import Arguments
from .._problem.energy import has_reference_tensors
from .._problem.forms import Form
from .._problem.loading import CombinedLoading, Loading
from .._problem.model import CellModel
from .._problem.reading import read_problem
from .._result import Result
from .._runtime import options, phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .concentrated import ConcentratedForces, find_concentrated_forces, without_point_loads
from .pipeline import Pipeline
from .setups import OptimalSetup, Setup
from .spread import Spread, spread_forces
from .superposition import SuperposedPipeline

_Value = TypeVar("_Value")


class Memo(dict[Hashable, Any]):
    """Finished work by its key. All ranks must ask for the same keys in the same order."""

    def recall(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Give what is stored under a key, or else make it and store it."""
        if key not in self:
            self[key] = make()
        return self[key]


class Workspace:
    """A model with the set-ups and adjoints that its load cases share.

    Nothing in it refers to a load case or back to itself, so it is freed as soon as the last goes.

    Attributes:
        is_reused: whether the set-ups will serve more than one load.
        has_many_cases: whether more load cases may follow, for which adjoints are worth keeping.
        serials: numbers its load cases, alike on all ranks.
    """

    def __init__(self, model: CellModel, is_reused: bool, has_many_cases: bool = False) -> None:
        self.model, self.memo, self.serials = model, Memo(), itertools.count()
        self.is_reused, self.has_many_cases = is_reused, has_many_cases

    def start_again(self, model: CellModel) -> None:
        """Go on with the same model under other supports, for which no set-up is valid."""
        self.model, self.memo = model, Memo()

    def setup_for(self, loads: Sequence[Form], tolerance: float, has_zones: bool) -> OptimalSetup:
        """Give the set-up whose stresses suit all of these loads. Collective.

        A large mesh leaves rough stresses and springs to its zones, but outputs have none.
        """
        model = self.model
        if reason := self.memo.recall("no exact stress", lambda: why_no_exact_stress(model)):
            return self._setup("displacements", lambda: DisplacementCells(model, reason))
        is_lean = has_zones or not (model.has_lower_order or has_rough_stress(model, loads))
        lean = _effort.lean_degree(model) if is_lean else None
        plan = plan_stresses(model, loads, lean or 1, lean is not None)
        compact = _effort.may_round_stiffness(model, tolerance)
        return self._setup((plan, compact), lambda: exact_cell_solver(model, plan, compact))

    def _setup(self, key: Hashable, create_cells: Callable[[], CellSolver]) -> OptimalSetup:
        if key not in self.memo:
            self.memo[key] = OptimalSetup(create_cells(), self.is_reused)
            if self.has_many_cases:
                self.memo[key].expect_many_loads()
        return self.memo[key]

    def nodal_system(self, setup: Setup | None = None) -> ContinuousSystem:
        """Give a(u, v) on the space of uh, which a set-up may have factorised already."""
        model = self.model
        # On other cells, the set-up's matrix is that of its stresses and not that of a(u, v).
        is_plain = has_reference_tensors(model) and model.reference.is_simplex
        if setup is not None and is_plain and setup.system.degree == model.degree:
            return setup.system
        if "nodal system" not in self.memo:
            self.memo["nodal system"] = ContinuousSystem(model, model.degree, FreeMotions(model))
            if self.has_many_cases:
                self.memo["nodal system"].expect_many_loads()
        return self.memo["nodal system"]


class Case(abc.ABC):
    """A loading with all the work that has been done on it. Its methods are collective."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self._memo, self._memo_is_for = workspace, Memo(), workspace.model

    @property
    def memo(self) -> Memo:
        """The finished work, which lapses if the workspace starts again."""
        if self._memo_is_for is not self.workspace.model:
            self._memo, self._memo_is_for = Memo(), self.workspace.model
        return self._memo

    @property
    @abc.abstractmethod
    def loading(self) -> Loading:
        """The load and its solution, on the workspace's model."""

    @property
    @abc.abstractmethod
    def terms(self) -> dict["SolvedCase", float]:
        """The cases with solutions of their own that this is a sum of, and their factors."""

    @abc.abstractmethod
    def pipeline(self, tolerance: float, loads: Sequence[Form] = ()) -> Pipeline:
        """Give its pipeline, on a set-up that also suits the loads of some adjoint problems."""

    @abc.abstractmethod
    def with_forces_spread(self, width: bool | float) -> "Case":
        """Give the case that stands for it once its concentrated forces reach so far."""

    def estimate(self, tolerance: float, bracket: float | None, start: float) -> Result:
        """Bound its error with the options of `cre.estimate`, in a call that began at `start`."""
        tolerance = options.non_negative("tolerance", tolerance)
        details = [] if tolerance == _effort.DEFAULT_TOLERANCE else [f"tolerance {tolerance:g}"]
        if bracket is None:
            pipeline = self.pipeline(tolerance)
            goal = _effort.default_bracket(self.workspace.model, tolerance)
            found = pipeline.usual_bracket()
        elif (goal := options.non_negative("bracket", bracket)) > 1:
            details.append(f"bracket {goal:g}")
            pipeline = self.pipeline(min(tolerance, (goal - 1) / 10))
            found = pipeline.narrowed(goal, _effort.ZONE_EFFORT_IF_ASKED)
        else:
            raise InputError(
                f"bracket is θ over the lower bound, so give more than 1, not {goal:g}."
            )
        is_sharp = len(found.layers) > 1 and found.upper <= goal * found.lower
        notes = [x for x in pipeline.notes + found.notes if not (is_sharp and x.kind in LOOSENING)]
        with phase("result"):
            certificate = Certificate(found.layers, notes)
            lower = certificate.checked_lower_bound(found.lower)
            if goal < np.inf and found.layers[0].stress.shortfall is None:
                certificate.notes += width_notes(certificate, found.error, lower)
            is_missed = certificate.error > goal * lower
            if bracket and is_missed and not is_round_off(certificate.error, self.loading):
                text = (
                    f"Higher degrees did not narrow the bracket to {goal:g}. Refine the mesh where "
                    "the indicators are large."
                )
                certificate.notes.append(Note(text))
            method = "optimal tractions" + (f" ({', '.join(details)})" if details else "")
            result = Result(method, certificate, lower)
        result.seconds = time.perf_counter() - start
        return result


class SolvedCase(Case):
    """A load case with a solution of its own.

    Attributes:
        nodal: the user's objects, whose values are this case's only until the user changes them.
        dofs: those of uh.
        serial: a number that no other case of its model has.
        concentrated: its point loads and the reactions of its pins, if it has any.
        refusal: why it has no bound unless those are spread.
        spread: where forces were spread, if this case stands for one with concentrated forces.
    """

    concentrated: ConcentratedForces | None = None
    refusal: CREError | None = None
    spread: Spread | None = None

    def __init__(
        self, workspace: Workspace, loading: Loading, nodal: NodalForces, is_own: bool = False
    ) -> None:
        """`is_own` says that the package has solved for the loading's solution itself."""
        super().__init__(workspace)
        self._loading, self.nodal, self._is_own = loading, nodal, is_own
        self.dofs: np.ndarray = nodal.arguments.uh.x.array.copy()
        self.serial = next(workspace.serials)
        self._vetted: tuple[float, list[Note]] | None = None
        self._has_warned = False

    @property
    def loading(self) -> Loading:
        if (old := self._loading).model is not (model := self.workspace.model):
            self._loading = Loading(model, old.load, old.solution, old.mismatch, old.notes)
        return self._loading

    @property
    def terms(self) -> dict["SolvedCase", float]:
        return {self: 1.0}

    @property
    def uh(self) -> dolfinx.fem.Function:
        """The user's Function, which outputs may be written with. Its values may have changed."""
        return self.nodal.arguments.uh

    def vet(self, pipeline: Pipeline) -> None:
        """Check the solution, unless that has been done, and tell a pipeline what was found."""
        if self._vetted is None:
            given = self.loading, self.nodal, pipeline.nodal_residual, pipeline.setup.system
            self._vetted = vet(*given, self._is_own)
        pipeline.imbalance, pipeline.findings = self._vetted

    @property
    def findings(self) -> list[Note]:
        """What the checks of the solution have found so far."""
        return self._vetted[1] if self._vetted else []

    def warn(self) -> None:
        """Give the warnings that the checks have found, once."""
        was_due, self._has_warned = not self._has_warned, True
        for note in self.findings if was_due else ():
            if note.kind in WARNED:
                warn(note.text)

    def silent_pipeline(self, tolerance: float, loads: Sequence[Form] = ()) -> Pipeline:
        """Give what `pipeline` does, but keep the warnings for the case's first real use."""
        setup = self.workspace.setup_for(
            [self.loading.load, *loads], tolerance, has_zones=not loads
        )
        found = self.memo.recall(
            (setup, tolerance), lambda: Pipeline(setup, self.loading, tolerance)
        )
        self.vet(found)
        return found

    def pipeline(self, tolerance: float, loads: Sequence[Form] = ()) -> Pipeline:
        if self.refusal is not None:
            raise copy.copy(self.refusal)  # a traceback on the stored one would keep this alive
        pipeline = self.silent_pipeline(tolerance, loads)
        self.warn()
        return pipeline

    def with_forces_spread(self, width: bool | float) -> "SolvedCase":
        if not width or (forces := self.concentrated) is None:
            return self

        def solve() -> SolvedCase:
            with phase("spreading"):
                system = self.workspace.nodal_system()
                loading, spread = spread_forces(self.loading, forces, width, system)
            case = SolvedCase(self.workspace, loading, self.nodal, is_own=True)
            case.spread = spread
            return case

        return self.memo.recall(("spread", repr(width)), solve)


class Combination(Case):
    """A linear combination of load cases. Making one is not collective, and computes nothing."""

    def __init__(self, terms: Sequence[tuple[float, Case]]) -> None:
        super().__init__(terms[0][1].workspace)
        summed: dict[SolvedCase, float] = {}
        for factor, case in terms:
            for solved, own in case.terms.items():
                summed[solved] = summed.get(solved, 0.0) + factor * own
        # Collective work must come in one order, however each rank has spelt the sum.
        cases = sorted(summed, key=lambda case: case.serial)
        self._terms = {x: summed[x] for x in cases if summed[x]} or {cases[0]: 0.0}

    @property
    def loading(self) -> Loading:
        terms = self._terms.items()
        return self.memo.recall(
            "loading", lambda: CombinedLoading([(k, x.loading) for x, k in terms])
        )

    @property
    def terms(self) -> dict[SolvedCase, float]:
        return self._terms

    def pipeline(self, tolerance: float, loads: Sequence[Form] = ()) -> Pipeline:
        own = [case.loading.load for case in self._terms]
        setup = self.workspace.setup_for([*own, *loads], tolerance, has_zones=not loads)
        parts = [(factor, case.pipeline(tolerance, loads)) for case, factor in self._terms.items()]
        return self.memo.recall(
            (setup, tolerance), lambda: SuperposedPipeline(setup, self.loading, parts)
        )

    def with_forces_spread(self, width: bool | float) -> "Combination":
        terms = [(factor, case.with_forces_spread(width)) for case, factor in self._terms.items()]
        return self if all(case in self._terms for _, case in terms) else Combination(terms)


def read_case(arguments: Arguments, is_reused: bool, may_spread: bool = False) -> SolvedCase:
    """Read a problem that has one load case, into a workspace of its own. Collective."""
    arguments, point_loads = without_point_loads(arguments) if may_spread else (arguments, None)
    loading = read_problem(arguments)
    nodal = NodalForces(loading.model, arguments)
    case = SolvedCase(Workspace(loading.model, is_reused), loading, nodal)
    if may_spread:
        case.concentrated = find_concentrated_forces(loading, nodal, point_loads)
    return case
