"""HTML as a tree, in which every string is text and never markup."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

Content = Element | str


def element(tag: str, /, *contents: Content, **attributes: str) -> Element:
    """Make an element with text and children, in the order given."""
    parent = Element(tag, attributes)
    for content in contents:
        if not isinstance(content, str):
            parent.append(content)
        elif len(parent):
            parent[-1].tail = (parent[-1].tail or "") + content
        else:
            parent.text = (parent.text or "") + content
    return parent


def bullets(items: Iterable[Content]) -> Element:
    """Make an unordered list."""
    return element("ul", *(element("li", item) for item in items))


def table(
    heading: Sequence[str], rows: Iterable[Sequence[Content]], sides: str | None = None
) -> Element:
    """Make a table, whose heading may be empty. `sides` aligns each column, by "l" or "r"."""

    def line(cells: Sequence[Content], tag: str) -> Element:
        # Notebooks drop style sheets, and align every cell to the right.
        aligned = [{"l": "left", "r": "right"}[side] for side in sides or "l" * len(cells)]
        pairs = zip(cells, aligned, strict=True)
        return element("tr", *(element(tag, x, style=f"text-align: {side}") for x, side in pairs))

    head = [element("thead", line(heading, "th"))] if heading else []
    return element("table", *head, element("tbody", *(line(row, "td") for row in rows)))


def to_html(root: Element) -> str:
    """Write a tree of elements as HTML."""
    return tostring(root, encoding="unicode", method="html")
