"""A two-level preconditioner for a high-degree space, which copes with slivers.

It is the sum of a smoother and of two exact solves P (Pᵀ A P)⁻¹ Pᵀ: in a coarse space, and on the
dofs of badly shaped cells.
"""

import functools
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import scipy.sparse
from dolfinx import fem, mesh
from petsc4py import PETSc

from .. import _compat
from .._errors import UnsupportedError
from .._mesh.transfer import flagged_anywhere, global_numbers
from .._solvers import petsc

# Maps a residual to a correction, both as owned values.
Correction = Callable[[np.ndarray], np.ndarray]

# Point smoothing fails on cells whose Jacobian is worse conditioned than this.
_WORST_SMOOTHED_SHAPE = 12.0


def times(A: PETSc.Mat, x: np.ndarray, transpose: bool = False) -> np.ndarray:
    """A x or Aᵀ x, from and to the owned values."""
    source, target = A.createVecs()[:: -1 if transpose else 1]
    source.array[:] = x
    (A.multTranspose if transpose else A.mult)(source, target)
    product = target.array.copy()
    source.destroy()
    target.destroy()
    return product


def exact_inverse(A: PETSc.Mat, cleanup: ExitStack) -> Correction:
    """r ↦ A⁻¹ r, by a Cholesky factorisation."""
    comm = A.comm.tompi4py()
    if _compat.direct_solver(comm) is None:
        # PETSc's own factorisation is serial, so every rank makes the whole of it.
        whole, owned = A.getRedundantMatrix(comm.size, PETSc.COMM_SELF), slice(*A.owner_range)
        cleanup.callback(whole.destroy)
        solve = exact_inverse(whole, cleanup)
        return lambda residual: solve(np.concatenate(comm.allgather(residual)))[owned]
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    try:
        ksp = petsc.cholesky(A)
    except UnsupportedError as error:
        raise UnsupportedError(
            f"{A.size[0]:,} unknowns of the richer problem could not be factorised. If memory ran "
            "out, lower extra_degree or refinements."
        ) from error
    cleanup.callback(ksp.destroy)
    return _as_correction(ksp.getPC(), A, cleanup)


def smoother(A: PETSc.Mat, cleanup: ExitStack) -> Correction:
    """Sweep once each way with Gauss–Seidel, on each rank."""
    pc = PETSc.PC().create(A.comm)
    pc.setOperators(A)
    pc.setType("sor")
    return _as_correction(pc, A, cleanup)


def _as_correction(pc: PETSc.PC, A: PETSc.Mat, cleanup: ExitStack) -> Correction:
    vectors = A.createVecs()
    for each in (pc, *vectors):
        cleanup.callback(each.destroy)
    return functools.partial(petsc.apply_to_array, pc.apply, vectors)


def coarse_correction(
    A: PETSc.Mat, W: fem.FunctionSpace, held: np.ndarray, cleanup: ExitStack
) -> Correction:
    """Solve exactly in the space of the geometry's degree, the least with every rigid mode."""
    msh, fine = W.mesh, W.element.basix_element
    degree = min(_compat.geometry_element(msh).degree, fine.degree)
    C = fem.functionspace(msh, ("Lagrange", degree))
    # (fine nodes per cell, coarse nodes per cell)
    weights = C.element.basix_element.tabulate(0, fine.points)[0, :, :, 0]
    weights[np.abs(weights) < 1e-12] = 0

    owned, size = W.dofmap.index_map.size_local, W.dofmap.index_map_bs
    # One cell for each owned node, and the node's place in it
    first = np.unique(W.dofmap.list, return_index=True)[1][:owned]
    cells, places = np.divmod(first, len(weights))
    coarse_nodes = C.dofmap.index_map
    columns = global_numbers(coarse_nodes, C.dofmap.list[cells])
    rows = np.repeat(np.arange(owned), weights.shape[1])
    nodal = scipy.sparse.coo_array(
        (weights[places].ravel(), (rows, columns.ravel())), shape=(owned, coarse_nodes.size_global)
    )
    prolongation = scipy.sparse.kron(nodal, scipy.sparse.identity(size), format="csr")
    prolongation.eliminate_zeros()
    # These zeros stay stored, so that Pᵀ A P has its whole diagonal: inserting entries is slow.
    prolongation.data[np.repeat(held, np.diff(prolongation.indptr))] = 0
    prolongation.sort_indices()
    indptr, indices = (i.astype(PETSc.IntType) for i in (prolongation.indptr, prolongation.indices))
    P = PETSc.Mat().createAIJ(
        ((owned * size, None), (coarse_nodes.size_local * size, None)),
        csr=(indptr, indices, prolongation.data.astype(np.float64)),
        comm=msh.comm,
    )
    coarse = A.ptap(P)
    cleanup.callback(P.destroy)
    cleanup.callback(coarse.destroy)
    # Supports may leave nothing of a coarse function.
    diagonal = coarse.getDiagonal()
    cleanup.callback(diagonal.destroy)
    diagonal.array[diagonal.array == 0] = 1
    coarse.setDiagonal(diagonal)
    solve = exact_inverse(coarse, cleanup)
    return lambda residual: times(P, solve(times(P, residual, transpose=True)))


def sliver_correction(A: PETSc.Mat, W: fem.FunctionSpace, cleanup: ExitStack) -> Correction:
    """Solve exactly for all the dofs of badly shaped cells."""
    nodes, size = W.dofmap.index_map, W.dofmap.index_map_bs
    flags = np.zeros((nodes.size_local + nodes.num_ghosts, size), dtype=bool)
    flags[W.dofmap.list[_shape_numbers(W.mesh) > _WORST_SMOOTHED_SHAPE]] = True
    dofs = np.flatnonzero(flagged_anywhere(nodes, flags)[: nodes.size_local])
    if W.mesh.comm.allreduce(len(dofs)) == 0:
        return np.zeros_like
    rows = (dofs + size * nodes.local_range[0]).astype(PETSc.IntType)
    index_set = PETSc.IS().createGeneral(rows, comm=A.comm)
    block = A.createSubMatrix(index_set, index_set)
    cleanup.callback(index_set.destroy)
    cleanup.callback(block.destroy)
    solve = exact_inverse(block, cleanup)

    def apply(residual: np.ndarray) -> np.ndarray:
        correction = np.zeros_like(residual)
        correction[dofs] = solve(residual[dofs])
        return correction

    return apply


def _shape_numbers(msh: mesh.Mesh) -> np.ndarray:
    """Give each cell's longest extent over its shortest, 1 for a regular cell: (cells,)."""
    vertices = msh.geometry.x[_compat.geometry_dofmap(msh)[:, : msh.ufl_cell().num_sub_entities(0)]]
    extents = np.linalg.svd(vertices - vertices.mean(axis=1, keepdims=True), compute_uv=False)
    return extents[:, 0] / extents[:, msh.topology.dim - 1]
