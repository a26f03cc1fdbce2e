"""`kbsa analyze`, `kbsa explain`, and the question that they share with table_of_runs.ipynb."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import stats

import kbsa
from kbsa_compendium import DATA, Question, _cli
from kbsa_compendium._errors import CompendiumError

NAME = "+$a_1$ 100%"


@pytest.fixture
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b = stats.qmc.LatinHypercube(2, rng=0).random(200).T
    frame = pd.DataFrame({NAME: a, "b": b, "y": a + 2 * b, "z": 1000 * (2 * a + b)})
    frame.to_csv("runs.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    return frame


@pytest.fixture
def command(runs, monkeypatch, capsys):
    def command(options, file="runs.csv", name="analyze"):
        given = [
            name,
            *file.split(),
            "--kernels",
            "l2",
            "--inputs",
            NAME,
            "b",
            *options.split(),
        ]
        monkeypatch.setattr(sys, "argv", ["kbsa", *given])
        _cli.main()
        return capsys.readouterr().out

    return command


def test_it_prints_saves_and_plots_the_librarys_result(command, runs):
    printed = command("--output y --save out/y.json --plot out/y.png")
    expected = kbsa.analyze_runs(runs, "y", inputs=[NAME, "b"], kernels="l2", rng=0)
    assert printed == f"What governs y over all runs:\n\n{expected!r}\n"
    assert kbsa.load("out/y.json").total["l2"].tolist() == pytest.approx([0.2, 0.8], abs=0.01)
    with Image.open("out/y.png") as image:
        assert np.asarray(image).std() > 0


def test_several_outputs_are_kept_apart_and_names_stay_text(command):
    assert NAME in command("--output y --output z --save both.csv --plot both.svg")
    assert Path("both.csv").read_text().startswith('"output","input"')
    saved = pd.read_csv("both.csv").query("kind == 'total'")
    assert saved["output"].tolist() == list("yyzz") and saved["input"].iloc[0] == f"'{NAME}"
    assert saved["value"].tolist() == pytest.approx([0.2, 0.8, 0.8, 0.2], abs=0.01)


def test_the_bounds_select_the_behaviour(command, runs):
    # Where 0.25 < b < 0.75, a and 2 b have the same variance.
    runs.assign(z=runs.b).to_excel("runs.xlsx", index=False)
    printed = command("--output y --on z --above 0.25 --below 0.75 --save y.json", "runs.xlsx")
    assert printed.startswith("What governs y where z is above 0.25 and below 0.75:")
    assert kbsa.load("y.json").total["l2"].tolist() == pytest.approx([0.5, 0.5], abs=0.02)


def test_missing_outputs_are_left_out_only_when_asked(command, runs):
    runs.assign(y=runs.y.where(runs.b < 0.5)).to_csv("runs.csv", index=False)
    line = 2 + (runs.b >= 0.5).argmax()
    with pytest.raises(SystemExit, match=f"100 of 200 rows. Line {line} .*--skip-missing"):
        command("--output y")
    assert "where no output is missing" in command("--output y --skip-missing --save y.json")
    totals = kbsa.load("y.json").to_frame().query("kind == 'total'")
    assert (totals.low < 0.5).all() and (totals.high > 0.5).all() and (totals.high < 0.7).all()


def test_files_steps_codes_and_labels(command, runs):
    runs[[NAME, "b"]].to_csv("in.csv", index_label="run")
    ends = runs[["y"]].assign(regime=np.where(runs.b < 0.5, "low", "high"))
    series = pd.concat([ends.assign(y=k * ends.y, **{"t=": k}) for k in range(6)])
    series.assign(y=series.y.mask(series.index == 7, -9999)).to_csv("out.csv", index_label="run")
    options = "--output y --missing -9999 --skip-missing --on regime --labels low"
    with pytest.raises(SystemExit, match=r"'t=' tells them apart.*--where NAME=VALUE"):
        command(options, "in.csv out.csv")
    printed = command(f"{options} --where t==5 --save y.json", "in.csv out.csv")
    assert printed.startswith("What governs y where regime is low and t= is 5 and no output is")
    assert kbsa.load("y.json").first_order["l2"].tolist() == pytest.approx([0.5, 0.5], abs=0.05)


@pytest.mark.parametrize(
    ("options", "file", "message"),
    [
        ("--output y", "absent.csv", "Cannot read absent.csv: No such file"),
        ("--output y", ".", "holds no runs"),
        ("--output peak", "runs.csv", "no column 'peak'.*'y', 'z'"),
        ("--output y --on peak --above 1", "runs.csv", "no column 'peak'"),
        ("--output y --above 3", "runs.csv", "Only 0 of the 200 rows"),
        ("--output y --above 2 --below 1", "runs.csv", "no run where y is above 2 and below 1"),
        ("--output y --above nan", "runs.csv", "`above` must be a number"),
        ("--output y --on z", "runs.csv", "`above` or `below` for the column 'z'"),
        ("--output y --labels wet --above 1", "runs.csv", "not both"),
        ("--output y --where z=1", "runs.csv", "No row has '1' under 'z'"),
        ("--output y", "runs.csv absent.csv", "Cannot read absent.csv: No such file"),
        ("--output y --seed -1", "runs.csv", "seed"),
        ("--output y --save ./runs.csv", "runs.csv", "holds the runs"),
    ],
)
def test_a_fault_gets_one_message(command, options, file, message):
    with pytest.raises(SystemExit, match=f"^kbsa: .*{message}"):
        command(options, file)


def test_explain_prints_each_output_and_saves_by_the_ending(command, runs):
    # b alone decides the behaviour. Within it, b has a quarter of its variance.
    runs.assign(c=runs.b).to_csv("runs.csv", index=False)
    saves = "--save out/s.json --save s.html --save s.csv --plot s.png --units b=kN"
    printed = command(f"--output y --output z --on c --above 0.5 {saves}", name="explain")
    of_y, of_z = (" ".join(part.split()) for part in printed.split("Sensitivity of ")[1:])
    assert (
        of_y.startswith('y, for the behaviour "c above 0.5".') and "Overall, b ranks first" in of_y
    )
    assert f"Overall, {NAME} ranks first" in of_z and "behaviour occurs, b ranks first" in of_z
    story = kbsa.load("out/s.json")
    assert story.probability.low < 0.5 < story.probability.high
    saved = pd.read_csv("s.csv").query("kind == 'total' and output != 'z'")
    assert saved["question"].unique().tolist() == ["overall", "whether", "within"]
    assert saved["input"].iloc[0] == f"'{NAME}"
    assert saved["value"].tolist() == pytest.approx([0.2, 0.8, 0, 1, 0.5, 0.5], abs=0.05)
    page = Path("s.html").read_text("utf-8")
    assert "b (kN) ranks first" in page and "200 runs from runs.csv" in page
    with Image.open("s.png") as image:
        assert np.asarray(image).std() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--output y", "no behaviour to explain"),
        ("--output y --above -1", "occurs in all of the 200 runs.*`kbsa analyze`"),
        ("--output y --above 1 --save runs.csv", "holds the runs"),
    ],
)
def test_explain_refuses_with_one_message(command, options, message):
    with pytest.raises(SystemExit, match=f"^kbsa: .*{message}"):
        command(options, name="explain")


def test_a_behaviour_of_all_runs_leaves_a_case_without_an_explanation(runs):
    assert Question(file="runs.csv", outputs=["y"], skip_missing=True).explanations() == {}


def test_an_unknown_format_is_refused_before_the_analysis(command, capsys):
    with pytest.raises(SystemExit):
        command("--output y --plot y.gif")
    printed = capsys.readouterr()
    assert "must end in .png or .pdf or .svg" in printed.err and not printed.out


def test_last_of_and_the_rows_used(command, runs):
    steps = [runs.assign(run=runs.index, step=k, y=k * runs.y)[runs.b > 1 - 1 / k] for k in (1, 2)]
    pd.concat([runs.assign(run=runs.index, step=0, y=0), *steps]).to_csv("runs.csv", index=False)
    for name, options in ("analyze", ""), ("explain", "--above 1"):
        printed = " ".join(command(f"--output y --last-of run {options}", name=name).split())
        assert f"{NAME!r}, 'b'" in printed and "`last_of` kept 200 of 500 rows" in printed
    assert "200 rows were used" in printed and "from that share of the rows" in printed


def test_distributions_from_the_shell(runs, monkeypatch, capsys):
    given = [f"{NAME}=uniform(0, 1)", "b=uniform(loc=0, scale=0.5)"]
    options = ["analyze", "runs.csv", "--output", "y", "--kernels", "l2", "--save", "y.json"]
    monkeypatch.setattr(
        sys, "argv", ["kbsa", *options, *(f"--distribution={one}" for one in given)]
    )
    _cli.main()
    assert kbsa.load("y.json").total["l2"].tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert "Not used: 'z'" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("normal(0, 1)", "no distribution of that name"),
        ("pearsonr(0, 1)", "no distribution of that name"),
        ("norm(0, 1, 2, 3)", "parameters do not fit"),
        ("norm('0')", "'0' is no number"),
        ("norm(0, 1", "it has other text"),
        ("norm(open('made', 'w'))", "it has other text"),
        ("norm(0, -1)", "a scale is positive"),
    ],
)
def test_a_distribution_is_parsed_and_never_evaluated(runs, text, message):
    with pytest.raises(CompendiumError, match=message):
        Question(file="runs.csv", outputs=["y"], distributions={"b": text}).analyze()
    assert not Path("made").exists()


def test_every_listed_input_needs_a_distribution(command):
    with pytest.raises(SystemExit, match="have no distribution"):
        command("--output y --distribution b=uniform(0,1)")


@pytest.mark.parametrize("path", ["runs.csv/y.json", "folder.json"])
def test_a_path_that_cannot_be_written_is_refused_before_the_analysis(command, path):
    Path("folder.json").mkdir()
    with pytest.raises(SystemExit, match=r"Cannot save|is a folder"):
        command(f"--output absent --save {path}")


def test_an_interrupted_figure_leaves_the_old_one(command, monkeypatch):
    def interrupted(figure, file, **_):
        (file if hasattr(file, "write") else Path(file).open("wb")).write(b"half")  # noqa: SIM115
        raise KeyboardInterrupt

    Path("y.png").write_bytes(b"old")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", interrupted)
    with pytest.raises(SystemExit, match="interrupted"):
        command("--output y --save y.png")
    assert Path("y.png").read_bytes() == b"old"


def test_a_closed_pipe_loses_no_file(runs):
    options = ["analyze", "runs.csv", "--output", "y", "--inputs", "b", "--save", "y.json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", "kbsa_compendium", *options], **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert kbsa.load("y.json").model_calls == 200


def test_a_bound_from_the_config_must_be_a_number():
    with pytest.raises(CompendiumError, match="`above` must be a number, not '1,5'"):
        Question(file="runs.csv", outputs=["y"], above="1,5")


def test_it_needs_no_extra_and_says_its_doubts_once(runs):
    runs.drop(columns="z").rename_axis("run").to_csv("runs.csv")
    script = "from kbsa_compendium import _cli; _cli.EXTRA.append('absent'); _cli.main()"
    options = ["analyze", "runs.csv", "--output", "y", "--kernels", "l2"]
    done = subprocess.run([sys.executable, "-c", script, *options], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "'run' looks like a run's number" in " ".join(done.stdout.split())


def test_the_bundled_runs_are_those_of_their_formula():
    load, length, side, deflection = pd.read_csv(DATA / "beam_runs.csv").to_numpy().T
    assert deflection == pytest.approx(4 * load * length**3 / (210_000 * side**4), abs=5e-4)
