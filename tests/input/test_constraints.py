"""Solutions from dolfinx_mpc are recognised by their space, and refused on every rank."""

import gc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import ESTIMATORS, hold, on_plane, solve

import dolfinx_cre as cre

dolfinx_mpc = pytest.importorskip("dolfinx_mpc")

CALLS = {
    **ESTIMATORS,
    "bound_output": lambda *case: cre.bound_output(case[1], *case),
    "hot_spots": cre.hot_spots,
    "reference_error": cre.reference_error,
}


def forms(space):
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    return (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, x[0] * v * ufl.dx


def periodic(rows, is_held):
    space = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 12, rows), ("Lagrange", 1))
    bcs = [hold(space, on_plane(1, 0))] * is_held
    constraint = dolfinx_mpc.MultiPointConstraint(space)
    constraint.create_periodic_constraint_geometrical(
        space, on_plane(0, 1), lambda x: x - [[1], [0], [0]], bcs
    )
    constraint.finalize()
    a, L = forms(space)
    return (a, L, dolfinx_mpc.LinearProblem(a, L, constraint, bcs=bcs).solve(), bcs), constraint


@pytest.mark.parametrize(("rows", "is_held"), [(1, False), (8, True), (12, False)])
def test_a_periodic_solution_is_refused_after_its_constraint_has_gone(rows, is_held):
    case = periodic(rows, is_held)[0]
    gc.collect()
    for call in CALLS.values():
        with pytest.raises(cre.CREError, match="MultiPointConstraint"):
            call(*case)


def test_so_is_one_whose_forms_are_on_the_constraints_own_space():
    (_, _, uh, _), constraint = periodic(1, False)
    with pytest.raises(cre.CREError, match="MultiPointConstraint"):
        cre.estimate(*forms(constraint.function_space), uh, [])


def test_equal_and_cloned_spaces_are_no_constraints():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    space = fem.functionspace(msh, ("Lagrange", 1))
    case = solve(*forms(space), [hold(space, on_plane(1, 0))])
    for other in (space.clone(), fem.functionspace(msh, ("Lagrange", 1))):
        result = cre.estimate(*forms(other), *case[2:])
        assert result.guaranteed and np.isclose(result.error, cre.estimate(*case).error)
