"""The benchmark's meshes and problems. Gmsh's meshes are kept on disk between runs."""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "demos"))

from structures import STRUCTURES, plate  # noqa: E402

MESHES = ROOT / "output" / "benchmark-meshes"


def _hexahedral_plate(comm, refinement):
    """The plate without its hole, sheared a little differently in every cell."""
    counts = [max(round(n * refinement), 1) for n in (40, 30, 2)]
    corner = [plate.LENGTH, plate.WIDTH, plate.THICKNESS]
    msh = dolfinx.mesh.create_box(
        comm, [[0, 0, 0], corner], counts, dolfinx.mesh.CellType.hexahedron
    )
    planes = [(0, 0.0), (1, 0.0), (2, 0.0), (0, plate.LENGTH)]
    found = [
        dolfinx.mesh.locate_entities_boundary(msh, 2, lambda x, i=i, c=c: np.isclose(x[i], c))
        for i, c in planes
    ]
    facets, tags = np.concatenate(found), np.repeat([1, 2, 3, 4], [len(x) for x in found])
    x = msh.geometry.x
    x[:, 1] *= 1 - 0.3 * np.sin(np.pi * x[:, 0] / plate.LENGTH)
    order = np.argsort(facets)
    return msh, dolfinx.mesh.meshtags(msh, 2, facets[order], tags[order].astype(np.int32))


def mesh_file(name, refinement, comm=MPI.COMM_WORLD):
    """The path of a structure's mesh, which rank 0 generates if it is missing."""
    path = MESHES / f"{name}-{refinement}.xdmf"
    if comm.rank == 0 and not path.exists():
        MESHES.mkdir(parents=True, exist_ok=True)
        msh, tags = STRUCTURES[name].create_mesh(MPI.COMM_SELF, refinement)
        msh.name, tags.name = "mesh", "facets"
        msh.topology.create_connectivity(tags.dim, tags.dim + 1)
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
            file.write_mesh(msh)
            file.write_meshtags(tags, msh.geometry)
    comm.barrier()
    return path


def create_mesh(name, refinement, comm=MPI.COMM_WORLD):
    """A new mesh object, so that nothing computed on an earlier one is reused."""
    if name == "hexahedra":
        return _hexahedral_plate(comm, refinement)
    with dolfinx.io.XDMFFile(comm, mesh_file(name, refinement, comm), "r") as file:
        msh = file.read_mesh(dolfinx.mesh.GhostMode.shared_facet)
        msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
        return msh, file.read_meshtags(msh, "facets")


def create_problem(name, msh, tags, degree=1):
    """(a, L, bcs)."""
    return STRUCTURES.get(name, plate).create_problem(msh, tags, degree)
