"""The three estimators of Pled, Chamoin and Ladevèze (2011)."""

import abc
import functools
import time
from collections.abc import Callable, Sequence

import dolfinx
import ufl

from .._certify.bound import StressBound
from .._certify.certificate import Certificate
from .._certify.lower_bound import ErrorField
from .._errors import InputError, UnsupportedError
from .._fields.stress import CellStress, DisplacementStress
from .._fields.tractions import Tractions
from .._local.displacement.cell_problems import CellProblemStress
from .._local.displacement.star_problems import solve_stars
from .._local.families import exact_cell_solver, plan_stresses, why_no_exact_stress
from .._mesh.reference import along_nodes
from .._notes import Note
from .._problem.arguments import NamedSupports, check_arguments
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import Degrees, Residual
from .._result import Result
from .._runtime import free_solvers, options, phase, running
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .._solvers.galerkin import Corrected, correct
from .._tractions.costs import COSTS
from .._tractions.eespt import eespt_tractions
from .._tractions.eet import eet_tractions
from .cases import read_case
from .pipeline import Pipeline
from .setups import Setup

# The nodal residual that may stay, relative to the cells' forces. Below the first it cannot show
# in an estimate; a strict bound needs round-off.
_ESTIMATE_TOLERANCE, _STRICT_TOLERANCE = 1e-10, 2e-12

_Builder = Callable[[Corrected], tuple[CellStress, Tractions | None]]


def _degrees_for(model: CellModel, degree: int) -> Degrees:
    """Give the degrees for local displacements. A bent cell's flux takes its matrix's rule."""
    is_affine = model.mesh.geometry.affine
    return Degrees.all(degree, None if is_affine else model.stiffness_rule(degree))


class _PaperSetup(Setup):
    """Corrects uh on its own space, and then solves local problems that need no more set-up."""

    def __init__(self, model: CellModel, degrees: Degrees, build: _Builder, strict: bool) -> None:
        self.model, self.degrees, self._build, self._strict = model, degrees, build, strict
        # On curved cells, tractions can balance rotations only from the geometry's degree on.
        degree, rule = max(model.degree, model.rigid_degree), model.stiffness_rule(degrees.side)
        self.system = ContinuousSystem(model, degree, FreeMotions(model), rule)

    def bound(
        self,
        loading: Loading,
        residual: Residual,
        imbalance: float,
        tolerance: float,
        error: Callable[[], ErrorField],
    ) -> StressBound:
        with phase("correction"):
            corrected = correct(self.system, residual, tolerance, imbalance)
        # Only a strict bound needs the solver again, and the local problems need its memory.
        system = self.system if self._strict else None
        del self.system
        free_solvers(self.model.comm)
        stress, tractions = self._build(corrected)
        with phase("result"):
            bound = StressBound(loading, stress, tractions, corrected, system)
        bound.notes += corrected.notes(loading.norm)
        return bound


class _Estimator(abc.ABC):
    """Holds the user's objects, and reads their current values in each `estimate`."""

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | int | None = None,
        uh: dolfinx.fem.Function | None = None,
        bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
        *,
        extra_degree: int = 3,
        backend: str = "auto",
        supports: NamedSupports | None = None,
    ) -> None:
        self._arguments = check_arguments(a, L, uh, bcs, supports)
        self._extra_degree = options.whole_number("extra_degree", extra_degree, 1, 6)
        self._by_ufl = options.one_of("backend", backend, ("auto", "ufl")) == "ufl"
        self._details = [] if extra_degree == 3 else [f"k = {extra_degree}"]
        self._strict, self._least_degree = False, 1

    @abc.abstractmethod
    def _plan(self, loading: Loading) -> tuple[Degrees, _Builder]:
        """Say how far the residual is projected, and what builds the admissible stress from it."""

    def estimate(self) -> Result:
        """Estimate the error of uh as it is now. Collective."""
        start = time.perf_counter()
        with running(self._arguments.msh.comm):
            choices = type(self).__name__, self._details, self._by_ufl, self._least_degree
            options.agree(self._arguments.msh.comm, options=choices)
            case = read_case(self._arguments, is_reused=False)
            setup = _PaperSetup(case.loading.model, *self._plan(case.loading), self._strict)
            tolerance = _STRICT_TOLERANCE if self._strict else _ESTIMATE_TOLERANCE
            pipeline = Pipeline(setup, case.loading, tolerance)
            case.vet(pipeline)
            case.warn()
            notes = pipeline.notes
            if self._strict and self._by_ufl:
                text = (
                    'backend="ufl" has no effect with strict=True: exactly equilibrated stresses '
                    "need no local solve of degree p + k."
                )
                notes.append(Note(text))
            with phase("result"):
                details = f" ({', '.join(self._details)})" if self._details else ""
                result = Result(type(self).__name__ + details, Certificate([pipeline.bound], notes))
        result.seconds = time.perf_counter() - start
        return result


class SPET(_Estimator):
    """The star-patch equilibration technique, or flux-free method (the paper's section 3.3).

    Args:
        a: the bilinear form; or a linear residual F(uh; v) or quadratic energy, with L = 0.
        L: the linear form.
        uh: the solution.
        bcs: the boundary conditions that it was solved with.
        extra_degree: k: the local problems are solved in degree p + k.
        backend: "ufl" assembles the local problems with the form compiler and solves them with
            PETSc. "auto" fills the same matrices directly, which is much faster.
        supports: the held facets, or a dictionary of them by component, where the bcs' dofs
            leave that open.

    Example:
        >>> result = cre.SPET(a, L, uh, bcs).estimate()
    """

    def _plan(self, loading: Loading) -> tuple[Degrees, _Builder]:
        model = loading.model
        return _degrees_for(model, model.degree + self._extra_degree + 1), self._stress

    def _stress(self, corrected: Corrected) -> tuple[CellStress, None]:
        model = corrected.orthogonal.model
        degree = model.degree + self._extra_degree
        values = solve_stars(corrected.orthogonal, degree, self._by_ufl)
        if corrected.correction is not None:
            embedding = model.reference.embedding(degree, corrected.degree)
            values += along_nodes(embedding, corrected.correction[model.mesh.owned])
        return DisplacementStress(model, values, degree), None


class _TractionEstimator(_Estimator):
    _tractions: Callable[[Residual, int, str], Tractions]

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | int | None = None,
        uh: dolfinx.fem.Function | None = None,
        bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
        *,
        cost: str = "J0",
        extra_degree: int = 3,
        strict: bool = False,
        stress_degree: int | None = None,
        backend: str = "auto",
        supports: NamedSupports | None = None,
    ) -> None:
        super().__init__(
            a, L, uh, bcs, extra_degree=extra_degree, backend=backend, supports=supports
        )
        self._cost, self._strict = options.one_of("cost", cost, COSTS), bool(strict)
        self._details = [cost, "strict"] if strict else [cost, *self._details]
        if stress_degree is not None:
            self._least_degree = options.whole_number("stress_degree", stress_degree, 1, 5)
            if not strict:
                raise InputError(
                    "stress_degree applies to strict=True only. Pass both, or neither."
                )

    def _plan(self, loading: Loading) -> tuple[Degrees, _Builder]:
        model, degree = loading.model, loading.model.degree + self._extra_degree
        lift: Callable[[Residual, Tractions], CellStress]
        if not self._strict:
            degrees = _degrees_for(model, degree)
            lift = functools.partial(
                CellProblemStress, degree=degree, by_ufl=self._by_ufl, keep=False
            )
        elif reason := why_no_exact_stress(model):
            raise UnsupportedError(
                f"strict=True is not possible: {reason} Or leave it out, for an estimate."
            )
        else:
            cells = exact_cell_solver(
                model, plan_stresses(model, [loading.load], self._least_degree)
            )
            degrees, lift = cells.degrees, cells.lift

        def build_stress(corrected: Corrected) -> tuple[CellStress, Tractions]:
            with phase("tractions"):
                tractions = self._tractions(corrected.orthogonal, corrected.degree, self._cost)
            return lift(corrected.shifted, tractions), tractions

        return degrees, build_stress


class EET(_TractionEstimator):
    """The element equilibration technique (the paper's section 3.2).

    It takes the arguments of `SPET`, and these.

    Args:
        cost: "J0", "J1" or "J2": how the corrections of the tractions are weighed.
        strict: use exactly equilibrated stresses instead of degree
            p + k displacements, which makes the bound guaranteed.
        stress_degree: the least degree of those stresses. A higher one is sharper and slower.

    Example:
        >>> eet = cre.EET(a, L, uh, bcs, cost="J2", strict=True)
        >>> assert eet.estimate().guaranteed
    """

    _tractions = staticmethod(eet_tractions)


class EESPT(_TractionEstimator):
    """The element equilibration and star-patch technique (the paper's section 3.4).

    It takes the arguments of `EET`.

    Example:
        >>> result = cre.EESPT(a, L, uh, bcs, cost="J0").estimate()
    """

    _tractions = staticmethod(eespt_tractions)
