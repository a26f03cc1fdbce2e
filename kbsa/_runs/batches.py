"""Cutting a request into batches, running them, and tracing a failure to its point."""

import math
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from itertools import pairwise
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from kbsa._problem.functions import Function
from kbsa._problem.layout import Layout, precision
from kbsa._runs.index import Rows
from kbsa._runs.reader import ModelError, Reader, expected_shapes
from kbsa._runs.workers import Workers, runner
from kbsa._types import Array

MOST_ROWS = 2**14
MOST_NUMBERS = 2**19
"""The limits of one batch, which keep the model's temporary arrays in the processor's cache."""

Selected = slice | Rows
Piece = tuple[Selected, NDArray, Layout]
"""Some rows of a request, with their outputs and their layout."""
Pieces = Generator[Piece, None, None]


def joined(parts: Iterable[Piece], n: int) -> tuple[Array, Layout]:
    """The outputs of a request of n rows, in the layout of its last part, which has every label."""
    y, layout = np.empty(0), None
    for rows, values, own in parts:
        y = np.zeros((n, *values.shape[1:])) if layout is None else own.converted(y, layout)
        y[rows], layout = values, own
    assert layout is not None
    return y, layout


class Batches:
    """Runs `function` on `workers`. `check` may refuse the names of its outputs."""

    def __init__(
        self,
        function: Function,
        names: Sequence[str],
        reader: Reader,
        *,
        workers: Workers,
        budget: int | None,
        check: Callable[[Layout], None],
    ) -> None:
        self.names, self.reader, self.budget, self._check = names, reader, budget, check
        self.precision = float(np.finfo(float).eps)
        self._pointwise = getattr(function, "pointwise", False) is True
        self._run = runner(function, workers)
        self._made = 0  # Rows actually passed to the function.

    def repeat(self, x: Array) -> tuple[Array, Layout]:
        """Repeat a few runs, bypassing the store."""
        batches = self.split(len(x), 0) if self._pointwise else [slice(0, len(x))]
        return joined(self.make(x, batches), len(x))

    def make(self, x: Array, batches: Sequence[Selected]) -> Pieces:
        """Run the batches and check each one as it finishes."""

        def hand_over(rows: Selected) -> Array:
            points = x[rows]
            self._made += len(points)
            return points

        with closing(self._run(map(hand_over, batches))) as outcomes:
            for position, outcome in outcomes:
                points = x[batches[position]]
                if isinstance(outcome, Exception):
                    break
                y = self.reader(outcome, points.shape)
                self._check(self.reader.known)
                self.precision = max(self.precision, precision(y.dtype))
                yield batches[position], y, self.reader.known
            else:
                return
        self._refuse_exception(points, outcome)

    def split(self, n: int, calls: int) -> list[slice]:
        """Split a request into batches, by a rule that ignores the workers and the timings.

        A model's last digits can depend on the batch (BLAS, an ODE solver's shared step), so only a
        fixed rule is reproducible. A slow model needs many batches, to parallelise and to store,
        and a cheap one few: a request is split into 16, and into fewer as the calls add up.
        """
        d, edges = len(self.names), [0]
        if self._pointwise:
            count = min(n, 1024, 1 + n // (1 + calls // 2**14))
        else:
            if calls == 0 and n > 1:
                # A model that mistakes rows for columns returns the same length for every batch.
                # So the first batch is not square, and differs in size from the later ones.
                first = min(n, 3)
                edges.append(first - 1 if first == d else first)
            count = min(16, (n - edges[-1]) // max(2, calls // 256))
        start, size = edges[-1], n - edges[-1]
        most = min(
            MOST_ROWS,
            max(4, MOST_NUMBERS // max(d, math.prod(self.reader.shape or [self.reader.t or 1]))),
        )
        count = max(count, math.ceil(size / most))
        edges += [start + size * (k + 1) // count for k in range(count)]
        return [slice(*pair) for pair in pairwise(edges)]

    def _refuse_exception(self, x: Array, error: Exception) -> NoReturn:
        """Run the points of a failed batch one by one, within the budget, to find the cause."""
        failed = [x[0]] if len(x) == 1 else []
        tried, deadline = len(failed), time.monotonic() + 2
        spare = math.inf if self.budget is None else self.budget - self._made
        while tried < min(len(x), spare) and not (failed and time.monotonic() > deadline):
            [(_, outcome)] = self._run([x[tried : tried + 1]])
            if isinstance(outcome, Exception):
                failed.append(x[tried])
            tried += 1
        message = f"The model raised {error!r} in a batch of {len(x)} runs. "
        if failed:
            message += f"Taken alone, {len(failed)} of {tried} runs failed, "
            message += f"such as that at {self._point(failed[0])}. "
        else:
            message += (
                f"None of {tried} runs failed alone; the batch began at {self._point(x[0])}. "
            )
        if self.reader.shape is None and not self._pointwise:
            message += expected_shapes(x.shape, self.reader.t) + " "
        raise ModelError(
            f"{message}To analyse only the part where it works, let it return NaN elsewhere and "
            "pass weight=kbsa.weights.finite()."
        ) from error

    def refuse_nan(self, x: Array, y: Array) -> NoReturn:
        y, layout = y.reshape(len(x), -1), self.reader.known
        failed = np.flatnonzero(~np.isfinite(y).all(axis=1))
        run = y[failed[0]]
        name = next(n for n in layout.outputs if not np.isfinite(layout.read(run[None], n)).all())
        which = f" for {name!r}" if layout.named else ""
        raise ModelError(
            f"The model returned NaN or inf in {len(failed)} of the last {len(x)} runs, such as "
            f"{run[~np.isfinite(run)][0]}{which} at {self._point(x[failed[0]])}. Fix the model or "
            "narrow the input distributions. To analyse only the part where it works, pass "
            "weight=kbsa.weights.finite()."
        )

    def _point(self, point: Array) -> str:
        """A point with every digit, so that the user can run it again."""
        return repr(dict(zip(self.names, point.tolist(), strict=True)))
