"""The commands `kbsa analyze` and `kbsa explain`. They need nothing of the extra [compendium]."""

import argparse
import io
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._paths import write_whole
from kbsa_compendium._question import Question, by_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURES = (".png", ".pdf", ".svg")


def add_arguments(command: argparse.ArgumentParser, *formats: str) -> None:
    """The options of both commands. `--save` takes these `formats`, and those of a figure."""
    add = command.add_argument
    add(
        "file",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a CSV, xlsx or Parquet file with a row for each run; several are stacked or joined",
    )
    add(
        "--output",
        dest="outputs",
        action="append",
        required=True,
        metavar="NAME",
        help="the column to analyse; repeat it for several",
    )
    add("--inputs", action="extend", nargs="+", metavar="NAME", help="default: all other columns")
    add(
        "--where",
        action=_Where,
        type=_pair,
        metavar="NAME=VALUE",
        help="keep the rows with this value in this column; repeat it for several",
    )
    add("--last-of", metavar="NAME", help="keep the last row of each run that this column names")
    add(
        "--distribution",
        dest="distributions",
        action=_Distribution,
        metavar="NAME=DISTRIBUTION",
        help="an input's distribution by scipy's name, such as 'load=norm(1000, 100)'; repeat it "
        "for every input; default: those of the rows",
    )
    add(
        "--missing",
        action="extend",
        nargs="+",
        metavar="VALUE",
        help="values that stand for a failed run; write --missing=-1e10 for one with an exponent",
    )
    add("--above", type=float, metavar="X", help="only where the output is above X")
    add("--below", type=float, metavar="X", help="only where the output is below X")
    add(
        "--labels",
        action="extend",
        nargs="+",
        metavar="LABEL",
        help="only where it has such a label",
    )
    add("--on", metavar="NAME", help="the column that those three test; default: the first output")
    add("--skip-missing", action="store_true", help="only where no output is missing")
    add("--kernels", nargs="+", choices=["l1", "l2", "quadratic"], help="default: l1 quadratic")
    add("--seed", type=int, metavar="N", help="default: 0")
    add(
        "--save",
        type=_ending(*formats, *FIGURES),
        action="append",
        default=[],
        metavar="PATH",
        help=f"write a file by its ending: {' '.join([*formats, *FIGURES])}; repeat it for several",
    )
    add("--plot", type=_ending(*FIGURES), metavar="PATH", help=f"the figure: {' '.join(FIGURES)}")
    if ".html" in formats:
        _add_units(command)


def _add_units(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--units",
        action="extend",
        nargs="+",
        type=_pair,
        default=[],
        metavar="NAME=UNIT",
        help="units for the figures and the report, such as load=kN",
    )


def _pair(text: str) -> tuple[str, str]:
    """A name may hold a "=", as NetLogo's reporters do."""
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value


class _Where(argparse.Action):
    """Gathers the values of each name."""

    def __call__(
        self, parser: object, options: argparse.Namespace, pair: Any, flag: object = None
    ) -> None:
        options.where = options.where or {}
        options.where.setdefault(pair[0], []).append(pair[1])


class _Distribution(argparse.Action):
    """Gathers each input's distribution. Its parameters may hold a "=", and so may its name."""

    def __call__(
        self, parser: object, options: argparse.Namespace, text: object, flag: object = None
    ) -> None:
        if not (found := re.fullmatch(r"(.+?)=(\s*[\w.]+\s*\(.*|\s*\[.*|[^=]*)", str(text))):
            raise argparse.ArgumentError(self, f"expected NAME=DISTRIBUTION, not {text!r}")
        options.distributions = options.distributions or {}
        if (name := found[1].strip()) in options.distributions:
            raise argparse.ArgumentError(self, f"{name!r} has two distributions")
        options.distributions[name] = found[2]


def _ending(*suffixes: str) -> Callable[[str], Path]:
    def path(text: str) -> Path:
        if Path(text).suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text!r} must end in {' or '.join(suffixes)}")
        return Path(text).expanduser()

    return path


def analyze(options: argparse.Namespace) -> None:
    question, paths = _asked(options)
    result = question.analyze()
    # Each output on its own, since together the one with the largest units would decide.
    shown = result.by_output if len(question.outputs) > 1 else result
    text = f"What governs {', '.join(question.outputs)} {question.behaviour}:\n\n{shown!r}"
    _deliver(text, paths, {".json": result.save, ".csv": shown.to_csv}, shown.plot)


def explain(options: argparse.Namespace) -> None:
    question, paths = _asked(options)
    story = question.explain()
    labels = {name: f"{name} ({unit})" for name, unit in options.units}
    stories = by_output(story).values() if len(question.outputs) > 1 else [story]
    writers: dict[str, Callable[[Path], object]] = {
        ".json": story.save,
        ".csv": partial(story.to_csv, by_output=True),
        ".tex": lambda path: write_whole(path, story.to_latex().encode()),
        ".html": partial(story.to_html, labels=labels),
    }
    text = "\n\n".join(map(repr, stories))
    _deliver(text, paths, writers, partial(story.plot, labels=labels))


def _asked(options: argparse.Namespace) -> tuple[Question, list[Path]]:
    """The question, and the files to write. A path that cannot be written is refused at once."""
    given = {field.name: getattr(options, field.name) for field in fields(Question)}
    question = Question(**{name: value for name, value in given.items() if value is not None})
    paths = [path for path in (*options.save, options.plot) if path]
    runs = [file.expanduser() for file in options.file if file.expanduser().exists()]
    for path in paths:
        if path.exists() and any(map(path.samefile, runs)):
            raise CompendiumError(f"{path} holds the runs. Choose another name to save under.")
        if path.is_dir():
            raise CompendiumError(f"{path} is a folder. Choose another name to save under.")
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise CompendiumError(f"Cannot save {path}: {error.strerror} ({folder}).") from None
    warnings.formatwarning = lambda message, *_, **__: f"kbsa: warning: {message}\n"
    return question, paths


def _deliver(
    text: str,
    paths: list[Path],
    writers: Mapping[str, Callable[[Path], object]],
    plot: Callable[[], "Figure"],
) -> None:
    """Write the files first, as a closed pipe stops the printing. Print even if a write fails."""
    try:
        for path in paths:
            if (suffix := path.suffix.lower()) in FIGURES:
                plot().savefig(image := io.BytesIO(), format=suffix[1:], dpi=160)
                write_whole(path, image.getvalue())
            else:
                writers[suffix](path)
    except ValueError as error:
        raise CompendiumError(f"Cannot save {path}: {error}") from None
    finally:
        try:
            print(text, flush=True)
        except BrokenPipeError:  # Python would else fail once more, as it flushes at its exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
