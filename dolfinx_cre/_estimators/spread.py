"""A problem of finite energy in place of one with point loads, pins or line supports.

Each concentrated force becomes a traction on the facets around it, with the same force and moment.
By Saint-Venant's principle that changes little at a distance.
"""

import dataclasses

import numpy as np
import scipy.spatial
import ufl

from .._errors import InputError, describe_point
from .._expressions.graph import ZERO, total_of, where
from .._expressions.leaves import per_cell, per_side
from .._mesh.dofmap import number_bodies
from .._mesh.exchange import total
from .._mesh.reference import along_nodes
from .._notes import Kind, Note
from .._problem.forms import Form
from .._problem.integrand import VALUE, Terms
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import project_residual
from .._problem.strains import rigid_modes
from .._solvers.continuous import ContinuousSystem
from .concentrated import ConcentratedForces


@dataclasses.dataclass(frozen=True)
class Spread:
    """The places where forces were spread. It is the same on every rank.

    Attributes:
        points: (n, dim): the nodes that had a concentrated force.
        radii: (n,): how far each force now reaches.
        width: the option that would spread about as far on any mesh.
        pins: as in `ConcentratedForces`.
    """

    points: np.ndarray
    radii: np.ndarray
    width: float
    pins: ConcentratedForces | None

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Flag those of (k, dim) points that lie within the reach of the nearest force."""
        distances, nearest = scipy.spatial.KDTree(self.points).query(points)
        return distances <= self.radii[nearest]


class Surroundings:
    """The sides around each node: those on the boundary, or all for a node inside. Collective.

    Attributes:
        sizes: (nodes,): the diameter of the nearest side.
    """

    def __init__(self, model: CellModel, nodes: ConcentratedForces, bodies: np.ndarray) -> None:
        self._model, self._nodes, self._bodies = model, nodes, bodies
        mesh = model.mesh
        is_outer = mesh.neighbour[mesh.owned] < 0
        self._cell, self._facet = np.nonzero(is_outer | nodes.is_inner.any())
        self._is_outer = is_outer[self._cell, self._facet]
        corners = mesh.geometry.x[self._cell[:, None], mesh.reference.facet_vertices[self._facet]]
        self._centres = corners.mean(axis=1)
        self._tree = scipy.spatial.KDTree(self._centres)
        # The nearest side may be a small one beside that which holds the node.
        found = np.full((len(nodes.points), 2), np.inf)
        for rows, sides in ((nodes.is_inner, slice(None)), (~nodes.is_inner, self._is_outer)):
            if rows.any() and len(near := corners[sides]):
                distances, nearest = scipy.spatial.KDTree(near.mean(axis=1)).query(
                    nodes.points[rows]
                )
                edges = np.linalg.norm(near[nearest, :, None] - near[nearest, None], axis=3)
                found[rows, 0] = distances
                found[rows, 1] = np.maximum(edges.max(axis=(1, 2)), 1.5 * distances)
        everywhere = np.array(mesh.comm.allgather(found))
        is_nearest = everywhere[..., 0] <= everywhere[..., 0].min(axis=0) * (1 + 1e-9)
        self.sizes = np.where(is_nearest, everywhere[..., 1], 0).max(axis=0)

    def _weights(self, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of a node and a side within its radius, and their weights."""
        nodes, geometry = self._nodes, self._model.mesh.geometry
        lists = self._tree.query_ball_point(nodes.points, radii)
        node = np.repeat(np.arange(len(lists)), [len(sides) for sides in lists])
        side = np.array([side for sides in lists for side in sides], dtype=int)
        offsets = nodes.points[node] - self._centres[side]
        distances = np.linalg.norm(offsets, axis=1)
        # A boundary facet that faces the node lies across a gap.
        facing = np.einsum(
            "pi,pi->p", geometry.normals[self._cell[side], self._facet[side]], offsets
        )
        kept = nodes.is_inner[node] | (self._is_outer[side] & (facing <= 0.7 * distances))
        kept &= self._bodies[self._cell[side]] == nodes.bodies[node]
        return node[kept], side[kept], (1 - (distances / radii[node])[kept] ** 2) ** 2

    def tractions(self, radii: np.ndarray, forces: np.ndarray) -> Form:
        """Give weighted rigid motions that do the same work on any rigid motion as nodal forces."""
        model, nodes, (node, side, weights) = self._model, self._nodes, self._weights(radii)
        mesh, m, degree = model.mesh, model.components, model.mesh.geometry.degree
        cell, facet, shape = self._cell[side], self._facet[side], model.reference.facet
        # Per reference area, so that they are polynomials on curved facets too.
        weights = weights * mesh.geometry.areas[cell, facet]
        offsets = (mesh.geometry.x[cell] - nodes.points[node, None]) / radii[node, None, None]
        modes = rigid_modes(offsets, m)
        on_side = modes[np.arange(len(cell))[:, None], mesh.reference.facet_nodes(degree)[facet]]
        moments = along_nodes(shape.mass(degree, degree), on_side)
        grams = np.zeros((len(radii), modes.shape[3], modes.shape[3]))
        np.add.at(grams, node, np.einsum("p,piak,pial->pkl", weights, on_side, moments))
        grams = total(mesh.comm, grams)
        sizes = np.linalg.eigvalsh(grams)
        if (is_bare := sizes[:, 0] <= 1e-13 * sizes[:, -1]).any():
            raise InputError(
                f"The force at {describe_point(nodes.points[is_bare.argmax()])} has no facets "
                "around it that could carry it. Give spread a larger distance."
            )
        inverses = np.linalg.inv(grams)
        amounts = np.einsum("nka,na->nk", inverses[:, :, :m], forces)[node] * weights[:, None]
        # The same motions, about each cell's first vertex
        table = np.zeros((mesh.count, mesh.reference.num_facets, modes.shape[3]))
        shifted = np.einsum("pak,pk->pa", modes[:, 0], amounts)
        np.add.at(table, (cell, facet), np.hstack([shifted, amounts[:, m:] / radii[node, None]]))
        return _rigid_tractions(model, table)


def _rigid_tractions(model: CellModel, amounts: np.ndarray) -> Form:
    """Make the load Σ amounts_k mode_k(x − first vertex) per reference area on each side."""
    mesh, terminals, m = model.mesh, model.terminals.fork(False), model.components
    position = ufl.SpatialCoordinate(mesh.msh)
    arms = [
        terminals.node(position, (i,), ()) - per_cell(mesh.geometry.x[:, 0, i])
        for i in range(mesh.dim)
    ]
    slopes, terms = rigid_modes(np.eye(mesh.dim), m), Terms()
    for a in range(m):
        density = per_side(amounts[..., a]) + total_of(
            per_side(amounts[..., m:] @ slopes[i, a, m:]) * arms[i]
            for i in range(mesh.dim)
            if slopes[i, a, m:].any()
        )
        traction = density / terminals.metric.side_scale
        terms[(a, VALUE), None] = where(per_side(amounts.any(axis=2)), traction, ZERO)
    return Form(amounts[mesh.owned].any(axis=2), sides=terms)


def spread_forces(
    loading: Loading, nodes: ConcentratedForces, width: bool | float, system: ContinuousSystem
) -> tuple[Loading, Spread]:
    """Add a loading's concentrated forces to it as tractions, and solve again. Collective.

    Args:
        loading: the other loads, with the solution under all of them.
        nodes: the concentrated forces.
        width: how far each force reaches; True for the nearest facets.
        system: a(u, v) on the space of uh.
    """
    model, degree = loading.model, loading.model.degree
    patches = Surroundings(model, nodes, number_bodies(model.mesh)[0])
    width = float(np.median(patches.sizes)) if width is True else width
    radii = np.maximum(patches.sizes, width)
    load = loading.load + patches.tractions(radii, nodes.forces)
    # Without this, the energy of the concentrated forces would stay in the error.
    forces = system.forces(project_residual(model, load, loading.solution, degree))
    change = system.dofmap.distribute(system.solve(forces, 1e-10))
    solution = model.field(loading.solution.values + change, degree)
    notes = [Note(_describe(nodes, radii), Kind.SPREAD), *loading.notes]
    return Loading(model, load, solution, loading.mismatch, notes), Spread(
        nodes.points, radii, width, nodes.pins
    )


def _describe(nodes: ConcentratedForces, radii: np.ndarray) -> str:
    count, strongest = len(radii), np.linalg.norm(nodes.forces, axis=1).argmax()
    places = "1 node" if count == 1 else f"{count} nodes"
    reactions = " Pins and line supports are replaced by the reactions that uh has on them."
    return (
        f"Concentrated forces at {places}, such as {describe_point(nodes.points[strongest])}, with "
        f"the sum {describe_point(nodes.forces.sum(axis=0))}, were spread over the facets within "
        f"{radii.max():.3g}, with the same force and moment.{reactions * bool(nodes.is_pin.any())} "
        "The bound is for that problem, which stands for yours only well away from those places."
    )
