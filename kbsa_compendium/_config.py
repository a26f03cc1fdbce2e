"""From config.yaml to checked cases."""

import difflib
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import jsonschema
import yaml

from kbsa_compendium import _yaml
from kbsa_compendium._errors import CompendiumError
from kbsa_compendium._notebook import Notebook
from kbsa_compendium._paths import CONFIG, LOGS, NOTEBOOKS, PACKAGE, TEX

OF_THE_BUILD = "KBSA_CONFIG"
"""The environment variable that holds Snakemake's `config`, with any --configfile merged in."""
TYPES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list such as [a, b]",
    dict: "indented `key: value` lines",
}
SCHEMA_TYPES: dict[str, type] = {"boolean": bool, "string": str, "array": list, "object": dict}


@dataclass(frozen=True)
class Case:
    """One execution of a notebook. `parameters` includes the notebook's defaults."""

    name: str
    notebook: Notebook
    title: str
    parameters: dict[str, Any]
    needs: list[str]
    files: list[Path]
    default: bool

    @property
    def given(self) -> dict[str, Any]:
        """The parameters that differ from the notebook's defaults."""
        defaults = self.notebook.defaults
        return {k: v for k, v in self.parameters.items() if repr(v) != repr(defaults[k])}


def load(path: Path = CONFIG) -> dict[str, Case]:
    """The cases of the file at `path`, by name and in order. A Snakemake job gets its build's."""
    if path == CONFIG and OF_THE_BUILD in os.environ:
        return cases_of(yaml.safe_load(os.environ[OF_THE_BUILD]), path.parent)
    return cases_of(_yaml.read(path), path.parent)


def cases_of(config: Any, root: Path) -> dict[str, Case]:
    """The cases of a configuration, for the compendium at `root`."""
    _check_form(config)
    entries = {name: entry or {} for name, entry in config["cases"].items()}
    _check_names(list(entries))
    cases = {name: _case(name, entry, root) for name, entry in entries.items()}
    for case in cases.values():
        for need in case.needs:
            if need not in cases:
                raise _fault(f"cases.{case.name}.needs", _unknown("case", need, cases))
    try:
        TopologicalSorter({name: case.needs for name, case in cases.items()}).prepare()
    except CycleError as error:
        raise _fault("cases", f"these need each other: {', '.join(error.args[1][1:])}.") from None
    return cases


def _check_form(config: Any) -> None:
    schema = json.loads((PACKAGE / "config.schema.json").read_bytes())
    errors = jsonschema.Draft202012Validator(schema).iter_errors(config)
    # A misspelt key also leaves a required one missing; the misspelling says more.
    for error in sorted(errors, key=lambda error: error.validator != "additionalProperties"):
        where = ".".join(map(str, error.absolute_path)) or "top level"
        if error.validator == "additionalProperties":
            known = error.schema["properties"]
            key = next(key for key in error.instance if key not in known)
            raise _fault(where, _unknown("key", key, known))
        if error.validator == "type":
            wanted = error.validator_value
            kind = SCHEMA_TYPES[wanted if isinstance(wanted, str) else wanted[0]]
            raise _fault(where, f"expected {TYPES[kind]}, {_found(error.instance)}.")
        if error.validator == "const":
            raise _fault(
                where, f"this kbsa reads {error.validator_value}, {_found(error.instance)}."
            )
        raise _fault(where, f"{error.message}.")


def _check_names(names: list[Any]) -> None:
    """A case names a folder of results/, perhaps on a disk that ignores the case of letters."""
    taken = {LOGS.name, TEX.name}
    for name in names:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name):
            raise _fault(
                "cases",
                f"{name!r} cannot name a case: start with a letter, and use only letters, "
                "digits, _ and -. Its `title` may be any text.",
            )
        if name.lower() in taken:
            raise _fault("cases", f"the name {name!r} is taken; choose another.")
        taken.add(name.lower())


def _case(name: str, entry: dict[str, Any], root: Path) -> Case:
    where = f"cases.{name}"
    stem = re.sub(r"^notebooks[/\\]|\.ipynb$", "", entry.get("notebook", name))
    notebooks = {path.stem: path for path in sorted((root / NOTEBOOKS.name).glob("*.ipynb"))}
    if stem not in notebooks:
        raise _fault(where, _unknown("notebook", stem, notebooks))
    notebook = Notebook.read(notebooks[stem])

    parameters = dict(notebook.defaults)
    for key, value in (entry.get("parameters") or {}).items():
        if key not in parameters:
            raise _fault(f"{where}.parameters", _unknown("parameter", key, parameters))
        default = parameters[key]
        if key == "file" and isinstance(default, str) and isinstance(value, list):
            default = [default]
        parameters[key] = _like(default, value, f"{where}.parameters.{key}")

    files = [root / file.replace("\\", "/") for file in entry.get("files", [])]
    for file in files:
        if not file.exists():
            raise _fault(f"{where}.files", f"{file} does not exist.")
    # A parameter called `file` names one file or several, which need not be listed again.
    named = parameters.get("file")
    for one in named if isinstance(named, list) else [named]:
        if isinstance(one, str) and one:
            files += filter(Path.exists, [root / one.replace("\\", "/")])
    title = entry.get("title", notebook.title)
    needs, default = entry.get("needs", []), entry.get("default", True)
    return Case(name, notebook, title, parameters, needs, files, default)


def _like(default: Any, value: Any, where: str) -> Any:
    """`value`, in the type of the notebook's default. A default of None allows anything."""
    kind = type(default)
    if kind is float and type(value) is int:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if default is not None and type(value) is not kind:
        raise _fault(
            where, f"expected {TYPES[kind]} (the default is {default!r}), {_found(value)}."
        )
    if kind is list:
        kinds = {type(item) for item in default}
        if kinds == {int, float}:
            return [_like(float(default[0]), item, where) for item in value]
        if len(kinds) == 1:
            return [_like(default[0], item, where) for item in value]
    return value


def _found(value: Any) -> str:
    if value is None:
        return "but it is empty"
    return f"not the text {value!r}" if isinstance(value, str) else f"not {value!r}"


def _unknown(kind: str, name: Any, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(str(name).lower(), known, n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return f"there is no {kind} {name!r}.{guess} Known: {', '.join(known) or 'none'}."


def _fault(where: str, problem: str) -> CompendiumError:
    return CompendiumError(f"{CONFIG.name}, {where}: {problem}")
