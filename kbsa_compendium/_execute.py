"""Running a notebook outside the Snakefile, and saying why a run has failed."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import nbformat

from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._paths import write_whole

KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


def execute(source: Path, copy: Path, parameters: dict[str, Any]) -> None:
    """Run `source` as the Snakefile does. The executed `copy` is written even if a cell fails."""
    import papermill

    # `raise_any_failure` explains a failed cell, and a kernel that has died.
    with suppress(papermill.PapermillExecutionError, RuntimeError):
        papermill.execute_notebook(
            # papermill formats both paths.
            *(str(path).replace("{", "{{").replace("}", "}}") for path in (source, copy)),
            parameters,
            cwd=source.parent,
            engine_name="kbsa",
            kernel_name="python3",
            language="python",
            progress_bar=False,
            request_save_on_cell_execute=False,
        )
    raise_any_failure(source, copy)


def raise_any_failure(source: Path, copy: Path) -> None:
    """Say in one sentence why papermill's `copy` of a notebook is missing or incomplete."""
    if not copy.exists():
        raise CompendiumError(
            f"{source.name} lost its kernel, or never started: did it crash, or run out of memory?"
        )
    for cell in nbformat.read(copy, as_version=4).cells:
        for output in cell.get("outputs", []):
            # papermill stops at a sys.exit() or sys.exit(0), and calls it success.
            if output.get("ename") == "SystemExit":
                raise CompendiumError(
                    f"{source.name} called sys.exit() in cell [{cell.execution_count}], so the "
                    "rest of it did not run. Remove that call, or catch SystemExit."
                )
            if output.output_type == "error" and "raises-exception" not in cell.metadata.tags:
                message = re.sub(r"\x1b\[[\d;]*m", "", f"{output.ename}: {output.evalue}")
                if output.ename == "ModuleNotFoundError":
                    message += ". Install it where the build runs: ./run pip install PACKAGE"
                raise CompendiumError(
                    f"{source.name} failed in cell [{cell.execution_count}] with {message}"
                )


def refresh(path: Path) -> None:
    """Replace a notebook's outputs by those of its defaults, with no record of when or where."""
    before = path.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        execute(path.resolve(), copy, {})
        notebook = nbformat.read(copy, as_version=4)
    notebook.metadata = {"kernelspec": KERNEL, "language_info": {"name": "python"}}
    notebook.nbformat_minor = 5
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        cell.metadata = {"tags": cell.metadata.tags} if cell.metadata.get("tags") else {}
        if cell.cell_type == "code":
            cell.outputs = _join_streams(cell.outputs)
    if path.read_bytes() != before:
        raise CompendiumError(f"{path.name} was edited while it ran, so it is left as it is.")
    write_whole(path, nbformat.writes(nbformat.from_dict(notebook)).encode() + b"\n")


def _join_streams(outputs: list[Any]) -> list[Any]:
    """Printed text arrives in pieces that depend on timing."""
    joined: list[Any] = []
    for output in outputs:
        if joined and output.output_type == "stream" and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined
