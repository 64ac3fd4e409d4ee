"""Operations on very many, very small arrays, where NumPy spends its time between them."""

import numpy as np

from .jit import kernel, routine
from .lanes import WIDTH, broadcast, empty_lanes, inverse_root, load, reciprocal, store, with_sign

# Beyond this many entries, NumPy's own loops are faster.
_SHORT = 12
_MOST_SWEEPS = 30


def fold(operation: np.ufunc, values: np.ndarray, *axes: int) -> np.ndarray:
    """Do `operation.reduce` over some axes, several times faster if they are short."""
    for axis in sorted(axes, reverse=True):
        if not 1 < values.shape[axis] <= _SHORT:
            values = operation.reduce(values, axis)
            continue
        first, second, *rest = np.moveaxis(values, axis, 0)
        values = operation(first, second)
        for part in rest:
            operation(values, part, out=values)
    return values


@kernel
def _add_outer_products(weights: np.ndarray, samples: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(samples)):
        for i in range(samples.shape[2]):
            for j in range(i + 1):
                total = 0.0
                for q in range(len(weights)):
                    total += weights[q] * samples[n, q, i] * samples[n, q, j]
                out[n, i, j] = out[n, j, i] = total


def gram(weights: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Integrate f fᵀ by a rule's weights, from (n, points, k) samples to (n, k, k) matrices."""
    if samples.shape[2] > 4:
        return (samples * weights[:, None]).transpose(0, 2, 1) @ samples
    out = np.empty((len(samples), samples.shape[2], samples.shape[2]))
    _add_outer_products(np.array(weights), np.require(samples, np.float64, ["C", "W"]), out)
    return out


@kernel
def _turn(matrices: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(out)):
        a = matrices[n]
        for k in range(out.shape[1]):
            x, y = vectors[n, k, 0], vectors[n, k, 1]
            if len(a) == 2:
                out[n, k, 0], out[n, k, 1] = a[0, 0] * x + a[0, 1] * y, a[1, 0] * x + a[1, 1] * y
            else:
                for i in range(3):
                    out[n, k, i] = a[i, 0] * x + a[i, 1] * y + a[i, 2] * vectors[n, k, 2]


def turn(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply (n, k, d) vectors by their (n, d, d) matrices, for d = 2 or 3."""
    out = np.empty(vectors.shape)
    _turn(*(np.require(x, np.float64, ["C", "W"]) for x in (matrices, vectors)), out)
    return out


@routine
def _rotate(matrix: np.ndarray, vectors: np.ndarray, n: int, p: int, q: int) -> None:
    """Remove entry (p, q) of matrices whose entries are about 1, by a plane rotation."""
    one, tiny, off = broadcast(1.0), broadcast(1e-200), load(matrix, p * n + q)
    gap = (load(matrix, q * n + q) - load(matrix, p * n + p)) * broadcast(0.5)
    radius = reciprocal(inverse_root(gap * gap + off * off, tiny))
    tangent = off * reciprocal(gap + with_sign(radius, gap))
    cosine = inverse_root(one + tangent * tangent, tiny)
    sine = tangent * cosine
    for k in range(n):
        if k != p and k != q:
            left, right = load(matrix, k * n + p), load(matrix, k * n + q)
            for column, entry in (
                (p, cosine * left - sine * right),
                (q, sine * left + cosine * right),
            ):
                store(matrix, k * n + column, entry)
                store(matrix, column * n + k, entry)
    for k in range(0, len(vectors), n):
        left, right = load(vectors, k + p), load(vectors, k + q)
        store(vectors, k + p, cosine * left - sine * right)
        store(vectors, k + q, sine * left + cosine * right)
    store(matrix, p * n + p, load(matrix, p * n + p) - tangent * off)
    store(matrix, q * n + q, load(matrix, q * n + q) + tangent * off)
    store(matrix, p * n + q, broadcast(0.0))
    store(matrix, q * n + p, broadcast(0.0))


@kernel
def _diagonalise(
    matrices: np.ndarray, values: np.ndarray, vectors: np.ndarray, work: tuple
) -> None:
    """Find eigenpairs by Jacobi's method. `vectors` and their lanes in `work` may be empty."""
    (count, n), (matrix, turned, scales) = values.shape, work
    for first in range(0, count, WIDTH):
        for lane in range(WIDTH):
            member, scale = min(first + lane, count - 1), 1e-300
            for i in range(n):
                for j in range(i + 1):
                    scale = max(scale, abs(matrices[member, i, j]))
            scales[lane], factor = scale, 1 / scale
            for i in range(n):
                for j in range(i + 1):
                    entry = matrices[member, i, j] * factor
                    matrix[i * n + j, lane] = matrix[j * n + i, lane] = entry
        for i in range(len(turned)):
            store(turned, i, broadcast(1.0 * (i % (n + 1) == 0)))
        for _ in range(_MOST_SWEEPS):
            is_open = False
            for p in range(n):
                for q in range(p):
                    for lane in range(WIDTH):
                        is_open |= abs(matrix[p * n + q, lane]) > 1e-16
            if not is_open:
                break
            for p in range(n):
                for q in range(p):
                    _rotate(matrix, turned, n, p, q)
        for lane in range(min(WIDTH, count - first)):
            for i in range(n):
                values[first + lane, i] = matrix[i * (n + 1), lane] * scales[lane]
            for i in range(len(turned)):
                vectors[first + lane, i] = turned[i, lane]


def _eigenpairs(matrices: np.ndarray, with_vectors: bool) -> tuple[np.ndarray, np.ndarray]:
    n = matrices.shape[-1]
    flat = np.require(matrices, np.float64, ["C", "W"]).reshape(-1, n, n)
    values, vectors = np.empty((len(flat), n)), np.empty((len(flat), n * n * with_vectors))
    work = empty_lanes(n * n), empty_lanes(vectors.shape[1]), np.empty(WIDTH)
    _diagonalise(flat, values, vectors, work)
    # A NaN off the diagonal ends the sweeps before it can spread.
    if not np.isfinite(flat).all():
        values[~np.isfinite(flat).all(axis=(1, 2))] = np.nan
    return values.reshape(matrices.shape[:-1]), vectors


def eigenpairs(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the eigenvalues and eigenvectors of symmetric matrices, in no order."""
    values, vectors = _eigenpairs(matrices, True)
    return values, vectors.reshape(matrices.shape)


def extreme_eigenvalue(operation: np.ufunc, matrices: np.ndarray) -> np.ndarray:
    """Give the `np.minimum` or `np.maximum` eigenvalue of each (..., n, n) symmetric matrix."""
    return fold(operation, _eigenpairs(matrices, False)[0], matrices.ndim - 2)


@kernel
def _invert_factors(matrices: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    n = matrices.shape[1]
    for c in range(len(matrices)):
        for j in range(n):  # Gram and Schmidt's process, in the matrix's inner product
            for i in range(n):
                out[c, i, j] = i == j
            pivot = matrices[c, j, j] - shifts[c]
            for k in range(j):
                share = 0.0
                for i in range(k + 1):
                    share += matrices[c, j, i] * out[c, i, k]
                pivot -= share * share
                for i in range(k + 1):
                    out[c, i, j] -= share * out[c, i, k]
            scale = 1 / np.sqrt(pivot)
            for i in range(j + 1):
                out[c, i, j] *= scale


def inverse_roots(matrices: np.ndarray, shifts: np.ndarray | float = 0.0) -> np.ndarray:
    """Give upper triangular G with G Gᵀ = (A − shift I)⁻¹. It is finite if that is definite."""
    flat = np.require(matrices, np.float64, ["C", "W"]).reshape(-1, *matrices.shape[-2:])
    out = np.empty_like(flat)
    _invert_factors(flat, np.broadcast_to(shifts, matrices.shape[:-2]).flatten(), out)
    return out.reshape(matrices.shape)
