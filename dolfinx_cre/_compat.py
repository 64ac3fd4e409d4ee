"""All that differs between versions and builds of DOLFINx. After a change, `make test-debian`."""

import re
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

VERSION = tuple(int(number) for number in re.findall(r"\d+", dolfinx.__version__)[:2])
if VERSION < (0, 9):
    raise ImportError(
        f"dolfinx_cre needs DOLFINx 0.9 or later, but this environment has {dolfinx.__version__}. "
        "Upgrade it, or make a new environment with fenics-dolfinx from conda-forge. On Linux "
        "x86-64 with Python 3.12 or later, the extra dolfinx-cre[wheels] installs a third party's "
        "build with pip."
    )

# FFCx rounds tabulated values within 1e-6 of 0 or ±1, which high degrees notice.
EXACT_TABLES = {"table_rtol": 1e-13, "table_atol": 1e-13}
# In this version alone, ds(tag) also integrates over one side of each interior facet with the tag.
DS_COVERS_INTERIOR_FACETS = VERSION == (0, 10)


def _unwrapped(wrapper: Any) -> Any:
    """The C++ object. Each version wraps more of what it returns in Python classes."""
    return getattr(wrapper, "_cpp_object", wrapper)


def geometry_dofmap(msh: dolfinx.mesh.Mesh) -> np.ndarray:
    """(cells, geometry nodes): rows of `msh.geometry.x`."""
    return msh.geometry.dofmaps[0] if VERSION >= (0, 11) else msh.geometry.dofmap


def geometry_element(msh: dolfinx.mesh.Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element of the coordinate map."""
    return msh.ufl_domain().ufl_coordinate_element().basix_element


def is_real_element(element: Any) -> bool:
    """Whether a UFL element has one value for the whole mesh. There is none before 0.11."""
    return VERSION >= (0, 11) and element.is_real


def constrains(bc: dolfinx.fem.DirichletBC, space: dolfinx.fem.FunctionSpace) -> bool:
    """Whether a bc is on this space, or on one of its subspaces."""
    return _unwrapped(space).contains(_unwrapped(bc.function_space))


def differ_in_dofmap_alone(first: Any, second: Any) -> bool:
    """Tell whether two spaces share one C++ element but not their dofmap.

    No two spaces that DOLFINx has made do. A clone shares both, and an equal space neither.
    """
    first, second = _unwrapped(first), _unwrapped(second)
    return first.element is second.element and first.dofmap is not second.dofmap


def are_tags_of(tags: dolfinx.mesh.MeshTags, msh: dolfinx.mesh.Mesh) -> bool:
    """Whether the tags were made on this mesh."""
    return _unwrapped(tags.topology) is _unwrapped(msh.topology)


def sharing_ranks(index_map: dolfinx.common.IndexMap) -> tuple[np.ndarray, np.ndarray]:
    """The other ranks that know each local index, as offsets and a flat list."""
    tag = (1202,) if VERSION >= (0, 10) else ()  # any MPI tag that is not in use
    sharers = index_map.index_to_dest_ranks(*tag)
    if isinstance(sharers, tuple):  # after 0.11
        return sharers[1], sharers[0]
    # Before 0.10, these arrays do not keep their list alive.
    return sharers.offsets.copy(), sharers.array.copy()


def cell_partitioner(mode: dolfinx.mesh.GhostMode) -> Callable[..., Any]:
    """The default partitioner, for a mesh whose facets have two cells at most."""
    cells_per_facet = (2,) if VERSION >= (0, 11) else ()
    return dolfinx.mesh.create_cell_partitioner(mode, *cells_per_facet)


def create_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    element: object,
    points: np.ndarray,
    partitioner: Callable[..., Any],
) -> dolfinx.mesh.Mesh:
    """A mesh with a UFL coordinate element. One rank alone has no use for the partitioner."""
    # By name, because 0.10 swapped the element and the points.
    return dolfinx.mesh.create_mesh(
        comm,
        cells,
        e=ufl.Mesh(element),
        x=points,
        partitioner=partitioner if comm.size > 1 else None,
    )


def create_mesh_in_place(
    comm: MPI.Comm, cells: np.ndarray, element: object, points: np.ndarray
) -> dolfinx.mesh.Mesh:
    """A mesh without ghosts whose cells stay on the rank that lists them."""

    def stay(*_: object) -> object:
        destinations = np.full((len(cells), 1), comm.rank, dtype=np.int32)
        return _unwrapped(dolfinx.graph.adjacencylist(destinations))

    return create_mesh(comm, cells, element, points, stay)


def function_factory(
    space: dolfinx.fem.FunctionSpace,
) -> Callable[[dolfinx.mesh.Mesh], dolfinx.fem.Function]:
    """Makes zero Functions that share their communicators, given the space's mesh again.

    It holds only C++ objects, so it does not keep the Python mesh alive.
    """
    element, cpp_space = space.ufl_element(), _unwrapped(space)
    zeros = _unwrapped(dolfinx.fem.Function(space, dtype=np.float64).x)

    def create(msh: dolfinx.mesh.Mesh) -> dolfinx.fem.Function:
        # A vector's copy shares its scatterer, where a new vector would make two communicators.
        vector = dolfinx.la.Vector(type(zeros)(zeros))
        return dolfinx.fem.Function(dolfinx.fem.FunctionSpace(msh, element, cpp_space), vector)

    return create


def create_expression(
    expression: object, points: np.ndarray, comm: MPI.Comm
) -> dolfinx.fem.Expression:
    """An expression at reference points, evaluated to round-off."""
    # DOLFINx writes the scalar type into the options that it is given.
    return dolfinx.fem.Expression(expression, points, comm, dict(EXACT_TABLES), dtype=np.float64)


def matrix_from_entries(
    comm: MPI.Comm,
    sizes: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> PETSc.Mat:
    """A square matrix of a local and a global size, summed from any rank's entries."""
    if hasattr(PETSc.Mat, "setPreallocationCOO"):  # from petsc4py 3.24
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes([sizes, sizes])
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows, columns)
        matrix.setValuesCOO(values)
        return matrix
    starts = np.cumsum([0, *comm.allgather(sizes[0])])
    order = np.argsort(rows, kind="stable")
    sent = np.diff(np.searchsorted(rows[order], starts))
    received = np.array(comm.alltoall(sent.tolist()))

    def at_owners(array: np.ndarray) -> np.ndarray:
        arrived = np.empty(received.sum(), dtype=array.dtype)
        comm.Alltoallv([array[order], sent], [arrived, received])
        return arrived

    places = at_owners(rows) - starts[comm.rank], at_owners(columns)
    csr = scipy.sparse.csr_array((at_owners(values), places), shape=sizes)
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=comm)


def direct_solver(comm: MPI.Comm) -> str | None:
    """The best Cholesky package that PETSc has on this communicator, if any."""
    if PETSc.Sys.hasExternalPackage("mumps"):
        return "mumps"
    return "petsc" if comm.size == 1 else None
