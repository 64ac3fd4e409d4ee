"""The interval for a stress or a displacement at a point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._certify.oscillation import oscillation
from .._errors import UnsupportedError, describe_point
from .._expressions.enclosure import Encloser, Pieces
from .._expressions.graph import ZERO, Evaluator, Node, total_of
from .._expressions.points import Region
from .._expressions.projection import Projection
from .._mesh.exchange import anywhere, root_sum_square
from .._problem.integrand import VALUE, Terms
from .._problem.problem import Problem
from .._problem.residual import Degrees, Residual, stress_nodes
from .._runtime import phase
from .interval import Interval, Primal
from .kernel import Kernel, Projected
from .linear import Linear, Measured, integrals, zero_form
from .measures import Entry, Measure, in_strain_basis, stress_measure, value_measure
from .requests import PointRequest
from .result import OutputBound
from .site import Site
from .trend import Trend

# Whether an interval with these ends is narrow enough.
Target = Callable[[float, float], bool]
# Without a target, further adjoints are solved while they can take this share off the width.
_WORTH_SOLVING = 0.1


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


def computed_field(problem: Problem, is_stress: bool) -> list[Node]:
    """The vector s of uh."""
    if is_stress:
        return in_strain_basis(problem, stress_nodes(problem, problem.load, problem.solution))
    return [problem.solution.node(i) for i in range(problem.components)]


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

    The adjoint problems are loaded with the kernel's projection K_h on the cells. What that leaves
    out is bounded, so the interval holds however small the radius is beside the cells.

    Attributes:
        linears: the linear outputs that determine the measure. The first is its tangent.
    """

    def __init__(self, site: Site, request: PointRequest) -> None:
        self._site, self._request = site, request
        self._problem = problem = site.problem
        if request.is_stress:
            self._measure: Measure = stress_measure(
                problem, request.component, request.out_of_plane
            )
        else:
            self._measure = value_measure(problem, request.component)
        site.refuse_two_values(request.is_stress)
        with phase("fit"):
            nodes = computed_field(problem, request.is_stress)
            trend = Trend(site, nodes, self._measure, request.is_stress)
            self._cause = trend.singularity()
            self._radius = request.radius or trend.best_radius(self._cause is not None)
            self._fit_error = np.inf if self._cause else trend.fit_error(self._radius)
            self._kernel = Kernel(site, self._radius, max(problem.degree, problem.rigid_degree))
            # The degrees up to which a cell carries a load without a richer stress
            degree = problem.degree
            if not request.is_stress:
                degree = max(problem.reference.gradient_degree(degree), 1)
            self._degrees = degree, max(degree, problem.rigid_degree)
            self._projected = self._kernel.projected(self._degrees)
            self._has_prestress = request.is_stress and self._find_prestress()
            computed = self._fit_of(nodes)
            rows = self._measure.rows(np.array([x.value for x in computed]))
            self._norms: list[float] = []
            self.linears = [self._linear(row, computed) for row in rows]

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

    def _fit_of(self, nodes: list[Node]) -> list[Measured]:
        """∫ K s_h = ∫ K_h s_h + ∫ (K − K_h)(s_h − Π s_h), in which the last term is mostly zero."""
        problem, region = self._problem, self._kernel.region
        degrees = problem.degree, max(problem.degree, problem.rigid_degree)
        projected = self._projected if degrees == self._degrees else self._kernel.projected(degrees)
        found = integrals(problem, region, [projected.field.node(0) * node for node in nodes])
        polynomials = problem.project(region, nodes, degrees, is_flux=True)
        errors = np.zeros(len(nodes))
        if polynomials is not None and polynomials.remainder is not None:
            rough = np.abs(np.diagonal(polynomials.remainder, axis1=1, axis2=2))
            errors = np.sqrt(self._per_reference_volume(projected)) @ np.sqrt(rough)
        # The normal equations are solved to round-off only.
        noise = 1e-12 * max(abs(x.value) for x in found)
        errors = problem.comm.allreduce(errors) + noise
        return [x.plus(Measured(0.0, error)) for x, error in zip(found, errors, strict=True)]

    def _linear(self, row: np.ndarray, computed: list[Measured]) -> Linear:
        """The output ∫ K row · s."""
        form = zero_form(self._problem)
        values, errors, are_proven = np.array(computed).T
        at_solution = Measured(row @ values, np.abs(row) @ errors, bool(are_proven.all()))
        row = np.where(np.abs(row) > 1e-15, row, 0)
        build = self._stress_terms if self._request.is_stress else self._value_terms
        terms, remainder, norm = build(row)
        kernel = self._projected.field.node(0)
        form.cells = {key: kernel * node for key, node in terms.items() if node is not ZERO}
        self._norms.append(norm if row.any() else 0.0)
        return Linear(form, at_solution, remainder=remainder)

    def _stress_terms(self, row: np.ndarray) -> tuple[Terms, np.ndarray, float]:
        """The factors C E of grad v, δ_E, and a bound of the output on fields of unit energy.

        Both bounds are |∫ K E : C ε(v)| ≤ ‖K‖ (sup E : C E)^½ ‖v‖, on each cell.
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
        remainder = oscillation(residual) / np.sqrt(np.where(coercivity > 0, coercivity, 1))
        terms: Terms = {((i, VALUE), None): ZERO + factor for i, factor in enumerate(row)}
        return terms, remainder, np.inf

    def bound(self, primal: Primal, target: Target | None = None) -> PointBound:
        """The interval. With a target, no more adjoints are solved than can help to meet it."""
        solved = {0: primal.interval(self.linears[0])}
        intervals = np.empty((len(self.linears), 2))
        for ends, linear, norm in zip(intervals, self.linears, self._norms, strict=True):
            value, error, _ = linear.at_solution
            error += norm * primal.error if np.isfinite(norm) else np.inf
            ends[:] = value - error, value + error
        intervals[0] = solved[0][:2]
        while (row := self._next_row(intervals, set(solved), target)) is not None:
            solved[row] = primal.interval(self.linears[row])
            intervals[row] = solved[row][:2]
        result = primal.result(self._joined(intervals, solved), self._notes())
        return PointBound(
            **vars(result),
            point=tuple(self._site.point.tolist()),
            radius=float(self._radius),
            fit_error=float(self._fit_error),
            singular=self._cause is not None,
        )

    def _ends_if_known(self, intervals: np.ndarray, rows: list[int]) -> tuple[float, float]:
        """The measure's ends, if some of the linear outputs were known to be at their centres."""
        narrowed = intervals.copy()
        narrowed[rows] = intervals[rows].mean(axis=1, keepdims=True)
        return self._measure.ends(narrowed)

    def _next_row(
        self, intervals: np.ndarray, solved: set[int], target: Target | None
    ) -> int | None:
        """The linear output whose adjoint would narrow the interval most, if that is worth it."""
        rows = [row for row in range(len(intervals)) if row not in solved]
        if unbounded := [row for row in rows if not np.isfinite(intervals[row]).all()]:
            return unbounded[0]
        now, best = self._measure.ends(intervals), self._ends_if_known(intervals, rows)
        if target is not None and (target(*now) or not target(*best)):
            return None
        if best[1] - best[0] >= (1 - _WORTH_SOLVING * (target is None)) * (now[1] - now[0]):
            return None
        widths = np.array([np.ptp(self._ends_if_known(intervals, [row])) for row in rows])
        return rows[int(np.argmax(widths <= widths.min() * (1 + 1e-6)))]

    def _joined(self, intervals: np.ndarray, solved: dict[int, Interval]) -> Interval:
        """The measure's interval, in which each adjoint's cells count by what it adds."""
        lower, upper = self._measure.ends(intervals)
        shares = np.zeros_like(solved[0].shares)
        for row, interval in solved.items():
            if (width := interval.upper - interval.lower) > 0:
                added = upper - lower - np.ptp(self._ends_if_known(intervals, [row]))
                shares += interval.shares * (max(added / width, 0) if row else 1)
        summed = self._problem.comm.allreduce(float(shares.sum()))
        return Interval(
            lower,
            upper,
            all(x.guaranteed for x in solved.values()),
            solved[0].notes
            + [
                n
                for x in solved.values()
                if not x.guaranteed
                for n in x.notes
                if n not in solved[0].notes
            ],
            shares * ((upper - lower) / summed if summed else 0),
            solved[0].adjoint,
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
