"""|R(w)| / ‖w‖, which bounds the error from below for any w that vanishes on the supports."""

import functools

import numpy as np

from .._expressions.leaves import Field
from .._fields.tractions import work_of
from .._mesh.cells import Cells
from .._mesh.exchange import largest, total
from .._mesh.reference import ReferenceCell, along_nodes
from .._problem.energy import energies_at_most, lower_order_energies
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
    squares = [(values * along_nodes(table[k, k], values)).sum(axis=1) for k in range(len(table))]
    return np.sqrt(np.abs(squares)).sum(axis=0)


def _round_off(mesh: Cells) -> np.ndarray:
    """(owned cells,): the relative one of their forces. Far from the origin, x has few digits."""
    geometry = mesh.geometry
    heights = geometry.volumes[mesh.owned] / geometry.areas[mesh.owned].max(axis=1)
    return 2e-15 + 5e-17 * np.abs(geometry.x[mesh.owned, 0]).max(axis=1) / heights


def missed_work(residual: Residual, values: np.ndarray, degree: int) -> float:
    """This rank's part of the most that quadrature can have missed of R(w)."""
    return float(_missed_in_cells(residual, values, degree).sum())


def _missed_in_cells(residual: Residual, values: np.ndarray, degree: int) -> np.ndarray:
    mesh = residual.problem.mesh
    parts = [(cells, part, False) for cells, part in residual.load_parts()]
    parts += [(np.arange(mesh.num_owned), flux, True) for flux in residual.fluxes]
    missed = np.zeros(mesh.num_owned)
    for cells, part, on_gradient in parts:
        if part.missed is not None:
            # Bernstein coefficients bound a polynomial, and their range bounds its slopes.
            hull = along_nodes(mesh.reference.to_bernstein(degree), values[cells])
            sizes = mesh.dim * degree * np.ptp(hull, axis=1) if on_gradient else np.abs(hull).max(1)
            if on_gradient and part.in_mean_square is not None:
                # Far smaller, since the Bernstein coefficients of an error swing widely.
                slopes = _mean_slopes(mesh.reference, values[cells], degree)
                sizes = np.where(part.in_mean_square[:, None], slopes, sizes)
            missed += np.bincount(cells, part.missed * sizes.sum(axis=1), len(missed))
    return missed


class ErrorField:
    """An approximation w of the error that vanishes on the supports. Collective.

    On a zone, it is the w of the mesh around it, improved inside.

    Attributes:
        values: (cells, nodes, components).
        energies: (owned cells,): a_E(w, w), rounded up.
    """

    energies: np.ndarray

    def __init__(
        self,
        problem: Problem,
        degree: int,
        coarse: ContinuousSystem | None = None,
        tolerance: float = 0.0,
        outer: "ErrorField | None" = None,
    ) -> None:
        """Solve roughly for w.

        Args:
            problem: the user's, or a zone of that of `outer`.
            degree: that of w.
            coarse: a(u, v) on a space of low degree. It spares assembling a matrix.
            tolerance: about the share of the bound that may be lost.
            outer: the w to improve.
        """
        self.problem, self.degree, mesh = problem, degree, problem.mesh
        solver = RoughSolver(problem, degree, coarse)
        system = solver.system
        residual = project_residual(problem, problem.load, problem.solution, degree)
        work = residual.work(degree)
        forces = system.free_part(system.dofmap.assemble(work))
        if outer is None:
            # The sums of R(w) and of a(w, w) outside the zone, and the largest w there.
            self._outside, self._largest = np.zeros(2), 0.0
            self._free_force: float = system.motions.largest_force(residual)
        else:
            start = outer.on_zone(problem)
            degrees = Degrees.all(outer.degree, 2 * degree)
            forces += system.forces(project_residual(problem, None, start, degrees))
            is_outside = np.ones(len(outer.energies), dtype=bool)
            is_outside[mesh.in_parent[mesh.owned]] = False
            self._outside = outer._sums(is_outside)
            self._largest, self._free_force = outer._largest, outer._free_force

        self.values = solver.solve(forces, max(0.3 * tolerance, 1e-3))
        del solver
        if outer is not None:
            self.values += along_nodes(mesh.reference.embedding(degree, start.degree), start.values)
        self._largest = max(self._largest, largest(problem.comm, self.values))
        self._work = np.einsum("cia,cia->c", work, self.values[mesh.owned])
        self._missed = _missed_in_cells(residual, self.values, degree)
        # On a slender body w is nearly rigid in each cell, and R(w) is what is left of large terms.
        gross = np.abs(work * self.values[mesh.owned]).sum(axis=(1, 2))
        self._missed += _round_off(mesh) * gross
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

    def bound(self, norm: float) -> float:
        """R(w) / ‖w‖, rounded down, given the energy norm of the solution."""
        problem, (work, energy) = self.problem, self._sums(slice(None))
        # A free body's load is balanced only to round-off, which must do no work on its drift.
        work -= problem.components**2 * self._largest * self._free_force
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
