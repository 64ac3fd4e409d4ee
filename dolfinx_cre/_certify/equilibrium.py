"""The energy of forces that round-off has left unbalanced.

Such forces cannot be compared with the largest force anywhere: one that is nothing to a stiff
part may bend a soft part beside it. So they are judged by the energy that they would cost.
"""

import numpy as np

from .._fields.tractions import work_of
from .._kernels.small import fold
from .._mesh.exchange import root_sum_square
from .._problem.problem import Problem
from .._solvers.continuous import ContinuousSystem

# The energy norms below are right to a small factor. They enter θ times this,
SAFETY = 10.0
# and count as round-off only up to this share of θ.
NEGLIGIBLE_SHARE = 1e-3


def stress_norm(problem: Problem, moments: np.ndarray) -> float:
    """About the energy norm of a stress with these traction moments. Collective."""
    mesh = problem.mesh
    stresses = fold(np.maximum, fold(np.add, np.abs(moments), 2), 2)
    stresses /= mesh.geometry.areas[mesh.owned]
    compliance = problem.material.of(problem.material.compliance, mesh.owned)
    weights = np.sqrt(compliance * mesh.geometry.volumes[mesh.owned])
    return root_sum_square(problem.comm, fold(np.maximum, stresses, 1) * weights)


def energy_of_jumps(
    system: ContinuousSystem, problem: Problem, jumps: np.ndarray, degree: int
) -> float:
    """About the energy norm of the displacement that traction jumps cause. Collective.

    The stiffer cell beside a facet takes what acts locally, and the continuous space the rest.
    The problem may be a zone of the system's.
    """
    mesh, neighbour = problem.mesh, problem.mesh.neighbour[problem.mesh.owned]
    flexibility = problem.flexibility * mesh.geometry.distortion**2
    own = flexibility[mesh.owned, None]
    least = np.where(neighbour < 0, own, np.minimum(own, flexibility[neighbour]))
    local = root_sum_square(problem.comm, np.einsum("cfia->cf", np.abs(jumps)) * np.sqrt(least))
    shared = jumps * np.where(neighbour < 0, 1, 0.5)[..., None, None]
    work = work_of(problem.reference, shared, degree, system.degree)
    return local + system.dual_norm(system.dofmap.assemble(mesh.on_whole(work)))


def energy_of_cell_forces(system: ContinuousSystem, sizes: np.ndarray) -> float:
    """The same for forces of these (owned cells,) sizes, if they all pull one way. Collective."""
    problem = system.problem
    mesh, nodes = problem.mesh, problem.reference.size(system.degree)
    flexibility = (problem.flexibility * mesh.geometry.distortion**2)[mesh.owned]
    local = problem.components * root_sum_square(problem.comm, sizes * np.sqrt(flexibility))
    nodal = system.dofmap.assemble(np.repeat(sizes[:, None, None] / nodes, nodes, axis=1))
    return local + sum(system.dual_norm(nodal * axis) for axis in np.eye(problem.components))
