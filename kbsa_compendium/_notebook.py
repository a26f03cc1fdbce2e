"""What can be learnt from a notebook without running it."""

import ast
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from kbsa_compendium._errors import CompendiumError

HEADING = re.compile(r"^# (.*)", re.MULTILINE)


@dataclass(frozen=True)
class Notebook:
    """A notebook's own text. Its outputs play no part in the build."""

    path: Path
    title: str
    defaults: dict[str, Any]
    code: str
    prose: str

    @classmethod
    def read(cls, path: Path) -> Self:
        """The notebook in the file at `path`."""
        try:
            cells = json.loads(path.read_bytes())["cells"]
            code = [cell for cell in cells if cell["cell_type"] == "code"]
        except (ValueError, KeyError, TypeError) as error:
            raise CompendiumError(
                f"{path.name} is not a Jupyter notebook ({error}). Save it again from Jupyter."
            ) from None
        tagged = [cell for cell in code if "parameters" in cell["metadata"].get("tags", [])]
        if len(tagged) > 1:
            raise CompendiumError(f"{path.name} has several cells tagged 'parameters': keep one.")
        prose = _source([cell for cell in cells if cell["cell_type"] != "code"])
        heading = HEADING.search(prose)
        title = heading[1].strip() if heading else path.stem
        return cls(path, title, _defaults(_source(tagged), path), _source(code), prose)


def _source(cells: list[dict[str, Any]]) -> str:
    return "\n\n".join("".join(cell["source"]) for cell in cells)


def _plain(value: Any) -> Any:
    """A value as config.yaml would give it: a tuple becomes a list."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict) and not any(isinstance(key, tuple) for key in value):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, str | int | float | None):
        return value
    raise TypeError


def _defaults(source: str, path: Path) -> dict[str, Any]:
    defaults = {}
    line = source
    try:
        for statement in ast.parse(source).body:
            line = ast.unparse(statement)
            match statement:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(
                    ast.Name(name), _, ast.expr() as value
                ):
                    defaults[name] = _plain(ast.literal_eval(value))
                case _:
                    raise ValueError
    except (SyntaxError, ValueError, TypeError):
        raise CompendiumError(
            f"{path.name}: the cell tagged 'parameters' may hold only plain values, such as "
            f"`tol = 0.01`. Move `{line}` to a later cell."
        ) from None
    return defaults
