"""Proven lower bounds of the eigenvalues of a symmetric matrix of expressions."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._kernels.small import eigenpairs, extreme_eigenvalue
from .._runtime import batches
from .atoms import split_into_atoms
from .enclosure import Encloser, Pieces
from .graph import ONE, ZERO, Evaluator, Node, common_degree, total_of
from .identities import obeys
from .points import Region
from .subdivision import halve

_ROUND_OFF = 1e-12
_HIGHEST_DEGREE = 6


def _atoms(entries: Sequence[Node]) -> tuple[list[Node], Evaluator]:
    """Write a matrix as Σ a_k(x) M_k: give the scalars a_k, and the cellwise constant M_k."""
    split = split_into_atoms(entries) if len(entries) > 1 else {entries[0]: [ONE]}
    return list(split), Evaluator([factor for factors in split.values() for factor in factors])


def polynomial_below_eigenvalues(
    region: Region, entries: Sequence[Node], scaling: np.ndarray
) -> tuple[np.ndarray, int]:
    """Give a polynomial below Gᵀ A(x) G's least eigenvalue: (members, nodes) values, and degree.

    That eigenvalue is concave in A. So those of A's Bernstein coefficients are the coefficients of
    such a polynomial. It may be negative, or NaN, where A is far from a polynomial.
    """
    shape, size, (atoms, factors) = region.shape, scaling.shape[-1], _atoms(entries)
    own = common_degree(atoms)
    degree = _HIGHEST_DEGREE - shape.dim + 2 if own is None else min(max(own, 1), _HIGHEST_DEGREE)
    change, evaluate = shape.to_bernstein(degree), Evaluator(atoms)
    rough = [k for k, atom in enumerate(atoms) if atom.degree is None or atom.degree > degree]
    values = np.empty((region.count, len(change)))
    for batch in batches(
        region.count, 2**16 / len(change) / (4**shape.dim if rough else size**2), quiet=True
    ):
        shares = factors(region.points(batch, shape.centre[None]))
        shares = np.nan_to_num(shares).reshape(-1, len(atoms), size, size)
        shares = scaling[batch, None].swapaxes(2, 3) @ shares @ scaling[batch, None]
        with np.errstate(invalid="ignore"):
            nodal = evaluate(region.points(batch, shape.nodes(degree)[None]))
            hull = change @ nodal
            is_finite = np.isfinite(hull).all(axis=(1, 2))
            matrices = np.einsum(
                "cna,cast->cnst", np.where(is_finite[:, None, None], hull, 0), shares
            )
            least = extreme_eigenvalue(np.minimum, matrices)
            least -= _ROUND_OFF * np.abs(matrices).max(axis=(1, 2, 3))[:, None]
            for k in rough:
                miss = _distance(region, batch, atoms[k], nodal[..., k], degree)
                least -= (miss * np.abs(np.linalg.eigvalsh(shares[:, k])).max(axis=1))[:, None]
            values[batch] = np.linalg.solve(change, least.T).T
    return values, degree


def _distance(
    region: Region, batch: slice, atom: Node, nodal: np.ndarray, degree: int
) -> np.ndarray:
    """Bound how far an atom is from the polynomial with (n, nodes) values, on each of n members.

    Each small piece has its own interpolant, which misses by at most 1 + Lebesgue's constant times
    the best polynomial's miss.
    """
    shape = region.shape
    pieces = halve(shape, halve(shape, Pieces.whole(region, np.arange(batch.start, batch.stop))))
    points = pieces[: 4**shape.dim].local(shape, shape.nodes(degree))
    on_pieces, change = shape.basis(degree, points), shape.to_bernstein(degree)
    lebesgue = np.abs(change @ on_pieces).sum(axis=2).max()
    samples = Evaluator([atom])(region.points(batch, points.reshape(1, -1, shape.dim)))
    gaps = samples.reshape(len(nodal), *points.shape[:2]) - np.tensordot(nodal, on_pieces, (1, 2))
    best = Encloser(region, [atom])(pieces, snaps=False).distance_to_degree(degree)
    return (
        np.abs(gaps @ change.T).max(axis=2) + (1 + lebesgue) * best.reshape(len(nodal), -1)
    ).max(1)


def least_eigenvalues(
    region: Region, entries: Sequence[Node], scaling: np.ndarray | None = None
) -> np.ndarray:
    """Bound the least eigenvalue of Gᵀ A(x) G from below on each member; round-off counts as 0.

    Args:
        region: where A is defined.
        entries: A, row by row.
        scaling: G as (members, size, size). Without it, only the bound's sign is refined.
    """
    size, (atoms, factors) = math.isqrt(len(entries)), _atoms(entries)
    enclose = Encloser(region, atoms)
    least = np.empty(region.count)
    for batch in batches(region.count, 2**18 / len(atoms) / size**2 / 2**region.shape.dim):
        shares = factors(region.points(batch, region.shape.centre[None]))
        shares = shares.reshape(-1, len(atoms), size, size)
        if scaling is not None:
            shares = scaling[batch, None].swapaxes(2, 3) @ shares @ scaling[batch, None]
        least[batch] = _refine(region, enclose, batch, np.nan_to_num(shares), scaling is not None)
    return least


def _refine(
    region: Region, enclose: Encloser, batch: slice, shares: np.ndarray, scaled: bool
) -> np.ndarray:
    """Halve pieces until the proven least eigenvalue is near the one at their centres."""
    values, vectors = eigenpairs(shares)
    sizes = vectors * np.abs(values)[:, :, None] @ vectors.swapaxes(2, 3)
    least = np.full(len(shares), np.inf)
    waiting = [Pieces.whole(region, np.arange(batch.start, batch.stop))]
    while waiting:
        pieces = waiting.pop()
        if len(pieces) > 8192:
            waiting += [pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]]
            continue
        bounds, rows = enclose(pieces), pieces.members - batch.start
        known = np.isfinite(bounds.low + bounds.high).all(axis=1)
        low, high = (np.where(known[:, None], end, 0) for end in (bounds.low, bounds.high))
        lowest = np.einsum("ca,cast->cst", (high + low) / 2, shares[rows])
        lowest -= np.einsum("ca,cast->cst", (high - low) / 2, sizes[rows])
        proven = np.where(known, extreme_eigenvalue(np.minimum, lowest), -np.inf)
        noise = _ROUND_OFF * np.einsum("ca,cass->c", np.maximum(high, -low), sizes[rows])
        proven[(-noise <= proven) & (proven < 0)] = 0
        sampled = np.einsum("ca,cast->cst", np.nan_to_num(bounds.centre), shares[rows])
        sampled = extreme_eigenvalue(np.minimum, sampled)
        # A mere loss of sharpness earns fewer pieces than a missing proof.
        is_proven = proven > 0 if scaled else proven >= 0
        loose = (proven < 0.8 * sampled) & (sampled > -noise)
        loose &= pieces.fraction > np.where(is_proven, 1 / 16 if scaled else 1, 1 / 512)
        np.minimum.at(least, rows[~loose], proven[~loose])
        if loose.any():
            waiting.append(halve(region.shape, pieces[loose]))
    return least


def is_semidefinite(region: Region, entries: Sequence[Node]) -> np.ndarray:
    """Flag the members where a symmetric matrix, given row by row, is provably semidefinite."""
    size = math.isqrt(len(entries))
    matrix = [entries[i * size : (i + 1) * size] for i in range(size)]
    diagonal = entries[:: size + 1]
    if all(matrix[i][j] is ZERO for i in range(size) for j in range(i)):
        signs = [least_eigenvalues(region, [node]) >= 0 for node in dict.fromkeys(diagonal)]
        return np.logical_and.reduce(signs)
    proven = least_eigenvalues(region, entries) >= 0
    if not proven.all():
        # Intervals cannot prove an eigenvalue that is exactly zero, as of springs along a varying
        # direction. But such a matrix has rank one, and so the sign of its trace.
        is_rank_one = least_eigenvalues(region, [total_of(diagonal)]) >= 0
        for i, j in itertools.combinations(range(size), 2):
            minor = [matrix[i][i] * matrix[j][j], matrix[i][j] * matrix[j][i]]
            is_rank_one &= obeys(region, minor, np.array([[1.0, -1.0]]))
        proven |= is_rank_one & (size < 3 or _is_singular(region, matrix))
    return proven


def _is_singular(region: Region, matrix: list[Sequence[Node]]) -> np.ndarray:
    """Flag where a symmetric 3 × 3 matrix is singular, given that its principal minors vanish."""
    products = [
        matrix[0][0] * matrix[1][1] * matrix[2][2],
        matrix[0][1] * matrix[1][2] * matrix[2][0],
    ]
    return obeys(region, products, np.array([[1.0, -1.0]]))
