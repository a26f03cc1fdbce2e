"""The wrapper of the user's model: every run is counted, checked, and saved if there is a store."""

import math
from collections.abc import Callable, Sequence
from typing import NoReturn, Self, TypeVar

import numpy as np

from kbsa._files import PathLike
from kbsa._problem.functions import Function, of_inputs
from kbsa._problem.layout import Layout, Shape
from kbsa._problem.marginal import Marginal
from kbsa._problem.settings import Theta
from kbsa._runs.batches import Batches
from kbsa._runs.noise import Noise
from kbsa._runs.progress import Progress
from kbsa._runs.reader import Reader
from kbsa._runs.store import Store
from kbsa._runs.supply import Cache, NewLabels, Supply
from kbsa._runs.workers import Workers
from kbsa._types import Array
from kbsa.core.arguments import Seed, seed_of

Found = TypeVar("Found")


def no_model(x: Array) -> NoReturn:
    """The function of a problem that needs no run: a table, or a weight on the inputs alone."""
    raise AssertionError("A bug in kbsa: this problem has no model to call.")


class Model:
    """Runs `function` on points whose columns are the inputs `names`.

    `calls` counts the rows asked for, whether they were run or found in the store, so that a
    resumed analysis takes the same decisions as an unbroken one. `shape` is that of one run, and
    `precision` the relative rounding of the dtype that the model returned. `marginals` only serve
    the store, to recognise the inputs. A `layout` names the outputs of a function that returns
    plain arrays, such as an emulator of another model. `chosen` are the outputs to analyse.

    If `checked`, a few runs are repeated to measure the `noise`, and a deterministic model is not
    run again at the same point. `runs` is `calls` minus the rows that this saved.

    A categorical output is returned as indicators. The first request fixes their number, and a
    label that first appears later raises `NewLabels`: see `with_all_labels`.
    """

    def __init__(
        self,
        function: Function,
        names: Sequence[str],
        *,
        theta: object = None,
        budget: int | None = None,
        workers: Workers = None,
        store: PathLike | None = None,
        progress: bool | None = None,
        marginals: Sequence[Marginal] = (),
        chosen: Sequence[str] | None = None,
        layout: Layout | None = None,
        checked: bool = False,
    ) -> None:
        if not callable(function):
            function = getattr(function, "predict", function)
        if not callable(function):
            raise TypeError(f"The model must be a function of an (n, d) array, not {function!r}.")
        self.names, self.checked, self._given_budget = tuple(names), checked, budget
        function = of_inputs(function, self.names, "The model", every=True)
        self.theta = theta if theta is None or isinstance(theta, Theta) else Theta.parse(theta)
        self._reader = Reader(self.theta, layout, chosen or ())
        self._chosen = chosen
        self.weighed: Sequence[str] | None = ()
        """The outputs that the weight reads, or None for all."""
        self._batches = Batches(
            function, self.names, self._reader, workers=workers, budget=budget, check=self._check
        )
        self._store = None if store is None else Store(store, names, marginals)
        if self._store is not None:
            for labels in self._store.labels():
                self._reader.labels.declare(labels)
        self._progress = Progress(progress)
        self._supply = Supply(self._batches, self._store, self._progress)
        self._begin()

    def _begin(self) -> None:
        self.budget, self.calls = self._given_budget, 0
        self.noise = Noise(self.budget, checked=self.checked)
        self._cache = Cache(enabled=self.checked)

    def with_all_labels(self, study: Callable[[], Found]) -> Found:
        """Call `study()` until an attempt meets no new label, and return its result.

        An entry point takes its seed once, and hands in all the rest of its work:

            with Model(...) as model:
                seed = model.seed(rng)
                return model.with_all_labels(lambda: study(model, seed))

        When a run returns a new label, `study` is called again, so it must keep no state between
        calls. It then finds this model with a wider layout and no calls made, and gets each earlier
        run from memory when it asks for that point. If it asks for different points, the unused
        earlier runs are subtracted from `remaining`. `runs` counts them too.
        """
        while True:
            try:
                return study()
            except NewLabels:
                self._supply.rewind()
                self._begin()
            except ValueError as error:
                for name, labels in self._reader.labels.known.items():
                    error.add_note(f"The labels of {name!r} are, so far, {list(labels)}.")
                raise

    def __enter__(self) -> Self:
        self._progress.open(self.budget)
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.close()

    @property
    def remaining(self) -> float:
        """The number of rows that may still be requested."""
        if not self._supply.replay.departed or self._allowed <= 0:
            return self._allowed
        return max(0, self._allowed - self._supply.replay.unused)

    @property
    def _allowed(self) -> float:
        return math.inf if self.budget is None else self.budget - self.calls - self.noise.reserve

    @property
    def runs(self) -> int:
        return self.calls - self._cache.spared + self._supply.replay.unused

    @property
    def chosen(self) -> Sequence[str] | None:
        """The outputs to analyse, or None for all. Once the model has run, labels are expanded."""
        if self._chosen is None or self._reader.layout is None:
            return self._chosen
        return self.layout.expand(self._chosen)

    def make_room(self, calls: int) -> None:
        """Cancel as many planned repeats as is needed to allow that many calls."""
        lacking = max(0, calls - self.remaining)
        self.noise.reserve = int(max(0, self.noise.reserve - lacking))

    @property
    def shape(self) -> Shape | None:
        return self._reader.shape

    @property
    def layout(self) -> Layout:
        """The names of the outputs, which the first run shows."""
        return self._reader.known

    @property
    def precision(self) -> float:
        return max(self._batches.precision, self._store.precision if self._store else 0)

    @property
    def used(self) -> Sequence[str] | None:
        """The outputs that are analysed or weighed, or None for all."""
        if self._chosen is None or self.weighed is None:
            return None
        return list(dict.fromkeys([*self._chosen, *self.weighed]))

    @property
    def width(self) -> int | None:
        """The number of output values in one run, or None before the first run."""
        return None if self.shape is None else math.prod(self.shape)

    def seed(self, rng: Seed) -> int:
        """One integer from a seed, a generator or None. A store remembers the seed drawn."""
        if rng is None and self._store is not None:
            rng = self._store.seed
        seed = seed_of(rng)
        if self._store is not None:
            self._store.seed = seed
        return seed

    def stored(self) -> Array:
        """The points of all the runs in the store."""
        return np.empty((0, len(self.names))) if self._store is None else self._store.points()

    def admit(self, runs: int) -> None:
        """Stretch the budget, if need be, so that this many stored runs can be asked for."""
        if self.budget is not None:
            self.budget += int(max(0, runs - self.remaining))

    def foresee(self, runs: float) -> None:
        """Set the expected number of runs. Without a budget, a warning says if they take hours."""
        self._progress.expected = int(runs) if self.budget is None else 0

    def only_used(self, y: Array) -> Array:
        """The outputs `y`, with 0 for those that are neither analysed nor weighed."""
        y = y.copy()
        self.layout.table(y)[..., self._unused] = 0
        return y

    def report(self, status: str) -> None:
        """Show `status` beside the progress bar."""
        self._progress.report(status)

    def __call__(self, x: Array, *, allow_nan: bool = False) -> Array:
        """The outputs at the rows of `x`: shape (n,) or (n, p); with theta (n, t) or (n, t, p).

        It holds all outputs, as `layout` says. One that is not `used` has 0 in place of NaN.
        """
        x = np.asarray(x, dtype=float)
        if x.shape[1:] != (len(self.names),) or len(x) > self._allowed:
            raise AssertionError(
                f"A bug in kbsa: points of shape {x.shape} were asked of a model with "
                f"{len(self.names)} inputs and {self.remaining} calls left."
            )
        if not len(x):
            return np.empty((0, *(self.shape or ())))
        cached = not self.noise.found and self._cache.worthwhile(self.calls)
        y = self._each_once(x, allow_nan) if cached else self._with_repeats(x, allow_nan)
        self.calls += len(x)
        if self.used is not None:
            table = self.layout.table(y)
            table[..., self._unused] = np.nan_to_num(table[..., self._unused], posinf=0, neginf=0)
        if not allow_nan and not np.isfinite(y).all():
            self._batches.refuse_nan(x, y)
        return y

    def _check(self, layout: Layout) -> None:
        layout.check(self.chosen or (), "`outputs`")
        layout.check(self.weighed or (), "the weight")

    @property
    def _unused(self) -> list[int]:
        used = self.layout.expand(self.used or self.layout.names)
        return self.layout.columns(name for name in self.layout.names if name not in used)

    def _each_once(self, x: Array, allow_nan: bool) -> Array:
        y, made = self._cache.outputs(x, lambda new: self._with_repeats(new, allow_nan))
        others = np.delete(np.arange(len(x)), made)
        if self.noise.found and len(others):  # Noise was just detected, so no run may be reused.
            y[others] = self._gather(x[others], allow_nan)
        else:
            self._cache.spared += len(others)
        return y

    def _with_repeats(self, x: Array, allow_nan: bool) -> Array:
        """The pairs come first, so that a store has them even if the request is cut short."""
        twice = self.noise.choose(len(x))
        k = len(twice)
        if not k:
            return self._gather(x, allow_nan)
        # Mirrored, as a model that seeds itself at each call has the same noise in the same row.
        order = np.concatenate([twice[::-1], twice, np.delete(np.arange(len(x)), twice)])
        both = self._gather(x[order], allow_nan)
        self.calls += k
        pairs = self.layout.table(self.only_used(both[: 2 * k]))
        self.noise.add(pairs[:k][::-1], pairs[k:], self.layout.table(both), self.precision)
        y = np.empty_like(both[k:])
        y[order[k:]] = both[k:]
        return y

    def _gather(self, x: Array, allow_nan: bool) -> Array:
        return self._supply.gather(x, self.calls, () if allow_nan else self.used)
