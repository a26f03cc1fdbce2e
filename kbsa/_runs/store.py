"""Finished model runs on disk, looked up by their point. docs/formats.md describes the files.

Each analysis appends to a file of its own and only reads the others, so there is nothing to lock.
A record that a crash or a full disk has truncated fails its checksum, and that point is run again.
"""

import json
import uuid
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kbsa._files import PathLike, write_whole
from kbsa._problem.labels import difference
from kbsa._problem.layout import Layout, Shape, precision
from kbsa._problem.marginal import Marginal
from kbsa._runs import noise
from kbsa._runs.index import Index, Rows
from kbsa._runs.noise import differ
from kbsa._runs.reader import Labels
from kbsa._types import Array

FORMAT, VERSION = "kbsa-runs", 3

Records = NDArray[np.void]


class StoreError(ValueError):
    """The store cannot be read, or it was made with another model or other inputs."""


class Log:
    """One file of a store. It is open only while read, to stay within the limit on open files."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            line = file.readline()
        try:
            header = json.loads(line)
            known = header["format"], header["version"]
            if known not in [(FORMAT, version + 1) for version in range(VERSION)]:
                raise ValueError(f"it has the format {known}, and this kbsa reads up to {VERSION}")
            self.layout = None
            if header.get("outputs"):
                names, shapes = zip(*header["outputs"], strict=True)
                labels = {name: tuple(own) for name, own in header.get("labels", {}).items()}
                shapes = tuple(map(tuple, shapes))
                self.layout = Layout(names, shapes, header["theta"], labels=labels)
            self.names, self.quantiles = header["inputs"], header["quantiles"]
            self.seed, self.model = header["seed"], header["model"]
            self._dtype = record_type(len(self.names), tuple(header["shape"]))
        except (KeyError, TypeError, ValueError) as error:
            raise StoreError(
                f"Cannot read {path}: {error}. If a newer kbsa wrote it, upgrade. If it is "
                "damaged, move it out of the folder: the other files of the store stay valid."
            ) from error
        self._start = len(line)
        self._count = (path.stat().st_size - len(line)) // self._dtype.itemsize

    def records(self) -> Records:
        """All records, intact or not. The file stays open for as long as they are held."""
        if not self._count:
            return np.empty(0, self._dtype)
        return np.memmap(self.path, self._dtype, "r", self._start, (self._count,))

    def sound(self) -> Records:
        """A copy of the records whose checksums hold."""
        records = np.asarray(self.records())
        return records[records["crc"] == checksums(records)]

    def take(self, x: Array, finite: Sequence[str] | None) -> tuple[Rows, Records]:
        """The rows of `x` that have an intact, unused record here, and those records."""
        rows, places = self._index.find(x)
        if not len(rows):
            return rows, np.empty(0, self._dtype)
        records = self.records()[places]
        sound, y = records["crc"] == checksums(records), records["y"]
        if finite and self.layout and set(self.layout.expand(finite)) <= set(self.layout.names):
            y = self.layout.read(y, finite)
        if finite is None or finite:
            sound &= np.isfinite(y).all(axis=tuple(range(1, y.ndim)))
        self._index.use(x[rows[sound]])
        return rows[sound], np.array(records[sound])

    @cached_property
    def spread(self) -> Array:
        """How much each number of a run varies in this file."""
        return noise.spread(self.records()["y"])

    @cached_property
    def repeats(self) -> tuple[Records, Records]:
        """Intact pairs of runs at one point."""
        duplicates = self._index.duplicates()
        step = 1 + len(duplicates[0]) // noise.MOST
        first, second = (np.array(self.records()[places[::step]]) for places in duplicates)
        sound = (first["crc"] == checksums(first)) & (second["crc"] == checksums(second))
        return first[sound], second[sound]

    @cached_property
    def _index(self) -> Index:
        return Index(self.records()["x"])


def logs_in(folder: Path) -> list[Log]:
    """The files of a store, from the oldest on."""
    return [Log(file) for file in sorted(folder.glob("[0-9]*.runs"))]


def record_type(d: int, shape: Shape) -> np.dtype[np.void]:
    return np.dtype([("x", "<f8", (d,)), ("y", "<f8", shape), ("precision", "<f4"), ("crc", "<u4")])


def checksums(records: Records) -> NDArray[np.uint32]:
    data, size = records.view(np.uint8).data, records.itemsize
    sums = (zlib.crc32(data[start : start + size - 4]) for start in range(0, len(data), size))
    return np.fromiter(sums, np.uint32, len(records))


LEVELS = np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999])
"""The levels of the quantiles by which an input's distribution is recognised."""
FEWEST_CHECKS, MOST_CHECKS, RUNS_PER_CHECK = 4, 32, 200
"""How many of the stored runs that an analysis uses are made again, to recognise the model."""
FALSE_ALARM = 1e-3
"""The probability that one check mistakes a noisy model for a different model."""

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
        """The layout of that file. A new file is started when a new label adds a column."""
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
        """Every point that has an intact record."""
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
                "this batch are safe. Once that is fixed, the same call resumes.",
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
                    f"The store {self._folder} was made with another distribution of the input "
                    f"{name!r}. {remedy}"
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
        # The checks are spread evenly over the outputs' ranks, to include both extremes. Not so for
        # a noisy model, whose extreme outputs would be those with extreme noise.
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
    """Flag the runs (n, t, p) that changed by more than the stored repeats can explain.

    Each column gets an F test of mean squares. The largest repeat is added, for heavy-tailed noise.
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


QUANTILE_GAP = 0.02
"""The empirical CDF of a space-filling design of a few hundred runs is accurate to within this."""


@dataclass(frozen=True)
class Stored:
    """The points x (n, d) of the inputs `names`, and the outputs y that the `layout` describes."""

    names: tuple[str, ...]
    x: Array
    y: Array
    layout: Layout
    precision: float
    quantiles: Sequence[Sequence[float]]
    """The quantiles of the distributions that the store was made with."""

    def refuse_chosen_runs(self) -> None:
        """Refuse runs that do not match the quantiles of the store's input distributions."""
        for name, column, quantiles in zip(self.names, self.x.T, self.quantiles, strict=False):
            too_many = (column[:, None] < quantiles).mean(axis=0) - LEVELS
            too_few = LEVELS - (column[:, None] <= quantiles).mean(axis=0)
            if max(too_many.max(), too_few.max()) > QUANTILE_GAP:
                raise ValueError(
                    f"The store's runs do not follow the distribution of {name!r}: they are too "
                    "few, or not random. Give the store's original distributions as `inputs`."
                )


def read_store(folder: Path, t: int | None, most: int) -> Stored:
    """The intact runs in the folder, which may hold at `most` that many. Theta has t points."""
    logs = logs_in(folder)
    count = sum(len(log.records()) for log in logs)
    if count > most:
        raise ValueError(
            f"The store {folder} has {count:,} runs; the limit is {most:,} rows. Move some of its "
            "files to another folder: some tens of thousands of runs serve as well."
        )
    if not count:
        raise StoreError(f"The folder {folder} holds no runs of a kbsa store. Is a file meant?")
    layouts = [log.layout or Layout.of_array(log.records()["y"].shape[1:], t) for log in logs]
    alike = all(layouts[0].holds(layout) for layout in layouts)
    if not alike or any(log.names != logs[0].names for log in logs):
        raise StoreError(
            f"The files of the store {folder} differ in their inputs or outputs. Move those of "
            "one model to a folder of their own."
        )
    layout, shape = _with_all_labels(layouts), logs[0].records()["y"].shape[1:]
    if layout.t != t or (shape[:1] != (t,) if t else len(shape) > 1):
        raise ValueError(
            f"Each run in the store {folder} has the shape {shape}. Give the `theta` that it was "
            "made with, or none if it had none."
        )
    records = [log.sound() for log in logs]
    x = np.concatenate([own["x"] for own in records])
    y = [layout.converted(own["y"], then) for own, then in zip(records, layouts, strict=True)]
    precision = float(np.concatenate([own["precision"] for own in records]).max())
    return Stored(tuple(logs[0].names), x, np.concatenate(y), layout, precision, logs[0].quantiles)


def _with_all_labels(layouts: list[Layout]) -> Layout:
    labels, first = Labels(), layouts[0]
    for layout in layouts:
        labels.declare(layout.labels)
    if not labels.known:
        return first
    shapes = {name: first.shape(name) for name in first.outputs}
    return Layout.of_outputs(shapes, first.t, labels.known)
