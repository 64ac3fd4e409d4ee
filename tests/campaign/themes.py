"""Kinds of cases that a general recipe would draw too rarely, or that need a truth of their own."""

from dataclasses import dataclass

import numpy as np
from formulas import CONSTANT, Formula, rough_formula
from grids import Grid
from layouts import KINDS, Layout
from recipes import Recipe, Support, Term


@dataclass
class Reaction:
    """The force along an axis on some supports, or its moment `about` an offset from the origin."""

    supports: list
    component: int | None
    about: np.ndarray | None

    def describe(self):
        name = "force" if self.about is None else "moment"
        return f"{name} {self.component} on {len(self.supports)} supports"


@dataclass
class Point:
    """A measure of the stress or the value, at an offset from the grid's origin."""

    is_stress: bool
    offset: np.ndarray
    component: object
    radius: float | None

    def describe(self):
        radius = "default" if self.radius is None else f"{self.radius:.1g}"
        return f"{'stress' if self.is_stress else 'value'} {self.component} of radius {radius}"


def _draw_reaction(rng, recipe):
    """On one support, and on all that touch it, since the energy does not split their shares."""
    grid = recipe.grid
    nodes = grid.cells[:, grid.element(1).entity_closure_dofs[grid.dim - 1]]
    chosen = [recipe.supports[rng.integers(len(recipe.supports))]]
    for _ in recipe.supports:
        reached = nodes[np.any([x.facets for x in chosen], axis=0)]
        chosen = [x for x in recipe.supports if np.isin(nodes[x.facets], reached).any()]
    if recipe.components == 1:
        return Reaction(chosen, None, None)
    held = int(rng.choice(chosen[0].components))
    if rng.random() < 0.5:
        return Reaction(chosen, held, None)
    axis = 2 if grid.dim == 2 else int(held + rng.integers(1, 3)) % 3
    return Reaction(chosen, axis, grid.frame @ rng.uniform(-0.5, 1.5, grid.dim))


class ReactionRecipe(Recipe):
    """A general case with a support, whose force or moment is the output."""

    def _draw_supports(self, rng):
        while not (supports := super()._draw_supports(rng)):
            pass
        return supports

    def _place(self, rng):
        self.grid.place(rng, [x.plane for x in self.supports], may_stretch=rng.random() < 0.4)

    def _draw_material(self, rng):
        super()._draw_material(rng)
        while not self.has_ceiling and rng.random() < 0.6:
            super()._draw_material(rng)

    def _manufactures(self, rng):
        # The loads of a manufactured case carry the supports, so its reactions are exactly zero.
        return rng.random() < 0.15 or not self.has_ceiling

    def _finish(self, rng):
        self.request, self.bounds_output = _draw_reaction(rng, self), True


class LayoutRecipe(Recipe):
    """Linear elements on a `Layout`, which is not named, with loads where it is easily misread."""

    def _draw_body(self, rng, dim):
        self.degree, self.components = 1, dim if rng.random() < 0.9 / dim else 1
        counts = rng.integers(4, 7, 2) if dim == 2 else rng.permutation([3, 3, 2])
        if self.family == "tetrahedron" and self.components == 1:
            # In two layers, the inner vertices lie in one plane, and a region has to be named.
            counts = [3, 3, 3]
        self.grid = grid = Grid(rng, self.family, counts=counts)
        kind = str(rng.choice(KINDS, p=[0.3, 0.2, 0.1, 0.15, 0.25]))
        self.layout = layout = Layout(rng, grid, kind)
        while layout.unseen.any() or layout.held.all():
            self.layout = layout = Layout(rng, grid, kind)
        components = list(range(self.components))
        self.supports = [Support(kind, None, facets, components) for facets in layout.bcs]
        grid.place(rng, layout.planes)

    def _manufactures(self, rng):
        return False

    def _draw_loads(self, rng):
        grid, layout = self.grid, self.layout
        nodes = grid.cells[:, grid.element(1).entity_closure_dofs[grid.dim - 1]]
        doubtful = np.isin(nodes, nodes[layout.held]).all(axis=2) & ~layout.held
        stress = self.size * self.stiffness / grid.length
        places = [
            ("traction", layout.loaded_gap, 1),
            ("body", doubtful.any(axis=1), 0.8),
            ("traction", doubtful & grid.boundary & ~layout.loaded_gap, 0.4),
            ("traction", grid.boundary, 0.3),
        ]
        loads = []
        for kind, where, share in places:
            if where.any() and rng.random() < share:
                force = stress * rng.normal(size=self.components)
                loads.append(Term(kind, force / grid.length ** (kind == "body"), CONSTANT, where))
        # Any other load would hide a misreading behind its own error.
        return loads + super()._draw_loads(rng) * (not loads or rng.random() < 0.25)

    def _finish(self, rng):
        self.bc_style, self.solve = "one each", "direct"
        if self.bounds_output and rng.random() < 0.4:
            self.request = _draw_reaction(rng, self)

    @property
    def needs_named_supports(self):
        return self.is_warped


class _OnFaces(Recipe):
    """A manufactured case on at most two faces, whose material is the same everywhere."""

    def _draw_supports(self, rng):
        return [x for x in super()._draw_supports(rng) if x.plane[1] in (0, 1)][:2]

    def _draw_material(self, rng):
        super()._draw_material(rng)
        self.contrast, self.variation = 1.0, CONSTANT
        self.cell_factors = np.full(len(self.grid.cells), self.stiffness)

    def _manufactures(self, rng):
        return True

    def _finish(self, rng):
        self.load_style, self.solve, self.strict, self.bounds_output = "forces", "direct", "", True
        self._lines = rng.uniform(-1, 1, (self.components, 3, self.grid.dim + 1))

    def polynomial(self, degree, coordinates, library):
        """The components of a polynomial of the position that vanishes on the supports."""
        parts = []
        for i, lines in enumerate(self._lines):
            planes = [x.plane for x in self.supports if i in x.components]
            part = Formula("product", lines[len(planes) : degree])(coordinates, library)
            for axis, position in planes:
                part = part * (coordinates[axis] - float(position))
            parts.append(part)
        return parts


class PointRecipe(_OnFaces):
    """The stress or the value is quadratic, so that any weighted fit reproduces it."""

    def _place(self, rng):
        self.grid.place(rng, [x.plane for x in self.supports], may_stretch=False)

    def _finish(self, rng):
        super()._finish(rng)
        grid = self.grid
        is_stress = self.is_floating or rng.random() < 0.6
        axes = tuple(rng.integers(grid.dim, size=2).tolist())
        if self.components == 1:
            choices = [None, axes[0]] if is_stress else [None]
        else:
            choices = [axes, axes, "von_mises", "max_principal"] if is_stress else [None, *axes]
        # Points on vertices, edges and facets are as likely as those inside a cell.
        corners = grid.element(1).points
        weights = rng.random(len(corners)) * (rng.random(len(corners)) < 0.7)
        weights[rng.integers(len(corners))] += 0.1
        hats = grid.element(grid.order).tabulate(0, weights[None] @ corners / weights.sum())
        nodes = (grid.points - grid.origin)[grid.cells[rng.integers(len(grid.cells))]]
        radius = np.linalg.norm(np.ptp(nodes, axis=0)) * 10 ** rng.uniform(-1, 0.3)
        self.request = Point(
            is_stress,
            hats[0, 0, :, 0] @ nodes,
            choices[rng.integers(len(choices))],
            float(radius) if rng.random() < 0.5 else None,
        )

    def exact(self, coordinates, library, per_cell):
        parts = self.polynomial(2 + self.request.is_stress, coordinates, library)
        data = self.support_values(coordinates, library)
        return [value + self.size * part for value, part in zip(data, parts, strict=True)]


class CubicRecipe(_OnFaces):
    """Cubic elements on straight cells beside curved ones, under a rough body force.

    The output is mostly a(z, ·) for a cubic z. Its adjoint is then nearly exact and its interval
    narrow, so that any part of the residual which the bound leaves out shows.
    """

    def _draw_body(self, rng, dim):
        self.degree, self.components = 3, dim if rng.random() < 0.6 else 1
        self.grid = Grid(rng, self.family, 4 if dim == 2 else 1)
        self.supports = self._draw_supports(rng)
        planes = [x.plane for x in self.supports]
        self.grid.place(rng, planes, may_stretch=False, bend=10 ** rng.uniform(-4, -1))

    def _finish(self, rng):
        super()._finish(rng)
        self._shapes = [(weight, rough_formula(rng, self.grid.dim)) for weight, _ in self._shapes]
        if rng.random() < 0.8:
            self.request = "product with a cubic"

    def adjoint(self, coordinates, library):
        """The components of z."""
        return self.polynomial(3, coordinates, library)


THEMES = {
    "general": Recipe,
    "reaction": ReactionRecipe,
    "point": PointRecipe,
    "layout": LayoutRecipe,
    "cubic": CubicRecipe,
}


# How often each family is drawn. A curved hexahedron costs as much as thirty cases in the plane.
_WEIGHTS = {"tetrahedron": 0.5, "tetrahedron2": 0.18, "hexahedron": 0.14, "hexahedron2": 0.03}


def mix(seed, families):
    """A seed's family and theme, from a generator of their own, which no recipe depends on."""
    rng = np.random.default_rng([seed, 1])
    weights = np.array([_WEIGHTS.get(family, 1.0) for family in families])
    family = str(rng.choice(families, p=weights / weights.sum()))
    names = ["general", "reaction", "point", "cubic" if family.endswith("2") else "layout"]
    return family, str(rng.choice(names, p=[0.55, 0.12, 0.11, 0.22]))
