"""Active learning: where to run the model next.

Under a weight on the outputs, most runs go where the behaviour is possible but uncertain.
Candidates are drawn in proportion to the inputs' density times that uncertainty, and spaced apart.
The other runs explore a widened distribution of the inputs, to find pieces of the behaviour that no
fit would suggest. Moustapha, Marelli and Sudret (2022) survey such active learning for reliability.

Such runs improve the emulator most, but they are not a random sample, so they cannot correct it.
While the fit is too poor to be used without a correction, runs are importance-sampled instead,
unless the behaviour is too rare for that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kbsa._emulator.emulator import Belief, Emulator, Runs
from kbsa._emulator.process import squared_distances
from kbsa._problem.importance import MAX_SCORE, Mixture, Sample, Space, adapt, effective_size
from kbsa._types import Array

REFERENCE, POOL = 2**12, 2**12
"""The numbers of draws that represent the initial distribution, and the target distribution."""
EXPLORING = 0.32
"""The share of a batch that explores. It is half while no run has met the behaviour."""
SMALLEST_PIECE = 0.4
"""The share of the target distribution in the smallest piece looked for, times the runs planned."""
WIDE_SPREAD, WIDE_LIMIT = 2.2, 5.5
"""The standard deviation and the limit of the exploring runs, in normal scores."""
TAILS = 4.75
"""How far runs go without a weight: to a probability of 1e-6, as a million draws would."""
RARE = 0.05
"""Below this probability, importance sampling finds a behaviour better than plain sampling does."""
CANDIDATES, MOST_SPACED = 8, 128
"""The candidates per run of a batch, and the batch size above which random spacing suffices."""
DEFENSIVE = 0.3
"""The uniform share of the sampling. It caps importance weights at 3.3, in case of a poor fit."""
DIRECTIONS = 512
GAP_STRETCH, GAP_FLOOR = 4.0, 0.15
"""The factor that inflates the emulator's errors in a gap, and the least priority of any gap."""


@dataclass(frozen=True)
class Pool:
    """Draws of the inputs where the behaviour is possible, with the emulator's predictions."""

    sample: Sample
    x: Array
    belief: Belief

    @property
    def target(self) -> Sample:
        return self.sample.times(self.belief.weight)


@dataclass(frozen=True)
class Batch:
    """Points x (n, d) to run. The importance weight is about 1 if sampled, and 0 if chosen."""

    x: Array
    importance: Array


@dataclass(frozen=True)
class Points:
    """Points x (n, d) with masses under the inputs' distribution, which sum to about 1.

    `origin` and `shares` are for values that come from a table's own columns: see `Measure`.
    """

    x: Array
    mass: Array
    origin: NDArray[np.intp] | None = None
    shares: Array | None = None

    def __getitem__(self, rows: NDArray[np.intp]) -> "Points":
        origin = None if self.origin is None else self.origin[rows]
        return Points(self.x[rows], self.mass[rows], origin, self.shares)


Draw = Callable[[int, np.random.Generator], Points]


class Planner:
    """Chooses runs in a `space`. Its choices depend on the `seed` and on the runs so far alone."""

    def __init__(self, space: Space, seed: int) -> None:
        self.space, self.seed = space, seed
        self.reference = space.reference(REFERENCE, self._rng(0, 0))

    def first(self, n: int, weighted: bool, done: int = 0) -> Batch:
        """n points for which no emulator is at hand. Under a weight, half of them explore.

        Without one, a quarter go some way into the tails. These can hold much of the variance, as
        for 1/x of a log-normal x, and no cross-validation tells how well a fit extrapolates.
        """
        rng, exploring = self._rng(done, 1), n // 2 if weighted else n // 4
        wide = self._wide(exploring, rng) if weighted else self._tails(exploring, rng)
        x = self.space.points(np.vstack([self.space.draw(n - exploring, rng), wide]))
        return Batch(x, np.r_[np.ones(n - exploring), np.zeros(exploring)])

    def drawn(self, emulator: Emulator, n: int) -> Batch:
        """n importance-sampled points, which can correct a fit.

        A correction has the least variance if a point's sampling probability is proportional to its
        expected error (Neyman allocation). A `DEFENSIVE` share is sampled uniformly instead.
        """
        rng, count = self._rng(len(emulator.runs), 6), CANDIDATES * n
        x = self.space.points(self.space.draw(count, rng))
        belief = emulator.belief(x, rng)
        uncertainty = np.sqrt(
            belief.misplaced + belief.possible * _relative_errors(belief, belief.possible)
        )
        uncertainty = uncertainty / uncertainty.mean() if uncertainty.any() else np.ones(count)
        probs = np.minimum(DEFENSIVE + (1 - DEFENSIVE) * uncertainty, CANDIDATES / 2)
        probs *= n / probs.sum()
        # Systematic sampling in the order of uncertainty takes exactly n, and spreads them evenly.
        order = np.lexsort([rng.random(count), np.round(uncertainty, 1)])
        taken = order[np.searchsorted(probs[order].cumsum(), np.arange(n) + rng.random())]
        return Batch(x[taken], n / count / probs[taken])

    def common(self, pool: Pool) -> bool:
        """Whether plain sampling of the inputs hits the behaviour often enough."""
        return self.space.sample is None and (self.probability(pool) or 0) > RARE

    def next(self, emulator: Emulator, pool: Pool, n: int, planned: int, noisy: bool) -> Array:
        """n more points, of `planned` in all."""
        runs, rng = emulator.runs, self._rng(len(emulator.runs), 2)
        exploring = 0 if emulator.weigh is None else int(n * (EXPLORING if runs.w.any() else 0.5))
        chosen = _most_uncertain(emulator, pool, n - exploring, noisy, rng)
        if not (left := n - len(chosen)):
            return chosen
        if not (probability := self.probability(pool) if runs.w.any() else None):
            return np.vstack([chosen, self.space.points(self._wide(left, rng))])
        distance = -special.ndtri(SMALLEST_PIECE / planned * probability)
        far = self._far(exploring, runs, distance, rng)
        gaps = self._in_gaps(left - len(far), emulator, distance, rng)
        return np.vstack([chosen, self.space.points(np.vstack([*far, gaps]))])

    def pool(self, emulator: Emulator, size: int = POOL) -> Pool | None:
        """Draws where the emulator finds the behaviour possible, or None if that is nowhere."""
        space, rng, daring = self.space, self._rng(len(emulator.runs), 3), 0.0
        # Plain sampling finds a common behaviour, so no search is needed.
        usual = emulator.weight_at(emulator.guess(self.reference[: REFERENCE // 8]))
        common = space.sample is None and effective_size(usual) > 2 * RARE * len(usual)
        if emulator.weigh is None or common:
            z = space.draw(size, rng)
            x = space.points(z)
            return Pool(Sample(z, np.zeros(size)), x, emulator.belief(x, rng))

        def possible(z: Array) -> Array:
            return space.ratio(z) * emulator.belief(space.points(z), rng, daring).possible

        start = self._start(emulator.runs, rng)
        while not len((sample := start.times(possible(start.z))).hits.z):
            # Inflate the errors until some draws could meet the behaviour, and start from those.
            if (daring := max(4 * daring, 0.05)) > 1e3 or emulator.jumps:
                return None
        sample = adapt(possible, sample, POOL // 2, rng)[1]
        sample = Mixture.fit(sample, rng).draw(size, rng)
        x = space.points(sample.z)
        return Pool(sample.times(space.ratio(sample.z)), x, emulator.belief(x, rng, daring))

    def draw(self, pool: Pool | None) -> Draw:
        """A sampler of weighted inputs, which favours the behaviour if there is a `pool`."""
        space, guide = self.space, self.space.sample
        if pool is not None and not self.common(pool):
            guide = pool.sample.times(pool.belief.possible)
        if guide is None:
            return lambda n, rng: Points(space.points(space.draw(n, rng)), np.full(n, 1 / n))
        proposal = Mixture.fit(guide, self._rng(0, 5))

        def draw(n: int, rng: np.random.Generator) -> Points:
            sample = proposal.draw(n, rng)
            return Points(space.points(sample.z), np.exp(sample.logs) * space.ratio(sample.z) / n)

        return draw

    def probability(self, pool: Pool) -> float | None:
        """E[w]^2 / E[w^2]: for a yes/no weight, the probability of the behaviour."""
        w = pool.belief.weight / (pool.belief.weight.max() or 1)
        whole = 1 if self.space.sample is None else self.space.sample.mean
        square = pool.sample.times(w**2).mean
        return pool.sample.times(w).mean ** 2 / square / whole if square else None

    def unexplored(self, runs: Runs) -> float:
        """The probability beyond a plane that no run has crossed, for 95% of the directions."""
        rng, sample = self._rng(len(runs), 4), self.space.sample
        directions = self._directions(rng)
        extents = (self._scores(runs.x, rng) @ directions).max(axis=0)
        if sample is None:
            return float(special.ndtr(-np.quantile(extents, 0.05)))
        beyond = sample.weights @ (sample.z @ directions > extents) / sample.weights.sum()
        return float(np.quantile(beyond, 0.95))

    def _start(self, runs: Runs, rng: np.random.Generator) -> Sample:
        """Wide draws, and draws around the runs that met the behaviour, which may be small."""
        proposal, hits = Mixture.wide(self.space.inputs), runs.x[runs.w > 0]
        known = [] if self.space.sample is None else [Mixture.fit(self.space.sample, rng)]
        if len(hits):
            known.append(Mixture.around_runs(self._scores(hits, rng), rng))
        return Mixture.blend([proposal, *known]).draw(POOL, rng)

    def _scores(self, x: Array, rng: np.random.Generator) -> Array:
        assert self.space.scores is not None
        return (WIDE_SPREAD * rng.normal(size=x.shape)).clip(*self.space.scores(x))

    def _wide(self, n: int, rng: np.random.Generator) -> Array:
        z = self.space.draw(n, rng, WIDE_SPREAD)
        return self._where_allowed(z.clip(-WIDE_LIMIT, WIDE_LIMIT), z)

    def _tails(self, n: int, rng: np.random.Generator) -> Array:
        """Scores that each input spreads out to `TAILS` on both sides."""
        z = self.space.draw(n, rng)
        if n < 2 or self.space.sample is not None:
            return z
        return TAILS * (2 * (z - z.min(axis=0)) / np.ptp(z, axis=0) - 1)

    def _far(self, n: int, runs: Runs, distance: float, rng: np.random.Generator) -> list[Array]:
        """Up to n scores that cross, in the most directions, the planes at that `distance`."""
        d = self.space.inputs
        # At this radius a point crosses about one plane in twenty or more, in any dimension.
        radius = distance * max(1.15, np.sqrt(d) / 1.7)
        z = self.space.draw(DIRECTIONS, rng, 2 * radius / np.sqrt(d))
        near = z * np.minimum(radius / np.linalg.norm(z, axis=1, keepdims=True), 1)
        limit = min(1.15 * distance, MAX_SCORE)
        z, directions = self._where_allowed(near.clip(-limit, limit), z), self._directions(rng)
        uncrossed = (self._scores(runs.x, rng) @ directions).max(axis=0) < distance
        crosses = z @ directions[:, uncrossed] >= distance
        chosen: list[Array] = []
        while len(chosen) < n and crosses.any():
            best = crosses.sum(axis=1).argmax()
            chosen.append(z[best])
            crosses = crosses[:, ~crosses[best]]
        return chosen

    def _in_gaps(
        self, n: int, emulator: Emulator, distance: float, rng: np.random.Generator
    ) -> Array:
        """n scores far from any run, above all where a larger error would change the weight."""
        if not 0 < n <= MOST_SPACED:
            return self._wide(n, rng)
        z = self._wide(POOL // 2, rng)
        uncertainty = emulator.belief(self.space.points(z), rng, stretch=GAP_STRETCH).misplaced
        # Further out than a smallest piece can lie, the inputs' density makes a gap harmless.
        beyond = np.maximum(np.square(z).sum(axis=1) - distance**2 - self.space.inputs + 4, 0)
        rate = (GAP_FLOOR + uncertainty / (uncertainty.max() or 1)) * np.exp(-beyond / 4)
        gaps = squared_distances(z, self._scores(emulator.runs.x, rng)).min(axis=1)
        return z[_spaced(z, gaps, rate, n)]

    def _where_allowed(self, z: Array, otherwise: Array) -> Array:
        return np.where(self.space.ratio(z)[:, None] > 0, z, otherwise)

    def _directions(self, rng: np.random.Generator) -> Array:
        directions = rng.normal(size=(self.space.inputs, DIRECTIONS))
        return directions / np.linalg.norm(directions, axis=0)

    def _rng(self, runs: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, 2**23, runs, purpose])


def _most_uncertain(
    emulator: Emulator, pool: Pool, n: int, noisy: bool, rng: np.random.Generator
) -> Array:
    """Up to n of the pool's points, where an error would move the indices most."""
    belief = pool.belief
    weights = pool.sample.times(belief.possible).weights
    if not weights.any():
        return pool.x[:0]
    uncertainty = belief.misplaced + belief.possible * np.sqrt(_relative_errors(belief, weights))
    if noisy:  # Runs that chase large residuals would dilute them, and understate the noise.
        uncertainty = belief.possible
    logs = pool.sample.times(uncertainty).logs
    # Gumbel's trick: the largest of these keys are a weighted draw without replacement.
    order = np.argsort(-logs - rng.gumbel(size=len(logs)))[: np.isfinite(logs).sum()]
    if n > MOST_SPACED:
        return pool.x[order[:n]]
    order = order[: CANDIDATES * n]
    places = emulator.place(pool.x[order])
    gaps = squared_distances(places, emulator.place(emulator.runs.x)).min(axis=1)
    # The error grows with the distance from the nearest run, so a new run lowers it around itself.
    rate = uncertainty[order] / uncertainty.max() / np.sqrt(gaps + 1e-300)
    return pool.x[order[_spaced(places, gaps, rate, n)]]


def _relative_errors(belief: Belief, weights: Array) -> Array:
    """The squared error at each point, over the outputs' variance under the `weights`."""
    weights = weights + 1e-300
    spread = np.average((belief.scores - np.average(belief.scores, 0, weights)) ** 2, 0, weights)
    return (np.square(belief.deviations) / (spread + 1e-300)).sum(axis=1).clip(1e-18, 1)


def _spaced(places: Array, gaps: Array, rate: Array, n: int) -> list[int]:
    """Up to n places, each with the largest `rate` times its distance from all before it.

    `gaps` are the squared distances from the runs so far.
    """
    chosen = []
    for _ in range(min(n, len(places))):
        chosen.append(best := int((rate * np.sqrt(gaps)).argmax()))
        gaps = np.minimum(gaps, np.square(places - places[best]).sum(axis=1))
    return list(dict.fromkeys(chosen))
