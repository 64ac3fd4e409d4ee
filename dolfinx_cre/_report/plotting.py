"""Pictures of results."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._errors import InputError, refuse_anywhere
from .._mesh.cell_data import owned_cell_values
from .._outputs.result import OutputBound
from .._reference.overkill import Reference
from .._result import Result
from .._runtime.progress import in_notebook
from .graphics import has_screen, why_no_pictures
from .scale import Scale
from .scene import Layout, Panel, View, scene
from .surface import Cut, VisibleFaces, gather_surface

Drawable: TypeAlias = Result | OutputBound | Reference | fem.Function
TITLES = {
    "indicators": "error indicator",
    "density": "squared error per unit volume",
    "stress": "norm of the admissible stress",
    "fe_stress": "norm of the finite element stress",
    "effectivity": "local effectivity",
}


def plot(
    result: Drawable | Sequence[Drawable] | Mapping[Any, Drawable],
    field: str = "indicators",
    *,
    reference: Reference | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    view: tuple[float, float, float] | None = None,
    cut: Cut | None = None,
    filename: str | os.PathLike[str] | None = None,
) -> None:
    """Draw a field of a result on the mesh or, in 3D, on its boundary.

    Rank 0 draws, and receives only what is visible. Second-order cells are drawn curved.
    Collective; needs PyVista, from the extra `plot`, and an OpenGL driver. Without either, every
    rank gets a `CREError`.

    Args:
        result: What an estimator, `bound_output` or `reference_error` returned, or a DG0 Function.
            A list of them, or a dictionary by caption, is drawn side by side on one colour scale.
        field: "indicators" for θ_E, "density" for θ_E² / |E|, "effectivity" for θ_E over the cell's
            reference error, or "stress" or "fe_stress" for the norm √(σ:σ) of the admissible or the
            finite element stress.
        reference: What `reference_error` returned. Needed for "effectivity".
        log: Use a logarithmic colour scale.
        limits: The ends of the colour scale. By default, the range of what is visible.
        view: The direction from the body to the camera. In 3D, (1, -1.3, 1) by default.
        cut: Opens the body. It gets the cells' midpoints, of shape (3, n), and is true for the
            cells to take away.
        filename: An image to write, such as "error.png"; this needs no screen. With none, a window
            opens. A notebook shows the picture inline either way.

    Example:
        >>> result = cre.estimate(a, L, uh, bcs)
        >>> cre.plot(result, "density", log=True, filename="error.png")
        >>> both = [cre.EET(a, L, uh, bcs).estimate(), result]
        >>> cre.plot(both, "density", log=True, cut=lambda x: x[1] < 0.5, filename="inside.png")
    """
    if limits is not None and not (
        _are_numbers(limits, 2) and (0 if log else -np.inf) < limits[0] < limits[1] < np.inf
    ):
        raise InputError("limits must be (low, high) with low < high, and with low > 0 if log.")
    if view is not None and not (_are_numbers(view, 3) and 0 < np.linalg.norm(view) < np.inf):
        raise InputError("view must be a direction with three components, such as (1, -1, 1).")
    if cut is not None and not callable(cut):
        raise InputError("cut must be a function of points, such as `lambda x: x[1] < 0`.")
    captioned = _captioned(result)
    functions = [_choose(each, field, reference) for _, each in captioned]
    cellwise = [x if isinstance(x, fem.Function) else x.indicators for _, x in captioned]
    comm = common_comm(cellwise)
    refuse_anywhere(comm, InputError, None if comm.rank else why_no_pictures())

    panels = []
    for (caption, _), function, cells in zip(captioned, functions, cellwise, strict=True):
        surface = gather_surface(function, comm, cut)
        # The admissible stress may live on a split mesh, but the user's is the one to outline.
        outlined = cells if cut is None else function
        outline = VisibleFaces(outlined.function_space.mesh, comm, cut).outlines()
        if surface is not None and outline is not None:
            panels.append(Panel(surface, outline, caption))
    message = None
    if comm.rank == 0:
        titles = {x.name if isinstance(x, fem.Function) else TITLES[field] for _, x in captioned}
        surfaces = [panel.surface for panel in panels]
        scale = Scale.covering(surfaces, log) if limits is None else Scale(*limits, log)
        message = _show(panels, titles.pop() if len(titles) == 1 else "", scale, view, filename)
    refuse_anywhere(comm, InputError, message)


def common_comm(functions: list[fem.Function]) -> MPI.Comm:
    """Give the one communicator of Functions that are to be shown together, or refuse them."""
    first, *others = (function.function_space.mesh.comm for function in functions)
    if any(first.Compare(other) not in (MPI.IDENT, MPI.CONGRUENT) for other in others):
        raise InputError("The results' meshes live on different ranks. Show them one by one.")
    return first


def _are_numbers(values: Any, count: int) -> bool:
    try:
        return np.shape(values) == (count,) and np.asarray(values).dtype.kind in "iuf"
    except ValueError:  # a ragged list
        return False


def _captioned(results: Any) -> list[tuple[str, Any]]:
    if not isinstance(results, Mapping | list | tuple):
        return [("", results)]
    if not results:
        raise InputError("There is nothing to plot. Pass one result or more.")
    if isinstance(results, Mapping):
        return [(str(caption), result) for caption, result in results.items()]
    return [
        (getattr(result, "method", None) or getattr(result, "name", str(number)), result)
        for number, result in enumerate(results, 1)
    ]


def _choose(result: Any, field: str, reference: Reference | None) -> fem.Function:
    """Pick the Function that holds a result's field, or refuse a field that it lacks."""
    if not isinstance(field, str) or field not in TITLES:
        raise InputError(f"field must be one of {', '.join(map(repr, TITLES))}, not {field!r}.")
    if isinstance(result, fem.Function):
        if field != "indicators":
            raise InputError(f"A Function has no {field!r}. Pass the result, or leave field out.")
        owned_cell_values(result, "A Function to plot")
        return result
    if field == "effectivity":
        if not isinstance(reference, Reference):
            raise InputError("The effectivity needs reference=reference_error(a, L, uh, bcs).")
        return reference.local_effectivity(result)
    function = getattr(result, field, None)
    if function is None:
        raise InputError(
            f"A {type(result).__name__} has no {field!r} to plot. Pass what `estimate` returned."
        )
    return function


def _show(
    panels: list[Panel],
    title: str,
    scale: Scale,
    view: View | None,
    filename: str | os.PathLike[str] | None,
) -> str | None:
    """Show or save the picture. A failure's reason is returned, since only this rank knows it."""
    import pyvista

    off_screen = in_notebook() or filename is not None or pyvista.OFF_SCREEN
    if not off_screen and not has_screen():
        return "There is no screen to open a window on. Pass filename='error.png'."
    with scene(Layout(panels, view), title, scale, off_screen) as plotter:
        if filename is not None:
            try:
                plotter.screenshot(os.fspath(filename))
            except (OSError, TypeError, ValueError) as error:
                return f"Cannot write {filename}: {error}. Name a PNG file in an existing folder."
        if in_notebook():
            from IPython.display import display
            from PIL import Image

            display(Image.fromarray(plotter.screenshot(return_img=True)))
        elif not off_screen:
            plotter.show()
    return None
