"""Recognise a solution from dolfinx_mpc, whose constraints appear in neither forms nor bcs."""

import gc
import sys

from dolfinx import fem

from .._errors import UnsupportedError, refuse_anywhere

MPC_REFUSAL = (
    "uh lies in the space of a dolfinx_mpc.MultiPointConstraint. Periodic and other multi-point "
    "constraints are not covered, and a bound without them would be for another problem. Where a "
    "symmetry allows it, hold the faces with a DirichletBC instead, and solve without constraints."
)


def refuse_space_of_a_constraint(space: fem.FunctionSpace) -> None:
    """Refuse a living constraint's space, even if the forms were written on it. Collective."""
    kind = getattr(sys.modules.get("dolfinx_mpc"), "MultiPointConstraint", None)
    is_found = kind is not None and any(
        type(x) is kind and x.finalized and x.function_space is space for x in gc.get_objects()
    )
    refuse_anywhere(space.mesh.comm, UnsupportedError, MPC_REFUSAL if is_found else None)
