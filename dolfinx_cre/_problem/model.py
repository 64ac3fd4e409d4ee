"""A model as it was read onto the cells: its mesh, material, springs and supports."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from .._expressions.graph import ONE, ZERO, Node
from .._expressions.leaves import Field, Metric
from .._expressions.points import Region
from .._expressions.projection import Projection, merge, project
from .._expressions.quotient import is_divided, project_quotient, times
from .._mesh.bending import Bending
from .._mesh.boundary import Boundary
from .._mesh.cells import Cells
from .._mesh.curves import Facets, faceted_curves
from .._mesh.dofmap import DofMap, create_node_dofmap
from .._mesh.exchange import anywhere, largest
from .._mesh.seams import describe_seam
from .._notes import Kind, Note, unproven
from .forms import Form
from .integrand import VALUE
from .lower_order import LowerOrder
from .material import Material
from .supports import Supports
from .terminals import Terminals


@dataclasses.dataclass(eq=False, repr=False)
class CellModel:
    """All that load cases share, copied from the user's objects. It is never changed.

    Attributes:
        terminals: the values that `bilinear` was read with.
        degree: that of uh.
        sign: -1 if the user's forms are negated, and else 1.
        has_lower_order: whether `bilinear` has springs, which are its mass and Robin terms.
        form_notes: what reading `bilinear` found.
        parent: for a zone, the model that it is a part of.
        rigid_degree: the least degree whose space holds the rigid motions of every cell.
        dirichlet: (cells, facets, components): which sides are held.
        dirichlet_sides: the held sides of the owned cells, as three arrays of indices.
    """

    mesh: Cells
    terminals: Terminals
    degree: int
    bilinear: Form
    sign: int
    material: Material
    has_lower_order: bool
    supports: Supports
    form_notes: Sequence[Note]
    parent: "CellModel | None" = None

    def __post_init__(self) -> None:
        self.comm, self.reference = self.mesh.comm, self.mesh.reference
        self.components: int = self.material.components
        self.metric: Metric = self.terminals.metric
        self.rigid_degree = 1 if self.components == 1 else self.mesh.geometry.degree
        self.dirichlet = self.supports.held
        self.dirichlet_sides = np.nonzero(self.dirichlet[self.mesh.owned])
        self._dofmaps: dict[int, DofMap] = {}
        self._lower_orders: dict[int, LowerOrder] = {}

    def restrict(self, chosen: np.ndarray) -> "CellModel":
        """Give the model on the zone that an (owned cells,) mask selects. Collective.

        Its cut is a free boundary, unless the caller adds the tractions there.
        """
        mesh, supports = self.mesh.zone(chosen), self.supports
        supports = dataclasses.replace(
            supports,
            held=supports.held[mesh.in_parent],
            possibly_held=supports.possibly_held[mesh.in_parent] | mesh.cut[..., None],
            solid=supports.solid[chosen],
        )
        bilinear, material = self.bilinear.on(chosen), self.material.on_zone(mesh)
        return dataclasses.replace(
            self, mesh=mesh, bilinear=bilinear, material=material, supports=supports, parent=self
        )

    @functools.cached_property
    def notes(self) -> list[Note]:
        """What every result on this model has to say of it. Collective."""
        notes = [*self.form_notes, *map(Note, self.supports.notes)]
        seam = describe_seam(self.mesh)
        return notes + unproven([self.supports.guess]) + ([Note(seam, Kind.SEAM)] if seam else [])

    @functools.cached_property
    def curves(self) -> Facets | None:
        """The boundary facets that stand for a curve, if there are any. Collective."""
        return faceted_curves(Boundary(self.mesh))

    def field(self, values: np.ndarray, degree: int) -> Field:
        """Create the field with these (cells, nodes, components) values."""
        return Field(self.mesh, self.metric, values, degree)

    def nodes(self, degree: int) -> DofMap:
        """Number the nodes of the continuous space of a degree. Collective."""
        if degree not in self._dofmaps:
            self._dofmaps[degree] = create_node_dofmap(self.mesh, degree)
        return self._dofmaps[degree]

    def nodes_on(
        self, degree: int, sides: np.ndarray, cells: np.ndarray | None = None
    ) -> np.ndarray:
        """Flag the (local nodes, components) on some owned cells' sides. Collective.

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
        """Flag the (local nodes, components) that are held, or `possibly` held. Collective."""
        if possibly:
            sides, cells = self.supports.possibly_held[self.mesh.owned], self.supports.solid
            return self.nodes_on(degree, sides, cells)
        return self.nodes_on(degree, self.dirichlet[self.mesh.owned])

    @property
    def spring_densities(self) -> tuple[list[Node], list[Node]]:
        """The mass and the Robin matrix, row by row, per reference measure."""
        metric, form = self.metric, self.bilinear
        slots = [(i, VALUE) for i in range(self.components)]
        keys = [(test, trial) for test in slots for trial in slots]
        mass = times([form.cells.get(key, ZERO) for key in keys], metric.scale)
        return mass, times([form.sides.get(key, ZERO) for key in keys], metric.side_scale)

    def lower_order(self, degree: int) -> LowerOrder:
        """Project the mass and Robin terms for fields of a degree. Collective."""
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
        fits_formulas: bool = False,
    ) -> Projection | None:
        """Project with proven errors; None if all is zero. Collective.

        Args:
            region: cells or sides.
            densities: per reference measure.
            degrees: those to project on, in affine cells and in bent ones.
            negligible: a physical size of the densities below which they are round-off.
            is_flux: whether the remainder may miss being orthogonal to those degrees.
            fits_formulas: whether to use that freedom on bent cells even if det J divides nothing.
        """
        if all(node is ZERO for node in densities):
            return None
        geometry, scale = self.mesh.geometry, self.metric.scale
        if geometry.affine:
            return project(region, densities, degrees[0], negligible)
        is_affine = geometry.is_affine[region.cells]
        straight, bent = region.select(is_affine, True), region.select(~is_affine, False)
        if fits_formulas or (is_flux and is_divided(densities, scale)):
            # Without a denominator, the range of 1 stands for that of det J.
            divisor, extremes = ONE, np.ones((2, bent.count))
            if is_divided(densities, scale):
                relative = np.array([self.bending.least, self.bending.most])
                divisor, extremes = (
                    scale,
                    (relative * geometry.scale[self.mesh.owned])[:, bent.cells],
                )
            tests = min(max(self.degree + 1, degrees[0]), degrees[1])
            on_bent = project_quotient(
                bent, densities, divisor, tuple(extremes), (degrees[1], tests)
            )
        else:
            on_bent = project(bent, densities, degrees[1], negligible)
        on_straight = project(straight, densities, degrees[0], negligible)
        if on_bent.degree >= on_straight.degree and not anywhere(self.comm, is_affine):
            return on_bent
        return merge(region.shape, [(is_affine, on_straight), (~is_affine, on_bent)])

    def stiffness_rule(self, degree: int) -> int:
        """Give the quadrature degree for the strain energy of fields of up to this degree."""
        is_plain = self.mesh.geometry.degree == 1 and not self.material.varies
        return 2 * degree + (0 if is_plain else 2)

    @functools.cached_property
    def flexibility(self) -> np.ndarray:
        """(cells,): about the energy that a unit force costs in each, if it is well shaped."""
        return self.material.compliance * self.mesh.geometry.volumes ** (2 / self.mesh.dim - 1)

    def local_norm(self, forces: np.ndarray) -> float:
        """Measure the owned cells' forces, weighing soft cells as energy does. Collective."""
        flat = forces.reshape(len(forces), int(np.prod(forces.shape[1:])))
        squares = np.einsum("ci,ci->c", flat, flat) @ self.flexibility[self.mesh.owned]
        return self.comm.allreduce(float(squares)) ** 0.5

    @functools.cached_property
    def diameter(self) -> float:
        """The longest edge of a box around the user's mesh. Collective."""
        if self.parent is not None:
            return self.parent.diameter
        x = self.mesh.geometry.x[:, 0]
        centre = self.comm.allreduce(x.sum(axis=0)) / self.comm.allreduce(len(x))
        return 2 * largest(self.comm, self.mesh.geometry.x - centre)
