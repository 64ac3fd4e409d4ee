"""A Sphinx extension that typesets while it builds, so that the pages load nothing from outside."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

# Prose and docstrings write σ_h or c_body, which reads well in a terminal too.
_SUBSCRIPT = re.compile(r"(?:(?<![\w.])(?:[A-Za-zΑ-ω]|osc)|[‖∫])_([A-Za-z]+)(?![A-Za-z0-9_])")
_VERBATIM = nodes.literal, nodes.FixedTextElement, nodes.math, nodes.raw


def write_mathml(writer, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    # The converter passes a command that it does not know on as text.
    if "\\" in mathml:
        raise ValueError(f"{node.source} has a command that cannot be typeset: {node.astext()}")
    # A double contraction needs room, and the bars of a magnitude do not.
    mathml = mathml.replace("<mi>:</mi>", "<mo>:</mo>")
    mathml = mathml.replace("<mo>&#x0007C;</mo>", "<mi>|</mi>")
    writer.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def lower_subscripts(app: Sphinx, page: nodes.document) -> None:
    for text in list(page.findall(nodes.Text)):
        ancestor = text.parent
        while ancestor is not None and not isinstance(ancestor, _VERBATIM):
            ancestor = ancestor.parent
        if ancestor is not None or not _SUBSCRIPT.search(text):
            continue
        pieces, start = [], 0
        for match in _SUBSCRIPT.finditer(text):
            pieces.append(nodes.Text(text[start : match.start(1) - 1]))
            pieces.append(nodes.subscript(text=match[1]))
            start = match.end()
        text.parent.replace(text, [*pieces, nodes.Text(text[start:])])


def escape_bars(app: Sphinx, what: str, name: str, member, options, lines: list[str]) -> None:
    """In a docstring, |E| is a cell's measure, and not one of reStructuredText's substitutions."""
    code_or_bar = re.compile(r"(>>>.*|`[^`]*`)|\|")
    lines[:] = [code_or_bar.sub(lambda match: match[1] or r"\|", line) for line in lines]


def drop_erased_progress(app: Sphinx, page: nodes.document) -> None:
    """A long call's progress line leaves an empty output in its notebook."""
    for block in list(page.findall(nodes.literal_block)):
        if not block.astext():
            block.parent.remove(block)


def setup(app: Sphinx) -> dict:
    app.setup_extension("sphinx.ext.autodoc")
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("doctree-read", lower_subscripts)
    app.connect("doctree-read", drop_erased_progress)
    app.connect("autodoc-process-docstring", escape_bars)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
