"""The reaction on a support: a(u, φ) − L(φ), for a φ that moves that support alone."""

from collections.abc import Hashable

import numpy as np

from .._errors import InputError, UnsupportedError, describe_point
from .._expressions.graph import Evaluator
from .._expressions.leaves import Field
from .._expressions.points import Points
from .._mesh.exchange import anywhere, largest, total
from .._mesh.reference import along_nodes
from .._notes import Note, unproven
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import load_nodes, stress_nodes
from .duality import LinearOutput, Primal
from .faces import listed_sides
from .features import find_data_jumps
from .interval import Interval
from .linear import Linear, Measured, residual_on, work_on, zero_form
from .requests import ReactionRequest, in_space


class _SharedReaction(LinearOutput):
    """The reaction on a support that touches another of the same component.

    The motion that parts them sharply has infinite energy, so no theorem bounds it. Halving the
    motion on their common nodes gives a reaction that has a bound. The two differ by the work of
    the tractions on those halves, which u⁺ estimates.
    """

    def __init__(
        self, linear: Linear, notes: list[Note], loading: Loading, halves: Field, signs: np.ndarray
    ) -> None:
        """`signs` is 1 on the support's (owned cells, facets, components), and −1 on the others."""
        super().__init__(linear, Measured(0.0, 0.0), notes, True)
        self._loading, self._halves, mesh = loading, halves, loading.model.mesh
        on_sides = halves.values[mesh.owned][:, mesh.reference.facet_nodes(halves.degree)]
        self._signs = signs * on_sides.any(axis=2)

    def _work(self, solution: Field) -> np.ndarray:
        """Give the signed work of a solution's reactions on the halves, as (sides, points)."""
        model, load = self._loading.model, self._loading.load
        cell, facet = np.nonzero(self._signs.any(axis=2))
        local, weights = model.reference.facet.rule(2 * model.degree + 4)
        if not len(cell):
            return np.empty((0, len(weights)))
        points, m = Points(model.mesh, cell, local[None], facet), model.components
        stress = [node for row in stress_nodes(model, load, solution) for node in row]
        others = [*load_nodes(model, load, solution)[1], *map(self._halves.node, range(m))]
        loads, halves, stresses = np.split(Evaluator(others + stress)(points), [m, 2 * m], axis=2)
        vectors = points.side_vector[:, :, None]
        forces = (stresses.reshape(*points.shape, m, -1) * vectors).sum(axis=3)
        forces -= loads * np.linalg.norm(vectors, axis=3)
        return (forces * halves * self._signs[cell, facet, None]).sum(axis=2) * weights

    def interval(self, primal: Primal) -> Interval:
        """Estimate it. Collective."""
        model, found = self._loading.model, super().interval(primal)
        mesh, cells = model.mesh, np.nonzero(self._signs.any(axis=2))[0]
        old, new = self._work(self._loading.solution), self._work(primal.improved.solution)
        doubts = np.bincount(cells, np.abs(new - old).sum(axis=1), mesh.num_owned)
        shift, doubt = total(model.comm, np.array([new.sum(), doubts.sum()])).tolist()
        place = mesh.place_of_any(cells)
        if jump := mesh.place_of_any(cells[find_data_jumps(self._loading)[cells].any(axis=1)]):
            raise UnsupportedError(
                f"The prescribed values jump near {jump}, where the reaction's facets touch "
                "another support. The exact reaction is then infinite, and grows on each finer "
                "mesh. Pass the facets of both together, or smooth the jump."
            )
        reason = (
            f"the reaction's facets touch others that hold the same component, near {place}, and "
            "the energy does not control how they share the force. The share of the facets that "
            f"touch is estimated from a solution of one degree more, to ±{doubt:.2g}. The facets "
            "of all supports that touch, taken together, have a guaranteed reaction."
        )
        notes, shares = [*found.notes, *unproven([reason])], found.shares + 2 * doubts
        return found.plus(Measured(shift, doubt))._replace(notes=notes, shares=shares)


def _motion(model: CellModel, request: ReactionRequest) -> tuple[np.ndarray, int, str]:
    """Give the unit motion's nodal values on all cells, their degree, and its force's name."""
    mesh, axis, degree = model.mesh, request.component, model.degree
    shape = mesh.count, model.reference.size(degree), model.components
    if model.components == 1:
        if axis or request.about is not None:
            raise InputError(
                "A scalar problem's reaction has no component or moment. Give neither."
            )
        return np.ones(shape), degree, "flow into the body through these facets"
    if request.about is None:
        if axis is None or axis >= mesh.dim:
            raise InputError(
                f"A reaction force needs a component from 0 to {mesh.dim - 1}. For a moment, give "
                "the point that it is about."
            )
        name = f"force along {'xyz'[axis]} that these facets exert on the body"
        return np.broadcast_to(np.eye(mesh.dim)[axis], shape), degree, name
    axis = 2 if axis is None and mesh.dim == 2 else axis
    if axis is None or (mesh.dim == 2 and axis != 2):
        raise InputError("A moment's component is its axis: 0, 1 or 2 in 3D, and only 2 in 2D.")
    centre, degree = in_space("about", request.about, mesh.dim), max(degree, model.rigid_degree)
    if degree > model.degree + 1:
        raise UnsupportedError(
            f"A rotation of cells of order {degree} is beyond elements of degree {model.degree}. "
            "Raise that degree to bound a moment."
        )
    arms = mesh.geometry.points(slice(None), degree) - centre
    motion, first, second = np.zeros_like(arms), (axis + 1) % 3, (axis + 2) % 3
    motion[..., first], motion[..., second] = -arms[..., second], arms[..., first]
    name = (
        f"moment about {'xyz'[axis]} through {describe_point(centre)} that these facets exert on "
        "the body"
    )
    return motion, degree, name


def reaction_title(model: CellModel, request: ReactionRequest) -> str:
    """Name a reaction in a few words."""
    if model.components == 1:
        return "flow into the body"
    axis = "xyz"[2 if request.component is None else request.component]
    return f"reaction along {axis}" if request.about is None else f"reaction moment about {axis}"


def reaction_sides(model: CellModel, request: ReactionRequest) -> np.ndarray:
    """Flag the (owned cells, facets) sides of a reaction. Collective."""
    return listed_sides(model.mesh, request.facets, "A reaction's facets")


def read_reaction(loading: Loading, request: ReactionRequest, key: Hashable) -> LinearOutput:
    """Turn a request for a reaction into an output of a loading. Collective."""
    model = loading.model
    mesh, comm = model.mesh, model.comm
    motion, degree, name = _motion(model, request)
    listed = reaction_sides(model, request)[..., None]
    support = listed & model.supports.possibly_held[mesh.owned]
    own = model.nodes_on(degree, support)
    others = model.nodes_on(degree, ~listed & model.dirichlet[mesh.owned])
    nodes = model.nodes(degree)
    lifting = nodes.exchange.extend(nodes.pick(motion)) * own
    size = largest(comm, lifting)
    if size == 0:
        raise InputError(
            "The bcs hold none of the reaction's facets in that direction, so they exert no force. "
            "Name a support's facets. The force of a spring or the flow through a Robin boundary "
            "is an integral: pass it as a UFL form."
        )
    # A rotation does not move the points on its axis, up to the round-off of their coordinates.
    is_shared = others & (np.abs(lifting) > 1e-13 * size)
    halves = np.where(is_shared, lifting / 2, 0)
    # Off the support, φ stays in the space of uh. The adjoint could not cancel anything else.
    embedding, coarse = model.reference.embedding, model.nodes(model.degree)
    on_support = model.nodes_on(model.degree, support)[coarse.list]
    within = along_nodes(embedding(model.degree, degree), motion) * on_support
    within = nodes.exchange.extend(nodes.pick(along_nodes(embedding(degree, model.degree), within)))
    lifting = np.where(others, halves, np.where(own, lifting, within))
    field = model.field(lifting[nodes.list], degree)
    work = work_on(residual_on(loading, loading.solution, degree), field.values, degree)
    linear = Linear(zero_form(model), Measured(-work.value, work.error), key, field)
    notes = [Note(f"The output is the {name}.")]
    if not anywhere(comm, is_shared):
        return LinearOutput(linear, Measured(0.0, 0.0), notes, True)
    signs = np.where(listed, 1, -1) * (model.dirichlet[mesh.owned] | support)
    return _SharedReaction(linear, notes, loading, model.field(halves[nodes.list], degree), signs)
