"""An explanation's sentences, figure and files."""

import json
import re
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from stories import result_of, story

import kbsa

NAMES = ("<b>idle", r"$\nonsense$", "_rain {0}")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def said(shown):
    return " ".join(repr(shown).split())


def test_the_sentences_answer_each_question():
    assert said(story()) == (
        "The behaviour has a probability of 0.25 (95% interval 0.24 to 0.26). "
        "Overall, rain leads (total index 0.750 ± 0.010), and soil comes next (0.250 ± 0.010). "
        "For whether the behaviour occurs, rain leads (total index 1.000 ± 0.010). "
        "Within the behaviour, soil leads (total index 0.842 ± 0.010), and rain comes next "
        "(0.158 ± 0.010). idle can be fixed, with a total index below 0.05 for all three "
        "questions. This rests on 300 runs. The indices are those of the quadratic kernel, and "
        "each ± is a 95% interval."
    )


@pytest.mark.parametrize(
    ("total", "half_width", "words"),
    [
        (0.0, 0.1, "No input can safely be fixed"),
        (0.5, 0.01, "No input can safely be fixed"),
        (np.nan, 0.01, "Without total indices"),
    ],
)
def test_an_input_is_fixed_only_if_every_question_allows_it(total, half_width, words):
    first_order = {"idle": 0.0, "soil": 0.0, "rain": 0.5}
    totals = dict.fromkeys(first_order, total)
    whether = result_of(first_order, totals, total_half_width=half_width)
    assert words in said(replace(story(), whether=whether))


def test_small_indices_that_add_up_are_not_all_fixed():
    names = [*"abcdefghij", "soil", "rain"]
    assert "Every input but soil and rain can be fixed" in said(story(names))
    shares = dict.fromkeys(names, 0.02) | {"soil": 0.4, "rain": 0.4}
    assert ". a and b can be fixed" in said(
        replace(story(names), overall=result_of(shares, shares))
    )


def test_doubts_are_passed_on():
    told = story()
    overall = replace(told.overall, notes=["Shared.", "A detail."])
    whether = replace(told.whether, notes=["Shared.", "Too few runs."], converged=False)
    within = replace(told.within, notes=["Shared."])
    assert said(replace(told, overall=overall, whether=whether, within=within)).endswith(
        "Some intervals of `whether` are too wide: see below. Shared. Too few runs. A detail."
    )


def test_the_figure_draws_the_numbers_where_they_belong():
    figure = story().plot()
    rankings, grid = figure.axes[:3], np.reshape(figure.axes[3:], (4, 2))
    assert [text.get_text() for text in rankings[0].get_yticklabels()] == ["rain", "soil", "idle"]
    assert [bar.get_width() for bar in rankings[2].patches[3:]] == [3 / 19, 16 / 19, 0]
    assert [axes.get_xlabel() for axes in grid[-1]] == ["rain", "soil"]
    x, effect = grid[2, 0].lines[1].get_data()
    np.testing.assert_allclose(effect, 3 * (np.asarray(x) - 7 / 8))
    assert list(grid[0, 1].lines[1].get_ydata()) == [0.5, -0.5]
    assert [text.get_text() for text in grid[3, 1].get_xticklabels()] == ["clay", "sand"]
    initial, target = (patch.get_data().values for patch in grid[3, 0].patches)
    assert (list(initial), list(target)) == (8 * [1], 6 * [0] + [4, 4])


def test_the_figure_takes_chosen_inputs_and_one_of_several_outputs():
    told = story()
    own = told.effects[told.effects.question != "whether"]
    effects = pd.concat(
        [
            own.assign(output="level"),
            own.assign(output="cost", value=10 * own.value),
            told.effects[told.effects.question == "whether"].assign(output="weight"),
        ]
    )
    each = {"level": told.overall, "cost": told.within}
    both = replace(told.overall, settings={"outputs": list(each)}, _by_output=each)
    told = replace(told, overall=both, within=both, effects=effects)
    for output, step in (None, 0.5), ("cost", 5):
        overall = told.plot(inputs="soil", output=output).axes[3]
        assert list(overall.lines[1].get_ydata()) == [step, -step]
        assert overall.get_ylabel() == f"effect on\n{output or 'level'}"
    with pytest.raises(ValueError, match=r"no effects of \['snow'\]"):
        told.plot(inputs=["snow"])


def test_the_page_needs_no_network_and_keeps_names_as_text(tmp_path):
    told = story(NAMES, ("<script>", "$x^$"))
    told.to_html(tmp_path / "story.html")
    page = (tmp_path / "story.html").read_text("utf-8")
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"]
    assert page.count("<table") == 3
    assert "&lt;b&gt;idle" in page and "<b>" not in page and "<script" not in page
    assert "data:image/png" in told._repr_html_()
    assert not plt.get_fignums()


@pytest.mark.parametrize("labels", [("nan", "1.5"), (2, 3.5), (True, False)])
def test_save_and_load_lose_nothing(tmp_path, labels):
    told = story(NAMES, labels)
    told.save(tmp_path / "story.json")
    json.loads((tmp_path / "story.json").read_bytes(), parse_constant=pytest.fail)
    loaded = kbsa.load(tmp_path / "story.json")
    pd.testing.assert_frame_equal(loaded.effects, told.effects, check_exact=True)
    pd.testing.assert_frame_equal(loaded.laws, told.laws, check_exact=True)
    assert (repr(loaded), loaded.probability) == (repr(told), told.probability)


def test_format_1_is_read_and_a_later_one_refused(tmp_path):
    sample = Path(__file__).parents[1] / "formats" / "explanation-1.json"
    assert kbsa.load(sample).within.total.loc["soil", "quadratic"] == 16 / 19
    for version in 1, 3:  # Of the explanation, and of the results in it.
        later = sample.read_text().replace(f'"version": {version}', '"version": 99')
        (tmp_path / "later.json").write_text(later)
        with pytest.raises(ValueError, match="Upgrade kbsa"):
            kbsa.load(tmp_path / "later.json")
