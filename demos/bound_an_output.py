# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
# ---

# %% [markdown]
# # Bound a quantity of interest
#
# A report quotes a deflection or a stress, not an energy norm. `cre.bound_output` gives an interval
# that is proven to hold the *exact* value of such a number.
#
# The example is Cook's membrane: a tapered panel in plane stress, clamped on the left and sheared
# on the right. We want the mean vertical displacement of the loaded edge, to 0.1%.

# %%
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_cre as cre

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## The mesh
#
# We tag the right edge of a unit square, and map the square onto the panel, whose corners are
# (0, 0), (48, 44), (48, 60) and (0, 44).

# %%
LOADED, EDGE_LENGTH = 1, 16.0

msh = mesh.create_unit_square(comm, 8, 8)
right = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1))
facet_tags = mesh.meshtags(msh, 1, right, LOADED)
s, t = msh.geometry.x[:, :2].T.copy()
msh.geometry.x[:, 0] = 48 * s
msh.geometry.x[:, 1] = 44 * s + t * (44 * (1 - s) + EDGE_LENGTH * s)

# %% [markdown]
# ## The problem and the output
#
# The output is a linear form `Q`: write the number that you want, with the test function `v` in
# place of the solution. It has to be an integral, such as a mean over an edge or a region. For a
# stress or a deflection at a point, or a reaction, see `peak_stress.py`.

# %%
E, nu = 1.0, 1 / 3
mu, lmbda = E / (2 * (1 + nu)), E * nu / (1 - nu**2)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solve(msh, cell_tags, facet_tags):
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + lmbda * ufl.div(u) * ufl.Identity(2)
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    L = ufl.inner(fem.Constant(msh, (0.0, 1 / 16)), v) * ds(LOADED)
    left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, left), V)]
    prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "cook_"}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)

    Q = v[1] / EDGE_LENGTH * ds(LOADED)
    return Q, a, L, problem.solve(), bcs


Q, a, L, uh, bcs = solve(msh, None, facet_tags)
deflection = cre.bound_output(Q, a, L, uh, bcs)

computed = comm.allreduce(fem.assemble_scalar(fem.form(ufl.action(Q, uh))))
if comm.rank == 0:
    print(f"Q(uh) = {computed:.6f}\n{deflection}")

# %% [markdown]
# `bound_output` solves a second, *adjoint* problem with `Q` as its load, and bounds the errors of
# both. The interval's width is the product $\theta \tilde\theta$ of these bounds, so it shrinks at
# twice the rate of the energy error.
#
# Here `Q` happens to be the work of the load, which finite elements always underestimate. That is
# why $Q(u_h)$ lies at the lower end.
#
# ## Several outputs at once
#
# Outputs in a list share their set-up. These two are the mean horizontal displacement of the loaded
# edge, and the mean shear stress in the panel.

# %%
(v,) = Q.arguments()
ds = ufl.Measure("ds", domain=msh, subdomain_data=facet_tags)
area = 48 * (44 + EDGE_LENGTH) / 2
outputs = [v[0] / EDGE_LENGTH * ds(LOADED), mu * (v[0].dx(1) + v[1].dx(0)) / area * ufl.dx]
sway, shear = cre.bound_output(outputs, a, L, uh, bcs)
if comm.rank == 0:
    print(f"horizontal displacement between {sway.lower:.5f} and {sway.upper:.5f}")
    print(f"shear stress between {shear.lower:.7f} and {shear.upper:.7f}")

# %% [markdown]
# Statics gives the second one: the shear force is 1 at every section, so its mean stress is the
# panel's length over its area, 1/30.
#
# ## Refine until the interval is narrow enough
#
# The indicators show which cells widen the interval. Most of it comes from the upper left corner,
# where the stress is singular.

# %%
cre.plot(deflection, filename=output / "cook_first_mesh.png")

# %% [markdown]
# Given `output_width`, `cre.adapt` refines for the output that `solve` returns.

# %%
width = 1e-3 * deflection.lower
run = cre.adapt(solve, msh, facet_tags=facet_tags, output_width=width)
if comm.rank == 0:
    print(f"{run}\n\n{run.result}")

# %%
run.plot(filename=output / "cook_convergence.png")
cre.plot(run.result, filename=output / "cook_last_mesh.png")
