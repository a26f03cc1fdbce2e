"""What looks like a run or a value, but is none: totals, codes for failure, and time steps."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from kbsa._tables.cells import each, is_missing, is_number, loose_numbers, plain_numbers, text_of
from kbsa._tables.sheet import Sheet, first_place
from kbsa._types import Array

SUMMARY = re.compile(
    r"(grand |sub)?(total|sum|mean|average|avg|median|std|stdev|sd|min|max|count)s?[.:]?", re.I
)
"""The labels of rows that summarise the runs. In other languages, the numbers must show it."""
SUMMARY_ROWS = 10
"""The numbers of the first row, and of this many at the end, are compared with the others'."""


def without_summaries(sheet: Sheet, used: Sequence[str]) -> Sheet:
    """Leave out the rows of totals or means, and say so."""
    n = len(sheet)
    ends = range(max(n - SUMMARY_ROWS, SUMMARY_ROWS // 2), n)
    if not used or not ends:
        return sheet
    labels = _odd_labels(sheet, [0, *ends])
    values = np.column_stack([loose_numbers(sheet.columns[name]) for name in used])

    def is_summary(row: int, runs: Array) -> bool:
        own = labels.get(row, [])
        return any(map(SUMMARY.fullmatch, own)) or _sums_up(values[row], runs, labelled=bool(own))

    dropped, start = np.zeros(n, dtype=bool), n
    for row in ends:
        if is_summary(row, values[: min(row, start)]) or (row > start and row in labels):
            dropped[row], start = True, min(row, start)
    dropped[0] = is_summary(0, values[1:start])
    for column in sheet.columns.values():
        dropped |= _subtotals(column)
    if not dropped.any():
        return sheet
    others = f", and so were {dropped.sum() - 1} more" if dropped.sum() > 1 else ""
    warning = (
        f"{first_place(sheet.places, dropped)} looks like a total or a mean of the runs. It was "
        f"left out{others}."
    )
    return replace(sheet.rows(~dropped), warnings=(*sheet.warnings, warning))


def _subtotals(column: pd.Series) -> NDArray[np.bool_]:
    """The rows anywhere that a word marks as a summary, as under each of several batches."""
    words = []
    if column.dtype.kind == "O" and plain_numbers(column) is None:
        counts = column.value_counts()
        # Among the labels of an input, "mean" or "sum" may be one that is seldom run.
        names_runs = counts.median() <= 2 and len(counts) > SUMMARY_ROWS
        for cell in counts.index[SUMMARY_ROWS * counts.to_numpy() <= len(column)]:
            if SUMMARY.fullmatch(str(cell)) and (names_runs or "total" in str(cell).lower()):
                words.append(cell)
    return column.isin(words).to_numpy()


def _odd_labels(sheet: Sheet, rows: Sequence[int]) -> dict[int, list[str]]:
    """The text in these rows that is like no other in its column, as "Total" among "run 7"."""
    labels: dict[int, list[str]] = {}
    for column in sheet.columns.values():
        cells = [text_of(cell) for cell in column.iloc[list(rows)]]
        if all(is_number(cell) or is_missing(cell) for cell in cells):
            continue
        text = each(column, text_of)
        shapes = (
            text.iloc[1 : rows[1]].iloc[-1000:].str.replace(r"\d+", "0", regex=True).value_counts()
        )
        if shapes.max() == 1:  # Each run has a name of its own.
            cells = [cell if SUMMARY.fullmatch(cell) else "" for cell in cells]
        for row, cell in zip(rows, cells, strict=True):
            word = not is_number(cell) and not is_missing(cell)
            if word and re.sub(r"\d+", "0", cell) not in shapes and (text == cell).sum() == 1:
                labels.setdefault(row, []).append(cell)
    return labels


def _sums_up(row: Array, runs: Array, *, labelled: bool) -> bool:
    """Whether each number of the row is the sum or the mean of its column, up to rounding."""
    sums, scattered = [], []
    # A label allows for two printed digits. With none, a run must not agree by chance.
    share = 0.02 if labelled else 1e-4
    for value, column in zip(row, runs.T, strict=True):
        column = column[np.isfinite(column)]
        if np.isfinite(value) and len(column) and np.ptp(column):
            with np.errstate(over="ignore", invalid="ignore"):
                slack, total = share * column.std(), column.sum()
            beyond = not column.min() <= value <= column.max()
            is_sum = abs(value - total) <= slack + share * abs(total) / 10
            is_mean = abs(value - total / len(column)) <= slack
            if not (is_sum or is_mean):
                return False
            sums.append(is_sum and beyond)
            scattered.append(2 * len(np.unique(column)) > len(column))
    # The centre of a design is a run, though it is the mean of the others. Its numbers are round.
    is_round = all(float(f"{value:.2g}") == value for value in row[np.isfinite(row)])
    if labelled:
        return any(sums) or (bool(sums) and not is_round)
    return len(sums) > 1 and (any(sums) or (all(scattered) and not is_round))


def failure_codes(values: Array) -> list[float]:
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
            if (apart and common) or gap > 100 * np.ptp(others):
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


def steps(x: Array, y: Array, unused: Mapping[str, pd.Series]) -> list[str]:
    """Refuse rows that are the time steps of runs. Warn of those that another column tells apart.

    Rows with the same inputs x and other outputs y (n, p) would be taken as noise. They are no
    noise if the output follows one of the `unused` columns.
    """
    if not unused:
        return []
    points = pd.DataFrame(x).groupby(list(range(x.shape[1])), sort=False).ngroup().to_numpy()
    if 2 * (points.max() + 1) > len(points):
        return []
    found: list[tuple[bool, int, int, str, Array]] = []
    for name, column in unused.items():
        levels = loose_numbers(column)
        if np.isnan(levels).any():
            levels = pd.factorize(column)[0].astype(float)
        if name and _is_swept(points, levels):
            # A chaotic model follows no trend, and two steps show none.
            is_time = bool(re.search(r"(?<![a-z])(step|tick|time|year|day)s?\b", name.lower()))
            for output in y.T[[0, -1]]:
                trend, effect = _follows(points, levels, output, is_time=is_time)
                if trend or effect:
                    found.append((not trend, len(np.unique(levels)), len(found), name, levels))
    if not found:
        return []
    no_trend, count, _, name, levels = min(found)
    last = text_of(unused[name].iloc[int(levels.argmax())])
    choice = {name: float(last) if last.replace(".", "", 1).isdecimal() else last}
    message = (
        f"Rows with the same inputs have other outputs, and the column {name!r} tells them apart, "
        f"with {count:,} values. Choose one, as in where={repr(choice).replace('.0}', '}')}, or "
        f"add {name!r} to `inputs`."
    )
    if no_trend:
        return [f"{message} As it is, its effect counts as noise."]
    raise ValueError(message)


def _is_swept(points: NDArray[np.intp], levels: Array) -> bool:
    """Whether each point goes through the levels, as through steps. Another output does not."""
    rows = pd.DataFrame({"point": points, "level": levels})
    cells, count = rows.value_counts(), rows["level"].nunique()
    if count > 1 and cells.nunique() == 1 and len(cells) >= 0.9 * count * (points.max() + 1):
        return True
    # Runs may stop at different times, but they start at the same one, and go forward.
    by_point = rows.groupby("point")["level"]
    moves = np.sign(by_point.diff().dropna())
    same_start = by_point.min().value_counts(normalize=True).max() >= 0.9
    return bool(same_start and len(moves) >= 10 and moves.mean() >= 0.7)


def _follows(
    points: NDArray[np.intp], levels: Array, y: Array, *, is_time: bool
) -> tuple[bool, bool]:
    """Whether y moves smoothly along the levels within each point, and whether it moves with them.

    Von Neumann's ratio, of the squared steps to the squared departures from the mean, is 2 for
    noise and 12 / (k (k + 1)) for a line through k levels. The second answer adds an F test.
    """
    rows = pd.DataFrame({"point": points, "level": levels, "y": y})[np.isfinite(y)]
    means = rows.groupby(["point", "level"])["y"].mean()
    by_point = means.groupby("point")
    departures = means - by_point.transform("mean")
    total, freedom = (departures**2).sum(), len(means) - by_point.ngroups
    if total <= 1e-10 * ((means - means.mean()) ** 2).sum() or not freedom:
        return False, False
    ratio, k = (by_point.diff() ** 2).sum() / total, len(means) / by_point.ngroups
    by_level = departures.groupby("level")
    between, effects = (by_level.transform("mean") ** 2).sum(), by_level.ngroups - 1
    chance = stats.beta.sf(between / total, effects / 2, (freedom - effects) / 2)
    # Seeds that all points share move them all alike, so the k levels are the only evidence.
    trend = is_time or ratio < 1 - 2 / k
    return bool(trend), bool(chance < 1e-4 or ratio < 2 - 8 / np.sqrt(freedom))
