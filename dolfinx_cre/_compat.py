"""The parts of DOLFINx's interface that differ between versions and builds."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

# FFCx rounds tabulated values within 1e-6 of 0 or ±1, which high degrees notice.
EXACT_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-13}


def geometry_dofmap(msh: dolfinx.mesh.Mesh) -> np.ndarray:
    """(cells, geometry nodes): rows of `msh.geometry.x`."""
    return msh.geometry.dofmaps[0]


def geometry_element(msh: dolfinx.mesh.Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element of the coordinate map."""
    return msh.ufl_domain().ufl_coordinate_element().basix_element


def sharing_ranks(index_map: dolfinx.common.IndexMap) -> tuple[np.ndarray, np.ndarray]:
    """The other ranks that know each local index, as offsets and a flat list."""
    sharers = index_map.index_to_dest_ranks(1202)  # any MPI tag that is not in use
    return sharers.offsets, sharers.array


def create_mesh_in_place(
    comm: MPI.Comm, cells: np.ndarray, element: object, points: np.ndarray
) -> dolfinx.mesh.Mesh:
    """A mesh without ghosts whose cells stay on the rank that lists them."""

    def stay(*_: object) -> object:
        destinations = np.full((len(cells), 1), comm.rank, dtype=np.int32)
        return dolfinx.graph.adjacencylist(destinations)._cpp_object

    partitioner = stay if comm.size > 1 else None
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)


def create_expression(
    expression: object, points: np.ndarray, comm: MPI.Comm
) -> dolfinx.fem.Expression:
    """An expression at reference points, evaluated to round-off."""
    return dolfinx.fem.Expression(expression, points, comm, EXACT_TABLES, dtype=np.float64)


def direct_solver(comm: MPI.Comm) -> str | None:
    """The best Cholesky package that PETSc has on this communicator, if any."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return "mumps"
    return "petsc" if comm.size == 1 else None
