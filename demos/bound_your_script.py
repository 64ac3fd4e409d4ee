# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
# ---

# %% [markdown]
# # Add a bound to your own script
#
# How far is a finite element solution from the exact one? This notebook solves a cantilever with
# plain DOLFINx, and then answers with one more line.
#
# Like all the demos it is also a script: `mpirun -n 3 python demos/bound_your_script.py`.

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_cre as cre

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## The script that you already have
#
# A steel cantilever of 100 × 20 mm in plane stress is clamped on the left, and sheared on the
# right. Nothing in this cell knows about error estimation.

# %%
msh = mesh.create_rectangle(comm, [(0.0, 0.0), (100.0, 20.0)], (40, 8))
V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

E, nu = 210e3, 0.3
mu, lmbda = E / (2 * (1 + nu)), E * nu / (1 - nu**2)


def sigma(u):
    return 2 * mu * ufl.sym(ufl.grad(u)) + lmbda * ufl.div(u) * ufl.Identity(2)


left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
right = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 100))
ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, right, 1))
traction = fem.Constant(msh, (0.0, -5.0))

a = ufl.inner(sigma(u), ufl.sym(ufl.grad(v))) * ufl.dx
L = ufl.inner(traction, v) * ds(1)
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, left), V)]

options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "beam_"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)
uh = problem.solve()

# %% [markdown]
# ## The line that you add
#
# `cre.estimate` reads the material, the loads and the supports from your forms and `bcs`. It builds
# a stress $\hat\sigma$ that balances the loads exactly. The distance $\theta$ from $\hat\sigma$ to
# the stress of $u_h$ is then at least the error $e = u - u_h$ in the energy norm:
#
# $$\sqrt{a(e, e)} \le \theta.$$

# %%
result = cre.estimate(a, L, uh, bcs)

# %% [markdown]
# The lower bound shows how little $\theta$ gives away. One rank may print both. But `stress` and
# `fe_stress` are computed on first use, and that is collective: under MPI, read them on **all**
# ranks, outside any `if comm.rank == 0`.

# %%
if comm.rank == 0:
    print(result)

# %% [markdown]
# `result.guaranteed` tells whether the bound is a theorem for your problem, and `result.notes`
# what it assumes. A script that signs off a mesh would test both the flag and the size:

# %%
is_good_enough = result.guaranteed and result.relative_error <= 0.05
if comm.rank == 0:
    print(f"Proven to be within 5%: {is_good_enough}")

# %% [markdown]
# ## Check it
#
# `cre.reference_error` solves your forms again with a higher degree. That is much slower and proves
# nothing, but it comes close to the true error from below.

# %%
reference = cre.reference_error(a, L, uh, bcs)
if comm.rank == 0:
    print(f"reference error {reference.error:.6g}, θ over that {reference.effectivity(result):.3f}")

# %% [markdown]
# ## Where is the error?
#
# `result.indicators` holds each cell's part $\theta_E$, with $\sum_E \theta_E^2 = \theta^2$. Linear
# triangles have a constant stress, so they do worst where the bending stress is steepest: at the
# clamp.

# %%
cre.plot(result, filename=output / "cantilever_error.png")

# %% [markdown]
# The indicators are an ordinary DG0 Function, so DOLFINx's writers take them to ParaView.

# %%
with io.XDMFFile(comm, output / "cantilever_error.xdmf", "w") as file:
    file.write_mesh(msh)
    file.write_function(result.indicators)

# %% [markdown]
# ## Another load case
#
# Each call reads the current values of your Constants and Functions, and an earlier result keeps
# its own. In tension the stress is nearly uniform, and the same mesh does far better.

# %%
traction.value = (5.0, 0.0)
in_tension = cre.estimate(a, L, problem.solve(), bcs)
if comm.rank == 0:
    print(f"bending: {result.relative_error:.1%}, tension: {in_tension.relative_error:.1%}")

# %% [markdown]
# Try degree 2 in `V`, and see what becomes of the error in bending and of its map.
