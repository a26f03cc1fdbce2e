"""A result's tables, scales, displays and files."""

import csv
import io
import json
import os
import pickle
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kbsa import load
from kbsa._results import frames as _frames
from kbsa._results import latex as _latex
from kbsa._results import plot as _plot
from kbsa._results.frames import COLUMNS, Probability
from kbsa._results.result import KINDS, Result, Screening

NAMES = ["z débit", "_a_b", "50% & $5 or $6", r"\input{x}^~#", "[1]", "*", "<b>|--", "=1+1", "NA"]
FIXTURES = Path(__file__).parents[1] / "formats"
needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


def table(names, kinds=KINDS):
    rows = list(product(names, ["quadratic", "l1"], kinds))
    frame = pd.DataFrame(rows, columns=COLUMNS[:3])
    value = np.arange(1, len(rows) + 1) / (len(rows) + 1)
    return frame.assign(value=value, std_error=0.005, low=value - 0.01, high=value + 0.02)


def result(names=("b", "a"), **changes):
    along = pd.concat([table(names).assign(theta=t) for t in (0.0, 0.5, 2.0)], ignore_index=True)
    fields = {"model_calls": 12345, "converged": True, "confidence": 0.9, "along_theta": along}
    return Result(table(names), settings={"seed": 2**60 + 1}, **fields | changes)


def screening(names=("c", "b", "a"), **settings):
    mu_star = pd.Series(np.arange(len(names)) / 3, pd.Index(names, name="input"), name="mu_star")
    fields = {"model_calls": 40, "converged": True, "confidence": 0.95, "settings": settings}
    return Screening(table(names, ["upper_bound"]), mu_star=mu_star, **fields)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_tables_keep_the_users_order():
    total = result().total
    assert (list(total.index), list(total.columns)) == (["b", "a"], ["quadratic", "l1"])
    assert total.to_numpy() == pytest.approx(np.array([[2, 5], [8, 11]]) / 13)
    assert result().first_order.loc["a", "l1"] == 10 / 13
    assert result().upper_bound.loc["a", "l1"] == 12 / 13
    assert list(result().to_frame()) == COLUMNS


def test_editing_a_table_leaves_the_result_alone():
    kept = result()
    frame, total = kept.to_frame(), kept.total
    frame.loc[:, "value"] = total.loc[:, :] = 0.0
    assert kept.total.equals(result().total)


def test_squared_scale():
    root, squared = result(), result().squared()
    for column in ("value", "low", "high"):
        assert squared.to_frame()[column].equals(root.to_frame()[column] ** 2)
        assert squared.along_theta[column].equals(root.along_theta[column] ** 2)
    draws = np.random.default_rng(0).normal(1 / 13, 0.005, 100_000)
    assert squared.to_frame()["std_error"][0] == pytest.approx(np.std(draws**2), rel=0.01)
    assert squared.squared().total.equals(squared.total)
    assert "squared scale" in repr(squared)
    assert "square roots" not in repr(squared)


@pytest.mark.parametrize("show", [repr, Result._repr_html_, Result.to_latex])
def test_every_display_gives_scale_intervals_and_warnings(show):
    text = show(result(converged=False, notes=["The tails are heavy."]))
    for part in ("square roots", "12,345", "tails are heavy", "0.067, 0.097"):
        assert part in text
    assert "Not converged" not in text


def test_an_older_result_says_that_it_did_not_converge(tmp_path):
    saved = json.loads((FIXTURES / "result-1.json").read_text()) | {"converged": False}
    (tmp_path / "r.json").write_text(json.dumps(saved))
    assert "Not converged" in repr(load(tmp_path / "r.json"))


def test_format_3_has_the_probability():
    assert load(FIXTURES / "result-3.json").probability == Probability(0.125, 0.11, 0.14)
    assert load(FIXTURES / "result-2.json").probability is None


def test_format_4_has_the_independent_totals():
    assert load(FIXTURES / "result-4.json").independent_total.loc["idle", "quadratic"] == 0.7
    assert (
        load(FIXTURES / "explanation-2.json").within.independent_total.loc["idle", "quadratic"]
        == 0.7
    )
    assert load(FIXTURES / "result-3.json").independent_total.isna().all(axis=None)
    assert "Without independent totals" in repr(load(FIXTURES / "explanation-1.json"))


def test_names_stay_text_in_the_terminal_and_in_html():
    shown = result(NAMES, notes=["<script>"])
    assert all(name in repr(shown) for name in NAMES)
    page = shown._repr_html_()
    assert "&lt;b&gt;|--" in page
    assert "<b>" not in page
    assert "<script>" not in page


def test_verdict_needs_the_whole_interval_on_one_side():
    verdict = screening().verdict(3 / 7)  # The bounds are 1/7 to 6/7.
    assert list(verdict["quadratic"]) == ["negligible", "undecided", "active"]
    assert screening(threshold=3 / 7).verdict().equals(verdict)
    assert screening(threshold=3 / 7).squared().verdict().equals(verdict)
    assert (screening().verdict() == "active").all(axis=None)
    assert "undecided" in repr(screening(threshold=3 / 7))
    with pytest.raises(ValueError, match="positive"):
        screening().verdict(np.nan)


def test_what_a_result_lacks_is_explained():
    with pytest.raises(AttributeError, match=r"kbsa\.analyze gives every kind"):
        _ = screening().total
    with pytest.raises(ValueError, match="give `theta`"):
        screening().plot_along_theta()


def test_plot_draws_values_and_intervals_where_they_belong():
    axes = result().plot().axes[1]
    assert axes.get_title() == "l1 kernel"
    total, intervals = axes.lines[1], np.array(axes.collections[1].get_segments())
    assert list(total.get_xdata()) == [11 / 13, 5 / 13]
    assert list(total.get_ydata()) == [0, 1]
    assert intervals[1, :, 0] == pytest.approx([5 / 13 - 0.01, 5 / 13 + 0.02])
    assert len({line.get_marker() for line in axes.lines[:3]}) == 3


def test_plots_draw_names_as_typed():
    names = [*NAMES, r"$\nonsense$"]
    figure, along = result(names).plot(), result(names).plot_along_theta(top=10)
    along.text(0, 0, _plot.escape(names[-1]))
    figure.draw_without_rendering()
    along.draw_without_rendering()
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == names[::-1]
    assert [label.get_text() for label in along.legends[0].get_texts()] == names[::-1]
    assert list(along.axes[0].lines[-1].get_ydata()) == [2 / 61] * 3


def test_plot_of_many_inputs_accounts_for_those_left_out():
    figure = screening([f"x{j}" for j in range(200)]).plot()
    assert figure.axes[0].get_yticklabels()[0].get_text() == "x199"
    assert "30 largest of 200. No other interval goes above 0.868" in figure.get_supxlabel()


def test_matplotlib_is_not_imported_until_a_plot():
    code = "import sys, kbsa._results.result; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def compile_latex(folder, body, preamble=""):
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}{preamble}\begin{{document}}"
    (folder / "t.tex").write_text(f"{source}\n{body}\n\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "t.tex"]
    status = subprocess.run(command, cwd=folder, capture_output=True).returncode
    log = (folder / "t.log").read_text(errors="replace")
    assert status == 0, log[-1500:]
    return log


@needs_tex
def test_latex_compiles_for_any_character_and_length(tmp_path):
    codes = [*range(0x500), *range(0x1D00, 0x2300), 0x6C34, 0xFB01, 0xFF04, 0x1F600]
    every = "\n\n".join(_latex.escape(f"{chr(code)}a") for code in codes)
    long = screening([f"x_{j}" for j in range(200)]).to_latex()
    log = compile_latex(tmp_path, "\n".join([result(NAMES).to_latex(), long, every]))
    assert "Overfull" not in log
    assert "Missing character" not in log


@needs_tex
@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not installed")
def test_latex_prints_names_as_typed(tmp_path):
    fonts = r"\usepackage[T1]{fontenc}\usepackage{lmodern}\pdfpagewidth=40cm"
    compile_latex(tmp_path, result(NAMES).to_latex(), fonts)
    text = subprocess.check_output(["pdftotext", "-layout", tmp_path / "t.pdf", "-"]).decode()
    assert [name for name in NAMES if name not in text] == []


def test_latex_spells_mathematics_and_marks_what_it_cannot_print():
    assert _latex.escape("α₁≤水") == (
        r"\ensuremath{\alpha}\textsubscript{1}\ensuremath{\leq}{[U+6C34]}"
    )


def test_csv_has_every_digit_and_no_formula(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", " =a", "\ta", "＝a", 'é,"b"\n=c', "a-b"]
    result(names).to_csv(tmp_path / "r.csv")
    back = pd.read_csv(tmp_path / "r.csv", converters=dict.fromkeys(COLUMNS[3:], float))
    assert list(back["input"].unique()) == [f"'{name}" for name in names[:7]] + names[7:]
    assert back[COLUMNS[3:]].equals(result(names).to_frame()[COLUMNS[3:]])
    assert next(csv.reader(io.StringIO(result().to_csv(along_theta=True))))[-1] == "theta"
    assert _frames.safe_cell(-1.5) == -1.5


def assert_same(one, other):
    assert type(one) is type(other)
    for name, value in vars(one).items():
        same = value.equals if isinstance(value, pd.DataFrame | pd.Series) else value.__eq__
        assert same(getattr(other, name)) is True, name


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text(), min_size=1, max_size=3, unique=True), st.floats())
def test_save_and_load_lose_nothing(tmp_path_factory, names, number):
    path = tmp_path_factory.getbasetemp() / "new folder" / "result.json"
    full = result(names, notes=("A note.",), probability=Probability(2.0, 1.0, np.inf, False))
    for saved in (full.squared(), screening(names, threshold=0.2)):
        saved._frame.loc[0, "std_error"] = number
        saved.save(path)
        json.loads(path.read_bytes(), parse_constant=pytest.fail)
        assert_same(saved, load(path))


def test_a_result_pickles():
    assert_same(result(), pickle.loads(pickle.dumps(result())))


def test_format_1_is_still_read():
    old = load(FIXTURES / "result-1.json")
    assert old.total.loc["a", "l1"] == 11 / 13
    assert old.settings == {"seed": 2**60 + 1}
    assert old.versions["kbsa"] == "0.1.0"
    assert list(old.along_theta["theta"].unique()) == [0, 0.5, 2]
    assert load(FIXTURES / "screening-1.json").mu_star["a"] == 2 / 3


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:200], "cut short"),
        (lambda text: "[1]", "not a saved result"),
        (lambda text: text.replace('"version": ', '"version": 9'), "Upgrade kbsa"),
        (lambda text: text.replace('"low"', '"lo"'), "damaged"),
        (lambda text: text.replace('"indices"', '"other"'), "damaged"),
    ],
)
def test_load_refuses_other_files(tmp_path, edit, message):
    (tmp_path / "r.json").write_text(edit((FIXTURES / "result-1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "r.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*r\.json"):
        result().save(tmp_path / "r.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
