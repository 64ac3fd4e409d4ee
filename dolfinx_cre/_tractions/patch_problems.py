"""The least-cost corrections that balance the cells around a node (sections 4.1 and 4.3).

Eliminating the corrections from the paper's saddle-point systems leaves a weighted graph
Laplacian for the multipliers. Its vertices are the test functions of the patch's cells, its
edges cross the facets that hold the patch's centre, and held facets lead to the ground. Given
tractions are exact, because a loaded facet simply has no edge.
"""

import numpy as np

from .._kernels.jit import kernel
from .._kernels.lapack import eliminate, substitute
from .._kernels.sets import find, join
from .._problem.problem import Problem


@kernel
def _solve_patches(
    patches: tuple,
    sides: tuple,
    tables: tuple,
    conductance: np.ndarray,
    demand: np.ndarray,
    flows: np.ndarray,
) -> None:
    offsets, entries = patches
    neighbour, opposite, facet_permutation, held = sides
    on_facet, tests, node_permutations, coupling, outputs = tables
    centres, width, m = demand.shape[1:]
    block, links = conductance.shape[2], len(coupling)
    most = 1
    for patch in range(len(offsets) - 1):
        most = max(most, offsets[patch + 1] - offsets[patch])
    capacity = most * width * block
    matrix, x = np.empty(capacity * capacity), np.empty(capacity)
    parent, sums = np.empty(capacity + 1, np.int64), np.empty((2, capacity + 1))
    slot, sizes = np.empty(len(neighbour), np.int64), np.empty(4, np.int32)
    # Per side of the patch: cell, facet, output node, then the unknowns on this and the far side.
    edges = np.empty((most * neighbour.shape[1], 3 + 2 * links), np.int64)

    for patch in range(len(offsets) - 1):
        first, count = offsets[patch], offsets[patch + 1] - offsets[patch]
        n = count * width * block
        for k in range(count):
            slot[entries[first + k] // centres] = k
        used, any_held = 0, False
        for k in range(count):
            cell, centre = divmod(entries[first + k], centres)
            for facet in range(neighbour.shape[1]):
                if not on_facet[centre, facet]:
                    continue
                other = neighbour[cell, facet]
                edges[used, 0], edges[used, 1] = cell, facet
                edges[used, 2] = outputs[centre, facet]
                for i in range(links):
                    edges[used, 3 + i] = (k * width + tests[facet, i]) * block
                    far = -1
                    if other >= 0:
                        test = tests[
                            opposite[cell, facet],
                            node_permutations[facet_permutation[cell, facet], i],
                        ]
                        far = (slot[other] * width + test) * block
                    edges[used, 3 + links + i] = far
                for a in range(m):
                    any_held |= held[cell, facet, a]
                used += 1

        for base in range(0, m, block):
            if base == 0 or any_held:
                # Unknown 0 of `parent` is the ground.
                for i in range(n * n):
                    matrix[i] = 0
                for i in range(n + 1):
                    parent[i] = i
                for edge in range(used):
                    cell, facet = edges[edge, 0], edges[edge, 1]
                    for a in range(block):
                        grounded = held[cell, facet, base + a]
                        if not grounded and neighbour[cell, facet] < 0:
                            continue
                        for i in range(links):
                            row = edges[edge, 3 + i] + a
                            far = -1 if grounded else edges[edge, 3 + links + i] + a
                            join(parent, row + 1, far + 1)
                            for j in range(links):
                                for b in range(block):
                                    weight = coupling[i, j] * conductance[cell, facet, a, b]
                                    matrix[row * n + edges[edge, 3 + j] + b] += weight
                                    if not grounded:
                                        matrix[row * n + edges[edge, 3 + links + j] + b] -= weight
                # A group that never reaches the ground is the kernel: tie one member down.
                for i in range(n):
                    parent[i + 1] = find(parent, i + 1)
                    if parent[i + 1] == i + 1:
                        matrix[i * n + i] = 2 * matrix[i * n + i] or 1.0
                if not eliminate(matrix, n, n, sizes):
                    matrix[0] = np.nan

            for i in range(n + 1):
                sums[0, i] = sums[1, i] = 0
            for k in range(count):
                cell, centre = divmod(entries[first + k], centres)
                for test in range(width):
                    for a in range(block):
                        i = (k * width + test) * block + a
                        x[i] = demand[cell, centre, test, base + a]
                        sums[0, parent[i + 1]] += x[i]
                        sums[1, parent[i + 1]] += 1
            for i in range(n):  # such a group's demands sum to round-off; spread that evenly
                if parent[i + 1] > 0:
                    x[i] -= sums[0, parent[i + 1]] / sums[1, parent[i + 1]]
            substitute(matrix, n, x)

            for edge in range(used):
                cell, facet = edges[edge, 0], edges[edge, 1]
                for b in range(block):
                    grounded = held[cell, facet, base + b]
                    if not grounded and neighbour[cell, facet] < 0:
                        continue
                    for i in range(links):
                        drop = x[edges[edge, 3 + i] + b]
                        if not grounded:
                            drop -= x[edges[edge, 3 + links + i] + b]
                        for a in range(block):
                            flow = conductance[cell, facet, a, b] * drop
                            flows[cell, facet, edges[edge, 2] + i, base + a] += flow


def _solve(
    problem: Problem,
    centre_degree: int,
    tables: tuple[np.ndarray, ...],
    conductance: np.ndarray,
    demand: np.ndarray,
    nodes: int,
) -> np.ndarray:
    mesh, reference = problem.mesh, problem.reference
    centres = np.arange(reference.size(centre_degree))
    on_facet = (reference.facet_nodes(centre_degree) == centres[:, None, None]).any(axis=2)
    flows = np.zeros((mesh.count, reference.num_facets, nodes, problem.components))
    _solve_patches(
        problem.nodes(centre_degree).patches,
        (mesh.neighbour, mesh.opposite, mesh.facet_permutation, problem.dirichlet),
        tuple(np.ascontiguousarray(table) for table in (on_facet, *tables)),
        np.ascontiguousarray(mesh.halo.extend(conductance)),
        np.ascontiguousarray(mesh.halo.extend(demand)),
        flows,
    )
    return mesh.halo.accumulate(flows)


def solve_node_problems(
    problem: Problem, degree: int, conductance: np.ndarray, demand: np.ndarray
) -> np.ndarray:
    """One test function per cell, that of the node itself. Collective.

    Args:
        problem: gives the mesh and supports.
        degree: that of the nodes.
        conductance: (owned cells, facets, b, b), the same from both sides of a facet.
        demand: (owned cells, nodes, components): what each cell's moments must add up to.

    Returns:
        (owned cells, facets, facet nodes, components): the corrections of the moments.
    """
    facet_nodes = problem.reference.facet_nodes(degree)
    centres = np.arange(problem.reference.size(degree))
    position = (facet_nodes == centres[:, None, None]).argmax(axis=2)
    only = np.zeros(
        (len(problem.reference.node_permutations(degree)) + len(facet_nodes), 1), dtype=np.int64
    )
    tables = only, only, np.ones((1, 1)), position
    return _solve(problem, degree, tables, conductance, demand[:, :, None], facet_nodes.shape[1])


def solve_star_problems(
    problem: Problem, degree: int, coupling: np.ndarray, conductance: np.ndarray, demand: np.ndarray
) -> np.ndarray:
    """All the test functions of a degree in each cell of a vertex's star. Collective.

    Args:
        problem: gives the mesh and supports.
        degree: that of the test functions.
        coupling: (facet nodes, facet nodes): takes the multipliers' jump to work on them.
        conductance: (owned cells, facets, b, b), the same from both sides of a facet.
        demand: (owned cells, vertices, nodes, components): the work that each must receive.

    Returns:
        (owned cells, facets, facet nodes, components): conductance times the multipliers' jump,
        summed over the stars.
    """
    reference = problem.reference
    start = np.zeros((len(reference.vertices), reference.num_facets), dtype=np.int64)
    tables = reference.facet_nodes(degree), reference.node_permutations(degree), coupling, start
    return _solve(problem, 1, tables, conductance, demand, len(coupling))
