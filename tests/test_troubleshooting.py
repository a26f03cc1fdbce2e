"""The messages that docs/troubleshooting.md quotes are those of the source."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
QUOTING_TABLE = re.compile(r"^\| The \w+ says \|.*\n\|[-|]+\n((?:\|.*\n)+)", re.MULTILINE)


def quoted_fragments(page):
    """The first columns, split at ";" between two messages and at "…" for a name or a number."""
    rows = "".join(QUOTING_TABLE.findall(page)).splitlines()
    parts = (part.strip() for row in rows for part in re.split("[;…]", row.split("|")[1]))
    return list(filter(None, parts))


def strings(source):
    """The string literals but docstrings. The parser joins those that are split over lines."""
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = (node for node in nodes if isinstance(node, ast.Constant))
    return [c.value for c in constants if isinstance(c.value, str) and c not in docstrings]


def test_each_quoted_fragment_is_in_a_message():
    page = (ROOT / "docs/troubleshooting.md").read_text("utf-8")
    paths = [*(ROOT / "kbsa").rglob("*.py"), *(ROOT / "kbsa_compendium").rglob("*.py")]
    messages = "\n".join(text for path in paths for text in strings(path.read_text("utf-8")))
    assert len(QUOTING_TABLE.findall(page)) == page.count("| What to do |") > 0
    assert [fragment for fragment in quoted_fragments(page) if fragment not in messages] == []


def test_a_split_message_is_joined_and_a_docstring_is_not_a_message():
    source = '"""Old words."""\nerror = ("The budget " f"of {n} is " "too small")'
    assert strings(source) == ["The budget of ", " is too small"]
