"""One page for a design review."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .._adapt.history import Adaptation
from .._errors import InputError, refuse_anywhere
from .._estimators.cases import Memo
from .._result import Result
from .._runtime import running
from .description import describe_loading, describe_model
from .graphics import why_no_pictures
from .maps import AnyResult, ErrorMap, draw_convergence, find_peak
from .page import Finding, Section, format_page, given_name
from .part import part_pictures
from .plotting import common_comm

Reportable = AnyResult | Adaptation | Sequence[AnyResult | Adaptation]


def report(
    results: Reportable | Mapping[Any, Reportable],
    filename: str | os.PathLike[str],
    *,
    title: str = "Discretisation error",
) -> None:
    """Write one self-contained HTML page about some results, to hand to a reviewer.

    It has the verdicts, the stress on the part with the bounded points, each bound with what is
    proven and what assumed, its error map, the convergence of an adaptive run, the materials,
    supports and loads as they were read from the forms, and lines to sign on. Without PyVista or an
    OpenGL driver the pictures are left out, and the page says why. Collective; rank 0 writes it.

    Args:
        results: What an estimator, `bound_output` or `adapt` returned, or a list of those, or a
            dictionary of either by name.
        filename: The file to write, such as "report.html".
        title: The page's heading.

    Example:
        >>> cre.report({"own weight": cre.estimate(a, L, uh, bcs)}, "report.html", title="Beam")
    """
    named = _named(results)
    if not isinstance(filename, str | os.PathLike) or not isinstance(title, str):
        raise InputError("filename must be a path, such as 'report.html', and title a string.")
    bounds = [bound for _, subject in named for bound in _bounds(subject)]
    comm = common_comm([bound.indicators for bound in bounds])
    with running(comm):
        # The pictures take a while, so the commonest mistake is looked for first.
        is_lost = comm.rank == 0 and not os.path.isdir(Path(filename).parent)
        refuse_anywhere(comm, InputError, _cannot_write(filename, "no folder") if is_lost else None)
        described = Memo()
        sections = [
            Section(name, subject, [_finding(comm, x, described) for x in _bounds(subject)])
            for name, subject in named
        ]
        excuse = comm.bcast(None if comm.rank else why_no_pictures())
        findings = [] if excuse else [x for section in sections for x in section.findings]
        maps = [ErrorMap(comm, x.bound, x.peak, x.loading) for x in findings]
        parts = [] if excuse else part_pictures(sections)

    message = None
    if comm.rank == 0:
        for finding, own in zip(findings, maps, strict=True):
            comparable = [other for other in maps if other.kind == own.kind]
            finding.picture, finding.shares_scale = own.draw(comparable), len(comparable) > 1
        for section in sections:
            if isinstance(section.subject, Adaptation):
                section.convergence = draw_convergence(section.subject)
        page = format_page(title, sections, [x.draw() for x in parts], excuse)
        try:
            Path(filename).write_text(page, encoding="utf-8", errors="replace")
        except (OSError, ValueError) as error:
            message = _cannot_write(filename, error)
    refuse_anywhere(comm, InputError, message)


def _cannot_write(filename: object, reason: object) -> str:
    return f"Cannot write {filename}: {reason}. Name an HTML file in an existing folder."


def _named(results: Any) -> list[tuple[str, AnyResult | Adaptation]]:
    """Pair each result with its name. Those in a list are numbered, unless they have one."""
    named: list[tuple[str, Any]] = []
    for name, value in results.items() if isinstance(results, Mapping) else [("Result", results)]:
        items = enumerate(value, 1) if isinstance(value, list | tuple) else [("", value)]
        for number, item in items:
            own = None if isinstance(results, Mapping) else given_name(item)
            named.append((own or f"{name} {number}".strip(), item))
    if not named:
        raise InputError("There is nothing to report. Pass one result or more.")
    for name, subject in named:
        if not isinstance(subject, AnyResult | Adaptation):
            raise InputError(
                f"{name!r} is a {type(subject).__name__}. Pass what `estimate`, `bound_output` or "
                "`adapt` returned, or a list or a dictionary of those, and then the file's name."
            )
    return named


def _bounds(subject: AnyResult | Adaptation) -> list[AnyResult]:
    found = subject.result if isinstance(subject, Adaptation) else subject
    return list(found) if isinstance(found, list | tuple) else [found]


def _finding(comm: MPI.Comm, bound: AnyResult, described: Memo) -> Finding:
    """Gather what the page shows of a bound. Each model is described once. Collective."""
    if isinstance(bound, Result):
        _ = bound.lower_bound  # its first use may need all ranks
    loading = bound._loading
    of_model = described.recall(loading.model, lambda: describe_model(loading.model))
    of_loading = described.recall(loading, lambda: describe_loading(loading))
    return Finding(bound, of_model, of_loading, find_peak(comm, bound))
