"""Keeping a peak in its place on a level ridge. All here is an estimate, and decides no bound.

Along a fillet, the highest computed stress moves with the mesh's noise. Each move would waste the
fine cells around the last place. So a run stays there until another place is clearly higher.
"""

from dataclasses import replace

import numpy as np

from .._mesh.cell_data import cell_entities
from .._mesh.exchange import anywhere, largest
from .._outputs.closeup import Rivals
from .._outputs.faces import listed_sides
from .._outputs.requests import PeakRequest, Target
from .._outputs.result import PointBound
from .._problem.model import CellModel

# The search keeps within this share of the last radius, unless another place is surely higher by
# this share of the target's width.
_NEAR, _HIGHER = 0.3, 0.5


class Stay:
    """The search for a peak on one mesh, given the place that it had on the last. Collective.

    Attributes:
        request: the peak to bound: the user's, or that of the facets around the last place.
    """

    def __init__(
        self,
        model: CellModel,
        request: PeakRequest,
        rivals: Rivals,
        target: Target,
        last: tuple[tuple[float, ...], float],
    ) -> None:
        """`rivals` are those of the whole face, and `last` is a point with its radius."""
        mesh, comm, (point, radius) = model.mesh, model.comm, last
        heights, margins = rivals.heights, rivals.survey.margins
        distances = np.linalg.norm(mesh.geometry.x[rivals.cells] - point, axis=2).min(axis=1)
        is_near = distances <= _NEAR * radius
        top = largest(comm, (heights - margins)[is_near])
        allowed, surest = target.width(top, top), largest(comm, (heights - 2 * margins).clip(0))
        self.request, self._excess, self._is_in_doubt = request, 0.0, False
        if not anywhere(comm, is_near) or surest > top + _HIGHER * allowed:
            return
        cells = rivals.cells[is_near]
        sides = listed_sides(mesh, request.facets, "A peak's facets")[cells]
        facets = cell_entities(mesh.msh, mesh.dim - 1)[cells][sides]
        self.request = replace(request, facets=np.unique(facets))
        self._excess = largest(comm, (heights + rivals.survey.shapes - top)[~is_near].clip(0))
        self._is_in_doubt = anywhere(comm, heights[~is_near] > top + allowed)

    def for_whole_face(self, bound: PointBound) -> PointBound:
        """Add what the rest of the face may hold to the bound of `request`."""
        low, high = bound.likely
        likely = (low, high + self._excess) if bound.value >= 0 else (low - self._excess, high)
        is_near_enough = bound._is_near_enough and (bound.singular or not self._is_in_doubt)
        return replace(bound, likely=likely, _is_near_enough=is_near_enough)
