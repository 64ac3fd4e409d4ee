"""Following the peak of a face from mesh to mesh. All here is an estimate, and decides no bound.

Along a fillet the stress is nearly level, so the highest computed value lies wherever the cells are
coarsest. A run that went there each time would never finish. So the search keeps to the last place
while no other is clearly higher, and the facets that might be higher are refined until they tell.
"""

from dataclasses import replace

import numpy as np

from .._expressions.graph import Evaluator
from .._expressions.points import Points
from .._mesh.cell_data import cell_entities
from .._mesh.exchange import anywhere, largest
from .._outputs.faces import listed_sides
from .._outputs.features import just_inside
from .._outputs.measures import field_nodes, measure_of
from .._outputs.requests import PeakRequest, Target
from .._outputs.result import PointBound
from .._problem.loading import Loading

# The search keeps within this share of the last radius, so that the fine cells go on serving.
_NEAR = 1 / 3
# Another place is higher if it is so by this share of the target's width. It has to be refined if
# it may be so by the second share.
_HIGHER, _DOUBTFUL = 0.25, 0.5
_FEWEST_PIECES, _MOST_PIECES = 2.0, 6.0


class _Heights:
    """The size of the computed stress on each side of a face. All methods are collective."""

    def __init__(self, loading: Loading, request: PeakRequest) -> None:
        model = self._model = loading.model
        mesh, reference = model.mesh, model.reference
        self.cells, self.facets = np.nonzero(listed_sides(mesh, request.facets, "A peak's facets"))
        measure = measure_of(model, request)
        evaluate = Evaluator(field_nodes(loading, loading.solution, True))
        on_facet = np.vstack([reference.facet.centre, reference.facet.nodes(2)])
        sizes = np.zeros((len(self.cells), len(on_facet)))
        if len(self.cells):
            local = just_inside(model, reference.on_facets(self.facets, on_facet[None]))
            sizes = np.abs(measure(evaluate(Points(mesh, self.cells, local))))
        # The stress is most accurate in the middle, and a peak may lie at the rim.
        self.middles, self.tops = sizes[:, 0], sizes.max(axis=1)
        nodes = reference.facet_nodes(2)[self.facets]
        self._x = mesh.geometry.points(self.cells, 2)[np.arange(len(nodes))[:, None], nodes]

    def around(self, point: tuple[float, ...], radius: float) -> np.ndarray:
        """Flag the sides that come within a radius of the nearest one's distance from a point."""
        distances = np.linalg.norm(self._x - point, axis=2).min(axis=1)
        nearest = min(self._model.comm.allgather(distances.min(initial=np.inf)))
        return distances <= nearest + radius


class PeakTracker:
    """Follows one `outputs.peak` through a run. All methods are collective.

    Attributes:
        pieces: (owned cells,): into how many each is to be split, to tell whether it holds a higher
            peak. None if no cell is in doubt.
    """

    def __init__(self) -> None:
        self._place: tuple[tuple[float, ...], float] | None = None
        self.pieces: np.ndarray | None = None

    def request(self, output: PeakRequest, loading: Loading, target: Target) -> PeakRequest:
        """Give the peak to bound in place of the user's."""
        mesh, heights = loading.model.mesh, _Heights(loading, output)
        self._heights, self._target, self._is_narrowed = heights, target, False
        if self._place is None or not anywhere(mesh.comm, len(heights.cells) > 0):
            return output
        is_near = heights.around(*self._place)
        top = largest(mesh.comm, heights.tops[is_near])
        if largest(mesh.comm, heights.middles) > top + _HIGHER * target.width(top, top):
            return output
        self._is_narrowed = True
        facets = cell_entities(mesh.msh, mesh.dim - 1)[heights.cells, heights.facets]
        return replace(output, facets=np.unique(facets[is_near]))

    def follow(self, bound: PointBound) -> PointBound:
        """Take a step's bound, and give it with the rest of the face in its `likely`."""
        mesh, heights = bound._loading.model.mesh, self._heights
        del self._heights
        self._place, self.pieces = (bound.point, _NEAR * bound.radius), None
        top = largest(mesh.comm, heights.tops[heights.around(*self._place)])
        # A coarse facet may also miss a peak between its nodes.
        excess = heights.tops + (heights.tops - heights.middles) / 2 - top
        excess[heights.around(*self._place)] = 0
        allowed = _DOUBTFUL * self._target.width(top, top)
        if allowed and not bound.singular and anywhere(mesh.comm, is_rival := excess > allowed):
            self.pieces = np.ones(mesh.num_owned)
            # The doubt falls with the square of a facet's size.
            pieces = (excess[is_rival] / allowed) ** (mesh.dim / 2)
            pieces = pieces.clip(_FEWEST_PIECES, _MOST_PIECES)
            np.maximum.at(self.pieces, heights.cells[is_rival], pieces)
        if not self._is_narrowed:
            return bound
        more, (low, high) = largest(mesh.comm, excess.clip(0)), bound.likely
        likely = (low, high + more) if bound.value >= 0 else (low - more, high)
        return replace(bound, likely=likely)
