"""Turn tractions that balance each cell, but not each other, into equilibrated ones."""

from collections.abc import Callable

import numpy as np

from .._fields.tractions import jumps, on_each_facet, work_of
from .._solvers.continuous import ContinuousSystem
from .patch_problems import leave_round_off_to_stiff_cells, solve_node_problems

# What may remain of the jumps in energy: relative to the tractions, and to θ.
_ROUND_OFF, _SHARE_OF_ERROR = 5e-13, 1e-10
# Below this share of the tractions, another solve gains nothing.
_NOISE = 2e-16
_MOST_ROUNDS = 4


def repair(
    moments: np.ndarray,
    degree: int,
    coarse: ContinuousSystem,
    flexibility: np.ndarray,
    add_coarse: Callable[[np.ndarray, np.ndarray], None],
    error: float,
) -> None:
    """Remove the jumps in place, keeping each cell balanced. Collective.

    The EET's vertex problems do it, once a coarse solve has made the jumps orthogonal to the
    coarse space. Stiff, well-shaped cells take most of each correction, since it costs them least.

    Args:
        moments: (owned cells, facets, facet nodes, components).
        degree: the degree of the moments.
        coarse: the continuous space that holds the rigid motions.
        flexibility: (cells,): about the energy that a unit force costs in each.
        add_coarse: adds to moments the tractions of a (cells, nodes, components) coarse field.
        error: about θ.
    """
    model = coarse.model
    mesh, reference = model.mesh, model.reference
    neighbour = mesh.neighbour[mesh.owned]
    far = np.where(neighbour < 0, 0, flexibility[neighbour])
    conductance = 1 / (flexibility[mesh.owned, None] + far)
    share = np.where(neighbour < 0, 1, far * conductance)[..., None, None]
    conductance = conductance[..., None, None]
    level = model.local_norm(moments)
    allowed = max(min(_ROUND_OFF * level, _SHARE_OF_ERROR * error), _NOISE * level)

    def shared_jumps() -> tuple[np.ndarray, np.ndarray]:
        surplus = jumps(model, moments, degree)
        surplus *= share
        return surplus, work_of(reference, surplus, degree, coarse.degree)

    surplus, demand = shared_jumps()
    previous = np.inf
    for _ in range(_MOST_ROUNDS):
        forces = coarse.free_part(coarse.dofmap.assemble(demand))
        size = coarse.local_norm(forces)
        if size <= allowed or not size < previous / 10:
            break
        previous = size
        step = coarse.solve(-forces, np.clip(0.3 * allowed / size, 1e-12, 1e-4))
        del surplus, demand
        add_coarse(moments, coarse.dofmap.distribute(step))
        surplus, demand = shared_jumps()
    moments -= surplus
    del surplus
    leave_round_off_to_stiff_cells(model, coarse.degree, demand, flexibility)
    flows = solve_node_problems(model, coarse.degree, conductance, demand)
    if degree != coarse.degree:
        flows = on_each_facet(reference.facet.raise_moments(degree, coarse.degree), flows)
    moments += flows
