"""Links are written for a clone. Here they are turned into the book's, and checked."""

import html
import os
import posixpath
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import quote, unquote

from docutils import nodes
from sphinx.application import Sphinx

from kbsa_compendium._book.contents import FILES, Book, case_page
from kbsa_compendium._layout import PARTS

# A folder made by `kbsa reproduce` lacks these. Links into a part that is absent become text.
ONLY_IN_A_CLONE = [".ci", "README.md", "benchmarks", "conftest.py", "kbsa", "kbsa_compendium"]
ONLY_IN_A_CLONE += ["pyproject.toml", "run", "tests"]
# An address that names no file here: https:, mailto:, data: and the like, or a place on the page.
ELSEWHERE = re.compile(r"[a-zA-Z][\w+.-]+:|//|#|$")
FILE_NAME = re.compile(r"(?!results/)([\w-]+/)*[\w-]+\.(py|ipynb|md)")
ATTRIBUTE = re.compile(r"""(<\w+\s[^<>]*?(?<![\w-])(?:href|src)=)(["'])(.*?)\2""")


@dataclass
class Links:
    """Rewrites the links of each page that comes from a file of the compendium."""

    book: Book
    site: Path
    origins: dict[str, Path] = field(init=False)
    pages: dict[Path, str] = field(init=False)

    def __post_init__(self) -> None:
        root, records = self.book.root, self.book.records
        self.origins = {page: root / path for path, page in self.book.manual().items()}
        self.pages = {origin: page for page, origin in self.origins.items()}
        for case, record in records.items():
            notebook = root / "notebooks" / record.notebook
            self.origins[case_page(case)] = notebook
            # A notebook may serve several cases. A link leads to its namesake, or else the first.
            if notebook not in self.pages or notebook.stem == case:
                self.pages[notebook] = case_page(case)

    def rewrite(self, app: Sphinx, document: nodes.document) -> None:
        """Rewrite the links of a `document` in place. This handles the event doctree-read."""
        page = app.env.docname
        if page not in self.origins:
            return
        _add_anchors(document)
        self._link_named_files(document, page)
        for link in list(document.findall(nodes.reference)):
            if "refuri" not in link:
                continue
            address = self._address(html.unescape(link["refuri"]), page)
            if address is None:
                link.replace_self(link.children)
            else:
                link["refuri"] = address
        for image in list(document.findall(nodes.image)):
            if image["uri"].startswith("/"):  # Another form of a notebook's output in HTML.
                continue
            source, alt = html.escape(image["uri"]), html.escape(image.get("alt", ""))
            image.replace_self(nodes.raw("", f'<img src="{source}" alt="{alt}">', format="html"))
        for raw in document.findall(nodes.raw):
            raw[:] = [nodes.Text(ATTRIBUTE.sub(lambda m: self._attribute(m, page), raw.astext()))]

    def _link_named_files(self, document: nodes.document, page: str) -> None:
        """Link each file that is named in code type, from the page's folder or from the root."""
        folder = self.origins[page].parent
        for code in list(document.findall(nodes.literal)):
            if not FILE_NAME.fullmatch(name := code.astext()):
                continue
            found = [path for path in (folder / name, self.book.root / name) if path.is_file()]
            if found and not isinstance(code.parent, nodes.reference | nodes.title):
                written = Path(os.path.relpath(found[0], folder)).as_posix()
                code.replace_self(nodes.reference("", "", code.deepcopy(), refuri=written))

    def _attribute(self, match: re.Match[str], page: str) -> str:
        address = self._address(html.unescape(match[3]), page)
        return f'{match[1]}"{html.escape(address or "#")}"'

    def _address(self, written: str, page: str) -> str | None:
        """Where a link of `page` leads in the book. None if to something that no book can show."""
        if ELSEWHERE.match(written):
            return written
        name, _, anchor = written.partition("#")
        target = Path(os.path.normpath(self.origins[page].parent / unquote(name)))
        if not target.is_relative_to(self.book.root):
            return None if target.exists() else written
        path = target.relative_to(self.book.root)
        part = path.parts[0] if path.parts else ""
        if target in self.pages:
            place = f"{self.pages[target]}.html"
        elif part == "results":
            place = path.relative_to(part).as_posix()
        elif target.is_file():
            place, anchor = f"{FILES}/{path.as_posix()}", ""
            (self.site / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(target, self.site / place)
        elif target.is_dir() or self._is_absent(part):
            return None
        else:
            return written  # `broken` reports it, as its author wrote it.
        address = quote(posixpath.relpath(place, posixpath.dirname(page)))
        return f"{address}#{anchor}" if anchor else address

    def _is_absent(self, part: str) -> bool:
        return part in PARTS + ONLY_IN_A_CLONE and not (self.book.root / part).exists()

    def broken(self) -> Iterator[str]:
        """Each link of the finished site that leads to no file, or to no place in its page."""
        names = (path.relative_to(self.site).as_posix() for path in self.site.rglob("*.html"))
        pages = {
            name: _Page((self.site / name).read_text(encoding="utf-8"))
            for name in sorted(names)
            if not name.startswith(("_static/", f"{FILES}/"))
        }
        for name, page in pages.items():
            origin = self.origins.get(name.removesuffix(".html"))
            where = origin.relative_to(self.book.root).as_posix() if origin else name
            if name == "index.html":
                where = "the front page, whose claims are in notebooks/comparison.ipynb"
            for address in dict.fromkeys(page.addresses):
                if not self._leads_somewhere(address, name, pages):
                    yield f"{where}: {unquote(address)}"

    def _leads_somewhere(self, address: str, page: str, pages: dict[str, "_Page"]) -> bool:
        name, _, anchor = address.partition("#")
        if name and ELSEWHERE.match(name):
            return True
        name = unquote(name.partition("?")[0])
        place = posixpath.normpath(posixpath.join(posixpath.dirname(page), name)) if name else page
        if place in pages:
            return not anchor or unquote(anchor) in pages[place].anchors
        if place == "paper.pdf":  # It is typeset alongside the book, where there is TeX.
            return True
        in_a_case = place.partition("/")[0] in self.book.records
        return (self.site / place).is_file() or (in_a_case and (self.book.results / place).exists())


def _add_anchors(document: nodes.document) -> None:
    """Let a heading answer to the anchors that GitHub and Jupyter give it, beside Sphinx's own."""
    taken = set(document.ids)
    for section in document.findall(nodes.section):
        for anchor in section.get("slug"), "-".join(section[0].astext().split()):
            if anchor and anchor not in taken:
                section["ids"].append(anchor)
                taken.add(anchor)


class _Page(HTMLParser):
    """The addresses that a page links to or loads, and the anchors that it offers."""

    def __init__(self, text: str) -> None:
        super().__init__()
        self.addresses: list[str] = []
        self.anchors: set[str] = set()
        self.feed(text)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if value and name in ("href", "src"):
                self.addresses.append(value)
            elif value and name in ("id", "name"):
                self.anchors.add(value)
