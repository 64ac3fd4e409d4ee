"""PETSc's block Cholesky factorisation, on one rank.

On many small independent problems, it takes about half the time of MUMPS.
"""

from contextlib import ExitStack

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..._solvers.petsc import apply_to_array


def _create_matrix(kind: str, pattern: scipy.sparse.csr_array, blocks: np.ndarray) -> PETSc.Mat:
    matrix = PETSc.Mat().create(PETSc.COMM_SELF)
    matrix.setSizes(pattern.shape[0] * blocks.shape[1], bsize=blocks.shape[1])
    matrix.setType(kind)
    indptr, indices = (x.astype(PETSc.IntType) for x in (pattern.indptr, pattern.indices))
    return matrix.setPreallocationCSR((indptr, indices, blocks))


def _nested_dissection(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """An order of the rows with little fill. PETSc does not reorder block matrices by itself."""
    with ExitStack() as cleanup:
        graph = _create_matrix("seqaij", pattern, np.ones((pattern.nnz, 1, 1)))
        cleanup.callback(graph.destroy)
        return graph.getOrdering("nd")[0].array.copy()


def solve_by_blocks(
    pattern: scipy.sparse.csr_array, blocks: np.ndarray, load: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Solve K x = load for the free dofs, with x = 0 at the held ones.

    Args:
        pattern: (n, n): where K has blocks.
        blocks: (m, m, entries of the pattern). K must be symmetric, and definite on the free dofs.
        load: (n, m).
        held: (n, m).
    """
    order = _nested_dissection(pattern)
    place = np.argsort(order).astype(np.int32)
    rows, columns = np.repeat(place, np.diff(pattern.indptr)), place[pattern.indices]
    (kept,) = np.nonzero(rows <= columns)
    upper = scipy.sparse.csr_array((kept, (rows[kept], columns[kept])), shape=pattern.shape)
    upper.sort_indices()
    values, diagonal = blocks.take(upper.data, axis=2), upper.indptr[:-1]

    # A unit diagonal, because PETSc's test for a zero pivot depends on the units.
    scale = ~held[order] / np.sqrt(values[:, :, diagonal].diagonal())
    values *= np.repeat(scale.T, np.diff(upper.indptr), axis=1)[:, None]
    values *= scale.T.take(upper.indices, axis=1)
    values = np.ascontiguousarray(np.moveaxis(values, 2, 0))  # block by block, as PETSc takes them
    values[diagonal] += held[order, :, None] * np.eye(len(blocks))

    with ExitStack() as cleanup:
        matrix = _create_matrix("seqsbaij", upper, values)
        factor = PETSc.PC().create(PETSc.COMM_SELF)
        cleanup.callback(matrix.destroy)
        cleanup.callback(factor.destroy)
        factor.setOperators(matrix)
        factor.setType("cholesky")
        factor.setFactorSolverType("petsc")
        solution = apply_to_array(factor.apply, matrix.createVecs(), scale * load[order])
    return (scale * solution)[place]
