"""|R(w)| / ‖w‖, which bounds the error from below for any w that vanishes on the supports."""

import numpy as np

from .._mesh.reference import ReferenceCell, along_nodes
from .._problem.energy import energies_at_most
from .._problem.problem import Problem
from .._problem.residual import Residual, project_residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions

# The bound is stationary at the exact w, so a rough solve loses next to nothing.
_TOLERANCE = 3e-3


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


def lower_bound(problem: Problem, norm: float) -> float:
    """For the solution with its prescribed values imposed, whose energy norm is given. Collective.

    w is the error's approximation in the continuous space of one degree more.
    """
    with phase("lower bound"):
        degree = problem.degree + 1
        residual = project_residual(problem, problem.load, problem.solution, degree)
        held_sides = problem.supports.possibly_held
        system = ContinuousSystem(problem, degree, FreeMotions(problem), held_sides=held_sides)
        forces = system.forces(residual)
        field = system.solve(forces, _TOLERANCE)
        values = system.dofmap.distribute(field)
        work = abs(problem.comm.allreduce(float(np.vdot(forces, field))))
        work -= problem.comm.allreduce(missed_work(residual, values, degree))
        energy = problem.comm.allreduce(float(energies_at_most(problem, values, degree).sum()))
        # Round-off in the residual is no error of uh.
        return max(float(work / np.sqrt(energy)) - 1e-13 * norm, 0.0) if energy > 0 else 0.0
