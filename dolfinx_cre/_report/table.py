"""Several estimators side by side."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._display import digits
from .._display.markup import table, to_html
from .._display.summary import aligned
from .._errors import InputError
from .._mesh.cell_data import owned_cell_values
from .._reference.overkill import Reference
from .._result import Result
from .groups import extremes


@dataclass(frozen=True)
class Row:
    """One estimator's figures, the same on every rank.

    Attributes:
        method: The estimator's name.
        error: The estimate θ.
        guaranteed: Whether θ is a proven bound.
        effectivity: θ / ‖e‖, for the reference error e. None with no reference.
        local_effectivity: The least and the greatest θ_E / ‖e‖_E. None with no reference.
        seconds: The wall time.
        relative_time: The wall time over the first row's.
    """

    method: str
    error: float
    guaranteed: bool
    effectivity: float | None
    local_effectivity: tuple[float, float] | None
    seconds: float
    relative_time: float


@dataclass(frozen=True, repr=False)
class Comparison:
    """A table for a terminal or a notebook. Printing it is not collective.

    Attributes:
        rows: One `Row` for each result, in the order given.
    """

    rows: tuple[Row, ...]

    def __repr__(self) -> str:
        return "\n".join(aligned(*self._table()))

    def _repr_html_(self) -> str:
        return to_html(table(*self._table()))

    def _table(self) -> tuple[list[str], list[list[str]], str]:
        """Give the heading, the rows, and the side that each column is aligned to."""
        lines = []
        for row in self.rows:
            cells = {
                "method": row.method,
                "θ": digits.at_most(row.error, 5),
                "guaranteed": "yes" if row.guaranteed else "no",
            }
            if row.local_effectivity is not None:
                cells["effectivity"] = f"{row.effectivity:.3f}"
                cells["local effectivity"] = "{:.2f} to {:.2f}".format(*row.local_effectivity)
            cells["time (s)"] = f"{row.seconds:.3f}"
            cells["relative time"] = f"{row.relative_time:.2f}"
            lines.append(list(cells.values()))
        return list(cells), lines, "l".ljust(len(cells), "r")


def compare(results: Iterable[Result], reference: Reference | None = None) -> Comparison:
    """Tabulate the results of several estimators. Collective.

    A first call of an estimator includes compiling, so time a second one.

    Args:
        results: What the estimators returned. Times are also given relative to the first.
        reference: What `reference_error` returned for the same solution. It adds the global
            effectivity and the range of the local ones.

    Returns:
        A table to print or to show in a notebook, with the numbers in its `rows`.

    Example:
        >>> results = [cre.EET(a, L, uh, bcs).estimate(), cre.estimate(a, L, uh, bcs)]
        >>> table = cre.compare(results, cre.reference_error(a, L, uh, bcs))
        >>> table.rows[0].effectivity > table.rows[1].effectivity > 1
        True
    """
    results = list(results) if isinstance(results, Iterable) else []
    if not results or not all(hasattr(result, "method") for result in results):
        raise InputError("results must be a list of one or more results of `estimate`.")
    if not isinstance(reference, Reference | None):
        raise InputError("reference must be what `reference_error` returned, or None.")
    unit = results[0].seconds or np.nan
    return Comparison(
        tuple(
            Row(
                result.method,
                result.error,
                result.guaranteed,
                None if reference is None else reference.effectivity(result),
                None if reference is None else _local_range(result, reference),
                result.seconds,
                result.seconds / unit,
            )
            for result in results
        )
    )


def _local_range(result: Result, reference: Reference) -> tuple[float, float]:
    field = reference.local_effectivity(result)
    comm, ratios = field.function_space.mesh.comm, owned_cell_values(field, "effectivity")
    least, greatest = extremes(comm, ratios[~np.isnan(ratios)]).tolist()
    return (least, greatest) if least <= greatest else (np.nan, np.nan)
