"""Copies of the current values of the Constants, Functions and geometry that forms refer to."""

import copy
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from .. import _compat
from .._errors import InputError, UnsupportedError, refuse_anywhere
from .._expressions.graph import Evaluator, Node, apply, as_node, ordered
from .._expressions.leaves import Field, Metric, from_neighbour, per_side
from .._expressions.points import Points
from .._mesh.cells import Cells
from .._mesh.exchange import largest
from .._mesh.reference import along_nodes

# Each of these is a polynomial on every cell where DOLFINx can evaluate it.
_CELL_QUANTITIES = (
    ufl.CellDiameter,
    ufl.CellVolume,
    ufl.Circumradius,
    ufl.Jacobian,
    ufl.JacobianDeterminant,
    ufl.MaxCellEdgeLength,
    ufl.MinCellEdgeLength,
    ufl.classes.CellCoordinate,
)


def _parts(element: Any) -> list[Any]:
    """List the elements that a mixed or blocked one is made of."""
    return [x for sub in element.sub_elements for x in _parts(sub)] or [element]


def nodal_values(mesh: Cells, space: dolfinx.fem.FunctionSpace, array: np.ndarray) -> np.ndarray:
    """Turn a Lagrange space's dofs into (cells, nodes, components) values at our nodes."""
    element = space.ufl_element().basix_element
    dofs = space.dofmap.list[mesh.owned]
    values = array.reshape(-1, space.dofmap.bs).take(dofs, axis=0)
    values = values.reshape(len(dofs), element.dim, space.ufl_element().block_size)
    nodes = mesh.reference.nodes(element.embedded_superdegree)
    change = element.tabulate(0, nodes)[0, :, :, 0]
    if change.shape[0] != change.shape[1] or np.abs(change - np.eye(len(change))).max() > 1e-14:
        values = along_nodes(change, values)
    return mesh.halo.extend(values)


class Terminals:
    """Turns UFL's terminals into nodes. Every rank must ask for them in the same order.

    Attributes:
        unproven: the terminals read so far that are only approximated, each with the way out.
    """

    def __init__(self, mesh: Cells) -> None:
        self.mesh = mesh
        self.metric = Metric(mesh)
        self._fields: dict[Any, Field] = {}
        self._constants: dict[Any, np.ndarray] = {}
        self.unproven: list[str] = []
        self._across: dict[Node, Node] = {}

    def fork(self, keeps_values: bool) -> "Terminals":
        """Start a reading of other forms on the same geometry, which leaves this one unchanged.

        With `keeps_values`, the Functions and Constants read so far are not read again.
        """
        fork = copy.copy(self)
        fields = self._fields.items()
        fork._fields = {key: x for key, x in fields if keeps_values or not isinstance(key, int)}
        fork._constants = dict(self._constants) if keeps_values else {}
        fork.unproven, fork._across = [], dict(self._across) if keeps_values else {}
        return fork

    def node(self, terminal: Any, component: tuple[int, ...], directions: tuple[int, ...]) -> Node:
        """Give the node of a terminal's component, differentiated along some axes."""
        flat = int(np.ravel_multi_index(component, terminal.ufl_shape)) if component else 0
        geometry = self.mesh.geometry
        if isinstance(terminal, ufl.Constant):
            return as_node(self._constant(terminal)[flat])
        if len(directions) > 1 and not geometry.affine:
            raise UnsupportedError(
                f"Second derivatives of {terminal} on distorted or curved cells are not covered. "
                "Interpolate that term into a Function first."
            )
        if isinstance(terminal, ufl.JacobianInverse) and not directions:
            return self.metric.cofactors[component[0]][component[1]] / self.metric.scale
        if isinstance(terminal, ufl.FacetNormal) and not directions:
            return self.metric.normal[flat]
        if isinstance(terminal, ufl.FacetArea):
            return per_side(geometry.areas)
        # A result that held the user's Function would hold its communicators too.
        key = terminal.count() if isinstance(terminal, ufl.Coefficient) else terminal
        if key not in self._fields:
            self._fields[key] = self._read(terminal)
        return self._fields[key].node(flat, directions)

    def round_off(self, *nodes: Node) -> float:
        """Give a size beyond the round-off of some nodes on facets; 0 if none varies there."""
        if all(node.degree == 0 for node in nodes):
            return 0.0
        mesh = self.mesh
        cells = np.arange(0, mesh.num_owned, mesh.num_owned // 1000 + 1).repeat(mesh.dim + 1)
        facets = np.arange(len(cells)) % (mesh.dim + 1)
        values = Evaluator(nodes)(Points(mesh, cells, mesh.reference.facet.centre[None], facets))
        size = largest(mesh.comm, values[np.isfinite(values)])
        # A power of two, so that the partition does not show in it.
        return 2.0 ** (np.frexp(size)[1] - 48) if size else 0.0

    def across(self, root: Node) -> Node:
        """Give the node of an expression's value on the other side of a facet."""
        for node in ordered([root], self._across.__contains__):
            if node not in self._across:
                if node.kind == "leaf":
                    self._across[node] = from_neighbour(node.payload)
                elif node.kind == "number":
                    self._across[node] = node
                else:
                    operands = (self._across[operand] for operand in node.operands)
                    self._across[node] = apply(node.kind, *operands)
        return self._across[root]

    def _constant(self, constant: Any) -> np.ndarray:
        if constant not in self._constants:
            if not isinstance(constant, dolfinx.fem.Constant):
                raise InputError(f"{constant} has no value. Use a dolfinx.fem.Constant.")
            values = np.array(constant.value).ravel()
            self._refuse_bad_values(values, "A Constant in the forms")
            agreed = self.mesh.comm.bcast(values)
            message = "A Constant in the forms differs between ranks. Give it one value on all."
            differs = not np.allclose(values, agreed, rtol=1e-12, atol=0)
            refuse_anywhere(self.mesh.comm, InputError, message if differs else None)
            self._constants[constant] = agreed
        return self._constants[constant]

    def _refuse_bad_values(self, values: np.ndarray, name: str) -> None:
        if values.dtype.kind == "c":
            raise UnsupportedError(f"{name} is complex. Only real problems are covered.")
        message = f"{name} holds NaN or infinite values. Give it finite ones."
        refuse_anywhere(self.mesh.comm, InputError, None if np.isfinite(values).all() else message)

    def _read(self, terminal: Any) -> Field:
        geometry = self.mesh.geometry
        if isinstance(terminal, ufl.SpatialCoordinate):
            return Field(self.mesh, self.metric, geometry.x, geometry.degree, affine_degree=1)
        if isinstance(terminal, _CELL_QUANTITIES):
            is_constant = terminal.is_cellwise_constant()
            return self._sample(terminal, 0 if is_constant else self.mesh.dim * geometry.degree)
        if not isinstance(terminal, dolfinx.fem.Function):
            raise UnsupportedError(
                f"The forms use {type(terminal).__name__}, which is not covered. Put its values "
                "into a Constant or a Function."
            )
        space, name = terminal.function_space, f"The Function '{terminal.name}' in the forms"
        element = space.ufl_element()
        if space.ufl_domain() != self.mesh.msh.ufl_domain():
            raise UnsupportedError(
                f"{name} lives on another mesh than uh. Interpolate it onto the mesh of uh."
            )
        self._refuse_bad_values(terminal.x.array, name)
        if element.is_quadrature:
            points = element.custom_quadrature()[0]
            if len(points) > 1:
                raise UnsupportedError(
                    f"{name} is known at quadrature points only, so it defines no exact problem. "
                    "Project it into a DG space, and solve with that."
                )
            return self._sample(terminal, 0, points)
        parts = _parts(element)
        if any(x.is_quadrature or x.polyset_type != basix.PolysetType.standard for x in parts):
            raise UnsupportedError(
                f"{name} is not one polynomial on each cell, as in a macro element. Interpolate "
                "it into a Lagrange or DG space, on a refined mesh if need be, and solve with that."
            )
        is_plain = not (
            element.is_mixed or element.is_symmetric or _compat.is_real_element(element)
        )
        if (
            is_plain
            and element.element_family == basix.ElementFamily.P
            and not space.element.needs_dof_transformations
        ):
            values = nodal_values(self.mesh, space, terminal.x.array)
            return Field(self.mesh, self.metric, values, element.embedded_superdegree)
        if geometry.affine or all(x.map_type == basix.MapType.identity for x in parts):
            return self._sample(terminal, element.embedded_superdegree)
        # Two more degrees follow a rational function closely.
        self.unproven.append(
            f"the Function '{terminal.name}' is no polynomial on distorted or curved cells, so it "
            "is only approximated. Interpolate it into a DG space, and solve with that."
        )
        return self._sample(terminal, element.embedded_superdegree + 2)

    def _sample(self, terminal: Any, degree: int, points: np.ndarray | None = None) -> Field:
        """Let DOLFINx evaluate what is not a plain Lagrange field."""
        mesh = self.mesh
        points = mesh.reference.nodes(degree) if points is None else points
        expression = _compat.create_expression(terminal, points, mesh.comm)
        values = expression.eval(mesh.msh, np.arange(mesh.num_owned, dtype=np.int32))
        values = values.reshape(mesh.num_owned, len(points), int(np.prod(terminal.ufl_shape)))
        return Field(self.mesh, self.metric, mesh.halo.extend(values), degree)
