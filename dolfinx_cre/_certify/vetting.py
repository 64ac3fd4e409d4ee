"""The checks of the solution that every estimator makes before it builds a stress."""

from dataclasses import dataclass

import numpy as np

from .._errors import warn
from .._problem.arguments import Arguments
from .._problem.energy import energies
from .._problem.residual import Residual
from .._runtime import phase
from .._solvers.continuous import ContinuousSystem
from .diagnosis import check_pinches, check_pins, check_residual
from .nodal_forces import NodalForces

_UNBALANCED_LOAD = (
    "The body around {} can move freely, and its load is not balanced (by {:.0e} of its size), "
    "so the exact problem has no solution of finite energy. If bcs were forgotten, pass them all. "
    "If pins or line supports carry the reaction, hold whole facets instead. If the body is meant "
    "to float, balance the load exactly. Periodic or multi-point constraints are not covered."
)


@dataclass
class Vetted:
    """What the checks found.

    Attributes:
        norm: the energy norm of uh, or a little more than its round-off if uh has no stress.
        imbalance: the round-off force on the rigid motions that the problem leaves free.
    """

    norm: float
    imbalance: float
    notes: list[str]


def vet(arguments: Arguments, residual: Residual, system: ContinuousSystem) -> Vetted:
    """Refuse a problem that has no exact solution, or that uh does not belong to. Collective.

    If uh seems to belong to a problem that is not covered, that joins `problem.unproven`.
    """
    problem = residual.problem
    with phase("checks"):
        squares = energies(problem, problem.solution.values, problem.degree)
        norm = float(np.sqrt(problem.comm.allreduce(float(squares.sum()))))
        norm = max(norm, 1e-9 * problem.gross_sizes[1])
        nodal = NodalForces(problem, arguments)
        notes = problem.notes + check_pins(nodal, residual)
        pinch = check_pinches(nodal, residual)
        complaint = f"{pinch} {_UNBALANCED_LOAD}" if pinch else _UNBALANCED_LOAD
        imbalance = system.motions.imbalance(residual, complaint)
        diagnosis = check_residual(system, nodal, residual, norm)
    notes += filter(None, [diagnosis.note])
    for message in filter(None, [pinch, diagnosis.warning]):
        warn(message)
        voids = diagnosis.is_another_problem and message is diagnosis.warning
        (problem.unproven if voids else notes).append(message)
    return Vetted(norm, imbalance, notes)
