"""A model with several load cases whose exact solutions are known, written as a user would."""

import numpy as np
import ufl
from dolfinx import fem
from problems import hold, hooke, on_plane, smooth_field, solve, vector_space

import dolfinx_cre as cre


class Block:
    """A box that is held at x = 0, where the bc's Constant may shift it.

    Attributes:
        cases, problems, exact: by name, the load cases, their own arguments and exact solutions.
    """

    def __init__(self, msh, degree=1, springs=0.0):
        self.msh, self.space, self.stress = msh, vector_space(msh, degree), hooke(msh)
        self.springs = springs
        u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.a = self.energy(u, self.v) * ufl.dx
        self.bcs = [hold(self.space, on_plane(0, 0))]
        self.model = cre.Model(self.a, self.bcs)
        self.cases, self.problems, self.exact = {}, {}, {}
        x, dim = ufl.SpatialCoordinate(msh), msh.geometry.dim
        self.add("waves", smooth_field(msh))
        self.add("cubic", ufl.as_vector([x[0] * x[1] ** 2, x[0] ** 3, x[0] * x[1]][:dim]), 0.25)

    def energy(self, u, v):
        density = ufl.inner(self.stress(u), ufl.grad(v))
        return density + self.springs * ufl.inner(u, v) if self.springs else density

    def add(self, name, field, shift=0.0):
        exact = field + fem.Constant(self.msh, np.full(len(field), shift))
        force = -ufl.div(self.stress(exact))
        force = force + self.springs * exact if self.springs else force
        traction = self.stress(exact) * ufl.FacetNormal(self.msh)
        L = ufl.inner(force, self.v) * ufl.dx(degree=8)
        L += ufl.inner(traction, self.v) * ufl.ds(degree=8)
        # The list is the model's own, as when a user swaps in new prescribed values.
        self.bcs[0] = hold(self.space, on_plane(0, 0), value=shift)
        self.problems[name], self.exact[name] = solve(self.a, L, list(self.bcs)), exact
        self.cases[name] = self.model.load_case(L, self.problems[name].uh)

    def combine(self, **factors):
        """The load case, the exact solution and the computed one."""
        parts = self.cases, self.exact, {name: x.uh for name, x in self.problems.items()}
        case, exact, computed = ([k * x[name] for name, k in factors.items()] for x in parts)
        return sum(case), sum(exact[1:], exact[0]), sum(computed[1:], computed[0])
