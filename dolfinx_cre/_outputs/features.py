"""Where the exact stress is not smooth: material interfaces, sharp corners and ends of supports."""

import functools

import numpy as np

from .._certify.faceting import Facets, faceted_curves
from .._expressions.graph import Evaluator, Node
from .._expressions.points import Points
from .._fields.tractions import jumps
from .._mesh.boundary import Boundary
from .._problem.integrand import VALUE
from .._problem.problem import Problem
from .._problem.residual import project_residual, stress_nodes
from .._runtime import batches
from .spread import Spread

# A smaller jump is a step of a graded material that has been interpolated into DG0.
_INTERFACE = 0.02
# How far a mesh's angle may exceed the part's: between planes, second-order facets, and chords.
_SLACKS = np.radians([5, 15, 30])
# Between a clamp and a free face, the stress is singular from about this angle on.
_CLAMPED_WEDGE = np.radians(60)
CAUSES = "", "the end of a support", "an inner corner"


def just_inside(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Reference points moved off the cell's boundary, on which a material's formula may jump."""
    return points + 1e-7 * (problem.reference.centre - points)


class Features:
    """What all points of one problem share. Attributes that are computed are collective."""

    def __init__(self, problem: Problem, spread: Spread | None) -> None:
        self.problem, self.spread = problem, spread

    @functools.cached_property
    def spheres(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres and radii of spheres around the owned cells."""
        return bounding_spheres(self.problem.mesh.geometry.x[self.problem.mesh.owned])

    @functools.cached_property
    def rough_error(self) -> float:
        """About the error of uh, from the jumps of its tractions."""
        problem, degree = self.problem, self.problem.degree
        residual = project_residual(problem, problem.load, problem.solution, degree)
        return problem.local_norm(jumps(problem, residual.side_tractions(degree), degree)) / 2

    @functools.cached_property
    def curves(self) -> Facets | None:
        """The boundary facets that stand for a curve."""
        return faceted_curves(self.problem.mesh)

    @functools.cached_property
    def boundary(self) -> Boundary:
        """The boundary's sides and ridges."""
        return Boundary(self.problem.mesh) if self.curves is None else self.curves.boundary

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """(ridges,): why the stress can be singular there, as an index into `CAUSES`.

        A wedge has a singular mode if it opens by more than 180° between faces that are held
        alike. A roller is a mirror, which halves that angle, and so does a held face for heat.
        """
        boundary, curves = self.boundary, self.curves
        angles = boundary.kinks(np.arange(len(boundary.side)))[0]
        # The two faces of a crack have no side that is convex.
        opening = np.where(np.abs(angles) > np.pi - 1e-3, 2 * np.pi, np.pi - angles)
        slack = _SLACKS[boundary.is_curved[: boundary.count].astype(int)]
        if curves is not None:
            opening[curves.kinks] = np.pi
            slack[curves.sides[~curves.is_curved]] = _SLACKS[2]
        slack = boundary.extend(slack)
        slack = np.maximum(slack[boundary.side], slack[boundary.other])
        held = self.problem.dirichlet[boundary.cell, boundary.facet]
        own, other = held[boundary.side], held[boundary.other]
        limit = np.where((own == other).all(axis=1), np.pi, np.pi / 2) + slack
        if self.problem.components > 1:
            is_clamp_end = (own != other).all(axis=1) & (own.all(axis=1) | other.all(axis=1))
            limit[is_clamp_end] = _CLAMPED_WEDGE
        return np.where(opening > np.pi + slack, 2, opening > limit)

    def interfaces(self, cells: np.ndarray) -> np.ndarray:
        """(n, facets): the inner sides of owned cells that are held, or part two materials."""
        problem = self.problem
        found = problem.dirichlet[cells].any(axis=2)
        terms = problem.bilinear.cells
        material = [node for (test, _), node in terms.items() if test and test[1] != VALUE]
        prestress, stress = (
            [node for row in stress_nodes(problem, problem.load, solution) for node in row]
            for solution in (None, problem.solution)
        )
        for nodes, scales in ((material, []), (prestress, stress)):
            if any(node.kind != "number" for node in nodes):
                for batch in batches(len(cells), 1024, quiet=True):
                    found[batch] |= self._jumps(cells[batch], nodes, scales)
        return found & (problem.mesh.neighbour[cells] >= 0)

    def _jumps(self, cells: np.ndarray, nodes: list[Node], scales: list[Node]) -> np.ndarray:
        """(n, facets): where the nodes jump, beside their own size and that of `scales`."""
        mesh, reference = self.problem.mesh, self.problem.reference
        middles = just_inside(self.problem, reference.vertices[reference.facet_vertices].mean(1))
        evaluate, neighbour = Evaluator([*nodes, *scales]), mesh.neighbour[cells]
        own = evaluate(Points(mesh, cells, middles[None]))
        others = np.where(neighbour < 0, cells[:, None], neighbour).ravel()
        far = evaluate(Points(mesh, others, middles[mesh.opposite[cells].ravel(), None]))
        far = far.reshape(own.shape)
        sizes = np.maximum(np.abs(own).max(axis=(1, 2))[:, None], np.abs(far).max(axis=2))
        return np.abs(own - far)[..., : len(nodes)].max(axis=2) > _INTERFACE * sizes


def bounding_spheres(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of spheres through the farthest of (n, nodes, dim) points."""
    centres = x.mean(axis=1)
    offsets = x - centres[:, None]
    return centres, np.sqrt(np.einsum("cni,cni->cn", offsets, offsets).max(axis=1))
