"""Which rows of a table are the runs: not its totals, and one of each run's time steps.

No row is left out on a guess. The user chooses it by `where` or `last_of`, or its numbers prove it
to be a summary of the others. Either way, the result says so.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from kbsa._tables.cells import each, equal_to, loose_numbers, meaning, plain_numbers, text_of
from kbsa._tables.sheet import Sheet, Wanted, first_place, place
from kbsa._types import Array

SUMMARY = re.compile(
    r"(?i)((grand |sub)?(total|sum|mean|average|avg|median|std|stdev|sd|min|max|count)s?"
    r"|\d\d%)[.:]?"
)
"""The usual labels of a summary. In other languages, the numbers alone must show it."""
SUMMARY_ROWS, FEWEST_SUMMED = 10, 5
"""The most rows of summaries at the end of a table, and the fewest runs that one is verified on."""
ROUNDING, BY_CHANCE = 0.01, 1e-4
"""The most that a summary is off, in standard deviations. One without a usual label must agree so
closely that a run would do so by this chance at most."""
TIME = re.compile(r"(?i)(?<![a-z])(step|tick|time|year|day)s?\b")
"""The usual names of a column of time steps."""

Where = Mapping[str, Sequence[object]]


def without_summaries(sheet: Sheet, wanted: Wanted) -> Sheet:
    """Leave out the rows that are verified to be totals or means of the runs, and say so."""
    used, n = sheet.used(wanted), len(sheet.frame)
    if not used or n <= FEWEST_SUMMED:
        return sheet
    values = np.column_stack([loose_numbers(sheet.frame[name]) for name in used])
    labels = pd.DataFrame({name: _labelled(column) for name, column in sheet.frame.items()})
    labelled = labels.any(axis=1).to_numpy()
    with np.errstate(all="ignore"):
        dropped = _subtotals(values, labelled)
        for start in range(max(n - SUMMARY_ROWS, FEWEST_SUMMED), n):
            runs = values[:start][~dropped[:start]] if dropped[:start].any() else values[:start]
            if all(_summarises(values[k], runs, labelled=labelled[k]) for k in range(start, n)):
                dropped[start:] = True
                break
    # Among an input's labels, "total" or "max" may be as ordinary as any other.
    suspect = labels.drop(columns=used).any(axis=1).to_numpy() | (labelled.sum() == 1) & labelled
    suspect &= ~dropped & np.isfinite(values).any(axis=1)
    if 0 < suspect.sum() <= SUMMARY_ROWS:
        sheet = sheet.warned(
            f"{first_place(sheet.frame.index, suspect)} has the label of a total or a mean, but "
            "its numbers do not confirm that. It was taken as a run. Delete it if it is none."
        )
    if not dropped.any():
        return sheet
    others = f", and so were {dropped.sum() - 1} more" if dropped.sum() > 1 else ""
    return sheet.rows(~dropped).warned(
        f"{first_place(sheet.frame.index, dropped)} looks like a total or a mean of the runs, and "
        f"its numbers confirm that. It was left out{others}."
    )


def _labelled(column: pd.Series) -> NDArray[np.bool_]:
    """The rows that have the usual label of a summary."""
    if column.dtype.kind != "O" or plain_numbers(column) is not None:
        return np.zeros(len(column), dtype=bool)
    return each(column, lambda cell: bool(SUMMARY.fullmatch(str(cell)))).to_numpy(bool)


def _subtotals(values: Array, labelled: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The `labelled` rows that end a batch with its sums, or that hold the sums of all the runs."""
    rows, found = np.flatnonzero(labelled), np.zeros(len(values), dtype=bool)
    if 0 < len(rows) <= len(values) - FEWEST_SUMMED:
        sums = np.nancumsum(np.where(labelled[:, None], 0, values), axis=0)
        own, largest = values[rows], np.fmax.reduce(np.abs(values[~labelled]))
        for expected in np.diff(sums[rows], prepend=0, axis=0), sums[-1]:
            agree = ~(np.abs(own - expected) > 1e-3 * np.abs(expected))
            found[rows] |= agree.all(axis=1) & (np.abs(own) > largest).any(axis=1)
    return found


def _summarises(row: Array, runs: Array, *, labelled: bool) -> bool:
    """Whether each number of the row is a statistic of its column, by more than chance.

    The centre of a design is a run, although it may be the mean of the others. But its columns
    have few levels, or its numbers are round, and so its agreement proves nothing. A total may be
    that of the cells before they were rounded.
    """
    chances, beyond = [], False
    for value, column in zip(row, runs.T, strict=True):
        if not np.isfinite(value) or not len(column := column[np.isfinite(column)]):
            continue
        total, spread = column.sum(), column.std(ddof=1)
        known = [total, total / len(column), spread]
        if labelled:
            known += [len(column), *np.quantile(column, [0, 0.25, 0.5, 0.75, 1])]
        last_digit = 10.0 ** -len(np.format_float_positional(value).partition(".")[2])
        gaps = np.abs(value - np.array(known))
        gaps[0] -= 1e-3 * abs(total) + labelled * last_digit * np.sqrt(len(column)) / 2
        if not gaps.min() <= max(ROUNDING * spread, labelled * last_digit / 2):
            return False
        beyond |= gaps[0] <= 0 and abs(value) > np.abs(column).max()
        if 2 * len(np.unique(column)) > len(column):
            chances.append(min(max(last_digit, 2 * gaps.min()) / spread, 1))
    shown = np.isfinite(row).any()
    return bool(
        shown and (labelled or beyond or (len(chances) > 1 and np.prod(chances) < BY_CHANCE))
    )


def chosen_rows(sheet: Sheet, wanted: Wanted, where: Where, last_of: str | None) -> Sheet:
    """The rows that `where` keeps and, of those, the last of each run that `last_of` names."""
    sheet.refuse_absent(list(where), "`where`")
    count = len(sheet.frame)
    for name in sorted(where, key=lambda name: bool(TIME.search(name))):
        sheet = _where(sheet, name, where[name])
    if last_of is not None:
        sheet = _last_rows(sheet, last_of, wanted)
    if wanted.filters:
        how = " and ".join(["`where`"] * bool(where) + ["`last_of`"] * (last_of is not None))
        sheet = sheet.noted(f"{how} kept {len(sheet.frame):,} of {count:,} rows.")
    used = sheet.used(wanted)
    if len(used) > 1 and sheet.text.issuperset(used):  # A footnote has nothing in these columns.
        empty = (sheet.frame[used].to_numpy() == "").all(axis=1)
        return sheet if empty.all() else sheet.rows(~empty)
    return sheet


def _where(sheet: Sheet, name: str, values: Sequence[object]) -> Sheet:
    column = sheet.column(name)
    kept = np.any([equal_to(column, value) for value in values], axis=0)
    if not kept.any():
        known = each(column, text_of).unique().tolist()
        shown = known if len(known) <= 10 else [*known[:5], "...", *known[-5:]]
        raise ValueError(
            f"No row has {' or '.join(map(repr, values)) or 'a value'} under {name!r}, as `where` "
            f"asks. The values there are {', '.join(shown)}."
        )
    # If the column holds time steps, every run has the first, and at least most have the second.
    steps = pd.Series(loose_numbers(column))
    counts, left = steps.value_counts().sort_index().to_numpy(), steps[kept].value_counts().max()
    are_steps = len(counts) > 1 and (TIME.search(name) or counts[0] == counts[1])
    if are_steps and left < counts[0] == counts.max():
        return sheet.rows(kept).warned(
            f"{counts[0] - left:,} of {counts[0]:,} runs have no row with that value of {name!r}, "
            "so `where` left them out. If they stopped early, the others are a biased sample. To "
            "take each run's last row, name the column of the runs' numbers in `last_of`."
        )
    return sheet.rows(kept)


def _last_rows(sheet: Sheet, name: str, wanted: Wanted) -> Sheet:
    """Each run's last row, once its rows have proved to be those of one run, in order."""
    sheet.refuse_absent([name], "`last_of`")
    runs, places = each(sheet.column(name), meaning), sheet.frame.index
    if (unnamed := (runs == "").to_numpy()).any():
        raise ValueError(f"{first_place(places, unnamed)} has no run under {name!r}. Fill it in.")
    for other, column in sheet.frame.items():
        is_input = other in (wanted.inputs or ())
        if is_input or (TIME.search(other) and other not in wanted.names):
            values = pd.factorize(each(column, meaning))[0] if is_input else loose_numbers(column)
            change = pd.Series(values).groupby(runs.to_numpy(), sort=False).diff().to_numpy()
            if (wrong := np.abs(change) > 0 if is_input else change < 0).any():
                raise ValueError(
                    f"Within one run of {name!r}, {other!r} "
                    f"{'changes' if is_input else 'goes back'} at "
                    f"{place(places, int(wrong.argmax()))}, so `last_of` cannot tell its last "
                    "row. Give each run a number of its own, and keep its rows in order."
                )
    return sheet.rows(~runs.duplicated(keep="last").to_numpy())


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
            for output in y.T[[0, -1]]:
                trend, effect = _follows(points, levels, output, is_time=bool(TIME.search(name)))
                if trend or effect:
                    found.append((not trend, len(np.unique(levels)), len(found), name, levels))
    if not found:
        return []
    no_trend, count, _, name, levels = min(found)
    last = text_of(unused[name].iloc[int(levels.argmax())])
    choice = {name: float(last) if last.replace(".", "", 1).isdecimal() else last}
    message = (
        f"Rows with the same inputs have other outputs, and the column {name!r} tells them apart, "
        f"with {count:,} values. Choose one, as in where={repr(choice).replace('.0}', '}')}, "
        f"take each run's last row by `last_of`, or add {name!r} to `inputs`."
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
