"""Recognise a solution from dolfinx_mpc, whose constraints appear in neither forms nor bcs."""

import gc
import sys
from collections.abc import Iterable

from dolfinx import fem

from .. import _compat
from .._errors import UnsupportedError, refuse_anywhere

_REFUSAL = (
    "uh lies in the space of a dolfinx_mpc.MultiPointConstraint. Periodic and other multi-point "
    "constraints are not covered, and a bound without them would be for another problem. Where a "
    "symmetry allows it, hold the faces with a DirichletBC instead, and solve without constraints."
)


def refuse_constrained_space(space: fem.FunctionSpace, others: Iterable[fem.FunctionSpace]) -> None:
    """Refuse a solution's space if a constraint has made it from that of the forms or the bcs.

    A constraint gives the space that it was made on a new dofmap, and keeps its element. That
    shows on every rank alike, and after the constraint itself has gone.
    """
    if any(_compat.differ_in_dofmap_alone(space, other) for other in others):
        raise UnsupportedError(_REFUSAL)


def refuse_space_of_a_constraint(space: fem.FunctionSpace) -> None:
    """Refuse a space that a living constraint has, for forms that were written on it. Collective."""
    kind = getattr(sys.modules.get("dolfinx_mpc"), "MultiPointConstraint", None)
    is_found = kind is not None and any(
        type(x) is kind and x.finalized and x.function_space is space for x in gc.get_objects()
    )
    refuse_anywhere(space.mesh.comm, UnsupportedError, _REFUSAL if is_found else None)
