"""Typesetting the paper, in a copy of paper/ so that the original stays clean."""

import os
import re
import shutil
import subprocess

from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._paths import GENERATED, PAPER, PDF, TEX
from kbsa_compendium._summary import INSTALL_TEX

OPTIONS = ["-pdf", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape"]
# With no date in it, the PDF depends on its text alone. Long lines keep an error in one piece.
SETTINGS = {"SOURCE_DATE_EPOCH": "0", "FORCE_SOURCE_DATE": "1", "max_print_line": "1000"}


def typeset() -> None:
    """Make results/paper.pdf with latexmk, and print its log."""
    shutil.rmtree(TEX, ignore_errors=True)
    shutil.copytree(PAPER, TEX)
    shutil.copy(GENERATED, TEX)
    # A user's ~/.latexmkrc could move or rename the PDF, or open a viewer. Only paper/'s is read.
    own = [f for name in ("latexmkrc", ".latexmkrc") if (TEX / name).exists() for f in ("-r", name)]
    done = subprocess.run(
        ["latexmk", "-norc", *own, *OPTIONS, "-outdir=.", "-auxdir=.", "paper.tex"],
        cwd=TEX,
        env=os.environ | SETTINGS,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )
    print(done.stdout.encode("ascii", "backslashreplace").decode())
    if done.returncode != 0:
        errors = re.findall(r"^(?:!|l\.\d+) .*", done.stdout, re.MULTILINE)
        remedy = f"\nTeX lacks a package. {INSTALL_TEX}" if ".sty' not found" in done.stdout else ""
        raise CompendiumError("LaTeX stopped.\n" + "\n".join(errors[:4]) + remedy)
    (TEX / "paper.pdf").replace(PDF)
