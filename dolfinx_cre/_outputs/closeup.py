"""The value at a point itself, on the real part. All here is an estimate, and decides no bound.

The solution u⁺ of one degree more is far nearer to the point's own value than any fit that the mesh
resolves. So the proven interval of the fit is moved by the difference between the point and the fit
in u⁺, and is widened by what u⁺ and the mesh's shape may still miss. The interval itself covers the
error that reaches the point from afar. `benchmarks/likely.py` measures the constants.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._expressions.graph import Evaluator, Node
from .._expressions.points import Points
from .._mesh.exchange import largest, total
from .._runtime import batches
from .features import Features, just_inside
from .measures import Measure
from .site import Site
from .trend import Trend

# The error of u⁺ at a point is at most about this share of its largest change from uh in the cell.
_LEFT_IN_IMPROVED = 0.25
# Facets that turn by more than this many radians are no likeness of their curve: one arc or two
# chords for a quarter of a circle. With the second turn they are a good one.
_UNRESOLVED_TURN, _RESOLVED_TURN = 1.2, 0.25
# The advice on the cells' size aims at this margin, as a share of the field.
_AIM = 0.02


class Survey(NamedTuple):
    """What u⁺ shows in each of some owned cells.

    Attributes:
        sizes: the stress's largest length, or the solution's largest distance from its mean.
        margins: about the most that u⁺ is off.
        shapes: about the most that faceting, or a material's steps, change the field.
        turns: as in `Outline`.
    """

    sizes: np.ndarray
    margins: np.ndarray
    shapes: np.ndarray
    turns: np.ndarray


class Rivals(NamedTuple):
    """The owned cells in which a peak may lie, with the most that it may be in each.

    Attributes:
        heights: the sizes of the measure of u⁺, with the `margins` of their survey.
    """

    cells: np.ndarray
    heights: np.ndarray
    survey: Survey


class Sharpened:
    """A field of uh and of u⁺, side by side. All methods are collective."""

    def __init__(
        self,
        features: Features,
        computed: Sequence[Node],
        improved: Sequence[Node],
        measure: Measure,
        is_stress: bool,
    ) -> None:
        self.features, self.measure, self.is_stress = features, measure, is_stress
        self._computed, self._model = computed, features.model
        self._old, self._new = Evaluator(computed), Evaluator(improved)

    def computed_at(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Give the field of uh at (cells or 1, q, dim) reference points. Not collective."""
        return self._evaluate(self._old, cells, local)

    def improved_at(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Give the field of u⁺ at (cells or 1, q, dim) reference points. Not collective."""
        return self._evaluate(self._new, cells, local)

    def _evaluate(self, field: Evaluator, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        if not len(cells):
            return np.empty((0, local.shape[1], len(self._computed)))
        return field(Points(self._model.mesh, cells, just_inside(self._model, local)))

    def singularity(self, site: Site) -> str | None:
        """Say why the field seems to have no finite value at a site, if it does."""
        return Trend(site, self._computed, self.measure, self.is_stress).singularity()

    def survey(self, cells: np.ndarray) -> Survey:
        """Compare u⁺ with uh in some owned cells, and look at the shape of their sides."""
        model, (sizes, changes) = self._model, np.zeros((2, len(cells)))
        nodes = model.reference.nodes(model.degree + 1)
        for batch in batches(len(cells), 16384 / len(nodes), quiet=True):
            new = self.improved_at(cells[batch], nodes[None])
            change = new - self.computed_at(cells[batch], nodes[None])
            if not self.is_stress:  # what moves the whole cell alike moves the fit too
                new, change = (x - x.mean(axis=1, keepdims=True) for x in (new, change))
            sizes[batch], changes[batch] = (np.linalg.norm(x, axis=2).max(1) for x in (new, change))
        outline = self.features.outline
        shapes = sizes * (outline.stress_errors[cells] + self.features.steps[cells] / 2)
        return Survey(sizes, _LEFT_IN_IMPROVED * changes, shapes, outline.turns(cells))


class Closeup:
    """What is estimated of a point's own value, or of a peak's. The construction is collective.

    Attributes:
        field: (m,): that of u⁺ at the point.
        margin: about the most that its measure is off, on the meshed part.
        shape_margin: how much further the real part's may lie, by the facets near the point.
        excess: how far a peak's size may go beyond both, in other cells.
        is_open: whether the mesh cannot tell how large the value is.
        singularity: what singular point lies too near to the point, if any.
        cell_size: about the size of cells that would do.
    """

    def __init__(
        self, sharpened: Sharpened, site: Site, rivals: Rivals | None, shift: np.ndarray
    ) -> None:
        """`shift` is what a datum adds to the field at the point."""
        self._model, self._rivals, comm = site.model, rivals, site.model.comm
        self._holders, local = site.holders(sharpened.is_stress)
        # The field is taken a little inside the cells, so a second such step leads back out.
        first, second = (
            sharpened.improved_at(self._holders, x[:, None])
            for x in (local, just_inside(self._model, local))
        )
        sums = np.append((2 * first - second).sum(axis=(0, 1)), len(local))
        *field, count = total(comm, sums)
        self.field = np.array(field) / count + shift

        cells = np.union1d(site.near(site.size), self._holders)
        survey, is_holder = sharpened.survey(cells), np.isin(cells, self._holders)
        self._margins = survey.margins[is_holder]
        self.margin, size = largest(comm, self._margins), largest(comm, survey.sizes[is_holder])
        # What a facet's shape does to the stress fades with the square of the distance.
        centres, radii = (x[cells] for x in site.features.spheres)
        reach = radii / np.maximum(np.linalg.norm(centres - site.point, axis=1), radii)
        weights = np.where(is_holder, 1, reach**2)
        self.shape_margin = largest(comm, weights * survey.shapes)
        turn = largest(comm, weights * survey.turns)

        self.excess, self._height = 0.0, abs(float(sharpened.measure(self.field)))
        if rivals is not None:
            highest = largest(comm, rivals.heights + rivals.survey.shapes)
            self.excess = max(highest - self._height - self.margin - self.shape_margin, 0)
            turn = max(turn, largest(comm, rivals.survey.turns[rivals.heights >= self._height]))

        shrink = min(_RESOLVED_TURN / max(turn, 1e-9), 1)
        if (doubt := self.margin + self.excess) > _AIM * size:
            shrink = min(shrink, (_AIM * size / doubt) ** (1 / self._model.degree))
        self.cell_size, self.singularity = shrink * site.size, None
        if sharpened.is_stress and (corner := site.nearest_part()) is not None:
            self.singularity = sharpened.singularity(corner)
            if self.singularity:
                self.cell_size = float(np.linalg.norm(corner.point - site.point)) / 2
        self.is_open = sharpened.is_stress and (turn > _UNRESOLVED_TURN or bool(self.singularity))

    def shortfalls(self, allowed: float) -> np.ndarray:
        """Give how far each owned cell takes the estimate beyond a margin that is allowed."""
        found = np.zeros(self._model.mesh.num_owned)
        if self._rivals is not None:
            found[self._rivals.cells] = self._rivals.heights - self._height - allowed
        found[self._holders] = np.maximum(found[self._holders], self._margins - allowed)
        return found.clip(min=0)
