"""The steps that certify one loading, whether it is a user's load case or an adjoint problem."""

import functools
from collections.abc import Sequence

from .. import _effort
from .._certify.bound import StressBound
from .._certify.lower_bound import ErrorField, residual_in, solve_for_error
from .._mesh.exchange import anywhere
from .._notes import Note
from .._problem.loading import Loading
from .._problem.residual import Residual
from .._runtime import free_solvers
from .setups import Setup
from .zones import Bracket, narrow

_SCOPE = Note(
    "The bound is for the meshed domain and the Dirichlet data as interpolated; errors of "
    "geometry, data and model are not included."
)


class Pipeline:
    """Each step runs when it is first needed, and is kept. All are collective.

    Attributes:
        tolerance: how far θ may stay above the best of its kind, as a share.
        imbalance: the round-off force on the rigid motions that the problem leaves free.
        findings: what the checks of the solution have found.
    """

    imbalance: float = 0.0
    findings: Sequence[Note] = ()

    def __init__(self, setup: Setup, loading: Loading, tolerance: float) -> None:
        self.setup, self.loading, self.tolerance = setup, loading, tolerance
        self._brackets: dict[tuple[float, float], Bracket] = {}

    @functools.cached_property
    def residual(self) -> Residual:
        """R, projected as the stress needs it."""
        return self.setup.residual(self.loading.load, self.loading.solution)

    @functools.cached_property
    def nodal_residual(self) -> Residual:
        """R, projected so that it is exact on the space of uh."""
        model = self.loading.model
        if anywhere(model.comm, not self.residual.reaches(model.degree)):
            return residual_in(self.loading, model.degree, self.residual)
        return self.residual

    @functools.cached_property
    def error(self) -> ErrorField:
        """The approximation w of the error in one degree more, on the whole mesh."""
        error = solve_for_error(
            self.loading, self.setup.rough_solver(), self.tolerance, self.residual
        )
        free_solvers(self.loading.model.comm)
        return error

    @functools.cached_property
    def bound(self) -> StressBound:
        """The admissible stress on the whole mesh."""
        return self._solve_for_bound()

    def _solve_for_bound(self) -> StressBound:
        given = self.loading, self.residual, self.imbalance, self.tolerance
        return self.setup.bound(*given, lambda: self.error)

    @property
    def notes(self) -> list[Note]:
        """All that is known of the model, the loading and `bound`."""
        loading = self.loading
        return [_SCOPE, *self.bound.notes, *loading.model.notes, *loading.notes, *self.findings]

    def narrowed(self, goal: float, effort: float) -> Bracket:
        """Give both bounds, with zones that work towards a ratio; see `zones.narrow`."""
        if (goal, effort) not in self._brackets:
            # The lower bound goes first, so that its solver is freed before the larger one is made.
            error = self.error
            bracket = Bracket.of(self.bound, error)
            narrow(bracket, self.setup.system, goal, self.tolerance, effort)
            self._brackets[goal, effort] = bracket
        return self._brackets[goal, effort]

    def usual_bracket(self) -> Bracket:
        """Give both bounds, as narrow as is cheap."""
        goal = _effort.default_bracket(self.loading.model, self.tolerance)
        return self.narrowed(goal, _effort.ZONE_EFFORT)
