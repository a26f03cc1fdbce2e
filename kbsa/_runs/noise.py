"""Detecting a stochastic model, and measuring its noise, from repeated runs."""

import numpy as np
from numpy.typing import NDArray

from kbsa._types import Array

NEGLIGIBLE = 1e-5
"""A difference below this share of an output's spread is rounding, too small to affect an index."""
RUNS_PER_REPEAT = 100
"""Repeats take 1% of the runs, within the bounds below."""
FEWEST, FIRST, MOST_IF_EQUAL, MOST = 2, 6, 16, 1024
"""The number of repeats: at least; in the first request; and at most, without and with noise.

The last gives the noise's standard deviation to about 2%.
"""


class Noise:
    """Plans the repeated runs and accumulates their differences. The plan uses only counts."""

    def __init__(self, budget: int | None, *, checked: bool) -> None:
        share = MOST if budget is None else budget // RUNS_PER_REPEAT
        self.reserve = int(np.clip(share, FEWEST, MOST)) if checked else 0
        """The number of repeats that may still be made."""
        self.repeats, self._runs = 0, 0
        self._differed, self._squares, self._pairs = np.zeros((), bool), np.zeros(()), np.zeros(())

    @property
    def found(self) -> bool:
        return bool(self._differed.any())

    def deviation(self, columns: list[int]) -> float:
        """The root of the noise's variance, summed over these columns and averaged over theta."""
        variances = np.where(self._differed, self._squares, 0) / (2 * np.maximum(self._pairs, 1))
        return float(np.sqrt(variances[:, columns].sum(axis=1).mean()))

    def choose(self, n: int) -> NDArray[np.intp]:
        """Which of n new runs to make twice."""
        self._runs += n
        due = min(FIRST + self._runs // RUNS_PER_REPEAT, MOST if self.found else MOST_IF_EQUAL)
        count = min(n, self.reserve, due - self.repeats)
        self.repeats, self.reserve = self.repeats + count, self.reserve - count
        return np.linspace(0, n - 1, count).astype(np.intp)

    def add(self, first: Array, second: Array, others: Array, precision: float) -> None:
        """Add pairs of runs (n, t, p). The runs `others` give the outputs' spread."""
        valid = np.isfinite(first) & np.isfinite(second)
        first, second = np.where(valid, first, 0), np.where(valid, second, 0)
        differed = differ(first, second, spread(others), precision)
        self._differed = self._differed | differed.any(axis=0)
        with np.errstate(over="ignore"):
            self._squares = self._squares + np.square(first - second).sum(axis=0)
        self._pairs = self._pairs + valid.sum(axis=0)
        if not self.found and self.repeats == MOST_IF_EQUAL:
            self.reserve = 0


def spread(y: Array) -> Array:
    """Each output's median absolute deviation in some runs `y`, or its size if it is constant."""
    y = y[:: 1 + len(y) // 256]
    y = np.where(np.isfinite(y), y, np.where(np.isfinite(y), y, -np.inf).max(axis=0))
    y = np.where(np.isfinite(y), y, 0)
    departures = np.abs(y - np.median(y, axis=0))
    usual, mean = np.median(departures, axis=0), departures.mean(axis=0)
    return np.where(usual > 0, usual, np.where(mean > 0, mean, np.abs(y[0])))


def differ(first: Array, second: Array, spread: Array, precision: float) -> NDArray[np.bool_]:
    """Where two runs differ by more than the last digits, which may depend on the batch.

    A long sum with cancellation can be off by hundreds of epsilons, notably in single precision.
    """
    least = max(NEGLIGIBLE, 1024 * min(precision, float(np.finfo(np.float32).eps))) * spread
    return ~np.isclose(first, second, rtol=16 * precision, atol=least, equal_nan=True)


def repeats(x: Array, y: Array, precision: float) -> tuple[NDArray[np.intp], bool]:
    """The rows to fit, and whether repeated points show noise. Mere copies are left out."""
    _, first, inverse = np.unique(x, axis=0, return_index=True, return_inverse=True)
    noisy = bool(differ(y, y[first[inverse.ravel()]], spread(y), precision).any())
    return np.arange(len(x)) if noisy else np.sort(first), noisy
