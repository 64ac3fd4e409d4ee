"""Restore the Galerkin orthogonality that the local problems need.

An iterative solver, or a rough quadrature rule, leaves a residual on the FE space. One solve
turns it into a correction w. The stress is then built for uh + w, and compared with that of uh,
so θ covers this part of the error too.
"""

from dataclasses import dataclass

import numpy as np

from .._errors import UnsupportedError
from .._mesh.exchange import largest
from .._mesh.reference import along_nodes
from .._notes import Note
from .._problem.energy import energies
from .._problem.residual import Residual, project_residual
from .continuous import ContinuousSystem

_MOST_ROUNDS = 6


@dataclass
class Corrected:
    """A residual after the correction.

    Attributes:
        orthogonal: the residual of uh + w, which vanishes on the FE space.
        shifted: the residual of uh, with the springs' forces of uh + w. The same tractions
            balance it, and it measures the stress from that of uh.
        correction: w as (cells, nodes, components), or None if it is zero.
        degree: the degree of w.
    """

    orthogonal: Residual
    shifted: Residual
    correction: np.ndarray | None = None
    degree: int = 1

    def notes(self, norm: float) -> list[Note]:
        """Tell the user how large the correction is, beside the energy norm of uh. Collective."""
        if self.correction is None:
            return []
        model = self.shifted.model
        squares = energies(model, self.correction, self.degree)
        size = np.sqrt(model.comm.allreduce(float(squares.sum())))
        if size <= 1e-9 * norm:
            return []
        text = (
            f"uh is {size:.2g} away from the exactly integrated, fully converged FE solution. "
            "That is corrected for, and included in the error."
        )
        return [Note(text)]


def correct(
    system: ContinuousSystem,
    residual: Residual,
    tolerance: float,
    imbalance: float,
    start: Corrected | None = None,
    gross_norm: float = 0.0,
) -> Corrected:
    """Correct until the nodal forces are below `tolerance` times the cells' own. Collective.

    Args:
        system: a(u, v) on the space that the residual must vanish on.
        residual: the residual of uh.
        tolerance: relative to the cells' forces, each weighed by the energy that it costs.
        imbalance: a force that no correction can remove, because it moves a free body.
        start: a first correction, of the system's degree or more.
        gross_norm: the solution's norm if nothing in it cancelled. The residual of an exact
            solution is round-off of that size, which no correction removes.
    """
    model = system.model
    result = start or Corrected(residual, residual, None, system.degree)
    level = model.local_norm(residual.work(system.degree))
    # Where loads and stress cancel within a cell, their round-off remains.
    level = max(level, 0.01 * model.local_norm(residual.loads().work(system.degree)))
    lever = 100 * model.mesh.num_global ** (1 / model.mesh.dim)
    slack = lever * imbalance * largest(model.comm, model.flexibility) ** 0.5
    step = None
    for _ in range(_MOST_ROUNDS):
        forces = system.forces(result.orthogonal)
        size = system.local_norm(forces)
        if size <= tolerance * level or (step is not None and size <= slack):
            return result
        step = system.solve(forces, max(0.01 * tolerance * level / size, 1e-13))
        step = system.dofmap.distribute(step)
        change = project_residual(
            model,
            None,
            model.field(step, system.degree),
            residual.degrees._replace(flux_rule=system.rule),
        )
        result.orthogonal += change
        result.shifted += change.loads()
        if result.degree != system.degree:
            step = along_nodes(model.reference.embedding(result.degree, system.degree), step)
        result.correction = step if result.correction is None else result.correction + step
        level = max(level, model.local_norm(change.work(system.degree)))
    if size <= tolerance * max(1e3 * level, gross_norm):
        return result
    raise UnsupportedError(
        f"The local problems need a relative residual below {tolerance:.0e}, but it stays at "
        f"{size / level:.1e}: the problem is too ill-conditioned to correct for it. Solve with a "
        "direct solver, and improve the worst cells or the contrast between materials."
    )
