"""The reaction on a support: a(u, φ) − L(φ), for a φ that moves that support alone."""

import numpy as np

from .._errors import InputError, UnsupportedError, describe_point
from .._mesh.exchange import anywhere, largest
from .._mesh.reference import along_nodes
from .._problem.problem import Problem
from .._problem.supports import named_sides
from .linear import Linear, Measured, residual_on, work_on, zero_form
from .requests import ReactionRequest, check_agreement, in_space


def _motion(problem: Problem, request: ReactionRequest) -> tuple[np.ndarray, int, str]:
    """The unit motion as (cells, nodes, components) values, their degree, and its force's name."""
    mesh, axis, degree = problem.mesh, request.component, problem.degree
    shape = mesh.count, problem.reference.size(degree), problem.components
    if problem.components == 1:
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
    centre, degree = in_space("about", request.about, mesh.dim), max(degree, problem.rigid_degree)
    if degree > problem.degree + 1:
        raise UnsupportedError(
            f"A rotation of cells of order {degree} is beyond elements of degree {problem.degree}. "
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


def read_reaction(problem: Problem, request: ReactionRequest) -> tuple[Linear, str]:
    """The output, and a note of what it is. Collective."""
    mesh, comm = problem.mesh, problem.comm
    check_agreement(comm, (request.component, request.about))
    motion, degree, name = _motion(problem, request)
    complaint = "A reaction's facets must be an array of this rank's indices, such as tags.find(1)."
    listed = named_sides(mesh.msh, request.facets, 1, complaint)
    support = listed & problem.possibly_held[mesh.owned]
    own = problem.nodes_on(degree, support)
    others = problem.nodes_on(degree, ~listed & problem.dirichlet[mesh.owned])
    nodes = problem.nodes(degree)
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
    embedding, coarse = problem.reference.embedding, problem.nodes(problem.degree)
    on_support = problem.nodes_on(problem.degree, support)[coarse.list]
    within = along_nodes(embedding(problem.degree, degree), motion) * on_support
    within = nodes.exchange.extend(
        nodes.pick(along_nodes(embedding(degree, problem.degree), within))
    )
    lifting = np.where(others, 0, np.where(own, lifting, within))
    field = problem.field(lifting[nodes.list], degree)
    work = work_on(residual_on(problem, problem.solution, degree), field.values, degree)
    output = Linear(zero_form(problem), Measured(-work.value, work.error), field)
    return output, f"The output is the {name}."
