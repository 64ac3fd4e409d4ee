"""Axes and named points, drawn over a picture of the part so that nothing hides them."""

import io
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .scale import Scale
from .scene import Layout
from .surface import Surface

_GREY, _DPI = "#57606a", 100
# An axis stands off the body by the first share of its size, and needs room up to the second.
_OFFSET, _ROOM = 0.03, 0.11
# In pixels: how far a name stands from its point, and how near ticks may come to each other.
_LEADER, _TICK_SPACING = 70, 32


class Mark(NamedTuple):
    """A bounded point.

    Attributes:
        size: the size of the drawn stress that was bounded there, or 0.
        colour: that of its verdict.
    """

    name: str
    point: np.ndarray
    size: float
    colour: str


class Axis(NamedTuple):
    """One coordinate's line beside the body.

    Attributes:
        ends: (2, 3): the edge of the body's box that it runs along.
        outward: (3,): the direction away from the body on the screen, as long as the body is large.
    """

    number: int
    ends: np.ndarray
    outward: np.ndarray

    @property
    def frame(self) -> np.ndarray:
        """The points that a picture needs room for."""
        return self.ends + _ROOM * self.outward


def axis_lines(surface: Surface, screen: np.ndarray, dim: int) -> list[Axis]:
    """Put each coordinate on the edge of the body's box that lies lowest or leftmost."""
    low, high = surface.corners.min(axis=(0, 1)), surface.corners.max(axis=(0, 1))
    corners, axes = np.array([*itertools.product(*zip(low, high, strict=True))]), []
    size = np.ptp(corners @ screen[:2].T, axis=0).max()
    for number in range(dim):
        along = screen[:2, number] / np.linalg.norm(screen[:2, number])
        across = np.array([along[1], -along[0]])
        outward = -np.sign(across @ [0.01, 1]) * across @ screen[:2]
        ends = np.tile(corners[(corners @ outward).argmax()], (2, 1))
        ends[:, number] = low[number], high[number]
        axes.append(Axis(number, ends, size * outward))
    return axes


def _draw_axis(canvas: Any, layout: Layout, axis: Axis) -> None:
    ends = layout.pixels(axis.ends + _OFFSET * axis.outward)
    outward = layout.axes[:2] @ axis.outward / np.linalg.norm(axis.outward)
    low, high = axis.ends[:, axis.number]
    canvas.plot(*ends.T, color=_GREY, linewidth=0.8)
    ticks, length = Scale(low, high, False).ticks(), np.linalg.norm(ends[1] - ends[0])
    stride = int(np.ceil(_TICK_SPACING * len(ticks) / length))
    style = {"color": _GREY, "ha": "center", "va": "center"}
    for value, label in list(ticks.items())[::stride]:
        foot = ends[0] + (value - low) / (high - low) * (ends[1] - ends[0])
        canvas.plot(*np.array([foot, foot + 5 * outward]).T, color=_GREY, linewidth=0.8)
        width = 4 * len(label) * abs(outward[0])
        canvas.text(*(foot + (15 + width) * outward), label, size=10, **style)
    canvas.text(*(ends.mean(axis=0) + 46 * outward), "xyz"[axis.number], size=13, **style)


def _draw_marks(canvas: Any, layout: Layout, marks: Sequence[Mark], size: np.ndarray) -> None:
    places = [layout.pixels(mark.point) for mark in marks]
    taken = list(places)
    turns = np.radians([60, 120, 20, 160, -60, -120, 90, -90])
    for mark, place in zip(marks, places, strict=True):
        name = "".join(x if x.isprintable() else "?" for x in mark.name)
        half = np.array([5 * len(name) + 10, 15])
        spots = place + (_LEADER + half) * np.column_stack([np.cos(turns), np.sin(turns)])
        spots = spots.clip(half, np.maximum(size - half, half))
        room = (np.abs(spots[:, None] - taken) / half).max(axis=2).min(axis=1)
        taken.append(spots[room.clip(max=2.5).argmax()])
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": mark.colour, "linewidth": 2}
        leader = {"arrowstyle": "-", "color": "black", "shrinkB": 5}
        text = {"ha": "center", "va": "center", "size": 11, "parse_math": False}
        canvas.annotate(name, place, taken[-1], bbox=box, arrowprops=leader, **text)
        for colour, width in ("white", 4), ("black", 1.5):
            canvas.plot(
                *place,
                "o",
                markersize=10,
                markerfacecolor="none",
                markeredgecolor=colour,
                markeredgewidth=width,
            )


def draw_over(
    pixels: np.ndarray, layout: Layout, axes: Sequence[Axis], marks: Sequence[Mark]
) -> bytes:
    """Add the axes and the points to a screenshot of a layout, and give a PNG file."""
    from matplotlib.figure import Figure

    size = np.array(pixels.shape[1::-1])
    figure, file = Figure(figsize=tuple(size / _DPI), dpi=_DPI), io.BytesIO()
    canvas = figure.add_axes((0, 0, 1, 1))
    canvas.imshow(pixels, extent=(0, size[0], 0, size[1]), interpolation="nearest")
    canvas.set_axis_off()
    canvas.set_autoscale_on(False)
    for axis in axes:
        _draw_axis(canvas, layout, axis)
    _draw_marks(canvas, layout, marks, size)
    figure.savefig(file, format="png", dpi=_DPI)
    return file.getvalue()
