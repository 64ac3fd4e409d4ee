"""The hot kernels' flop rates beside this machine's DGEMM, printed as JSON.

Only the arithmetic that the algorithm needs is counted, with a multiply-add as two.
"""

import json
import time

import cases
import numba
import numpy as np
import scipy.linalg
from structures import solve

from dolfinx_cre._kernels.lanes import to_lanes
from dolfinx_cre._kernels.packed import solve_combinations
from dolfinx_cre._local.displacement import cell_problems, frontal
from dolfinx_cre._local.patches import Patches
from dolfinx_cre._local.split.cell_solver import SplitCells
from dolfinx_cre._mesh.dofmap import create_facet_dofmap
from dolfinx_cre._problem.arguments import check_arguments
from dolfinx_cre._problem.energy import reference_tensor_matrices
from dolfinx_cre._problem.problem import Problem


def rate(flops, action):
    """In Gflop/s, from the fastest of a few runs."""
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - start)
    return flops / min(seconds) / 1e9


@numba.njit
def plan(nodes, count):
    return frontal._plan(nodes, count)


def star_flops(patches):
    """Those of the partial Cholesky factorisations of all fronts."""
    flops = 0.0
    for first, last in zip(patches.offsets[:-1], patches.offsets[1:], strict=True):
        nodes, local = np.unique(patches.nodes[first:last], return_inverse=True)
        held = np.zeros((len(nodes), 3), dtype=bool)
        np.logical_or.at(held, local, patches.held[first:last])
        _, fronts, eliminator = plan(local, len(nodes))
        free = (~held).sum(axis=1)
        word, bit = np.divmod(np.arange(len(nodes)), frontal._BITS)
        sizes = (fronts[:, word] >> bit & 1) @ free
        flops += (sizes**3 - (sizes - np.bincount(eliminator, free, len(fronts))) ** 3).sum() / 3
    return flops


def main():
    msh, tags = cases.create_mesh("plate", 1.4)
    a, L, bcs = cases.create_problem("plate", msh, tags)
    problem = Problem(check_arguments(a, L, solve(a, L, bcs), bcs, None))
    count, rng, rates = problem.mesh.num_owned, np.random.default_rng(0), {}

    square = np.asfortranarray(rng.random((1500, 1500)))
    rates["DGEMM, 1500 × 1500"] = rate(
        2 * 1500**3, lambda: scipy.linalg.blas.dgemm(1, square, square)
    )

    free, table = cell_problems._reference_matrices(problem.reference, 3, 4)
    weights = np.tile(np.eye(6)[np.tril_indices(6)], (2048, 1))
    loads, n = rng.random((2048, len(free))), len(free)
    rates["cell problem: contract, factorise and solve 99 × 99"] = rate(
        2048 * (2 * table.size + n**3 / 3 + 2 * n**2),
        lambda: solve_combinations(table, to_lanes(weights), loads),
    )

    cells = SplitCells(problem, 1)
    rates["facet stiffness: contract, factorise and invert 30 × 30"] = rate(
        1024 * (2 * cells.element.flexibility.size + 2 * 30**3 / 3),
        lambda: cells._factors(slice(0, 1024)),
    )
    facets = create_facet_dofmap(problem.mesh)[0]
    rows = (3 * facets.list[..., None] + np.arange(3, dtype=np.int32)).reshape(count, -1)
    x, y = rng.random((2, 3 * facets.size, 3))
    rates["facet stiffness: apply (bound by memory)"] = rate(
        count * 4 * (465 + 6 * 30 + 36 * 3), lambda: cells.apply(x, rows, y, rows)
    )

    rates["cell matrices of degree 4"] = rate(
        96 * 2 * 81 * 35**2, lambda: reference_tensor_matrices(problem, slice(0, 96), 4)
    )
    offsets, entries = problem.nodes(1).patches
    offsets, dofmap = offsets[5000:5101], problem.nodes(4)
    members = entries[offsets[0] : offsets[-1]] // 4
    nodes = dofmap.list[members]
    patches = Patches(4, offsets - offsets[0], members, nodes, problem.dirichlet_dofs(4)[nodes])
    patches.pin_free_motions(problem)
    solver, loads = (
        frontal.FrontalSolver(problem, 4, dofmap.size),
        rng.random(patches.held.shape),
    )
    per_flop = rate(1, lambda: solver.solve(patches, loads))
    rates["star problem: assemble, factorise and solve"] = per_flop * star_flops(patches)
    print(json.dumps(rates))


if __name__ == "__main__":
    main()
