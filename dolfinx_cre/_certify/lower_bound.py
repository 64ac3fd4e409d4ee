"""|R(w)| / ‖w‖, which bounds the error from below for any w that vanishes on the supports."""

import functools

import numpy as np

from .._expressions.leaves import Field
from .._fields.tractions import work_of
from .._kernels.small import fold
from .._mesh.cells import Cells
from .._mesh.exchange import largest, total
from .._mesh.reference import ReferenceCell, along_nodes
from .._problem.energy import energies_at_most, lower_order_energies
from .._problem.forms import Form
from .._problem.problem import Problem
from .._problem.residual import Degrees, Residual, project_residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.rough import RoughSolver
from .bound import Bound

# Below this share of the energy of w, its own mass and Robin forces are left out of θ.
_NOTABLE_SPRINGS = 1e-3


def _mean_slopes(reference: ReferenceCell, values: np.ndarray, degree: int) -> np.ndarray:
    """(n, components): the sum over the axes of the slope's root mean square."""
    values, table = values - values[:, :1], reference.stiffness(degree) / reference.volume
    squares = [
        np.einsum("cia,cia->ca", values, along_nodes(table[k, k], values))
        for k in range(len(table))
    ]
    return np.sqrt(np.abs(squares)).sum(axis=0)


def _round_off(mesh: Cells) -> np.ndarray:
    """(owned cells,): the relative one of their forces. Far from the origin, x has few digits."""
    geometry = mesh.geometry
    heights = geometry.volumes[mesh.owned] / fold(np.maximum, geometry.areas[mesh.owned], 1)
    return 2e-15 + 5e-17 * fold(np.maximum, np.abs(geometry.x[mesh.owned, 0]), 1) / heights


def missed_by_quadrature(residual: Residual, values: np.ndarray, degree: int) -> np.ndarray:
    """(owned cells,): the most that the projections' quadrature can have missed of R_E(w)."""
    mesh = residual.problem.mesh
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
    """(2, owned cells): R_E(w) for nodal values, and the most that it can be off."""
    # Every R(w) of a bound passes here, so that no remainder can be dropped unnoticed.
    assert residual.reaches(degree), "the residual is projected on too low a degree for this field"
    mesh = residual.problem.mesh
    terms = residual.work(degree) * values[mesh.owned]
    work = np.einsum("cia->c", terms)
    # On a slender body w is nearly rigid in each cell, and R(w) is what is left of large terms.
    noise = _round_off(mesh) * np.einsum("cia->c", np.abs(terms, out=terms))
    return np.array([work, missed_by_quadrature(residual, values, degree) + noise])


class ErrorField:
    """An approximation w of the error that vanishes on the supports. Collective.

    On a zone, it is the w of the mesh around it, improved inside.

    Attributes:
        values: (cells, nodes, components).
        energies: (owned cells,): a_E(w, w), rounded up.
        largest: its largest value, also outside a zone.
    """

    energies: np.ndarray

    def __init__(
        self,
        problem: Problem,
        degree: int,
        coarse: ContinuousSystem | None = None,
        tolerance: float = 0.0,
        outer: "ErrorField | None" = None,
        known: Residual | None = None,
    ) -> None:
        """Solve roughly for w.

        Args:
            problem: the user's, or a zone of that of `outer`.
            degree: that of w.
            coarse: a(u, v) on a space of low degree. It spares assembling a matrix.
            tolerance: about the share of the bound that may be lost.
            outer: the w to improve.
            known: the residual of uh in other degrees.
        """
        self.problem, self.degree, self._outer, mesh = problem, degree, outer, problem.mesh
        solver = RoughSolver(problem, degree, coarse)
        system = solver.system
        fluxes = None if known is None else known.fluxes_for(degree)
        residual = project_residual(problem, problem.load, problem.solution, degree, fluxes=fluxes)
        forces = system.forces(residual)
        if outer is None:
            # The sums of R(w) and of a(w, w) outside the zone, and the largest w there.
            self._outside, self.largest = np.zeros(2), 0.0
            self._free_force: float = system.motions.largest_force(residual)
        else:
            start = outer.on_zone(problem)
            degrees = Degrees.all(outer.degree, 2 * degree)
            forces += system.forces(project_residual(problem, None, start, degrees))
            is_outside = np.ones(len(outer.energies), dtype=bool)
            is_outside[mesh.in_parent[mesh.owned]] = False
            self._outside = outer._sums(is_outside)
            self.largest, self._free_force = outer.largest, outer._free_force

        self.values = solver.solve(forces, max(0.3 * tolerance, 1e-3))
        del solver
        if outer is not None:
            self.values += along_nodes(mesh.reference.embedding(degree, start.degree), start.values)
        self.largest = max(self.largest, largest(problem.comm, self.values))
        self._work, self._missed = work_in_cells(residual, self.values, degree)
        self.energies = energies_at_most(problem, self.values, degree)

    @functools.cached_property
    def is_sprung(self) -> bool:
        """Whether mass and Robin terms hold a notable share of its energy. Collective."""
        springs = lower_order_energies(self.problem, self.values, self.degree)
        return self.problem.comm.allreduce((springs - _NOTABLE_SPRINGS * self.energies).sum()) > 0

    def on_zone(self, zone: Problem) -> Field:
        """w on a zone of its problem."""
        return zone.field(self.values[zone.mesh.in_parent], self.degree)

    def _sums(self, cells: np.ndarray | slice) -> np.ndarray:
        sums = np.array([(self._work - self._missed)[cells].sum(), self.energies[cells].sum()])
        return self._outside + total(self.problem.comm, sums)

    def _totals(self) -> tuple[float, float]:
        """R(w), rounded down, and a(w, w), rounded up."""
        work, energy = self._sums(slice(None))
        # A free body's load is balanced only to round-off, which must do no work on its drift.
        return work - self.problem.components**2 * self.largest * self._free_force, energy

    def gain(self) -> float:
        """2 R(w) − ‖w‖² = ‖e‖² − ‖e − w‖², rounded down."""
        work, energy = self._totals()
        return 2 * work - energy

    def work_of(self, load: Form, solution: Field, known: Residual) -> np.ndarray:
        """L(w) − a(solution, w) for another load on the whole mesh, and the most that it is off.

        `known` is that residual in other degrees.
        """
        layers, sums = [self], np.zeros(2)
        while (outer := layers[0]._outer) is not None:
            layers.insert(0, outer)
        for layer, inner in zip(layers, [*layers[1:], None], strict=True):
            problem, degree = layer.problem, layer.degree
            fluxes = known.fluxes_for(degree) if layer is layers[0] else None
            residual = project_residual(problem, load, solution, degree, fluxes=fluxes)
            terms = work_in_cells(residual, layer.values, degree)
            if inner is not None:
                rows, mesh = inner.problem.mesh.in_parent, inner.problem.mesh
                terms[:, rows[mesh.owned]] = 0
                load, solution = (
                    load.on(rows[mesh.owned]),
                    inner.problem.field(solution.values[rows], solution.degree),
                )
            sums += terms.sum(axis=1)
        return total(self.problem.comm, sums)

    def bound(self, norm: float) -> float:
        """R(w) / ‖w‖, rounded down, given the energy norm of the solution."""
        problem, (work, energy) = self.problem, self._totals()
        # Round-off in the residual is no error of uh.
        round_off = 1e-13 * norm + 1e-14 * problem.gross_sizes[1]
        return max(float(work / np.sqrt(energy)) - round_off, 0.0) if energy > 0 else 0.0

    def gaps(self, bound: Bound) -> np.ndarray:
        """(owned cells,): ‖σ̂ − σ_h − C ε(w)‖_E², whose sum is about θ² less the lower bound²."""
        reference, values = self.problem.reference, self.values[self.problem.mesh.owned]
        on_sides = work_of(reference, bound.tractions(), bound.stress.degree, self.degree)
        work = self._work + np.einsum("cia,cia->c", on_sides, values)
        return np.maximum(bound.squares() - 2 * work + self.energies, 0)


def lower_bound(problem: Problem, norm: float) -> float:
    """For the solution with its prescribed values imposed, whose energy norm is given. Collective.

    w is the error's approximation in the continuous space of one degree more.
    """
    with phase("lower bound"):
        return ErrorField(problem, problem.degree + 1).bound(norm)
