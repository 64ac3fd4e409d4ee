"""An adaptive run's summary and record, from its steps and its last bounds."""

from typing import Any

from .._notes import Note
from . import digits
from .record import record
from .summary import Summary


def _row(number: int, step: Any) -> dict[str, str]:
    cells = {"step": str(number), "cells": f"{step.cells:,}", "unknowns": f"{step.dofs:,}"}
    if step.relative_error is not None:
        cells |= {
            "θ": digits.at_most(step.error),
            "relative": digits.percentage(step.relative_error),
        }
    else:
        for index, ends in enumerate(step.intervals, 1):
            heading = f"output {index}" if len(step.intervals) > 1 else "interval"
            cells[heading] = "[{}, {}]".format(*digits.ends(*ends))
    return cells | {"guaranteed": "yes" if step.guaranteed else "no"}


def summarise_run(run: Any) -> Summary:
    """Summarise an adaptive run, with the verdict of its last mesh."""
    bounds = run.result if isinstance(run.result, list | tuple) else [run.result]
    summaries = [bound._summary() for bound in bounds]
    outcome, caveats = f"Converged: {run.stopped_by} is met.", []
    if not run.converged:
        outcome, caveats = f"Not converged: stopped by {run.stopped_by}.", ["the target is not met"]
    figures, notes = [("outcome", outcome)], [Note(run.refusal)] if run.refusal else []
    kind = "case" if run.history[-1].interval is None else "output"
    for number, summary in enumerate(summaries, 1):
        prefix, suffix = (f"{kind} {number}: ", f" ({kind} {number})") if bounds[1:] else ("", "")
        figures += [(prefix + label, figure) for label, figure in summary.figures]
        caveats += [caveat + suffix for caveat in summary.caveats]
        for note in summary.notes:
            is_common = all(note in x.notes for x in summaries)
            notes.append(note if is_common else note._replace(text=note.text + suffix))
    rows = [_row(number, step) for number, step in enumerate(run.history)]
    # The user's function may return more outputs in one step than in another.
    heading = [*max(rows, key=len)]
    subject = summaries[0].subject if len(bounds) == 1 else f"{len(bounds)} {kind}s"
    return Summary(
        f"{subject}, after adaptive refinement",
        all(summary.guaranteed for summary in summaries),
        "; ".join(summary.brief for summary in summaries),
        figures,
        tuple(dict.fromkeys(notes)),
        caveats,
        [heading, *([row.get(column, "") for column in heading] for row in rows)],
    )


def record_run(run: Any) -> dict[str, Any]:
    """Give a run as plain data, without the tags and supports, of which each rank has a part."""
    names = "converged", "stopped_by", "refusal", "result", "history"
    return record("adaptation", {name: getattr(run, name) for name in names}, run.msh)
