"""A modeller's path from end to end, by the real command, in a small compendium of its own."""

import html
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from kbsa_compendium import _config, _sources, _summary
from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._execute import execute

ROOT = Path(__file__).parents[2]
CONFIG = """\
version: 1
cases:
  mine:
    title: Débit & 5%
    parameters: {tol: 5e-2}
  first:
    parameters: {x: 1e-6}
  second:
    needs: [first]
"""
TABLE_CASE = """\
  river:
    notebook: table_of_runs
    parameters:
      file: my runs.csv
      outputs: [<b>peak, low_%]
      inputs: [$a$ & b, débit]
      on: nse
      above: 0.25
      kernels: [l2]
"""
MODEL = """
inputs = {"rain": stats.uniform(0, 10), "melt": stats.uniform(0, 20)}
def model(x):
    return {"the flow": x.sum(axis=1)}
"""
FIRST = """
import pandas
from kbsa_compendium import Report
report = Report()
report.data("values", pandas.DataFrame({"x": [x]}))
report.check("x is positive.", x > 0)
report.answer("Done.")
"""
SECOND = """
from kbsa_compendium import Report
report = Report()
report.verdict(f"Twice x is {2 * report.read('first', 'values').x[0]}.")
report.answer("Done.")
"""
PAPER = r"""\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern}\input{generated}
\begin{document}\verdict\furtherresults\end{document}
"""


def write_notebook(path, code, parameters="x = 1.0"):
    cells = [new_code_cell(parameters, metadata={"tags": ["parameters"]}), new_code_cell(code)]
    nbformat.write(new_notebook(cells=cells), path)


def kbsa(folder, *arguments, **env):
    command = [sys.executable, "-m", "kbsa_compendium", *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | env, capture_output=True, encoding="utf-8"
    )
    done.ran = sorted(re.findall(r"Running the case (\w+)", done.stderr))
    return done


def snakemake(folder, *arguments):
    command = [sys.executable, "-m", "snakemake", "-c1", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def lay_out(folder):
    for name in ("notebooks", "paper", "data"):
        (folder / name).mkdir(parents=True)
    shutil.copy(ROOT / "Snakefile", folder)
    shutil.copytree(ROOT / "profiles", folder / "profiles")
    mine = nbformat.read(ROOT / "notebooks/template.ipynb", 4)
    (cell,) = (cell for cell in mine.cells if "def model" in cell.source)
    cell.source = MODEL
    nbformat.write(mine, folder / "notebooks/mine.ipynb")
    write_notebook(folder / "notebooks/first.ipynb", FIRST)
    write_notebook(folder / "notebooks/second.ipynb", SECOND)
    (folder / "paper/paper.tex").write_text(PAPER)
    (folder / "config.yaml").write_text(CONFIG, encoding="utf-8-sig", newline="\r\n")
    return folder


def add_a_table_of_runs(folder):
    shutil.copy(ROOT / "notebooks/table_of_runs.ipynb", folder / "notebooks")
    (folder / "config.yaml").write_text(CONFIG + TABLE_CASE, encoding="utf-8-sig", newline="\r\n")
    a, noise, nse = np.random.default_rng(0).random((3, 600))
    runs = pd.DataFrame({"$a$ & b": a, "débit": a + noise, "nse": nse})
    runs = runs.assign(**{"<b>peak": a, "low_%": a + noise})
    runs.to_csv(folder / "my runs.csv", sep=";", decimal=",", encoding="cp1252")


@pytest.fixture(scope="module")
def first_build(tmp_path_factory):
    """With braces in its path, a long TMPDIR and a ~/.latexmkrc."""
    home = tmp_path_factory.mktemp("workflow")
    folder, scratch = home / "the modeller's {folder}", home / ("t" * 120)
    scratch.mkdir()
    (home / ".latexmkrc").write_text("$out_dir = 'build'; $jobname = 'other';")
    add_a_table_of_runs(lay_out(folder))
    done = kbsa(folder, "build", HOME=str(home), TMPDIR=str(scratch))
    assert done.returncode == 0, done.stderr
    return folder, done


@pytest.fixture
def built(first_build, tmp_path):
    """A copy of the built compendium, with its dates."""
    return shutil.copytree(first_build[0], tmp_path / "a copy")


@pytest.mark.slow
def test_a_copy_of_the_template_reaches_the_book_and_the_paper(first_build):
    folder, done = first_build
    results = folder / "results"
    assert done.ran == ["first", "mine", "river", "second"]
    assert done.stdout.endswith(f"Twice x is 2e-06.\n\nResults: {results / 'index.html'}\n")
    page = (results / "index.html").read_text(encoding="utf-8")
    assert "Débit &amp; 5%" in page
    assert "tol = 0.05, seed = 0" in page
    assert 'href="mine/notebook.html"' in page and "not built" not in page
    own = (results / "mine/notebook.html").read_text(encoding="utf-8")
    downloads = set(re.findall(r'href="([^"]+)" download', own))
    assert downloads == {"notebook.ipynb", "mine-indices.tex"} | {
        f"indices.{form}" for form in ("csv", "png", "pdf")
    }
    assert all((results / "mine" / name).is_file() for name in downloads)
    assert "Where the flow is at least 20," in own
    words = re.sub('"data:[^"]*"', "", own + page)  # An image in base 64 may spell anything.
    assert not re.search("beam|cantilever|deflection", words, re.IGNORECASE)
    if _summary.has_tex():
        assert (results / "paper.pdf").read_bytes().startswith(b"%PDF")
        labels = (results / "tex/paper.aux").read_text(encoding="utf-8")
        assert "tab:mine:indices" in labels
        assert "fig:mine:indices" in labels


@pytest.mark.slow
def test_nothing_is_run_again_not_even_after_new_outputs(built):
    assert kbsa(built, "refresh", "notebooks/second.ipynb").returncode == 0
    assert "Twice x is 2e-06." in (built / "notebooks/second.ipynb").read_text()
    done = kbsa(built, "build")
    assert "Nothing to be done" in done.stderr
    assert "Twice x is 2e-06." in done.stdout


@pytest.mark.slow
def test_a_parameter_reruns_what_depends_on_it_and_tex_is_optional(built, tmp_path):
    edit(built / "config.yaml", "1e-6", "4")
    shutil.rmtree(built / ".snakemake")
    (tmp_path / "bin").mkdir()
    if os.name == "posix":
        (tmp_path / "bin/bash").symlink_to(shutil.which("bash"))
    done = kbsa(built, "build", PATH=str(tmp_path / "bin"))
    assert done.returncode == 0, done.stderr
    assert done.ran == ["first", "second"]
    assert "Twice x is 8.0." in done.stdout
    assert "texlive-latex-recommended" in done.stdout
    assert not (built / "results/paper.pdf").exists()


@pytest.mark.slow
def test_a_failed_notebook_leaves_its_copy_and_no_result(built):
    edit(built / "config.yaml", "1e-6", "-1")
    done = kbsa(built, "build")
    assert done.returncode == 1
    assert "This check failed: x is positive." in done.stderr
    assert "This check failed" in (built / "results/logs/first.ipynb").read_text()
    left = {path.name for path in (built / "results").iterdir()}
    assert "mine" in left
    assert not left & {"first", "index.html", "paper.pdf"}


@pytest.mark.slow
def test_snakemake_builds_one_case_and_its_page_from_any_path_and_retries_as_asked(tmp_path):
    folder = lay_out(tmp_path / "{braces} and spaces")
    python = Path(sys.executable)
    if os.name == "posix":
        (tmp_path / "an environment").symlink_to(sys.prefix)
        python = tmp_path / "an environment" / python.relative_to(sys.prefix)
    fails_once = "import os\nif not os.path.exists('tried'):\n    os.mkdir('tried')\n    1 / 0"
    write_notebook(folder / "notebooks/first.ipynb", fails_once + FIRST)
    command = [python, "-m", "snakemake", "-c1", "--retries", "1", "results/first"]
    shutil.copytree(ROOT / "kbsa_compendium", tmp_path / "{site}/kbsa_compendium")
    env = os.environ | {"PYTHONPATH": f"{tmp_path / '{site}'}{os.pathsep}{ROOT}"}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Running the case first") == done.stderr.count("Running the case") == 2
    assert (folder / "results/first/notebook.html").exists()
    assert "out of date: mine, second." in (folder / "results/index.html").read_text("utf-8")


def test_parameters_arrive_as_given_and_an_exit_is_a_failure(tmp_path):
    given = {1: "a", "1": [float("-inf"), {2.5: None, False: 'say "b"'}]}
    write_notebook(tmp_path / "case.ipynb", "print(x)\nimport sys\nsys.exit()")
    with pytest.raises(CompendiumError, match=r"sys\.exit\(\) in cell \[3\]"):
        execute(tmp_path / "case.ipynb", tmp_path / "copy.ipynb", {"x": given})
    assert nbformat.read(tmp_path / "copy.ipynb", 4).cells[-1].outputs[0].text == f"{given}\n"


@pytest.mark.slow
def test_a_misspelt_parameter_stops_the_build_before_it_starts(built):
    edit(built / "config.yaml", "tol:", "toll:")
    done = kbsa(built, "build")
    assert (done.returncode, done.ran) == (1, [])
    assert done.stderr.startswith("kbsa: config.yaml, cases.mine.parameters: there is no parameter")


@pytest.mark.slow
def test_outside_the_workflow_a_stale_case_is_computed_and_results_are_untouched(built):
    edit(built / "config.yaml", "1e-6", "3")
    assert kbsa(built, "refresh", "notebooks/second.ipynb").returncode == 0
    assert "Twice x is 6.0." in (built / "notebooks/second.ipynb").read_text()
    record = json.loads((built / "results/first/record.json").read_text())
    assert record["data"] == {"values": {"x": [1e-6]}}


@pytest.mark.parametrize(
    ("changed", "stale"),
    [
        ("kbsa/kernels.py", {"mine", "first", "second"}),
        ("notebooks/helper.py", {"first", "second"}),
        ("notebooks/deeper.py", {"first", "second"}),
        ("notebooks/unused.py", set()),
        ("data/printed.csv", {"second"}),
        ("model.exe", {"mine"}),
    ],
)
def test_a_changed_file_makes_stale_just_what_reads_it(tmp_path, monkeypatch, changed, stale):
    lay_out(tmp_path)
    (tmp_path / "kbsa").mkdir()
    core = [tmp_path / "kbsa/kernels.py"]
    for path in (*core, tmp_path / "model.exe", tmp_path / "notebooks/deeper.py"):
        path.write_text("")
    (tmp_path / "notebooks/helper.py").write_text("import deeper")
    write_notebook(tmp_path / "notebooks/first.ipynb", "import helper")
    write_notebook(tmp_path / "notebooks/second.ipynb", "print(DATA)")
    edit(tmp_path / "config.yaml", "    title:", "    files: [model.exe]\n    title:")
    monkeypatch.setattr(_sources, "_library", lambda: core)
    monkeypatch.setattr(_sources, "DATA", tmp_path / "data")
    monkeypatch.setattr(_sources, "NOTEBOOKS", tmp_path / "notebooks")

    cases = _config.load(tmp_path / "config.yaml")
    before = {name: _sources.fingerprint(name, cases) for name in cases}
    (tmp_path / changed).write_text("changed")
    assert {name for name in cases if _sources.fingerprint(name, cases) != before[name]} == stale


def test_a_case_depends_on_every_folder_of_the_library():
    sources = set(_sources.files(_config.load(ROOT / "config.yaml")["flood"]))
    inner = set((ROOT / "kbsa").resolve().glob("*/*.py"))
    assert inner
    assert inner <= sources


@pytest.mark.slow
def test_a_table_of_runs_reaches_the_book_and_the_paper_without_code(built):
    page = (built / "results/index.html").read_text(encoding="utf-8")
    assert "For &lt;b&gt;peak where nse is above 0.25, by the total index" in page
    assert "$a$ &amp; b ranks first" in page and "débit ranks first" in page
    assert r"indices of low\_\% where" in (built / "results/generated.tex").read_text("utf-8")
    indices = pd.read_csv(built / "results/river/indices_1.csv").query("kind == 'first_order'")
    assert indices["value"].tolist() == pytest.approx([1, 0.5], abs=0.1)
    own = (built / "results/river/notebook.html").read_text(encoding="utf-8")
    assert "The explanation of low_%, where nse is above 0.25. The behaviour has a prob" in own
    assert (built / "results/river/explanation_2.png").is_file()

    (built / "my runs.csv").write_text("x,y\n1,2\n3,4,5\n6,7\n")
    done = kbsa(built, "build")
    assert done.ran == ["river"] and "line 3 has 3 cells" in done.stderr


@pytest.mark.slow
def test_a_dry_run_names_the_files_and_reads_yaml_1_2_from_windows(tmp_path):
    folder = lay_out(tmp_path)
    (folder / "config.yaml").write_text(CONFIG, encoding="utf-16")
    said = snakemake(folder, "-n", "results/second").stdout
    assert "input: notebooks/second.ipynb, results/first/record.json" in said
    assert "output: results/second/notebook.ipynb, results/second/record.json" in said


@pytest.mark.slow
def test_another_configfile_reaches_papermill_and_the_cases_that_read_its_results(built):
    (built / "other.yaml").write_text("cases: {first: {parameters: {x: 21}}}")
    snakemake(built, "results/second", "--configfile", "other.yaml")
    executed = nbformat.read(built / "results/first/notebook.ipynb", 4)
    assert executed.metadata.papermill.parameters == {"x": 21.0}
    assert "Twice x is 42.0." in (built / "results/index.html").read_text("utf-8")


@pytest.mark.slow
def test_a_parameter_stays_text_on_its_way_through_the_shell(tmp_path):
    folder = lay_out(tmp_path / "a folder")
    code = "from kbsa_compendium import Report\nReport().answer(repr(x))"
    write_notebook(folder / "notebooks/first.ipynb", code, "x = None")
    given = {1: "$(touch hit) `id` {input} é ' \" \\", "2": [1e-06, "no", "1e-6", "010"]}
    typed = f"{{1: {json.dumps(given[1])}, '2': [1e-6, no, '1e-6', '010']}}"
    (folder / "config.yaml").write_text(CONFIG.replace("1e-6", typed), encoding="utf-8")
    snakemake(folder, "results/first/record.json")
    assert json.loads((folder / "results/first/record.json").read_bytes())["answer"] == repr(given)


@pytest.mark.slow
def test_a_pages_command_runs_its_case_with_another_seed_and_leaves_the_results(built):
    def contents():
        return {f: f.read_bytes() for f in (built / "results").rglob("*") if f.is_file()}

    before = contents()
    page = (built / "results/mine/notebook.html").read_text(encoding="utf-8")
    command = shlex.split(html.unescape(re.search('class="rerun">(.*?)</pre>', page)[1]))
    subprocess.run(
        [sys.executable, "-m", *command, "-p", "threshold", "0.5"], cwd=built, check=True
    )
    executed = nbformat.read(built / "rerun-mine.ipynb", 4)
    assert executed.metadata.papermill.parameters == {"tol": 0.05, "seed": 1, "threshold": 0.5}
    assert "Where the flow is at least 0.5," in executed.cells[-1].outputs[0].data["text/plain"]
    assert contents() == before


@pytest.mark.slow
@pytest.mark.parametrize("released", ["shell.smk", "step.smk"])
def test_the_snakefile_of_an_earlier_release_still_builds(built, released):
    shutil.copy(Path(__file__).parent / "released" / released, built / "Snakefile")
    shutil.copy(ROOT / "environment.yml", built)
    edit(built / "config.yaml", "1e-6", "4")
    done = kbsa(built, "build")
    assert done.returncode == 0, done.stderr
    assert {"first", "second"} <= set(done.ran)
    assert "Twice x is 8.0." in (built / "results/index.html").read_text("utf-8")
