"""What other versions of DOLFINx return, as far as the one at hand can stand in for them."""

import importlib.util
import re
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from problems import box, hold, integrate, on_plane, solve, tags_of, vector_space

import dolfinx_cre as cre
from dolfinx_cre import _compat

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[2]


def load_compat(version, monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", version)
    spec = importlib.util.spec_from_file_location("compat", _compat.__file__)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.serial
@pytest.mark.parametrize("version", ["0.5.2", "0.8.0", "0.8.1.dev0"])
def test_an_old_dolfinx_is_refused_at_import(version, monkeypatch):
    with pytest.raises(ImportError, match=f"0.9 or later, but this environment has {version}"):
        load_compat(version, monkeypatch)


@pytest.mark.serial
def test_versions_are_compared_as_numbers(monkeypatch):
    names = "0.9.0", "0.10.0.post5", "0.12.0.dev0"
    assert [load_compat(x, monkeypatch).VERSION for x in names] == [(0, 9), (0, 10), (0, 12)]


@pytest.mark.serial
def test_the_main_branchs_sharing_ranks_are_data_then_offsets():
    index_map = SimpleNamespace(index_to_dest_ranks=lambda *_: ([5, 7], [0, 0, 2]))
    assert _compat.sharing_ranks(index_map) == ([0, 0, 2], [5, 7])


def test_the_main_branchs_bcs_have_a_python_space():
    msh = box("triangle", 2)
    space, other = vector_space(msh), vector_space(msh, 2)
    for bc in hold(space, on_plane(0, 0), 1), SimpleNamespace(function_space=space.sub(1)):
        assert _compat.constrains(bc, space)
        assert not _compat.constrains(bc, other)


def test_ds_with_interior_facets_is_refused_where_dolfinx_integrates_over_them(monkeypatch):
    msh = box("triangle", 4)
    space = dolfinx.fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ds = ufl.ds(1, domain=msh, subdomain_data=tags_of(msh, 1, lambda x: x[0] > 0.5))
    assert (integrate(1 * ds) > 2.01) == _compat.DS_COVERS_INTERIOR_FACETS
    case = solve(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ds, [hold(space, on_plane(0, 0))])
    monkeypatch.setattr(_compat, "DS_COVERS_INTERIOR_FACETS", True)
    with pytest.raises(cre.CREError, match="has interior facets"):
        cre.estimate(*case)


@pytest.mark.parametrize("has_coo", [True, False])
def test_a_matrix_sums_the_entries_of_all_ranks(has_coo, monkeypatch):
    if not has_coo:
        older = SimpleNamespace(Mat=lambda: PETSc.Mat(), IntType=PETSc.IntType)
        monkeypatch.setattr(_compat, "PETSc", older)
    owned = 0 if COMM.rank == 1 else 3
    size, first = COMM.allreduce(owned), COMM.exscan(owned) or 0
    rng = np.random.default_rng(COMM.rank)
    rows, columns = rng.integers(size, size=(2, 40), dtype=PETSc.IntType)
    values, dense = rng.normal(size=40), np.zeros((size, size))
    np.add.at(dense, (rows, columns), values)
    matrix = _compat.matrix_from_entries(COMM, (owned, size), rows, columns, values)
    x, y = matrix.createVecs()
    x.array[:] = np.exp(np.arange(first, first + owned))
    matrix.mult(x, y)
    expected = COMM.allreduce(dense) @ np.exp(np.arange(size))
    assert y.array == pytest.approx(expected[first : first + owned])


@pytest.mark.serial
def test_the_changelog_and_the_citation_have_this_version():
    for name, pattern in ("CHANGELOG.md", r"^## (\S+)"), ("CITATION.cff", r'^version: "?([^"\s]+)'):
        assert re.search(pattern, (ROOT / name).read_text(), re.MULTILINE)[1] == cre.__version__
