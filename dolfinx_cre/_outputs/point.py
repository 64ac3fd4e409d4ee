"""The interval for a stress or a displacement at a point."""

from collections.abc import Callable

import numpy as np

from .._certify.oscillation import oscillation
from .._errors import UnsupportedError
from .._expressions.enclosure import Encloser, Pieces
from .._expressions.graph import ZERO, Evaluator, Node, total_of
from .._expressions.leaves import Field
from .._expressions.points import Region
from .._expressions.projection import Projection
from .._mesh.exchange import anywhere, root_sum_square
from .._notes import Note, is_guaranteed
from .._problem.fingerprint import digest
from .._problem.forms import Form
from .._problem.integrand import VALUE, Terms
from .._problem.loading import Loading
from .._problem.residual import Degrees, Residual, stress_nodes
from .._runtime import phase
from .datum import Datum
from .duality import Adjoint, Primal, SolvedRow
from .interval import Interval, sum_of_ends
from .kernel import Kernel, Projected
from .linear import Linear, Measured, integrals, work_of, zero_form
from .measures import Entry, Measure, field_nodes, in_strain_basis
from .narrowing import Narrowing
from .requests import Target

_PRESTRESS = Note("The stress is C ε less the thermal stress or prestress that L has.")


def _along(row: np.ndarray, vector: list[Measured]) -> Measured:
    """Give the scalar product of a row and a vector of measured numbers."""
    values, errors, are_proven = np.array(vector).T
    return Measured(float(row @ values), float(np.abs(row) @ errors), bool(are_proven.all()))


def _largest_values(region: Region, node: Node) -> np.ndarray:
    """Bound an expression from above in each member of a region."""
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
        has_prestress: whether the stress within the radius is more than C ε.
        notes: what the user has to know of the prestress and of the datum.
    """

    def __init__(
        self,
        loading: Loading,
        kernel: Kernel,
        measure: Measure,
        is_stress: bool,
        datum: Datum | None,
    ) -> None:
        self._loading, self._kernel, self._measure = loading, kernel, measure
        self._model = model = loading.model
        self._is_stress = is_stress
        self._last_fit: tuple[Field, list[Measured]] | None = None
        with phase("fit"):
            # Up to these degrees, a cell carries a load without a richer stress.
            degree = model.degree
            if not is_stress:
                degree = max(model.reference.gradient_degree(degree), 1)
            self._degrees = degree, max(degree, model.rigid_degree)
            self._projected = kernel.projected(self._degrees)
            self.has_prestress = is_stress and self._find_prestress()
            self.notes = [_PRESTRESS] * self.has_prestress
            self._datum: float | None = None
            self._reactions: dict[int, Form] = {}
            if datum is not None and not is_stress:
                forms = [
                    self._form({((i, VALUE), None): ZERO + 1}) for i in range(model.components)
                ]
                found = {i: datum.reactions(form) for i, form in enumerate(forms)}
                self._reactions = {i: form for i, form in found.items() if form is not None}
            computed = self._computed = self._carried(loading.solution)
            rows = measure.rows(np.array([x.value for x in computed]))
            self._rows = np.where(np.abs(rows) < 1e-15, 0, rows)
            terms, self._remainders, self._norms = zip(*map(self._terms, self._rows), strict=True)
            if datum is not None and self._rows[:, [*self._reactions]].any():
                self._datum, self.notes = datum.width, [datum.note]
            # The rows of any other measure turn with the load, and are not met again.
            self._is_linear = isinstance(measure, Entry)
            self.linears = [
                Linear(
                    sum((y * row[i] for i, y in self._reactions.items() if row[i]), self._form(x)),
                    _along(row, computed),
                    self._key(row) if self._is_linear else None,
                )
                for x, row in zip(terms, self._rows, strict=True)
            ]

    def _key(self, row: np.ndarray | None) -> bytes:
        """Name the adjoint of a row, or without one the kernel's projection."""
        cells, values = self._kernel.region.cells, self._projected.field.values
        return digest(self._model.comm, self._is_stress, self._datum, row, cells, values[cells])

    def _find_prestress(self) -> bool:
        model, region = self._model, self._kernel.region
        nodes = in_strain_basis(model, stress_nodes(model, self._loading.load, None))
        squares = total_of(node * node for node in nodes)
        return anywhere(model.comm, _largest_values(region, squares) != 0)

    def _per_reference_volume(self, projected: Projected) -> np.ndarray:
        """Bound ∫ ((K − K_h) det J)² over the reference cell, for each cell of the kernel."""
        model, cells = self._model, self._kernel.region.cells
        return projected.left_out * model.mesh.geometry.scale[cells] * model.bending.most[cells]

    def _against(self, projected: Projected, nodes: list[Node]) -> list[Measured]:
        """∫ K_h s."""
        products = [projected.field.node(0) * node for node in nodes]
        return integrals(self._model, self._kernel.region, products)

    def datum_shift(self, solution: Field) -> list[Measured]:
        """Give what the datum adds to each component of a solution's fit."""
        shift = [Measured(0.0, 0.0)] * len(field_nodes(self._loading, solution, self._is_stress))
        for component, form in self._reactions.items():
            shift[component] = work_of(self._model, form, solution)
        return shift

    def _carried(self, solution: Field) -> list[Measured]:
        """Give the adjoints' loads' work on a solution, by component: ∫ K_h s, and the datum's."""
        found = self._against(
            self._projected, field_nodes(self._loading, solution, self._is_stress)
        )
        return [*map(Measured.plus, found, self.datum_shift(solution))]

    def _fit_of(self, nodes: list[Node]) -> list[Measured]:
        """∫ K s⁺ = ∫ Π K s⁺ + ∫ (K − Π K)(s⁺ − Π s⁺), in which the last term is mostly zero."""
        model, degrees = self._model, (self._kernel.degree,) * 2
        projected = self._kernel.projected(degrees)
        found = self._against(projected, nodes)
        polynomials = model.project(self._kernel.region, nodes, degrees, is_flux=True)
        errors = np.zeros(len(nodes))
        if polynomials is not None and polynomials.remainder is not None:
            rough = np.abs(np.diagonal(polynomials.remainder, axis1=1, axis2=2))
            errors = np.sqrt(self._per_reference_volume(projected)) @ np.sqrt(rough)
        # The normal equations are solved to round-off only.
        errors = model.comm.allreduce(errors) + 1e-12 * max(abs(x.value) for x in found)
        return [x.plus(Measured(0.0, error)) for x, error in zip(found, errors, strict=True)]

    def fit_of(self, solution: Field) -> list[Measured]:
        """Give the fit to the field of a solution of one degree more, by component."""
        if self._last_fit is None or self._last_fit[0] is not solution:
            nodes = field_nodes(self._loading, solution, self._is_stress)
            shift = self.datum_shift(solution)
            self._last_fit = solution, [*map(Measured.plus, self._fit_of(nodes), shift)]
        return self._last_fit[1]

    def _form(self, terms: Terms) -> Form:
        form, kernel = zero_form(self._model), self._projected.field.node(0)
        form.cells = {key: kernel * node for key, node in terms.items() if node is not ZERO}
        return form

    def _terms(self, row: np.ndarray) -> tuple[Terms, np.ndarray, float]:
        return self._stress_terms(row) if self._is_stress else self._value_terms(row)

    def _stress_terms(self, row: np.ndarray) -> tuple[Terms, np.ndarray, float]:
        """Give the factors C E of grad v, and bound K − K_h and K on fields of unit energy.

        The first is by owned cell. Both are |∫ K E : C ε(v)| ≤ ‖K‖ (sup E : C E)^½ ‖v‖.
        """
        model, region = self._model, self._kernel.region
        strain, material = np.tensordot(row, model.material.basis, 1), model.bilinear.cells
        slots = [(i, j) for i in range(model.components) for j in range(model.mesh.dim)]
        factors = {
            trial: total_of(material.get((test, trial), ZERO) * strain[test] for test in slots)
            for trial in slots
        }
        stiffness = _largest_values(region, total_of(factors[x] * strain[x] for x in slots))
        if place := model.mesh.place_of_any(region.cells[~np.isfinite(stiffness)]):
            raise UnsupportedError(
                f"The material's formula could not be bounded in the cell at {place}, within the "
                "radius. Refine the mesh there, or interpolate the material into a Function."
            )
        remainder = np.zeros(model.mesh.num_owned)
        remainder[region.cells] = np.sqrt(np.abs(stiffness) * self._projected.left_out)
        norm = root_sum_square(model.comm, np.sqrt(np.abs(stiffness) * self._kernel.squares))
        return {(slot, None): node for slot, node in factors.items()}, remainder, norm

    def _value_terms(self, row: np.ndarray) -> tuple[Terms, np.ndarray, float]:
        """Do as `_stress_terms` for a body force: K − K_h is an oscillation, and K has no bound."""
        model, (straight, bent) = self._model, self._degrees
        count, m = model.mesh.num_owned, model.components
        grams = np.zeros((count, m, m))
        left_out = self._per_reference_volume(self._projected)
        grams[self._kernel.region.cells] = left_out[:, None, None] * np.outer(row, row)
        body = Projection(0, np.zeros((count, 1, m)), grams)
        residual = Residual(model, Degrees(straight, straight, bent, bent, bent), [body])
        coercivity = model.material.coercivity
        # Where that is not positive, the solution's own bound has given up the guarantee.
        on_strain, on_springs = oscillation(residual)
        remainder = np.hypot(
            on_strain / np.sqrt(np.where(coercivity > 0, coercivity, 1)), on_springs
        )
        terms: Terms = {((i, VALUE), None): ZERO + factor for i, factor in enumerate(row)}
        return terms, remainder, np.inf

    def narrow(
        self, primal: Primal, target: Target | None = None, is_reachable: bool = True
    ) -> Narrowing:
        """Solve the adjoints that are worth it, or only until a target is met or out of reach."""
        improved, error, _ = primal.improved
        whole, carried = self.fit_of(improved), self._carried(improved)

        def unsolved(row: np.ndarray, norm: float) -> tuple[float, float]:
            value, missed, _ = _along(row, whole)
            missed += norm * error if np.isfinite(norm) else np.inf
            return value - missed, value + missed

        def completed(interval: Interval, row: np.ndarray, remainder: np.ndarray) -> Interval:
            left_out = _along(row, whole).plus(_along(-row, carried))
            interval = self._completed(interval, left_out, error * remainder)
            return interval._replace(is_round_off=primal.is_exact)

        def refined(row: np.ndarray, remainder: np.ndarray, adjoint: Adjoint) -> Interval:
            interval = primal.interval(adjoint, _along(row, self._computed), from_below=True)
            return completed(interval, row, remainder)

        ends = np.array([unsolved(*pair) for pair in zip(self._rows, self._norms, strict=True)])
        earlier = [] if self._is_linear else primal.kept_rows(self._key(None))
        is_first = not earlier
        if earlier:
            known, known_ends = [x.row for x in earlier], [refined(*x)[:2] for x in earlier]
            borrowed = self._borrow(np.array(known), np.array(known_ends), unsolved)
            ends[:, 0] = np.maximum(ends[:, 0], borrowed[:, 0])
            ends[:, 1] = np.minimum(ends[:, 1], borrowed[:, 1])
        narrowing, adjoints = Narrowing(self._measure, ends), dict[int, Adjoint]()
        while (k := narrowing.next_row(target, is_reachable)) is not None:
            row, remainder = self._rows[k], self._remainders[k]
            if k in adjoints:
                narrowing.add(k, refined(row, remainder, adjoints.pop(k)))
                continue
            adjoints[k] = primal.adjoint(self.linears[k])
            rough = primal.rough_interval(adjoints[k], _along(row, carried))
            narrowing.add(k, completed(rough, row, remainder))
            if is_first and is_guaranteed(adjoints[k].pipeline.bound.notes):
                earlier.append(SolvedRow(row, remainder, adjoints[k]))
        return narrowing

    def _borrow(
        self,
        known: np.ndarray,
        known_ends: np.ndarray,
        unsolved: Callable[[np.ndarray, float], tuple[float, float]],
    ) -> np.ndarray:
        """Give the rows' ends from those of other rows, and from `unsolved` for what is left.

        All rows but the tangent count in second order, so such sums of intervals mostly do.
        """
        factors = self._rows @ np.linalg.pinv(known, 1e-3)
        ends = sum_of_ends(factors, known_ends)
        for k, rest in enumerate(self._rows - factors @ known):
            # A smaller rest lies within the round-off that every fit's interval has.
            if np.abs(rest).max() > 1e-14 * np.abs(self._rows).max():
                ends[k] += unsolved(rest, self._terms(rest)[2])
        return ends

    def interval(self, primal: Primal) -> Interval:
        """Bound the measure as narrowly as is worth it."""
        return self.narrow(primal).interval(self._model.comm)

    def _completed(self, interval: Interval, left_out: Measured, slack: np.ndarray) -> Interval:
        """Add what K − K_h does: its work on s⁺, and (owned cells,) bounds of that on the rest."""
        norm = root_sum_square(self._model.comm, slack)
        shares = interval.shares + (2 * slack**2 / norm if norm else 0)
        return interval.plus(left_out.plus(Measured(0.0, norm)))._replace(shares=shares)
