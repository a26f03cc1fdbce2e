"""The examples of the README and the manual run and print what they show, and links lead somewhere.

An example is a block of Python, or a block of shell that holds one `kbsa analyze` or `kbsa explain`
on the bundled data. The block of text after it is its output, which a last line "..." cuts short.
Run this file to renew those outputs: `./run python tests/test_docs.py [PAGE...]`.
"""

import io
import re
import shlex
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest import mock

import pytest

from kbsa_compendium import _cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"^```(?:python\n(?P<code>.*?)|sh\n(?:\./run )?(?P<command>kbsa \w+ data/[^\n]*)\n)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]\d+)?")


def examples(page):
    return list(EXAMPLE.finditer(page.read_text("utf-8")))


def outputs(page):
    """Each example of a page with what it prints. They share their variables and a folder."""
    names, found = {"__name__": "example"}, []
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(ROOT / "data", "data")
        for example in examples(page):
            with redirect_stdout(io.StringIO()) as printed:
                if example["code"]:
                    exec(example["code"], names)
                else:
                    with mock.patch.object(sys, "argv", shlex.split(example["command"])):
                        _cli.main()
            lines = [line.rstrip() for line in printed.getvalue().splitlines()]
            shown = (example["shown"] or "").splitlines()
            if shown[-1:] == ["..."]:
                lines = [*lines[: len(shown) - 1], "..."]
            found.append((example, "".join(f"{line}\n" for line in lines)))
    return found


def agree(printed, shown):
    """The words are the same. The numbers may move as they do from one processor to another."""
    words = [NUMBER.sub(" # ", text).split() for text in (printed, shown)]
    new, old = ([float(n.replace(",", "")) for n in NUMBER.findall(t)] for t in (printed, shown))
    return words[0] == words[1] and new == pytest.approx(old, rel=0.05, abs=0.02)


def renew(page):
    text = page.read_text("utf-8")
    for example, printed in reversed(outputs(page)):
        if example["shown"] is not None:
            text = text[: example.start("shown")] + printed + text[example.end("shown") :]
    page.write_text(text, "utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_print_what_they_show(page):
    for example, printed in outputs(page):
        remedy = f"If this is right, type ./run python tests/test_docs.py:\n{printed}"
        assert agree(printed, example["shown"] or ""), remedy


def test_a_last_digit_may_move_but_no_value_or_word():
    assert agree(
        "x1 ranks first (0.503) from 1,996 runs", "x1  ranks first (0.498) from 2,000 runs"
    )
    assert not agree("x1 ranks first (0.55)", "x1 ranks first (0.50)")
    assert not agree("x2 ranks first (0.50)", "x1 ranks first (0.50)")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or PAGES):
        renew(path.resolve())
