"""Tractions by the element equilibration and star-patch technique (sections 3.4 and 4.3)."""

import numpy as np

from .._fields.tractions import Tractions, averaged_tractions, on_each_facet
from .._mesh.reference import along_nodes
from .._problem.residual import Residual
from .costs import conductances, facet_measures
from .patch_problems import solve_node_problems, solve_star_problems


def eespt_tractions(residual: Residual, degree: int, cost: str) -> Tractions:
    """Find λ_i F̂ on each star, against all discontinuous linear test functions v. Collective.

    The star problem is equation (36), or (38) for p = 1:

        Σ_Γ ∫_Γ λ_i F̂ · [v] = Q(λ_i v) = ∫ σ_h : ε(λ_i v) - f · λ_i v.

    Its unknowns are the nodal values (51) of λ_i F̂ on the facets that hold the vertex, and its cost
    is (40). F̂ is the sum over the stars, equation (37). Curved cells take test functions of the
    geometry's degree, since linear ones miss their rotations. The residual must vanish on the
    continuous space of this degree.
    """
    model, reference = residual.model, residual.model.reference
    test_degree, facet = model.rigid_degree, reference.facet
    moments, unmet = averaged_tractions(residual, degree)

    mass = facet.mass(degree, degree) / facet.volume
    conductance = conductances(model, cost) * facet_measures(model)[..., None, None] ** 2
    if degree == 1 and conductance.shape[-1] > 1:
        # For p = 1, λ_i F̂ does no work on the other hats, equation (39), so one test function
        # per cell is enough. That pays where J2 couples the components and triples the size.
        moments += solve_node_problems(model, degree, conductance, unmet)
        return Tractions(degree, moments)

    # The right-hand side takes the interpolant of λ_i v. For p ≥ 2 that is λ_i v itself, as
    # in (36), and for p = 1 it is λ_i v(x_i), as in (38).
    hats, tests = (reference.embedding(degree, q) for q in (1, test_degree))
    products = np.einsum("ni,nj->ijn", hats, tests)
    demand = along_nodes(products.reshape(-1, len(hats)), unmet)
    demand = demand.reshape(len(unmet), *products.shape[:2], model.components)
    del unmet

    # The matrix A of equation (53) is l_Γ times this on each facet.
    to_tests = facet.mass(degree, test_degree) / facet.volume
    jumps = solve_star_problems(model, test_degree, to_tests.T @ to_tests, conductance, demand)
    del demand  # these steps are the call's peak of memory
    moments += on_each_facet(mass @ to_tests, jumps)
    return Tractions(degree, moments)
