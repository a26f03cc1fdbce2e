"""A published table as LaTeX that needs no package but booktabs. `_tables.grid` gives the grid."""

import re
from typing import Any

from kbsa import escape_latex as escape

Grid = dict[str, Any]

ROWS_IN_A_FLOAT = 45
"""A table with more rows than this goes on over several pages."""
LETTERS_IN_A_CELL = 70
"""A cell with more letters than this is prose, and its table breaks lines rather than shrink."""
LETTERS_IN_A_LINE = {r"\small": 80, r"\scriptsize\tabcolsep=2.5pt": 110}
"""About how many fit between the margins of LaTeX's article class, in each of these settings."""
GUTTER = 3
"""The letters that would fit between two columns."""


def file(grid: Grid, caption: str, label: str) -> str:
    """A file for \\input: the table as a float, or as several if it is long."""
    rows, floats = grid["rows"], []
    letters = sum(max(map(len, cells)) + GUTTER for cells in zip(*rows, strict=True))
    fitting = (size for size, room in LETTERS_IN_A_LINE.items() if letters <= room)
    size = r"\small" if is_prose(rows) else next(fitting, r"\tiny\tabcolsep=2pt")
    for start in range(0, len(rows), ROWS_IN_A_FLOAT):
        title = rf"\caption{{{escape(caption)}}}\label{{tab:{label}}}"
        lines = [
            r"\begin{table}\centering",
            r"\emph{Continued.}\par" if start else title,
            rf"\smallskip{size}",
            tabular(grid | {"rows": rows[start : start + ROWS_IN_A_FLOAT]}),
            r"\end{table}",
        ]
        floats.append("\n".join(lines))
    return "% Load booktabs, and \\input this file.\n" + "\n\n".join(floats) + "\n"


def tabular(grid: Grid) -> str:
    """The `grid` as one tabular environment."""
    columns, head, body = parts(grid)
    return f"\\begin{{tabular}}{{{columns}}}\n{head}\n{body}\n\\bottomrule\\end{{tabular}}"


def parts(grid: Grid) -> tuple[str, str, str]:
    """The types of the columns, the head with its rules, and the body."""
    stub, rows = grid["stub"], grid["rows"]
    start = r"\raggedright " if is_prose(rows) else ""
    between = "\n\\addlinespace[2pt]\n" if is_prose(rows) else "\n"
    head = "\n".join([r"\toprule", *_header(grid["header"]), r"\midrule"])
    cells = ([*map(escape, row[:stub]), *map(number, row[stub:])] for row in rows)
    body = between.join(_row([start + cell for cell in row]) for row in cells)
    return _columns(stub, rows), head, body


def number(text: str) -> str:
    """Text, in which a number gets a true minus sign and a power of ten."""
    if match := re.fullmatch(r"(-?[\d.]+)e([-+]\d+)", text):
        return rf"\ensuremath{{{match[1]}\times10^{{{int(match[2])}}}}}"
    text = text.replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")
    return rf"\ensuremath{{-}}{escape(text[1:])}" if re.match(r"-\d", text) else escape(text)


def is_prose(rows: list[list[str]]) -> bool:
    """Whether any cell of the `rows` is so long that it must break into lines."""
    return any(len(cell) > LETTERS_IN_A_CELL for row in rows for cell in row)


def _columns(stub: int, rows: list[list[str]]) -> str:
    """Labels go left and numbers right. In prose, each column holds its longest word, and
    they share the rest of the line by their lengths.
    """
    if not is_prose(rows):
        return "l" * stub + "r" * (len(rows[0]) - stub)
    columns = list(zip(*rows, strict=True))
    words = [max(map(len, " ".join(cells).split()), default=1) + GUTTER for cells in columns]
    letters = [sum(map(len, cells)) for cells in columns]
    spare = max(LETTERS_IN_A_LINE[r"\small"] - sum(words), 0)
    widths = [word + spare * own / sum(letters) for word, own in zip(words, letters, strict=True)]
    return "".join(
        rf"p{{\dimexpr{width / sum(widths):.3f}\linewidth-2\tabcolsep}}" for width in widths
    )


def _header(rows: list[list[tuple[str, int]]]) -> list[str]:
    lines = []
    for row in rows[:-1]:
        cells, rules, end = [], "", 0
        for label, span in row:
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{escape(label)}}}")
            rules += rf"\cmidrule(lr){{{end + 1}-{end + span}}}" if label else ""
            end += span
        lines.append(" & ".join(cells) + rf" \\{rules}")
    return [*lines, _row([escape(label) for label, _ in rows[-1]])]


def _row(cells: list[str]) -> str:
    # The braces keep the line above from taking a leading [ or * for its argument.
    # In a ragged cell, \\ would end the cell's line and not the row.
    return "{}" + " & ".join(cells) + r" \tabularnewline"
