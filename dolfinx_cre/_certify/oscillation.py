"""What the part of a load that the stress does not carry can add to the error, cell by cell."""

import itertools
from typing import NamedTuple

import numpy as np

from .._mesh.geometry import invert
from .._problem.problem import Problem
from .._problem.residual import Residual
from .._problem.strains import strain_maps
from .._runtime import batches


class Constants(NamedTuple):
    """Upper bounds of Korn–Poincaré constants on the simplex K: 1 ≥ x_1 ≥ … ≥ x_d ≥ 0.

    Each bounds a norm of v by that constant times ‖ε(v)‖ on K. docs/guarantee.md proves how
    they are found, and tests/guarantee/test_korn.py computes them again.

    Attributes:
        body: for v less its best linear fit, on K.
        side: for v less its best linear fit on each facet, on ∂K.
        rigid: for v less its best rigid motion, on K and ∂K together.
    """

    body: float
    side: float
    rigid: float


# By dimension and number of components.
CONSTANTS = {
    (2, 1): Constants(0.201, 0.860, 1.355),
    (3, 1): Constants(0.212, 1.305, 1.859),
    (2, 2): Constants(0.600, 2.584, 3.454),
    (3, 3): Constants(0.820, 5.774, 6.422),
}


def maps_from_kuhn(problem: Problem, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every way to map K onto some cells, so that the best can be taken whatever the numbering.

    Returns:
        (n, maps, components, components): takes a force to its components on K; and (n, maps):
        the most that ‖ε(v̂)‖² can be, per unit of the cell's energy with its mean material.
    """
    dim, m, material = problem.mesh.dim, problem.components, problem.material
    paths = [path for path in itertools.permutations(range(dim + 1)) if path[0] < path[-1]]
    jacobians = np.diff(problem.mesh.geometry.x[cells][:, paths], axis=2).swapaxes(2, 3)
    strains = strain_maps(jacobians.reshape(-1, dim, dim), m)
    roots = strains.reshape(*jacobians.shape[:2], *strains.shape[1:])
    roots = roots @ material.of(material.compliance_root, cells)[:, None]
    stretch = np.linalg.eigvalsh(roots @ roots.swapaxes(2, 3))[..., -1]
    return invert(jacobians)[0] if m > 1 else np.ones((*stretch.shape, 1, 1)), stretch


def oscillation(residual: Residual) -> np.ndarray:
    """(owned cells,): bounds of the remainders' dual norms, with the cells' mean material."""
    problem = residual.problem
    mesh, m = problem.mesh, problem.components
    geometry, constants = mesh.geometry, CONSTANTS[mesh.dim, m]
    # Each entry is (owned cells, m, m): a constant squared times a weighted ∫ ρ ρᵀ.
    grams = [
        body.remainder * (constants.body**2 / geometry.scale[mesh.owned, None, None])
        for body in residual.bodies
        if body.remainder is not None
    ]
    for region, side in residual.sides:
        if side.remainder is not None:
            # From K's smallest facet to the real one, and from the real cell to K.
            weight = region.shape.volume / (mesh.dim * geometry.volumes[region.cells])
            grams.append(np.zeros((mesh.num_owned, m, m)))
            weighted = side.remainder * (constants.side**2 * weight)[:, None, None]
            np.add.at(grams[-1], region.cells, weighted)

    result = np.zeros(mesh.num_owned)
    if grams:
        (loaded,) = np.nonzero(np.any([gram.any(axis=(1, 2)) for gram in grams], axis=0))
        for batch in batches(len(loaded), 1024):
            cells = loaded[batch]
            pull, stretch = maps_from_kuhn(problem, cells)
            norms = np.zeros(stretch.shape)
            for gram in grams:
                squares = np.einsum("cpij,cpij->cp", pull @ gram[cells, None], pull)
                norms += np.sqrt(np.maximum(squares, 0))
            result[cells] = (norms * np.sqrt(stretch)).min(axis=1)

    material = problem.material
    for flux in residual.fluxes:
        if flux.remainder is not None:
            for batch in batches(mesh.num_owned, 4096):
                to_strains = np.einsum("saj,cjk->cska", material.basis, geometry.jacobian[batch])
                root = material.of(material.compliance_root, batch)
                pull = root.swapaxes(1, 2) @ to_strains.reshape(*to_strains.shape[:2], -1)
                squares = np.einsum("cij,cij->c", pull @ flux.remainder[batch], pull)
                result[batch] += np.sqrt(np.maximum(squares, 0) / geometry.scale[batch])
    return result
