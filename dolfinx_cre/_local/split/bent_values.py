"""The values of bent cells' symmetric stresses, pulled back as in `bent_energy`."""

import numpy as np

from ..._mesh.geometry import invert
from ..._problem.model import CellModel
from .cones import cone_points
from .symmetry import SkewSpace, curl_table


class BentValues:
    """Evaluates D Jᵀ / det J, and the curl of W = J ŵ / det J, on one grid of `cone_points`."""

    def __init__(
        self,
        model: CellModel,
        skew: SkewSpace,
        flux_degree: int,
        t: np.ndarray,
        on_facet: np.ndarray,
    ) -> None:
        reference, self._bending = model.reference, model.bending
        grid = cone_points(reference, t, on_facet)
        self._shape, self._points = grid.shape[:-1], grid.reshape(-1, reference.dim)
        carried = reference.basis(flux_degree, self._points).T
        self._flux = np.vstack([skew.basis(grid).reshape(len(skew.points), -1), carried])
        degree = reference.gradient_degree(model.mesh.geometry.degree)
        self._nodes = reference.nodes(degree)
        self._slopes = reference.gradients(degree, self._points).T
        if model.components > 1:
            self._bubbles = skew.bubbles(t, on_facet)

    def __call__(self, cells: np.ndarray, parts: tuple) -> np.ndarray:
        """Evaluate `BentEnergy`'s `parts`, as (n, cones, t, facet points, rows, dim)."""
        jacobians = self._bending.jacobian_entries(cells, self._points)
        inverses, determinants = invert(np.moveaxis(jacobians, 3, 1))
        flux = np.tensordot(np.concatenate(parts[:2], axis=3), self._flux, 1)
        stress = np.einsum("cakq,cikq->caiq", flux, jacobians)
        if parts[2].size:
            inverses = np.ascontiguousarray(np.moveaxis(inverses, 1, 3))
            stress += self._curl(cells, parts[2], jacobians, inverses)
        stress = np.moveaxis(stress / determinants[:, None, None], 3, 1)
        return stress.reshape(len(cells), *self._shape, *stress.shape[2:])

    def _curl(
        self, cells: np.ndarray, axial: np.ndarray, jacobians: np.ndarray, inverses: np.ndarray
    ) -> np.ndarray:
        """Give det J times the curl that cancels the skew part, as (n, dim, dim, points)."""
        bubbles, slopes = (np.tensordot(axial, table, 1) for table in self._bubbles)
        bends = np.tensordot(self._bending.jacobian_entries(cells, self._nodes), self._slopes, 1)
        growth = np.einsum("ckiq,ciknq->cnq", inverses, bends)  # the gradient of ln det J
        slopes -= bubbles[:, :, :, None] * growth[:, None, None]
        slopes = np.einsum("cikq,cmknq->cminq", jacobians, slopes)
        slopes += np.einsum("ciknq,cmkq->cminq", bends, bubbles)
        slopes = np.einsum("cminq,cnkq->cmikq", slopes, inverses)
        dim = jacobians.shape[1]
        table = curl_table(dim).reshape(dim * dim, -1)
        return (table @ slopes.reshape(len(cells), table.shape[1], -1)).reshape(jacobians.shape)
