"""The residual R(v) = L(v) - a(uh, v) of the paper's equation (22), cell by cell.

On the reference cell, R_E(v) = ∫ body · v - ∫ flux : grad v + Σ ∫ side · v. Mass and Robin terms
are part of the loads, and a prestress is part of the flux. The three densities are projected
onto polynomials once, so every later stage sees exactly the same numbers.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._errors import InputError, refuse_anywhere
from .._expressions.atoms import is_smooth
from .._expressions.graph import ZERO, Node, common_degree, total_of, where
from .._expressions.leaves import Field, per_side
from .._expressions.points import Region
from .._expressions.projection import Projection, project_by_rule
from .._expressions.quotient import times
from .._kernels.small import fold
from .._mesh.exchange import anywhere
from .._mesh.reference import ReferenceCell, add_along_nodes, along_nodes
from .forms import Form
from .integrand import VALUE, Terms
from .model import CellModel


@functools.cache
def _normal_flux(reference: ReferenceCell, degree: int, flux_degree: int) -> np.ndarray:
    """Give the matrix from a flux to its traction moments: (facets × facet nodes, nodes × dim)."""
    points, weights = reference.facet.rule(degree + flux_degree)
    on_cell = reference.on_facets(np.arange(reference.num_facets), points[None])
    tables = reference.facet.basis(degree, points), reference.basis(flux_degree, on_cell)
    matrix = np.einsum(
        "q,qi,fqj,fk->fijk", weights, *tables, reference.facet_normals, optimize=True
    )
    return matrix.reshape(-1, matrix.shape[2] * reference.dim)


class Degrees(NamedTuple):
    """The degrees that a residual's densities are projected on.

    Attributes:
        side: for the side loads and the flux of an affine cell.
        body: for the body force of an affine cell.
        bent_side, bent_body, bent_flux: for the side loads, body force and flux of a bent cell.
        flux_rule: integrate the flux with this fixed rule instead, to match a matrix that did.
    """

    side: int
    body: int
    bent_side: int
    bent_body: int
    bent_flux: int
    flux_rule: int | None = None

    @classmethod
    def all(cls, degree: int, flux_rule: int | None = None) -> "Degrees":
        """Take one degree for every density."""
        return cls(degree, degree, degree, degree, degree, flux_rule)


def _leaves_out(part: Projection, members: np.ndarray) -> bool:
    """Tell whether a projection has a remainder in any of the flagged members."""
    return part.remainder is not None and bool(part.remainder[members].any())


@dataclass
class Residual:
    """A sum of projected densities. Fluxes have their components in the order (dim, component).

    Attributes:
        guess: one of the fluxes, if it is no part of σ_h but a first part of σ̂ − σ_h.
    """

    model: CellModel
    degrees: Degrees
    bodies: list[Projection] = field(default_factory=list)
    fluxes: list[Projection] = field(default_factory=list)
    sides: list[tuple[Region, Projection]] = field(default_factory=list)
    guess: Projection | None = None

    def __add__(self, other: "Residual") -> "Residual":
        return Residual(
            self.model,
            self.degrees,
            self.bodies + other.bodies,
            self.fluxes + other.fluxes,
            self.sides + other.sides,
        )

    def starting_from(self, guess: Projection | None) -> "Residual":
        """Give the residual that a guess at σ̂ − σ_h leaves to be balanced."""
        return self if guess is None else replace(self, fluxes=[*self.fluxes, guess], guess=guess)

    def loads(self) -> "Residual":
        """Give the residual's body and side loads, without its fluxes."""
        return Residual(self.model, self.degrees, self.bodies, [], self.sides)

    def _fluxes_reach(self, degree: int) -> bool:
        """Tell whether `missed` bounds this rank's fluxes' error on all fields of a degree."""
        model, mesh = self.model, self.model.mesh
        is_affine = mesh.geometry.is_affine[mesh.owned]
        tested = min(max(model.degree + 1, self.degrees.side), self.degrees.bent_flux)
        is_short = np.where(
            is_affine, mesh.reference.gradient_degree(degree) > self.degrees.side, degree > tested
        )
        return not any(_leaves_out(flux, is_short) for flux in self.fluxes)

    def fluxes_for(self, degree: int) -> list[Projection] | None:
        """Give the fluxes if they serve for fields of a degree, and else None. Collective."""
        # A fixed rule leaves an error that nothing bounds.
        is_short = self.degrees.flux_rule is not None or not self._fluxes_reach(degree)
        return None if anywhere(self.model.comm, is_short) else self.fluxes

    def reaches(self, degree: int) -> bool:
        """Tell whether what the projections leave out does no work on fields of a degree.

        Only then is `work` in that degree the true residual's, up to the errors of quadrature.
        The answer is for this rank's cells.
        """
        is_affine, degrees = self.model.mesh.geometry.is_affine, self.degrees
        parts: list[tuple] = [
            (self.model.mesh.owned, x, degrees.body, degrees.bent_body) for x in self.bodies
        ]
        parts += [(region.cells, x, degrees.side, degrees.bent_side) for region, x in self.sides]
        return self._fluxes_reach(degree) and not any(
            _leaves_out(part, np.where(is_affine[cells], straight, bent) < degree)
            for cells, part, straight, bent in parts
        )

    def with_tractions(self, moments: np.ndarray, degree: int, sides: np.ndarray) -> "Residual":
        """Add traction moments as one more load, on some (owned cells, facets) sides."""
        region = Region(self.model.mesh, sides)
        values = along_nodes(np.linalg.inv(region.shape.mass(degree, degree)), moments[sides])
        return self + Residual(
            self.model, self.degrees, sides=[(region, Projection(degree, values))]
        )

    def load_parts(self) -> list[tuple[np.ndarray, Projection]]:
        """List the body and side densities, each with the cell of every row."""
        cells = np.arange(self.model.mesh.num_owned)
        return [(cells, x) for x in self.bodies] + [(r.cells, x) for r, x in self.sides]

    def _flux_values(self, flux: Projection, cells: slice) -> np.ndarray:
        values = flux.values[cells]
        size = values.shape[1] * self.model.mesh.dim
        return values.reshape(len(values), size, self.model.components)

    def side_moments(self, degree: int, cells: slice) -> list[tuple[np.ndarray, ...]]:
        """List each side density's rows in a slice, facets, and (k, facet nodes, m) moments."""
        found: list[tuple[np.ndarray, ...]] = []
        for region, side in self.sides:
            rows = slice(*np.searchsorted(region.cells, [cells.start, cells.stop]))
            moments = along_nodes(region.shape.mass(degree, side.degree), side.values[rows])
            found.append((region.cells[rows] - cells.start, region.facets[rows], moments))
        return found

    def work(self, degree: int, cells: slice | None = None) -> np.ndarray:
        """Give R_E on the nodal basis of a degree: (owned cells, nodes, components).

        Without side loads, this is −Q_E of the paper's equations (12) and (13).
        """
        reference, cells = self.model.reference, cells or self.model.mesh.owned
        count = cells.stop - cells.start
        work = np.zeros((count, reference.size(degree), self.model.components))
        for body in self.bodies:
            add_along_nodes(work, reference.mass(degree, body.degree), body.values[cells])
        for flux in self.fluxes:
            table = reference.slopes(degree, flux.degree).reshape(work.shape[1], -1)
            add_along_nodes(work, -table, self._flux_values(flux, cells))
        for rows, facets, moments in self.side_moments(degree, cells):
            np.add.at(work, (rows[:, None], reference.facet_nodes(degree)[facets]), moments)
        return work

    def side_tractions(self, degree: int, cells: slice | None = None) -> np.ndarray:
        """Give the moments of σ_h n less the side load: (cells, facets, facet nodes, components).

        This is what each side would ask of its neighbour if σ_h were in equilibrium.
        """
        reference, cells = self.model.reference, cells or self.model.mesh.owned
        count = cells.stop - cells.start
        tractions = np.zeros((count, *reference.facet_nodes(degree).shape, self.model.components))
        for flux in self.fluxes:
            table = _normal_flux(reference, degree, flux.degree)
            add_along_nodes(tractions, table, self._flux_values(flux, cells))
        for rows, facets, moments in self.side_moments(degree, cells):
            tractions[rows, facets] -= moments
        return tractions

    def unbalanced_force(self, degree: int, cells: slice) -> np.ndarray | None:
        """Project f + div σ_h on a degree, as (n, nodes, components); None if it has no part."""
        reference = self.model.reference
        parts = [
            along_nodes(reference.projection(degree, body.degree), body.values[cells])
            for body in self.bodies
        ]
        for flux in self.fluxes:
            if flux.degree > 0:
                fit = reference.projection(degree, reference.gradient_degree(flux.degree))
                table = np.tensordot(fit, reference.derivative(flux.degree), 1).swapaxes(1, 2)
                parts.append(
                    along_nodes(table.reshape(len(table), -1), self._flux_values(flux, cells))
                )
        return sum(parts[1:], parts[0]) if parts else None

    @functools.cached_property
    def stress_level(self) -> float:
        """The mean size of σ_h, against which round-off is judged. Collective."""
        mesh = self.model.mesh
        areas = mesh.geometry.scale[mesh.owned] ** (1 - 1 / mesh.dim)
        local = sum(float(np.abs(flux.values).max(axis=(1, 2)).sum()) for flux in self.fluxes)
        return mesh.comm.allreduce(local) / mesh.comm.allreduce(float(areas.sum()))


def _applied(terms: Terms, test: tuple[int, int], solution: Field | None) -> Node:
    """Give the factor of one test slot, with the solution in place of the trial function."""
    if solution is None:
        return ZERO
    return total_of(
        node * solution.node(trial[0], () if trial[1] == VALUE else trial[1:])
        for (slot, trial), node in terms.items()
        if slot == test and trial is not None
    )


def stress_nodes(model: CellModel, load: Form | None, solution: Field | None) -> list[list[Node]]:
    """Give the nodes of C grad u less the load's prestress, indexed [component][axis]."""
    given = {} if load is None else load.cells
    return [
        [
            _applied(model.bilinear.cells, (i, j), solution) - given.get(((i, j), None), ZERO)
            for j in range(model.mesh.dim)
        ]
        for i in range(model.components)
    ]


def load_nodes(
    model: CellModel, load: Form | None, solution: Field | None
) -> tuple[list[Node], list[Node]]:
    """Give the nodes of the body force and of the side load, less the mass and Robin forces."""
    cells, sides = ({}, {}) if load is None else (load.cells, load.sides)
    slots = [(i, VALUE) for i in range(model.components)]
    body, side = (
        [given.get((slot, None), ZERO) - _applied(terms, slot, solution) for slot in slots]
        for given, terms in ((cells, model.bilinear.cells), (sides, model.bilinear.sides))
    )
    return body, side


def _fluxes(
    model: CellModel, load: Form | None, solution: Field | None, degrees: Degrees
) -> list[Projection]:
    cells, metric = Region(model.mesh), model.metric
    # On bent cells the stress of u has a denominator. A prestress has none, and may be rough.
    is_apart = degrees.flux_rule is None and not model.mesh.geometry.affine
    found, axes = [], range(model.mesh.dim)
    for sources in [(None, solution), (load, None)] if is_apart else [(load, solution)]:
        stress = stress_nodes(model, *sources)
        if sources[0] is None and model.components > 1:
            # The material's symmetry is proven apart. This keeps it exact in any fit to it.
            stress = [[stress[max(i, j)][min(i, j)] for j in axes] for i in axes]
        flux = [
            total_of(s * k for s, k in zip(row, cofactors, strict=True))
            for cofactors in metric.cofactors
            for row in stress
        ]
        if degrees.flux_rule is None:
            # A fit to a formula keeps a stress symmetric only if it is so entry by entry.
            is_formula = common_degree(flux) is None and is_smooth(flux)
            is_symmetric = model.components == 1 or all(
                stress[i][j] is stress[j][i] for i in axes for j in axes
            )
            projected = model.project(
                cells,
                flux,
                (degrees.side, degrees.bent_flux),
                is_flux=True,
                fits_formulas=is_formula and is_symmetric,
            )
        else:
            projected = project_by_rule(cells, flux, degrees.side, degrees.flux_rule)
        if projected is not None:
            found.append(_finite(projected, cells, "prestress or material"))
    return found


def project_residual(
    model: CellModel,
    load: Form | None,
    solution: Field | None,
    degrees: Degrees | int,
    *,
    on_supports: bool = False,
    fluxes: list[Projection] | None = None,
) -> Residual:
    """Project the densities of the residual L(v) - a(u, v). Collective.

    Args:
        model: gives the bilinear form.
        load: L, or None for zero.
        solution: u, or None for zero.
        degrees: the degrees to project on, or one for all.
        on_supports: keep the loads on held facets, where they do no work on the error.
        fluxes: the fluxes of another projection of the same residual, if they serve.
    """
    mesh, metric = model.mesh, model.metric
    degrees = Degrees.all(degrees) if isinstance(degrees, int) else degrees
    cells = Region(mesh)
    fluxes = _fluxes(model, load, solution, degrees) if fluxes is None else list(fluxes)
    residual = Residual(model, degrees, fluxes=fluxes)

    body, side = load_nodes(model, load, solution)
    covered = model.bilinear.covered | (False if load is None else load.covered)
    if not on_supports:
        covered = covered & ~fold(np.logical_and, model.dirichlet[mesh.owned], 2)
        side = [where(per_side(model.dirichlet[..., i], mesh), ZERO, g) for i, g in enumerate(side)]
    is_polynomial = all(node.degree is not None for node in body + side)
    level = 0.0 if is_polynomial else residual.stress_level
    projected = model.project(
        cells,
        times(body, metric.scale),
        (degrees.body, degrees.bent_body),
        level and level / model.diameter,
    )
    if projected is not None:
        residual.bodies.append(_finite(projected, cells, "body force"))
    sides = Region(mesh, covered)
    side = times(side, metric.side_scale)
    projected = model.project(sides, side, (degrees.side, degrees.bent_side), level)
    if projected is not None:
        residual.sides.append((sides, _finite(projected, sides, "facet load")))
    return residual


def _finite(projection: Projection, region: Region, name: str) -> Projection:
    message = None
    if not np.isfinite(projection.values).all():
        bad = ~np.isfinite(projection.values).all(axis=(1, 2))
        message = (
            f"The {name} is NaN or infinite in the cell at "
            f"{region.mesh.place(region.cells[bad.argmax()])}. Make it finite everywhere."
        )
    refuse_anywhere(region.mesh.comm, InputError, message)
    return projection
