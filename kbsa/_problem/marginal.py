"""The distribution of one input, with a CDF and quantiles that are accurate in both tails."""

from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats

from kbsa._types import Array

FEWEST_OBSERVED = 5
"""Fewer numbers than this are more likely bounds or parameters than observations."""
DRAWS = {
    "getSample": "numpy.ravel(dist.getSample(100_000))",
    "resample": "dist.resample(100_000)[0]",
    "sample": "dist.sample(100_000)",
}
"""How to draw from a distribution of OpenTURNS, a `gaussian_kde` and a distribution of chaospy."""
MOST_VALUES = 2**18
"""A distribution that spreads over more whole numbers than this is not tabulated."""


class Discrete:
    """A distribution on increasing `values` with `masses`. Each tail is summed from its own end."""

    def __init__(self, values: Array, masses: Array) -> None:
        self.values, masses = values[masses > 0], masses[masses > 0]
        self._below = np.append(0, masses.cumsum())
        self._above = np.append(masses[::-1].cumsum()[::-1], 0)
        self._below, self._above = self._below / self._below[-1], self._above / self._above[0]

    def ppf(self, u: Array) -> Array:
        return self.values.take(np.searchsorted(self._below[1:], u), mode="clip")

    def isf(self, u: Array) -> Array:
        return self.values.take(np.searchsorted(-self._above[1:], np.negative(u)), mode="clip")

    def cdf(self, x: Array) -> Array:
        return self._below[np.searchsorted(self.values, x, side="right")]

    def sf(self, x: Array) -> Array:
        return self._above[np.searchsorted(self.values, x, side="right")]


class Shifted:
    """A distribution on the whole numbers, moved by `loc`.

    scipy takes the CDF at x - loc, which can round to just below the whole number that x came
    from, and some of its distributions give NaN or a wrong value between whole numbers.
    """

    def __init__(self, dist: Any, loc: float) -> None:
        self._dist, self._loc = dist, loc

    def ppf(self, u: Array) -> Array:
        return self._dist.ppf(u) + self._loc

    def isf(self, u: Array) -> Array:
        return self._dist.isf(u) + self._loc

    def cdf(self, x: Array) -> Array:
        return self._dist.cdf(self._floor(x))

    def sf(self, x: Array) -> Array:
        return self._dist.sf(self._floor(x))

    def _floor(self, x: Array) -> Array:
        nearest = np.round(np.asarray(x, dtype=float) - self._loc)
        return np.where(nearest + self._loc > x, nearest - 1, nearest)


class Marginal:
    """The distribution of one input, whichever way the user gave it.

    `dist` is a frozen scipy distribution, one of the `stats.Normal` kind, a plain number, or
    observed values.
    """

    def __init__(self, name: str, dist: Any) -> None:
        self.fixed = isinstance(dist, Real | np.bool_)
        if self.fixed and not np.isfinite(float(dist)):
            raise ValueError(f"The input {name!r} is fixed at {dist}: give a finite number.")
        if self.fixed:
            dist = Discrete(np.array([float(dist)]), np.ones(1))
        elif isinstance(dist, list | tuple | range | np.ndarray | pd.Series | pd.Index):
            dist = _observed(name, dist)
        kinds = {kind.__name__ for kind in type(getattr(dist, "dist", dist)).__mro__}
        scipy_discrete = bool(kinds & {"rv_discrete", "DiscreteDistribution"})
        self.discrete = scipy_discrete or isinstance(dist, Discrete)
        methods = ("icdf", "iccdf", "ccdf") if hasattr(dist, "icdf") else ("ppf", "isf", "sf")
        try:
            self._ppf, self._isf, self._sf = (getattr(dist, method) for method in methods)
            median = np.asarray(self._ppf(0.5), dtype=float)
        except (AttributeError, TypeError) as error:
            raise _not_a_distribution(name, dist) from error
        if median.ndim or not np.isfinite(median):
            raise ValueError(
                f"The distribution of the input {name!r} has the median {median}, not one finite "
                "number. Check its parameters: each is a single number, and a scale is positive."
            )
        self._own_ppf = self._ppf
        if scipy_discrete:
            dist = _of_whole_numbers(dist)
            self._ppf, self._isf, self._sf = dist.ppf, dist.isf, dist.sf
        elif bisected := bisected_ppf(dist):
            self._ppf = bisected
            if _lacks(dist, "_isf"):
                self._isf = lambda u: bisected(1 - np.asarray(u))
        self.dist = dist

    def ppf(self, u: Array) -> Array:
        """The value that has the probability `u` below it."""
        return np.asarray(self._ppf(u), dtype=float)

    def quantiles(self, u: Array) -> Array:
        """`ppf` as the user's own object has it. On a discrete step, rounding decides the value."""
        return np.asarray(self._own_ppf(u), dtype=float) if self.discrete else self.ppf(u)

    def excludes(self, x: Array) -> NDArray[np.bool_]:
        """Whether each value is, by more than rounding, none that the distribution can give."""
        slack = 1e-9 * (np.abs(x) + np.ptp(self.ppf(np.array([0.1, 0.9]))))
        if self.discrete:
            below, above = np.nextafter(x - slack, -np.inf), x + slack
            return (self.cdf(below) == self.cdf(above)) & (self.sf(below) == self.sf(above))
        low, high = self.ppf(np.array([0.0, 1.0]))
        return (x < low - slack) | (x > high + slack)

    def takes(self, value: Array) -> bool:
        """Whether one value has a positive probability, or lies inside a continuous support."""
        left = np.nextafter(value, -np.inf)
        if self.discrete:
            return bool(self.cdf(value) > self.cdf(left) or self.sf(left) > self.sf(value))
        return bool(self.cdf(value) > 0 and self.sf(left) > 0)

    def isf(self, u: Array) -> Array:
        """The value that has the probability `u` above it."""
        return np.asarray(self._isf(u), dtype=float)

    def cdf(self, x: Array) -> Array:
        """The probability of `x` or less."""
        return np.asarray(self.dist.cdf(x), dtype=float)

    def sf(self, x: Array) -> Array:
        """The probability of more than `x`."""
        return np.asarray(self._sf(x), dtype=float)

    def from_score(self, z: Array) -> Array:
        """The value whose normal score is `z`, accurate in both tails."""
        tail, upper = special.ndtr(-np.abs(z)), z > 0
        x = np.empty(np.shape(z))
        x[upper], x[~upper] = self.isf(tail[upper]), self.ppf(tail[~upper])
        return x


def _observed(name: str, values: Any) -> Discrete:
    """The empirical distribution of the observed values."""
    try:
        observed = np.asarray(pd.Series(values).to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise _not_a_distribution(name, values) from error
    if len(observed) < FEWEST_OBSERVED:
        raise _not_a_distribution(name, values)
    if not np.isfinite(observed).all():
        raise ValueError(f"Some observed values of {name!r} are missing or infinite. Drop them.")
    distinct, counts = np.unique(observed, return_counts=True)
    return Discrete(distinct, counts.astype(float))


def _not_a_distribution(name: str, dist: Any) -> TypeError:
    for method, draws in DRAWS.items():
        if hasattr(dist, method) and not hasattr(dist, "iloc"):
            return TypeError(
                f"The input {name!r} is a {type(dist).__name__}, which kbsa cannot read. Give the "
                f"same distribution from scipy.stats, or a sample as observed values: {draws}."
            )
    return TypeError(
        f"The input {name!r} is {dist!r}. Give a number, a flat array of at least "
        f"{FEWEST_OBSERVED} observed values, or a univariate scipy distribution with its "
        "parameters, such as stats.uniform(0, 1), stats.randint(1, 7) or "
        "stats.rv_discrete(values=(levels, probs))."
    )


def _of_whole_numbers(dist: Any) -> Discrete | Shifted:
    """A discrete distribution from either of scipy's APIs, tabulated if its support is short.

    For many such distributions, scipy would search for each quantile separately.
    """
    if hasattr(dist, "icdf"):  # Its `iccdf` can fail in the far tail.
        whole, loc = SimpleNamespace(ppf=dist.icdf, cdf=dist.cdf, sf=dist.ccdf, pmf=dist.pmf), 0.0
        whole.isf, whole.support = lambda u: dist.icdf(np.minimum(1 - u, 1 - 2**-53)), dist.support
    else:
        family = getattr(dist, "dist", dist)
        args, named = getattr(dist, "args", ()), dict(getattr(dist, "kwds", {}))
        loc = float(args[family.numargs] if len(args) > family.numargs else named.pop("loc", 0))
        if hasattr(family, "xk"):
            return Discrete(family.xk + loc, family.pk)
        whole = family(*args[: family.numargs], **named)
    (low, high), middle, radius = whole.support(), whole.ppf(0.5), 64
    while radius <= MOST_VALUES / 2:
        values = np.arange(max(low, middle - radius), min(high, middle + radius) + 1.0)
        masses = whole.pmf(values)
        ends = masses[[0, -1]][values[[0, -1]] != [low, high]]
        if (ends < 1e-300).all() and np.isclose(masses.sum(), 1):
            return Discrete(values + loc, masses)
        radius *= 2
    return Shifted(whole, loc)


def bisected_ppf(dist: Any) -> Callable[[Array], Array] | None:
    """For a distribution with a CDF but no quantile function, a vectorised one by bisection.

    scipy finds them one by one, at about a millisecond each. None for any other distribution.
    """
    if not _lacks(dist, "_ppf") or _lacks(dist, "_cdf"):
        return None
    levels = np.array([1e-9, 0.2, 0.5, 0.9, 1 - 1e-9])

    def ppf(u: Array) -> Array:
        t = np.zeros(np.shape(u))  # On this scale, a heavy tail is short.
        for step in radius / 2.0 ** np.arange(1, 56):
            t += np.where(dist.cdf(centre + scale * np.sinh(t)) < u, step, -step)
        low, high = dist.support()
        return np.select(
            [u <= 0, u >= 1], [low, high], (centre + scale * np.sinh(t)).clip(low, high)
        )

    with suppress(TypeError, ValueError):  # A CDF may be written for one point at a time.
        known = dist.ppf(levels)
        centre, scale = known[2], known[3] - known[1]
        radius = np.arcsinh(np.abs(known - centre).max() / scale) + 2
        if np.allclose(ppf(levels), known, rtol=1e-6, atol=1e-6 * scale):
            return ppf
    return None


def _lacks(dist: Any, hook: str) -> bool:
    """Whether a subclass of `rv_continuous` leaves that method to scipy's numerical fallback."""
    own = getattr(type(getattr(dist, "dist", None)), hook, None)
    return own is getattr(stats.rv_continuous, hook)
