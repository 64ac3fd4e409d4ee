"""Nested refinement of any mesh, with the forms that live on it.

Each cell is cut by one pattern on the reference cell. Unlike `dolfinx.mesh.refine`, that serves
quadrilaterals, hexahedra and curved cells, and carries Functions over exactly, with no search.
"""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import extract_coefficients, extract_type

from .. import _compat
from .._adapt.splitting import parent_facets
from .._errors import UnsupportedError
from .._mesh.cell_data import create_tags, inherit_facet_rows, num_owned_cells, tag_table
from .._mesh.reference import match_points, reference_cell
from .._mesh.transfer import Route, create_balanced_mesh, ghost_mode, global_numbers

_WAY_OUT = "Leave refinements at 0, and raise extra_degree instead."


# These children touch no corner. Each of their vertices is the midpoint of two of the parent's.
_INNER_CHILDREN = {
    basix.CellType.triangle: [[(1, 2), (0, 2), (0, 1)]],
    basix.CellType.tetrahedron: [
        [(0, 2), (1, 3), (0, 1), (0, 3)],
        [(0, 2), (1, 3), (0, 3), (2, 3)],
        [(0, 2), (1, 3), (2, 3), (1, 2)],
        [(0, 2), (1, 3), (1, 2), (0, 1)],
    ],
}


class Subdivision:
    """A mesh with every edge halved, and the means to carry data to it and back.

    Attributes:
        msh: The fine mesh.
    """

    def __init__(self, coarse: mesh.Mesh) -> None:
        self._coarse, self._reference = coarse, reference_cell(coarse.basix_cell())
        vertices, inner = self._reference.vertices, _INNER_CHILDREN.get(self._reference.kind, [])
        at_corners = [(vertices + corner) / 2 for corner in vertices]
        # (children, vertices per cell, tdim), on the reference cell
        self._children = np.array(at_corners + [vertices[np.array(c)].mean(axis=1) for c in inner])

        self.msh = create_balanced_mesh(coarse, *self._cells_and_points(), ghost_mode(coarse))
        # Each owned and ghost fine cell has a parent, and a number among that parent's children.
        parents, self._child = np.divmod(self.msh.topology.original_cell_index, len(self._children))
        self._route = Route(coarse.comm, num_owned_cells(coarse), parents)
        self._moved: dict[object, object] = {}

    def facet_rows(self, table: np.ndarray) -> np.ndarray:
        """Carry a table, (owned coarse cells, facets, ...), to the owned and ghost fine cells."""
        reference, rows = self._reference, self._route.fetch(table)
        nodes = match_points(self._children, reference.nodes(2))
        lies_on = parent_facets(reference, nodes)[self._child]
        return inherit_facet_rows(rows, np.arange(len(rows)), lies_on)

    def sum_over_children(self, values: np.ndarray) -> np.ndarray:
        """Add up values on the owned fine cells, for each owned coarse cell."""
        return self._route.sum_at_owners(np.pad(values, (0, len(self._child) - len(values))))

    def function(self, f: fem.Function) -> fem.Function:
        """Carry a Lagrange or DG Function over to the fine mesh, exactly."""
        if f not in self._moved:
            V, element = f.function_space, f.ufl_element()
            if V.mesh is not self._coarse or element.is_mixed or element.family_name != "P":
                raise UnsupportedError(
                    f"The Function {f.name} is not a Lagrange or DG field on the mesh of uh, so it "
                    f"cannot be carried to a refined mesh. {_WAY_OUT}"
                )
            fine = fem.Function(fem.functionspace(self.msh, element), name=f.name)
            scalar, size = V.element.basix_element, V.dofmap.index_map_bs
            # (fine cells, nodes per cell, components), on each fine cell's parent
            values = self._route.fetch(f.x.array.reshape(-1, size)[V.dofmap.list])
            for child, points in enumerate(self._in_children(scalar.points)):
                cells = self._child == child
                nodes = fine.function_space.dofmap.list[cells]
                basis = scalar.interpolation_matrix @ scalar.tabulate(0, points)[0, :, :, 0]
                fine.x.array.reshape(-1, size)[nodes] = basis @ values[cells]
            self._moved[f] = fine
        return self._moved[f]

    def form(self, form: ufl.Form) -> ufl.Form:
        """Rewrite a form on the fine mesh, with its Functions, Constants and tags."""
        domain = self.msh.ufl_domain()
        mapping = {f: self.function(f) for f in form.coefficients()}
        mapping |= {c: fem.Constant(self.msh, c.value.copy()) for c in form.constants()}
        for v in form.arguments():
            mapping[v] = ufl.Argument(fem.functionspace(self.msh, v.ufl_element()), v.number())
        for quantity in extract_type(form, ufl.classes.GeometricQuantity):
            if not isinstance(quantity, ufl.SpatialCoordinate | ufl.FacetNormal):
                raise UnsupportedError(
                    f"{type(quantity).__name__} would change on a refined mesh. {_WAY_OUT}"
                )
            mapping[quantity] = type(quantity)(domain)

        integrals = []
        for integral in form.integrals():
            _check_portable(integral)
            integrals.append(
                ufl.Integral(
                    ufl.replace(integral.integrand(), mapping),
                    integral.integral_type(),
                    domain,
                    integral.subdomain_id(),
                    integral.metadata(),
                    self._tags(integral.subdomain_data()),
                )
            )
        return ufl.Form(integrals)

    def _tags(self, tags: mesh.MeshTags | None) -> mesh.MeshTags | None:
        if tags is not None and tags not in self._moved:
            carry = self._route.fetch if tags.dim == self.msh.topology.dim else self.facet_rows
            self._moved[tags] = create_tags(self.msh, carry(tag_table(self._coarse, tags)), tags)
        return self._moved.get(tags)

    def _in_children(self, points: np.ndarray) -> np.ndarray:
        """Map reference points into each child: (children, points, tdim)."""
        return self._reference.basis(1, points) @ self._children

    def _cells_and_points(self) -> tuple[np.ndarray, np.ndarray]:
        """List the fine cells, parent after parent, and the owned fine nodes."""
        geometry = _compat.geometry_element(self._coarse)
        if geometry.degree > 2:
            raise UnsupportedError(f"Cells of order 3 or more cannot be refined. {_WAY_OUT}")
        # The fine nodes are those of an evenly spaced element of twice the degree, whose dofmap
        # numbers them across cells and ranks.
        lattice = basix.ufl.element(
            "Lagrange", self._reference.kind, 2 * geometry.degree, basix.LagrangeVariant.equispaced
        )
        N = fem.functionspace(self._coarse, lattice)
        # (children, nodes per cell)
        pattern = match_points(self._in_children(geometry.points), lattice.basix_element.points)
        nodes = N.dofmap.index_map
        cells = N.dofmap.list[: num_owned_cells(self._coarse)][:, pattern]
        cells = global_numbers(nodes, cells.reshape(-1, pattern.shape[1]))
        return cells, N.tabulate_dof_coordinates()[: nodes.size_local]


def _check_portable(integral: ufl.Integral) -> None:
    """Refuse an integral that would mean something else on a refined mesh."""
    kind, integrand = integral.integral_type(), integral.integrand()
    if kind not in ("cell", "exterior_facet", "interior_facet") or not isinstance(
        integral.subdomain_data(), mesh.MeshTags | None
    ):
        raise UnsupportedError(f"Only dx, ds and dS with MeshTags can be refined. {_WAY_OUT}")
    if kind == "interior_facet" and (
        integral.subdomain_id() == "everywhere"
        or extract_type(integrand, ufl.FacetNormal)
        or any(f.ufl_element().discontinuous for f in extract_coefficients(integrand))
    ):
        raise UnsupportedError(
            "A dS integral with no tag, or one that may depend on which side is '+', would change "
            f"on a refined mesh. {_WAY_OUT}"
        )
