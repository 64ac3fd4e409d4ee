"""The star problems of the SPET (sections 3.3 and 4.2).

The hats λ_i split the equation of the error (22) into one problem on each vertex's star. Its e_i
has degree p + k and vanishes on the supports, and for all such v it meets equation (26):

    ∫ C ε(e_i) : ε(v) = R(λ_i (v - Πv)).

Π keeps rigid motions, so the load is balanced (27). Then σ̂ = σ_h + C ε(Σ e_i), equation (30), and
θ² = Σ_E ‖Σ e_i‖²_E, equation (29).
"""

import numpy as np

from ..._kernels.sets import add_rows
from ..._problem.model import CellModel
from ..._problem.residual import Residual
from ..._runtime import batches, phase
from ..hierarchical import truncation
from ..patches import Patches
from ..ufl.patch_solver import UFLPatchSolver
from .patch_solver import solve_patches


def projector_degree(model: CellModel) -> int:
    """Give the degree that Π keeps, or 0 for equation (24), which has no Π.

    Galerkin orthogonality (25) makes that solvable if uh's space holds λ_i times each rigid motion.
    """
    is_solvable = model.components == 1 or model.degree > model.rigid_degree
    return 0 if is_solvable else model.rigid_degree


def _load_maps(model: CellModel, degree: int) -> np.ndarray:
    """Give (vertices, nodes, finer nodes) maps from R in one degree more to the load (26)."""
    reference = model.reference
    tests = reference.embedding(degree + 1, degree)
    tests = tests - tests @ truncation(reference, degree, projector_degree(model))
    return np.einsum("ni,nj->ijn", reference.embedding(degree + 1, 1), tests)


def solve_stars(residual: Residual, degree: int, by_ufl: bool = False) -> np.ndarray:
    """Give Σ e_i over each cell's vertices, as (owned cells, nodes, components). Collective.

    The residual must be projected to one degree more, and vanish on the FE space.
    """
    model = residual.model
    mesh, m = model.mesh, model.components
    dofmap, held = model.nodes(degree), model.dirichlet_dofs(degree)
    offsets, entries = model.nodes(1).patches
    maps = _load_maps(model, degree)
    if by_ufl:
        ufl_solver = UFLPatchSolver(residual, degree)
    else:
        work = np.empty((mesh.count, maps.shape[2], m))
        for batch in batches(mesh.num_owned, 1024):
            work[batch] = residual.work(degree + 1, batch)
        mesh.halo.update(work)

    summed = np.zeros((mesh.count, maps.shape[1] * m))
    stars = len(offsets) - 1
    per_star = summed.shape[1] ** 2 * max(len(entries), 1) / max(stars, 1)
    with phase("star problems"):
        for batch in batches(stars, (2**23 if by_ufl else 2**25) / per_star):
            starts = offsets[batch.start : batch.stop + 1]
            cells, centres = np.divmod(entries[starts[0] : starts[-1]], len(maps))
            nodes = dofmap.list[cells]
            patches = Patches(degree, starts - starts[0], cells, nodes, held[nodes], centres)
            patches.pin_free_motions(model)
            if by_ufl:
                solution = ufl_solver.solve(patches, projector_degree(model))
            else:
                loads = np.empty(patches.held.shape)
                for centre, matrix in enumerate(maps):
                    loads[centres == centre] = matrix @ work[cells[centres == centre]]
                solution = solve_patches(model, patches, loads)
            add_rows(summed, cells, np.ascontiguousarray(solution.reshape(len(cells), -1)))
    return mesh.halo.accumulate(summed).reshape(mesh.num_owned, maps.shape[1], m)
