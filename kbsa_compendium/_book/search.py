"""The index that searchtools.js searches: the text of each section and of each entry of the API.

Sphinx's own index knows only which pages have a word. It fetches a page to show an excerpt, which
a browser forbids on the disk.
"""

import html
import json
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from urllib.parse import quote

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

from kbsa_compendium._book.contents import API_PAGE, MANUAL

TAG = re.compile(r"<(script|style)\b.*?</\1>|<!--.*?-->|<[^<>]*>", re.DOTALL)
# Headings are indexed apart from the text. The others would be noise in an excerpt.
NOT_TEXT = (nodes.title, addnodes.desc_signature, nodes.math_block, nodes.system_message)
NOT_TEXT_CLASSES = {"about", "cell_input"}  # How to run a case again, and its code.


@dataclass(frozen=True)
class Passage:
    """A section without its subsections, or an entry of the API without its members."""

    address: str
    page: str
    heading: str
    text: str
    manual: bool
    """Whether it is prose of the manual, which ranks above a notebook or a docstring."""


@dataclass
class Index:
    """The passages of the pages that Sphinx has written."""

    passages: list[Passage] = field(default_factory=list)

    def add(self, app: Sphinx, document: nodes.document, page: str) -> None:
        """Add the passages of a `page`. This handles Sphinx's event doctree-resolved."""
        title = app.env.titles[page].astext()
        manual = page.startswith(f"{MANUAL}/") and page != API_PAGE
        for part in document.findall(_is_passage):
            if isinstance(part, addnodes.desc):
                anchors = part[0]["ids"]
                heading = anchors[0] if anchors else part[0].astext()
            else:
                anchors, heading = part["ids"], part[0].astext()
            address = quote(f"{page}.html") + (f"#{quote(anchors[0])}" if anchors else "")
            text = " ".join("".join(_text(part)).split())
            self.passages.append(Passage(address, title, heading, text, manual))

    def save(self, site: Path) -> None:
        """Replace Sphinx's index in the folder `site`. A page on the disk may load a script."""
        passages = json.dumps([asdict(passage) for passage in self.passages])
        (site / "searchindex.js").write_text(f"const PASSAGES = {passages};\n", encoding="ascii")


def _is_passage(node: nodes.Node) -> bool:
    return isinstance(node, nodes.section | addnodes.desc)


def _text(parent: nodes.Element) -> Iterator[str]:
    """The words that a reader sees in `parent`, less those of the passages within it."""
    for node in parent.children:
        if not isinstance(node, nodes.Element):
            yield node.astext()
        elif (
            _is_passage(node) or isinstance(node, NOT_TEXT) or NOT_TEXT_CLASSES & {*node["classes"]}
        ):
            continue
        elif isinstance(node, nodes.raw):
            if 'class="downloads"' not in node.astext():
                yield f" {html.unescape(TAG.sub(' ', node.astext()))} "
        elif isinstance(node, nodes.math):
            yield "…" if "\\" in node.astext() else node.astext()
        else:
            yield from _text(node)
            yield "" if isinstance(node, nodes.Inline) else " "
