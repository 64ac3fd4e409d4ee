"""A Sphinx extension that makes the README the front page, and its table of pages the menu."""

import re
import shutil

from sphinx.application import Sphinx


def _menu(caption: str, entries: list[str]) -> str:
    return "\n".join(["", "```{toctree}", f":caption: {caption}", ":hidden:", *entries, "```", ""])


def add_menus(app: Sphinx, name: str, source: list[str]) -> None:
    """A page that the README's table lacks is in no menu, which Sphinx warns of."""
    if name == app.config.root_doc:
        pages = re.findall(r"^\| \[(.+?)\]\((docs/[\w-]+)\.md\)", source[0], re.MULTILINE)
        notebooks = sorted(page for page in app.env.found_docs if page.startswith("demos/"))
        source[0] += _menu("Manual", [f"{title} <{page}>" for title, page in pages])
        source[0] += _menu("Notebooks", notebooks)
        source[0] += _menu("Reference", ["docs/site/docstrings", "CHANGELOG"])


def spread_notebooks(app: Sphinx, environment, names: list[str]) -> None:
    """Each process reads a run of pages, so in the alphabet's order one would get all notebooks."""
    notebooks = [name for name in names if name.startswith("demos/")]
    others = [name for name in names if name not in notebooks]
    place = {name: n / len(kind) for kind in (notebooks, others) for n, name in enumerate(kind)}
    names.sort(key=place.get)


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> dict:
    app.connect("source-read", add_menus)
    app.connect("env-before-read-docs", spread_notebooks)
    app.connect("build-finished", add_index)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
