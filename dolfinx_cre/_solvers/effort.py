"""Whether to iterate or to factorise, judged before either is tried."""

import numpy as np

from .._mesh.cells import Cells
from .._mesh.exchange import total
from .multifrontal import serves

# Up to these numbers of dofs, by dimension, a factorisation fits in memory.
RESCUE_DOFS = {2: 4_000_000, 3: 600_000}
# Seconds of a factorisation, per cube of its largest front and per dof. Only ratios matter.
_PER_CUBE, _PER_DOF = 1.5e-9, 5e-6
_FASTER_ON_ONE_RANK = 2


def iterations_worth_factorising(
    mesh: Cells, dofs: int, dofs_per_facet: float, seconds_per_dof: float
) -> float:
    """How many iterations take as long as a factorisation; infinite if none fits. Collective.

    The largest front is a cut through the body. A thin wall's is short, so it factorises cheaply.

    Args:
        mesh: the cells.
        dofs: their global number.
        dofs_per_facet: those that each facet of a cut adds to it.
        seconds_per_dof: of one iteration.
    """
    if dofs > RESCUE_DOFS[mesh.dim]:
        return np.inf
    surface = total(mesh.comm, np.array([(mesh.neighbour[mesh.owned] < 0).sum()]))[0]
    layers = mesh.num_global / surface
    cut = (mesh.num_global * layers) ** 0.5 if mesh.dim == 3 else 2 * layers
    seconds = _PER_CUBE * (cut * dofs_per_facet) ** 3 / dofs + _PER_DOF
    return seconds / seconds_per_dof / (_FASTER_ON_ONE_RANK if serves(mesh.comm) else 1)
