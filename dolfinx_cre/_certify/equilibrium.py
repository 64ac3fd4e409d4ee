"""The energy of forces that round-off has left unbalanced.

Such forces cannot be compared with the largest force anywhere: one that is nothing to a stiff
part may bend a soft part beside it. So they are judged by the energy that they would cost.
"""

import numpy as np

from .._fields.tractions import work_of
from .._kernels.small import fold
from .._mesh.exchange import root_sum_square
from .._problem.model import CellModel
from .._solvers.continuous import ContinuousSystem

# The energy norms below are right to a small factor, so they enter θ times this.
SAFETY = 10.0
# Such a norm counts as round-off only up to this share of θ.
NEGLIGIBLE_SHARE = 1e-3


def stress_norm(model: CellModel, moments: np.ndarray) -> float:
    """Estimate the energy norm of a stress with these traction moments. Collective."""
    mesh = model.mesh
    stresses = fold(np.maximum, fold(np.add, np.abs(moments), 2), 2)
    stresses /= mesh.geometry.areas[mesh.owned]
    compliance = model.material.of(model.material.compliance, mesh.owned)
    weights = np.sqrt(compliance * mesh.geometry.volumes[mesh.owned])
    return root_sum_square(model.comm, fold(np.maximum, stresses, 1) * weights)


def energy_of_jumps(
    system: ContinuousSystem, model: CellModel, jumps: np.ndarray, degree: int
) -> float:
    """Estimate the energy norm of the displacement that traction jumps cause. Collective.

    The stiffer cell beside a facet takes what acts locally, and the continuous space the rest.
    `model` may be a zone of the system's model.
    """
    mesh, neighbour = model.mesh, model.mesh.neighbour[model.mesh.owned]
    flexibility = model.flexibility * mesh.geometry.distortion**2
    own = flexibility[mesh.owned, None]
    least = np.where(neighbour < 0, own, np.minimum(own, flexibility[neighbour]))
    local = root_sum_square(model.comm, np.einsum("cfia->cf", np.abs(jumps)) * np.sqrt(least))
    shared = jumps * np.where(neighbour < 0, 1, 0.5)[..., None, None]
    work = work_of(model.reference, shared, degree, system.degree)
    return local + system.dual_norm(system.dofmap.assemble(mesh.on_whole(work)))


def energy_of_cell_forces(system: ContinuousSystem, sizes: np.ndarray) -> float:
    """Estimate the energy norm that (owned cells,) forces cause if all pull one way. Collective."""
    model = system.model
    mesh, nodes = model.mesh, model.reference.size(system.degree)
    flexibility = (model.flexibility * mesh.geometry.distortion**2)[mesh.owned]
    local = model.components * root_sum_square(model.comm, sizes * np.sqrt(flexibility))
    nodal = system.dofmap.assemble(np.repeat(sizes[:, None, None] / nodes, nodes, axis=1))
    return local + sum(system.dual_norm(nodal * axis) for axis in np.eye(model.components))
