"""A model and its load cases, which share all the work that does not depend on the load."""

import copy
import dataclasses
import math
import numbers
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, overload

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from ._certify.nodal_forces import NodalForces
from ._effort import DEFAULT_TOLERANCE
from ._errors import CREError, InputError, UnsupportedError
from ._estimators.cases import Case, Combination, SolvedCase, Workspace
from ._estimators.concentrated import find_concentrated_forces, without_point_loads
from ._mesh.exchange import anywhere
from ._outputs import requests
from ._outputs.requests import Output, PointRequest, ReactionRequest
from ._outputs.result import OutputBound, PointBound
from ._outputs.study import Study
from ._problem import arguments
from ._problem.arguments import NamedSupports
from ._problem.fingerprint import digest, form_contents
from ._problem.forms import POINT_LOAD, Form
from ._problem.loaded_sides import loaded_sides
from ._problem.reading import read_loading, read_model
from ._problem.supports import read_supports
from ._result import Result
from ._runtime import options, running

_CHANGED = {
    "mesh": "The mesh has moved",
    "material": "A Constant, Function or tag in a, such as the material, has changed",
    "held dofs": "The dofs that the bcs hold have changed",
}


class Model:
    """A mesh with its material and supports, on which any number of load cases can be bounded.

    The load cases share one set-up and the adjoint problems of their outputs. That memory is given
    back once the model and its load cases are gone; results do not keep it. Collective.

    Args:
        a: the bilinear form.
        bcs: the boundary conditions. Their values may change between load cases, but not the dofs
            that they hold.
        supports: the held facets, or a dictionary of them by component, where the bcs' dofs
            leave that open.

    Raises:
        CREError: on every rank, if the input lies outside the theory.

    Example:
        >>> model = cre.Model(a, bcs)
        >>> weight = model.load_case(L, uh)
        >>> print((1.35 * weight).estimate())
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
        supports: NamedSupports | None = None,
    ) -> None:
        self._space = arguments.check_bilinear_form(a)
        # The derivative of a quadratic energy names uh, which changes, until it is worked out.
        self._a = ufl.algorithms.expand_derivatives(a)
        # The user may put bcs with other values into their list.
        self._bcs = bcs if isinstance(bcs, list) else arguments.list_bcs(bcs)
        self._supports, listed = (
            arguments.copy_of(supports),
            arguments.check_bcs(self._bcs, self._space),
        )
        with running(self._space.mesh.comm):
            model = read_model(self._a, listed, self._supports)
            self._workspace = Workspace(model, is_reused=True, has_many_cases=True)
            self._fingerprints = self._take_fingerprints(listed)
            self._loaded = loaded_sides(model.mesh, model.components, model.bilinear)

    def __repr__(self) -> str:
        model = self._workspace.model
        return f"<Model of degree {model.degree} on {model.mesh.num_global:,} cells>"

    def load_case(self, L: ufl.Form | int | None, uh: dolfinx.fem.Function) -> "LoadCase":
        """Take a load and its solution, with the values that the bcs now prescribe. Collective.

        All values are copied, so the next solve may use the same Functions and Constants.

        Args:
            L: the linear form, or 0 if only the bcs drive the body.
            uh: the solution.

        Raises:
            CREError: on every rank, if the input lies outside the theory, or if the mesh, the
                material or the held dofs have changed since the model was made.
        """
        given = arguments.check_arguments(self._a, L, uh, self._bcs, None)
        given, point_loads = without_point_loads(given)
        workspace = self._workspace
        with running(given.msh.comm):
            for name, fingerprint in self._take_fingerprints(given.bcs).items():
                if fingerprint != self._fingerprints[name]:
                    raise InputError(
                        f"{_CHANGED[name]} since the Model was made, so this load case is not one "
                        "of its own. Make a new Model for it."
                    )
            loading = read_loading(workspace.model, given)
            before = workspace.model, workspace.memo, self._loaded
            try:
                self._open_loaded_facets(loading.load, given.bcs)
                case = SolvedCase(workspace, loading, NodalForces(workspace.model, given))
                _check(case, point_loads)
            except BaseException:
                workspace.model, workspace.memo, self._loaded = before
                raise
        return LoadCase(case)

    def _take_fingerprints(self, bcs: Sequence[dolfinx.fem.DirichletBC]) -> dict[str, bytes]:
        comm, held = self._workspace.model.comm, [np.unique(bc.dof_indices()[0]) for bc in bcs]
        return {
            "mesh": digest(comm, self._space.mesh.geometry.x),
            "material": digest(comm, *form_contents(self._a)),
            "held dofs": digest(comm, *held),
        }

    def _open_loaded_facets(self, load: Form, bcs: Sequence[dolfinx.fem.DirichletBC]) -> None:
        """Read the supports again if a load acts on them, since it may show a gap in one."""
        model = self._workspace.model
        held = model.dirichlet[model.mesh.owned]
        loaded = loaded_sides(model.mesh, model.components, load) if self._supports is None else []
        if new := [sides for sides in loaded if anywhere(model.comm, sides & held)]:
            supports = read_supports(model.mesh, self._space, bcs, None, self._loaded + new)
            if anywhere(model.comm, supports.held != model.dirichlet):
                self._loaded = self._loaded + new
                self._workspace.start_again(dataclasses.replace(model, supports=supports))


def _check(case: SolvedCase, point_loads: ufl.Form | None) -> None:
    """Check a solution while the user's objects still have its values. Collective.

    A refusal that `spread` would lift has to wait until a call comes without that option.
    """
    if point_loads is not None:
        case.refusal = UnsupportedError(
            POINT_LOAD.format("L", point_loads.integrals()[0].integral_type())
        )
    else:
        try:
            case.silent_pipeline(DEFAULT_TOLERANCE)
        except CREError as refusal:
            case.refusal = copy.copy(refusal)
    if case.refusal is None and not case.findings:
        return
    try:
        case.concentrated = find_concentrated_forces(case.loading, case.nodal, point_loads)
    except InputError:
        # Such a uh has not converged, which the refusal or the findings say already.
        if point_loads is not None:
            raise
    if case.refusal is not None and case.concentrated is None:
        raise copy.copy(case.refusal)


class LoadCase:
    """A load with its solution, from `Model.load_case`, or a linear combination of those.

    Load cases of one model add, subtract and scale, with their prescribed values. That solves
    nothing and is not collective, and the combination has the same guarantee. The methods take the
    options of the functions of the same names, and are collective.

    Example:
        >>> ultimate = 1.5 * pull + 1.35 * weight
        >>> print(ultimate.bound_output(cre.outputs.stress((2, 0), component=(1, 1))))
    """

    # NumPy's numbers then leave their products with a load case to it.
    __array_ufunc__ = None

    def __init__(self, case: Case) -> None:
        if not isinstance(case, Case):
            raise InputError("Get a LoadCase from cre.Model(a, bcs).load_case(L, uh).")
        self._case = case

    def __repr__(self) -> str:
        terms = (f"{factor:g} × case {x.serial + 1}" for x, factor in self._case.terms.items())
        return f"<LoadCase: {' + '.join(terms)}>"

    def __add__(self, other: "LoadCase") -> "LoadCase":
        if not isinstance(other, LoadCase):
            return NotImplemented
        if other._case.workspace is not self._case.workspace:
            raise InputError(
                "These load cases belong to different models. Make all of them from one Model."
            )
        return LoadCase(Combination([(1.0, self._case), (1.0, other._case)]))

    def __radd__(self, other: Literal[0]) -> "LoadCase":
        """Let `sum` start from its 0."""
        return self if isinstance(other, numbers.Real) and other == 0 else NotImplemented

    def __mul__(self, factor: float) -> "LoadCase":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if not math.isfinite(factor):
            raise InputError(f"A load case's factor must be a finite number, not {factor!r}.")
        return LoadCase(Combination([(float(factor), self._case)]))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "LoadCase":
        return self * (1 / divisor) if isinstance(divisor, numbers.Real) else NotImplemented

    def __neg__(self) -> "LoadCase":
        return self * -1

    def __sub__(self, other: "LoadCase") -> "LoadCase":
        return self + -other if isinstance(other, LoadCase) else NotImplemented

    @contextmanager
    def _running(self, **given: object) -> Iterator[None]:
        """Wrap a call, and refuse it if its options or the factors differ between ranks."""
        comm = self._case.workspace.model.comm
        with running(comm):
            terms = [(case.serial, factor) for case, factor in self._case.terms.items()]
            options.agree(comm, **{"the load cases or their factors": terms}, **given)
            yield

    def _study(self, tolerance: float, spread: bool | float) -> Study:
        case = self._case.with_forces_spread(requests.check_spread(spread))
        return Study(case, options.non_negative("tolerance", tolerance))

    def estimate(
        self, *, tolerance: float = DEFAULT_TOLERANCE, bracket: float | None = None
    ) -> Result:
        """Bound the error of this case's solution in the energy norm, as `cre.estimate` does."""
        start = time.perf_counter()
        with self._running(tolerance=tolerance, bracket=bracket):
            return self._case.estimate(tolerance, bracket, start)

    @overload
    def bound_output(
        self, Q: PointRequest, *, tolerance: float = ..., spread: bool | float = ...
    ) -> PointBound: ...
    @overload
    def bound_output(
        self, Q: Sequence[Output], *, tolerance: float = ..., spread: bool | float = ...
    ) -> list[OutputBound]: ...
    @overload
    def bound_output(
        self, Q: ufl.Form | ReactionRequest, *, tolerance: float = ..., spread: bool | float = ...
    ) -> OutputBound: ...
    def bound_output(
        self, Q: Any, *, tolerance: float = DEFAULT_TOLERANCE, spread: bool | float = False
    ) -> OutputBound | list[OutputBound]:
        """Bound an output of this case's exact solution, as `cre.bound_output` does.

        A combination adds up the intervals of its load cases, which are kept. So only the first
        combination that asks for an output takes any time.
        """
        is_list = isinstance(Q, list | tuple)
        with self._running(tolerance=tolerance, spread=spread):
            results = self._study(tolerance, spread).bound(Q if is_list else [Q])
        return results if is_list else results[0]

    def hot_spots(
        self,
        *,
        count: int = 3,
        within: ArrayLike | Callable | None = None,
        skip_singular: bool = False,
        radius: float | None = None,
        component: tuple[int, int] | int | str | None = None,
        out_of_plane: float | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        spread: bool | float = False,
    ) -> list[PointBound]:
        """Bound this case's stress at its highest separate peaks, as `cre.hot_spots` does."""
        stress = {"radius": radius, "component": component, "out_of_plane": out_of_plane}
        where = {"within": within is None, "skip_singular": skip_singular}
        with self._running(count=count, **where, tolerance=tolerance, spread=spread, **stress):
            count = options.whole_number("count", count, 1, 1000)
            radius = requests.check_length("radius", radius)
            request = PointRequest(
                True, (), radius, *requests.check_stress(component, out_of_plane)
            )
            facets = None if within is None else requests.check_facets("within", within)
            study = self._study(tolerance, spread)
            return study.hot_spots(request, count, facets, bool(skip_singular))
