"""The tutorial's shell command, as a reader would paste it in a clone."""

import re
import shlex
import shutil
import sys
import warnings
from pathlib import Path

import nbformat
import pytest

from kbsa_compendium import _cli

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_shell_command_works_in_a_clone(tmp_path, monkeypatch, capsys):
    cells = nbformat.read(ROOT / "notebooks/tutorial.ipynb", 4).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    (command,) = re.findall(r"[^`\n]*kbsa explain[^`\n]*", prose)
    launcher, *arguments = shlex.split(command)
    assert launcher == "./run" and arguments[0] == "kbsa"

    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", arguments)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)  # The command sets it.
    _cli.main()

    assert "load ranks first" in capsys.readouterr().out
    saved = arguments[arguments.index("--save") + 1]
    assert f"open `{saved}`" in prose
    assert "deflection" in Path(saved).read_text(encoding="utf-8")
