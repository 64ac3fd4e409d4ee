"""Solve an elasticity problem with PETSc."""

from collections.abc import Sequence
from itertools import combinations

from mpi4py import MPI  # noqa: F401 (MPI has to be loaded before PETSc)

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

_MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "ksp_max_it": 2000,
    # GAMG smooths with Chebyshev and Jacobi by default.
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 1000,
}
_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def solve(
    a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC], *, direct: bool = False
) -> fem.Function:
    """Return the displacement, from CG with algebraic multigrid at a relative tolerance of 1e-10.

    Args:
        a: The stiffness form.
        L: The load form.
        bcs: The supports.
        direct: Factorise with MUMPS instead.

    Raises:
        RuntimeError: If the solver does not converge.
    """
    options = _DIRECT if direct else _MULTIGRID
    prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "structure_"}
    problem = LinearProblem(a, L, bcs=list(bcs), petsc_options=options, **prefix)
    problem.A.setOption(PETSc.Mat.Option.SPD, True)
    if not direct:
        # The matrix has the block size of the vector space already, so GAMG aggregates by node.
        problem.A.setNearNullSpace(_rigid_body_modes(problem.u.function_space))
    uh = problem.solve()
    reason = problem.solver.getConvergedReason()
    if reason <= 0:
        raise RuntimeError(
            f"The solver did not converge: KSPConvergedReason {reason} after "
            f"{problem.solver.getIterationNumber()} iterations."
        )
    uh.name = "displacement"
    return uh


def _rigid_body_modes(V: fem.FunctionSpace) -> PETSc.NullSpace:
    """Return the translations and rotations, which multigrid must keep on its coarse levels."""
    gdim, index_map = V.mesh.geometry.dim, V.dofmap.index_map
    x = V.tabulate_dof_coordinates()  # (nodes, 3)
    rotation_planes = list(combinations(range(gdim), 2))
    modes = [
        la.vector(index_map, gdim, PETSc.ScalarType) for _ in range(gdim + len(rotation_planes))
    ]
    values = [mode.array.reshape(-1, gdim) for mode in modes]  # each (nodes, gdim)
    for axis in range(gdim):
        values[axis][:, axis] = 1
    for rotation, (i, j) in zip(values[gdim:], rotation_planes, strict=True):
        rotation[:, i], rotation[:, j] = -x[:, j], x[:, i]
    la.orthonormalize(modes)
    owned = gdim * index_map.size_local
    vectors = [
        PETSc.Vec().createWithArray(np.copy(mode.array[:owned]), bsize=gdim, comm=V.mesh.comm)
        for mode in modes
    ]
    return PETSc.NullSpace().create(vectors=vectors, comm=V.mesh.comm)
