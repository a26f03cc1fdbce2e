"""Printed text on a narrow screen: its sentences wrap, and its tables keep their columns."""

import html
import re
from collections.abc import Iterator
from itertools import groupby

from docutils import nodes
from sphinx.application import Sphinx

LANGUAGES = {"myst-ansi", "text"}
"""Those of a cell's printed output, and of a block of plain text in Markdown."""
COLOUR = re.compile(r"\x1b\[[\d;]*m")
COLUMNS = re.compile(r"\S(  +|\t)\S")
SENTENCE_END = (".", ":", "?", "!")
FULL_LINE = 60
"""A line with fewer characters than this was not broken to fit a terminal."""


def fit_to_screen(app: Sphinx, document: nodes.document) -> None:
    """Mark the prose and the tables of each printed text. This handles the event doctree-read."""
    for block in list(document.findall(nodes.literal_block)):
        if block.get("language") in LANGUAGES:
            spans = "".join(
                f'<span class="{kind}">{html.escape(text)}\n</span>'
                for kind, text in pieces(COLOUR.sub("", block.astext()))
            )
            spans = spans.replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")
            markup = f'<div class="highlight"><pre class="printed">{spans}</pre></div>'
            block.replace_self(nodes.container("", nodes.raw("", markup, format="html")))


def pieces(text: str) -> Iterator[tuple[str, str]]:
    """Split a printed `text` into pairs of a kind, "prose" or "columns", and a part of the text.

    A paragraph with aligned columns is a table, apart from its whole sentences. In prose, a
    sentence that was broken to fit a terminal is put back on one line.
    """
    for blank, group in groupby(text.splitlines(), lambda line: not line.strip()):
        lines = _unbroken(list(group))
        table = not blank and any(map(COLUMNS.search, lines))
        for prose, part in groupby(lines, _is_sentence if table else lambda line: True):
            yield "prose" if prose else "columns", "\n".join(part)


def _is_sentence(line: str) -> bool:
    return line.rstrip().endswith(SENTENCE_END) and not COLUMNS.search(line)


def _unbroken(lines: list[str]) -> list[str]:
    """Join each full line that stops in mid-sentence to the rest of that sentence."""
    joined: list[str] = []
    for line in reversed(lines):
        broken = len(line) >= FULL_LINE and not COLUMNS.search(line) and not _is_sentence(line)
        if broken and joined and _is_sentence(joined[-1]):
            line = f"{line.rstrip()} {joined.pop().lstrip()}"
        joined.append(line)
    return joined[::-1]
