"""Whether uh looks like a solution of the given problem, and if not, the likely reason."""

import numpy as np

from .._errors import SPREAD, InputError, UnsupportedError
from .._mesh.exchange import anywhere, largest, root_sum_square
from .._notes import Kind, Note
from .._problem.loading import Loading
from .._problem.residual import Degrees, Residual, project_residual
from .._runtime import phase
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
_UNBALANCED_LOAD = (
    "The body around {} can move freely, and its load is not balanced (by {:.0e} of its size), "
    "so the exact problem has no solution of finite energy. If bcs were forgotten, pass them all. "
    "If pins or line supports carry the reaction, hold whole facets instead. If the body is meant "
    "to float, balance the load exactly. Periodic or multi-point constraints are not covered."
)


def vet(
    loading: Loading, nodal: NodalForces, residual: Residual, system: ContinuousSystem, is_own: bool
) -> tuple[float, list[Note]]:
    """Refuse a problem that has no exact solution, or that uh does not belong to. Collective.

    Args:
        loading: the load and its solution.
        nodal: the user's objects.
        residual: the loading's, which reaches the degree of uh.
        system: a continuous space of low degree, to measure the residual's energy in.
        is_own: whether the package has solved for uh itself, so that the solve needs no checks.

    Returns:
        The round-off force on the rigid motions that are left free, and what the user must know.
    """
    with phase("checks"):
        notes = [] if is_own else check_pins(nodal, residual)
        pinch = check_pinches(nodal, residual)
        complaint = f"{pinch} {_UNBALANCED_LOAD}" if pinch else _UNBALANCED_LOAD
        imbalance = system.motions.imbalance(residual, loading.gross_sizes[0], complaint)
        notes += [Note(pinch, Kind.PINCH)] if pinch else []
        return imbalance, notes + (
            [] if is_own else check_residual(loading, nodal, residual, system)
        )


def check_pins(nodal: NodalForces, residual: Residual) -> list[Note]:
    """Refuse pins that carry a reaction. Others are harmless, and are ignored. Collective."""
    model = nodal.model
    pins, comm = nodal.pins, model.comm
    if not anywhere(comm, pins):
        return []
    work = residual.work(model.degree)
    forces = nodal.exact(work)
    # What the solver and the quadrature have left elsewhere ends up in the pins too.
    noise = comm.allreduce(float(np.abs(forces * nodal.free)[: nodal.owned].sum()))
    if largest(comm, forces * pins) <= 1e-7 * largest(comm, work) + 10 * noise:
        return [Note("Held dofs on no held facet (pins) carry no reaction, and are ignored.")]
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
    model = nodal.model
    comm, apart = model.comm, model.nodes(model.degree)
    if apart.num_global == nodal.space.dofmap.index_map.size_global:
        return None
    work, owned = residual.work(model.degree), model.mesh.owned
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
    loading: Loading, nodal: NodalForces, residual: Residual, system: ContinuousSystem
) -> list[Note]:
    """Refuse point loads and forgotten bcs, and describe any other large residual. Collective."""
    model, comm, norm = system.model, system.model.comm, loading.norm
    work = residual.work(model.degree)
    level = largest(comm, work)
    exact = nodal.exact(work) * nodal.free
    size = largest(comm, exact)
    if size <= _CLEAN * level:
        return []
    # Under Robin terms, even a small rigid error of the solver leaves its residual on a surface.
    least = _SUSPICIOUS if model.bilinear.sides else _ON_A_SURFACE
    may_be_constrained = size > least * level + 1e-12 * loading.gross_sizes[0] and norm > 0
    # The net stress may be round-off, as in free thermal expansion or a rigid motion.
    roughly = Degrees.all(model.degree, flux_rule=2 * model.degree)
    elastic = project_residual(model, None, loading.solution, roughly)
    level = max(level, largest(comm, elastic.work(model.degree)), 1e-6 * loading.gross_sizes[0])
    if system.degree > model.degree:  # it would measure the discretisation error too
        system = ContinuousSystem(model, model.degree, system.motions)
    energy = system.dual_norm(system.forces(residual)) if size > _CLEAN * level else 0.0
    is_large = size > _SUSPICIOUS * level or energy > _ANOTHER_PROBLEM * norm
    if not is_large and not (may_be_constrained and _is_on_a_surface(nodal, exact)):
        return []

    with_reactions = nodal.as_assembled()
    assembled = with_reactions * nodal.free
    # A load on the supports alone leaves a uh that is nothing but the solver's round-off.
    if size <= 1e-12 * largest(comm, with_reactions):
        return []
    left = root_sum_square(comm, assembled[: nodal.owned])
    if left <= 0.1 * root_sum_square(comm, exact[: nodal.owned]):
        note = "The quadrature of the solve misses part of the forms; the error includes that."
        return [Note(note)] if is_large and loading.mismatch is None else []
    if norm > 0 and is_large:
        _refuse_recognised(loading, nodal, assembled)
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
        return [Note(reason, Kind.CONSTRAINED)]
    if energy <= _ANOTHER_PROBLEM * norm and size <= 10 * _ANOTHER_PROBLEM * level:
        return []
    warning = (
        f"uh seems to solve another problem: its nodal residual is {size / level:.1e} of "
        f"the internal forces, and has an energy norm of {energy:.2g} against {norm:.2g} for uh. "
        "Check that the solver converged far enough, that no Constant or Function has "
        "changed since, and that no load, spring or constraint was added outside a, L and bcs. "
        "The error is measured against the problem as given."
    )
    return [Note(warning, Kind.UNCONVERGED)]


def _is_on_a_surface(nodal: NodalForces, forces: np.ndarray) -> bool:
    """Tell whether forces act on a boundary or interface alone, as no unfinished solve's do."""
    comm, mesh = nodal.model.comm, nodal.model.mesh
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


def _refuse_recognised(loading: Loading, nodal: NodalForces, forces: np.ndarray) -> None:
    """Refuse the forces that a converged solve leaves if it had more bcs or loads than given."""
    model, comm = nodal.model, nodal.model.comm
    large = np.abs(forces) > 1e-3 * largest(comm, forces)
    loaded, is_free = large.any(axis=1), nodal.free.any(axis=1)
    if nodal.count(loaded & nodal.is_inner) == 0 and nodal.count(~loaded & is_free) > 0:
        side_dofs = nodal.boundary_dofs
        is_flat = np.ptp(nodal.values[side_dofs], axis=1) <= 1e-9 * largest(comm, nodal.values)
        pushed = (large | ~nodal.free)[side_dofs].all(axis=1) & large[side_dofs].any(axis=1)
        if model.degree > 1:  # some nodes of a quadratic facet take no share of a traction
            pushed = large[side_dofs].mean(axis=1) >= 0.5
        is_unsupported = not nodal.arguments.bcs and not model.has_lower_order
        has_no_load = not (loading.load.cells or loading.load.sides)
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
