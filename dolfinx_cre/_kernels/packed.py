"""Many small symmetric positive definite matrices, factorised side by side in SIMD lanes.

A matrix is packed: its lower triangle, row by row, so that row i starts at i (i + 1) / 2.
"""

from typing import Any

import numpy as np

from .jit import kernel, routine
from .lanes import (
    WIDTH,
    broadcast,
    empty_lanes,
    from_lanes,
    inverse_root,
    load,
    prefetch,
    store,
    to_lanes,
)


def pack(matrices: np.ndarray) -> np.ndarray:
    """Pack (..., n, n) symmetric matrices into (..., n (n + 1) / 2) lower triangles."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def pair_tables(products: np.ndarray) -> np.ndarray:
    """Pack (s, t, ...) products into (..., pairs), for a packed symmetric matrix to weigh."""
    s, t = np.tril_indices(len(products))
    both = products[s, t] + products[t, s]
    both[s == t] /= 2
    return np.ascontiguousarray(np.moveaxis(both, 0, -1))


@routine
def contract(table: np.ndarray, weights: np.ndarray, matrix: np.ndarray) -> None:
    """Set matrix[e] = Σ_k table[e, k] weights[k], six entries at a time to hide latency."""
    entries, terms = table.shape
    for start in range(0, entries if entries >= 6 else 0, 6):
        e = min(start, entries - 6)
        s0 = s1 = s2 = s3 = s4 = s5 = broadcast(0.0)
        rows = table[e:]
        for k in range(terms):
            weight = load(weights, k)
            s0, s1 = s0 + broadcast(rows[0, k]) * weight, s1 + broadcast(rows[1, k]) * weight
            s2, s3 = s2 + broadcast(rows[2, k]) * weight, s3 + broadcast(rows[3, k]) * weight
            s4, s5 = s4 + broadcast(rows[4, k]) * weight, s5 + broadcast(rows[5, k]) * weight
        for offset, total in enumerate((s0, s1, s2, s3, s4, s5)):
            store(matrix, e + offset, total)
    for e in range(entries if entries < 6 else 0):
        s0 = broadcast(0.0)
        for k in range(terms):
            s0 += broadcast(table[e, k]) * load(weights, k)
        store(matrix, e, s0)


@routine
def _finish_pair(matrix: np.ndarray, place: int, first: Any, second: Any, pivots: tuple) -> None:
    first *= pivots[0]
    store(matrix, place, first)
    store(matrix, place + 1, (second - first * pivots[1]) * pivots[2])


@routine
def _factorise(matrix: np.ndarray, n: int) -> None:
    """Replace a packed matrix by its Cholesky factor, with reciprocals on the diagonal.

    A pivot that round-off has eaten is raised to a small positive number, which solves a
    slightly stiffer system instead of giving NaN.
    """
    for first in range(0, n, 4):
        done = first if first + 4 <= n else 0
        r0 = first * (first + 1) // 2
        r1 = r0 + first + 1
        r2 = r1 + first + 2
        r3 = r2 + first + 3
        for j in range(0, done, 2):  # a tile of four rows by two columns stays in registers
            rj = j * (j + 1) // 2
            rk = rj + j + 1
            s0, s1 = load(matrix, r0 + j), load(matrix, r1 + j)
            s2, s3 = load(matrix, r2 + j), load(matrix, r3 + j)
            t0, t1 = load(matrix, r0 + j + 1), load(matrix, r1 + j + 1)
            t2, t3 = load(matrix, r2 + j + 1), load(matrix, r3 + j + 1)
            for k in range(j):
                u, v = load(matrix, rj + k), load(matrix, rk + k)
                a0, a1 = load(matrix, r0 + k), load(matrix, r1 + k)
                a2, a3 = load(matrix, r2 + k), load(matrix, r3 + k)
                s0, s1, s2, s3 = s0 - a0 * u, s1 - a1 * u, s2 - a2 * u, s3 - a3 * u
                t0, t1, t2, t3 = t0 - a0 * v, t1 - a1 * v, t2 - a2 * v, t3 - a3 * v
            pivots = load(matrix, rj + j), load(matrix, rk + j), load(matrix, rk + j + 1)
            _finish_pair(matrix, r0 + j, s0, t0, pivots)
            _finish_pair(matrix, r1 + j, s1, t1, pivots)
            _finish_pair(matrix, r2 + j, s2, t2, pivots)
            _finish_pair(matrix, r3 + j, s3, t3, pivots)
        for i in range(first, min(first + 4, n)):
            ri = i * (i + 1) // 2
            for j in range(done, i + 1):
                rj = j * (j + 1) // 2
                original = load(matrix, ri + j)
                s0 = original
                for k in range(j):
                    s0 -= load(matrix, ri + k) * load(matrix, rj + k)
                if j < i:
                    store(matrix, ri + j, s0 * load(matrix, rj + j))
                else:
                    store(matrix, ri + j, inverse_root(s0, original * broadcast(1e-15)))


@routine
def _invert_corner(factor: np.ndarray, n: int, skip: int, inverse: np.ndarray) -> None:
    """Invert the block of a Cholesky factor that starts at row and column `skip`."""
    for i in range(n - skip):
        source = (i + skip) * (i + skip + 1) // 2 + skip
        row = i * (i + 1) // 2
        pivot = load(factor, source + i)
        for j in range(0, i, 2):  # two columns at a time, to hide latency
            above = j * (j + 1) // 2 + j
            first, second = load(factor, source + j) * load(inverse, above), broadcast(0.0)
            for k in range(j + 1, i):
                above += k
                entry = load(factor, source + k)
                first += entry * load(inverse, above)
                second += entry * load(inverse, above + 1)
            store(inverse, row + j, broadcast(0.0) - first * pivot)
            store(inverse, row + j + 1, broadcast(0.0) - second * pivot)
        store(inverse, row + i, pivot)


@routine
def apply_inverse(inverses: np.ndarray, group: int, n: int, x: np.ndarray, y: np.ndarray) -> None:
    """Set y = Uᵀ U x for the inverse factors U of one group, reading U from memory once."""
    size = n * (n + 1) // 2
    row = group * size
    if n % 2:
        store(y, 0, load(inverses, row) * load(inverses, row) * load(x, 0))
        row += 1
    for i in range(n % 2, n, 2):  # two rows at a time, to hide latency
        below = row + i + 1
        last = load(inverses, below + i + 1)
        first, second = broadcast(0.0), last * load(x, i + 1)
        for j in range(i + 1):
            first += load(inverses, row + j) * load(x, j)
            second += load(inverses, below + j) * load(x, j)
        store(y, i, broadcast(0.0))
        store(y, i + 1, last * second)
        for j in range(i + 1):
            # The next group's U arrives while this one's keeps the processor busy.
            prefetch(inverses, row + size + 2 * j)
            prefetch(inverses, row + size + 2 * j + 1)
            total = load(y, j) + load(inverses, row + j) * first
            store(y, j, total + load(inverses, below + j) * second)
        row = below + i + 2


@kernel
def _solve_groups(table: np.ndarray, weights: np.ndarray, x: np.ndarray, work: np.ndarray) -> None:
    n = x.shape[1]
    for group in range(len(x)):
        contract(table, weights[group], work)
        _factorise(work, n)
        base = group * n
        for i in range(n):
            row = i * (i + 1) // 2
            total = load(x, base + i)
            for j in range(i):
                total -= load(work, row + j) * load(x, base + j)
            store(x, base + i, total * load(work, row + i))
        for i in range(n - 1, -1, -1):
            row = i * (i + 1) // 2
            value = load(x, base + i) * load(work, row + i)
            store(x, base + i, value)
            for j in range(i):
                store(x, base + j, load(x, base + j) - load(work, row + j) * value)


def solve_combinations(table: np.ndarray, weights: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Solve (Σ_k weights[c, k] table[:, k]) x = loads[c] for every c.

    Args:
        table: (packed entries, terms), the reference matrices.
        weights: lanes of (count, terms).
        loads: (count, n).
    """
    solutions = to_lanes(loads)
    _solve_groups(table, weights, solutions, empty_lanes(len(table)))
    return from_lanes(solutions, len(loads))


@kernel
def _invert_combinations(
    table: np.ndarray, weights: np.ndarray, n: int, skip: int, out: np.ndarray, work: np.ndarray
) -> None:
    for group in range(len(out)):
        contract(table, weights[group], work)
        _factorise(work, n)
        _invert_corner(work, n, skip, out[group])


def invert_combinations(table: np.ndarray, weights: np.ndarray, n: int, skip: int) -> np.ndarray:
    """Give lanes of the inverse Cholesky factors of table @ weights, from row `skip` on."""
    inverses = empty_lanes(len(weights), (n - skip) * (n - skip + 1) // 2)
    _invert_combinations(table, weights, n, skip, inverses, empty_lanes(len(table)))
    return inverses


@kernel
def apply_inverses(inverses: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Set y = Uᵀ U x for the inverse factors U of all groups. All three are lanes."""
    for group in range(len(x)):
        apply_inverse(inverses, group, x.shape[1], x[group], y[group])


@kernel
def _invert_blocks(blocks: np.ndarray, count: int, n: int, work: np.ndarray) -> None:
    """Replace each group of `WIDTH` packed blocks by the lanes of their inverse factors."""
    for group in range(len(blocks) // WIDTH):
        for lane in range(WIDTH):
            block = min(group * WIDTH + lane, count - 1)
            for e in range(blocks.shape[1]):
                work[e, lane] = blocks[block, e]
        _factorise(work, n)
        _invert_corner(work, n, n - n, blocks[group * WIDTH :])


@kernel
def _solve_blocks(inverses: np.ndarray, x: np.ndarray, y: np.ndarray, work: np.ndarray) -> None:
    count, n = x.shape
    given, found = work[0], work[1]
    for group in range(len(inverses)):
        first = group * WIDTH
        used = min(WIDTH, count - first)
        for lane in range(used):
            for i in range(n):
                given[i, lane] = x[first + lane, i]
        apply_inverse(inverses, group, n, given, found)
        for lane in range(used):
            for i in range(n):
                y[first + lane, i] = found[i, lane]


class BlockInverse:
    """The inverse of a block-diagonal matrix with blocks of size n. Fill `blocks`, then `invert`.

    Attributes:
        blocks: (count, packed entries), zero at first.
    """

    def __init__(self, count: int, n: int) -> None:
        self._storage = empty_lanes(-(-count // WIDTH), n * (n + 1) // 2)
        self._storage[:] = 0
        self.blocks = self._storage.reshape(-1, self._storage.shape[1])[:count]
        self._work = empty_lanes(2, n)
        self._work[:] = 0

    def invert(self, held: np.ndarray) -> None:
        """Invert the first blocks in place. Their (count, n) held dofs keep only the diagonal."""
        count, n = held.shape
        (some,), (row, column) = np.nonzero(held.any(axis=1)), np.tril_indices(n)
        self.blocks[some] *= ~(held[some][:, row] | held[some][:, column]) | (row == column)
        self._storage = self._storage[: -(-count // WIDTH)]
        entries = self._storage.shape[1]
        _invert_blocks(self._storage.reshape(-1, entries), count, n, empty_lanes(entries))

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Set y to the inverse times x, both (blocks, n)."""
        _solve_blocks(self._storage, x, y, self._work)
