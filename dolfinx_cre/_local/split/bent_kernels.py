"""The energy of bent cells' symmetric stresses on one cone, in SIMD lanes of cells.

The cone is the image of a box, on which all fields are polynomials. So they are evaluated one axis
at a time, and differentiated along the box's axes. The fields of a node or point lie side by side:

    x, det J, the potential N of the curl;  A = R D Jᵀ;  the slopes of the first three, by axis

R takes a stress to a vector with its energy's norm. The curl is that of the rows of N / det J.
"""

from typing import Any

import numpy as np

from ..._kernels.jit import inlined, kernel
from ..._kernels.lanes import broadcast, load, reciprocal, store
from ..._kernels.packed import contract

# The fields that `_combine` takes at a time. It may run that far beyond those that it is asked for.
BLOCK = 7


@inlined
def _combine(
    table: np.ndarray, row: int, work: np.ndarray, source: int, stride: int, to: int, count: int
) -> None:
    """Set work[to + e] = Σ_k table[row, k] work[source + k stride + e], for e < count."""
    for e in range(0, count, BLOCK):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = broadcast(0.0)
        at = source + e
        for k in range(table.shape[1]):
            f = broadcast(table[np.uint64(row), np.uint64(k)])
            s0, s1 = s0 + f * load(work, at), s1 + f * load(work, at + 1)
            s2, s3 = s2 + f * load(work, at + 2), s3 + f * load(work, at + 3)
            s4, s5 = s4 + f * load(work, at + 4), s5 + f * load(work, at + 5)
            s6 += f * load(work, at + 6)
            at += stride
        for offset, total in enumerate((s0, s1, s2, s3, s4, s5, s6)):
            store(work, to + e + offset, total)


@inlined
def _step(table: np.ndarray, point: int, work: np.ndarray, layout: tuple) -> None:
    """Fix the first remaining axis at a point, and append the slopes along it."""
    source, target, nodes, fields, smooth = layout
    for node in range(nodes):
        start, to = source + node * fields, target + node * (fields + smooth)
        _combine(table, 2 * point, work, start, nodes * fields, to, fields)
        _combine(table, 2 * point + 1, work, start, nodes * fields, to + fields, smooth)


@inlined
def _vector(work: np.ndarray, at: int, step: int = 1) -> tuple:
    return load(work, at), load(work, at + step), load(work, at + 2 * step)


@inlined
def _cross(a: tuple, b: tuple) -> tuple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _dot(a: tuple, b: tuple) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _spatial_curl(work: np.ndarray, at: int, first: int, step: int, inverse: Any, to: int) -> None:
    """Store det J times the 3D curl. Fields are `at`, their slopes at `first`, `step` apart."""
    x0, x1, x2 = _vector(work, first), _vector(work, first + step), _vector(work, first + 2 * step)
    # The gradients of the box's coordinates, over `scale`
    k0, k1, k2 = _cross(x1, x2), _cross(x2, x0), _cross(x0, x1)
    scale, slopes = reciprocal(_dot(x0, k0)), _vector(work, first + 3, step)
    growth = (
        _dot((k0[0], k1[0], k2[0]), slopes) * inverse,
        _dot((k0[1], k1[1], k2[1]), slopes) * inverse,
        _dot((k0[2], k1[2], k2[2]), slopes) * inverse,
    )
    for row in range(3):
        n = 4 + 3 * row
        a, b = _cross(k0, _vector(work, first + n)), _cross(k1, _vector(work, first + step + n))
        c = _cross(k2, _vector(work, first + 2 * step + n))
        d = _cross(growth, _vector(work, at + n))
        store(work, to + 3 * row, (a[0] + b[0] + c[0] - d[0]) * scale)
        store(work, to + 3 * row + 1, (a[1] + b[1] + c[1] - d[1]) * scale)
        store(work, to + 3 * row + 2, (a[2] + b[2] + c[2] - d[2]) * scale)


@inlined
def _plane_curl(work: np.ndarray, at: int, first: int, step: int, inverse: Any, to: int) -> None:
    """Store det J times the 2D curl. Fields are `at`, their slopes at `first`, `step` apart."""
    x0, x1 = _vector(work, first), _vector(work, first + step)
    scale = reciprocal(x0[0] * x1[1] - x0[1] * x1[0])
    for row in range(2):
        value = load(work, at + 3 + row) * inverse
        s0 = (load(work, first + 3 + row) - value * x0[2]) * scale
        s1 = (load(work, first + step + 3 + row) - value * x1[2]) * scale
        store(work, to + 2 * row, s1 * x0[0] - s0 * x1[0])
        store(work, to + 2 * row + 1, s1 * x0[1] - s0 * x1[1])


@inlined
def _fill_nodes(sizes: tuple, nodal: tuple, roots: np.ndarray, work: np.ndarray, to: int) -> None:
    """Store the fields at the box's nodes, from the values of x and J, of D, and of ŵ there."""
    (d, m, spins, smooth, fields), (geometry, flux, bubbles) = sizes, nodal
    count = flux.shape[1]
    for node in range(count):
        at = node * fields
        for i in range(d):
            store(work, at + i, load(geometry, i * (d + 1) * count + node))
        # Row i of J starts here, and its entries are `count` apart.
        j0, j1, j2 = count + node, (d + 2) * count + node, (2 * d + 3) * count + node
        if d == 3:
            normal = _cross(_vector(geometry, j1, count), _vector(geometry, j2, count))
            store(work, at + 3, _dot(_vector(geometry, j0, count), normal))
        else:
            area = load(geometry, j0) * load(geometry, j1 + count)
            store(work, at + 2, area - load(geometry, j1) * load(geometry, j0 + count))
        for i in range(d):
            row = j0 + i * (d + 1) * count
            for a in range(m):
                total = broadcast(0.0)
                for k in range(d):
                    entry = load(flux, (a * d + k) * count + node)
                    total += load(geometry, row + k * count) * entry
                store(work, to + a * d + i, total)
            for spin in range(spins):
                total = broadcast(0.0)
                for k in range(d):
                    entry = load(bubbles, (spin * d + k) * count + node)
                    total += load(geometry, row + k * count) * entry
                store(work, at + d + 1 + i * spins + spin, total)
        if spins == 3:
            diagonal = _vector(work, at + 4, 4)
            half = (diagonal[0] + diagonal[1] + diagonal[2]) * broadcast(0.5)
            for i in range(3):
                store(work, at + 4 + 4 * i, load(work, at + 4 + 4 * i) - half)
        for strain in range(fields - smooth):
            total = broadcast(0.0)
            for entry in range(m * d):
                total += load(roots, strain * m * d + entry) * load(work, to + entry)
            store(work, at + smooth + strain, total)


@inlined
def _densities(sizes: tuple, roots: np.ndarray, work: np.ndarray, at: int, to: int) -> tuple:
    """Give a point's energy densities of a, of a with c, and of c, per reference volume."""
    d, _, spins, smooth, fields = sizes
    inverse = reciprocal(load(work, at + d))
    if spins == 3:
        _spatial_curl(work, at, at + fields, smooth, inverse, to)
    elif spins:
        _plane_curl(work, at, at + fields, smooth, inverse, to)
    plain = mixed = curl = broadcast(0.0)
    for strain in range(fields - smooth):
        a, c = load(work, at + smooth + strain), broadcast(0.0)
        if spins == 3:
            for row in range(3):
                c += _dot(_vector(roots, 9 * strain + 3 * row), _vector(work, to + 3 * row))
        elif spins:
            for entry in range(4):
                c += load(roots, 4 * strain + entry) * load(work, to + entry)
        plain, mixed, curl = plain + a * a, mixed + a * c, curl + c * c
    return plain * inverse, mixed * inverse, curl * inverse


@kernel
def integrate_cone(
    sizes: tuple, tables: tuple, given: tuple, rule: tuple, sums: np.ndarray, scratch: tuple
) -> None:
    """Add up the energies of a = D Jᵀ / det J, of a with the curl c, and of c.

    Args:
        sizes: the dimension; the numbers of the stress's rows and of its skew part's components;
            and those of the fields that are differentiated, and of all.
        tables: they take the three kinds of `given` values to the box's nodes: to x and the columns
            of J, to D, and to the components of ŵ.
        given: (groups, k, values) lanes of the geometry, of D and of the skew part; then of R,
            and of the weights of the pieces that the rule is made of.
        rule: for each of three axes, (2 × points, nodes) values and slopes by turns; then the
            (points, points, points) weights, and the pieces along an axis. In 2D the middle axis
            is left out.
        sums: (groups, 3) lanes, to be filled.
        scratch: (k, rows of its table) lanes for each of the three; then a long array of lanes.
    """
    d, _, _, smooth, fields = sizes
    first, middle, last, weights, pieces = rule
    across = pieces if d == 3 else 1
    nodal, work = (scratch[0], scratch[1], scratch[2]), scratch[3]
    lines = last.shape[1]
    planes = lines * (middle.shape[1] if d == 3 else 1)
    # Where the fields are kept on a plane, on a line and at a point
    plane = first.shape[1] * planes * fields + BLOCK
    line = plane + planes * (fields + smooth) + BLOCK if d == 3 else plane
    on_line = fields + (d - 1) * smooth
    point = line + lines * on_line + BLOCK
    spare = point + on_line + smooth + BLOCK
    for group in range(len(sums)):
        for kind in range(3):
            for k in range(given[kind].shape[1]):
                contract(tables[kind], given[kind][group, k], nodal[kind][k])
        roots, factors = given[3][group], given[4][group]
        _fill_nodes(sizes, nodal, roots, work, spare)
        plain = mixed = curl = broadcast(0.0)
        for i in range(weights.shape[0]):
            _step(first, i, work, (0, plane, planes, fields, smooth))
            for j in range(weights.shape[1]):
                if d == 3:
                    _step(middle, j, work, (plane, line, lines, fields + smooth, smooth))
                row = i * pieces // weights.shape[0] * across + j * across // weights.shape[1]
                for k in range(weights.shape[2]):
                    _step(last, k, work, (line, point, 1, on_line, smooth))
                    a, b, c = _densities(sizes, roots, work, point, spare)
                    weight = load(factors, row * pieces + k * pieces // weights.shape[2])
                    weight *= broadcast(weights[i, j, k])
                    plain, mixed, curl = plain + weight * a, mixed + weight * b, curl + weight * c
        for index, total in enumerate((plain, mixed, curl)):
            store(sums, 3 * group + index, total)
