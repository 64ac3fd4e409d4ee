"""The cell problems of the EET and the EESPT (section 3.2.3).

Equation (21) asks for a stress with div σ̂ + f = 0 in the cell E, and σ̂ n = η_E F̂ on its boundary.
It is approximated by σ̂ = σ_h + C ε(e), with e of degree p + k and, for all v of that degree,

    ∫_E C ε(e) : ε(v) = ∫_E f · v - σ_h : ε(v) + ∫_∂E η_E F̂ · v.

So σ̂ is in equilibrium only against those v, and θ is no strict bound: the paper's remark 2.
"""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..._expressions.points import Points
from ..._fields.stress import DisplacementStress
from ..._fields.tractions import Tractions, work_of
from ..._kernels.lanes import to_lanes
from ..._kernels.packed import pack, pair_tables, solve_combinations
from ..._mesh.reference import ReferenceCell
from ..._problem.energy import has_reference_tensors, strain_energies
from ..._problem.model import CellModel
from ..._problem.residual import Residual
from ..._problem.strains import rigid_modes, strain_basis, strain_maps
from ..._runtime import batches, phase
from ..patches import Patches
from ..ufl.patch_solver import UFLPatchSolver
from .patch_solver import solve_patches

# Larger matrices do not fit in the cache eight at a time, and LAPACK is faster.
_MOST_DOFS_IN_LANES = 200
# A cell's condition number grows with the fourth power of its distortion.
SLIVER = 20.0


@functools.cache
def _reference_matrices(reference: ReferenceCell, m: int, degree: int) -> tuple[np.ndarray, ...]:
    """Give the dofs left after pinning rigid motions, and their packed reference matrices."""
    modes = rigid_modes(reference.nodes(degree), m)
    order = scipy.linalg.qr(modes.reshape(-1, modes.shape[2]).T, pivoting=True)[2]
    free = np.sort(order[modes.shape[2] :])
    basis = strain_basis(reference.dim, m)
    products = np.einsum(
        "sak,tbl,klij->stiajb", basis, basis, reference.stiffness(degree), optimize=True
    )
    products = products.reshape(len(basis), len(basis), len(order), len(order))
    return free, pair_tables(pack(products[:, :, free[:, None], free]))


def _solve_affine(model: CellModel, cells: slice, degree: int, loads: np.ndarray) -> np.ndarray:
    """Solve for the displacements e of affine cells, from reference matrices.

    With û = Jᵀ u all cells have the same rigid motions, so the same dofs can be pinned.
    """
    geometry, material, m = model.mesh.geometry, model.material, model.components
    free, table = _reference_matrices(model.reference, m, degree)
    inverse = geometry.inverse[cells]
    maps = strain_maps(inverse, m)
    stiffness = maps.swapaxes(1, 2) @ material.of(material.mean, cells) @ maps
    if m > 1:
        loads = loads @ inverse.swapaxes(1, 2)
    pulled = np.zeros((len(loads), loads[0].size))
    weights = pack(stiffness) * geometry.scale[cells, None]
    pulled[:, free] = solve_combinations(
        table, to_lanes(weights), loads.reshape(pulled.shape)[:, free]
    )
    return pulled.reshape(loads.shape) @ inverse if m > 1 else pulled[..., None]


def strain_rows(model: CellModel, cells: np.ndarray, degree: int) -> np.ndarray:
    """Give the (n, rows, nodes × components) matrices B for which Bᵀ B is the stiffness.

    On a sliver, that product has lost the bending modes in round-off, so B is factorised by QR.
    """
    local, weights = model.reference.rule(model.stiffness_rule(degree))
    points, material = Points(model.mesh, cells, local[None]), model.material
    inverse, scale = points.metric
    gradients = inverse.swapaxes(2, 3) @ model.reference.gradients(degree, local)
    strains = np.einsum("saj,cqjn->cqsna", material.basis, gradients, optimize=True)
    roots = np.linalg.cholesky(material.at(points)).swapaxes(2, 3)
    rows = (
        roots @ strains.reshape(*strains.shape[:3], -1) * np.sqrt(scale * weights)[..., None, None]
    )
    return rows.reshape(len(cells), -1, rows.shape[3])


def _solve_distorted(
    model: CellModel, cells: np.ndarray, degree: int, loads: np.ndarray
) -> np.ndarray:
    """Solve Rᵀ R e = loads on slivers, with the R of `strain_rows`' QR factorisation."""
    rows = strain_rows(model, cells, degree)
    pinned = Patches.of_cells(model, cells, degree).held.reshape(len(cells), -1)
    free = np.nonzero(~pinned)[1].reshape(len(cells), -1)
    factors = np.linalg.qr(np.take_along_axis(rows, free[:, None], axis=2), mode="r")
    values = np.zeros(pinned.shape)
    given = loads.reshape(pinned.shape)[~pinned].reshape(*free.shape, 1)
    values[~pinned] = np.linalg.solve(
        factors, np.linalg.solve(factors.swapaxes(1, 2), given)
    ).ravel()
    return values.reshape(loads.shape)


def _solutions(
    residual: Residual, tractions: Tractions, degree: int, by_ufl: bool
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield batches of cells, each with its (n, nodes, components) displacements e."""
    model = residual.model
    reference, cells = model.reference, np.arange(model.mesh.num_owned)
    dofs = reference.size(degree) * model.components
    if by_ufl:
        solver = UFLPatchSolver(residual, degree, tractions)
        for batch in batches(len(cells), 2**23 / dofs**2):
            yield batch, solver.solve(Patches.of_cells(model, cells[batch], degree))
        return

    in_lanes = has_reference_tensors(model) and dofs <= _MOST_DOFS_IN_LANES
    for batch in batches(len(cells), 2**16 / dofs if in_lanes else 2**20 / dofs**2):
        loads = work_of(reference, tractions.moments[batch], tractions.degree, degree)
        loads += residual.work(degree, batch)
        some, values = cells[batch], np.empty(loads.shape)
        is_sliver = model.mesh.geometry.distortion[batch] > SLIVER
        if in_lanes:
            with np.errstate(invalid="ignore", over="ignore"):  # slivers are solved again below
                values = _solve_affine(model, batch, degree, loads)
        elif not is_sliver.all():
            patches = Patches.of_cells(model, some[~is_sliver], degree)
            values[~is_sliver] = solve_patches(model, patches, loads[~is_sliver])
        if is_sliver.any():
            values[is_sliver] = _solve_distorted(model, some[is_sliver], degree, loads[is_sliver])
        yield batch, values


class CellProblemStress(DisplacementStress):
    """σ̂ = σ_h + C ε(e), with each cell's solution e of problem (21). Collective.

    The displacements would be the largest array of an estimate. Unless they are to be kept,
    only their energies are, and they are solved for again if they are ever needed.
    """

    def __init__(
        self, residual: Residual, tractions: Tractions, degree: int, by_ufl: bool, keep: bool
    ) -> None:
        self._model, self._degree = residual.model, degree
        self._solutions = functools.partial(_solutions, residual, tractions, degree, by_ufl)
        if not keep:
            self.distances = np.empty(self._model.mesh.num_owned)
            with phase("cell problems"):
                for batch, values in self._solutions():
                    energies = strain_energies(self._model, values, degree, batch.start)
                    self.distances[batch] = np.sqrt(np.maximum(energies, 0))

    @functools.cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        model = self._model
        values = np.empty(
            (model.mesh.num_owned, model.reference.size(self._degree), model.components)
        )
        with phase("cell problems"):
            for batch, solutions in self._solutions():
                values[batch] = solutions
        return values
