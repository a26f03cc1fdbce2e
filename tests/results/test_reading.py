"""A result begins with its answer, and shows the leading inputs first."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from stories import result_of

import kbsa
from kbsa import Screening
from kbsa._results.frames import Probability

FIRST = {"a": 0.1, "b": 0.2, "c": 0.5}
TOTAL = {"a": 0.1, "b": 0.6, "c": 0.55}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def answer(shown):
    return " ".join(repr(shown).partition("\n\n")[0].split())


@pytest.mark.parametrize(
    ("total", "half_width", "words"),
    [
        (
            TOTAL,
            0.01,
            "b ranks first (total index 0.600 ± 0.010), and c ranks second (0.550 ± 0.010).",
        ),
        (TOTAL, 0.03, "b and c cannot be told apart for first rank"),
        (TOTAL, 0.3, "c ranks first (first-order index 0.500 ± 0.010)"),
        (dict.fromkeys(TOTAL, np.nan), 0.01, "c ranks first (first-order index 0.500 ± 0.010)"),
    ],
)
def test_the_answer_claims_what_the_intervals_show(total, half_width, words):
    found = result_of(FIRST, total, total_half_width=half_width)
    assert answer(found).startswith(f"By the quadratic kernel, {words}")


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.permutations(range(6)))
def test_the_printout_is_sorted_and_the_tables_are_not(ranks):
    shares = {f"in{k}": rank / 15 for k, rank in enumerate(ranks)}
    found = result_of(shares, shares)
    for shown in found, found.by_output:
        table = repr(shown).split("\n\n")[1]
        assert sorted(shares, key=table.index) == sorted(shares, key=shares.get, reverse=True)
    assert list(found.total.index) == list(shares)


@pytest.mark.parametrize(
    ("probability", "words"),
    [
        (
            Probability(0.001234, 0.0009, 0.0016),
            "of 0.0012 (95% confidence interval 0.0009 to 0.0016).",
        ),
        (
            Probability(0.9991, 0.9987, 0.9994),
            "of 0.9991 (95% confidence interval 0.9987 to 0.9994).",
        ),
        (Probability(0.25, 0.25, 0.25), "probability of 0.25."),
        (Probability(2.5, 2.4, 2.6, yes_no=False), "The mean weight is 2.5 (95%"),
    ],
)
def test_the_probability_has_the_digits_that_it_needs(probability, words):
    assert words in answer(result_of(FIRST, TOTAL, probability=probability))


def test_sobol_is_named_on_the_right_scale():
    found = result_of(FIRST, TOTAL)
    assert "quadratic values are Sobol' indices" in " ".join(repr(found).split())
    assert "the squares of Sobol' indices" in " ".join(repr(found.squared()).split())


def test_a_screening_begins_with_its_verdict():
    frame = (
        result_of(FIRST, {"a": 0.0, "b": 0.05, "c": 0.4}).to_frame().query("kind == 'upper_bound'")
    )
    fields = {"model_calls": 9, "converged": True, "confidence": 0.95, "settings": {}}
    found = Screening(frame, mu_star=frame.set_index("input").value, **fields)
    assert answer(found) == (
        "Active at the threshold 0.1: c. Negligible: 1 of the 3 inputs. Undecided: 1."
    )


def test_upper_bounds_do_not_stretch_the_axis():
    axes = result_of(FIRST, TOTAL).plot().axes[0]
    assert 0.61 < axes.get_xlim()[1] < 0.7
    [arrows] = [line for line in axes.lines if line.get_marker() == ">"]
    assert list(arrows.get_xdata()) == 2 * [axes.get_xlim()[1]]


def fit_plot(inside, **more):
    held_out = {"y": {"observed": [1, 2, 4, 5], "predicted": [1, 3.5, 4, 5]}}
    fit = {"runs": 4, "predictivity": 0.9, "inside": inside, "held_out": held_out, **more}
    figure = replace(result_of(FIRST, TOTAL), fit=fit).plot_fit()
    lines = figure.axes[0].lines
    borders = [line.get_xdata()[0] for line in lines if line.get_linestyle() == "--"][1::2]
    wrong = [x for line in lines if line.get_marker() == "s" for x in line.get_xdata()]
    return borders, wrong, figure.get_suptitle()


def test_the_fit_shows_the_border_and_the_runs_on_its_wrong_side():
    above = [False, False, True, True]
    borders, wrong, title = fit_plot(above, predicted_inside=[False, False, False, True])
    assert (borders, wrong) == ([3], [4])
    assert "10% of the variance unexplained" in title and "1 of these 4 runs" in title
    assert fit_plot(above)[:2] == ([3], [2])  # An older result, without `predicted_inside`.
    assert fit_plot([False, True, True, False])[0] == [1.5, 4.5]
    assert fit_plot([True, False, True, False])[:2] == ([], [])


def test_the_fit_says_how_many_runs_it_does_not_show():
    held_out = {"y": {"observed": [-90, 1, 4, 5], "predicted": [-90, 1, 4, 5]}}
    fit = {
        "runs": 900,
        "predictivity": 1,
        "inside": [False, False, True, True],
        "held_out": held_out,
    }
    figure = replace(result_of(FIRST, TOTAL), fit=fit).plot_fit()
    assert "2 runs lie outside the axes" in figure.axes[0].get_xlabel()
    assert "4 of them are drawn" in figure.get_suptitle()


def test_the_l2_index_is_labelled_as_sobols():
    found = result_of(FIRST, TOTAL)
    assert found.plot().get_supxlabel().startswith("Sobol' index, with its 95% confidence")
    assert found.squared().plot().get_supxlabel().startswith("squared Sobol' index")


@pytest.mark.parametrize(
    ("theta", "labels", "axis", "last"),
    [
        (pd.to_timedelta([0, 6, 12], unit="h"), None, "time (hours)", 12),
        (pd.to_timedelta([0, 6, 12], unit="D").as_unit("s"), {"theta": "lead"}, "lead (days)", 12),
        (pd.Series([0, 1, 2], name="depth (m)"), None, "depth (m)", 2),
        ([0, 1, 2], None, "θ", 2),
    ],
)
def test_theta_has_a_name_and_readable_units(tmp_path, theta, labels, axis, last):
    def model(x):
        return x[:, :1] + x[:, 1:] * [0, 1, 2]

    found = kbsa.analyze(model, 2 * [stats.norm()], theta=theta, kernels="l2", tol=0.2, rng=0)
    found.save(tmp_path / "curve.json")
    axes = kbsa.load(tmp_path / "curve.json").plot_along_theta(labels=labels).axes[0]
    assert (axes.get_xlabel(), axes.lines[0].get_xdata()[-1]) == (axis, pytest.approx(last))
    assert "Sobol' index" in axes.get_ylabel()
    assert "Sobol" not in found.plot().get_supxlabel()  # Its integral over theta is none.
