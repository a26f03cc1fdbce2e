"""Which line of a file names the columns, and which lines under it are runs."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from kbsa._tables.cells import decimal_marks, is_missing, is_number
from kbsa._tables.sheet import ROW_LABELS, Sheet, Wanted, is_unnamed, refuse_size

Line = tuple[int, list[str]]
"""A line's number, and its cells."""
Top = dict[int, list[str]]
"""The first lines that are not empty, by their numbers."""

GLANCE = 200
"""The lines, other than comments, that show how a file is laid out: more than any title takes."""


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]
    known: int
    """How many of the names the call gives."""
    complete: bool
    """Whether it names every column that most lines fill, but for row labels."""
    shifted: bool
    """Whether it lacks a cell for the row labels, as R's write.table does. `names` has one."""


def glance(lines: Iterator[Line]) -> Top:
    """Take the first lines. Fewer serve if they are long."""
    top, plain, cells = {}, 0, 0
    for line, row in lines:
        row = [cell.strip() for cell in row]
        if any(row):
            top[line] = row
            cells += len(row)
            if not row[0].startswith("#"):
                plain += 1
        if plain >= GLANCE or (cells > GLANCE**2 and plain > GLANCE // 10) or len(top) > GLANCE**2:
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
    table = plain if len(plain) > 1 else wide
    if not table:
        return None
    counts = Counter(k for row in table for k, cell in enumerate(row) if cell)
    filled = sorted(k for k, count in counts.items() if 2 * count > len(table))
    width = Counter(map(len, reversed(table))).most_common(1)[0][0]
    usual = Counter(map(_pattern, reversed(table))).most_common(1)[0][0]
    seen = Counter(cell for row in {tuple(row) for row in top.values()} for cell in set(row))

    found = []
    for line, row in top.items():
        names = _names(row, wanted, width)
        shifted = not ragged and len(names) + 1 == width and width - 1 in filled
        if shifted and (len(names) > 1 or names[0] in quoted):
            labels = [other[0] for other in table if len(other) == width]
            names = [ROW_LABELS, *names] if _are_row_labels(labels, quoted) else names
        named = {k for k, name in enumerate(names) if name}
        known = len(wanted.names.intersection(names))
        if not named or (max(named) >= width and not ragged):
            continue
        unnamed = [k for k in filled if k not in named]
        complete = max(unnamed, default=-1) < min(named) and 2 * len(named) >= len(filled)
        numbered = [name for name in names if name] == [str(k) for k in range(len(named))]
        values = all(is_number(cell) or is_missing(cell) or seen[cell] > 1 for cell in row)
        if known and (numbered or not values or not any(_pattern(row))):
            plausible = complete or (len(named) > 1 and (ragged or len(names) == width))
        else:
            like_a_run = any(usual) and _pattern(row) == usual
            plausible = complete and not values and not like_a_run and (width > 1 or any(usual))
        if plausible:
            found.append(Header(line, names, known, complete, shifted and len(names) == width))
    return max(found, key=lambda header: _merit(header, top), default=None)


def _merit(header: Header, top: Top) -> tuple[int, ...]:
    """A title may hold a small table of its own, with one line of values. NetLogo's does."""
    later = [row for line, row in top.items() if line > header.line][:3]
    numbers = [any(_pattern(row)) for row in later]
    in_title = not header.known and numbers == [True, False, True] and later[1] != top[header.line]
    comment = top[header.line][0].startswith("#")
    first_run = next((line for line, row in top.items() if any(_pattern(row))), header.line)
    # Of comments, the last above the values holds the names, as `numpy.savetxt` writes them.
    order = header.line if comment and header.line <= first_run else -header.line
    return header.known, header.complete, not comment, not in_title, order


def _pattern(row: Sequence[str]) -> tuple[bool, ...]:
    return tuple(map(is_number, row))


def _names(row: list[str], wanted: Wanted, width: int) -> list[str]:
    """The line as names, without the mark of a comment."""
    names = [wanted.spelled(cell) for cell in row]
    if re.match(r"#|%( |$)", names[0]) and names[0] not in wanted.names:
        names[0] = wanted.spelled(names[0].lstrip("#% "))
        if not names[0] and len(names) > width:
            return names[1:]
    return names


def _are_row_labels(cells: Sequence[str], quoted: frozenset[str]) -> bool:
    """Whether the cells are names, or whole numbers that all differ or mostly count up."""
    if any(_is_fraction(cell) and cell not in quoted for cell in cells):
        return False
    if not any(map(is_number, cells)):
        return True
    steps = np.diff([int(cell) for cell in cells if cell.isdecimal()])
    return len(set(cells)) == len(cells) or 2 * int(np.sum(steps == 1)) > len(cells)


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and bool(re.search("[.,]", cell))


def under_header(
    lines: Iterator[Line],
    wanted: Wanted,
    quoted: frozenset[str] = frozenset(),
    *,
    ragged: bool = False,
) -> Sheet:
    """The cells of the runs as text, under their columns' names."""
    top = glance(lines)
    header = find_header(top, wanted, quoted, ragged=ragged)
    if header is None:
        for line, row in top.items():
            if sum(_pattern(row)) > 1:
                raise ValueError(
                    f"line {line} holds values, but no line above it has one name for each of its "
                    f"{sum(map(bool, row))} columns. Add the names, with the same separator."
                )
        raise ValueError("it holds no table. Give each input and output a named column.")
    body = {line: row for line, row in top.items() if line > header.line}
    counts = Counter(k for row in body.values() for k, cell in enumerate(row) if cell)
    names = list(header.names)
    if ragged:
        names += [""] * (max(counts, default=0) + 1 - len(names))
    # What stands here and there beside the table, with no name above it, is no column.
    positions = [k for k, name in enumerate(names) if name or 2 * counts[k] > len(body)]
    kept = [positions[k] for k in wanted.kept([names[k] for k in positions])]
    runs = _runs(chain(body.items(), lines), header, top[header.line], max(positions), ragged)
    cells, skipped = _collect(runs, header, kept, wanted.most_rows(len(kept)))
    return _sheet(cells, names, header, skipped, quoted)


def _runs(
    lines: Iterator[Line], header: Header, top: list[str], last: int, ragged: bool
) -> Iterator[Line]:
    """The lines that have a cell for each column. Those that are empty up to the `last` go."""
    width, single = len(header.names), len(header.names) == 1 and not ragged
    least = max(k for k, name in enumerate(header.names) if name) + 1
    for line, row in lines:
        # Files that were joined repeat their header.
        repeated = row[0].strip() == top[0] and [cell.strip() for cell in row] == top
        if repeated or not (single or "".join(row[: last + 1]).strip()):
            continue
        fits = ragged or (len(row) >= least and not "".join(row[width:]).strip())
        if row[0].lstrip().startswith("#") and not is_missing(row[0].strip()):
            if fits and any(is_number(cell.strip()) for cell in row[1:]):
                yield line, row
        elif fits:
            yield line, row
        else:
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header in line {header.line} has "
                f"{least}. Write NA for a missing value, quote a cell that holds the separator, "
                "or delete the line if it is no run."
            )


def _collect(
    runs: Iterator[Line], header: Header, kept: list[int], most: int
) -> tuple[pd.DataFrame, list[int]]:
    """The `kept` cells by line and position, and the lines of runs that are commented out."""
    lines: list[int] = []
    cells: list[str] = []
    firsts: list[str] = []
    marked, end = {}, max(kept) + 1
    for line, row in runs:
        if len(lines) == most:
            refuse_size(f"it has more than {most:,} rows of {len(kept):,} columns")
        first = row[0].strip()
        if first.startswith("#") and not is_missing(first):
            marked[line] = first
        elif len(firsts) < GLANCE:
            firsts.append(first)
        row += [""] * (end - len(row))
        lines.append(line)
        cells += [row[k].strip() for k in kept]
    if not lines:
        raise ValueError(f"no runs follow the names in line {header.line}.")
    grid = np.array(cells, dtype=object).reshape(len(lines), len(kept))
    frame = pd.DataFrame(grid, pd.Index(lines, name="line"), kept, dtype=object, copy=False)
    # A "#" begins a label, unless it stands once in a column of numbers.
    recurring = {cell for cell, count in Counter(marked.values()).items() if count > 2}
    numbers = bool(firsts) and all(is_number(cell) or is_missing(cell) for cell in firsts)
    skipped = [line for line, cell in marked.items() if numbers and cell not in recurring]
    return (frame.drop(skipped) if skipped else frame), skipped


def _sheet(
    cells: pd.DataFrame,
    names: list[str],
    header: Header,
    skipped: list[int],
    quoted: frozenset[str],
) -> Sheet:
    columns: dict[str, pd.Series] = {}
    aside, faults, warnings = set(), {}, []
    first_named = next(k for k, name in enumerate(names) if name)
    for k in cells.columns:
        name, column = names[k], cells[k]
        if not name:
            values = [cell for cell in column.iloc[:GLANCE] if cell not in quoted]
            labels = k < first_named and not any(map(_is_fraction, values))
            name = ROW_LABELS if labels and ROW_LABELS not in columns else f"column {k + 1}"
            faults[name] = (
                f"line {column.ne('').idxmax()} has a value in column {k + 1}, which has no name "
                f"in line {header.line}. Name the column, or list the others in `inputs`."
            )
            if labels:
                aside.add(name)
        elif is_unnamed(name) or not any(column.to_numpy()):
            aside.add(name)
        if name in columns and not columns[name].equals(column):
            faults[name] = f"line {header.line} has the name {name!r} twice. Rename one column."
        columns[name] = column.rename(name)
    if skipped:
        warnings.append(
            f"Line {skipped[0]} looks like a run, but begins with '#'. It was left out as a "
            f"comment, as were all {len(skipped):,} such lines."
        )
    if header.shifted and header.names[1] not in quoted:
        warnings.append(
            f"Line {header.line} has one name fewer than the runs have cells. The first cell of "
            "each was taken as the row's label. If it is not, add the name that is missing."
        )
    return Sheet(
        columns,
        header=tuple(name for name in names if name),
        text=frozenset(columns),
        quoted=quoted,
        marks=decimal_marks(column.to_numpy()[:GLANCE] for column in columns.values()),
        aside=frozenset(aside),
        faults=faults,
        warnings=tuple(warnings),
    )
