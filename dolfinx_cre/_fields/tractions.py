"""Tractions between cells, stored as their moments on each side."""

import functools
from dataclasses import dataclass

import numpy as np

from .._mesh.reference import ReferenceCell, along_nodes
from .._problem.model import CellModel
from .._problem.residual import Residual


@dataclass
class Tractions:
    """What each cell receives from its neighbours and supports. Given loads come on top.

    They are the η_E F̂ of the paper's equation (9), stored as the projections b̂ of (15).

    Attributes:
        moments: (owned cells, facets, facet nodes, components): ∫ η_E F̂ φ_i (the paper's b̂).
    """

    degree: int
    moments: np.ndarray


def on_each_facet(matrix: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Apply an (i, j) matrix to the facet nodes of (n, facets, j, components) values."""
    count, facets, nodes, components = moments.shape
    changed = along_nodes(matrix, moments.reshape(count * facets, nodes, components))
    return changed.reshape(count, facets, len(matrix), components)


@functools.cache
def work_matrix(reference: ReferenceCell, degree: int, traction_degree: int) -> np.ndarray:
    """Give the matrix from traction moments to their work: (cell nodes, facets × facet nodes)."""
    change = reference.facet.raise_moments(degree, traction_degree)
    matrix = np.zeros((reference.size(degree), reference.num_facets, change.shape[1]))
    for facet, nodes in enumerate(reference.facet_nodes(degree)):
        matrix[nodes, facet] = change
    return matrix.reshape(len(matrix), -1)


def work_of(
    reference: ReferenceCell, moments: np.ndarray, traction_degree: int, degree: int
) -> np.ndarray:
    """Give the work of tractions on the cell's basis of a degree: (n, nodes, components)."""
    count, facets, nodes, components = moments.shape
    flat = moments.reshape(count, facets * nodes, components)
    return along_nodes(work_matrix(reference, degree, traction_degree), flat)


def jumps(model: CellModel, moments: np.ndarray, degree: int) -> np.ndarray:
    """Add action and reaction in traction moments. Held sides, which need no balance, get zero."""
    mesh = model.mesh
    summed = mesh.sum_sides(moments, degree)
    cell, facet, component = model.dirichlet_sides
    summed[cell, facet, :, component] = 0
    return summed


def averaged_tractions(residual: Residual, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the tractions that the cost functions aim at, and what each cell lacks with them.

    Their moments are the b of the paper's equation (19).

    Returns:
        The moments of the mean of σ_h n (the paper's b), and (owned cells, nodes, components):
        the part of Q_E in the prolongation condition that they leave unmet.
    """
    model, mesh = residual.model, residual.model.mesh
    moments = residual.side_tractions(degree)
    surplus = jumps(model, moments, degree)
    surplus *= np.where(mesh.neighbour[mesh.owned] < 0, 1, 0.5)[..., None, None]
    moments -= surplus
    del surplus
    unmet = residual.work(degree)
    unmet += work_of(model.reference, moments, degree, degree)
    return moments, np.negative(unmet, out=unmet)


def nodal_tractions(tractions: Tractions, residual: Residual, nodal_degree: int) -> np.ndarray:
    """Give the force per unit area at each side's nodes of a degree, given loads included."""
    mesh, degree = residual.model.mesh, tractions.degree
    facet = mesh.reference.facet
    moments = tractions.moments - residual.loads().side_tractions(degree)
    to_nodes = facet.embedding(nodal_degree, degree) @ np.linalg.inv(facet.mass(degree, degree))
    densities = on_each_facet(to_nodes, moments)
    vectors = mesh.geometry.side_vectors(mesh.owned, facet.nodes(nodal_degree))
    return densities / np.linalg.norm(vectors, axis=-1, keepdims=True)
