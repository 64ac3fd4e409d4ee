"""Batches of independent local problems: single cells, or vertex stars."""

from dataclasses import dataclass

import numpy as np

from .._problem.model import CellModel
from .._problem.strains import rigid_modes


@dataclass
class Patches:
    """The domains of some local problems: cells E for equation (21), or stars Ω_i for (26).

    An entry is a cell as a member of one patch.

    Attributes:
        degree: the degree of the local spaces, p + k.
        offsets: (patches + 1,): where each patch's entries start.
        cells: (entries,): each entry's cell.
        nodes: (entries, nodes): within a patch, equal numbers mean the same node.
        held: (entries, nodes, components): a dof is zero if any entry of its patch flags it.
        centres: (entries,): the cell's vertex that is the star's centre. None for single cells.
    """

    degree: int
    offsets: np.ndarray
    cells: np.ndarray
    nodes: np.ndarray
    held: np.ndarray
    centres: np.ndarray | None = None

    @classmethod
    def of_cells(cls, model: CellModel, cells: np.ndarray, degree: int) -> "Patches":
        """Make each cell a patch by itself, with no support."""
        size = model.reference.size(degree)
        nodes = np.tile(np.arange(size, dtype=np.int32), (len(cells), 1))
        held = np.zeros((*nodes.shape, model.components), dtype=bool)
        patches = cls(degree, np.arange(len(cells) + 1), cells, nodes, held)
        patches.pin_free_motions(model)
        return patches

    def pin_free_motions(self, model: CellModel) -> None:
        """Hold one more vertex dof for each rigid motion that a patch's supports leave free.

        The loads do no work on those motions, equations (11) and (27), so the pins carry no force.
        """
        geometry, m, first = model.mesh.geometry, model.components, self.offsets[:-1]
        corners = geometry.x[self.cells[first], : len(model.reference.vertices)]
        centre = corners.mean(axis=1, keepdims=True)
        radius = np.abs(corners - centre).max(axis=(1, 2), keepdims=True)
        rows = rigid_modes((corners - centre) / radius, m)
        rows = rows.reshape(len(first), -1, rows.shape[-1])

        (entries,) = np.nonzero(self.held.any(axis=(1, 2)))
        if len(entries):
            patch = np.searchsorted(self.offsets, entries, side="right") - 1
            points = geometry.points(self.cells[entries], self.degree)
            modes = rigid_modes((points - centre[patch]) / radius[patch], m)
            modes = (modes * self.held[entries, ..., None]).reshape(len(entries), -1, rows.shape[2])
            restraint = np.zeros((len(first), rows.shape[2], rows.shape[2]))
            np.add.at(restraint, patch, modes.swapaxes(1, 2) @ modes)
            values, vectors = np.linalg.eigh(restraint)
            rows = rows @ (vectors * (values <= 1e-13 * values[:, -1:])[:, None])

        patch = np.arange(len(first))
        for _ in range(rows.shape[2]):
            sizes = np.einsum("pik,pik->pi", rows, rows)
            best = sizes.argmax(axis=1)
            needed = sizes[patch, best] > 1e-22
            self.held[first[needed], *np.divmod(best[needed], m)] = True
            pivot = rows[patch, best] / np.sqrt(np.where(needed, sizes[patch, best], 1))[:, None]
            rows -= (rows @ pivot[..., None]) * pivot[:, None]
