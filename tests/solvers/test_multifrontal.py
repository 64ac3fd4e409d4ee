"""The factorisation on one rank, against SciPy's and PETSc's."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from problems import box, box_arrays, hold, hooke, mesh_from, on_plane, solve, vector_space
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre import _effort
from dolfinx_cre._mesh.cells import Cells
from dolfinx_cre._mesh.dissection import dissect
from dolfinx_cre._mesh.dofmap import create_node_dofmap
from dolfinx_cre._solvers import multifrontal
from dolfinx_cre._solvers.multifrontal import Cholesky, Elimination
from dolfinx_cre._solvers.substructures import Factors

pytestmark = pytest.mark.serial


def ordered(mesh, nodes, m):
    cells = np.flatnonzero((nodes >= 0).any(axis=1))
    parts = dissect(mesh, create_node_dofmap(mesh, 1).list, cells, nodes.shape[1] * m)
    return Elimination(parts, nodes, nodes.max() + 1)


@pytest.mark.parametrize(
    ("cell_type", "n", "degree", "m", "share"),
    [
        ("triangle", 1, 1, 1, 1),
        ("triangle", 24, 2, 2, 1),
        ("quadrilateral", 12, 1, 2, 0.1),
        ("tetrahedron", 5, 2, 3, 0.6),
        ("hexahedron", 3, 3, 3, 1),
    ],
)
def test_it_solves_the_sum_of_any_cell_matrices(cell_type, n, degree, m, share):
    """Only a share of the nodes take part, and some of their dofs are held."""
    rng, mesh = np.random.default_rng(0), Cells(box(cell_type, n, jitter=0.2, shuffle=True))
    dofmap = create_node_dofmap(mesh, degree)
    is_kept = rng.random(dofmap.size) <= share
    nodes = np.where(is_kept, np.cumsum(is_kept) - 1, -1)[dofmap.list]
    held, size = rng.random((is_kept.sum(), m)) < 0.1, nodes.shape[1] * m
    factors = rng.normal(size=(len(nodes), size, 2 * size))
    matrices = factors @ factors.swapaxes(1, 2)
    dofs = nodes[:, None] * m + np.arange(m)[:, None]
    by_component = matrices.reshape(len(nodes), m, -1, m, nodes.shape[1]).swapaxes(2, 3)
    found = Cholesky(ordered(mesh, nodes, m), held, lambda c: (by_component[c], dofs[c]), size)

    flat = dofs.reshape(len(nodes), -1)
    rows, columns = np.broadcast_arrays(flat[:, :, None], flat[:, None])
    is_cut = (held.take(rows) | held.take(columns)) & (rows != columns)
    kept = (rows >= 0) & (columns >= 0) & ~is_cut
    matrix = scipy.sparse.csc_array((matrices[kept], (rows[kept], columns[kept])))
    forces = rng.normal(size=held.shape)
    expected = scipy.sparse.linalg.spsolve(matrix, forces.ravel())
    assert found.is_definite
    assert np.allclose(found.solve(forces).ravel(), expected, rtol=1e-9, atol=1e-14)
    assert not Cholesky(
        ordered(mesh, nodes, m), held, lambda c: (-by_component[c], dofs[c]), size
    ).is_definite


def rolled_up(x):
    radius = 1 + x[:, 0] + 0.05 * x[:, 1]
    return radius[:, None] * np.column_stack([np.cos(15 * x[:, 0]), np.sin(15 * x[:, 0])])


@pytest.mark.parametrize(
    ("move", "most"),
    [
        (lambda x: x, 1),
        (lambda x: 1e6 + x * [100, 1] @ [[0.6, 0.8], [-0.8, 0.6]], 1),
        (lambda x: x**4, 1.3),
        (rolled_up, 1.5),
    ],
)
def test_the_fill_is_that_of_a_nested_dissection(move, most):
    """George's ordering of an n × n grid gives at most 7.75 n² log₂ n entries; a band has n³."""
    n, (points, cells) = 128, box_arrays("triangle", 128)
    mesh = Cells(mesh_from(move(points), cells))
    fronts = ordered(mesh, create_node_dofmap(mesh, 1).list, 4).fronts
    widths, pivots = np.diff(fronts.starts), np.diff(fronts.pivots)
    assert (pivots * (widths - (pivots - 1) / 2)).sum() < most * 0.7 * 7.75 * n**2 * np.log2(n)


@pytest.fixture(scope="module")
def sheet():
    points, cells = box_arrays("tetrahedron", 3)
    V = vector_space(mesh_from(points * [1, 1, 0.02], cells), 2)
    u, v = TrialFunction(V), TestFunction(V)
    return solve(inner(hooke(V.mesh)(u), grad(v)) * dx, -v[2] * dx, [hold(V, on_plane(0, 0))])


def bracket(case):
    result = cre.estimate(*case, bracket=np.inf, tolerance=1e-3)
    assert result.guaranteed and not any("stopped early" in note for note in result.notes)
    return result.lower_bound, result.error


def test_petsc_gives_the_same_bracket_and_takes_over_at_a_negative_pivot(sheet, monkeypatch):
    own = bracket(sheet)
    with monkeypatch.context() as patch:
        patch.setattr(_effort, "MOST_RANKS_FOR_OWN_CHOLESKY", 0)
        by_petsc = bracket(sheet)
    assert own == pytest.approx(by_petsc, rel=1e-3)
    monkeypatch.setattr(multifrontal, "_factorise", lambda *_: False)
    assert bracket(sheet) == pytest.approx(by_petsc, rel=1e-3)


@pytest.mark.parametrize("damage", [1, np.inf])
def test_factors_in_single_precision_serve_or_are_replaced(sheet, damage, monkeypatch):
    exact, solve_with, used = bracket(sheet), Factors.solve, []

    def watched(factors, forces):
        used.append(factors.is_rounded)
        with np.errstate(invalid="ignore"):
            return solve_with(factors, forces) * (damage if factors.is_rounded else 1)

    monkeypatch.setattr(multifrontal, "_ROUNDED_FROM", 0)
    monkeypatch.setattr(Factors, "solve", watched)
    assert bracket(sheet) == pytest.approx(exact, rel=1e-3)
    assert any(used)
