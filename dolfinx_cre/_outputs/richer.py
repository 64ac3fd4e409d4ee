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
from .._solvers.rough import RoughSolver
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
        self._solver = RoughSolver(problem, self.degree, coarse)

    def approximate(self, load: Form, solution: Field) -> Approximation:
        """w for the error of a solution under a load."""
        problem, system = self._problem, self._solver.system
        with phase("lower bound"):
            residual = project_residual(problem, load, solution, self.degree)
            values = self._solver.solve(system.forces(residual), _TOLERANCE)
        energy = work_on(residual, values, self.degree).value
        return Approximation(residual, values, energy, system.motions.largest_force(residual))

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
