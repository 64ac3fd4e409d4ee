"""From a CAD part to a verdict: does the fillet of a stepped shaft stay within 200 MPa?

Run it with `make demo`, or under mpirun. It writes a page for a reviewer to output/.
"""

import os
from pathlib import Path

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem
from structures import solve
from structures.meshing import model_to_mesh

import dolfinx_cre as cre

STEPS = 0 if os.environ.get("CRE_DEMO_SMALL") else 10
REPORT = Path("output/shaft.html")
comm = MPI.COMM_WORLD

# A quarter of a shaft that steps from 30 mm to 20 mm, through a fillet of radius 3 mm. For a part
# of your own, call occ.importShapes("part.step") instead. Only rank 0 needs the model.
PLANES, END, FILLET = (1, 2, 3), 4, 5
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ = gmsh.model.occ
    thick, thin = occ.addCylinder(0, 0, 0, 0, 0, 15, 15), occ.addCylinder(0, 0, 15, 0, 0, 25, 10)
    ((_, body),), _ = occ.fuse([(3, thick)], [(3, thin)])
    occ.synchronize()
    ((_, shoulder),) = gmsh.model.getEntitiesInBoundingBox(-11, -11, 14, 11, 11, 16, dim=1)
    rounded = occ.fillet([body], [shoulder], [3])
    ((_, body),), _ = occ.intersect(rounded, [(3, occ.addBox(0, 0, 0, 20, 20, 40))])
    occ.synchronize()
    boxes = [(-1, -1, -1, 1, 16, 41), (-1, -1, -1, 16, 1, 41), (-1, -1, -1, 16, 16, 1)]
    for tag, box in zip((*PLANES, END), [*boxes, (-1, -1, 39, 11, 11, 41)], strict=True):
        faces = [face for _, face in gmsh.model.getEntitiesInBoundingBox(*box, dim=2)]
        gmsh.model.addPhysicalGroup(2, faces, tag)
    faces = [
        face for _, face in gmsh.model.getEntities(2) if gmsh.model.getType(2, face) == "Torus"
    ]
    gmsh.model.addPhysicalGroup(2, faces, FILLET)
    gmsh.model.addPhysicalGroup(3, [body], 1)
    sizes = {"MeshSizeMax": 8, "MeshSizeFromCurvature": 8, "MeshSizeExtendFromBoundary": 0}
    for name, value in sizes.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
coarse, _, coarse_tags, *_ = model_to_mesh(gmsh.model, comm, rank=0, gdim=3)


def pull(msh, cell_tags, facet_tags):
    """Solve for steel under a tension of 100 MPa, and name what is to be checked."""
    mu, lmbda = 210e3 / 2.6, 210e3 * 0.3 / 0.52
    V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + lmbda * ufl.div(u) * ufl.Identity(3)
    a = ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=4)
    L = 100 * v[2] * ufl.ds(END, domain=msh, subdomain_data=facet_tags, degree=4)
    bcs = [
        fem.dirichletbc(
            0.0, fem.locate_dofs_topological(V.sub(i), 2, facet_tags.find(tag)), V.sub(i)
        )
        for i, tag in enumerate(PLANES)
    ]
    fillet = cre.outputs.peak(facet_tags.find(FILLET), name="fillet", unit="MPa", allowable=200)
    return fillet, a, L, solve(a, L, bcs, direct=True), bcs


if comm.rank == 0:
    print("Refining until the peak is bounded to 5%. The very first run also compiles.", flush=True)
run = cre.adapt(
    pull, coarse, facet_tags=coarse_tags, relative_width=0.05, snap=gmsh.model, max_steps=STEPS
)
gmsh.finalize()

REPORT.parent.mkdir(exist_ok=True)
cre.report(run, REPORT, title="Stepped shaft in tension")
if comm.rank == 0:
    print(f"{run}\n\nThe verdict is: {run.result.verdict}. Open {REPORT} in a browser.")
