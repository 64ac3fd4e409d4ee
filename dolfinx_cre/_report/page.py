"""The wording and the layout of a report."""

import base64
import datetime
from dataclasses import dataclass, replace
from typing import NamedTuple
from xml.etree.ElementTree import Element

from .._adapt.history import Adaptation
from .._display import digits
from .._display.markup import Content, bullets, element, table, to_html
from .._display.record import versions
from .._errors import describe_point
from .._outputs.result import OutputBound, PointBound
from .._result import Result
from .description import Table
from .maps import AnyResult, Peak

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f23; background: white;
       max-width: 56em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word; }
h2 { margin-top: 2em; border-bottom: 1px solid #d0d7de; }
h3 { margin-bottom: 0.3em; font-size: 1.05em; }
h2, h3 { break-after: avoid; }
table { border-collapse: collapse; margin: 0.5em 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25em 1.2em 0.25em 0; vertical-align: top; white-space: pre-line; }
thead th { border-bottom: 1px solid #57606a; }
tbody tr + tr td { border-top: 1px solid #eaeef2; }
figure { margin: 1em 0; break-inside: avoid; }
img { max-width: 100%; }
figcaption, small { color: #57606a; font-size: 0.9em; }
a { color: #0b5cad; }
tr, li { break-inside: avoid; }
section > div { overflow-x: auto; }
section > div table + table { font-size: 0.85em; }
section > div table + table td { white-space: nowrap; }
.signatures { break-inside: avoid; }
.signatures table { width: 100%; table-layout: fixed; }
.signatures td { height: 2.5em; vertical-align: bottom; border-bottom: 1px solid #57606a; }
@page { margin: 18mm 16mm; @bottom-right { content: counter(page) " / " counter(pages);
        font: 9pt system-ui, sans-serif; } }
@media print { body { font-size: 10pt; max-width: none; margin: 0; padding: 0; }
               a { color: inherit; text-decoration: none; } img { max-height: 110mm; }
               th, td { padding-right: 0.8em; } }
"""
# The page is handed on, so it may neither run nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_INTRODUCTION = (
    "A finite element solution differs from the exact solution of its model. This page bounds that "
    "difference. “Guaranteed” means that a theorem proves the figures, up to round-off, for the "
    "problem as it was read. Whether that problem stands for the real part is for the reviewer to "
    "judge. Bounds are rounded outwards."
)
_VERDICTS = (
    "“Likely” is an estimate for the real part, with the errors of the fit and of the geometry. An "
    "output passes if both that range and the proven interval lie within the allowable, and fails "
    "if both lie beyond it."
)


class Picture(NamedTuple):
    """A PNG file with its caption."""

    png: bytes
    caption: str


def given_name(result: object) -> str | None:
    """Give the name that the user has given to an output, or to a run's only one."""
    bound = result.result if isinstance(result, Adaptation) else result
    return bound.name if isinstance(bound, OutputBound) and bound.name != bound._quantity else None


@dataclass
class Finding:
    """One bound, with all that the page shows of it.

    Attributes:
        model, loading: the tables that describe its problem.
        picture: its error map, as a PNG file.
        shares_scale: whether other pictures on the page have its colour scale.
    """

    bound: AnyResult
    model: list[Table]
    loading: list[Table]
    peak: Peak | None
    picture: bytes | None = None
    shares_scale: bool = False


@dataclass
class Section:
    """The part of the page about one named result or adaptive run.

    Attributes:
        findings: the result's one finding, or one for each output or load case of an adaptive run.
        convergence: an adaptive run's plot of convergence, as a PNG file.
    """

    name: str
    subject: AnyResult | Adaptation
    findings: list[Finding]
    convergence: bytes | None = None

    def labels(self) -> list[str]:
        """Tell the findings apart, by their names or numbers. A single one needs no label."""
        if len(self.findings) == 1:
            return [""]
        kind = "Case" if isinstance(self.findings[0].bound, Result) else "Output"
        names = [given_name(x.bound) for x in self.findings]
        return [
            name if name and names.count(name) == 1 else f"{name or kind} {number}"
            for number, name in enumerate(names, 1)
        ]

    def named_bounds(self) -> list[tuple[str, AnyResult]]:
        """Pair each bound with what the page calls it outside this section."""
        names = [x if self.name == "Result" else f"{self.name}: {x}" for x in self.labels()]
        names = names if len(names) > 1 else [self.name]
        return [(name, x.bound) for name, x in zip(names, self.findings, strict=True)]


def _figure(png: bytes, name: str, caption: str) -> Element:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return element("figure", element("img", src=source, alt=name), element("figcaption", caption))


def _claim(bound: AnyResult) -> str:
    if not bound.guaranteed:
        return "Nothing. The figures are estimates, for the reason given below."
    if isinstance(bound, Result):
        return (
            "In the energy norm, the solution differs from the exact one by at least "
            f"{digits.at_least(bound.lower_bound)} and at most {digits.at_most(bound.error)}. That "
            "is a measure of the whole body: it does not bound the stress at any point."
        )
    ends = bound._range(bound.lower, bound.upper)
    if isinstance(bound, PointBound):
        return (
            f"The fit to the exact solution lies between {ends}. How far the point's "
            "own value lies from that fit is only estimated."
        )
    return f"For the exact solution, this output lies between {ends}."


def _error_map(finding: Finding, label: str) -> list[Element]:
    is_energy, parts = isinstance(finding.bound, Result), []
    if finding.peak is not None:
        whole = "the squared bound" if is_energy else "the interval's width"
        place, share = describe_point(finding.peak.point), 100 * finding.peak.share
        text = f"{label}The cell at {place} has the largest share of {whole}: {share:.2g}%."
        parts.append(element("p", text))
    if finding.picture is not None:
        caption = "Refining helps most where the map is bright. It proves nothing about one cell."
        if finding.shares_scale:
            caption += " The maps of this load case have one colour scale."
        parts.append(_figure(finding.picture, "Map of the error", caption))
    return parts


def _section(section: Section, number: int, models: list[list[Table]]) -> Element:
    summary, findings = section.subject._summary(), section.findings
    labels = [f"{label}: " if label else "" for label in section.labels()]
    link = element("a", "as it was read", href=f"#problem-{models.index(findings[0].model) + 1}")
    assumptions: list[Element | str] = [*summary.ranked_notes]
    assumptions.append(element("span", "The problem, ", link, ", is the intended one."))
    parts = [element("h2", section.name), summary.html(with_notes=False)]
    if section.convergence is not None:
        parts.append(_figure(section.convergence, "Convergence", "The run, step by step."))
    parts.append(element("h3", "What is proven"))
    parts += [
        element("p", label, _claim(x.bound)) for label, x in zip(labels, findings, strict=True)
    ]
    parts += [element("h3", "What is assumed or noted"), bullets(assumptions)]
    if maps := [x for pair in zip(findings, labels, strict=True) for x in _error_map(*pair)]:
        parts += [element("h3", "Where the error is"), *maps]
    return element("section", *parts, id=f"result-{number}")


def _tables(tables: list[Table], suffix: str = "") -> list[Element]:
    parts = []
    for title, heading, rows, remark in tables:
        parts.append(element("h3", title + suffix))
        if rows:
            parts.append(table(heading, rows))
        if remark:
            parts.append(element("small" if rows else "p", remark))
    return parts


def _problem(model: list[Table], number: int, sections: list[Section]) -> Element:
    """Show a model once. Supports and loads that differ between its results follow, by name."""
    users: dict[str, Finding] = {}
    for section in sections:
        findings = [x for x in section.findings if x.model == model]
        differ = any(x.loading != findings[0].loading for x in findings)
        for n, finding in enumerate(findings if differ else findings[:1], 1):
            name = f"“{section.name}”" + f" ({n})" * differ
            users[name] = finding
    parts = [
        element("h2", "The problem as it was read"),
        element("p", f"For {', '.join(users)}, in the units of the model."),
        *_tables(model),
    ]
    for variants in zip(*(finding.loading for finding in users.values()), strict=True):
        for index, variant in enumerate(variants):
            names = [name for name, x in zip(users, variants, strict=True) if x == variant]
            if variants.index(variant) == index:
                is_common = len(names) == len(users)
                parts += _tables([variant], "" if is_common else f" of {', '.join(names)}")
    return element("section", *parts, id=f"problem-{number}")


def _overview_row(name: Element, bound: AnyResult, is_target_met: bool) -> list[Content]:
    """Say what a bound is of, what was found, what is allowed, and the verdict."""
    summary = bound._summary()
    if not is_target_met:
        summary = replace(summary, caveats=["the target is not met", *summary.caveats])
    quantity, found, allowable = summary.subject, [summary.brief], ""
    if isinstance(bound, OutputBound):
        if own := given_name(bound):
            quantity = quantity.removeprefix(f"{own} (").removesuffix(")")
        if isinstance(bound, PointBound):
            found.append(f"the fit between {bound._range(bound.lower, bound.upper)}")
        elif digits.ends(*bound.likely) != digits.ends(bound.lower, bound.upper):
            found.append(f"likely between {bound._range(*bound.likely)}")
        allowable = "".join(figure for _, figure in bound._allowable())
    proof = replace(summary, outcome=None).verdict
    first, *others = [summary.outcome.upper(), proof] if summary.outcome else [proof]
    verdict = element("strong", first, style=f"color: {summary.colour}")
    return [
        _with_small(name, quantity),
        _with_small(*found),
        allowable,
        _with_small(verdict, *others),
    ]


def _overview(sections: list[Section]) -> Element:
    rows = [
        _overview_row(
            element("a", name, href=f"#result-{number}"),
            bound,
            not isinstance(section.subject, Adaptation) or section.subject.converged,
        )
        for number, section in enumerate(sections, 1)
        for name, bound in section.named_bounds()
    ]
    heading = ["quantity", "result", "allowable", "verdict"]
    shown = [k for k in range(len(heading)) if k != 2 or any(row[k] for row in rows)]
    return table([heading[k] for k in shown], [[row[k] for k in shown] for row in rows])


def _with_small(first: Content, *others: str) -> Element:
    return element("span", first, *(x for text in others for x in ("\n", element("small", text))))


def _signatures() -> Element:
    rows = [[role, "", "", ""] for role in ("prepared by", "checked by")]
    lines = table(["", "name", "date", "signature"], rows)
    return element("section", element("h2", "Signatures"), lines, **{"class": "signatures"})


def format_page(
    title: str, sections: list[Section], parts: list[Picture], why_no_pictures: str | None
) -> str:
    """Write the text of the whole HTML file. Not collective."""
    models: list[list[Table]] = []
    for finding in (x for section in sections for x in section.findings):
        if finding.model not in models:
            models.append(finding.model)
    software = ", ".join(f"{name} {version}" for name, version in versions().items())
    body = [
        element("h1", title),
        element("small", f"Written on {datetime.date.today()}, with {software}."),
        element("p", _INTRODUCTION),
    ]
    body += [element("h2", "Summary"), _overview(sections)]
    if any(isinstance(x.bound, OutputBound) for section in sections for x in section.findings):
        body.append(element("small", _VERDICTS))
    body += [_figure(x.png, "The part", x.caption) for x in parts]
    if why_no_pictures:
        body.append(element("p", f"The error maps are left out. {why_no_pictures}"))
    body += [_section(section, number, models) for number, section in enumerate(sections, 1)]
    body += [_problem(model, number, sections) for number, model in enumerate(models, 1)]
    body.append(_signatures())
    head = [
        element("meta", charset="utf-8"),
        element("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("title", title),
        element("style", _STYLE),
    ]
    page = element("html", element("head", *head), element("body", *body), lang="en")
    return f"<!DOCTYPE html>\n{to_html(page)}\n"
