"""Noticing that a point's fit does not settle, however small its radius gets."""

from dataclasses import replace

from .._outputs.requests import PointRequest
from .._outputs.result import OutputBound, PointBound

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
        self._point: tuple[float, ...] = ()
        self._allowance = 0.0

    def request(self, output: object) -> object:
        """Give the output to bound in place of the user's."""
        self._is_default = isinstance(output, PointRequest) and output.radius is None
        if not isinstance(output, PointRequest):
            return output
        # A point that was near enough to a coarse mesh must not be refused on a fine one.
        allowance = self._allowance if output.point == self._point else 0.0
        self._point = output.point
        return replace(output, radius=output.radius or self._held, allowance=allowance)

    def follow(self, bound: OutputBound) -> OutputBound:
        """Take a step's bound, and give what the user gets."""
        self._allowance = getattr(bound, "_allowance", 0.0)
        if not (self._is_default and isinstance(bound, PointBound)):
            return bound
        if self._held is not None:
            note = (
                f"The fit did not settle as its radius shrank to {self._fits[-1][0]:.2g}, so a "
                "larger one was kept. The point may have no value of its own, as at a slight kink."
            )
            return bound._with_note(note)
        wider = [fit for fit in self._fits if fit[0] >= _PATIENCE * bound.radius]
        if wider and bound.fit_error > wider[-1][1] / 2:
            self._held = wider[-1][0]
        self._fits.append((bound.radius, bound.fit_error))
        return bound
