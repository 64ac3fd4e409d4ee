"""Tractions by the element equilibration technique (sections 3.2.2 and 4.1)."""

from .._fields.tractions import Tractions, averaged_tractions
from .._problem.residual import Residual
from .costs import conductances
from .patch_problems import solve_node_problems


def eet_tractions(residual: Residual, degree: int, cost: str) -> Tractions:
    """Meet the prolongation condition node by node, vertex or not. Collective.

    The residual must vanish on the continuous space of this degree.
    """
    problem = residual.problem
    moments, demand = averaged_tractions(residual, degree)
    moments += solve_node_problems(problem, degree, conductances(problem, cost), demand)
    return Tractions(degree, moments)
