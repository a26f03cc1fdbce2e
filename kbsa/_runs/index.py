"""Looking up runs by their exact points."""

import math

import numpy as np
from numpy.typing import NDArray

from kbsa._types import Array

Rows = NDArray[np.intp]


class Index:
    """The points `x` of some runs. Each run is handed out once.

    A point that is asked for again gets its next run, so a noisy model's runs stay apart.
    """

    def __init__(self, x: Array) -> None:
        keys = as_bytes(x)
        self._places = np.array(np.argsort(keys, kind="stable"))
        self._keys = np.array(keys[self._places])
        self._taken = np.zeros(len(keys), np.intp)
        """At the first of each group of equal keys, how many of them have been handed out."""

    def find(self, x: Array) -> tuple[Rows, Rows]:
        """The rows of `x` for which a run is left, and the places of those runs."""
        wanted = as_bytes(x)
        starts, ends = (np.searchsorted(self._keys, wanted, side) for side in ("left", "right"))
        rows = np.flatnonzero(starts < ends)
        rows = rows[np.argsort(starts[rows], kind="stable")]
        starts = starts[rows]
        equal_before = np.arange(len(rows)) - np.searchsorted(starts, starts)
        at = starts + self._taken[starts] + equal_before
        left = at < ends[rows]
        return rows[left], self._places[at[left]]

    def use(self, x: Array) -> None:
        """Count one run at each of these points as handed out."""
        np.add.at(self._taken, np.searchsorted(self._keys, as_bytes(x)), 1)

    def duplicates(self) -> tuple[Rows, Rows]:
        """The positions of pairs of runs that were made at the same point."""
        at = np.flatnonzero(self._keys[1:] == self._keys[:-1])
        return self._places[at], self._places[at + 1]


def as_bytes(x: Array) -> NDArray[np.void]:
    """The numbers of each row as one item."""
    size = math.prod(x.shape[1:])
    return np.ascontiguousarray(x, "<f8").reshape(len(x), size).view(f"V{8 * size}")[:, 0]
