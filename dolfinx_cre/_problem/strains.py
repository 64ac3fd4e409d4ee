"""Strains, stresses and rigid motions as vectors. Scalar diffusion is the one-component case."""

import functools

import numpy as np


@functools.cache
def strain_basis(dim: int, components: int) -> np.ndarray:
    """Give an orthonormal basis of the gradients that store energy: (strains, components, dim)."""
    if components == 1:
        return np.eye(dim)[:, None, :]
    basis = np.zeros((dim * (dim + 1) // 2, dim, dim))
    for tensor, i, j in zip(basis, *np.tril_indices(dim), strict=True):
        tensor[i, j] = tensor[j, i] = 1 if i == j else np.sqrt(0.5)
    return basis


@functools.cache
def _congruence_table(dim: int) -> np.ndarray:
    basis = strain_basis(dim, dim)
    return np.einsum("skl,tij->ikjlst", basis, basis).reshape(dim**4, -1)


def strain_maps(jacobians: np.ndarray, components: int) -> np.ndarray:
    """Give the (n, strains, strains) maps from ε to Jᵀ ε J, or from a gradient to Jᵀ grad."""
    count, dim, _ = jacobians.shape
    if components == 1:
        return jacobians.transpose(0, 2, 1)
    flat = jacobians.reshape(count, dim * dim)
    products = np.einsum("ca,cb->cab", flat, flat).reshape(count, dim**4)
    size = dim * (dim + 1) // 2
    return (products @ _congruence_table(dim)).reshape(count, size, size)


def rigid_modes(x: np.ndarray, components: int) -> np.ndarray:
    """Give translations, then rotations, at (..., dim) points: (..., components, modes)."""
    if components == 1:
        return np.ones((*x.shape[:-1], 1, 1))
    modes = np.zeros((*x.shape, components * (components + 1) // 2))
    modes[..., :components] = np.eye(components)
    for mode, (i, j) in enumerate(zip(*np.triu_indices(components, 1), strict=True), components):
        modes[..., i, mode], modes[..., j, mode] = -x[..., j], x[..., i]
    return modes
