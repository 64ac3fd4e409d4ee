"""What an adaptive run hands back."""

import os
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from dolfinx import mesh

from .._display.run import record_run, summarise_run
from .._display.summary import Summarised, Summary
from .._errors import InputError, refuse_anywhere
from .._problem.arguments import NamedSupports

Reason = Literal[
    "tolerance",
    "output_width",
    "relative_width",
    "max_cells",
    "max_steps",
    "max_seconds",
    "round_off",
    "refusal",
    "interrupt",
]


class PointStep(NamedTuple):
    """Where an output at a point stands after a step.

    Attributes:
        output: its place among the step's intervals.
        radius: that of its fit.
        uncertainty: an estimate of the interval's width after all work, plus the fit's error on
            both sides. Unlike the interval's own width, it falls from step to step.
        is_rough: whether work was left undone, since the target was out of reach.
    """

    output: int
    radius: float
    uncertainty: float
    is_rough: bool


@dataclass(frozen=True)
class Step:
    """One solve of an adaptive run. The values are the same on every rank.

    Attributes:
        cells: The number of cells.
        dofs: The number of unknowns, held ones included.
        error: θ or, for an output, the width of its interval.
        guaranteed: Whether that bound is a theorem.
        relative_error: That of `Result`; None for an output. Of several load cases, this and
            `error` are for the one with the largest relative error.
        interval: The output's lower and upper bounds. None with no output. Of several, this
            and `error` are for the one that is farthest from its target.
        intervals: Those of all outputs, in the order of the run's `result`.
        forecast: An estimate of the cells that the target needs. None if the target is zero.
        seconds: The wall time from the start of the run to the end of this step.
    """

    cells: int
    dofs: int
    error: float
    guaranteed: bool
    relative_error: float | None = None
    interval: tuple[float, float] | None = None
    intervals: tuple[tuple[float, float], ...] = ()
    forecast: int | None = None
    seconds: float = field(default=0.0, compare=False)
    _points: tuple[PointStep, ...] = field(default=(), repr=False)


@dataclass(frozen=True, repr=False)
class Adaptation(Summarised):
    """The outcome of `adapt`. Printing it is not collective.

    Attributes:
        uh: The last solution: a list, for a list of load cases.
        msh: Its mesh.
        cell_tags: The cell tags on that mesh, if any were given.
        facet_tags: The facet tags on that mesh, if any were given.
        supports: The held facets of that mesh, if any were named.
        result: What `estimate` or `bound_output` gave for `uh`. For a list of outputs or of load
            cases it is a list, with all outputs of the first case, then the second's, and so on.
        history: One `Step` for each solve.
        stopped_by: The name of the option that ended the run; or "round_off" if no finer mesh
            would help, "refusal" if a later step was refused, or "interrupt".
        refusal: The message of that refusal, or None.
    """

    uh: Any
    msh: mesh.Mesh
    cell_tags: mesh.MeshTags | None
    facet_tags: mesh.MeshTags | None
    supports: NamedSupports | None
    result: Any
    history: tuple[Step, ...]
    stopped_by: Reason
    refusal: str | None = None

    @property
    def converged(self) -> bool:
        """Whether the target was met."""
        return self.stopped_by in ("tolerance", "output_width", "relative_width")

    def to_dict(self) -> dict[str, Any]:
        """The history, the last result and the outcome, as plain JSON data. Not collective.

        Example:
            >>> json.dumps(run.to_dict())
        """
        return record_run(self)

    def _summary(self) -> Summary:
        return summarise_run(self)

    def plot(self, *, filename: str | os.PathLike[str] | None = None) -> None:
        """Draw the bound against the number of unknowns, on rank 0. Collective; needs Matplotlib.

        Args:
            filename: Where to save the picture. With none, Matplotlib shows it. A notebook shows
                it either way.
        """
        message = None
        if self.msh.comm.rank == 0:
            try:
                self._draw(filename)
            except ImportError as error:
                message = f"Plotting needs Matplotlib ({error}): pip install 'dolfinx-cre[plot]'."
            except (OSError, ValueError) as error:
                message = f"Cannot write {filename}: {error}. Name an image in an existing folder."
        refuse_anywhere(self.msh.comm, InputError, message)

    def _draw(self, filename: str | os.PathLike[str] | None) -> None:
        import matplotlib.pyplot as plt

        figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
        try:
            self._draw_on(axes)
            if filename is not None:
                figure.savefig(filename, dpi=150)
            if filename is None or "inline" in plt.get_backend():
                plt.show()
        finally:
            plt.close(figure)

    def _draw_on(self, axes: Any) -> None:
        dofs = [step.dofs for step in self.history]
        errors = [step.error for step in self.history]
        is_output = self.history[0].interval is not None
        label = "width of the output's interval" if is_output else "error bound θ"
        if all(step._points for step in self.history):
            # The intervals of a point are for ever smaller fits, so their widths need not fall.
            last = self.history[-1]
            point = max(last._points, key=lambda x: last.intervals[x.output] == last.interval)
            found = [y.uncertainty / 2 for x in self.history for y in x._points if y[0] == point[0]]
            if len(found) == len(errors) and np.isfinite(found).all():
                number = f" of output {point.output + 1}" * (len(last.intervals) > 1)
                errors, label = found, f"estimated uncertainty{number}, ±"
        degree = (
            (self.uh[0] if isinstance(self.uh, list) else self.uh)
            .function_space.ufl_element()
            .degree
        )
        rate = (2 if is_output else 1) * degree / self.msh.topology.dim
        optimal = [errors[-1] * (n / dofs[-1]) ** -rate for n in dofs]

        axes.loglog(dofs, errors, "o-", label="adaptive refinement")
        if not self.history[-1]._points:  # a shrinking fit has no such rate
            axes.loglog(dofs, optimal, "--", color="grey", label=f"optimal, $N^{{-{rate:.2g}}}$")
        axes.set_xlabel("unknowns, $N$")
        axes.set_ylabel(label)
        axes.grid(which="both", alpha=0.25)
        axes.legend()
