"""Tractions by the element equilibration technique (sections 3.2.2 and 4.1)."""

from .._fields.tractions import Tractions, averaged_tractions
from .._problem.residual import Residual
from .costs import conductances
from .patch_problems import leave_round_off_to_stiff_cells, solve_node_problems


def eet_tractions(residual: Residual, degree: int, cost: str) -> Tractions:
    """Meet the prolongation condition (8) node by node, vertex or not. Collective.

    In terms of tractions it is equation (12), for each cell E and each of its shape functions:

        ∫_∂E η_E F̂ φ_i = ∫_E σ_h ∇φ_i - f φ_i = Q_E.

    That balances the cell, equation (11), since the φ_i span its rigid motions. The residual must
    vanish on the continuous space of this degree, which gives the conditions (16) and (17).
    """
    model = residual.model
    moments, demand = averaged_tractions(residual, degree)
    leave_round_off_to_stiff_cells(model, degree, demand, model.flexibility)
    moments += solve_node_problems(model, degree, conductances(model, cost), demand)
    return Tractions(degree, moments)
