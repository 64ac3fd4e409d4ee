"""The mesh of a batch, in which every patch has its own copy of its cells."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from ... import _compat
from ..._mesh.reference import along_nodes
from ..._problem.model import CellModel
from ..patches import Patches


class Submesh:
    """Patches share no vertex, so a continuous space on it is the product of their spaces.

    Attributes:
        entries: (cells,): the entry of `Patches` that each cell copies.
    """

    def __init__(self, model: CellModel, patches: Patches, coordinate_element: Any) -> None:
        self._reference, geometry = model.reference, model.mesh.geometry
        nodes = model.nodes(geometry.degree)
        patch = np.repeat(np.arange(len(patches.offsets) - 1), np.diff(patches.offsets))
        keys = patch[:, None] * nodes.size + nodes.list[patches.cells]
        _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        points = geometry.x[patches.cells].reshape(-1, self._reference.dim)[first]
        self.msh = _compat.create_mesh_in_place(
            MPI.COMM_SELF, cells.reshape(keys.shape), coordinate_element, points
        )
        self.entries = np.array(self.msh.topology.original_cell_index)
        self._functions: dict[ufl.Coefficient, dolfinx.fem.Function] = {}

    def _function(self, coefficient: ufl.Coefficient) -> dolfinx.fem.Function:
        if coefficient not in self._functions:
            space = dolfinx.fem.functionspace(self.msh, coefficient.ufl_element())
            self._functions[coefficient] = dolfinx.fem.Function(space, dtype=np.float64)
        return self._functions[coefficient]

    def assign(self, coefficient: ufl.Coefficient, values: np.ndarray) -> None:
        """Give a coefficient (entries, nodes or quadrature points, ...) values."""
        element, function = coefficient.ufl_element(), self._function(coefficient)
        if not element.is_quadrature:
            change = self._reference.basis(element.degree, element.basix_element.points)
            values = along_nodes(change, values)
        dofs = function.function_space.dofmap.list
        ordered = values[self.entries].reshape(*dofs.shape, -1)
        function.x.array.reshape(-1, ordered.shape[2])[dofs] = ordered

    def form(self, compiled: Any, *spaces: dolfinx.fem.FunctionSpace) -> dolfinx.fem.Form:
        """Put a compiled form on this mesh. Its `ds(k)` is facet k of every cell."""
        subdomains = {}
        if compiled.ufl_form.integrals_by_type("exterior_facet"):
            cells = np.arange(len(self.entries), dtype=np.int32)
            subdomains[dolfinx.fem.IntegralType.exterior_facet] = [
                (facet, np.column_stack([cells, np.full_like(cells, facet)]).ravel())
                for facet in range(self._reference.num_facets)
            ]
        functions = {x: self._function(x) for x in compiled.ufl_form.coefficients()}
        return dolfinx.fem.create_form(compiled, list(spaces), self.msh, subdomains, functions, {})
