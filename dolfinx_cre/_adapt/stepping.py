"""From one step's verdict to the next mesh."""

import numpy as np
from dolfinx import mesh

from .. import _compat
from .._mesh.exchange import largest
from .._mesh.transfer import ghost_mode
from .budget import LEAST_GROWTH
from .goals import Verdict
from .marking import FacetingMarker, mark
from .planning import Planner
from .refinement import TaggedMesh, refine_cells
from .snapping import Snap


class Stepper:
    """Refines the meshes of one run. All methods are collective.

    Args:
        first: the run's first mesh.
        fraction: the share of the squared indicators to mark.
        snap: the true geometry.
        has_outputs: whether the target is a width.
    """

    def __init__(
        self, first: mesh.Mesh, fraction: float, snap: Snap | None, has_outputs: bool
    ) -> None:
        self._mode, self._fraction, self._snap = ghost_mode(first), fraction, snap
        # With first-order cells, the boundary would need far more of them than the solution does.
        follows_geometry = snap and has_outputs and _compat.geometry_element(first).degree > 1
        self._faceting = FacetingMarker() if follows_geometry else None
        self._reductions: dict[int, float] = {}  # by the number of cells

    def forecast(self, verdict: Verdict) -> int | None:
        """Estimate the cells that the target needs, or give None if it is zero or out of reach."""
        if verdict.reason is not None:
            return None if verdict.reason == "round_off" else verdict.step.cells
        reduction = min(x.reduction for x in verdict.demands)
        self._reductions[verdict.step.cells] = reduction
        if not reduction > 0:
            return None
        if verdict.bounds[0]._loading.model.reference.is_simplex:
            cells = _planner(verdict).forecast(verdict.demands)
        else:
            *earlier, _ = self._reductions.values()
            gain = earlier[-1] / reduction if earlier and earlier[-1] else None
            cells = _planner(verdict).uniform_forecast(min(reduction, 0.99), gain)
        return max(int(cells), verdict.step.cells + 1)

    def refine(self, current: TaggedMesh, verdict: Verdict, room: float) -> TaggedMesh | None:
        """Give the next mesh, or None if none is needed or none fits into `room` cells."""
        cells = None if self._faceting is None else self._faceting.mark(verdict.bounds)
        if verdict.indicators is not None:
            marked = mark(verdict.indicators, self._fraction)
            cells = marked if cells is None else np.union1d(cells, marked)
        pieces, foci = None, [need.focus for need in verdict.points]
        if verdict.points:
            if room < LEAST_GROWTH * verdict.step.cells:
                return None
            pieces = self._pieces(verdict, room)
        elif cells is None:
            return None
        cells = np.empty(0, dtype=int) if cells is None else cells
        return refine_cells(current, cells, self._mode, self._snap, room, pieces, foci)

    def _pieces(self, verdict: Verdict, room: float) -> np.ndarray:
        planner, demands = _planner(verdict), [need.demand for need in verdict.points]
        comm = verdict.bounds[0]._loading.model.comm
        most = min(planner.next_size(planner.forecast(demands)), room)
        if not all(need.has_radius for need in verdict.points):
            # The foci come first. Until then, only the solution's own error is known.
            most = min(most, LEAST_GROWTH * verdict.step.cells)
            demands = [x._replace(shares=x.shares[[0, 0]]) for x in demands]
        # A step costs as much however little it adds, so a margin is cheap.
        pieces = planner.pieces(demands, LEAST_GROWTH * verdict.step.cells, most)
        # The cell that gains most is split in any case, so that no step repeats the last.
        is_top = pieces >= largest(comm, pieces) * (1 - 1e-6)
        pieces[is_top] = pieces[is_top].clip(min=2)
        return np.max([pieces, *(x.rivals for x in verdict.points)], axis=0)


def _planner(verdict: Verdict) -> Planner:
    model = verdict.bounds[0]._loading.model
    return Planner(model.comm, verdict.step.cells, model.mesh.dim, model.degree)
