"""A weight above 1 / κ(x) that is constant on small pieces of boxes and bent cells.

With C(x) ≥ κ(x) C̄, the energy of a stress is at most that with the mean material C̄ and this weight.
"""

import functools

import numpy as np

from ... import _effort
from ..._mesh.exchange import anywhere
from ..._problem.model import CellModel
from ..._runtime import batches
from .boxes import Boxes

# The most that round-off takes from a Bernstein coefficient, as a share of the largest value.
_ROUND_OFF = 1e-9


class Grading:
    """The weights of the owned cells whose material varies notably.

    Attributes:
        least: (owned cells,): κ_E, or 1 where none is proven.
        cells: those that have weights.
        pieces: (owned cells,): how many each one's boxes have along an axis; 0 without weights.
        is_steep: whether some weight on any rank is very large.
    """

    def __init__(self, model: CellModel, boxes: Boxes, follows_material: bool) -> None:
        """Bound the weights; there are none unless it `follows_material`. Collective."""
        self._dim, self._products = model.mesh.dim, functools.cache(boxes.piece_products)
        proven = model.material.coercivity if follows_material else np.ones(model.mesh.num_owned)
        self.least = np.where(proven > 0, proven, 1)
        self.pieces = _effort.pieces_for_material(self.least, model.mesh.dim)
        (self.cells,) = np.nonzero(self.pieces)
        self.is_steep = anywhere(model.comm, self.least < 0.01)
        self._finest = int(self.pieces.max(initial=1))
        shape = self._finest, self._finest ** (model.mesh.dim - 2), self._finest
        self._weights = np.empty((len(self.cells), boxes.count, *shape))
        if len(self.cells):
            values, degree = model.material.local_coercivity(self.cells)
            degrees = boxes.degrees(degree).tolist()
            table = model.reference.basis(degree, boxes.points(boxes.nodes(degrees)))
            table = table.reshape(boxes.count, -1, table.shape[-1])
            for batch in batches(len(values), 2**20 / np.prod(shape) / table[..., 0].size):
                with np.errstate(invalid="ignore"):
                    nodal = np.tensordot(values[batch], table, (1, 2))
                    lowest = boxes.hulls(nodal, degrees, self._finest).min(axis=5)
                    lowest -= _ROUND_OFF * np.abs(nodal).max(axis=(1, 2)).reshape(-1, 1, 1, 1, 1)
                least = self.least[self.cells[batch]].reshape(-1, 1, 1, 1, 1)
                self._weights[batch] = 1 / np.fmax(lowest, least)

    def weights(self, cells: np.ndarray, box: int, pieces: int) -> np.ndarray:
        """Give some cells' weights in a box, as (n, pieces along each axis)."""
        counts = [pieces if is_cut else 1 for is_cut in (True, self._dim == 3, True)]
        found = np.multiply.outer(1 / self.least[cells], np.ones(counts))
        is_graded = self.pieces[cells] > 0
        weights = self._weights[np.searchsorted(self.cells, cells[is_graded]), box]
        for axis, count in enumerate(counts, 1):
            starts = np.arange(count) * weights.shape[axis] // count
            weights = np.maximum.reduceat(weights, starts, axis)
        found[is_graded] = weights
        return found

    def roots(self, cells: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        """Give (n, boxes, k, k) matrices that weigh a polynomial's samples at a rule's points.

        The samples carry the roots of the rule's weights, and the cells must be among `cells`.
        """
        grams = self._weights[np.searchsorted(self.cells, cells)]
        for products in self._products(tuple(degrees), self._finest):
            grams = np.tensordot(grams, products, (2, 0))
        size = int(np.prod(grams.shape[2::2]))
        grams = grams.transpose(0, 1, 2, 4, 6, 3, 5, 7).reshape(*grams.shape[:2], size, size)
        grams += 1e-13 * grams.max(axis=(2, 3), keepdims=True) * np.eye(size)
        return np.linalg.cholesky(grams).swapaxes(2, 3)
