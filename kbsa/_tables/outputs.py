"""The columns of a table as outputs: numbers, a curve, or the indicators of labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kbsa._problem.layout import MOST_APART, Layout, indicators, precision
from kbsa._tables.cells import equal_to, is_number, number, text_of, typed
from kbsa._tables.columns import alike, holds_labels, numbers, too_many
from kbsa._tables.sheet import Sheet, first_place
from kbsa._types import Array


@dataclass(frozen=True)
class Outputs:
    """The outputs y of all rows, as the `layout` says, of which the `chosen` are analysed."""

    y: Array
    layout: Layout
    chosen: tuple[str, ...] | None
    precision: float
    warnings: list[str] = field(default_factory=list)

    @property
    def analysed(self) -> Array:
        """The chosen outputs (n, p), or their means along theta, with NaN where a run failed."""
        y = self.layout.table(self.y)[..., self.layout.columns(self.chosen or self.layout.names)]
        return np.where(np.isfinite(y), y, np.nan).mean(axis=1)


def column_of(output: str, sheet: Sheet) -> str:
    """The column of an output. That of the indicator "regime=clear" is "regime"."""
    return next((name for name in stems(output) if name in sheet.frame), output)


def stems(output: str) -> list[str]:
    """The columns that an output's name may mean, the longest first."""
    return [output, *(output[:k] for k in range(len(output) - 1, 0, -1) if output[k] == "=")]


def output_column(sheet: Sheet, name: str, missing: Sequence[float | str]) -> pd.Series:
    """An output's column as numbers or labels, with NaN for the words in `missing`."""
    column = sheet.column(name)
    if column.dtype.kind != "O":
        return column
    for word in missing:
        if not is_number(text_of(word)):
            column = column.astype(object).mask(equal_to(column, word), "")
    if isinstance(column.dtype, pd.CategoricalDtype) and holds_labels(column.cat.categories):
        return column.astype(object).map(text_of).where(column.notna())
    return typed(sheet, column.astype(object), output=True)


def read_outputs(
    columns: Mapping[str, pd.Series],
    chosen: tuple[str, ...],
    weighed: Sequence[str],
    t: int | None,
    missing: Sequence[float | str],
) -> Outputs:
    """With t points of theta, the `chosen` columns make one output, "curve"."""
    codes = [number(text_of(code)) for code in missing if is_number(text_of(code))]
    arrays, labels, warnings = {}, {}, []
    for name, column in columns.items():
        if pd.api.types.infer_dtype(column) == "string" and column.notna().any():
            for code in missing:
                column = column.mask(equal_to(column, code))
            labels[name] = _labels(column)
            arrays[name] = indicators(column.to_numpy(object), labels[name])
            warnings += alike(name, labels[name])
        else:
            values = declared(numbers(column), codes)
            arrays[name] = values[:, None]
            # Along a curve, one failed run would be pointed out in every column.
            if not (t and warnings):
                warnings += _warn_of_codes(name, values, column.index)
    rounding = max(precision(column.to_numpy().dtype) for column in columns.values())
    if t is None:
        layout = Layout.of_outputs(dict.fromkeys(arrays, ()), None, labels)
        y = np.hstack(list(arrays.values()))
        return Outputs(y[:, 0] if y.shape[1] == 1 else y, layout, chosen, rounding, warnings)
    if len(chosen) != t or not all(name in arrays and name not in labels for name in chosen):
        raise ValueError(
            f"`theta` has {t} values, but `outputs` names {len(chosen)} columns. Name the curve's "
            "column of numbers for each value, in the same order."
        )
    layout = Layout.of_outputs({"curve": (t,)} | dict.fromkeys(weighed, ()), t, labels)
    parts = [np.stack([arrays[name] for name in chosen], axis=1)]
    parts += [np.repeat(arrays[name][:, None], t, axis=1) for name in dict.fromkeys(weighed)]
    y = np.concatenate(parts, axis=2)
    return Outputs(y if weighed else y[..., 0], layout, ("curve",), rounding, warnings)


def _labels(column: pd.Series) -> tuple[str, ...]:
    labels = tuple(sorted(column.dropna().unique()))
    if len(labels) > MOST_APART or too_many(len(labels), len(column)):
        raise ValueError(
            f"The output {column.name!r} has {len(labels):,} different texts in {len(column):,} "
            f"rows, such as {labels[0]!r}. A label names one of a few outcomes, {MOST_APART} at "
            "most. Give numbers as plain numbers, with no unit."
        )
    return labels


def _warn_of_codes(name: str, values: Array, places: pd.Index) -> list[str]:
    codes = _failure_codes(values)
    if not codes:
        return []
    rows = np.isin(values, codes)
    short = [f"{code:g}".replace("e+", "e") for code in codes]
    words = [text if float(text) == c else repr(c) for text, c in zip(short, codes, strict=True)]
    return [
        f"The output {name!r} is {' or '.join(words)} in {rows.sum():,} of {len(rows):,} rows, "
        f"apart from its other values. If that marks a failed run, pass missing=[{', '.join(words)}"
        f"] and weight=kbsa.weights.finite(). {first_place(places, rows)} is the first."
    ]


@np.errstate(over="ignore")
def _failure_codes(values: Array) -> list[float]:
    """The values at either end of a column that stand apart, as a code for a failed run does."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    codes = []
    for sign in 1, -1:
        rising, shared = (sign * distinct)[::sign], counts[::sign]
        # A column may have two codes at one end, such as -9999 and -1.
        for k in (k for k in (1, 0) if len(rising) > k + 2):
            code, rest = rising[k], rising[k + 1 :]
            gap = rest[0] - code
            # Ten neighbours span less than one gap in 1 of 1,000 samples of an even density.
            apart = gap > rest[:11][-1] - rest[0] or (sign == 1 and code < 0 <= rest[0])
            usual = min(shared[k + 1], np.median(shared[k + 1 :]))
            common = len(rest) >= 5 and shared[k] > 2 * usual
            others = rest[: max(2, len(rest) - 2)]  # The other end may hold codes too.
            if (apart and common) or gap / 100 > np.ptp(others):
                codes += (sign * rising[: k + 1]).tolist()
                break
    return codes


def declared(values: Array, codes: Sequence[float]) -> Array:
    """The values with NaN for the codes, also where single precision has rounded them."""
    for code in codes:
        # No model gives 1e20, and fill values such as netCDF's 9.97e36 are quoted to three digits.
        slack = 1e-3 * abs(code) if 1e20 <= abs(code) < np.inf else 0
        with np.errstate(over="ignore", invalid="ignore"):
            same = (values == code) | (values == np.float32(code)) & np.isfinite(values)
            values = np.where(same | (np.abs(values - code) < slack), np.nan, values)
    return values
