"""What goes into the book, and where."""

import subprocess
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import yaml

from kbsa_compendium._record import Record
from kbsa_compendium._sources import walk

FOLDER = Path(__file__).resolve().parent
# The book's folders share results/ with the cases, whose names cannot start with _.
MANUAL, FILES = "_manual", "_files"
API_PAGE = f"{MANUAL}/api"
"""The page of docs/api.md, on which the docstrings follow that file's text."""


@dataclass(frozen=True)
class Book:
    """A compendium, and those of its results that are up to date."""

    root: Path
    results: Path
    records: dict[str, Record]
    listed: list[str]
    """The cases of a whole build. Any other record gets a page, but no line in the contents."""
    article: bool
    """Whether results/paper.pdf is part of this build."""

    def manual(self) -> dict[str, str]:
        """The page of each Markdown file, by its path from the root."""
        named = [entry for entry in _entries() if entry.endswith(".md")]
        found = [path for path in walk(self.root / "docs") if path.suffix == ".md"]
        paths = named + [path.relative_to(self.root).as_posix() for path in found]
        return {path: _manual_page(path) for path in paths if (self.root / path).is_file()}

    def parts(self) -> dict[str, list[str]]:
        """The pages of each part that has any."""
        cases = {name: case_page(name) for name in self.listed if name in self.records}
        manual, entries = self.manual(), _entries()
        pages = {entry: [page] for entry, page in (cases | manual).items()}
        pages["(other cases)"] = [page for name, page in cases.items() if name not in entries]
        pages["(other pages)"] = [page for path, page in manual.items() if path not in entries]
        parts = {
            part: [page for entry in order for page in pages.get(entry, [])]
            for part, order in _order().items()
        }
        return {part: found for part, found in parts.items() if found}


def case_page(case: str) -> str:
    """The name by which Sphinx knows the page of a `case`."""
    return f"{case}/notebook"


def sources(root: Path) -> list[Path]:
    """The files that shape the book, apart from the cases' results and the library."""
    named = [root / entry for entry in _entries() if entry.endswith(".md")]
    return sorted({*walk(FOLDER), *walk(root / "docs"), *filter(Path.is_file, named)})


def commit(root: Path) -> str:
    """The commit that is checked out at `root`, or "" if that is no clone or there is no git."""
    if not (root / ".git").exists():
        return ""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", *arguments]
        return subprocess.run(command, cwd=root, capture_output=True, check=True).stdout.decode()

    try:
        name, changes = git("rev-parse", "--short=12", "HEAD").strip(), git("status", "--short")
    except (OSError, ValueError, subprocess.CalledProcessError):
        return ""
    return f"{name}, with uncommitted changes" if changes else name


def _order() -> dict[str, list[str]]:
    return yaml.safe_load((FOLDER / "contents.yaml").read_bytes())


def _entries() -> list[str]:
    return [entry for order in _order().values() for entry in order]


def _manual_page(path: str) -> str:
    return f"{MANUAL}/{PurePosixPath(path.removeprefix('docs/')).with_suffix('')}"
