"""A problem of finite energy in place of one with point loads, pins or line supports.

Each concentrated force becomes a traction on the facets around it, with the same force and moment.
By Saint-Venant's principle that changes little at a distance.
"""

import dataclasses

import dolfinx
import numpy as np
import scipy.spatial
import ufl

from .._certify.nodal_forces import NodalForces
from .._errors import InputError, describe_point
from .._expressions.graph import ZERO, total_of, where
from .._expressions.leaves import per_cell, per_side
from .._mesh.dofmap import number_bodies
from .._mesh.exchange import anywhere, largest, total
from .._mesh.reference import along_nodes
from .._mesh.transfer import sum_over_ranks
from .._problem.arguments import Arguments
from .._problem.forms import Form
from .._problem.integrand import VALUE, Terms, add_terms
from .._problem.problem import Problem
from .._problem.residual import Residual, project_residual
from .._problem.strains import rigid_modes
from .._solvers.continuous import ContinuousSystem
from .._solvers.floating import FreeMotions
from .requests import check_length

# Nodal forces as shares of the cells' largest: round-off, and more than a converged solve leaves.
_ROUND_OFF, _CONCENTRATED = 1e-7, 1e-3
_MOST_LOADED_NODES = 128


def check_spread(spread: object) -> bool | float:
    """The option: whether to spread, or how far."""
    if isinstance(spread, bool | np.bool_ | None):
        return bool(spread)
    return check_length("spread, if it is not True or False,", spread) or False


def without_point_loads(arguments: Arguments) -> tuple[Arguments, ufl.Form | None]:
    """The arguments less the loads on vertices and ridges, and those loads."""
    form = arguments.a if arguments.is_residual else arguments.L
    kept, taken = [], []
    for integral in () if form is None else form.integrals():
        alone = ufl.Form([integral])
        if integral.integral_type() in ("vertex", "ridge"):
            alone = ufl.algorithms.expand_derivatives(alone)
            if arguments.uh not in alone.coefficients():  # else it is a spring, and is refused
                taken += alone.integrals()
                continue
        kept.append(integral)
    if not taken:
        return arguments, None
    rest = ufl.Form(kept) if kept else None
    if arguments.is_residual:
        return dataclasses.replace(arguments, a=rest), -ufl.Form(taken)
    return dataclasses.replace(arguments, L=rest), ufl.Form(taken)


@dataclasses.dataclass(frozen=True)
class Spread:
    """What was spread. It is the same on every rank, but for `system`.

    Attributes:
        points: (n, dim): the nodes that had a concentrated force.
        radii: (n,): how far each force now reaches.
        width: the option that would spread about as far on any mesh.
        system: a(u, v) on the space of uh.
    """

    points: np.ndarray
    radii: np.ndarray
    width: float
    system: ContinuousSystem

    def covers(self, points: np.ndarray) -> np.ndarray:
        """(k,): whether (k, dim) points lie within the reach of the nearest force."""
        distances, nearest = scipy.spatial.KDTree(self.points).query(points)
        return distances <= self.radii[nearest]


def _added_loads(nodal: NodalForces, forces: np.ndarray, level: float) -> np.ndarray:
    """(local dofs,): those whose unexplained forces look like point loads added to the vector."""
    is_loaded = np.abs(forces).max(axis=1) > _CONCENTRATED * level
    # A forgotten bc loads facet after facet, and an unfinished solve loads most nodes.
    whole = nodal.boundary_dofs[is_loaded[nodal.boundary_dofs].all(axis=1)]
    is_a_surface = largest(nodal.problem.comm, nodal.summed(whole, np.ones((*whole.shape, 1)))) > 1
    most = min(_MOST_LOADED_NODES, nodal.count(nodal.free.any(axis=1)) / 3)
    if is_a_surface or nodal.count(is_loaded) > most:
        return np.zeros_like(is_loaded)
    # A load inside a cell gives a share to each of its nodes, however small.
    inside = nodal.dofmap[is_loaded[nodal.dofmap].sum(axis=1) > 1]
    return is_loaded | (nodal.summed(inside, np.ones((*inside.shape, 1)))[:, 0] > 0)


def _concentrated_forces(
    nodal: NodalForces, residual: Residual, point_loads: ufl.Form | None
) -> np.ndarray:
    """(local dofs, components): the point loads, and the reactions of uh on pins and lines."""
    problem, comm, pins = nodal.problem, nodal.problem.comm, nodal.problem.supports.pins
    work = residual.work(problem.degree)
    level, unbalanced = largest(comm, work), -nodal.exact(work)
    loads, sign = np.zeros_like(unbalanced), -1 if problem.was_negated else 1
    if point_loads is not None:
        vector = dolfinx.fem.assemble_vector(dolfinx.fem.form(point_loads))
        loads = sign * sum_over_ranks(
            nodal.space.dofmap.index_map, vector.array.reshape(loads.shape)
        )
    rest = (unbalanced - loads) * nodal.free
    if largest(comm, rest) > _CONCENTRATED * level:
        # The solve's own quadrature may explain it.
        rest = (-sign * nodal.as_assembled() - loads) * nodal.free
        if point_loads is None:  # else they may have changed since the solve
            loads = rest * _added_loads(nodal, rest, level)[:, None]
            rest -= loads
    forces = np.where(pins, unbalanced * (np.abs(unbalanced) > _ROUND_OFF * level), loads)
    if anywhere(comm, forces != 0) and largest(comm, rest) > _CONCENTRATED * level:
        place, size = nodal.locate(rest)
        raise InputError(
            "spread takes the concentrated forces from uh, which must then have converged. "
            f"But it leaves a force of {size:.3g} at {place} that is no point load. Solve to a "
            "tighter tolerance, and pass all the loads and bcs of that solve."
        )
    return forces


@dataclasses.dataclass
class _Nodes:
    """The nodes with concentrated forces, on all ranks. Each array has a row per node."""

    points: np.ndarray
    forces: np.ndarray
    is_pin: np.ndarray
    is_inner: np.ndarray
    bodies: np.ndarray


def _gather(nodal: NodalForces, forces: np.ndarray, bodies: np.ndarray) -> _Nodes:
    problem = nodal.problem
    cells = np.ones((*nodal.dofmap.shape, 2))
    cells[..., 1] = bodies[:, None]
    count, summed = nodal.summed(nodal.dofmap, cells).T
    x = nodal.space.tabulate_dof_coordinates()[:, : problem.mesh.dim]
    (rows,) = np.nonzero(forces[: nodal.owned].any(axis=1))
    columns = (
        x,
        forces,
        problem.supports.pins,
        nodal.is_inner,
        (summed // count.clip(1)).astype(int),
    )
    return _Nodes(*(np.concatenate(problem.comm.allgather(column[rows])) for column in columns))


def _balance(residual: Residual, nodes: _Nodes, bodies: np.ndarray) -> None:
    """Take the solver's error out of the forces, where no support on facets can take it.

    Statics then decides the pins' reactions, as it must for the problem to have a solution.
    """
    problem = residual.problem
    comm, degree, m = problem.comm, problem.rigid_degree, problem.components
    dofmap, x = problem.nodes(degree), problem.mesh.geometry.points(problem.mesh.owned, degree)
    held = problem.dirichlet_dofs(degree)[dofmap.list[problem.mesh.owned]]
    work, length = residual.work(degree), problem.diameter
    for body in np.unique(nodes.bodies):
        own, cells = nodes.bodies == body, bodies == body
        centre = nodes.points[own].mean(axis=0)
        modes, at_nodes = (
            rigid_modes((y - centre) / length, m) for y in (x[cells], nodes.points[own])
        )
        on_supports = modes[held[cells]]
        restraints, motions = np.linalg.eigh(total(comm, on_supports.T @ on_supports))
        free = motions[:, restraints <= 1e-12 * restraints[-1]]
        at_nodes = at_nodes @ free
        missing = total(comm, np.einsum("cia,ciak->k", work[cells], modes)) @ free
        missing += np.einsum("na,nak->k", nodes.forces[own], at_nodes)
        yielding = at_nodes * np.where(nodes.is_pin[own], 1, 1e-6)[..., None]
        gram = np.einsum("nak,nal->kl", at_nodes, yielding)
        change = yielding @ np.linalg.lstsq(gram, missing, rcond=1e-13)[0]
        # More is a load that is out of balance, which will be refused.
        if np.abs(change).sum() <= 0.05 * np.abs(nodes.forces[own]).sum():
            nodes.forces[own] -= change


class _Patches:
    """The sides around each node: those on the boundary, or all for a node inside. Collective.

    Attributes:
        sizes: (nodes,): the diameter of the nearest side.
    """

    def __init__(self, problem: Problem, nodes: _Nodes, bodies: np.ndarray) -> None:
        self._problem, self._nodes, self._bodies = problem, nodes, bodies
        mesh = problem.mesh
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
        nodes, geometry = self._nodes, self._problem.mesh.geometry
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

    def tractions(self, radii: np.ndarray) -> Form:
        """Weighted rigid motions that do the same work on any rigid motion as the forces."""
        problem, nodes, (node, side, weights) = self._problem, self._nodes, self._weights(radii)
        mesh, m, degree = problem.mesh, problem.components, problem.mesh.geometry.degree
        cell, facet, shape = self._cell[side], self._facet[side], problem.reference.facet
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
        amounts = np.einsum("nka,na->nk", inverses[:, :, :m], nodes.forces)[node] * weights[:, None]
        # The same motions, about each cell's first vertex
        table = np.zeros((mesh.count, mesh.reference.num_facets, modes.shape[3]))
        shifted = np.einsum("pak,pk->pa", modes[:, 0], amounts)
        np.add.at(table, (cell, facet), np.hstack([shifted, amounts[:, m:] / radii[node, None]]))
        return _rigid_tractions(problem, table)


def _rigid_tractions(problem: Problem, amounts: np.ndarray) -> Form:
    """The load Σ amounts_k mode_k(x − first vertex) per reference area, from (cells, facets, k)."""
    mesh, terminals, m = problem.mesh, problem.terminals, problem.components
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
    problem: Problem, arguments: Arguments, point_loads: ufl.Form | None, width: bool | float
) -> Spread | None:
    """Turn the problem into the one with its forces spread, and solve that. Collective.

    Args:
        problem: that of `without_point_loads`. It is changed, unless it has nothing to spread.
        arguments, point_loads: what `without_point_loads` gave.
        width: how far each force reaches; True for the nearest facets.
    """
    mesh, degree, nodal = problem.mesh, problem.degree, NodalForces(problem, arguments)
    residual = project_residual(
        problem, problem.load, problem.solution, max(degree, problem.rigid_degree)
    )
    forces = _concentrated_forces(nodal, residual, point_loads)
    if not anywhere(problem.comm, forces != 0):
        return None
    bodies = number_bodies(mesh, problem.nodes(1))[0]
    nodes = _gather(nodal, forces, bodies)
    _balance(residual, nodes, bodies)
    patches = _Patches(problem, nodes, bodies)
    width = float(np.median(patches.sizes)) if width is True else width
    radii = np.maximum(patches.sizes, width)
    tractions, load = patches.tractions(radii), problem.load
    sides = add_terms(load.sides, tractions.sides)
    problem.load = Form(load.covered | tractions.covered, load.cells, sides, load.notes)
    # The checks of uh need not look at the forces that are now accounted for.
    supports = problem.supports
    problem.supports = dataclasses.replace(
        supports, dofs=supports.dofs | (forces != 0), pins=np.zeros_like(supports.pins)
    )
    # Without this, the energy of the concentrated forces would stay in the error.
    system = ContinuousSystem(problem, degree, FreeMotions(problem))
    residual += project_residual(problem, tractions, None, degree)
    change = system.dofmap.distribute(system.solve(system.forces(residual), 1e-10))
    problem.solution = problem.field(problem.solution.values + change, degree)
    problem.notes.insert(0, _note(nodes, radii))
    return Spread(nodes.points, radii, width, system)


def _note(nodes: _Nodes, radii: np.ndarray) -> str:
    count, strongest = len(radii), np.linalg.norm(nodes.forces, axis=1).argmax()
    places = "1 node" if count == 1 else f"{count} nodes"
    reactions = " Pins and line supports are replaced by the reactions that uh has on them."
    return (
        f"Concentrated forces at {places}, such as {describe_point(nodes.points[strongest])}, with "
        f"the sum {describe_point(nodes.forces.sum(axis=0))}, were spread over the facets within "
        f"{radii.max():.3g}, with the same force and moment.{reactions * bool(nodes.is_pin.any())} "
        "The bound is for that problem, which stands for yours only well away from those places."
    )
