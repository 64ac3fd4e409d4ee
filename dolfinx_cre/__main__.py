"""`python -m dolfinx_cre compile`: fill Numba's cache, by bounding a few tiny problems."""

import argparse
import time
from unittest import mock

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh

from . import EESPT, EET, SPET, __version__, _effort, bound_output, estimate
from ._kernels.jit import compile_notice
from ._kernels.sets import add_rows
from ._solvers import multifrontal


def _cantilever(msh: mesh.Mesh, degree: int) -> tuple:
    """Solve a cantilever under a load that is no polynomial, and give (a, L, uh, bcs)."""
    dim = msh.geometry.dim
    space = fem.functionspace(msh, ("Lagrange", degree, (dim,)))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(msh)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    L = ufl.sin(x[0]) * v[1] * ufl.dx
    wall = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(dim), wall, space)]
    matrix, loads = fem.assemble_matrix(fem.form(a), bcs), fem.assemble_vector(fem.form(L))
    bcs[0].set(loads.array)
    uh = fem.Function(space)
    uh.x.array[:] = np.linalg.solve(matrix.to_dense(), loads.array)
    return a, L, uh, bcs


def compile_kernels() -> None:
    """Take every path that has loops of its own. Most serve all dimensions and degrees."""
    for cell_type in (mesh.CellType.triangle, mesh.CellType.quadrilateral):
        msh = mesh.create_unit_square(MPI.COMM_SELF, 4, 4, cell_type)
        for stretch, degree in ((1, 1), (20, 2)):  # flat cells go to a direct solver
            msh.geometry.x[:, 1] /= stretch
            problem = _cantilever(msh, degree)
            results = [estimate(*problem), estimate(*problem, tolerance=1e-6)]
            results += [method(*problem).estimate() for method in (EET, EESPT, SPET)]
            for result in results:
                _ = result.lower_bound, result.stress, result.fe_stress, result.tractions
            bound_output(problem[1], *problem)
    # A distorted cell has loops for its energy in each dimension, and for optimising on it.
    for msh in (
        mesh.create_unit_square(MPI.COMM_SELF, 1, 1, mesh.CellType.quadrilateral),
        mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, mesh.CellType.hexahedron),
    ):
        msh.geometry.x[:, 1] *= 1 + msh.geometry.x[:, 0] / 2
        estimate(*_cantilever(msh, 1), tolerance=1.0)
    with mock.patch.object(multifrontal, "_ROUNDED_FROM", 0):  # as for a large mesh
        estimate(*problem)
    # Only several ranks come to the rest.
    with mock.patch.object(_effort, "MOST_RANKS_FOR_OWN_CHOLESKY", 0):
        estimate(*problem)
    multifrontal.add_packed(np.zeros(1), np.zeros(1, dtype=np.int64), np.zeros((1, 1)))
    add_rows(np.zeros((1, 1)), np.zeros(1, dtype=np.int64), np.zeros((1, 1)))


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(prog="python -m dolfinx_cre")
    versions = f"dolfinx_cre {__version__} on DOLFINx {dolfinx.__version__}"
    parser.add_argument("--version", action="version", version=versions)
    parser.add_argument(
        "command",
        choices=["compile"],
        help="compile the loops for this processor now, so that no later run has to",
    )
    parser.parse_args()
    if MPI.COMM_WORLD.rank == 0:
        print(f"Compiling {versions}. This takes a minute or two.", flush=True)
        compile_notice.is_due, start = False, time.perf_counter()
        compile_kernels()
        print(f"Done in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
