"""What the book, the paper and the terminal all say about a build."""

import shutil
from typing import Any

from kbsa_compendium._config import Case
from kbsa_compendium._paths import PAGE, PDF, RESULTS
from kbsa_compendium._record import Record

INSTALL_TEX = (
    "On Debian or Ubuntu: apt-get install latexmk texlive-latex-recommended lmodern. "
    "Elsewhere: TeX Live, MacTeX or MiKTeX."
)


def has_tex() -> bool:
    """Whether the programs that typeset the article are installed."""
    return all(shutil.which(program) for program in ("latexmk", "pdflatex"))


def shown(cases: dict[str, Case]) -> list[str]:
    """The names of those `cases` that a whole build runs."""
    return [name for name, case in cases.items() if case.default]


def load(cases: dict[str, Case]) -> dict[str, Record]:
    """The records of those `cases` that a whole build runs, by name."""
    return {name: Record.load(RESULTS / name) for name in shown(cases)}


def verdict(records: dict[str, Record]) -> str:
    """The distinct verdicts of the `records`, as one text."""
    given = dict.fromkeys(record.verdict for record in records.values() if record.verdict)
    return " ".join(given) or "No notebook of this build gives a verdict on the paper."


def checks(records: dict[str, Record]) -> int:
    """The number of checks that passed in the `records`."""
    return sum(len(record.checks) for record in records.values())


def parameters(values: dict[str, Any]) -> str:
    """A case's parameter `values` as text, such as "tol = 0.01, seed = 1"."""
    return ", ".join(f"{name} = {parameter(value)}" for name, value in values.items())


def parameter(value: Any) -> str:
    """One parameter's `value` as text."""
    if isinstance(value, list):
        return f"[{', '.join(map(parameter, value))}]"
    if value == "":
        return '""'
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def closing_words(records: dict[str, Record]) -> str:
    """The last lines of a build's output: the verdict of the `records`, and where to read on."""
    skipped = f"not built, because latexmk or pdflatex is missing. {INSTALL_TEX}"
    return (
        f"Paper: {PDF if has_tex() else skipped}\n\nVerdict: {verdict(records)}\n\nResults: {PAGE}"
    )
