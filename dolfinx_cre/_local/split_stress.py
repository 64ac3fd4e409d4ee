"""An exactly equilibrated stress, its check, and its Function on the split mesh."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from .. import _compat
from .._mesh.cells import Cells
from .._mesh.exchange import largest
from .._mesh.reference import along_nodes
from .._problem.residual import Residual
from .._runtime import batches
from .._tractions.moments import jumps
from .piecewise import barycentric_split
from .stress import CellStress, create_stress_function

if TYPE_CHECKING:
    from .split_cells import SplitCells


def create_split_mesh(mesh: Cells) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The barycentric split, and for each of its cells, parent × pieces + piece. Collective.

    Pieces stay on their parent's rank, and are ordered as in `barycentric_split`.
    """
    comm, corners = mesh.comm, mesh.dim + 1
    vertex_map = mesh.msh.topology.index_map(0)
    first, last = vertex_map.local_range
    points = np.empty((last - first + mesh.num_owned, mesh.dim))
    points[mesh.global_vertices[mesh.owns_vertex] - first] = mesh.geometry.x[mesh.owns_vertex]
    points[last - first :] = mesh.geometry.x[mesh.owned].mean(axis=1)

    # Each rank lists its vertices and then its centres, which shifts the later ranks' vertices.
    vertex_ends, cell_ends = np.cumsum(comm.allgather((last - first, mesh.num_owned)), axis=0).T
    vertices = mesh.global_vertices[mesh.owned]
    shifts = np.concatenate([[0], cell_ends])
    vertices = vertices + shifts[np.searchsorted(vertex_ends, vertices, side="right")]
    cells = np.repeat(vertices[:, None], corners, axis=1)
    centres = last + shifts[comm.rank] + np.arange(mesh.num_owned)
    cells[:, np.arange(corners), np.arange(corners)] = centres[:, None]

    element = basix.ufl.element("Lagrange", mesh.reference.kind, 1, shape=(mesh.dim,))
    split = _compat.create_mesh_in_place(comm, cells.reshape(-1, corners), element, points)
    start = comm.exscan(mesh.num_owned * corners, MPI.SUM) or 0
    return split, split.topology.original_cell_index - start


class SplitStress(CellStress):
    """`values` are the coefficients of a `SplitElement`, on top of the residual's flux."""

    def __init__(self, cells: "SplitCells", residual: Residual, values: np.ndarray) -> None:
        super().__init__(values)
        self._cells, self._residual = cells, residual
        self.degree = cells.degree

    def measure(self, values: np.ndarray) -> np.ndarray:
        norms = np.empty(len(values))
        for batch in batches(len(values), self._cells.batch_size):
            norms[batch] = self._cells.measure(values[batch], batch)
        return norms

    def equilibrium_defect(self) -> tuple[float, float]:
        """The largest jump of this stress's own traction moments, and the largest moment.

        Inside the cells, any coefficients are in equilibrium. Collective.
        """
        cells, problem = self._cells, self._cells.problem
        moments = self._residual.outflow(cells.degree)
        level = largest(problem.comm, moments)
        for batch in batches(len(moments), cells.batch_size):
            moments[batch] += cells.moments(self.values[batch], batch)
        level = max(level, largest(problem.comm, moments))
        return largest(problem.comm, jumps(problem, moments, cells.degree)), level

    def to_function(self) -> dolfinx.fem.Function:
        problem, element = self._cells.problem, self._cells.element
        mesh, m, dim = problem.mesh, problem.components, problem.mesh.dim
        split, origin = create_split_mesh(mesh)
        function = create_stress_function(split, m, element.degree, "admissible_stress")
        space = function.function_space
        hats = mesh.reference.basis(1, space.element.interpolation_points)
        points = hats @ barycentric_split(mesh.reference.vertices)
        table = np.array([element.pieces.values(*pair) for pair in enumerate(points)])
        table = table.reshape(-1, table.shape[-1]) @ element.basis
        points = points.reshape(-1, dim)

        dofs = space.dofmap.list[np.argsort(origin)].reshape(mesh.num_owned, len(points))
        for batch in batches(mesh.num_owned, self._cells.batch_size):
            jacobian = mesh.geometry.jacobian[batch, None]
            density = (self.values[batch] @ table.T).reshape(-1, len(points), m, dim)
            if m > 1:
                density = jacobian @ density
            for flux in self._residual.fluxes:
                part = along_nodes(mesh.reference.basis(flux.degree, points), flux.values[batch])
                density += part.reshape(-1, len(points), dim, m).swapaxes(2, 3)
            stress = (
                density @ jacobian.swapaxes(2, 3) / mesh.geometry.scale[batch, None, None, None]
            )
            function.x.array.reshape(-1, m, dim)[dofs[batch]] = stress
        function.x.scatter_forward()
        return function
