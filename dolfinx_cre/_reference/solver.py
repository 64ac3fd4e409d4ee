"""Solving the equation of the error, a(e, v) = R(v) or equation (22), on bodies that may float."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix, interpolation_matrix
from petsc4py import PETSc

from .. import _compat
from .._errors import InputError, UnsupportedError, refuse_anywhere
from .._runtime import phase, report, running
from .._solvers import petsc

# Factorisations see the diagonal raised by this share, so rigid modes need not be known.
_SHIFT = 1e-13
# Three-dimensional systems up to this size are factorised whole, like all two-dimensional ones.
_LARGEST_DIRECT = 20_000
_MAX_ITERATIONS = 300
# A system with more unknowns than this takes seconds, so its progress is shown from the start.
_LONG = 50_000
# The iteration stops once the last quarter of its steps adds less than this share of the energy.
_ENERGY_TOLERANCE = 1e-4

_INDEFINITE = (
    "The bilinear form is not positive definite, so it defines no energy norm. Check the signs of "
    "its terms and the material's constants."
)


def solve_for_error(
    a: ufl.Form, residual: list[ufl.Form], held: np.ndarray, solution_size: float
) -> fem.Function:
    """Solve a(e, v) = residual(v), with e = 0 on the supports.

    Args:
        a: A symmetric form, semi-definite of either sign.
        residual: Linear forms on the same space, to be added up.
        held: (nodes, components), true at the dofs on supports.
        solution_size: The largest value of uh, which sets the round-off in the residual.
    """
    W = a.arguments()[0].ufl_function_space()
    e, held = fem.Function(W), held[: W.dofmap.index_map.size_local].ravel()
    is_long = W.dofmap.index_map.size_global * W.dofmap.index_map_bs > _LONG
    # In parallel, `running` frees the PETSc objects that have been dropped by its end.
    with running(W.mesh.comm):
        with phase("reference assembly", is_long):
            vector, *others = (fem.assemble_vector(fem.form(form)) for form in residual)
            A = assemble_matrix(fem.form(a))
            A.assemble()
        for other in others:
            vector.array[:] += other.array
        vector.scatter_reverse(la.InsertMode.add)
        b = np.where(held, 0.0, vector.array[: len(held)])
        with phase("reference solve"):
            e.x.array[: len(b)] = _solve(W, A, b, held, solution_size)
        A.destroy()
    e.x.scatter_forward()
    return e


def _solve(
    W: fem.FunctionSpace, A: PETSc.Mat, b: np.ndarray, held: np.ndarray, solution_size: float
) -> np.ndarray:
    """Solve A x = b for the owned dofs of W, with x = 0 where they are held. A is overwritten."""
    comm, diagonal = W.mesh.comm, A.getDiagonal()
    sign = -1 if diagonal.sum() < 0 else 1
    _check_system(comm, A, sign * diagonal.array, b)
    # Without MUMPS, a pivot below 2e-14 counts as zero, whatever the units.
    unit = sign * comm.allreduce(np.abs(diagonal.array).min(initial=np.inf), MPI.MIN)
    A.scale(1 / unit)
    diagonal.scale(1 / unit)
    A.zeroRowsColumns(np.flatnonzero(held).astype(PETSc.IntType) + A.owner_range[0])
    shift = diagonal * _SHIFT
    A.setDiagonal(diagonal + shift)

    P, coarse = _coarse_level(A, W, held)
    b = _balanced(comm, b / unit, P, coarse, shift.array, solution_size)
    x = None
    if W.mesh.topology.dim == 3 and A.size[0] > _LARGEST_DIRECT:
        x = _ConjugateGradients(petsc.two_level(A, P, coarse), shift.array).solve(b)
    if x is None:
        x = _ConjugateGradients(_factorised(A), shift.array).solve(b)
    if x is None:
        raise UnsupportedError(
            "The richer problem is too ill-conditioned to solve. Look for degenerate cells, or "
            "lower extra_degree."
        )
    return x


def _check_system(comm: MPI.Comm, A: PETSc.Mat, diagonal: np.ndarray, b: np.ndarray) -> None:
    finite = np.isfinite(diagonal).all() and np.isfinite(b).all()
    message = "The forms give NaN or infinite values. Check their coefficients, and the cells."
    refuse_anywhere(comm, InputError, None if finite else message)
    refuse_anywhere(comm, UnsupportedError, None if np.all(diagonal > 0) else _INDEFINITE)
    probe, vectors = np.random.default_rng(comm.rank).standard_normal(len(b)), A.createVecs()
    product = petsc.apply_to_array(A.mult, vectors, probe)
    defect = product - petsc.apply_to_array(A.multTranspose, vectors, probe)
    if comm.allreduce(defect @ defect) > 1e-20 * comm.allreduce(product @ product):
        raise UnsupportedError(
            "The bilinear form is not symmetric, so it defines no energy norm. Only elasticity "
            "and diffusion are covered."
        )


def _factorised(A: PETSc.Mat) -> PETSc.KSP:
    """Make a solver whose preconditioner is the exact inverse of A."""
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    if _compat.direct_solver(A.comm.tompi4py()) is None:
        # PETSc's own factorisation is serial, so every rank makes the whole of it.
        ksp = PETSc.KSP().create(A.comm)
        ksp.setOperators(A)
        ksp.getPC().setType("redundant")
        return ksp
    try:
        return petsc.cholesky(A)
    except UnsupportedError as error:
        raise UnsupportedError(
            f"{A.size[0]:,} unknowns of the richer problem could not be factorised. If memory ran "
            "out, lower extra_degree or refinements."
        ) from error


def _coarse_level(
    A: PETSc.Mat, W: fem.FunctionSpace, held: np.ndarray
) -> tuple[PETSc.Mat, PETSc.KSP]:
    """Give the interpolation P from a coarse space to W, and an exact solver for Pᵀ A P.

    The coarse space has the geometry's degree, which is the least with every rigid mode.
    """
    degree = min(_compat.geometry_element(W.mesh).degree, W.ufl_element().degree)
    P = interpolation_matrix(fem.functionspace(W.mesh, ("Lagrange", degree, W.value_shape)), W)
    P.assemble()
    # DOLFINx stores every zero of a cell's block, which would make Pᵀ A P several times dearer.
    pointers, columns, weights = P.getValuesCSR()
    kept = np.flatnonzero(np.abs(weights) > 1e-12)
    csr = np.searchsorted(kept, pointers).astype(PETSc.IntType), columns[kept], weights[kept]
    P = PETSc.Mat().createAIJ(P.sizes, csr=csr, comm=A.comm)
    is_free = A.createVecLeft()
    is_free.array[:] = ~held
    P.diagonalScale(L=is_free)  # these zeros stay stored, so that Pᵀ A P has its whole diagonal
    coarse = A.ptap(P)
    # Supports may leave nothing of a coarse function.
    diagonal = coarse.getDiagonal()
    diagonal.array[diagonal.array == 0] = 1
    coarse.setDiagonal(diagonal)
    return P, _factorised(coarse)


def _balanced(
    comm: MPI.Comm,
    b: np.ndarray,
    P: PETSc.Mat,
    coarse: PETSc.KSP,
    shift: np.ndarray,
    solution_size: float,
) -> np.ndarray:
    """Remove what quadrature and round-off leave of `b` on free rigid modes, and refuse more.

    The shift of the diagonal carries all the load on a free mode, and next to none of the rest.
    """
    (forces, fine), motion = P.createVecs(), P.createVecRight()
    balanced = b
    for _ in range(3):
        # Applying the shift's own forces as the load again leaves out a slender body's soft modes.
        fine.array[:] = balanced
        for _ in range(4):
            P.multTranspose(fine, forces)
            coarse.getPC().apply(forces, motion)
            P.mult(motion, fine)
            fine.array[:] *= shift
        balanced = balanced - fine.array
    removed, total, whole_shift = comm.allreduce(
        np.array([np.abs(b - balanced).sum(), np.abs(b).sum(), shift.sum()])
    )
    if removed > 1e-3 * total + 10 * whole_shift * solution_size:
        raise UnsupportedError(
            "The loads are not in balance on a body that is free to move. Pins and line supports "
            "cannot carry a reaction: pass all the bcs, hold whole facets, or balance the loads."
        )
    return balanced


class _ConjugateGradients:
    """CG for a matrix without its shift, with the preconditioner of the shifted matrix's solver."""

    def __init__(self, shifted: PETSc.KSP, shift: np.ndarray) -> None:
        self._matrix, self._pc, self._shift = shifted.getOperators()[0], shifted.getPC(), shift
        self._vectors = self._matrix.createVecs()

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        y[:] = petsc.apply_to_array(self._matrix.mult, self._vectors, x) - self._shift * x

    def precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        y[:] = petsc.apply_to_array(self._pc.apply, self._vectors, x)

    def solve(self, b: np.ndarray) -> np.ndarray | None:
        """Iterate until the energy b · x stops growing, or give None if it does not.

        The energy is what is wanted, and on slivers the residual says little about it.
        """
        reasons, energies = PETSc.KSP.ConvergedReason, []
        x, load = self._matrix.createVecs()
        load.array[:] = b

        def has_converged(_: PETSc.KSP, step: int, natural_norm: float) -> int:
            report(f"iteration {step}")
            energies.append(energy := load.dot(x))
            if energy < 0:
                return reasons.DIVERGED_INDEFINITE_MAT
            growth = energy - energies[step - 1 - step // 4] if step else np.inf
            if growth < _ENERGY_TOLERANCE * energy or natural_norm**2 <= 1e-10 * energy:
                return reasons.CONVERGED_RTOL
            return reasons.DIVERGED_MAX_IT if step >= _MAX_ITERATIONS else reasons.ITERATING

        ksp = petsc.shell_solver(x.comm.tompi4py(), len(b), self.multiply, self.precondition)
        ksp.setConvergenceTest(has_converged)
        ksp.solve(load, x)
        reason = ksp.getConvergedReason()
        ksp.destroy()
        if reason in (reasons.DIVERGED_INDEFINITE_MAT, reasons.DIVERGED_INDEFINITE_PC):
            raise UnsupportedError(_INDEFINITE)
        return x.array.copy() if reason > 0 else None
