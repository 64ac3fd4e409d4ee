"""The cell and star problems as UFL forms, assembled by DOLFINx and solved by PETSc.

Each batch becomes a submesh in which every patch has its own copy of its cells, so one
block-diagonal matrix holds all the batch's problems.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

from ... import _compat
from ..._expressions.points import Points
from ..._fields.tractions import Tractions, on_each_facet
from ..._mesh.reference import along_nodes
from ..._problem.problem import Problem
from ..._problem.residual import Residual
from ..._solvers import petsc
from ..hierarchical import hierarchical_basis, hierarchical_element
from ..patches import Patches


class _Submesh:
    """The mesh of a batch. `entries[c]` is the entry that its cell c copies."""

    def __init__(self, problem: Problem, patches: Patches) -> None:
        self.problem = problem
        reference, geometry = problem.reference, problem.mesh.geometry
        nodes = problem.nodes(geometry.degree)
        patch = np.repeat(np.arange(len(patches.offsets) - 1), np.diff(patches.offsets))
        keys = patch[:, None] * nodes.size + nodes.list[patches.cells]
        _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        points = geometry.x[patches.cells].reshape(-1, reference.dim)[first]
        element = basix.ufl.wrap_element(reference.element(geometry.degree))
        element = basix.ufl.blocked_element(element, shape=(reference.dim,))
        self.msh = _compat.create_mesh_in_place(
            MPI.COMM_SELF, cells.reshape(keys.shape), element, points
        )
        self.entries = self.msh.topology.original_cell_index

    def function(self, element: object, values: np.ndarray) -> dolfinx.fem.Function:
        """A discontinuous Function from (entries, dofs, ...) values."""
        space = dolfinx.fem.functionspace(self.msh, element)
        function = dolfinx.fem.Function(space)
        ordered = values[self.entries].reshape(*space.dofmap.list.shape, -1)
        function.x.array.reshape(-1, ordered.shape[2])[space.dofmap.list] = ordered
        return function

    def polynomial(self, values: np.ndarray, degree: int) -> dolfinx.fem.Function:
        """The same from (entries, reference nodes, ...) values."""
        reference = self.problem.reference
        element = basix.ufl.element("DG", reference.kind, degree, shape=values.shape[2:] or None)
        change = reference.basis(degree, element.basix_element.points)
        return self.function(element, along_nodes(change, values))


class UFLPatchSolver:
    """Solves a(e, v) = R(λ (v - Πv)) + ∫ F̂ · v on patches. Creating it is collective."""

    def __init__(self, residual: Residual, tractions: Tractions | None = None) -> None:
        self._problem = problem = residual.problem
        mesh, facet = problem.mesh, problem.reference.facet
        problem.nodes(mesh.geometry.degree)
        self._bodies = [(x.degree, mesh.halo.extend(x.values)) for x in residual.bodies]
        self._fluxes = [(x.degree, mesh.halo.extend(x.values)) for x in residual.fluxes]
        degrees = [side.degree for _, side in residual.sides]
        self._side_degree = degree = max(1, tractions.degree if tractions else 1, *degrees)
        sides = np.zeros(
            (mesh.num_owned, *mesh.reference.facet_nodes(degree).shape, problem.components)
        )
        for region, side in residual.sides:
            raised = along_nodes(facet.embedding(degree, side.degree), side.values)
            sides[region.cells, region.facets] += raised
        if tractions is not None:
            to_values = np.linalg.inv(facet.mass(tractions.degree, tractions.degree))
            to_values = facet.embedding(degree, tractions.degree) @ to_values
            sides += on_each_facet(to_values, tractions.moments)
        self._sides = mesh.halo.extend(sides)

    def _bilinear_form(self, submesh: _Submesh, patches: Patches, space: object) -> ufl.Form:
        problem, reference = self._problem, self._problem.reference
        local, weights = reference.rule(problem.stiffness_rule(patches.degree))
        stiffness = problem.material.at(Points(problem.mesh, patches.cells, local[None]))
        stiffness = np.broadcast_to(stiffness, (len(patches.cells), *stiffness.shape[1:]))
        if problem.material.varies:
            element = basix.ufl.quadrature_element(
                reference.kind, stiffness.shape[2:], points=local, weights=weights
            )
            material = submesh.function(element, stiffness)
        else:
            material = submesh.polynomial(stiffness, 0)

        def strain(w: ufl.Argument) -> object:
            basis = problem.material.basis
            return ufl.as_vector([ufl.inner(ufl.as_matrix(b.tolist()), ufl.grad(w)) for b in basis])

        rule: dict[str, object] = {
            "quadrature_rule": "custom",
            "quadrature_points": local,
            "quadrature_weights": weights,
        }
        if problem.mesh.geometry.affine and not problem.material.varies:
            rule = {"quadrature_degree": 2 * reference.gradient_degree(patches.degree)}
        e, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        return ufl.inner(material * strain(e), strain(v)) * ufl.dx(metadata=rule)

    def _linear_form(self, submesh: _Submesh, patches: Patches, space: object) -> ufl.Form:
        """The densities are per reference measure, hence the divisions by the Jacobians."""
        reference, msh, cells = self._problem.reference, submesh.msh, patches.cells
        w, degree = ufl.TestFunction(space), patches.degree
        if patches.centres is not None:
            w = submesh.polynomial(np.eye(len(reference.vertices))[patches.centres], 1) * w
            degree += 1

        sides = np.zeros((len(cells), reference.size(self._side_degree), *self._sides.shape[1::2]))
        for facet, nodes in enumerate(reference.facet_nodes(self._side_degree)):
            sides[:, nodes, facet] = self._sides[cells, facet]
        traction = submesh.polynomial(sides, self._side_degree)
        every_cell = np.arange(len(cells), dtype=np.int32)
        listed = [
            (facet, np.column_stack([every_cell, np.full_like(every_cell, facet)]).ravel())
            for facet in range(reference.num_facets)
        ]
        ds = ufl.ds(subdomain_data=listed, degree=degree + self._side_degree)
        area = abs(ufl.classes.FacetJacobianDeterminant(msh))
        form = sum(ufl.dot(traction[facet, :], w) / area * ds(facet) for facet, _ in listed)

        volume = abs(ufl.JacobianDeterminant(msh))
        for own, values in self._bodies:
            body = submesh.polynomial(values[cells], own)
            form += ufl.dot(body, w) / volume * ufl.dx(degree=degree + own)
        for own, values in self._fluxes:
            flux = submesh.polynomial(
                values[cells].reshape(len(cells), -1, reference.dim, len(w)), own
            )
            stress = (ufl.Jacobian(msh) * flux).T / volume
            form -= ufl.inner(stress, ufl.grad(w)) * ufl.dx(degree=degree + own)
        return form

    def solve(self, patches: Patches, projected: int = 0) -> np.ndarray:
        """(entries, nodes, components). Π keeps the degrees up to `projected`; 0 drops it."""
        reference, m = self._problem.reference, self._problem.components
        submesh = _Submesh(self._problem, patches)
        # Not a blocked element: DOLFINx 0.11 assembles wrong matrices for those when the dof
        # transformations are not symmetric, as on the faces of a tetrahedron.
        element = basix.ufl.mixed_element([hierarchical_element(reference, patches.degree)] * m)
        space = dolfinx.fem.functionspace(submesh.msh, element)
        dofs = space.dofmap.list.reshape(len(patches.cells), m, -1).swapaxes(1, 2)
        held = np.unique(dofs[patches.held[submesh.entries]])

        forms = [
            create(submesh, patches, space) for create in (self._bilinear_form, self._linear_form)
        ]
        a, L = dolfinx.fem.form(forms, form_compiler_options=dict(_compat.EXACT_TABLES))
        matrix, load = dolfinx.fem.petsc.assemble_matrix(a), dolfinx.fem.assemble_vector(L)
        matrix.assemble()
        matrix.zeroRowsColumns(held, matrix.getDiagonal().max()[1])
        # v - Πv is zero for the low functions of the hierarchy, and v itself for the others.
        load.array[dofs[:, hierarchical_basis(reference, patches.degree)[1] <= projected]] = 0
        load.array[held] = 0
        solution = dolfinx.fem.Function(space)
        factor = petsc.cholesky(matrix).getPC()
        solution.x.array[:] = petsc.apply_to_array(factor.apply, matrix.createVecs(), load.array)

        nodal = _compat.create_expression(solution, reference.nodes(patches.degree), MPI.COMM_SELF)
        cells = np.argsort(submesh.entries).astype(np.int32)
        return nodal.eval(submesh.msh, cells).reshape(patches.held.shape)
