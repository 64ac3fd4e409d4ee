# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
# ---

# %% [markdown]
# # From a CAD part to a verdict
#
# A bracket is cut from steel plate, welded to a wall, and loaded on its end. We find its stress
# peaks, set aside those that only the model has, bound the real one to 1%, and write a page that
# says whether it stays within the allowable.

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dolfinx_cre as cre

try:
    from dolfinx.io.gmsh import model_to_mesh
except ImportError:  # DOLFINx 0.9
    from dolfinx.io.gmshio import model_to_mesh

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)


def show(text):
    if comm.rank == 0:
        print(text)


def between(lower, upper, digits):
    """Rounded outwards, so that they are still bounds."""
    scale = 10**digits
    ends = np.floor(lower * scale) / scale, np.ceil(upper * scale) / scale
    return " to ".join(f"{end:.{digits}f}" for end in ends)


# %% [markdown]
# ## The part
#
# This cell stands in for your CAD program: it writes the bracket's outline to a STEP file, in mm.
# The bracket is 40 high at the wall, and steps down to 20 through a fillet of radius 8.

# %%
FILLET_CENTRE, FILLET_RADIUS = np.array([48.0, 28.0]), 8.0
step_file = str(output / "bracket.step")

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    occ = gmsh.model.occ
    corners = [(40, 28), (40, 40), (0, 40), (0, 0), (120, 0), (120, 20), (48, 20)]
    points = [occ.addPoint(x, y, 0) for x, y in corners]
    curves = [occ.addLine(points[i], points[i + 1]) for i in range(6)]
    curves.append(occ.addCircleArc(points[6], occ.addPoint(*FILLET_CENTRE, 0), points[0]))
    occ.addPlaneSurface([occ.addCurveLoop(curves)])
    occ.synchronize()
    gmsh.write(step_file)
    gmsh.clear()

# %% [markdown]
# ## A coarse mesh
#
# Gmsh reads the file. We tag the wall, the loaded end and the fillet by where they are. The cells
# are of second order, so that they follow the fillet: a polygon's corners would be singular.
# Gmsh stays open, since `adapt` will ask it for the true fillet.

# %%
WALL, END, FILLET = 1, 2, 3

if comm.rank == 0:
    occ.importShapes(step_file)
    occ.synchronize()
    boxes = {WALL: (-1, -1, 1, 41), END: (119, -1, 121, 21), FILLET: (39, 19, 49, 29)}
    for tag, (x0, y0, x1, y1) in boxes.items():
        edges = gmsh.model.getEntitiesInBoundingBox(x0, y0, -1, x1, y1, 1, dim=1)
        gmsh.model.addPhysicalGroup(1, [edge for _, edge in edges], tag)
    gmsh.model.addPhysicalGroup(2, [face for _, face in gmsh.model.getEntities(2)], 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 5)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 32)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
coarse, _, coarse_tags, *_ = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)

# %% [markdown]
# ## Your script, as a function of the mesh
#
# Plane stress, in MPa, with a shear of 5 MPa on the end: 100 N for each mm of thickness.

# %%
E, nu = 210e3, 0.3
mu, lmbda = E / (2 * (1 + nu)), E * nu / (1 - nu**2)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solve(msh, facet_tags):
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + lmbda * ufl.div(u) * ufl.Identity(2)
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    L = -5.0 * v[1] * ufl.ds(END, domain=msh, subdomain_data=facet_tags)
    wall = fem.locate_dofs_topological(V, 1, facet_tags.find(WALL))
    bcs = [fem.dirichletbc(np.zeros(2), wall, V)]
    prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "bracket_"}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)
    return a, L, problem.solve(), bcs


# %% [markdown]
# ## Where are the peaks?
#
# `cre.hot_spots` finds the separate peaks of the von Mises stress, and bounds each. A 2D form does
# not tell plane stress from plane strain, so `out_of_plane=0` says that σ_zz is 0.

# %%
spots = cre.hot_spots(*solve(coarse, coarse_tags), count=3, out_of_plane=0)
for spot in spots:
    found = "singular" if spot.singular else f"likely {between(*spot.likely, 1)} MPa"
    show(f"({spot.point[0]:5.1f}, {spot.point[1]:5.1f})  {found}")

# %% [markdown]
# The end of the weld is *singular*: the model's exact stress is infinite there, and every finer
# mesh would show a higher number. Assess a weld by its forces. The other peaks converge.
#
# ## Bound the peak, the deflection and the weld's moment
#
# `cre.outputs.peak` is the highest stress on a face, which `adapt` finds anew on each mesh. Its
# `allowable` asks for a verdict. `snap=gmsh.model` puts the new nodes on the CAD geometry.


# %%
def solve_with_outputs(msh, cell_tags, facet_tags):
    fillet, wall = facet_tags.find(FILLET), facet_tags.find(WALL)
    outputs = [
        cre.outputs.peak(fillet, out_of_plane=0, name="fillet", unit="MPa", allowable=180),
        cre.outputs.value((120, 10), component=1, name="deflection", unit="mm", allowable=0.25),
        cre.outputs.reaction(wall, about=(0, 20), name="weld's moment", unit="N mm/mm"),
    ]
    return outputs, *solve(msh, facet_tags)


run = cre.adapt(
    solve_with_outputs, coarse, facet_tags=coarse_tags, relative_width=0.01, snap=gmsh.model
)
gmsh.finalize()
peak, deflection, moment = run.result
show(run)

# %% [markdown]
# No method bounds the stress in a mathematical point. The interval is a theorem for a quadratic fit
# to the *exact* stress around the peak. `likely` estimates the peak's own value on the real part,
# and the verdict is "pass" only if both stay within the allowable. Beam theory gives 108 MPa at the
# foot of the fillet, and statics gives the moment: 100 N times 120 mm.

# %%
low, high = peak.likely
show(f"fillet                {peak.verdict}: likely {between(low, high, 1)} MPa")
show(f"stress concentration  likely {between(low / 108, high / 108, 3)}")
show(f"deflection            {deflection.verdict}: likely {between(*deflection.likely, 4)} mm")
show(f"moment on the weld    {moment.value:.1f} N mm for each mm of thickness")

# %% [markdown]
# ## A page to sign
#
# The report has the verdicts, the stress with the bounded points, what is proven and what assumed,
# and the problem as it was read. The picture shows which cells still widen the peak's interval.

# %%
cre.report(run, output / "bracket.html", title="Welded bracket")
cre.plot(peak, filename=output / "bracket_indicators.png")

# %% [markdown]
# A solid part goes the same way, as `stepped_shaft.py` shows. If your model has point loads or line
# supports, pass `spread=True`.
