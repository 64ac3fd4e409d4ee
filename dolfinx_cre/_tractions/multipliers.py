"""The compiled loop that solves B M⁻¹ Bᵀ Λ = d on every patch; see `patch_problems`.

A patch has one multiplier for each of its cells, test functions and coupled components, in that
order. Components that the cost does not couple are solved one after the other.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.jit import kernel, routine
from .._kernels.lapack import eliminate, substitute
from .._kernels.sets import find, join


class Tables(NamedTuple):
    """How a cell's test functions meet its facets.

    Attributes:
        on_facet: (nodes, facets): whether a patch's central node lies on a facet.
        tests: (facets, traces): the test functions that do not vanish on each facet.
        node_permutations: (permutations, traces): the neighbour's order of those test functions.
        coupling: (traces, traces): a facet's share of B M⁻¹ Bᵀ, for M = 1.
        outputs: (nodes, facets): the facet node at which a patch's corrections start.
    """

    on_facet: np.ndarray
    tests: np.ndarray
    node_permutations: np.ndarray
    coupling: np.ndarray
    outputs: np.ndarray


# A row of `sides` has these columns, then the multipliers of this cell, then the neighbour's.
_CELL, _FACET, _OUTPUT, _NEAR = range(4)


@routine
def _list_sides(
    entries: np.ndarray,
    topology: tuple,
    tables: Tables,
    shape: tuple[int, int],
    slot: np.ndarray,
    sides: np.ndarray,
) -> int:
    """Fill `sides` with the facets Γ that hold the central node, once from each of their cells.

    Returns:
        Their number.
    """
    (neighbour, opposite, facet_permutation), (width, block) = topology, shape
    nodes, traces = len(tables.on_facet), len(tables.coupling)
    for k in range(len(entries)):
        slot[entries[k] // nodes] = k
    used = 0
    for k in range(len(entries)):
        cell, centre = divmod(entries[k], nodes)
        for facet in range(neighbour.shape[1]):
            if not tables.on_facet[centre, facet]:
                continue
            other = neighbour[cell, facet]
            sides[used, _CELL], sides[used, _FACET] = cell, facet
            sides[used, _OUTPUT] = tables.outputs[centre, facet]
            for i in range(traces):
                far = -1
                if other >= 0:
                    trace = tables.node_permutations[facet_permutation[cell, facet], i]
                    far = (slot[other] * width + tables.tests[opposite[cell, facet], trace]) * block
                sides[used, _NEAR + i] = (k * width + tables.tests[facet, i]) * block
                sides[used, _NEAR + traces + i] = far
            used += 1
    return used


@routine
def _touches_support(sides: np.ndarray, held: np.ndarray) -> bool:
    found = False
    for side in range(len(sides)):
        for a in range(held.shape[2]):
            found |= held[sides[side, _CELL], sides[side, _FACET], a]
    return found


@routine
def _assemble(
    sides: np.ndarray,
    held: np.ndarray,
    base: int,
    coupling: np.ndarray,
    conductance: np.ndarray,
    matrix: np.ndarray,
    groups: np.ndarray,
) -> None:
    """Assemble B M⁻¹ Bᵀ for the components from `base` on.

    `groups` joins the multipliers that facets link. Its member 0 stands for the supports.
    """
    n, traces, block = len(groups) - 1, len(coupling), conductance.shape[2]
    for i in range(n * n):
        matrix[i] = 0
    for i in range(n + 1):
        groups[i] = i
    for side in range(len(sides)):
        cell, facet = sides[side, _CELL], sides[side, _FACET]
        for a in range(block):
            is_held = held[cell, facet, base + a]
            if not is_held and sides[side, _NEAR + traces] < 0:
                continue  # the traction is given: equation (44)
            for i in range(traces):
                row = sides[side, _NEAR + i] + a
                far = -1 if is_held else sides[side, _NEAR + traces + i] + a
                join(groups, row + 1, far + 1)
                for j in range(traces):
                    for b in range(block):
                        weight = coupling[i, j] * conductance[cell, facet, a, b]
                        matrix[row * n + sides[side, _NEAR + j] + b] += weight
                        if not is_held:
                            matrix[row * n + sides[side, _NEAR + traces + j] + b] -= weight


@routine
def _fix_kernel(matrix: np.ndarray, groups: np.ndarray) -> None:
    """Remove the constant from the kernel of each group without a support: (43) and (57).

    An anchor on one member removes it. Afterwards `groups` has each multiplier's root.
    """
    n = len(groups) - 1
    for i in range(n):
        groups[i + 1] = find(groups, i + 1)
        if groups[i + 1] == i + 1:
            matrix[i * n + i] = 2 * matrix[i * n + i] or 1.0


@routine
def _gather_demand(
    entries: np.ndarray, demand: np.ndarray, base: int, block: int, x: np.ndarray
) -> None:
    nodes, width = demand.shape[1:3]
    for k in range(len(entries)):
        cell, centre = divmod(entries[k], nodes)
        for test in range(width):
            for a in range(block):
                x[(k * width + test) * block + a] = demand[cell, centre, test, base + a]


@routine
def _make_compatible(x: np.ndarray, groups: np.ndarray, sums: np.ndarray) -> None:
    """Share out the round-off that an unsupported group's d sums to: equations (16) and (17)."""
    for i in range(len(groups)):
        sums[0, i] = sums[1, i] = 0
    for i in range(len(groups) - 1):
        sums[0, groups[i + 1]] += x[i]
        sums[1, groups[i + 1]] += 1
    for i in range(len(groups) - 1):
        if groups[i + 1] > 0:
            x[i] -= sums[0, groups[i + 1]] / sums[1, groups[i + 1]]


@routine
def _add_corrections(
    sides: np.ndarray,
    held: np.ndarray,
    base: int,
    conductance: np.ndarray,
    multipliers: np.ndarray,
    corrections: np.ndarray,
) -> None:
    """Add M⁻¹ times the multipliers' jump across each facet. A support's multiplier is zero."""
    traces, block = (sides.shape[1] - _NEAR) // 2, conductance.shape[2]
    for side in range(len(sides)):
        cell, facet, output = sides[side, _CELL], sides[side, _FACET], sides[side, _OUTPUT]
        for b in range(block):
            is_held = held[cell, facet, base + b]
            if not is_held and sides[side, _NEAR + traces] < 0:
                continue
            for i in range(traces):
                jump = multipliers[sides[side, _NEAR + i] + b]
                if not is_held:
                    jump -= multipliers[sides[side, _NEAR + traces + i] + b]
                for a in range(block):
                    change = conductance[cell, facet, a, b] * jump
                    corrections[cell, facet, output + i, base + a] += change


@kernel
def solve_patches(
    patches: tuple,
    topology: tuple,
    held: np.ndarray,
    tables: Tables,
    conductance: np.ndarray,
    demand: np.ndarray,
    corrections: np.ndarray,
) -> None:
    """Add every patch's least-cost corrections to (cells, facets, facet nodes, components) values.

    Args:
        patches: `DofMap.patches` of the central nodes.
        topology: `neighbour`, `opposite` and `facet_permutation` of the cells.
        held: (cells, facets, components): the supports.
        tables: the test functions.
        conductance: (cells, facets, b, b): M⁻¹, for b coupled components.
        demand: (cells, central nodes, test functions, components): d.
        corrections: where they are added.
    """
    offsets, all_entries = patches
    (width, m), block = demand.shape[2:], conductance.shape[2]
    most = 1
    for patch in range(len(offsets) - 1):
        most = max(most, offsets[patch + 1] - offsets[patch])
    capacity = most * width * block
    matrix, x, sums = np.empty(capacity**2), np.empty(capacity), np.empty((2, capacity + 1))
    all_groups, slot = np.empty(capacity + 1, np.int64), np.empty(len(held), np.int64)
    all_sides = np.empty((most * held.shape[1], _NEAR + 2 * len(tables.coupling)), np.int64)
    sizes = np.empty(4, np.int32)

    for patch in range(len(offsets) - 1):
        entries = all_entries[offsets[patch] : offsets[patch + 1]]
        n = len(entries) * width * block
        used = _list_sides(entries, topology, tables, (width, block), slot, all_sides)
        sides, groups = all_sides[:used], all_groups[: n + 1]
        components_differ = _touches_support(sides, held)
        for base in range(0, m, block):
            if base == 0 or components_differ:
                _assemble(sides, held, base, tables.coupling, conductance, matrix, groups)
                _fix_kernel(matrix, groups)
                if not eliminate(matrix, n, n, sizes):
                    matrix[0] = np.nan
            _gather_demand(entries, demand, base, block, x)
            _make_compatible(x, groups, sums)
            substitute(matrix, n, x)
            _add_corrections(sides, held, base, conductance, x, corrections)
