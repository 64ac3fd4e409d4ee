"""Polynomial stresses that are not symmetric: one Raviart–Thomas field for each row."""

import functools

import numpy as np
import scipy.linalg

from ..._mesh.reference import ReferenceCell


@functools.cache
def flux_basis(reference: ReferenceCell, degree: int) -> np.ndarray:
    """Give (nodes of one degree more, dim, fields) fluxes, orthonormal on the regular cell.

    They match any divergence and normal flux of this degree that balance.
    """
    dim, nodes = reference.dim, reference.nodes(degree + 1)
    fields = np.eye(nodes.size)
    if not reference.is_simplex:
        powers = reference.powers(degree + 1)
        legendre = np.polynomial.legendre.legvander(2 * nodes - 1, degree + 1)
        products = legendre[:, np.arange(dim), powers].prod(axis=2)
        is_kept = [np.delete(powers, axis, axis=1).max(axis=1) <= degree for axis in range(dim)]
        fields = np.kron(products, np.eye(dim))[:, np.array(is_kept).T.ravel()]
    mass = np.kron(reference.mass(degree + 1, degree + 1), _metric(reference))
    root = np.linalg.cholesky(fields.T @ mass @ fields)
    return scipy.linalg.solve_triangular(root, fields.T, lower=True).T.reshape(*nodes.shape, -1)


def _metric(reference: ReferenceCell) -> np.ndarray:
    return reference.to_regular.T @ reference.to_regular


def _divergence(reference: ReferenceCell, target: int, source: int) -> np.ndarray:
    """Give the map from (nodes, dim) values of degree `source` to a divergence of `target`."""
    table = reference.gradients(source, reference.nodes(target)).swapaxes(1, 2)
    return table.reshape(len(table), -1)


def _normal_flux(reference: ReferenceCell, degree: int) -> np.ndarray:
    """Give the (facets, facet nodes, nodes × dim) map from a flux to its normal part."""
    traces = np.eye(reference.size(degree))[reference.facet_nodes(degree)]
    table = np.einsum("fin,fk->fink", traces, reference.facet_normals)
    return table.reshape(*table.shape[:2], -1)


def _conditions(reference: ReferenceCell, degree: int) -> np.ndarray:
    """Give the divergence and the normal parts of each field of `flux_basis`, as its column."""
    fields = flux_basis(reference, degree)
    fields = fields.reshape(-1, fields.shape[2])
    traces = _normal_flux(reference, degree + 1).reshape(-1, len(fields))
    return np.vstack([_divergence(reference, degree, degree + 1), traces]) @ fields


@functools.cache
def carrier_bubbles(reference: ReferenceCell, degree: int) -> np.ndarray:
    """Give the fields of `flux_basis` that have neither a divergence nor a normal part."""
    return flux_basis(reference, degree) @ scipy.linalg.null_space(
        _conditions(reference, degree), 1e-10
    )


@functools.cache
def carrier_change(
    reference: ReferenceCell, element_degrees: tuple[int, int], load_degree: int, flux_degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the least change of σ_h that leaves only loads which the element can carry.

    The element carries the projections of f + div σ_h and of the tractions' difference on its own
    degrees. The changed σ_h carries the rest, and lies in `flux_basis(load_degree)`.

    Args:
        reference: the cell.
        element_degrees: the degrees of the element's body force and of its tractions.
        load_degree: the degree of the body force f. On a simplex the side loads have one more.
        flux_degree: the degree of σ_h, and of the change.

    Returns:
        The matrices that give one row of the change, (nodes × dim), from that row's σ_h, from its
        f, and from its (facets × facet nodes) side loads.
    """
    facet, dim, own = reference.facet, reference.dim, load_degree + 1
    body_degree, traction_degree = element_degrees
    fields = flux_basis(reference, load_degree)
    fields = fields.reshape(-1, fields.shape[2])
    conditions = _conditions(reference, load_degree)
    lift = np.linalg.pinv(conditions, 1e-10)
    from_body, from_sides = np.split(lift, [reference.size(load_degree)], axis=1)

    def kept(shape: ReferenceCell, target: int, degree: int, source: int) -> np.ndarray:
        return shape.embedding(target, degree) @ shape.projection(degree, source)

    def on_sides(matrix: np.ndarray) -> np.ndarray:
        return from_sides @ np.kron(np.eye(reference.num_facets), matrix)

    nearest = fields.T @ np.kron(reference.mass(own, flux_degree), _metric(reference))
    of_flux = nearest - lift @ (conditions @ nearest)
    divergence = _divergence(reference, flux_degree, flux_degree)
    of_flux += from_body @ kept(reference, load_degree, body_degree, flux_degree) @ divergence
    outflow = _normal_flux(reference, flux_degree).reshape(-1, nearest.shape[1])
    of_flux += on_sides(kept(facet, own, traction_degree, flux_degree)) @ outflow
    of_body = from_body @ kept(reference, load_degree, body_degree, load_degree) - from_body
    side_degree = load_degree + reference.is_simplex
    of_sides = on_sides(
        facet.embedding(own, side_degree) - kept(facet, own, traction_degree, side_degree)
    )
    to_nodes = np.kron(reference.embedding(flux_degree, own), np.eye(dim)) @ fields
    return to_nodes @ of_flux - np.eye(len(to_nodes)), to_nodes @ of_body, to_nodes @ of_sides
