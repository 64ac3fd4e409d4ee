"""Noticing that a point's fit does not settle, however small its radius gets."""

from dataclasses import replace

from .._outputs.point import PointBound
from .._outputs.requests import PointRequest
from .._outputs.result import OutputBound

# A fit has not settled if its error has not halved while its radius shrank by this factor.
_PATIENCE = 256.0


class Settling:
    """Follows the default radius of one output through a run.

    At a kink too slight to count as a corner, the stress drifts with the logarithm of the radius.
    The radius would shrink with the cells for ever, and the interval would widen. So it is held.
    """

    def __init__(self) -> None:
        self._fits: list[tuple[float, float]] = []
        self._held: float | None = None
        self._is_default = False

    def request(self, output: object) -> object:
        """What to bound in place of the user's output."""
        self._is_default = False
        if isinstance(output, PointRequest) and output.radius is None:
            self._is_default = True
            return replace(output, radius=self._held)
        return output

    def follow(self, bound: OutputBound) -> OutputBound:
        """Take a step's bound, and give what the user gets."""
        if not (self._is_default and isinstance(bound, PointBound)):
            return bound
        if self._held is not None:
            note = (
                f"The fit did not settle as its radius shrank to {self._fits[-1][0]:.2g}, so a "
                "larger one was kept. The point may have no value of its own, as at a slight kink."
            )
            return replace(bound, notes=(*bound.notes, note))
        wider = [fit for fit in self._fits if fit[0] >= _PATIENCE * bound.radius]
        if wider and bound.fit_error > wider[-1][1] / 2:
            self._held = wider[-1][0]
        self._fits.append((bound.radius, bound.fit_error))
        return bound
