"""A load with its finite element solution, on a model."""

import functools
from collections.abc import Sequence

import numpy as np

from .._expressions.graph import ZERO, Evaluator
from .._expressions.leaves import Field
from .._expressions.points import Points
from .._kernels.small import inverse_roots
from .._mesh.exchange import largest
from .._notes import Note
from .._runtime import batches
from .energy import energies, lower_order_energies
from .forms import Form
from .model import CellModel
from .residual import stress_nodes

# A norm below this share of the gross norm may be nothing but round-off.
_LEAST_NORM = 1e-9


class Loading:
    """A user's load case or an adjoint problem, as it was read. Its norms are collective.

    Attributes:
        load: the form L.
        solution: uh, with the prescribed values imposed exactly.
        mismatch: (cells, nodes, components): `solution` less uh, or None if they are equal.
        notes: what reading the load found.
        parent: on a zone, the loading that this is a part of.
    """

    parent: "Loading | None" = None

    def __init__(
        self,
        model: CellModel,
        load: Form,
        solution: Field,
        mismatch: np.ndarray | None = None,
        notes: Sequence[Note] = (),
    ) -> None:
        self.model, self.load, self.solution = model, load, solution
        self.mismatch, self.notes = mismatch, notes

    def on(self, zone: CellModel) -> "Loading":
        """Give its part on a zone of its model."""
        rows, solution = zone.mesh.in_parent, self.solution
        load = self.load.on(rows[zone.mesh.owned])
        part = Loading(zone, load, zone.field(solution.values[rows], solution.degree))
        part.parent = self
        return part

    @functools.cached_property
    def gross_sizes(self) -> tuple[float, float]:
        """The whole solution's largest nodal force and its energy norm, if nothing cancelled.

        Round-off is relative to these. They stay finite for a solution without any stress.
        """
        if self.parent is not None:
            return self.parent.gross_sizes
        mesh, material = self.model.mesh, self.model.material
        values = self.solution.values[mesh.owned]
        moved = np.sqrt(np.einsum("cia,cia->c", values, values) / values.shape[1])
        stiffness = np.einsum("css->c", material.of(material.mean, mesh.owned))
        forces = stiffness * mesh.geometry.scale[mesh.owned] ** (1 - 2 / mesh.dim) * moved
        return largest(mesh.comm, forces), mesh.comm.allreduce(float(forces @ moved)) ** 0.5

    @property
    def least_norm(self) -> float:
        """The floor of `norm` and `stress_norm`, a little above their round-off."""
        return _LEAST_NORM * self.gross_sizes[1]

    def _norm_from(self, squares: np.ndarray) -> float:
        return max(abs(self.model.comm.allreduce(float(squares.sum()))) ** 0.5, self.least_norm)

    @functools.cached_property
    def norm(self) -> float:
        """The whole solution's energy norm √a(uh, uh)."""
        if self.parent is not None:
            return self.parent.norm
        return self._norm_from(energies(self.model, self.solution.values, self.solution.degree))

    @functools.cached_property
    def has_prestress(self) -> bool:
        """Whether the load has a term in grad(v), such as a thermal stress."""
        return any(x is not ZERO for row in stress_nodes(self.model, self.load, None) for x in row)

    @functools.cached_property
    def stress_norm(self) -> float:
        """The energy norm of σ_h and of the springs' forces. Free expansion adds nothing to it."""
        if not self.has_prestress:
            return self.norm
        model, solution, basis = self.model, self.solution, self.model.material.basis
        evaluate = Evaluator([x for row in stress_nodes(model, self.load, solution) for x in row])
        local, weights = model.reference.rule(model.stiffness_rule(solution.degree) + 2)
        squares = lower_order_energies(model, solution.values, solution.degree)
        for batch in batches(model.mesh.num_owned, 16384 / len(local)):
            points = Points(model.mesh, batch, local[None])
            stresses = evaluate(points) @ basis.reshape(len(basis), -1).T
            scaled = (stresses[:, :, None] @ inverse_roots(model.material.at(points)))[:, :, 0]
            # A point of the rule may hit an integrable singularity.
            densities = np.nan_to_num((scaled**2).sum(axis=2), posinf=0)
            squares[batch] += (densities * points.metric[1]) @ weights
        return self._norm_from(squares)


class CombinedLoading(Loading):
    """A linear combination of loadings on one model, which is added up only when it is needed."""

    def __init__(self, terms: Sequence[tuple[float, Loading]]) -> None:
        self._terms, self.model = terms, terms[0][1].model
        self.notes = [note for _, loading in terms for note in loading.notes]

    @functools.cached_property
    def load(self) -> Form:  # type: ignore[override]
        """The sum of the forms."""
        first, *others = (loading.load * factor for factor, loading in self._terms)
        return sum(others, first)

    @functools.cached_property
    def solution(self) -> Field:  # type: ignore[override]
        """The sum of the solutions, prescribed values included."""
        values = sum(factor * loading.solution.values for factor, loading in self._terms)
        return self.model.field(np.asarray(values), self.model.degree)

    @functools.cached_property
    def mismatch(self) -> np.ndarray | None:  # type: ignore[override]
        """The sum of the solutions' distances from their prescribed values."""
        parts = [factor * x.mismatch for factor, x in self._terms if x.mismatch is not None]
        return np.sum(parts, axis=0) if parts else None

    @functools.cached_property
    def gross_sizes(self) -> tuple[float, float]:
        """The sums of the terms' gross sizes, since their round-off does not cancel."""
        force, norm = np.sum([abs(k) * np.array(x.gross_sizes) for k, x in self._terms], axis=0)
        return float(force), float(norm)
