"""An adaptive run's summary and record, from its steps and its last bounds."""

from typing import Any

from .._notes import Note
from . import digits
from .record import record
from .summary import Outcome, Summary

_WORST_FIRST: tuple[Outcome, ...] = "fail", "undecided", "pass"
_COLUMNS = (
    *("step", "cells", "unknowns", "θ", "relative", "output", "interval", "radius", "±"),
    *("guaranteed", "cells needed", "seconds"),
)
_POINTS = (
    "Each step's interval is for the fit within that step's radius, and a smaller radius widens "
    "it. A rough one got less work, since the target was out of reach. “±” estimates how well the "
    "mesh tells the point's own value, after all work and with the fit's error."
)


def _about(cells: int) -> str:
    """Format a forecast, which is good to a digit or two."""
    return f"{float(f'{cells:.2g}'):,.0f}" if cells < 1e9 else f"{cells:.0e}"


def _figures(step: Any) -> list[dict[str, str]]:
    """Give the figures of each of a step's bounds, by the headings of their columns."""
    if step.relative_error is not None:
        relative = digits.percentage(step.relative_error)
        return [{"θ": digits.at_most(step.error), "relative": relative}]
    rows = [{"interval": "[{}, {}]".format(*digits.ends(*ends))} for ends in step.intervals]
    for point in step._points:
        row = rows[point.output]
        row["interval"] = "rough " * point.is_rough + row["interval"]
        row |= {"radius": f"{point.radius:.3g}", "±": f"{float(f'{point.uncertainty / 2:.2g}'):g}"}
    return [{"output": str(k)} | row for k, row in enumerate(rows, 1)] if rows[1:] else rows


def _rows(number: int, step: Any) -> list[dict[str, str]]:
    """Give a step's rows of the history: one for each output."""
    first, *others = _figures(step)
    first |= {"step": str(number), "cells": f"{step.cells:,}", "unknowns": f"{step.dofs:,}"}
    first["guaranteed"] = "yes" if step.guaranteed else "no"
    first["seconds"] = f"{step.seconds:.0f}" if step.seconds >= 10 else f"{step.seconds:.1f}"
    if step.forecast not in (None, step.cells):
        first["cells needed"] = _about(step.forecast)
    return [first, *others]


def describe_step(number: int, step: Any) -> str:
    """Say in one line where a run stands, by the bound that is farthest from its target."""
    row = _rows(number, step)[0]
    figures = _figures(step)[step.intervals.index(step.interval) if step.intervals else 0]
    said = ", ".join(f"{name} {x}" for name, x in figures.items()).replace("interval ", "")
    if "cells needed" in row:
        said += f"; the target needs about {row['cells needed']} cells"
    return f"step {number}, {step.cells:,} cells, {row['seconds']} s: {said}"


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
            prefix = "\N{NO-BREAK SPACE}" * 2  # HTML would drop plain ones
        figures += [(prefix + label, figure) for label, figure in summary.figures]
        caveats += [caveat + suffix for caveat in summary.caveats]
        for note in summary.notes:
            is_common = all(note in x.notes for x in summaries)
            notes.append(note if is_common else note._replace(text=note.text + suffix))
    if run.history[-1]._points and run.history[1:]:
        notes.insert(0, Note(_POINTS))
    rows = [row for number, step in enumerate(run.history) for row in _rows(number, step)]
    heading = [name for name in _COLUMNS if any(name in row for row in rows)]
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
