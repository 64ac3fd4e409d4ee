"""The stored Korn–Poincaré constants are upper bounds, and not wasteful ones."""

from mpi4py import MPI

import korn
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from problems import mesh_from

from dolfinx_cre._certify.korn import CONSTANTS
from dolfinx_cre._mesh.reference import simplex_children

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("key", CONSTANTS)
def test_constants_are_the_derived_ones_rounded_up(key):
    for stored, derived in zip(CONSTANTS[key], korn.derive(*key), strict=True):
        assert derived < stored < derived + 2e-3


@pytest.mark.parametrize("dim", [2, 3])
def test_children_are_congruent_to_the_simplex(dim):
    children = simplex_children(dim) @ np.tril(np.ones((dim + 1, dim)), -1)
    steps = 2 * np.diff(children, axis=1)
    assert len(children) == 2**dim
    assert np.allclose(steps @ steps.swapaxes(1, 2), np.eye(dim))


@pytest.mark.parametrize(("dim", "components"), CONSTANTS)
def test_polynomials_nearly_attain_the_constants(dim, components):
    kuhn = np.tril(np.ones((dim + 1, dim)), -1)
    msh = mesh_from(kuhn, np.arange(dim + 1)[None], comm=MPI.COMM_SELF)
    space = fem.functionspace(msh, ("Lagrange", 4, (components,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    strain = ufl.grad if components == 1 else lambda w: ufl.sym(ufl.grad(w))

    def dense(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()

    energy = dense(ufl.inner(strain(u), strain(v)) * ufl.dx)
    mass, surface = dense(ufl.inner(u, v) * ufl.dx), dense(ufl.inner(u, v) * ufl.ds)
    values, vectors = np.linalg.eigh(energy)
    rigid, straining = vectors[:, values < 1e-10], vectors[:, values > 1e-10]
    x = space.tabulate_dof_coordinates()[:, :dim]
    linear = np.kron(np.column_stack([x, np.ones(len(x))]), np.eye(components))

    def attained(gram, removed):
        left = gram - gram @ removed @ np.linalg.solve(removed.T @ gram @ removed, removed.T @ gram)
        pencil = straining.T @ left @ straining, straining.T @ energy @ straining
        return np.sqrt(scipy.linalg.eigvalsh(*pencil)[-1])

    constants = CONSTANTS[dim, components]
    assert 0.6 < attained(mass, linear) / constants.body < 1
    assert 0.3 < attained(mass + surface, rigid) / constants.rigid < 1
