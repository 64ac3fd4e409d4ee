"""The symmetric stress of a bent cell at the points of its cones, in SIMD lanes of rays."""

import numpy as np

from ..._kernels.jit import kernel, routine
from ..._kernels.lanes import broadcast, inverse_root, load, store
from ..._kernels.packed import contract


@routine
def _stresses_at(axes: tuple, counts: tuple, curl: tuple, given: tuple, work: np.ndarray) -> object:
    """Leave D Jᵀ / det J in work[0] and the curl in work[1], and return det J.

    `given` is the fields' values, this point's index in them, and the stride between fields.
    """
    d, (m, spins), (values, at, step) = len(axes), counts, given
    first_d, first_slope = d * d, d * d + m * d
    first_y = first_slope + d
    first_gradient = first_y + spins * d
    plain, bubble, adjugate, slopes, row = work[0], work[1], work[2], work[3], work[4]
    if d == 2:
        store(adjugate, 0, load(values, at + 3 * step))
        store(adjugate, 1, broadcast(0.0) - load(values, at + step))
        store(adjugate, 2, broadcast(0.0) - load(values, at + 2 * step))
        store(adjugate, 3, load(values, at))
    else:
        for i in range(3):
            for j in range(3):
                i1, i2, j1, j2 = (i + 1) % 3 * 3, (i + 2) % 3 * 3, (j + 1) % 3, (j + 2) % 3
                minor = load(values, at + (i1 + j1) * step) * load(values, at + (i2 + j2) * step)
                minor -= load(values, at + (i1 + j2) * step) * load(values, at + (i2 + j1) * step)
                store(adjugate, j * 3 + i, minor)
    determinant = broadcast(0.0)
    for j in range(d):
        determinant += load(values, at + j * step) * load(adjugate, j * d)
    root = inverse_root(determinant, broadcast(1e-300))
    reciprocal = root * root

    for a in range(m):
        for k in range(d):
            total = broadcast(0.0)
            for n in range(d):
                entry = load(values, at + (first_d + a * d + n) * step)
                total += entry * load(values, at + (k * d + n) * step)
            store(plain, a * d + k, total * reciprocal)
            store(bubble, a * d + k, broadcast(0.0))
    # The gradient of W = y / det J, in the cell's own coordinates.
    for i in range(spins * d):
        y = load(values, at + (first_y + i) * step) * reciprocal
        for n in range(d):
            slope = load(values, at + (first_gradient + i * d + n) * step)
            slope -= y * load(values, at + (first_slope + n) * step)
            store(row, n, slope * reciprocal * reciprocal)
        for k in range(d):
            total = broadcast(0.0)
            for n in range(d):
                total += load(row, n) * load(adjugate, n * d + k)
            store(slopes, i * d + k, total)
    targets, sources, factors = curl
    for entry in range(len(factors)):
        term = broadcast(factors[entry]) * load(slopes, sources[entry])
        store(bubble, targets[entry], load(bubble, targets[entry]) + term)
    return determinant


@kernel
def integrate_cones(
    axes: tuple,
    counts: tuple,
    curl: tuple,
    fields: np.ndarray,
    chosen: np.ndarray,
    rule: tuple,
    roots: np.ndarray,
    sums: np.ndarray,
    samples: np.ndarray,
    scratch: tuple,
) -> None:
    """Add up the energies of a = D Jᵀ / det J, of a with the curl c, and of c.

    Args:
        axes: any tuple with one entry for each dimension, which lets the compiler unroll.
        counts: the numbers of the stress's rows, and of the components of its skew part.
        curl: the entries of `curl_table` as targets, sources and factors.
        fields: (cells, fields, cones, nodes in t, facet nodes): J, D, grad det J, y = J ŵ, grad y.
        chosen: the cones to integrate, which are numbered cell by cell.
        rule: the (points, nodes in t) basis, lanes of the (rays, facet nodes) basis, and the
            (points, rays) weights.
        roots: (cells, strains, rows × dim): takes a stress to a vector with its energy's norm.
        sums: (chosen, 3, lanes), to be filled.
        samples: (chosen, points, rows × dim, rays) to fill with a + c; or empty.
        scratch: lanes of shapes (nodes in t,), (fields, points) and (5, 27).
    """
    (along, across, weights), (coefficients, values, work) = rule, scratch
    size, cones = fields.shape[1:3]
    groups, points, entries = len(across), len(along), roots.shape[2]
    for cone in range(len(chosen)):
        cell, facet = divmod(chosen[cone], cones)
        plain_sum = mixed_sum = bubble_sum = broadcast(0.0)
        for group in range(groups):
            for field in range(size):
                contract(fields[cell, field, facet], across[group], coefficients)
                contract(along, coefficients, values[field])
            for point in range(points):
                weight = _stresses_at(axes, counts, curl, (values, point, points), work)
                weight *= load(weights, point * groups + group)
                plain, bubble = work[0], work[1]
                for strain in range(roots.shape[1]):
                    a = c = broadcast(0.0)
                    for entry in range(entries):
                        factor = broadcast(roots[cell, strain, entry])
                        a += factor * load(plain, entry)
                        c += factor * load(bubble, entry)
                    plain_sum += weight * a * a
                    mixed_sum += weight * a * c
                    bubble_sum += weight * c * c
                for entry in range(entries if len(samples) else 0):
                    place = ((cone * points + point) * entries + entry) * groups + group
                    store(samples, place, load(plain, entry) + load(bubble, entry))
        store(sums, 3 * cone, plain_sum)
        store(sums, 3 * cone + 1, mixed_sum)
        store(sums, 3 * cone + 2, bubble_sum)
