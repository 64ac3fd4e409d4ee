"""Approximations w of errors in one degree more, which bound their norms from below."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._expressions.leaves import Field
from .._mesh.exchange import largest
from .._problem.energy import energies_at_most
from .._problem.forms import Form
from .._problem.residual import Residual, project_residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.matrix_free import MatrixFreeSystem
from .linear import work_on

# The share of the energy of w that its solve may miss. As much of the width stays.
_TOLERANCE = 2e-3


class Approximation(NamedTuple):
    """That of the error of one problem.

    Attributes:
        values: (cells, nodes, components): w.
        energy: about a(w, w).
        free_force: the residual's round-off force on the motions that the problem leaves free.
    """

    residual: Residual
    values: np.ndarray
    energy: float
    free_force: float


class RicherSpace:
    """The fields of degree p + 1 that vanish on all facets that may be held. Collective."""

    def __init__(self, coarse: ContinuousSystem) -> None:
        """`coarse` is a(u, v) on a space of low degree."""
        self._problem = problem = coarse.problem
        self.degree = problem.degree + 1
        self._system = ContinuousSystem(problem, self.degree, coarse.motions, holds_doubtful=True)
        self._matrix_free: MatrixFreeSystem | None = MatrixFreeSystem(self._system, coarse)

    def approximate(self, load: Form, solution: Field) -> Approximation:
        """w for the error of a solution under a load."""
        problem, system, field = self._problem, self._system, None
        with phase("lower bound"):
            residual = project_residual(problem, load, solution, self.degree)
            forces = system.forces(residual)
            if self._matrix_free is not None:
                field = self._matrix_free.solve(forces, _TOLERANCE)
            if field is None:
                self._matrix_free, field = None, system.solve(forces, _TOLERANCE)
        energy = problem.comm.allreduce(float(np.vdot(forces, field)))
        free_force = system.motions.largest_force(residual)
        return Approximation(residual, system.dofmap.distribute(field), energy, free_force)

    def gain(self, terms: Sequence[tuple[float, Approximation]]) -> tuple[float, np.ndarray]:
        """2 R(w) − ‖w‖² = ‖e‖² − ‖e − w‖², rounded down, for a linear combination of problems.

        The second result is (owned cells,): a_E(w, w).
        """
        problem = self._problem
        values = sum(
            (factor * x.values for factor, x in terms[1:]), terms[0][0] * terms[0][1].values
        )
        work, drift = 0.0, problem.components**2 * largest(problem.comm, values)
        for factor, x in terms:
            value, error, _ = work_on(x.residual, values, self.degree)
            work += factor * value - abs(factor) * (error + drift * x.free_force)
        energies = energies_at_most(problem, values, self.degree)
        return 2 * work - problem.comm.allreduce(float(energies.sum())), energies
