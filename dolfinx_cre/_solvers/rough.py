"""Rough solves for an error, in a space of high degree."""

import numpy as np

from .._problem.problem import Problem
from .continuous import ContinuousSystem
from .floating import FreeMotions
from .matrix_free import MatrixFreeSystem

# A bound is stationary at the exact field, so this residual loses next to nothing.
_TOLERANCE = 1e-2
# Where `Problem.hardness` is above this, Jacobi stalls in a way that looks like convergence. That
# does little harm while they are only this share of the cells.
_HARD, _HARD_SHARE = 6.0, 0.05


class RoughSolver:
    """On the fields that vanish wherever the bcs may hold the body. Collective.

    Attributes:
        system: their space.
    """

    def __init__(self, problem: Problem, degree: int, coarse: ContinuousSystem | None) -> None:
        """With `coarse`, a(u, v) in a low degree, ordinary cells and materials need no matrix."""
        motions = FreeMotions(problem) if coarse is None else coarse.motions
        self.system = ContinuousSystem(problem, degree, motions, holds_doubtful=True)
        hard = problem.comm.allreduce(int((problem.hardness > _HARD).sum()))
        # Stiff springs turn a small error of the field into large forces.
        self._is_exact = problem.has_lower_order and self.system.is_direct
        self._matrix_free = None
        if coarse and not self._is_exact and hard <= _HARD_SHARE * problem.mesh.num_global:
            self._matrix_free = MatrixFreeSystem(self.system, coarse)

    def solve(self, forces: np.ndarray, tolerance: float) -> np.ndarray:
        """(cells, nodes, components), which may miss about this share of the energy."""
        field = self._matrix_free.solve(forces, tolerance) if self._matrix_free else None
        if field is None:
            self._matrix_free = None
            field = self.system.solve(forces, 1e-8 if self._is_exact else _TOLERANCE)
        return self.system.dofmap.distribute(field)
