"""The names of a model's outputs, and where each lies in the one array that holds them all."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kbsa._problem.labels import numbered, refuse_repeats
from kbsa._types import Array

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """The positions of named outputs on the last axis of an array (n, p) or (n, t, p).

    A vector takes several columns. With theta, a number is repeated at each of the t points. A
    categorical output is stored as one 0/1 indicator for each label: `regime` as "regime=clear" and
    "regime=turbid". Its own name then refers to all of those.
    """

    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    """The shape of one run of each output, as the model returned it."""
    t: int | None
    named: bool = True
    """False for the columns y1, y2, ... of a plain array."""
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The sorted labels of each categorical output."""

    @classmethod
    def of_outputs(
        cls, shapes: Mapping[str, Shape], t: int | None, labels: Mapping[str, tuple[str, ...]]
    ) -> "Layout":
        """The layout of outputs with these names and shapes, of which some have `labels`."""
        pairs = [(one, shapes[name]) for name in shapes for one in _expanded(name, labels)]
        names, own_shapes = zip(*pairs, strict=True)
        refuse_repeats(names, "the outputs")
        return cls(names, own_shapes, t, labels={n: labels[n] for n in shapes if n in labels})

    @classmethod
    def of_array(cls, shape: Shape, t: int | None) -> "Layout":
        """The layout of a model that returns an array, with that shape for one run."""
        p = math.prod(shape) // (t or 1)
        return cls(numbered("y", p), (() if t is None else (t,),) * p, t, named=False)

    @cached_property
    def widths(self) -> dict[str, int]:
        """How many columns each output takes."""
        first = 0 if self.t is None else 1
        return {n: math.prod(s[first:]) for n, s in zip(self.names, self.shapes, strict=True)}

    @cached_property
    def _columns(self) -> dict[str, range]:
        ends = np.cumsum(list(self.widths.values())).tolist()
        return {
            n: range(end - self.widths[n], end) for n, end in zip(self.names, ends, strict=True)
        }

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The names as the model gives them, in which a categorical output appears once."""
        owners = {one: name for name in self.labels for one in self.expand([name])}
        return tuple(dict.fromkeys(owners.get(name, name) for name in self.names))

    def expand(self, names: Iterable[str]) -> tuple[str, ...]:
        """The names, with each categorical output replaced by its indicators."""
        return tuple(dict.fromkeys(one for name in names for one in _expanded(name, self.labels)))

    def check(self, names: Iterable[str], where: str) -> None:
        """Refuse names, from the argument that `where` describes, that no output has."""
        hint = "" if self.named else " To name them, let the model return a dict."
        for name in self.expand(names):
            if name not in self.widths:
                raise ValueError(
                    f"There is no output {name!r}, which {where} names. "
                    f"The outputs are {list(self.names)}.{hint}"
                )

    def columns(self, names: Iterable[str]) -> list[int]:
        """The columns of these outputs, in their order."""
        return [column for name in self.expand(names) for column in self._columns[name]]

    def table(self, y: Array) -> Array:
        """The array of all outputs as (n, t, p), where t is 1 without theta."""
        return y.reshape(len(y), self.t or 1, sum(self.widths.values()))

    def analysed(self, y: Array, chosen: Sequence[str] | None) -> Array:
        """The `chosen` outputs, or all, as (n, t, p)."""
        return self.table(y)[..., self.columns(chosen or self.names)]

    def parts(self, chosen: Sequence[str] | None) -> list[tuple[str, ...]]:
        """The names in each part that gets indices: the analysed outputs together, then each alone.

        Of very many outputs, only those that were `chosen` get indices of their own.
        """
        names = self.expand(chosen or self.names)
        apart = len(names) > 1 and (chosen is not None or len(names) <= MOST_APART)
        return [names, *((name,) for name in names if apart)]

    def masks(self, chosen: Sequence[str] | None) -> list[NDArray[np.bool_]]:
        """For each of the `parts`, its columns among the `analysed` ones."""
        parts = self.parts(chosen)
        owners = np.repeat(parts[0], [self.widths[name] for name in parts[0]])
        return [np.isin(owners, names) for names in parts]

    def shape(self, name: str) -> Shape:
        return self.shapes[self.names.index(self.expand([name])[0])]

    def read(self, y: Array, names: str | Sequence[str]) -> Array:
        """One output in its own shape, or several side by side, from the array of all.

        A categorical output is returned as its indicators, side by side.
        """
        listed = [names] if isinstance(names, str) else names
        chosen = self.table(y)[..., self.columns(listed)]
        if self.t is None or not any(map(self.shape, listed)):
            chosen = chosen[:, 0]
        if isinstance(names, str) and names not in self.labels:
            return chosen.reshape(len(y), *self.shape(names))
        return chosen

    def read_labels(self, y: Array, name: str) -> NDArray[np.str_]:
        """The label of each run, or "" if it failed. Of predicted indicators, the largest wins."""
        indicators = self.read(y, name)
        largest = np.array(self.labels[name])[indicators.argmax(axis=-1)]
        return np.where(np.isnan(indicators).any(axis=-1), "", largest)

    def holds(self, other: "Layout") -> bool:
        """Whether `other` has the same outputs, perhaps in another order or with other labels."""
        shapes = [{name: one.shape(name) for name in one.outputs} for one in (self, other)]
        return shapes[0] == shapes[1] and self.t == other.t

    def converted(self, y: Array, then: "Layout") -> Array:
        """The runs `y`, of the same outputs in the layout `then`, in this layout.

        A label that was unknown then did not occur, so its indicator is 0 unless the run failed.
        """
        if then == self:
            return y
        table, parts = then.table(y), []
        for output in self.outputs:
            for name in self.expand([output]):
                if name in then.widths:
                    parts.append(table[..., then.columns([name])])
                else:
                    known = table[..., then.columns([output])[:1]]
                    parts.append(np.where(np.isfinite(known), 0.0, np.nan))
        wide = np.concatenate(parts, axis=-1)
        return wide[:, 0] if self.t is None else wide


def indicator_name(output: str, label: str) -> str:
    return f"{output}={label}"


def _expanded(name: str, labels: Mapping[str, tuple[str, ...]]) -> list[str]:
    return [indicator_name(name, label) for label in labels[name]] if name in labels else [name]


MOST_APART = 64
"""The most outputs that get their own indices by default, and the most labels of one output."""


def precision(dtype: np.dtype) -> float:
    """The relative rounding of numbers that had this dtype and are now float64."""
    return float(np.finfo(dtype if dtype.kind == "f" and dtype.itemsize < 8 else float).eps)


def indicators(text: NDArray, labels: Sequence[str]) -> Array:
    """Add a last axis of 0/1 indicators of the labels. A run with no label failed, and is NaN."""
    codes = pd.Index(labels, dtype=object).get_indexer(text.ravel()).reshape(*text.shape, 1)
    return np.where(codes < 0, np.nan, codes == np.arange(len(labels)))
