"""Solve, estimate, mark and refine, until the bound is small enough."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from .. import _compat
from .._certify.faceting import geometry_note
from .._errors import CREWarning, InputError, UnsupportedError
from .._mesh.reference import reference_cell
from .._mesh.transfer import ghost_mode
from .._problem.arguments import NamedSupports
from .._problem.supports import named_sides
from .goals import EnergyGoal, Estimator, OutputGoal, Widths, read_goal
from .history import Adaptation, Reason, Step
from .marking import FacetingMarker, check_fraction, mark
from .pile_up import pile_up_warning
from .refinement import TaggedMesh, refine_cells
from .snapping import Snap

Solve = Callable[[mesh.Mesh, mesh.MeshTags | None, mesh.MeshTags | None], tuple[Any, ...]]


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
    fraction: float = 0.5,
    snap: Snap | None = None,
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
            `bound_output` takes: an output, or a list of them.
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
        fraction: The share of the squared indicators to refine in each step; see `mark`. Outputs
            at points take less when they are near their targets.
        snap: Moves new nodes onto a curved geometry. A function from points of shape (3, n) to
            moved points gets the new nodes of the whole boundary. A dictionary from facet tags to
            such functions gives each the new nodes of its facets. Each bound is for the domain as
            meshed in its step. For an output on second-order cells, the curved boundary is also
            refined until its own error is probably a small part of the interval's width.
        supports: The held facets of `msh`, or a dictionary of them by component, as `estimate`
            takes them. They are carried to each new mesh, like the tags.
        spread: As for `bound_output`. The forces keep the reach that they have on the first mesh.

    Returns:
        The last solution with its mesh, tags and bound, the history, and why the run stopped.

    Warns:
        CREWarning: once, if refinement piles up at the corners of a faceted curve.

    Example:
        Refine a plate until the error is at most 1%, and keep its hole of radius 2 round::

            def solve(msh, cell_tags, facet_tags):
                ...  # the space, the forms, the bcs and the solve, on this mesh
                return a, L, uh, bcs

            snap = {HOLE: lambda x: 2 * x / np.hypot(x[0], x[1])}
            run = cre.adapt(solve, msh, facet_tags=facet_tags, tolerance=0.01, snap=snap)
            print(run.converged, run.result.relative_error)
    """
    current = TaggedMesh(msh, cell_tags, facet_tags, supports)
    if not callable(solve):
        raise InputError("solve must be a function of (msh, cell_tags, facet_tags). Pass it first.")
    _check_mesh(current)
    _check_snap(snap, current)
    if supports is not None:
        named_sides(msh, supports, msh.topology.dim)  # refuses bad indices before the first solve
    _check_budgets(max_cells=max_cells, max_steps=max_steps)
    check_fraction(fraction)
    goal = read_goal(tolerance, output_width, relative_width, estimator, spread)
    mode = ghost_mode(msh)
    # With first-order cells, the boundary would need far more of them than the solution does.
    follows_geometry = snap and tolerance is None and _compat.geometry_element(msh).degree > 1
    faceting = FacetingMarker() if follows_geometry else None

    history: list[Step] = []
    warning = None
    while True:
        problem, sizes = _solve(solve, current, goal)
        verdict = goal.judge(problem, current.supports, sizes, is_last=len(history) == max_steps)
        history.append(verdict.step)
        if not warning and any(geometry_note(bound.notes) for bound in verdict.bounds):
            if warning := pile_up_warning(current.msh):
                warnings.warn(warning, CREWarning, stacklevel=2)
        cells = None if faceting is None else faceting.mark(verdict.bounds)
        if verdict.indicators is not None:
            marked = mark(verdict.indicators, fraction * verdict.effort)
            cells = marked if cells is None else np.union1d(cells, marked)
        if cells is None or len(history) > max_steps:
            break
        refined = refine_cells(current, cells, mode, snap)
        if _num_cells(refined.msh) > max_cells:
            break
        current = refined
    if verdict.is_cut_short:
        verdict = goal.judge(problem, current.supports, sizes, is_last=True)
        history[-1] = verdict.step
    budget: Reason = "max_steps" if len(history) > max_steps else "max_cells"
    return Adaptation(problem[-2], *current, verdict.result, tuple(history), verdict.met or budget)


def _solve(
    solve: Solve, current: TaggedMesh, goal: EnergyGoal | OutputGoal
) -> tuple[Sequence, tuple[int, int]]:
    """What the user's function returns, and the numbers of cells and dofs."""
    problem = solve(current.msh, current.cell_tags, current.facet_tags)
    if not isinstance(problem, tuple | list) or len(problem) != len(goal.returns):
        raise InputError(
            "solve must return (a, L, uh, bcs) when tolerance is given, and (Q, a, L, uh, bcs) "
            f"when a width is. So here it must return ({', '.join(goal.returns)})."
        )
    uh = problem[-2]
    if not isinstance(uh, fem.Function) or uh.function_space.mesh is not current.msh:
        raise InputError(
            "solve must return a Function uh on the mesh that it is given. Build the space, the "
            "forms and the bcs inside solve, from its arguments."
        )
    dofmap = uh.function_space.dofmap
    sizes = _num_cells(current.msh), dofmap.index_map.size_global * dofmap.index_map_bs
    return problem, sizes


def _num_cells(msh: mesh.Mesh) -> int:
    return msh.topology.index_map(msh.topology.dim).size_global


def _check_budgets(**budgets: float) -> None:
    for name, budget in budgets.items():
        # People write 1e6.
        is_whole = isinstance(budget, Integral) or (isinstance(budget, float) and budget % 1 == 0)
        if not is_whole or budget < 0:
            raise InputError(f"{name} must be a whole number, 0 or more, not {budget!r}.")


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


def _check_snap(snap: Snap | None, current: TaggedMesh) -> None:
    if snap is None or callable(snap):
        return
    if not isinstance(snap, Mapping) or not all(
        isinstance(tag, Real) and callable(project) for tag, project in snap.items()
    ):
        raise InputError(
            "snap must be a function of points, or a dictionary of them by facet tag, such as "
            "{7: project, 8: project}. Each key is one tag."
        )
    tags = current.facet_tags
    for tag in snap:
        if tags is None or current.msh.comm.allreduce(np.count_nonzero(tags.values == tag)) == 0:
            raise InputError(f"snap names the tag {tag!r}. Pass facet_tags that hold it.")
