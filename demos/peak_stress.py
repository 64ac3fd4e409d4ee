# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
# ---

# %% [markdown]
# # From a CAD part to a bounded peak stress
#
# A bracket is cut from steel plate, welded to a wall, and loaded on its end. We find its stress
# peaks, set aside those that only the model has, and bound the real one to 1%.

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
gmsh.finalize()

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
    verdict = "singular" if spot.singular else f"{between(spot.lower, spot.upper, 1)} MPa"
    show(f"({spot.point[0]:5.1f}, {spot.point[1]:5.1f})  {verdict}")

# %% [markdown]
# The end of the weld is *singular*: the model's exact stress is infinite there, and every finer
# mesh would show a higher number. Assess a weld by its forces. The other peaks converge.
#
# ## Bound the peak, the deflection and the weld's moment
#
# No method bounds the stress in a mathematical point. `cre.outputs.stress` takes the value there of
# a quadratic fit to the *exact* stress nearby, and `adapt` keeps the fit's radius small enough for
# the target. `snap` moves new nodes onto the true fillet.


# %%
def onto_fillet(x):
    offsets = x[:2] - FILLET_CENTRE[:, None]
    return FILLET_CENTRE[:, None] + FILLET_RADIUS * offsets / np.hypot(*offsets)


place = next(spot.point for spot in spots if not spot.singular)
place = onto_fillet(np.array(place)[:, None])[:, 0]


def solve_with_outputs(msh, cell_tags, facet_tags):
    outputs = [
        cre.outputs.stress(place, component="von_mises", out_of_plane=0),
        cre.outputs.value((120, 10), component=1),
        cre.outputs.reaction(facet_tags.find(WALL), about=(0, 20)),
    ]
    return outputs, *solve(msh, facet_tags)


run = cre.adapt(
    solve_with_outputs,
    coarse,
    facet_tags=coarse_tags,
    relative_width=0.01,
    snap={FILLET: onto_fillet},
)
peak, deflection, moment = run.result
show(run)
show(peak)

# %% [markdown]
# The interval is a theorem for the fit. `peak.fit_error` estimates how far the point's own stress
# lies from it. Beam theory gives 108 MPa at the foot of the fillet, and statics gives the moment:
# 100 N times 120 mm.

# %%
show(f"stress concentration  {between(peak.lower / 108, peak.upper / 108, 3)}")
show(f"deflection            {between(deflection.lower, deflection.upper, 5)} mm")
show(f"moment on the weld    {moment.value:.1f} N mm for each mm of thickness")

# %% [markdown]
# The indicators show which cells still widen the peak's interval.

# %%
cre.plot(peak, filename=output / "bracket_indicators.png")

# %% [markdown]
# A solid part goes the same way, with `gdim=3` and without `out_of_plane`. If your model has point
# loads or line supports, pass `spread=True`.
