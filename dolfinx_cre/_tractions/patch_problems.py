"""The node problems of the EET and the star problems of the EESPT (sections 4.1 and 4.3).

At node i, the EET's unknowns are the moments b̂_Γ = ∫ F̂ φ_i of equation (15), on the facets Γ that
hold the node. Each cell E around it asks for Σ η_E b̂_Γ = Q_E, equation (14), or B b̂ = Q in matrix
form (42). Among the solutions, the one nearest to the moments b of σ_h is taken, in the cost
½ (b̂ - b)ᵀ M (b̂ - b) of equation (45).

The paper solves the saddle-point system (47). Here b̂ is eliminated from it, which leaves one
multiplier Λ_E for each cell, up to its sign:

    B M⁻¹ Bᵀ Λ = d,    b̂ = b + M⁻¹ Bᵀ Λ,    with the demand d = Q - B b.

Where the traction is given, b already meets constraint (44), so that facet is left out. If nothing
remains to minimise, the same formulas give the solution of (48). The EESPT's system (59) reduces
in the same way, with Aᵀ for B, P for M, and a multiplier for each test function of each cell.

B has only the signs η_E, so Bᵀ Λ is the jump of Λ across each facet. The matrix is thus that of a
network whose nodes are the cells, whose branches are the facets, and whose ground is the supports.
Hence the name *conductance* for M⁻¹.
"""

import numpy as np

from .._problem.model import CellModel
from .multipliers import Tables, solve_patches


def _solve(
    model: CellModel,
    centre_degree: int,
    tables: tuple[np.ndarray, ...],
    conductance: np.ndarray,
    demand: np.ndarray,
    nodes: int,
) -> np.ndarray:
    """Solve around each owned node of a degree, and send the corrections to their cells' owners."""
    mesh, reference = model.mesh, model.reference
    centres = np.arange(reference.size(centre_degree))
    on_facet = (reference.facet_nodes(centre_degree) == centres[:, None, None]).any(axis=2)
    corrections = np.zeros((mesh.count, reference.num_facets, nodes, model.components))
    solve_patches(
        model.nodes(centre_degree).patches,
        (mesh.neighbour, mesh.opposite, mesh.facet_permutation),
        model.dirichlet,
        Tables(*(np.ascontiguousarray(table) for table in (on_facet, *tables))),
        np.ascontiguousarray(mesh.halo.extend(conductance)),
        np.ascontiguousarray(mesh.halo.extend(demand)),
        corrections,
    )
    return mesh.halo.accumulate(corrections)


def leave_round_off_to_stiff_cells(
    model: CellModel, degree: int, demand: np.ndarray, flexibility: np.ndarray
) -> None:
    """Make the demands at each free node add up to zero, in place. Collective.

    What round-off leaves there stays with the stiffest cells, where it does the least harm.
    """
    dofmap, owned = model.nodes(degree), model.mesh.owned
    stiffness = np.broadcast_to(1 / flexibility[owned, None, None], (*demand.shape[:2], 1))
    left = dofmap.assemble(demand) / dofmap.assemble(stiffness)
    left[model.dirichlet_dofs(degree)[: len(left)]] = 0
    demand -= stiffness * dofmap.distribute(left)[owned]


def solve_node_problems(
    model: CellModel, degree: int, conductance: np.ndarray, demand: np.ndarray
) -> np.ndarray:
    """Solve system (47) at every node. Collective.

    Args:
        model: gives the mesh and supports.
        degree: the degree of the nodes.
        conductance: (owned cells, facets, b, b): M⁻¹, the same from both sides of a facet.
        demand: (owned cells, nodes, components): d, what each cell's corrections must add up to.

    Returns:
        (owned cells, facets, facet nodes, components): the corrections η_E (b̂ - b).
    """
    reference = model.reference
    facet_nodes = reference.facet_nodes(degree)
    centres = np.arange(reference.size(degree))
    position = (facet_nodes == centres[:, None, None]).argmax(axis=2)
    # A cell has one test function, φ_i, whichever facet it is seen from and in whichever order.
    tests = np.zeros((reference.num_facets, 1), dtype=np.int64)
    permutations = np.zeros((len(reference.node_permutations(degree)), 1), dtype=np.int64)
    tables = tests, permutations, np.ones((1, 1)), position
    return _solve(model, degree, tables, conductance, demand[:, :, None], facet_nodes.shape[1])


def solve_star_problems(
    model: CellModel, degree: int, coupling: np.ndarray, conductance: np.ndarray, demand: np.ndarray
) -> np.ndarray:
    """Solve system (59) on every vertex's star. Collective.

    Args:
        model: gives the mesh and supports.
        degree: the degree of the discontinuous test functions.
        coupling: (facet nodes, facet nodes): Aᵀ A on a facet of unit measure.
        conductance: (owned cells, facets, b, b): l_Γ² P⁻¹, the same from both sides of a facet.
        demand: (owned cells, vertices, nodes, components): d = R - Aᵀ f, on each vertex's star.

    Returns:
        (owned cells, facets, facet nodes, components): conductance times the multipliers' jump,
        summed over the stars as in equation (60).
    """
    reference = model.reference
    start = np.zeros((len(reference.vertices), reference.num_facets), dtype=np.int64)
    tables = reference.facet_nodes(degree), reference.node_permutations(degree), coupling, start
    return _solve(model, 1, tables, conductance, demand, len(coupling))
