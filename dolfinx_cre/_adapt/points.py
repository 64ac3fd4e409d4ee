"""What an output at a point asks of the next mesh. All here is an estimate."""

from typing import NamedTuple

import numpy as np

from .._expressions.graph import Evaluator
from .._expressions.points import Points
from .._mesh.cell_data import owned_cell_values
from .._mesh.exchange import anywhere, largest
from .._outputs.closeup import Rivals
from .._outputs.features import just_inside
from .._outputs.measures import field_nodes, measure_of
from .._outputs.requests import PointRequest, Target
from .._outputs.result import PointBound
from .._problem.model import CellModel
from .planning import Demand
from .refinement import Focus
from .splitting import edges_of

# A plan aims at this share of the target, since a near miss costs the dearest step twice.
_AIM = 0.8
# A bound's own prospect from a rough interval is the best case. This many times that is usual.
_USUAL = 2.0
# The fit's error may be about this share of the width. On cells that do not resolve it yet, it
# falls with the square of the radius. One step shrinks the radius between these factors.
_FIT_SHARE, _SHRINKING = 0.3, (0.15, 0.7)
# The cells at the point are to be this share of the radius.
_CELL_PER_RADIUS = 0.6
# The adjoint's error lies within this many radii.
_REACH = 1.5
# A cell that may hold a higher peak is refined until its stress is known to this share of the
# width, in one step into between these numbers of pieces.
_RIVAL_MARGIN, _RIVAL_PIECES = 0.35, (2, 8)
# The degree of the nodes among which the one nearest to the point stands for it.
_LATTICE = 6


class PointNeed(NamedTuple):
    """An output at a point, as seen from its target.

    Attributes:
        width: the one that the interval would have after all work on this mesh.
        allowed: the one that meets the target.
        has_radius: whether the fit's radius is as small as the target asks.
        focus: the cells that the fit needs around the point.
        rivals: (owned cells,): into how many pieces each has to be split, to tell whether it holds
            a higher peak.
    """

    width: float
    allowed: float
    has_radius: bool
    demand: Demand
    focus: Focus
    rivals: np.ndarray


def point_need(
    bound: PointBound, request: PointRequest, target: Target, rivals: Rivals | None
) -> PointNeed:
    """Work out what the bound of an output needs to meet its target. Collective."""
    model = bound._loading.model
    mesh, comm = model.mesh, model.comm
    distances = np.linalg.norm(mesh.geometry.x[mesh.owned] - bound.point, axis=2).min(axis=1)
    # A rough interval may hold zero, and then allows no width at all.
    value = float(np.clip(_computed_value(bound, request, distances), bound.lower, bound.upper))
    allowed, width = target.width(value, value), bound.upper - bound.lower
    if bound._is_cut_short:
        # An invariant is wide on its upper side until all its components are bounded. Its lower
        # end tells whether the chief one is still rough.
        is_rough = (
            bound._prospect > _USUAL**2 * allowed or value - bound.lower > 2 * bound._prospect
        )
        width = min(width, bound._prospect * (_USUAL if is_rough else 1))

    shares = owned_cell_values(bound.indicators, "indicators") ** 2
    shares /= comm.allreduce(float(shares.sum())) or 1
    near = shares * (distances < _REACH * bound.radius)
    # Each of the two errors accounts for half of the shares.
    adjoint = near / max(comm.allreduce(float(near.sum())), 0.5)
    primal = (2 * shares - adjoint) / (2 - comm.allreduce(float(adjoint.sum())))
    radius, reduction = bound.radius, min(_AIM * allowed / (width or 1), _AIM)
    size = _CELL_PER_RADIUS * radius
    pieces = np.ones(mesh.num_owned)
    if rivals is not None and allowed and not bound.singular:
        pieces[rivals.cells] = _pieces_of_rivals(model, rivals, allowed)
    has_radius = bound._is_near_enough or (anywhere(comm, pieces > 1) and bound.fit_error < allowed)
    if not has_radius:
        shrinking = np.clip(np.sqrt(_FIT_SHARE * allowed / (bound.fit_error or 1)), *_SHRINKING)
        radius, reduction = radius * shrinking, reduction * shrinking ** (mesh.dim / 2)
        # The fit's error is also the noise of uh in the point's own cells, so they have to shrink.
        is_own = distances <= min(comm.allgather(distances.min(initial=np.inf))) * (1 + 1e-9)
        size = _CELL_PER_RADIUS * min(radius, largest(comm, edges_of(mesh.msh)[0][is_own]))
    demand = Demand(np.array([primal, adjoint]), reduction)
    focus = Focus(bound.point, size / _CELL_PER_RADIUS, size)
    return PointNeed(width, allowed, has_radius, demand, focus, pieces)


def _pieces_of_rivals(model: CellModel, rivals: Rivals, allowed: float) -> np.ndarray:
    """Split the cells whose peak may be higher, so that one step leaves none in doubt."""
    margins = rivals.survey.margins
    surest = largest(model.comm, (rivals.heights - 2 * margins).clip(0))
    # A margin falls with the cell's size to the power of the degree.
    pieces = (margins / (_RIVAL_MARGIN * allowed)) ** (model.mesh.dim / model.degree)
    is_rival = rivals.heights > surest + 2 * _RIVAL_MARGIN * allowed
    return np.where(is_rival, pieces.clip(*_RIVAL_PIECES), 1)


def _computed_value(bound: PointBound, request: PointRequest, distances: np.ndarray) -> float:
    """Give the output of uh at the point, about, from the owned cells' distances to it."""
    loading, found = bound._loading, (np.inf, 0.0)
    model, nodes = loading.model, field_nodes(loading, loading.solution, request.is_stress)
    measure, mesh = measure_of(model, request), model.mesh
    if len(distances):
        cells = np.flatnonzero(distances <= distances.min() * (1 + 1e-9))
        local = just_inside(model, mesh.reference.nodes(_LATTICE))
        misses = np.linalg.norm(mesh.geometry.points(cells, _LATTICE) - bound.point, axis=2)
        values = measure(Evaluator(nodes)(Points(mesh, cells, local[None])))
        found = float(misses.min()), float(values[misses <= misses.min() * (1 + 1e-9)].mean())
    return min(model.comm.allgather(found))[1]
