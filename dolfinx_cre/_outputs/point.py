"""The interval for a stress or a displacement at a point."""

from dataclasses import dataclass, field

import numpy as np

from .._certify.oscillation import oscillation
from .._errors import UnsupportedError, describe_point
from .._expressions.enclosure import Encloser, Pieces
from .._expressions.graph import ZERO, Evaluator, Node, total_of
from .._expressions.leaves import Field
from .._expressions.points import Region
from .._expressions.projection import Projection
from .._mesh.exchange import anywhere, root_sum_square
from .._problem.forms import Form
from .._problem.integrand import VALUE, Terms
from .._problem.problem import Problem
from .._problem.residual import Degrees, Residual, stress_nodes
from .._runtime import phase
from .interval import Adjoint, Interval, Primal
from .kernel import Kernel, Projected
from .linear import Linear, Measured, integrals, zero_form
from .measures import Entry, Measure, in_strain_basis, stress_measure, value_measure
from .narrowing import Narrowing
from .requests import PointRequest, Target
from .result import OutputBound
from .site import Site
from .trend import Trend


@dataclass(frozen=True, kw_only=True)
class PointBound(OutputBound):
    """An interval for the fit to the exact solution around a point.

    Attributes:
        point: its coordinates.
        radius: that of the fit.
        fit_error: an estimate of how far the point's own value lies from the fit; infinity at a
            singular point.
        singular: whether the stress seems to have no finite value there. That is an estimate too.
    """

    point: tuple[float, ...]
    radius: float
    fit_error: float
    singular: bool
    # For `adapt`: whether a target that was out of reach left work undone, the width that it would
    # have given, and whether the default radius is as small as the target asks.
    _is_cut_short: bool = field(default=False, repr=False, compare=False)
    _prospect: float = field(default=0.0, repr=False, compare=False)
    _is_near_enough: bool = field(default=True, repr=False, compare=False)


def field_nodes(problem: Problem, solution: Field, is_stress: bool) -> list[Node]:
    """The vector s of a solution."""
    if is_stress:
        return in_strain_basis(problem, stress_nodes(problem, problem.load, solution))
    return [solution.node(i) for i in range(problem.components)]


def _along(row: np.ndarray, vector: list[Measured]) -> Measured:
    """row · vector."""
    values, errors, are_proven = np.array(vector).T
    return Measured(float(row @ values), float(np.abs(row) @ errors), bool(are_proven.all()))


def _largest_values(region: Region, node: Node) -> np.ndarray:
    """(members,): no less than an expression anywhere in each."""
    members = np.arange(region.count)
    if region.count == 0:
        return np.empty(0)
    if node.degree == 0:
        return Evaluator([node])(region.points(members, region.shape.centre[None]))[:, 0, 0]
    return Encloser(region, [node])(Pieces.whole(region, members), snaps=False).high[:, 0]


class PointOutput:
    """A measure of the fit ∫ K s, where s is the exact stress or solution. Collective.

    The adjoint problems are loaded with the kernel's projection K_h on the cells. With the improved
    solution s⁺, ∫ K s = ∫ K_h s + ∫ (K − K_h) s⁺ + ∫ (K − K_h)(s − s⁺). The last term is bounded
    by its factors' norms, so the interval holds however small the radius is beside the cells.

    Attributes:
        linears: the outputs ∫ K_h row · s that determine the measure. The first is its tangent.
    """

    def __init__(self, site: Site, request: PointRequest, target: Target | None = None) -> None:
        """A `target` guides the default radius, and which adjoints are worth solving."""
        self._site, self._request, self._target = site, request, target
        self._problem = problem = site.problem
        if request.is_stress:
            self._measure: Measure = stress_measure(
                problem, request.component, request.out_of_plane
            )
        else:
            self._measure = value_measure(problem, request.component)
        site.refuse_two_values(request.is_stress)
        with phase("fit"):
            nodes = field_nodes(problem, problem.solution, request.is_stress)
            trend = Trend(site, nodes, self._measure, request.is_stress)
            self._cause = trend.singularity()
            self._radius = request.radius or trend.best_radius(self._cause is not None, target)
            self._fit_error = np.inf if self._cause else trend.fit_error(self._radius)
            self._is_near_enough = bool(
                request.radius or self._cause or not target or trend.meets(self._radius, target)
            )
            self._kernel = Kernel(site, self._radius, max(problem.degree + 1, problem.rigid_degree))
            # The degrees up to which a cell carries a load without a richer stress
            degree = problem.degree
            if not request.is_stress:
                degree = max(problem.reference.gradient_degree(degree), 1)
            self._degrees = degree, max(degree, problem.rigid_degree)
            self._projected = self._kernel.projected(self._degrees)
            self._has_prestress = request.is_stress and self._find_prestress()
            computed = self._against(self._projected, nodes)
            rows = self._measure.rows(np.array([x.value for x in computed]))
            self._rows = np.where(np.abs(rows) < 1e-15, 0, rows)
            build = self._stress_terms if request.is_stress else self._value_terms
            terms, self._remainders, self._norms = zip(*map(build, self._rows), strict=True)
            self.linears = [
                Linear(self._form(x), _along(row, computed))
                for x, row in zip(terms, self._rows, strict=True)
            ]

    def _find_prestress(self) -> bool:
        problem, region = self._problem, self._kernel.region
        nodes = in_strain_basis(problem, stress_nodes(problem, problem.load, None))
        squares = total_of(node * node for node in nodes)
        found = anywhere(problem.comm, _largest_values(region, squares) != 0)
        if found and self._request.out_of_plane and not isinstance(self._measure, Entry):
            raise UnsupportedError(
                "With a thermal strain or a prestress, σ_zz in plane strain is not "
                "out_of_plane times (σ_xx + σ_yy), and the forms do not tell it. Bound the "
                "components in the plane, and add σ_zz yourself."
            )
        return found

    def _per_reference_volume(self, projected: Projected) -> np.ndarray:
        """(cells of the kernel,): at least ∫ ((K − K_h) det J)² over the reference cell."""
        problem, cells = self._problem, self._kernel.region.cells
        return projected.left_out * problem.mesh.geometry.scale[cells] * problem.bending.most[cells]

    def _against(self, projected: Projected, nodes: list[Node]) -> list[Measured]:
        """∫ K_h s."""
        products = [projected.field.node(0) * node for node in nodes]
        return integrals(self._problem, self._kernel.region, products)

    def _fit_of(self, nodes: list[Node]) -> list[Measured]:
        """∫ K s⁺ = ∫ Π K s⁺ + ∫ (K − Π K)(s⁺ − Π s⁺), in which the last term is mostly zero."""
        problem, degrees = self._problem, (self._kernel.degree,) * 2
        projected = self._kernel.projected(degrees)
        found = self._against(projected, nodes)
        polynomials = problem.project(self._kernel.region, nodes, degrees, is_flux=True)
        errors = np.zeros(len(nodes))
        if polynomials is not None and polynomials.remainder is not None:
            rough = np.abs(np.diagonal(polynomials.remainder, axis1=1, axis2=2))
            errors = np.sqrt(self._per_reference_volume(projected)) @ np.sqrt(rough)
        # The normal equations are solved to round-off only.
        errors = problem.comm.allreduce(errors) + 1e-12 * max(abs(x.value) for x in found)
        return [x.plus(Measured(0.0, error)) for x, error in zip(found, errors, strict=True)]

    def _form(self, terms: Terms) -> Form:
        form, kernel = zero_form(self._problem), self._projected.field.node(0)
        form.cells = {key: kernel * node for key, node in terms.items() if node is not ZERO}
        return form

    def _stress_terms(self, row: np.ndarray) -> tuple[Terms, np.ndarray, float]:
        """The factors C E of grad v, and bounds on fields of unit energy, for K − K_h and for K.

        The first is by owned cell. Both are |∫ K E : C ε(v)| ≤ ‖K‖ (sup E : C E)^½ ‖v‖.
        """
        problem, region = self._problem, self._kernel.region
        strain, material = np.tensordot(row, problem.material.basis, 1), problem.bilinear.cells
        slots = [(i, j) for i in range(problem.components) for j in range(problem.mesh.dim)]
        factors = {
            trial: total_of(material.get((test, trial), ZERO) * strain[test] for test in slots)
            for trial in slots
        }
        stiffness = _largest_values(region, total_of(factors[x] * strain[x] for x in slots))
        if place := problem.mesh.place_of_any(region.cells[~np.isfinite(stiffness)]):
            raise UnsupportedError(
                f"The material's formula could not be bounded in the cell at {place}, within the "
                "radius. Refine the mesh there, or interpolate the material into a Function."
            )
        remainder = np.zeros(problem.mesh.num_owned)
        remainder[region.cells] = np.sqrt(np.abs(stiffness) * self._projected.left_out)
        norm = root_sum_square(problem.comm, np.sqrt(np.abs(stiffness) * self._kernel.squares))
        return {(slot, None): node for slot, node in factors.items()}, remainder, norm

    def _value_terms(self, row: np.ndarray) -> tuple[Terms, np.ndarray, float]:
        """The same for a body force. K − K_h is then an oscillation, and K has no local bound."""
        problem, (straight, bent) = self._problem, self._degrees
        count, m = problem.mesh.num_owned, problem.components
        grams = np.zeros((count, m, m))
        left_out = self._per_reference_volume(self._projected)
        grams[self._kernel.region.cells] = left_out[:, None, None] * np.outer(row, row)
        body = Projection(0, np.zeros((count, 1, m)), grams)
        residual = Residual(problem, Degrees(straight, straight, bent, bent, bent), [body])
        coercivity = problem.material.coercivity
        # Where that is not positive, the solution's own bound has given up the guarantee.
        on_strain, on_springs = oscillation(residual)
        remainder = np.hypot(
            on_strain / np.sqrt(np.where(coercivity > 0, coercivity, 1)), on_springs
        )
        terms: Terms = {((i, VALUE), None): ZERO + factor for i, factor in enumerate(row)}
        return terms, remainder, np.inf

    def bound(self, primal: Primal, may_cut_short: bool = False) -> PointBound:
        """The interval. It may be cut short once the target is met or out of reach."""
        improved, error, _ = primal.improved
        nodes = field_nodes(self._problem, improved, self._request.is_stress)
        whole, carried = self._fit_of(nodes), self._against(self._projected, nodes)
        unsolved = np.empty((len(self._rows), 2))
        for ends, row, norm in zip(unsolved, self._rows, self._norms, strict=True):
            value, missed, _ = _along(row, whole)
            missed += norm * error if np.isfinite(norm) else np.inf
            ends[:] = value - missed, value + missed
        narrowing, adjoints = Narrowing(self._measure, unsolved), dict[int, Adjoint]()
        target = self._target if may_cut_short else None
        while (k := narrowing.next_row(target, self._is_near_enough)) is not None:
            if k in adjoints:
                interval = primal.interval(adjoints.pop(k), from_below=True)
            else:
                adjoints[k] = primal.adjoint(self.linears[k])
                interval = primal.rough_interval(adjoints[k], _along(self._rows[k], carried))
            left_out = _along(self._rows[k], whole).plus(_along(-self._rows[k], carried))
            narrowing.add(k, self._completed(interval, left_out, error * self._remainders[k]))
        result = primal.result(narrowing.interval(self._problem.comm), self._notes())
        return PointBound(
            **vars(result),
            point=tuple(self._site.point.tolist()),
            radius=float(self._radius),
            fit_error=float(self._fit_error),
            singular=self._cause is not None,
            _is_cut_short=narrowing.next_row(None, True) is not None,
            _prospect=narrowing.prospect(),
            _is_near_enough=self._is_near_enough,
        )

    def _completed(self, interval: Interval, left_out: Measured, slack: np.ndarray) -> Interval:
        """With what K − K_h adds: its work on s⁺, and (owned cells,) bounds of that on the rest."""
        norm = root_sum_square(self._problem.comm, slack)
        return interval._replace(
            lower=interval.lower + left_out.value - (left_out.error + norm),
            upper=interval.upper + left_out.value + (left_out.error + norm),
            shares=interval.shares + (2 * slack**2 / norm if norm else 0),
        )

    def _notes(self) -> list[str]:
        site = self._site
        fit = "the quadratic least-squares fit to the exact"
        notes = [
            f"The interval is for {self._measure.name.format(fit)}, at "
            f"{describe_point(site.point)}. The fit is over the point's own material within the "
            f"radius ρ = {self._radius:.4g}, with the weight (1 − r²/ρ²)³ interpolated on pieces "
            "of the cells."
        ]
        if self._cause:
            notes.append(
                f"The point seems singular, as {self._cause}: the exact stress has no finite value "
                "there, and the fit grows without limit as the radius shrinks. Model the real "
                "part's fillet or support, or judge the stress at a distance."
            )
        else:
            notes.append(
                f"The point's own value may lie about {self._fit_error:.2g} from the fit. That is "
                "an estimate from other fits to uh, and is not part of the interval."
            )
        if site.outside:
            notes.append(
                f"The point lies {site.outside:.2g} outside the mesh; the fit is extended."
            )
        if self._has_prestress:
            notes.append("The stress is C ε less the thermal stress or prestress that L has.")
        if site.problem.material.varies:
            notes.append("The fit stops at interfaces between cells, but sees no jump inside one.")
        return notes
