"""Rough solves for an error, in a space of high degree."""

import numpy as np

from .._problem.problem import Problem
from .continuous import ContinuousSystem
from .floating import FreeMotions
from .matrix_free import MatrixFreeSystem

# Where `Problem.hardness` is above this, Jacobi stalls in a way that looks like convergence. That
# does little harm while they are only this share of the cells.
_HARD, _HARD_SHARE = 6.0, 0.05
# A zone's matrix may have this many entries, or as many as this multiple of the whole mesh's.
_MOST_ENTRIES, _MOST_OVER_WHOLE = 5e7, 3


def _matrix_fits(problem: Problem, degree: int) -> bool:
    """In a high degree, that of a few hundred cells could fill the memory."""
    whole, m = problem.mesh, problem.components
    if whole.parent is None:
        return True
    while whole.parent is not None:
        whole = whole.parent
    own, of_whole = (
        mesh.num_global * (m * problem.reference.size(k)) ** 2
        for mesh, k in ((problem.mesh, degree), (whole, problem.degree + 1))
    )
    return own <= max(_MOST_ENTRIES, _MOST_OVER_WHOLE * of_whole)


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
        self._matrix_free, self._may_assemble = None, _matrix_fits(problem, degree)
        wants_matrix = self._is_exact or hard > _HARD_SHARE * problem.mesh.num_global
        if coarse and not (wants_matrix and self._may_assemble):
            self._matrix_free = MatrixFreeSystem(self.system, coarse)

    def solve(self, forces: np.ndarray, tolerance: float) -> np.ndarray:
        """(cells, nodes, components), which may miss about this share of the energy."""
        if self._matrix_free:
            field, is_settled = self._matrix_free.solve(forces, tolerance)
            if is_settled or not self._may_assemble:
                return self.system.dofmap.distribute(field)
            self._matrix_free = None
        # The energy is stationary at the exact field, so it loses the square of the residual.
        field = self.system.solve(forces, 1e-8 if self._is_exact else tolerance**0.5)
        return self.system.dofmap.distribute(field)
