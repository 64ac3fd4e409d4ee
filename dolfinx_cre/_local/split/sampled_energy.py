"""The energy of stresses on the real cell, by a cheap rule. It only steers the minimisation.

A cell that is far from affine has little in common with its affine model, and a stretched one pays
dearly for a skew part that the model does not see. No bound depends on this rule, since
`bent_energy` measures the stress that comes out. All is pulled back as it is there.
"""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._mesh.geometry import invert
from ..._problem.model import CellModel
from ..._runtime import batches
from .boxes import Boxes
from .compliance import stress_roots
from .grading import Grading
from .sampled_kernels import expand, fill_maps, substitute
from .symmetry import SkewSpace, axial_table, curl_table, skew_space

# The curl cancels some of the added bubbles almost wholly. This share of their own energy keeps
# their amounts moderate.
_RESTRAINT = 0.01


class Loads(NamedTuple):
    """With given stresses added, the amounts x have the energy `left` + |R x + `along`|²."""

    along: np.ndarray
    left: np.ndarray


def _rule_degrees(model: CellModel, degree: int, is_graded: bool = False) -> np.ndarray:
    """Give the rule's pair of degrees for stresses of a degree.

    A steep weight magnifies whatever the rule misses, so then it is exact on affine cells.
    """
    return 2 * np.array(
        [model.reference.total_degree(degree + 1), degree + 2]
        if is_graded
        else [degree + 2, degree + 1]
    )


def operations(model: CellModel, degree: int, unknowns: int) -> float:
    """Count about what `SampledEnergy` does for one cell."""
    boxes, m = Boxes(model.reference, model.components), model.components
    rows = (
        boxes.count * boxes.rule(_rule_degrees(model, degree))[1].size * len(model.material.basis)
    )
    nodes = len(skew_space(model.reference, degree + model.mesh.geometry.degree).points)
    return rows * (unknowns + 100) * (unknowns + m * (m - 1) * nodes)


class SampledEnergy:
    """The least energy of some cells' stresses, over the amounts x of a few fixed ones.

    Attributes:
        factors: (cells, k, k): the upper triangles R, for which |R x|² is the energy.
    """

    def __init__(
        self,
        model: CellModel,
        cells: np.ndarray,
        stresses: tuple[int, np.ndarray, int],
        given: tuple[SkewSpace, int],
        grading: Grading,
    ) -> None:
        """Factorise the energy.

        Args:
            model: gives the cells and their material.
            cells: some owned ones.
            stresses: the degree of the fixed stresses' tractions; their (k, rows, dim, nodes)
                values in the skew space of `given`; and how many of the first to restrain.
            given: the skew space and the flux's degree of the stresses that `loads` takes.
            grading: the weights of a material that varies.
        """
        reference, m, (skew, flux_degree) = model.reference, model.components, given
        self._model, self._cells, self._grading = model, cells, grading
        degree, values, self._restrained = stresses
        boxes, order = Boxes(reference, m), model.mesh.geometry.degree
        self._degrees = _rule_degrees(model, degree, grading.is_steep)
        axes, weights = boxes.rule(self._degrees)
        grid = boxes.points(axes)
        self._points = grid.reshape(-1, reference.dim)
        self._weights = np.tile(weights.ravel(), boxes.count)
        own = skew.basis(grid).reshape(len(skew.points), -1)
        self._flux = np.vstack([own, reference.basis(flux_degree, self._points).T])
        self._skews = axial_table(reference.dim)[: (m > 1) * 3, :m]
        # The constant skew stresses go last. Each of the others takes what balances its moment.
        values = np.vstack([values, self._skews[..., None].repeat(values.shape[3], axis=3)])
        values = values.reshape(len(values), -1, values.shape[3])
        self._values = np.ascontiguousarray((values @ own).T)
        slope_degree = reference.gradient_degree(order)
        self._nodes = reference.nodes(slope_degree)
        self._slopes = reference.gradients(slope_degree, self._points).T
        if m > 1:
            tables = skew.bubbles(axes[0], boxes.on_facet(axes))
            tables = tables[0], tables[1].reshape(len(own), -1, own.shape[1])
            self._bubbles = np.ascontiguousarray(np.concatenate(tables, axis=1).T)
            # The fixed stresses' skew parts may have a lower degree than the given ones'.
            self._skew = skew_space(reference, degree + order)
            self._own_bubbles = self._bubbles @ self._skew.at_nodes_of(skew)
            self._at_nodes = np.ascontiguousarray((values @ skew.at_nodes_of(self._skew).T).T)
        count = len(values) - len(self._skews)
        self.factors = np.empty((len(cells), count, count))
        for batch in batches(len(cells), 2**16 / len(self._points) / count + 1):
            self.factors[batch] = self._factorise(cells[batch])

    def _maps(self, cells: np.ndarray) -> np.ndarray:
        """Give the (n, q, strains, fields) maps of `fill_maps`."""
        bending, dim, spins = self._model.bending, self._model.mesh.dim, len(self._skews)
        jacobians, roots = (
            bending.relative_jacobians(cells, self._points),
            stress_roots(self._model, cells),
        )
        bends = np.tensordot(bending.jacobian_entries(cells, self._nodes), self._slopes, 1)
        geometry = jacobians, *invert(jacobians), np.ascontiguousarray(np.moveaxis(bends, 4, 1))
        curls = np.tensordot(roots, curl_table(dim)[: roots.shape[2], :, :spins], 2)
        fields = roots[0, 0].size + spins * (dim + dim**2)
        maps = np.empty((*jacobians.shape[:2], roots.shape[1], fields))
        fill_maps(geometry, self._weights, (roots, curls), maps)
        return maps

    def _skew_parts(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the (n, spins, k) amounts of skew stress, and the (n, spins × nodes, k) rest."""
        jacobians = self._model.bending.jacobian_entries(cells, self._skew.points)
        weights = np.einsum("mai,cikq->qcmak", self._skews, jacobians, order="C")
        nodes, count, spins = weights.shape[:3]
        axial = weights.reshape(nodes, count * spins, -1) @ self._at_nodes
        axial = axial.reshape(nodes, count, spins, -1).transpose(1, 2, 0, 3)
        means, axial = self._skew.weights @ axial, axial.reshape(count, spins * nodes, -1)
        amounts = -np.linalg.solve(means[..., -spins:], means[..., :-spins])
        return amounts, axial[..., :-spins] + axial[..., -spins:] @ amounts

    def _weigh(self, cells: np.ndarray, samples: np.ndarray, twice: bool = False) -> None:
        """Multiply (n, q, ...) samples by the root of the material's weight, or by all of it."""
        grading, is_graded = self._grading, self._grading.pieces[cells] > 0
        if is_graded.any():
            roots = grading.roots(cells[is_graded], self._degrees)
            by_box = roots @ samples[is_graded].reshape(*roots.shape[:3], -1)
            by_box = roots.swapaxes(2, 3) @ by_box if twice else by_box
            samples[is_graded] = by_box.reshape(-1, *samples.shape[1:])

    @functools.cached_property
    def _restraint(self) -> np.ndarray:
        """Tabulate the first stresses' products on the reference cell: (entries, entries, k, k)."""
        values = self._values[..., : self._restrained] * np.sqrt(self._weights)[:, None, None]
        return _RESTRAINT * np.tensordot(values, values, (0, 0)).transpose(0, 2, 1, 3).copy()

    def _factorise(self, cells: np.ndarray) -> np.ndarray:
        maps, spins, count = self._maps(cells), len(self._skews), self._restrained
        entries = self._values.shape[1]
        samples = np.empty((len(cells), maps.shape[1] * maps.shape[2], self._values.shape[2]))
        expand(maps, 0, self._values, samples)
        if spins:
            curls = np.empty((*samples.shape[:2], spins * len(self._skew.points)))
            expand(maps, entries, self._own_bubbles, curls)
            amounts, axial = self._skew_parts(cells)
            samples, skews = np.ascontiguousarray(samples[..., :-spins]), samples[..., -spins:]
            for pair in ((skews, amounts), (curls, axial)):
                for total, left, right in zip(samples, *pair, strict=True):
                    scipy.linalg.blas.dgemm(1.0, right.T, left.T, 1.0, total.T, overwrite_c=True)
        self._weigh(cells, samples.reshape(*maps.shape[:3], -1))
        roots = stress_roots(self._model, cells).reshape(len(cells), -1, entries)
        restraint = np.tensordot(roots.swapaxes(1, 2) @ roots, self._restraint, 2)
        grams = samples.swapaxes(1, 2) @ samples
        grams[:, :count, :count] += restraint
        if self._model.mesh.geometry.distortion[cells].max() < 300:
            with contextlib.suppress(np.linalg.LinAlgError):  # several times faster than QR
                return np.linalg.cholesky(grams).swapaxes(1, 2)
        # On a sliver the products would lose its stiff modes in round-off.
        sizes, modes = np.linalg.eigh(restraint)
        rows = np.zeros((len(cells), count, samples.shape[2]))
        rows[..., :count] = np.sqrt(np.abs(sizes))[..., None] * modes.swapaxes(1, 2)
        return np.linalg.qr(np.concatenate([samples, rows], axis=1), mode="r")

    def loads(self, rows: slice, parts: tuple[np.ndarray, ...]) -> Loads:
        """Describe the given stresses of some of the cells, from the `parts` of `BentEnergy`."""
        cells, spins = self._cells[rows], len(self._skews)
        maps = self._maps(cells)
        count, size, entries = *maps.shape[:2], self._values.shape[1]
        flux = np.concatenate(parts[:2], axis=3).reshape(count * entries, -1) @ self._flux
        fields = flux.reshape(count, entries, size).swapaxes(1, 2)
        if spins:
            bubbles = np.tensordot(parts[2], self._bubbles, (2, 2)).swapaxes(1, 2)
            fields = np.concatenate([fields, bubbles.reshape(count, size, -1)], axis=2)
        samples = np.einsum("cqsf,cqf->cqs", maps, fields)
        strains = samples.copy()
        self._weigh(cells, strains, twice=True)
        on_fields = np.einsum("cqsf,cqs->cqf", maps, strains)
        products = np.tensordot(on_fields[..., :entries], self._values, 2)
        if spins:
            on_bubbles = on_fields[..., entries:].reshape(count, size, spins, -1).swapaxes(1, 2)
            on_axial = np.tensordot(on_bubbles, self._own_bubbles, 2).reshape(count, 1, -1)
            amounts, axial = self._skew_parts(cells)
            turned = products[:, None, -spins:] @ amounts + on_axial @ axial
            products = products[:, :-spins] + turned[:, 0]
        substitute(self.factors[rows], products, products, -1)
        left = np.einsum("cqs,cqs->c", samples, strains) - np.einsum("ck,ck->c", products, products)
        return Loads(products, np.maximum(left, 0))

    def minimise(
        self, rows: slice, loads: Loads, last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the best (n, k) amounts whose `last` ones are given, and their energies."""
        factors, along = self.factors[rows], loads.along[rows]
        amounts, count = np.empty_like(along), along.shape[1] - last.shape[1]
        amounts[:, count:] = last
        substitute(factors, along, amounts, count)
        misfit = along[:, count:] + np.einsum("cij,cj->ci", factors[:, count:, count:], last)
        return amounts, loads.left[rows] + np.einsum("ci,ci->c", misfit, misfit)
