"""A recipe's integrals and solves, from DOLFINx's dofmaps and Basix's elements and rules.

Nothing is compiled, so each case can have forms of its own and a truth of high degree.
`test_campaign.py` holds these integrals to DOLFINx's assembly of the forms.
"""

import functools
from typing import NamedTuple

import basix
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from dolfinx import fem
from grids import adjugates, lagrange


class Samples(NamedTuple):
    """A field at the quadrature points, or the weighted densities of a linear form."""

    values: np.ndarray  # (cells, points, components)
    gradients: np.ndarray  # (cells, points, components, dim)
    traces: np.ndarray  # (cells, points of all facets, components)

    def __sub__(self, other):
        return Samples(*(a - b for a, b in zip(self, other, strict=True)))

    def __call__(self, field):
        """The linear form's value for a field."""
        return sum(float(np.vdot(a, b)) for a, b in zip(self, field, strict=True))

    def __abs__(self):
        return Samples(*map(np.abs, self))


@functools.cache
def _rule(kind, degree):
    """The cell's points and weights, and the facets' points and weighted normals."""
    corners, dim = basix.geometry(kind), basix.geometry(kind).shape[1]
    points, weights = basix.make_quadrature(basix.cell.subentity_types(kind)[dim - 1][0], degree)
    on_sides, normals = [], []
    outward = basix.cell.facet_outward_normals(kind)
    for facet, normal in zip(basix.topology(kind)[dim - 1], outward, strict=True):
        edges = corners[facet[1:dim]] - corners[facet[0]]
        on_sides.append(corners[facet[0]] + points @ edges)
        normals.append(np.outer(weights, normal) * np.sqrt(np.linalg.det(edges @ edges.T)))
    return *basix.make_quadrature(kind, degree), np.concatenate(on_sides), np.concatenate(normals)


@functools.cache
def _tables(kind, degree, rule):
    """The basis and its slopes at the points of the cell, and at those of the facets."""
    points, _, on_sides, _ = _rule(kind, rule)
    return [lagrange(kind, degree).tabulate(1, x)[..., 0] for x in (points, on_sides)]


def box_coordinates(grid, offsets):
    """The list of box coordinates, from (..., dim) positions relative to the grid's origin."""
    return list(np.moveaxis(offsets @ np.linalg.inv(grid.frame).T, -1, 0))


def with_gradient(grid, function, offsets):
    """A function of the box coordinates at offsets. Complex steps give its gradient exactly."""
    step = 1e-30 * grid.length
    found = [
        np.stack(function(box_coordinates(grid, offsets + 1j * step * row)), axis=-1)
        for row in np.eye(grid.dim)
    ]
    return found[0].real, np.stack(found, axis=-1).imag / step


class Space:
    """A Lagrange space on a serial mesh, with its cells in the grid's order.

    Attributes:
        held: (nodes, components): the dofs on the facets that the recipe means to hold.
    """

    def __init__(self, recipe, msh, degree):
        self.degree, grid = degree, recipe.grid
        space = fem.functionspace(msh, ("Lagrange", degree))
        self.dofmap = space.dofmap.list[np.argsort(msh.topology.original_cell_index)]
        self.shape = (self.dofmap.max() + 1, recipe.components)
        element = lagrange(grid.kind, degree)
        blend = lagrange(grid.kind, grid.order).tabulate(0, element.points)[0, :, :, 0]
        self.offsets = np.empty((self.shape[0], grid.dim))
        self.offsets[self.dofmap] = blend @ (grid.points - grid.origin)[grid.cells]
        self._on_facets = self.dofmap[:, element.entity_closure_dofs[grid.dim - 1]]
        self.held = self.held_by(recipe.supports)

    def held_by(self, supports):
        held = np.zeros(self.shape, dtype=bool)
        for support in supports:
            held[np.ix_(self._on_facets[support.facets].ravel(), support.components)] = True
        return held


class Integrator:
    """The recipe's forms under a quadrature rule of some degree."""

    def __init__(self, recipe, rule):
        self.recipe, self.rule, grid = recipe, rule, recipe.grid
        _, weights, _, normals = _rule(grid.kind, rule)
        nodes = (grid.points - grid.origin)[grid.cells]
        inside, on_sides = (
            table[:, None] @ nodes for table in _tables(grid.kind, grid.order, rule)
        )
        self._offsets = inside[0], on_sides[0]
        jacobians, side_jacobians = (np.moveaxis(x[1:], 0, -1) for x in (inside, on_sides))
        adjugate, determinants = adjugates(jacobians)
        self._inverse = np.ascontiguousarray(adjugate / determinants[..., None, None])
        self._volumes = weights * np.abs(determinants)
        adjugate, determinants = adjugates(side_jacobians)
        self._normals = np.einsum("qk,cqkd->cqd", normals, adjugate)
        self._normals *= np.sign(determinants)[..., None]
        self._areas = np.linalg.norm(self._normals, axis=2)

        self._stiffness = self._volumes * recipe.cell_factors[:, None]
        self._stiffness *= recipe.variation(box_coordinates(grid, inside[0]), np)
        self._mass, self._robin = 0 * self._volumes, 0 * self._areas
        for term in recipe.lower_order:
            if term.kind == "mass":
                self._mass = term.amplitude * self._density(term) * self._volumes
            else:
                self._robin = term.amplitude * self._density(term) * self._areas
        unit = np.eye(grid.dim)
        self.tensor = unit[None, :, None, :]
        if recipe.components > 1:
            pairs = np.multiply.outer(unit, unit)
            swapped = pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1)
            self.tensor = recipe.lame * pairs + recipe.shear * swapped
        self.tensor = self.tensor + sum(np.multiply.outer(b, b) for b in recipe.fibres)

    def _density(self, term):
        offsets = self._offsets[term.where.ndim - 1]
        where = term.where.reshape(len(offsets), -1)
        where = np.repeat(where, offsets.shape[1] // where.shape[1], axis=1)
        return where * term.formula(box_coordinates(self.recipe.grid, offsets), np)

    def _tables(self, space):
        return _tables(self.recipe.grid.kind, space.degree, self.rule)

    def field(self, space, dofs):
        (inside, on_sides), local = self._tables(space), dofs[space.dofmap]
        slopes = np.moveaxis(inside[1:, None] @ local, 0, -1)
        return Samples(inside[0] @ local, slopes @ self._inverse, on_sides[0] @ local)

    def sampled(self, function):
        """The field whose components a function of the box coordinates gives."""
        values, gradients = with_gradient(self.recipe.grid, function, self._offsets[0])
        traces = np.stack(function(box_coordinates(self.recipe.grid, self._offsets[1])), axis=2)
        return Samples(values, gradients, traces)

    @functools.cached_property
    def exact(self):
        """The manufactured solution."""
        return self.sampled(lambda x: self.recipe.exact(x, np, lambda values: values[:, None]))

    def action(self, field):
        """a(field, ·)."""
        stress = np.tensordot(field.gradients, self.tensor) * self._stiffness[..., None, None]
        return Samples(
            self._mass[..., None] * field.values, stress, self._robin[..., None] * field.traces
        )

    def norm(self, field):
        if self.recipe.components > 1:
            # Without this, a large rotation's round-off would be linear in its size.
            field = field._replace(gradients=(field.gradients + field.gradients.swapaxes(2, 3)) / 2)
        return np.sqrt(max(self.action(field)(field), 0))

    def linear_form(self, terms):
        body = np.zeros((*self._volumes.shape, self.recipe.components))
        flux = np.zeros((*body.shape, self.recipe.grid.dim))
        side = np.zeros((*self._areas.shape, self.recipe.components))
        for term in terms:
            if term.kind == "pressure":
                side -= term.amplitude * self._density(term)[..., None] * self._normals
            elif term.kind == "traction":
                side += np.multiply.outer(self._density(term) * self._areas, term.amplitude)
            else:
                target = body if term.kind == "body" else flux
                target += np.multiply.outer(self._density(term) * self._volumes, term.amplitude)
        return Samples(body, flux, side)

    def load(self):
        """L, for test functions that vanish on the supports."""
        if self.recipe.is_manufactured:
            return self.action(self.exact)
        return self.linear_form(self.recipe.loads)

    def vector(self, space, form):
        inside, on_sides = self._tables(space)
        flux = np.moveaxis(form.gradients @ self._inverse.swapaxes(2, 3), -1, 0)
        local = inside[0].T @ form.values + on_sides[0].T @ form.traces
        local += (inside[1:, None].swapaxes(2, 3) @ flux).sum(axis=0)
        vector = np.zeros(space.shape)
        np.add.at(vector, space.dofmap, local)
        return vector

    def matrix(self, space):
        """Dense, since the meshes are tiny."""
        (inside, on_sides), components = self._tables(space), self.recipe.components
        matrix = np.zeros((np.prod(space.shape),) * 2)
        for cell, nodes in enumerate(space.dofmap):
            slopes = inside[1:].transpose(1, 2, 0) @ self._inverse[cell]
            flat = slopes.reshape(len(slopes), -1)
            products = ((flat.T * self._stiffness[cell]) @ flat).reshape(slopes.shape[1:] * 2)
            local = np.tensordot(products, self.tensor, ((1, 3), (1, 3))).transpose(0, 2, 1, 3)
            local = local.reshape(len(nodes) * components, -1)
            if self.recipe.lower_order:
                mass = (inside[0].T * self._mass[cell]) @ inside[0]
                mass += (on_sides[0].T * self._robin[cell]) @ on_sides[0]
                local = local + np.kron(mass, np.eye(components))
            dofs = (nodes[:, None] * components + np.arange(components)).ravel()
            matrix[np.ix_(dofs, dofs)] += local
        return matrix


class Solver:
    """Finds fields that vanish on the supports. Pins take out a floating body's free motions."""

    def __init__(self, recipe, space):
        self.space, self.free = space, ~space.held.ravel()
        if recipe.is_floating:
            motions = recipe.rigid_motions(space.offsets) @ recipe.free_motions()
            order = scipy.linalg.qr(motions.reshape(len(self.free), -1).T, pivoting=True)[2]
            self.free[order[: motions.shape[2]]] = False
        is_plain = recipe.grid.is_affine and recipe.variation.kind == "constant"
        matrix = Integrator(recipe, 2 * space.degree + (0 if is_plain else 4)).matrix(space)
        self.diagonal = matrix.diagonal().reshape(space.shape)
        self._scales = matrix.diagonal()[self.free] ** -0.5
        self._matrix = matrix[np.ix_(self.free, self.free)] * np.outer(self._scales, self._scales)

    @functools.cached_property
    def _factors(self):
        # The shift keeps a matrix that is singular in round-off from giving infinite fields.
        return scipy.linalg.lu_factor(self._matrix + 1e-15 * np.eye(len(self._matrix)))

    def solve(self, vector, iterations=None):
        """Directly, or by some steps of conjugate gradients."""
        right, dofs = vector.ravel()[self.free] * self._scales, np.zeros(len(self.free))
        if right.any() and iterations is None:
            dofs[self.free] = self._scales * scipy.linalg.lu_solve(self._factors, right)
        elif right.any():
            found = scipy.sparse.linalg.cg(self._matrix, right, maxiter=iterations)[0]
            dofs[self.free] = self._scales * found
        return dofs.reshape(self.space.shape)
