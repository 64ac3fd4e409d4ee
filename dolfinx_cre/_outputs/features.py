"""Where the exact stress is not smooth: material interfaces, sharp corners and ends of supports."""

import functools
from collections.abc import Sequence

import numpy as np

from .._estimators.spread import Spread
from .._expressions.graph import Evaluator, Node
from .._expressions.points import Points
from .._mesh.boundary import Boundary
from .._problem.integrand import VALUE
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import stress_nodes
from .._runtime import batches

# A smaller jump is a step of a graded material that has been interpolated into DG0.
_INTERFACE = 0.02
# How far a mesh's angle may exceed the part's: between planes, second-order facets, and chords.
_SLACKS = np.radians([5, 15, 30])
# Between a clamp and a free face, the stress is singular from about this angle on.
_CLAMPED_WEDGE = np.radians(60)
CAUSES = "", "the end of a support", "an inner corner"


def just_inside(model: CellModel, points: np.ndarray) -> np.ndarray:
    """Reference points moved off the cell's boundary, on which a material's formula may jump."""
    return points + 1e-7 * (model.reference.centre - points)


class Features:
    """What all points share, under loads with the same singularities. All here is collective."""

    def __init__(
        self, model: CellModel, prestressed: Sequence[Loading], spreads: Sequence[Spread]
    ) -> None:
        """The loads count where a prestress jumps, and where concentrated forces were spread."""
        self.model, self._prestressed, self._spreads = model, prestressed, spreads

    def are_near_spread_forces(self, points: np.ndarray) -> np.ndarray:
        """Flag those of (n, dim) points that a concentrated force has been spread over."""
        flags = np.zeros(len(points), dtype=bool)
        for spread in self._spreads:
            flags |= spread.covers(points)
        return flags

    @functools.cached_property
    def spheres(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres and radii of spheres around the owned cells."""
        return bounding_spheres(self.model.mesh.geometry.x[self.model.mesh.owned])

    @functools.cached_property
    def boundary(self) -> Boundary:
        """The boundary's sides and ridges."""
        curves = self.model.curves
        return Boundary(self.model.mesh) if curves is None else curves.boundary

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """(ridges,): why the stress can be singular there, as an index into `CAUSES`.

        A wedge has a singular mode if it opens by more than 180° between faces that are held
        alike. A roller is a mirror, which halves that angle, and so does a held face for heat.
        """
        boundary, curves = self.boundary, self.model.curves
        angles = boundary.kinks(np.arange(len(boundary.side)))[0]
        # The two faces of a crack have no side that is convex.
        opening = np.where(np.abs(angles) > np.pi - 1e-3, 2 * np.pi, np.pi - angles)
        slack = _SLACKS[boundary.is_curved[: boundary.count].astype(int)]
        if curves is not None:
            opening[curves.kinks] = np.pi
            slack[curves.sides[~curves.is_curved]] = _SLACKS[2]
        slack = boundary.extend(slack)
        slack = np.maximum(slack[boundary.side], slack[boundary.other])
        held = self.model.dirichlet[boundary.cell, boundary.facet]
        own, other = held[boundary.side], held[boundary.other]
        limit = np.where((own == other).all(axis=1), np.pi, np.pi / 2) + slack
        if self.model.components > 1:
            is_clamp_end = (own != other).all(axis=1) & (own.all(axis=1) | other.all(axis=1))
            limit[is_clamp_end] = _CLAMPED_WEDGE
        return np.where(opening > np.pi + slack, 2, opening > limit)

    def interfaces(self, cells: np.ndarray) -> np.ndarray:
        """Flag the inner sides of some owned cells that are held, or part two materials."""
        model = self.model
        found = model.dirichlet[cells].any(axis=2)
        terms = model.bilinear.cells
        material = [node for (test, _), node in terms.items() if test and test[1] != VALUE]
        fields: list[tuple[list[Node], list[Node]]] = [(material, [])]
        for loading in self._prestressed:
            prestress, stress = (
                [node for row in stress_nodes(model, loading.load, solution) for node in row]
                for solution in (None, loading.solution)
            )
            fields.append((prestress, stress))
        for nodes, scales in fields:
            if any(node.kind != "number" for node in nodes):
                for batch in batches(len(cells), 1024, quiet=True):
                    found[batch] |= self._jumps(cells[batch], nodes, scales)
        return found & (model.mesh.neighbour[cells] >= 0)

    def _jumps(self, cells: np.ndarray, nodes: list[Node], scales: list[Node]) -> np.ndarray:
        """Flag the cells' sides where the nodes jump, beside their own size and `scales`."""
        mesh, reference = self.model.mesh, self.model.reference
        middles = just_inside(self.model, reference.vertices[reference.facet_vertices].mean(1))
        evaluate, neighbour = Evaluator([*nodes, *scales]), mesh.neighbour[cells]
        own = evaluate(Points(mesh, cells, middles[None]))
        others = np.where(neighbour < 0, cells[:, None], neighbour).ravel()
        far = evaluate(Points(mesh, others, middles[mesh.opposite[cells].ravel(), None]))
        far = far.reshape(own.shape)
        sizes = np.maximum(np.abs(own).max(axis=(1, 2))[:, None], np.abs(far).max(axis=2))
        return np.abs(own - far)[..., : len(nodes)].max(axis=2) > _INTERFACE * sizes


def bounding_spheres(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the centres and radii of spheres around n sets of (nodes, dim) points."""
    centres = x.mean(axis=1)
    offsets = x - centres[:, None]
    return centres, np.sqrt(np.einsum("cni,cni->cn", offsets, offsets).max(axis=1))
