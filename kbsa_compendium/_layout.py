"""Laying the compendium out in a folder, without ever undoing what its user did there."""

import hashlib
import json
from pathlib import Path

from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._paths import PACKAGE, write_whole
from kbsa_compendium._sources import walk

# The wheel carries these under files/; see pyproject.toml.
PARTS = ["Snakefile", "config.yaml", "data", "docs", "notebooks", "paper", "profiles"]
PARTS += ["CITATION.cff", "LICENSE", "environment.yml", "requirements.txt"]
SOURCE = PACKAGE / "files" if (PACKAGE / "files").is_dir() else PACKAGE.parent
MANIFEST = ".kbsa-files.json"
VERSION = 1
# Such a folder is no Python project, so its environment.yml cannot install kbsa from it.
FROM_THE_CLONE = b"- --editable ."
FROM_ELSEWHERE = b"# Then add kbsa itself: pip install --no-deps CLONE_OR_WHEEL"


def lay_out(folder: Path, source: Path = SOURCE) -> list[str]:
    """Copy the compendium to `folder`, and return the files kept because they differ from ours.

    A manifest holds the hash of each file as it was laid out. A file that still has that hash is
    brought up to date; any other is the user's. Missing files are put back.
    """
    if folder.exists() and not folder.is_dir():
        raise CompendiumError(f"{folder} is a file: name a folder, new or old.")
    manifest = folder / MANIFEST
    laid = _hashes(manifest)
    snakefile = folder / "Snakefile"
    if not laid and snakefile.exists() and b"kbsa_compendium" not in snakefile.read_bytes():
        raise CompendiumError(f"{folder} has a Snakefile of its own: name another folder.")
    kept = []
    for file in (file for part in PARTS for file in walk(source / part)):
        name, content = file.relative_to(source).as_posix(), file.read_bytes()
        if name == "environment.yml":
            content = content.replace(FROM_THE_CLONE, FROM_ELSEWHERE)
        target = folder / name
        present = _hash(target.read_bytes()) if target.exists() else None
        if present != _hash(content):
            if target.is_symlink() or present not in (None, laid.get(name)):
                kept.append(name)
                continue
            write_whole(target, content)
        laid[name] = _hash(content)
    write_whole(manifest, json.dumps({"version": VERSION, "files": laid}, indent=1).encode())
    return kept


def _hashes(manifest: Path) -> dict[str, str]:
    """Without a manifest that we can read, every file that differs counts as the user's."""
    try:
        stored = json.loads(manifest.read_bytes())
        return dict(stored["files"]) if stored["version"] == VERSION else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
