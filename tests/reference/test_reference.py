import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import panel
import pytest
import ufl
from dolfinx import fem, mesh
from problems import mesh_from, partitioner, reference_case, solve

from dolfinx_cre import reference_error
from dolfinx_cre._errors import CREError
from dolfinx_cre._mesh.cells import Cells
from dolfinx_cre._problem.supports import read_supports
from dolfinx_cre._reference.subdivision import Subdivision

COMM = MPI.COMM_WORLD
REFERENCE = Path(__file__).parents[1] / "data"
GHOST_MODES = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]


def facets_at(msh, axis, position):
    dim = msh.topology.dim - 1
    facets = mesh.locate_entities(msh, dim, lambda x: np.isclose(x[axis], position))
    msh.topology.create_connectivity(dim, dim + 1)
    return facets


def hold(V, axis, position):
    facets = facets_at(V.mesh, axis, position)
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(np.zeros(V.value_shape), dofs, V)


def total(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def unit_box(cell, n, **options):
    cell_type = getattr(mesh.CellType, cell)
    options["partitioner"] = partitioner(options.get("ghost_mode", mesh.GhostMode.shared_facet))
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(COMM, n, n, cell_type, **options)
    return mesh.create_unit_cube(COMM, n, n, n, cell_type, **options)


def diffusion(msh, dx=ufl.dx):
    """-Δu = 2, whose solutions are parabolas in x."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, 2 * v * dx


def interpolated_parabola(V):
    """On a uniform grid the error of this interpolant is h/√3."""
    uh = fem.Function(V)
    uh.interpolate(lambda x: x[0] * (2 - x[0]))
    return uh


@pytest.mark.parametrize("name", ["plate", "lug_slivers"])
def test_is_just_below_the_independent_quartic_solution(name):
    expected = json.loads((REFERENCE / "values.json").read_text())[name]["error_at_least"]
    assert 0.998 * expected < reference_error(*reference_case(name)).error < expected


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize(("n", "refinements"), [(1, 0), (3, 0), (2, 1)])
def test_is_exact_when_the_richer_space_holds_the_solution(cell, n, refinements):
    V, a, L = diffusion(unit_box(cell, n))
    uh = interpolated_parabola(V)
    before = uh.x.array.copy()
    reference = reference_error(a, L, uh, [hold(V, 0, 0)], extra_degree=1, refinements=refinements)
    assert reference.error == pytest.approx(1 / (n * np.sqrt(3)), rel=1e-8)
    cells = V.mesh.topology.index_map(V.mesh.topology.dim).size_global
    assert reference.indicators.function_space.mesh is V.mesh
    # Two of a cube's six tetrahedra have half the squared error of the others.
    shares = [0.6, 1.2] if cell == "tetrahedron" else [1]
    found = cells * (reference.indicators.x.array / reference.error) ** 2
    assert np.isclose(found[:, None], shares).any(axis=1).all()
    assert np.array_equal(uh.x.array, before)


def test_refinement_alone_halves_the_remaining_error():
    V, a, L = diffusion(unit_box("quadrilateral", 3))
    problem = a, L, interpolated_parabola(V), [hold(V, 0, 0)]
    error = reference_error(*problem, extra_degree=0, refinements=2).error
    assert error**2 == pytest.approx((1 / 3**2 - 1 / 12**2) / 3)


def test_other_spellings_give_the_same_error():
    msh = unit_box("quadrilateral", 3)
    V, a, L = diffusion(msh)
    uh, bcs = interpolated_parabola(V), [hold(V, 0, 0)]
    energy = (ufl.dot(ufl.grad(uh), ufl.grad(uh)) / 2 - 2 * uh) * ufl.dx
    one_point = diffusion(msh, ufl.dx(degree=1))[1:]
    one_point = [
        ufl.replace(f, dict(zip(f.arguments(), a.arguments(), strict=False))) for f in one_point
    ]
    for forms in [(-a, -L), (ufl.action(a, uh) - L, 0), (energy, 0), one_point]:
        error = reference_error(*forms, uh, bcs, extra_degree=1).error
        assert error == pytest.approx(1 / (3 * np.sqrt(3)))


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("refinements", [0, 1])
def test_cell_by_cell_with_two_materials_and_robin_and_mass_terms(ghost_mode, refinements):
    msh = unit_box("triangle", 4, ghost_mode=ghost_mode)
    V, cellwise = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(msh, ("DG", 0))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    stiff = mesh.locate_entities(msh, 2, lambda x: x[0] > 0.49)
    dx = ufl.dx(domain=msh, subdomain_data=mesh.meshtags(msh, 2, stiff, 7))
    ds = ufl.ds(domain=msh, subdomain_data=mesh.meshtags(msh, 1, facets_at(msh, 0, 1), 0))
    k, spring = fem.Function(cellwise), fem.Constant(msh, 3.0)
    k.interpolate(lambda x: 1 + 4 * (x[0] > 0.5))

    def form(u, v, w=1):
        inside = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * w * dx + u * v * w * dx(7)
        return inside + spring * u * v * w * ds(0)

    exact = fem.Function(fem.functionspace(msh, ("Lagrange", 2)))
    exact.interpolate(lambda x: np.abs(x[0] - 0.5) * x[1] + x[0] ** 2)
    L = form(exact + x[0] * x[1], v)
    problem = solve(form(u, v), L, [])
    e = exact + x[0] * x[1] - problem[2]
    expected = fem.assemble_vector(fem.form(form(e, e, ufl.TestFunction(cellwise))))
    expected.scatter_forward()
    reference = reference_error(*problem, extra_degree=1, refinements=refinements)
    assert np.allclose(reference.indicators.x.array**2, expected.array, rtol=1e-7, atol=0)


@pytest.mark.parametrize("refinements", [0, 1])
def test_a_support_on_interior_facets(refinements):
    V, a, L = diffusion(unit_box("triangle", 4))
    uh = fem.Function(V)
    uh.interpolate(lambda x: 0.25 - np.minimum(x[0], 1 - x[0]) ** 2)
    reference = reference_error(
        a, L, uh, [hold(V, 0, 0.5)], extra_degree=1, refinements=refinements
    )
    assert reference.error == pytest.approx(1 / (4 * np.sqrt(3)))


def test_a_facet_across_a_clamped_corner_is_free():
    V = diffusion(unit_box("triangle", 3))[0]
    V.mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    cells = Cells(V.mesh)
    held = read_supports(cells, V, [fem.dirichletbc(0.0, dofs, V)], None).held[cells.owned]
    assert COMM.allreduce(held.sum()) == 4 * 3


def test_a_floating_body_approaches_the_exact_error_from_below():
    problem = panel.solve_panel(*panel.create_panel(4))
    exact = panel.true_error(problem[0], problem[2])
    gaps = [exact**2 - reference_error(*problem, refinements=n).error ** 2 for n in (0, 1)]
    assert 0 < gaps[0] < 0.25 * exact**2
    assert gaps[1] / gaps[0] == pytest.approx(4**-panel.EXPONENT, rel=0.02)


def test_the_soft_mode_of_a_slender_beam_is_not_taken_for_a_rigid_one():
    length = 200
    V = fem.functionspace(
        mesh.create_rectangle(COMM, [[0, 0], [length, 1]], [length, 1]), ("P", 1, (2,))
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    error = reference_error(a, v[1] * ufl.dx, fem.Function(V), [hold(V, 0, 0)]).error
    # Beam theory gives q²L⁵ / (20 EI) for a cantilever, here with E = 1 and I = 1/12.
    assert error**2 == pytest.approx(length**5 * 12 / 20, rel=1e-3)


def test_a_floating_body_beside_a_held_one():
    square = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
    points = np.vstack([square, square + np.array([2, 0])])
    V, a, _ = diffusion(mesh_from(points, np.arange(8).reshape(2, 4), "quadrilateral"))
    exact = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 2)))
    exact.interpolate(lambda x: x[0] ** 2)
    problem = a, ufl.action(a, exact), fem.Function(V), [hold(V, 0, 0)]
    assert reference_error(*problem, extra_degree=1).error ** 2 == pytest.approx(4 / 3 + 76 / 3)


def test_curved_cells_are_subdivided_exactly():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    coarse = mesh_from(points, np.arange(6)[None], "triangle", degree=2)
    fine = Subdivision(coarse).msh
    # A parabolic segment has two thirds of the area of its bounding rectangle.
    assert total(1 * ufl.dx(fine)) == pytest.approx(1 / 2 + 2 / 3 * 0.2)
    assert fine.topology.index_map(2).size_global == 4


def test_refusals():
    V, a, L = diffusion(unit_box("triangle", 3))
    uh, bcs = interpolated_parabola(V), [hold(V, 0, 0)]
    v, u = a.arguments()
    other = fem.functionspace(V.mesh, ("Lagrange", 2))
    broken = uh.copy()
    broken.x.array[: 1 if COMM.rank == 0 else 0] = np.nan
    pin = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9), V)
    for arguments, message in [
        ((fem.form(a), L, uh, bcs), "must be UFL forms"),
        ((L, a, uh, bcs), "bilinear form a and then"),
        ((a, L, uh.x, bcs), "must be the solution"),
        ((a, L, fem.Function(other), bcs), "different spaces"),
        ((a, L, broken, bcs), "NaN"),
        ((a, L, uh, [0.0]), "must hold DirichletBC"),
        ((a, L, uh, [hold(other, 0, 0)]), "different function spaces"),
        ((a, L, uh, [pin]), "not in balance"),
        ((uh**2 * v * ufl.dx, 0, uh, bcs), "not linear"),
        ((a + u.dx(0) * v * ufl.dx, L, uh, bcs), "not symmetric"),
    ]:
        with pytest.raises(CREError, match=message):
            reference_error(*arguments, extra_degree=1)
    with pytest.raises(CREError, match="not both 0"):
        reference_error(a, L, uh, bcs, extra_degree=0)
    with pytest.raises(CREError, match="dS integral with no tag"):
        reference_error(a, L + ufl.avg(v) * ufl.dS, uh, bcs, refinements=1)
