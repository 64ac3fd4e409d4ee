"""What all loads on one model share, and how it turns a residual into an admissible stress."""

import abc
import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._certify.bound import StressBound
from .._certify.lower_bound import ErrorField
from .._expressions.leaves import Field
from .._expressions.projection import Projection
from .._fields.tractions import Tractions, on_each_facet
from .._local.cell_solver import CellSolver
from .._local.split.bent_solver import BentCells
from .._local.split.cell_solver import SplitCells
from .._local.split.turning import thin_cells, turning_flux
from .._mesh.exchange import anywhere
from .._mesh.reference import along_nodes
from .._notes import Note
from .._problem.forms import Form
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import Degrees, Residual, project_residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .._solvers.galerkin import Corrected, correct
from .._solvers.rough import RoughSolver
from .._tractions.optimal import OptimalTractions
from .._tractions.springs import OptimalSprings, can_optimise_springs, stiff_cells


class Setup(abc.ABC):
    """The solvers of one estimator on one model. Its construction and methods are collective.

    Attributes:
        degrees: those that its stresses need the residual on.
        system: a(u, v) on a continuous space of low degree.
        is_reused: whether more loads will follow. If not, each solver is freed as soon as it has
            done its work, which lowers the peak of memory.
    """

    model: CellModel
    degrees: Degrees
    system: ContinuousSystem
    is_reused = False

    def residual(self, load: Form | None, solution: Field | None) -> Residual:
        """Give L(v) − a(u, v), projected as the stresses need it."""
        with phase("residual"):
            return project_residual(self.model, load, solution, self.degrees)

    @functools.cached_property
    def _rough_solver(self) -> RoughSolver:
        with phase("lower bound"):
            return RoughSolver(self.model, self.model.degree + 1, self.system)

    def rough_solver(self) -> RoughSolver:
        """Give the solver for approximations of the error, in one degree more than uh."""
        solver = self._rough_solver
        if not self.is_reused:
            del self._rough_solver
        return solver

    @abc.abstractmethod
    def bound(
        self,
        loading: Loading,
        residual: Residual,
        imbalance: float,
        tolerance: float,
        error: Callable[[], ErrorField],
    ) -> StressBound:
        """Build an admissible stress, and measure it.

        Args:
            loading: the load and its solution.
            residual: what `residual` gives for those.
            imbalance: the round-off force on the rigid motions that are left free.
            tolerance: how far θ may stay above the best of its kind, as a share.
            error: gives an approximation of the error, if that would sharpen the stress.
        """


class Cut(NamedTuple):
    """How a zone is joined to the stress around it.

    Attributes:
        inherited: that stress's traction moments on all the zone's sides, in the zone's degree.
        load: those on the cut, as a load on the zone.
        whole: a(u, v) on the whole mesh, in the lowest degree.
    """

    inherited: np.ndarray
    load: Residual
    whole: ContinuousSystem


class OptimalSetup(Setup):
    """Builds the best stresses that a cell solver has, on the whole mesh or on a zone."""

    def __init__(self, cells: CellSolver, is_reused: bool) -> None:
        self.cells, self.is_reused, self.degrees = cells, is_reused, cells.degrees
        self.model = model = cells.model
        self._optimal = OptimalTractions(model, cells, FreeMotions(model, with_lower_order=False))
        self.system = self._optimal.coarse
        if model.has_lower_order:
            rule = model.stiffness_rule(self.degrees.side)
            self.system = ContinuousSystem(model, model.rigid_degree, FreeMotions(model), rule)
        # Results keep the cell solver for their stresses, but must not keep its matrices.
        weakref.finalize(self, cells.release)

    def expect_many_loads(self) -> None:
        """Prefer to factorise the coarse space, which every iteration for every load solves in."""
        self._optimal.coarse.expect_many_loads()

    def cut_from(self, outer: StressBound, whole: ContinuousSystem) -> Cut:
        """Join this set-up's zone to the stress on the model that it is a part of."""
        mesh, degree = self.model.mesh, self.cells.degree
        raised = mesh.reference.facet.raise_moments(degree, outer.stress.degree)
        inherited = on_each_facet(raised, outer.tractions()[mesh.in_parent[mesh.owned]])
        nothing = Residual(self.model, self.degrees)
        return Cut(
            inherited, nothing.with_tractions(inherited, degree, mesh.cut[mesh.owned]), whole
        )

    def bound(
        self,
        loading: Loading,
        residual: Residual,
        imbalance: float,
        tolerance: float,
        error: Callable[[], ErrorField],
        cut: Cut | None = None,
    ) -> StressBound:
        model, residual = self.model, residual if cut is None else residual + cut.load
        corrected = Corrected(residual, residual)
        if model.has_lower_order:
            # Springs are carried as loads, so their forces must first balance the others.
            start = self._spring_forces(loading, residual, error(), cut)
            gross_norm = loading.gross_sizes[1]
            corrected = correct(self.system, residual, 1e-13, imbalance, start, gross_norm)
        guess = None
        if isinstance(self.cells, BentCells) and anywhere(model.comm, thin_cells(model).size > 0):
            guess = turning_flux(model, error().values, error().degree, self.cells.degree + 1)
        left = corrected.shifted.starting_from(guess)
        tractions, stress, gap = self._optimal.solve(left, tolerance)
        if not self.is_reused:
            self._optimal.release()
            self.cells.release()
            vars(self).pop("_springs", None)
        with phase("result"):
            bound = StressBound(loading, stress, tractions, corrected, *self._surroundings(cut))
        if gap > max(tolerance, 1e-4):
            text = (
                f"The iteration stopped early, so the result may be {100 * gap:.3g}% above the "
                "best one. Better-shaped cells would help."
            )
            bound.notes.append(Note(text))
        return bound

    def bound_from(
        self,
        loading: Loading,
        residual: Residual,
        moments: np.ndarray,
        correction: Projection | None,
        guess: Projection | None,
        cut: Cut | None,
    ) -> StressBound:
        """Bound a loading by tractions that are known to balance it, which takes no global solve.

        Args:
            loading: the load and its solution.
            residual: what `residual` gives for those.
            moments: those of the tractions on all owned sides, a zone's cut included.
            correction: on the owned cells, the w whose spring forces the tractions balance too.
            guess: the first part of σ̂ − σ_h that they were chosen with, if any.
            cut: how a zone is joined to the stress around it.
        """
        mesh, corrected = self.model.mesh, Corrected(residual, residual)
        if correction is not None:
            values, degree = mesh.halo.extend(correction.values), correction.degree
            residual = self._moved(loading, values, degree, residual.fluxes, None)
            corrected = Corrected(residual, residual, values, degree)
        if cut is not None:
            residual, moments = residual + cut.load, moments * ~mesh.cut[mesh.owned, :, None, None]
        corrected.shifted = residual
        tractions = Tractions(self.cells.degree, moments)
        stress = self.cells.lift(residual.starting_from(guess), tractions)
        with phase("result"):
            return StressBound(loading, stress, tractions, corrected, *self._surroundings(cut))

    def _surroundings(self, cut: Cut | None) -> tuple[ContinuousSystem, np.ndarray | None]:
        return (self.system, None) if cut is None else (cut.whole, cut.inherited)

    @functools.cached_property
    def _springs(self) -> OptimalSprings:
        assert isinstance(self.cells, SplitCells)
        return OptimalSprings(self.cells, self.system)

    def _moved(
        self, loading: Loading, w: np.ndarray, degree: int, fluxes: list | None, cut: Cut | None
    ) -> Residual:
        """Give the residual of uh + w. When both are projected as one, their remainders cancel."""
        model, solution = self.model, loading.solution
        top, terms = max(degree, solution.degree), ((w, degree), (solution.values, solution.degree))
        whole = np.add(*(along_nodes(model.reference.embedding(top, k), x) for x, k in terms))
        field = model.field(whole, top)
        found = project_residual(model, loading.load, field, self.degrees, fluxes=fluxes)
        return found if cut is None else found + cut.load

    def _spring_forces(
        self, loading: Loading, residual: Residual, error: ErrorField, cut: Cut | None
    ) -> Corrected | None:
        """Choose the springs' forces, unless those of uh will do.

        The best ones take a factorisation. Those of uh + `error` are often nearly as good.
        """
        model, degree = self.model, self.cells.degree
        if can_optimise_springs(model) and (
            error.is_sprung or anywhere(model.comm, stiff_cells(model))
        ):
            values, displacements = self._springs.solve(residual)
            shifted = self._moved(loading, values, degree, residual.fluxes, cut)
            return Corrected(
                self._springs.left_over(shifted, displacements), shifted, values, degree
            )
        if error.is_sprung and error.degree >= self.system.degree:
            orthogonal = self._moved(loading, error.values, error.degree, None, cut)
            shifted = dataclasses.replace(orthogonal, fluxes=residual.fluxes)
            return Corrected(orthogonal, shifted, error.values, error.degree)
        return None
