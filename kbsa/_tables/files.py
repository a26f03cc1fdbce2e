"""A table of runs from a file. Its first bytes tell its format, whatever its name."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from kbsa._files import PathLike
from kbsa._tables.sheet import MOST_BYTES, Sheet, Wanted, of_frame, refuse_size
from kbsa._tables.text import read_text
from kbsa._tables.workbook import read_workbook


def read_file(path: PathLike, wanted: Wanted) -> Sheet:
    """The table in a CSV, xlsx or Parquet file. A CSV file may be compressed."""
    with Path(path).expanduser().open("rb") as file:
        try:
            return _read(_whole(file), wanted)
        except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError) as error:
            reason = f"it is damaged or cut short ({error}). Save it again."
        except ValueError as error:
            reason = str(error)
    raise ValueError(f"Cannot read {path}: {reason}")


def _read(data: bytes, wanted: Wanted) -> Sheet:
    if data.startswith(b"PAR1\x15"):
        return _read_parquet(data, wanted)
    if data.startswith(b"PK\x03\x04"):
        return _read_archive(data, wanted)
    if data.startswith(b"\x1f\x8b"):
        data = _whole(gzip.GzipFile(fileobj=io.BytesIO(data)))
    elif data.startswith(b"BZh") and data[4:10] == b"1AY&SY":
        data = _whole(bz2.BZ2File(io.BytesIO(data)))
    elif data.startswith(b"\xfd7zXZ"):
        with lzma.open(io.BytesIO(data)) as file:
            data = _whole(file)
    return read_text(data, wanted)


def _whole(file: io.BufferedIOBase) -> bytes:
    data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        refuse_size("it is too large")
    return data


def _read_archive(data: bytes, wanted: Wanted) -> Sheet:
    """A workbook is a zip archive of many parts. An archive of one file is a compressed table."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    # zipfile gives no more of a part than the size that the archive declares.
    size = sum(part.file_size for part in archive.infolist())
    if size > MOST_BYTES:
        refuse_size(f"it unpacks to {size // 2**20:,} MB")
    names = [name for name in archive.namelist() if not name.startswith("__MACOSX/")]
    files = [name for name in names if not name.endswith("/")]
    try:
        if "[Content_Types].xml" in files:
            return read_workbook(data, wanted)
        if len(files) == 1:
            return read_text(archive.read(files[0]), wanted)
    except RuntimeError as error:  # A password, or a compression that zipfile lacks.
        raise ValueError(f"it cannot be unpacked ({error}). Unpack it first.") from None
    raise ValueError("it is no xlsx workbook, nor an archive of one table. Save it as CSV or xlsx.")


def _read_parquet(data: bytes, wanted: Wanted) -> Sheet:
    columns = None
    if find_spec("pyarrow"):  # It tells the size before anything is unpacked.
        from pyarrow import parquet

        file = parquet.ParquetFile(io.BytesIO(data))
        names, rows = file.schema_arrow.names, file.metadata.num_rows
        kept = wanted.kept([wanted.spelled(name) for name in names], [[], []])
        columns = [names[k] for k in kept]
        if rows > wanted.most_rows(len(columns)):
            refuse_size(f"it has {rows:,} rows of {len(columns):,} columns")
    try:
        return of_frame(pd.read_parquet(io.BytesIO(data), columns=columns), wanted)
    except ImportError:
        raise ValueError("pandas needs pyarrow for a Parquet file: pip install pyarrow") from None
