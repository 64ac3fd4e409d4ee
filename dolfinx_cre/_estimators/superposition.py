"""Certify a linear combination of loadings from their own stresses, without a global solve.

Tractions that balance each loading add up to tractions that balance the sum, and so do the fields
w of the lower bound. Both are then measured and checked like any others. Where the loadings have
zones, the sum has one for each of their degrees, which covers all that have that degree or more.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from .._certify.bound import StressBound
from .._certify.lower_bound import ErrorField, residual_in
from .._errors import CREError
from .._expressions.projection import Projection
from .._fields.tractions import on_each_facet
from .._mesh.reference import along_nodes
from .._notes import Kind, Note, is_guaranteed
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import Residual
from .._runtime import phase
from .pipeline import Pipeline
from .setups import Cut, OptimalSetup
from .zones import Bracket, zone_setup

_Layer = TypeVar("_Layer", StressBound, ErrorField)
# Each loading's factor, and its layers from the whole mesh inwards.
_Stacks = Sequence[tuple[float, Sequence[_Layer]]]


def _degree(layer: StressBound | ErrorField) -> int:
    return layer.degree if isinstance(layer, ErrorField) else layer.stress.degree


def _up_to(degree: int, layers: Sequence[_Layer]) -> list[_Layer]:
    return [x for x in layers if x is layers[0] or _degree(x) <= degree]


def _levels(stacks: _Stacks[_Layer]) -> Iterator[tuple[int, np.ndarray, _Stacks[_Layer]]]:
    """Yield each degree of a zone, the owned cells that reach it, and the layers up to it."""
    zones = [layer for _, layers in stacks for layer in layers[1:]]
    for degree in sorted(set(map(_degree, zones))):
        cells = np.zeros(stacks[0][1][0].model.mesh.num_owned, dtype=bool)
        for zone in zones:
            cells[zone.model.mesh.in_whole] |= _degree(zone) >= degree
        yield degree, cells, [(k, _up_to(degree, layers)) for k, layers in stacks]


def _add_up(
    model: CellModel, stacks: _Stacks[_Layer], values: Callable[[_Layer, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Sum each stack's innermost `values` of some rows, on the owned cells of a model or a zone."""
    wanted, terms = model.mesh.in_whole, []
    for factor, layers in stacks:
        own = values(layers[0], wanted) * factor
        for zone in layers[1:]:
            _, here, there = np.intersect1d(wanted, zone.model.mesh.in_whole, True, True)
            own[here] = values(zone, there) * factor
        terms.append(own)
    return np.sum(terms, axis=0)


def _add_up_fields(
    model: CellModel, stacks: _Stacks[_Layer], part: Callable[[_Layer], Projection | None]
) -> Projection | None:
    """Sum a polynomial field that some of the layers have, in the highest of their degrees."""
    found = [x for _, layers in stacks for x in map(part, layers) if x is not None]
    if not found:
        return None
    top, reference = max(x.degree for x in found), model.reference

    def raised(layer: _Layer, rows: np.ndarray) -> np.ndarray:
        if (own := part(layer)) is None:
            return np.zeros((len(rows), reference.size(top), found[0].values.shape[2]))
        return along_nodes(reference.embedding(top, own.degree), own.values[rows])

    return Projection(top, _add_up(model, stacks, raised))


def _add_stresses(
    setup: OptimalSetup,
    loading: Loading,
    residual: Residual,
    stacks: _Stacks[StressBound],
    cut: Cut | None,
) -> StressBound:
    model = setup.model

    def moments(layer: StressBound, rows: np.ndarray) -> np.ndarray:
        assert layer.given is not None
        raised = model.reference.facet.raise_moments(setup.cells.degree, layer.given.degree)
        return on_each_facet(raised, layer.with_cut(layer.given.moments)[rows])

    def correction(layer: StressBound) -> Projection | None:
        values = layer.corrected.correction
        return None if values is None else Projection(layer.corrected.degree, values)

    guess = _add_up_fields(model, stacks, lambda layer: layer.stress.guess)
    parts = _add_up(model, stacks, moments), _add_up_fields(model, stacks, correction), guess
    return setup.bound_from(loading, residual, *parts, cut)


def _add_errors(
    loading: Loading, stacks: _Stacks[ErrorField], known: Residual | None, outer: ErrorField | None
) -> ErrorField:
    with phase("lower bound"):
        field = _add_up_fields(loading.model, stacks, lambda x: Projection(x.degree, x.values))
        assert field is not None
        values = loading.model.mesh.halo.extend(field.values)
        free_force = sum(abs(factor) * layers[0].free_force for factor, layers in stacks)
        residual = residual_in(loading, field.degree, known)
        return ErrorField(loading, residual, values, free_force, outer)


def _part_of(outer: Loading, cells: np.ndarray) -> Loading:
    """Give a loading on those of its cells that are flagged among the whole mesh's."""
    return outer.on(outer.model.restrict(cells[outer.model.mesh.in_whole]))


class SuperposedPipeline(Pipeline):
    """The pipeline of a linear combination, which takes its parts' solves in place of its own."""

    setup: OptimalSetup

    def __init__(
        self, setup: OptimalSetup, loading: Loading, parts: Sequence[tuple[float, Pipeline]]
    ) -> None:
        """The set-up's tractions must have no lower a degree than any part's."""
        super().__init__(setup, loading, parts[0][1].tolerance)
        self._parts = parts
        self.imbalance = sum(abs(factor) * part.imbalance for factor, part in parts)
        self.findings = [note for _, part in parts for note in part.findings]

    @functools.cached_property
    def error(self) -> ErrorField:
        stacks = [(factor, [part.error]) for factor, part in self._parts]
        return _add_errors(self.loading, stacks, self.residual, None)

    @functools.cached_property
    def bound(self) -> StressBound:
        stacks = [(factor, [part.bound]) for factor, part in self._parts]
        bound = _add_stresses(self.setup, self.loading, self.residual, stacks, None)
        if is_guaranteed(bound.notes) or not all(is_guaranteed(x.notes) for _, (x,) in stacks):
            return bound
        # Quadrature misses other parts of a sum of rough loads than of each, and leaves jumps.
        bound = self._solve_for_bound()
        text = "The load cases' stresses did not add up to round-off, so their sum got its own."
        bound.notes.append(Note(text, Kind.SKIPPED))
        return bound

    def usual_bracket(self) -> Bracket:
        return self._superposed

    @functools.cached_property
    def _superposed(self) -> Bracket:
        brackets = [(factor, part.usual_bracket()) for factor, part in self._parts]
        bracket = Bracket.of(self.bound, self.error)
        bracket.notes += [note for _, own in brackets for note in own.notes]
        try:
            with phase("zones"):
                for _, cells, fields in _levels([(k, x.error.layers) for k, x in brackets]):
                    zone = _part_of(bracket.error.loading, cells)
                    bracket.take_field(_add_errors(zone, fields, None, bracket.error))
                for degree, cells, stresses in _levels([(k, x.layers) for k, x in brackets]):
                    outer = bracket.layers[-1]
                    zone = _part_of(outer.loading, cells)
                    setup = zone_setup(zone, max(degree, outer.stress.degree), self.tolerance)
                    residual = setup.residual(zone.load, zone.solution)
                    cut = setup.cut_from(outer, self.setup.system)
                    if not bracket.take_stress(_add_stresses(setup, zone, residual, stresses, cut)):
                        break
        except CREError as refusal:
            bracket.note_breakdown(refusal)
        return bracket
