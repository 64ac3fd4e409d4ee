"""The coarse space of cells that hold no constant strain exactly."""

import functools

import numpy as np

from ..._fields.tractions import matrices_on_traces
from ..._kernels.lanes import WIDTH
from ..._mesh.geometry import Selection
from ..._mesh.reference import along_nodes
from ..._runtime import batches
from .cell_solver import SplitCells


class TracedCells(SplitCells):
    """A cell solver whose coarse matrices are S_E on the coarse space's traces."""

    @functools.cached_property
    def _traces(self) -> np.ndarray:
        reference = self.problem.reference
        nodal = reference.embedding(self.degree, self.problem.rigid_degree)
        return nodal[reference.facet_nodes(self.degree).ravel()]

    def coarse_matrices(self, cells: Selection) -> np.ndarray:
        numbers = np.arange(self.problem.mesh.num_owned)[cells]
        parts = [
            matrices_on_traces(self.blocks(numbers[batch], whole=True)[:, 0], self._traces)
            for batch in batches(len(numbers), max(2**18 / self._dofs**2, WIDTH), quiet=True)
        ]
        m, nodes = self.problem.components, self._traces.shape[1]
        return np.concatenate([np.empty((0, m, m, nodes, nodes)), *parts])

    def add_coarse_tractions(self, moments: np.ndarray, field: np.ndarray) -> None:
        traces, m = along_nodes(self._traces, field[: len(moments)]), self.problem.components
        rows = np.arange(traces.size // m, dtype=np.int32).reshape(traces.shape[:2])
        self.apply(traces.reshape(-1, m), rows, moments.reshape(-1, m), rows)
