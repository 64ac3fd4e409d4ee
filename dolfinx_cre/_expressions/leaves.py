"""The data at the leaves of expression graphs: fields, tags and the cells' geometry."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._mesh.cells import Cells
from .._mesh.reference import along_nodes
from .graph import Node, as_node, total_of, where
from .points import Leaf, Points


def nodal(
    values: np.ndarray, degree: int, mesh: Cells | None = None, affine_degree: int | None = None
) -> Node:
    """Make the node of a polynomial with (cells, nodes) values; see `Leaf` for the rest."""
    on_affine = degree if affine_degree is None else affine_degree
    return as_node(Leaf(lambda points: points.interpolate(values, degree), degree, on_affine, mesh))


def per_cell(values: np.ndarray, mesh: Cells | None = None) -> Node:
    """Make the node of a (cells,) array."""
    return nodal(values[:, None], 0, mesh)


def per_side(values: np.ndarray, mesh: Cells | None = None) -> Node:
    """Make the node of a (cells, facets) array."""
    return as_node(Leaf(lambda points: values[points.cells, points.facets][:, None], 0, 0, mesh))


def from_neighbour(leaf: Leaf) -> Node:
    """Make the node of a leaf's value on the other side of a facet."""
    return as_node(Leaf(lambda points: leaf.at(points.across), leaf.degree, leaf.degree))


class Metric:
    """The geometry of the cells as nodes.

    Attributes:
        cofactors: [k][i] is |det J| ∂X_k/∂x_i.
        scale: |det J|.
        normal: [i] is the outward unit normal.
        side_scale: dS / dŝ.
    """

    def __init__(self, mesh: Cells) -> None:
        geometry, axes = mesh.geometry, range(mesh.dim)

        def node(function: Callable[[Points], Any], degree: int, *index: int) -> Node:
            degree = 0 if geometry.affine else degree
            return as_node(Leaf(lambda points: function(points)[..., *index], degree, 0))

        self.cofactors = [
            [node(lambda p: p.cofactors[0], geometry.adjugate_degree, k, i) for i in axes]
            for k in axes
        ]
        self.scale = node(lambda p: p.cofactors[1], geometry.determinant_degree)
        vector = [node(lambda p: p.side_vector, geometry.side_vector_degree, i) for i in axes]
        self.side_scale = total_of(component * component for component in vector) ** 0.5
        if not geometry.affine:
            # On a plane facet the root is a polynomial, which its enclosure could never see.
            is_plane = Leaf(lambda p: p.mesh.geometry.is_plane[p.cells, p.facets, None] * 1.0, 0, 0)
            normals = [per_side(geometry.normals[..., i]) for i in axes]
            shadow = total_of(x * y for x, y in zip(vector, normals, strict=True))
            self.side_scale = where(as_node(is_plane), shadow, self.side_scale)
        self.normal = [component / self.side_scale for component in vector]


class Field:
    """A polynomial on each cell, from its (cells, nodes, components) values."""

    def __init__(
        self,
        mesh: Cells,
        metric: Metric,
        values: np.ndarray,
        degree: int,
        affine_degree: int | None = None,
    ) -> None:
        self._affine_degree = affine_degree
        self.mesh, self.metric, self.values, self.degree = mesh, metric, values, degree
        self._nodes: dict[int, Node] = {}
        self._gradients: dict[tuple[int, int], Node] = {}
        self._slopes: Field | None = None

    def node(self, component: int, directions: tuple[int, ...] = ()) -> Node:
        """Give a component's node, differentiated along the physical axes in `directions`.

        Only affine cells allow more than one direction.
        """
        dim = self.mesh.dim
        if not directions:
            if component not in self._nodes:
                values = self.values[:, :, component]
                self._nodes[component] = nodal(values, self.degree, self.mesh, self._affine_degree)
            return self._nodes[component]
        if self.degree == 0:
            return as_node(0.0)
        if self._slopes is None:
            self._slopes = self._differentiate()
        stride = self.values.shape[2]
        if self.mesh.geometry.affine:
            return self._slopes.node(directions[0] * stride + component, directions[1:])
        (axis,) = directions
        if (component, axis) not in self._gradients:
            numerator = total_of(
                self._slopes.node(k * stride + component) * self.metric.cofactors[k][axis]
                for k in range(dim)
            )
            self._gradients[component, axis] = numerator / self.metric.scale
        return self._gradients[component, axis]

    def _differentiate(self) -> "Field":
        """Give the gradient by direction: in x if all cells are affine, and else in X."""
        reference, geometry = self.mesh.reference, self.mesh.geometry
        table = reference.derivative(self.degree)
        count, _, components = self.values.shape
        slopes = along_nodes(table.reshape(-1, table.shape[2]), self.values - self.values[:, :1])
        slopes = slopes.reshape(count, len(table), reference.dim, components)
        if geometry.affine:
            slopes = geometry.inverse[:count, None].swapaxes(2, 3) @ slopes
        slopes = slopes.reshape(count, len(table), reference.dim * components)
        return Field(self.mesh, self.metric, slopes, reference.gradient_degree(self.degree))
