"""A multifrontal Cholesky solve of each patch, from its cells' dense matrices.

Groups of cells are merged pairwise, and a node is eliminated as soon as one group holds all its
cells. On a star of tetrahedra that takes a tenth of the work of one dense factorisation.
"""

import numpy as np

from ..._kernels.jit import kernel, routine
from ..._kernels.lanes import WIDTH, add_span
from ..._kernels.lapack import eliminate
from ..._problem.energy import has_reference_tensors, stiffness_matrices
from ..._problem.problem import Problem
from ..patches import Patches

_BITS = 62


@routine
def _count_bits(word: int) -> int:
    count = 0
    while word:
        word &= word - 1
        count += 1
    return count


@routine
def _plan(nodes: np.ndarray, count: int) -> tuple:
    """The merge tree of cells with these (cells, k) local nodes; its leaves are the cells.

    Returns:
        Each group's parent, the bits of the nodes in its front, and the group that eliminates
        each node. A parent comes after its children.
    """
    cells, words = len(nodes), count // _BITS + 1
    groups = 2 * cells - 1
    fronts, live = np.zeros((groups, words), np.int64), np.zeros((groups, words), np.int64)
    parent, eliminator = np.full(groups, -1, np.int64), np.empty(count, np.int64)
    users = np.zeros(count, np.int64)
    for cell in range(cells):
        for k in range(nodes.shape[1]):
            node = nodes[cell, k]
            fronts[cell, node // _BITS] |= 1 << (node % _BITS)
            users[node] += 1
    for group in range(groups):
        if group >= cells:
            best, left, right = 2**60, 0, 0
            for i in range(group):
                if parent[i] >= 0:
                    continue
                for j in range(i):
                    if parent[j] >= 0:
                        continue
                    shared = unshared = 0
                    for w in range(words):
                        shared += _count_bits(live[i, w] & live[j, w])
                        unshared += _count_bits(live[i, w] ^ live[j, w])
                    if unshared - shared < best:
                        best, left, right = unshared - shared, i, j
            parent[left] = parent[right] = group
            for w in range(words):
                fronts[group, w] = live[left, w] | live[right, w]
                both = live[left, w] & live[right, w]
                while both:
                    users[w * _BITS + _count_bits((both & -both) - 1)] -= 1
                    both &= both - 1
        for w in range(words):
            rest = fronts[group, w]
            while rest:
                bit = rest & -rest
                node = w * _BITS + _count_bits(bit - 1)
                if users[node] == 1:
                    eliminator[node] = group
                else:
                    live[group, w] |= bit
                rest ^= bit
    return parent, fronts, eliminator


@routine
def _number(fronts: np.ndarray, eliminator: np.ndarray, held: np.ndarray) -> tuple:
    """Number the free dofs in the order of their elimination, and list those of each front."""
    groups, (count, m) = len(fronts), held.shape
    order, numbers = np.empty(count, np.int64), np.empty((count, m), np.int64)
    pivots = np.zeros(groups, np.int64)
    placed = dofs = capacity = 0
    for group in range(groups):
        for node in range(count):
            if eliminator[node] == group:
                order[placed] = node
                placed += 1
                for a in range(m):
                    numbers[node, a] = -1 if held[node, a] else dofs
                    dofs += not held[node, a]
                    pivots[group] += not held[node, a]
        for w in range(fronts.shape[1]):
            capacity += m * _count_bits(fronts[group, w])
    # The load rides along as one more dof, the last of every front.
    starts, members = np.zeros(groups + 1, np.int64), np.empty(capacity + groups, np.int64)
    end = 0
    for group in range(groups):
        for k in range(count):
            node = order[k]
            if (fronts[group, node // _BITS] >> (node % _BITS)) & 1:
                for a in range(m):
                    if numbers[node, a] >= 0:
                        members[end] = numbers[node, a]
                        end += 1
        members[end] = dofs
        end += 1
        starts[group + 1] = end
    return numbers, dofs, pivots, starts, members


@routine
def _extend(
    child: np.ndarray, n: int, skip: int, rows: tuple, front: np.ndarray, size: int
) -> None:
    """Add a child's Schur complement to its parent's front. `rows` is (their places, scratch).

    The rows ascend, mostly in runs of a whole edge or face, which are added as vectors.
    """
    place, run = rows
    run[n - 1] = 1
    for i in range(n - 2, skip - 1, -1):
        run[i] = min(run[i + 1] + 1, WIDTH) if place[i + 1] == place[i] + 1 else 1
    for j in range(skip, n - 1):
        source, target, row = j * n, place[j] * size, np.uint64(j)
        while row < np.uint64(n):
            add_span(front, target + place[row], child, source + np.int64(row), run[row])
            row += np.uint64(run[row])


@routine
def _solve_patch(
    nodes: np.ndarray,
    held: np.ndarray,
    slots: np.ndarray,
    matrices: np.ndarray,
    values: np.ndarray,
    work: np.ndarray,
) -> np.ndarray:
    """Replace the (cells, k, m) loads in `values` by the solution. Returns the work array."""
    cells, k, m = values.shape
    parent, fronts, eliminator = _plan(nodes, len(held))
    numbers, dofs, pivots, starts, members = _number(fronts, eliminator, held)
    groups = len(parent)

    # Panels are kept for the back substitution. Fronts sit on a stack, each child above its parent.
    panel, stack = np.empty(groups, np.int64), np.empty(groups, np.int64)
    waiting, child = np.zeros(groups, np.int64), np.zeros((groups, 2), np.int64)
    top = 0
    for group in range(groups):
        panel[group] = top
        top += pivots[group] * (starts[group + 1] - starts[group])
    needed = top
    for group in range(groups - 1, -1, -1):
        above = parent[group]
        stack[group] = top if above < 0 else stack[above] + (starts[above + 1] - starts[above]) ** 2
        needed = max(needed, stack[group] + (starts[group + 1] - starts[group]) ** 2)
        if above >= 0:
            child[above, waiting[above]] = group
            waiting[above] += 1
    if needed > len(work):
        work = np.empty(needed + needed // 2)

    position, place = np.empty(dofs + 1, np.int64), np.empty(dofs + 1, np.int64)
    rows, sizes = np.empty(dofs + 1, np.int64), np.empty(4, np.int32)
    group = groups - 1
    while group >= 0:
        if waiting[group]:
            group = child[group, waiting[group] - 1]
            continue
        first, n = starts[group], starts[group + 1] - starts[group]
        front = work[stack[group] :]
        if group < cells:
            for i in range(n):
                position[members[first + i]] = i
            for node in range(k):
                for a in range(m):
                    if numbers[nodes[group, node], a] >= 0:
                        i = position[numbers[nodes[group, node], a]]
                        rows[i], place[i] = a * m * k * k + node * k, a * k * k + node
                        front[i * n + n - 1] = values[group, node, a]
            front[n * n - 1] = 0
            matrix = matrices[slots[group]]
            for j in range(n - 1):
                source, target = np.uint64(rows[j]), np.uint64(j * n)
                for i in range(np.uint64(j), np.uint64(n - 1)):
                    front[target + i] = matrix[source + np.uint64(place[i])]
        if pivots[group] and not eliminate(front, n, pivots[group], sizes):
            front[0] = np.nan
        kept = work[panel[group] :]
        for i in range(np.uint64(pivots[group] * n)):
            kept[i] = front[i]
        above = parent[group]
        if above >= 0:
            size, outer = starts[above + 1] - starts[above], work[stack[above] :]
            if waiting[above] == 2:
                for j in range(size):
                    for i in range(np.uint64(j * size + j), np.uint64(j * size + size)):
                        outer[i] = 0
            for i in range(size):
                position[members[starts[above] + i]] = i
            for i in range(pivots[group], n):
                place[i] = position[members[first + i]]
            _extend(front, n, pivots[group], (place, rows), outer, size)
            waiting[above] -= 1
        group = above

    x, near = np.empty(dofs + 1), np.empty(dofs + 1)
    x[dofs] = -1
    for group in range(groups - 1, -1, -1):
        first, n = starts[group], starts[group + 1] - starts[group]
        for i in range(pivots[group], n):
            near[i] = x[members[first + i]]
        for j in range(pivots[group] - 1, -1, -1):
            column, total = work[panel[group] + j * n :], 0.0
            for i in range(np.uint64(j + 1), np.uint64(n)):
                total -= column[i] * near[i]
            near[j] = x[members[first + j]] = total / column[j]
    for cell in range(cells):
        for node in range(k):
            for a in range(m):
                number = numbers[nodes[cell, node], a]
                values[cell, node, a] = x[number] if number >= 0 else 0.0
    return work


@kernel
def _solve_patches(
    offsets: np.ndarray,
    nodes: np.ndarray,
    held: np.ndarray,
    slots: np.ndarray,
    matrices: np.ndarray,
    values: np.ndarray,
    local: np.ndarray,
    work: np.ndarray,
) -> np.ndarray:
    k, m = values.shape[1:]
    for patch in range(len(offsets) - 1):
        first, last = offsets[patch], offsets[patch + 1]
        renumbered = np.empty((last - first, k), np.int64)
        for entry in range(first, last):
            for node in range(k):
                local[nodes[entry, node]] = -1
        count, fixed = 0, np.zeros((renumbered.size, m), np.bool_)
        for entry in range(first, last):
            for node in range(k):
                if local[nodes[entry, node]] < 0:
                    local[nodes[entry, node]] = count
                    count += 1
                renumbered[entry - first, node] = number = local[nodes[entry, node]]
                for a in range(m):
                    fixed[number, a] |= held[entry, node, a]
        work = _solve_patch(
            renumbered, fixed[:count], slots[first:last], matrices, values[first:last], work
        )
    return work


class FrontalSolver:
    """Solves patches of one degree, and keeps its work arrays from batch to batch."""

    def __init__(self, problem: Problem, degree: int, nodes: int) -> None:
        """`nodes` bounds the patches' node numbers."""
        self._problem, self._degree = problem, degree
        self._local, self._work = np.empty(nodes, dtype=np.int32), np.empty(0)

    def solve(self, patches: Patches, loads: np.ndarray) -> np.ndarray:
        """Each patch's e with a(e, v) = loads(v); both are (entries, nodes, components)."""
        problem, values = self._problem, np.array(loads, order="C")
        rule, count = problem.stiffness_rule(self._degree), len(patches.offsets) - 1
        # Cheap matrices are made for a few patches at a time, so that they stay in the cache.
        # Costly ones are made for many, so that more stars share them.
        budget = 2**20 if has_reference_tensors(problem) else 2**25
        step = max(int(budget * count / (len(values) * values[0].size ** 2)), 1)
        for first in range(0, count, step):
            offsets = patches.offsets[first : first + step + 1]
            entries = slice(offsets[0], offsets[-1])
            cells, slots = np.unique(patches.cells[entries], return_inverse=True)
            matrices = stiffness_matrices(problem, cells, self._degree, rule).reshape(
                len(cells), -1
            )
            arrays = offsets - offsets[0], patches.nodes[entries], patches.held[entries], slots
            self._work = _solve_patches(*arrays, matrices, values[entries], self._local, self._work)
        return values
