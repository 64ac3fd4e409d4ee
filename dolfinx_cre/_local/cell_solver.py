"""What the optimal tractions ask of a way to find the least-energy stress in each cell."""

import abc
import functools

import numpy as np

from .._fields.stress import CellStress
from .._fields.tractions import Tractions
from .._mesh.geometry import Selection
from .._mesh.reference import along_nodes
from .._problem.model import CellModel
from .._problem.residual import Degrees, Residual
from .._runtime import batches


class FacetStiffness(abc.ABC):
    """Each cell's S_E, which takes its facet displacements to the tractions that they cause.

    Attributes:
        degree: the degree of the tractions.
    """

    model: CellModel
    degree: int

    @abc.abstractmethod
    def apply(self, x: np.ndarray, read: np.ndarray, y: np.ndarray, write: np.ndarray) -> None:
        """Add S x[read] to y[write], for (rows, components) values and (cells, side nodes) rows."""

    @abc.abstractmethod
    def blocks(self, cells: Selection, whole: bool) -> np.ndarray:
        """Give the (n, 1, dofs, dofs) matrices, or their (n, facets, k, k) diagonal blocks."""

    def add_tractions(self, moments: np.ndarray, x: np.ndarray, read: np.ndarray | None) -> None:
        """Add S x[read] to the owned cells' moments. Without `read`, x has the moments' layout."""
        count, m = len(moments), self.model.components
        nodes = self.model.reference.facet_nodes(self.degree).size
        own = np.arange(count * nodes, dtype=np.int32).reshape(count, nodes)
        self.apply(x.reshape(-1, m), own if read is None else read, moments.reshape(-1, m), own)


class CellSolver(FacetStiffness):
    """Finds the least-energy stress in each cell, from the residual projected to its `degrees`.

    The *coarse space* is the continuous one of the least degree that holds the rigid motions.
    """

    degrees: Degrees

    @abc.abstractmethod
    def fixed_end_tractions(self, residual: Residual) -> tuple[np.ndarray, float]:
        """Give the moments when no facet moves, and this rank's part of their ‖σ̂ − σ_h‖²."""

    @abc.abstractmethod
    def lift(self, residual: Residual, tractions: Tractions) -> CellStress:
        """Give the least-energy stress that has these tractions."""

    def release(self) -> None:
        """Free the facet stiffness, which a finished stress does not need."""
        vars(self).pop("_stiffness", None)

    @functools.cached_property
    def _traces(self) -> np.ndarray:
        """Tabulate the coarse space's basis on the sides, as (side nodes, coarse nodes)."""
        nodal = self.model.reference.embedding(self.degree, self.model.rigid_degree)
        return nodal[self.model.reference.facet_nodes(self.degree).ravel()]

    def coarse_matrices(self, cells: Selection) -> np.ndarray:
        """Give S_E on the coarse space's traces, as (n, components, components, nodes, nodes)."""
        numbers, m = np.arange(self.model.mesh.num_owned)[cells], self.model.components
        traces, nodes = np.kron(self._traces, np.eye(m)), self._traces.shape[1]
        matrices = np.empty((len(numbers), nodes * m, nodes * m))
        for batch in batches(len(numbers), max(2**18 / len(traces) ** 2, 8), quiet=True):
            blocks = self.blocks(numbers[batch], whole=True)[:, 0]
            matrices[batch] = traces.T @ np.tensordot(blocks, traces, 1)
        (inner,) = np.nonzero(~traces.any(axis=0))  # these have no trace, and would be singular
        matrices[:, inner, inner] = matrices[:, :1, 0]
        return np.array(
            matrices.reshape(-1, nodes, m, nodes, m).transpose(0, 2, 4, 1, 3), order="C"
        )

    def add_coarse_tractions(self, moments: np.ndarray, field: np.ndarray) -> None:
        """Add S_E times the trace of a (cells, nodes, components) field of the coarse space."""
        self.add_tractions(moments, along_nodes(self._traces, field[: len(moments)]), None)
