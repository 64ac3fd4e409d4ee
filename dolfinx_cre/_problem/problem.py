"""A snapshot of the user's problem and solution."""

import copy
import functools
from collections.abc import Sequence

import numpy as np

from .._errors import InputError
from .._expressions.graph import ZERO, Evaluator, Node, total_of
from .._expressions.leaves import Field
from .._expressions.points import Region
from .._expressions.projection import Projection, merge, project
from .._expressions.quotient import is_divided, project_quotient, times
from .._mesh.bending import Bending
from .._mesh.cells import Cells
from .._mesh.dofmap import DofMap, create_node_dofmap
from .._mesh.exchange import anywhere, largest
from .._runtime import batches, phase
from .arguments import Arguments
from .forms import Form, read_form
from .integrand import VALUE
from .loaded_sides import loaded_sides
from .lower_order import LowerOrder, check_lower_order
from .material import Material
from .solution import read_solution
from .supports import read_supports
from .terminals import Terminals, nodal_values


class Problem:
    """Everything that an estimate needs, copied so that the user may go on changing theirs.

    Attributes:
        degree: that of uh.
        rigid_degree: the least degree whose space holds the rigid motions of every cell.
        solution: uh with the prescribed values imposed exactly.
        mismatch: (cells, nodes, components): `solution` minus uh, or None if they are equal.
        dirichlet: (cells, facets, components): which sides are held.
        possibly_held: the same for the sides on which the field of a lower bound must vanish.
        solid: (owned cells, components): the cells in which it must.
        unproven: each assumption of the theorem that the input may not meet, with the way out.
        dirichlet_sides: the same for the owned cells, as three arrays of indices.
    """

    def __init__(self, arguments: Arguments) -> None:
        with phase("mesh"):
            self.mesh = mesh = Cells(arguments.msh)
        self.comm, self.reference = mesh.comm, mesh.reference
        if mesh.num_global == 0:
            raise InputError("The mesh has no cells. Pass a solution on a mesh that has some.")
        space = arguments.uh.function_space
        self.components = space.dofmap.index_map_bs
        self.degree = space.ufl_element().embedded_superdegree
        self.rigid_degree = 1 if self.components == 1 else mesh.geometry.degree
        self._dofmaps: dict[int, DofMap] = {}
        self._lower_orders: dict[int, LowerOrder] = {}
        with phase("forms"):
            self.terminals = Terminals(mesh)
            self._read_forms(arguments)
            loaded = loaded_sides(mesh, self.components, self.bilinear)
            loaded += loaded_sides(mesh, self.components, self.load)
            self.supports = read_supports(mesh, space, arguments.bcs, arguments.supports, loaded)
            given, imposed = read_solution(arguments)
            self.solution = self.field(nodal_values(mesh, space, imposed), self.degree)
            self.mismatch = None
            if largest(self.comm, imposed - given) > 1e-15 * largest(self.comm, imposed):
                self.mismatch = nodal_values(mesh, space, imposed - given)
        self.unproven += filter(None, [self.supports.guess])
        self.dirichlet, self.possibly_held = self.supports.held, self.supports.possibly_held
        self.solid = self.supports.solid
        self.dirichlet_sides = np.nonzero(self.dirichlet[mesh.owned])
        self.notes = list(
            dict.fromkeys(self.bilinear.notes + self.load.notes + self.supports.notes)
        )

    def _read_forms(self, arguments: Arguments) -> None:
        if arguments.is_residual:
            whole = read_form(self.terminals, arguments.a, "F", self.degree, arguments.uh)
            self.bilinear, self.load = whole.part(bilinear=True), -whole.part(bilinear=False)
        else:
            self.bilinear = read_form(self.terminals, arguments.a, "a", self.degree)
            self.load = read_form(self.terminals, arguments.L, "L", self.degree)
        self.was_negated = self._is_negated(self.bilinear)
        if self.was_negated:
            self.bilinear, self.load = -self.bilinear, -self.load
        self.material = Material(self.mesh, self.components, self.bilinear.cells)
        self.has_lower_order, self.unproven = check_lower_order(
            self.mesh, self.components, self.bilinear
        )

    def _is_negated(self, form: Form) -> bool:
        slots = [(i, j) for i in range(self.components) for j in range(self.mesh.dim)]
        trace = Evaluator([total_of(form.cells.get((slot, slot), ZERO) for slot in slots)])
        region, centre = Region(self.mesh), self.reference.centre[None]
        negative = sum(
            np.count_nonzero(trace(region.points(batch, centre)) < 0)
            for batch in batches(region.count, 65536)
        )
        return self.comm.allreduce(negative) == self.mesh.num_global

    def zone(self, chosen: np.ndarray) -> "Problem":
        """The problem on the cells that an (owned cells,) mask selects. Collective.

        Its cut is a free boundary, unless the caller adds the tractions there.
        """
        zone = copy.copy(self)
        zone.mesh = mesh = self.mesh.zone(chosen)
        zone._dofmaps, zone._lower_orders = {}, {}
        zone.gross_sizes, zone.diameter = self.gross_sizes, self.diameter
        for name in ("bending", "flexibility", "supports"):
            vars(zone).pop(name, None)
        zone.bilinear, zone.load = self.bilinear.on(chosen), self.load.on(chosen)
        zone.material = self.material.on_zone(mesh)
        zone.solution = zone.field(self.solution.values[mesh.in_parent], self.degree)
        zone.dirichlet = self.dirichlet[mesh.in_parent]
        zone.dirichlet_sides = np.nonzero(zone.dirichlet[mesh.owned])
        zone.possibly_held = self.possibly_held[mesh.in_parent] | mesh.cut[..., None]
        zone.solid = self.solid[chosen]
        return zone

    def field(self, values: np.ndarray, degree: int) -> Field:
        """The field with these (cells, nodes, components) values."""
        return Field(self.mesh, self.terminals.metric, values, degree)

    def nodes(self, degree: int) -> DofMap:
        """The nodes of the continuous space of a degree. Collective."""
        if degree not in self._dofmaps:
            self._dofmaps[degree] = create_node_dofmap(self.mesh, degree)
        return self._dofmaps[degree]

    def nodes_on(
        self, degree: int, sides: np.ndarray, cells: np.ndarray | None = None
    ) -> np.ndarray:
        """(local nodes, components): those on some (owned cells, facets, components). Collective.

        Flagged (owned cells, components) add all their nodes.
        """
        dofmap, (cell, facet, component) = self.nodes(degree), np.nonzero(sides)
        on_sides = dofmap.list[cell[:, None], self.reference.facet_nodes(degree)[facet]]
        counts = np.zeros((dofmap.size, self.components))
        counts[on_sides, component[:, None]] = 1
        if cells is not None:
            cell, component = np.nonzero(cells)
            counts[dofmap.list[cell], component[:, None]] = 1
        return dofmap.exchange.extend(dofmap.exchange.accumulate(counts) > 0)

    def dirichlet_dofs(self, degree: int, possibly: bool = False) -> np.ndarray:
        """(local nodes, components): those that are held, or `possibly` held. Collective."""
        if possibly:
            return self.nodes_on(degree, self.possibly_held[self.mesh.owned], self.solid)
        return self.nodes_on(degree, self.dirichlet[self.mesh.owned])

    @property
    def spring_densities(self) -> tuple[list[Node], list[Node]]:
        """The mass and the Robin matrix, row by row, per reference measure."""
        metric, form = self.terminals.metric, self.bilinear
        slots = [(i, VALUE) for i in range(self.components)]
        keys = [(test, trial) for test in slots for trial in slots]
        mass = times([form.cells.get(key, ZERO) for key in keys], metric.scale)
        return mass, times([form.sides.get(key, ZERO) for key in keys], metric.side_scale)

    def lower_order(self, degree: int) -> LowerOrder:
        """The mass and Robin terms, for fields of a degree. Collective."""
        if degree not in self._lower_orders:
            (mass, robin), sides = self.spring_densities, Region(self.mesh, self.bilinear.covered)
            self._lower_orders[degree] = LowerOrder(
                sides,
                degree,
                self.project(Region(self.mesh), mass, (2 * degree,) * 2),
                self.project(sides, robin, (2 * degree,) * 2),
            )
        return self._lower_orders[degree]

    @functools.cached_property
    def bending(self) -> Bending:
        """Bounds of the cells' distance from affine ones."""
        return Bending(self.mesh.geometry, self.mesh.num_owned)

    def project(
        self,
        region: Region,
        densities: Sequence[Node],
        degrees: tuple[int, int],
        negligible: float = 0.0,
        is_flux: bool = False,
    ) -> Projection | None:
        """Project with proven errors; None if all is zero. Collective.

        Args:
            region: cells or sides.
            densities: per reference measure.
            degrees: those to project on, in affine cells and in bent ones.
            negligible: a physical size of the densities below which they are round-off.
            is_flux: whether the remainder may miss being orthogonal to those degrees.
        """
        if all(node is ZERO for node in densities):
            return None
        geometry, scale = self.mesh.geometry, self.terminals.metric.scale
        if geometry.affine:
            return project(region, densities, degrees[0], negligible)
        is_affine = geometry.is_affine[region.cells]
        straight, bent = region.select(is_affine, True), region.select(~is_affine, False)
        if is_flux and is_divided(densities, scale):
            least, most = (
                (x * geometry.scale[self.mesh.owned])[bent.cells]
                for x in (self.bending.least, self.bending.most)
            )
            tests = min(max(self.degree + 1, degrees[0]), degrees[1])
            on_bent = project_quotient(bent, densities, scale, (least, most), (degrees[1], tests))
        else:
            on_bent = project(bent, densities, degrees[1], negligible)
        on_straight = project(straight, densities, degrees[0], negligible)
        if on_bent.degree >= on_straight.degree and not anywhere(self.comm, is_affine):
            return on_bent
        return merge(region.shape, [(is_affine, on_straight), (~is_affine, on_bent)])

    def stiffness_rule(self, degree: int) -> int:
        """The quadrature degree for the strain energy of fields of up to this degree."""
        is_plain = self.mesh.geometry.degree == 1 and not self.material.varies
        return 2 * degree + (0 if is_plain else 2)

    @functools.cached_property
    def gross_sizes(self) -> tuple[float, float]:
        """`gross_sizes_of` uh."""
        return self.gross_sizes_of(self.solution)

    def gross_sizes_of(self, solution: Field) -> tuple[float, float]:
        """Its nodal force and its energy norm if nothing cancelled. Collective.

        Round-off is relative to these. They stay finite for a solution without any stress.
        """
        mesh, values = self.mesh, solution.values[self.mesh.owned]
        moved = np.sqrt(np.einsum("cia,cia->c", values, values) / values.shape[1])
        stiffness = np.einsum("css->c", self.material.of(self.material.mean, mesh.owned))
        forces = stiffness * mesh.geometry.scale[mesh.owned] ** (1 - 2 / mesh.dim) * moved
        return largest(self.comm, forces), self.comm.allreduce(float(forces @ moved)) ** 0.5

    @functools.cached_property
    def flexibility(self) -> np.ndarray:
        """(cells,): about the energy that a unit force costs in each, if it is well shaped."""
        return self.material.compliance * self.mesh.geometry.volumes ** (2 / self.mesh.dim - 1)

    @property
    def hardness(self) -> np.ndarray:
        """(owned cells,): distortion times anisotropy, which slows iterations down. At least 1."""
        return (self.mesh.geometry.distortion * self.material.anisotropy)[self.mesh.owned]

    def local_norm(self, forces: np.ndarray) -> float:
        """A norm of (owned cells, ...) forces that weighs soft cells as energy does. Collective."""
        flat = forces.reshape(len(forces), int(np.prod(forces.shape[1:])))
        squares = np.einsum("ci,ci->c", flat, flat) @ self.flexibility[self.mesh.owned]
        return self.comm.allreduce(float(squares)) ** 0.5

    @functools.cached_property
    def diameter(self) -> float:
        """The longest edge of a box around the mesh. Collective."""
        x = self.mesh.geometry.x[:, 0]
        centre = self.comm.allreduce(x.sum(axis=0)) / self.comm.allreduce(len(x))
        return 2 * largest(self.comm, self.mesh.geometry.x - centre)
