"""What the part of a load that the stress does not carry can add to the error, cell by cell."""

from typing import NamedTuple

import numpy as np

from .._expressions.points import Region
from .._mesh.reference import along_nodes
from .._problem.lower_order import least_springs
from .._problem.residual import Residual
from .._runtime import batches
from .korn import frames


class Oscillation(NamedTuple):
    """Two (owned cells,) bounds of the remainders' work, which add up.

    Attributes:
        on_strain: osc_E, for a field with a unit strain energy in E.
        on_springs: μ_E, for a field with m_E(v, v) = 1. Stiff springs take a remainder cheaply.
    """

    on_strain: np.ndarray
    on_springs: np.ndarray


def oscillation(residual: Residual) -> Oscillation:
    """Bound the remainders' work, by each cell's strain or its springs, whichever is cheaper."""
    on_strain, on_springs = _of_loads(residual), _on_springs(residual)
    is_sprung = on_springs < on_strain
    return Oscillation(
        np.where(is_sprung, 0, on_strain).sum(axis=0) + _of_fluxes(residual),
        np.linalg.norm(np.where(is_sprung, on_springs, 0), axis=0),
    )


def _on_springs(residual: Residual) -> np.ndarray:
    """Give ‖f‖ / √m and ‖g‖ / √k, (2, owned cells), for the least mass m and Robin factor k."""
    model = residual.model
    norms = np.full((2, model.mesh.num_owned), 0.0 if model.has_lower_order else np.inf)
    if not model.has_lower_order:
        return norms
    parts = [(0, Region(model.mesh), x) for x in residual.bodies]
    for kind, region, part in parts + [(1, *side) for side in residual.sides]:
        if part.remainder is not None:
            squares = np.abs(np.einsum("cii->c", part.remainder))
            least = least_springs(region, model.spring_densities[kind])
            squares = np.divide(squares, least, out=np.where(squares, np.inf, 0), where=least > 0)
            norms[kind] += np.sqrt(np.bincount(region.cells, squares, norms.shape[1]))
    return norms


def _of_loads(residual: Residual) -> np.ndarray:
    """Give √Λ c_body ‖J⁻¹ f‖ and √Λ c_side ‖J⁻¹ g‖, (2, owned cells), for remainders f and g."""
    model = residual.model
    mesh, reference, m = model.mesh, model.reference, model.components
    # Each is (owned cells, m, m): ∫ ρ ρᵀ, weighted so that only the constant is missing.
    bodies = [x.remainder for x in residual.bodies if x.remainder is not None]
    sides = []
    for region, side in residual.sides:
        if side.remainder is not None:
            sides.append(np.zeros((mesh.num_owned, m, m)))
            weight = region.shape.volume / (mesh.dim * reference.volume)
            np.add.at(sides[-1], region.cells, side.remainder * weight)

    result = np.zeros((2, mesh.num_owned))
    if bodies or sides:
        (loaded,) = np.nonzero(np.any([x.any(axis=(1, 2)) for x in bodies + sides], axis=0))
        for cells, pull, stretch, constants, _ in frames(model, loaded, residual.degrees):
            norms = np.zeros((2, *stretch.shape))
            for kind, (grams, constant) in enumerate(
                ((bodies, constants.body), (sides, constants.side))
            ):
                for gram in grams:
                    squares = np.einsum("cpij,cpij->cp", pull @ gram[cells, None], pull)
                    norms[kind] += constant * np.sqrt(np.maximum(squares, 0))
            norms *= np.sqrt(stretch / mesh.geometry.scale[cells, None])
            result[:, cells] = norms.min(axis=2)
    return result


def _of_fluxes(residual: Residual) -> np.ndarray:
    """Bound the energy norm of σ_h's remainder. On a bent cell, J goes monomial by monomial."""
    model = residual.model
    geometry, reference, material = model.mesh.geometry, model.reference, model.material
    degree = 0 if geometry.affine else reference.gradient_degree(geometry.degree)
    result = np.zeros(model.mesh.num_owned)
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
            least = geometry.scale[cells] * model.bending.least[cells]
            result[cells] += np.sqrt(np.maximum(squares, 0)).sum(axis=1) / np.sqrt(least)
    return result
