"""Where the exact stress is not smooth: material interfaces, sharp corners and ends of supports."""

import functools
from collections.abc import Sequence

import numpy as np

from .._estimators.spread import Spread
from .._expressions.graph import Evaluator, Node
from .._expressions.points import Points
from .._mesh.boundary import Boundary
from .._mesh.exchange import anywhere, largest
from .._problem.integrand import VALUE
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import stress_nodes
from .._runtime import batches
from .outline import Outline

# A graded material that has been interpolated into DG0 has steps. A jump is taken for one if it is
# below the first share of the material, or below the second where the material goes on changing.
_LEAST_INTERFACE, _LARGEST_STEP = 0.02, 0.3
# Prescribed values jump if one facet has this share of their change over all that touch it, and
# another of those has less than the rest.
_JUMP = 0.9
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
        self,
        model: CellModel,
        prestressed: Sequence[Loading],
        spreads: Sequence[Spread],
        data_jumps: np.ndarray,
    ) -> None:
        """The loads count where a prestress or a prescribed value jumps, and at spread forces."""
        self.data_jumps = data_jumps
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

    @property
    def interfaces(self) -> np.ndarray:
        """(owned cells, facets): the inner sides that are held, or part two materials."""
        return self._interfaces_and_steps[0]

    @property
    def steps(self) -> np.ndarray:
        """(owned cells,): the largest jump on a side that is no interface, as a share."""
        return self._interfaces_and_steps[1]

    @functools.cached_property
    def _interfaces_and_steps(self) -> tuple[np.ndarray, np.ndarray]:
        model, mesh = self.model, self.model.mesh
        neighbour = mesh.neighbour[mesh.owned]
        found, steps = model.dirichlet[mesh.owned].any(axis=2), np.zeros(neighbour.shape)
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
            if all(node.kind == "number" for node in nodes):
                continue
            jumps, evaluate = np.zeros(neighbour.shape), Evaluator([*nodes, *scales])
            for batch in batches(mesh.num_owned, 1024, quiet=True):
                jumps[batch] = self._jumps(np.arange(mesh.num_owned)[batch], evaluate, len(nodes))
            jumps[neighbour < 0], sizes = 0, np.abs(jumps) * (neighbour >= 0)
            # In a graded material, a cell lies between a stiffer neighbour and a softer one.
            slopes = mesh.halo.extend(np.minimum(jumps.max(axis=1), -jumps.min(axis=1)))
            goes_on = np.maximum(slopes[mesh.owned, None], slopes[neighbour]) > sizes / 8
            found |= sizes > np.where(goes_on, _LARGEST_STEP, _LEAST_INTERFACE)
            steps = np.maximum(steps, sizes)
        return found & (neighbour >= 0), (steps * ~found).max(axis=1)

    def _jumps(self, cells: np.ndarray, evaluate: Evaluator, count: int) -> np.ndarray:
        """Give the first `count` nodes' jump across each side, as a share of the largest node.

        It is positive if they grow on the whole.
        """
        mesh, reference = self.model.mesh, self.model.reference
        middles = just_inside(self.model, reference.vertices[reference.facet_vertices].mean(1))
        own, neighbour = evaluate(Points(mesh, cells, middles[None])), mesh.neighbour[cells]
        others = np.where(neighbour < 0, cells[:, None], neighbour).ravel()
        far = evaluate(Points(mesh, others, middles[mesh.opposite[cells].ravel(), None]))
        far = far.reshape(own.shape)
        sizes = np.maximum(np.abs(own).max(axis=(1, 2))[:, None], np.abs(far).max(axis=2))
        changes = (far - own)[..., :count]
        return np.copysign(np.abs(changes).max(axis=2), changes.sum(axis=2)) / sizes.clip(1e-300)

    @functools.cached_property
    def outline(self) -> Outline:
        """How the boundary and the interfaces turn."""
        return Outline(self.model, self.boundary, self.interfaces)


def find_data_jumps(loading: Loading) -> np.ndarray:
    """Flag the (owned cells, facets) sides on which prescribed values jump. Collective.

    Interpolation turns a jump into a ramp of one facet, between values that hardly change.
    """
    model, mesh = loading.model, loading.model.mesh
    found = np.zeros((mesh.num_owned, mesh.reference.num_facets), dtype=bool)
    cell, facet, component = np.nonzero(model.dirichlet)
    nodes = mesh.reference.facet_nodes(model.degree)[facet]
    values = loading.solution.values[cell[:, None], nodes, component[:, None]]
    changes = np.ptp(values, axis=1)
    is_jump = (changes > 1e-6 * largest(mesh.comm, values)) & (cell < mesh.num_owned)
    if not anywhere(mesh.comm, is_jump):
        return found
    vertices = model.nodes(1)
    numbers = vertices.list[cell[:, None], mesh.reference.facet_vertices[facet]], component[:, None]
    # The greatest value, minus the least, and minus the least change, around each vertex
    own = np.column_stack([values.max(axis=1), -values.min(axis=1), -changes])
    around = np.full((vertices.size, model.components, 3), -np.inf)
    np.maximum.at(around, numbers, own[:, None])
    around = vertices.exchange.extend(around[: vertices.num_owned])[numbers].max(axis=1)
    is_jump &= changes > _JUMP * (around[:, 0] + around[:, 1])
    is_jump &= -around[:, 2] < (1 - _JUMP) * changes
    found[cell[is_jump], facet[is_jump]] = True
    return found


def bounding_spheres(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the centres and radii of spheres around n sets of (nodes, dim) points."""
    centres = x.mean(axis=1)
    offsets = x - centres[:, None]
    return centres, np.sqrt(np.einsum("cni,cni->cn", offsets, offsets).max(axis=1))
