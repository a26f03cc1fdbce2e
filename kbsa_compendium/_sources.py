"""What a case depends on, so that a change re-runs that case and no other."""

import hashlib
import json
import platform
import re
from functools import cache
from importlib import metadata, util
from pathlib import Path

from kbsa_compendium._config import Case
from kbsa_compendium._paths import DATA, NOTEBOOKS, PACKAGE

PACKAGES = ["kbsa", "numpy", "scipy", "pandas", "matplotlib", "sympy", "scikit-learn", "SALib"]
PACKAGES += ["spotpy"]  # It holds the catchment's measurements.
TOOLS = ["papermill", "snakemake"]
# The files of this package that shape what a notebook publishes.
PUBLISHING = [
    "_cases.py",
    "_engine.py",
    "_question.py",
    "_record.py",
    "_report.py",
    "_tables.py",
    "_tabular.py",
    "style.mplstyle",
]


def files(case: Case) -> list[Path]:
    """The files that a case reads, apart from its notebook and the results of other cases."""
    return sorted({*_library(), *own_files(case), *(PACKAGE / name for name in PUBLISHING)})


def own_files(case: Case) -> list[Path]:
    """Its helpers and its data."""
    own = helpers(case.notebook.code, NOTEBOOKS)
    code = "\n".join([case.notebook.code, *map(_text, own)])
    listed = [*case.files, DATA] if _names(code, "DATA") else case.files
    data = [file for path in listed for file in walk(path)]
    return sorted({*own, *data})


def helpers(code: str, folder: Path) -> list[Path]:
    """The Python files in the `folder` that the code names, and those that they name in turn."""
    found, unused = [], {path.stem: path for path in sorted(folder.glob("*.py"))}
    while named := [stem for stem in unused if _names(code, stem)]:
        found += [unused.pop(stem) for stem in named]
        code = "\n".join(map(_text, found))
    return found


def fingerprint(name: str, cases: dict[str, Case]) -> str:
    """A hash of all that decides a case's results. Dates and a notebook's outputs are left out."""
    case = cases[name]
    parts = [
        [case.title, repr(case.parameters), versions()],
        [case.notebook.path.name, case.notebook.code, case.notebook.prose],
        sorted(digest(path) for path in files(case)),
        [fingerprint(need, cases) for need in case.needs],
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def walk(path: Path) -> list[Path]:
    """A file, or the files in a folder less hidden ones, backups and caches."""
    if path.is_file():
        return [path]
    children = sorted(path.iterdir()) if path.is_dir() else []
    kept = (child for child in children if not re.search(r"^\.|~$|^__pycache__$", child.name))
    return [file for child in kept for file in walk(child)]


def digest(path: Path) -> str:
    """The SHA-256 hash of the file at `path`, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that shape the results, by name."""
    found = {"Python": platform.python_version()}
    for package in PACKAGES + TOOLS:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


@cache
def _library() -> list[Path]:
    spec = util.find_spec("kbsa")
    assert spec and spec.origin, "kbsa is installed with this package"
    return walk(Path(spec.origin).resolve().parent)


def _names(code: str, word: str) -> bool:
    return re.search(rf"\b{re.escape(word)}\b", code) is not None


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace")
