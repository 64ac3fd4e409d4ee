"""The facet stiffness of split cells, S = J Z F⁻¹ Zᵀ Jᵀ, applied in SIMD lanes.

Z gives all traction moments from the free ones, and F⁻¹ is stored as Uᵀ U. `element` is the
tuple (free, dependent, balance) of a `SplitElement`, with `balance` cut to the free moments.
"""

import numpy as np

from ..._kernels.jit import inlined, kernel
from ..._kernels.lanes import WIDTH, broadcast, load, store
from ..._kernels.packed import apply_inverse


@inlined
def _reduce(element: tuple, moments: np.ndarray, reduced: np.ndarray) -> None:
    """Set `reduced` to Zᵀ times the moments."""
    free, dependent, balance = element
    for i in range(len(free)):
        total = load(moments, free[i])
        for k in range(len(dependent)):
            total += broadcast(balance[k, i]) * load(moments, dependent[k])
        store(reduced, i, total)


@inlined
def _turn(
    maps: np.ndarray, group: int, m: int, strides: tuple, x: np.ndarray, y: np.ndarray
) -> None:
    """Set y = J x node by node with strides (m, 1), or y = Jᵀ x with (1, m)."""
    for a in range(m):
        # Written out, because a loop of length 1 to 3 costs more than its body.
        row, zero = group * m * m + a * strides[0], broadcast(0.0)
        first = load(maps, row)
        second = load(maps, row + strides[1]) if m > 1 else zero
        third = load(maps, row + 2 * strides[1]) if m > 2 else zero
        for node in range(0, len(x), m):
            total = first * load(x, node) + second * load(x, node + (m > 1))
            store(y, node + a, total + third * load(x, node + m - 1))


@kernel
def apply_stiffness(
    element: tuple,
    inverses: tuple,
    maps: np.ndarray,
    x: np.ndarray,
    read: np.ndarray,
    y: np.ndarray,
    write: np.ndarray,
    work: np.ndarray,
) -> None:
    """Add S x[read] to y[write]. `work` is (4, dofs) lanes.

    `inverses` is U in double and in single precision, one of them empty. Taking both means that
    a large mesh needs no kernel that a small one has not compiled.
    """
    double, single = inverses
    free, dependent, balance = element
    m, nodes = x.shape[1], read.shape[1]
    physical, pulled, given, found = work[0], work[1], work[2], work[3]
    flat, source, target = physical.ravel(), x.ravel(), y.ravel()
    for group in range(len(maps)):
        first = group * WIDTH
        used = min(WIDTH, len(read) - first)
        # Unsigned indices spare the check for negative ones, and a tuple's loop is unrolled.
        for lane in range(used):
            for node in range(nodes):
                place, row = node * m * WIDTH + lane, read[np.uint64(first + lane), node] * m
                for a in (0, 1, 2):
                    if a < m:
                        flat[np.uint64(place + a * WIDTH)] = source[np.uint64(row + a)]
        _turn(maps, group, m, (1, m), physical, pulled)
        _reduce(element, pulled, given)
        if len(single):
            apply_inverse(single, group, len(free), given, found)
        else:
            apply_inverse(double, group, len(free), given, found)
        for i in range(len(free)):
            store(pulled, free[i], load(found, i))
        for k in range(len(dependent)):
            total = broadcast(0.0)
            for i in range(len(free)):
                total += broadcast(balance[k, i]) * load(found, i)
            store(pulled, dependent[k], total)
        _turn(maps, group, m, (m, 1), pulled, physical)
        for lane in range(used):
            for node in range(nodes):
                place, row = node * m * WIDTH + lane, write[np.uint64(first + lane), node] * m
                for a in (0, 1, 2):
                    if a < m:
                        target[np.uint64(row + a)] += flat[np.uint64(place + a * WIDTH)]


@kernel
def stiffness_blocks(
    element: tuple,
    inverses: np.ndarray,
    maps: np.ndarray,
    m: int,
    blocks: np.ndarray,
    work: np.ndarray,
) -> None:
    """Fill (cells, k, size, size) diagonal blocks of S. `work` is (2 × dofs + 1, free) lanes."""
    free, dependent, balance = element
    n, dofs, size = len(free), len(free) + len(dependent), blocks.shape[2]
    turned, entry = dofs * n, work[2 * dofs]
    # U is triangular, so a node's columns are zero above this row.
    first = np.empty(dofs, dtype=np.int64)
    for j in range(dofs):
        first[free[j] if j < n else dependent[j - n]] = j if j < n else 0
    for node in range(0, dofs, m):
        for a in range(2 * m):
            first[node + a % m] = first[node] = min(first[node], first[node + a % m])
    for group in range(len(inverses)):
        # The columns of U Zᵀ, then those of U Zᵀ Jᵀ.
        for i in range(n):
            row = group * (n * (n + 1) // 2) + i * (i + 1) // 2
            for j in range(n):
                store(work, free[j] * n + i, load(inverses, row + j) if j <= i else broadcast(0.0))
            for k in range(len(dependent)):
                total = broadcast(0.0)
                for j in range(i + 1):
                    total += broadcast(balance[k, j]) * load(inverses, row + j)
                store(work, dependent[k] * n + i, total)
        for node in range(0, dofs, m):
            for a in range(m):
                for i in range(first[node], n):
                    total = broadcast(0.0)
                    for b in range(m):
                        total += load(maps, (group * m + a) * m + b) * load(
                            work, (node + b) * n + i
                        )
                    store(work, turned + (node + a) * n + i, total)
        for block in range(blocks.shape[1]):
            for p in range(size):
                for q in range(p + 1):
                    left, right = turned + (block * size + p) * n, turned + (block * size + q) * n
                    start = max(first[block * size + p], first[block * size + q])
                    even = odd = broadcast(0.0)
                    for i in range(start + (n - start) % 2, n, 2):
                        even += load(work, left + i) * load(work, right + i)
                        odd += load(work, left + i + 1) * load(work, right + i + 1)
                    if (n - start) % 2:
                        odd += load(work, left + start) * load(work, right + start)
                    store(entry, 0, even + odd)
                    for lane in range(min(WIDTH, len(blocks) - group * WIDTH)):
                        cell = group * WIDTH + lane
                        blocks[cell, block, p, q] = blocks[cell, block, q, p] = entry[0, lane]


@kernel
def subtract_update(
    factors: tuple,
    cells: np.ndarray,
    x: np.ndarray,
    read: np.ndarray,
    y: np.ndarray,
    write: np.ndarray,
) -> None:
    """Subtract (F Vᵀ + V Fᵀ) x[read] from y[write] on n cells, for (n, dofs, k) F and V."""
    (left, right), m = factors, x.shape[1]
    for row in range(len(cells)):
        for k in range(left.shape[2]):
            on_left = on_right = 0.0
            for a in range(m):
                for node in range(read.shape[1]):
                    moved = x[read[cells[row], node], a]
                    on_left += left[row, node * m + a, k] * moved
                    on_right += right[row, node * m + a, k] * moved
            for a in range(m):
                for node in range(read.shape[1]):
                    i = node * m + a
                    change = left[row, i, k] * on_right + right[row, i, k] * on_left
                    y[write[cells[row], node], a] -= change


@kernel
def subtract_update_blocks(factors: tuple, rows: np.ndarray, blocks: np.ndarray) -> None:
    """Subtract F Vᵀ + V Fᵀ from (n, parts, size, size) diagonal blocks. A row of -1 has none."""
    (left, right), size = factors, blocks.shape[2]
    for cell in range(len(rows)):
        row = rows[cell]
        for k in range(left.shape[2] if row >= 0 else 0):
            for part in range(blocks.shape[1]):
                for i in range(size):
                    one, other = left[row, part * size + i, k], right[row, part * size + i, k]
                    for j in range(size):
                        j_all = np.uint64(part * size + j)
                        change = one * right[row, j_all, k] + other * left[row, j_all, k]
                        blocks[cell, part, i, j] -= change
