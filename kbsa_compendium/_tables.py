"""Tables as grids of plain text, which the notebook, the book and the paper all show."""

import re
from itertools import groupby
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from kbsa import escape_cell

KINDS = {"first_order": "first order", "total": "total", "upper_bound": "upper bound"}


def scale(result: Any) -> str:
    """The sentences of a caption that say what a result's values are.

    An index that is integrated along a curve is no Sobol' index, whatever its kernel.
    """
    of_curve = getattr(result, "along_theta", None) is not None
    names = set() if of_curve else set(result.to_frame()["kernel"])
    values = "Values are the square roots of the indices of Lamboni (2023), as in its tables"
    if getattr(result, "scale", "root") == "squared":
        values = "Values are the indices of Lamboni (2023), and not their square roots"
    elif names == {"l2"}:
        values = "Values are Sobol' indices"
    elif "l2" in names:
        values += "; on that scale, the l2 kernel's are Sobol' indices"
    elif "quadratic" in names:
        values += (
            "; on that scale and for a scalar output, the quadratic kernel's are Sobol' indices"
        )
    return f"{values}. Each ± is the longer side of a confidence interval."


def of_result(result: Any, digits: int) -> pd.DataFrame:
    """A kbsa result with a row per input and a column per kernel and kind of index.

    Each cell is the text "value ± side", to `digits` decimals.
    """
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for row in result.to_frame().dropna(subset="value").itertuples():  # Withheld ones are NaN.
        side = max(row.high - row.value, row.value - row.low)
        # Rounded up, so that no estimate looks exact; the margin is for rounding noise.
        side = np.ceil(side * 10**digits - 1e-6) / 10**digits
        column = cells.setdefault((row.kernel, KINDS[row.kind]), {})
        column[row.input] = f"{text(row.value, digits)} ± {text(side, digits) or '?'}"
    kernels = list(dict.fromkeys(kernel for kernel, _ in cells))
    columns = sorted(cells, key=lambda column: kernels.index(column[0]))
    return pd.DataFrame({column: pd.Series(cells[column]) for column in columns})


def text(value: Any, digits: int) -> str:
    """One cell: floats to `digits` decimals and never as -0.000, missing values blank."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return format(float(value), f"z.{digits}f")
    return str(value)


def as_text(frame: pd.DataFrame, digits: int) -> pd.DataFrame:
    """A data frame with each cell as `text` gives it."""
    return frame.astype(object).map(lambda value: text(value, digits))


def mark(frame: pd.DataFrame, marked: pd.DataFrame | None) -> tuple[pd.DataFrame, str]:
    """A frame of text with an asterisk where `marked` is true, and its HTML."""
    if marked is None:
        return frame, frame.to_html(border=0)
    if not (marked.index.isin(frame.index).all() and marked.columns.isin(frame.columns).all()):
        raise ValueError("`marked` has a row or a column that the table lacks: use its labels.")
    where = marked.reindex(index=frame.index, columns=frame.columns, fill_value=False).astype(bool)
    starred = frame.mask(where, "* " + frame)
    flags = iter(where.to_numpy().ravel())  # pandas writes a <td> for each cell, row by row.
    markup = re.sub(
        "<td>(.*?)</td>",
        lambda cell: f"<td><mark>{cell[1]}</mark></td>" if next(flags) else cell[0],
        starred.to_html(border=0),
    )
    return starred, markup


def grid(frame: pd.DataFrame) -> dict[str, Any]:
    """A frame of text as `stub` (how many columns label the rows), `header` and `rows`.

    A header row is a list of (label, number of columns spanned). Row labels that repeat the row
    above are blank. Unnamed row numbers are left out.
    """
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    stub = 0 if numbered else frame.index.nlevels
    columns = _labels(frame.columns)
    header = []
    for level in range(frame.columns.nlevels - 1):
        runs = groupby(column[: level + 1] for column in columns)
        header.append([("", 1)] * stub + [(key[-1], len(list(run))) for key, run in runs])
    corner = ["" if name is None else str(name) for name in frame.index.names[:stub]]
    header.append([(label, 1) for label in corner + [column[-1] for column in columns]])

    rows = []
    above: list[str] = []
    for labels, cells in zip(_labels(frame.index), frame.to_numpy().tolist(), strict=True):
        repeats = [i < stub - 1 and labels[: i + 1] == above[: i + 1] for i in range(stub)]
        rows.append(["" if repeat else labels[i] for i, repeat in enumerate(repeats)] + cells)
        above = labels
    return {"stub": stub, "header": header, "rows": rows}


def to_csv(frame: pd.DataFrame) -> str:
    """A data frame as CSV at full precision, with no text that a spreadsheet would run."""

    def guard(value: Any) -> Any:
        return escape_cell(value) if isinstance(value, str) and not _is_number(value) else value

    safe = frame.astype(object).map(guard).rename(index=guard, columns=guard)
    safe.index.names = [guard(name) for name in frame.index.names]
    safe.columns.names = [guard(name) for name in frame.columns.names]
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    return safe.to_csv(index=not numbered, lineterminator="\n")


def _is_number(value: str) -> bool:
    try:
        float(value)
    except ValueError:
        return False
    return True


def _labels(index: pd.Index) -> list[list[str]]:
    keys = index if isinstance(index, pd.MultiIndex) else zip(index)
    return [[str(label) for label in key] for key in keys]
