"""What one execution of a notebook published: the contents of `results/CASE/record.json`."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from kbsa_compendium._errors import CompendiumError

FILE = "record.json"
VERSION = 2
# The executed notebook beside it, and the key under which its outputs name what they published.
EXECUTED = "notebook.ipynb"
PUBLISHED = "kbsa"
# What ends each output of a notebook whose numbers can differ on another processor.
NOT_PORTABLE = "<!-- not portable -->"
# The environment variable by which the workflow tells a notebook where its record goes.
FOLDER = "KBSA_REPORT_FOLDER"


@dataclass
class Record:
    """Plain text and numbers only, so that the book and the paper can each set them their way."""

    # From the notebook.
    exhibits: list[dict[str, Any]] = field(default_factory=list)
    numbers: dict[str, str] = field(default_factory=dict)
    data: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    checks: list[str] = field(default_factory=list)
    verdict: str = ""
    answer: str = ""
    # From the workflow.
    title: str = ""
    notebook: str = ""
    parameters: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    fingerprint: str = ""

    def save(self, folder: Path) -> None:
        """Write record.json into the `folder`."""
        fields = encode({"version": VERSION, **asdict(self)})
        text = json.dumps(fields, indent=1, ensure_ascii=False, allow_nan=False)
        (folder / FILE).write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, folder: Path) -> Self:
        """The record in the `folder`, of this version of the format or an earlier one."""
        try:
            fields = json.loads((folder / FILE).read_text(encoding="utf-8"))
            version = fields.pop("version")
            if version in (1, VERSION):  # Version 1 has a bare NaN, which Python reads.
                return cls(**(fields if version == 1 else _decode(fields)))
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            pass
        raise CompendiumError(
            f"{folder / FILE} is missing, damaged or from another version of kbsa. "
            f"Delete the folder {folder} and build again."
        )


def encode(value: Any) -> Any:
    """Spell out what JSON lacks: {"$float": "nan"}, and {"$pairs": [...]} for keys not of text."""
    if isinstance(value, dict):
        if all(isinstance(key, str) and key not in ("$float", "$pairs") for key in value):
            return {key: encode(item) for key, item in value.items()}
        return {"$pairs": encode(list(value.items()))}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value


def _decode(value: Any) -> Any:
    match value:
        case {"$float": text}:
            return float(text)
        case {"$pairs": pairs}:
            return dict(_decode(pairs))
        case dict():
            return {key: _decode(item) for key, item in value.items()}
        case list():
            return [_decode(item) for item in value]
    return value


def is_current(folder: Path, fingerprint: str) -> bool:
    """Whether `folder` holds a sound record, made from sources with this fingerprint."""
    try:
        return Record.load(folder).fingerprint == fingerprint
    except CompendiumError:
        return False
