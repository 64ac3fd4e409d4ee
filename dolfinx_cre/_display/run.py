"""An adaptive run's summary and record, from its steps and its last bounds."""

from typing import Any

from .._notes import Note
from . import digits
from .record import record
from .summary import Outcome, Summary

_WORST_FIRST: tuple[Outcome, ...] = "fail", "undecided", "pass"
_POINTS = (
    "Each step's interval is for the fit within that step's radius, and a smaller radius widens "
    "it. A rough one got less work, since the target was out of reach. “±” estimates how well the "
    "mesh tells the point's own value, after all work and with the fit's error."
)


def _about(cells: int) -> str:
    """Format a forecast, which is good to a digit or two."""
    return f"{float(f'{cells:.2g}'):,.0f}" if cells < 1e9 else f"{cells:.0e}"


def _figures(step: Any) -> dict[str, str]:
    """Give a step's bounds by the headings of their columns."""
    if step.relative_error is not None:
        return {"θ": digits.at_most(step.error), "relative": digits.percentage(step.relative_error)}
    figures, points = {}, {x.output: x for x in step._points}
    for index, ends in enumerate(step.intervals):
        number, point = f" {index + 1}" * (len(step.intervals) > 1), points.get(index)
        interval = "rough " * bool(point and point.is_rough) + "[{}, {}]".format(
            *digits.ends(*ends)
        )
        figures["output" + number if number else "interval"] = interval
        if point is not None:
            figures["radius" + number] = f"{point.radius:.3g}"
            figures["±" + number] = f"{float(f'{point.uncertainty / 2:.2g}'):g}"
    return figures


def _row(number: int, step: Any) -> dict[str, str]:
    sizes = {"step": str(number), "cells": f"{step.cells:,}", "unknowns": f"{step.dofs:,}"}
    is_short = step.forecast is not None and step.forecast != step.cells
    return (sizes | _figures(step)) | {
        "guaranteed": "yes" if step.guaranteed else "no",
        "cells needed": _about(step.forecast) if is_short else "",
        "seconds": f"{step.seconds:.0f}" if step.seconds >= 10 else f"{step.seconds:.1f}",
    }


def describe_step(number: int, step: Any) -> str:
    """Say in one line where a run stands."""
    figures, row = _figures(step), _row(number, step)
    said = ", ".join(f"{name} {x}" for name, x in figures.items()).replace("interval ", "")
    needed = f"; the target needs about {row['cells needed']} cells" * bool(row["cells needed"])
    return f"step {number}, {step.cells:,} cells, {row['seconds']} s: {said}{needed}"


def _outcome(run: Any) -> str:
    if run.converged:
        return f"Converged: {run.stopped_by} is met."
    last = run.history[-1]
    needed = f" The target needs about {_about(last.forecast)} cells." if last.forecast else ""
    return f"Not converged: stopped by {run.stopped_by}.{needed}"


def summarise_run(run: Any) -> Summary:
    """Summarise an adaptive run, with the verdict of its last mesh."""
    bounds = run.result if isinstance(run.result, list | tuple) else [run.result]
    summaries = [bound._summary() for bound in bounds]
    caveats = [] if run.converged else ["the target is not met"]
    figures, notes = [("outcome", _outcome(run))], [Note(run.refusal)] if run.refusal else []
    kind = "case" if run.history[-1].interval is None else "output"
    for number, summary in enumerate(summaries, 1):
        prefix, suffix = (f"{kind} {number}: ", f" ({kind} {number})") if bounds[1:] else ("", "")
        if bounds[1:] and kind == "output":
            outcome = f": {summary.outcome}" if summary.outcome else ""
            figures.append((f"output {number}", summary.subject + outcome))
            prefix = "  "
        figures += [(prefix + label, figure) for label, figure in summary.figures]
        caveats += [caveat + suffix for caveat in summary.caveats]
        for note in summary.notes:
            is_common = all(note in x.notes for x in summaries)
            notes.append(note if is_common else note._replace(text=note.text + suffix))
    if run.history[-1]._points and run.history[1:]:
        notes.insert(0, Note(_POINTS))
    rows = [_row(number, step) for number, step in enumerate(run.history)]
    # The user's function may return more outputs in one step than in another.
    heading = [name for name in max(rows, key=len) if any(row.get(name) for row in rows)]
    subject = summaries[0].subject if len(bounds) == 1 else f"{len(bounds)} {kind}s"
    outcomes = {summary.outcome for summary in summaries}
    return Summary(
        f"{subject}, after adaptive refinement",
        all(summary.guaranteed for summary in summaries),
        "; ".join(summary.brief for summary in summaries),
        figures,
        tuple(dict.fromkeys(notes)),
        caveats,
        [heading, *([row.get(column, "") for column in heading] for row in rows)],
        outcome=next((x for x in _WORST_FIRST if x in outcomes), None),
        scope=summaries[0].scope if len(bounds) == 1 else "the intervals are " * (kind == "output"),
    )


def record_run(run: Any) -> dict[str, Any]:
    """Give a run as plain data, without the tags and supports, of which each rank has a part."""
    names = "converged", "stopped_by", "refusal", "result", "history"
    return record("adaptation", {name: getattr(run, name) for name in names}, run.msh)
