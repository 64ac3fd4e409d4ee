"""The least-energy, exactly equilibrated stress in each affine cell."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import cast

import dolfinx
import numpy as np

from ..._expressions.points import Points
from ..._fields.stress import CellStress, create_stress_function
from ..._fields.tractions import Tractions, on_each_facet
from ..._kernels.lanes import WIDTH, empty_lanes, from_lanes, take_lanes, to_lanes
from ..._kernels.packed import apply_inverses, invert_combinations, pack, solve_combinations
from ..._kernels.small import turn
from ..._mesh.geometry import Selection
from ..._mesh.reference import along_nodes
from ..._problem.energy import reference_tensor_matrices, strains_at
from ..._problem.loading import Loading
from ..._problem.model import CellModel
from ..._problem.residual import Degrees, Residual
from ..._runtime import batches, phase
from ..cell_solver import CellSolver
from .compliance import Compliance
from .element import rich_body_element, split_element
from .kernels import apply_stiffness, stiffness_blocks
from .piecewise import barycentric_split
from .split_mesh import create_split_mesh

# A cell's condition number grows with the fourth power of its distortion, and the cube of
# its material's anisotropy.
_ILL_CONDITIONED = 300.0


class SplitCells(CellSolver):
    """The cell solver for exact stresses of one degree. By itself it serves straight simplices."""

    # Whether `measure` holds for the material as it varies, and not only for its mean.
    follows_material = False
    # Whether S_E on the coarse space is a(u, v) itself, which is quicker to compute.
    holds_constant_strains = True

    def __init__(
        self, model: CellModel, degree: int, compact: bool = False, rich_body: bool = False
    ) -> None:
        """Choose the element.

        Args:
            model: gives the cells and their material.
            degree: the degree of the tractions.
            compact: store the facet stiffness in single precision.
            rich_body: carry one more degree of the body force.
        """
        self.model, self.degree, self._compact = model, degree, compact
        create = rich_body_element if rich_body else split_element
        self.element = element = create(model.reference, model.components, degree)
        balance = np.ascontiguousarray(element.balance[:, : len(element.free)])
        self._tables = element.free, element.dependent, balance
        self._anisotropy = model.material.anisotropy
        self._dofs = len(element.free) + len(element.dependent)
        self.batch_size = max(2**17 / len(element.basis), WIDTH)
        self.degrees = Degrees.all(degree)._replace(body=element.body_degree)

    def _turn(self, matrices: np.ndarray, cells: Selection, values: np.ndarray) -> np.ndarray:
        """Multiply (n, ..., components) vectors by their cells' matrices, and flatten them."""
        vectors = values.reshape(len(values), -1, self.model.components)
        if self.model.components > 1:
            vectors = turn(matrices[cells], vectors)
        return vectors.reshape(len(values), -1)

    def _own_factors(
        self, cells: Selection, count: int, others: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the cells that need their own factors, with the `_energy_roots` of stresses.

        The stresses are the element's first `count`, and one with the `others` coefficients.
        On a sliver the flexibility Rᵀ R itself would lose its stiff modes in round-off.
        """
        (chosen,) = np.nonzero(self._needs_own_factors(cells))
        if len(chosen) == 0:
            return
        numbers, basis = np.arange(self.model.mesh.num_owned)[cells], self.element.basis
        for batch in batches(len(chosen), 2**20 / basis.size, quiet=True):
            rows = chosen[batch]
            stresses = np.broadcast_to(basis[:, :count], (len(rows), len(basis), count))
            if others is not None:
                stresses = np.dstack([stresses, others[rows] @ basis[:, count:].T])
            yield rows, self._energy_roots(numbers[rows], stresses)

    def _energy_roots(self, cells: np.ndarray, stresses: np.ndarray) -> np.ndarray:
        """Give upper triangular R for which Rᵀ R holds the stresses' energy products."""
        weighted = self._weighted(cells, stresses)
        if not self._is_ill_conditioned(cells).any():
            with contextlib.suppress(np.linalg.LinAlgError):  # several times faster than QR
                return np.linalg.cholesky(weighted.swapaxes(1, 2) @ weighted).swapaxes(1, 2)
        return np.linalg.qr(weighted, mode="r")

    def _is_ill_conditioned(self, cells: Selection) -> np.ndarray:
        anisotropy = self.model.material.of(self._anisotropy, cells)
        return self.model.mesh.geometry.distortion[cells] * anisotropy**0.75 > _ILL_CONDITIONED

    def _needs_own_factors(self, cells: Selection) -> np.ndarray:
        """Flag the cells whose flexibility is not taken from the element's tables."""
        return self._is_ill_conditioned(cells)

    def _weighted(self, cells: np.ndarray, stresses: np.ndarray) -> np.ndarray:
        """Scale (n, rows of the element's basis, k) stresses to the energy's norm."""
        roots = Compliance(self.model, cells).roots()
        by_strain = stresses.reshape(len(cells), -1, roots.shape[1], stresses.shape[2])
        return (roots[:, None].swapaxes(2, 3) @ by_strain).reshape(stresses.shape)

    def _minimise(self, values: np.ndarray, cells: slice) -> None:
        """Choose the bubbles for the least energy, given the other coefficients."""
        basis, count = self.element.basis, self.element.bubbles
        if count:
            compliance = Compliance(self.model, cells)
            strains = compliance.strains(basis[:, count:], values[:, count:])[0]
            table = self.element.flexibility[: count * (count + 1) // 2]
            loads = -(strains.T @ basis[:, :count])
            values[:, :count] = solve_combinations(table, compliance.packed(), loads)
            self._minimise_by_own_factors(values, cells, count)

    def _minimise_by_own_factors(self, values: np.ndarray, cells: slice, count: int) -> np.ndarray:
        """Minimise over `count` coefficients on the cells with own factors, and list those."""
        done = [np.empty(0, dtype=np.int64)]
        for rows, factors in self._own_factors(cells, count, values[:, count:]):
            found = np.linalg.solve(factors[:, :count, :count], factors[:, :count, count:])
            values[rows, :count] = -found[..., 0]
            done.append(rows)
        return np.concatenate(done)

    def _with_body_force(self, residual: Residual, cells: slice) -> tuple[np.ndarray, bool]:
        """Give coefficients that hold only the body force, and tell whether there is one."""
        values = np.zeros((cells.stop - cells.start, self.element.basis.shape[1]))
        force = residual.unbalanced_force(self.element.body_degree, cells)
        if force is not None:
            inverse = self.model.mesh.geometry.inverse
            values[:, self.element.unknowns :] = self._turn(inverse, cells, force)
        return values, force is not None

    def moments(self, values: np.ndarray, cells: Selection) -> np.ndarray:
        """Give stresses' (n, facets, facet nodes, components) tractions on the real cells."""
        element = self.element
        moments = np.empty((len(values), self._dofs))
        moments[:, element.free] = values[:, element.bubbles : element.unknowns]
        moments[:, element.dependent] = values[:, element.bubbles :] @ element.balance.T
        turned = self._turn(self.model.mesh.geometry.jacobian, cells, moments)
        return turned.reshape(
            len(values), self.model.reference.num_facets, -1, self.model.components
        )

    def measure(self, values: np.ndarray, cells: slice) -> np.ndarray:
        """Give the (n,) energy norms of stresses, with the cells' mean material."""
        return np.sqrt(Compliance(self.model, cells).strains(self.element.basis, values)[1])

    def lift(self, residual: Residual, tractions: Tractions) -> "SplitStress":
        """Give the stress with these tractions. It solves the paper's equations (21) exactly."""
        return SplitStress(self, residual, self._coefficients(residual, tractions))

    def _balance(self, moments: np.ndarray, values: np.ndarray, cells: slice) -> None:
        """Make pulled-back moments balance the body force in `values`, as they do if affine."""

    def _coefficients(self, residual: Residual, tractions: Tractions) -> np.ndarray:
        element, mesh = self.element, self.model.mesh
        values = np.empty((mesh.num_owned, element.basis.shape[1]))
        change = mesh.reference.facet.raise_moments(self.degree, tractions.degree)
        with phase("cell stresses"):
            for batch in batches(mesh.num_owned, self.batch_size):
                moments = tractions.moments[batch]
                if tractions.degree != self.degree:
                    moments = on_each_facet(change, moments)
                moments = moments - residual.side_tractions(self.degree, batch)
                part = self._with_body_force(residual, batch)[0]
                pulled = self._turn(mesh.geometry.inverse, batch, moments)
                self._balance(pulled, part, batch)
                part[:, element.bubbles : element.unknowns] = pulled[:, element.free]
                self._minimise(part, batch)
                values[batch] = part
        return values

    def fixed_end_tractions(self, residual: Residual) -> tuple[np.ndarray, float]:
        moments, energy = residual.side_tractions(self.degree), 0.0
        for batch in batches(len(moments), self.batch_size):
            values, is_loaded = self._with_body_force(residual, batch)
            if is_loaded:
                energy += float(self._fix_ends(residual, values, batch).sum())
                moments[batch] += self.moments(values, batch)
        return moments, energy

    def _fix_ends(self, residual: Residual, values: np.ndarray, cells: slice) -> np.ndarray:
        """Choose the tractions for the least energy under the body force, and return the energies.

        The facet stiffness is already the inverse that this takes. The bubbles are left stale.
        """
        element = self.element
        free = slice(element.bubbles, element.unknowns)
        self._minimise(values, cells)
        strains, energies = Compliance(self.model, cells).strains(element.basis, values)
        gaps = strains.T @ element.basis[:, free]
        given = to_lanes(gaps)
        found = empty_lanes(*given.shape[:2])
        apply_inverses(np.asarray(self._stiffness[0][_groups(cells)], np.float64), given, found)
        values[:, free] = -from_lanes(found, len(values))
        energies += np.einsum("ci,ci->c", gaps, values[:, free])
        if len(chosen := self._minimise_by_own_factors(values, cells, element.unknowns)):
            energies[chosen] = self.measure(values, cells)[chosen] ** 2
        return np.maximum(energies, 0)

    def response_to_body_forces(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the cells' response to each nodal value of a body force, when no facet moves.

        Returns:
            The (n, side dofs, values) moments, and an (n, values, values) root of the energy.
        """
        element, count, m = self.element, self.element.unknowns, self.model.components
        size = element.basis.shape[1] - count
        if len(cells) == 0:
            return np.empty((0, self._dofs, size)), np.empty((0, size, size))
        stresses = np.broadcast_to(element.basis, (len(cells), *element.basis.shape))
        factors = self._energy_roots(cells, stresses)
        inverses = self.model.mesh.geometry.inverse[cells] if m > 1 else np.ones((len(cells), 1, 1))
        pull = np.kron(np.eye(size // m)[None], inverses)
        least = np.linalg.solve(factors[:, :count, :count], -factors[:, :count, count:] @ pull)
        values = np.concatenate([least, pull], axis=1).swapaxes(1, 2).reshape(-1, count + size)
        moments = self.moments(values, cells.repeat(size)).reshape(len(cells), size, -1)
        return moments.swapaxes(1, 2), factors[:, count:, count:] @ pull

    def _whole_factors(self, cells: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the cells with own factors, and those of all unknowns, the free moments last."""
        return self._own_factors(cells, self.element.unknowns)

    def _factors(self, cells: slice) -> tuple[np.ndarray, np.ndarray]:
        """Give some cells' lanes of the inverse factor U and the Jacobian J; see `kernels`."""
        element, m = self.element, self.model.components
        compliance = Compliance(self.model, cells).packed()
        inverses = invert_combinations(
            element.flexibility, compliance, element.unknowns, element.bubbles
        )
        for rows, factors in self._whole_factors(cells):
            corners = factors[:, -len(element.free) :, -len(element.free) :]
            identity = np.broadcast_to(np.eye(corners.shape[1]), corners.shape)
            corners = np.linalg.solve(corners, identity).swapaxes(1, 2)
            inverses[rows // WIDTH, :, rows % WIDTH] = pack(corners)
        maps = self.model.mesh.geometry.jacobian[cells]
        maps = maps.reshape(len(maps), m * m) if m > 1 else np.ones((len(maps), 1))
        return inverses, to_lanes(maps)

    @functools.cached_property
    def _stiffness(self) -> tuple[np.ndarray, np.ndarray]:
        count, free = self.model.mesh.num_owned, len(self.element.free)
        shape = -(-count // WIDTH), free * (free + 1) // 2
        inverses = np.empty((*shape, WIDTH), np.float32) if self._compact else empty_lanes(*shape)
        maps = empty_lanes(len(inverses), self.model.components**2)
        for batch in batches(count, self.batch_size):
            inverses[_groups(batch)], maps[_groups(batch)] = self._factors(batch)
        return inverses, maps

    def apply(self, x: np.ndarray, read: np.ndarray, y: np.ndarray, write: np.ndarray) -> None:
        work = empty_lanes(4, self._dofs)
        work[:] = 0
        inverses, maps = self._stiffness
        kinds = (np.float64, np.float32)
        both = tuple(inverses if inverses.dtype == x else np.empty((0, 0, 0), x) for x in kinds)
        apply_stiffness(self._tables, both, maps, x, read, y, write, work)

    def blocks(self, cells: Selection, whole: bool) -> np.ndarray:
        if isinstance(cells, slice) and cells.start % WIDTH == 0:
            count = cells.stop - cells.start
            factors = [np.asarray(x[_groups(cells)], np.float64) for x in self._stiffness]
        else:
            numbers = np.arange(cells.start, cells.stop) if isinstance(cells, slice) else cells
            count = len(numbers)
            factors = [take_lanes(x, numbers) for x in self._stiffness]
        parts = 1 if whole else self.model.reference.num_facets
        blocks = np.empty((count, parts, self._dofs // parts, self._dofs // parts))
        work = empty_lanes(2 * self._dofs + 1, len(self.element.free))
        stiffness_blocks(self._tables, *factors, self.model.components, blocks, work)
        return blocks

    def coarse_matrices(self, cells: Selection) -> np.ndarray:
        """Give a(u, v) on linear fields, whose constant stress these cells hold exactly."""
        if not self.holds_constant_strains:
            return super().coarse_matrices(cells)
        return reference_tensor_matrices(self.model, cells, 1)

    def add_coarse_tractions(self, moments: np.ndarray, field: np.ndarray) -> None:
        """Add the tractions of a linear field's constant stress to the moments."""
        if not self.holds_constant_strains:
            return super().add_coarse_tractions(moments, field)
        model, mesh, material = self.model, self.model.mesh, self.model.material
        facet = mesh.reference.facet
        weights = facet.mass(self.degree, 0) / facet.volume
        for batch in batches(mesh.num_owned, 4096):
            strains = strains_at(
                model, Points(mesh, batch, mesh.reference.centre[None]), field[batch], 1
            )
            stresses = (strains @ material.of(material.mean, batch))[:, 0]
            tensors = stresses @ material.basis.swapaxes(1, 2).reshape(len(material.basis), -1)
            forces = mesh.geometry.normals[batch] @ tensors.reshape(len(tensors), mesh.dim, -1)
            forces *= mesh.geometry.areas[batch, :, None]
            moments[batch] += on_each_facet(weights, forces[:, :, None])


def _groups(cells: slice) -> slice:
    """Give the groups of lanes of a batch that starts at a multiple of their width."""
    return slice(cells.start // WIDTH, -(-cells.stop // WIDTH))


class SplitStress(CellStress):
    """A stress whose `values` are a `SplitElement`'s coefficients, added to the residual's flux."""

    shortfall = None

    def __init__(self, cells: SplitCells, residual: Residual, values: np.ndarray) -> None:
        super().__init__(values)
        self._cells, self._residual = cells, residual
        self.degree, self.follows_material = cells.degree, cells.follows_material

    def measure(self, values: np.ndarray) -> np.ndarray:
        norms = np.empty(len(values))
        for batch in batches(len(values), self._cells.batch_size):
            norms[batch] = self._cells.measure(values[batch], batch)
        return norms

    def traction_moments(self) -> np.ndarray:
        cells, model = self._cells, self._cells.model
        nodes = model.reference.facet_nodes(self.degree)
        moments = np.empty((len(self.values), *nodes.shape, model.components))
        for batch in batches(len(moments), cells.batch_size):
            moments[batch] = cells.moments(self.values[batch], batch)
        return moments

    def to_function(self, loading: Loading, zones: Sequence[CellStress]) -> dolfinx.fem.Function:
        model, stresses = self._cells.model, [self, *cast(Sequence[SplitStress], zones)]
        split, origin = create_split_mesh(model.mesh)
        degree = max(stress._cells.element.pieces.degree for stress in stresses)
        function = create_stress_function(split, model.components, degree, "admissible_stress")
        dofs = function.function_space.dofmap.list[np.argsort(origin)]
        dofs = dofs.reshape(model.mesh.num_owned, (model.mesh.dim + 1) * dofs.shape[1])
        for stress in stresses:
            stress._write(function, dofs[stress._cells.model.mesh.in_whole])
        function.x.scatter_forward()
        return function

    def _write(self, function: dolfinx.fem.Function, dofs: np.ndarray) -> None:
        """Set the (owned cells, k) dofs of a Function."""
        model, element, space = self._cells.model, self._cells.element, function.function_space
        mesh, m, dim = model.mesh, model.components, model.mesh.dim
        hats = mesh.reference.basis(1, space.element.basix_element.points)
        points = hats @ barycentric_split(mesh.reference.vertices)
        table = np.array([element.pieces.values(*pair) for pair in enumerate(points)])
        table = table.reshape(-1, table.shape[-1]) @ element.coefficients
        points = points.reshape(-1, dim)
        for batch in batches(mesh.num_owned, self._cells.batch_size):
            jacobian = mesh.geometry.jacobian[batch, None]
            density = (self.values[batch] @ table.T).reshape(-1, len(points), m, dim)
            if m > 1:
                density = jacobian @ density
            for flux in self._residual.fluxes:
                part = along_nodes(mesh.reference.basis(flux.degree, points), flux.values[batch])
                density += part.reshape(-1, len(points), dim, m).swapaxes(2, 3)
            stress = (
                density @ jacobian.swapaxes(2, 3) / mesh.geometry.scale[batch, None, None, None]
            )
            function.x.array.reshape(-1, m, dim)[dofs[batch]] = stress
