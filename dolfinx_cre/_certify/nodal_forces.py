"""Forces on the user's own dofs, as their solver saw them."""

import functools

import dolfinx
import numpy as np
import ufl

from .._errors import describe_point
from .._kernels.sets import add_rows
from .._mesh.exchange import largest
from .._mesh.reference import along_nodes
from .._mesh.transfer import sum_over_ranks
from .._problem.arguments import Arguments
from .._problem.model import CellModel


class NodalForces:
    """Each array of forces is (local dofs, components). All methods are collective.

    Attributes:
        free: (local dofs, components): those that no bc holds.
        pins: (local dofs, components): those that a bc holds, but on no held facet.
        closure: (facets, dofs of a facet): their places in a cell.
    """

    def __init__(self, model: CellModel, arguments: Arguments) -> None:
        self.model, self.arguments = model, arguments
        self.space = arguments.uh.function_space
        self.dofmap = self.space.dofmap.list[model.mesh.owned]
        self.owned = self.space.dofmap.index_map.size_local
        self.free, self.pins = ~model.supports.dofs, model.supports.pins
        self._element = self.space.ufl_element().basix_element
        self.closure = np.array(self._element.entity_closure_dofs[model.mesh.dim - 1])

    def count(self, flags: np.ndarray) -> int:
        """Count the flagged dofs of all ranks, from (local dofs,) flags."""
        return self.model.comm.allreduce(int(flags[: self.owned].sum()))

    def summed(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum (..., k) values at their (...) dofs."""
        rows = np.zeros((len(self.free), values.shape[-1]))
        flat = np.ascontiguousarray(values).reshape(-1, rows.shape[1])
        add_rows(rows, dofs.ravel().copy(), flat)
        return sum_over_ranks(self.space.dofmap.index_map, rows)

    def exact(self, work: np.ndarray) -> np.ndarray:
        """Assemble the nodal forces from the cells' exactly integrated work."""
        change = self._element.tabulate(0, self.model.reference.nodes(self.model.degree))
        return self.summed(self.dofmap, along_nodes(change[0, :, :, 0].T, work))

    @functools.cached_property
    def _current(self) -> dolfinx.fem.Function:
        """A copy of uh whose ghosts are up to date."""
        current = dolfinx.fem.Function(self.space)
        current.x.array[:] = self.arguments.uh.x.array
        current.x.scatter_forward()
        return current

    @property
    def values(self) -> np.ndarray:
        """The (local dofs, components) values of uh."""
        return self._current.x.array.reshape(self.free.shape)

    @functools.cached_property
    def boundary_dofs(self) -> np.ndarray:
        """(owned boundary facets, dofs of a facet)."""
        cell, facet = np.nonzero(self.model.mesh.neighbour[self.model.mesh.owned] < 0)
        return self.dofmap[cell[:, None], self.closure[facet]]

    @functools.cached_property
    def is_inner(self) -> np.ndarray:
        """A flag for each local dof that is not on the boundary."""
        return self.summed(self.boundary_dofs, np.ones((*self.boundary_dofs.shape, 1)))[:, 0] == 0

    @functools.cached_property
    def unsprung_share(self) -> np.ndarray | float:
        """(local dofs,): about the cells' share of the stiffness, beside that of Robin terms.

        Under a stiff spring, noise that is everywhere in uh causes forces on the boundary alone.
        """
        model = self.model
        if not model.bilinear.sides:
            return 1.0
        stiffness = 1 / model.flexibility[model.mesh.owned, None]
        springs = model.lower_order(model.degree).spring_sizes()[:, None]
        pairs = np.stack([stiffness, stiffness + springs], axis=2)
        own, whole = self.summed(self.dofmap, np.repeat(pairs, self.dofmap.shape[1], axis=1)).T
        return np.where(self.is_inner | (whole == 0), 1, own / np.where(whole, whole, 1))

    def as_assembled(self) -> np.ndarray:
        """Assemble the residual with the user's own rules, so that only the solve is at fault."""
        a, load, uh = self.arguments.a, self.arguments.L, self.arguments.uh
        if self.arguments.is_residual:
            internal = ufl.replace(a, {uh: self._current})
        else:
            internal = ufl.action(a, self._current)
        forces = np.zeros(self.free.size)
        for form in [-internal] if load is None else [-internal, load]:
            vector = dolfinx.fem.assemble_vector(dolfinx.fem.form(form))
            forces += vector.array
        return sum_over_ranks(self.space.dofmap.index_map, forces.reshape(self.free.shape))

    def locate(self, forces: np.ndarray) -> tuple[str, float]:
        """Give the place of the largest force, and its size."""
        comm, sizes = self.model.comm, np.abs(forces).max(axis=1)
        points = self.space.tabulate_dof_coordinates()[:, : self.model.mesh.dim]
        peak = largest(comm, sizes)
        places = [describe_point(point) for point in points[sizes == peak][:1]]
        return next(place for found in comm.allgather(places) for place in found), peak
