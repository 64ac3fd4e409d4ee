"""Bracket the error of seeded parts, and print a line of JSON for each.

python benchmarks/survey.py cost 1000 1001        # against the solve in one degree more
mpirun -n 2 python benchmarks/survey.py ranks 1   # against one rank
python benchmarks/survey.py growth 1              # against a tenth of the cells
"""

import argparse
import dataclasses
import json
import time

from mpi4py import MPI

import everyday_cases
import parts
from everyday import DIRECT, MULTIGRID, bracket, solve

WORLD = MPI.COMM_WORLD
# Up to these dofs, a solid is factorised. So is every plane, thin or stretched part.
DIRECT_DOFS = 40_000


def solved(recipe, case, degree):
    """Solve as an engineer would. A multigrid that fails is not counted."""
    is_hard = recipe.dim == 2 or recipe.shape == "wall" or recipe.stretch > 1
    dofs = case.problem(degree)[0].arguments()[0].ufl_function_space().dofmap
    is_small = dofs.index_map.size_global * dofs.bs <= DIRECT_DOFS
    run = None if is_hard or is_small else solve(case, degree, MULTIGRID)
    return run or solve(case, degree, DIRECT)


def on(comm, recipe):
    case = parts.build(recipe, comm)
    arguments, _ = solved(recipe, case, case.degree)
    cells = case.msh.topology.index_map(recipe.dim).size_global
    return case, bracket(arguments) | {"cells": cells}


def cost(recipe):
    case, found = on(MPI.COMM_SELF, recipe)
    return found, solved(recipe, case, case.degree + 1)[1]


def ranks(recipe):
    """Rank 0 runs alone while the others sleep, and then all run together."""
    alone = on(MPI.COMM_SELF, recipe)[1] if WORLD.rank == 0 else None
    finished = WORLD.Ibarrier()
    while not finished.Test():
        time.sleep(0.05)
    return on(WORLD, recipe)[1], alone


def growth(recipe):
    small = on(MPI.COMM_SELF, dataclasses.replace(recipe, cells=recipe.cells // 10))[1]
    return on(MPI.COMM_SELF, recipe)[1], small


def warm_up():
    """Load the compiled code."""
    for create in everyday_cases.bricks_q1, everyday_cases.black_and_white_q1:
        bracket(solve(create(4), 1, DIRECT)[0])
    bracket(solve(everyday_cases.short_time_step_p1(4), 1, DIRECT)[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("comparison", choices=["cost", "ranks", "growth"])
    parser.add_argument("parts", nargs="+", help="seeds, or names of parts.LARGE")
    options = parser.parse_args()
    warm_up()
    for name in options.parts:
        recipe = parts.LARGE[name] if name in parts.LARGE else parts.draw(int(name))
        found, other = globals()[options.comparison](recipe)
        row = {"name": name, "recipe": str(recipe), "found": found, "other": other}
        if WORLD.rank == 0:
            print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
