"""The strain energy of nodal fields and its nodal forces, in SIMD lanes of cells.

`tables` are two (points × dim, nodes) arrays: the reference gradients of the geometry's basis, and
those of the field's times the roots of the weights. `cells` are two arrays of lanes: the geometry's
(groups, dim, nodes) and the material's (groups, points, strains²). One point may stand for all in
the first of each, and one group or one point in the material.
"""

from typing import Any

import numpy as np

from .._kernels.jit import inlined, kernel, routine
from .._kernels.lanes import WIDTH, broadcast, empty_lanes, inverse_root, load, store
from .._kernels.packed import contract

# The scratch space of a point holds K = √|det J| J⁻¹, then its gradient or stress, and its strain.
_TENSOR, _STRAIN = 9, 18
_HALF_ROOT = 0.5**0.5


@inlined
def _invert(d: int, jacobians: np.ndarray, point: int, work: np.ndarray) -> None:
    """Store K = √|det J| J⁻¹ in `work`, up to its sign, from the (dim, points × dim) J."""
    at, step = point * d, jacobians.shape[1]
    if d == 2:
        store(work, 0, load(jacobians, at + step + 1))
        store(work, 1, broadcast(0.0) - load(jacobians, at + 1))
        store(work, 2, broadcast(0.0) - load(jacobians, at + step))
        store(work, 3, load(jacobians, at))
    else:
        for i in range(3):
            for j in range(3):
                i1, i2 = at + (i + 1) % 3 * step, at + (i + 2) % 3 * step
                j1, j2 = (j + 1) % 3, (j + 2) % 3
                minor = load(jacobians, i1 + j1) * load(jacobians, i2 + j2)
                minor -= load(jacobians, i1 + j2) * load(jacobians, i2 + j1)
                store(work, j * 3 + i, minor)
    determinant = broadcast(0.0)
    for j in range(d):
        determinant += load(jacobians, at + j) * load(work, j * d)
    # The larger of two opposite numbers is their size.
    root = inverse_root(determinant, broadcast(0.0) - determinant)
    for entry in range(d * d):
        store(work, entry, load(work, entry) * root)


@inlined
def _at_points(d: int, m: int, material: np.ndarray, group: int, scratch: tuple) -> Any:
    """Replace the reference gradients by the fluxes that work on them, and return the energy."""
    _, jacobians, slopes, work = scratch
    strains, rows, energy = d * (d + 1) // 2 if m > 1 else d, slopes.shape[1], broadcast(0.0)
    first = min(group, len(material) - 1) * material.shape[1]
    for point in range(rows // d):
        if point * d < jacobians.shape[1]:
            _invert(d, jacobians, point, work)
        for a in range(m):
            for i in range(d):
                total = broadcast(0.0)
                for k in range(d):
                    total += load(slopes, a * rows + point * d + k) * load(work, k * d + i)
                store(work, (_TENSOR if m > 1 else _STRAIN) + a * d + i, total)
        for i in range(d if m > 1 else 0):
            for j in range(i + 1):
                both = load(work, _TENSOR + i * d + j) + load(work, _TENSOR + j * d + i)
                both *= broadcast(0.5 if i == j else _HALF_ROOT)
                store(work, _STRAIN + i * (i + 1) // 2 + j, both)
        entries = (first + min(point, material.shape[1] - 1)) * strains**2
        for i in range(m):
            for j in range(i + 1 if m > 1 else d):
                s, stress = i * (i + 1) // 2 + j, broadcast(0.0)
                for t in range(strains):
                    stress += load(material, entries + s * strains + t) * load(work, _STRAIN + t)
                energy += stress * load(work, _STRAIN + s)
                if m > 1 and i != j:
                    stress *= broadcast(_HALF_ROOT)
                    store(work, _TENSOR + j * d + i, stress)
                store(work, _TENSOR + i * d + j, stress)
        for a in range(m):
            for k in range(d):
                total = broadcast(0.0)
                for i in range(d):
                    total += load(work, _TENSOR + a * d + i) * load(work, k * d + i)
                store(slopes, a * rows + point * d + k, total)
    return energy


@routine
def _group(tables: tuple, cells: tuple, group: int, scratch: tuple, energies: np.ndarray) -> None:
    """Turn the values in `scratch` into fluxes there, and store one group's energies."""
    (values, jacobians, slopes, _), (x, material) = scratch, cells
    for i in range(len(jacobians)):
        contract(tables[0], x[group, i], jacobians[i])
    for a in range(len(values)):
        contract(tables[1], values[a], slopes[a])
    # Constant sizes let the compiler unroll.
    if len(values) == 3:
        energy = _at_points(3, 3, material, group, scratch)
    elif len(values) == 2:
        energy = _at_points(2, 2, material, group, scratch)
    else:
        energy = _at_points(len(jacobians), 1, material, group, scratch)
    store(energies, min(group, len(energies) - 1), energy)


def create_scratch(tables: tuple, dim: int, components: int) -> tuple[np.ndarray, ...]:
    """Make the work space of `cell_energies` and `add_forces`."""
    shapes = (components, tables[1].shape[1]), (dim, len(tables[0])), (components, len(tables[1]))
    scratch = *(empty_lanes(*shape) for shape in shapes), empty_lanes(_STRAIN + 6)
    scratch[0][:] = 0
    return scratch


@kernel
def cell_energies(
    tables: tuple, cells: tuple, values: np.ndarray, scratch: tuple, energies: np.ndarray
) -> None:
    """Fill (groups,) lanes with the strain energies of (cells, nodes, components) values."""
    for group in range(len(energies)):
        for lane in range(min(WIDTH, len(values) - group * WIDTH)):
            cell = group * WIDTH + lane
            for node in range(values.shape[1]):
                for a in range(values.shape[2]):
                    # A large translation would cost digits.
                    scratch[0][a, node, lane] = values[cell, node, a] - values[cell, 0, a]
        _group(tables, cells, group, scratch, energies)


@kernel
def add_forces(
    tables: tuple, cells: tuple, nodes: np.ndarray, x: np.ndarray, y: np.ndarray, scratch: tuple
) -> None:
    """Add the forces A x[nodes] to y[nodes]. A third table is the transpose of the second."""
    values, slopes, count, m = scratch[0], scratch[2], nodes.shape[1], x.shape[1]
    flat, source, target, energies = values.ravel(), x.ravel(), y.ravel(), np.empty((1, WIDTH))
    for group in range(len(cells[0])):
        first = group * WIDTH
        used = min(WIDTH, len(nodes) - first)
        for lane in range(used):
            for node in range(count):
                place, row = node * WIDTH + lane, nodes[np.uint64(first + lane), node] * m
                for a in (0, 1, 2):  # a tuple's loop is unrolled
                    if a < m:
                        flat[np.uint64(place + a * count * WIDTH)] = source[np.uint64(row + a)]
        _group((tables[0], tables[1]), cells, group, scratch, energies)
        for a in range(m):
            contract(tables[2], slopes[a], values[a])
        for lane in range(used):
            for node in range(count):
                place, row = node * WIDTH + lane, nodes[np.uint64(first + lane), node] * m
                for a in (0, 1, 2):
                    if a < m:
                        target[np.uint64(row + a)] += flat[np.uint64(place + a * count * WIDTH)]
