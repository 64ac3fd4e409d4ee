"""The choice of a cell solver, and of its degrees, for a mesh and its loads."""

from collections.abc import Sequence

from .._expressions.graph import Node, common_degree
from .._expressions.quotient import times
from .._mesh.exchange import anywhere
from .._problem.forms import Form
from .._problem.problem import Problem
from .._problem.residual import load_nodes, stress_nodes
from .displacement.cell_solver import DisplacementCells
from .split.bent_solver import BentCells
from .split.cell_solver import SplitCells, may_be_compact
from .split.graded_solver import GradedCells

# By the number of a cell's vertices and its dimension: the highest degree of a skew part that is
# removed. The set-up for it takes seconds in 3D, and grows with the sixth power.
_HIGHEST_SKEW_DEGREE = {(3, 2): 12, (4, 2): 12, (4, 3): 6, (8, 3): 5}
# On straight simplices, by dimension. A tetrahedron's set-up of degree 6 takes half a minute.
_HIGHEST_DEGREE = {2: 8, 3: 5}


def _exceeds(nodes: Sequence[Node], degree: int) -> bool:
    own = common_degree(nodes, affine=True)
    return own is None or own > degree


def _least_degree(problem: Problem) -> int:
    """That of uh, and of tractions that hold a rigid motion and a constant stress's."""
    geometry = problem.mesh.geometry
    if geometry.affine:
        return problem.degree
    return max(problem.degree, geometry.degree, geometry.side_vector_degree)


def _is_rough(problem: Problem, load: Form, degree: int) -> bool:
    """Whether a stress of a degree would leave out a part of the loads on an affine cell."""
    body, side = load_nodes(problem, load, problem.solution)
    flux = [node for row in stress_nodes(problem, load, problem.solution) for node in row]
    return _exceeds(body, problem.reference.gradient_degree(degree)) or _exceeds(
        side + flux, degree
    )


def highest_degree(problem: Problem) -> int:
    """That of the exact stresses' tractions, and of the loads that a bent cell carries."""
    reference = problem.reference
    if problem.mesh.geometry.affine and reference.is_simplex:
        return _HIGHEST_DEGREE[reference.dim]
    highest = _HIGHEST_SKEW_DEGREE[len(reference.vertices), reference.dim]
    return highest - (problem.mesh.geometry.degree if problem.components > 1 else 0)


def why_no_exact_stress(problem: Problem) -> str | None:
    """The reason, with the way out, if these cells have no exactly equilibrated stress."""
    mesh = problem.mesh
    if mesh.geometry.affine and mesh.reference.is_simplex:
        return None
    if place := mesh.place_of_any(problem.bending.unproven):
        return (
            f"the Jacobian of the cell at {place} may vanish, as at a corner of 180° or a "
            "quarter-point node. Mesh with cells whose corners are all convex."
        )
    if _least_degree(problem) > highest_degree(problem):
        return (
            f"no exactly equilibrated stress is built for degree {problem.degree} on "
            f"{mesh.reference.kind.name} cells of order {mesh.geometry.degree}. Lower either."
        )
    return None


def exact_cell_solver(
    problem: Problem,
    loads: Sequence[Form],
    least_degree: int = 1,
    tolerance: float = 0.0,
    is_lean: bool = False,
) -> SplitCells:
    """A solver whose stresses are exactly in equilibrium. Collective.

    Their degree is one more than it need be if that would leave out a part of the loads. This makes
    the oscillation term two orders smaller than the error.

    Args:
        problem: one for which `why_no_exact_stress` is None.
        loads: those that it will be used for.
        least_degree: raises the degree to at least this, as far as the cells allow.
        tolerance: how far from the optimum the tractions may be.
        is_lean: carry only the body force to that one more degree, which adds no unknowns.
    """
    geometry, degree = problem.mesh.geometry, _least_degree(problem)
    is_rough = any(_is_rough(problem, load, problem.degree) for load in loads)
    wanted = max(degree, problem.degree + (is_rough and not is_lean), least_degree)
    body = [node for load in loads for node in load_nodes(problem, load, problem.solution)[0]]
    if geometry.affine and problem.reference.is_simplex:
        # A richer body force takes the element of one degree more, whose set-up is slow in 3D.
        rich_body = is_lean and (problem.mesh.dim == 2 or wanted < 3 + 2 * problem.has_lower_order)
        rich_body = rich_body and (problem.has_lower_order or _exceeds(body, wanted - 1))
        if problem.material.varies and problem.mesh.parent is not None:
            return GradedCells(problem, wanted, rich_body)
        return SplitCells(problem, wanted, may_be_compact(problem, tolerance), rich_body)
    highest = highest_degree(problem)
    degree = load_degree = max(degree, min(wanted, highest - (not is_lean)))
    leaves_it_to_zones = is_lean and problem.mesh.parent is None
    if not leaves_it_to_zones and anywhere(problem.comm, problem.bending.cells.size > 0):
        # The constants of the oscillation are larger on bent cells, so they carry more.
        scale = problem.terminals.metric.scale
        exact = common_degree(times(body, scale))
        most = max(degree + 1, geometry.determinant_degree)
        load_degree = max(degree, min(most if is_rough or exact is None else exact, most, highest))
    # A correction in the continuous space balances the loads only if its mass forces are carried.
    rich_body = problem.has_lower_order and problem.reference.is_simplex
    rich_body = rich_body and degree <= max(problem.degree, problem.rigid_degree)
    return BentCells(problem, degree, load_degree, may_be_compact(problem, tolerance), rich_body)


def cell_solver(
    problem: Problem, loads: Sequence[Form], tolerance: float, lean_degree: int | None
) -> SplitCells | DisplacementCells:
    """An exact solver if there is one, and else one of higher-degree displacements.

    With `lean_degree`, the loads do not raise the tractions' degree above that.
    """
    if reason := why_no_exact_stress(problem):
        return DisplacementCells(problem, reason)
    return exact_cell_solver(problem, loads, lean_degree or 1, tolerance, lean_degree is not None)
