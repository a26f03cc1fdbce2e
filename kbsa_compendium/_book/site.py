"""Running Sphinx, and putting the book in results/ if it is sound."""

import shutil
import sys
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.console import nocolor
from sphinx.util.docutils import docutils_namespace, patch_docutils

from kbsa_compendium._book import api, pages, printed, search
from kbsa_compendium._book.contents import FILES, FOLDER, MANUAL, Book
from kbsa_compendium._book.links import Links
from kbsa_compendium._errors import CompendiumError


def make(book: Book) -> None:
    """Write the book into its results folder. Sphinx's warnings go to the standard output."""
    work = book.results / ".book.partial"
    shutil.rmtree(work, ignore_errors=True)
    source, site = work / "source", work / "site"
    try:
        pages.write(book, source)
        links, index = Links(book, site), search.Index()
        nocolor()  # The warnings go to a log.
        with patch_docutils(FOLDER), docutils_namespace():
            app = Sphinx(source, FOLDER, site, work / "trees", "html", None, None, sys.stdout)
            # Before Sphinx looks for the images, at its default priority of 500.
            app.connect("doctree-read", links.rewrite, priority=400)
            app.connect("doctree-read", printed.fit_to_screen)
            app.connect("doctree-read", api.show_as_typed)
            app.connect("doctree-read", api.set_dashes)
            app.connect("autodoc-process-signature", api.hide_private_signature)
            app.connect("doctree-resolved", api.link_names)
            app.connect("doctree-resolved", index.add)
            app.build()
        index.save(site)
        if broken := list(links.broken()):
            raise CompendiumError(
                "These links lead nowhere. Write each as a path from its own file, and end it with "
                "a heading of that page if any, as in ../docs/guide.md#choose-a-kernel.\n  "
                + "\n  ".join(broken)
            )
        _publish(site, book.results)
    finally:
        shutil.rmtree(work, ignore_errors=True)


def _publish(site: Path, results: Path) -> None:
    """Replace the last book. The front page comes last, as it stands for all the others."""
    (results / "index.html").unlink(missing_ok=True)
    # Only the books of earlier releases have _api and _images.
    for folder in (MANUAL, FILES, "_static", "_api", "_images"):
        shutil.rmtree(results / folder, ignore_errors=True)
    files = [path for path in site.rglob("*") if path.is_file()]
    for file in sorted(files, key=lambda path: path == site / "index.html"):
        place = results / file.relative_to(site)
        place.parent.mkdir(parents=True, exist_ok=True)
        file.replace(place)
