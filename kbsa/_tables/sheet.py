"""The columns of a file or a data frame as they were found, before any is read as numbers.

A fault in a column is noted here, and raised only if the analysis uses that column.
"""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MOST_ROWS, MOST_CELLS, MOST_BYTES = 10**6, 25 * 10**6, 2**28
"""Past these, a table takes gigabytes to read, and its further rows add nothing to a fit."""
SPARE = 32
"""Of the unused columns, this many at each end are kept: there tools put a run's name and step."""
ROW_LABELS = ""
"""The name of the column of row labels, to which pandas and R give none."""
FAULT = "\0"
"""A cell that could not be read holds this mark, and then the end of a sentence that says why."""


@dataclass(frozen=True)
class Wanted:
    """The columns that a call `names`, and whether it takes all the `others` as inputs."""

    names: frozenset[str] = frozenset()
    others: bool = True
    filtered: bool = False
    """Whether only some rows will be kept, so that four times the limit may be read."""

    def spelled(self, name: str) -> str:
        """A column's name as the call spells it. Unicode has two forms of a letter such as é."""
        if name.isascii() or name in self.names:
            return name
        plain = unicodedata.normalize("NFC", name)
        return next((n for n in self.names if unicodedata.normalize("NFC", n) == plain), name)

    def kept(self, names: Sequence[str]) -> list[int]:
        """The positions of the columns to read."""
        unused = [k for k, name in enumerate(names) if name not in self.names]
        skipped = set() if self.others else set(unused[SPARE:-SPARE])
        return [k for k in range(len(names)) if k not in skipped]

    def most_rows(self, width: int) -> int:
        return min(MOST_CELLS // max(width, 1), 4 * MOST_ROWS if self.filtered else MOST_ROWS)


@dataclass(frozen=True)
class Sheet:
    """Columns of one length. The index of each says where its cells stand, for `place`."""

    columns: Mapping[str, pd.Series]
    header: tuple[str, ...]
    """All the names, also of the columns that were not read."""
    text: frozenset[str] = frozenset()
    """The columns that hold a file's cells, as text. A data frame's have their types already."""
    quoted: frozenset[str] = frozenset()
    """Cells that stand in quotation marks near the top of the file."""
    marks: frozenset[str] = frozenset()
    """The decimal marks that some column shows beyond doubt."""
    aside: frozenset[str] = frozenset()
    """The columns that are no inputs unless the call says so: they name rows, or are empty."""
    faults: Mapping[str, str] = field(default_factory=dict)
    """Why a column cannot be used."""
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.places)

    @property
    def places(self) -> pd.Index:
        return next(iter(self.columns.values())).index

    def used(self, wanted: Wanted) -> list[str]:
        """The columns that the analysis takes."""
        others = self.columns.keys() - self.aside if wanted.others else set()
        return [name for name in self.columns if name in wanted.names or name in others]

    def rows(self, kept: NDArray[np.bool_]) -> "Sheet":
        if kept.all():
            return self
        return replace(self, columns={name: column[kept] for name, column in self.columns.items()})

    def without_empty_rows(self, wanted: Wanted) -> "Sheet":
        """A line of a file that has nothing in the used columns, such as a footnote, is no run."""
        used = self.used(wanted)
        if len(used) < 2 or not self.text.issuperset(used):
            return self
        empty = np.all([self.columns[name].to_numpy() == "" for name in used], axis=0)
        return self if empty.all() else self.rows(~empty)

    def refuse_absent(self, names: Sequence[str], where: str) -> None:
        if absent := [name for name in names if name not in self.columns]:
            more = " and more" if len(self.header) > 30 else ""
            raise ValueError(
                f"There is no column {absent[0]!r}, which {where} names. The columns are "
                f"{list(self.header[:30])}{more}."
            )


def of_frame(frame: pd.DataFrame, wanted: Wanted) -> Sheet:
    """A data frame's columns, and its index as row labels."""
    if len(frame) > MOST_ROWS and not wanted.filtered:
        refuse_size(f"The table has {len(frame):,} rows")
    if frame.empty:
        raise ValueError("The table of runs is empty.")
    names = [wanted.spelled(str(name)) for name in frame.columns]
    columns: dict[str, pd.Series] = {}
    faults = {}
    for k in wanted.kept(names):
        if names[k] in columns:
            faults[names[k]] = f"the name {names[k]!r} stands more than once. Rename one column."
        columns[names[k]] = _hashable(frame.iloc[:, k]).rename(names[k])
    aside = {name for name in columns if is_unnamed(name)}
    for level, label in enumerate(frame.index.names):
        name = ROW_LABELS if label is None else str(label)
        if name not in columns:
            columns[name] = pd.Series(frame.index.get_level_values(level), frame.index, name=name)
            aside.add(name)
    return Sheet(columns, tuple(names), aside=frozenset(aside), faults=faults)


def is_unnamed(name: str) -> bool:
    """pandas calls a column of row labels "Unnamed: 0" when it reads its own file again."""
    return name == ROW_LABELS or name.startswith("Unnamed: 0")


def _hashable(column: pd.Series) -> pd.Series:
    """The column, or its text if it holds lists, arrays or dicts."""
    if column.dtype != object:
        return column
    if all(map(pd.api.types.is_hashable, column)):
        return column.infer_objects()
    return column.map(str)


def place(places: pd.Index, row: int) -> str:
    """Where a row stands, for a message: "line 7" of a file, or "row 5" by a frame's label."""
    if places.name == "place":  # Of several tables, each is named.
        return str(places[row])
    return f"{'line' if places.name == 'line' else 'row'} {places[row]}"


def first_place(places: pd.Index, marked: NDArray[np.bool_] | pd.Series) -> str:
    """The first marked row, to begin a sentence with."""
    words = place(places, int(marked.argmax()))
    return words[0].upper() + words[1:]


def refuse_size(size: str) -> NoReturn:
    raise ValueError(
        f"{size}; the limit is {MOST_ROWS:,} rows (four times as many before `where`), "
        f"{MOST_CELLS:,} cells, and {MOST_BYTES // 2**20} MB for an unpacked file. Name the "
        "`inputs`, or give a random sample of the rows: some tens of thousands serve as well."
    )
