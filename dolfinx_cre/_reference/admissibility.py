"""A pointwise check of static admissibility, for people who want to see for themselves.

It shares only the reading of the forms and of the mesh with the estimators. DOLFINx evaluates
and differentiates the stress, and the loads are the user's formulas, not their projections.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl

from .. import _compat
from .._errors import InputError, refuse_anywhere
from .._expressions.graph import Evaluator
from .._expressions.points import Points
from .._fields.stress import OnCones, exact_values
from .._mesh.cells import Cells
from .._mesh.exchange import largest, offset
from .._problem.arguments import NamedSupports, check_arguments
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.reading import read_problem
from .._problem.residual import load_nodes
from .._runtime import batches
from .cone_defects import divergences, seam_jumps

# A sampler maps cells to the stress at points of their facets, points inside, and div σ at those.
_Sampler = Callable[[np.ndarray], tuple[np.ndarray, ...]]


@dataclass(frozen=True)
class Admissibility:
    """The largest pointwise defects of a stress, each relative to its largest entry.

    Attributes:
        divergence: the size of div σ + f, times the cell's least height.
        jump: the jump of the traction across interior facets, less any load there.
        boundary: the size of σ n - F on the boundary, in the components that are not held.
        asymmetry: the size of σ - σᵀ.
    """

    divergence: float
    jump: float
    boundary: float
    asymmetry: float


def _parents(model: CellModel, pieces: Cells) -> np.ndarray:
    """Find the cell of the user's mesh that each owned cell of the stress's mesh lies in."""
    mesh, count = model.mesh, pieces.num_owned
    if pieces.msh.ufl_domain() == mesh.msh.ufl_domain():
        return np.arange(count)
    start = offset(mesh.comm, count)
    parents = (pieces.msh.topology.original_cell_index[:count] - start) // (mesh.dim + 1)
    fits = mesh.geometry.affine and mesh.reference.is_simplex
    fits = fits and count == mesh.num_owned * (mesh.dim + 1)
    fits = fits and bool(((parents >= 0) & (parents < mesh.num_owned)).all())
    if fits:
        hats = mesh.reference.basis(1, _pull_back(mesh, parents, pieces.geometry.x[:count]))
        fits = hats.min(initial=0) > -1e-6
    message = "The stress must live on the mesh of uh, or on the split mesh of result.stress."
    refuse_anywhere(mesh.comm, InputError, None if fits else message)
    return parents


def _pull_back(mesh: Cells, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    return (points - mesh.geometry.x[cells, :1]) @ mesh.geometry.inverse[cells].swapaxes(1, 2)


def _side_loads(loading: Loading, pieces: Cells, parents: np.ndarray, local: np.ndarray) -> tuple:
    """Give the loads at facet points, (pieces, facets, q, components), and flag the held sides."""
    model, count = loading.model, len(parents)
    mesh, reference = model.mesh, model.reference
    loads = np.zeros((count, reference.num_facets, len(local), model.components))
    held = np.zeros((count, reference.num_facets, model.components), dtype=bool)
    evaluate = Evaluator(load_nodes(model, loading.load, loading.solution)[1])
    for facet, vertices in enumerate(reference.facet_vertices):
        rows, outer, points = np.arange(count), np.full(count, facet), local[None]
        if pieces is not mesh:
            corners = pieces.geometry.x[:count, vertices]
            hats = reference.basis(1, _pull_back(mesh, parents, corners)).round(6)
            (rows,) = np.nonzero((hats.max(axis=1) == 0).any(axis=1))
            outer = hats[rows].max(axis=1).argmin(axis=1)  # facet i faces vertex i
            on_facet = np.take_along_axis(hats[rows], reference.facet_vertices[outer, None], 2)
            points = reference.facet.basis(1, local) @ on_facet @ reference.facet.vertices
        if len(rows):
            loads[rows, facet] = evaluate(Points(mesh, parents[rows], points, outer))
            held[rows, facet] = model.dirichlet[parents[rows], outer]
    return loads, held


def _sampler(stress: dolfinx.fem.Function, pieces: Cells, local: np.ndarray) -> _Sampler:
    """Make the sampler of a stress Function, which DOLFINx evaluates. Collective."""
    reference, degree = pieces.reference, stress.ufl_element().embedded_superdegree
    on_sides = reference.on_facets(np.arange(reference.num_facets), local[None])
    inside = reference.rule(2 * degree + 2)[0]
    values = _compat.create_expression(stress, on_sides.reshape(-1, pieces.dim), pieces.comm)
    # UFL simplifies the divergence of a piecewise constant to a zero that has no mesh.
    divergence = _compat.create_expression(ufl.div(stress), inside, pieces.comm) if degree else None

    def sample(cells: np.ndarray) -> tuple[np.ndarray, ...]:
        forces = np.zeros((len(cells), len(inside), *stress.ufl_shape[1:]))
        if divergence is not None:
            forces = divergence.eval(pieces.msh, cells)
        return values.eval(pieces.msh, cells), inside, forces

    return sample


def _cone_sampler(stress: OnCones, mesh: Cells, local: np.ndarray) -> _Sampler:
    """Make the sampler of a stress that is no polynomial, by finite differences."""
    return lambda cells: (
        stress(cells, np.ones(1), local),
        *divergences(mesh.geometry, stress, cells),
    )


def check_admissibility(
    stress: dolfinx.fem.Function,
    a: ufl.Form,
    L: ufl.Form | int | None,
    uh: dolfinx.fem.Function,
    bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
    *,
    supports: NamedSupports | None = None,
) -> Admissibility:
    """Measure how far a stress is from balancing the loads. Collective.

    For a guaranteed result with polynomial loads of low degree, all defects are round-off. Others
    leave the part that the oscillation term covers. Mass and Robin forces are taken from uh. Where
    `result.stress` is only a projection, the stress that it stands for is checked.

    Args:
        stress: `result.stress`, or any stress Function on the mesh of uh.
        a, L, uh, bcs, supports: as for `estimate`.

    Example:
        >>> defects = cre.check_admissibility(result.stress, a, L, uh, bcs)
        >>> assert max(defects.divergence, defects.jump, defects.boundary) < 1e-9
    """
    loading = read_problem(check_arguments(a, L, uh, bcs, supports))
    model = loading.model
    mesh, reference, m = model.mesh, model.reference, model.components
    shape = (mesh.dim,) if m == 1 else (m, m)
    if not isinstance(stress, dolfinx.fem.Function) or stress.ufl_shape != shape:
        raise InputError(f"stress must be a Function of shape {shape}, such as result.stress.")
    msh = stress.function_space.mesh
    pieces = mesh if msh.ufl_domain() == mesh.msh.ufl_domain() else Cells(msh)
    parents, count = _parents(model, pieces), pieces.num_owned
    degree = stress.ufl_element().embedded_superdegree + 1

    # Facet nodes drawn inwards: symmetric, so both sides share them, and off the edges.
    facet = reference.facet
    local = facet.centre + 0.9 * (facet.nodes(degree) - facet.centre)
    exact = exact_values(stress) if pieces is mesh else None
    sample = _sampler(stress, pieces, local) if exact is None else _cone_sampler(exact, mesh, local)
    body = Evaluator(load_nodes(model, loading.load, loading.solution)[0])
    excess, held = _side_loads(loading, pieces, parents, local)

    peaks = np.zeros((4, count))
    for batch in batches(count, 1024 if exact is None else 16):
        cells = np.arange(batch.start, batch.stop, dtype=np.int32)
        sigma, inside, divergence = sample(cells)
        sigma = sigma.reshape(len(cells), reference.num_facets, len(local), m, mesh.dim)
        normals = pieces.geometry.side_vectors(batch, local)
        normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
        excess[batch] -= np.einsum("cfqak,cfqk->cfqa", sigma, normals)
        points = inside[None]
        if pieces is not mesh:
            physical = reference.basis(1, inside) @ pieces.geometry.x[batch]
            points = _pull_back(mesh, parents[batch], physical)
        force = body(Points(mesh, parents[batch], points))
        force = force + divergence.reshape(force.shape)
        height = pieces.geometry.volumes[batch] / pieces.geometry.areas[batch].max(axis=1)
        peaks[0, batch] = np.abs(sigma).max(axis=(1, 2, 3, 4))
        peaks[1, batch] = np.abs(force).max(axis=(1, 2)) * height * mesh.dim
        if m > 1:
            peaks[2, batch] = np.abs(sigma - sigma.swapaxes(3, 4)).max(axis=(1, 2, 3, 4))
        if exact is not None:
            peaks[3, batch] = seam_jumps(mesh.geometry, exact, cells)

    excess *= ~held[:, :, None]
    is_outer = pieces.neighbour[pieces.owned] < 0
    jump = np.append(pieces.sum_sides(excess, degree)[~is_outer], peaks[3])
    size = largest(mesh.comm, peaks[0]) or 1.0
    defects = peaks[1], jump, excess[is_outer], peaks[2]
    return Admissibility(*(largest(mesh.comm, defect) / size for defect in defects))
