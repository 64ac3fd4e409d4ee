"""Pictures of a result, with PyVista."""

import os
import sys
from typing import Any

import numpy as np
from dolfinx import fem

from .. import _compat
from .._errors import InputError, refuse_anywhere
from .._mesh.cell_data import owned_cell_values
from .._reference.overkill import Reference
from .surface import Surface, gather_surface

_TITLES = {
    "indicators": "error indicator",
    "density": "squared error per unit volume",
    "stress": "norm of the admissible stress",
    "fe_stress": "norm of the finite element stress",
    "effectivity": "local effectivity",
}
# Beyond this many polygons their edges hide the colours.
_MOST_OUTLINED = 20_000


def plot(
    result: Any,
    field: str = "indicators",
    *,
    reference: Reference | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    view: tuple[float, float, float] | None = None,
    filename: str | os.PathLike[str] | None = None,
) -> None:
    """Draw a field of a result on the mesh or, in 3D, on its boundary.

    Rank 0 draws, and receives only what is visible. Cells are drawn with straight sides.
    Collective; needs PyVista, from the extra `plot`.

    Args:
        result: What an estimator, `bound_output` or `reference_error` returned, or a DG0 Function.
        field: "indicators" for θ_E, "density" for θ_E² / |E|, "effectivity" for θ_E over the cell's
            reference error, or "stress" or "fe_stress" for the norm √(σ:σ) of the admissible or the
            finite element stress.
        reference: What `reference_error` returned. Needed for "effectivity".
        log: Use a logarithmic colour scale.
        limits: The ends of the colour scale. By default, the range of what is visible.
        view: The direction from the body to the camera.
        filename: An image to write, such as "error.png"; this needs no screen. With none, a window
            opens. A notebook shows the picture inline either way.

    Example:
        >>> result = cre.estimate(a, L, uh, bcs)
        >>> cre.plot(result, "density", log=True, filename="error.png")
    """
    function, title = _choose(result, field, reference)
    if limits is not None and not (
        np.shape(limits) == (2,) and (0 if log else -np.inf) < limits[0] < limits[1] < np.inf
    ):
        raise InputError("limits must be (low, high) with low < high, and with low > 0 if log.")
    if view is not None and not (np.shape(view) == (3,) and 0 < np.linalg.norm(view) < np.inf):
        raise InputError("view must be a direction with three components, such as (1, -1, 1).")

    # The admissible stress may live on a split mesh, but the user's is the one to outline.
    cellwise = result if isinstance(result, fem.Function) else result.indicators
    comm = cellwise.function_space.mesh.comm
    outline = gather_surface(cellwise, comm)
    surface = outline if function is cellwise else gather_surface(function, comm)
    message = None
    if surface is not None and outline is not None:
        try:
            _draw(surface, outline, title, log, limits, view, filename)
        except ImportError as error:
            message = f"Plotting needs PyVista ({error}): pip install 'dolfinx-cre[plot]'."
        except InputError as error:
            message = str(error)
        except (OSError, ValueError) as error:
            message = f"Cannot write {filename}: {error}. Name a PNG file in an existing folder."
    refuse_anywhere(comm, InputError, message)


def _choose(result: Any, field: str, reference: Reference | None) -> tuple[fem.Function, str]:
    """Give the Function to draw, and its title."""
    if field not in _TITLES:
        raise InputError(f"field must be one of {', '.join(map(repr, _TITLES))}, not {field!r}.")
    if isinstance(result, fem.Function):
        if field != "indicators":
            raise InputError(f"A Function has no {field!r}. Pass the result, or leave field out.")
        owned_cell_values(result, "A Function to plot")
        return result, result.name
    if field == "effectivity":
        if not isinstance(reference, Reference):
            raise InputError("The effectivity needs reference=reference_error(a, L, uh, bcs).")
        return reference.local_effectivity(result), _TITLES[field]
    function = getattr(result, field, None)
    if function is None:
        raise InputError(
            f"A {type(result).__name__} has no {field!r} to plot. Pass what `estimate` returned."
        )
    return function, _TITLES[field]


def _colour_limits(values: np.ndarray, log: bool) -> tuple[float, float]:
    shown = values[np.isfinite(values) & (values > 0 if log else True)]
    if shown.size == 0:
        return (0.1 if log else 0.0), 1.0
    low, high = float(shown.min()), float(shown.max())
    if high - low <= 1e-9 * abs(high):
        # A uniform field would show its round-off.
        margin = 0.1 * abs(high) or 1.0
        return low - margin, high + margin
    if log:
        # A few cells with next to no error would take up most of the scale.
        low = max(low, float(np.quantile(shown, 0.05)) / 100)
    return low, high


def _draw(
    surface: Surface,
    outline: Surface,
    title: str,
    log: bool,
    limits: tuple[float, float] | None,
    view: tuple[float, float, float] | None,
    filename: str | os.PathLike[str] | None,
) -> None:
    import pyvista

    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    off_screen = in_notebook or filename is not None or pyvista.OFF_SCREEN
    has_screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    if not off_screen and not has_screen:
        raise InputError("There is no screen to open a window on. Pass filename='error.png'.")
    if _compat.vtk_misses_a_display():
        raise InputError(
            "This VTK cannot draw without an X server, even into a file. Start the script with "
            "xvfb-run, or install VTK 9.4 or later."
        )

    def polygons(corners: np.ndarray) -> pyvista.PolyData:
        points = corners.reshape(-1, 3)
        faces = np.arange(len(points)).reshape(corners.shape[:2])
        return pyvista.PolyData.from_regular_faces(points, faces)

    limits = limits or _colour_limits(surface.values, log)
    is_flat = np.ptp(surface.corners[:, :, 2]) == 0
    direction = np.array(view if view is not None else (0, 0, 1) if is_flat else (1, -1.3, 1))
    plotter = pyvista.Plotter(off_screen=off_screen, notebook=False, window_size=[1000, 750])
    try:
        plotter.add_mesh(
            polygons(surface.corners),
            scalars=np.clip(surface.values, *limits).ravel(),
            preference="point",
            clim=limits,
            log_scale=log,
            cmap="viridis",
            nan_color="lightgrey",
            lighting=not is_flat,
            ambient=0.0 if is_flat else 0.5,
            diffuse=1.0 if is_flat else 0.55,
            scalar_bar_args={
                "title": "",
                "fmt": "%.3g",
                "width": 0.7,
                "label_font_size": 18,
            },
        )
        if len(outline.corners) <= _MOST_OUTLINED:
            edges = polygons(outline.corners).extract_all_edges()
            lines = plotter.add_mesh(edges, color="black", opacity=0.3, lighting=False)
            # Lines at the very depth of their faces come out dashed.
            lines.position = 1e-3 * edges.length * direction / np.linalg.norm(direction)
        plotter.view_vector(direction, viewup=(0, 0, 1) if direction[:2].any() else (0, 1, 0))
        _fit_camera(plotter, surface.corners.reshape(-1, 3))
        # The colour bar's own title runs into its labels.
        position = 0.5, 62 / plotter.window_size[1]
        text = plotter.add_text(title, position=position, font_size=10, viewport=True)
        text.prop.justification_horizontal = "center"
        plotter.enable_anti_aliasing("ssaa")
        if filename is not None:
            plotter.screenshot(os.fspath(filename))
        if in_notebook:
            from IPython.display import display
            from PIL import Image

            display(Image.fromarray(plotter.screenshot(return_img=True)))
        elif not off_screen:
            plotter.show()
    finally:
        plotter.close()


def _fit_camera(plotter: Any, points: np.ndarray) -> None:
    """Fill the window above the colour bar with the body, and crop the window to suit."""
    camera = plotter.camera
    forward = np.array(camera.direction)
    right = np.cross(forward, camera.up)
    right /= np.linalg.norm(right)
    # (3, 3): the screen's axes, as rows
    axes = np.array([right, np.cross(right, forward), forward])
    projected = points @ axes.T
    low, high = projected.min(axis=0), projected.max(axis=0)
    width, height, _ = high - low
    # In pixels: the body's box is at most 940 by 620, with 30 above it and 100 below.
    per_pixel = max(width / 940, height / 620)
    rows = max(int(height / per_pixel), 220) + 130
    plotter.window_size = [1000, rows]
    for bar in plotter.scalar_bars.values():
        bar.SetHeight(55 / rows)
        bar.SetPosition(0.15, 10 / rows)
    centre = ((low + high) / 2 - [0, 35 * per_pixel, 0]) @ axes
    plotter.enable_parallel_projection()
    camera.focal_point = centre
    camera.position = centre - 2 * np.linalg.norm(high - low) * forward
    camera.parallel_scale = rows * per_pixel / 2
    plotter.reset_camera_clipping_range()
