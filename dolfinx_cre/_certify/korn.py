"""Korn–Poincaré constants of single cells. docs/guarantee.md derives them."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import _effort
from .._kernels.small import extreme_eigenvalue
from .._mesh.geometry import invert
from .._mesh.reference import ReferenceCell
from .._problem.model import CellModel
from .._problem.residual import Degrees
from .._problem.strains import strain_maps
from .._runtime import batches


class Constants(NamedTuple):
    """Constants that bound norms of v by ‖ε(v)‖, on a cell K of standard shape.

    Attributes:
        body: for v less its best polynomial fit, on K.
        side: for v less its best polynomial fit on each facet, on ∂K.
        rigid: for v less its best rigid motion, on K and ∂K together.
    """

    body: float | np.ndarray
    side: float | np.ndarray
    rigid: float | np.ndarray


# The constants of linear fits on the simplex 1 ≥ x_1 ≥ … ≥ x_d ≥ 0, by dimension and components.
# tests/guarantee/test_korn.py computes them again.
CONSTANTS = {
    (2, 1): Constants(0.201, 0.860, 1.355),
    (3, 1): Constants(0.212, 1.305, 1.859),
    (2, 2): Constants(0.600, 2.584, 3.454),
    (3, 3): Constants(0.820, 5.774, 6.422),
}


class Frames(NamedTuple):
    """Affine maps from the standard cell K onto n cells, or nearly. Any of several may be taken.

    Attributes:
        cells: (n,): their numbers.
        pull: (n, maps, components, components): takes a force to its components on K.
        stretch: (n, maps): the most that ‖ε(v̂)‖² can be per unit of energy, with the mean material.
        constants: each a number, or (n, 1).
        degree: (n,): the degree of the fits on K. It is one more on a bent simplex's facets.
    """

    cells: np.ndarray
    pull: np.ndarray
    stretch: np.ndarray
    constants: Constants
    degree: np.ndarray


def poincare_constant(reference: ReferenceCell, degree: int | np.ndarray) -> float | np.ndarray:
    """Give c in ‖v − Π v‖ ≤ c ‖grad v‖ on the regular cell, from Legendre's operator."""
    return 0.5 / np.sqrt(
        (degree + 1) * (degree + 1 + (reference.dim if reference.is_simplex else 1))
    )


def _radii(reference: ReferenceCell) -> tuple[float, float]:
    """Give the radii of the spheres in and around the regular cell."""
    corners = (reference.vertices - reference.centre) @ reference.to_regular.T
    middle = corners[reference.facet_vertices[0]].mean(axis=0)
    return float(np.linalg.norm(middle)), float(np.linalg.norm(corners[0]))


@functools.cache
def necas_constant(reference: ReferenceCell) -> float:
    """Give C in ‖h − mean h‖ ≤ C ‖g‖ on the regular cell, whenever grad h = curl g."""
    (inner, outer), dim = _radii(reference), reference.dim
    core = np.linspace(0.3, 0.9, 13)
    in_shell = outer * (core ** (1 - dim) - core) / (dim * (1 - core))
    in_core = core ** (1 - dim / 2) * poincare_constant(reference, 0) / (1 - core)
    return 2 / inner * float((in_shell + np.hypot(in_shell, in_core)).min())


def _general_constants(model: CellModel, cells: np.ndarray, degree: np.ndarray) -> Constants:
    """Give the constants of any cell, as the image of the regular one under J' = J̄⁻¹ J."""
    reference, bending, dim = model.reference, model.bending, model.mesh.dim
    norm, inverse_norm = bending.stretches[:, cells]
    gradient = norm / np.sqrt(bending.least[cells])
    if model.components > 1:
        necas = necas_constant(reference) * norm * inverse_norm * np.sqrt(bending.ratio[cells])
        gradient = gradient * np.sqrt(3 + 2 * necas**2)
    whole, fitted = poincare_constant(reference, 0), poincare_constant(reference, degree)
    trace = reference.num_facets * (whole**2 + 2 * _radii(reference)[1] * whole / dim)
    # The fit along a facet commutes with the derivative towards the opposite vertex or facet.
    if reference.is_simplex:
        along = poincare_constant(reference.facet, degree + 1)
        fitted_trace = reference.num_facets * (along**2 + 2 * along / dim)
    else:
        fitted_trace = 2 * (dim - 1) * fitted**2 + 2 * np.sqrt(dim - 1) * fitted
    factors = fitted, np.sqrt(dim * fitted_trace), np.sqrt(dim * trace)
    return Constants(*((factor * gradient)[:, None] for factor in factors))


def frames(model: CellModel, cells: np.ndarray, degrees: Degrees) -> Iterator[Frames]:
    """Yield the frames of some owned cells in batches, for loads projected on these degrees."""
    reference, geometry, material = model.reference, model.mesh.geometry, model.material
    dim, m = reference.dim, model.components
    is_straight = geometry.is_affine[cells] & reference.is_simplex
    # Every order of the vertices gives a map, so that the numbering does not matter.
    paths = [path for path in itertools.permutations(range(dim + 1)) if path[0] < path[-1]]
    # On a large mesh only the map along the shortest edges is taken, which is nearly always best.
    is_large = _effort.is_large(model)
    for straight, group in ((True, cells[is_straight]), (False, cells[~is_straight])):
        for batch in batches(len(group), 4096 if is_large else 1024):
            some = group[batch]
            if straight:
                jacobians = np.diff(geometry.x[some][:, paths], axis=2).swapaxes(2, 3)
                if is_large:
                    shortest = np.einsum("cpij,cpij->cp", jacobians, jacobians).argmin(axis=1)
                    jacobians = jacobians[np.arange(len(some)), shortest, None]
                constants, degree = CONSTANTS[dim, m], np.ones(len(some), dtype=int)
            else:
                jacobians = geometry.jacobian[some, None] @ np.linalg.inv(reference.to_regular)
                degree = np.where(geometry.is_affine[some], degrees.body, degrees.bent_body)
                constants = _general_constants(model, some, degree)
            strains = strain_maps(jacobians.reshape(-1, dim, dim), m)
            roots = strains.reshape(*jacobians.shape[:2], *strains.shape[1:])
            roots = roots @ material.of(material.compliance_root, some)[:, None]
            stretch = extreme_eigenvalue(np.maximum, roots @ roots.swapaxes(2, 3).copy())
            pull = invert(jacobians)[0] if m > 1 else np.ones((*stretch.shape, 1, 1))
            yield Frames(some, pull, stretch, constants, degree)
