"""The public calls on a small problem, and a count of the MPI communicators that they leave."""

import gc

from mpi4py import MPI

import ufl
from dolfinx import fem
from problems import ESTIMATORS, facets_where, hold, hooke, on_plane, solve, vector_space

import dolfinx_cre as cre


def communicators_in_use():
    """Up to a constant. MPICH soon runs out; Open MPI hands out the lowest free numbers."""
    gc.collect()
    probes = []
    try:
        while len(probes) < 2500:
            probes.append(MPI.COMM_SELF.Dup())
        count = probes[-1].py2f()
    except MPI.Exception:
        count = -len(probes)
    for probe in probes:
        probe.Free()
    return count


def new_case(msh):
    """With a space and a load Function of its own, as in a loop over designs."""
    space = vector_space(msh)
    u, v, weight = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    weight.x.array[:] = 1
    a, L = ufl.inner(hooke(msh)(u), ufl.grad(v)) * ufl.dx, ufl.dot(weight, v) * ufl.dx
    return solve(a, L, [hold(space, on_plane(0, 0))])


def engineering_outputs(case):
    support = facets_where(case.uh.function_space.mesh, on_plane(0, 0))
    outputs = [
        cre.outputs.stress((0.6, 0.5), component=(0, 0)),
        cre.outputs.reaction(support, component=0),
    ]
    return cre.bound_output(outputs, *case)


def mean_displacement(case):
    return ufl.TestFunction(case.uh.function_space)[0] * ufl.dx


def read_fully(result):
    assert 0 < result.lower_bound < 2 * result.error
    assert result.stress.ufl_shape == result.fe_stress.ufl_shape
    return result


CALLS = {
    **{name: lambda case, run=run: read_fully(run(*case)) for name, run in ESTIMATORS.items()},
    "residual": lambda case: cre.estimate(ufl.action(case.a, case.uh) - case.L, 0, *case[2:]),
    "bound_output": lambda case: cre.bound_output(mean_displacement(case), *case),
    "outputs": engineering_outputs,
    "hot_spots": lambda case: cre.hot_spots(*case, count=1, component=(0, 0)),
    "reference_error": lambda case: cre.reference_error(*case),
    "check_admissibility": lambda case: cre.check_admissibility(cre.estimate(*case).stress, *case),
}
