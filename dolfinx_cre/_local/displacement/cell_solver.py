"""The cell solver of the optimal tractions where no exact stress is known: any cell, any shape.

The stress is that of a displacement of a higher degree, as in the paper's cell problems.
"""

import functools

import numpy as np
import scipy.linalg

from ..._fields.stress import DisplacementStress
from ..._fields.tractions import Tractions, work_matrix, work_of
from ..._kernels.sets import add_rows
from ..._mesh.geometry import Selection
from ..._mesh.reference import along_nodes
from ..._problem.energy import stiffness_matrices
from ..._problem.model import CellModel
from ..._problem.residual import Degrees, Residual
from ..._problem.strains import rigid_modes
from ..._runtime import batches
from ..cell_solver import CellSolver
from .cell_problems import SLIVER, CellProblemStress, strain_rows


class DisplacementCells(CellSolver):
    """The cell solver whose stresses come from displacements, and so are only estimates.

    Attributes:
        displacement_degree: high enough to feel every traction.
    """

    def __init__(self, model: CellModel, reason: str) -> None:
        """Choose the degrees. `reason` says why no exact stress is built."""
        self._reason = reason
        self.model, reference = model, model.reference
        self.degree = max(model.degree, model.rigid_degree)
        is_hexahedron = reference.dim == 3 and not reference.is_simplex
        self.displacement_degree = self.degree + (2 if is_hexahedron else 3)
        self.degrees = Degrees.all(self.displacement_degree)
        self._to_work = work_matrix(reference, self.displacement_degree, self.degree)

    def _modes(self, cells: slice, degree: int) -> np.ndarray:
        """Give (n, nodes, components, modes) rigid motions, centred and scaled by cell."""
        geometry = self.model.mesh.geometry
        centre = geometry.x[cells].mean(axis=1, keepdims=True)
        radius = np.abs(geometry.x[cells] - centre).max(axis=(1, 2), keepdims=True)
        return rigid_modes(
            (geometry.points(cells, degree) - centre) / radius, self.model.components
        )

    def _side_modes(self, cells: slice) -> np.ndarray:
        """Give the rigid motions on the cells' sides, as (n, side dofs, modes)."""
        modes = along_nodes(self._traces, self._modes(cells, self.model.rigid_degree))
        return modes.reshape(len(modes), -1, modes.shape[-1])

    def _factors(self, cells: slice) -> np.ndarray:
        """Give (n, dofs, dofs) Cholesky factors of the stiffness, anchored in rigid motions."""
        model, degree = self.model, self.displacement_degree
        modes = self._modes(cells, degree)
        modes = modes.reshape(len(modes), -1, modes.shape[3])
        dofs = modes.shape[1]
        if model.mesh.geometry.distortion[cells].max() > SLIVER:
            rows = strain_rows(model, np.arange(cells.start, cells.stop), degree)
            anchors = modes.swapaxes(1, 2) * np.linalg.norm(rows, axis=(1, 2), keepdims=True) / dofs
            return np.linalg.qr(np.hstack([rows, anchors]), mode="r").swapaxes(1, 2)
        matrices = stiffness_matrices(model, cells, degree, model.stiffness_rule(degree))
        matrices = matrices.transpose(0, 3, 1, 4, 2).reshape(-1, dofs, dofs)
        weight = np.einsum("cii->c", matrices)[:, None, None] / dofs**2
        return np.linalg.cholesky(matrices + weight * modes @ modes.swapaxes(1, 2))

    @functools.cached_property
    def _stiffness(self) -> np.ndarray:
        """Compute each S_E, as (owned cells, side dofs, side dofs)."""
        to_work = np.kron(self._to_work, np.eye(self.model.components))
        dofs, sides = to_work.shape
        stiffness = np.empty((self.model.mesh.num_owned, sides, sides))
        for batch in batches(len(stiffness), 2**20 / dofs**2):
            factors, side_modes = self._factors(batch), self._side_modes(batch)
            # SciPy takes a stack of matrices only from 1.16 on.
            solve = functools.partial(scipy.linalg.solve_triangular, lower=True, check_finite=False)
            roots = np.array([solve(factor, to_work) for factor in factors])
            balanced = np.linalg.qr(side_modes, mode="complete")[0][..., side_modes.shape[2] :]
            # The flexibility on balanced tractions is Rᵀ R; forming it would square its condition.
            root = balanced @ np.linalg.inv(np.linalg.qr(roots @ balanced, mode="r"))
            stiffness[batch] = root @ root.swapaxes(1, 2)
        return stiffness

    def _times(self, displacements: np.ndarray) -> np.ndarray:
        """Multiply (owned cells, side nodes, components) values by each cell's S_E."""
        columns = displacements.reshape(*self._stiffness.shape[:2], 1)
        return (self._stiffness @ columns).reshape(displacements.shape)

    def apply(self, x: np.ndarray, read: np.ndarray, y: np.ndarray, write: np.ndarray) -> None:
        add_rows(y, write.ravel(), self._times(x[read]).reshape(-1, y.shape[1]))

    def blocks(self, cells: Selection, whole: bool) -> np.ndarray:
        matrices = self._stiffness[cells]
        parts = 1 if whole else self.model.reference.num_facets
        size = matrices.shape[1] // parts
        split = matrices.reshape(len(matrices), parts, size, parts, size)
        return np.ascontiguousarray(np.einsum("cfifj->cfij", split))

    def fixed_end_tractions(self, residual: Residual) -> tuple[np.ndarray, float]:
        """Start from any balanced tractions, then undo the facet displacements that they cause."""
        model, mesh, rigid = self.model, self.model.mesh, self.model.rigid_degree
        moments = residual.side_tractions(self.degree)
        work = residual.work(rigid) + work_of(model.reference, moments, self.degree, rigid)
        resultants = np.einsum("cia,ciak->ck", work, self._modes(mesh.owned, rigid))
        if mesh.num_owned:
            modes = self._side_modes(mesh.owned)
            amounts = np.linalg.solve(modes.swapaxes(1, 2) @ modes, resultants[..., None])
            moments -= (modes @ amounts).reshape(moments.shape)
        stress = self.lift(residual, Tractions(self.degree, moments))
        moved = along_nodes(self._to_work.T, stress.values)
        undone = self._times(moved)
        energy = float((stress.distances**2).sum() - np.vdot(moved, undone))
        return moments - undone.reshape(moments.shape), max(energy, 0.0)

    def lift(self, residual: Residual, tractions: Tractions) -> DisplacementStress:
        stress = CellProblemStress(
            residual, tractions, self.displacement_degree, by_ufl=False, keep=True
        )
        stress.shortfall = (
            f"{self._reason} The estimate bounds only the distance to a solution of higher degree."
        )
        return stress
