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
from kbsa._runs.store import read_store
from kbsa._tables.cells import each, equal_to, number, text_of
from kbsa._tables.columns import InputColumns, given_inputs, input_column, observed_inputs
from kbsa._tables.designs import chain_thinned
from kbsa._tables.files import read_file
from kbsa._tables.joining import combined
from kbsa._tables.outputs import Outputs, column_of, output_column, read_outputs, stems
from kbsa._tables.sheet import MOST_CELLS, MOST_ROWS, Sheet, Wanted, of_frame, refuse_size
from kbsa._tables.suspects import declared, steps, without_summaries
from kbsa._tables.table import Table

Laws = Mapping[str, object]
"""The inputs that the user names, with their distributions, or None where the rows show them."""
Where = Mapping[str, Sequence[object]]


def read(
    runs: Any,
    outputs: Any = None,
    inputs: Any = None,
    weighed: Sequence[str] = (),
    theta: Any = None,
    missing: Any = None,
    where: Any = None,
) -> Table:
    """The runs in data frames, files or a store. `weighed` are the outputs of the weight."""
    chosen = None if outputs is None else names_in(outputs, "`outputs`")
    t = None if theta is None else len(Theta.parse(theta))
    missing, where = _missing(missing), _where(where)
    laws = None if inputs is None else _laws(inputs)
    if isinstance(runs, str | os.PathLike) and Path(runs).expanduser().is_dir():
        return _of_store(Path(runs).expanduser(), chosen, laws, weighed, t, missing, where)

    named = [stem for name in (*(chosen or ()), *weighed) for stem in stems(name)]
    wanted = Wanted(frozenset([*named, *(laws or ()), *where]), laws is None, bool(where))
    sheet = combined(_sheets(runs, wanted), wanted, named)
    if chosen is None:
        raise ValueError(
            f"Name the output in `outputs`. The columns are {list(sheet.header[:30])}."
        )
    analysed = [column_of(name, sheet) for name in chosen]
    of_weight = [column_of(name, sheet) for name in weighed]
    sheet.refuse_absent(analysed, "`outputs`")
    sheet.refuse_absent(of_weight, "the weight")
    if both := [name for name in laws or () if name in analysed and t is None]:
        raise ValueError(f"The column {both[0]!r} stands in both `inputs` and `outputs`.")
    sheet = sheet.rows(_selected(sheet, where)).without_empty_rows(wanted)
    if len(sheet) > MOST_ROWS:
        refuse_size(f"The table has {len(sheet):,} rows")

    taken = list(dict.fromkeys([*analysed, *of_weight]))
    names = _input_names(sheet, laws, taken, where)
    try:
        of_outputs = {name: output_column(sheet, name, missing) for name in taken}
        of_inputs = {name: input_column(sheet, name, (laws or {}).get(name)) for name in names}
    except ValueError as error:
        source = runs if isinstance(runs, str | os.PathLike) else "the runs"
        raise ValueError(f"Cannot read {source}: {error}") from None
    found = read_outputs(of_outputs, chosen, of_weight, t, missing)
    if t is None:
        found.layout.check(chosen, "`outputs`")
    found.layout.check(weighed, "the weight")
    columns = _inputs(sheet, laws, of_inputs, found)
    table = _table(columns, found, of_outputs[taken[0]].index)

    in_use = {*taken, *table.names}
    unused = {name: column for name, column in sheet.columns.items() if name not in in_use}
    warnings = (*sheet.warnings, *table.warnings, *steps(table.x, found.analysed, unused))
    times = [
        repr(name)
        for name, column in (of_outputs | of_inputs).items()
        if column.dtype.kind in "mM" and name in in_use and name not in table.levels
    ]
    units = f" Times are in seconds: {', '.join(times)}." if times else ""
    return replace(table, warnings=warnings, description=table.description + units)


def independent_rows(table: Table) -> Table:
    """The table, thinned if its rows are a chain."""
    # With distributions, the rows may come in chosen batches, which are somewhat alike too.
    kept = chain_thinned(table.x, table.y, least=0.1 if table.observed else 0.6)
    if len(kept) == len(table.y):
        return table
    warning = (
        f"Neighbouring rows resemble each other, as in a Markov chain. The {len(table.y):,} rows "
        f"are worth about {len(kept):,} independent ones, so that many were used, evenly spaced."
    )
    x, y, places = table.x[kept], table.y[kept], table.places[kept]
    return replace(table, x=x, y=y, places=places, warnings=(*table.warnings, warning))


def without_runs(inputs: object) -> Table:
    """A table of no rows and no outputs, for a first design."""
    laws = _laws(inputs)
    if _names_alone(laws):
        raise ValueError("`inputs` holds names alone. Give each input's law in a dict.")
    nothing = Outputs(np.empty(0), Layout((), (), None), None, 0.0)
    return _table(given_inputs(laws, {}, nothing.y), nothing, pd.RangeIndex(0))


def _laws(inputs: object) -> Laws:
    if not isinstance(inputs, Iterable):
        raise TypeError(f"`inputs` must be a dict of laws or a list of columns, not {inputs!r}.")
    names, laws = unlabel(inputs)
    laws = [laws] if isinstance(laws, str) else list(laws)
    if names is None and all(isinstance(one, str) for one in laws):
        return dict.fromkeys(names_in(laws, "`inputs`"))
    return dict(zip(names or numbered("x", len(laws)), laws, strict=True))


def _names_alone(laws: Laws) -> bool:
    return all(law is None for law in laws.values())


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


def _sheets(runs: object, wanted: Wanted) -> list[tuple[str, Sheet]]:
    """Each table with a name for messages, and without the rows that are no runs."""
    sources = runs if isinstance(runs, list | tuple) else [runs]
    if not sources:
        raise ValueError("`runs` is an empty list. Give at least one file or data frame.")
    sheets, cells = [], 0
    for k, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame):
            name, sheet = f"table {k}", of_frame(source, wanted)
        elif isinstance(source, str | os.PathLike):
            name, sheet = str(source), read_file(source, wanted)
            cells += len(sheet) * len(sheet.columns)
        else:
            raise TypeError(
                "`runs` must be a data frame, the path of a file or a store, or a list of frames "
                f"and files, not a {type(source).__name__}. pandas.DataFrame(...) makes one from "
                "arrays or a dict."
            )
        if cells > MOST_CELLS:
            refuse_size(f"The first {k} files have {cells:,} cells")
        sheets.append((name, without_summaries(sheet, sheet.used(wanted))))
    return sheets


def _selected(sheet: Sheet, where: Where) -> np.ndarray:
    """The rows that have one of the values in each column of `where`."""
    sheet.refuse_absent(list(where), "`where`")
    kept = np.ones(len(sheet), dtype=bool)
    for name, values in where.items():
        if name in sheet.faults:
            raise ValueError(f"Cannot choose rows by {name!r}: {sheet.faults[name]}")
        column, left = sheet.columns[name], kept
        kept = left & np.any([equal_to(column, value) for value in values], axis=0)
        if not kept.any():
            known = each(column[left], text_of).unique().tolist()
            shown = known if len(known) <= 10 else [*known[:5], "...", *known[-5:]]
            asked = " or ".join(map(repr, values)) or "a value"
            raise ValueError(
                f"No row has {asked} under {name!r}, as `where` asks. "
                f"The values there are {', '.join(shown)}."
            )
    return kept


def _input_names(
    sheet: Sheet, laws: Laws | None, outputs: Sequence[str], where: Where
) -> list[str]:
    """The columns to read as inputs."""
    if laws is None:
        others = {*outputs, *where, *sheet.aside}
        return [name for name in sheet.columns if name not in others]
    if _names_alone(laws):
        names = [name for name in laws if len(where.get(name, ())) != 1]
    else:
        names = [
            name for name, law in laws.items() if name in sheet.columns or not np.isscalar(law)
        ]
    sheet.refuse_absent(names, "`inputs`")
    return names


def _inputs(
    sheet: Sheet, laws: Laws | None, columns: Mapping[str, pd.Series], outputs: Outputs
) -> InputColumns:
    first = outputs.analysed[:, 0]
    if laws is None or _names_alone(laws):
        return observed_inputs(sheet, columns, first, listed=laws is not None)
    return given_inputs(laws, columns, first)


def _of_store(
    folder: Path,
    chosen: tuple[str, ...] | None,
    laws: Laws | None,
    weighed: Sequence[str],
    t: int | None,
    missing: Sequence[float | str],
    where: Where,
) -> Table:
    stored = read_store(folder, t, MOST_ROWS)
    stored.layout.check(chosen or (), "`outputs`")
    stored.layout.check(weighed, "the weight")
    sheet = of_frame(pd.DataFrame(stored.x, columns=list(stored.names)), Wanted())
    kept = _selected(sheet, where)
    sheet = sheet.rows(kept)
    y = declared(stored.y[kept], [number(text_of(code)) for code in missing])
    found = Outputs(y, stored.layout, chosen, stored.precision)
    names = _input_names(sheet, laws, (), where)
    of_inputs = {name: input_column(sheet, name, (laws or {}).get(name)) for name in names}
    columns = _inputs(sheet, laws, of_inputs, found)
    if columns.observed:
        stored.refuse_chosen_runs()
    return _table(columns, found, sheet.places)


def _table(columns: InputColumns, outputs: Outputs, places: pd.Index) -> Table:
    values = list(columns.values.values())
    return Table(
        names=tuple(columns.laws),
        x=np.column_stack(values) if values else np.empty((0, len(columns.laws))),
        laws=columns.laws,
        levels=columns.levels,
        observed=columns.observed,
        y=outputs.y,
        layout=outputs.layout,
        chosen=None if outputs.chosen is None else outputs.layout.expand(outputs.chosen),
        precision=outputs.precision,
        warnings=(*columns.warnings, *outputs.warnings),
        description=columns.described(Inputs.parse(columns.laws)),
        places=places,
    )
