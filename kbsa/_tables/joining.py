"""One table from several: batches are stacked, and tables with other columns are joined."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kbsa._tables.cells import each, loose_numbers, meaning
from kbsa._tables.sheet import MOST_CELLS, ROW_LABELS, Sheet, Wanted, place, refuse_size

Rows = NDArray[np.intp]


def combined(sheets: Sequence[tuple[str, Sheet]], wanted: Wanted, outputs: Sequence[str]) -> Sheet:
    """Stack the sheets that have the same columns in use, and join the stacks. Each has a name."""
    if len(sheets) == 1:
        return sheets[0][1]
    stacks: dict[frozenset[str], list[Sheet]] = {}
    for source, sheet in sheets:
        stacks.setdefault(frozenset(sheet.used(wanted)), []).append(_placed(sheet, source))
    for one, other in product(stacks, repeat=2):
        if one - other and (shared := sorted(one & other & set(outputs))):
            raise ValueError(
                f"Several tables have the output {shared[0]!r}, but only some have the columns "
                f"{sorted(one - other)}. Give each batch the same columns, or list the `inputs`."
            )
    return reduce(_joined, map(_stacked, stacks.values()))


def _placed(sheet: Sheet, source: str) -> Sheet:
    unit = "line" if sheet.places.name == "line" else "row"
    places = pd.Index([f"{unit} {at} of {source}" for at in sheet.places], object, name="place")
    return replace(
        sheet,
        columns={name: column.set_axis(places) for name, column in sheet.columns.items()},
        faults={name: f"in {source}, {fault}" for name, fault in sheet.faults.items()},
        warnings=tuple(f"In {source}: {warning}" for warning in sheet.warnings),
    )


def _together(sheets: Sequence[Sheet], columns: Mapping[str, pd.Series]) -> Sheet:
    return Sheet(
        columns,
        header=tuple(dict.fromkeys(name for sheet in sheets for name in sheet.header)),
        text=frozenset(name for sheet in sheets for name in sheet.text),
        quoted=frozenset(cell for sheet in sheets for cell in sheet.quoted),
        marks=frozenset(mark for sheet in sheets for mark in sheet.marks),
        aside=frozenset(name for sheet in sheets for name in sheet.aside),
        faults={name: fault for sheet in sheets for name, fault in sheet.faults.items()},
        warnings=tuple(warning for sheet in sheets for warning in sheet.warnings),
    )


def _stacked(sheets: Sequence[Sheet]) -> Sheet:
    names = [name for name in sheets[0].columns if all(name in one.columns for one in sheets)]
    if not names:
        raise ValueError(f"{place(sheets[0].places, 0)} has none of the columns in use.")
    columns = {name: pd.concat([sheet.columns[name] for sheet in sheets]) for name in names}
    return _together(sheets, columns)


def _key(left: Sheet, right: Sheet) -> tuple[list[str], tuple[Rows, Rows]]:
    """The columns to join on, or none for the position; and each run's row on either side."""
    shared = [name for name in left.columns if name in right.columns]
    if ROW_LABELS in shared and all(_counts(one.columns[ROW_LABELS]) for one in (left, right)):
        shared.remove(ROW_LABELS)
    # Row labels may be those of each table alone, and fractions are values, so both come last.
    shared.sort(key=lambda name: (_has_fractions(left.columns[name]), name == ROW_LABELS))
    codes = {name: _codes(left.columns[name], right.columns[name]) for name in shared}
    named = [name for name in shared if name != ROW_LABELS]
    whole = [name for name in named if not _has_fractions(left.columns[name])]
    choices = [*([name] for name in whole), whole, *([name] for name in shared), named]
    for key in filter(None, choices):
        if rows := _matched(np.column_stack([codes[name] for name in key]), len(left)):
            return key, rows
    if len(left) != len(right):
        raise ValueError(
            f"The tables have {len(left):,} and {len(right):,} rows, and no column that names the "
            "runs in both. Give them one, under the same name."
        )
    return [], (np.arange(len(left)), np.arange(len(left)))


def _joined(left: Sheet, right: Sheet) -> Sheet:
    """A run that one side lacks keeps its row, with missing values: it may be one that failed."""
    key, rows = _key(left, right)
    if key in ([], [ROW_LABELS]):
        _refuse_other_order(left, right, rows)
    if len(rows[0]) * (len(left.columns) + len(right.columns)) > 2 * MOST_CELLS:
        refuse_size("The joined table is too large")

    sides = {name: (0, column) for name, column in left.columns.items()}
    sides |= {name: (1, column) for name, column in right.columns.items() if name not in sides}
    places = (left.places, right.places)
    columns = {}
    for name, (side, column) in sides.items():
        own, other = rows[side], rows[1 - side]
        index = column.index[own].where(own >= 0, places[1 - side][other])
        values = column.reset_index(drop=True).reindex(own)
        columns[name] = values.set_axis(index)
    sheet, both = _together([left, right], columns), (rows[0] >= 0) & (rows[1] >= 0)
    faults = dict(sheet.faults)
    for name in (name for name in left.columns if name and name in right.columns):
        codes = _codes(left.columns[name], right.columns[name])
        differs = both & (codes[rows[0]] != codes[len(left) + rows[1]])
        if differs.any():
            row = differs.argmax()
            faults[name] = (
                f"{places[0][rows[0][row]]} and {places[1][rows[1][row]]} were taken as one run, "
                f"but differ under {name!r}. Give the tables a column that names each run once."
            )
            if not key:
                raise ValueError(f"Cannot join the tables: {faults[name]}")
    # Several columns that together tell the runs apart may well be inputs.
    names_runs = set(key) if len(key) == 1 and not _has_fractions(columns[key[0]]) else set()
    return replace(sheet, aside=sheet.aside | names_runs, faults=faults)


def _counts(column: pd.Series) -> bool:
    """Whether it merely counts the rows, as pandas does from 0 and R from 1."""
    values = loose_numbers(column)
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _has_fractions(column: pd.Series) -> bool:
    values = loose_numbers(column.iloc[:1000])
    return bool((values[np.isfinite(values)] % 1 != 0).any())


def _codes(*columns: pd.Series) -> Rows:
    """A number for each cell of these columns, one after the other, that equal cells share."""
    return pd.factorize(np.concatenate([each(column, meaning) for column in columns]))[0]


def _matched(codes: Rows, n: int) -> tuple[Rows, Rows] | None:
    """The rows of each run on the left, which has the first n `codes`, and on the right; or -1.

    None unless the codes name each row of one side, and most of them are found on the other.
    """
    runs = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    left, right = pd.Index(runs[:n]), pd.Index(runs[n:])
    found = len(left.intersection(right)) / min(left.nunique(), right.nunique())
    if not (left.is_unique or right.is_unique) or found <= 0.5:
        return None
    one, many = (right, left) if right.is_unique else (left, right)
    alone = np.flatnonzero(~one.isin(many))
    of_many = np.r_[np.arange(len(many)), np.full(len(alone), -1)]
    of_one = np.r_[one.get_indexer(many), alone]
    return (of_many, of_one) if right.is_unique else (of_one, of_many)


def _refuse_other_order(left: Sheet, right: Sheet, rows: tuple[Rows, Rows]) -> None:
    """Two columns of different names may hold the same names of runs, and contradict the join."""
    ones, others = _names_of_runs(left, rows[0]), _names_of_runs(right, rows[1])
    for (name, one), (other_name, other) in product(ones.items(), others.items()):
        if one != other and set(one) == set(other):
            raise ValueError(
                f"The columns {name or 'of row labels'!r} and {other_name or 'of row labels'!r} "
                "name the same runs in another order. Give them one name, to join the tables on it."
            )


def _names_of_runs(sheet: Sheet, rows: Rows) -> dict[str, list[object]]:
    return {
        name: each(column.iloc[rows[rows >= 0]], meaning).tolist()
        for name, column in sheet.columns.items()
        if not _has_fractions(column) and column.is_unique
    }
