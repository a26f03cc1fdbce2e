"""Tables as simulation tools write them: only runs are read as runs, and only values as values."""

import csv
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from tables_of_runs import as_dict

import kbsa
from kbsa._entry.reading import read

RUNS = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["a", "b"])
RUNS["y"] = 1 + RUNS.a + 2 * RUNS.b
CLEAN = RUNS.to_dict("list")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(frame, name="runs.csv", **options):
    frame.to_csv(name, **options)
    return name


def behaviorspace(names, rows):
    title = [["BehaviorSpace results (NetLogo 6.4.0)"], ["fire.nlogo"], ["y"], ["01/01/2026"]]
    world = [["min-pxcor", "max-pxcor", "min-pycor", "max-pycor"], [-16, 16, -16, 16]]
    with Path("table.csv").open("w", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows([*title, *world, names, *rows])
    return "table.csv"


@pytest.mark.parametrize("width", [3, 4, 5, 100])
def test_a_behaviorspace_table_of_any_width(width):
    others = [f"count {k}" for k in range(width - 3)]
    path = behaviorspace([*RUNS, *others], [[*row, *range(width - 3)] for row in RUNS.to_numpy()])
    assert as_dict(read(path, "y", ["a", "b"])) == CLEAN
    with pytest.raises(ValueError, match=r"no column 'z'.* \['a', 'b', 'y'"):
        read(path, "z")


def test_dakota():
    lines = [f"{k:<8} NO_ID {a!r:>22} {b!r:>22} {y!r:>22} " for k, a, b, y in RUNS.itertuples()]
    with Path("dakota.dat").open("w") as file:
        file.write("\n".join(["%eval_id interface    a    b    y ", *lines]))
    assert as_dict(read("dakota.dat", "y", ["a", "b"])) == CLEAN


def test_optuna():
    start = pd.Timestamp("2026-01-01") + pd.to_timedelta(range(60), unit="min")
    trials = RUNS.assign(start=start, duration=pd.to_timedelta(RUNS.y, unit="s"), state="COMPLETE")
    trials.loc[60] = [0.5, 0.5, np.nan, pd.NaT, pd.NaT, "FAIL"]
    for source in trials, saved(trials):
        table = read(source, "y", where={"state": "COMPLETE"})
        assert as_dict(table) == CLEAN and "'duration' looks like a run's name" in table.warnings[1]
        times = read(source, "duration", ["a", "b"])
        np.testing.assert_allclose(times.y, [*RUNS.y, np.nan], atol=1e-6)
        assert "seconds: 'duration'" in times.description


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_times_are_in_seconds_whatever_their_unit(unit):
    spans = pd.Series(pd.to_timedelta([1, 120, None], unit="s")).dt.as_unit(unit)
    for y in spans, spans + pd.Timestamp(0, tz="UTC"), spans.astype(object):
        np.testing.assert_array_equal(read(RUNS[:3].assign(y=y), "y").y, [1, 120, np.nan])
    assert read(RUNS[:2].assign(a=spans), "y", ["a"]).x.ravel().tolist() == [1, 120]


def test_a_frames_unused_columns_may_hold_anything():
    frame = RUNS.assign(p=[[k] for k in range(60)], q=[{}] * 60, r=list(RUNS.to_numpy()), s=1j)
    frame = pd.concat([frame, frame[["p"]]], axis=1)
    assert as_dict(read(pd.concat(2 * [frame]), "y", ["a", "b"]))["y"] == 2 * CLEAN["y"]


@pytest.mark.parametrize(
    "summary",
    [
        {"Total": RUNS.sum()},
        {"Summe": RUNS.sum().round(2)},
        {"Moyenne": RUNS.mean().round(3), "Écart-type": RUNS.std()},
        {"Min": RUNS.min(), "Max": RUNS.max()},
        RUNS.describe().to_dict("index"),
        {"All": RUNS[["y"]].sum()},
        {"": RUNS.sum()},
        {"": RUNS.mean()},
    ],
    ids=lambda summary: "+".join(summary),
)
def test_rows_of_totals_are_no_runs(summary):
    frame = pd.concat([RUNS, pd.DataFrame(summary).T])
    named = frame.reset_index(drop=True).assign(name=[*(f"run {k}" for k in range(60)), *summary])
    for source, first in (saved(frame), "Line 62"), (named, "Row 60"):
        table = read(source, "y", ["a", "b"])
        assert as_dict(table) == CLEAN and f"{first} looks like a total" in table.warnings[0]


def test_totals_under_each_batch_are_no_runs():
    batches = [pd.concat([b, b.sum().to_frame("Total").T]) for b in (RUNS[:30], RUNS[30:])]
    table = read(saved(pd.concat(batches)), "y")
    assert as_dict(table) == CLEAN and "Line 32 looks like a total" in table.warnings[0]


def test_a_last_run_with_a_name_or_at_the_centre_is_a_run():
    assert len(read(saved(RUNS.rename({59: "base"})), "y").y) == 60
    assert len(read(RUNS.assign(pool=30 * ["max", "mean"]), "y").y) == 60
    grid = pd.DataFrame([*itertools.product([-1, 1], repeat=3), (0, 0, 0)], columns=list("abc"))
    assert len(read(grid.eval("y = a + b"), "y").y) == 9
    assert len(read(grid.eval("y = a + b").rename({8: "base"}), "y").y) == 9


@pytest.mark.parametrize("code", ["-1", "-9999", "-1e10", "9.97e36"])
def test_a_code_for_failed_runs_is_pointed_out_and_declared(code):
    failed = RUNS.b < 0.2
    path = saved(RUNS.assign(y=(100 * RUNS.y).mask(failed, float(code))))
    (doubt,) = read(path, "y").warnings
    assert f"in {failed.sum()} of 60 rows" in doubt and f"missing=[{code}]" in doubt
    table = read(path, "y", missing=[float(code)])
    np.testing.assert_array_equal(table.y, (100 * RUNS.y).mask(failed))
    assert not table.warnings


def test_missing_takes_words_and_rounded_codes_and_leaves_inputs_alone():
    y = ["crashed", str(np.float32(9.96921e36)), "-1.0", *RUNS.y[3:]]
    table = read(saved(RUNS.assign(y=y, b=-1)), "y", missing=["crashed", 9.97e36, "-1"])
    np.testing.assert_array_equal(table.y, [*3 * [np.nan], *RUNS.y[3:]])
    assert (table.x[:, 1] == -1).all()


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_outputs_raise_no_doubt(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=300)
    outputs = {
        "clipped": z.clip(0, 1.5),
        "heavy": np.exp(2 * z),
        "count": rng.poisson(np.exp(z)),
        "flag": z > 1,
        "signs": np.sign(z.round()),
    }
    assert not read(pd.DataFrame({"z": z} | outputs), list(outputs)).warnings


def swept(output, levels=21):
    """Each of 25 points at each level t, with the number of its run."""
    points = enumerate(itertools.product(np.linspace(-1, 1, 5), np.linspace(0, 4, 5)))
    rows = [[run, a, b, t] for run, (a, b) in points for t in range(levels)]
    frame = pd.DataFrame(rows, columns=["run", "a", "b", "t"])
    return frame.assign(y=output(frame))


def test_time_steps_are_refused_until_one_is_chosen():
    frame = swept(lambda f: f.a * f.t + f.b).eval("total = y * t")
    stopped_early = frame[frame.t < 8 + frame.run]
    for runs in frame, frame.sample(frac=1, random_state=0), stopped_early:
        with pytest.raises(ValueError, match=r"column 't' tells them apart.* where=\{'t': 20\}"):
            read(runs, "y", ["a", "b"])
    path = behaviorspace(list(frame), frame.to_numpy().tolist())
    for step in 20, "20", [20.0]:
        table = read(path, "y", where={"t": step})
        assert "t" not in table.names and (table.y == frame.y[frame.t == 20]).all()
    with pytest.raises(ValueError, match=r"No row has 21 under 't'.* 0.0, .*, 20.0"):
        read(path, "y", where={"t": 21})


def test_a_column_that_is_called_a_step_needs_no_trend():
    frame = swept(lambda f: f.a * f.t, 2).rename(columns={"t": "[step]"})
    with pytest.raises(ValueError, match=r"where=\{'\[step\]': 1\}"):
        read(frame, "y", ["a", "b"])
    assert not read(frame.assign(y=frame.a), "y", ["a", "b"]).warnings


def test_a_column_with_an_effect_is_named_and_replicates_are_noise():
    rng = np.random.default_rng(0)
    frame = swept(lambda f: f.a + rng.normal(size=len(f)), 6)
    frame = frame.assign(twice=(2 * frame.y).round(), sign=frame.y > 0)
    assert not read(frame, "y", ["a", "b"]).warnings
    assert not read(frame.sort_values("y"), "y", ["a", "b"]).warnings
    scenarios = swept(lambda f: f.a + f.t, 2).replace({"t": {0: "dry", 1: "wet"}})
    assert "where={'t': 'wet'}" in read(scenarios, "y", ["a", "b"]).warnings[0]


def test_inputs_and_outputs_are_joined_on_the_name_of_the_runs():
    runs = RUNS.set_axis(pd.Index([*range(59), "base"], name="real_name"))
    shuffled = runs[["y"]].sample(frac=1, random_state=0)
    inputs = saved(runs[["a", "b"]], "in.csv")
    for outputs in saved(shuffled, "out.csv"), shuffled, shuffled.reset_index():
        assert as_dict(read([inputs, outputs], "y")) == CLEAN
    # A run with no line among the outputs has failed.
    table = read([inputs, saved(shuffled.drop(3), "out.csv")], "y")
    np.testing.assert_array_equal(table.y, RUNS.y.drop(3).reindex(range(60)))
    assert table.place(np.isnan(table.y)) == "Line 5 of in.csv"


def test_other_joins():
    a, b, y = (saved(RUNS[[name]], f"{name}.csv", index=False) for name in RUNS)
    assert as_dict(read([a, b, y], "y")) == CLEAN
    assert as_dict(read([saved(RUNS[["a", "b"]]), RUNS[["y"]][::-1]], "y")) == CLEAN
    assert (
        as_dict(read([RUNS[["a", "b"]], saved(RUNS[["a", "y"]][::-1], index=False)], "y")) == CLEAN
    )
    series = pd.concat([RUNS[["y"]].assign(step=k, y=k * RUNS.y) for k in (0, 1)])
    files = [saved(RUNS[["a", "b"]], "in.csv", index_label="run"), saved(series, index_label="run")]
    assert as_dict(read(files, "y", where={"step": 1})) == CLEAN


def test_labels_that_only_count_the_rows_name_no_runs():
    from_r = RUNS[["y"]].set_axis(range(1, 61))
    assert as_dict(read([RUNS[["a", "b"]], saved(from_r)], "y")) == CLEAN
    with pytest.raises(ValueError, match="60 and 59 rows"):
        read([RUNS[["a", "b"]], RUNS[["y"]].drop(5).reset_index(drop=True)], "y")


def test_inputs_that_both_tables_hold_stay_inputs():
    grid = pd.DataFrame(itertools.product(range(4), repeat=2), columns=["a", "b"])
    runs = grid.eval("y = a * b + a")
    outputs = saved(runs[::-1], index=False)
    assert as_dict(read([grid, outputs], "y")) == runs.to_dict("list")


def test_an_output_of_truth_values_is_a_number():
    table = read(saved(RUNS[:3].assign(y=["TRUE", "NA", "false"])), "y")
    np.testing.assert_array_equal(table.y, [1, np.nan, 0])


def test_batches_are_stacked_and_then_joined():
    batches = [saved(RUNS[:20], "1.csv"), RUNS[20:40][["y", "b", "a"]]]
    batches.append(saved(RUNS[40:], "3.csv.gz", index=False, sep=";"))
    assert as_dict(read(batches, "y")) == CLEAN
    batches[1] = batches[1].assign(note="late")
    assert as_dict(read(batches, "y", ["a", "b"])) == CLEAN
    with pytest.raises(ValueError, match=r"only some have the columns \['note'\]"):
        read(batches, "y")
    parts = [RUNS[["a", "b"]], RUNS[["y"]][30:], RUNS[["y"]][:30]]
    assert as_dict(read(parts, "y")) == CLEAN


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (RUNS[["y"]][1:], "60 and 59 rows, and no column that names the runs"),
        (RUNS[["y"]].assign(id=range(60))[::-1], "by position or on 'run' and 'id', which"),
        (RUNS[["y"]].assign(run=range(100, 160)), "differ under 'run'"),
        (RUNS[["y"]].assign(run=range(60), a=0.5), "line 2 of in.csv and .* differ under 'a'"),
    ],
)
def test_a_join_in_doubt_is_refused(outputs, message):
    inputs = saved(RUNS[["a", "b"]], "in.csv", index_label="run")
    with pytest.raises(ValueError, match=message):
        read([inputs, saved(outputs, index=False)], "y")


ODD = [
    "1",
    "2",
    "01",
    "1.0",
    "3.10",
    "true",
    "TRUE",
    "Na",
    "NA",
    "nan",
    "",
    "# 4",
    "a,b",
    '5"',
    "é",
]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(labels=st.lists(st.sampled_from([*ODD, 7, 2.5]), min_size=2, max_size=4, unique=True))
def test_the_labels_of_a_law_come_back_through_a_file(labels):
    labels = [*labels, "x"] if not any(isinstance(label, str) for label in labels) else labels
    runs = RUNS.assign(a=pd.Series(labels * 30, dtype=object))
    table = read(saved(runs, index=False), "y", {"a": labels, "b": stats.uniform()})
    assert as_dict(table) == runs.to_dict("list")


def test_proposed_points_come_back_through_a_file():
    laws = {"mesh": ["1", "2", "3"], "salt": ["Na", "true"], "on": [True, False], "a": stats.norm()}
    runs = kbsa.propose(laws, 24, rng=0).assign(y=np.arange(24.0) ** 2)
    assert as_dict(read(saved(runs, index=False), "y", laws)) == runs.to_dict("list")
    assert as_dict(read(pd.read_csv("runs.csv"), "y", laws))["mesh"] == runs.mesh.tolist()


REGIMES = RUNS.assign(regime=np.where(RUNS.a > 0.5, "turbid", "clear"))


def test_an_output_of_labels_is_their_indicators():
    runs = REGIMES.assign(regime=REGIMES.regime.drop(0))
    expected = np.c_[RUNS.a <= 0.5, RUNS.a > 0.5].astype(float)
    expected[0] = np.nan
    for source in runs, runs.astype({"regime": "category"}), saved(runs):
        table = read(source, "regime", ["a", "b"])
        assert table.chosen == table.layout.names == ("regime=clear", "regime=turbid")
        np.testing.assert_array_equal(table.y, expected)
    assert read(runs, "regime=turbid", ["a"]).chosen == ("regime=turbid",)
    assert read(runs, "y", weighed=["regime=clear"]).names == ("a", "b")


def test_labels_are_analysed_and_chosen_by_a_weight():
    laws = {"a": stats.uniform(), "b": stats.uniform()}
    runs = kbsa.propose(laws, 200, rng=0).eval("y = a + b / 2")
    path = saved(runs.assign(regime=np.where(runs.a > 0.5, "turbid", "clear")))
    options = {"inputs": laws, "kernels": "l2", "rng": 0}
    turbid = kbsa.analyze_runs(path, "regime", **options).by_output["regime=turbid"]
    assert turbid.first_order["l2"].tolist() == pytest.approx([1, 0], abs=0.05)
    within = kbsa.analyze_runs(
        path, "y", weight=kbsa.weights.labelled("turbid", output="regime"), **options
    )
    assert within.first_order["l2"].tolist() == pytest.approx([0.5, 0.5], abs=0.03)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([f"log {k}" for k in range(60)], {}, "60 different texts in 60 rows"),
        (20 * ["0", "1", "failed"], {}, "line 4 has 'failed' among the numbers.*`missing`"),
        (30 * ["up", "down"], {"outputs": "y=flat"}, "no output 'y=flat'"),
        (RUNS.y, {"where": {"step": 1}}, "no column 'step', which `where` names"),
        (RUNS.y, {"where": "step=1"}, "`where` must be a dict"),
        (RUNS.y, {"missing": {"y": -1}}, "`missing` must list"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(saved(RUNS.assign(y=y)), **{"outputs": "y"} | options)
