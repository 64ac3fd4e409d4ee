# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
# ---

# %% [markdown]
# # Refine to a tolerance
#
# `cre.adapt` solves, bounds the error, refines where it is largest, and repeats until the bound
# meets your tolerance. The example is a quarter of a plate with a hole, in tension.

# %%
import os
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

# %% [markdown]
# ## A coarse first mesh
#
# Its cells are of second order, so that their edges can follow the hole. Its tags are carried to
# every later mesh.

# %%
LENGTH, WIDTH, RADIUS = 10.0, 7.5, 2.5
BOTTOM, LOADED, TOP, LEFT, HOLE = 1, 2, 3, 4, 5

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    geo = gmsh.model.geo
    corners = [(RADIUS, 0), (LENGTH, 0), (LENGTH, WIDTH), (0, WIDTH), (0, RADIUS)]
    points = [geo.addPoint(x, y, 0, meshSize=1.5) for x, y in corners]
    curves = [geo.addLine(points[i], points[i + 1]) for i in range(4)]
    curves.append(geo.addCircleArc(points[4], geo.addPoint(0, 0, 0), points[0]))
    body = geo.addPlaneSurface([geo.addCurveLoop(curves)])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [body], 1)
    for curve, tag in zip(curves, (BOTTOM, LOADED, TOP, LEFT, HOLE), strict=True):
        gmsh.model.addPhysicalGroup(1, [curve], tag)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
coarse, _, coarse_tags, *_ = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
gmsh.finalize()

# %% [markdown]
# ## Your script, as a function of the mesh
#
# It builds the space, the forms and the supports from its arguments, and returns what
# `cre.estimate` takes.

# %%
E, nu = 210e3, 0.3
mu, lmbda = E / (2 * (1 + nu)), E * nu / (1 - nu**2)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solve(msh, cell_tags, facet_tags):
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + lmbda * ufl.div(u) * ufl.Identity(2)
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    L = 100.0 * v[0] * ufl.ds(LOADED, domain=msh, subdomain_data=facet_tags)
    bcs = []
    for axis, tag in enumerate((LEFT, BOTTOM)):
        dofs = fem.locate_dofs_topological(V.sub(axis), 1, facet_tags.find(tag))
        bcs.append(fem.dirichletbc(0.0, dofs, V.sub(axis)))
    prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "plate_"}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)
    return a, L, problem.solve(), bcs


# %% [markdown]
# ## Keep the hole round
#
# Refinement keeps the first mesh's geometry. Left alone, the hole would stay three parabolas, which
# are close to the circle but come no closer. `snap` moves the new nodes of a tag's facets onto the
# true boundary.


# %%
def onto_hole(x):
    """Project points of shape (3, n) onto the circle."""
    return x * RADIUS / np.hypot(x[0], x[1])


# %% [markdown]
# ## Run
#
# The tolerance is on $\theta$ relative to the energy norm of the solution. Each bound holds for the
# domain as it is meshed in that step.

# %%
tolerance = 0.002 if os.environ.get("CRE_DEMO_SMALL") else 0.0005
run = cre.adapt(solve, coarse, facet_tags=coarse_tags, tolerance=tolerance, snap={HOLE: onto_hole})
if comm.rank == 0:
    print(run)

# %% [markdown]
# The run also stops at `max_cells` or `max_steps`, so a script should test `run.converged`.
# `run.uh`, `run.msh`, `run.facet_tags` and `run.result` belong to the last step.
#
# With quadratic triangles, the best that any sequence of meshes can do is an error that falls as
# $N^{-1}$ in the number of unknowns.

# %%
run.plot(filename=output / "adapt_convergence.png")

# %% [markdown]
# The last mesh is finest at the top of the hole, where the stress peaks, and spreads the error
# about evenly over its cells.

# %%
cre.plot(run.result, filename=output / "adapt_indicators.png")
cre.plot(run.result, "fe_stress", filename=output / "adapt_stress.png")

# %% [markdown]
# Try it without `setOrder(2)` and `snap`. The hole is then a polygon, the cells crowd at corners
# that the real part does not have, and `adapt` warns of it.
