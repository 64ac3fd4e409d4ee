"""|R(w)| / ‖w‖, which bounds the error from below for any w that vanishes on the supports."""

import numpy as np

from .._mesh.exchange import largest
from .._mesh.reference import ReferenceCell, along_nodes
from .._problem.energy import energies_at_most
from .._problem.problem import Problem
from .._problem.residual import Residual, project_residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .._solvers.matrix_free import MatrixFreeSystem

# The bound is stationary at the exact w, so a rough solve loses next to nothing.
_TOLERANCE = 3e-3
# Where distortion times anisotropy is above this, Jacobi stalls in a way that looks like
# convergence. That does little harm while such cells hold only this share of θ².
_HARD, _HARD_SHARE = 6.0, 0.05


def _mean_slopes(reference: ReferenceCell, values: np.ndarray, degree: int) -> np.ndarray:
    """(n, components): the sum over the axes of the slope's root mean square."""
    values, table = values - values[:, :1], reference.stiffness(degree) / reference.volume
    squares = [(values * along_nodes(table[k, k], values)).sum(axis=1) for k in range(len(table))]
    return np.sqrt(np.abs(squares)).sum(axis=0)


def missed_work(residual: Residual, values: np.ndarray, degree: int) -> float:
    """This rank's part of the most that quadrature can have missed of R(w)."""
    mesh = residual.problem.mesh
    parts = [(cells, part, False) for cells, part in residual.load_parts()]
    parts += [(np.arange(mesh.num_owned), flux, True) for flux in residual.fluxes]
    missed = 0.0
    for cells, part, on_gradient in parts:
        if part.missed is not None:
            # Bernstein coefficients bound a polynomial, and their range bounds its slopes.
            hull = along_nodes(mesh.reference.to_bernstein(degree), values[cells])
            sizes = mesh.dim * degree * np.ptp(hull, axis=1) if on_gradient else np.abs(hull).max(1)
            if on_gradient and part.in_mean_square is not None:
                # Far smaller, since the Bernstein coefficients of an error swing widely.
                slopes = _mean_slopes(mesh.reference, values[cells], degree)
                sizes = np.where(part.in_mean_square[:, None], slopes, sizes)
            missed += float(part.missed @ sizes.sum(axis=1))
    return missed


def _richer_space(problem: Problem, motions: FreeMotions) -> tuple[ContinuousSystem, Residual]:
    degree = problem.degree + 1
    system = ContinuousSystem(problem, degree, motions, held_sides=problem.supports.possibly_held)
    return system, project_residual(problem, problem.load, problem.solution, degree)


def _quotient(
    system: ContinuousSystem, residual: Residual, forces: np.ndarray, field: np.ndarray, norm: float
) -> float:
    """|R(w)| / ‖w‖, rounded down."""
    problem, values = system.problem, system.dofmap.distribute(field)
    work = abs(problem.comm.allreduce(float(np.vdot(forces, field))))
    work -= problem.comm.allreduce(missed_work(residual, values, system.degree))
    # A free body's load is balanced only to round-off, which must do no work on its drift.
    drift = problem.components**2 * largest(problem.comm, field)
    work -= drift * system.motions.largest_force(residual)
    energy = problem.comm.allreduce(float(energies_at_most(problem, values, system.degree).sum()))
    # Round-off in the residual is no error of uh.
    round_off = 1e-13 * norm + 1e-14 * problem.gross_sizes[1]
    return max(float(work / np.sqrt(energy)) - round_off, 0.0) if energy > 0 else 0.0


def lower_bound(problem: Problem, norm: float) -> float:
    """For the solution with its prescribed values imposed, whose energy norm is given. Collective.

    w is the error's approximation in the continuous space of one degree more.
    """
    with phase("lower bound"):
        system, residual = _richer_space(problem, FreeMotions(problem))
        forces = system.forces(residual)
        return _quotient(system, residual, forces, system.solve(forces, _TOLERANCE), norm)


def quick_lower_bound(
    coarse: ContinuousSystem, squares: np.ndarray, norm: float, tolerance: float
) -> float | None:
    """The same by a few steps without a matrix, or None where those do not reach it. Collective.

    Args:
        coarse: a(u, v) on a space of low degree, whose solver is set up already.
        squares: (owned cells,): θ_E².
        norm: the solution's energy norm.
        tolerance: about the share of the bound that may be lost.
    """
    problem, mesh = coarse.problem, coarse.problem.mesh
    is_hard = (mesh.geometry.distortion * problem.material.anisotropy)[mesh.owned] > _HARD
    in_hard, in_all = mesh.comm.allreduce(np.array([squares @ is_hard, squares.sum()]))
    if in_hard > _HARD_SHARE * in_all:
        return None
    with phase("lower bound"):
        system, residual = _richer_space(problem, coarse.motions)
        forces = system.forces(residual)
        field = MatrixFreeSystem(system, coarse).solve(forces, max(tolerance, 1e-3))
        return None if field is None else _quotient(system, residual, forces, field, norm)
