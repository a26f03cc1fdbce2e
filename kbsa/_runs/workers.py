"""Running batches here, in joblib's processes, or on any executor."""

import copy
import time
import traceback
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, as_completed
from contextlib import closing
from functools import partial
from itertools import islice
from numbers import Integral
from typing import Any

import joblib
import numpy as np

from kbsa._problem.functions import Function
from kbsa._types import Array

Workers = int | Executor | None
"""Any other object with a method `submit` serves as an executor, and so does a Dask client."""
Outcomes = Generator[tuple[int, object], None, None]
"""The position of each batch with its output or its exception, as the batches finish."""
Parcel = list[tuple[int, Array]]
Trip = tuple[list[tuple[int, object]], float]
"""The outcomes of a parcel (batches sent to a worker together), and the seconds that they took."""
Trips = Generator[Trip, None, None]
Task = Callable[..., Trip]

PARCEL_SECONDS = 0.15
"""The target duration of a parcel: long enough to hide the overhead, and cheap to lose."""


def runner(function: Function, workers: Any) -> Callable[[Iterable[Array]], Outcomes]:
    """A function that runs `function` on a copy of each batch, where `workers` says."""
    if hasattr(workers, "get_executor"):  # A Dask client.
        workers = workers.get_executor(pure=False)
    if hasattr(workers, "submit"):
        return _Parcels(function, partial(_on_executor, workers))
    if workers is not None and (isinstance(workers, bool) or not isinstance(workers, Integral)):
        raise TypeError(f"`workers` must be a number of processes or an executor, not {workers!r}.")
    if workers == 0:
        raise ValueError("`workers` is 0. Give a number of processes, or -1 for one on each core.")
    if workers is None or workers == 1:
        return lambda batches: _here(function, batches)

    # joblib keeps its processes, with all they have imported, until their initializer changes. So
    # each analysis has one of its own, which calls the user's, and the model is imported anew.
    def initializer(start: Callable | None, arguments: tuple) -> None:
        if start is not None:
            start(*arguments)

    return _Parcels(function, partial(_on_joblib, int(workers), initializer))


def _here(function: Function, batches: Iterable[Array]) -> Outcomes:
    for position, batch in enumerate(batches):
        try:
            outcome = function(batch.copy())
        except Exception as error:
            outcome = error
        yield position, outcome


class _Parcels:
    """Sends batches to workers. Fast ones are grouped, as each transfer costs milliseconds."""

    def __init__(self, function: Function, send: Callable[[Task, Iterable[Parcel]], Trips]) -> None:
        self._function, self._send, self._size = function, send, 1

    def __call__(self, batches: Iterable[Array]) -> Outcomes:
        numbered = enumerate(batches)
        parcels = iter(lambda: list(islice(numbered, self._size)), [])
        with closing(self._send(_task(self._function), parcels)) as trips:
            for outcomes, seconds in trips:
                self._size = int(np.clip(PARCEL_SECONDS * len(outcomes) / (seconds + 1e-9), 1, 16))
                yield from outcomes


def _task(function: Function) -> Task:
    # A nested function is pickled by value, so a worker does not need to import kbsa.
    def task(parcel: "Parcel", unique: str = "") -> "Trip":
        start, outcomes = time.perf_counter(), []
        for position, batch in parcel:
            try:
                outcomes.append((position, copy.deepcopy(function(np.array(batch, order="C")))))
            except Exception as error:  # Not every exception survives pickling; its text does.
                failure = RuntimeError(f"{type(error).__name__}: {error}")
                failure.add_note(f"On the worker:\n{traceback.format_exc()}")
                outcomes.append((position, failure))
                break
        return outcomes, time.perf_counter() - start

    # The wrapper carries a lambda through the plain pickle of an executor.
    return joblib.wrap_non_picklable_objects(task, keep_wrapper=False)


def _on_joblib(
    processes: int, initializer: Callable, task: Task, parcels: Iterable[Parcel]
) -> Trips:
    # The user's `parallel_config` holds, unless its backend cannot hand over runs as they finish.
    configured = joblib.parallel.get_active_backend()[0]
    start, arguments = (configured.backend_kwargs.get(key) for key in ("initializer", "initargs"))
    parallel = joblib.Parallel(
        processes,
        backend=None if configured.supports_return_generator else "loky",
        return_as="generator_unordered",
        batch_size=1,
        max_nbytes=None,
        initializer=initializer,
        initargs=(start, arguments or ()),
    )
    outcomes = parallel(joblib.delayed(task)(parcel) for parcel in parcels)
    try:
        for outcome in outcomes:  # noqa: UP028, for `yield from` would close it with a warning
            yield outcome
    finally:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            outcomes.close()


def _on_executor(executor: Executor, task: Task, parcels: Iterable[Parcel]) -> Trips:
    token = uuid.uuid4().hex  # It keeps Dask from merging calls.
    pending = {executor.submit(task, parcel, token) for parcel in parcels}
    try:
        for future in as_completed(pending):
            pending.remove(future)
            yield future.result()
    finally:
        for future in pending:
            future.cancel()
