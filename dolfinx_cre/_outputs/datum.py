"""What a displacement is measured from, once the pins that held the body have been spread.

Let M_j(u) be the work on u of a unit force on pin j, spread as its reaction is. The datum is the
free rigid motion r that minimises Σ M_j(u − r)², and an output is taken of u − r. That adds to the
output the least forces on the pins that balance it, so its adjoint problem has a solution.
"""

import numpy as np

from .._estimators.concentrated import ConcentratedForces, free_motions
from .._estimators.spread import Surroundings
from .._mesh.dofmap import number_bodies
from .._mesh.exchange import total
from .._notes import Kind, Note
from .._problem.forms import Form
from .._problem.model import CellModel
from .._problem.residual import project_residual

# An output whose work on the free motions cancels to this share needs no datum.
_BALANCED = 1e-10


class Datum:
    """The pins of a model, with how far they are spread. All methods are collective.

    Attributes:
        width: that distance, which tells the datums of one model apart.
        note: what to tell the user of an output that needs it.
    """

    def __init__(self, model: CellModel, pins: ConcentratedForces, width: float) -> None:
        self._model, self._pins, self.width = model, pins, width
        self._bodies = number_bodies(model.mesh)[0]
        self._surroundings = Surroundings(model, pins, self._bodies)
        self._radii = np.maximum(self._surroundings.sizes, width)
        self.note = Note(
            "The output is relative to the spread supports: it is taken after the rigid motion "
            f"that brings the solution's means within {self._radii.max():.3g} of the pins nearest "
            "to zero. The dent at a true pin would be infinitely deep, and the pins' own "
            "prescribed values are not added.",
            Kind.SPREAD,
        )

    def reactions(self, output: Form) -> Form | None:
        """Give the term that makes a linear form relative to the datum, if it needs one."""
        model, pins = self._model, self._pins
        degree = max(model.degree, model.rigid_degree)
        work = project_residual(model, output, None, degree).work(degree)
        forces = np.zeros_like(pins.forces)
        for own, cells, modes, at_pins in free_motions(model, pins, self._bodies, degree):
            terms = work[cells, :, :, None] * modes
            net, gross = total(model.comm, np.sum([terms, np.abs(terms)], axis=(1, 2, 3)))
            if np.abs(net).max(initial=0) > _BALANCED * gross.max(initial=0):
                held = at_pins * pins.is_pin[own, :, None]
                gram = np.einsum("nak,nal->kl", held, held)
                forces[own] = -held @ np.linalg.lstsq(gram, net, rcond=1e-13)[0]
        return self._surroundings.tractions(self._radii, forces) if forces.any() else None
