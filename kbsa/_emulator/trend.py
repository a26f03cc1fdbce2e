"""The Gaussian process's trend: a constant, a sparse polynomial, or the maximum of a few pieces.

A trend takes the inputs on a standardised scale, or on one that also reduces their skewness.

The maximum or minimum of a few polynomials arises when any of several modes makes a system fail. A
smooth fit rounds off such a kink, just where two pieces of a failure domain meet. The fit
alternates: each run is assigned to the piece that is largest there, and each piece is refitted to
its runs (Breiman's hinging hyperplanes). Pieces are added one by one, at poorly fitted runs.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special, stats

from kbsa._emulator.polynomial import Basis, Terms, evaluate, select
from kbsa._types import Array

SAFE_DEGREE = 4
"""In a tail that no run has reached, a polynomial of a higher degree follows its tangent."""


class Scale:
    """Each input with mean 0 and variance 1 over the draws `reference` (n, d) of its distribution.

    An input in `bends` first goes through asinh((x - origin) / width), which is a logarithm far
    from the origin. `runs` are the points at which the model is known.
    """

    def __init__(
        self, reference: Array, runs: Array, bends: dict[int, tuple[float, float]]
    ) -> None:
        self._bends, self._mean, self._spread = bends, np.zeros(()), np.ones(())
        self.bent, bent = bool(bends), self(reference)
        self._mean = np.where(np.ptp(bent, axis=0) > 0, bent.mean(axis=0), bent[0])
        self._spread = np.where(np.ptp(bent, axis=0) > 0, bent.std(axis=0), 1.0)
        t = self(reference)
        # On k levels, a polynomial of degree k or more cannot be told from a lower one.
        levels = [len(np.unique(column)) for column in runs.T]
        self.basis = Basis(list(t.T), t.shape[1] * [np.ones(len(t))], levels)
        self._span = self(runs).min(axis=0), self(runs).max(axis=0)

    def __call__(self, x: Array) -> Array:
        t = np.array(x, order="F")
        for j, (origin, width) in self._bends.items():
            t[:, j] = np.arcsinh((t[:, j] - origin) / width)
        t -= self._mean
        t /= self._spread
        return t

    def rows(self, t: Array, terms: Terms) -> Array:
        """The rows of the basis that `terms` need, at points on this scale."""
        steep = np.unique(self.basis.input[terms][self.basis.degree[terms] > SAFE_DEGREE])
        if not len(steep := steep[self.basis.tailed[steep]]):
            return self.basis(t, terms)
        edge = t.copy(order="F")
        edge[:, steep] = t[:, steep].clip(self._span[0][steep], self._span[1][steep])
        rows, outside = self.basis(edge, terms), np.flatnonzero((edge != t).any(axis=1))
        if len(outside):
            used, step = np.unique(terms), 0.01  # The tangent, by a difference.
            inner = self.basis(edge[outside] + step * (edge[outside] - t[outside]), terms)[used]
            rows[np.ix_(used, outside)] += (rows[np.ix_(used, outside)] - inner) / step
        return rows


def scales(reference: Array, runs: Array) -> list[Scale]:
    """The inputs' own scale and, if some are skewed or have heavy tails, a transformed one."""
    bends = {}
    for j, x in enumerate(reference.T):
        low, middle, high = np.quantile(x, [0.25, 0.5, 0.75])
        options = [(middle, (high - low) / 2)] if high > low else []
        if (least := min(x.min(), runs[:, j].min())) > 0 and options:
            options.append((0.0, least / 10))
        scores = special.ndtri(stats.rankdata(x) / (len(x) + 1))
        misfits = [1 - np.corrcoef(np.arcsinh((x - a) / b), scores)[0, 1] for a, b in options]
        if options and min(misfits) < (1 - np.corrcoef(x, scores)[0, 1]) / 2:
            bends[j] = options[np.argmin(misfits)]
    return [Scale(reference, runs, {})] + ([Scale(reference, runs, bends)] if bends else [])


Kind = Literal["constant", "sparse", "planes", "quadrics"]
MOST_TERMS = 200
MOST_HINGED_RUNS, MOST_HINGED_TERMS = 600, 40
"""Past these sizes, the search for pieces would take longer than all the rest."""


@dataclass(frozen=True)
class Trend:
    """Polynomial `terms` on a `scale`. With `pieces`, each piece has its own coefficients."""

    scale: Scale
    kind: Kind
    terms: Terms
    pieces: Array | None = None

    @classmethod
    def constant(cls, scale: Scale) -> "Trend":
        return cls(scale, "constant", scale.basis.complete(0))

    @classmethod
    def fit(cls, scale: Scale, kind: Kind, t: Array, y: Array, weights: Array) -> "Trend":
        """A trend of that kind for y (n,) at the points t. A constant if it does not suit them."""
        basis = scale.basis
        if kind == "sparse":
            most = max(1, min(MOST_TERMS, len(t) // 2))
            return cls(scale, kind, select(basis, basis(t), y, weights, most))
        if kind != "constant":
            terms = basis.complete(1 if kind == "planes" else 2)
            if len(terms) <= MOST_HINGED_TERMS:
                t, y, weights = (array[:MOST_HINGED_RUNS] for array in (t, y, weights))
                pieces = _find_pieces(t, evaluate(terms, basis(t, terms)), y, weights**2)
                if pieces is not None:
                    return cls(scale, kind, terms, pieces)
        return cls.constant(scale)

    def refit(self, t: Array, y: Array, weights: Array) -> "Trend":
        """The trend that some of the runs would have given."""
        if self.pieces is None:
            return self.fit(self.scale, self.kind, t, y, weights)
        values = evaluate(self.terms, self.scale.rows(t, self.terms))
        return replace(self, pieces=_refit_pieces(self.pieces, values, y, weights**2))

    def __len__(self) -> int:
        return len(self.terms) * (1 if self.pieces is None else len(self.pieces))

    def __call__(self, t: Array) -> Array:
        """The trend's functions at points (n, d) on the scale: shape (n, len(self))."""
        values = evaluate(self.terms, self.scale.rows(t, self.terms))
        return (values if self.pieces is None else _split_pieces(self.pieces, values)).T


MOST_PIECES, TRIES, MOST_TURNS = 8, 5, 12
GAIN = 0.8
"""A new piece must leave at most this share of the error."""
RUNS_PER_COEFFICIENT = 3


def _find_pieces(t: Array, values: Array, y: Array, weights: Array) -> Array | None:
    """Pieces (k, p) of the terms `values` (p, n) at the points t, or None if one fits y as well.

    The largest piece applies at each point. For a minimum of pieces, their signs are reversed.
    """
    found = [_grown(t, values, sign * y, weights) for sign in (1, -1)]
    pieces = min(found, key=lambda pair: pair[1])[0]
    return pieces if len(pieces) > 1 else None


def _refit_pieces(pieces: Array, values: Array, y: Array, weights: Array) -> Array:
    """The same pieces, refitted to other runs."""
    both = [_settled(pieces, values, sign * y, weights) for sign in (1, -1)]
    return min(both, key=lambda pair: pair[1])[0]


def _split_pieces(pieces: Array, values: Array) -> Array:
    """Each term within each piece, and 0 outside it: shape (k p, n)."""
    holding = (pieces.astype(values.dtype) @ values).argmax(axis=0)
    inside = holding == np.arange(len(pieces))[:, None]
    return (inside[:, None] * values).reshape(-1, values.shape[1])


def _grown(t: Array, values: Array, y: Array, weights: Array) -> tuple[Array, float]:
    (p, n), rng = values.shape, np.random.default_rng(0)
    pieces, error = _settled(np.zeros((1, p)), values, y, weights)
    while len(pieces) < min(MOST_PIECES, n // (RUNS_PER_COEFFICIENT * p)) and error > 1e-18:
        misses = weights * np.maximum(y - (pieces @ values).max(axis=0), 0) ** 2 + 1e-300
        tried = []
        for k, run in enumerate(rng.choice(n, TRIES, p=misses / misses.sum())):
            ranks = np.square(t - t[run]).sum(axis=1).argsort().argsort()
            near = ranks < 2 * p + k * n // (4 * TRIES)
            new = _fitted(near[None] * weights, values, y)
            tried.append(_settled(np.vstack([pieces, new]), values, y, weights))
        best = min(tried, key=lambda pair: pair[1])
        if best[1] > GAIN * error:
            break
        pieces, error = best
    return pieces, error


def _settled(pieces: Array, values: Array, y: Array, weights: Array) -> tuple[Array, float]:
    """The best pieces found by alternating from these, and their mean squared error."""
    best, least, before = pieces, np.inf, np.empty(0, dtype=np.intp)
    for _ in range(MOST_TURNS):
        heights = pieces @ values
        if (error := np.average((heights.max(axis=0) - y) ** 2, weights=weights)) < least:
            best, least = pieces, error
        holding = heights.argmax(axis=0)
        if np.array_equal(holding, before):
            break
        pieces, before = (
            _fitted((holding == np.unique(holding)[:, None]) * weights, values, y),
            holding,
        )
    return best, float(least)


def _fitted(weights: Array, values: Array, y: Array) -> Array:
    """The least-squares coefficients (k, p) under each row of `weights` (k, n)."""
    weighted = weights[:, None] * values
    grams = weighted @ values.T
    grams += 1e-13 * np.trace(grams, axis1=1, axis2=2)[:, None, None] * np.eye(len(values))
    return np.linalg.solve(grams, (weighted @ y)[..., None])[..., 0].astype(float)
