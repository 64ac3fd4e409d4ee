"""Estimate a tiny cantilever's error with the copy of the package in the folder given."""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_cre as cre

package = Path(cre.__file__).resolve().parent
assert package.parent == Path(sys.argv[1]).resolve(), f"imported another copy: {package}"
assert (package / "py.typed").exists()

msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)


def solve_cantilever(degree: int) -> tuple:
    """Return the forms, the solution and the supports."""
    V = fem.functionspace(msh, ("Lagrange", degree, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(2)
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    L = ufl.inner(fem.Constant(msh, (0.0, -1.0)), v) * ufl.dx
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(np.zeros(2), held, V)]
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "check_"}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)
    return a, L, problem.solve(), bcs


a, L, uh, bcs = solve_cantilever(1)
_, _, richer, _ = solve_cantilever(2)
# By Galerkin orthogonality, the work that the P2 solution adds is at most the squared error.
error_at_least = np.sqrt(fem.assemble_scalar(fem.form(L(richer - uh))))

results = {"estimate": cre.estimate(a, L, uh, bcs), "EET": cre.EET(a, L, uh, bcs).estimate()}
for name, result in results.items():
    print(f"{package.parent.name}: {name} gives {result.error:.4f} >= {error_at_least:.4f}")
    assert error_at_least <= result.error < 10 * error_at_least
