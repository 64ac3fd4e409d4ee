"""Solve, estimate, mark and refine, until the bound is small enough."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import mesh

from .. import _compat
from .._display.run import describe_step
from .._errors import CREError, InputError, UnsupportedError, warn
from .._mesh.reference import reference_cell
from .._notes import Kind
from .._problem.arguments import NamedSupports
from .._problem.supports import named_sides
from .._runtime import options
from .._runtime.progress import Bulletin
from .budget import LEAST_GROWTH, Budget
from .cad import CadModel, is_gmsh_model
from .goals import Estimator, Verdict, Widths, read_goal
from .history import Adaptation, Step
from .marking import check_fraction
from .pile_up import pile_up_warning
from .posed import Posed, num_cells
from .refinement import TaggedMesh, with_cad_faces
from .snapping import Snap
from .stepping import Stepper

Solve = Callable[[mesh.Mesh, mesh.MeshTags | None, mesh.MeshTags | None], Any]

# After this many steps in a row with a target that may be a share of zero, a run warns.
_STEPS_AT_ZERO = 4
_NOT_WITH_CASES = (
    "Load cases have their model's supports, and are bounded by cre.estimate. Leave estimator and "
    "supports out of adapt, and give supports to the Model inside solve."
)
_ROUND_OFF = (
    "adapt has stopped short of its target, because what is left of the error is round-off. If an "
    "output is zero, no mesh meets a relative_width: give an output_width too, in its units."
)


def adapt(
    solve: Solve,
    msh: mesh.Mesh,
    *,
    cell_tags: mesh.MeshTags | None = None,
    facet_tags: mesh.MeshTags | None = None,
    tolerance: float | None = None,
    output_width: Widths | None = None,
    relative_width: Widths | None = None,
    estimator: Estimator | None = None,
    max_cells: int = 500_000,
    max_steps: int = 30,
    max_seconds: float | None = None,
    fraction: float = 0.5,
    snap: Snap | type | None = None,
    supports: NamedSupports | None = None,
    spread: bool | float = False,
) -> Adaptation:
    """Refine a mesh until the error bound meets a target, or a budget runs out.

    Give `tolerance`, or a width for outputs. Each new mesh carries the tags, has the ghost mode of
    `msh`, and is partitioned afresh. Second-order cells keep their curved geometry.
    Quadrilaterals and hexahedra are all split in every step, since DOLFINx has no hanging nodes.
    Collective; the arguments are left unchanged.

    Args:
        solve: `solve(msh, cell_tags, facet_tags)` builds and solves the problem on the mesh that it
            is given. It returns `(a, L, uh, bcs)`, or `(Q, a, L, uh, bcs)` with a width. Q is what
            `bound_output` takes: an output, or a list of them. A `LoadCase` or a list of them may
            stand for `a, L, uh, bcs`, and then every case has to meet the target.
        msh: The first mesh, of first or second order.
        cell_tags: Tags on its cells.
        facet_tags: Tags on its facets, interior ones included.
        tolerance: Stop once the `relative_error` of `estimate` is at most this.
        output_width: Stop once `upper - lower` of `bound_output` is at most this, in Q's units.
            Several outputs must all meet it, or each its own entry of a list.
        relative_width: The same, as a share of the output. With both, an output may meet either.
        estimator: What bounds the energy error and marks the cells: `cre.estimate`, `cre.EET`,
            `cre.EESPT`, `cre.SPET`, or a function of (a, L, uh, bcs) that calls one with options.
            By default `cre.estimate` does for `tolerance`, and outputs mark by their intervals.
        max_cells: Stop rather than solve on a refined mesh with more cells than this.
        max_steps: Stop after this many refinements.
        max_seconds: Stop rather than begin a step that would probably end later than this, in wall
            time. The first step always runs, and none is broken off.
        fraction: The share of the squared indicators to refine in each step; see `mark`. For an
            output at a point, the cells are sized for the target instead.
        snap: Moves new nodes onto a curved geometry. With `gmsh.model`, they follow the faces and
            edges of Gmsh's current model, which one rank has to hold. A function from points of
            shape (3, n) to moved points gets the new nodes of the whole boundary. A dictionary
            from facet tags to such functions gives each the new nodes of its facets. Each bound is
            for the domain as meshed in its step. For an output on second-order cells, the curved
            boundary is also refined until its own error is a small part of the interval's width.
        supports: The held facets of `msh`, or a dictionary of them by component, as `estimate`
            takes them. They are carried to each new mesh, like the tags.
        spread: As for `bound_output`. The forces keep the reach that they have on the first mesh.

    Returns:
        The last solution with its mesh, tags and bound, the history, and why the run stopped. A
        refusal in a later step ends the run with the steps before it, and so does Ctrl-C on one
        rank. Any other exception after the first step carries that run as its attribute `run`.

    Warns:
        CREWarning: if the run ends that way or on round-off, if a relative target seems to be a
            share of zero, or if refinement piles up at the corners of a faceted curve.

    Example:
        Refine a plate from Gmsh until the error is at most 1%, and keep its hole round::

            def solve(msh, cell_tags, facet_tags):
                ...  # the space, the forms, the bcs and the solve, on this mesh
                return a, L, uh, bcs

            run = cre.adapt(solve, msh, facet_tags=facet_tags, tolerance=0.01, snap=gmsh.model)
            print(run.converged, run.result.relative_error)
    """
    current = TaggedMesh(msh, cell_tags, facet_tags, supports)
    if not callable(solve):
        raise InputError("solve must be a function of (msh, cell_tags, facet_tags). Pass it first.")
    _check_mesh(current)
    widths = {"output_width": output_width, "relative_width": relative_width}
    budgets = {"max_cells": max_cells, "max_steps": max_steps, "max_seconds": max_seconds}
    others = {"estimator": estimator, "fraction": fraction, "snap": snap, "spread": spread}
    options.agree(msh.comm, tolerance=tolerance, **widths, **budgets, **others)
    budget = Budget(msh.comm, max_cells, max_steps, max_seconds)
    geometry = _read_snap(snap, current)
    if isinstance(geometry, CadModel):
        current = with_cad_faces(current, geometry)
    if supports is not None:
        named_sides(msh, supports, msh.topology.dim)  # refuses bad indices before the first solve
    check_fraction(fraction)
    goal = read_goal(tolerance, output_width, relative_width, estimator, spread, geometry)
    stepper = Stepper(msh, fraction, geometry, goal.has_outputs)
    history: list[Step] = []
    run, watch = None, _Watch(goal.advice_at_zero)

    def judge(posed: Posed, is_last: bool) -> tuple[Verdict, Adaptation]:
        verdict = goal.judge(posed, current, is_last)
        step = replace(verdict.step, forecast=stepper.forecast(verdict), seconds=budget.seconds())
        outcome = verdict.result, (*history, step), verdict.reason or "max_steps"
        return verdict, Adaptation(posed.uh, *current[:4], *outcome)

    try:
        with Bulletin(msh.comm) as bulletin:
            while True:
                cells = num_cells(current.msh)
                posed = Posed(solve(*current[:3]), goal.has_outputs, current.msh)
                if posed.cases and (estimator is not None or supports is not None):
                    raise InputError(_NOT_WITH_CASES)
                verdict, run = judge(posed, is_last=budget.room(cells)[0] < LEAST_GROWTH * cells)
                budget.end_step(cells, verdict.is_cut_short)
                bulletin.post(describe_step(len(history), run.history[-1]))
                watch.follow(verdict)
                room, limit = budget.room()
                if (refined := stepper.refine(current, verdict, room)) is None:
                    break
                history.append(run.history[-1])
                current = refined
                del posed  # its load cases hold their model's set-up
            if verdict.is_cut_short:
                verdict, run = judge(posed, is_last=True)
            run = replace(run, stopped_by=verdict.reason or limit)
    except BaseException as failure:
        if run is None:
            raise
        is_interrupt = isinstance(failure, KeyboardInterrupt)
        refusal = str(failure) if isinstance(failure, CREError) else None
        run = replace(run, stopped_by="refusal" if refusal else "interrupt", refusal=refusal)
        # Until a refinement has worked, the arguments are at fault. Other ranks may not have
        # been interrupted, and would wait for this one.
        if not ((refusal and history) or (is_interrupt and msh.comm.size == 1)):
            failure.run = run  # type: ignore[attr-defined]
            raise
        warn(
            f"adapt returns its first {len(run.history)} steps. {refusal or 'It was interrupted.'}"
        )
    if run.stopped_by == "round_off":
        warn(_ROUND_OFF)
    return run


class _Watch:
    """Warns, once each, of a run that does not converge to what the user wants."""

    def __init__(self, advice_at_zero: str) -> None:
        self._advice_at_zero, self._steps_at_zero, self._has_piled_up = advice_at_zero, 0, False

    def follow(self, verdict: Verdict) -> None:
        """Take the next step's verdict. Collective."""
        if self._steps_at_zero < _STEPS_AT_ZERO:
            self._steps_at_zero = self._steps_at_zero + 1 if verdict.is_at_zero else 0
            if self._steps_at_zero == _STEPS_AT_ZERO:
                warn(self._advice_at_zero)
        kinds = {note.kind for bound in verdict.bounds for note in bound._notes}
        if Kind.GEOMETRY in kinds and not self._has_piled_up:
            curves = verdict.bounds[0]._loading.model.curves
            if curves is not None and (warning := pile_up_warning(curves)):
                self._has_piled_up = True
                warn(warning)


def _check_mesh(current: TaggedMesh) -> None:
    msh = current.msh
    if not isinstance(msh, mesh.Mesh):
        raise InputError(f"msh must be a dolfinx.mesh.Mesh, not a {type(msh).__name__}.")
    if msh.topology.cell_name() not in ("triangle", "tetrahedron", "quadrilateral", "hexahedron"):
        raise UnsupportedError(
            f"adapt cannot refine {msh.topology.cell_name()} cells. "
            "Mesh with triangles or tetrahedra."
        )
    element = _compat.geometry_element(msh)
    if element.degree > 2 or element.dim != reference_cell(msh.basix_cell()).size(element.degree):
        raise UnsupportedError(
            "adapt refines Lagrange cells of first and second order only. Mesh with complete "
            "second-order cells, and pass snap to follow the curved boundary."
        )
    tdim = msh.topology.dim
    for name, tags, dim in [
        ("cell", current.cell_tags, tdim),
        ("facet", current.facet_tags, tdim - 1),
    ]:
        if tags is not None and not (
            isinstance(tags, mesh.MeshTags) and tags.dim == dim and _compat.are_tags_of(tags, msh)
        ):
            raise InputError(f"{name}_tags must be MeshTags of dimension {dim} on msh, or None.")


def _read_snap(snap: object, current: TaggedMesh) -> Snap | None:
    """Check the option `snap`, and give the geometry that it names. Collective."""
    if is_gmsh_model(snap):
        return CadModel(current.msh.comm, current.msh.topology.dim)
    if snap is None or callable(snap):
        return snap
    if not isinstance(snap, Mapping) or not all(
        isinstance(tag, Real) and callable(project) for tag, project in snap.items()
    ):
        raise InputError(
            "snap must be gmsh.model, a function of points, or a dictionary of functions by facet "
            "tag, such as {7: project, 8: project}. Each key is one tag."
        )
    tags = current.facet_tags
    for tag in snap:
        if tags is None or current.msh.comm.allreduce(np.count_nonzero(tags.values == tag)) == 0:
            raise InputError(f"snap names the tag {tag!r}. Pass facet_tags that hold it.")
    return snap
