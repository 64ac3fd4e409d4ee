"""Whether uh looks like a solution of the given problem, and if not, the likely reason."""

import warnings

import dolfinx
import numpy as np
import ufl

from .._errors import CREWarning, InputError, UnsupportedError, describe_point, refuse_anywhere
from .._mesh.exchange import anywhere, largest, root_sum_square
from .._problem.arguments import Arguments
from .._problem.problem import Problem
from .._problem.residual import Residual, project_residual
from .._solvers.continuous import ContinuousSystem

UNBALANCED_LOAD = (
    "The body around {} can move freely, and its load is not balanced (by {:.0e} of its size), "
    "so the exact problem has no solution of finite energy. If bcs were forgotten, pass them all. "
    "If pins or line supports carry the reaction, hold whole facets instead. If the body is meant "
    "to float, balance the load exactly."
)
# Nodal forces relative to the cells' own: below the first nothing can be wrong, and above the
# second a solver's tolerance no longer explains them.
_CLEAN, _SUSPICIOUS = 1e-7, 1e-3
# The share of the solution's energy norm from which the user is warned.
_ANOTHER_PROBLEM = 0.02
_MOST_POINT_LOADS = 64


class _NodalForces:
    """Forces on the user's dofs, each array (local dofs, components)."""

    def __init__(self, problem: Problem, arguments: Arguments) -> None:
        self.problem, self.arguments = problem, arguments
        self.space = arguments.uh.function_space
        self.dofmap = self.space.dofmap.list[problem.mesh.owned]
        self.owned = self.space.dofmap.index_map.size_local
        self.free = ~problem.supports.dofs

    def summed(self, dofs: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        vector = dolfinx.la.vector(self.space.dofmap.index_map, self.problem.components)
        np.add.at(vector.array.reshape(-1, self.problem.components), dofs, values)
        return self._completed(vector)

    def _completed(self, vector: dolfinx.la.Vector) -> np.ndarray:
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.reshape(-1, self.problem.components)

    def exact(self, work: np.ndarray) -> np.ndarray:
        """From the cells' exactly integrated work."""
        element = self.space.ufl_element().basix_element
        change = element.tabulate(0, self.problem.reference.nodes(self.problem.degree))
        return self.summed(self.dofmap, change[0, :, :, 0].T @ work)

    def as_assembled(self) -> np.ndarray:
        """With the user's own quadrature rules, so that only the solve can be at fault."""
        a, load, uh = self.arguments.a, self.arguments.L, self.arguments.uh
        current = dolfinx.fem.Function(self.space)
        current.x.array[:] = uh.x.array
        current.x.scatter_forward()
        is_residual = self.arguments.is_residual
        forms = [-(ufl.replace(a, {uh: current}) if is_residual else ufl.action(a, current)), load]
        vectors = [
            self._completed(dolfinx.fem.assemble_vector(dolfinx.fem.form(form)))
            for form in forms
            if form is not None
        ]
        return sum(vectors[1:], vectors[0])

    def refuse_at(self, kind: type, sizes: np.ndarray, text: str) -> None:
        """Raise on all ranks, naming the place of the largest size."""
        comm = self.problem.comm
        points = self.space.tabulate_dof_coordinates()[:, : self.problem.mesh.dim]
        peak, message = largest(comm, sizes), None
        if sizes.size and np.abs(sizes).max() == peak:
            message = text.format(describe_point(points[np.abs(sizes).max(axis=1).argmax()]), peak)
        refuse_anywhere(comm, kind, message)


def refuse_loaded_pins(problem: Problem, arguments: Arguments, residual: Residual) -> list[str]:
    """Pins are harmless, and ignored, as long as they carry no reaction. Collective."""
    pins, comm = problem.supports.pins, problem.comm
    if not anywhere(comm, pins):
        return []
    nodal = _NodalForces(problem, arguments)
    work = residual.work(problem.degree)
    forces = nodal.exact(work)
    # What the solver and the quadrature have left elsewhere ends up in the pins too.
    noise = comm.allreduce(float(np.abs(forces * nodal.free)[: nodal.owned].sum()))
    if largest(comm, forces * pins) > 1e-7 * largest(comm, work) + 10 * noise:
        nodal.refuse_at(
            UnsupportedError,
            forces * pins,
            "The pin or line support at {} carries a reaction of {:.3g}, so the exact solution "
            "has infinite energy. Hold whole facets there, so that no support ends inside one, "
            "or balance the load.",
        )
    return ["Held dofs on no held facet (pins) carry no reaction, and are ignored."]


def check_residual(
    system: ContinuousSystem, arguments: Arguments, residual: Residual, norm: float
) -> list[str]:
    """Refuse point loads and forgotten bcs, and warn of any other large residual. Collective.

    Args:
        system: a continuous space of low degree, to measure the residual's energy in.
        arguments: the user's objects.
        residual: that of uh.
        norm: the energy norm of uh.
    """
    problem, comm = system.problem, system.problem.comm
    work = residual.work(problem.degree)
    level = largest(comm, work)
    if problem.degree == system.degree:
        size = largest(comm, system.free_part(system.dofmap.assemble(work)))
    else:
        nodal = _NodalForces(problem, arguments)
        size = largest(comm, nodal.exact(work) * nodal.free)
    if size <= _CLEAN * level:
        return []
    # The net stress may be round-off, as in free thermal expansion or a rigid motion.
    elastic = project_residual(problem, None, problem.solution, problem.degree)
    level = max(level, largest(comm, elastic.work(problem.degree)), 1e-6 * problem.gross_sizes[0])
    if size <= _CLEAN * level:
        return []
    forces = system.forces(residual)
    energy = np.sqrt(abs(comm.allreduce(float(np.vdot(forces, system.solve(forces, 0.01))))))
    if size <= _SUSPICIOUS * level and energy <= _ANOTHER_PROBLEM * norm:
        return []

    nodal = _NodalForces(problem, arguments)
    assembled = nodal.as_assembled() * nodal.free
    left = root_sum_square(comm, assembled[: nodal.owned])
    if left <= 0.1 * root_sum_square(comm, (nodal.exact(work) * nodal.free)[: nodal.owned]):
        return ["The quadrature of the solve misses part of the forms; the error includes that."]
    if norm > 0:
        _refuse_recognised(nodal, assembled)
    if energy <= _ANOTHER_PROBLEM * norm and size <= 10 * _ANOTHER_PROBLEM * level:
        return []
    message = (
        f"uh seems to solve another problem: its nodal residual is {size / level:.1e} of the "
        f"internal forces, and has an energy norm of {energy:.2g} against {norm:.2g} for uh. "
        "Check that the solver converged far enough, that no Constant or Function has "
        "changed since, and that no load, spring or constraint was added outside a, L and bcs. "
        "The error is measured against the problem as given."
    )
    warnings.warn(message, CREWarning, stacklevel=4)  # the user's call
    return [message]


def _refuse_recognised(nodal: _NodalForces, forces: np.ndarray) -> None:
    """A converged solve of a problem with more forces than given leaves just those."""
    problem, comm, mesh = nodal.problem, nodal.problem.comm, nodal.problem.mesh
    large = np.abs(forces) > 1e-3 * largest(comm, forces)
    loaded = large.any(axis=1)

    def count(flags: np.ndarray) -> int:
        return comm.allreduce(int(flags[: nodal.owned].sum()))

    element = nodal.space.ufl_element().basix_element
    closure = np.array(element.entity_closure_dofs[mesh.dim - 1])
    cell, facet = np.nonzero(mesh.neighbour[mesh.owned] < 0)
    side_dofs = nodal.dofmap[cell[:, None], closure[facet]]
    inner = nodal.summed(side_dofs, 1.0)[:, 0] == 0
    if count(loaded & inner) == 0 and count(~loaded & nodal.free.any(axis=1)) > 0:
        values = problem.solution.values[cell[:, None], closure[facet]]
        is_flat = np.ptp(values, axis=1) <= 1e-9 * largest(comm, problem.solution.values)
        pushed = (large | ~nodal.free)[side_dofs].all(axis=1) & large[side_dofs].any(axis=1)
        if problem.degree > 1:  # some nodes of a quadratic facet take no share of a traction
            pushed = large[side_dofs].mean(axis=1) >= 0.5
        is_unsupported = not nodal.arguments.bcs and not problem.has_lower_order
        has_no_load = not (problem.load.cells or problem.load.sides)
        if anywhere(comm, pushed & (is_flat | (is_unsupported and has_no_load))):
            nodal.refuse_at(
                InputError,
                forces,
                "uh is held by forces on the boundary near {} that are neither in L nor in bcs. "
                "A bc seems forgotten: pass all the bcs that the solve used.",
            )
    is_isolated = not anywhere(comm, loaded[nodal.dofmap].sum(axis=1) > 1)
    if is_isolated and count(loaded) <= min(_MOST_POINT_LOADS, count(nodal.free.any(axis=1)) / 3):
        nodal.refuse_at(
            UnsupportedError,
            forces,
            "uh is driven by a point load at {}, of size {:.3g}, that was added to the vector or "
            "comes from a forgotten bc. The exact solution then has infinite energy. Spread the "
            "load over a few facets, in L.",
        )
