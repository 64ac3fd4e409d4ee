from mpi4py import MPI

import numpy as np
import panel
import pytest
import ufl
from dolfinx import fem, mesh
from problems import box, cell_points, linear_problem, sagging

from dolfinx_cre import adapt
from dolfinx_cre._adapt.refinement import TaggedMesh, refine_cells
from dolfinx_cre._errors import CREError, CREWarning
from dolfinx_cre._mesh.transfer import ghost_mode

COMM = MPI.COMM_WORLD
GHOST_MODES = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]


def owned_cells(msh, marker=lambda x: x[0] < np.inf):
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    return cells[marker(cell_points(msh)[cells].mean(axis=1).T)]


def tags_by_position(msh):
    """Tag the left half's cells 0, the facets on x = 0 with -3, and those on x = 1/2 with 5."""
    tdim = msh.topology.dim
    cell_tags = mesh.meshtags(msh, tdim, mesh.locate_entities(msh, tdim, lambda x: x[0] <= 0.5), 0)
    wall, middle = (mesh.locate_entities(msh, tdim - 1, lambda x, c=c: x[0] == c) for c in (0, 0.5))
    facets = np.union1d(wall, middle)
    values = np.where(np.isin(facets, wall), -3, 5).astype(np.int32)
    return TaggedMesh(msh, cell_tags, mesh.meshtags(msh, tdim - 1, facets, values))


def all_points(msh):
    return np.vstack(COMM.allgather(msh.geometry.x))


def solve_panel(msh, cell_tags, facet_tags):
    return panel.solve_panel(msh, facet_tags)


@pytest.mark.parametrize("mode", GHOST_MODES)
@pytest.mark.parametrize("tdim", [2, 3])
def test_refinement_keeps_tags_ghosts_and_balance(tdim, mode):
    create = mesh.create_unit_square if tdim == 2 else mesh.create_unit_cube
    current = tags_by_position(create(COMM, *[4] * tdim, ghost_mode=mode))
    current.facet_tags.name = "walls"
    for _ in range(5 - tdim):
        cells = owned_cells(current.msh, lambda x: (x[0] < 0.6) & (x[1] < 0.3))
        current = refine_cells(current, cells, ghost_mode(current.msh))

    for tags, expected in zip(current[1:3], tags_by_position(current.msh)[1:3], strict=True):
        assert np.array_equal(tags.indices, expected.indices)
        assert np.array_equal(tags.values, expected.values)
    assert current.facet_tags.name == "walls"
    cell_map = current.msh.topology.index_map(tdim)
    assert cell_map.size_global > 400
    assert cell_map.size_local < 1.15 * cell_map.size_global / COMM.size
    assert (cell_map.num_ghosts > 0) == (COMM.size > 1 and mode == mesh.GhostMode.shared_facet)


@pytest.mark.parametrize("cell_type", ["triangle", "tetrahedron"])
def test_random_refinement_leaves_no_gap_and_no_flat_cell(cell_type):
    def shapes(msh):
        x = cell_points(msh)[owned_cells(msh), :, :dim]
        volumes = np.abs(np.linalg.det(x[:, 1:] - x[:, :1]))
        diameters = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
        least = COMM.allreduce((volumes / diameters**dim).min(initial=1), MPI.MIN)
        return COMM.allreduce(volumes.sum()), least

    random, first = np.random.default_rng(COMM.rank), box(cell_type, 2, jitter=0.2)
    current, dim = TaggedMesh(first, None, None), first.topology.dim
    for step in range(12):
        near = owned_cells(current.msh, lambda x, r=0.7**step: np.abs(x[:dim] - 0.4).max(0) < r)
        cells = random.permutation(near)[:3]
        pieces = np.ones(len(owned_cells(current.msh)))
        pieces[random.permutation(near)[:3]] = 5
        current = refine_cells(current, cells, GHOST_MODES[step % 2], pieces=pieces)
    msh = current.msh
    # A facet that its neighbour had split otherwise would count as boundary.
    area = fem.assemble_scalar(fem.form(fem.Constant(msh, 1.0) * ufl.ds))
    assert COMM.allreduce(area) == pytest.approx(2 * dim)
    (volume, least), (first_volume, first_least) = shapes(msh), shapes(first)
    assert volume == pytest.approx(first_volume) and least > first_least / 8


def test_snap_turns_a_square_into_a_disc():
    half = np.sqrt(0.5)
    current = TaggedMesh(mesh.create_rectangle(COMM, [[-half] * 2, [half] * 2], [1, 1]), None, None)
    for _ in range(3):
        cells, mode = owned_cells(current.msh), ghost_mode(current.msh)
        current = refine_cells(current, cells, mode, lambda x: x / np.linalg.norm(x, axis=0))
    corners = cell_points(current.msh)[owned_cells(current.msh), :, :2]
    area = COMM.allreduce(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2)
    assert area == pytest.approx(32 / 2 * np.sin(2 * np.pi / 32))


def test_snap_by_tag_moves_only_the_new_vertices_of_those_facets():
    coarse = tags_by_position(mesh.create_unit_cube(COMM, 2, 2, 2))
    snap = {5: lambda x: x + np.array([[0.01], [0], [0]])}
    fine = refine_cells(coarse, owned_cells(coarse.msh), mesh.GhostMode.none, snap)
    x = np.unique(all_points(fine.msh), axis=0)[:, 0]
    positions, counts = np.unique(x, return_counts=True)
    assert np.allclose(positions, [0, 0.25, 0.5, 0.51, 0.75, 1])
    assert list(counts) == [25, 25, 9, 16, 25, 25]


@pytest.mark.parametrize(
    ("project", "message"),
    [
        (lambda x: x + np.array([[0.4], [0], [0]]), "folds the cell near"),
        (lambda x: x[0], "shape"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: x[5], "IndexError"),
    ],
)
def test_a_bad_snap_is_refused_on_every_rank(project, message):
    coarse = tags_by_position(mesh.create_unit_square(COMM, 4, 4))
    with pytest.raises(CREError, match=message):
        refine_cells(coarse, owned_cells(coarse.msh), mesh.GhostMode.none, {-3: project})


@pytest.mark.parametrize(
    ("degree", "tolerance", "mode"), [(1, 0.04, GHOST_MODES[0]), (2, 0.004, GHOST_MODES[1])]
)
def test_the_panel_converges_at_the_optimal_rate(degree, tolerance, mode):
    errors = []

    def solve(msh, cell_tags, facet_tags):
        a, L, uh, bcs = panel.solve_panel(msh, facet_tags, degree)
        errors.append(panel.true_error(a, uh))
        return a, L, uh, bcs

    msh, facet_tags = panel.create_panel(ghost_mode=mode)
    run = adapt(solve, msh, facet_tags=facet_tags, tolerance=tolerance)
    assert run.converged and run.stopped_by == "tolerance"
    assert errors[-1] / np.sqrt(panel.ENERGY) < tolerance < run.history[-2].relative_error
    assert all(step.error >= error for step, error in zip(run.history, errors, strict=True))
    dofs = [step.dofs for step in run.history]
    # Uniform refinement gives 0.27 for either degree.
    rate = -np.polyfit(np.log(dofs[-5:]), np.log(errors[-5:]), 1)[0]
    assert 0.9 * degree / 2 < rate < 1.25 * degree / 2


def test_an_output_is_bracketed_to_the_width_asked_for():
    def solve(msh, cell_tags, facet_tags):
        V = fem.functionspace(msh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, 2 * v * ufl.dx
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facet_tags.find(-3)), V)]
        options = {"ksp_type": "cg", "ksp_rtol": 1e-12}
        problem = linear_problem(a, L, bcs, options)
        return v * ufl.dx(0, subdomain_data=cell_tags), a, L, problem.solve(), bcs

    msh, cell_tags, facet_tags, *_ = tags_by_position(mesh.create_unit_square(COMM, 2, 2))
    msh.topology.create_connectivity(1, 2)
    run = adapt(solve, msh, cell_tags=cell_tags, facet_tags=facet_tags, output_width=1e-3)
    # u = x(2 - x), integrated over the left half
    assert all(step.interval[0] <= 5 / 24 <= step.interval[1] for step in run.history)
    assert run.result.upper - run.result.lower <= 1e-3 < run.history[-2].error
    assert "output_width is met" in str(run)


@pytest.mark.parametrize("by_component", [False, True])
def test_named_supports_follow_the_mesh(by_component):
    """On a strip one cell wide, the dofs of its long sides would hold its ends too."""

    def long_sides(msh):
        return np.union1d(
            *(mesh.locate_entities_boundary(msh, 1, lambda x, y=y: x[1] == y) for y in (0, 1))
        )

    def solve(msh, cell_tags, facet_tags):
        V = fem.functionspace(msh, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, 2 * v * ufl.dx
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, long_sides(msh)), V)]
        problem = linear_problem(a, L, bcs, {"ksp_type": "cg", "ksp_rtol": 1e-12})
        return v * ufl.dx, a, L, problem.solve(), bcs

    msh = mesh.create_unit_square(COMM, 4, 1)
    supports = {0: long_sides(msh)} if by_component else long_sides(msh)
    run = adapt(solve, msh, output_width=0, max_steps=3, supports=supports)
    # u = y(1 - y)
    assert all(step.interval[0] <= 1 / 6 <= step.interval[1] + 1e-12 for step in run.history)
    assert not any("do not tell" in note for note in run.result.notes)
    carried = run.supports[0] if by_component else run.supports
    owned = np.arange(run.msh.topology.index_map(1).size_local)
    assert np.array_equal(
        np.intersect1d(carried, owned), np.intersect1d(long_sides(run.msh), owned)
    )
    # All dofs of the first mesh are held, so only a later step can tell.
    everything = mesh.locate_entities(msh, 1, lambda x: x[0] < 2)
    with pytest.warns(CREWarning, match="supports names a facet"):
        assert adapt(solve, msh, output_width=0, supports=everything).stopped_by == "refusal"


def test_budgets_stop_the_run_and_say_so(tmp_path):
    msh, facet_tags = panel.create_panel()
    run = adapt(solve_panel, msh, facet_tags=facet_tags, tolerance=0, max_steps=2)
    assert (run.stopped_by, run.converged, len(run.history)) == ("max_steps", False, 3)
    budget = run.history[2].cells - 1
    short = adapt(solve_panel, msh, facet_tags=facet_tags, tolerance=0, max_cells=budget)
    assert "Not converged: stopped by max_cells" in str(short)
    assert short.msh.topology.index_map(2).size_global == run.history[1].cells
    assert short.uh.function_space.mesh is short.msh

    pytest.importorskip("matplotlib")
    picture = COMM.bcast(tmp_path / "convergence.png")
    run.plot(filename=picture)
    assert picture.read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_no_mesh_is_built_beyond_the_budget(cell_type):
    snapped = []

    def run(max_cells):
        def snap(x):
            snapped.append(x)
            return x

        options = {"tolerance": 0, "max_steps": 1, "max_cells": max_cells, "snap": snap}
        return adapt(lambda msh, *_: sagging(msh), box(cell_type, 4), fraction=0.9, **options)

    needed = run(10**6).history[1].cells
    assert COMM.allreduce(len(snapped)) > 0 and run(needed).history[1].cells == needed
    snapped.clear()
    assert run(needed - 1).stopped_by == "max_cells" and not snapped


def test_refusals():
    msh, facet_tags = panel.create_panel()
    other, other_tags = panel.create_panel()
    for options, message in [
        ({"tolerance": None}, "exactly one target"),
        ({"output_width": 1}, "exactly one target"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"tolerance": None, "output_width": 1}, r"\(Q, a, L, uh, bcs\)"),
        ({"max_steps": 2.5}, "max_steps must be"),
        ({"fraction": 2}, "fraction"),
        ({"cell_tags": facet_tags}, "cell_tags must be"),
        ({"facet_tags": other_tags}, "facet_tags must be"),
        ({"supports": [0.5]}, "supports must be"),
        ({"snap": {9: abs}}, "tag 9"),
    ]:
        with pytest.raises(CREError, match=message):
            adapt(solve_panel, msh, **{"facet_tags": facet_tags, "tolerance": 0.1, **options})
    with pytest.raises(CREError, match="on the mesh that it is given"):
        adapt(lambda *_: panel.solve_panel(other, other_tags), msh, tolerance=0.1)
    with pytest.raises(CREError, match="triangles or tetrahedra"):
        adapt(solve_panel, mesh.create_unit_interval(COMM, 6), tolerance=0.1)
