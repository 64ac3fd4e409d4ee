"""Rough solves for an error, in a space of high degree."""

import numpy as np

from .. import _effort
from .._problem.model import CellModel
from .continuous import ContinuousSystem
from .floating import FreeMotions
from .matrix_free import MatrixFreeSystem


class RoughSolver:
    """Solves roughly for fields that vanish wherever the bcs may hold the body. Collective.

    Attributes:
        system: the continuous space of those fields.
    """

    def __init__(self, model: CellModel, degree: int, coarse: ContinuousSystem | None) -> None:
        """Choose the solver. With `coarse`, a(u, v) in a low degree, it may need no matrix."""
        motions = FreeMotions(model) if coarse is None else coarse.motions
        self.system = ContinuousSystem(model, degree, motions, holds_doubtful=True)
        # Stiff springs turn a small error of the field into large forces.
        self._is_exact = model.has_lower_order and self.system.is_direct
        self._matrix_free, self._may_assemble = None, _effort.matrix_fits(model, degree)
        wants_matrix = self._is_exact or _effort.stalls_jacobi(model)
        if coarse and not (wants_matrix and self._may_assemble):
            self._matrix_free = MatrixFreeSystem(self.system, coarse)

    def solve(self, forces: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve for (cells, nodes, components), which may miss this share of the energy."""
        if self._matrix_free:
            field, is_settled = self._matrix_free.solve(forces, tolerance)
            if is_settled or not self._may_assemble:
                return self.system.dofmap.distribute(field)
            self._matrix_free = None
        # The energy is stationary at the exact field, so it loses the square of the residual.
        field = self.system.solve(forces, 1e-8 if self._is_exact else tolerance**0.5)
        return self.system.dofmap.distribute(field)
