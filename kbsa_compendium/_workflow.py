"""What the Snakefile needs to know, and the build that `./run` starts."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import psutil

from kbsa_compendium import _cases, _config, _sources, _summary, _yaml
from kbsa_compendium._book import contents
from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._paths import GENERATED, LOGS, PACKAGE, PAGE, PAPER, PDF, RESULTS, ROOT
from kbsa_compendium._record import Record, is_current

# Lines of Snakemake's that its --quiet cannot drop without dropping its errors too.
CHATTER = (
    "Assuming un",
    "Building DAG",
    "Conda env",
    "Execute ",
    "Select jobs",
    "Using shell",
    "Using workflow specific profile",
)
PAPER_CODE = ("_paper.py", "_pdf.py", "_tabular.py", "_summary.py", "macros.tex")


@dataclass(frozen=True)
class Workflow:
    """The files and parameters of each rule. Paths are relative to the root where they can be."""

    cases: dict[str, _config.Case]

    @classmethod
    def of(cls, config: dict[str, Any]) -> Self:
        """The workflow of Snakemake's `config`, which its jobs then read in place of the file."""
        with _exit_on_fault():
            cases = _config.cases_of(config, ROOT)
        os.environ[_config.OF_THE_BUILD] = _yaml.on_one_line(config)
        return cls(cases)

    @property
    def has_tex(self) -> bool:
        return _summary.has_tex()

    @property
    def listed(self) -> list[str]:
        """The cases of a whole build."""
        return _summary.shown(self.cases)

    @property
    def contents(self) -> dict[str, Any]:
        """What changes the article or the book without changing a record."""
        code = [_sources.digest(PACKAGE / name) for name in PAPER_CODE]
        return {"cases": self.listed, "pdf": self.has_tex, "code": code}

    @property
    def edition(self) -> dict[str, Any]:
        """What changes the book without changing the date of a file that Snakemake watches."""
        sources = [_sources.digest(path) for path in contents.sources(ROOT)]
        return {"commit": contents.commit(ROOT), "sources": sources}

    @property
    def page_sources(self) -> list[str]:
        """The files that the book is made from, apart from the cases' results."""
        return _relative(PACKAGE / "_summary.py", *contents.sources(ROOT))

    @property
    def paper_sources(self) -> list[str]:
        """The files that the article is made from, apart from the cases' results."""
        return _relative(*(PACKAGE / name for name in PAPER_CODE), *_sources.walk(PAPER))

    def notebook(self, case: str) -> list[str]:
        """The path of a `case`'s notebook, in a list."""
        return _relative(self.cases[case].notebook.path)

    def sources(self, case: str) -> list[str]:
        """The paths of a `case`'s own Python files and data."""
        return _relative(*_sources.own_files(self.cases[case]))

    def parameters(self, case: str) -> str:
        """What the configuration changes of the notebook's defaults, as YAML for papermill."""
        return _yaml.on_one_line(self.cases[case].given)

    def fingerprint(self, case: str) -> str:
        """A hash of all that decides a `case`'s results."""
        return _sources.fingerprint(case, self.cases)

    @contextmanager
    def publishing(self, case: str) -> Iterator[None]:
        """Around papermill's run of a `case`: explain a failure, or complete the record."""
        from snakemake.exceptions import WorkflowError

        try:
            with _cases.publishing(case, self.cases):
                yield
        except CompendiumError as error:
            raise WorkflowError(f"kbsa: {case}: {error}") from None

    def current(self) -> list[str]:
        """The cases whose results are there, and come from today's sources."""
        return [name for name in self.cases if is_current(RESULTS / name, self.fingerprint(name))]

    def stale(self) -> list[str]:
        """The cases of a whole build that are not current."""
        current = self.current()
        return [name for name in self.listed if name not in current]

    def make_book(self) -> None:
        """Make the book of the current cases. Its front page names those that are missing."""
        from kbsa_compendium._book.site import make

        records = {name: Record.load(RESULTS / name) for name in self.current()}
        article = self.has_tex and all(name in records for name in self.listed)
        make(contents.Book(ROOT, RESULTS, records, self.listed, article))
        print(f"Made the book {PAGE} from {len(records)} of the {len(self.cases)} cases.")

    def show_new_cases(self) -> None:
        """After a build of some cases alone, give them their pages."""
        if not all((RESULTS / name / "notebook.html").exists() for name in self.current()):
            self.step("page", log=str(LOGS / "page.log"))
            print(f"Results: {PAGE}")

    def withdraw(self) -> None:
        """After a failure, leave no front page or paper with a verdict that may no longer hold."""
        if self.stale():
            for path in (PAGE, GENERATED, PDF):
                path.unlink(missing_ok=True)

    # What follows serves the Snakefiles that earlier releases laid out in their users' folders.

    python = sys.executable
    retries = None

    @classmethod
    def load(cls, overrides: dict[str, Any]) -> Self:
        with _exit_on_fault():
            if overrides:
                raise CompendiumError("--config and --configfile are not read: edit config.yaml.")
            return cls(_config.load())

    @property
    def targets(self) -> list[str]:
        return self.results + _relative(PAGE, GENERATED, *([PDF] if self.has_tex else []))

    @property
    def results(self) -> list[str]:
        return _relative(*(RESULTS / name for name in self.listed))

    def needs(self, case: str) -> list[str]:
        return _relative(*(RESULTS / need for need in self.cases[case].needs))

    def step(self, *arguments: str, log: str = os.devnull) -> None:
        from snakemake.exceptions import WorkflowError

        command = [sys.executable, "-m", "kbsa_compendium._step", *arguments]
        with Path(log).open("wb") as output:
            if subprocess.call(command, stdout=output) != 0:
                raise WorkflowError(f"The step '{' '.join(arguments)}' failed, as said above.")


def read_config_as_yaml_1_2() -> None:
    """Give the Snakefile's `configfile:` our reader.

    Snakemake's own reads YAML 1.1, in which 1e-6 is text and the parameter `on` is true. It also
    refuses a file that Windows has saved as UTF-16.
    """
    from snakemake.common import configfile

    def read(path: str) -> Any:
        with _exit_on_fault():
            return _yaml.read(Path(path)) or {}

    configfile.load_configfile = read


@contextmanager
def _exit_on_fault() -> Iterator[None]:
    try:
        yield
    except CompendiumError as error:
        sys.exit(f"kbsa: {error}")


def build(cores: str) -> None:
    """Bring results/ up to date, and say what came of it."""
    plan = Workflow(_config.load())
    options = ["--cores", cores, "--scheduler", "greedy", "--rerun-incomplete", "--keep-going"]
    options += ["--force-use-threads"]  # Or Snakemake would start itself again for each job.
    if os.name == "nt":  # Kernels use TCP there, and two that start together can race for a port.
        options += ["--retries", "1"]
    # Snakemake sees a changed parameter only while it still has its own notes on the last build.
    if stale := [RESULTS / name for name in plan.stale() if (RESULTS / name).exists()]:
        options += ["--forcerun", *_relative(*stale)]
    # What others wait for goes first, so that no core idles at the end.
    if needed := {RESULTS / need for name in plan.stale() for need in plan.cases[name].needs}:
        options += ["--prioritize", *_relative(*sorted(needed))]
    if _snakemake([*options, "--quiet", "rules", "progress", "host"]) != 0:
        raise CompendiumError(f"The build failed, as said above. Its logs are in {LOGS}")
    print(f"\n{_summary.closing_words(_summary.load(plan.cases))}")


def _snakemake(options: list[str]) -> int:
    """Run Snakemake, first lifting the lock that a killed build has left."""
    note = ROOT / ".snakemake" / "build.pid"
    if note.exists() and not psutil.pid_exists(int(note.read_text() or 0)):
        shutil.rmtree(note.with_name("locks"), ignore_errors=True)
        note.unlink()
    if note.exists():
        raise CompendiumError(f"A build is running here already. If it is not, delete {note}")
    note.parent.mkdir(exist_ok=True)
    command = [sys.executable, "-m", "snakemake", *options]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, errors="replace") as process:
        note.write_text(str(process.pid))
        try:
            for line in process.stderr or ():
                if not line.startswith(CHATTER):
                    print(line, end="", file=sys.stderr, flush=True)
        except KeyboardInterrupt:  # Snakemake has the signal too, and needs a moment to tidy up.
            process.communicate()
            raise
    note.unlink()
    return process.returncode


def _relative(*paths: Path) -> list[str]:
    """Paths for a rule, less those with braces, which Snakemake would read as wildcards.

    The rule's `params` hold a hash of the code and data, so a change there is still seen.
    """
    names = ((p.relative_to(ROOT) if p.is_relative_to(ROOT) else p).as_posix() for p in paths)
    return [name for name in names if "{" not in name and "}" not in name]
