# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
# ---

# %% [markdown]
# # The three methods compared
#
# Any stress $\hat\sigma$ that balances the loads gives an upper bound of the error. Methods differ
# in how they find one. Pled, Chamoin and Ladevèze (2011) compare the element equilibration
# technique (EET), the star-patch equilibration technique (SPET), and their hybrid (EESPT):
#
# | method | what it does |
# |---|---|
# | EET | balances tractions on the facets, node by node, then solves a problem in each cell |
# | SPET | needs no tractions, but solves a larger problem on the cells around each vertex |
# | EESPT | gets the tractions from small problems around each vertex, then goes on as the EET |
#
# We run them on the paper's first structure, a weight sensor in plane stress. The paper gives no
# dimensions for it, so the geometry is ours.

# %%
import os
from pathlib import Path

from mpi4py import MPI

from structures import sensor, solve

import dolfinx_cre as cre

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)


def show(text):
    if comm.rank == 0:
        print(text)


refinement = 0.3 if os.environ.get("CRE_DEMO_SMALL") else 1.0
msh, facet_tags = sensor.create_mesh(comm, refinement)
a, L, bcs = sensor.create_problem(msh, facet_tags)
uh = solve(a, L, bcs)

# %% [markdown]
# ## Sharpness and cost
#
# The *effectivity* is $\theta$ over the true error, and 1 is perfect. A solve of a higher degree
# stands in for the exact solution.

# %%
reference = cre.reference_error(a, L, uh, bcs)
estimators = [method(a, L, uh, bcs) for method in (cre.EET, cre.SPET, cre.EESPT)]


def estimate_all():
    return [*(estimator.estimate() for estimator in estimators), cre.estimate(a, L, uh, bcs)]


estimate_all()  # First calls compile, which would distort the times.
eet, spet, eespt, optimal = estimate_all()
methods = cre.compare([eet, spet, eespt, optimal], reference)
show(methods)

# %% [markdown]
# The SPET is the sharpest of the three. The last row is `cre.estimate`, which is not in the paper:
# it looks for the best of *all* balanced tractions, where the EET picks them by a local rule.
#
# ## The cost function
#
# Balance leaves some freedom in the tractions, and the EET and the EESPT spend it on staying near
# the finite element tractions. `J0` measures "near" by plain least squares, `J1` allows for the
# size of each facet, and `J2` for the material too.

# %%
by_cost = [
    method(a, L, uh, bcs, cost=cost).estimate()
    for method in (cre.EET, cre.EESPT)
    for cost in ("J0", "J1", "J2")
]
costs = cre.compare(by_cost, reference)
show(costs)

# %% [markdown]
# Two rows agree: with linear elements, the EESPT with `J0` is the EET with `J1`.
#
# ## Why "not guaranteed"?
#
# The paper solves the local problems with displacements of degree $p + k$, whose stress balances
# the loads only approximately. So $\theta$ grows with $k$, toward a true bound from below.
# `strict=True` uses exactly balanced stresses instead, and lies above them all.

# %%
by_degree = {k: cre.EET(a, L, uh, bcs, extra_degree=k).estimate() for k in (1, 2, 3, 4)}
strict = cre.EET(a, L, uh, bcs, strict=True).estimate()
for k, result in by_degree.items():
    show(f"k = {k}   θ = {result.error:.2f}   guaranteed: {result.guaranteed}")
show(f"strict  θ = {strict.error:.2f}   guaranteed: {strict.guaranteed}")

# %% [markdown]
# ## Cell by cell
#
# The error sits in the four thin flexures, and at the end of the clamp.

# %%
cre.plot(optimal, "density", log=True, filename=output / "sensor_density.png")

# %% [markdown]
# The local effectivity is $\theta_E$ over the error in the same cell. No theorem keeps it above 1,
# but the more even it is, the better the indicators guide a refinement. Here are the EET, the SPET
# and `cre.estimate`, on one colour scale.

# %%
picture = output / "sensor_effectivity.png"
cre.plot([eet, spet, optimal], "effectivity", reference=reference, filename=picture)

# %% [markdown]
# `make study` makes this comparison on all four of the paper's structures.
