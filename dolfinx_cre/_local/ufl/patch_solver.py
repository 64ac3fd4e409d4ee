"""Batches of cell or star problems, assembled by DOLFINx and solved by PETSc.

Each batch becomes a submesh with a hierarchical space, so one block-diagonal matrix holds all the
batch's problems.
"""

import itertools

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse

from ..._expressions.points import Points
from ..._fields.tractions import Tractions, on_each_facet
from ..._mesh.reference import along_nodes
from ..._problem.residual import Residual
from ..hierarchical import hierarchical_basis
from ..patches import Patches
from .block_cholesky import solve_by_blocks
from .forms import PatchForms
from .submesh import Submesh


def _side_loads(residual: Residual, tractions: Tractions | None) -> tuple[int, np.ndarray]:
    """Give the traction's degree, and its (owned cells, facets, nodes, components) values."""
    model, facet = residual.model, residual.model.reference.facet
    degree = max([tractions.degree if tractions else 1, *(x.degree for _, x in residual.sides)])
    shape = model.reference.facet_nodes(degree).shape
    sides = np.zeros((model.mesh.num_owned, *shape, model.components))
    for region, side in residual.sides:
        raised = along_nodes(facet.embedding(degree, side.degree), side.values)
        sides[region.cells, region.facets] += raised
    if tractions is not None:  # from moments to nodal values: equation (50)
        to_values = np.linalg.inv(facet.mass(tractions.degree, tractions.degree))
        to_values = facet.embedding(degree, tractions.degree) @ to_values
        sides += on_each_facet(to_values, tractions.moments)
    return degree, sides


class UFLPatchSolver:
    """Solves the cell problems if it is given tractions, and else the star problems.

    Creating it is collective, and solving is not.
    """

    def __init__(self, residual: Residual, degree: int, tractions: Tractions | None = None) -> None:
        self._model = model = residual.model
        halo, reference = model.mesh.halo, model.reference
        model.nodes(model.mesh.geometry.degree)  # collective, and every submesh needs them
        self._bodies = [halo.extend(x.values) for x in residual.bodies]
        self._fluxes = [halo.extend(x.values) for x in residual.fluxes]
        self._side_degree, sides = _side_loads(residual, tractions)
        self._sides = halo.extend(sides)
        self._forms = PatchForms(
            model,
            degree,
            tractions is None,
            self._side_degree,
            [x.degree for x in residual.bodies],
            [x.degree for x in residual.fluxes],
        )
        variant = reference.element(degree).lagrange_variant
        self._nodal = basix.ufl.element("DG", reference.kind, degree, lagrange_variant=variant)

    def _matrix(
        self, submesh: Submesh, patches: Patches, space: dolfinx.fem.FunctionSpace
    ) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """Assemble the scalar sparsity, and the (components, components, entries) stiffness."""
        model, forms, m = self._model, self._forms, self._model.components
        basis, cells = model.material.basis, patches.cells
        tensor = model.material.at(Points(model.mesh, cells, forms.material_points[None]))
        tensor = np.broadcast_to(tensor, (len(cells), *tensor.shape[1:]))
        form = submesh.form(forms.a, space, space)
        matrix = dolfinx.fem.create_matrix(form)
        entries = np.arange(len(matrix.data), dtype=np.int32)
        pattern = scipy.sparse.csr_array((entries, matrix.indices, matrix.indptr), copy=True)
        transposed = pattern.tocsc().data
        blocks = np.empty((m, m, len(entries)))
        for a, b in itertools.combinations_with_replacement(range(m), 2):
            submesh.assign(forms.material, basis[:, a].T @ tensor @ basis[:, b])
            matrix.data[:] = 0
            blocks[a, b] = dolfinx.fem.assemble_matrix(matrix, form).data
            if a != b:
                blocks[b, a] = blocks[a, b].take(transposed)
        return pattern, blocks

    def _load(
        self, submesh: Submesh, patches: Patches, space: dolfinx.fem.FunctionSpace, component: int
    ) -> np.ndarray:
        """Assemble the (dofs,) vector L(v) for the test functions of one component."""
        reference, forms, cells = self._model.reference, self._forms, patches.cells
        if patches.centres is not None:
            submesh.assign(forms.hat, np.eye(len(reference.vertices))[patches.centres])
        sides = np.zeros((len(cells), reference.size(self._side_degree), reference.num_facets))
        for facet, nodes in enumerate(reference.facet_nodes(self._side_degree)):
            sides[:, nodes, facet] = self._sides[cells, facet, :, component]
        submesh.assign(forms.traction, sides)
        for body, values in zip(forms.bodies, self._bodies, strict=True):
            submesh.assign(body, values[cells, :, component])
        for flux, values in zip(forms.fluxes, self._fluxes, strict=True):
            submesh.assign(flux, values[cells, :, component :: self._model.components])
        return dolfinx.fem.assemble_vector(submesh.form(forms.L, space)).array.copy()

    def _at_nodes(
        self, submesh: Submesh, space: dolfinx.fem.FunctionSpace, solution: np.ndarray
    ) -> np.ndarray:
        """Turn (dofs, components) hierarchical values into (entries, nodes, components)."""
        given, found = (
            dolfinx.fem.Function(each, dtype=np.float64)
            for each in (space, dolfinx.fem.functionspace(submesh.msh, self._nodal))
        )
        dofs = found.function_space.dofmap.list
        values = np.empty((*dofs.shape, solution.shape[1]))
        for component, coefficients in enumerate(solution.T):
            given.x.array[:] = coefficients
            found.interpolate(given)
            values[submesh.entries, :, component] = found.x.array[dofs]
        return values

    def solve(self, patches: Patches, projected: int = 0) -> np.ndarray:
        """Solve for each patch's e, as (entries, nodes, components) values.

        Π keeps the degrees up to `projected`; 0 drops it.
        """
        model = self._model
        submesh = Submesh(model, patches, self._forms.coordinate_element)
        space = dolfinx.fem.functionspace(submesh.msh, self._forms.element)
        dofs = space.dofmap.list
        load = np.column_stack(
            [self._load(submesh, patches, space, a) for a in range(model.components)]
        )
        # v - Πv is zero for the low functions of the hierarchy, and v itself for the others.
        load[dofs[:, hierarchical_basis(model.reference, patches.degree)[1] <= projected]] = 0
        held = np.zeros(load.shape, dtype=bool)
        cell, node, component = np.nonzero(patches.held[submesh.entries])
        held[dofs[cell, node], component] = True
        solution = solve_by_blocks(*self._matrix(submesh, patches, space), load, held)
        return self._at_nodes(submesh, space, solution)
