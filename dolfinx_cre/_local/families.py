"""The choice of a cell solver, and of its degrees, for a mesh and its loads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._effort import is_far_from_affine
from .._expressions.graph import Node, common_degree
from .._expressions.leaves import Field
from .._expressions.quotient import times
from .._mesh.exchange import anywhere
from .._problem.forms import Form
from .._problem.model import CellModel
from .._problem.residual import load_nodes, stress_nodes
from .split.bent_solver import BentCells
from .split.cell_solver import SplitCells
from .split.graded_solver import GradedCells

# By the number of a cell's vertices and its dimension: the highest degree of a skew part that is
# removed. Its first set-up takes seconds in 3D, and grows with the sixth power.
_HIGHEST_SKEW_DEGREE = {(3, 2): 12, (4, 2): 12, (4, 3): 7, (8, 3): 5}
# On straight simplices, by dimension. A tetrahedron's set-up of degree 6 takes half a minute.
_HIGHEST_DEGREE = {2: 8, 3: 5}


def _exceeds(nodes: Sequence[Node], degree: int) -> bool:
    own = common_degree(nodes, affine=True)
    return own is None or own > degree


def _least_degree(model: CellModel) -> int:
    """Give the least degree of tractions that hold uh, rigid motions and constant stresses."""
    geometry = model.mesh.geometry
    if geometry.affine:
        return model.degree
    return max(model.degree, geometry.degree, geometry.side_vector_degree)


def _generic_solution(model: CellModel) -> Field:
    """Give a field without cells that stands for any uh, since only its degree matters."""
    shape = 0, model.reference.size(model.degree), model.components
    return model.field(np.empty(shape), model.degree)


def has_rough_stress(model: CellModel, loads: Sequence[Form]) -> bool:
    """Tell whether a material or a prestress gives σ_h more than the degree of uh."""
    rows = [row for load in loads for row in stress_nodes(model, load, _generic_solution(model))]
    return _exceeds([node for row in rows for node in row], model.degree)


def _is_rough(model: CellModel, load: Form, solution: Field) -> bool:
    """Tell whether a stress of the degree of uh would leave out some of an affine cell's loads."""
    body, side = load_nodes(model, load, solution)
    body_degree = model.reference.gradient_degree(model.degree)
    is_rough = _exceeds(body, body_degree) or _exceeds(side, model.degree)
    return is_rough or has_rough_stress(model, [load])


def highest_degree(model: CellModel) -> int:
    """Give the highest degree of exact stresses' tractions, and of a bent cell's loads."""
    reference = model.reference
    if model.mesh.geometry.affine and reference.is_simplex:
        return _HIGHEST_DEGREE[reference.dim]
    highest = _HIGHEST_SKEW_DEGREE[len(reference.vertices), reference.dim]
    return highest - (model.mesh.geometry.degree if model.components > 1 else 0)


def why_no_exact_stress(model: CellModel) -> str | None:
    """Say why these cells have no exactly equilibrated stress and what to do, or give None."""
    mesh = model.mesh
    if mesh.geometry.affine and mesh.reference.is_simplex:
        return None
    if place := mesh.place_of_any(model.bending.unproven):
        return (
            f"the Jacobian of the cell at {place} may vanish, as at a corner of 180° or a "
            "quarter-point node. Mesh with cells whose corners are all convex."
        )
    if _least_degree(model) > highest_degree(model):
        return (
            f"no exactly equilibrated stress is built for degree {model.degree} on "
            f"{mesh.reference.kind.name} cells of order {mesh.geometry.degree}. Lower either."
        )
    return None


class Plan(NamedTuple):
    """What an exact cell solver is built for. Loads with equal plans share one set-up.

    Attributes:
        degree: the degree of the tractions.
        load_degree: the degree up to which bent cells carry their loads exactly.
        rich_body: whether an affine simplex carries one more degree of the body force.
    """

    degree: int
    load_degree: int
    rich_body: bool


def plan_stresses(
    model: CellModel, loads: Sequence[Form], least_degree: int = 1, is_lean: bool = False
) -> Plan:
    """Choose the degrees of exactly equilibrated stresses. Collective.

    Their degree is one more than it need be if that would leave out a part of the loads. This makes
    the oscillation term two orders smaller than the error.

    Args:
        model: gives the cells.
        loads: the loads that the stresses are to carry.
        least_degree: raises the degree to at least this, as far as the cells allow.
        is_lean: carry only the body force to that one more degree, which adds no unknowns.
    """
    geometry, degree, solution = model.mesh.geometry, _least_degree(model), _generic_solution(model)
    is_rough = any(_is_rough(model, load, solution) for load in loads)
    wanted = max(degree, model.degree + (is_rough and not is_lean), least_degree)
    body = [node for load in loads for node in load_nodes(model, load, solution)[0]]
    if geometry.affine and model.reference.is_simplex:
        # A richer body force takes the element of one degree more, whose set-up is slow in 3D.
        rich_body = is_lean and (model.mesh.dim == 2 or wanted < 3 + 2 * model.has_lower_order)
        rich_body = rich_body and (model.has_lower_order or _exceeds(body, wanted - 1))
        return Plan(wanted, wanted, rich_body)
    highest = highest_degree(model)
    degree = load_degree = max(degree, min(wanted, highest - (not is_lean)))
    leaves_it_to_zones = is_lean and model.parent is None and not is_far_from_affine(model)
    if not leaves_it_to_zones and anywhere(model.comm, model.bending.cells.size > 0):
        # The constants of the oscillation are larger on bent cells, so they carry more.
        exact = common_degree(times(body, model.metric.scale))
        most = max(degree + 1, geometry.determinant_degree)
        load_degree = max(degree, min(most if is_rough or exact is None else exact, most, highest))
    # A correction in the continuous space balances the loads only if its mass forces are carried.
    rich_body = model.has_lower_order and model.reference.is_simplex
    return Plan(degree, load_degree, rich_body and degree <= max(model.degree, model.rigid_degree))


def exact_cell_solver(model: CellModel, plan: Plan, compact: bool = False) -> SplitCells:
    """Create the solver for a model that has exact stresses; see `SplitCells`. Collective."""
    if not (model.mesh.geometry.affine and model.reference.is_simplex):
        return BentCells(model, plan.degree, plan.load_degree, compact, plan.rich_body)
    if model.material.varies and model.parent is not None:
        return GradedCells(model, plan.degree, plan.rich_body)
    return SplitCells(model, plan.degree, compact, plan.rich_body)
