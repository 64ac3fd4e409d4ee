"""Surfaces side by side under one colour bar, drawn with PyVista on one rank."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .scale import Scale
from .surface import Surface

View = Sequence[float] | np.ndarray
DEFAULT_VIEW = 1, -1.3, 1
# Beyond this many polygons their edges hide the colours.
_MOST_OUTLINED = 20_000
# In pixels: the window's width, the margin around the panels, and the bands for text.
_WIDTH, _MARGIN, _CAPTION, _BAR = 1000, 30, 30, 100


class Panel(NamedTuple):
    """One body in a picture.

    Attributes:
        outline: (faces, points, 3): the lines around the faces.
    """

    surface: Surface
    outline: np.ndarray
    caption: str = ""


class _Grid:
    """The rows and columns in which panels come out largest, all at one magnification.

    Attributes:
        per_pixel: the length that a pixel stands for.
        height: the window's height in pixels.
    """

    def __init__(self, count: int, size: np.ndarray, caption: int) -> None:
        def per_pixel(columns: int) -> float:
            rows = math.ceil(count / columns)
            across = (_WIDTH - _MARGIN) / columns - _MARGIN
            down = 620 if rows == 1 else max(800, 200 * rows) / rows - caption - _MARGIN
            return max(size[0] / across, size[1] / down)

        self._columns, self._caption = min(range(1, min(count, 4) + 1), key=per_pixel), caption
        self.per_pixel, rows = per_pixel(self._columns), math.ceil(count / self._columns)
        self._body = max(int(size[1] / self.per_pixel), 220 if count == 1 else 40)
        self.height = rows * (_MARGIN + caption + self._body) + _BAR

    def places(self, index: int) -> np.ndarray:
        """Locate a panel's centre and the foot of its caption, from the window's centre: (2, 2)."""
        row, column = divmod(index, self._columns)
        x = (column + 0.5 - self._columns / 2) * (_WIDTH - _MARGIN) / self._columns
        top = self.height / 2 - (row + 1) * (_MARGIN + self._caption) - row * self._body
        return self.per_pixel * np.array([[x, top - self._body / 2], [x, top + 8]])


def screen_axes(direction: np.ndarray) -> np.ndarray:
    """Give the unit vectors to the right, upwards and towards the camera, as three rows."""
    toward = direction / np.linalg.norm(direction)
    right = np.cross((0, 0, 1) if toward[:2].any() else (0, 1, 0), toward)
    right /= np.linalg.norm(right)
    return np.array([right, np.cross(toward, right), toward])


class Layout:
    """Where the panels lie in a picture that is seen from the direction `view`.

    Args:
        panels: the bodies.
        view: the direction towards the camera, or None for the usual one.
        frame: (n, 3) further points that each panel has to have room for.

    Attributes:
        axes: the unit vectors to the right, upwards and towards the camera.
        shifts: how far each panel is moved from its own coordinates.
    """

    def __init__(
        self, panels: Sequence[Panel], view: View | None, frame: np.ndarray | None = None
    ) -> None:
        self.panels = panels
        self.is_flat = all(np.ptp(panel.surface.corners[:, :, 2]) == 0 for panel in panels)
        default = (0, 0, 1) if self.is_flat else DEFAULT_VIEW
        self.axes = screen_axes(np.array(default if view is None else view, dtype=float))
        more = np.empty((0, 3)) if frame is None else frame
        projected = [
            np.vstack([*x.surface.corners.swapaxes(0, 1), more]) @ self.axes.T for x in panels
        ]
        self.size = np.max([np.ptp(points, axis=0) for points in projected], axis=0)
        self.grid = _Grid(len(panels), self.size, _CAPTION * any(x.caption for x in panels))
        self.shifts = [
            self.grid.places(index)[0] @ self.axes[:2]
            - (x.min(axis=0) + x.max(axis=0)) / 2 @ self.axes
            for index, x in enumerate(projected)
        ]

    def pixels(self, points: np.ndarray) -> np.ndarray:
        """Locate (..., 3) points of the first panel, in pixels from the lower left corner."""
        centre = np.array([_WIDTH, self.grid.height]) / 2
        return centre + (points + self.shifts[0]) @ self.axes[:2].T / self.grid.per_pixel


def _lines(points: np.ndarray) -> Any:
    import pyvista

    count, length = points.shape[:2]
    numbers = np.column_stack(
        [np.full(count, length), np.arange(count * length).reshape(count, -1)]
    )
    return pyvista.PolyData(points.reshape(-1, 3), lines=numbers.ravel())


def _polygons(corners: np.ndarray) -> Any:
    import pyvista

    points = corners.reshape(-1, 3)
    faces = np.arange(len(points)).reshape(corners.shape[:2])
    return pyvista.PolyData.from_regular_faces(points, faces)


def _font() -> str:
    """Find the file of a font with Greek letters, which VTK's own fonts lack."""
    from matplotlib.font_manager import findfont

    return str(findfont("DejaVu Sans"))


def _add_text(plotter: Any, text: str, position: tuple[float, float]) -> Any:
    # VTK raises on a null or a lone surrogate, which would leave the other ranks waiting.
    text = "".join(x if x.isprintable() or x == "\n" else "?" for x in text)
    actor = plotter.add_text(text, position=position, font_size=9, viewport=True, font_file=_font())
    actor.prop.justification_horizontal = "center"
    return actor


def _add_bar(plotter: Any, actor: Any, scale: Scale, title: str) -> None:
    """Add the colour bar. VTK would space its labels evenly, so the ticks are drawn as text."""
    height = plotter.window_size[1]
    bar = plotter.add_scalar_bar(
        "",
        mapper=actor.mapper,
        n_labels=0,
        vertical=False,
        width=0.7,
        height=22 / height,
        position_x=0.15,
        position_y=38 / height,
    )
    bar.SetBarRatio(1)
    for value, label in scale.ticks().items():
        x = 0.15 + 0.7 * float(scale.position(np.array(value)))
        _add_text(plotter, "╵", (x, 19 / height))
        _add_text(plotter, label, (x, 6 / height))
    _add_text(plotter, title, (0.5, 64 / height))


@contextmanager
def _plain_text() -> Iterator[None]:
    """Keep VTK from typesetting a name that holds $ as TeX, or one that holds | as a table."""
    from vtkmodules.vtkRenderingCore import vtkTextRenderer

    renderer = vtkTextRenderer.GetInstance()
    backend = renderer.GetDefaultBackend()
    renderer.SetDefaultBackend(vtkTextRenderer.FreeType)
    try:
        yield
    finally:
        renderer.SetDefaultBackend(backend)


@contextmanager
def scene(layout: Layout, title: str, scale: Scale, off_screen: bool = True) -> Iterator[Any]:
    """Set up a PyVista plotter that is ready to show a layout's panels."""
    import pyvista

    is_flat, axes, size, grid = layout.is_flat, layout.axes, layout.size, layout.grid
    plotter = pyvista.Plotter(off_screen=off_screen, notebook=False)
    try:
        plotter.window_size = [_WIDTH, grid.height]
        for index, (panel, shift) in enumerate(zip(layout.panels, layout.shifts, strict=True)):
            foot = grid.places(index)[1] @ axes[:2]
            actor = plotter.add_mesh(
                _polygons(panel.surface.corners + shift),
                scalars=scale.position(panel.surface.values).ravel(),
                preference="point",
                clim=(0, 1),
                cmap="viridis",
                nan_color="lightgrey",
                lighting=not is_flat,
                ambient=0.0 if is_flat else 0.5,
                diffuse=1.0 if is_flat else 0.55,
                show_scalar_bar=False,
            )
            if len(panel.outline) <= _MOST_OUTLINED:
                edges = _lines(panel.outline + shift)
                lines = plotter.add_mesh(edges, color="black", opacity=0.3, lighting=False)
                # Lines at the very depth of their faces come out dashed.
                lines.position = 1e-3 * edges.length * axes[2]
            if panel.caption:
                # Tied to the scene, a caption follows its body when the user turns the view.
                position = _add_text(plotter, panel.caption, (0, 0)).GetPositionCoordinate()
                position.SetCoordinateSystemToWorld()
                position.SetValue(*foot)
        _add_bar(plotter, actor, scale, title)
        plotter.enable_parallel_projection()
        plotter.camera_position = [2 * np.linalg.norm(size) * axes[2], (0, 0, 0), axes[1]]
        plotter.camera.parallel_scale = grid.height * grid.per_pixel / 2
        plotter.reset_camera_clipping_range()
        plotter.enable_anti_aliasing("ssaa")
        with _plain_text():
            yield plotter
    finally:
        plotter.close()
