"""The `kbsa` command."""

import argparse
import io
import subprocess
import sys
from importlib import metadata, util
from pathlib import Path

from kbsa_compendium import _analyze
from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._paths import NOTEBOOKS

# What the extra `compendium` installs, by the names under which it is imported.
EXTRA = [
    "ipykernel",
    "myst_nb",
    "papermill",
    "SALib",
    "sklearn",
    "snakemake",
    "sphinx-mathjax-offline",
    "sphinx_book_theme",
    "spotpy",
    "sympy",
]


def main() -> None:
    """Run the command in `sys.argv`. An error that the user can correct gets no traceback."""
    options = _parser().parse_args()
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every console has the verdict's characters.
        sys.stdout.reconfigure(errors="backslashreplace")
    builds = options.action not in (_analyze.analyze, _analyze.explain)
    try:
        needed = EXTRA if builds else []
        if missing := [name for name in needed if util.find_spec(name) is None]:
            raise CompendiumError(
                f"This needs the extra [compendium] (missing: {', '.join(missing)}). Install kbsa "
                "again from the same source, with the extra: in a clone, "
                'pip install ".[compendium]"; from a wheel, pip install "FILE.whl[compendium]".'
            )
        options.action(options)
    except (CompendiumError, OSError) as error:
        sys.exit(f"kbsa: {error}")
    except KeyboardInterrupt:
        resumes = " The same command will resume from here." if builds else ""
        sys.exit(f"kbsa: interrupted.{resumes}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="kbsa",
        description="Kernel-based sensitivity indices: analyse runs, or reproduce Lamboni (2023).",
    )
    parser.add_argument("--version", action="version", version=f"kbsa {_version()}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    analyze = commands.add_parser(
        "analyze", help="estimate sensitivity indices from a table of runs"
    )
    _analyze.add_arguments(analyze, ".json", ".csv")
    analyze.set_defaults(action=_analyze.analyze)

    explain = commands.add_parser(
        "explain", help="rank the inputs overall, for whether a behaviour occurs, and within it"
    )
    _analyze.add_arguments(explain, ".json", ".csv", ".tex", ".html")
    explain.set_defaults(action=_analyze.explain)

    reproduce = commands.add_parser(
        "reproduce", help="copy the compendium to a folder, keeping your edits, and build it"
    )
    reproduce.add_argument("folder", type=Path, metavar="DIR")
    reproduce.set_defaults(action=_reproduce)

    build = commands.add_parser("build", help="build the compendium in the current folder")
    build.set_defaults(action=_build)

    for command in (reproduce, build):
        command.add_argument("--cores", type=_cores, default="all", help="default: all")

    book = commands.add_parser("book", help="make the book alone, and run no notebook")
    book.set_defaults(action=_book)

    refresh = commands.add_parser("refresh", help="execute notebooks in place, with their defaults")
    refresh.add_argument("notebooks", nargs="*", type=Path, help="default: all but the benchmark")
    refresh.set_defaults(action=_refresh)
    return parser


def _version() -> str:
    try:
        return metadata.version("kbsa")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _cores(text: str) -> str:
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive number or 'all', not {text!r}")
    return text


def _reproduce(options: argparse.Namespace) -> None:
    from kbsa_compendium._layout import lay_out

    folder = options.folder.expanduser()
    for name in lay_out(folder):
        print(f"Keeping your version of {name}", flush=True)
    # A new process, as this one has already taken its paths from where it started.
    command = [sys.executable, "-m", "kbsa_compendium", "build", "--cores", options.cores]
    sys.exit(subprocess.call(command, cwd=folder))


def _build(options: argparse.Namespace) -> None:
    from kbsa_compendium._workflow import build

    build(options.cores)


def _book(options: argparse.Namespace) -> None:
    from kbsa_compendium import _config
    from kbsa_compendium._workflow import Workflow

    Workflow(_config.load()).make_book()


def _refresh(options: argparse.Namespace) -> None:
    from kbsa_compendium._execute import refresh

    every = [path for path in sorted(NOTEBOOKS.glob("*.ipynb")) if path.stem != "benchmark"]
    for path in options.notebooks or every:
        print(f"Executing {path.name}", flush=True)
        refresh(path)
