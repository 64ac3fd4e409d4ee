"""Time the import and the first call of one estimator on a tiny mesh, and print it as JSON."""

import json
import sys
import time

import cases
from structures import solve

msh, tags = cases.create_mesh("plate", 0.15)
a, L, bcs = cases.create_problem("plate", msh, tags)
uh = solve(a, L, bcs)

start = time.perf_counter()
import dolfinx_cre as cre  # noqa: E402

if sys.argv[1] == "estimate":
    cre.estimate(a, L, uh, bcs)
else:
    getattr(cre, sys.argv[1])(a, L, uh, bcs).estimate()
print(json.dumps({"seconds": time.perf_counter() - start}))
