"""Whether uh looks like a solution of the given problem, and if not, the likely reason."""

from typing import NamedTuple

import numpy as np

from .._errors import SPREAD, InputError, UnsupportedError
from .._mesh.exchange import anywhere, largest, root_sum_square
from .._problem.residual import Degrees, Residual, project_residual
from .._solvers.continuous import ContinuousSystem
from .nodal_forces import NodalForces

# Nodal forces relative to the cells' own. Below the first nothing can be wrong. Above the second,
# forces on a surface alone are no solver's tolerance, and above the third none are.
_CLEAN, _ON_A_SURFACE, _SUSPICIOUS = 1e-7, 2e-5, 1e-3
# The share of the solution's energy norm from which the user is warned.
_ANOTHER_PROBLEM = 0.02
# Beside the largest force, those below this share count as converged.
_QUIET = 1e-2
_MOST_POINT_LOADS = 64


class Diagnosis(NamedTuple):
    """What the residual says of uh.

    Attributes:
        is_another_problem: whether the warning voids the guarantee, because the given forms are
            not the problem that the user meant.
    """

    note: str | None = None
    warning: str | None = None
    is_another_problem: bool = False


def check_pins(nodal: NodalForces, residual: Residual) -> list[str]:
    """Pins are harmless, and ignored, as long as they carry no reaction. Collective."""
    problem = nodal.problem
    pins, comm = problem.supports.pins, problem.comm
    if not anywhere(comm, pins):
        return []
    work = residual.work(problem.degree)
    forces = nodal.exact(work)
    # What the solver and the quadrature have left elsewhere ends up in the pins too.
    noise = comm.allreduce(float(np.abs(forces * nodal.free)[: nodal.owned].sum()))
    if largest(comm, forces * pins) <= 1e-7 * largest(comm, work) + 10 * noise:
        return ["Held dofs on no held facet (pins) carry no reaction, and are ignored."]
    place, size = nodal.locate(forces * pins)
    is_loaded = np.abs(forces * pins) >= size
    on_support = ~nodal.free & ~pins
    if anywhere(comm, is_loaded[nodal.dofmap].any(axis=1) & on_support[nodal.dofmap].any(axis=1)):
        raise UnsupportedError(
            f"A support ends inside the cell at {place}, where a dof on no held facet carries a "
            f"reaction of {size:.3g}. It acts as a pin or line support, so the exact solution has "
            "infinite energy. Hold whole facets: find them with mesh.locate_entities, and their "
            f"dofs with fem.locate_dofs_topological in place of locate_dofs_geometrical. {SPREAD}"
        )
    raise UnsupportedError(
        f"The pin or line support at {place} carries a reaction of {size:.3g}, so the exact "
        "solution has infinite energy. Hold whole facets there, with "
        f"fem.locate_dofs_topological, or balance the load. {SPREAD}"
    )


def check_pinches(nodal: NodalForces, residual: Residual) -> str | None:
    """Describe where uh passes a force through a mere vertex or edge, if it does. Collective."""
    problem = nodal.problem
    comm, apart = problem.comm, problem.nodes(problem.degree)
    if apart.num_global == nodal.space.dofmap.index_map.size_global:
        return None
    work, owned = residual.work(problem.degree), problem.mesh.owned
    each_side = apart.distribute(apart.assemble(work))[owned]
    together = nodal.summed(nodal.dofmap, work)[nodal.dofmap]
    passed = np.abs((each_side - together) * nodal.free[nodal.dofmap]).max(axis=2)
    size = largest(comm, passed)
    if size <= _ON_A_SURFACE * largest(comm, work):
        return None
    place, _ = nodal.locate(nodal.summed(nodal.dofmap, (passed == size)[..., None] * 1.0))
    return (
        f"Parts of the mesh touch only in a vertex or along an edge, as at {place}, where uh "
        f"passes a force of {size:.3g}. An exact solution passes none there. Join the parts across "
        "a face or separate them, in the geometry, and mesh again."
    )


def check_residual(
    system: ContinuousSystem, nodal: NodalForces, residual: Residual, norm: float
) -> Diagnosis:
    """Refuse point loads and forgotten bcs, and describe any other large residual. Collective.

    Args:
        system: a continuous space of low degree, to measure the residual's energy in.
        nodal: the user's objects.
        residual: that of uh.
        norm: the energy norm of uh.
    """
    problem, comm = system.problem, system.problem.comm
    work = residual.work(problem.degree)
    level = largest(comm, work)
    exact = nodal.exact(work) * nodal.free
    size = largest(comm, exact)
    if size <= _CLEAN * level:
        return Diagnosis()
    # Under Robin terms, even a small rigid error of the solver leaves its residual on a surface.
    least = _SUSPICIOUS if problem.bilinear.sides else _ON_A_SURFACE
    may_be_constrained = size > least * level + 1e-12 * problem.gross_sizes[0] and norm > 0
    # The net stress may be round-off, as in free thermal expansion or a rigid motion.
    roughly = Degrees.all(problem.degree, flux_rule=2 * problem.degree)
    elastic = project_residual(problem, None, problem.solution, roughly)
    level = max(level, largest(comm, elastic.work(problem.degree)), 1e-6 * problem.gross_sizes[0])
    if system.degree > problem.degree:  # it would measure the discretisation error too
        system = ContinuousSystem(problem, problem.degree, system.motions)
    energy = system.dual_norm(system.forces(residual)) if size > _CLEAN * level else 0.0
    is_large = size > _SUSPICIOUS * level or energy > _ANOTHER_PROBLEM * norm
    if not is_large and not (may_be_constrained and _is_on_a_surface(nodal, exact)):
        return Diagnosis()

    with_reactions = nodal.as_assembled()
    assembled = with_reactions * nodal.free
    # A load on the supports alone leaves a uh that is nothing but the solver's round-off.
    if size <= 1e-12 * largest(comm, with_reactions):
        return Diagnosis()
    left = root_sum_square(comm, assembled[: nodal.owned])
    if left <= 0.1 * root_sum_square(comm, exact[: nodal.owned]):
        note = "The quadrature of the solve misses part of the forms; the error includes that."
        return Diagnosis(note if is_large and problem.mismatch is None else None)
    if norm > 0 and is_large:
        _refuse_recognised(nodal, assembled)
    if may_be_constrained and _is_on_a_surface(nodal, assembled):
        place, force = nodal.locate(assembled)
        reason = (
            "uh seems to solve another problem. It has converged, but for forces on a boundary "
            f"or interface: {force:.3g} at {place}. Likely causes are periodic or multi-point "
            "constraints, contact, or loads and springs that were added outside a, L and bcs or "
            "changed since the solve. The figures are for the problem without them, and may say "
            "nothing about yours. Constraints and contact are not covered; put loads and springs "
            "into the forms."
        )
        return Diagnosis(warning=reason, is_another_problem=True)
    if energy <= _ANOTHER_PROBLEM * norm and size <= 10 * _ANOTHER_PROBLEM * level:
        return Diagnosis()
    return Diagnosis(
        warning=f"uh seems to solve another problem: its nodal residual is {size / level:.1e} of "
        f"the internal forces, and has an energy norm of {energy:.2g} against {norm:.2g} for uh. "
        "Check that the solver converged far enough, that no Constant or Function has "
        "changed since, and that no load, spring or constraint was added outside a, L and bcs. "
        "The error is measured against the problem as given."
    )


def _is_on_a_surface(nodal: NodalForces, forces: np.ndarray) -> bool:
    """Whether the forces act on a boundary or an interface alone, as no unfinished solve's do."""
    comm, mesh = nodal.problem.comm, nodal.problem.mesh
    sizes = np.abs(forces).max(axis=1) * nodal.unsprung_share
    is_loaded, is_free = sizes > _QUIET * largest(comm, sizes), nodal.free.any(axis=1)
    in_cells = is_loaded[nodal.dofmap]
    touched = in_cells.any(axis=1)
    weights = sizes[nodal.dofmap].max(axis=1) ** 2 * touched

    def share(cells: np.ndarray) -> float:
        return comm.allreduce(float(weights[cells].sum())) / comm.allreduce(float(weights.sum()))

    # A Krylov solver that has not reached all dofs yet leaves a front, with zeros beyond it.
    is_untouched = is_free & ~(nodal.values * nodal.free).any(axis=1)
    if share(is_untouched[nodal.dofmap].any(axis=1)) > 0.5:
        return False
    if nodal.count(is_loaded & nodal.is_inner) == 0:
        return nodal.count(is_free & nodal.is_inner) >= 4
    # A solver that is exact on each rank leaves its residual between the ranks.
    is_between_ranks = share(np.unique(mesh.halo.sent)) > 0.9
    if is_between_ranks or nodal.count(is_loaded) > 0.75 * nodal.count(is_free):
        return False
    on_one_facet = in_cells[:, nodal.closure].sum(axis=2).max(axis=1) == in_cells.sum(axis=1)
    has_quiet_dof = (is_free & ~is_loaded)[nodal.dofmap].any(axis=1)
    return share(on_one_facet & has_quiet_dof) > 0.75 and nodal.count(is_free & ~is_loaded) >= 8


def _refuse_recognised(nodal: NodalForces, forces: np.ndarray) -> None:
    """A converged solve of a problem with more forces than given leaves just those."""
    problem, comm = nodal.problem, nodal.problem.comm
    large = np.abs(forces) > 1e-3 * largest(comm, forces)
    loaded, is_free = large.any(axis=1), nodal.free.any(axis=1)
    if nodal.count(loaded & nodal.is_inner) == 0 and nodal.count(~loaded & is_free) > 0:
        side_dofs = nodal.boundary_dofs
        is_flat = np.ptp(nodal.values[side_dofs], axis=1) <= 1e-9 * largest(comm, nodal.values)
        pushed = (large | ~nodal.free)[side_dofs].all(axis=1) & large[side_dofs].any(axis=1)
        if problem.degree > 1:  # some nodes of a quadratic facet take no share of a traction
            pushed = large[side_dofs].mean(axis=1) >= 0.5
        is_unsupported = not nodal.arguments.bcs and not problem.has_lower_order
        has_no_load = not (problem.load.cells or problem.load.sides)
        pushed &= is_flat | (is_unsupported and has_no_load)
        # In a wall without inner dofs, an unfinished solve's front looks the same. But it leaves
        # forces behind it too.
        held = side_dofs[pushed.any(axis=1)]
        is_explained = nodal.summed(held, np.ones((*held.shape, 1)))[:, 0] > 0
        is_front = nodal.count(is_free & nodal.is_inner) == 0 < nodal.count(loaded & ~is_explained)
        if anywhere(comm, pushed) and not is_front:
            raise InputError(
                f"uh is held by forces on the boundary near {nodal.locate(forces)[0]} that are "
                "neither in L nor in bcs. A bc seems forgotten: pass all the bcs that the solve "
                "used. Periodic or multi-point constraints and contact are not covered."
            )
    is_isolated = not anywhere(comm, loaded[nodal.dofmap].sum(axis=1) > 1)
    if is_isolated and nodal.count(loaded) <= min(_MOST_POINT_LOADS, nodal.count(is_free) / 3):
        place, size = nodal.locate(forces)
        raise UnsupportedError(
            f"uh is driven by a point load at {place}, of size {size:.3g}, that was added to the "
            "vector or comes from a forgotten bc. The exact solution then has infinite energy. "
            f"Spread the load over a few facets, in L. {SPREAD}"
        )
