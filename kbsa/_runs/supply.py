"""Where the outputs of a request come from: memory, the store, or the model."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing

import numpy as np

from kbsa._problem.layout import Layout
from kbsa._runs.batches import Batches, Pieces, joined
from kbsa._runs.index import Index, Rows, as_bytes
from kbsa._runs.progress import Progress
from kbsa._runs.reader import ModelError
from kbsa._runs.store import Store
from kbsa._types import Array

MOST_NUMBERS, OVERHEAD = 2**22, 16
"""The size of the cache, 32 MB, and the room that a run takes in a dict beside its own numbers."""
TRIAL, WORTHWHILE = 2**14, 0.01
"""A model that gets TRIAL rows is cheap, so a lookup may cost as much as a run.

From then on, the cache is used only while it saves the share WORTHWHILE of the rows.
"""


class Cache:
    """A map from each point's bytes to its outputs' bytes. Once full, it accepts no more runs."""

    def __init__(self, *, enabled: bool) -> None:
        self._enabled, self.spared = enabled, 0
        self._runs: dict[bytes, bytes] = {}
        self._shape: tuple[int, ...] = ()

    def worthwhile(self, calls: int) -> bool:
        if calls >= TRIAL and self.spared <= WORTHWHILE * calls:
            self._enabled = False
        return self._enabled

    def outputs(self, x: Array, run: Callable[[Array], Array]) -> tuple[Array, list[int]]:
        """The outputs at `x`, and the rows that `run` was given: one for each new point."""
        points = as_bytes(x).tolist()
        new = {point: row for row, point in enumerate(points) if point not in self._runs}
        rows = list(new.values())
        if rows:
            fresh = run(x[rows])
            self._shape = fresh.shape[1:]
            self._runs.update(zip(new, as_bytes(fresh).tolist(), strict=True))
        y = np.frombuffer(bytearray().join(self._runs[point] for point in points), "<f8")
        room = MOST_NUMBERS // (x.shape[1] + math.prod(self._shape) + OVERHEAD)
        while len(self._runs) > room:
            self._runs.popitem()  # The newest.
        return y.reshape(len(x), *self._shape), rows


class NewLabels(ModelError):
    """A run returned a label that has no column in the arrays that the study has received."""


class Replay:
    """Records runs. After `rewind` it hands each of them out once more."""

    def __init__(self) -> None:
        self._recorded: list[tuple[Array, Array, Layout]] = []
        self._index: Index | None = None
        self._y = np.empty(0)
        self.unused = 0
        """The runs of earlier attempts that this one has not asked for."""
        self.departed = False
        """Whether this attempt has needed a new run while some of those were unused."""

    def record(self, x: Array, y: Array, layout: Layout) -> None:
        self._recorded.append((x, y, layout))

    def rewind(self, layout: Layout) -> None:
        """Make all recorded runs available, with the columns of `layout`."""
        self._index = Index(np.concatenate([x for x, _, _ in self._recorded]))
        self._y = np.concatenate([layout.converted(y, then) for _, y, then in self._recorded])
        self.unused, self.departed = len(self._y), False

    def take(self, x: Array) -> tuple[Rows, Array]:
        """The rows of `x` that an earlier attempt has run, and their outputs."""
        if self._index is None or not self.unused:
            return np.empty(0, np.intp), self._y[:0]
        rows, places = self._index.find(x)
        self._index.use(x[rows])
        self.unused -= len(rows)
        self.departed |= len(rows) < len(x)
        return rows, self._y[places]


class Supply:
    """The source of outputs. The first request fixes the layout; a new label raises `NewLabels`."""

    def __init__(self, batches: Batches, store: Store | None, progress: Progress) -> None:
        self._batches, self._store, self._progress = batches, store, progress
        self.replay = Replay()
        self.promised: Layout | None = None
        """The layout of the arrays that the study has had."""

    def rewind(self) -> None:
        """Accept the new labels, and offer every run made so far once more."""
        self.promised = self._batches.reader.known
        self.replay.rewind(self.promised)

    def gather(self, x: Array, calls: int, finite: Sequence[str] | None) -> Array:
        """The outputs at `x`, after that many `calls`. See `Store.recall` for `finite`."""
        self._refuse_new_labels()
        replayed, earlier = self.replay.take(x)
        if not len(replayed):
            return self._new(x, calls, finite)
        y = np.empty((len(x), *earlier.shape[1:]))
        y[replayed] = earlier
        others = np.delete(np.arange(len(x)), replayed)
        if len(others):
            y[others] = self._new(x[others], calls, finite)
        return y

    def _new(self, x: Array, calls: int, finite: Sequence[str] | None) -> Array:
        with closing(self._recall_or_run(x, calls, finite)) as parts:
            y, last = joined(self._progress.following(parts), len(x))
        layout = self._batches.reader.known
        y = layout.converted(y, last)
        if layout.labels:
            self.replay.record(x.copy(), y.copy(), layout)
        self.promised = self.promised or layout
        self._refuse_new_labels()
        return y

    def _recall_or_run(self, x: Array, calls: int, finite: Sequence[str] | None) -> Pieces:
        if self._store is None:
            yield from self._batches.make(x, self._batches.split(len(x), calls))
            return
        missing = np.ones(len(x), dtype=bool)
        for found, values, layout in self._store.recall(x, self._batches.repeat, finite):
            missing[found] = False
            yield found, values, layout
        batches = [
            rows.start + np.flatnonzero(missing[rows])
            for rows in self._batches.split(len(x), calls)
        ]
        with closing(self._batches.make(x, [rows for rows in batches if len(rows)])) as parts:
            for rows, values, layout in parts:
                self._store.keep(x[rows], values, layout)
                yield rows, values, layout

    def _refuse_new_labels(self) -> None:
        if self.promised is not None and self.promised != self._batches.reader.known:
            new = [n for n in self._batches.reader.known.names if n not in self.promised.names]
            raise NewLabels(
                f"The model's first runs did not show {new}, and this call cannot take in a new "
                "label. Return a pandas Categorical whose categories are all the labels."
            )
