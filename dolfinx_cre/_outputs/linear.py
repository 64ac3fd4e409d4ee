"""A linear output as the adjoint problem sees it, and integrals with proven errors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._certify.lower_bound import work_in_cells
from .._errors import InputError
from .._expressions.graph import ZERO, Node
from .._expressions.leaves import Field
from .._expressions.points import Region
from .._expressions.projection import project
from .._expressions.quotient import times
from .._mesh.exchange import total
from .._problem.forms import Form
from .._problem.loading import Loading
from .._problem.model import CellModel
from .._problem.residual import Degrees, Residual, project_residual

# Pieces on which a formula has no proven bound count as round-off up to this share of a cell.
_NEGLIGIBLE = 1e-9


class Measured(NamedTuple):
    """A number, the most that it can be off, and whether that is proven."""

    value: float
    error: float
    is_proven: bool = True

    def plus(self, other: "Measured") -> "Measured":
        """Add another number, whose error adds to this one's."""
        return Measured(
            self.value + other.value, self.error + other.error, self.is_proven and other.is_proven
        )


@dataclass(frozen=True)
class Linear:
    """A linear output of one loading: Q(v) = Q(uh) + form(v − uh) + a(v − uh, lifting).

    Attributes:
        at_solution: Q(uh), with the prescribed values imposed.
        key: equal for outputs with the same adjoint, or None if that would not be met again.
    """

    form: Form
    at_solution: Measured
    key: Hashable
    lifting: Field | None = None


def zero_form(model: CellModel) -> Form:
    """Create a form without terms."""
    return Form(np.zeros((model.mesh.num_owned, model.reference.num_facets), dtype=bool))


def residual_on(loading: Loading, solution: Field, degree: int) -> Residual:
    """Give L(v) − a(solution, v) for all fields v of a degree, on the supports too. Collective."""
    # On bent cells, the projection's error falls quickly with the flux's degree.
    degrees = Degrees.all(degree)._replace(bent_flux=degree + 2)
    return project_residual(loading.model, loading.load, solution, degrees, on_supports=True)


def work_on(residual: Residual, values: np.ndarray, degree: int) -> Measured:
    """R(v), for the (cells, nodes, components) values of a field. Collective."""
    sums = work_in_cells(residual, values, degree).sum(axis=1)
    return Measured(*total(residual.model.comm, sums).tolist())


def work_of(model: CellModel, form: Form, solution: Field) -> Measured:
    """Give a linear form's value on a field. Collective."""
    projected = project_residual(model, form, None, solution.degree, on_supports=True)
    return work_on(projected, solution.values, solution.degree)


def integrals(model: CellModel, region: Region, nodes: Sequence[Node]) -> list[Measured]:
    """Integrate each expression over a region of cells or sides. Collective."""
    if all(node is ZERO for node in nodes):
        return [Measured(0.0, 0.0)] * len(nodes)
    metric = model.metric
    densities = times(nodes, metric.side_scale if region.on_sides else metric.scale)
    means = project(region, densities, 0, with_remainder=False)
    parts = means.values[:, 0] * region.shape.volume
    missed = 0.0 if means.missed is None else float(means.missed.sum())
    sums = np.array([parts.sum(axis=0), missed + 1e-15 * np.abs(parts).sum(axis=0)])
    values, errors = total(model.comm, sums)
    if not np.isfinite(values).all():
        raise InputError("The output is NaN or infinite in some cells. Make it finite everywhere.")
    is_proven = model.comm.allreduce(means.unbounded_share) <= _NEGLIGIBLE
    return [Measured(float(x), float(e), is_proven) for x, e in zip(values, errors, strict=True)]
