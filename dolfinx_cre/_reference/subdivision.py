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

from .._errors import UnsupportedError
from .._mesh.cell_data import (
    create_tags,
    inherit_facet_rows,
    num_owned_cells,
    tag_table,
)
from .._mesh.transfer import Route, create_balanced_mesh, ghost_mode, global_numbers

_WAY_OUT = "Leave refinements at 0, and raise extra_degree instead."

# The children that do not touch a corner, each vertex as the two whose midpoint it is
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
        self._coarse, self._cell = coarse, coarse.basix_cell()
        vertices = basix.geometry(self._cell)
        inner = [vertices[np.array(c)].mean(axis=1) for c in _INNER_CHILDREN.get(self._cell, [])]
        # (children, vertices per cell, tdim), on the reference cell
        self._children = np.array([*((vertices + corner) / 2 for corner in vertices), *inner])

        self.msh = create_balanced_mesh(coarse, *self._cells_and_points(), ghost_mode(coarse))
        # Each (owned and ghost fine cells,)
        parents, self._child = np.divmod(self.msh.topology.original_cell_index, len(self._children))
        self._route = Route(coarse.comm, num_owned_cells(coarse), parents)
        self._moved: dict[object, object] = {}

    def facet_rows(self, table: np.ndarray) -> np.ndarray:
        """Carry (owned coarse cells, facets per cell, ...) to the owned and ghost fine cells."""
        vertices = basix.geometry(self._cell)
        facets = np.array(basix.topology(self._cell)[-2])
        normals = basix.cell.facet_normals(self._cell)
        # (children, child's facet, its vertices, parent's facet)
        heights = self._children[:, facets] @ normals.T - (vertices[facets[:, 0]] * normals).sum(1)
        lies_on = np.isclose(heights, 0).all(axis=2)
        parent_facets = np.where(lies_on.any(axis=2), lies_on.argmax(axis=2), -1)
        rows = self._route.fetch(table)
        return inherit_facet_rows(rows, np.arange(len(rows)), parent_facets[self._child])

    def sum_over_children(self, values: np.ndarray) -> np.ndarray:
        """Add up values on the owned fine cells, for each owned coarse cell."""
        return self._route.sum_at_owners(np.pad(values, (0, len(self._child) - len(values))))

    def function(self, f: fem.Function) -> fem.Function:
        """Give the same field on the fine mesh."""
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
        """Give the same form on the fine mesh."""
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
        linear = basix.create_element(basix.ElementFamily.P, self._cell, 1)
        return linear.tabulate(0, points)[0, :, :, 0] @ self._children

    def _cells_and_points(self) -> tuple[np.ndarray, np.ndarray]:
        """List the fine cells, parent after parent, and the owned fine nodes."""
        geometry = self._coarse.ufl_domain().ufl_coordinate_element().basix_element
        if geometry.degree > 2:
            raise UnsupportedError(f"Cells of order 3 or more cannot be refined. {_WAY_OUT}")
        # The fine nodes are those of an evenly spaced element of twice the degree, whose dofmap
        # numbers them across cells and ranks.
        lattice = basix.ufl.element(
            "Lagrange", self._cell, 2 * geometry.degree, basix.LagrangeVariant.equispaced
        )
        N = fem.functionspace(self._coarse, lattice)
        offsets = self._in_children(geometry.points)[:, :, None] - lattice.basix_element.points
        # (children, nodes per cell)
        pattern = np.linalg.norm(offsets, axis=3).argmin(axis=2)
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
