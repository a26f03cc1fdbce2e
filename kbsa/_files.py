"""Atomic writes: if writing a file fails, the old file remains."""

import os
import shutil
import uuid
from pathlib import Path

PathLike = str | os.PathLike[str]


def written_or_returned(path: PathLike | None, text: str) -> str | None:
    """Write the text. Without a path, return it."""
    if path is None:
        return text
    write_whole(path, text)
    return None


def write_whole(path: PathLike, text: str) -> None:
    """Replace `path` by `text` in UTF-8, atomically. Missing folders are made."""
    target, data = Path(path).expanduser(), text.encode()
    if target.exists() and not target.is_file():  # A pipe or a device must not be replaced.
        target.write_bytes(data)
        return
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".kbsa-{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
