"""A uh that solves another problem than the given one, or a mesh that ruins the local problems."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
import ufl
from dolfinx import fem
from problems import (
    ESTIMATORS,
    box,
    box_arrays,
    hold,
    hooke,
    linear_problem,
    mesh_from,
    on_plane,
    solve,
    tagged_ds,
    tags_of,
    vector_space,
)
from ufl import dot, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre._certify import lower_bound


def assert_voided(case, place):
    with pytest.warns(cre.CREWarning, match=f"at {place}.*periodic or multi-point constraints"):
        results = cre.estimate(*case), cre.bound_output(case[1], *case)
    for result in results:
        assert not result.guaranteed
        assert any("Not guaranteed: uh seems to solve another" in note for note in result.notes)


@pytest.mark.serial
@pytest.mark.parametrize(("inclusion", "noise"), [(4, 0), (4, 1e-5), (1e8, 0)])
def test_periodic_cell(inclusion, noise):
    msh, n = box("triangle", 8, comm=MPI.COMM_SELF), 16
    V, young = vector_space(msh, 2), fem.Function(fem.functionspace(msh, ("DG", 0)))
    young.interpolate(lambda x: np.where((abs(x[:2] - 0.5) < 0.25).all(axis=0), inclusion, 1))
    u, v, stress = ufl.TrialFunction(V), ufl.TestFunction(V), hooke(msh)
    a, L = young * inner(stress(u), grad(v)) * dx, -young * stress(v)[0, 0] * dx
    corner = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    i, j = (np.rint(V.tabulate_dof_coordinates()[:, :2] * n).astype(int) % n).T
    tied = scipy.sparse.csr_array((np.ones(len(i)), (np.arange(len(i)), i + n * j)))[:, 1:]
    tied = scipy.sparse.kron(tied, np.eye(2), format="csr")
    matrix = tied.T @ fem.assemble_matrix(fem.form(a)).to_scipy() @ tied
    load = fem.assemble_vector(fem.form(L))
    uh = fem.Function(V)
    uh.x.array[:] = tied @ scipy.sparse.linalg.spsolve(matrix.tocsc(), tied.T @ load.array)
    uh.x.array[:] *= 1 + noise * np.random.default_rng(0).normal(size=len(uh.x.array))
    assert_voided((a, L, uh, [fem.dirichletbc(np.zeros(2), corner, V)]), r"\([01], ")


def cantilever(degree=1):
    msh = box("triangle", 12)
    V = vector_space(msh, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return inner(hooke(msh)(u), grad(v)) * dx, v[1] * dx, [hold(V, on_plane(0, 0))], u, v


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("added", ["springs", "weak springs", "interface load"])
def test_terms_added_outside_the_forms(added, degree):
    a, L, bcs, u, v = cantilever(degree)
    msh = v.ufl_function_space().mesh
    if added == "interface load":
        dS = ufl.dS(1, subdomain_data=tags_of(msh, 1, on_plane(0, 0.5)))
        uh = solve(a, L + ufl.avg(v[0]) * dS, bcs).uh
        return assert_voided((a, L, uh, bcs), r"\(0.5, ")
    stiffness = fem.Constant(msh, 1.0 if added == "springs" else 1e-4)
    uh = solve(a + stiffness * dot(u, v) * tagged_ds(msh, on_plane(0, 1)), L, bcs).uh
    assert_voided((a, L, uh, bcs), r"\(1, ")


@pytest.mark.filterwarnings("ignore::dolfinx_cre.CREWarning")
@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "sor", "bjacobi", "gamg"])
@pytest.mark.parametrize("iterations", [0, 1, 5, 40])
def test_an_unconverged_solution_keeps_its_guarantee(preconditioner, iterations):
    a, _, bcs, _, v = cantilever()
    L = v[1] * tagged_ds(v.ufl_function_space().mesh, on_plane(0, 1))
    options = {"ksp_type": "cg", "pc_type": preconditioner, "ksp_max_it": max(iterations, 1)}
    case = solve(a, L, bcs, options | {"ksp_error_if_not_converged": False})
    bcs[0].set(case.uh.x.array)
    case.uh.x.array[:] *= iterations > 0
    assert cre.estimate(*case).guaranteed


def chequer(cell_type, degree, held):
    """Two blocks that meet in a vertex, or along an edge."""
    points, cells = box_arrays(cell_type, 4)
    centres = points[cells].mean(axis=1)
    used, kept = np.unique(
        cells[(centres[:, 0] < 0.5) == (centres[:, 1] < 0.5)], return_inverse=True
    )
    msh = mesh_from(points[used], kept.reshape(-1, cells.shape[1]))
    V = fem.functionspace(msh, ("P", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = (1 - ufl.SpatialCoordinate(msh)[0]) * v * dx
    return solve(dot(grad(u), grad(v)) * dx, L, [hold(V, on_plane(1, y)) for y in held])


@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", 1), ("tetrahedron", 2)])
def test_parts_that_touch_in_a_vertex_or_an_edge(cell_type, degree):
    defect = r"touch only in a vertex or along an edge, as at \(0.5, 0.5"
    with pytest.warns(cre.CREWarning, match=defect) as caught:
        cre.estimate(*chequer(cell_type, degree, (0, 1)))
    assert not any("solver" in str(warning.message) for warning in caught)
    with pytest.raises(cre.CREError, match=f"{defect}.*can move freely"):
        cre.estimate(*chequer(cell_type, degree, (0,)))


def flat_cells(jitter):
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 3), -1).reshape(-1, 3)
    x += jitter * np.random.default_rng(0).uniform(-1, 1, x.shape) * ((x > 0) & (x < 1))
    cells = scipy.spatial.Delaunay(x).simplices.astype(np.int64)
    msh = mesh_from(x, cells[abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) > 1e-14])
    V = vector_space(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return solve(inner(hooke(msh)(u), grad(v)) * dx, -v[2] * dx, [hold(V, on_plane(0, 0))])


@pytest.mark.serial
@pytest.mark.parametrize("jitter", [2e-5, 1e-9])
@pytest.mark.parametrize("method", ESTIMATORS)
def test_flat_cells_give_a_fair_number_or_are_named(method, jitter):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cre.CREWarning)
        try:
            result = ESTIMATORS[method](*flat_cells(jitter))
        except cre.CREError as error:
            assert "The worst cells are at (0." in str(error)
            return
    assert result.lower_bound <= result.error < 1e12
    assert result.error < 1e3 or any("The worst cells are at (0." in x for x in result.notes)


def test_a_lower_bound_above_the_upper_one_is_refused(monkeypatch):
    a, L, bcs, _, _ = cantilever()
    monkeypatch.setattr(lower_bound.ErrorField, "bound", lambda *_: 1e3)
    with pytest.raises(cre.CREError, match=r"lower bound 1000 is above θ.*worst cells are at \("):
        _ = cre.estimate(*solve(a, L, bcs)).lower_bound


def test_the_second_derivative_of_a_quadratic_energy():
    a, L, bcs, _, _ = cantilever()
    case = solve(a, L, bcs)
    energy = 0.5 * ufl.action(ufl.action(a, case.uh), case.uh)
    hessian = ufl.derivative(ufl.derivative(energy, case.uh), case.uh)
    assert cre.estimate(hessian, *case[1:]).error == pytest.approx(cre.estimate(*case).error)


def test_a_problem_object_alone():
    a, L, bcs, _, _ = cantilever()
    problem = linear_problem(a, L, bcs)
    for call in (cre.estimate, cre.EET, cre.SPET, lambda x: cre.bound_output(L, x)):
        with pytest.raises(cre.CREError, match="LinearProblem, which keeps no UFL form"):
            call(problem)


def test_a_clamp_that_ends_inside_cells():
    a, L, _, u, _ = cantilever(2)
    V = u.ufl_function_space()
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.3), V)]
    with pytest.raises(cre.CREError, match=r"ends inside the cell.*locate_dofs_topological"):
        cre.estimate(*solve(a, L, bcs))


def test_a_non_linear_output_is_not_blamed_on_the_problem():
    a, L, bcs, _, v = cantilever()
    with pytest.raises(cre.CREError, match=r"^Q is non-linear in the term [^_]*$"):
        cre.bound_output(ufl.sqrt(inner(grad(v), grad(v))) * dx, *solve(a, L, bcs))


def test_a_macro_element_is_refused():
    a, _, bcs, _, v = cantilever()
    load = fem.Function(fem.functionspace(v.ufl_function_space().mesh, ("iso", 1)))
    with pytest.raises(cre.CREError, match="not one polynomial on each cell"):
        cre.estimate(a, load * v[0] * dx, fem.Function(v.ufl_function_space()), bcs)


def test_strict_says_that_it_ignores_the_backend():
    a, L, bcs, _, _ = cantilever()
    result = cre.EET(*solve(a, L, bcs), strict=True, backend="ufl").estimate()
    assert any('backend="ufl" has no effect' in note for note in result.notes)
