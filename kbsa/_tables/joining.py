"""One table from several: batches are stacked, and tables with other columns are joined.

A wrong join gives wrong indices without any sign of it. So two tables are joined only if no other
pairing of their rows is plausible.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate, product
from pathlib import Path

import numpy as np
import pandas as pd

from kbsa._tables.cells import each, loose_numbers, meaning
from kbsa._tables.sheet import MOST_CELLS, ROW_LABELS, Sheet, Wanted, place, refuse_size

PEST_KEY = "input_run_id"
"""In the output of a PEST++ sweep, this holds the first column of the input. `run_id` does not."""


def combined(sheets: Sequence[tuple[str, Sheet]], wanted: Wanted) -> Sheet:
    """Stack the sheets that have the same columns in use, and join the stacks. Each has a name."""
    if len(sheets) == 1:
        return sheets[0][1]
    stacks: dict[frozenset[str], list[Sheet]] = {}
    for source, sheet in sheets:
        if not (used := frozenset(sheet.used(wanted))):
            raise ValueError(f"{source} has none of the columns in use, only {sheet.header[:30]}.")
        stacks.setdefault(used, []).append(_placed(sheet, source))
    for one, other in product(stacks, repeat=2):
        if one - other and (shared := sorted(one & other & set(wanted.outputs))):
            raise ValueError(
                f"Several tables have the output {shared[0]!r}, but only some have the columns "
                f"{sorted(one - other)}. Give each batch the same columns, or list the `inputs`."
            )
    stacked = (
        _together(stack, pd.concat([sheet.frame for sheet in stack], join="inner"))
        for stack in stacks.values()
    )
    return reduce(partial(_joined, wanted=wanted), stacked)


def with_names(
    sheets: Sequence[tuple[str, Sheet]], inputs: Sequence[str], outputs: Sequence[str]
) -> list[tuple[str, Sheet]]:
    """Give the files that have no header the names of the `inputs` and then of the `outputs`.

    Each such file has all the columns that no header names, or they share them out in order.
    """
    known = {name for _, sheet in sheets for name in sheet.header}
    names = [name for name in (*inputs, *outputs) if name not in known] or [*inputs, *outputs]
    widths = [0 if sheet.header else sheet.frame.shape[1] for _, sheet in sheets]
    ends = list(accumulate(widths))
    # If the files share the names out, inputs and outputs in one of them suggest another order.
    apart = ends[-1] == len(names) and len(set(names) & set(inputs)) in [0, *ends]
    named = []
    for (source, sheet), width, end in zip(sheets, widths, ends, strict=True):
        if width and not ((known or inputs) and (apart or width == len(names))):
            raise ValueError(
                f"Cannot read {source}: {place(sheet.frame.index, 0)} holds values, but no line "
                f"above it names its {width} columns. Add a header, or name every column, in "
                f"order, by `inputs` and then `outputs`. These name {len(names)}: {names}."
            )
        if width:
            own = names[end - width : end] if apart else names
            frame = sheet.frame.set_axis(own, axis=1)
            sheet = replace(sheet, frame=frame, header=tuple(own), text=frozenset(own))
            sheet = sheet.noted(f"{Path(source).name} has no header, so its columns are {own}.")
        named.append((source, sheet))
    return named


def _placed(sheet: Sheet, source: str) -> Sheet:
    unit = sheet.frame.index.name or "row"
    places = pd.Index(
        [f"{unit} {at} of {source}" for at in sheet.frame.index], object, name="place"
    )
    return replace(
        sheet,
        frame=sheet.frame.set_axis(places),
        faults={name: f"in {source}, {fault}" for name, fault in sheet.faults.items()},
        warnings=tuple(f"In {source}: {warning}" for warning in sheet.warnings),
    )


def _together(sheets: Sequence[Sheet], frame: pd.DataFrame) -> Sheet:
    return Sheet(
        frame,
        header=tuple(dict.fromkeys(name for sheet in sheets for name in sheet.header)),
        text=frozenset(name for sheet in sheets for name in sheet.text),
        quoted=frozenset(cell for sheet in sheets for cell in sheet.quoted),
        aside=frozenset(name for sheet in sheets for name in sheet.aside),
        faults={name: fault for sheet in sheets for name, fault in sheet.faults.items()},
        warnings=tuple(warning for sheet in sheets for warning in sheet.warnings),
        history=tuple(sentence for sheet in sheets for sentence in sheet.history),
    )


def _joined(one: Sheet, other: Sheet, wanted: Wanted) -> Sheet:
    """A run that one side lacks keeps its row, with missing values: it may be one that failed."""
    left, right = _as_pest_means(one.frame, other.frame), _as_pest_means(other.frame, one.frame)
    key, pairs = _key(left, right)
    _refuse_other_pairings(left, right, key, pairs, wanted)
    if len(pairs) * (left.shape[1] + right.shape[1]) > 2 * MOST_CELLS:
        refuse_size("The joined table is too large")
    places = [pd.Series(side.index).reindex(pairs[k]).array for k, side in enumerate((left, right))]
    where = (
        pd.Series(places[0]).str.cat(pd.Series(places[1]), " and ", "").str.removeprefix(" and ")
    )
    index = pd.Index(where.str.removesuffix(" and "), name="place")
    left, right = (
        side.reset_index(drop=True).reindex(pairs[k]).set_axis(index)
        for k, side in enumerate((left, right))
    )
    shared, faults = left.columns.intersection(right.columns), {}
    for name in shared.drop(ROW_LABELS, errors="ignore"):
        differs = (each(left[name], meaning) != each(right[name], meaning)).to_numpy()
        if (differs := differs & pairs.notna().all(axis=1).to_numpy()).any():
            faults[name] = (
                f"{index[differs.argmax()]} were taken as one run, but differ under {name!r}. Give "
                "the tables a column that names each run once."
            )
            if not key:
                raise ValueError(f"Cannot join the tables: {faults[name]}")
    sheet = _together([one, other], pd.concat([left, right.drop(columns=shared)], axis=1))
    # Several columns that together tell the runs apart may well be inputs.
    names_runs = set(key) if len(key) == 1 and not _has_fractions(left[key[0]]) else set()
    sheet = replace(sheet, aside=sheet.aside | names_runs, faults={**sheet.faults, **faults})
    return sheet.noted(f"The tables were joined {_on(key)}.")


def _as_pest_means(frame: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """The frame, with any `PEST_KEY` under the name that the `other` has for it."""
    name = other.columns[0]
    if (
        PEST_KEY in frame
        and PEST_KEY not in other
        and _pairs(frame[[PEST_KEY]], other[[name]]) is not None
    ):
        return frame.drop(columns=["run_id", name], errors="ignore").rename(
            columns={PEST_KEY: name}
        )
    return frame


def _key(left: pd.DataFrame, right: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    """The columns to join on, or none for the position; and the `_pairs` that they give."""
    named = [name for name in left if name in right and name != ROW_LABELS]
    whole = [name for name in named if not _has_fractions(left[name])]
    labels = [side[ROW_LABELS] for side in (left, right) if ROW_LABELS in side]
    by_labels = [ROW_LABELS] if len(labels) == 2 and not all(map(_counts, labels)) else []
    # Row labels may be those of each table alone, and fractions are values, so both come last.
    choices = [*([name] for name in whole), whole, by_labels, *([name] for name in named), named]
    for key in filter(None, choices):
        if (pairs := _pairs(left[key], right[key])) is not None:
            return key, pairs
    if len(left) != len(right):
        raise ValueError(
            f"The tables have {len(left):,} and {len(right):,} rows, and no column that names the "
            "runs in both. Give them one, under the same name."
        )
    return [], pd.DataFrame({0: range(len(left)), 1: range(len(left))})


def _pairs(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame | None:
    """For each run, the position of its row on either side, or NaN, by all these columns.

    None unless they name each row of one side, and one side has no name that the other lacks.
    """
    sides = [side.apply(each, args=(meaning,)).to_numpy() for side in (left, right)]
    codes = pd.DataFrame(np.vstack(sides)).groupby(list(range(left.shape[1])), sort=False).ngroup()
    one, other = (pd.Index(part, name="run") for part in np.split(codes.to_numpy(), [len(left)]))
    if not (one.is_unique or other.is_unique) or not (
        one.isin(other).all() or other.isin(one).all()
    ):
        return None
    rows = (pd.Series(range(len(runs)), runs, name=k) for k, runs in enumerate((one, other)))
    return pd.merge(*rows, on="run", how="outer").reset_index(drop=True)


def _refuse_other_pairings(
    left: pd.DataFrame, right: pd.DataFrame, key: list[str], pairs: pd.DataFrame, wanted: Wanted
) -> None:
    """Refuse if two other columns of names pair the rows differently.

    A column that merely counts its rows is no evidence against the `key`. As the outputs' row
    labels it is no evidence for it either: these may have been numbered afresh.
    """

    def names_of_runs(side: pd.DataFrame) -> list[str]:
        skipped = wanted.names | ({ROW_LABELS} if any(key) else set())
        names = (name for name in side if name not in skipped)
        return [name for name in names if not _has_fractions(side[name]) and side[name].is_unique]

    rivals = []
    for one, other in product(names_of_runs(left), names_of_runs(right)):
        new = [column for column in (left[one], right[other]) if column.name not in key]
        if not all(map(_counts, new)):
            rival = _pairs(left[[one]], right[[other]])
            if rival is not None and not rival.equals(pairs):
                rivals.append(f"on {one or 'the row labels'!r} and {other or 'the row labels'!r}")
    outputs = left if left.columns.isin(wanted.outputs).any() else right
    if key == [ROW_LABELS] and len(left) == len(right) and _counts(outputs[ROW_LABELS]):
        rivals.append(_on([]))
    if rivals:
        raise ValueError(
            f"The tables can be joined {_on(key)} or {rivals[0]}, which pairs their rows "
            "differently. Leave each table one column that names the runs, under the same name."
        )


def _on(key: Sequence[str]) -> str:
    names = " and ".join(repr(name) if name else "their row labels" for name in key)
    return f"on {names}" if key else "by position"


def _counts(column: pd.Series) -> bool:
    """Whether it merely counts the rows, as pandas does from 0 and R from 1."""
    values = loose_numbers(column)
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _has_fractions(column: pd.Series) -> bool:
    values = loose_numbers(column.iloc[:1000])
    return bool((values[np.isfinite(values)] % 1 != 0).any())
