"""A recipe as a user would hand it over: UFL forms, bcs and a Function, on any communicator."""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from problems import Case, mesh_from
from themes import Point, Reaction

import dolfinx_cre as cre


def create_mesh(recipe, comm):
    grid = recipe.grid
    ghosts = "shared_facet" if comm.size > 1 else "none"
    return mesh_from(grid.points, grid.cells, grid.name, comm, ghosts, grid.order)


class Posed:
    """The arguments of the package, as `case`, and the output, as `output`."""

    def __init__(self, solution, msh):
        self.recipe, self.msh = recipe, _ = solution.recipe, msh
        grid, topology = recipe.grid, msh.topology
        self._solution, self._rows = solution, np.array(topology.original_cell_index)
        topology.create_entities(grid.dim - 1)
        topology.create_connectivity(grid.dim, grid.dim - 1)
        topology.create_connectivity(grid.dim - 1, grid.dim)
        self._facets = topology.connectivity(grid.dim, grid.dim - 1).array
        self._cell_space = fem.functionspace(msh, ("DG", 0))
        shape = (grid.dim,) if recipe.components > 1 else ()
        self.space = fem.functionspace(msh, ("Lagrange", recipe.degree, shape))
        offset = ufl.SpatialCoordinate(msh) - self._constant(grid.origin)
        inverse = self._constant(np.linalg.inv(grid.frame))
        self._coordinates = [ufl.dot(inverse[i, :], offset) for i in range(grid.dim)]
        self._tag_facets()

        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self._modulus = self._per_cell(recipe.cell_factors)
        self._modulus *= recipe.variation(self._coordinates, ufl)
        a = ufl.inner(self._stress(u), ufl.grad(v)) * ufl.dx + self._lower_order(u, v)
        if recipe.is_manufactured:
            L = self._manufactured_load(v)
        else:
            L = sum(self._linear(term, v) for term in recipe.loads)
        self.output = self._output(v)
        self.case = Case(a, L, self.function(solution.dofs), self._bcs())

    def _constant(self, value):
        return fem.Constant(self.msh, np.array(value, dtype=float))

    def _tensor(self, value):
        """A Constant without the axis of the components, if the problem is scalar."""
        return self._constant(value if self.recipe.components > 1 else value[0])

    def _per_cell(self, values):
        if np.all(values == values[0]):
            return self._constant(values[0])
        field = fem.Function(self._cell_space)
        field.x.array[self._cell_space.dofmap.list[:, 0]] = values[self._rows]
        return field

    def function(self, dofs):
        """The Function with these dofs of the serial space."""
        field = fem.Function(self.space)
        nodal = field.x.array.reshape(-1, self.recipe.components)
        nodal[self.space.dofmap.list] = dofs[self._solution.space.dofmap[self._rows]]
        return field

    def _tag_facets(self):
        """A form has one set of tags, so a facet's tag has one bit for each term."""
        recipe = self.recipe
        terms = [t for t in (*recipe.lower_order, *recipe.loads, recipe.output) if t.where.ndim > 1]
        self._tags = sum((t.where * 2**k for k, t in enumerate(terms)), 0 * recipe.grid.boundary)
        facets, first = np.unique(self._facets, return_index=True)
        values = self._tags[self._rows].ravel()[first].astype(np.int32)
        tags = dolfinx.mesh.meshtags(self.msh, recipe.grid.dim - 1, facets, values)
        self._ds = ufl.Measure("ds", domain=self.msh, subdomain_data=tags)

    def _integral(self, term, integrand):
        integrand = term.formula(self._coordinates, ufl) * integrand
        if term.where.ndim == 1:
            return self._per_cell(term.where) * integrand * ufl.dx
        if np.array_equal(term.where, self.recipe.grid.boundary):
            return integrand * self._ds
        return integrand * self._ds(tuple(np.unique(self._tags[term.where]).tolist()))

    def _stress(self, u):
        recipe, strain = self.recipe, ufl.grad(u)
        stress = strain
        if recipe.components > 1:
            strain = ufl.sym(strain)
            stress = self._constant(2 * recipe.shear) * strain
            stress += self._constant(recipe.lame) * ufl.tr(strain) * ufl.Identity(len(u))
        for fibre in map(self._tensor, recipe.fibres):
            stress += fibre * ufl.inner(fibre, strain)
        return self._modulus * stress

    def _lower_order(self, u, v):
        return sum(
            self._integral(term, self._constant(term.amplitude) * ufl.inner(u, v))
            for term in self.recipe.lower_order
        )

    def _linear(self, term, v):
        if term.kind == "pressure":
            force = -self._constant(term.amplitude) * ufl.FacetNormal(self.msh)
            return self._integral(term, ufl.inner(force, v))
        test = ufl.grad(v) if term.kind == "prestress" else v
        return self._integral(term, ufl.inner(self._tensor(term.amplitude), test))

    def _field(self, parts):
        return ufl.as_vector(parts) if self.recipe.components > 1 else parts[0]

    def _output(self, v):
        recipe, request = self.recipe, self.recipe.request
        if isinstance(request, Reaction):
            where = np.any([support.facets for support in request.supports], axis=0)
            about = None if request.about is None else recipe.grid.origin + request.about
            facets = np.unique(self._facets[where[self._rows].ravel()])
            return cre.outputs.reaction(facets, component=request.component, about=about)
        if isinstance(request, Point):
            options = {"radius": request.radius, "component": request.component}
            if isinstance(request.component, str) and recipe.grid.dim == 2:
                options["out_of_plane"] = 0.0
            describe = cre.outputs.stress if request.is_stress else cre.outputs.value
            return describe(recipe.grid.origin + request.offset, **options)
        if request is None:
            return self._linear(recipe.output, v)
        z = self._field(recipe.adjoint(self._coordinates, ufl))
        return ufl.inner(self._stress(z), ufl.grad(v)) * ufl.dx + self._lower_order(z, v)

    def _manufactured_load(self, v):
        recipe = self.recipe
        exact = self._field(recipe.exact(self._coordinates, ufl, self._per_cell))
        stress, L = self._stress(exact), self._lower_order(exact, v)
        if recipe.load_style == "prestress":
            return ufl.inner(stress, ufl.grad(v)) * ufl.dx + L
        traction = ufl.dot(stress, ufl.FacetNormal(self.msh))
        L += ufl.inner(traction, v) * self._ds - ufl.inner(ufl.div(stress), v) * ufl.dx
        if recipe.contrast > 1 or any(0 < s.plane[1] < 1 for s in recipe.supports):
            L += ufl.inner(traction("+") + traction("-"), ufl.avg(v)) * ufl.dS
        return L

    def supports(self):
        """The held facets by component, as the case means them."""
        held = {}
        for support in self.recipe.supports:
            for component in support.components:
                held[component] = held.get(component, False) | support.facets
        return {i: self._facets[where[self._rows].ravel()] for i, where in held.items()}

    def _bcs(self):
        recipe, groups = self.recipe, {}
        for index, support in enumerate(recipe.supports):
            is_whole = len(support.components) == recipe.components
            for component in [None] if is_whole else support.components:
                key = component, index if recipe.bc_style == "one each" else 0
                groups[key] = groups.get(key, False) | support.facets
        return [self._bc(component, where) for (component, _), where in groups.items()]

    def _bc(self, component, where):
        facets = np.unique(self._facets[where[self._rows].ravel()])
        space = self.space if component is None else self.space.sub(component)
        dofs = fem.locate_dofs_topological(space, self.recipe.grid.dim - 1, facets)
        data = self._solution.data
        if self.recipe.prescribed != "varying":
            value = (
                self._tensor(data[0]) if component is None else self._constant(data[0, component])
            )
            return fem.dirichletbc(value, dofs, space)
        if component is None:
            return fem.dirichletbc(self.function(data), dofs)
        collapsed = space.collapse()[0]
        value = fem.Function(collapsed)
        rows = self._solution.space.dofmap[self._rows]
        value.x.array[collapsed.dofmap.list] = data[rows, component]
        dofs = fem.locate_dofs_topological((space, collapsed), self.recipe.grid.dim - 1, facets)
        return fem.dirichletbc(value, dofs, space)
