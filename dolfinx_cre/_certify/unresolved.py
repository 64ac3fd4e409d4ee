"""What a load can add to the error where quadrature cannot follow it, as at a curved jump.

There, only a bound of the missed force is known for each cell, and not its direction. Its work
needs a Friedrichs constant of the whole body. That is bounded by the least eigenvalue of a model
of rigid cells joined by elastic links. A Cholesky factorisation proves the eigenvalue.
"""

import numpy as np
from petsc4py import PETSc

from .._effort import RESCUE_DOFS
from .._mesh.exchange import anywhere, root_sum_square
from .._mesh.reference import along_nodes
from .._notes import Note, unproven
from .._problem.model import CellModel
from .._problem.residual import Residual
from .._problem.strains import rigid_modes
from .._runtime import phase
from .._solvers import petsc
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .equilibrium import NEGLIGIBLE_SHARE, SAFETY, energy_of_cell_forces
from .korn import frames

# A missed force below this share of all the forces is round-off, if its energy is negligible too.
_NEGLIGIBLE = 1e-9
_WAY_OUT = "Align the mesh with it, or interpolate the load into a Function."


def total_force(residual: Residual) -> float:
    """Give the size of all the loads and of the forces across a section. Collective."""
    model = residual.model
    volume = model.comm.allreduce(float(model.mesh.geometry.volumes[model.mesh.owned].sum()))
    loads = model.comm.allreduce(float(np.abs(residual.loads().work(1)).sum()))
    return loads + residual.stress_level * volume / model.diameter


def _missed_forces(residual: Residual, with_unbounded: bool) -> np.ndarray:
    """Bound what quadrature has missed of the loads on each owned cell."""
    missed = np.zeros(residual.model.mesh.num_owned)
    for cells, part in residual.load_parts():
        if part.quadrature_error is not None:
            sizes = part.missed if with_unbounded else part.quadrature_error
            missed += np.bincount(cells, sizes, len(missed))
    return missed


def is_resolved(residual: Residual) -> np.ndarray:
    """Flag the owned cells where quadrature has missed only round-off of the loads. Collective."""
    missed, mesh = _missed_forces(residual, with_unbounded=True), residual.model.mesh
    if not anywhere(mesh.comm, missed):
        return np.ones(mesh.num_owned, dtype=bool)
    return missed <= _NEGLIGIBLE * total_force(residual) / mesh.num_global


def unresolved_loads(
    residual: Residual,
    coercivity: np.ndarray,
    system: ContinuousSystem,
    error: float,
    round_off: float,
    prove: bool,
) -> tuple[float, list[Note]]:
    """Give the missed forces' term of θ, and notes if it is large or not proven. Collective.

    Args:
        residual: has the errors of quadrature.
        coercivity: (owned cells,): κ_E, the material's least share of its mean.
        system: measures the missed forces roughly, which is enough for those of round-off's size.
        error: the rest of θ.
        round_off: a term that is negligible even if `error` is zero.
        prove: whether a proof is worth its cost.
    """
    model = residual.model
    mesh, comm = model.mesh, model.comm
    loads = [x for _, x in residual.load_parts() if x.quadrature_error is not None]
    # A flux's error is inside its remainder already, which needs no orthogonality.
    parts = [*residual.fluxes, *loads]
    unbounded = comm.allreduce(sum(part.unbounded_share for part in parts))
    notes: list[str] = []
    reason = None
    if not unbounded <= _NEGLIGIBLE:
        reason = f"the load has a singularity that could not be bounded. {_WAY_OUT}"
    elif unbounded:
        notes.append(
            "The load's formula is singular at some points. It is taken to have no concentrated "
            "part within the round-off of their coordinates."
        )
    if not loads:
        return 0.0, [*map(Note, notes), *unproven([reason])]
    missed = _missed_forces(residual, with_unbounded=reason is not None)
    term = SAFETY * energy_of_cell_forces(system, mesh.on_whole(missed))
    forces = total_force(residual)
    is_round_off = comm.allreduce(float(missed.sum())) <= _NEGLIGIBLE * forces
    if is_round_off and term <= NEGLIGIBLE_SHARE * error + round_off:
        return term, [*map(Note, notes), *unproven([reason])]
    if mesh.parent is not None:
        reason = reason or "a zone has no Friedrichs constant of its own."
    if prove and reason is None:
        with phase("unresolved loads"):
            motions = FreeMotions(model, with_lower_order=False)
            proven = None
            if motions.largest_force(residual) <= _NEGLIGIBLE * forces:
                proven = _work_of_missed_forces(residual, missed, coercivity, motions)
        term = term if proven is None else proven
        if proven is None:
            reason = (
                "the load's error of quadrature unbalances a free body, or the mesh is too large "
                f"to prove a bound of its effect. {_WAY_OUT}"
            )
    if not is_round_off or term > 0.01 * error:
        notes.append(
            "The load jumps or varies too fast inside cells to be integrated to round-off, which "
            f"adds {term:.2g} to the bound. {_WAY_OUT}"
        )
    return term, [*map(Note, notes), *unproven([reason])]


def _cell_compliances(residual: Residual, coercivity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bound how far a field v strays from a rigid motion, on each owned cell.

    Returns:
        c with Σ_F mean_F |v - r|² ≤ c a_E(v, v), for some rigid motion r of the cell; and the
        most that a polynomial fit of v - r can be, over its root mean square.
    """
    model, reference = residual.model, residual.model.reference
    mesh = model.mesh
    values, peaks = np.empty((2, mesh.num_owned))
    for cells, pull, stretch, constants, degrees in frames(
        model, np.arange(mesh.num_owned), residual.degrees
    ):
        norms = np.linalg.eigvalsh(pull @ pull.swapaxes(2, 3))[..., -1]
        values[cells] = (norms * stretch * constants.rigid**2).min(axis=1)
        for degree in map(int, np.unique(degrees)):
            # Of all polynomials with one norm, the highest peaks in a vertex.
            fits = (
                (reference, degree),
                (reference.facet, degree + reference.is_simplex * (degree > 1)),
            )
            kernel = max(np.linalg.inv(x.mass(k, k))[0, 0] * x.volume for x, k in fits)
            peaks[cells[degrees == degree]] = np.sqrt(kernel)
    volumes = mesh.geometry.scale[mesh.owned] * reference.volume
    return values / (coercivity * mesh.dim * volumes), peaks


def _modes(model: CellModel, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Give the rigid motions of (...,) cells at (..., k, dim) points."""
    geometry = model.mesh.geometry
    size = geometry.volumes[cells, None, None] ** (1 / model.mesh.dim)
    centres = geometry.x.mean(axis=1, keepdims=True)
    return rigid_modes((points - centres[cells]) / size, model.components)


def _block_matrix(model: CellModel, columns: np.ndarray, blocks: np.ndarray) -> PETSc.Mat:
    """Assemble (owned cells, k, modes, modes) blocks, in the columns of (owned cells, k) cells."""
    mesh, size = model.mesh, blocks.shape[-1]
    rows = mesh.global_index[mesh.owned, None, None, None] * size + np.arange(size)[:, None]
    columns = mesh.global_index[columns, None, None] * size + np.arange(size)
    dofs = mesh.num_owned * size, mesh.num_global * size
    return petsc.symmetric_matrix(model.comm, dofs, *np.broadcast_arrays(rows, columns, blocks))


def _link_stiffness(model: CellModel, compliances: np.ndarray, motions: FreeMotions) -> PETSc.Mat:
    """Give A with A(r, r) ≤ a(v, v), when r holds each cell's rigid motion nearest to v."""
    mesh, facet = model.mesh, model.reference.facet
    own = np.broadcast_to(np.arange(mesh.num_owned)[:, None], mesh.neighbour[mesh.owned].shape)
    inside = mesh.neighbour[mesh.owned] >= 0
    other = np.where(inside, mesh.neighbour[mesh.owned], own)
    degree = mesh.geometry.degree
    nodes = mesh.geometry.x[mesh.owned][:, model.reference.facet_nodes(degree)]
    near, far = (_modes(model, nodes, cells) for cells in (own, other))
    held = model.dirichlet[mesh.owned]
    link = (inside / (compliances[own] + compliances[other]))[..., None] * ~held
    ground = held / compliances[own, None]
    tests = np.einsum("ij,cfjak->cfiak", facet.mass(degree, degree) / facet.volume, near)
    diagonal = np.einsum("cfiak,cfa,cfial->cfkl", tests, link + ground, near)
    coupling = -np.einsum("cfiak,cfa,cfial->cfkl", tests, link, far)
    # A balanced load does no work on free motions, so v may be taken to have none in one cell.
    for cell, projector in motions.anchors(degree).items():
        modes = _modes(model, mesh.geometry.x[[cell]], np.array([cell]))[0]
        anchor = np.einsum("iak,abij,jbl->kl", modes, projector, modes)
        diagonal[cell, 0] += 100 / compliances[cell] * anchor
    return _block_matrix(model, np.hstack([own, other]), np.hstack([diagonal, coupling]))


def _work_of_missed_forces(
    residual: Residual, quadrature_error: np.ndarray, coercivity: np.ndarray, motions: FreeMotions
) -> float | None:
    model = residual.model
    mesh, comm, m = model.mesh, model.comm, model.components
    dofs = mesh.num_global * m * (m + 1) // 2
    if dofs > 3 * RESCUE_DOFS[mesh.dim]:
        return None
    compliances, peaks = _cell_compliances(residual, coercivity)
    compliances, cells = mesh.halo.extend(compliances), np.arange(mesh.num_owned)
    hull = along_nodes(model.reference.to_bernstein(mesh.geometry.degree), mesh.geometry.x[cells])
    at_nodes = _modes(model, hull, cells)
    blocks = np.einsum("c,ciak,cial->ckl", quadrature_error, at_nodes, at_nodes)
    weights = _block_matrix(model, cells[:, None], blocks[:, None])
    stiffness = _link_stiffness(model, compliances, motions)
    eigenvalue = petsc.proven_least_eigenvalue(stiffness, weights)
    if eigenvalue is None:
        return None
    on_rigid_motions = np.sqrt(comm.allreduce(float(quadrature_error.sum())) / eigenvalue)
    within_cells = root_sum_square(
        comm, peaks * quadrature_error * np.sqrt(compliances[mesh.owned] * mesh.dim)
    )
    return float(np.sqrt(m) * (on_rigid_motions + within_cells))
