"""A report's pictures: where each bound's error lies, and how an adaptive run converged."""

import io
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from .._adapt.history import Adaptation
from .._mesh.cell_data import owned_cell_values
from .._outputs.result import OutputBound
from .._result import Result
from .groups import extremes
from .plotting import TITLES
from .scale import Scale
from .scene import DEFAULT_VIEW, Layout, Panel, View, scene
from .surface import Cut, VisibleFaces, midpoints, values_of

AnyResult = Result | OutputBound
# A cell this many decades below the largest is of no concern. The density is a square.
_DECADES = {"density": 4, "indicators": 2}


class Peak(NamedTuple):
    """The cell with the largest indicator: its midpoint, and its share of their squares."""

    point: np.ndarray
    share: float


def find_peak(comm: MPI.Comm, bound: AnyResult) -> Peak | None:
    """Find the cell with the largest indicator, or None if there is no error at all. Collective."""
    squares = owned_cell_values(bound.indicators, "indicators") ** 2
    msh, candidates = bound.indicators.function_space.mesh, []
    if len(squares):
        candidates.append((squares.max(), midpoints(msh)[squares.argmax()].tolist()))
    largest, point = max(x for found in comm.allgather(candidates) for x in found)
    summed = comm.allreduce(float(squares.sum()))
    return Peak(np.array(point[: msh.geometry.dim]), largest / summed) if summed else None


def section(low: np.ndarray, high: np.ndarray, point: np.ndarray) -> tuple[Cut, View, str]:
    """Pick the cut through a box that bares the cell at `point`, a view of it, and its caption."""
    # This section runs along the part and through its thickness. The smaller side goes.
    axis = int(np.argsort(high - low, kind="stable")[1])
    side = 1 if point[axis] > (low[axis] + high[axis]) / 2 else -1
    view = np.array(DEFAULT_VIEW, dtype=float)
    view[axis] = 1.3 * side
    slack = 1e-9 * (high - low).max()
    caption = f"cut open at {'xyz'[axis]} = {point[axis]:.4g}"
    return lambda points: side * (points[axis] - point[axis]) > slack, view, caption


class ErrorMap:
    """What rank 0 needs to draw one bound's map. Making it is collective.

    Attributes:
        field: the member of the bound that is drawn.
        kind: maps of one kind are of one load case on one part, and share a colour scale.
    """

    def __init__(
        self, comm: MPI.Comm, bound: AnyResult, peak: Peak | None, loading: object
    ) -> None:
        """`loading` is anything that is equal for equal supports and loads."""
        self.field = "density" if isinstance(bound, Result) else "indicators"
        function = getattr(bound, self.field)
        msh = function.function_space.mesh
        low, high = extremes(comm, msh.geometry.x)
        # Each output has units of its own. Meshes of one part have about one size.
        self.kind: object = id(bound)
        if isinstance(bound, Result):
            self.kind = loading, [f"{side:.2g}" for side in high - low]
        cuts: dict[str, Cut | None] = {"": None}
        self._view: View | None = None
        if msh.topology.dim == 3 and peak is not None:
            opening, self._view, caption = section(low, high, peak.point)
            cuts = {"surface": None, caption: opening}
        self._panels = []
        for caption, cut in cuts.items():
            faces = VisibleFaces(msh, comm, cut)
            surface, outline = faces.surface(values_of(function)), faces.outlines()
            if surface is not None and outline is not None:
                self._panels.append(Panel(surface, outline, caption))

    def draw(self, comparable: list["ErrorMap"]) -> bytes:
        """Draw this map as a PNG file, on the scale that covers the given maps. For rank 0 only."""
        from PIL import Image

        surfaces = (panel.surface for x in comparable for panel in x._panels)
        scale = Scale.covering(surfaces, True, _DECADES[self.field])
        with scene(Layout(self._panels, self._view), TITLES[self.field], scale) as plotter:
            pixels = plotter.screenshot(return_img=True)
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, format="png")
        return file.getvalue()


def draw_convergence(run: Adaptation) -> bytes | None:
    """Draw a run's convergence as a PNG file; None without Matplotlib or error. Not collective."""
    if not any(step.error for step in run.history):
        return None
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    # Unlike pyplot's, this figure opens no window and does not appear in a notebook.
    figure, file = Figure(figsize=(5.5, 4), layout="constrained"), io.BytesIO()
    axes = figure.subplots()
    run._draw_on(axes)
    for axis, ends in (axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim()):
        ticks = Scale(*ends, log=True).ticks()
        axis.set_ticks(list(ticks), list(ticks.values()))
        axis.set_tick_params("minor", label1On=False)
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()
