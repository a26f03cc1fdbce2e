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
    """Rising `values` with these `masses`. Each tail is summed from its own end."""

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

    def __init__(self, law: Any, loc: float) -> None:
        self._law, self._loc = law, loc

    def ppf(self, u: Array) -> Array:
        return self._law.ppf(u) + self._loc

    def isf(self, u: Array) -> Array:
        return self._law.isf(u) + self._loc

    def cdf(self, x: Array) -> Array:
        return self._law.cdf(self._floor(x))

    def sf(self, x: Array) -> Array:
        return self._law.sf(self._floor(x))

    def _floor(self, x: Array) -> Array:
        nearest = np.round(np.asarray(x, dtype=float) - self._loc)
        return np.where(nearest + self._loc > x, nearest - 1, nearest)


class Marginal:
    """The distribution of one input, whichever way the user gave it.

    `law` is a frozen scipy distribution, one of the `stats.Normal` kind, a plain number, or
    observed values.
    """

    def __init__(self, name: str, law: Any) -> None:
        self.fixed = isinstance(law, Real | np.bool_)
        if self.fixed and not np.isfinite(float(law)):
            raise ValueError(f"The input {name!r} is fixed at {law}: give a finite number.")
        if self.fixed:
            law = Discrete(np.array([float(law)]), np.ones(1))
        elif isinstance(law, list | tuple | range | np.ndarray | pd.Series | pd.Index):
            law = _observed(name, law)
        kinds = {kind.__name__ for kind in type(getattr(law, "dist", law)).__mro__}
        scipy_discrete = bool(kinds & {"rv_discrete", "DiscreteDistribution"})
        self.discrete = scipy_discrete or isinstance(law, Discrete)
        methods = ("icdf", "iccdf", "ccdf") if hasattr(law, "icdf") else ("ppf", "isf", "sf")
        try:
            self._ppf, self._isf, self._sf = (getattr(law, method) for method in methods)
            median = np.asarray(self._ppf(0.5), dtype=float)
        except (AttributeError, TypeError) as error:
            raise _no_law(name, law) from error
        if median.ndim or not np.isfinite(median):
            raise ValueError(
                f"The distribution of the input {name!r} has the median {median}, not one finite "
                "number. Check its parameters: each is a single number, and a scale is positive."
            )
        self._own_ppf = self._ppf
        if scipy_discrete:
            law = _of_whole_numbers(law)
            self._ppf, self._isf, self._sf = law.ppf, law.isf, law.sf
        elif bisected := bisected_ppf(law):
            self._ppf = bisected
            if _lacks(law, "_isf"):
                self._isf = lambda u: bisected(1 - np.asarray(u))
        self.law = law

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
        return np.asarray(self.law.cdf(x), dtype=float)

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
    """The distribution that gives each of the observed values the same chance."""
    try:
        observed = np.asarray(pd.Series(values).to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise _no_law(name, values) from error
    if len(observed) < FEWEST_OBSERVED:
        raise _no_law(name, values)
    if not np.isfinite(observed).all():
        raise ValueError(f"Some observed values of {name!r} are missing or infinite. Drop them.")
    distinct, counts = np.unique(observed, return_counts=True)
    return Discrete(distinct, counts.astype(float))


def _no_law(name: str, law: Any) -> TypeError:
    for method, draws in DRAWS.items():
        if hasattr(law, method) and not hasattr(law, "iloc"):
            return TypeError(
                f"The input {name!r} is a {type(law).__name__}, which kbsa does not read. Give the "
                f"same distribution from scipy.stats, or a sample as observed values: {draws}."
            )
    return TypeError(
        f"The input {name!r} is {law!r}. Give a number, a flat array of at least {FEWEST_OBSERVED} "
        "observed values, or a one-dimensional scipy distribution with its parameters, such as "
        "stats.uniform(0, 1), stats.randint(1, 7) or stats.rv_discrete(values=(levels, probs))."
    )


def _of_whole_numbers(law: Any) -> Discrete | Shifted:
    """A discrete distribution of scipy's, of either kind, as a table of its masses if it is short.

    For many of them, scipy would search for each quantile in turn.
    """
    if hasattr(law, "icdf"):  # Its `iccdf` can fail in the far tail.
        whole, loc = SimpleNamespace(ppf=law.icdf, cdf=law.cdf, sf=law.ccdf, pmf=law.pmf), 0.0
        whole.isf, whole.support = lambda u: law.icdf(np.minimum(1 - u, 1 - 2**-53)), law.support
    else:
        family = getattr(law, "dist", law)
        args, named = getattr(law, "args", ()), dict(getattr(law, "kwds", {}))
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


def bisected_ppf(law: Any) -> Callable[[Array], Array] | None:
    """For a distribution with a CDF but no quantile function, one that finds all roots at once.

    scipy finds them one by one, at about a millisecond each. None for any other distribution.
    """
    if not _lacks(law, "_ppf") or _lacks(law, "_cdf"):
        return None
    levels = np.array([1e-9, 0.2, 0.5, 0.9, 1 - 1e-9])

    def ppf(u: Array) -> Array:
        t = np.zeros(np.shape(u))  # On this scale, a heavy tail is short.
        for step in radius / 2.0 ** np.arange(1, 56):
            t += np.where(law.cdf(centre + scale * np.sinh(t)) < u, step, -step)
        low, high = law.support()
        return np.select(
            [u <= 0, u >= 1], [low, high], (centre + scale * np.sinh(t)).clip(low, high)
        )

    with suppress(TypeError, ValueError):  # A CDF may be written for one point at a time.
        known = law.ppf(levels)
        centre, scale = known[2], known[3] - known[1]
        radius = np.arcsinh(np.abs(known - centre).max() / scale) + 2
        if np.allclose(ppf(levels), known, rtol=1e-6, atol=1e-6 * scale):
            return ppf
    return None


def _lacks(law: Any, hook: str) -> bool:
    """Whether a subclass of `rv_continuous` leaves that method to scipy's numerical fallback."""
    own = getattr(type(getattr(law, "dist", None)), hook, None)
    return own is getattr(stats.rv_continuous, hook)
