"""The boundary's distance from the true geometry, as `snap` measures it.

Without `snap`, the geometry's error is guessed from the boundary's kinks. That misses a coarse
curve, and takes a polygon that was meant for a curve.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from .._errors import InputError, refuse_anywhere
from .._estimators.cases import Case
from .._mesh.boundary import Boundary, Patches
from .._mesh.cell_data import tag_table
from .._mesh.curves import Facets
from .._mesh.exchange import anywhere, offset
from .._outputs.interval import Interval
from .._problem.model import CellModel
from .cad import CadModel
from .refinement import TaggedMesh
from .snapping import Snap, move_points

# A gap below this share of its facet's size is round-off.
_NO_GAP = 1e-10


@contextmanager
def measured_gaps(case: Case, tagged: TaggedMesh, snap: Snap | None) -> Iterator[None]:
    """Let the outputs that are bounded inside see the measured gaps. Collective."""
    if snap is None:
        yield
        return
    model = case.workspace.model
    guessed = model.curves

    def use(curves: Facets | None) -> None:
        model.curves = curves
        # An interval that was kept has a figure for each facet of the other curves.
        for memo in (x.memo for x in (case, *case.terms)):
            for key in [key for key, x in memo.items() if isinstance(x, Interval)]:
                del memo[key]

    use(_measured_curves(model, tagged, snap))
    try:
        yield
    finally:
        use(guessed)


def _measured_curves(model: CellModel, tagged: TaggedMesh, snap: Snap) -> Facets | None:
    """Give the model's curves, with the measured gap on each facet that `snap` reaches."""
    curves = model.curves
    boundary = Boundary(model.mesh) if curves is None else curves.boundary
    measured, is_known = _gaps(boundary, tagged, snap)
    # (4, owned sides): the gaps, waves, depths and widths
    table, is_curved = np.zeros((4, boundary.count)), boundary.is_curved[: boundary.count].copy()
    is_listed = measured != 0
    if curves is not None:
        table[:, curves.sides] = curves.gaps, curves.waves, curves.depths, curves.widths
        is_curved[curves.sides], is_listed[curves.sides] = curves.is_curved, True
    table[0, is_known], table[1, is_known] = measured[is_known], 0
    if not anywhere(model.comm, is_listed):
        return None
    sides, nothing = np.flatnonzero(is_listed), np.empty(0, dtype=int)
    faces = Patches(boundary, nothing) if curves is None else curves.faces
    gaps, waves, depths, widths = table[:, sides]
    kinks = nothing if curves is None else curves.kinks
    return Facets(boundary, faces, sides, is_curved[sides], gaps, waves, depths, widths, kinks)


def _gaps(boundary: Boundary, tagged: TaggedMesh, snap: Snap) -> tuple[np.ndarray, np.ndarray]:
    """Give each owned side's mean gap, positive where material lacks, and whether it is known."""
    mesh, cell, facet = (
        boundary.mesh,
        *(x[: boundary.count] for x in (boundary.cell, boundary.facet)),
    )
    reference, geometry, dim = mesh.reference, mesh.geometry, mesh.dim
    on_facet, weights = reference.facet.rule(4)
    local = reference.on_facets(np.arange(reference.num_facets), on_facet[None])
    basis = np.array([reference.basis(geometry.degree, points) for points in local])
    x = np.zeros((len(cell) * len(weights), 3))
    x[:, :dim] = (basis[facet] @ geometry.x[cell]).reshape(-1, dim)
    moved = x.copy()
    if isinstance(snap, CadModel):
        assert tagged.cad_faces is not None
        faces = tagged.cad_faces[cell, facet].repeat(len(weights))
        moved = snap.onto_faces(x, faces, offset(mesh.comm, len(x)) + np.arange(len(x)))
    else:
        surfaces = [(np.ones(len(cell), dtype=bool), snap)] if callable(snap) else []
        if isinstance(snap, Mapping):
            flags, values = tag_table(tagged.msh, tagged.facet_tags)[cell, facet].T
            surfaces = [((flags != 0) & (values == tag), project) for tag, project in snap.items()]
        for is_on, project in surfaces:
            rows = np.flatnonzero(is_on.repeat(len(weights)))
            refuse_anywhere(mesh.comm, InputError, move_points(moved, rows, project, dim))
    moves = (moved - x)[:, :dim].reshape(len(cell), len(weights), dim)
    gaps = np.einsum("sqi,si,q->s", moves, geometry.normals[cell, facet], weights / weights.sum())
    is_moved = np.abs(moves).max(axis=(1, 2)) > _NO_GAP * boundary.areas ** (1 / (dim - 1))
    # A function may leave a curve alone because it does not know it.
    return gaps * is_moved, is_moved | isinstance(snap, CadModel)
