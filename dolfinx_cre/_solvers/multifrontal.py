"""A Cholesky factorisation on one rank, straight from the cells' matrices.

Each part of a nested dissection has a dense front. It sums what its two halves left, eliminates the
nodes that no cell outside it has, and leaves the rest. No sparse matrix is assembled, copied or
analysed, and on thin or planar meshes those steps take MUMPS longer than its arithmetic.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.jit import kernel, routine
from .._kernels.lapack import eliminate
from .._kernels.sets import group
from .._mesh.dissection import Dissection
from .._runtime import batches

_at = np.uint64  # unsigned indices spare the check for negative ones, so that loops vectorise
_ROUNDED_FROM = 10**7


class Fronts(NamedTuple):
    """The structure of a factorisation. Nodes are numbered in the order of their elimination.

    Attributes:
        spans: where each front's cells start and stop, as in the dissection.
        first_child: each front's first child, or -1. The second comes just before its parent.
        pivots: where each front's own nodes start.
        starts, members: each front's nodes, ascending, as offsets into one list.
    """

    spans: np.ndarray
    first_child: np.ndarray
    pivots: np.ndarray
    starts: np.ndarray
    members: np.ndarray


@kernel
def _eliminators(spans: np.ndarray, nodes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each front's first child, and the least front that has all of each node's cells."""
    first_child, parent = np.full(len(spans), -1, np.int64), np.empty(len(spans), np.int64)
    latest, fronts = np.full(len(nodes), -1, np.int64), np.full(count, len(spans), np.int64)
    for front in range(len(spans)):
        first_child[front] = child = latest[spans[front, 0]]
        latest[spans[front, 0]] = front
        if child >= 0:
            parent[child] = parent[front - 1] = front
    for leaf in range(len(spans)):
        for cell in range(spans[leaf, 0], spans[leaf, 1] if first_child[leaf] < 0 else 0):
            for k in range(nodes.shape[1]):
                node = nodes[cell, k]
                if node >= 0:
                    front = fronts[node] if fronts[node] < len(spans) else leaf
                    while front < leaf:
                        front = parent[front]
                    fronts[node] = front
    return first_child, fronts


@kernel
def _list_members(fronts: Fronts, nodes: np.ndarray) -> bool:
    """Fill `starts` and `members`, and return whether there was room."""
    spans, first_child, pivots, starts, members = fronts
    seen, end = np.full(nodes.max() + 1, -1, np.int64), 0
    for front in range(len(spans)):
        one, two = first_child[front], front - 1
        if one < 0:
            for cell in range(spans[front, 0], spans[front, 1]):
                if end + nodes.shape[1] > len(members):
                    return False
                for k in range(nodes.shape[1]):
                    node, place = nodes[cell, k], end
                    if node >= 0 and seen[node] != front:
                        while place > starts[front] and members[place - 1] > node:
                            members[place] = members[place - 1]
                            place -= 1
                        members[place], seen[node], end = node, front, end + 1
        else:
            i = starts[one] + pivots[one + 1] - pivots[one]
            j = starts[two] + pivots[two + 1] - pivots[two]
            while i < starts[one + 1] or j < starts[two + 1]:
                if end == len(members):
                    return False
                left = members[i] if i < starts[one + 1] else len(seen)
                right = members[j] if j < starts[two + 1] else len(seen)
                members[end] = min(left, right)
                i, j, end = i + (left <= right), j + (right <= left), end + 1
        starts[front + 1] = end
    return True


class Elimination:
    """The order and the fronts for the nodes of some cells, which several matrices may share.

    Attributes:
        cells: the cells, in the order in which their matrices are taken.
        nodes: the nodes, in the order of their elimination.
        place: each node's position in `nodes`, and then -1, which answers for the node -1.
    """

    def __init__(
        self, dissection: Dissection, nodes: np.ndarray, count: int, kept: np.ndarray | None = None
    ) -> None:
        """Order the `count` nodes that the cells list in `nodes`, where -1 is left out.

        Those that are `kept` come last, and are not eliminated.
        """
        self.cells, spans = dissection
        nodes = nodes[self.cells].astype(np.int32, copy=False)
        first_child, eliminators = _eliminators(spans, nodes, count)
        kept = np.empty(0, dtype=np.int64) if kept is None else kept
        eliminators[kept] = len(spans)
        pivots, eliminated = group(eliminators, len(spans))
        self.nodes = np.concatenate([eliminated, kept])
        self.place = np.full(count + 1, -1, dtype=np.int32)
        self.place[self.nodes] = np.arange(len(self.nodes))
        starts, members = np.zeros_like(pivots), np.empty(3 * nodes.size, dtype=np.int32)
        fronts = Fronts(spans, first_child, pivots, starts, members)
        while not _list_members(fronts, self.place[nodes]):
            fronts = fronts._replace(members=np.empty(2 * len(fronts.members), dtype=np.int32))
        self.fronts = fronts._replace(members=fronts.members[: starts[-1]].copy())


@routine
def _add_cells(front: np.ndarray, n: int, matrices: np.ndarray, rows: np.ndarray) -> None:
    """Add cell matrices at the front's `rows`, which are -1 if left out and -2 - row if held."""
    m, nodes = matrices.shape[1], matrices.shape[3]
    for cell in range(len(matrices)):
        for a in range(m):
            for i in range(nodes):
                column = rows[cell, a, i]
                if column < -1:
                    front[(-2 - column) * (n + 1)] += matrices[cell, a, a, i, i]
                for b in range(m if column >= 0 else 0):
                    for j in range(nodes):
                        # This fills both triangles, which is faster than telling them apart.
                        if rows[cell, b, j] >= 0:
                            front[_at(column * n + rows[cell, b, j])] += matrices[cell, a, b, i, j]


@routine
def _store_columns(front: np.ndarray, n: int, span: tuple, target: np.ndarray, at: int) -> int:
    """Copy some columns from the diagonal down, and return where they end."""
    for j in range(span[0], span[1]):
        to, source = _at(at), _at(j * n + j)
        for i in range(_at(n - j)):
            target[to + i] = front[source + i]
        at += n - j
    return at


@kernel
def _factorise(
    fronts: Fronts, span: tuple, cells: tuple, size: int, work: tuple, factor: np.ndarray
) -> bool:
    """Factorise a span of fronts, given their leaves' cells. Tell whether all were definite."""
    spans, first_child, pivots, starts, members = fronts
    (matrices, dofs, is_held), (front, stack, ends, position, rows, sizes) = cells, work
    first = spans[span[0], 0]
    for k in range(span[0], span[1]):
        n, count = (starts[k + 1] - starts[k]) * size, (pivots[k + 1] - pivots[k]) * size
        for i in range(starts[k + 1] - starts[k]):
            for a in range(size):
                position[members[starts[k] + i] * size + a] = i * size + a
        for j in range(n):
            for i in range(_at(j * n + j), _at(j * n + n)):
                front[i] = 0
        if first_child[k] < 0:
            own = slice(spans[k, 0] - first, spans[k, 1] - first)
            flat, held = dofs[own].ravel(), is_held[own].ravel()
            for i in range(len(flat)):
                if flat[i] >= 0:
                    flat[i] = -2 - position[flat[i]] if held[i] else position[flat[i]]
            _add_cells(front, n, matrices[own], dofs[own])
        for turn in range(0 if first_child[k] < 0 else 2):
            child, left = first_child[k] if turn else k - 1, 0
            for i in range(starts[child] + pivots[child + 1] - pivots[child], starts[child + 1]):
                for a in range(size):
                    rows[left] = position[members[i] * size + a]
                    left += 1
            ends[1] -= left * (left + 1) // 2
            at = ends[1]
            for j in range(left):
                column, source = _at(rows[j]) * _at(n), _at(at - j)
                for i in range(_at(j), _at(left)):
                    front[column + _at(rows[i])] += stack[source + i]
                at += left - j
        if count and not eliminate(front, n, count, sizes):
            return False
        ends[0] = _store_columns(front, n, (n - n, count), factor, ends[0])
        ends[1] = _store_columns(front, n, (count, n), stack, ends[1])
    return True


@kernel
def _substitute(
    fronts: Fronts, size: int, factor: np.ndarray, x: np.ndarray, y: np.ndarray, is_forward: bool
) -> None:
    """Solve L x = x, or else Lᵀ x = x, in place. `y` has room for a front's part of it."""
    pivots, starts, members = fronts.pivots, fronts.starts, fronts.members
    count, at, one = len(pivots) - 1, _at(0 if is_forward else len(factor)), _at(1)
    for step in range(count):
        k = step if is_forward else count - 1 - step
        n, own = _at((starts[k + 1] - starts[k]) * size), (pivots[k + 1] - pivots[k]) * size
        if own == 0:
            continue
        for a in range(size):
            for i in range(starts[k + 1] - starts[k]):
                y[_at(i * size + a)] = x[_at(members[_at(starts[k] + i)] * size + a)]
        if is_forward:
            for j in range(_at(own)):
                y[j] = value = y[j] / factor[at]
                for i in range(one, n - j):
                    y[j + i] -= factor[at + i] * value
                at += n - j
        else:
            for back in range(own):
                row = _at(own - 1 - back)
                at -= n - row
                value = y[row]
                for i in range(one, n - row):
                    value -= factor[at + i] * y[row + i]
                y[row] = value / factor[at]
        for a in range(size):
            for i in range(starts[k + 1] - starts[k] if is_forward else own // size):
                x[_at(members[_at(starts[k] + i)] * size + a)] = y[_at(i * size + a)]


@kernel
def add_packed(columns: np.ndarray, dofs: np.ndarray, matrix: np.ndarray) -> None:
    """Add a symmetric matrix, given by columns from the diagonal down, to a lower triangle."""
    at = 0
    for j in range(len(dofs)):
        for i in range(j, len(dofs)):
            matrix[max(dofs[i], dofs[j]), min(dofs[i], dofs[j])] += columns[at]
            at += 1


class Cholesky:
    """The factors of a sum of cell matrices.

    Attributes:
        is_definite: if not, round-off has made a pivot negative, and the factors are useless.
        is_rounded: whether they are stored in single precision.
    """

    def __init__(
        self,
        elimination: Elimination,
        held: np.ndarray,
        cell_matrices: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        dofs_per_cell: int,
        may_round: bool = False,
        quiet: bool = False,
    ) -> None:
        """Factorise the sum of the cell matrices.

        Args:
            elimination: the structure.
            held: (nodes, dofs of each): these keep only their diagonal entry.
            cell_matrices: gives some cells' (n, m, m, k, k) matrices, and their (n, m, k) dofs
                as flat positions in `held`. Those of the node -1 are left out.
            dofs_per_cell: m × k.
            may_round: store large factors in single precision. A solve is then off by 1e-7 times
                the root of the condition number, which serves a preconditioner.
            quiet: report no progress.
        """
        self._elimination, self._size = elimination, held.shape[1]
        fronts, size = elimination.fronts, self._size
        widths = np.diff(fronts.starts) * size
        left = widths - np.diff(fronts.pivots) * size
        passed = left * (left + 1) // 2
        taken = np.where(fronts.first_child < 0, 0, passed[fronts.first_child] + np.roll(passed, 1))
        entries = int((widths * (widths + 1) // 2 - passed).sum())
        self.is_rounded = may_round and entries > _ROUNDED_FROM
        self._factor = np.empty(entries, np.float32 if self.is_rounded else np.float64)
        self._work = np.empty(widths.max())
        work = (
            np.zeros(widths.max() ** 2),
            np.empty(np.cumsum(passed - taken).max()),
            np.zeros(2, dtype=np.int64),
            np.empty(len(elimination.nodes) * size, dtype=np.int32),
            np.empty(widths.max(), dtype=np.int32),
            np.empty(4, dtype=np.int32),
        )
        places = elimination.place[:, None] * size + np.arange(size, dtype=np.int32)
        places[-1] = -1
        self.is_definite, start = True, 0
        for batch in batches(len(elimination.cells), 2**18 / dofs_per_cell**2, quiet):
            stop = int(np.searchsorted(fronts.spans[:, 1], np.int32(batch.stop), side="right"))
            if stop > start and self.is_definite:
                cells = elimination.cells[fronts.spans[start, 0] : fronts.spans[stop - 1, 1]]
                matrices, dofs = cell_matrices(cells.astype(np.int64))
                given = np.ascontiguousarray(matrices), places.take(dofs), held.take(dofs)
                self.is_definite = _factorise(
                    fronts, (start, stop), given, size, work, self._factor
                )
                start = stop
        self._remainder = work[1][: passed[-1]].copy()

    def add_remainder(self, numbers: np.ndarray, matrix: np.ndarray) -> None:
        """Move what is left on the kept nodes, which have these numbers, into a dense matrix."""
        dofs = (numbers[:, None] * self._size + np.arange(self._size)).ravel()
        add_packed(vars(self).pop("_remainder"), dofs.astype(np.int64), matrix)

    def substitute(self, x: np.ndarray, is_forward: bool) -> None:
        """Do one half of a solve in place, for (nodes, dofs of each) in the elimination's order."""
        fronts = self._elimination.fronts
        _substitute(fronts, self._size, self._factor, x.ravel(), self._work, is_forward)

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """Solve for the displacements, in the shape of the forces: that of `held`, or flat."""
        nodes = self._elimination.nodes
        x = forces.reshape(-1, self._size).take(nodes, axis=0)
        self.substitute(x, is_forward=True)
        self.substitute(x, is_forward=False)
        return x.take(self._elimination.place[:-1], axis=0).reshape(forces.shape)
