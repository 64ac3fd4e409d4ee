"""The user's solution, and how far it is from the values that the bcs prescribe."""

import dolfinx
import numpy as np

from .._errors import InputError, describe_point, refuse_anywhere
from .._mesh.exchange import largest
from .arguments import Arguments
from .constraints import refuse_space_of_a_constraint

# An iterative solver meets the prescribed values only to its tolerance.
_LARGEST_VIOLATION = 1e-3


def read_solution(arguments: Arguments) -> tuple[np.ndarray, np.ndarray]:
    """Give uh's dofs as they are, and with the prescribed values imposed exactly. Collective."""
    space, comm = arguments.uh.function_space, arguments.msh.comm
    refuse_space_of_a_constraint(space)
    copy = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    copy.array[:] = arguments.uh.x.array
    copy.scatter_forward()
    given = copy.array.copy()
    if not np.isfinite(largest(comm, given)):
        raise InputError("uh holds NaN or infinite values. Check that the solver converged.")
    for bc in arguments.bcs:
        bc.set(copy.array)
    copy.scatter_forward()
    size = largest(comm, copy.array)
    if not np.isfinite(size):
        raise InputError("The bcs prescribe NaN or infinite values. Give them finite ones.")
    gap = np.abs(copy.array - given)
    if largest(comm, gap) > _LARGEST_VIOLATION * size:
        points = space.tabulate_dof_coordinates()[:, : arguments.msh.geometry.dim]
        message = None
        if gap.max(initial=0) > _LARGEST_VIOLATION * size:
            dof = gap.argmax()
            message = (
                f"uh violates the bcs: at {describe_point(points[dof // copy.block_size])} it is "
                f"{given[dof]:.6g}, not {copy.array[dof]:.6g}. Solve with these bcs and their "
                "current values first."
            )
        refuse_anywhere(comm, InputError, message)
    return given, copy.array
