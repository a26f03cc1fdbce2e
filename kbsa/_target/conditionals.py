"""The conditional quantiles of one input, estimated once at some nodes and then interpolated.

The first input has one CDF. The second has a table over the first. Any later one has a regression
on those before it, which also averages out the sampling noise. Each level doubles the nodes and the
points at each node.

The last input's conditional distribution is one-dimensional, and is computed almost exactly on a
grid. Each point's weight applies to the interval around it. An interval ends halfway to the next
point, unless the weight jumps there: then bisection locates the jump.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kbsa._target.density import LATTICE, Single, cells_of, features_at, too_thin
from kbsa._target.network import Network
from kbsa._target.sampler import CHUNK, ConditionalSampler
from kbsa._types import Array

SCORE_LIMIT = 4.75
"""Quantiles are tabulated at evenly spaced normal scores, between minus and plus this value."""

# The sizes below are those of level 0. Each trades the map's error against its time.
FIRST_POINTS, FIRST_KNOTS = 2**16, 2**10
SECOND_POINTS, SECOND_NODES, SECOND_QUANTILES = 2**12, 2**6, 1024
LATER_NODES, LATER_SETS, LATER_QUANTILES = 2**10, 32, 128
LATER_POINTS, UNITS = (256, 512, 1024, 4096), (8, 14, 22, 36)
"""For each level: the points at a node, and the network's hidden units."""
NODES_PER_WEIGHT = 8
"""The fewest nodes for each weight of a network, against overfitting."""
GAP_POWER = 0.3
"""At 0 the regression is of the score, which has gaps; at 1 of the CDF, which squeezes tails."""
HALVINGS, STEEP = 6, 0.1
"""The most halvings of a table's step, and the share of the total change that triggers one."""
JUMP = 0.1
"""The share of a regression's squared error that a jump must explain."""
FEWEST_FILLED = 0.25
"""The share of nodes at which some point must have weight."""


class First:
    """The target distribution of one score. `close_gaps` maps it to a scale without gaps."""

    def __init__(self, sampler: ConditionalSampler, level: int, rng: np.random.Generator) -> None:
        ((z, weights),) = sampler.sample(np.empty((1, 0)), 1, FIRST_POINTS << level, rng)
        masses = weights.reshape(FIRST_KNOTS << level, -1).sum(axis=1)
        self._knots = np.append(z[0, :: weights.size // len(masses)], z[0, -1]).astype(float)
        self._below = np.append(0, masses.cumsum()) / (masses.sum() or 1)
        lengths = masses**GAP_POWER * np.diff(self._knots) ** (1 - GAP_POWER)
        self._closed = np.append(0, lengths.cumsum())

    def __call__(self, before: Array, u: Array) -> Array:
        return np.interp(u.clip(1e-12, 1 - 1e-12), self._below, self._knots)

    def close_gaps(self, z: Array) -> Array:
        return np.interp(z, self._knots, self._closed)

    def open_gaps(self, closed: Array) -> Array:
        inside = closed.clip(1e-9 * self._closed[-1], (1 - 1e-9) * self._closed[-1])
        return np.interp(inside, self._closed, self._knots)


class Second:
    """Interpolates between values of the first input, whose distribution is `first`.

    With one earlier input, a table follows kinks and jumps that a regression would round off.
    """

    def __init__(
        self,
        sampler: ConditionalSampler,
        first: First,
        feature: Single,
        level: int,
        rng: np.random.Generator,
    ) -> None:
        self.feature, levels = feature, _levels(SECOND_QUANTILES)
        new, size = _levels(SECOND_NODES << level), SECOND_POINTS << level
        rows: dict[float, tuple[float, Array]] = {}
        for _ in range(HALVINGS):
            nodes = first(np.empty(0), new)
            at, k = np.unique(feature[cells_of(nodes)], return_index=True)
            z, sizes = _quantiles(sampler, nodes[k, None], 1, size, levels, rng)
            if not rows:
                _refuse_if_mostly_empty(sizes)
            rows |= {at[i]: (new[k[i]], z[i]) for i in np.flatnonzero(sizes)}
            self.at = np.sort(list(rows))
            u, self.table = map(np.array, zip(*(rows[key] for key in self.at), strict=True))
            # A step that holds much of the whole change is a jump, which more nodes pin down.
            change = np.abs(np.diff(self.table, axis=0)) @ np.gradient(levels) * np.diff(u)
            new = (u[1:] + u[:-1])[change > STEEP * change.sum()] / 2
            if not len(new):
                break

    def __call__(self, before: Array, u: Array) -> Array:
        place = np.interp(self.feature[cells_of(before[:, 0])], self.at, np.arange(len(self.at)))
        i, (j, up) = place.astype(np.intp), _between(u, self.table.shape[1])
        left, right = (
            self.table[row, j] * (1 - up) + self.table[row, j + 1] * up
            for row in (i, np.minimum(i + 1, len(self.at) - 1))
        )
        return left + (place - i) * (right - left)


class Later:
    """A regression of the quantiles on `features` of the earlier scores, known at the `nodes`.

    If any one of several causes suffices, the distribution jumps as soon as the earlier inputs
    produce the behaviour. No smooth function fits that, so each side gets its own regression.
    """

    def __init__(
        self,
        sampler: ConditionalSampler,
        own: First,
        features: Sequence[Single],
        nodes: Array,
        level: int,
        rng: np.random.Generator,
    ) -> None:
        self.sampler, self.own, self.features = sampler, own, features
        nodes, levels = nodes[: LATER_NODES << level], _levels(LATER_QUANTILES)
        z, sizes = _quantiles(sampler, nodes, LATER_SETS, LATER_POINTS[level], levels, rng)
        _refuse_if_mostly_empty(sizes)
        nodes, z, sizes = (array[sizes > 0] for array in (nodes, z, sizes))
        x, values, importance = self._features(nodes), own.close_gaps(z).T, np.gradient(levels)
        self._least, self._most = values.min(axis=1), values.max(axis=1)

        def fit(at: NDArray[np.bool_]) -> Network:
            weights = np.minimum(sizes[at], np.median(sizes[at]))
            units = min(UNITS[level], at.sum() // (NODES_PER_WEIGHT * len(x)))
            return Network(x[:, at], values[:, at], weights, importance, units, rng)

        self.fits, side = [fit(sizes > 0)], sampler.already_inside(nodes)
        enough = min(side.sum(), (~side).sum()) >= 2 * NODES_PER_WEIGHT * len(x)
        if enough and self.fits[0].gain(x, side) > JUMP:
            self.fits = [fit(~side), fit(side)]

    def __call__(self, before: Array, u: Array) -> Array:
        if len(self.fits) == 1:
            return self._quantiles(self.fits[0], before, u)
        side, z = self.sampler.already_inside(before), np.empty(len(u))
        for fit, at in zip(self.fits, (~side, side), strict=True):
            z[at] = self._quantiles(fit, before[at], u[at])
        return z

    def _quantiles(self, fit: Network, before: Array, u: Array) -> Array:
        j, up = _between(u, len(fit.outer))
        hidden = fit.hidden(self._features(before))
        # Closing the gaps also shrinks the tails, where a slight overshoot would land far out.
        # So a quantile stays within the range that it has at the nodes.
        low, high = (
            np.einsum("hn,nh->n", hidden, fit.outer[k]).clip(self._least[k], self._most[k])
            for k in (j, j + 1)
        )
        return self.own.open_gaps(low + up * (high - low))

    def _features(self, before: Array) -> Array:
        return features_at(self.features, list(cells_of(before.T))).astype(float)


def _levels(count: int) -> Array:
    return special.ndtr(np.linspace(-SCORE_LIMIT, SCORE_LIMIT, count))


def _between(u: Array, count: int) -> tuple[np.ndarray, Array]:
    """The last of `count` levels below u, and how far u is on the way to the next."""
    place = (special.ndtri(u) / SCORE_LIMIT + 1).clip(0, 2 - 1e-12) * (count - 1) / 2
    return place.astype(np.intp), place % 1


def _quantiles(
    sampler: ConditionalSampler,
    nodes: Array,
    count: int,
    size: int,
    levels: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The next score's quantiles (nodes, levels), and the effective sample size at each node."""
    found, sizes = [], []
    for z, weights in sampler.sample(nodes, count, size, rng):
        weights /= np.maximum(weights.max(axis=1, keepdims=True), 5e-324)
        cdf, rows = weights.cumsum(axis=1), np.arange(len(z)).repeat(len(levels))
        i, share = locate(cdf, rows, np.tile(levels, len(z)))
        # A point's weight is spread halfway to each neighbour.
        j = np.clip(i + np.where(share > 0.5, 1, -1), 0, z.shape[1] - 1)
        here, there = z[rows, i], z[rows, j]
        found.append((here + np.abs(share - 0.5) * (there - here)).reshape(len(z), -1))
        sizes.append(cdf[:, -1] ** 2 / np.maximum(np.einsum("ab,ab->a", weights, weights), 1))
    return np.concatenate(found), np.concatenate(sizes)


def _refuse_if_mostly_empty(sizes: Array) -> None:
    if np.mean(sizes > 0) < FEWEST_FILLED:
        raise too_thin("given some inputs, the others could mostly not be placed in it")


BELOW = special.ndtr(LATTICE)
EDGE = 8
"""Neighbours whose weights differ by this factor have an edge between them."""
BISECTIONS = (8, 10, 11, 12)
"""For each level, the bisection steps at an edge. The remaining error is an inward bias."""
HALVES = (8, 16, 32, 64, 128, 256)
"""The sizes of half a grid. The last is the reference against which the others are tested."""
TRIALS = 512
"""The points at which the grids are compared."""
NEGLIGIBLE, ACCEPTED, HOPELESS = 0.0003, 0.015, 0.2
"""Thresholds on a grid's mean error, in standard deviations of the input: for needing no finer grid
at any level, for being accepted at level 0, and for being refused."""

Positions = NDArray[np.intp]


class Last:
    """The last input, on a grid. Half moves with the earlier inputs, and half spans its `draws`.

    Level 0 has the coarsest grid that agrees with the finest at the `nodes`. Each level doubles it,
    unless its error is negligible, as it is where the weight is constant between a few edges.
    """

    def __init__(self, sampler: ConditionalSampler, draws: Array, nodes: Array) -> None:
        self.sampler, self._span, nodes = sampler, (draws.min(), draws.max()), nodes[:TRIALS]
        u = (np.arange(len(nodes)) + 0.5) / len(nodes)
        fine = self._on_grid(HALVES[-1], BISECTIONS[-1], nodes, u)
        self._coarsest, self._finest = HALVES[-2], 2 * HALVES[-1]
        for half in HALVES[:-1]:
            gaps = np.abs(self._on_grid(half, BISECTIONS[-1], nodes, u) - fine)[~np.isnan(fine)]
            # A jump to another piece, or a line missed altogether, counts as an error of 1.
            error = np.fmin(gaps / sampler.proposal.root[0, 0], 1).sum() / max(len(gaps), 1)
            if error <= ACCEPTED:
                self._coarsest = min(half, self._coarsest)
            if error <= NEGLIGIBLE:
                self._finest = half
                break
        if error > HOPELESS:
            raise too_thin("a grid along one input misses much of it")

    def __call__(self, before: Array, u: Array, level: int) -> Array:
        """NaN where the grid meets no weight."""
        return self._on_grid(
            min(self._coarsest << level, self._finest), BISECTIONS[level], before, u
        )

    def _on_grid(self, half: int, halvings: int, before: Array, u: Array) -> Array:
        offsets = self.sampler.proposal.first_offsets((np.arange(half) + 0.5) / half)
        fixed, step = cells_of(np.linspace(*self._span, half)), CHUNK // half
        # With two inputs, a whole row of a table lies on one line.
        new = np.r_[True, (before[1:] != before[:-1]).any(axis=1)]
        lines, line_of, z = before[new], new.cumsum() - 1, np.empty(len(u))
        for start in range(0, len(lines), step):
            some = lines[start : start + step]
            moving = cells_of(self.sampler.proposal.centres(some) + offsets)
            grid = np.sort(np.hstack([moving, np.broadcast_to(fixed, moving.shape)]), axis=1)
            below, cdf = self._cdf(cells_of(some.T), grid, halvings)
            at = slice(*line_of.searchsorted([start, start + step]))
            rows = line_of[at] - start
            i, share = locate(cdf, rows, u[at])
            found = special.ndtri(below[rows, i] + share * (below[rows, i + 1] - below[rows, i]))
            z[at] = np.where(cdf[rows, -1] > 0, found, np.nan)
        return z

    def _cdf(
        self, past: NDArray[np.int32], grid: NDArray[np.int32], halvings: int
    ) -> tuple[Array, Array]:
        """The initial CDF at the intervals' borders, and the unscaled target CDF at their ends."""
        w = self.sampler.weigh([*past[..., None], grid]).reshape(grid.shape)
        borders = np.column_stack([grid[:, 0], (grid[:, 1:] + grid[:, :-1]) >> 1, grid[:, -1]])
        left, right = w[:, :-1], w[:, 1:]
        row, i = np.nonzero((left > EDGE * right) | (right > EDGE * left))
        falls, half = left[row, i] > right[row, i], (left[row, i] + right[row, i]) / 2
        inside, outside, earlier = grid[row, i + ~falls], grid[row, i + falls], past[:, row]
        for _ in range(halvings if len(row) else 0):
            middle = (inside + outside) >> 1
            kept = self.sampler.weigh([*earlier, middle]) > half
            inside, outside = np.where(kept, middle, inside), np.where(kept, outside, middle)
        borders[row, i + 1] = inside
        below = BELOW.take(borders)
        return below, (w * np.diff(below)).cumsum(axis=1)


def locate(cdf: Array, rows: Positions, u: Array) -> tuple[Positions, Array]:
    """The step of each row's `cdf` that holds the quantile u, and how far into the step it lies."""
    flat, start = cdf.ravel(), rows * cdf.shape[1]
    level, at, half = np.maximum(u, 1e-12) * cdf[rows, -1], start.copy(), cdf.shape[1] // 2
    while half:  # A binary search in all rows at once. Their length is a power of two.
        at += half * (flat[half - 1 :].take(at) < level)
        half //= 2
    below = np.where(at > start, flat[at - 1], 0)
    return at - start, (level - below) / np.maximum(flat[at] - below, 5e-324)
