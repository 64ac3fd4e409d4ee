"""PETSc's solvers and matrices, for use inside `running`, which hides the user's options."""

import itertools
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .. import _compat
from .._errors import UnsupportedError, refuse_anywhere

# Sets its second array of owned entries from its first.
_Action = Callable[[np.ndarray, np.ndarray], None]
_MOST_INDICES = int(np.iinfo(PETSc.IntType).max)
_prefixes = (f"dolfinx_cre_{count}_" for count in itertools.count())


def require_indices(comm: MPI.Comm, unknowns: int, entries: int = 0) -> None:
    """Refuse more unknowns in all, or entries on a rank, than PETSc can count. Collective."""
    remedy, message = "a PETSc that was configured --with-64-bit-indices", None
    if unknowns > _MOST_INDICES:
        message = f"has {unknowns:,} unknowns"
    elif entries > _MOST_INDICES:
        message, remedy = f"has {entries:,} entries on one rank", f"more ranks, or {remedy}"
    if message:
        message = f"A system {message}, but this PETSc counts to {_MOST_INDICES:,}. Use {remedy}."
    refuse_anywhere(comm, UnsupportedError, message)


def _create(matrix: PETSc.Mat) -> PETSc.KSP:
    """Create a solver. Its prefix comes first, because inner solvers copy it when made."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(next(_prefixes))
    ksp.setOperators(matrix)
    return ksp


def _set_up(ksp: PETSc.KSP, options: dict[str, Any]) -> PETSc.KSP:
    """Set a solver up as CG with these options, which then leave the database again."""
    options = {"ksp_type": "cg", "ksp_norm_type": "natural"} | options
    database = PETSc.Options(ksp.getOptionsPrefix())
    for key, value in options.items():
        database[key] = value
    try:
        ksp.setFromOptions()
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
    finally:
        for key in options:
            del database[key]
    return ksp


def cholesky(matrix: PETSc.Mat, for_inertia: bool = False) -> PETSc.KSP:
    """Set up CG on a Cholesky factorisation; rank by rank if PETSc has no parallel one."""
    package = _compat.direct_solver(matrix.comm.tompi4py())
    if package is None:
        return _set_up(_create(matrix), {"pc_type": "bjacobi", "sub_pc_type": "cholesky"})
    options: dict[str, Any] = {"pc_type": "cholesky", "pc_factor_mat_solver_type": package}
    if package != "mumps":
        return _set_up(_create(matrix), options | {"pc_factor_mat_ordering_type": "nd"})
    # On a small planar graph, finding a nested dissection takes longer than factorising.
    rows, size = matrix.getSize()[0], matrix.getBlockSize()
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    if rows <= 50_000 * size and entries <= 10 * rows * size and "sbaij" not in matrix.getType():
        options["mat_mumps_icntl_7"] = 2
    if for_inertia:  # no ScaLAPACK root, which would hide its pivots; and count null pivots
        options |= {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}
    for spare_percent in (50, 400, 3000):  # MUMPS guesses its work space, often too little
        ksp = _set_up(_create(matrix), options | {"mat_mumps_icntl_14": spare_percent})
        if ksp.getPC().getFactorMatrix().getMumpsInfog(1) >= 0:
            return ksp
    raise UnsupportedError(
        "A sparse factorisation failed, for lack of memory or because the problem is singular to "
        "round-off. Use more ranks, or improve the worst cells and the contrast between materials."
    )


def algebraic_multigrid(matrix: PETSc.Mat, modes: np.ndarray, is_easy: bool) -> PETSc.KSP:
    """Set up CG with smoothed aggregation on the (owned dofs, k) rigid modes.

    An easy system gets larger aggregates, which halve the set-up for a few more iterations.
    """
    vectors: list[PETSc.Vec] = []
    for mode in modes.T:
        vector = matrix.createVecRight()
        vector.array[:] = mode
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        vectors.append(vector)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
    options: dict[str, Any] = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 1000}
    if is_easy:
        options |= {"pc_gamg_aggressive_square_graph": False, "pc_gamg_aggressive_mis_k": 3}
    return _set_up(_create(matrix), options)


def two_level(matrix: PETSc.Mat, interpolation: PETSc.Mat, coarse: PETSc.KSP) -> PETSc.KSP:
    """Set up CG with Gauss–Seidel smoothing around one step of a coarse preconditioner."""
    ksp = _create(matrix)
    pc = ksp.getPC()
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    pc.getMGCoarseSolve().setPC(coarse.getPC())
    options = {
        # Sweeps on separate ranks may diverge undamped. Chebyshev's damping doubles the cost.
        "mg_levels_ksp_type": "richardson" if matrix.comm.size == 1 else "chebyshev",
        "mg_levels_pc_type": "sor",
        "mg_levels_ksp_max_it": 1,
    }
    return _set_up(ksp, options)


def _entries(vector: PETSc.Vec) -> np.ndarray:
    """Give a locked vector's entries, marked writable so that Numba needs no new signature."""
    entries = vector.array_r
    interface = entries.__array_interface__ | {"data": (entries.ctypes.data, False)}
    return (
        np.asarray(SimpleNamespace(__array_interface__=interface)) if len(entries) else np.empty(0)
    )


def shell_solver(
    comm: MPI.Comm, num_owned: int, multiply: _Action, precondition: _Action
) -> PETSc.KSP:
    """Create CG from the actions of a matrix and its preconditioner. The caller destroys it."""
    shell = SimpleNamespace(
        mult=lambda _, x, y: multiply(_entries(x), y.array_w),
        apply=lambda _, x, y: precondition(_entries(x), y.array_w),
    )
    sizes = [(num_owned, comm.allreduce(num_owned))] * 2
    require_indices(comm, sizes[0][1])
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(PETSc.Mat().createPython(sizes, shell, comm=comm))
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(shell)
    return ksp


def apply_to_array(operation: Any, vectors: tuple[PETSc.Vec, ...], array: np.ndarray) -> np.ndarray:
    """Run operation(given, found) on an array of the owned entries."""
    given, found = vectors
    given.array[:] = array.ravel()
    operation(given, found)
    return found.array_r.reshape(array.shape).copy()


def symmetric_matrix(
    comm: MPI.Comm,
    sizes: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> PETSc.Mat:
    """Sum entries with global indices into a matrix of this local and global number of rows."""
    require_indices(comm, sizes[1], values.size)
    rows, columns = (x.astype(PETSc.IntType).ravel() for x in (rows, columns))
    matrix = _compat.matrix_from_entries(comm, sizes, rows, columns, values.ravel())
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def block_matrix(
    comm: MPI.Comm,
    num_owned: int,
    size: int,
    most_in_row: int,
    parts: Iterable[tuple[np.ndarray, np.ndarray]],
) -> PETSc.Mat:
    """Assemble a positive definite matrix of dense blocks, to be factorised.

    Args:
        comm: the communicator.
        num_owned, size: this rank's number of block rows, and their size.
        most_in_row: the most blocks in a row.
        parts: each has (n, k) global block numbers, of which -1 is left out, and n matrices to add.
    """
    count = comm.allreduce(num_owned)
    require_indices(comm, count * size, num_owned * most_in_row * size**2)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(num_owned * size, count * size)] * 2, size)
    # MUMPS takes one triangle, and orders it block by block.
    is_halved = _compat.direct_solver(comm) == "mumps"
    matrix.setType("sbaij" if is_halved else "aij")
    scale = 1 if is_halved else size
    widths = min(most_in_row, num_owned), min(most_in_row, count - num_owned)
    matrix.setPreallocationNNZ(tuple(width * scale for width in widths))
    if is_halved:
        matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    for numbers, values in parts:
        flat = values.reshape(len(values), -1)
        matrix.setValuesBlockedRCV(numbers, numbers, flat, PETSc.InsertMode.ADD_VALUES)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def proven_least_eigenvalue(matrix: PETSc.Mat, weights: PETSc.Mat) -> float | None:
    """Find a σ > 0 for which matrix - σ weights has no negative pivot, or give None."""
    if _compat.direct_solver(matrix.comm.tompi4py()) is None:
        return None
    factor, (x, y) = cholesky(matrix).getPC(), matrix.createVecs()
    x.set(1)
    for _ in range(10):
        weights.mult(x, y)
        factor.apply(y, x)
        guess = 1 / x.normalize()
    for share in 0.8 / 4 ** np.arange(8):
        shifted = matrix.copy()
        shifted.axpy(-share * guess, weights)
        negative, zero, _ = (
            cholesky(shifted, for_inertia=True).getPC().getFactorMatrix().getInertia()
        )
        if negative == zero == 0 and guess > 0:
            return float(share * guess)
    return None
