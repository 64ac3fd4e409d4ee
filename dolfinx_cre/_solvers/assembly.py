"""Sparse PETSc matrices from cell matrices. Each rank fills its own rows, so nothing is stashed.

DOLFINx's assembler needs a compiled form and takes 1.2 times as long on P1 tetrahedra, and 2.4
times on P2. PETSc's COO interface takes 6 times as long for the insertion alone.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._kernels.jit import kernel
from .._mesh.cells import Cells
from .._mesh.dofmap import DofMap
from .._mesh.geometry import Selection
from .._runtime import batches
from .petsc import require_indices

# Gives (n, components, components, nodes, nodes) for some owned cells.
CellMatrices = Callable[[Selection], np.ndarray]


@kernel
def _pattern(
    offsets: np.ndarray, entries: np.ndarray, nodes: np.ndarray, global_index: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """List for each owned node the local nodes that share a cell with it, by global number."""
    rows, width = len(offsets) - 1, nodes.shape[1]
    starts = np.zeros(rows + 1, dtype=np.int64)
    columns = np.empty(len(entries) * width, dtype=np.int32)
    seen = np.full(len(global_index), -1, dtype=np.int64)
    end = 0
    for row in range(rows):
        for entry in range(offsets[row], offsets[row + 1]):
            cell = entries[entry] // width
            for k in range(width):
                node = nodes[cell, k]
                if seen[node] != row:
                    seen[node] = row
                    place = end
                    while (
                        place > starts[row]
                        and global_index[columns[place - 1]] > global_index[node]
                    ):
                        columns[place] = columns[place - 1]
                        place -= 1
                    columns[place] = node
                    end += 1
        starts[row + 1] = end
    return starts, columns[:end].copy()


@kernel
def _add_cells(
    starts: np.ndarray,
    columns: np.ndarray,
    nodes: np.ndarray,
    matrices: np.ndarray,
    position: np.ndarray,
    values: np.ndarray,
) -> None:
    m = matrices.shape[1]
    for cell in range(len(nodes)):
        for i in range(nodes.shape[1]):
            row = nodes[cell, i]
            if row >= len(starts) - 1:
                continue
            length = starts[row + 1] - starts[row]
            for k in range(length):
                position[columns[starts[row] + k]] = k
            for j in range(nodes.shape[1]):
                first = (starts[row] * m + position[nodes[cell, j]]) * m
                for a in range(m):
                    for b in range(m):
                        values[np.uint64(first + a * length * m + b)] += matrices[cell, a, b, i, j]


@kernel
def _unroll(
    starts: np.ndarray,
    columns: np.ndarray,
    global_index: np.ndarray,
    held: np.ndarray,
    values: np.ndarray,
    pointers: np.ndarray,
    indices: np.ndarray,
) -> None:
    """Fill the scalar row pointers and columns. A held dof keeps only its diagonal entry."""
    m = held.shape[1]
    end = 0
    pointers[0] = 0
    for row in range(len(starts) - 1):
        for a in range(m):
            for k in range(starts[row], starts[row + 1]):
                column = columns[k]
                for b in range(m):
                    indices[end] = global_index[column] * m + b
                    if (held[row, a] or held[column, b]) and (row != column or a != b):
                        values[end] = 0
                    end += 1
            pointers[row * m + a + 1] = end


def assemble_matrix(
    mesh: Cells, dofmap: DofMap, held: np.ndarray, cell_matrices: CellMatrices
) -> PETSc.Mat:
    """Assemble a continuous space's matrix, with (local nodes, components) `held` cut off."""
    nodes, m = dofmap.list, held.shape[1]
    starts, columns = _pattern(*dofmap.patches, nodes, dofmap.global_index)
    require_indices(mesh.comm, dofmap.num_global * m, len(columns) * m * m)
    values = np.zeros(len(columns) * m * m)
    position = np.empty(dofmap.size, dtype=np.int64)
    for batch in batches(mesh.num_owned, 2**18 / (nodes.shape[1] * m) ** 2):
        _add_cells(starts, columns, nodes[batch], cell_matrices(batch), position, values)
    if mesh.comm.size > 1:
        foreign = mesh.halo.send(cell_matrices(mesh.halo.sent))
        _add_cells(starts, columns, nodes[mesh.num_owned :], foreign, position, values)
    pointers = np.empty(dofmap.num_owned * m + 1, dtype=PETSc.IntType)
    indices = np.empty(len(values), dtype=PETSc.IntType)
    _unroll(starts, columns, dofmap.global_index, held, values, pointers, indices)
    sizes = (dofmap.num_owned * m, dofmap.num_global * m)
    matrix = PETSc.Mat().createAIJ(
        (sizes, sizes), m, csr=(pointers, indices, values), comm=mesh.comm
    )
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def interpolation_matrix(
    mesh: Cells,
    degrees: tuple[int, int],
    fine: DofMap,
    coarse: DofMap,
    held: tuple[np.ndarray, ...],
) -> PETSc.Mat:
    """Build the map from a coarse space to a fine one, without `held` dofs. Fine comes first."""
    m = held[0].shape[1]
    offsets, entries = fine.patches
    cells, nodes = np.divmod(entries[offsets[:-1]], fine.list.shape[1])
    table = mesh.reference.embedding(*degrees)
    # A row for each fine dof, with a column for each coarse dof of its cell.
    local = scipy.sparse.csr_array(np.kron(table * (np.abs(table) > 1e-12), np.eye(m)))
    rows = local[(nodes[:, None] * m + np.arange(m)).ravel()]
    lengths, (corner, component) = np.diff(rows.indptr), np.divmod(rows.indices, m)
    column = coarse.list[cells.repeat(m).repeat(lengths), corner]
    rows.data[held[0][: fine.num_owned].ravel().repeat(lengths) | held[1][column, component]] = 0
    arrays = rows.data, coarse.global_index[column] * m + component, rows.indptr
    csr = scipy.sparse.csr_array(arrays, shape=(fine.num_owned * m, coarse.num_global * m))
    csr.sort_indices()
    sizes = [(x.num_owned * m, x.num_global * m) for x in (fine, coarse)]
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ(sizes, (m, m), csr=arrays, comm=mesh.comm)
