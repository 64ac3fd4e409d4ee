"""Bound the error on the plate with a hole of Pled, Chamoin and Ladevèze (2011), section 5.2.

Run it as a script, or under mpirun. It writes the error map for ParaView to output/.
"""

import os
from pathlib import Path

from mpi4py import MPI

from dolfinx.io import XDMFFile
from structures import plate, solve

import dolfinx_cre as cre

REFINEMENT = 0.3 if os.environ.get("CRE_DEMO_SMALL") else 1.0
ERROR_MAP = Path("output/plate_error.xdmf")
comm = MPI.COMM_WORLD


def show(text: object) -> None:
    if comm.rank == 0:
        print(text, flush=True)


def solve_plate(refinement: float) -> tuple:
    """Return (a, L, uh, bcs), which is all that an estimator needs."""
    msh, facet_tags = plate.create_mesh(comm, refinement)
    a, L, bcs = plate.create_problem(msh, facet_tags)
    return a, L, solve(a, L, bcs), bcs


def estimate_as_in_paper(*problem) -> list[cre.Result]:
    return [method(*problem).estimate() for method in (cre.EET, cre.SPET, cre.EESPT)]


# The first call of each method compiles its kernels, or loads them. A coarse mesh takes that cost,
# so that the times below are those of the methods.
show("Warming up on a coarse mesh. The very first run also compiles here.")
coarse = solve_plate(0.3)
cre.estimate(*coarse)
estimate_as_in_paper(*coarse)

a, L, uh, bcs = solve_plate(REFINEMENT)
msh = uh.function_space.mesh
show(f"\nPlate with a hole: {msh.topology.index_map(3).size_global:,} linear tetrahedra\n")

result = cre.estimate(a, L, uh, bcs)
show(result)

table = cre.compare([*estimate_as_in_paper(a, L, uh, bcs), result])
show(f"\nThe paper's three estimators, and the bound above:\n\n{table}")

top_of_hole = cre.outputs.stress((0, plate.HOLE_RADIUS, 0), component=(0, 0))
peak = cre.bound_output(top_of_hole, a, L, uh, bcs)
show(f"\nThe peak stress, σ_xx at the top of the hole, under a tension of 1:\n\n{peak}")

ERROR_MAP.parent.mkdir(exist_ok=True)
with XDMFFile(comm, ERROR_MAP, "w") as file:
    file.write_mesh(msh)
    for field in (uh, result.indicators, result.density):
        file.write_function(field)
show(f"\nOpen {ERROR_MAP} in ParaView, and colour by {result.density.name}.")
