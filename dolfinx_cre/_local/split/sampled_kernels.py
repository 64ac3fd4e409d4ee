"""The loops of `sampled_energy`, cell by cell."""

import numpy as np

from ..._kernels.jit import kernel


@kernel
def fill_maps(geometry: tuple, weights: np.ndarray, roots: tuple, maps: np.ndarray) -> None:
    """Fill the (n, q, strains, fields) maps from the fields at a point to their weighted stress.

    The fields are the flux D, and then for each component of the skew part its ŵ and their slopes.

    Args:
        geometry: J, its inverse, its determinant and its slopes, each with (n, q) leading axes.
        weights: the rule's.
        roots: the material's (n, strains, rows, dim) root, and that of the curl of each component's
            W, as (n, strains, components, dim, dim) factors of W's gradient.
        maps: the result.
    """
    (jacobians, inverses, determinants, bends), (of_flux, of_curl) = geometry, roots
    rows, dim = of_flux.shape[2:]
    spins, size = of_curl.shape[2], dim + dim * dim
    # What each of ŵ's values and slopes adds to det J times the gradient of W = J ŵ / det J
    shares, growth = np.empty((dim, dim, size)), np.empty(dim)
    for cell in range(len(maps)):
        for q in range(len(weights)):
            jacobian, inverse, bend = jacobians[cell, q], inverses[cell, q], bends[cell, q]
            scale, out = np.sqrt(weights[q] / determinants[cell, q]), maps[cell, q]
            for s in range(len(out)):
                for a in range(rows):
                    for k in range(dim):
                        total = 0.0
                        for i in range(dim):
                            total += of_flux[cell, s, a, i] * jacobian[i, k]
                        out[s, a * dim + k] = scale * total
            if spins == 0:
                continue
            for n in range(dim):
                total = 0.0
                for i in range(dim):
                    for k in range(dim):
                        total += inverse[k, i] * bend[i, k, n]
                growth[n] = total
            for i in range(dim):
                for j in range(dim):
                    for k in range(dim):
                        total = 0.0
                        for n in range(dim):
                            factor = scale * inverse[n, j]
                            shares[i, j, dim + k * dim + n] = jacobian[i, k] * factor
                            total += (bend[i, k, n] - jacobian[i, k] * growth[n]) * factor
                        shares[i, j, k] = total
            flat, curls = shares.reshape(dim * dim, size), of_curl[cell].reshape(-1, dim * dim)
            for s in range(len(out)):
                for spin in range(spins):
                    row, first = s * spins + spin, rows * dim + spin * size
                    for e in range(0, size, 3):  # three sums at a time hide each other's latency
                        x = y = z = 0.0
                        for k in range(dim * dim):
                            factor = curls[row, k]
                            x, y = x + factor * flat[k, e], y + factor * flat[k, e + 1]
                            z += factor * flat[k, e + 2]
                        out[s, first + e], out[s, first + e + 1], out[s, first + e + 2] = x, y, z


@kernel
def expand(maps: np.ndarray, first: int, table: np.ndarray, out: np.ndarray) -> None:
    """Apply the maps' fields from `first` on to a (q, k, columns) table, k fields at a time.

    `out` is (n, q × strains, columns for each k fields).
    """
    count, size, strains, _ = maps.shape
    fields, columns = table.shape[1:]
    for cell in range(count):
        for q in range(size):
            for s in range(strains):
                row = out[cell, q * strains + s]
                row[:] = 0
                for part in range(len(row) // columns):
                    factors = maps[cell, q, s, first + part * fields :]
                    target = row[part * columns :]
                    for k in range(0, fields - 2, 3):
                        x, y, z = table[q, k], table[q, k + 1], table[q, k + 2]
                        a, b, c = factors[k], factors[k + 1], factors[k + 2]
                        for j in range(columns):
                            target[j] += a * x[j] + b * y[j] + c * z[j]
                    for k in range(fields - fields % 3, fields):
                        x, a = table[q, k], factors[k]
                        for j in range(columns):
                            target[j] += a * x[j]


@kernel
def substitute(factors: np.ndarray, given: np.ndarray, x: np.ndarray, count: int) -> None:
    """Solve with n upper triangles R in place: Rᵀ x = x if `count` < 0, and else R x = −given.

    In the second case only the first `count` entries of x are unknown.
    """
    size = x.shape[1]
    for cell in range(len(x)):
        for i in range(size if count < 0 else 0):
            x[cell, i] = value = x[cell, i] / factors[cell, i, i]
            for j in range(np.uint64(i + 1), np.uint64(size)):
                x[cell, j] -= factors[cell, i, j] * value
        for i in range(count - 1, -1, -1):
            value = given[cell, i]
            for j in range(np.uint64(i + 1), np.uint64(size)):
                value += factors[cell, i, j] * x[cell, j]
            x[cell, i] = -value / factors[cell, i, i]
