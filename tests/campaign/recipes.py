"""Draws a problem from a seed, as numbers and formulas that say what its author means."""

import itertools
from dataclasses import dataclass

import numpy as np
from formulas import CONSTANT, Formula, any_formula, positive_formula
from grids import Grid

# The most boxes in a mesh, by dimension and degree.
_MOST_BOXES = {2: {1: 20, 2: 12, 3: 6}, 3: {1: 8, 2: 3, 3: 1}}
# High degrees in 3D cost ten times the others.
_DEGREE_SHARES = {2: [0.5, 0.3, 0.2], 3: [0.75, 0.18, 0.07]}


@dataclass
class Support:
    """Some components are held on some facets, all of which lie in the plane, if there is one."""

    kind: str
    plane: tuple | None
    facets: np.ndarray
    components: list


@dataclass
class Term:
    """amplitude × formula on some cells or facets: a part of a load, an output or a(u, v)."""

    kind: str
    amplitude: np.ndarray
    formula: Formula
    where: np.ndarray


def family_of(seed, families):
    return families[int(np.random.default_rng(seed).random() * len(families))]


class Recipe:
    """One case. A scalar problem has one component.

    The stress is cell_factors × variation × C grad u, where C is isotropic plus one term
    B (B : grad u) for each B in `fibres`. A manufactured case takes its loads from `exact`.
    A `request`, which only the recipes in `themes` have, takes the place of the form `output`.
    """

    def __init__(self, seed, families):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.family, _ = family_of(seed, families), rng.random()
        dim = 2 if self.family.startswith(("triangle", "quadrilateral")) else 3
        self._draw_body(rng, dim)
        self.bc_style = rng.choice(["one each", "merged"])
        self._draw_material(rng)
        self.lower_order = self._draw_lower_order(rng)
        self.is_floating = not self.lower_order and self._can_move()

        self.size = 10 ** rng.uniform(-9, 6) if rng.random() < 0.5 else 1.0
        self.is_manufactured = self._manufactures(rng)
        self.prescribed = str(rng.choice(["zero", "constant", "varying"], p=[0.6, 0.15, 0.25]))
        if self.degree == 1 and self.family.endswith("2"):
            # Linear elements on curved cells hold neither linear data nor rotations.
            needs_linear = self.is_manufactured and self.prescribed == "varying"
            self.degree += needs_linear or (self.is_floating and self.components > 1)
        self._offset = rng.normal(size=self.components) * (self.prescribed != "zero")
        # Linear data is in the space, so an exact solution has the interpolated values.
        self._slopes = [
            Formula("linear", rng.uniform(-1, 1, (1, dim + 1)))
            if self.is_manufactured
            else any_formula(rng, dim)
            for _ in range(self.components)
        ]
        self._shapes = [(rng.normal(), any_formula(rng, dim)) for _ in range(self.components)]
        self.load_style = rng.choice(["forces", "prestress"], p=[0.6, 0.4])
        self.loads = [] if self.is_manufactured else self._draw_loads(rng)
        self.output = self._draw_term(rng, "prestress" if self.is_floating else None, 1.0)

        solves = ["direct", "noisy", "unconverged", "off the bcs"]
        # The package compiles the forms to diagnose a large residual, which is slow.
        self.solve = str(rng.choice(solves, p=[0.85, 0.08, 0.04, 0.03]))
        self.noise, self.iterations = 10 ** rng.uniform(-8, -0.5), int(rng.integers(1, 12))
        self.strict = str(rng.choice(["", "EET", "EESPT"], p=[0.9, 0.05, 0.05]))
        self.cost = str(rng.choice(["J0", "J1", "J2"]))
        self.bounds_output = rng.random() < 0.4
        self.request = None
        self._finish(rng)

    def _draw_body(self, rng, dim):
        self.degree = int(rng.choice([1, 2, 3], p=_DEGREE_SHARES[dim]))
        self.components = dim if rng.random() < 0.55 else 1
        self.grid = Grid(rng, self.family, _MOST_BOXES[dim][self.degree])
        self.supports = self._draw_supports(rng)
        self._place(rng)

    def _place(self, rng):
        self.grid.place(rng, [support.plane for support in self.supports])

    def _manufactures(self, rng):
        return rng.random() < 0.5

    def _finish(self, rng):
        """A theme's last changes."""

    def _draw_supports(self, rng):
        grid, supports = self.grid, []
        count = rng.choice(5, p=[0.1, 0.3, 0.25, 0.2, 0.15])
        for index in rng.permutation(len(grid.planes)):
            plane = grid.planes[index]
            facets, kind = grid.facets_in(plane) & grid.boundary, "face"
            if not facets.any() or (0 < plane[1] < 1 and rng.random() < 0.3):
                facets, kind = grid.facets_in(plane) & ~grid.boundary, "interior"
            if len(supports) == count or (kind == "interior" and rng.random() < 0.75):
                continue
            along = (plane[0] + rng.integers(1, grid.dim)) % grid.dim
            part = facets & (grid.facet_corners[..., along].max(axis=2) < rng.uniform(0.3, 1))
            if part.any() and rng.random() < 0.3:
                facets, kind = part, f"partial {kind}"
            components = list(range(self.components))
            if self.components > 1 and rng.random() < 0.45:
                some = rng.permutation(grid.dim)[: rng.integers(1, grid.dim)].tolist()
                components = [plane[0]] if rng.random() < 0.5 else sorted(some)
            if facets.any():
                supports.append(Support(kind, plane, facets, components))
        return supports

    def _draw_material(self, rng):
        grid = self.grid
        self.stiffness = 10 ** rng.uniform(-6, 12) if rng.random() < 0.5 else 1.0
        self.nu = float(rng.choice([0.3, 0, -0.5, 0.45, 0.499], p=[0.5, 0.1, 0.1, 0.15, 0.15]))
        self.shear = 1 / (2 * (1 + self.nu))
        self.lame = self.nu / ((1 + self.nu) * (1 - 2 * self.nu))
        count = rng.integers(1, 3) * (rng.random() < 0.3)
        self.fibres = [self._tensor(rng) * 10 ** rng.uniform(-0.5, 1.2) for _ in range(count)]
        self.contrast = 10 ** rng.uniform(0, 10) if rng.random() < 0.25 else 1.0
        patterns = [rng.random(len(grid.cells)), grid.centres[:, rng.integers(grid.dim)] > 0.5]
        self.cell_factors = self.stiffness * self.contrast ** (-1.0 * patterns[rng.integers(2)])
        self.variation = positive_formula(rng, grid.dim)

    def _tensor(self, rng):
        """Like a stress: (components, dim), and symmetric if square."""
        tensor = rng.normal(size=(self.components, self.grid.dim))
        return tensor if self.components == 1 else (tensor + tensor.T) / 2

    def _some_face(self, rng):
        faces = [self.grid.facets_in(plane) & self.grid.boundary for plane in self.grid.planes]
        faces = [self.grid.boundary, *(face for face in faces if face.any())]
        return faces[rng.integers(len(faces))]

    def _some_cells(self, rng):
        cells = rng.random(len(self.grid.cells)) < rng.choice([0.3, 1], p=[0.35, 0.65])
        cells[rng.integers(len(cells))] = True
        return cells

    def _draw_lower_order(self, rng):
        terms = []
        for kind, power, where in (
            ("mass", 2, self._some_cells(rng)),
            ("Robin", 1, self._some_face(rng)),
        ):
            if rng.random() < 0.15:
                size = 10 ** rng.uniform(-6, 6) * self.stiffness / self.grid.length**power
                terms.append(Term(kind, size, positive_formula(rng, self.grid.dim), where))
        return terms

    def rigid_motions(self, points):
        """(points, components, motions), at points that are relative to the grid's origin."""
        unit = np.eye(self.components)
        motions = [np.broadcast_to(row, (len(points), len(row))) for row in unit]
        for i in range(self.components):
            for j in range(i):
                turn = np.outer(unit[i], unit[j]) - np.outer(unit[j], unit[i])
                motions.append(points @ turn / self.grid.length)
        return np.stack(motions, axis=2)

    def free_motions(self):
        """(motions, free ones): the combinations of rigid motions that the supports allow."""
        grid = self.grid
        rows = [np.zeros((6, self.rigid_motions(grid.points).shape[2]))]
        for support in self.supports:
            nodes = grid.element(1).entity_closure_dofs[grid.dim - 1]
            points = grid.points[grid.cells[:, nodes][support.facets].ravel()] - grid.origin
            rows += list(self.rigid_motions(points)[:, support.components])
        _, values, vectors = np.linalg.svd(np.concatenate(rows), full_matrices=False)
        return vectors[values < 1e-9].T

    def _can_move(self):
        return self.free_motions().size > 0

    def _draw_term(self, rng, kind, stress):
        kinds = ["body", "traction", "prestress"] + ["pressure"] * (self.components > 1)
        kind = kind or str(rng.choice(kinds))
        formula, force = any_formula(rng, self.grid.dim), stress * rng.normal(size=self.components)
        if kind == "body":
            return Term(kind, force / self.grid.length, formula, self._some_cells(rng))
        if kind == "prestress":
            return Term(kind, stress * self._tensor(rng), formula, self._some_cells(rng))
        return Term(kind, force if kind == "traction" else force[0], formula, self._some_face(rng))

    def _draw_loads(self, rng):
        stress = self.size * self.stiffness / self.grid.length
        if not self.is_floating:
            return [self._draw_term(rng, None, stress) for _ in range(rng.integers(1, 4))]
        # These two are balanced on any body.
        pressure = Term("pressure", stress, CONSTANT, self.grid.boundary)
        return [self._draw_term(rng, "prestress", stress)] + [pressure] * (self.components > 1)

    def support_values(self, coordinates, library):
        """The components of the Dirichlet data."""
        return [
            self.size
            * float(c)
            * (slope(coordinates, library) if self.prescribed == "varying" else 1)
            for c, slope in zip(self._offset, self._slopes, strict=True)
        ]

    def exact(self, coordinates, library, per_cell):
        """The manufactured solution's components. `per_cell` turns cell values into a field."""
        parts = self.support_values(coordinates, library)
        for i, (weight, shape) in enumerate(self._shapes):
            part = self.size * weight * shape(coordinates, library)
            planes = [support.plane for support in self.supports if i in support.components]
            for axis, position in planes:
                part = part * (coordinates[axis] - float(position))
                if 0 < position < 1:
                    # A kink gives an interior support a reaction, so that it matters.
                    part = part * per_cell(np.where(self.grid.centres[:, axis] > position, 1, -2))
            if not planes or shape.kind == "constant":
                part = part * (coordinates[i] + 0.3) * (coordinates[-1 - i] - 0.6)
            parts[i] = parts[i] + part
        return parts

    @property
    def needs_named_supports(self):
        """Whether the held dofs may be those of a likelier support, as the manual warns."""
        grid = self.grid

        def vertices(facets):
            return set(map(tuple, grid.facet_corners[facets].reshape(-1, grid.dim).round(9)))

        def has_gap(one):
            face = grid.facets_in(one.plane) & (grid.boundary | (one.kind == "partial interior"))
            if one.kind.startswith("partial") and (one.facets != face).any():
                return vertices(face) <= vertices(np.any([x.facets for x in self.supports], 0))
            return False

        def are_close(one, other):
            (axis, position), (other_axis, other_position) = one.plane, other.plane
            cells_apart = abs(position - other_position) * grid.counts[axis]
            return axis == other_axis and 0 < cells_apart < 1.5

        return self.degree == 1 and any(
            self.is_warped or has_gap(one) or are_close(one, other)
            for one, other in itertools.permutations(self.supports, 2)
            if set(one.components) & set(other.components) and self.bc_style != "one each"
        )

    @property
    def is_warped(self):
        """Stretching can warp a face until it meets its neighbour at under 75°."""
        return self.grid.dim == 3 and self.grid.jitter > 0 and self.grid.stretch > 1

    @property
    def has_ceiling(self):
        """Whether a richer space tells how large the error can be, as `truth` explains."""
        return self.contrast == self.grid.stretch == 1 and self.nu < 0.49

    @property
    def is_extreme(self):
        """Whether round-off may cost the guarantee, as the manual allows."""
        return self.contrast * self.grid.stretch**2 > 1e4

    def describe(self):
        material = [f"nu {self.nu}"] * (self.components > 1) + ["anisotropic"] * bool(self.fibres)
        material += [f"E {self.stiffness:.1g} {self.variation.kind} contrast {self.contrast:.1g}"]
        held = [
            f"{s.kind} {'xyz'[s.plane[0]]}={s.plane[1]:.2g}{s.components}" if s.plane else s.kind
            for s in self.supports
        ]
        loads = [f"{term.formula.kind} {term.kind}" for term in self.loads]
        unit = {"mass": self.grid.length**2, "Robin": self.grid.length}
        output = self.request or f"{self.output.formula.kind} {self.output.kind}"
        parts = [
            f"{self.family} P{self.degree} {'scalar' if self.components == 1 else 'vector'}",
            self.grid.describe(),
            " ".join(material),
            f"{self.prescribed} on {', '.join(held)}" if held else "no support",
            *(
                f"{t.formula.kind} {t.kind} {t.amplitude * unit[t.kind] / self.stiffness:.1g}"
                for t in self.lower_order
            ),
            ", ".join(loads) or f"manufactured by {self.load_style}",
            f"output {output if isinstance(output, str) else output.describe()}",
            self.solve,
        ]
        return "; ".join(parts + ["floating"] * self.is_floating)
