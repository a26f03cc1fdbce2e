"""From an xlsx workbook to lines of cells, read by openpyxl a row at a time."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import TYPE_CHECKING

import pandas as pd

from kbsa._tables.cells import is_number
from kbsa._tables.header import Line, find_header, glance, under_header
from kbsa._tables.sheet import FAULT, MOST_CELLS, Sheet, Wanted, refuse_size

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


class _DamagedError(Exception):
    """openpyxl has no exception of its own for a part that it cannot parse."""


def read_workbook(data: bytes, wanted: Wanted) -> Sheet:
    """The table in the one sheet that has the wanted columns."""
    try:
        # openpyxl warns of the styles and extensions that it would lose in saving.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            book = _Book(data)
            sheet = under_header(book.lines(_title(book, wanted)), wanted, ragged=True)
    except _DamagedError:
        raise ValueError("it is damaged, or no xlsx workbook. Save it as CSV or xlsx.") from None
    return replace(sheet, quoted=frozenset(book.texts))


def _title(book: "_Book", wanted: Wanted) -> str:
    merits = {}
    for title in book.titles:
        top = glance(book.lines(title))
        header = find_header(top, wanted, ragged=True)
        numbers = any(is_number(cell) for row in top.values() for cell in row)
        merits[title] = (header.known, numbers, len(header.names) > 1) if header else (-1, numbers)
    best = [title for title, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and merits[best[0]] != (-1, False):
        raise ValueError(f"the sheets {best} each hold a table. Save the runs' sheet alone.")
    return best[0]


class _Book:
    """openpyxl gives either a formula or its saved value, so a book with formulas is read twice."""

    def __init__(self, data: bytes) -> None:
        import openpyxl

        archive, has_formulas = zipfile.ZipFile(io.BytesIO(data)), False
        self._to_recalculate = False
        for name in archive.namelist():
            xml = archive.read(name)
            if name == "_rels/.rels" and b"purl.oclc.org/ooxml" in xml:
                raise ValueError("it is in Strict Open XML. Save it as a plain xlsx workbook.")
            has_formulas |= bool(re.search(rb"<(\w+:)?f[ >/]", xml))
            # openpyxl takes this flag to be set if it is absent.
            self._to_recalculate |= bool(re.search(rb"fullCalcOnLoad=.(1|true)", xml))
        try:
            self._views = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
                for values in ([True, False] if has_formulas else [True])
            ]
        except Exception as error:
            raise _DamagedError from error
        # Day 60 of the usual calendar is no date, so a duration is read in the one from 1904.
        self._epoch, self._views[0].epoch = self._views[0].epoch, datetime.datetime(1904, 1, 1)
        self._archive = archive
        self.titles = [sheet.title for sheet in self._views[0].worksheets]
        self.texts: set[str] = set()
        """The cells that look like numbers, but were saved as text."""
        if not self.titles:
            raise _DamagedError

    def lines(self, title: str) -> Iterator[Line]:
        cells = 0
        try:
            for line, row in self._rows(*(view[title] for view in self._views)):
                cells += len(row)
                if cells > MOST_CELLS:
                    break
                yield line, row
        except Exception as error:
            raise _DamagedError from error
        if cells > MOST_CELLS:
            refuse_size(f"the sheet {title!r} is too large, with the empty cells within its rows")

    def _rows(self, values: "Worksheet", formulas: "Worksheet | None" = None) -> Iterator[Line]:
        from openpyxl.utils import range_boundaries

        for view in filter(None, (values, formulas)):
            view.reset_dimensions()  # Else one stray cell pads every row up to it.
        # Only the first of some cells merged down a column has their value.
        xml = self._archive.read(values._worksheet_path)  # noqa: SLF001
        merged: dict[int, list[tuple[int, int]]] = {}
        for cells in re.findall(rb'mergeCell ref="([A-Z0-9:]+)"', xml):
            column, first, _, last = range_boundaries(cells.decode())
            merged.setdefault(first, []).append((column - 1, last))
        carried: dict[int, tuple[str, int]] = {}
        pairs = zip(values.rows, formulas.rows if formulas else repeat(()), strict=False)
        for line, (cells, sources) in enumerate(pairs, 1):
            if not cells:
                continue
            row = [self._text(cell) for cell in cells]
            for k, (cell, source) in enumerate(zip(cells, sources, strict=False)):
                # Programs save a formula with no value, or with 0 and a flag to recalculate.
                empty = cell.value is None and cell.data_type != "str"
                if source.data_type == "f" and (empty or (self._to_recalculate and row[k] == "0")):
                    # An array formula stands in its first cell alone.
                    last = range_boundaries(getattr(source.value, "ref", source.coordinate))[2]
                    row[k:last] = (last - k) * [
                        f"{FAULT}a formula, in the cell {source.coordinate}, that was never worked "
                        "out. Open the file in a spreadsheet, recalculate it, and save it again."
                    ]
            row += [""] * (max(carried, default=-1) + 1 - len(row))
            for k, (text, last) in carried.items():
                row[k] = text if line <= last else row[k]
            carried |= {k: (row[k], last) for k, last in merged.get(line, ()) if k < len(row)}
            yield line, row

    def _text(self, cell: "Cell") -> str:
        from openpyxl.utils.datetime import from_excel, to_excel

        value = cell.value
        if isinstance(value, datetime.datetime):
            days = to_excel(value, self._views[0].epoch)
            is_date = re.search("[dy]", re.sub(r'\[.*?]|".*?"', "", cell.number_format.lower()))
            value = from_excel(
                days, self._epoch, timedelta=not is_date and ":" in cell.number_format
            )
        if isinstance(value, str) and is_number(value):
            self.texts.add(value)
        if isinstance(value, datetime.timedelta):
            return str(pd.Timedelta(value))
        return "" if value is None else str(value)
