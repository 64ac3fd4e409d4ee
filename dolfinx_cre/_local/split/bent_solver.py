"""Exactly equilibrated stresses on quadrilaterals, hexahedra and curved cells.

The tractions and the element's coefficients are optimised as if each cell were the affine one
with its Jacobian J̄ at the centre, or by `sampled_energy` where that would be far off. On a bent
cell, a constant skew term then restores the balance of moments, the stress is carried over row by
row, and `symmetry` removes its skew part. So bending costs a little sharpness, and no rigour.
"""

import functools
import weakref
from collections.abc import Iterator, Sequence
from typing import cast

import dolfinx
import numpy as np

from ... import _effort
from ..._expressions.projection import Projection
from ..._fields.stress import CellStress, create_stress_function, remember_exact_values
from ..._fields.tractions import Tractions
from ..._mesh.exchange import root_sum_square
from ..._mesh.geometry import Selection
from ..._mesh.reference import along_nodes
from ..._problem.loading import Loading
from ..._problem.model import CellModel
from ..._problem.residual import Residual
from ..._problem.strains import rigid_modes
from ..._runtime import batches, phase
from .bent_energy import BentEnergy
from .bent_values import BentValues
from .boxes import Boxes
from .carrier import carrier_bubbles, carrier_change
from .cell_solver import SplitCells, SplitStress
from .compliance import stress_roots
from .cones import cone_points, cone_rule
from .grading import Grading
from .kernels import subtract_update, subtract_update_blocks
from .sampled_energy import Loads, SampledEnergy, operations
from .symmetry import axial_table, skew_space


class BentCells(SplitCells):
    """The cell solver for any mesh whose Jacobians are provably regular.

    Attributes:
        bent: the owned cells whose stress is built and measured on the real cell. They include
            the affine ones whose material is followed.
        sampled: those of them on which it is also optimised there.
    """

    holds_constant_strains = False

    def __init__(
        self, model: CellModel, degree: int, load_degree: int, compact: bool, rich_body: bool
    ) -> None:
        """Choose the degrees. Bent cells carry their loads exactly up to `load_degree`."""
        super().__init__(model, degree, compact, rich_body)
        reference, geometry, m = model.reference, model.mesh.geometry, model.components
        self.follows_material = model.material.varies and model.parent is not None
        self.grading = Grading(model, Boxes(reference, m), self.follows_material)
        self.bent = np.union1d(model.bending.cells, self.grading.cells)
        unknowns = self.element.unknowns + m * carrier_bubbles(reference, degree).shape[2]
        far = _effort.cells_to_sample(model, operations(model, degree, unknowns))
        self.sampled = np.union1d(far, self.grading.cells)
        self._rows = np.full(model.mesh.num_owned, -1)
        self._rows[self.bent] = np.arange(len(self.bent))
        # The flux must be orthogonal to the skew parts times J, or it would have a couple.
        self.skew = skew_space(reference, load_degree + (geometry.degree if m > 1 else 1))
        flux_degree = self.skew.degree + reference.gradient_degree(geometry.degree)
        self.degrees = self.degrees._replace(
            bent_side=load_degree + reference.is_simplex,
            bent_body=load_degree,
            bent_flux=flux_degree,
        )
        # (constant skew stresses, rows, dim), and their (side dofs, stresses) traction moments.
        self.skew_terms = axial_table(reference.dim)[: (m > 1) * 3, :m]
        weights = reference.facet.mass(degree, 0)[:, 0]
        moments = np.einsum("i,sak,fk->fias", weights, self.skew_terms, reference.facet_normals)
        self.skew_moments = moments.reshape(self._dofs, len(self.skew_terms))

    @functools.cached_property
    def energy(self) -> BentEnergy:
        """Set up the proven upper bound of the stresses' energy on bent cells."""
        return BentEnergy(self.model, self.skew, self.degrees.bent_flux, self.grading)

    def _rotations(self, degree: int) -> np.ndarray:
        """Give (bent cells, nodes, components, rotations) about each cell's first vertex."""
        x, m = self.model.mesh.geometry.points(self.bent, degree), self.model.components
        return rigid_modes(x - x[:, :1], m)[..., m:]

    @functools.cached_property
    def _couples(self) -> tuple[np.ndarray, np.ndarray]:
        """Give (bent cells, side dofs, rotations) rotations R, and dual skew tractions V."""
        model, count, m = self.model, len(self.bent), self.model.components
        rotations = self._rotations(self.degree)[
            :, model.reference.facet_nodes(self.degree).ravel()
        ]
        rotations = np.ascontiguousarray(rotations).reshape(count, *self.skew_moments.shape)
        if m == 1:
            return rotations, rotations
        skew = self.skew_moments.reshape(-1, m, len(self.skew_terms))
        skew = np.tensordot(model.mesh.geometry.jacobian[self.bent], skew, (2, 1))
        skew = skew.swapaxes(1, 2).reshape(rotations.shape)
        return rotations, skew @ np.linalg.inv(rotations.swapaxes(1, 2) @ skew)

    @functools.cached_property
    def _update(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the (bent cells, side dofs, k) factors F and V by which bending changes S̄.

        S̄ is the affine cell's facet stiffness. The bent cell's does no work on its rotations R:
        S_E = (I − V Rᵀ) S̄ (I − R Vᵀ) = S̄ − F Vᵀ − V Fᵀ.
        """
        rotations, duals = self._couples
        count, m = self.model.mesh.num_owned, self.model.components
        rows = np.arange(count * self._dofs // m, dtype=np.int32).reshape(count, self._dofs // m)
        forces = np.empty_like(rotations)
        for k in range(rotations.shape[2]):
            x, y = np.zeros((2, count, self._dofs))
            x[self.bent] = rotations[..., k]
            super().apply(x.reshape(-1, m), rows, y.reshape(-1, m), rows)
            forces[..., k] = y[self.bent]
        forces -= duals @ (rotations.swapaxes(1, 2) @ forces) / 2
        return forces, duals

    def release(self) -> None:
        super().release()
        for name in ("_update", "_couples", "_sampler", "_last_loads"):
            self.__dict__.pop(name, None)

    def apply(self, x: np.ndarray, read: np.ndarray, y: np.ndarray, write: np.ndarray) -> None:
        super().apply(x, read, y, write)
        subtract_update(self._update, self.bent, x, read, y, write)

    def blocks(self, cells: Selection, whole: bool) -> np.ndarray:
        blocks, rows = super().blocks(cells, whole), self._rows[cells]
        subtract_update_blocks(self._update, rows, blocks)
        return blocks

    def fixed_end_tractions(self, residual: Residual) -> tuple[np.ndarray, float]:
        moments, energy = super().fixed_end_tractions(residual)
        rotations, duals = self._couples
        if rotations.size:
            degree, flat = self.model.rigid_degree, moments.reshape(len(moments), self._dofs)
            couples = np.einsum(
                "cia,ciak->ck", residual.work(degree)[self.bent], self._rotations(degree)
            )
            couples += np.einsum("ci,cik->ck", flat[self.bent], rotations)
            flat[self.bent] -= np.einsum("cik,ck->ci", duals, couples)
        return moments, energy

    def _balance(self, moments: np.ndarray, values: np.ndarray, cells: slice) -> None:
        """Take out the skew term, which is what the affine cell lacks for its balance."""
        element, (rows,) = self.element, np.nonzero(self._rows[cells] >= 0)
        if len(rows) and len(self.skew_terms):
            free, body = np.split(element.balance, [len(element.free)], axis=1)
            skew = self.skew_moments[element.dependent] - free @ self.skew_moments[element.free]
            given = moments[rows]
            lacking = given[:, element.dependent] - given[:, element.free] @ free.T
            lacking -= values[rows, element.unknowns :] @ body.T
            moments[rows] -= lacking @ np.linalg.pinv(skew).T @ self.skew_moments.T

    @functools.cached_property
    def extra_values(self) -> np.ndarray:
        """Tabulate, like `element_values`, the bubbles that only sampled cells have.

        They are of use where symmetry on the real cell is another than on the affine one.
        """
        reference, m, size = self.model.reference, self.model.components, self.degree + 1
        nodal = carrier_bubbles(reference, self.degree)
        fields = np.tensordot(reference.basis(size, self.skew.points), nodal, 1)
        fields = np.einsum("nkf,ab->fbakn", fields, np.eye(m))
        fields = fields.reshape(-1, self.element_values.shape[1])
        own = np.linalg.qr(self.element_values[: self.element.bubbles].T)[0]
        sizes, modes = np.linalg.svd(fields - fields @ own @ own.T, full_matrices=False)[1:]
        return modes[sizes > 1e-4 * np.abs(fields).max(initial=0)]

    @functools.cached_property
    def _sampler(self) -> SampledEnergy:
        values = np.vstack([self.extra_values, self.element_values[: self.element.unknowns]])
        values = values.reshape(len(values), *self.skew_terms.shape[1:], -1)
        stresses = self.degree, values, len(self.extra_values)
        given = self.skew, self.degrees.bent_flux
        with phase("bent cells"):
            return SampledEnergy(self.model, self.sampled, stresses, given, self.grading)

    def _sampled_in(self, cells: slice) -> tuple[slice, np.ndarray]:
        """Find a batch's sampled cells: their rows among those, and within the batch."""
        rows = slice(*np.searchsorted(self.sampled, [cells.start, cells.stop]))
        return rows, self.sampled[rows] - cells.start

    def _whole_factors(self, cells: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield from super()._whole_factors(cells)
        rows, members = self._sampled_in(cells)
        if len(members):
            yield members, self._sampler.factors[rows]

    def _loads(self, residual: Residual) -> Loads:
        """Describe the part of the sampled cells' stress that carries a residual's loads."""
        last = vars(self).get("_last_loads")
        if last is None or last[0]() is not residual:
            values = self._with_body_force(residual, self.model.mesh.owned)[0]
            stress, sampler = BentStress(self, residual, values), self._sampler
            with phase("bent cells"):
                found = [
                    sampler.loads(rows, stress.parts(self.sampled[rows]))
                    for rows in batches(len(self.sampled), 2**12 / len(self.skew.points) + 1)
                ]
            last = weakref.ref(residual), Loads(*map(np.concatenate, zip(*found, strict=True)))
            self._last_loads = last
        return last[1]

    def _fix_ends(self, residual: Residual, values: np.ndarray, cells: slice) -> np.ndarray:
        energies = super()._fix_ends(residual, values, cells)
        rows, members = self._sampled_in(cells)
        if len(members):
            none, count = np.empty((len(members), 0)), self.element.unknowns
            amounts, energies[members] = self._sampler.minimise(rows, self._loads(residual), none)
            values[members, :count] = amounts[:, -count:]
        return energies

    def lift(self, residual: Residual, tractions: Tractions) -> "BentStress":
        values, element = self._coefficients(residual, tractions), self.element
        stress = BentStress(self, residual, values)
        if len(self.sampled):
            moments = values[self.sampled, element.bubbles : element.unknowns]
            amounts, energies = self._sampler.minimise(slice(None), self._loads(residual), moments)
            stress.extra, own = np.hsplit(amounts, [len(self.extra_values)])
            values[self.sampled, : element.unknowns] = own
            stress.model_distances[self.sampled] = np.sqrt(energies)
        return stress

    @functools.cached_property
    def element_values(self) -> np.ndarray:
        """Tabulate the element's polynomials as (coefficients, rows × dim × skew nodes)."""
        pieces, skew = self.element.pieces, self.skew
        tables = [pieces.values(k, skew.points[skew.cone == k]) for k in range(pieces.num_pieces)]
        table = np.concatenate(tables) @ self.element.coefficients
        return table.transpose(3, 1, 2, 0).reshape(table.shape[3], -1)


class BentStress(SplitStress):
    """A stress whose `values` are the element's coefficients, made symmetric on bent cells.

    Attributes:
        extra: (sampled cells, k): the amounts of the solver's `extra_values`, if any.
    """

    _cells: BentCells
    extra: np.ndarray | None = None

    @property
    def guess(self) -> Projection | None:
        return self._residual.guess

    @functools.cached_property
    def _skew_amounts(self) -> np.ndarray:
        return np.zeros((len(self.values), len(self._cells.skew_terms)))

    def _pulled(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Pull (n, ..., components) forces back by J̄, to (n, rows, k)."""
        model = self._cells.model
        rows = values.reshape(len(cells), -1, model.components).swapaxes(1, 2)
        return model.mesh.geometry.inverse[cells] @ rows if model.components > 1 else rows

    def _flux(self, cells: np.ndarray, parts: Sequence[Projection]) -> np.ndarray:
        """Sum some of the residual's fluxes and pull them back, to (n, rows, nodes × dim)."""
        model, degree = self._cells.model, self._cells.degrees.bent_flux
        reference = model.reference
        flux = np.zeros((len(cells), reference.size(degree), reference.dim * model.components))
        for part in parts:
            flux += along_nodes(reference.embedding(degree, part.degree), part.values[cells])
        return self._pulled(cells, flux)

    def _carried(self, cells: np.ndarray) -> np.ndarray:
        """Give the (n, rows, nodes × dim) guess, and a flux for loads the element misses."""
        solver, reference = self._cells, self._cells.model.reference
        degree, own = solver.degrees.bent_body, (solver.element.body_degree, solver.degree)
        of_flux, of_body, of_sides = carrier_change(
            reference, own, degree, solver.degrees.bent_flux
        )
        change = np.tensordot(self._flux(cells, self._residual.fluxes), of_flux, (2, 1))
        if self._residual.guess is not None:
            change += self._flux(cells, [self._residual.guess])
        for body in self._residual.bodies:
            force = along_nodes(reference.embedding(degree, body.degree), body.values[cells])
            change += np.tensordot(self._pulled(cells, force), of_body, (2, 1))
        degree = solver.degrees.bent_side
        for region, side in self._residual.sides:
            (members,) = np.nonzero(np.isin(region.cells, cells))
            if len(members):
                loads = np.zeros(
                    (len(cells), *reference.facet_nodes(degree).shape, change.shape[1])
                )
                loads[np.searchsorted(cells, region.cells[members]), region.facets[members]] = (
                    along_nodes(
                        reference.facet.embedding(degree, side.degree), side.values[members]
                    )
                )
                change += np.tensordot(self._pulled(cells, loads), of_sides, (2, 1))
        return change

    def parts(self, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give the `parts` of σ̂ − σ_h that `BentEnergy` takes, and fill `_skew_amounts`."""
        solver, model = self._cells, self._cells.model
        reference, skew, shape = model.reference, solver.skew, solver.skew_terms.shape[1:]
        own = (self.values[cells] @ solver.element_values).reshape(len(cells), *shape, -1)
        if self.extra is not None:
            is_sampled = np.isin(cells, solver.sampled)
            amounts = self.extra[np.searchsorted(solver.sampled, cells[is_sampled])]
            own[is_sampled] += (amounts @ solver.extra_values).reshape(-1, *own.shape[1:])
        carried = self._carried(cells).reshape(len(cells), shape[0], -1, shape[1]).swapaxes(2, 3)
        if model.components == 1:
            return own, carried, np.zeros((len(cells), 0, len(skew.points)))

        def axial(stress: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
            found = np.zeros((len(cells), len(solver.skew_terms), stress.shape[3]))
            for m, a, i in zip(*np.nonzero(solver.skew_terms), strict=True):
                product = np.einsum("ckq,ckq->cq", stress[:, a], jacobians[:, i])
                found[:, m] += solver.skew_terms[m, a, i] * product
            return found

        # Of the flux's own skew part, the projection leaves only a prestress's couple.
        degree = solver.degrees.bent_flux + reference.gradient_degree(model.mesh.geometry.degree)
        raised = (
            carried.reshape(-1, carried.shape[3])
            @ reference.embedding(degree, solver.degrees.bent_flux).T
        )
        raised = raised.reshape(*carried.shape[:3], -1)
        couple = axial(raised, model.bending.jacobian_entries(cells, reference.nodes(degree)))
        couple = np.tensordot(
            couple, skew.from_cell @ reference.projection(skew.degree, degree), (2, 1)
        )
        jacobians = model.bending.jacobian_entries(cells, skew.points)
        mean = np.tensordot(jacobians, skew.weights, 1)
        effects = np.tensordot(mean, np.einsum("mai,sak->ikms", *[solver.skew_terms] * 2))
        amounts = -np.linalg.solve(
            effects, np.tensordot(couple + axial(own, jacobians), skew.weights, 1)[..., None]
        )
        own += np.tensordot(amounts[..., 0], solver.skew_terms, 1)[..., None]
        self._skew_amounts[cells] = amounts[..., 0]
        return own, carried, couple + axial(own, jacobians)

    def _norms(self, terms: list[tuple[float, "BentStress"]], straight: np.ndarray) -> np.ndarray:
        solver = self._cells
        # Cells that hold little of θ may be measured more crudely.
        whole = root_sum_square(solver.model.comm, straight) or 1.0
        shares = (straight / whole) ** 2 * solver.model.mesh.num_global
        straight /= np.sqrt(solver.grading.least)
        with phase("bent cells"):
            for batch in batches(len(solver.bent), 2**16 / len(solver.skew.points)):
                cells = solver.bent[batch]
                parts = [
                    sum(x[1:], x[0])
                    for x in zip(*([k * y for y in s.parts(cells)] for k, s in terms), strict=True)
                ]
                roots = stress_roots(solver.model, cells)
                roots = roots.reshape(*roots.shape[:2], -1)
                straight[cells] = solver.energy.norms(cells, tuple(parts), roots, shares[cells])
        return straight

    @functools.cached_property
    def model_distances(self) -> np.ndarray:
        return self.measure(self.values)

    @functools.cached_property
    def distances(self) -> np.ndarray:
        return self._norms([(1.0, self)], self.model_distances.copy())

    def combined_distances(
        self, weight: float, other: CellStress, other_weight: float
    ) -> np.ndarray:
        assert isinstance(other, BentStress)
        straight = super().combined_distances(weight, other, other_weight)
        # The affine model says nothing of a sampled cell's stress, nor of its share.
        sampled = self._cells.sampled
        sizes = (
            weight * self.model_distances[sampled],
            other_weight * other.model_distances[sampled],
        )
        straight[sampled] = np.hypot(*sizes)
        return self._norms([(weight, self), (other_weight, other)], straight)

    def traction_moments(self) -> np.ndarray:
        solver, moments, bent = self._cells, super().traction_moments(), self._cells.bent
        if len(solver.skew_terms):
            _ = self.distances  # which finds the amounts
            by_node = solver.skew_moments.reshape(-1, moments.shape[3], len(solver.skew_terms))
            skew = np.tensordot(self._skew_amounts[bent], by_node, (1, 2))
            turned = skew @ solver.model.mesh.geometry.jacobian[bent].swapaxes(1, 2)
            moments[bent] += turned.reshape(len(bent), *moments.shape[1:])
        if (guess := self._residual.guess) is not None:
            moments += Residual(solver.model, solver.degrees, fluxes=[guess]).side_tractions(
                self.degree
            )
        return moments

    def on_cones(self, cells: np.ndarray, t: np.ndarray, on_facet: np.ndarray) -> np.ndarray:
        """Evaluate σ̂ at `cone_points`, as (n, cones, t, facet points, rows, dim)."""
        solver, geometry, found = self._cells, self._cells.model.mesh.geometry, []
        values = BentValues(solver.model, solver.skew, solver.degrees.bent_flux, t, on_facet)
        for batch in batches(len(cells), 2**12 / len(t) / len(on_facet), quiet=True):
            some = cells[batch]
            own, carried, axial = self.parts(some)
            flux = self._flux(
                some, [x for x in self._residual.fluxes if x is not self._residual.guess]
            )
            whole = carried + flux.reshape(carried.swapaxes(2, 3).shape).swapaxes(2, 3)
            stress = values(some, (own, whole, axial))
            jacobian = geometry.jacobian[some, None, None, None]
            stress = stress @ (jacobian.swapaxes(4, 5) / geometry.scale[some].reshape(-1, *[1] * 5))
            found.append(jacobian @ stress if stress.shape[4] > 1 else stress)
        return np.concatenate(found)

    def to_function(self, loading: Loading, zones: Sequence[CellStress]) -> dolfinx.fem.Function:
        model, stresses = self._cells.model, [self, *cast(Sequence[BentStress], zones)]
        reference, degree = model.reference, max(x.degree for x in stresses) + 1
        function = create_stress_function(
            model.mesh.msh, model.components, degree, "admissible_stress"
        )
        space, (layers, rows) = function.function_space, np.zeros((2, len(self.values)), dtype=int)
        for layer, stress in enumerate(stresses):
            members = stress._cells.model.mesh.in_whole
            layers[members], rows[members] = layer, np.arange(len(members))

        def on_cones(cells: np.ndarray, t: np.ndarray, on_facet: np.ndarray) -> np.ndarray:
            shape = reference.num_facets, len(t), len(on_facet), model.components, reference.dim
            values = np.empty((len(cells), *shape))
            for layer in np.unique(layers[cells]):
                chosen = layers[cells] == layer
                values[chosen] = stresses[layer].on_cones(rows[cells[chosen]], t, on_facet)
            return values

        t, on_facet, weights = cone_rule(
            reference, 2 * reference.total_degree(degree) + 2, 2 * degree + 2
        )
        points = cone_points(reference, t, on_facet)
        moments = (reference.basis(degree, points) * weights[..., None]).reshape(
            -1, reference.size(degree)
        )
        fit = reference.basis(degree, space.element.basix_element.points) @ np.linalg.solve(
            reference.mass(degree, degree), moments.T
        )
        array = function.x.array.reshape(-1, space.dofmap.bs)
        for batch in batches(model.mesh.num_owned, 2**15 / len(moments)):
            values = on_cones(np.arange(batch.start, batch.stop), t, on_facet)
            array[space.dofmap.list[batch]] = fit @ values.reshape(len(values), len(moments), -1)
        function.x.scatter_forward()
        remember_exact_values(function, on_cones)
        return function
