"""What the part of a load that the stress does not carry can add to the error, cell by cell."""

import numpy as np

from .._mesh.reference import along_nodes
from .._problem.residual import Residual
from .._runtime import batches
from .korn import frames


def oscillation(residual: Residual) -> np.ndarray:
    """(owned cells,): osc_E, which bounds the remainders' work on a field of unit energy in E."""
    return _of_loads(residual) + _of_fluxes(residual)


def _of_loads(residual: Residual) -> np.ndarray:
    """√Λ (c_body ‖J⁻¹ f‖ + c_side ‖J⁻¹ g‖), for the remainders f and g."""
    problem = residual.problem
    mesh, reference, m = problem.mesh, problem.reference, problem.components
    # Each is (owned cells, m, m): ∫ ρ ρᵀ, weighted so that only the constant is missing.
    bodies = [x.remainder for x in residual.bodies if x.remainder is not None]
    sides = []
    for region, side in residual.sides:
        if side.remainder is not None:
            sides.append(np.zeros((mesh.num_owned, m, m)))
            weight = region.shape.volume / (mesh.dim * reference.volume)
            np.add.at(sides[-1], region.cells, side.remainder * weight)

    result = np.zeros(mesh.num_owned)
    if bodies or sides:
        (loaded,) = np.nonzero(np.any([x.any(axis=(1, 2)) for x in bodies + sides], axis=0))
        for cells, pull, stretch, constants, _ in frames(problem, loaded, residual.degrees):
            norms = np.zeros(stretch.shape)
            for grams, constant in ((bodies, constants.body), (sides, constants.side)):
                for gram in grams:
                    squares = np.einsum("cpij,cpij->cp", pull @ gram[cells, None], pull)
                    norms += constant * np.sqrt(np.maximum(squares, 0))
            result[cells] = (norms * np.sqrt(stretch / mesh.geometry.scale[cells, None])).min(
                axis=1
            )
    return result


def _of_fluxes(residual: Residual) -> np.ndarray:
    """The energy norm of the remainder of σ_h. On a bent cell, J is taken monomial by monomial."""
    problem = residual.problem
    geometry, reference, material = problem.mesh.geometry, problem.reference, problem.material
    degree = 0 if geometry.affine else reference.gradient_degree(geometry.degree)
    result = np.zeros(problem.mesh.num_owned)
    for flux in residual.fluxes:
        if flux.remainder is None:
            continue
        (rough,) = np.nonzero(flux.remainder.any(axis=(1, 2)))
        for batch in batches(len(rough), 4096 / reference.size(degree)):
            cells = rough[batch]
            terms = geometry.jacobian[cells, None]
            if degree:
                nodal = geometry.jacobians(cells, reference.nodes(degree))
                terms = along_nodes(reference.to_monomials(degree), nodal)
            to_strains = np.einsum("saj,cnjk->cnska", material.basis, terms, optimize=True)
            root = material.of(material.compliance_root, cells)[:, None]
            pull = root.swapaxes(2, 3) @ to_strains.reshape(*to_strains.shape[:3], -1)
            squares = np.einsum("cnij,cnij->cn", pull @ flux.remainder[cells, None], pull)
            least = geometry.scale[cells] * problem.bending.least[cells]
            result[cells] += np.sqrt(np.maximum(squares, 0)).sum(axis=1) / np.sqrt(least)
    return result
