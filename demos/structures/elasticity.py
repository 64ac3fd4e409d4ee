"""The material and the kinds of support that the structures share."""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh, MeshTags

YOUNG_MODULUS = 1.0
POISSON_RATIO = 0.3


def create_displacement_space(msh: Mesh, degree: int) -> fem.FunctionSpace:
    """Return the continuous vector Lagrange space."""
    return fem.functionspace(msh, ("Lagrange", degree, (msh.geometry.dim,)))


def stress(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the isotropic stress of a displacement; in 2D, for plane stress."""
    E, nu = YOUNG_MODULUS, POISSON_RATIO
    mu = E / (2 * (1 + nu))
    lmbda = E * nu / (1 - nu**2) if len(u) == 2 else E * nu / ((1 + nu) * (1 - 2 * nu))
    return 2 * mu * ufl.sym(ufl.grad(u)) + lmbda * ufl.div(u) * ufl.Identity(len(u))


def stiffness_form(V: fem.FunctionSpace) -> ufl.Form:
    """Return the bilinear form of linear elasticity."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(stress(u), ufl.sym(ufl.grad(v))) * ufl.dx


def clamp(V: fem.FunctionSpace, facet_tags: MeshTags, tag: int) -> fem.DirichletBC:
    """Hold every component at zero on the tagged facets."""
    dofs = fem.locate_dofs_topological(V, facet_tags.dim, facet_tags.find(tag))
    return fem.dirichletbc(np.zeros(V.mesh.geometry.dim, dtype=default_scalar_type), dofs, V)


def symmetry(V: fem.FunctionSpace, facet_tags: MeshTags, tag: int, axis: int) -> fem.DirichletBC:
    """Hold the component along ``axis`` at zero on the tagged facets."""
    dofs = fem.locate_dofs_topological(V.sub(axis), facet_tags.dim, facet_tags.find(tag))
    return fem.dirichletbc(default_scalar_type(0), dofs, V.sub(axis))
