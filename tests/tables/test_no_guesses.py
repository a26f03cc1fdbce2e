"""No row is dropped, shifted or paired on a guess, and nothing is lost in silence."""

import datetime
import itertools
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables_of_runs import as_dict

import kbsa
from kbsa._entry.reading import read

RUNS = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["a", "b"])
RUNS["y"] = RUNS.a + 2 * RUNS.b
CLEAN = RUNS.to_dict("list")
GRID = pd.DataFrame(itertools.product(np.arange(4.0), repeat=2), columns=["a", "b"])
GRID["y"] = GRID.a + 2 * GRID.b


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(lines, name="runs.txt"):
    Path(name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return name


def saved(frame, name="runs.csv", **options):
    frame.to_csv(name, **options)
    return name


# Summaries


@pytest.mark.parametrize("label", ["total", "Total", "mean", "max", "sum"])
@pytest.mark.parametrize("rows", [[59], [0], [30], [5, 17, 58, 59], range(0, 60, 2)])
def test_a_label_alone_makes_no_summary(label, rows):
    runs = RUNS.assign(blockage=np.where(RUNS.index.isin(rows), label, "none"))
    for source in runs, saved(runs, index=False):
        assert as_dict(read(source, "y")) == runs.to_dict("list")


def test_a_last_row_that_is_labelled_as_a_total_but_is_none_is_pointed_out():
    table = read(saved(RUNS.rename({59: "Total"})), "y")
    assert as_dict(table) == CLEAN and "Line 61 has the label of a total" in table.warnings[0]


def test_a_mean_among_the_runs_is_pointed_out_and_a_total_of_rounded_cells_is_found():
    table = read(pd.concat([RUNS[:30], RUNS[:30].mean().to_frame("Mean").T, RUNS[30:]]), "y")
    assert len(table.y) == 61 and "Row Mean has the label of a total" in table.warnings[0]
    rounded = pd.concat([RUNS, RUNS.sum().to_frame("Total").T]).round(1)
    assert as_dict(read(saved(rounded), "y")) == RUNS.round(1).to_dict("list")


def test_a_typing_error_in_a_typical_row_is_no_summary():
    first = f"about 0.5,{RUNS.b.mean():.3f},{RUNS.y.mean():.3f}"
    with pytest.raises(ValueError, match=r"line 2 has 'about 0\.5'"):
        read(written(["a,b,y", first, *RUNS.to_csv(index=False).splitlines()[1:]]), "y")


@pytest.mark.parametrize("d", [2, 3, 10])
def test_the_centre_of_a_factorial_design_is_a_run(d):
    x = np.array([*itertools.product([0.125, 0.875], repeat=d), d * [0.5]])
    assert len(read(pd.DataFrame(x).assign(y=x @ np.sqrt(range(1, d + 1))), "y").y) == len(x)


def test_the_totals_of_all_runs_may_stand_above_them():
    table = read(saved(pd.concat([RUNS.sum().to_frame("Total").T, RUNS])), "y")
    assert as_dict(table) == CLEAN and "Line 2 looks like a total" in table.warnings[0]


# Time steps


def stopping_early():
    """A row for each step of 300 runs, of which only those with a < 0.3 reach step 10."""
    rng, rows = np.random.default_rng(0), []
    for run, (a, b) in enumerate(rng.random((300, 2)), 1):
        last = 10 if a < 0.3 else int(rng.integers(3, 10))
        rows += [[run, a, b, step, (a + b / 2) * min(step, 3) / 3] for step in range(last + 1)]
    return pd.DataFrame(rows, columns=["[run number]", "a", "b", "[step]", "y"])


@pytest.mark.parametrize("step", ["[step]", "Zeit"])
@pytest.mark.parametrize("inputs", [None, ["a", "b"]])
def test_where_says_how_many_runs_it_loses(step, inputs):
    runs = stopping_early().rename(columns={"[step]": step})
    lost = 300 - (runs[step] == 10).sum()
    table = read(runs, "y", inputs, where={step: 10})
    assert f"{lost} of 300 runs have no row" in table.warnings[0]
    assert f"`where` kept {300 - lost} of {len(runs):,} rows" in table.description
    assert not read(runs, "y", ["a", "b"], where={step: 3}).warnings


def test_where_on_a_flag_or_a_scenario_loses_no_runs_of_steps():
    runs = RUNS.assign(failed=1 * (RUNS.index % 7 == 0), scenario=30 * ["wet", "dry"])
    assert not read(runs, "y", where={"failed": 0, "scenario": "wet"}).warnings


def test_last_of_takes_each_runs_last_row_however_the_runs_take_turns():
    runs = stopping_early()
    for source in runs, saved(runs.sort_values("[step]", kind="stable"), index=False):
        table = read(source, "y", ["a", "b"], last_of="[run number]")
        assert len(table.y) == 300 and table.y == pytest.approx(table.x @ [1, 0.5])
    assert "[run number]" not in read(runs, "y", last_of="[run number]").names
    found = kbsa.analyze_runs(runs, "y", inputs=["a", "b"], last_of="[run number]", rng=0)
    first = found.to_frame("first_order").query("kernel == 'quadratic'")
    assert ((first.low < [0.8, 0.2]) & (first.high > [0.8, 0.2])).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda runs: runs[::-1], r"'\[step\]' goes back at row"),
        (lambda runs: pd.concat([runs, runs.assign(a=runs.a + 1)]), "'a' changes at row 0"),
        (lambda runs: runs.replace({"[run number]": {2: np.nan}}), "has no run under"),
        (lambda runs: runs.drop(columns="[run number]"), "which `last_of` names"),
    ],
)
def test_last_of_refuses_rows_that_are_not_one_runs_in_order(change, message):
    with pytest.raises(ValueError, match=message):
        read(change(stopping_early()), "y", ["a", "b"], last_of="[run number]")


# Joins


def test_a_pest_sweep_is_joined_on_the_inputs_own_name():
    ids = np.random.default_rng(1).permutation(60)
    made = RUNS[["y"]].assign(run_id=range(60), input_run_id=ids, failed_flag=0)
    outputs = saved(made.sample(frac=1, random_state=0), "out.csv", index=False)
    for key in "run_id", "real_name", "":
        inputs = saved(RUNS[["a", "b"]].set_axis(ids), "in.csv", index_label=key)
        for files in [inputs, outputs], [outputs, inputs]:
            table = read(files, "y", ["a", "b"])
            assert len(table.y) == 60 and table.y == pytest.approx(table.x @ [1, 2])


@pytest.mark.parametrize("other", ["sample", "job"])
def test_two_plausible_pairings_are_refused(other):
    rng = np.random.default_rng(1)
    ids = rng.permutation(60)
    inputs = RUNS[["a", "b"]].assign(run=ids, job=rng.permutation(60))
    outputs = RUNS[["y"]].assign(run=range(60), **{other: ids})
    with pytest.raises(ValueError, match="can be joined on 'run' or on"):
        read([inputs, outputs], "y", ["a", "b"])


def test_outputs_that_were_numbered_afresh_are_not_joined_on_those_numbers():
    shuffled = RUNS.sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="on their row labels or by position"):
        read([shuffled[["a", "b"]], shuffled[["y"]].reset_index(drop=True)], "y")


def test_row_labels_of_several_levels_are_joined_on_all():
    runs = RUNS.set_index([RUNS.index // 6, RUNS.index % 6])
    assert as_dict(read([runs[["a", "b"]], runs[["y"]][::-1]], "y")) == CLEAN


def test_a_counter_of_its_own_does_not_stop_a_join():
    outputs = RUNS[["y"]].assign(run=range(60)).sample(frac=1, random_state=0).assign(n=range(60))
    table = read([RUNS[["a", "b"]].assign(run=range(60)), outputs], "y", ["a", "b"])
    assert as_dict(table) == CLEAN and "joined on 'run'" in table.description


# A cell more than there are names


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"run" "a" "b" "y" "done"', "{k} {a} {b} {y} 2026-01-01 10:00:{k:02}"),
        ('"job" "a" "b" "y" "done"', '"j{k}" {a} {b} {y} 2026-01-01 10:00:{k:02}'),
        ("k a b y done", "{k} {a} {b} {y} 2026-01-01 10:00:{k:02}"),
        ("k a b y steel", "{k} {a} {b} {y} very hard"),
        ("run,a,b,y,cost", "{k},{a},{b},{y},1,500"),
    ],
)
def test_a_split_cell_shifts_no_column(header, row):
    rows = [row.format(k=k, a=a, b=b, y=y) for k, a, b, y in RUNS.itertuples()]
    with pytest.raises(ValueError, match="line 2 has 6 cells, but the header in line 1 has 5"):
        read(written([header, *rows]), "y", ["a", "b"])


def test_a_separator_in_a_name_gets_the_true_counts():
    with pytest.raises(ValueError, match="line 2 has 3 cells, but the header in line 1 has 4"):
        read(written(["a,price, net,y", *GRID.to_csv(index=False).splitlines()[1:]]), "y")


# What the field writes


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_r_escapes_a_quotation_mark_by_a_backslash(separator):
    labels = ['2" steel', 'pipe of 3"']
    cells = [label.replace('"', '\\"') for label in labels]
    rows = [[f'"{k}"', a, b, y, f'"{cells[k % 2]}"'] for k, a, b, y in RUNS.itertuples()]
    lines = [separator.join(map(str, row)) for row in [['"a"', '"b"', '"y"', '"pipe"'], *rows]]
    assert as_dict(read(written(lines), "y")) == CLEAN | {"pipe": 30 * labels}


def test_a_backslash_may_end_a_quoted_cell():
    runs = RUNS.assign(folder=30 * ["C:\\a\\", "C:\\b, c\\"])[["a", "folder", "b", "y"]]
    assert as_dict(read(saved(runs, index=False, quoting=1), "y")) == runs.to_dict("list")


def test_whole_days():
    runs = RUNS.assign(y=pd.to_timedelta(range(-1, 59), unit="D"))
    assert read(saved(runs), "y").y.tolist() == [86_400 * k for k in range(-1, 59)]


def test_cells_that_pandas_merges():
    GRID.set_index(["a", "b"]).to_excel("merged.xlsx")
    assert as_dict(read("merged.xlsx", "y", ["a", "b"])) == GRID.to_dict("list")


def test_hours_past_a_day_are_durations_and_dates_stay_dates():
    book, days = openpyxl.Workbook(), [0.25, 1, 1.5, 59.5, 60.25, 61, 400]
    book.active.append(["a", "when", "y"])
    for k, y in enumerate(days):
        book.active.append([k**2, datetime.datetime(2026, 1, 1 + k % 2), y])
        book.active.cell(k + 2, 3).number_format = "h:mm:ss"
    book.save("hours.xlsx")
    table = read("hours.xlsx", "y")
    assert table.y.tolist() == [86_400 * y for y in days]
    assert sorted(table.levels["when"]) == ["2026-01-01 00:00:00", "2026-01-02 00:00:00"]


def test_files_without_a_header_take_the_names_in_order():
    for name, part in {"X": RUNS[["a", "b"]], "Y": RUNS.y, "1": RUNS[:20], "2": RUNS[20:]}.items():
        np.savetxt(name, part)
    for files in ["X", "Y"], ["1", "2"], [saved(RUNS[["a", "b"]]), "Y"], ["X", RUNS[["y"]]]:
        table = read(files, "y", ["a", "b"])
        assert as_dict(table) == CLEAN and "has no header" in table.description
    for files, inputs in (["Y", "X"], ["a", "b"]), (["X", "Y"], None), ("1", ["a"]):
        with pytest.raises(ValueError, match=r"line 1 holds values, but no line .* in order"):
            read(files, "y", inputs)


def test_a_file_without_a_header_may_have_a_comment_and_begin_with_a_failed_run():
    rows = RUNS.assign(y=RUNS.y[1:]).to_csv(index=False).splitlines()[1:]
    np.testing.assert_array_equal(read(written(rows), "y", ["a", "b"]).y, [np.nan, *RUNS.y[1:]])
    np.savetxt("commented.txt", RUNS, header="my runs")
    assert as_dict(read("commented.txt", "y", ["a", "b"])) == CLEAN


def test_pandas_numbered_header_is_no_run():
    with pytest.raises(ValueError, match="line 1 counts its columns"):
        read(saved(pd.DataFrame(RUNS.to_numpy()), index=False), "y", ["a", "b"])


def test_aligned_columns_may_have_spaces_in_their_names():
    names = ["gap (mm)", "bias (V)", "Tip force (N)"]
    title = ["% Model:    toy.mph", "% " + "".join(f"{name:<24}" for name in names)]
    rows = ["".join(f"{value:<25}" for value in row) for row in GRID.to_numpy()]
    for inputs in None, names[:2]:
        table = read(written(title + rows), names[2], inputs)
        assert as_dict(table) == GRID.set_axis(names, axis=1).to_dict("list")


def test_runs_as_columns_are_named():
    sheet = {"[run number]": range(1, 17), "a": GRID.a, "[reporter]": 16 * ["y"], "[final]": GRID.y}
    lines = [",".join(f'"{v}"' for v in [name, *values]) for name, values in sheet.items()]
    for source in written(['"BehaviorSpace results"', *lines]), saved(RUNS.T), RUNS.T:
        for inputs in None, ["a"]:
            with pytest.raises(ValueError, match=r"runs seem to be columns.*table output"):
                read(source, "y", inputs)


def test_lines_that_are_quoted_whole_are_named():
    lines = ['"a,""b"",""y"""', *(f'"{a},""{b}"",""{y}"""' for a, b, y in GRID.to_numpy())]
    with pytest.raises(ValueError, match="each line is one quoted cell"):
        read(written(lines), "y")


def test_too_many_inputs_are_refused_before_the_rows_are_read():
    wide = pd.DataFrame(np.random.default_rng(0).random((300, 3000))).rename(columns={0: "y"})
    path = written([*wide.to_csv(index=False).splitlines(), "a line that would be refused"])
    for source in wide, path:
        with pytest.raises(ValueError, match="2,999 inputs; the limit for a table is 64"):
            read(source, "y")


@pytest.mark.parametrize("entry", [kbsa.analyze_runs, kbsa.explain])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.nan, "missing or infinite in every one of the 60"),
        (7.0, "constant"),
        (RUNS.y, "propose"),
    ],
)
def test_a_behaviour_that_no_run_meets_gets_its_true_cause(entry, y, message):
    weight = kbsa.weights.within(low=10) * kbsa.weights.finite()
    with pytest.raises(ValueError, match=message) as caught:
        entry(RUNS.assign(y=y), outputs="y", weight=weight)
    assert "Move its threshold" not in str(caught.value)


# Random tables in random dialects

LABELS = ["clay", "dry sand", "a, b", "c;d", '5" pipe', "é", "total", "max"]


@st.composite
def dialects(draw):
    separator = draw(st.sampled_from([",", ";", "\t", "|", " ", "   "]))
    return {
        "separator": separator,
        "comma": separator != "," and draw(st.booleans()),
        "quote all": draw(st.booleans()),
        "backslash": draw(st.booleans()),
        "row labels": draw(st.sampled_from([None, "pandas", "R"])),
        "title": draw(st.sampled_from([[], ["# made by a model"], ["Results", ""]])),
        "newline": draw(st.sampled_from(["\n", "\r\n"])),
        "encoding": draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])),
    }


def in_dialect(frame, dialect):
    """The cells of each line, the header first."""

    def cell(value, quoted=False):
        text = str(value)
        if isinstance(value, float):
            text = text.replace(".", ",") if dialect["comma"] else text
        if quoted or dialect["quote all"] or (isinstance(value, str) and not text.isalpha()):
            return '"' + text.replace('"', '\\"' if dialect["backslash"] else '""') + '"'
        return text

    by_r = dialect["row labels"] == "R"
    lines = [[cell(name, by_r) for name in frame]]
    lines += [list(map(cell, row)) for row in frame.to_numpy(object).tolist()]
    if dialect["row labels"]:
        for k, line in enumerate(lines[1:]):
            line.insert(0, cell(k + by_r, by_r))
        lines[0] = lines[0] if by_r else ['""', *lines[0]]
    return lines


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 2**16),
    dialect=dialects(),
    listed=st.booleans(),
    damage=st.sampled_from([None, None, "word", "split", "lost", "mark", "unit"]),
)
def test_a_table_comes_back_whole_or_its_damaged_line_is_named(
    tmp_path_factory, seed, dialect, listed, damage
):
    rng = np.random.default_rng(seed)
    n, labels = int(rng.integers(12, 40)), rng.choice(LABELS, 2, replace=False).tolist()
    columns = {
        "a": rng.normal(size=n) * 10.0 ** rng.integers(-8, 8),
        "count": rng.integers(-3, 9, n),
        "soil": rng.permutation(np.resize(labels, n)).tolist(),
        "y": rng.random(n),
    }
    frame = pd.DataFrame(columns)[rng.permutation(list(columns))]
    lines, row = in_dialect(frame, dialect), int(rng.integers(1, n + 1))
    at = list(frame).index(rng.choice(["a", "y"])) + bool(dialect["row labels"])
    if damage == "lost":
        del lines[row][at]
    elif damage:
        forms = {
            "word": "oops",
            "split": "1" + dialect["separator"] + "5",
            "mark": '"1',
            "unit": "5m",
        }
        lines[row][at] = forms[damage]
    text = dialect["newline"].join([*dialect["title"], *map(dialect["separator"].join, lines), ""])
    path = tmp_path_factory.getbasetemp() / "random.txt"
    path.write_bytes(text.encode(dialect["encoding"]))

    inputs = ["a", "count", "soil"] if listed else None
    if damage is None:
        assert as_dict(read(path, "y", inputs)) == frame.to_dict("list")
    else:
        with pytest.raises(ValueError, match=rf"(?i)line {row + 1 + len(dialect['title'])}\b"):
            read(path, "y", inputs)
