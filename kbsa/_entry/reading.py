"""From the arguments of `analyze_runs` and `propose` to a `Table` of arrays and names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kbsa._problem.labels import names_in, numbered, unlabel
from kbsa._problem.layout import Layout
from kbsa._problem.settings import Inputs, Theta
from kbsa._results.sentences import some
from kbsa._runs.store import read_store
from kbsa._tables.cells import number, text_of
from kbsa._tables.columns import InputColumns, given_inputs, input_column, observed_inputs
from kbsa._tables.files import read_file
from kbsa._tables.joining import combined, with_names
from kbsa._tables.outputs import Outputs, column_of, declared, output_column, read_outputs, stems
from kbsa._tables.rows import Where, chosen_rows, steps, without_summaries
from kbsa._tables.sheet import MOST_CELLS, MOST_ROWS, Sheet, Wanted, of_frame, refuse_size
from kbsa._tables.table import Table

Distributions = Mapping[str, object]
"""The inputs that the user names, with their distributions, or None where the rows show them."""


def read(
    runs: Any,
    outputs: Any = None,
    inputs: Any = None,
    weighed: Sequence[str] = (),
    theta: Any = None,
    missing: Any = None,
    where: Any = None,
    last_of: Any = None,
) -> Table:
    """The runs in data frames, files or a store. `weighed` are the outputs of the weight."""
    chosen = None if outputs is None else names_in(outputs, "`outputs`")
    t = None if theta is None else len(Theta.parse(theta))
    missing, where = _missing(missing), _where(where)
    given = None if inputs is None else _distributions(inputs)
    if last_of is not None and not isinstance(last_of, str):
        raise TypeError(f"`last_of` must name the column of the runs' numbers, not {last_of!r}.")
    wanted = Wanted(
        inputs=None if given is None else tuple(given),
        outputs=tuple(stem for name in (*(chosen or ()), *weighed) for stem in stems(name)),
        filters=(*where, *([] if last_of is None else [last_of])),
    )
    source = _source(runs, where, last_of)
    if isinstance(runs, str | os.PathLike) and Path(runs).expanduser().is_dir():
        if last_of is not None:
            raise ValueError("A store has one row for each run. Leave `last_of` out.")
        table = _of_store(Path(runs).expanduser(), chosen, given, weighed, t, missing, where)
        return replace(table, source=source)

    sheets = with_names(_sheets(runs, wanted), wanted.inputs or (), chosen or ())
    sheet = combined([(name, without_summaries(one, wanted)) for name, one in sheets], wanted)
    del sheets  # A large file's cells take gigabytes, and its unchosen rows can now go.
    if chosen is None:
        raise ValueError(
            f"Name the output in `outputs`. The columns are {list(sheet.header[:30])}."
        )
    analysed = [column_of(name, sheet) for name in chosen]
    of_weight = [column_of(name, sheet) for name in weighed]
    sheet.refuse_absent(analysed, "`outputs`")
    sheet.refuse_absent(of_weight, "the weight")
    if both := [name for name in given or () if name in analysed and t is None]:
        raise ValueError(f"The column {both[0]!r} stands in both `inputs` and `outputs`.")
    sheet = chosen_rows(sheet, wanted, where, last_of)
    if len(sheet.frame) > MOST_ROWS:
        refuse_size(f"The table has {len(sheet.frame):,} rows")

    taken = list(dict.fromkeys([*analysed, *of_weight]))
    names = _input_names(sheet, given, [*taken, *wanted.filters], where)
    try:
        of_outputs = {name: output_column(sheet, name, missing) for name in taken}
        of_inputs = {name: input_column(sheet, name, (given or {}).get(name)) for name in names}
    except ValueError as error:
        what = runs if isinstance(runs, str | os.PathLike) else "the runs"
        raise ValueError(f"Cannot read {what}: {error}") from None
    found = read_outputs(of_outputs, chosen, of_weight, t, missing)
    if t is None:
        found.layout.check(chosen, "`outputs`")
    found.layout.check(weighed, "the weight")
    table = _table(_inputs(sheet, given, of_inputs, found), found, sheet)

    in_use = {*taken, *table.names}
    unused = {name: column for name, column in sheet.frame.items() if name not in in_use}
    said, typed = [table.description], of_outputs | of_inputs
    if others := [repr(n) for n in sheet.header if n not in {*in_use, *wanted.filters}]:
        said.append(f"Not used: {some(others)}.")
    timed = (n for n in typed if n in in_use - set(table.levels) and typed[n].dtype.kind in "mM")
    if times := list(map(repr, timed)):
        said.append(f"Times are in seconds: {', '.join(times)}.")
    warnings = (*table.warnings, *steps(table.x, found.analysed, unused))
    return replace(table, warnings=warnings, description=" ".join(said), source=source)


def without_runs(inputs: object) -> Table:
    """A table of no rows and no outputs, for a first design."""
    given = _distributions(inputs)
    if _names_alone(given):
        raise ValueError("`inputs` holds names alone. Give each input's distribution in a dict.")
    nothing = Outputs(np.empty(0), Layout((), (), None), None, 0.0)
    return _table(given_inputs(given, {}, nothing.y), nothing, Sheet(pd.DataFrame(), ()))


def _distributions(inputs: object) -> Distributions:
    if not isinstance(inputs, Iterable):
        raise TypeError(
            f"`inputs` must be a dict of distributions or a list of columns, not {inputs!r}."
        )
    names, values = unlabel(inputs)
    values = _several(values)
    if names is None and all(isinstance(one, str) for one in values):
        return dict.fromkeys(names_in(values, "`inputs`"))
    return dict(zip(names or numbered("x", len(values)), values, strict=True))


def _names_alone(given: Distributions) -> bool:
    return all(distribution is None for distribution in given.values())


def _several(given: object) -> list:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _missing(missing: object) -> list[float | str]:
    values = [] if missing is None else _several(missing)
    if isinstance(missing, Mapping) or not all(isinstance(one, Real | str) for one in values):
        raise TypeError(f"`missing` must list numbers or words, such as [-9999], not {missing!r}.")
    return values


def _where(where: object) -> Where:
    if where is None:
        return {}
    if not isinstance(where, Mapping) or any(map(callable, where.values())):
        raise TypeError(f"`where` must be a dict such as {{'step': 100}}, not {where!r}.")
    return {str(name): _several(values) for name, values in where.items()}


def _source(runs: object, where: Where, last_of: str | None) -> str:
    """Such as "runs.csv, where step is 100". A file's folder is left out."""
    sources = runs if isinstance(runs, list | tuple) else [runs]
    names = [Path(s).name if isinstance(s, str | os.PathLike) else "a data frame" for s in sources]
    clauses = [f"{name} is {' or '.join(map(str, values))}" for name, values in where.items()]
    said = [some(names), *[f"where {' and '.join(clauses)}"] * bool(clauses)]
    return ", ".join([*said, *[f"the last row of each {last_of}"] * (last_of is not None)])


def _sheets(runs: object, wanted: Wanted) -> list[tuple[str, Sheet]]:
    """Each table, with a name for messages."""
    sources = runs if isinstance(runs, list | tuple) else [runs]
    if not sources:
        raise ValueError("`runs` is an empty list. Give at least one file or data frame.")
    sheets, cells = [], 0
    for k, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame):
            sheets.append((f"table {k}", of_frame(source, wanted)))
        elif isinstance(source, str | os.PathLike):
            sheets.append((str(source), read_file(source, wanted)))
            cells += sheets[-1][1].frame.size
        else:
            raise TypeError(
                "`runs` must be a data frame, the path of a file or a store, or a list of frames "
                f"and files, not a {type(source).__name__}. pandas.DataFrame(...) makes one from "
                "arrays or a dict."
            )
        if cells > MOST_CELLS:
            refuse_size(f"The first {k} files have {cells:,} cells")
    return sheets


def _input_names(
    sheet: Sheet, given: Distributions | None, others: Sequence[str], where: Where
) -> list[str]:
    """The columns to read as inputs. Unless they are `given`, these are all but the `others`."""
    if given is None:
        return [name for name in sheet.frame if name not in {*others, *sheet.aside}]
    if _names_alone(given):
        names = [name for name in given if len(where.get(name, ())) != 1]
    else:  # A fixed input needs no column.
        names = [name for name in given if name in sheet.frame or not np.isscalar(given[name])]
    sheet.refuse_absent(names, "`inputs`")
    return names


def _inputs(
    sheet: Sheet, given: Distributions | None, columns: Mapping[str, pd.Series], outputs: Outputs
) -> InputColumns:
    first = outputs.analysed[:, 0]
    if given is None or _names_alone(given):
        return observed_inputs(sheet, columns, first, listed=given is not None)
    return given_inputs(given, columns, first)


def _of_store(
    folder: Path,
    chosen: tuple[str, ...] | None,
    given: Distributions | None,
    weighed: Sequence[str],
    t: int | None,
    missing: Sequence[float | str],
    where: Where,
) -> Table:
    stored, wanted = (
        read_store(folder, t, MOST_ROWS),
        Wanted(tuple(given) if given else None, (), tuple(where)),
    )
    stored.layout.check(chosen or (), "`outputs`")
    stored.layout.check(weighed, "the weight")
    sheet = of_frame(pd.DataFrame(stored.x, columns=list(stored.names)), wanted)
    sheet = chosen_rows(sheet, wanted, where, None)
    y = declared(stored.y[sheet.frame.index], [number(text_of(code)) for code in missing])
    found = Outputs(y, stored.layout, chosen, stored.precision)
    names = _input_names(sheet, given, wanted.filters, where)
    of_inputs = {name: input_column(sheet, name, (given or {}).get(name)) for name in names}
    columns = _inputs(sheet, given, of_inputs, found)
    if columns.observed:
        stored.refuse_chosen_runs()
    return _table(columns, found, sheet)


def _table(columns: InputColumns, outputs: Outputs, sheet: Sheet) -> Table:
    values = list(columns.values.values())
    return Table(
        names=tuple(columns.distributions),
        x=np.column_stack(values) if values else np.empty((0, len(columns.distributions))),
        distributions=columns.distributions,
        levels=columns.levels,
        observed=columns.observed,
        y=outputs.y,
        layout=outputs.layout,
        chosen=None if outputs.chosen is None else outputs.layout.expand(outputs.chosen),
        precision=outputs.precision,
        warnings=(*sheet.warnings, *columns.warnings, *outputs.warnings),
        description=" ".join(
            [columns.described(Inputs.parse(columns.distributions)), *sheet.history]
        ),
        places=sheet.frame.index,
    )
