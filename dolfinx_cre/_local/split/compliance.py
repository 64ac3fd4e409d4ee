"""The material of affine cells, pulled back to the reference cell and applied in SIMD lanes."""

import numpy as np

from ..._kernels.jit import kernel
from ..._kernels.lanes import WIDTH, broadcast, empty_lanes, from_lanes, load, store
from ..._problem.model import CellModel


@kernel
def _pull_back(
    jacobians: np.ndarray,
    scales: np.ndarray,
    materials: np.ndarray,
    cells: np.ndarray,
    roots: np.ndarray,
    work: np.ndarray,
) -> None:
    """Set `roots` to `strain_maps` times the materials' roots over √scale. One may serve all."""
    dim, size = jacobians.shape[1], materials.shape[1]
    jacobian, maps, material, factor = work[0], work[1], work[2], work[3]
    for group in range(len(roots)):
        for lane in range(WIDTH):
            cell = cells[min(group * WIDTH + lane, len(cells) - 1)]
            factor[0, lane] = 1 / np.sqrt(scales[cell])
            for i in range(dim):
                for k in range(dim):
                    jacobian[k * dim + i, lane] = jacobians[cell, i, k]
            for s in range(size if len(materials) > 1 or group == 0 else 0):
                for t in range(size):
                    material[s * size + t, lane] = materials[min(cell, len(materials) - 1), s, t]
        entry = 0
        for k in range(dim if size > dim else 0):
            for n in range(k + 1):
                for i in range(dim):
                    for j in range(i + 1):
                        value = load(jacobian, k * dim + i) * load(jacobian, n * dim + j)
                        value += load(jacobian, k * dim + j) * load(jacobian, n * dim + i)
                        weight = (1.0, 0.5**0.5, 0.5)[int(k == n) + int(i == j)]
                        store(maps, entry, value * broadcast(weight))
                        entry += 1
        left = maps if size > dim else jacobian
        for s in range(size):
            for t in range(size):
                total = broadcast(0.0)
                for k in range(size):
                    total += load(left, s * size + k) * load(material, k * size + t)
                store(roots, (group * size + s) * size + t, total * load(factor, 0))


@kernel
def _square(roots: np.ndarray, packed: np.ndarray) -> None:
    size, entry = roots.shape[1], 0
    for first in range(0, len(roots) * size, size):
        for s in range(first, first + size):
            for t in range(first, s + 1):
                total = broadcast(0.0)
                for k in range(size):
                    total += load(roots, s * size + k) * load(roots, t * size + k)
                store(packed, entry, total)
                entry += 1


@kernel
def _weigh(roots: np.ndarray, stresses: np.ndarray, energies: np.ndarray, work: np.ndarray) -> None:
    """Replace (points × strains, groups) lanes of stresses by their strains, and sum |Gᵀ σ|²."""
    groups, size = roots.shape[:2]
    for first in range(0, len(stresses), size):
        for group in range(groups):
            energy = load(energies, group)
            for t in range(size):
                total = broadcast(0.0)
                for s in range(size):
                    stress = load(stresses, (first + s) * groups + group)
                    total += load(roots, (group * size + s) * size + t) * stress
                store(work, t, total)
                energy += total * total
            store(energies, group, energy)
            for s in range(size):
                total = broadcast(0.0)
                for t in range(size):
                    total += load(roots, (group * size + s) * size + t) * load(work, t)
                store(stresses, (first + s) * groups + group, total)


class Compliance:
    """The matrices G of some cells, for which |Gᵀ σ̂|² is a reference stress's energy density.

    It is computed anew for each batch, which costs less than reading it from memory would.
    """

    def __init__(self, model: CellModel, cells: slice | np.ndarray) -> None:
        geometry, materials = model.mesh.geometry, model.material.compliance_root
        if isinstance(cells, slice):
            cells = np.arange(*cells.indices(model.mesh.count))
        self._count, size = len(cells), materials.shape[1]
        self._roots = empty_lanes(-(-self._count // WIDTH), size, size)
        self._work = empty_lanes(4, size**2)
        cells = cells.astype(np.int64, copy=False)
        _pull_back(geometry.jacobian, geometry.scale, materials, cells, self._roots, self._work)

    def roots(self) -> np.ndarray:
        """Give each cell's G, as (n, strains, strains)."""
        groups, size = self._roots.shape[:2]
        flat = from_lanes(self._roots.reshape(groups, size**2, WIDTH), self._count)
        return flat.reshape(self._count, size, size)

    def packed(self) -> np.ndarray:
        """Give lanes of the packed matrices G Gᵀ."""
        groups, size = self._roots.shape[:2]
        packed = empty_lanes(groups, size * (size + 1) // 2)
        _square(self._roots, packed)
        return packed

    def strains(self, basis: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the (rows of the basis, n) strains and energies of (n, coefficients) stresses."""
        found, energies = empty_lanes(len(basis), len(self._roots)), empty_lanes(len(self._roots))
        flat = found.reshape(len(basis), -1)
        flat[:, self._count :] = energies[:] = 0
        np.matmul(basis, values.T, out=flat[:, : self._count])
        _weigh(self._roots, found, energies, self._work[0])
        return flat[:, : self._count], energies.ravel()[: self._count]


def stress_roots(model: CellModel, cells: np.ndarray) -> np.ndarray:
    """Give the (n, strains, rows, dim) maps from a stress to a vector with its energy's norm."""
    return np.tensordot(Compliance(model, cells).roots().swapaxes(1, 2), model.material.basis, 1)
