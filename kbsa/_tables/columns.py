"""The columns of a table as inputs: their numbers, distributions and kinds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np
import pandas as pd

from kbsa._problem.marginal import Discrete
from kbsa._problem.settings import Inputs
from kbsa._tables.cells import as_labels, each, merged, typed
from kbsa._tables.sheet import Sheet, first_place, place
from kbsa._types import Array

ROWS_PER_LEVEL, FEW_LEVELS = 3, 10
"""With fewer rows for each of many labels, a column's effect cannot be told from chance."""


@dataclass
class InputColumns:
    """The inputs' `distributions` and values. Labels are coded as 0, 1, 2, ..."""

    observed: bool
    """Whether the distributions are the empirical ones of the rows."""
    distributions: dict[str, object] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    levels: dict[str, pd.Index] = field(default_factory=dict)
    """The labels of each categorical input, in the order of their codes."""
    warnings: list[str] = field(default_factory=list)

    def add(self, name: str, distribution: object, column: pd.Series | None, output: Array) -> None:
        """Add an input. The rows' `output` (n,) puts its labels in an order."""
        if holds_labels(distribution):
            counts = pd.Series(distribution, dtype=object).value_counts(sort=False)
            self.levels[name] = levels = _ordered(counts.index, column, output)
            masses = counts.reindex(levels, fill_value=0).to_numpy(float)
            distribution = (
                Discrete(np.arange(len(levels), dtype=float), masses) if len(levels) > 1 else 0.0
            )
            self.warnings += alike(name, levels)
            if column is not None:
                column = pd.Series(levels.get_indexer(column.astype(object)))
        elif self.observed and column is not None:
            values, counts = np.unique(numbers(column), return_counts=True)
            distribution = (
                Discrete(values, counts.astype(float)) if len(values) > 1 else float(values[0])
            )
        self.distributions[name] = distribution
        if column is not None:
            self.values[name] = numbers(column)

    def described(self, inputs: Inputs) -> str:
        """Which columns were taken as what."""
        parts = []
        for name, distribution in zip(inputs.names, inputs.marginals, strict=True):
            kind = " (fixed)" if distribution.fixed else ""
            if name in self.levels and not distribution.fixed:
                kind = f" (categorical: {', '.join(map(str, self.levels[name]))})"
            parts.append(f"{name!r}{kind}")
        which = "their empirical" if self.observed else "the given"
        return f"Inputs, with {which} distributions: {', '.join(parts)}."


def input_column(sheet: Sheet, name: str, distribution: object = None) -> pd.Series:
    """An input's column in its own type. A `distribution` tells which labels it holds."""
    column = sheet.column(name)
    if holds_labels(distribution):
        return as_labels(column, pd.Series(distribution, dtype=object))
    if name in sheet.text:
        return typed(sheet, column, output=False, numeric=distribution is not None)
    if pd.api.types.infer_dtype(column.to_numpy()) == "string":
        return each(column, lambda cell: normalize("NFC", cell) if isinstance(cell, str) else cell)
    return column


def observed_inputs(
    sheet: Sheet, columns: Mapping[str, pd.Series], output: Array, *, listed: bool
) -> InputColumns:
    """The inputs, with their empirical distributions. If not `listed`, some may be no inputs."""
    found = InputColumns(observed=True)
    for name, column in columns.items():
        if not listed and _is_identifier(column):
            found.warnings.append(f"The column {name!r} looks like a run's name, and was left out.")
            continue
        found.add(name, _complete(column), column, output)
        values = found.values[name]
        if not listed and len(values) > 1 and _is_counter(values):
            found.warnings.append(
                f"The column {name!r} looks like a run's number, but was taken as an input. To "
                "leave it out, list the others in `inputs`."
            )
        pair = merged(sheet.frame[name], values) if name in sheet.text else []
        if pair and name not in found.levels and max(pair) != f"{min(pair)}.0":
            found.warnings.append(
                f"Under {name!r}, {pair[0]} and {pair[1]} were read as one number. If they are "
                "labels, put them in quotation marks, or list its labels in `inputs`."
            )
    if not found.distributions:
        raise ValueError(f"The table has no column for an input, only {list(sheet.header)}.")
    return found


def given_inputs(
    distributions: Mapping[str, object], columns: Mapping[str, pd.Series], output: Array
) -> InputColumns:
    """The inputs with the user's distributions. A fixed input needs no column."""
    found = InputColumns(observed=False)
    for name, distribution in distributions.items():
        column = _complete(columns[name]) if name in columns else None
        if column is None and len(output):
            column = pd.Series([distribution] * len(output), name=name)
        found.add(name, distribution, column, output)
    return found


def holds_labels(values: object) -> bool:
    if not isinstance(values, str | list | tuple | np.ndarray | pd.Series | pd.Index):
        return False
    kind = pd.api.types.infer_dtype([values] if isinstance(values, str) else values)
    numeric = ("integer", "floating", "mixed-integer-float", "decimal", "timedelta64", "empty")
    return kind not in numeric


def alike(name: str, labels: Sequence[object] | pd.Index) -> list[str]:
    """A warning if two labels differ only in case."""
    seen: dict[str, object] = {}
    for label in labels:
        other = seen.setdefault(str(label).casefold(), label)
        if other != label:
            return [
                f"Under {name!r}, the labels {other!r} and {label!r} differ only in case, and were "
                "kept apart. If they are one label, spell them alike."
            ]
    return []


def too_many(labels: int, rows: int) -> bool:
    return labels > max(rows / ROWS_PER_LEVEL, FEW_LEVELS)


def _ordered(labels: pd.Index, column: pd.Series | None, output: Array) -> pd.Index:
    """Labels by their mean output, so that their spelling and the rows' order play no part."""
    if column is not None:
        labels = labels.append(pd.Index(column, dtype=object)).unique()
    if column is None or labels.inferred_type == "boolean":
        return labels.sort_values(key=lambda index: index.map(str))
    if too_many(len(labels), len(column)):
        words = pd.to_numeric(column.astype(str), errors="coerce").isna()
        raise ValueError(
            f"The column {column.name!r} holds text, such as {column.iloc[words.argmax()]!r}, with "
            f"{len(labels):,} labels in {len(column):,} rows: too many for a categorical input. "
            "Turn it into numbers, or list the other columns in `inputs`."
        )
    means = pd.Series(output).groupby(column.to_numpy(object), sort=False).mean()
    return labels[np.argsort(means.reindex(labels).to_numpy(), kind="stable")]


def _is_identifier(column: pd.Series) -> bool:
    """Whether each row has a label of its own, such as a name, a date or the time that it took."""
    some_numbers = pd.to_numeric(column.head(100).astype(str), errors="coerce").notna().any()
    text = holds_labels(column) or column.dtype.kind == "m"
    given = column.dropna()
    return text and not some_numbers and given.is_unique and 2 * len(given) > len(column)


def _is_counter(values: Array) -> bool:
    """Whether the values are whole numbers, all different, that leave few gaps or only rise."""
    steps = np.diff(np.sort(values))
    orderly = np.median(steps) == 1 or (np.diff(values) > 0).all()
    return bool((values % 1 == 0).all() and steps.all() and orderly)


def numbers(column: pd.Series) -> Array:
    """The column as floats, with NaN for what is missing. Times and durations are in seconds."""
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(seconds=1)
    values = pd.to_numeric(column, errors="coerce")
    text = values.isna() & column.notna()
    if text.any() or values.dtype.kind == "c":
        row = int(text.argmax())
        raise ValueError(
            f"The column {column.name!r} must hold real numbers, but {place(column.index, row)} "
            f"has {column.iloc[row]!r}."
        )
    return np.asarray(values.to_numpy(float, na_value=np.nan))


def _complete(column: pd.Series) -> pd.Series:
    missing = column.isna() | column.isin([np.inf, -np.inf])
    if missing.any():
        raise ValueError(
            f"The input {column.name!r} is missing or infinite in {missing.sum():,} of "
            f"{len(column):,} rows. {first_place(column.index, missing)} is the first. Fill them "
            "in, leave those rows out with `where`, or list the other columns in `inputs`."
        )
    return column
