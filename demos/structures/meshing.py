"""Run Gmsh on one rank, and hand its mesh to DOLFINx or to a file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from types import ModuleType

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner

try:
    from dolfinx.io.gmsh import model_to_mesh, read_from_msh
except ImportError:  # DOLFINx 0.9
    from dolfinx.io.gmshio import model_to_mesh, read_from_msh

_GMSH_OPTIONS = {
    "General.Terminal": 0,
    # Threads would make the mesh differ from run to run.
    "General.NumThreads": 1,
    # HXT is the fastest of Gmsh's tetrahedral meshers.
    "Mesh.Algorithm3D": 10,
    # Each structure's size field alone sets the mesh size.
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
}


def distribute_model(
    build_model: Callable[[float], None],
    comm: MPI.Comm,
    refinement: float,
    ghost_mode: GhostMode,
    gdim: int,
) -> tuple[Mesh, MeshTags]:
    """Mesh a structure on rank 0, and return the distributed mesh with its facet tags."""
    cells_per_facet = () if dolfinx.__version__.startswith(("0.9", "0.10")) else (2,)
    partitioner = create_cell_partitioner(ghost_mode, *cells_per_facet)
    with _meshed_model(build_model, comm, refinement):
        msh, _, facet_tags, *_ = model_to_mesh(gmsh.model, comm, 0, gdim, partitioner)
    return msh, facet_tags


def read_msh(
    path: str | Path, comm: MPI.Comm = MPI.COMM_WORLD, gdim: int = 3
) -> tuple[Mesh, MeshTags, MeshTags]:
    """Read a ``.msh`` file on rank 0, and return the distributed mesh, cell tags and facet tags."""
    return read_from_msh(path, comm, rank=0, gdim=gdim)[:3]


def write_msh(
    structure: ModuleType,
    path: str | Path,
    refinement: float = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Write a structure's mesh and tags to a file for ``read_msh``.

    Collective: rank 0 writes, and the file is complete when any rank returns.

    Args:
        structure: One of this package's structure modules, such as ``plate``.
        path: The ``.msh`` file. Missing folders are created.
        refinement: What the paper's mesh size is divided by.
        comm: The ranks that make this call.
    """

    def build_and_write(refinement: float) -> None:
        structure.build_model(refinement)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        gmsh.write(str(path))

    with _meshed_model(build_and_write, comm, refinement):
        pass


def tag_model(classify: Callable[[np.ndarray], IntEnum | None]) -> None:
    """Give the body the cell tag 1, and each piece of its boundary the tag that it classifies as.

    Args:
        classify: Maps the nodes of one meshed CAD face (an edge in 2D), of shape (3, nodes), to
            its tag, or to None for a free boundary.
    """
    dim = gmsh.model.getDimension()
    gmsh.model.addPhysicalGroup(dim, [body for _, body in gmsh.model.getEntities(dim)], 1, "body")
    faces_by_tag: dict[IntEnum, list[int]] = {}
    for _, face in gmsh.model.getEntities(dim - 1):
        _, coordinates, _ = gmsh.model.mesh.getNodes(dim - 1, face, includeBoundary=True)
        tag = classify(coordinates.reshape(-1, 3).T)
        if tag is not None:
            faces_by_tag.setdefault(tag, []).append(face)
    for tag, faces in faces_by_tag.items():
        gmsh.model.addPhysicalGroup(dim - 1, faces, int(tag), tag.name.lower())


def generate_mesh(size: str, refinement: float) -> None:
    """Mesh the OCC model with cells of ``size``, a formula in x, y and z, over ``refinement``."""
    gmsh.model.occ.synchronize()
    field = gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setString(field, "F", f"({size}) / {refinement:.12f}")
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    gmsh.model.mesh.generate(gmsh.model.getDimension())


@contextmanager
def _meshed_model(
    build_model: Callable[[float], None], comm: MPI.Comm, refinement: float
) -> Iterator[None]:
    """Hold a meshed model in Gmsh on rank 0. A failure there is raised on every rank."""
    if not 0 < refinement < np.inf:
        raise ValueError(f"refinement must be a positive number, not {refinement}.")
    # Gmsh's options are global, so sharing it would change both the caller's mesh and ours.
    if comm.bcast(gmsh.isInitialized()):
        raise RuntimeError("Gmsh is in use. Call gmsh.finalize() before meshing a structure.")
    failure = None
    try:
        if comm.rank == 0:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            try:
                for name, value in _GMSH_OPTIONS.items():
                    gmsh.option.setNumber(name, value)
                build_model(refinement)
            except Exception as error:  # Gmsh raises plain Exceptions.
                failure = error
        if message := comm.bcast(failure and repr(failure)):
            raise RuntimeError(f"Gmsh failed on rank 0: {message}") from failure
        yield
    finally:
        if comm.rank == 0:
            gmsh.finalize()
