"""A hierarchical element of any degree on any cell, as in the paper's section 4.2.

Each function belongs to a vertex, edge, face or the interior. It is a Legendre polynomial of
that entity's coordinates, times the distances to the facets that do not contain the entity.
So the vertex functions are the linear hats, and raising the degree only adds functions.
"""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np

from .._mesh.reference import ReferenceCell, reference_cell


def _entity_functions(
    reference: ReferenceCell, dim: int, index: int, degree: int, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give an entity's (points, functions) values, and the degree at which each one joins."""
    vertices = basix.topology(reference.kind)[dim][index]
    blend = np.ones(len(points))
    for facet, normal in zip(reference.facet_vertices, reference.facet_normals, strict=True):
        if not set(vertices) <= set(facet):
            blend *= (reference.vertices[facet[0]] - points) @ normal
    if dim == 0:
        return blend[:, None], np.ones(1, dtype=int)
    shape = reference_cell(basix.cell.subentity_types(reference.kind)[dim][index])
    lowest = dim + 1 if shape.is_simplex else 2
    if degree < lowest:
        return np.empty((len(points), 0)), np.empty(0, dtype=int)
    if reference.is_simplex:  # depend on the entity's own hats alone, so that neighbours agree
        hats = reference.basis(1, points)[:, vertices]
        local = hats @ (shape.vertices - shape.centre) + shape.centre
    else:
        origin, *ends = reference.vertices[vertices]
        local = (points - origin) @ (np.array(ends)[[0, 1, 3][:dim],] - origin).T
    legendre = basix.PolynomialType.legendre
    table = basix.tabulate_polynomials(legendre, shape.kind, degree - lowest, local.copy()).T
    if shape.is_simplex:
        sizes = [shape.size(k) for k in range(degree - lowest + 1)]
        orders = np.searchsorted(sizes, np.arange(table.shape[1]), side="right")
    else:
        orders = np.indices([degree - lowest + 1] * dim).max(axis=0).ravel()
    return blend[:, None] * table * 4.0**dim, orders + lowest


@functools.cache
def hierarchical_basis(reference: ReferenceCell, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the basis's (Lagrange nodes, functions) values and degrees, entity by entity."""
    parts = [
        _entity_functions(reference, dim, index, degree, reference.nodes(degree))
        for dim, entities in enumerate(basix.topology(reference.kind))
        for index in range(len(entities))
    ]
    return np.hstack([values for values, _ in parts]), np.concatenate([k for _, k in parts])


@functools.cache
def truncation(reference: ReferenceCell, degree: int, kept: int) -> np.ndarray:
    """Give the projector Π of equation (26), as a matrix on nodal values.

    It drops the functions above degree `kept`. For 1, that is interpolation at the vertices.
    """
    values, degrees = hierarchical_basis(reference, degree)
    return (values * (degrees <= kept)) @ np.linalg.inv(values)


@functools.cache
def hierarchical_element(reference: ReferenceCell, degree: int) -> Any:
    """Create the scalar UFL element. Its dofs are laid out like the Lagrange element's."""
    lagrange, nodes = reference.element(degree), reference.nodes(degree)
    dual = np.linalg.inv(hierarchical_basis(reference, degree)[0])
    points: list[list[np.ndarray]] = [[] for _ in range(4)]
    weights: list[list[np.ndarray]] = [[] for _ in range(4)]
    for dim, entities in enumerate(lagrange.entity_dofs):
        for own, closure in zip(entities, lagrange.entity_closure_dofs[dim], strict=True):
            used = closure if own else []
            points[dim].append(nodes[used])
            weights[dim].append(np.ascontiguousarray(dual[own][:, used][:, None, :, None]))
    return basix.ufl.custom_element(
        reference.kind,
        (),
        np.eye(len(nodes)),
        points,
        weights,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        degree,
        degree,
    )
