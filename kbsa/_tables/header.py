"""Which line of a file names the columns, and which lines under it are runs."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
import pandas as pd

from kbsa._tables.cells import is_missing, is_number
from kbsa._tables.sheet import (
    GLANCE,
    ROW_LABELS,
    TRANSPOSED,
    Sheet,
    Wanted,
    is_unnamed,
    refuse_size,
)

Line = tuple[int, list[str]]
"""A line's number, and its cells."""
Top = dict[int, list[str]]
"""The first lines that are not empty, by their numbers."""

COUNTER = re.compile(r"(?i)\W*(run|case|sim|sample|trial|row)?[_. ]?(id|no|nr|number|index)?\W*")
"""The usual names of a column that numbers the runs."""
DATE_AND_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+ \d+:\d\d\S*")


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]
    known: int
    """How many of the names the call gives."""
    fits: bool
    """Whether it has a name for the columns below it. If not, the first run is refused."""
    complete: bool = True
    """Whether it names every column that most lines fill, but for row labels."""
    shifted: bool = False
    """Whether it lacks a cell for the row labels, as R's write.table does. `names` has one."""


def glance(lines: Iterator[Line]) -> Top:
    """Take the first lines. Fewer serve if they are long."""
    top, plain, cells = {}, 0, 0
    for line, row in lines:
        row = [cell.strip() for cell in row]
        if any(row):
            top[line] = row
            cells, plain = cells + len(row), plain + (not row[0].startswith("#"))
        if plain >= GLANCE or (cells > GLANCE**2 and plain > 10) or len(top) > GLANCE**2:
            break
    return top


def find_header(
    top: Top, wanted: Wanted, quoted: frozenset[str] = frozenset(), *, ragged: bool = False
) -> Header | None:
    """The line with the most of the wanted names, or else the first that names every column.

    In a `ragged` sheet, a line ends with its last value.
    """
    wide = [row for row in top.values() if sum(map(bool, row)) > 1] or list(top.values())
    plain = [row for row in wide if not row[0].startswith("#")]
    if not (table := plain if len(plain) > 1 else wide):
        return None
    counts = Counter(k for row in table for k, cell in enumerate(row) if cell)
    filled = sorted(k for k, count in counts.items() if 2 * count > len(table))
    width = Counter(map(len, reversed(table))).most_common(1)[0][0]
    runs = [row for row in table if len(row) == width]
    usual = Counter(map(_numeric, reversed(table))).most_common(1)[0][0]
    seen = Counter(cell for row in {tuple(row) for row in top.values()} for cell in set(row))

    found = []
    for line, row in top.items():
        names = _names(row, wanted, width)
        shifted = not ragged and len(names) + 1 == width and width - 1 in filled
        if shifted := shifted and _have_row_labels(runs, names, quoted):
            names = [ROW_LABELS, *names]
        if not (named := [k for k, name in enumerate(names) if name]):
            continue
        known, inside = len(wanted.names.intersection(names)), ragged or named[-1] < width
        last_unnamed = max(set(filled) - set(named), default=-1)
        complete = last_unnamed < named[0] and 2 * len(named) >= len(filled)
        numbered = [names[k] for k in named] == [str(k) for k in range(len(named))]
        values = all(is_number(cell) or is_missing(cell) or seen[cell] > 1 for cell in row)
        if known and (numbered or not values or not any(_numeric(row))):
            fits = inside and (complete or (len(named) > 1 and (ragged or len(names) == width)))
            plausible = fits or (len(named) > 1 and not row[0].startswith("#"))
        else:
            like_a_run = values or (_numeric(row) == usual if any(usual) else width == 1)
            remark = row[0].startswith("#") and last_unnamed >= 0
            plausible = fits = inside and complete and not like_a_run and not remark
        if plausible:
            found.append(Header(line, names, known, fits, complete, shifted))
    return max(found, key=lambda header: _merit(header, top), default=None)


def _merit(header: Header, top: Top) -> tuple[int, ...]:
    """A title may hold a small table of its own, with one line of values. NetLogo's does."""
    later = [row for line, row in top.items() if line > header.line][:3]
    numbers = [any(_numeric(row)) for row in later]
    in_title = not header.known and numbers == [True, False, True] and later[1] != top[header.line]
    comment = top[header.line][0].startswith("#")
    first_run = next((line for line, row in top.items() if any(_numeric(row))), header.line)
    # Of comments, the last above the values holds the names, as `numpy.savetxt` writes them.
    order = header.line if comment and header.line <= first_run else -header.line
    return header.fits, header.known, header.complete, not comment, not in_title, order


def _numeric(row: Sequence[str]) -> tuple[bool, ...]:
    return tuple(map(is_number, row))


def _names(row: list[str], wanted: Wanted, width: int) -> list[str]:
    """The line as names, without the mark of a comment."""
    names = [wanted.spelled(cell) for cell in row]
    if re.match(r"#|%( |$)", names[0]) and names[0] not in wanted.names:
        names[0] = wanted.spelled(names[0].lstrip("#% "))
        if not names[0] and len(names) > width:
            return names[1:]
    return names


def _have_row_labels(runs: list[list[str]], names: list[str], quoted: frozenset[str]) -> bool:
    """Whether these runs, which have one cell more than the `names`, plainly begin with a label.

    The extra cell could also be half of a date and time, or of two words, which would shift every
    column. R quotes the labels whenever it quotes the names.
    """
    labels = [row[0] for row in runs]
    pairs = {" ".join(two) for row in runs for two in pairwise(row[1:]) if quoted.isdisjoint(two)}
    if any(map(DATE_AND_TIME.fullmatch, pairs)):
        return False
    if names[0] in quoted or quoted.issuperset(labels):
        return quoted.issuperset(labels)
    if len(names) < 2 or COUNTER.fullmatch(names[0]) or any(map(_are_two_words, pairs)):
        return False
    counting = np.count_nonzero(np.diff([int(cell) for cell in labels if cell.isdecimal()]) == 1)
    distinct = len(set(labels)) == len(labels) or 2 * int(counting) > len(labels)
    return not any(map(_is_fraction, labels)) and (distinct or not any(_numeric(labels)))


def _are_two_words(pair: str) -> bool:
    values = (is_number(c) or is_missing(c) or c.lower() in ("true", "false") for c in pair.split())
    return not any(values)


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and bool(re.search("[.,]", cell))


def under_header(
    lines: Iterator[Line],
    wanted: Wanted,
    quoted: frozenset[str] = frozenset(),
    *,
    ragged: bool = False,
) -> Sheet:
    """The cells of the runs as text. Without a header, the columns are named 1, 2, 3, ..."""
    top = glance(lines)
    header = find_header(top, wanted, quoted, ragged=ragged)
    _refuse_transposed(top, wanted, header)
    headless, header = header is None, header or _above_first_run(top)
    body = {line: row for line, row in top.items() if line > header.line}
    counts = Counter(k for row in body.values() for k, cell in enumerate(row) if cell)
    names = header.names + [""] * (ragged * (max(counts, default=0) + 1 - len(header.names)))
    # What stands here and there beside the table, with no name above it, is no column.
    positions = [k for k, name in enumerate(names) if name or 2 * counts[k] > len(body)]
    kept = positions if headless else sorted({*wanted.kept(names, [*body.values()])} & {*positions})
    against = "the usual line" if headless else f"the header in line {header.line}"
    runs = _runs(chain(body.items(), lines), header, top.get(header.line), against, ragged)
    cells = _collect(runs, kept, wanted.most_rows(len(kept)))
    if cells.empty:
        raise ValueError(f"no runs follow the names in line {header.line}.")
    sheet = _without_comments(_sheet(cells, names, header, quoted, headless))
    if header.shifted and header.names[1] not in quoted:
        return sheet.warned(
            f"Line {header.line} has one name fewer than the runs have cells. The first cell of "
            "each was taken as the row's label. If it is not, add the name that is missing."
        )
    return sheet


def _refuse_transposed(top: Top, wanted: Wanted, header: Header | None) -> None:
    """Refuse a table in which a wanted name begins a line of numbers, and heads no column."""
    if any(is_number(row[0]) for row in top.values()):
        return
    for line, (name, *cells) in top.items():
        if name in wanted.names | {"[run number]"} and len(cells) > 3 and all(_numeric(cells)):
            below = header and header.fits and header.line < line and header.names.count(name) == 1
            if not below and not (header and header.line >= line and header.known > 1):
                raise ValueError(f"line {line} has {name!r}, and then only numbers. {TRANSPOSED}")


def _above_first_run(top: Top) -> Header:
    """What stands for the header of a file that has none."""
    for line, row in top.items():
        if any(_numeric(row)) and not row[0].startswith(("#", "%")):
            if len(row) > 1 and [*filter(None, row)] == [*map(str, range(len(row) - (not row[0])))]:
                raise ValueError(
                    f"line {line} counts its columns, and may be a header or a run. Put the "
                    "columns' names in the first line."
                )
            ends = (max(k for k, cell in enumerate(one) if cell) for one in top.values())
            width = Counter(ends).most_common(1)[0][0] + 1
            return Header(line - 1, [str(k + 1) for k in range(width)], 0, True)
    raise ValueError("it holds no table. Give each input and output a named column.")


def _runs(
    lines: Iterator[Line], header: Header, names: list[str] | None, against: str, ragged: bool
) -> Iterator[Line]:
    """The lines that have a cell for each column. Files that were joined repeat their `names`."""
    width, single = len(header.names), len(header.names) == 1 and not ragged
    least = max(k for k, name in enumerate(header.names) if name) + 1
    for line, row in lines:
        row = [cell.strip() for cell in row]
        if row == names or not (single or any(row[:width])):
            continue
        fits = ragged or (len(row) >= least and not any(row[width:]))
        if row[0].startswith("#") and not is_missing(row[0]):
            if fits and any(_numeric(row[1:])):
                yield line, row
        elif fits:
            yield line, row
        else:
            raise ValueError(
                f"line {line} has {len(row)} cells, but {against} has {least}. Write NA for a "
                "missing value, quote a cell or a name that holds the separator, or delete the "
                "line if it is no run."
            )


def _collect(runs: Iterator[Line], kept: list[int], most: int) -> pd.DataFrame:
    """The `kept` cells, by line and position."""
    lines: list[int] = []
    cells: list[str] = []
    for line, row in runs:
        if len(lines) == most:
            refuse_size(f"it has more than {most:,} rows of {len(kept):,} columns")
        row += [""] * (kept[-1] + 1 - len(row))
        lines.append(line)
        cells += [row[k] for k in kept]
    grid = np.array(cells, dtype=object).reshape(len(lines), len(kept))
    return pd.DataFrame(grid, pd.Index(lines, name="line"), kept, dtype=object, copy=False)


def _sheet(
    cells: pd.DataFrame, names: list[str], header: Header, quoted: frozenset[str], headless: bool
) -> Sheet:
    positions: dict[str, int] = {}
    aside, faults = set(), {}
    first_named = next(k for k, name in enumerate(names) if name)
    for k, column in cells.items():
        if not (name := names[k]):
            values = [cell for cell in column.iloc[:GLANCE] if cell not in quoted]
            labels = k < first_named and not any(map(_is_fraction, values))
            name = ROW_LABELS if labels and ROW_LABELS not in positions else f"column {k + 1}"
            faults[name] = (
                f"line {column.ne('').idxmax()} has a value in column {k + 1}, which has no name "
                f"in line {header.line}. Name the column, or list the others in `inputs`."
            )
            aside |= {name} if labels else set()
        elif is_unnamed(name) or not any(column.to_numpy()):
            aside.add(name)
        if name in positions and not cells[positions[name]].equals(column):
            faults[name] = f"line {header.line} has the name {name!r} twice. Rename one column."
        positions[name] = k
    frame = cells[list(positions.values())].set_axis(list(positions), axis=1)
    given = () if headless else tuple(filter(None, names))
    return Sheet(frame, given, frozenset(frame), quoted, frozenset(aside), faults)


def _without_comments(sheet: Sheet) -> Sheet:
    """A "#" in the first column begins a label, unless it stands once among numbers."""
    first = sheet.frame.iloc[:, 0]
    marked = np.array([cell.startswith("#") and not is_missing(cell) for cell in first.to_numpy()])
    others = first[~marked].head(GLANCE)
    if others.empty or not all(is_number(cell) or is_missing(cell) for cell in others):
        return sheet
    marked[marked] = first[marked].map(first[marked].value_counts()) <= 2
    if not marked.any():
        return sheet
    return sheet.rows(~marked).warned(
        f"Line {first.index[marked][0]} looks like a run, but begins with '#'. It was left out as "
        f"a comment, as were all {marked.sum():,} such lines."
    )
