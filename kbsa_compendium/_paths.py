"""Where things are. Every path of the workflow is named here."""

import shutil
import uuid
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent


def _root() -> Path:
    """The compendium around the working folder, or else the checkout that holds this package."""
    here = Path.cwd()
    for folder in (here, *here.parents):
        if (folder / "Snakefile").is_file() and (folder / "notebooks").is_dir():
            return folder
    return PACKAGE.parent


ROOT = _root()
CONFIG = ROOT / "config.yaml"
DATA = ROOT / "data"
NOTEBOOKS = ROOT / "notebooks"
PAPER = ROOT / "paper"
RESULTS = ROOT / "results"
LOGS = RESULTS / "logs"
TEX = RESULTS / "tex"
GENERATED = RESULTS / "generated.tex"
PAGE = RESULTS / "index.html"
PDF = RESULTS / "paper.pdf"


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file wholly or not at all, so that an interruption leaves the old one."""
    path = path.resolve()  # A link stays a link.
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
