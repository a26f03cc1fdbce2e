"""Regression by a Gaussian process about a trend (with a sparse one, polynomial-chaos kriging).

The process is written as a ridge regression on the features k(x, centres) L^-T, where L L' is the
covariance of the centres. With every run as a centre that is kriging exactly; with fewer, it is
the sparse approximation FITC. The ridge regression's hat matrix gives each run's leave-one-out
residual, and those residuals calibrate the predictive variance, place by place.

The covariance is Matérn's 5/2, with its parameters by restricted maximum likelihood.
With r the distance in units of each input's own length, k(r) = (1 + r + r^2 / 3) exp(-r). For a
trend F and K = k + noise, let P = K^-1 - K^-1 F (F' K^-1 F)^-1 F' K^-1. The variance is profiled
out, which leaves the loss (n - p) log(y' P y) + log |K| + log |F' K^-1 F|. Its derivative is the
trace of (P - (n - p) P y y' P / y' P y) dK. See Rasmussen and Williams (2006), chapters 4 and 5.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import linalg, ndimage, optimize

from kbsa._emulator.polynomial import TERM_PRICE
from kbsa._emulator.trend import Kind, Scale, Trend
from kbsa._types import Array

LENGTHS = (0.02, 1000.0)
"""The range of a length scale, in standard deviations of its input."""
LENGTH_PRIOR = 2.5
"""The prior standard deviation of a log length scale. It prevents extreme fits to few runs."""
NUGGETS = (1e-9, 100.0)
"""The range of the noise over the variance. Below it, the equations lose their last digits."""


@dataclass(frozen=True)
class Parameters:
    """A run's noise, over the process's variance, is `nugget + slack * distance ** 2`."""

    lengths: Array
    nugget: float
    slack: float

    def noise(self, distances: Array) -> Array:
        return self.nugget + self.slack * distances**2


def squared_distances(a: Array, b: Array) -> Array:
    """Between the rows of a (n, d) and b (m, d), by one matrix product."""
    left = np.column_stack([a, np.einsum("nd,nd->n", a, a), np.ones(len(a), a.dtype)])
    right = np.column_stack([-2 * b, np.ones(len(b), b.dtype), np.einsum("nd,nd->n", b, b)])
    squares = left @ right.T
    return np.abs(squares, out=squares)


def matern(squares: Array) -> Array:
    """k(r) from r^2, which it overwrites."""
    r = np.sqrt(squares)
    squares *= 1 / 3
    squares += r
    squares += 1
    squares *= np.exp(np.negative(r, out=r), out=r)
    return squares


def tune(
    t: Array, y: Array, trend: Array, distances: Array, start: Parameters | None
) -> Parameters:
    """The REML parameters for outputs y (n, k) at t (n, d), about a `trend` (n, p).

    `distances` (n,) are in the units of y. Given a `start`, only a few steps are taken.
    """
    (n, d), free = t.shape, max(len(t) - trend.shape[1], 1)
    usual = np.log(np.sqrt(d))

    def loss(logs: Array) -> tuple[float, Array]:
        found = _unpack(logs)
        scaled = t / found.lengths
        squares = squared_distances(scaled, scaled)
        r = np.sqrt(squares)
        slope = (1 + r) * np.exp(-r) / 3  # Minus twice the derivative of k by r^2.
        covariance = matern(squares)
        covariance[np.diag_indices(n)] = 1 + found.noise(distances)
        root = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
        inverse = linalg.lapack.dtrtri(root, lower=True)[0]
        axes, triangle = np.linalg.qr(inverse @ trend)
        inverse -= axes @ (axes.T @ inverse)
        white = inverse @ y
        errors = np.square(white).sum(axis=0) + 1e-300
        pull = inverse.T @ white / np.sqrt(errors * len(errors) / free)
        gradient = inverse.T @ inverse - pull @ pull.T
        slope *= gradient
        by_length = 2 * (slope.sum(axis=1) @ scaled**2 - (slope @ scaled * scaled).sum(axis=0))
        by_noise = found.nugget * gradient.trace(), found.slack * gradient.diagonal() @ distances**2
        determinants = np.log(root.diagonal()).sum() + np.log(np.abs(triangle.diagonal())).sum()
        prior = (logs[:d] - usual) / LENGTH_PRIOR
        value = free * np.log(errors).mean() + 2 * determinants + prior @ prior
        slopes = np.r_[by_length + 2 * prior / LENGTH_PRIOR, by_noise]
        return value / n, slopes / n

    bounds = np.log([*d * [LENGTHS], NUGGETS, NUGGETS])
    if start is None:
        starts = [np.r_[np.full(d, usual + k), np.log([g, 1e-4])] for k, g in _STARTS]
        logs = min(starts, key=lambda logs: loss(logs)[0])
    else:
        logs = np.log([*start.lengths, start.nugget, start.slack])
    options = {"maxfun": 50 if start is None else 12, "ftol": 1e-4}
    return _unpack(optimize.minimize(loss, logs, jac=True, bounds=bounds, options=options).x)


_STARTS = [(-1.5, 1e-3), (0, 1e-5), (1.5, 1e-7), (0, 0.3)]
"""Shifts of the log lengths, with nuggets: for a rough, a usual, a smooth and a noisy model."""


def _unpack(logs: Array) -> Parameters:
    values = np.exp(logs)
    return Parameters(values[:-2], values[-2], values[-1])


BLOCK = 2**16
"""The numbers that are worked on at once, which then stay in the processor's cache."""
SINGLE_NOISE = 1e-14
"""The squared rounding of a feature in single precision."""
GRID_SIDES = {1: 4096, 2: 512, 3: 128}
"""The nodes along each input of a `Grid`, by the number of inputs. A grid takes up to a second."""
GRID_CENTRES = 24
"""With fewer centres, summing the RBFs is as quick as interpolating them."""


@dataclass(frozen=True)
class Grid:
    """One function's `values` on a regular grid in some `columns` of the points.

    A dependency model asks for millions of values, and interpolation is quicker than the RBFs.
    """

    columns: np.ndarray
    low: Array
    step: Array
    values: Array

    def __call__(self, t: Array) -> Array:
        """The linear interpolation (n, 1) at the points (n, d). It is NaN outside the grid."""
        nodes = ((t[:, self.columns] - self.low) / self.step).T
        return ndimage.map_coordinates(self.values, nodes, order=1, cval=np.nan)[:, None]


@dataclass(frozen=True)
class Expansion:
    """The functions `features(x) @ coefficients`, worked out in the precision of the latter."""

    trend: Trend
    lengths: Array
    centres: Array
    """Points on the scale, over the lengths."""
    coefficients: Array
    grid: Grid | None = None
    """The sum of the RBFs, tabulated."""

    def place(self, x: Array) -> Array:
        """The points in the units of `centres`."""
        return self.trend.scale(x) / self.lengths

    def features(self, x: Array) -> Array:
        """The trend's functions and then the RBFs, as columns."""
        radial = matern(squared_distances(self.place(x), self.centres))
        return np.hstack([self.trend(self.trend.scale(x)), radial])

    def __call__(self, x: Array) -> Array:
        """The functions at the points (n, d): shape (n, k)."""
        dtype, size = self.coefficients.dtype, len(self.trend)
        y = np.empty((len(x), self.coefficients.shape[1]))
        for start in range(0, len(x), BLOCK // 8):
            t = self.trend.scale(x[start : start + BLOCK // 8]).astype(dtype, copy=False)
            part = self.trend(t) @ self.coefficients[:size]
            if self.grid is not None:
                radial = self.grid(t)
                outside = np.isnan(radial[:, 0])
                radial[outside] = self._radial(t[outside])
                part += radial
            elif len(self.centres):
                part += self._radial(t)
            y[start : start + len(t)] = part
        return y

    def reduced(self, x: Array, weights: Array, tolerance: float, most: int) -> "Expansion":
        """A quicker copy in single precision, with at `most` that many centres.

        Centres are added by forward selection, a reduced set method, until the weighted root mean
        square difference at the points x is within `tolerance`.
        """
        y, root = self(x), np.sqrt(weights / weights.sum())[:, None]
        features, target, size = self.features(x) * root, y * root, len(self.trend)
        gram = features.T @ features
        gram[np.diag_indices_from(gram)] *= 1 + SINGLE_NOISE
        gram[np.diag_indices_from(gram)] += SINGLE_NOISE
        lengths, right = gram.diagonal().copy(), features.T @ target
        chosen: list[int] = []
        factor, error = np.zeros((size + most, len(gram))), np.square(target).sum()
        for k in range(min(size + most, len(gram))):
            if k >= size and error <= tolerance**2:
                break
            gains = np.square(right).sum(axis=1) / np.maximum(lengths, SINGLE_NOISE)
            gains[chosen] = -1
            chosen.append(j := k if k < size else int(gains.argmax()))
            pivot = np.sqrt(max(lengths[j], SINGLE_NOISE))
            factor[k] = (gram[j] - factor[:k, j] @ factor[:k]) / pivot
            error -= gains[j]
            lengths, right = lengths - factor[k] ** 2, right - np.outer(factor[k], right[j] / pivot)
        solved = linalg.lu_solve(
            linalg.lu_factor(gram[np.ix_(chosen, chosen)]), features[:, chosen].T @ target
        )
        centres = self.centres[np.array(chosen[size:], dtype=int) - size]
        quick = replace(self, centres=centres, coefficients=solved.astype(np.float32))
        tabulated = quick.tabulated(self.trend.scale(x))
        change = np.square((tabulated(x) - quick(x)) * root).sum()
        return tabulated if change <= max(tolerance**2, error) else quick

    def tabulated(self, t: Array) -> "Expansion":
        """A copy with a grid that spans the points t, if the RBFs vary along few inputs."""
        columns = np.flatnonzero(np.ptp(t, axis=0) > 0)
        side = GRID_SIDES.get(len(columns))
        if side is None or len(self.centres) < GRID_CENTRES or self.coefficients.shape[1] > 1:
            return self
        low, step = t.min(axis=0)[columns], np.ptp(t, axis=0)[columns] / (side - 1)
        nodes = np.tile(t[0].astype(np.float32), (side ** len(columns), 1))
        nodes[:, columns] = low + step * np.indices(len(columns) * [side]).reshape(len(low), -1).T
        values = self._radial(nodes).reshape(len(columns) * [side])
        return replace(self, grid=Grid(columns, low, step, values))

    def _radial(self, t: Array) -> Array:
        """The sum of the RBFs (n, k) at points on the scale."""
        weights, step = self.coefficients[len(self.trend) :], BLOCK // len(self.centres)
        t, centres = t / self.lengths.astype(t.dtype), self.centres.astype(t.dtype)
        sums = np.empty((len(t), weights.shape[1]), t.dtype)
        for k in range(0, len(t), step):
            sums[k : k + step] = matern(squared_distances(t[k : k + step], centres)) @ weights
        return sums


MOST_CENTRES = 600
"""More follow a kink better, but a fit takes time with their square."""
MOST_TUNED, MOST_SELECTED = 400, 4096
"""The most runs used to tune the length scales, and to select the terms."""
FOLDS = 8
"""With few runs, terms can fit by chance. So cross-validation selects them anew in each fold."""
RUNS_PER_TERM = 30
"""With this many runs for each term, that selection bias is negligible."""
EXACT = 5e-4
"""A trend with this relative error needs no process, which is far slower to evaluate."""


class Process:
    """A fit to the outputs y (n, k), which share their lengths, at the points x (n, d).

    `distances` (n,) give each run's distance from the behaviour, in the behaviour's own spread.
    Distant runs are treated as noisy, so that a kink among them does not spoil the fit where it
    matters. That can cost accuracy for a smooth model, whose distant runs would have helped.
    `residuals` are the leave-one-out residuals.
    """

    def __init__(
        self,
        x: Array,
        y: Array,
        distances: Array,
        trend: Trend,
        start: Parameters | None = None,
    ) -> None:
        self._x, self._y, self._distances = x, y, distances
        self.trend, self._t = trend, trend.scale(x)
        self.relevance, self._order = _ranked(distances)
        self.parameters, exact = self._tune(start)
        self._solve(exact)

    @property
    def error(self) -> float:
        """The mean squared leave-one-out residual, weighted by relevance."""
        return float(np.average(np.square(self.residuals).sum(axis=1), weights=self.relevance))

    @property
    def noise(self) -> Array:
        """The noise variance (k,) that the nugget implies."""
        count, *surprises = self._surprises.sum(axis=0)
        return self.parameters.nugget * np.array(surprises) / count

    def deviation(self, x: Array) -> Array:
        """The root mean square error (n, k) to expect at the points x."""
        features = self._whiten(self.mean.features(x))
        variance = self._variance(features, self.parameters.nugget + self._unexplained(features))
        # Shepard's interpolation of the standardised residuals.
        closeness = np.square(squared_distances(self.mean.place(x), self._sites) + 1e-12) ** -1
        sums = closeness @ self._surprises
        return np.sqrt(variance[:, None] * sums[:, 1:] / sums[:, :1])

    def _tune(self, start: Parameters | None) -> tuple[Parameters, bool]:
        """The covariance's parameters, and whether the trend alone is good enough."""
        trend = self.trend(self._t)
        left, error = _least_squares(trend, self._y, self.relevance)
        if error <= EXACT**2:
            return Parameters(np.ones(self._t.shape[1]), 1.0, 1.0), True
        runs = self._order[:MOST_TUNED]
        trend = trend[runs] if len(runs) == len(trend) else trend[runs, :1]
        return tune(self._t[runs], left[runs], trend, self._distances[runs], start), False

    def _solve(self, exact: bool) -> None:
        lengths, y, n = self.parameters.lengths, self._y, len(self._y)
        self._sites = self._t[self._order[:MOST_CENTRES]] / lengths
        centres, self._root = independent(self._sites[: 0 if exact else None])
        self.mean = Expansion(self.trend, lengths, centres, np.empty(0))
        features = self._whiten(self.mean.features(self._x))
        noise = self.parameters.noise(self._distances) + self._unexplained(features)
        self._posterior, solved = ridge(features, y, 1 / noise, len(self.trend))
        variance = self._variance(features, noise)
        slack = np.maximum(2 - variance / noise, 1e-12)  # One minus the leverage.
        self.residuals = (y - features @ solved) / slack[:, None]
        if len(self.trend) > 1 and n < RUNS_PER_TERM * len(self.trend) and n <= MOST_CENTRES:
            self._cross_validate(features[:, len(self.trend) :], noise)
        # The leave-one-out variance is noise / slack. Each site sums up the runs nearest to it.
        nearest = squared_distances(self._t / lengths, self._sites).argmin(axis=1)
        surprises = np.column_stack([np.ones(n), self.residuals**2 * (slack / noise)[:, None]])
        self._surprises = np.zeros((len(self._sites), surprises.shape[1]))
        np.add.at(self._surprises, nearest, surprises)
        self.mean = replace(self.mean, coefficients=unwhiten(solved, self._root))

    def _cross_validate(self, radial: Array, noise: Array) -> None:
        """Take each fold's residuals from a fit whose terms were chosen without it."""
        for k in range(FOLDS):
            out, kept = self._order[k::FOLDS], np.delete(self._order, np.s_[k::FOLDS])
            trend = self.trend.refit(self._t[kept], self._y[kept, 0], self.relevance[kept])
            features = np.hstack([trend(self._t), radial])
            solved = ridge(features[kept], self._y[kept], 1 / noise[kept], len(trend))[1]
            self.residuals[out] = self._y[out] - features[out] @ solved

    def _whiten(self, features: Array) -> Array:
        return whiten(features, self._root)

    def _unexplained(self, features: Array) -> Array:
        """The share of the process's variance that the centres do not explain."""
        radial = features[:, len(self.trend) :]
        return np.maximum(bool(radial.size) - np.einsum("nk,nk->n", radial, radial), 0)

    def _variance(self, features: Array, noise: Array) -> Array:
        spread = linalg.solve_triangular(
            self._posterior, features.T, lower=True, check_finite=False
        )
        return noise + np.einsum("kn,kn->n", spread, spread)


def _least_squares(trend: Array, y: Array, weights: Array) -> tuple[Array, float]:
    """The residuals of y from the trend, and their mean square with the penalty for the terms."""
    root = np.sqrt(weights)[:, None]
    left = y - trend @ np.linalg.lstsq(trend * root, y * root)[0]
    price = np.exp(TERM_PRICE * trend.shape[1] / len(y) / 2)
    return left, float(np.average(np.square(left).sum(axis=1), weights=weights) * price)


def _ranked(distances: Array) -> tuple[Array, np.ndarray]:
    """Each run's relevance, and a random order in which relevant runs tend to come first."""
    relevance = 1 / (1 + distances**2)
    keys = np.random.default_rng(0).exponential(size=len(distances))
    return relevance, np.argsort(keys / np.sqrt(relevance))


def independent(points: Array) -> tuple[Array, Array]:
    """The points that are not redundant as centres, and their covariance's Cholesky factor."""
    if not len(points):
        return points, np.empty((0, 0))
    covariance = matern(squared_distances(points, points))
    root, pivots, rank, _ = linalg.lapack.dpstrf(covariance, tol=1e-11, lower=True)
    return points[pivots[:rank] - 1], np.tril(root[:rank, :rank])


def whiten(features: Array, root: Array) -> Array:
    """Turn the last features, the radial ones, into ones with standard normal coefficients."""
    first = features.shape[1] - len(root)
    radial = linalg.solve_triangular(root, features[:, first:].T, lower=True, check_finite=False)
    return np.hstack([features[:, :first], radial.T])


def unwhiten(coefficients: Array, root: Array) -> Array:
    """The coefficients of the radial features themselves, from those of the whitened ones."""
    first = len(coefficients) - len(root)
    radial = linalg.solve_triangular(root, coefficients[first:], lower=True, trans="T")
    return np.vstack([coefficients[:first], radial])


def ridge(features: Array, y: Array, precisions: Array, free: int) -> tuple[Array, Array]:
    """The Cholesky factor of the posterior precision, and the posterior mean.

    The first `free` coefficients have a flat prior, and the others a standard normal one.
    """
    weighted = features * np.sqrt(precisions)[:, None]
    gram = weighted.T @ weighted
    prior = np.where(np.arange(len(gram)) < free, 1e-12, 1) + 1e-14 * gram.diagonal()
    gram[np.diag_indices_from(gram)] += prior
    root = linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)
    return root, linalg.cho_solve((root, True), features.T @ (y * precisions[:, None]))


def fit(
    x: Array, y: Array, distances: Array, scales: Sequence[Scale], like: Process | None = None
) -> Process:
    """The process with the least cross-validated error, or one of the same form as `like`."""
    relevance, order = _ranked(distances)
    runs = order[:MOST_SELECTED]

    def trend(scale: Scale, kind: Kind) -> Trend:
        return Trend.fit(scale, kind, scale(x[runs]), y[runs, 0], relevance[runs])

    def misfit(candidate: Trend) -> float:
        return _least_squares(candidate(candidate.scale(x[runs])), y[runs], relevance[runs])[1]

    if like is not None:
        same = [trend(scales[-1 if like.trend.scale.bent else 0], like.trend.kind)]
        if like.trend.pieces is not None:  # The search for pieces can fail where it once succeeded.
            same.append(like.trend.refit(like.trend.scale(x[runs]), y[runs, 0], relevance[runs]))
        return Process(x, y, distances, min(same, key=misfit), like.parameters)
    kinds: list[Kind] = ["sparse", "planes", "quadrics"] if y.shape[1] == 1 else []
    best, least = Trend.constant(scales[0]), np.inf
    for kind, scale in product(kinds, scales):
        candidate = trend(scale, kind)
        if (error := misfit(candidate)) < least:
            best, least = candidate, error
        if least < 1e-12:  # Nothing but rounding is left.
            break
    found = [Process(x, y, distances, best)] if len(best) > 1 else []
    if not found or found[0].error > EXACT**2:
        found += [Process(x, y, distances, Trend.constant(scale)) for scale in scales]
    return min(found, key=lambda process: process.error)
