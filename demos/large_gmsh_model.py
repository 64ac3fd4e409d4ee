# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
# ---

# %% [markdown]
# # A large 3D run from a Gmsh file
#
# This notebook reads a `.msh` file, solves with multigrid, bounds the error and writes it for
# ParaView. A notebook runs on one core. To use more, run the same file as a script:
#
#     mpirun -n 4 python demos/large_gmsh_model.py
#
# The bound is computed in parallel too, and no rank gathers the mesh for it.

# %%
import os
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io import XDMFFile
from structures import closure_head, read_msh, solve, write_msh

import dolfinx_cre as cre

comm = MPI.COMM_WORLD
output = Path("output")


def show(text):
    if comm.rank == 0:
        print(text, flush=True)


# %% [markdown]
# ## The mesh
#
# A quarter of a reactor's closure head stands in for your own file. It needs physical groups for
# the body, and for each face that is held or loaded. The number of cells grows with the cube of
# `refinement`.

# %%
refinement = 0.3 if os.environ.get("CRE_DEMO_SMALL") else 1.8
path = output / "closure_head.msh"
write_msh(closure_head, path, refinement)

# %%
msh, _, facet_tags = read_msh(path)  # DOLFINx's read_from_msh, under one name in every version
tags = {tag.name.lower(): tag.value for tag in closure_head.Tag}
show(f"{msh.topology.index_map(3).size_global:,} tetrahedra, with the groups {', '.join(tags)}")

# %% [markdown]
# ## The problem
#
# The head is of steel, and the units are N and mm. A pressure acts inside, and the bolts squeeze
# the flange. Each of three symmetry planes holds one component and leaves the others free, which
# the estimator reads from `bcs`.

# %%
V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

E, nu = 210e3, 0.3
mu, lmbda = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
stress = 2 * mu * ufl.sym(ufl.grad(u)) + lmbda * ufl.div(u) * ufl.Identity(3)
a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx

ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
pressure, bolt_pressure = fem.Constant(msh, 15.0), fem.Constant(msh, 15.0)
inward = -ufl.dot(ufl.FacetNormal(msh), v)
flange = ds(tags["flange_top"]) + ds(tags["flange_bottom"])
L = pressure * inward * ds(tags["pressure"]) + bolt_pressure * inward * flange

bcs = []
for axis, plane in enumerate(["symmetry_x", "symmetry_y", "symmetry_z"]):
    dofs = fem.locate_dofs_topological(V.sub(axis), 2, facet_tags.find(tags[plane]))
    bcs.append(fem.dirichletbc(0.0, dofs, V.sub(axis)))

# %% [markdown]
# `solve`, in `structures/solver.py`, is CG with PETSc's algebraic multigrid. Any solver will do,
# because the bound also covers what an iterative one leaves unconverged.

# %%
start = time.perf_counter()
uh = solve(a, L, bcs)
show(f"Solved in {time.perf_counter() - start:.1f} s")

# %% [markdown]
# ## The bound
#
# The first call in a process also compiles or loads its kernels, and the time includes that.

# %%
result = cre.estimate(a, L, uh, bcs)
show(f"Bounded in {result.seconds:.1f} s")
show(result)

# %% [markdown]
# `tolerance` trades sharpness for time. A larger one stops the search for the best stress sooner,
# and the bound is just as valid.

# %%
rough = cre.estimate(a, L, uh, bcs, tolerance=0.5)
table = cre.compare([result, rough])
show(table)

# %% [markdown]
# ## Where to refine
#
# The cells differ in size, so the density $\theta_E^2 / |E|$ is the fairer picture. It spans
# decades, hence the logarithmic scale.

# %%
picture = output / "closure_head_density.png"
cre.plot(result, "density", log=True, view=(-0.6, -1, 0.7), filename=picture)

# %% [markdown]
# `cre.mark` gives each rank its part of the fewest cells that hold a share of $\theta^2$.

# %%
marked = cre.mark(result.indicators, 0.5)
marked_share = comm.allreduce(np.size(marked)) / msh.topology.index_map(3).size_global
show(f"Half of the squared error lies in {marked_share:.1%} of the cells.")

# %% [markdown]
# A picture shows only the surface. To look inside, open this file in ParaView and apply a
# *Threshold* to the density.

# %%
with XDMFFile(comm, output / "closure_head_error.xdmf", "w") as file:
    file.write_mesh(msh)
    for field in (uh, result.indicators, result.density):
        file.write_function(field)
