"""Finished model runs on disk, looked up by their point. docs/formats.md describes the files.

Each analysis appends to a file of its own and only reads the others, so there is nothing to lock.
A record that a kill or a full disk has torn fails its checksum, and that point is run again.
"""

import json
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kbsa._files import PathLike, write_whole
from kbsa._problem.labels import difference
from kbsa._problem.layout import Layout, Shape
from kbsa._problem.marginal import Marginal
from kbsa._problem.outputs import precision
from kbsa._runs.index import Rows
from kbsa._runs.log import (
    FORMAT,
    VERSION,
    Log,
    Records,
    StoreError,
    checksums,
    logs_in,
    record_type,
)
from kbsa._runs.noise import differ
from kbsa._types import Array

LEVELS = np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999])
"""The quantiles by which an input's law is recognised."""
FEWEST_CHECKS, MOST_CHECKS, RUNS_PER_CHECK = 4, 32, 200
"""How many of the stored runs that an analysis uses are made again, to recognise the model."""
FALSE_ALARM = 1e-3
"""The most that one check may risk of taking a noisy model for another."""

Run = Callable[[Array], tuple[Array, Layout]]
"""The model: its outputs at some points, and their names."""


class Store:
    """The folder `path`. `seed` is that of the first analysis in it, or None."""

    def __init__(self, path: PathLike, names: Sequence[str], marginals: Sequence[Marginal]) -> None:
        if not isinstance(path, str) and not hasattr(path, "__fspath__"):
            raise TypeError(f"`store` must be the path of a folder, not {path!r}.")
        self._folder = Path(path).expanduser().absolute()  # The model may change directory.
        if self._folder.exists() and not self._folder.is_dir():
            raise StoreError(f"The store {path} is a file. Give a folder, which may be a new one.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self._names = list(names)
        self._quantiles = [marginal.quantiles(LEVELS).tolist() for marginal in marginals]
        self._logs = logs_in(self._folder)
        for log in self._logs:
            self._check_inputs(log)
        self.seed: int | None = self._logs[0].seed if self._logs else None
        self._model = uuid.uuid4().hex  # Until the model proves to be one that the store knows.
        self._used: Counter[str] = Counter()
        self._checked: Counter[str] = Counter()
        self._file: Path | None = None
        self._written: Layout | None = None
        """The layout of that file. Another is begun when a new label widens the runs."""
        self._layout: Layout | None = None
        """The model's layout, as the last check showed it."""
        self._files = len(self._logs)
        self.precision = float(np.finfo(float).eps)
        """The coarsest rounding among the runs that were recalled."""

    def labels(self) -> list[Mapping[str, tuple[str, ...]]]:
        """The labels that each file knows, for each output that has any."""
        return [log.layout.labels for log in self._logs if log.layout is not None]

    def recall(
        self, x: Array, run: Run, finite: Sequence[str] | None
    ) -> Iterator[tuple[Rows, Array, Layout]]:
        """The rows of `x` that are stored, with their outputs and the layout of those.

        `run` is the model. It repeats a few of those very rows, so the check costs no call beyond
        the budget. A run that failed in one of the outputs `finite`, where None means all,
        counts as missing and gets another try.
        """
        missing = np.arange(len(x))
        for log in reversed(self._logs):
            found, records = log.take(x[missing], finite)
            if len(found):
                self._check_model(log, records, run)
                assert self._layout is not None
                self.precision = max(self.precision, float(records["precision"].max()))
                yield missing[found], self._in_order(log, records["y"]), self._layout
                missing = np.delete(missing, found)

    def points(self) -> Array:
        """Every point that has a sound record."""
        return np.vstack(
            [np.empty((0, len(self._names))), *(log.sound()["x"] for log in self._logs)]
        )

    def keep(self, x: Array, y: NDArray, layout: Layout) -> None:
        """Append the runs of one batch."""
        records = np.empty(len(x), record_type(x.shape[1], y.shape[1:]))
        records["x"], records["y"], records["precision"] = x, y, precision(y.dtype)
        records["crc"] = checksums(records)
        try:
            if self._file is None or layout != self._written:
                self._file, self._written = self._begin(y.shape[1:], layout), layout
            with self._file.open("ab") as file:
                file.write(records.tobytes())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the store {self._folder}: {error.strerror}. The runs before "
                "this batch are safe. Once that is mended, the same call resumes.",
            ) from error

    def _begin(self, shape: Shape, layout: Layout) -> Path:
        header = {
            "format": FORMAT,
            "version": VERSION,
            "inputs": self._names,
            "quantiles": self._quantiles,
            "shape": shape,
            "theta": layout.t,
            "outputs": list(zip(layout.names, layout.shapes, strict=True))
            if layout.named
            else None,
            "labels": layout.labels,
            "seed": self.seed,
            "model": self._model,
        }
        self._files += 1
        file = self._folder / f"{self._files:06d}-{uuid.uuid4().hex[:12]}.runs"
        write_whole(file, json.dumps(header) + "\n")
        return file

    def _check_inputs(self, log: Log) -> None:
        remedy = "Give another path as `store`; these runs stay valid for their own inputs."
        if log.names != self._names:
            raise StoreError(
                f"The store {self._folder} was made with the inputs {log.names}, "
                f"not {self._names}. {remedy}"
            )
        for name, then, now in zip(self._names, log.quantiles, self._quantiles, strict=False):
            if not np.allclose(then, now, rtol=1e-13, atol=1e-6 * np.ptp(now)):
                raise StoreError(
                    f"The store {self._folder} was made with another law of the input {name!r}. "
                    f"{remedy}"
                )

    def _in_order(self, log: Log, y: Array) -> Array:
        """Stored outputs in the order of the model's. Those without names stay as they are."""
        then, now = log.layout, self._layout
        if then is None and now is not None and now.labels:
            then = Layout.of_array(y.shape[1:], now.t)  # Its runs may all have failed.
        if then is None or now is None or not now.named:
            return y
        if not now.holds(then):
            changed = difference(now.outputs, then.outputs) or "their shapes or kinds differ"
            raise StoreError(
                f"The store {self._folder} was made with another model, whose outputs differ from "
                f"this one's: {changed}. Give another path as `store`."
            )
        return now.converted(y, then)

    def _check_model(self, log: Log, records: Records, run: Run) -> None:
        self._used[log.model] += len(records)
        due = min(MOST_CHECKS, FEWEST_CHECKS + self._used[log.model] // RUNS_PER_CHECK)
        count = min(len(records), due - self._checked[log.model])
        if count == 0:
            return
        # Evenly through the ranks of the outputs, so that both extremes are among them. Those of a
        # noisy model would be the extremes of its noise.
        ranked, noise = np.argsort(records["y"].reshape(len(records), -1)[:, -1]), self._noise(log)
        order = np.arange(len(records)) if noise.any() else ranked
        sample = records[order[np.linspace(0, len(records) - 1, count).astype(int)]]
        now, self._layout = run(sample["x"])
        then, changed = self._in_order(log, sample["y"]), np.ones(count, dtype=bool)
        if then.shape == now.shape:
            spread, noise = (self._in_order(log, y) for y in (log.spread[None], noise))
            beyond_rounding = differ(now, then, spread, float(sample["precision"].max()))
            with np.errstate(invalid="ignore"):
                gaps = np.where(beyond_rounding, now - then, 0)
            changed = _beyond_noise(self._layout.table(gaps), self._layout.table(noise))
        for k in np.flatnonzero(changed):
            point = dict(zip(self._names, sample["x"][k].tolist(), strict=True))
            raise StoreError(
                f"The store {self._folder} was made with another model: at {point}, "
                f"{log.path.name} holds {_brief(then[k])}, but this model gives {_brief(now[k])}. "
                "Give another path as `store`. If the model is the same, it is noisier than the "
                "stored runs show: fix its seed, or keep its solver from sharing steps between the "
                "points of a batch."
            )
        self._checked[log.model] += count
        self._model = log.model

    def _noise(self, log: Log) -> Array:
        """The differences between stored runs at one point, in all files of that log's model."""
        found = []
        for other in self._logs:
            if other.model == log.model and _alike(other.layout, log.layout):
                first, second = other.repeats
                if len(first):
                    a, b = first["y"], second["y"]
                    noisy = differ(a, b, other.spread, float(first["precision"].max()))
                    noisy &= np.isfinite(a) & np.isfinite(b)
                    gaps = np.where(noisy, a, 0) - np.where(noisy, b, 0)
                    if log.layout is not None and other.layout is not None:
                        gaps = log.layout.converted(gaps, other.layout)
                    found.append(gaps)
        return np.concatenate([np.zeros((0, *log.spread.shape)), *found])


def _alike(one: Layout | None, other: Layout | None) -> bool:
    return one is other if one is None or other is None else one.holds(other)


def _beyond_noise(gaps: Array, noise: Array) -> NDArray[np.bool_]:
    """The runs (n, t, p) that changed, in a column where the stored repeats cannot explain it.

    It is an F test of their mean squares. The largest repeat is added, as noise may have tails.
    """
    beyond = np.ones(gaps.shape[2], dtype=bool)
    if noise.any():
        squares = np.square(noise).sum(axis=1)
        usual = len(gaps) * squares.mean(axis=0) + squares.max(axis=0)
        limit = special.fdtri(len(gaps), len(noise), 1 - FALSE_ALARM) * usual
        beyond = ~(np.square(gaps).sum(axis=(0, 1)) <= limit)
    return (gaps[..., beyond] != 0).any(axis=(1, 2))


def _brief(y: Array) -> str:
    return np.array2string(np.asarray(y), threshold=6, precision=12)
