"""About how far the faceting of curves moves a solution or an output. It only ever adds a note."""

import numpy as np

from .._expressions.points import Points
from .._mesh.curves import Facets
from .._notes import Kind, Note
from .._problem.energy import strains_at, stresses_from
from .._problem.loading import Loading
from .._problem.model import CellModel


def _work_on_facets(loading: Loading, facets: Facets, values: np.ndarray) -> np.ndarray:
    """Give σ(uh) : ε(values) in the middle of each of n facets, times its area."""
    model, densities = loading.model, np.empty(len(facets.sides))
    cells, numbers = facets.boundary.cell[facets.sides], facets.boundary.facet[facets.sides]
    for facet in np.unique(numbers):
        some = cells[numbers == facet]
        middle = model.reference.vertices[model.reference.facet_vertices[facet]].mean(axis=0)
        points = Points(model.mesh, some, middle[None, None])
        own, other = (
            strains_at(model, points, field[some], model.degree)
            for field in (loading.solution.values, values)
        )
        stresses = stresses_from(model, points, own)
        densities[numbers == facet] = np.einsum("cqs,cqs->c", stresses, other)
    return densities * facets.boundary.areas[facets.sides]


def _note(facets: Facets, shares: np.ndarray, subject: str, size: float) -> Note:
    return Note(
        "The geometry's error probably exceeds the bound. The boundary seems to be a faceted "
        f"curve, as at {facets.place_of_largest(shares)}, and the smooth part's {subject} may "
        f"differ by about {size:.2g}. {facets.remedy()}",
        Kind.GEOMETRY,
    )


def energy_notes(loading: Loading, error: float) -> list[Note]:
    """Give a note if faceting probably changes the solution by more than `error`. Collective."""
    if (facets := loading.model.curves) is None:
        return []
    squares = facets.depths * _work_on_facets(loading, facets, loading.solution.values)
    size = np.sqrt(loading.model.comm.allreduce(float(squares.sum())))
    return [_note(facets, squares, "solution", size)] if size > error else []


def output_shifts(loading: Loading, adjoint: np.ndarray) -> np.ndarray:
    """Estimate how far each facet of `model.curves` moves an output. Collective.

    By Hadamard's formula, moving a free or held boundary by a gap changes the output by
    ∓ ∫ gap σ(u) : ε(z) ds, with the adjoint solution z. Loads on it add terms of a like size.
    """
    if (facets := loading.model.curves) is None:
        return np.empty(0)
    work = _work_on_facets(loading, facets, adjoint)
    # A wave cancels over its face, unless the output looks at only a part of that.
    waves = facets.waves * work
    net, gross = facets.faces.sums(np.column_stack([waves, np.abs(waves)]), facets.sides).T
    return np.abs(facets.gaps * work) + np.abs(waves * (net / gross.clip(1e-300))[facets.sides])


def judge_shifts(
    model: CellModel, shifts: np.ndarray, half_width: float
) -> tuple[np.ndarray, list[Note]]:
    """Sum `output_shifts` by owned cell, with a note if they exceed `half_width`. Collective."""
    if (facets := model.curves) is None:
        return np.zeros(model.mesh.num_owned), []
    by_cell = np.bincount(facets.boundary.cell[facets.sides], shifts, model.mesh.num_owned)
    size = model.comm.allreduce(float(shifts.sum()))
    return by_cell, [_note(facets, shifts, "output", size)] if size > half_width else []
