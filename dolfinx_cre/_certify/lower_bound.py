"""|R(w)| / ‖w‖, which bounds the error from below for any w that vanishes on the supports."""

import functools
from collections.abc import Sequence

import numpy as np

from .._fields.tractions import work_of
from .._kernels.small import fold
from .._mesh.cells import Cells
from .._mesh.exchange import largest, total
from .._mesh.reference import ReferenceCell, along_nodes
from .._problem.energy import energies_at_most, lower_order_energies
from .._problem.loading import Loading
from .._problem.residual import Degrees, Residual, project_residual
from .._runtime import phase
from .._solvers.rough import RoughSolver
from .bound import StressBound

# Below this share of the energy of w, its own mass and Robin forces are left out of θ.
_NOTABLE_SPRINGS = 1e-3


def _mean_slopes(reference: ReferenceCell, values: np.ndarray, degree: int) -> np.ndarray:
    """Sum the root mean squares of n cells' slopes over the axes, for each component."""
    values, table = values - values[:, :1], reference.stiffness(degree) / reference.volume
    squares = [
        np.einsum("cia,cia->ca", values, along_nodes(table[k, k], values))
        for k in range(len(table))
    ]
    return np.sqrt(np.abs(squares)).sum(axis=0)


def _round_off(mesh: Cells) -> np.ndarray:
    """Give the relative round-off of each owned cell's forces. Far out, x has few digits."""
    geometry = mesh.geometry
    heights = geometry.volumes[mesh.owned] / fold(np.maximum, geometry.areas[mesh.owned], 1)
    return 2e-15 + 5e-17 * fold(np.maximum, np.abs(geometry.x[mesh.owned, 0]), 1) / heights


def missed_by_quadrature(residual: Residual, values: np.ndarray, degree: int) -> np.ndarray:
    """Bound what the projections' quadrature has missed of each owned cell's R_E(w)."""
    mesh = residual.model.mesh
    parts = [(cells, part, False) for cells, part in residual.load_parts()]
    parts += [(np.arange(mesh.num_owned), flux, True) for flux in residual.fluxes]
    missed = np.zeros(mesh.num_owned)
    for cells, part, on_gradient in parts:
        if part.missed is not None:
            # Bernstein coefficients bound a polynomial, and their range bounds its slopes.
            hull = along_nodes(mesh.reference.to_bernstein(degree), values[cells])
            top, bottom = fold(np.maximum, hull, 1), fold(np.minimum, hull, 1)
            sizes = mesh.dim * degree * (top - bottom) if on_gradient else np.maximum(top, -bottom)
            if on_gradient and part.in_mean_square is not None:
                # Far smaller, since the Bernstein coefficients of an error swing widely.
                slopes = _mean_slopes(mesh.reference, values[cells], degree)
                sizes = np.where(part.in_mean_square[:, None], slopes, sizes)
            missed += np.bincount(cells, part.missed * sizes.sum(axis=1), len(missed))
    return missed


def work_in_cells(residual: Residual, values: np.ndarray, degree: int) -> np.ndarray:
    """Give each owned cell's R_E(w) in one row, and the most that it is off in a second."""
    # Every R(w) of a bound passes here, so that no remainder can be dropped unnoticed.
    assert residual.reaches(degree), "the residual is projected on too low a degree for this field"
    mesh = residual.model.mesh
    terms = residual.work(degree) * values[mesh.owned]
    work = np.einsum("cia->c", terms)
    # On a slender body w is nearly rigid in each cell, and R(w) is what is left of large terms.
    noise = _round_off(mesh) * np.einsum("cia->c", np.abs(terms, out=terms))
    return np.array([work, missed_by_quadrature(residual, values, degree) + noise])


class ErrorField:
    """An approximation w of the error that vanishes on the supports. Its methods are collective.

    On a zone, it is the w of the mesh around it, improved inside.

    Attributes:
        values: (cells, nodes, components).
        energies: (owned cells,): a_E(w, w), rounded up.
        largest: its largest value, also outside a zone.
    """

    def __init__(
        self,
        loading: Loading,
        residual: Residual,
        values: np.ndarray,
        free_force: float,
        outer: "ErrorField | None" = None,
    ) -> None:
        """Measure a given w. Collective.

        Args:
            loading: the load and its solution, on the whole mesh or on a zone of that of `outer`.
            residual: theirs, projected on the degree of w.
            values: those of w, which on a zone's cut must be those of `outer`.
            free_force: the whole residual's round-off force on the motions that are left free.
            outer: the w that this one improves.
        """
        self.loading, self.residual, self.values, self.outer = loading, residual, values, outer
        self.model, self.degree, self.free_force = loading.model, residual.degrees.side, free_force
        self.largest, mesh = largest(self.model.comm, values), self.model.mesh
        # The sums of R(w) and of a(w, w) outside the zone
        self._outside = np.zeros(2)
        if outer is not None:
            is_outside = np.ones(len(outer.energies), dtype=bool)
            is_outside[mesh.in_parent[mesh.owned]] = False
            self._outside, self.largest = outer._sums(is_outside), max(self.largest, outer.largest)
        self._work, self._missed = work_in_cells(residual, values, self.degree)
        self.energies: np.ndarray = energies_at_most(self.model, values, self.degree)

    def on(self, zone: Loading) -> "ErrorField":
        """Give the same w on a zone of its model."""
        values, residual = self.values[zone.model.mesh.in_parent], residual_in(zone, self.degree)
        return ErrorField(zone, residual, values, self.free_force, self)

    @property
    def layers(self) -> list["ErrorField"]:
        """The w of the whole mesh, and then that of each zone down to this one."""
        return [self] if self.outer is None else [*self.outer.layers, self]

    @functools.cached_property
    def is_sprung(self) -> bool:
        """Whether mass and Robin terms hold a notable share of its energy. Collective."""
        springs = lower_order_energies(self.model, self.values, self.degree)
        return self.model.comm.allreduce((springs - _NOTABLE_SPRINGS * self.energies).sum()) > 0

    def _sums(self, cells: np.ndarray | slice) -> np.ndarray:
        sums = np.array([(self._work - self._missed)[cells].sum(), self.energies[cells].sum()])
        return self._outside + total(self.model.comm, sums)

    def _totals(self) -> tuple[float, float]:
        """R(w), rounded down, and a(w, w), rounded up."""
        work, energy = self._sums(slice(None))
        # A free body's load is balanced only to round-off, which must do no work on its drift.
        return work - self.model.components**2 * self.largest * self.free_force, energy

    def gain(self) -> float:
        """2 R(w) − ‖w‖² = ‖e‖² − ‖e − w‖², rounded down."""
        work, energy = self._totals()
        return 2 * work - energy

    def work_of(self, other: Loading, known: Residual) -> np.ndarray:
        """Give another loading's R(w), and the most that it is off, from any of its residuals."""
        layers, sums = self.layers, np.zeros(2)
        for layer, inner in zip(layers, [*layers[1:], None], strict=True):
            residual = residual_in(other, layer.degree, known if layer is layers[0] else None)
            terms = work_in_cells(residual, layer.values, layer.degree)
            if inner is not None:
                terms[:, inner.model.mesh.in_parent[inner.model.mesh.owned]] = 0
                other = other.on(inner.model)
            sums += terms.sum(axis=1)
        return total(self.model.comm, sums)

    def bound(self) -> float:
        """Give the lower bound R(w) / ‖w‖, rounded down."""
        work, energy = self._totals()
        # Round-off in the residual is no error of uh.
        round_off = 1e-13 * self.loading.norm + 1e-14 * self.loading.gross_sizes[1]
        return max(float(work / np.sqrt(energy)) - round_off, 0.0) if energy > 0 else 0.0

    def gaps(self, bound: StressBound) -> np.ndarray:
        """Give each owned cell's ‖σ̂ − σ_h − C ε(w)‖², whose sum is about θ² − lower bound²."""
        reference, values = self.model.reference, self.values[self.model.mesh.owned]
        on_sides = work_of(reference, bound.tractions(), bound.stress.degree, self.degree)
        work = self._work + np.einsum("cia,cia->c", on_sides, values)
        return np.maximum(bound.squares() - 2 * work + self.energies, 0)


def residual_in(loading: Loading, degree: int, known: Residual | None = None) -> Residual:
    """Project a loading's residual on one degree, with a `known` one's fluxes if they serve."""
    fluxes = None if known is None else known.fluxes_for(degree)
    return project_residual(loading.model, loading.load, loading.solution, degree, fluxes=fluxes)


def solve_for_error(
    loading: Loading,
    solver: RoughSolver,
    tolerance: float,
    known: Residual | None = None,
    outer: ErrorField | None = None,
) -> ErrorField:
    """Solve roughly for w. Collective.

    Args:
        loading: the load and its solution, on the whole mesh or on a zone of that of `outer`.
        solver: has the space of w.
        tolerance: about the share of the bound that may be lost.
        known: the loading's residual in other degrees.
        outer: the w to improve.
    """
    model, system = loading.model, solver.system
    with phase("lower bound"):
        residual = residual_in(loading, system.degree, known)
        forces, tolerance = system.forces(residual), max(0.3 * tolerance, 1e-3)
        if outer is None:
            values = solver.solve(forces, tolerance)
            return ErrorField(loading, residual, values, system.motions.largest_force(residual))
        start = model.field(outer.values[model.mesh.in_parent], outer.degree)
        degrees = Degrees.all(outer.degree, 2 * system.degree)
        forces += system.forces(project_residual(model, None, start, degrees))
        values = solver.solve(forces, tolerance)
        values += along_nodes(model.reference.embedding(system.degree, outer.degree), start.values)
        return ErrorField(loading, residual, values, outer.free_force, outer)


def combined_gain(terms: Sequence[tuple[float, ErrorField]]) -> tuple[float, np.ndarray]:
    """Give `ErrorField.gain` and `energies` for a combination of whole meshes' w. Collective."""
    model, degree = terms[0][1].model, terms[0][1].degree
    values = np.sum([factor * error.values for factor, error in terms], axis=0)
    work, drift = 0.0, model.components**2 * largest(model.comm, values)
    for factor, error in terms:
        value, missed = total(model.comm, work_in_cells(error.residual, values, degree).sum(axis=1))
        work += factor * value - abs(factor) * (missed + drift * error.free_force)
    energies = energies_at_most(model, values, degree)
    return 2 * work - model.comm.allreduce(float(energies.sum())), energies
