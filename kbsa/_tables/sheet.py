"""The columns of a file or a data frame as they were found, before any is read as numbers.

A fault in a column is noted here, and raised only if the analysis uses that column.
"""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MOST_ROWS, MOST_CELLS, MOST_BYTES = 10**6, 15 * 10**6, 2**28
"""A table at these limits is analysed within 4 GB of memory. Further rows add nothing to a fit."""
MOST_INPUTS = 64
"""The most input columns that vary, which is also the limit of an emulator."""
GLANCE = 200
"""The first lines, other than comments, that show a table's layout: more than any title takes."""
SPARE = 32
"""Of the unused columns, this many at each end are kept: there tools put a run's name and step."""
ROW_LABELS = ""
"""The name of the column of row labels, to which pandas and R give none."""
FAULT = "\0"
"""A cell that could not be read holds this mark, and then the end of a sentence that says why."""
TRANSPOSED = (
    "The runs seem to be columns, and only runs in rows are read. Transpose the table. In "
    "NetLogo's BehaviorSpace, save the table output, not the spreadsheet."
)


@dataclass(frozen=True)
class Wanted:
    """The columns that a call names. Without `inputs`, all other columns are inputs."""

    inputs: tuple[str, ...] | None = None
    outputs: tuple[str, ...] = ()
    filters: tuple[str, ...] = ()
    """The columns that choose rows. With any, four times the limit of rows may be read."""

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset([*(self.inputs or ()), *self.outputs, *self.filters])

    def spelled(self, name: str) -> str:
        """A column's name as the call spells it. Unicode has two forms of a letter such as é."""
        if name.isascii() or name in self.names:
            return name
        plain = unicodedata.normalize("NFC", name)
        return next((n for n in self.names if unicodedata.normalize("NFC", n) == plain), name)

    def kept(self, names: Sequence[str], first_rows: Sequence[Sequence[object]]) -> list[int]:
        """The positions of the columns to read. Too many inputs are refused from the first rows."""
        unused = [k for k, name in enumerate(names) if name not in self.names]
        inputs = [k for k, name in enumerate(names) if name in (self.inputs or ())]
        varying = sum(
            len({str(row[k]) for row in first_rows if k < len(row)}) > 1 or len(first_rows) < 2
            for k in (unused if self.inputs is None else inputs)
            if not is_unnamed(names[k])
        )
        if varying > MOST_INPUTS + 4:  # A few may yet prove to be row labels or names of runs.
            refuse_inputs(varying)
        skipped = set() if self.inputs is None else set(unused[SPARE:-SPARE])
        return [k for k in range(len(names)) if k not in skipped]

    def most_rows(self, width: int) -> int:
        return min(MOST_CELLS // max(width, 1), 4 * MOST_ROWS if self.filters else MOST_ROWS)


@dataclass(frozen=True)
class Sheet:
    """The cells in a `frame`, whose index says where each row stands: see `place`."""

    frame: pd.DataFrame
    header: tuple[str, ...]
    """All the names, also of the columns that were not read. Empty if a file has no header."""
    text: frozenset[str] = frozenset()
    """The columns that hold a file's cells, as text. A data frame's have their types already."""
    quoted: frozenset[str] = frozenset()
    """Cells that stand in quotation marks near the top of the file."""
    aside: frozenset[str] = frozenset()
    """The columns that are no inputs unless the call says so: they name rows, or are empty."""
    faults: Mapping[str, str] = field(default_factory=dict)
    """Why a column cannot be used."""
    warnings: tuple[str, ...] = ()
    history: tuple[str, ...] = ()
    """Sentences on how the rows were named, joined and chosen."""

    def column(self, name: str) -> pd.Series:
        """A column that the analysis uses."""
        if name in self.faults:
            raise ValueError(self.faults[name])
        return self.frame[name]

    def used(self, wanted: Wanted) -> list[str]:
        """The names of the columns that the analysis takes."""
        others = set(self.frame) - self.aside if wanted.inputs is None else set()
        return [name for name in self.frame if name in wanted.names or name in others]

    def rows(self, kept: NDArray[np.bool_]) -> "Sheet":
        return self if kept.all() else replace(self, frame=self.frame[kept])

    def warned(self, warning: str) -> "Sheet":
        return replace(self, warnings=(*self.warnings, warning))

    def noted(self, sentence: str) -> "Sheet":
        return replace(self, history=(*self.history, sentence))

    def refuse_absent(self, names: Sequence[str], where: str) -> None:
        if absent := [name for name in names if name not in self.frame]:
            more = " and more" if len(self.header) > 30 else ""
            labels = self.frame.filter([*self.frame.columns[:1], ROW_LABELS]).head(GLANCE)
            hint = f" {TRANSPOSED}" if labels.isin(absent).any(axis=None) else ""
            raise ValueError(
                f"There is no column {absent[0]!r}, which {where} names. The columns are "
                f"{list(self.header[:30])}{more}.{hint}"
            )


def of_frame(frame: pd.DataFrame, wanted: Wanted) -> Sheet:
    """A data frame's columns, and its index as row labels."""
    if len(frame) > MOST_ROWS and not wanted.filters:
        refuse_size(f"The table has {len(frame):,} rows")
    if frame.empty:
        raise ValueError("The table of runs is empty.")
    names = pd.Index([wanted.spelled(str(name)) for name in frame.columns])
    kept = wanted.kept(names, frame.head(10).to_numpy(object).tolist())
    columns = {names[k]: _hashable(frame.iloc[:, k]).array for k in kept}
    aside = {name for name in columns if is_unnamed(name)}
    index, flat = frame.index, frame.index.to_flat_index()
    for level, label in enumerate(index.names):
        if (name := ROW_LABELS if label is None else str(label)) not in columns:
            columns[name] = (flat if label is None else index.get_level_values(level)).array
            aside.add(name)
    twice = names[names.duplicated()]
    faults = {one: f"the name {one!r} appears more than once. Rename one column." for one in twice}
    cells = pd.DataFrame(columns, flat.rename(None))
    return Sheet(cells, tuple(names), aside=frozenset(aside), faults=faults)


def is_unnamed(name: str) -> bool:
    """pandas calls a column of row labels "Unnamed: 0" when it reads its own file again."""
    return name == ROW_LABELS or name.startswith("Unnamed: 0")


def _hashable(column: pd.Series) -> pd.Series:
    """The column, or its text if it holds lists, arrays or dicts."""
    if column.dtype != object:
        return column
    hashable = all(map(pd.api.types.is_hashable, column))
    return column.infer_objects() if hashable else column.map(str)


def place(places: pd.Index, row: int) -> str:
    """Where a row stands, for a message: "line 7" of a file, or "row 5" by a frame's label."""
    if places.name == "place":  # Of several tables, each is named.
        return str(places[row])
    return f"{places.name or 'row'} {places[row]}"


def first_place(places: pd.Index, marked: NDArray[np.bool_] | pd.Series) -> str:
    """The first marked row, to begin a sentence with."""
    words = place(places, int(marked.argmax()))
    return words[0].upper() + words[1:]


def refuse_size(size: str) -> NoReturn:
    raise ValueError(
        f"{size}; the limit is {MOST_ROWS:,} rows (four times as many before `where` or "
        f"`last_of`), {MOST_CELLS:,} cells, and {MOST_BYTES // 2**20} MB for an unpacked file. "
        "Name the `inputs`, or give a random sample of the rows: some tens of thousands serve as "
        "well."
    )


def refuse_inputs(count: int) -> NoReturn:
    raise ValueError(
        f"There are {count:,} inputs; the limit for a table is {MOST_INPUTS}. If some of these "
        "columns are outputs, list the inputs' columns in `inputs`."
    )
