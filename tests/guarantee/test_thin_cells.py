"""Plates and shells of thin cells, whose small stresses across the wall must stay small."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from problems import (
    box_arrays,
    hold,
    hooke,
    integrate,
    manufactured,
    mesh_from,
    on_plane,
    smooth_field,
    solve,
    vector_space,
)
from ufl import dx, grad, inner

import dolfinx_cre as cre

serial = pytest.mark.serial


def wall(cell_type, counts, thickness, order=1):
    """Flat; or in second order, an arc of radius 1. Its layers lie along y."""
    kind, meshes = getattr(dolfinx.mesh.CellType, cell_type), dolfinx.mesh
    create = meshes.create_unit_square if len(counts) == 2 else meshes.create_unit_cube
    element = basix.ufl.element("Lagrange", cell_type, order)
    space = dolfinx.fem.functionspace(create(MPI.COMM_SELF, *counts, kind), element)
    x = space.tabulate_dof_coordinates()[:, : len(counts)].round(14)
    x[:, 1] *= thickness
    if order == 2:
        x[:, :2] = (1 + x[:, 1:2]) * np.column_stack([np.sin(x[:, 0]), np.cos(x[:, 0])])
    return mesh_from(x, space.dofmap.list.astype(np.int64), cell_type, degree=order)


def sagging(msh, degree):
    V = vector_space(msh, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(hooke(msh)(u), grad(v)) * dx(degree=2 * degree + 4)
    return solve(a, -v[1] * dx, [hold(V, on_plane(0, 0))])


@pytest.mark.parametrize(
    ("cell_type", "counts", "thickness", "order", "ratio"),
    [
        ("quadrilateral", (12, 3), 0.0025, 2, 1.1),
        pytest.param("quadrilateral", (12, 3), 0.0025, 1, 1.1, marks=serial),
        pytest.param("tetrahedron", (6, 1, 4), 0.02, 2, 1.25, marks=serial),
        pytest.param("hexahedron", (5, 1, 3), 0.002, 1, 1.25, marks=serial),
        ("triangle", (12, 3), 0.025, 2, 1.1),
    ],
)
def test_the_bracket_of_a_wall_in_bending(cell_type, counts, thickness, order, ratio):
    msh = wall(cell_type, counts, thickness, order)
    case = sagging(msh, 2)
    closer = sagging(msh, 4).uh - case.uh
    floor = np.sqrt(integrate(inner(hooke(msh)(closer), grad(closer)) * dx(degree=12)))
    result = cre.estimate(*case)
    assert result.guaranteed
    assert floor <= result.error <= ratio * result.lower_bound
    assert result.lower_bound < 1.15 * floor
    assert max(vars(cre.check_admissibility(result.stress, *case)).values()) < 1e-7


@serial
@pytest.mark.parametrize("sides", [(1, 0.004, 0.004), (1, 1, 0.01)])
def test_loads_that_vary_on_needles_and_flakes(sides):
    points, cells = box_arrays("tetrahedron", 2)
    msh = mesh_from(points * sides, cells)
    case, error = manufactured(vector_space(msh), hooke(msh), smooth_field(msh), degree=16)
    result = cre.estimate(*case)
    assert result.guaranteed
    assert result.lower_bound <= error <= result.error <= 1.25 * error
