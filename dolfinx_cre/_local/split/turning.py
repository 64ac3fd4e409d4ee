"""The part of σ − σ_h that turns with a bent cell, guessed from an approximation w of the error.

The element's stresses are symmetric on the affine cell. A stress σ on the bent one has the flux
Π = σ cof J, of which only J̄ J⁻¹ Π is of that kind. If the rest is left to `symmetry`, a thin
cell pays dearly: its small stresses across the wall come back as large ones along it. So that rest
is added to σ_h before the tractions are optimised. Any guess gives an admissible stress.
"""

import numpy as np

from ..._expressions.points import Points
from ..._expressions.projection import Projection, fit_matrices
from ..._problem.energy import strains_at, stresses_from
from ..._problem.model import CellModel
from ..._problem.strains import rigid_modes
from ..._runtime import batches
from .symmetry import axial_table

# On cells that are less distorted than this (1 is regular), the guess gains next to nothing.
_THIN = 2.0


def thin_cells(model: CellModel) -> np.ndarray:
    """List the owned bent cells that gain from the guess. Scalar fields have none."""
    cells = model.bending.cells
    return cells[(model.mesh.geometry.distortion[cells] > _THIN) & (model.components > 1)]


def turning_flux(
    model: CellModel, error: np.ndarray, error_degree: int, degree: int
) -> Projection | None:
    """Give (I − J̄ J⁻¹) Π on this rank's thin bent cells, if any, from the nodal values of w."""
    mesh, reference, dim = model.mesh, model.reference, model.mesh.dim
    geometry, cells = mesh.geometry, thin_cells(model)
    if len(cells) == 0:
        return None
    rule = degree + error_degree + geometry.degree
    local, fit = reference.rule(rule)[0], fit_matrices(reference, degree, rule)[0]
    slopes = reference.slopes(geometry.degree, degree)
    values = np.zeros((mesh.num_owned, len(fit), dim, dim))
    for batch in batches(len(cells), 8192 / len(local), quiet=True):
        some = cells[batch]
        points = Points(mesh, some, local[None])
        stress = stresses_from(model, points, strains_at(model, points, error[some], error_degree))
        (inverse, scale), mean = points.metric, geometry.jacobian[some]
        flux = inverse @ np.tensordot(stress * scale[..., None], model.material.basis, 1)
        flux -= flux @ (mean[:, None] @ inverse).swapaxes(2, 3)
        flux = (fit @ flux.reshape(len(some), len(local), -1)).reshape(len(some), -1, dim, dim)

        # It must do no work on the cell's rotations, so a constant skew stress takes its couple.
        x = geometry.x[some]
        rotations = np.einsum("cias,ijk->cjkas", rigid_modes(x - x[:, :1], dim)[..., dim:], slopes)
        skews = np.einsum("cab,tbk->ctka", mean, axial_table(dim))
        effects = np.einsum("ckas,ctka->cst", rotations.sum(axis=1), skews)
        couples = np.einsum("cjkas,cjka->cs", rotations, flux)
        amounts = np.linalg.solve(effects, couples[..., None])[..., 0]
        values[some] = flux - np.einsum("ct,ctka->cka", amounts, skews)[:, None]
    return Projection(degree, values.reshape(mesh.num_owned, len(fit), dim * dim))
