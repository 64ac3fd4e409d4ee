"""Brackets that used to be wide, and what is said of those that stay so."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import box, box_arrays, hold, hooke, mesh_from, on_plane, sagging, solve, vector_space
from ufl import dot, ds, dx, grad, inner

import dolfinx_cre as cre
from dolfinx_cre import _effort

FAR_APART = "guaranteed, but the upper and lower bounds are far apart"


def stretched_quadrilaterals():
    msh = box("quadrilateral", 6, jitter=0.25, shuffle=True)
    msh.geometry.x[:, 0] *= 20
    return sagging(msh, degree=2)


def curved_wall():
    points, cells = box_arrays("quadrilateral", 4, 2)
    radius, angle = 1 + 0.04 * points[:, 1], np.pi / 2 * points[:, 0]
    points = np.column_stack([radius * np.sin(angle), radius * np.cos(angle)])
    return sagging(mesh_from(points, cells, "quadrilateral", degree=2), degree=2)


def tapered_hexahedra():
    msh = box("hexahedron", 3, jitter=0.25, seed=2)
    msh.geometry.x[:, 2] *= 0.15
    return sagging(msh)


@pytest.mark.parametrize("create", [stretched_quadrilaterals, curved_wall, tapered_hexahedra])
def test_cells_far_from_affine_are_optimised_as_they_are(create):
    case = create()
    result = cre.estimate(*case)
    assert result.guaranteed, result.notes
    assert cre.reference_error(*case, extra_degree=3).error <= result.error
    assert result.error <= 1.3 * result.lower_bound
    assert max(vars(cre.check_admissibility(result.stress, *case)).values()) < 1e-8
    assert FAR_APART not in str(result)


def heat(msh, conductivity=1.0, source=None, degree=2):
    V = fem.functionspace(msh, ("P", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = conductivity * dot(grad(u), grad(v)) * dx
    L = (conductivity if source is None else source) * v * dx(degree=100 if degree == 1 else 2)
    return solve(a, L, [hold(V, on_plane(0, 0))])


def checkerboard():
    msh = box("triangle", 8)
    k = fem.Function(fem.functionspace(msh, ("DG", 0)))
    k.interpolate(lambda x: np.where((x[0] - 0.5) * (x[1] - 0.5) > 0, 100.0, 1.0))
    return heat(msh, k)


def ripples():
    msh = box("triangle", 2)
    return heat(msh, source=ufl.sin(200 * ufl.SpatialCoordinate(msh)[0]), degree=1)


def laminate():
    msh = box("triangle", 2)
    return heat(msh, 1.01 + ufl.sin(200 * ufl.SpatialCoordinate(msh)[0]), 1.0, degree=1)


def short_step():
    V = fem.functionspace(box("triangle", 4), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return solve((dot(grad(u), grad(v)) + 1e8 * u * v) * dx + 1e4 * u * v * ds, 1e8 * v * dx, [])


@pytest.mark.parametrize(
    ("create", "cause"),
    [
        (checkerboard, "the solution is singular"),
        (ripples, "the load or the stress of uh varies"),
        (laminate, "the material varies"),
        (short_step, "boundary layer"),
        (stretched_quadrilaterals, "both thin and bent"),
    ],
)
def test_a_wide_bracket_names_its_cause(create, cause, monkeypatch):
    monkeypatch.setattr(_effort, "_NOTABLY_BENT", np.inf)
    monkeypatch.setattr(_effort, "_FAR_FROM_AFFINE", np.inf)
    result = cre.estimate(*create())
    assert result.error > 1.5 * result.lower_bound
    assert str(result).splitlines()[0].endswith(FAR_APART)
    (note,) = (note for note in result.notes if "chiefly because" in note)
    assert cause in note
    if create is checkerboard:
        place = [float(x) for x in note.split("(")[1].split(")")[0].split(",")]
        assert np.abs(np.subtract(place, 0.5)).max() < 1 / 8


def test_a_rigid_motion_gets_no_zone_and_no_complaint():
    msh = box("triangle", 6, jitter=0.2)
    V = vector_space(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [hold(V, on_plane(0, 0), i, 0.05) for i in range(2)]
    case = solve(inner(hooke(msh)(u), grad(v)) * dx, fem.Constant(msh, 0.0) * v[0] * dx, bcs)
    result = cre.estimate(*case, bracket=1.05)
    assert result.guaranteed and result.error < 1e-13
    assert result.tractions.degree == 1
    assert not any("chiefly" in note or "did not narrow" in note for note in result.notes)
