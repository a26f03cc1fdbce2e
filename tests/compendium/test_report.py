"""From what a notebook publishes to the record and the LaTeX."""

import json
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from stories import story

import kbsa
from kbsa_compendium import Report, _paper, _record, _summary, _tables
from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._record import Record

AWKWARD = r"débit_1 50% $x$ & <b> #2 {\input} ~^ α ≤ 水"


@pytest.fixture(autouse=True)
def keep_the_style():
    with matplotlib.rc_context():
        yield


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    monkeypatch.setenv(_record.FOLDER, str(tmp_path / "case"))
    return tmp_path / "case"


@pytest.fixture
def awkward(folder):
    report = Report()
    figure = Figure()
    report.figure("plot", figure.subplots(1, 2), AWKWARD)
    report.table("short", pd.DataFrame({AWKWARD: [AWKWARD, -1.0]}, ["[a]", "*b"]), AWKWARD)
    report.table("long", pd.DataFrame(np.ones((120, 2))), AWKWARD)
    report.number("small", 7.3e-4, ".1e")
    report.check(AWKWARD, True)
    report.verdict(AWKWARD)
    report.answer(AWKWARD)
    record = Record.load(folder)
    record.title, record.notebook, record.parameters = AWKWARD, "my_case.ipynb", {"a": AWKWARD}
    return {"case": record}


def test_nothing_is_written_outside_the_workflow(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    report = Report()
    for _ in range(2):  # As when a cell is run again.
        report.table("values", pd.DataFrame({"a": [0.12345]}), "Caption.")
    assert "0.123" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


def test_a_table_is_rounded_for_reading_and_exact_in_its_csv(folder):
    frame = pd.DataFrame(
        [[1 / 3, -1e-9, 7], [np.nan, -2.0, 8]],
        pd.MultiIndex.from_tuples([("g", "=x1"), ("g", "x2")], names=["group", "input"]),
        pd.MultiIndex.from_tuples([("l1", "first"), ("l1", "total"), ("l2", "n")]),
    )
    Report().table("values", frame, "Caption.", digits=2)
    (table,) = Record.load(folder).exhibits
    assert table["header"][0] == [["", 1], ["", 1], ["l1", 2], ["l2", 1]]
    assert table["rows"] == [["g", "=x1", "0.33", "0.00", "7"], ["", "x2", "", "-2.00", "8"]]
    assert "g,'=x1,0.3333333333333333,-1e-09,7\n" in (folder / "values.csv").read_text()


def test_a_result_shows_the_longer_side_of_its_interval_rounded_up(folder):
    frame = pd.DataFrame(
        [("b", "l1", "total", 0.5, 0.4979, 0.501), ("a", "l1", "total", 0.0, 0.0, 1e-17)],
        columns=["input", "kernel", "kind", "value", "low", "high"],
    )
    Report().table("indices", SimpleNamespace(to_frame=lambda: frame), "Caption.")
    (table,) = Record.load(folder).exhibits
    assert table["rows"] == [["b", "0.500 ± 0.003"], ["a", "0.000 ± 0.000"]]
    assert "square roots" in table["caption"] and "Sobol'" not in table["caption"]


@pytest.mark.parametrize(
    ("kernels", "said"),
    [
        (["l2"], "Values are Sobol' indices"),
        (["l1", "l2"], "l2 kernel's are Sobol' indices"),
        (["quadratic"], "scalar output, the quadratic kernel's are Sobol' indices"),
    ],
)
def test_a_caption_says_which_values_are_sobol_indices(folder, kernels, said):
    frame = pd.DataFrame({"kernel": kernels})
    frame = frame.assign(input="a", kind="total", value=0.5, low=0.4, high=0.6)
    Report().table("indices", SimpleNamespace(to_frame=lambda: frame), "Caption.")
    assert said in Record.load(folder).exhibits[0]["caption"]


def test_a_caption_does_not_call_a_curve_s_or_squared_values_sobol_indices(folder):
    inputs, options = [stats.uniform()] * 2, {"kernels": "l2", "tol": 0.1, "rng": 0}
    curve = kbsa.analyze(lambda x: x, inputs, theta=[0, 1], **options)
    squared = kbsa.analyze(lambda x: x.sum(axis=1), inputs, **options).squared()
    report = Report()
    report.table("curve", curve, "Caption.")
    report.table("squared", squared, "Caption.")
    of_curve, of_squares = (table["caption"] for table in Record.load(folder).exhibits)
    assert "are the square roots" in of_curve and "Sobol'" not in of_curve
    assert "not their square roots" in of_squares and "Sobol'" not in of_squares


def test_an_explanation_is_published_as_one_figure_and_shown_as_several(folder, monkeypatch):
    shown = []
    monkeypatch.setattr("IPython.display.display", lambda item, **how: shown.append((item, how)))
    explanation = story()
    Report().explanation("story", explanation, "Caption.", inputs=["rain"])
    assert Record.load(folder).exhibits == [
        {"kind": "figure", "name": "story", "caption": "Caption."}
    ]
    assert (folder / "story.png").exists() and (folder / "story.pdf").exists()
    images, how = zip(*shown[:-1], strict=True)  # The last is the caption.
    assert [image.alt for image in images] == list(explanation.figures(inputs=["rain"]))
    assert all(image.width <= 390 for image in images)
    assert all(one["exclude"] == ["text/plain"] for one in how)  # nbval skips the rest.
    assert [one["metadata"] for one in how if one["metadata"]] == [how[-1]["metadata"]]


def test_a_figure_has_its_caption_as_alternative_text(monkeypatch):
    shown = []
    monkeypatch.setattr("IPython.display.display", lambda item, **how: shown.append(how))
    Report().figure("plot", Figure(), "Caption.")
    assert shown[0]["metadata"]["image/png"] == {"alt": "Caption."}


def test_data_keeps_every_digit(folder):
    frame = pd.DataFrame({"name": ["NA", "1"], "value": [0.1 + 0.2, np.nan], "n": [1, 2]})
    Report().data("values", frame)
    kept = pd.DataFrame(Record.load(folder).data["values"])
    pd.testing.assert_frame_equal(kept, frame, check_exact=True)


@pytest.mark.parametrize(
    ("holds", "error"),
    [
        (False, AssertionError),
        (np.array([True, False]), AssertionError),
        (np.array([], dtype=bool), TypeError),
        (0.004, TypeError),
        (np.nan, TypeError),
    ],
)
def test_a_check_passes_only_on_truth(holds, error):
    with pytest.raises(error, match="It is small"):
        Report().check("It is small.", holds)


def test_a_name_is_a_plain_word_used_once(folder):
    report = Report()
    report.number("n", 1)
    with pytest.raises(ValueError, match="already a number named 'n'"):
        report.number("n", 2)
    with pytest.raises(ValueError, match="cannot name a table"):
        report.table("../up", pd.DataFrame({"a": [1]}), "Caption.")


@pytest.mark.parametrize("text", ['{"version": 3}', '{"version": 1, "ans', "[]"])
def test_a_damaged_or_newer_record_is_not_trusted(folder, text):
    (folder / "record.json").write_text(text)
    with pytest.raises(CompendiumError, match="damaged or from another version"):
        Record.load(folder)


@pytest.mark.parametrize("version", range(1, _record.VERSION + 1))
def test_a_record_of_each_version_loads(version):
    record = Record.load(Path(__file__).parent / "formats" / str(version))
    assert repr(record.data) == "{'values': {'name': ['nan', 'b', 'c'], 'x': [0.5, nan, -inf]}}"
    assert (record.parameters, record.answer) == ({"limit": np.inf}, "Yes.")


def test_a_record_is_strict_json_and_loses_nothing(folder):
    values = {"a": [np.nan, -np.inf, "nan"], "b": {1: "x", "1": None}, "c": {"$float": "nan"}}
    Record(parameters=values).save(folder)
    json.loads((folder / "record.json").read_text(), parse_constant=pytest.fail)
    assert repr(Record.load(folder).parameters) == repr(values)


def test_marked_cells_get_an_asterisk_and_a_highlight_and_the_csv_keeps_numbers(folder):
    frame = pd.DataFrame({"a": ["<td>x</td>", "y"], "gap": [0.001, -0.02]}, ["p", "q"])
    marked = frame[["gap"]].abs().iloc[::-1] > 0.005
    Report().table("values", frame, "Caption.", marked=marked)
    (table,) = Record.load(folder).exhibits
    assert table["rows"] == [["p", "<td>x</td>", "0.001"], ["q", "y", "* -0.020"]]
    assert "q,y,-0.02\n" in (folder / "values.csv").read_text()
    _, markup = _tables.mark(_tables.as_text(frame, 3), marked)
    assert re.findall("<mark>(.*?)</mark>", markup) == ["* -0.020"]
    with pytest.raises(ValueError, match="that the table lacks"):
        Report().table("other", frame, "Caption.", marked=marked.T)


def test_a_table_of_prose_shares_the_line_among_its_columns(folder):
    frame = pd.DataFrame({"where": ["Lemma 1"], "finding": [20 * "many words "]})
    Report().table("claims", frame, "Caption.")
    latex = _paper.definitions({"case": Record.load(folder)}, "")
    short, long = map(float, re.findall(r"p\{\\dimexpr([\d.]+)\\linewidth", latex))
    assert short < long and short + long == pytest.approx(1, abs=0.002)


def test_only_cases_that_the_paper_does_not_show_are_further_results(awkward):
    assert r"\label{sec:case}" in _paper.definitions(awkward, r"\result{case}{small}")
    for shown in r"\resulttable{case}{short}", r"\resultshown{case}":
        definitions = _paper.definitions(awkward, shown)
        assert r"\label{sec:case}" not in definitions
        assert r"\withfurtherresults[1]{}" in definitions


@pytest.mark.skipif(not _summary.has_tex(), reason="needs TeX")
@pytest.mark.parametrize(
    ("body", "status", "said"),
    [
        (r"\verdict $\result{case}{small}$ \furtherresults", 0, "Output written"),
        (r"\result{gone}{small}", 0, "Case 'gone' is not in this build"),
        (r"\result{case}{smal}", 1, "Case 'case' publishes no number 'smal'"),
    ],
)
def test_the_latex_compiles_unless_a_name_is_wrong(awkward, tmp_path, body, status, said):
    (tmp_path / "tex").mkdir()
    (tmp_path / "tex/paper.tex").write_text(
        r"\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern,hyperref}"
        rf"{_paper.definitions(awkward, '')}\begin{{document}}{body}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path / "tex", capture_output=True, errors="replace")
    assert done.returncode == status, done.stdout
    assert said in done.stdout


@pytest.mark.skipif(not _summary.has_tex(), reason="needs TeX")
def test_each_table_has_a_tex_file_that_fits_an_article_with_booktabs_alone(awkward, folder):
    report = Report()
    report.table("prose", pd.DataFrame({"where": ["Lemma 1"], "finding": [40 * "words "]}), "A.")
    report.table("wide", pd.DataFrame(np.ones((3, 14)), 3 * ["a long label"]), "B.")
    names = sorted(path.stem for path in folder.glob("*.tex"))
    assert names == ["case-long", "case-prose", "case-short", "case-wide"]
    assert (folder / "case-long.tex").read_text().count("1.000 & 1.000") == 120
    body = "".join(rf"\input{{{name}}}" for name in names)
    (folder / "main.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "main.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "too large" not in done.stdout and "Overfull" not in done.stdout
