"""The reaction on a support: a(u, φ) − L(φ), for a φ that moves that support alone."""

from collections.abc import Hashable

import numpy as np

from .._errors import InputError, UnsupportedError, describe_point
from .._mesh.exchange import anywhere, largest
from .._mesh.reference import along_nodes
from .._notes import Note
from .._problem.loading import Loading
from .._problem.model import CellModel
from .duality import LinearOutput
from .faces import listed_sides
from .linear import Linear, Measured, residual_on, work_on, zero_form
from .requests import ReactionRequest, in_space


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
    if anywhere(comm, is_shared):
        place = mesh.place_of_any(np.flatnonzero(is_shared[nodes.list].any(axis=(1, 2))))
        raise UnsupportedError(
            f"The reaction's facets touch others that hold the same component, near {place}. The "
            "energy does not control how they share the force. Pass the facets of all that touch "
            "together, or leave a gap between them."
        )
    # Off the support, φ stays in the space of uh. The adjoint could not cancel anything else.
    embedding, coarse = model.reference.embedding, model.nodes(model.degree)
    on_support = model.nodes_on(model.degree, support)[coarse.list]
    within = along_nodes(embedding(model.degree, degree), motion) * on_support
    within = nodes.exchange.extend(nodes.pick(along_nodes(embedding(degree, model.degree), within)))
    lifting = np.where(others, 0, np.where(own, lifting, within))
    field = model.field(lifting[nodes.list], degree)
    work = work_on(residual_on(loading, loading.solution, degree), field.values, degree)
    linear = Linear(zero_form(model), Measured(-work.value, work.error), key, field)
    return LinearOutput(linear, Measured(0.0, 0.0), [Note(f"The output is the {name}.")], True)
