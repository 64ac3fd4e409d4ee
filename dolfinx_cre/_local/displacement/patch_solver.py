"""Many independent patches, solved by the Cholesky that serves whole meshes.

Each patch has its own copy of its nodes, and is one tree of the dissection. On a star of
tetrahedra that takes far less work than one dense factorisation.
"""

import numpy as np

from ..._kernels.sets import add_rows
from ..._mesh.dissection import Dissection
from ..._problem.energy import has_reference_tensors, stiffness_matrices
from ..._problem.model import CellModel
from ..._runtime import batches
from ..._solvers.multifrontal import Cholesky, Elimination
from ..patches import Patches


def _bisect(borders: np.ndarray, centres: np.ndarray) -> Dissection:
    """Halve the entries between each two borders along their longest axis, down to single ones."""
    order, found = np.arange(len(centres)), [np.column_stack([borders[:-1], borders[1:]])]
    while (sizes := np.diff(borders)).max() > 1:
        part, x = np.repeat(np.arange(len(sizes)), sizes), centres[order]
        x -= (np.add.reduceat(x, borders[:-1]) / sizes[:, None])[part]
        axes = np.linalg.eigh(np.add.reduceat(x[:, :, None] * x[:, None], borders[:-1]))[1]
        order = order[np.lexsort([(x * axes[part, :, -1]).sum(axis=1), part])]
        start, stop = borders[:-1][sizes > 1], borders[1:][sizes > 1]
        middle = (start + stop) // 2
        found += [np.column_stack([start, middle]), np.column_stack([middle, stop])]
        borders = np.union1d(borders, middle)
    spans = np.concatenate(found).astype(np.int32)
    return Dissection(order.astype(np.int32), spans[np.lexsort([-spans[:, 0], spans[:, 1]])])


def _solve_some(
    model: CellModel, patches: Patches, offsets: np.ndarray, loads: np.ndarray
) -> np.ndarray:
    """Solve the patches between some of the offsets. All get NaN if one is not definite."""
    entries, degree, m = slice(offsets[0], offsets[-1]), patches.degree, model.components
    cells, shared = patches.cells[entries], patches.nodes[entries]
    patch = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    keys, nodes = np.unique(patch[:, None] * (shared.max() + 1) + shared, return_inverse=True)
    nodes, (holds, forces) = nodes.reshape(shared.shape), np.zeros((2, len(keys), m))
    add_rows(holds, nodes.ravel(), 1.0 * patches.held[entries].reshape(-1, m))
    add_rows(forces, nodes.ravel(), np.ascontiguousarray(loads[entries].reshape(-1, m)))
    distinct, slots = np.unique(cells, return_inverse=True)
    matrices = stiffness_matrices(model, distinct, degree, model.stiffness_rule(degree))

    def with_dofs(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return matrices[slots[some]], nodes[some, None] * m + np.arange(m)[:, None]

    parts = _bisect(offsets - offsets[0], model.mesh.geometry.x[cells].mean(axis=1))
    elimination = Elimination(parts, nodes, len(keys))
    factors = Cholesky(elimination, holds > 0, with_dofs, loads[0].size, quiet=True)
    if not factors.is_definite:
        return np.full(loads[entries].shape, np.nan)
    return factors.solve(np.where(holds > 0, 0, forces))[nodes]


def solve_patches(model: CellModel, patches: Patches, loads: np.ndarray) -> np.ndarray:
    """Solve a(e, v) = loads(v) on each patch. Both are (entries, nodes, components)."""
    values, count = np.empty(loads.shape), len(patches.offsets) - 1
    # Cheap matrices are made for a few patches at a time, so that they stay in the cache.
    # Costly ones are made for many, so that more stars share them.
    budget = 2**22 if has_reference_tensors(model) else 2**25
    for batch in batches(count, budget * count / (loads.size * loads[0].size), quiet=True):
        offsets = patches.offsets[batch.start : batch.stop + 1]
        values[offsets[0] : offsets[-1]] = _solve_some(model, patches, offsets, loads)
    return values
