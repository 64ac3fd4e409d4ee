"""Solving the equation of the error, a(e, v) = R(v) or equation (22), on bodies that may float."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from .._errors import InputError, UnsupportedError, refuse_anywhere
from .._runtime import phase, report, running
from .preconditioner import (
    Correction,
    coarse_correction,
    exact_inverse,
    sliver_correction,
    smoother,
    times,
)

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
    comm, e = W.mesh.comm, fem.Function(W)
    held = held[: W.dofmap.index_map.size_local].ravel()
    is_long = W.dofmap.index_map.size_global * W.dofmap.index_map_bs > _LONG
    with phase("reference assembly", is_long):
        vector, *others = (fem.assemble_vector(fem.form(form)) for form in residual)
    for other in others:
        vector.array[:] += other.array
    vector.scatter_reverse(la.InsertMode.add)
    b = np.where(held, 0.0, vector.array[: len(held)])

    # PETSc objects are destroyed here and now, since the garbage collector is not collective.
    with running(comm), ExitStack() as cleanup:
        with phase("reference assembly"):
            A = assemble_matrix(fem.form(a))
            cleanup.callback(A.destroy)
            A.assemble()
        cleanup.enter_context(phase("reference solve"))
        diagonal = A.getDiagonal()
        cleanup.callback(diagonal.destroy)
        sign = -1 if diagonal.sum() < 0 else 1
        _check_system(comm, A, sign * diagonal.array, b)
        # Without MUMPS, a pivot below 2e-14 counts as zero, whatever the units.
        unit = sign * comm.allreduce(np.abs(diagonal.array).min(initial=np.inf), MPI.MIN)
        A.scale(1 / unit)
        diagonal.scale(1 / unit)
        b = b / unit
        A.zeroRowsColumns(np.flatnonzero(held).astype(PETSc.IntType) + A.owner_range[0])
        shift = _SHIFT * diagonal.array
        diagonal.array[:] += shift
        A.setDiagonal(diagonal)

        coarse = coarse_correction(A, W, held, cleanup)
        b = _balanced(comm, b, coarse, shift, solution_size)
        x = None
        if W.mesh.topology.dim == 3 and A.size[0] > _LARGEST_DIRECT:
            smooth, slivers = smoother(A, cleanup), sliver_correction(A, W, cleanup)
            x = _conjugate_gradients(A, shift, b, lambda r: coarse(r) + smooth(r) + slivers(r))
        if x is None:
            x = _conjugate_gradients(A, shift, b, exact_inverse(A, cleanup))
    if x is None:
        raise UnsupportedError(
            "The richer problem is too ill-conditioned to solve. Look for degenerate cells, or "
            "lower extra_degree."
        )
    e.x.array[: len(x)] = x
    e.x.scatter_forward()
    return e


def _check_system(comm: MPI.Comm, A: PETSc.Mat, diagonal: np.ndarray, b: np.ndarray) -> None:
    finite = np.isfinite(diagonal).all() and np.isfinite(b).all()
    message = "The forms give NaN or infinite values. Check their coefficients, and the cells."
    refuse_anywhere(comm, InputError, None if finite else message)
    refuse_anywhere(comm, UnsupportedError, None if np.all(diagonal > 0) else _INDEFINITE)
    probe = np.random.default_rng(comm.rank).standard_normal(len(b))
    product = times(A, probe)
    defect = product - times(A, probe, transpose=True)
    if comm.allreduce(defect @ defect) > 1e-20 * comm.allreduce(product @ product):
        raise UnsupportedError(
            "The bilinear form is not symmetric, so it defines no energy norm. Only elasticity "
            "and diffusion are covered."
        )


def _balanced(
    comm: MPI.Comm, b: np.ndarray, coarse: Correction, shift: np.ndarray, solution_size: float
) -> np.ndarray:
    """Remove what quadrature and round-off leave of `b` on free rigid modes, and refuse more.

    The shift acts as very weak springs, which carry all the load on a free mode and next to none
    of the rest.
    """
    balanced = b
    for _ in range(3):
        # Loading the springs again with their own forces leaves out a slender body's soft modes.
        on_springs = balanced
        for _ in range(4):
            on_springs = shift * coarse(on_springs)
        balanced = balanced - on_springs
    removed, total, springs = comm.allreduce(
        np.array([np.abs(b - balanced).sum(), np.abs(b).sum(), shift.sum()])
    )
    if removed > 1e-3 * total + 10 * springs * solution_size:
        raise UnsupportedError(
            "The loads are not in balance on a body that is free to move. Pins and line supports "
            "cannot carry a reaction: pass all the bcs, hold whole facets, or balance the loads."
        )
    return balanced


class _Shell:
    """A function of the owned values, as PETSc calls a matrix or a preconditioner in Python."""

    def __init__(self, function: Correction) -> None:
        self._function = function

    def mult(self, _: object, given: PETSc.Vec, found: PETSc.Vec) -> None:
        found.array[:] = self._function(given.array_r)

    apply = mult


def _conjugate_gradients(
    A: PETSc.Mat, shift: np.ndarray, b: np.ndarray, precondition: Correction
) -> np.ndarray | None:
    """Solve (A - shift) x = b until the energy b · x stops growing, or give None if it does not.

    The energy is what is wanted, and on slivers the residual says little about it.
    """
    reasons, energies = PETSc.KSP.ConvergedReason, []

    def has_converged(_: PETSc.KSP, step: int, natural_norm: float) -> int:
        report(f"iteration {step}")
        energies.append(energy := load.dot(x))
        if energy < 0:
            return reasons.DIVERGED_INDEFINITE_MAT
        is_flat = step > 0 and energy - energies[step - 1 - step // 4] < _ENERGY_TOLERANCE * energy
        if is_flat or natural_norm**2 <= 1e-10 * energy:
            return reasons.CONVERGED_RTOL
        return reasons.DIVERGED_MAX_IT if step >= _MAX_ITERATIONS else reasons.ITERATING

    with ExitStack() as cleanup:
        x, load = A.createVecs()
        stiffness = _Shell(lambda values: times(A, values) - shift * values)
        operator = PETSc.Mat().createPython(A.sizes, stiffness, A.comm)
        ksp = PETSc.KSP().create(A.comm)
        pc = ksp.getPC()
        for each in (x, load, operator, ksp, pc):
            cleanup.callback(each.destroy)
        ksp.setOperators(operator)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setConvergenceTest(has_converged)
        pc.setType("python")
        pc.setPythonContext(_Shell(precondition))
        load.array[:] = b
        ksp.solve(load, x)
        reason = ksp.getConvergedReason()
        if reason in (reasons.DIVERGED_INDEFINITE_MAT, reasons.DIVERGED_INDEFINITE_PC):
            raise UnsupportedError(_INDEFINITE)
        return x.array.copy() if reason > 0 else None
