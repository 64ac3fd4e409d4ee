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
from .._problem.problem import Problem


class NodalForces:
    """Each array of forces is (local dofs, components). All methods are collective.

    Attributes:
        free: (local dofs, components): those that no bc holds.
        closure: (facets, dofs of a facet): their places in a cell.
    """

    def __init__(self, problem: Problem, arguments: Arguments) -> None:
        self.problem, self.arguments = problem, arguments
        self.space = arguments.uh.function_space
        self.dofmap = self.space.dofmap.list[problem.mesh.owned]
        self.owned = self.space.dofmap.index_map.size_local
        self.free = ~problem.supports.dofs
        self._element = self.space.ufl_element().basix_element
        self.closure = np.array(self._element.entity_closure_dofs[problem.mesh.dim - 1])

    def count(self, flags: np.ndarray) -> int:
        """How many of the (local dofs,) are flagged, on all ranks."""
        return self.problem.comm.allreduce(int(flags[: self.owned].sum()))

    def summed(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sums of (..., k) values at their (...) dofs."""
        rows = np.zeros((len(self.free), values.shape[-1]))
        flat = np.ascontiguousarray(values).reshape(-1, rows.shape[1])
        add_rows(rows, dofs.ravel().copy(), flat)
        return sum_over_ranks(self.space.dofmap.index_map, rows)

    def exact(self, work: np.ndarray) -> np.ndarray:
        """From the cells' exactly integrated work."""
        change = self._element.tabulate(0, self.problem.reference.nodes(self.problem.degree))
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
        """(local dofs, components): those of uh."""
        return self._current.x.array.reshape(self.free.shape)

    @functools.cached_property
    def boundary_dofs(self) -> np.ndarray:
        """(owned boundary facets, dofs of a facet)."""
        cell, facet = np.nonzero(self.problem.mesh.neighbour[self.problem.mesh.owned] < 0)
        return self.dofmap[cell[:, None], self.closure[facet]]

    @functools.cached_property
    def is_inner(self) -> np.ndarray:
        """(local dofs,): those that are not on the boundary."""
        return self.summed(self.boundary_dofs, np.ones((*self.boundary_dofs.shape, 1)))[:, 0] == 0

    @functools.cached_property
    def unsprung_share(self) -> np.ndarray | float:
        """(local dofs,): about the cells' share of the stiffness, beside that of Robin terms.

        Under a stiff spring, noise that is everywhere in uh causes forces on the boundary alone.
        """
        problem = self.problem
        if not problem.bilinear.sides:
            return 1.0
        stiffness = 1 / problem.flexibility[problem.mesh.owned, None]
        springs = problem.lower_order(problem.degree).spring_sizes()[:, None]
        pairs = np.stack([stiffness, stiffness + springs], axis=2)
        own, whole = self.summed(self.dofmap, np.repeat(pairs, self.dofmap.shape[1], axis=1)).T
        return np.where(self.is_inner | (whole == 0), 1, own / np.where(whole, whole, 1))

    def as_assembled(self) -> np.ndarray:
        """With the user's own quadrature rules, so that only the solve can be at fault."""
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
        """Where the largest force is, and its size."""
        comm, sizes = self.problem.comm, np.abs(forces).max(axis=1)
        points = self.space.tabulate_dof_coordinates()[:, : self.problem.mesh.dim]
        peak = largest(comm, sizes)
        places = [describe_point(point) for point in points[sizes == peak][:1]]
        return next(place for found in comm.allgather(places) for place in found), peak
