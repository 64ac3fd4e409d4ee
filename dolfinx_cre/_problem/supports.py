"""From boundary conditions, which hold dofs, to the facets and components that are held."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from .._errors import InputError, describe_point, refuse_anywhere
from .._mesh.cell_data import cell_entities
from .._mesh.cells import Cells
from .._mesh.exchange import anywhere, largest
from .arguments import Arguments

# An iterative solver meets the prescribed values only to its tolerance.
_LARGEST_VIOLATION = 1e-3


@dataclass
class Supports:
    """What the boundary conditions hold.

    Attributes:
        sides: (cells, facets, components): whether the side is held. Both sides of a facet agree.
        dofs: (local dofs, components): whether a boundary condition holds the dof.
        pins: like `dofs`: held, but on no held facet.
    """

    sides: np.ndarray
    dofs: np.ndarray
    pins: np.ndarray
    notes: list[str]


def _agreed(space: dolfinx.fem.FunctionSpace, unrolled: np.ndarray) -> np.ndarray:
    """(local dofs, components): whether any rank lists the dof."""
    flags = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    flags.array[unrolled] = 1
    flags.scatter_reverse(dolfinx.la.InsertMode.add)
    flags.scatter_forward()
    return flags.array.reshape(-1, space.dofmap.index_map_bs) > 0


def _named_sides(mesh: Cells, facets: np.ndarray) -> np.ndarray:
    numbers = cell_entities(mesh.msh, mesh.dim - 1)
    count = numbers.max(initial=-1) + 1
    valid = facets.size == 0 or (
        facets.dtype.kind in "iu" and facets.min() >= 0 and facets.max() < count
    )
    message = "supports must be an array of this rank's facet indices, such as tags.find(1)."
    refuse_anywhere(mesh.comm, InputError, None if valid else message)
    named = np.isin(numbers[mesh.owned], facets)
    return named | mesh.across(mesh.halo.extend(named))


def read_supports(mesh: Cells, arguments: Arguments) -> Supports:
    """Find the held facets. Collective.

    A boundary facet is held in a component when all its dofs are. An interior facet also needs
    them all in one condition, and one of them on no held boundary facet: otherwise every facet
    that cuts a corner between two supports would count, and the error would come out too small.
    """
    space = arguments.uh.function_space
    components = space.dofmap.index_map_bs
    each = [_agreed(space, bc.dof_indices()[0]) for bc in arguments.bcs]
    dofs = np.logical_or.reduce([_agreed(space, np.empty(0, dtype=int)), *each])

    dofmap = space.dofmap.list[mesh.owned]
    closure = np.array(space.ufl_element().basix_element.entity_closure_dofs[mesh.dim - 1])
    near = np.flatnonzero(dofs.any(axis=1)[dofmap].any(axis=1))
    side_dofs = dofmap[near][:, closure]  # (near cells, facets, facet dofs)

    def covered_by(held: np.ndarray) -> np.ndarray:
        cell, facet, component = np.nonzero(held)
        return _agreed(space, (side_dofs[cell, facet] * components + component[:, None]).ravel())

    held = dofs[side_dofs].all(axis=2)
    outer = (mesh.neighbour[near] < 0)[..., None]
    notes = []
    if arguments.supports is not None:
        named = _named_sides(mesh, arguments.supports)
        free = named.copy()
        free[near] &= ~held.any(axis=2)
        message = None
        if free.any():
            message = (
                f"supports names a facet of the cell at {mesh.place(free.any(axis=1).argmax())}, "
                "but the bcs do not hold all its dofs in any component. Name held facets only."
            )
        refuse_anywhere(mesh.comm, InputError, message)
        held &= named[near][..., None]
    else:
        by_one = np.zeros_like(held)
        for flags in each:
            by_one |= flags[side_dofs].all(axis=2)
        unexplained = ~covered_by(held & outer)
        held &= outer | (by_one & unexplained[side_dofs].any(axis=2))
        advice = "If that is wrong, name the held facets with supports=."
        if anywhere(mesh.comm, held & ~by_one):
            notes.append(
                f"Boundary facets whose dofs are held by different bcs count as held. {advice}"
            )
        if anywhere(mesh.comm, held & ~outer):
            notes.append(f"Interior facets whose dofs are all held count as held. {advice}")
    sides = np.zeros((mesh.num_owned, *held.shape[1:]), dtype=bool)
    sides[near] = held
    return Supports(mesh.halo.extend(sides), dofs, dofs & ~covered_by(held), notes)


def read_solution(arguments: Arguments) -> tuple[np.ndarray, np.ndarray]:
    """The dofs of uh, and the same with the prescribed values imposed exactly. Collective."""
    space, comm = arguments.uh.function_space, arguments.msh.comm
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
