"""Names that the user gives, and the one rule by which labels are matched to them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    """The names of inputs or outputs that the user did not name: x1, x2, ... or y1, y2, ..."""
    return tuple(f"{prefix}{k + 1}" for k in range(count))


def names_in(given: Any, where: str, *, or_none: bool = False) -> tuple[str, ...]:
    """One name or a list of them, from the argument that `where` describes."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = tuple(map(str, given if several else [given]))
    if not names and not or_none:
        raise ValueError(f"{where} is empty: give it at least one name.")
    refuse_repeats(names, where)
    return names


def refuse_repeats(names: Sequence[str], where: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"The name {repeated[0]!r} appears more than once in {where}.")


def labels_of(axis: Iterable[Any]) -> tuple[str, ...] | None:
    """The labels as text, or None if they are the 0, 1, 2, ... that pandas gives by default."""
    labels = list(axis)
    return None if labels == list(range(len(labels))) else tuple(map(str, labels))


def unlabel(given: Any) -> tuple[tuple[str, ...] | None, Any]:
    """The labels of a dict, a series or a flat xarray object, or else None; and its values."""
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if isinstance(given, Mapping):
        return tuple(map(str, given)), list(given.values())
    if isinstance(given, pd.Series):
        return labels_of(given.index), list(given)
    return None, given


def match(
    labels: Sequence[str] | None, names: Sequence[str], what: str, *, some: bool = False
) -> list[int] | None:
    """The position of each label among `names`, all of which it must cover unless `some`.

    None means that positions decide: there are no labels, or the user never named these inputs
    or outputs and no label is one of the names that they were given.
    """
    unnamed = tuple(names) in (numbered("x", len(names)), numbered("y", len(names)))
    if labels is None or (unnamed and not set(labels) & set(names)):
        return None
    refuse_repeats(labels, what)
    if set(labels) - set(names) or (not some and len(labels) < len(names)):
        raise ValueError(
            f"The labels of {what} do not match the names {list(names)}: "
            f"{difference(labels, names)}. Rename them, as labels are never read as positions."
        )
    return [names.index(label) for label in labels]


def difference(found: Iterable[Any], expected: Iterable[Any]) -> str:
    """The labels that occur in only one of the two lists, for a message."""
    found, expected = list(found), list(expected)
    faults = {
        "unexpected": [label for label in found if label not in expected],
        "missing": [label for label in expected if label not in found],
    }
    return "; ".join(f"{fault} {labels}" for fault, labels in faults.items() if labels)
