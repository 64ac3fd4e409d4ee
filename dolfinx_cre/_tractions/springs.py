"""The mass and Robin forces that make θ least.

The forces are those of uh + w, for any w, continuous or not. Where springs are stiff, a w that is
close to the error may still have forces far from the best. So w joins the minimisation: it is
eliminated cell by cell, which adds a term to each cell's facet stiffness. The result is only a
choice of w, and nothing here needs to be exact.
"""

import numpy as np

from .._effort import is_large
from .._fields.tractions import jumps
from .._kernels.sets import add_rows
from .._local.cell_solver import FacetStiffness
from .._local.families import why_no_exact_stress
from .._local.split.cell_solver import SplitCells
from .._mesh.geometry import Selection
from .._problem.model import CellModel
from .._problem.residual import Residual
from .._runtime import batches, phase
from .._solvers.continuous import ContinuousSystem
from .facet_system import FacetSystem

# Springs are stiff from this share of their cell's own stiffness on.
_STIFF = 0.1
_TOLERANCE, _MOST_ITERATIONS = 1e-12, 12


def spring_shares(model: CellModel) -> np.ndarray:
    """Estimate the stiffness of each owned cell's springs, over its own. Collective."""
    if not model.has_lower_order:
        return np.zeros(model.mesh.num_owned)
    return model.lower_order(1).diagonal().sum(axis=(1, 2)) * model.flexibility[model.mesh.owned]


def stiff_cells(model: CellModel) -> np.ndarray:
    """Flag the owned cells whose springs are stiff. Collective."""
    return spring_shares(model) > _STIFF


def can_optimise_springs(model: CellModel) -> bool:
    """Tell whether the cells are few enough to factorise. Zones have their limit."""
    is_small = model.parent is not None or not is_large(model)
    return is_small and why_no_exact_stress(model) is None


def _by_dof(matrices: np.ndarray) -> np.ndarray:
    """Reorder (..., components, components, i, j) to (..., i × components, j × components)."""
    *leading, m, _, rows, columns = matrices.shape
    return np.moveaxis(matrices, (-4, -3), (-3, -1)).reshape(*leading, rows * m, columns * m)


class OptimalSprings(FacetStiffness):
    """The cells' facet stiffness with their springs, and its factorised system. Collective.

    With w = W y on a cell, its tractions change by T y and its least energy by |y|² − 2 y · H f,
    under the body force f. So y = Tᵀ λ + H f for the facet displacements λ, and T Tᵀ is added.
    """

    def __init__(self, cells: SplitCells, system: ContinuousSystem) -> None:
        """Eliminate w and factorise. `system` is a(u, v) in the lowest degree."""
        self._cells, self.model, self.degree = cells, cells.model, cells.degree
        (self._sprung,) = np.nonzero(spring_shares(self.model) > 0)
        self._rows = np.full(self.model.mesh.num_owned, -1)
        self._rows[self._sprung] = np.arange(len(self._sprung))
        with phase("springs"):
            self.model.lower_order(self.degree)
            some = batches(len(self._sprung), 2**20 / cells.element.basis.size)
            parts = [self._eliminate(self._sprung[batch]) for batch in (slice(0), *some)]
            self._fields, self._tractions, self._loads = map(
                np.concatenate, zip(*parts, strict=True)
            )
            self._system = FacetSystem(self, system)
            self._system.factorise(slice(None))

    def _eliminate(self, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give some cells' matrices W of the fields, T of the tractions and H of the loads."""
        model, reference, degree = self.model, self.model.reference, self.degree
        identity, body_degree = np.eye(model.components), self._cells.element.body_degree
        mass, robin = map(_by_dof, model.lower_order(degree).matrices(cells))
        traces = np.kron(np.eye(reference.size(degree))[reference.facet_nodes(degree)], identity)
        on_sides = robin @ traces
        to_density = np.linalg.solve(
            reference.mass(body_degree, body_degree), reference.embedding(degree, body_degree).T
        )
        forces = np.kron(to_density, identity) @ mass
        moments, roots = self._cells.response_to_body_forces(cells)
        strained = roots @ forces
        energy = mass + (traces.swapaxes(1, 2) @ on_sides).sum(axis=1)
        energy += strained.swapaxes(1, 2) @ strained
        # The parts of w that no spring feels stay zero.
        sizes, modes = np.linalg.eigh(energy)
        fields = modes / np.sqrt(np.where(sizes > 1e-14 * sizes[:, -1:], sizes, np.inf))[:, None]
        tractions = on_sides.reshape(*moments.shape[:2], mass.shape[2]) - moments @ forces
        return fields, tractions @ fields, (strained @ fields).swapaxes(1, 2) @ roots

    def _amounts(self, x: np.ndarray, read: np.ndarray) -> np.ndarray:
        """Give Tᵀ λ for the facet displacements λ = x[read], as (sprung cells, k, 1)."""
        moved = x.take(read[self._sprung], axis=0).reshape(*self._tractions.shape[:2], 1)
        return self._tractions.swapaxes(1, 2) @ moved

    def apply(self, x: np.ndarray, read: np.ndarray, y: np.ndarray, write: np.ndarray) -> None:
        self._cells.apply(x, read, y, write)
        change = self._tractions @ self._amounts(x, read)
        add_rows(y, write[self._sprung].ravel(), change.reshape(-1, y.shape[1]))

    def blocks(self, cells: Selection, whole: bool) -> np.ndarray:
        blocks, rows = self._cells.blocks(cells, whole), self._rows[cells]
        shape = (rows >= 0).sum(), *blocks.shape[1:3], self._tractions.shape[2]
        factors = self._tractions[rows[rows >= 0]].reshape(shape)
        blocks[rows >= 0] += factors @ factors.swapaxes(2, 3)
        return blocks

    def solve(self, residual: Residual) -> tuple[np.ndarray, np.ndarray]:
        """Solve for the (cells, nodes, components) values of w, and the owned dofs of λ."""
        model, system, mesh = self.model, self._system, self.model.mesh
        moments = self._cells.fixed_end_tractions(residual)[0]
        force = residual.unbalanced_force(self._cells.element.body_degree, mesh.owned)
        amounts = np.zeros((*self._loads.shape[:2], 1))
        if force is not None:
            amounts = self._loads @ force[self._sprung].reshape(
                len(amounts), self._loads.shape[2], 1
            )
            moments[self._sprung] += (self._tractions @ amounts).reshape(-1, *moments.shape[1:])
        with phase("springs"):
            ksp = system.create_solver()
            x, b = system.create_vectors()
            b.array[:] = -system.assemble(moments)
            ksp.setTolerances(rtol=_TOLERANCE, max_it=_MOST_ITERATIONS)
            ksp.solve(b, x)
            ksp.destroy()
        amounts += self._amounts(system.with_ghosts(x.array), system.rows)
        values = np.zeros((mesh.num_owned, model.reference.size(self.degree), model.components))
        values[self._sprung] = (self._fields @ amounts).reshape(-1, *values.shape[1:])
        return mesh.halo.extend(values), x.array.copy()

    def left_over(self, shifted: Residual, displacements: np.ndarray) -> Residual:
        """Give what the stresses under λ leave of a residual that has the forces of w."""
        model, system = self.model, self._system
        moments = self._cells.fixed_end_tractions(shifted)[0]
        self._cells.add_tractions(moments, system.with_ghosts(displacements), system.rows)
        is_inner = model.mesh.neighbour[model.mesh.owned] >= 0
        left = jumps(model, moments, self.degree) * np.where(is_inner, -0.5, -1)[..., None, None]
        return Residual(model, shifted.degrees).with_tractions(
            left, self.degree, np.ones_like(is_inner)
        )
