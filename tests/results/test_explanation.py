"""An explanation's sentences, figure and files."""

import json
import re
import warnings
from dataclasses import replace
from html import unescape
from itertools import combinations
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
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
        "Sensitivity of level. "
        "The behaviour has a probability of 0.25 (95% confidence interval 0.24 to 0.26). "
        "Overall, rain ranks first (total index 0.750 ± 0.010), and soil ranks second "
        "(0.250 ± 0.010). "
        "For whether the behaviour occurs, rain ranks first (total index 1.000 ± 0.010). "
        "Within the behaviour, soil ranks first (total index 0.842 ± 0.010), and rain ranks second "
        "(0.158 ± 0.010). idle can be fixed at a constant, with a total index below 0.05 for all "
        "three "
        "questions. The analysis uses 300 runs. The indices are those of the quadratic kernel, and "
        "each ± is a 95% confidence interval."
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


def test_each_note_is_said_once_under_its_question():
    told = story()
    overall = replace(told.overall, notes=["Read.", "Shared.", "A detail."])
    whether = replace(told.whether, notes=["Shared.", "Too few runs."], converged=False)
    within = replace(told.within, notes=["Read. Some rows are within.", "Shared."])
    told = replace(told, overall=overall, whether=whether, within=within)
    assert said(told).endswith(
        "Some intervals are too wide: see the notes. Read. Some rows are within. Shared. "
        "Overall: A detail. For whether the behaviour occurs: Too few runs."
    )
    page = told.to_html()
    assert [page.count(note) for note in ("Read.", "Shared.", "Too few runs.")] == [1, 1, 1]


def test_the_figure_has_a_column_for_each_question():
    figure = story().plot()
    rankings, grid = figure.axes[:3], np.reshape(figure.axes[3:], (2, 3))
    assert [text.get_text() for text in rankings[0].get_yticklabels()] == ["rain", "soil", "idle"]
    assert [bar.get_width() for bar in rankings[2].patches[3:]] == [3 / 19, 16 / 19, 0]
    assert [axes.get_xlabel() for axes in grid[:, 1]] == ["rain", "soil"]
    x, effect = grid[0, 2].lines[1].get_data()
    np.testing.assert_allclose(effect, 3 * (np.asarray(x) - 7 / 8))
    assert list(grid[1, 0].lines[1].get_ydata()) == [0.5, -0.5]
    assert [text.get_text() for text in grid[1, 2].get_xticklabels()] == ["clay", "sand"]
    initial, _, target = ([3 * bar.get_height() for bar in axes.patches] for axes in grid[0])
    assert (initial, target) == (8 * [1], 6 * [0] + [1, 1])
    assert figure.subfigs[0].get_supxlabel().startswith("Sobol' index")


def texts_of(figure):
    """The texts that are drawn, each with its box. A tick beyond its axis is not drawn."""
    figure.draw_without_rendering()
    ticks = {one for axes in figure.axes for one in axes.get_xticklabels() + axes.get_yticklabels()}
    numbers = {one for one in ticks if re.fullmatch(r"[−\d.]+", one.get_text())}
    drawn = (one for one in figure.findobj(Text) if one.get_text() and one.get_visible())
    return {text: text.get_window_extent() for text in drawn if text not in numbers}


LONG = [f"saturated hydraulic conductivity of the {k} layer of the catchment (m/s)" for k in "ABC"]


def test_long_names_neither_overlap_nor_leave_their_figure():
    told = story(LONG, ("very heavy clay with stones", "coarse sand and gravel"))
    labels = {"level": "highest water level behind the dike in winter (m above datum)"}
    for figure in told.plot(labels=labels), *told.figures(labels=labels).values():
        boxes = texts_of(figure)
        assert not [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
        page = figure.bbox.padded(1)
        assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes.values())


def test_the_separate_figures_are_legible_on_a_phone():
    figures = story().figures()
    assert len(figures) == 5 and "is 0.84, for soil" in list(figures)[2]
    rain, soil = ([axes.get_ylim() for axes in one.axes] for one in list(figures.values())[3:])
    assert rain == soil
    for figure in figures.values():
        pixels_per_point = (390 - 32) / figure.get_figwidth() / 72
        assert min(text.get_fontsize() for text in texts_of(figure)) * pixels_per_point >= 11


def test_labels_stand_for_the_names_everywhere():
    told = story()
    words = {
        "behaviour": "level above 2",
        "data": "runs.csv, where step is 9",
        "outputs": ["level"],
    }
    told = replace(told, within=replace(told.within, settings=words))
    labels = {"rain": "Rain (mm)", "level": "Level (m)"}
    title = 'Sensitivity of Level (m), for the behaviour "Level (m) above 2"'
    page = unescape(re.sub(r'src="[^"]*"', "", told.to_html(labels=labels)))
    assert f"<h1>{title}</h1>" in page and "from runs.csv, where step is 9" in page
    assert "Rain (mm) ranks first" in page and "rain" not in page and "0 is no effect" in page
    figure = told.plot(inputs=["rain"], labels=labels)
    assert figure.get_suptitle() == title and figure.axes[4].get_xlabel() == "Rain (mm)"
    assert said(told).startswith('Sensitivity of level, for the behaviour "level above 2".')
    for wrong, message in ({"snow": "Snow"}, "text for"), ({"rain": "soil"}, "more than once"):
        with pytest.raises(ValueError, match=message):
            told.plot(labels=wrong)


def test_characters_that_the_usual_font_lacks_get_another_or_a_warning(monkeypatch):
    """matplotlib's own STIX font has a script g, which its DejaVu Sans lacks."""
    stix = str(Path(matplotlib.get_data_path(), "fonts", "ttf", "STIXGeneral.ttf"))
    monkeypatch.setattr("matplotlib.font_manager.findSystemFonts", lambda: [stix])
    with warnings.catch_warnings(action="error"):
        story(("idle", "soil", "\N{SCRIPT SMALL G}")).plot().draw_without_rendering()
    with pytest.warns(RuntimeWarning, match="'水雨'.*apt install fonts-noto-cjk") as caught:
        story(("idle", "soil", "雨水")).to_html()
    assert len({str(warning.message) for warning in caught}) == 1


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
        assert overall.get_title() == f"overall:\neffect on {output or 'level'}"
    with pytest.raises(ValueError, match=r"no effects of \['snow'\]"):
        told.plot(inputs=["snow"])


def test_the_page_needs_no_network_and_keeps_names_as_text(tmp_path):
    told = story(NAMES, ("<script>", "$x^$"))
    told.to_html(tmp_path / "story.html")
    page = (tmp_path / "story.html").read_text("utf-8")
    assert re.findall(r'(?:src|href)="(\w+)', page) == 5 * ["data"]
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
