"""From cells to numbers, truth values or labels. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kbsa._tables.sheet import FAULT, GLANCE, Sheet, place
from kbsa._types import Array

MISSING = re.compile(
    r"|NA|na|(?i:n/a|<na>|-?nan(\(ind\))?|nat|null|#(n/a|nv|name\?|(div/0|num|value|ref|null)!))"
)
"""As programs and spreadsheets write a missing value. "Na" is sodium."""
DURATION = re.compile(r"-?\d+ days?|(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?")
"""As pandas and Python write one. pandas leaves out the time if all are whole days."""


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’\u00a0\u202f][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{mark}][0-9]+|\.(?<={re.escape(mark)}))?|[{mark}][0-9]+)"
    exponent = r"(?:e[-+−]?[0-9]+|d[-+][0-9]+)?"  # Fortran writes D.
    return re.compile(rf"[-+−]?(?:{digits}{exponent}|inf|infinity)", re.IGNORECASE)


NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
"""How a number is written, for each decimal mark."""


def is_number(cell: str) -> bool:
    return bool(NUMBERS["."].fullmatch(cell) or NUMBERS[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell))


def number(cell: str, mark: str = ".") -> float:
    """The cell's number, by this decimal mark or else by the other. NaN if it holds none."""
    for one in (mark, *NUMBERS):
        if NUMBERS[one].fullmatch(cell):
            plain = cell.replace("−", "-").replace("," if one == "." else ".", "").replace(one, ".")
            return float(re.sub(r"[\s'’]", "", plain).lower().replace("d", "e"))
    return np.nan


def text_of(value: object) -> str:
    """A value as a file holds it, in one of Unicode's two forms of a letter such as é."""
    if value is None or value is pd.NA or value != value:
        return ""
    return unicodedata.normalize("NFC", str(value).strip())


def meaning(value: object) -> object:
    """What two spellings of a value share: 100 and "1e2", True and "TRUE", a day and its start."""
    text = text_of(value).strip('"').removesuffix(" 00:00:00")  # NetLogo quotes text twice.
    if re.fullmatch(r"[0-9]{16,}", text):  # A float would lose digits.
        return int(text)
    if is_number(text):
        return float(f"{number(text):.15g}")
    return text.lower() if text.lower() in ("true", "false") else text


def each(column: pd.Series, function: Callable[[object], object]) -> pd.Series:
    """The function of each cell, worked out once for each distinct one."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    # A float32 keeps its own short spelling only as numpy's scalar.
    values = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct
    results = np.fromiter(map(function, values), dtype=object, count=len(values))
    return pd.Series(results[codes], column.index, name=column.name, dtype=object)


def equal_to(column: pd.Series, value: object) -> NDArray[np.bool_]:
    """Which cells hold this value. The text "3.1" is not "3.10" if the column has both."""
    if isinstance(value, str) and not value.isdecimal():
        exact = each(column, text_of).to_numpy() == text_of(value)
        if exact.any():
            return exact
    return each(column, meaning).to_numpy() == meaning(value)


def loose_numbers(column: pd.Series) -> Array:
    """The numbers of any column, with NaN for all else. It refuses nothing."""
    if column.dtype.kind in "fiub":
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    if (plain := plain_numbers(column)) is not None:
        return plain
    return each(column, lambda cell: number(text_of(cell))).to_numpy(float)


def plain_numbers(column: pd.Series) -> Array | None:
    """The quick way, for text that holds nothing but numbers as Python writes them."""
    with suppress(TypeError, ValueError):
        if re.fullmatch(r"[-+.0-9eE]*", "".join(cells := column.to_numpy(object))):
            return cells.astype(float)
    return None


def _marks(cells: Sequence[str]) -> list[str]:
    return [mark for mark, pattern in NUMBERS.items() if all(map(pattern.fullmatch, cells))]


def as_labels(column: pd.Series, labels: Iterable[object]) -> pd.Series:
    """The column in an input's `labels`, however a file spells them. Other cells stay text."""
    same = {label: label for label in labels}
    spelled = {text_of(label): label for label in same}
    meant = {meaning(label): label for label in same}

    def label_of(cell: object) -> object:
        text = text_of(cell)
        if cell in same:
            return same[cell]
        other = np.nan if is_missing(text) else text
        return spelled.get(text, meant.get(meaning(text), other))

    return each(_checked(column), label_of)


def _checked(column: pd.Series) -> pd.Series:
    for cell in column.unique() if column.dtype == object else ():
        if isinstance(cell, str) and (cell.startswith(FAULT) or "\ufffd" in cell):
            fault = cell[1:] if cell[0] == FAULT else "bytes that are not UTF-8. Save it in UTF-8."
            raise ValueError(f"{_at(column, cell)} has under {column.name!r} {fault}")
    return column


def _at(column: pd.Series, cell: str) -> str:
    return place(column.index, int((column == cell).argmax()))


def typed(sheet: Sheet, column: pd.Series, *, output: bool, numeric: bool = False) -> pd.Series:
    """A column of text as numbers, durations, truth values or labels, with NaN where it is missing.

    An `output`, and an input that must be `numeric`, take no numbers for labels.
    """
    values = plain_numbers(column)
    if values is not None and not all(map(NUMBERS[","].fullmatch, column)):
        return _unless_merged(sheet, column, values, keep=output or numeric)
    text = each(_checked(column), text_of)
    counts = text.value_counts(sort=False)
    cells = [cell for cell in counts.index if not is_missing(cell)]
    words = [cell for cell in cells if not is_number(cell)]
    if len(words) < len(cells):
        words = [cell for cell in words if cell.lower() != "na"]
    if not words:
        mark = _mark(sheet, text, [cell for cell in cells if is_number(cell)])
        if values is None:
            values = each(text, lambda cell: number(str(cell), mark)).to_numpy(float)
        return _unless_merged(sheet, text, values, keep=output or numeric)
    given = text.where(text.isin(cells))
    if {cell.lower() for cell in cells} <= {"true", "false"}:
        return given.str.lower().map({"true": True, "false": False})
    if all(map(DURATION.fullmatch, cells)):
        return pd.to_timedelta(given)
    # Numbers may be labels too, as in 1, 2 and "auto", but then each label recurs.
    mostly_words = 2 * len(words) > len(cells)
    if output or numeric:
        labels = mostly_words and 2 * counts[words].sum() > counts[cells].sum() and not numeric
    else:
        labels = mostly_words or counts[cells].min() > 1
    if labels:
        return given
    remedy = "list it in `missing` if it marks a failed run, " if output else ""
    raise ValueError(
        f"{_at(text, words[0])} has {words[0]!r} among the numbers under {column.name!r}. Write a "
        f"number, or NA for a missing one, {remedy}or delete the line if it is no run."
    )


def _unless_merged(sheet: Sheet, text: pd.Series, values: Array, *, keep: bool) -> pd.Series:
    """The numbers; or the text, if quoted labels such as "3.1" and "3.10" would become one."""
    if not keep and (pair := merged(text, values)):
        quoted = text.iloc[0] in sheet.quoted or max(pair, key=len) in sheet.quoted
        if quoted:
            return text.where(~np.isnan(values))
    return pd.Series(values, text.index, name=text.name)


def merged(text: pd.Series, values: Array) -> list[str]:
    """Two spellings of one number, in a column with so few values that they could be labels."""
    known = ~np.isnan(values)
    if 3 * len(np.unique(values[known])) > len(values):
        return []
    spellings = pd.Series(values[known], text.to_numpy()[known])
    spellings = spellings[~spellings.index.duplicated()]
    equal = spellings[spellings.duplicated(keep=False)].sort_values(kind="stable")
    return list(equal.index[:2])


def _mark(sheet: Sheet, text: pd.Series, cells: Sequence[str]) -> str:
    """The decimal mark of a column of numbers. Where both fit, the other columns tell."""
    marks = _marks(cells)
    if not marks:
        comma, point = (next(c for c in cells if not p.fullmatch(c)) for p in NUMBERS.values())
        raise ValueError(
            f"under {text.name!r}, {_at(text, comma)} has a decimal comma ({comma}) and "
            f"{_at(text, point)} a decimal point ({point}). Use one of them throughout."
        )
    unclear = next((cell for cell in cells if "." in cell or "," in cell), None)
    if len(marks) == 1 or unclear is None:
        return marks[0]
    # Each is like 1,234 or 1.234. A point is a decimal point unless the file has decimal commas.
    others = (
        map(text_of, sheet.frame[name].head(GLANCE)) for name in sheet.text & set(sheet.frame)
    )
    fitting = (_marks([cell for cell in column if not is_missing(cell)]) for column in others)
    shown = {marks[0] for marks in fitting if len(marks) == 1}
    if "," in unclear and len(shown) == 1:
        return shown.pop()
    if "," not in unclear and shown != {","}:
        return "."
    raise ValueError(
        f"{_at(text, unclear)} has {unclear!r} under {text.name!r}, where the mark may stand "
        "before decimals or between thousands. Write decimal points, and no mark for thousands."
    )
