"""The package's factorisation on any number of ranks, and the choice of what to factorise."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from problems import box, sagging

from dolfinx_cre import _effort
from dolfinx_cre._mesh.cells import Cells
from dolfinx_cre._mesh.dofmap import create_node_dofmap
from dolfinx_cre._problem.arguments import check_arguments
from dolfinx_cre._problem.reading import read_problem
from dolfinx_cre._solvers.substructures import Factors, Substructures


@pytest.mark.parametrize(
    ("cell_type", "n", "degree", "m", "share"),
    [("tetrahedron", 3, 2, 3, 1), ("triangle", 1, 2, 1, 1), ("quadrilateral", 9, 1, 2, 0.3)],
)
def test_it_solves_the_sum_of_all_ranks_matrices(cell_type, n, degree, m, share):
    """SciPy solves the gathered matrix. Only a share of the nodes take part, and some are held."""
    mesh = Cells(box(cell_type, n, jitter=0.2, shuffle=True))
    dofmap, comm, rng = create_node_dofmap(mesh, degree), mesh.comm, np.random.default_rng(0)
    is_chosen, held = (
        rng.random(dofmap.num_global) <= share,
        rng.random((dofmap.num_global, m)) < 0.1,
    )
    forces, size = rng.normal(size=held.shape), dofmap.list.shape[1] * m
    roots = np.random.default_rng(comm.rank).normal(size=(mesh.num_owned, size, 2 * size))
    matrices, numbers = roots @ roots.swapaxes(1, 2), dofmap.global_index

    def dofs_of(nodes, renumbering):
        dofs = renumbering[nodes, None] * m + np.arange(m)
        return np.where(is_chosen[numbers[nodes], None], dofs, -1).reshape(len(nodes), size)

    def with_dofs(cells):
        dofs = dofs_of(dofmap.list[cells], np.arange(dofmap.size))
        return matrices[cells, None, None], dofs[:, None]

    owned = numbers[: dofmap.num_owned]
    order = Substructures(mesh, create_node_dofmap(mesh, 1).list, dofmap, is_chosen[owned], m)
    found = Factors(order, held[numbers], with_dofs, size)
    mine = owned[is_chosen[owned]]

    flat = np.concatenate(comm.allgather(dofs_of(dofmap.list[mesh.owned], numbers)))
    rows, columns = np.broadcast_arrays(flat[:, :, None], flat[:, None])
    kept = (
        (rows >= 0) & (columns >= 0) & ~((held.take(rows) | held.take(columns)) & (rows != columns))
    )
    entries = np.concatenate(comm.allgather(matrices))[kept], (rows[kept], columns[kept])
    matrix = scipy.sparse.csc_array(entries, shape=(held.size,) * 2)
    matrix += scipy.sparse.diags_array(1.0 * ~is_chosen.repeat(m))
    expected = scipy.sparse.linalg.spsolve(matrix.tocsc(), forces.ravel()).reshape(held.shape)
    assert found.is_definite
    assert np.allclose(found.solve(forces[mine]), expected[mine], rtol=1e-9, atol=1e-14)
    matrices *= -1
    assert not Factors(order, held[numbers], with_dofs, size).is_definite


@pytest.mark.serial
def test_a_thin_wall_is_factorised_and_a_stretched_solid_is_not():
    def share_factorised(msh):
        return _effort.cells_to_factorise(
            read_problem(check_arguments(*sagging(msh), None)).model, 1
        ).mean()

    solid, wall = box("tetrahedron", 10), box("tetrahedron", 3)
    assert share_factorised(solid) == 0
    solid.geometry.x[:, 0] *= 8
    wall.geometry.x[:, 2] /= 30
    assert (share_factorised(solid), share_factorised(wall)) == (0, 1)
