"""Every name and argument of an earlier release still exists.

`released-names.txt` lists them. To add those of the present code, run this file.
"""

import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path
from pkgutil import resolve_name

import pytest

import kbsa
import kbsa_compendium

LIST = Path(__file__).with_name("released-names.txt")


def members(thing):
    """The public names of a module or a class of ours."""
    if inspect.ismodule(thing):
        return thing.__all__
    if not inspect.isclass(thing):
        return []
    ours = [base for base in thing.__mro__ if base.__module__.startswith("kbsa")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in fields(thing)} if is_dataclass(thing) else set()
    return sorted(name for name in names if not name.startswith("_"))


def arguments(thing):
    """The public arguments in their order, and a * before those that must be named."""
    if not (inspect.isfunction(thing) or inspect.ismethod(thing) or inspect.isclass(thing)):
        return []
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:  # An exception has no signature.
        return []
    public = [p for p in parameters if not p.name.startswith("_") and p.name != "self"]
    named = [p.name for p in public if p.kind == p.KEYWORD_ONLY]
    placed = [p.name for p in public if p.kind == p.POSITIONAL_OR_KEYWORD]
    return [*placed, "*", *named] if named else placed


def surface(name, thing):
    """A line for this thing and for each of its members: the dotted name, then the arguments."""
    yield " ".join([name, *arguments(thing)])
    for member in members(thing):
        yield from surface(f"{name}.{member}", getattr(thing, member, None))


def is_kept(line):
    name, *then = line.split()
    owner, _, member = name.rpartition(".")
    if owner and member not in members(resolve_name(owner)):
        return False
    now = arguments(getattr(resolve_name(owner), member, None)) if owner else []
    placed = then[: then.index("*")] if "*" in then else then
    return now[: len(placed)] == placed and set(then) - {"*"} <= set(now)


def test_every_released_name_takes_its_arguments():
    assert [line for line in LIST.read_text().splitlines() if not is_kept(line)] == []


@pytest.mark.parametrize(
    "line", ["kbsa.analyse", "kbsa.analyze inputs model", "kbsa.analyze model * runs"]
)
def test_a_lost_name_or_argument_is_seen(line):
    assert not is_kept(line)


def test_the_modules_that_moved_within_the_core_keep_their_old_paths():
    from kbsa.core.points import sobol

    assert sobol is kbsa.core.sampling.points.sobol is kbsa.core.points.sobol


if __name__ == "__main__":
    lines = {*surface("kbsa", kbsa), *surface("kbsa_compendium", kbsa_compendium)}
    LIST.write_text("\n".join(sorted(lines.union(LIST.read_text().splitlines()))) + "\n")
