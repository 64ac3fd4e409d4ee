"""A report's pictures of the computed stress on the part, with the bounded points marked."""

import itertools
from contextlib import suppress

import numpy as np

from .._errors import InputError
from .._expressions.graph import Evaluator
from .._expressions.points import Points
from .._outputs.features import just_inside
from .._outputs.measures import Measure, field_nodes, measure_of
from .._outputs.requests import Component, PointRequest
from .._outputs.result import PointBound
from .._problem.loading import Loading
from .groups import extremes
from .maps import AnyResult, section
from .overlay import Mark, axis_lines, draw_over
from .page import Picture, Section
from .scale import Scale
from .scene import Layout, Panel, scene
from .surface import Cut, VisibleFaces
from .views import choose_view

_COMPONENTS: list[Component] = [None, "max_principal", *range(3)]
_COMPONENTS += [(i, j) for i in range(3) for j in range(3)]


def _stress_of(bound: AnyResult) -> tuple[Measure, str | None]:
    """Give the stress that a bound is for and its unit, or else the usual stress with none."""
    model, measures = bound._loading.model, []
    out_of_plane = 0.0 if model.components == model.mesh.dim == 2 else None
    for component in _COMPONENTS:
        with suppress(InputError):  # this kind of problem has no such component
            measures.append(
                measure_of(model, PointRequest(True, (), None, component, out_of_plane))
            )
    for measure in measures:
        if isinstance(bound, PointBound) and bound._quantity.endswith(measure.title):
            return measure, bound.unit
    return measures[0], None


class PartPicture:
    """What rank 0 needs to draw a stress from a side that shows some points. Collective to make.

    Attributes:
        hidden: the points that this picture does not show.
    """

    def __init__(
        self, loading: Loading, measure: Measure, title: str, marks: list[Mark], is_cut: bool
    ) -> None:
        """If it `is_cut`, the body is opened at the first point."""
        model, msh = loading.model, loading.model.mesh.msh
        evaluate = Evaluator(field_nodes(loading, loading.solution, True))

        def values(cells: np.ndarray, local: np.ndarray) -> np.ndarray:
            return measure(evaluate(Points(model.mesh, cells, just_inside(model, local)[None])))

        self._title, self._remark, self._dim = title, "", model.mesh.dim
        cut: Cut | None = None
        self._view = None
        if is_cut:
            low, high = extremes(model.comm, msh.geometry.x)
            cut, self._view, remark = section(low, high, marks[0].point)
            self._remark = f" The part is {remark}."
        faces = VisibleFaces(msh, model.comm, cut, in_pieces=True)
        self._surface, self._outline = faces.surface(values), faces.outlines()
        is_seen = [True] * len(marks)
        if is_cut:
            is_seen[1:] = [False] * len(marks[1:])
        elif self._dim == 3 and self._surface is not None:
            self._view, is_seen = choose_view(self._surface, [mark.point for mark in marks])
        is_seen = model.comm.bcast(is_seen)
        self.marks = list(itertools.compress(marks, is_seen))
        self.hidden = [mark for mark, x in zip(marks, is_seen, strict=True) if not x]
        self.names: list[str] = []

    def draw(self) -> Picture:
        """Draw the picture. For rank 0 only."""
        assert self._surface is not None and self._outline is not None
        panels = [Panel(self._surface, self._outline)]
        axes = axis_lines(self._surface, Layout(panels, self._view).axes, self._dim)
        layout = Layout(panels, self._view, np.vstack([axis.frame for axis in axes]))
        scale = Scale.covering([self._surface], log=False)
        # A singular point would take up the whole scale, and leave the bounded ones dark. If those
        # have little stress, the scale still has to cover most of the part.
        limit = 1.25 * max((mark.size for mark in self.marks), default=0.0)
        limit = limit and max(limit, float(np.quantile(np.abs(self._surface.values), 0.95)))
        is_capped = 0 < limit < max(scale.high, -scale.low) and scale.low < limit > -scale.high
        if is_capped:
            scale = scale._replace(low=max(scale.low, -limit), high=min(scale.high, limit))
        with scene(layout, self._title, scale) as plotter:
            pixels = plotter.screenshot(return_img=True)
        caption = f"The stress as computed for {', '.join(self.names)}. It is not itself a bound."
        if is_capped:
            top = np.abs(self._surface.values).max()
            caption += f" Its size reaches {top:.3g}, beyond the end of the colour scale."
        return Picture(draw_over(pixels, layout, axes, self.marks), caption + self._remark)


def part_pictures(sections: list[Section]) -> list[PartPicture]:
    """Prepare the pictures of each load case, with as many views as its points need. Collective."""
    cases: list[tuple[object, list[tuple[str, AnyResult]]]] = []
    for part in sections:
        for finding, named in zip(part.findings, part.named_bounds(), strict=True):
            key = finding.bound._loading.model.mesh.msh, finding.model, finding.loading
            if not any(key == known for known, _ in cases):
                cases.append((key, []))
            next(bounds for known, bounds in cases if known == key).append(named)
    return [picture for _, bounds in cases for picture in _pictures_of_case(bounds)]


def _pictures_of_case(bounds: list[tuple[str, AnyResult]]) -> list[PartPicture]:
    loading, stresses = bounds[0][1]._loading, [_stress_of(bound) for _, bound in bounds]
    is_own = [
        isinstance(bound, PointBound) and bound._quantity.endswith(measure.title)
        for (_, bound), (measure, _) in zip(bounds, stresses, strict=True)
    ]
    measure, unit = stresses[is_own.index(True) if any(is_own) else 0]
    is_invariant = (
        loading.model.components == loading.model.mesh.dim == 2 and "σ" not in measure.title
    )
    title = measure.title + " with σ_zz = 0" * is_invariant + (f", in {unit}" if unit else "")
    marks = []
    for (name, bound), (own, _), is_stress in zip(bounds, stresses, is_own, strict=True):
        if isinstance(bound, PointBound):
            sets_scale = is_stress and own.title == measure.title and not bound.singular
            point = np.array([*bound.point, 0.0][:3])
            marks.append(Mark(name, point, abs(bound.value) * sets_scale, bound._summary().colour))
    pictures = [PartPicture(loading, measure, title, marks, is_cut=False)]
    while hidden := pictures[-1].hidden:
        picture = PartPicture(loading, measure, title, hidden, is_cut=False)
        # No side shows a point inside the body.
        pictures.append(
            picture if picture.marks else PartPicture(loading, measure, title, hidden, True)
        )
    pictures = [x for x in pictures if x.marks or not marks]
    for picture in pictures:
        picture.names = [f"“{name}”" for name, _ in bounds]
    return pictures
