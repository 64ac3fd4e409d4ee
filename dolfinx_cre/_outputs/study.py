"""The outputs of a load case: how each is read, and which work the cases of a model share."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._estimators.cases import Case, Combination, SolvedCase
from .._expressions.graph import total_of
from .._expressions.leaves import Field
from .._mesh.exchange import anywhere
from .._problem.fingerprint import digest, form_contents
from .._problem.forms import Form
from .._runtime import options, phase
from .closeup import Closeup, Rivals, Sharpened
from .datum import Datum
from .duality import LinearOutput, Primal
from .faces import listed_sides
from .features import Features, find_data_jumps
from .fitting import Fitting, refuse_unknown_stress
from .form_output import check_output, read_output
from .interval import Interval, sum_of_ends, sum_of_intervals
from .kernel import Kernel
from .linear import zero_form
from .measures import Entry, field_nodes, measure_of
from .peaks import Peaks
from .point import PointOutput
from .reaction import reaction_sides, reaction_title, read_reaction
from .requests import Facets, Label, PeakRequest, PointRequest, ReactionRequest, Target, in_space
from .result import OutputBound, PointBound, create_bound
from .site import Site
from .trend import SummedTrend, Trend, rough_error

_NO_CLAIM = (
    "The peak was found in the stress of uh. The exact stress may have a higher one elsewhere, "
    "above all where the mesh is coarse."
)


class _Task(NamedTuple):
    """An output that has been read: the loads of its adjoints, and what bounds it."""

    loads: list[Form]
    bound: Callable[[Primal], OutputBound]


def _loads(output: LinearOutput | PointOutput) -> list[Form]:
    return [linear.form for linear in output.linears]


class Study:
    """Bounds outputs of one load case. All methods are collective, and run inside `running`."""

    def __init__(self, case: Case, tolerance: float) -> None:
        self._case, self._tolerance, self._model = case, tolerance, case.workspace.model
        self._solutions = [solved.uh for solved in case.terms]
        # Cases share sites and kernels, unless their loads have singularities of their own.
        jumps = {x: x.memo.recall("jumps", partial(find_data_jumps, x.loading)) for x in case.terms}
        special = [
            x
            for x in case.terms
            if anywhere(self._model.comm, jumps[x]) or x.loading.has_prestress or x.spread
        ]
        self._shared = (special[0] if special else case.workspace).memo
        prestressed = [x.loading for x in special if x.loading.has_prestress]
        spreads, data_jumps = [x.spread for x in special if x.spread], np.any([*jumps.values()], 0)
        self._features = self._shared.recall(
            ("features", *(x.serial for x in special)),
            lambda: Features(self._model, prestressed, spreads, data_jumps),
        )
        self._datum, self._width = None, max((x.width for x in spreads), default=None)
        pins = next((x.pins for x in spreads), None)
        # Springs may hold what the pins do, and then the solution has its own place.
        if pins is not None and self._width and not self._model.has_lower_order:
            create = partial(Datum, self._model, pins, self._width)
            self._datum = case.workspace.memo.recall(("datum", self._width), create)

    def bound(self, outputs: Sequence[object]) -> list[OutputBound]:
        """Bound the user's outputs. A combination adds up the intervals of its cases."""
        self._agree(outputs)
        if isinstance(self._case, Combination):
            return [self._add_up(output) for output in outputs]
        return self._run([self._read(output) for output in outputs])

    def bound_towards(
        self, outputs: Sequence[object], targets: Sequence[Target], may_cut_short: bool
    ) -> list[OutputBound]:
        """Bound outputs for `adapt`, whose targets guide the radii and may spare some adjoints."""
        self._agree(outputs)
        pairs = zip(outputs, targets, strict=True)
        return self._run([self._read(output, target, may_cut_short) for output, target in pairs])

    def hot_spots(
        self, request: PointRequest, count: int, within: Facets | None, skip_singular: bool
    ) -> list[PointBound]:
        """Bound a measure of the stress at its highest separate peaks, perhaps on some facets."""
        sides = None if within is None else self._face(within, "The facets of within")
        sharpened = self._sharpened(request)
        with phase("peaks"):
            found = Peaks(sharpened, sides).separate(count, skip_singular)
        spots = self._run([self._read_point(*spot, request) for spot in found]) if found else []
        return [spot._with_note(_NO_CLAIM) for spot in spots if isinstance(spot, PointBound)]

    def _agree(self, outputs: Sequence[object]) -> None:
        shown = [
            (type(x).__name__, x.is_stress, x.point, x.radius, x.component, x.out_of_plane, x.label)
            if isinstance(x, PointRequest)
            else (x.component, x.about, x.label)
            if isinstance(x, ReactionRequest)
            else x
            for x in outputs
        ]
        options.agree(self._model.comm, **{"the outputs' points or options": shown})

    def _primal(self, case: Case, loads: Sequence[Form]) -> Primal:
        pipeline = case.pipeline(self._tolerance, loads)
        return case.memo.recall(pipeline, lambda: Primal(pipeline, case.workspace))

    def _improved(self, case: Case) -> Field:
        """Give a case's u⁺. With any adjoint's load, even none, it has the set-up of outputs."""
        return case.memo.recall(
            ("improved", self._tolerance),
            lambda: self._primal(case, [zero_form(self._model)]).improved.solution,
        )

    def _sharpened(self, request: PointRequest) -> Sharpened:
        """Give a request's field of uh and of u⁺. A combination adds up those of its cases."""
        loading, is_stress = self._case.loading, request.is_stress
        measure = measure_of(self._model, request)
        parts = [
            [node * factor for node in field_nodes(case.loading, self._improved(case), is_stress)]
            for case, factor in self._case.terms.items()
        ]
        improved = [total_of(column) for column in zip(*parts, strict=True)]
        computed = field_nodes(loading, loading.solution, is_stress)
        return Sharpened(self._features, computed, improved, measure, is_stress)

    def _run(self, tasks: Sequence[_Task]) -> list[OutputBound]:
        primal = self._primal(self._case, [load for task in tasks for load in task.loads])
        return [task.bound(primal) for task in tasks]

    def _key(self, output: object) -> bytes:
        """Name a form or a reaction by its present values."""
        comm = self._model.comm
        if isinstance(output, ReactionRequest):
            return digest(comm, reaction_sides(self._model, output), output.component, output.about)
        contents = form_contents(check_output(output, self._solutions), self._solutions)
        return digest(comm, self._width, *contents)

    def _linear(self, case: Case, output: object, key: bytes) -> LinearOutput:
        def read() -> LinearOutput:
            if isinstance(output, ReactionRequest):
                return read_reaction(case.loading, output, key)
            return read_output(case.loading, output, self._solutions, key, self._datum)

        return case.memo.recall(key, read)

    def _interval(
        self, case: Case, output: LinearOutput | PointOutput, primal: Primal | None = None
    ) -> Interval:
        """Bound an output that has been read for a case, or recall its interval."""
        return case.memo.recall(
            (output, self._tolerance),
            lambda: output.interval(primal or self._primal(case, _loads(output))),
        )

    def _read(
        self, output: object, target: Target | None = None, may_cut_short: bool = False
    ) -> _Task:
        case = self._case
        if isinstance(output, PointRequest):
            return self._read_point(*self._place(output), output, target, may_cut_short)
        linear = self._linear(case, output, self._key(output))

        def bound(primal: Primal) -> OutputBound:
            interval = self._interval(case, linear, primal).plus(linear.constant)
            return create_bound(case.loading, interval, linear.notes, *self._names(output))

        return _Task(_loads(linear), bound)

    def _names(self, output: object) -> tuple[str, Label]:
        """Give the quantity and the label of a form or a reaction."""
        if isinstance(output, ReactionRequest):
            return reaction_title(self._model, output), output.label
        return "integral of the exact solution", Label()

    def _face(self, facets: Facets, name: str) -> np.ndarray:
        """Flag the (owned cells, facets) sides on which a peak is sought."""
        mesh = self._model.mesh
        sides = listed_sides(mesh, facets, name)
        if not anywhere(mesh.comm, sides):
            raise InputError(f"{name} name no facet on any rank. Check the tag or the function.")
        inner = sides & (mesh.neighbour[mesh.owned] >= 0)
        (cells,) = np.nonzero(inner.any(axis=1))
        is_stray = (inner[cells] & ~self._features.interfaces[cells]).any(axis=1)
        if place := mesh.place_of_any(cells[is_stray]):
            raise InputError(
                f"{name} must lie on the boundary or between materials, but one near {place} does "
                "not. Indices belong to one mesh: in adapt, take them from the tags that solve "
                "gets, or give a function of points."
            )
        return sides

    def _place(self, request: PointRequest) -> tuple[Site, Rivals | None]:
        """Give a request's site, and for a peak the cells in which it may lie instead."""
        if not isinstance(request, PeakRequest):
            return self._site(request), None
        sides, sharpened = self._face(request.facets, "A peak's facets"), self._sharpened(request)
        with phase("peaks"):
            return Peaks(sharpened, sides).highest()

    def _site(self, request: PointRequest) -> Site:
        def locate() -> Site:
            point = in_space("The point", request.point, self._model.mesh.dim)
            site = Site(self._features, point, allowance=request.allowance)
            site.refuse_two_values(request.is_stress)
            return site

        key = self._features, request.point, request.is_stress, request.allowance
        return self._shared.recall(key, locate)

    def _trend(self, case: Case, site: Site, request: PointRequest) -> Trend:
        def create() -> Trend:
            nodes = field_nodes(case.loading, case.loading.solution, request.is_stress)
            return Trend(site, nodes, measure_of(self._model, request), request.is_stress)

        return case.memo.recall((site, request), create)

    def _radius(
        self, case: Case, trend: Trend, request: PointRequest, target: Target | None = None
    ) -> float:
        def error() -> float:
            return case.memo.recall("rough error", lambda: rough_error(case.loading))

        with phase("fit"):
            key = trend, target
            return request.radius or case.memo.recall(key, lambda: trend.best_radius(target, error))

    def _point(
        self, case: Case, trend: Trend, radius: float, is_stress: bool, row: int | None = None
    ) -> PointOutput:
        """Read a trend's measure for a case, or else one component of its field."""
        site, model = trend.site, self._model

        def create() -> PointOutput:
            degree = max(model.degree + 1, model.rigid_degree)
            with phase("fit"):
                kernel = self._shared.recall((site, radius), lambda: Kernel(site, radius, degree))
            measure = trend.measure if row is None else Entry(np.eye(trend.count)[row])
            return PointOutput(case.loading, kernel, measure, is_stress, self._datum)

        which = trend if row is None else (site, is_stress, row)
        return case.memo.recall(("point", which, radius, self._datum), create)

    def _read_point(
        self,
        site: Site,
        rivals: Rivals | None,
        request: PointRequest,
        target: Target | None = None,
        may_cut_short: bool = False,
    ) -> _Task:
        case, trend = self._case, self._trend(self._case, site, request)
        radius = self._radius(case, trend, request, target)
        point = self._point(case, trend, radius, request.is_stress)
        refuse_unknown_stress(request, trend.measure, point.has_prestress)

        def bound(primal: Primal) -> PointBound:
            # Other outputs' loads may have asked for a richer set-up, whose u⁺ serves as well.
            case.memo.setdefault(("improved", self._tolerance), primal.improved.solution)
            fitting = self._fitting(trend, rivals, request, radius, [(1.0, case, point)], target)
            if target is None:
                return fitting.result(case.loading, self._interval(case, point, primal))
            found = point.narrow(primal, target if may_cut_short else None, fitting.is_near_enough)
            return fitting.result(
                case.loading,
                found.interval(self._model.comm),
                _is_cut_short=found.next_row(None, True) is not None,
                _prospect=found.prospect(),
            )

        return _Task(_loads(point), bound)

    def _fitting(
        self,
        trend: Trend,
        rivals: Rivals | None,
        request: PointRequest,
        radius: float,
        parts: Sequence[tuple[float, Case, PointOutput]],
        target: Target | None = None,
    ) -> Fitting:
        """Estimate a point's own value, given the factor, the case and the fit of each part."""
        sharpened, sums = self._sharpened(request), np.zeros((2, trend.count))
        for factor, case, point in parts:
            improved = self._improved(case)
            sums += factor * np.array([point.fit_of(improved), point.datum_shift(improved)])[..., 0]
        notes = [note for *_, point in parts for note in point.notes]
        with phase("fit"):
            closeup = Closeup(sharpened, trend.site, rivals, sums[1])
            return Fitting(trend, request, radius, notes, closeup, sums[0], target)

    def _sum(self, read: Callable[[SolvedCase], LinearOutput | PointOutput]) -> Interval:
        terms = self._case.terms
        return sum_of_intervals([*terms.values()], [self._interval(x, read(x)) for x in terms])

    def _add_up(self, output: object) -> OutputBound:
        if isinstance(output, PointRequest):
            return self._add_up_at_point(output)
        key = self._key(output)
        first = self._linear(next(iter(self._case.terms)), output, key)
        interval = self._sum(lambda case: self._linear(case, output, key)).plus(first.constant)
        return create_bound(self._case.loading, interval, first.notes, *self._names(output))

    def _add_up_at_point(self, request: PointRequest) -> PointBound:
        """Add up the cases' fits, which must all have one kernel to be the combination's fit."""
        terms, (site, rivals), is_stress = self._case.terms, self._place(request), request.is_stress
        trends = {case: self._trend(case, site, request) for case in terms}
        radius = min(self._radius(case, trend, request) for case, trend in trends.items())
        summed = SummedTrend([(terms[case], trend) for case, trend in trends.items()])
        measure = summed.measure
        rows = [None] if isinstance(measure, Entry) else range(summed.count)
        points = [
            {case: self._point(case, trends[case], radius, is_stress, row) for case in terms}
            for row in rows
        ]
        has_prestress = any(x.has_prestress for x in points[0].values())
        refuse_unknown_stress(request, measure, has_prestress)
        interval, *_ = components = [self._sum(by_case.__getitem__) for by_case in points]
        if not isinstance(measure, Entry):
            box = np.array([component[:2] for component in components])
            directions = measure.rows(box.mean(axis=1))
            lower, upper = measure.ends(sum_of_ends(directions, box))
            interval = sum_of_intervals(directions[0].tolist(), components)
            interval = interval._replace(lower=lower, upper=upper)
        parts = [(terms[case], case, point) for case, point in points[0].items()]
        fitting = self._fitting(summed, rivals, request, radius, parts)
        return fitting.result(self._case.loading, interval)
