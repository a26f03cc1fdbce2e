"""From the bytes of a text file to lines of cells: its encoding, separator and quotation marks."""

import codecs
import io
import re
from collections import deque
from collections.abc import Iterator
from functools import cache

from kbsa._tables.cells import is_number
from kbsa._tables.header import Line, find_header, glance, under_header
from kbsa._tables.sheet import FAULT, MOST_CELLS, Sheet, Wanted, refuse_size

SPACES, ALIGNED = r"\s+", r"\s{2,}|\t"
SEPARATORS = ("\t", ";", "|", ",", SPACES, ALIGNED)
"""In the order of preference. A comma comes late, since it also stands within numbers. Aligned
columns lie two spaces or more apart, so that a name may hold a single one."""
LONE_MARK = f"{FAULT}a quotation mark that is never closed. Delete it."


def read_text(data: bytes, wanted: Wanted) -> Sheet:
    """The table, by the separator that leaves numbers in most lines, under the best header."""
    lines = data.count(b"\n")
    if lines > 2 * wanted.most_rows(1):  # Every other line may be empty.
        refuse_size(f"it has {lines:,} lines")
    encoding = _encoding(data)
    head = data[: 2**20].decode(encoding, errors="replace")
    if "\0" in head.partition("\n")[0]:
        raise ValueError("it is not text in UTF-8, UTF-16 or cp1252. Save it as CSV or xlsx.")
    first = head.lstrip("\ufeff").splitlines()[:10]
    if first and all(re.fullmatch(r'"(?=.*[,;\t])([^"]|"")*+"', line) for line in first):
        raise ValueError(
            "each line is one quoted cell, as a spreadsheet saves a CSV file that it has not split "
            "into columns. Use the original file, or split the text into columns and save it again."
        )
    quoted = frozenset(re.findall(r'"([^"\n]*)"', head))

    def merit(separator: str) -> tuple[bool, bool, int, int]:
        top = glance(_records(_lines(data, encoding), separator))
        header = find_header(top, wanted, quoted)
        rows = [row for row in top.values() if not row[0].startswith("#")]
        counts = [sum(map(is_number, row)) for row in (rows if len(rows) > 1 else top.values())]
        fits, known = (header.fits, header.known) if header else (False, 0)
        return 2 * counts.count(0) < len(counts), fits, fits * known, sum(counts)

    present = (one for one in SEPARATORS if one == "\t" or one[0].replace("\\", " ") in head)
    return under_header(_records(_lines(data, encoding), max(present, key=merit)), wanted, quoted)


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:2].count(0) == 1:  # UTF-16 without its mark.
        return "utf-16-le" if data[0] else "utf-16-be"
    return "cp1252" if data.decode(errors="ignore").isascii() else "utf-8"


def _lines(data: bytes, encoding: str) -> Iterator[tuple[int, str]]:
    """Each line with its number. What is no character becomes U+FFFD, and stops only its column."""
    text = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")
    for number, line in enumerate(iter(lambda: text.readline(MOST_CELLS // 2), ""), 1):
        if number > MOST_CELLS or len(line) == MOST_CELLS // 2:
            refuse_size(f"it is too large at line {number:,}")
        yield number, line.replace("\0", "\ufffd").lstrip("\ufeff").rstrip("\x1a\n")


def _records(lines: Iterator[tuple[int, str]], separator: str) -> Iterator[Line]:
    """The cells of each record, with the number of its first line.

    A quoted cell may go on over several lines. But if its first and its last line are each as wide
    as a run, its marks are lone ones, such as ditto marks, and a fault of their own cells alone.
    """
    again: deque[tuple[int, str]] = deque()
    width = 0
    while first := (again.popleft() if again else next(lines, None)):
        row, taken = _split(first[1], separator), [first]
        if LONE_MARK in row:
            while later := (again.popleft() if again else next(lines, None)):
                taken.append(later)
                if later[1].count('"') % 2:
                    break
            whole = _split("\n".join(text for _, text in taken), separator)
            if LONE_MARK in whole or len(row) == width == len(_split(taken[-1][1], separator)):
                again.extendleft(reversed(taken[1:]))
            else:
                row = whole
        if row:
            width = len(row)
            yield first[0], row


def _split(record: str, separator: str) -> list[str]:
    """One record's cells, without their quotation marks."""
    if separator in (SPACES, ALIGNED):
        record = record.strip()
    if '"' not in record:
        if separator == ALIGNED:
            return re.split(ALIGNED, record) if record else []
        return record.split(None if separator == SPACES else separator) if record else []
    cells = _cell_pattern(separator).findall(("  " if len(separator) > 1 else separator) + record)
    return [
        inner.replace('\\"', '"').replace('""', '"')
        or (LONE_MARK if plain.startswith('"') and plain.count('"') % 2 else plain)
        for inner, plain in cells
    ]


@cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    """A separator, and then the inside of a quoted cell or a plain cell.

    Within a cell, a quotation mark is doubled as in CSV, or follows a backslash as R writes it.
    """
    doubled, escaped = r'(?:[^"]++|"")*+', r'(?:[^"\\]++|\\.)*+'
    if separator in (SPACES, ALIGNED):
        plain = r"\S+" if separator == SPACES else r"\S+(?: \S+)*"
        return re.compile(rf'\s+(?:"({escaped}|{doubled})"(?!\S)|({plain}))')
    mark, blanks = re.escape(separator), " *" if separator == "\t" else r"[ \t]*"
    quoted = rf'"({doubled}|{escaped})"{blanks}(?={mark}|\Z)'
    return re.compile(rf"{mark}{blanks}(?:{quoted}|([^{mark}]*))")
