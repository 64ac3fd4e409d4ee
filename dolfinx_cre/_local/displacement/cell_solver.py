"""The cell solver of the optimal tractions where no exact stress is known: any cell, any shape.

The stress is that of a displacement of a higher degree, as in the paper's cell problems.
"""

import functools

import numpy as np
import scipy.linalg

from ..._fields.stress import DisplacementStress
from ..._fields.tractions import Tractions, matrices_on_traces, work_matrix, work_of
from ..._kernels.sets import add_rows
from ..._mesh.geometry import Selection
from ..._mesh.reference import along_nodes
from ..._problem.energy import stiffness_matrices
from ..._problem.problem import Problem
from ..._problem.residual import Degrees, Residual
from ..._problem.strains import rigid_modes
from ..._runtime import batches
from .cell_problems import SLIVER, CellProblemStress, strain_rows


class DisplacementCells:
    """See `CellSolver`.

    Attributes:
        degree: that of the tractions.
        displacement_degree: high enough to feel every traction.
    """

    def __init__(self, problem: Problem, reason: str) -> None:
        """`reason` says why no exact stress is built."""
        self._reason = reason
        self.problem, reference = problem, problem.reference
        self.degree = max(problem.degree, problem.rigid_degree)
        is_hexahedron = reference.dim == 3 and not reference.is_simplex
        self.displacement_degree = self.degree + (2 if is_hexahedron else 3)
        self.degrees = Degrees.all(self.displacement_degree)
        self._to_work = work_matrix(reference, self.displacement_degree, self.degree)
        coarse = reference.embedding(self.degree, problem.rigid_degree)
        self._traces = coarse[reference.facet_nodes(self.degree).ravel()]

    def _modes(self, cells: slice, degree: int) -> np.ndarray:
        """(n, nodes, components, modes), about each cell's centre and in units of its size."""
        geometry = self.problem.mesh.geometry
        centre = geometry.x[cells].mean(axis=1, keepdims=True)
        radius = np.abs(geometry.x[cells] - centre).max(axis=(1, 2), keepdims=True)
        return rigid_modes(
            (geometry.points(cells, degree) - centre) / radius, self.problem.components
        )

    def _side_modes(self, cells: slice) -> np.ndarray:
        """(n, side dofs, modes)."""
        modes = along_nodes(self._traces, self._modes(cells, self.problem.rigid_degree))
        return modes.reshape(len(modes), -1, modes.shape[-1])

    def _factors(self, cells: slice) -> np.ndarray:
        """(n, dofs, dofs): Cholesky factors of the stiffness, with springs on the rigid motions."""
        problem, degree = self.problem, self.displacement_degree
        modes = self._modes(cells, degree)
        modes = modes.reshape(len(modes), -1, modes.shape[3])
        dofs = modes.shape[1]
        if problem.mesh.geometry.distortion[cells].max() > SLIVER:
            rows = strain_rows(problem, np.arange(cells.start, cells.stop), degree)
            springs = modes.swapaxes(1, 2) * np.linalg.norm(rows, axis=(1, 2), keepdims=True) / dofs
            return np.linalg.qr(np.hstack([rows, springs]), mode="r").swapaxes(1, 2)
        matrices = stiffness_matrices(problem, cells, degree, problem.stiffness_rule(degree))
        matrices = matrices.transpose(0, 3, 1, 4, 2).reshape(-1, dofs, dofs)
        spring = np.einsum("cii->c", matrices)[:, None, None] / dofs**2
        return np.linalg.cholesky(matrices + spring * modes @ modes.swapaxes(1, 2))

    @functools.cached_property
    def _stiffness(self) -> np.ndarray:
        """(owned cells, side dofs, side dofs)."""
        to_work = np.kron(self._to_work, np.eye(self.problem.components))
        dofs, sides = to_work.shape
        stiffness = np.empty((self.problem.mesh.num_owned, sides, sides))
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

    def release(self) -> None:
        """Free the facet stiffness, which a result does not need."""
        self.__dict__.pop("_stiffness", None)

    def _times(self, displacements: np.ndarray) -> np.ndarray:
        """S_E times (owned cells, side nodes, components) values."""
        columns = displacements.reshape(*self._stiffness.shape[:2], 1)
        return (self._stiffness @ columns).reshape(displacements.shape)

    def apply(self, x: np.ndarray, read: np.ndarray, y: np.ndarray, write: np.ndarray) -> None:
        add_rows(y, write.ravel(), self._times(x[read]).reshape(-1, y.shape[1]))

    def blocks(self, cells: Selection, whole: bool) -> np.ndarray:
        matrices = self._stiffness[cells]
        parts = 1 if whole else self.problem.reference.num_facets
        size = matrices.shape[1] // parts
        split = matrices.reshape(len(matrices), parts, size, parts, size)
        return np.ascontiguousarray(np.einsum("cfifj->cfij", split))

    def coarse_matrices(self, cells: Selection) -> np.ndarray:
        return matrices_on_traces(self._stiffness[cells], self._traces)

    def add_coarse_tractions(self, moments: np.ndarray, field: np.ndarray) -> None:
        moments += self._times(along_nodes(self._traces, field[: len(moments)])).reshape(
            moments.shape
        )

    def fixed_end_tractions(self, residual: Residual) -> tuple[np.ndarray, float]:
        """Start from any balanced tractions, then undo the facet displacements that they cause."""
        problem, mesh, rigid = self.problem, self.problem.mesh, self.problem.rigid_degree
        moments = residual.side_tractions(self.degree)
        work = residual.work(rigid) + work_of(problem.reference, moments, self.degree, rigid)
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
