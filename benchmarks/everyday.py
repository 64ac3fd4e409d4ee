"""Bracket the error of one everyday problem, time that against solving, and print JSON."""

import argparse
import json
import sys

import cases
import numpy as np
from everyday_cases import CASES
from measure import measured
from petsc4py import PETSc

sys.path.insert(0, str(cases.ROOT / "tests" / "helpers"))

from problems import linear_problem

import dolfinx_cre as cre

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
MULTIGRID = {"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_max_it": 150, "pc_type": "gamg"}
# In 3D, a factorisation of more dofs is left out if multigrid converges.
MOST_DIRECT_DOFS = 150_000


def solve(case, degree, options):
    """The arguments of `cre.estimate` and the solve's figures, or None if it did not converge."""
    a, L, bcs = case.problem(degree)
    problem = linear_problem(a, L, bcs, options)
    problem.A.setOption(PETSc.Mat.Option.SPD, True)
    if not case.is_scalar:
        dim = case.msh.geometry.dim
        V = problem.u.function_space
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim].copy()
        x = PETSc.Vec().createWithArray(x.ravel(), bsize=dim, comm=case.msh.comm)
        problem.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(x))
    with measured(case.msh.comm) as figures:
        uh = problem.solve()
    return ((a, L, uh, bcs), figures) if problem.solver.getConvergedReason() > 0 else None


def fastest(case, degree):
    runs = [solve(case, degree, MULTIGRID)]
    is_large = runs[0] and runs[0][0][2].x.array.size > MOST_DIRECT_DOFS
    if not (is_large and case.msh.geometry.dim == 3):
        runs.append(solve(case, degree, DIRECT))
    return min(filter(None, runs), key=lambda run: run[1]["seconds"])


def bracket(arguments, **options):
    with measured(arguments[2].function_space.mesh.comm) as figures:
        result = cre.estimate(*arguments, **options)
    width = result.error / result.lower_bound if result.lower_bound else np.inf
    return figures | {"width": width, "proven": result.guaranteed}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=CASES)
    parser.add_argument("--bracket", type=float, help="ask for this one, and time no richer solve")
    options = parser.parse_args()
    small, case = CASES[options.name](3), CASES[options.name]()
    bracket(solve(small, small.degree, DIRECT)[0])  # loads all compiled code
    arguments, figures = fastest(case, case.degree)
    found = {"cells": case.msh.topology.index_map(case.msh.topology.dim).size_global}
    found |= {"solve": figures, "bracket": bracket(arguments, bracket=options.bracket)}
    if options.bracket is None:
        found["richer"] = fastest(case, case.degree + 1)[1]
    print(json.dumps(found))


if __name__ == "__main__":
    main()
