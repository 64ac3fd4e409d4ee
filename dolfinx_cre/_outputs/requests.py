"""What `cre.outputs` returns: plain descriptions, which belong to no solution yet."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import ufl

from .._errors import InputError

Component = int | tuple[int, int] | str | None
# This rank's indices of some facets, or a function that flags (3, n) points on them.
Facets = np.ndarray | Callable[[np.ndarray], np.ndarray]
# No mesh has such lengths, and their powers would overflow.
_HUGE = 1e50


class Label(NamedTuple):
    """What the user calls an output, its unit, and the most that its size may be."""

    name: str | None = None
    unit: str | None = None
    allowable: float | None = None


@dataclass(frozen=True)
class PointRequest:
    """A stress, or else the solution's value, around a point."""

    is_stress: bool
    point: tuple[float, ...]
    radius: float | None
    component: Component
    out_of_plane: float | None = None
    # How far outside the mesh the point may lie in any case, since a coarser mesh allowed that.
    allowance: float = field(default=0.0, repr=False)
    # A label changes no figure, so outputs that differ only in it share their work.
    label: Label = field(default=Label(), compare=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class PeakRequest(PointRequest):
    """The highest stress on some facets. It has no point until it meets a solution."""

    facets: Facets

    __eq__, __hash__ = object.__eq__, object.__hash__


@dataclass(frozen=True, eq=False)
class ReactionRequest:
    """The force on some held facets, or its moment about a point."""

    facets: Facets
    component: int | None
    about: tuple[float, ...] | None
    label: Label = field(default=Label())


Output = ufl.Form | PointRequest | ReactionRequest


class Target(NamedTuple):
    """The width that an interval is to reach: in the output's units, or as a share of it."""

    absolute: float
    relative: float

    def width(self, lower: float, upper: float) -> float:
        """Give the width that meets the target, whichever value between the ends is exact."""
        return max(self.absolute, self.relative * max(lower, -upper, 0))

    def is_met(self, lower: float, upper: float) -> bool:
        """Tell whether an interval is narrow enough."""
        return upper - lower <= self.width(lower, upper)


def is_index(value: Any) -> bool:
    """Tell whether a value can number an axis."""
    return (
        isinstance(value, numbers.Integral) and not isinstance(value, bool) and 0 <= int(value) < 3
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_point(name: str, point: Any) -> tuple[float, ...]:
    """Return a point's coordinates, or refuse them unless there are two or three finite ones."""
    try:
        array = np.squeeze(np.array(point, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape not in ((2,), (3,)) or not (np.abs(array) < _HUGE).all():
        raise InputError(f"{name} must be two or three finite coordinates, not {point!r}.")
    return tuple(array.tolist())


def check_length(name: str, length: Any) -> float | None:
    """Return a positive length or None, and refuse anything else."""
    if length is not None and not (_is_number(length) and 1 / _HUGE < length < _HUGE):
        raise InputError(f"{name} must be a positive length in the mesh's units, not {length!r}.")
    return None if length is None else float(length)


def check_label(name: Any, unit: Any, allowable: Any) -> Label:
    """Return the options that every output takes, or refuse them."""
    for option, text, example in (("name", name, "fillet"), ("unit", unit, "MPa")):
        if text is not None and not (isinstance(text, str) and text.isprintable()):
            raise InputError(f'{option} must be one line, such as "{example}", not {text!r}.')
    if allowable is not None and not (_is_number(allowable) and 0 < allowable < np.inf):
        raise InputError(
            "allowable is the most that the output's size may be, whatever its sign. Give a "
            f"positive number, not {allowable!r}."
        )
    return Label(name or None, unit or None, None if allowable is None else float(allowable))


def check_facets(name: str, facets: Any) -> Facets:
    """Return a function of points as it is, and a copy of anything else as an array."""
    try:
        return facets if callable(facets) else np.array(facets)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of indices, such as tags.find(1).") from None


def check_spread(spread: object) -> bool | float:
    """Return the option `spread`, which says whether to spread concentrated forces, or how far."""
    if isinstance(spread, bool | np.bool_ | None):
        return bool(spread)
    return check_length("spread, if it is not True or False,", spread) or False


def check_axis(component: Any) -> int | None:
    """Return an axis or None, and refuse anything else."""
    if component is not None and not is_index(component):
        raise InputError(f"component must be 0, 1 or 2, not {component!r}.")
    return None if component is None else int(component)


def check_stress(component: Any, out_of_plane: Any) -> tuple[Component, float | None]:
    """Return the options that choose a stress, or refuse them."""
    if out_of_plane is not None:
        if not (_is_number(out_of_plane) and -1 < out_of_plane <= 0.5):
            raise InputError(
                "out_of_plane is σ_zz / (σ_xx + σ_yy): 0 for plane stress, and Poisson's ratio "
                f"for plane strain. It cannot be {out_of_plane!r}."
            )
        out_of_plane = float(out_of_plane)
    if isinstance(component, tuple | list) and len(component) == 2:
        if all(map(is_index, component)):
            return (int(component[0]), int(component[1])), out_of_plane
    elif is_index(component):
        return int(component), out_of_plane
    elif isinstance(component, str | None) and component in (None, "von_mises", "max_principal"):
        return component, out_of_plane
    raise InputError(
        'component must be a pair of axes such as (1, 1), "von_mises" or "max_principal", or one '
        f"axis of a scalar problem's flux. It cannot be {component!r}."
    )


def in_space(name: str, point: tuple[float, ...], dim: int) -> np.ndarray:
    """Give a point's dim coordinates. In 2D it may have DOLFINx's third coordinate of 0."""
    if len(point) < dim or any(point[dim:]):
        raise InputError(f"{name} is {point}, but the mesh is {dim}D. Give {dim} coordinates.")
    return np.array(point[:dim])
