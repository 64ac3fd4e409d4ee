"""The checks of the solution that every estimator makes before it builds a stress."""

from dataclasses import dataclass

import numpy as np

from .._problem.arguments import Arguments
from .._problem.energy import energies
from .._problem.residual import Residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .diagnosis import UNBALANCED_LOAD, check_residual, refuse_loaded_pins


@dataclass
class Vetted:
    """What the checks found.

    Attributes:
        norm: the energy norm of uh, or a floor above its round-off if uh has no stress.
        imbalance: the round-off force on the rigid motions that the problem leaves free.
    """

    norm: float
    imbalance: float
    notes: list[str]


def vet(
    arguments: Arguments, residual: Residual, system: ContinuousSystem, motions: FreeMotions
) -> Vetted:
    """Refuse a problem that has no exact solution, or that uh does not belong to. Collective."""
    problem = residual.problem
    with phase("checks"):
        squares = energies(problem, problem.solution.values, problem.degree)
        norm = float(np.sqrt(problem.comm.allreduce(float(squares.sum()))))
        norm = max(norm, 1e-9 * problem.gross_sizes[1])
        notes = problem.notes + refuse_loaded_pins(problem, arguments, residual)
        imbalance = motions.imbalance(residual, UNBALANCED_LOAD)
        notes += check_residual(system, arguments, residual, norm)
    return Vetted(norm, imbalance, notes)
