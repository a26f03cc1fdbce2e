"""Adaptive importance sampling in normal scores, of a density that is known up to a factor.

A mixture of normal distributions is repeatedly sampled and refitted to its weighted draws
(population Monte Carlo; Cappé et al. 2008). Each mode of the distribution gets its own components.
A share of the draws always comes from widened initial distributions, so that a mode that was missed
can still be found.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from kbsa._types import Array

DensityRatio = Callable[[Array], Array]
"""From scores (n, d) to the distribution's density over the standard normal one, up to a factor."""

MAX_SCORE = 8.0
"""The largest normal score. The tail beyond has probability 6e-16, which is rounding error."""
MOST_ROUNDS, MOST_COMPONENTS, EM_STEPS = 30, 10, 8
"""More of any follow a curved or scattered distribution more closely, and take more time."""
USABLE, GAIN, AMPLE = 0.02, 1.5, 0.3
"""Adaptation stops once the effective sample size per draw exceeds USABLE and a round has raised it
by less than the factor GAIN, or once it exceeds AMPLE."""
FITTED_DRAWS, FITTED_PER_INPUT = 200, 20
"""The effective sample size to which weights are tempered for a fit. More slow the adaptation."""
COOLING = 0.8
"""The factor by which one step of tempering lowers the weights' power."""
WIDE = (1.0, 2.0, 3.0)
"""The standard deviations of the wide components. The widest hits a half-space of probability 1e-9
once in 40 draws."""
WIDE_SHARE, BROAD_SHARE = 0.15, 0.1
"""The shares of the wide components, and of those made as broad as the initial distribution."""
MARGIN = 1.2
"""A component's variances are widened by this, which bounds the importance weights."""


class NothingFound(ValueError):
    """The weight was 0 wherever the search looked."""


@dataclass(frozen=True)
class Sample:
    """Scores z (n, d) with the logs of their importance weights."""

    z: Array
    logs: Array

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        return cls(*map(np.concatenate, zip(*((one.z, one.logs) for one in samples), strict=True)))

    def times(self, w: Array) -> "Sample":
        with np.errstate(divide="ignore"):
            return Sample(self.z, self.logs + np.log(w))

    @property
    def hits(self) -> "Sample":
        """The draws of positive weight."""
        return Sample(self.z[self.logs > -np.inf], self.logs[self.logs > -np.inf])

    @property
    def weights(self) -> Array:
        """The importance weights, scaled so that the largest is 1."""
        return np.exp(self.logs - self.logs.max(initial=-1e300))

    @property
    def mean(self) -> float:
        """The estimate of the weight's mean under the standard normal distribution."""
        return float(np.exp(special.logsumexp(self.logs)) / len(self.z))


@dataclass(frozen=True)
class Mixture:
    """Normal components with `shares` (k,), `means` (k, d) and Cholesky `roots` (k, d, d)."""

    shares: Array
    means: Array
    roots: Array

    @classmethod
    def wide(cls, d: int, deviations: Sequence[float] = WIDE) -> "Mixture":
        count = len(deviations)
        roots = np.multiply.outer(deviations, np.eye(d))
        return cls(np.full(count, 1 / count), np.zeros((count, d)), roots)

    @classmethod
    def blend(cls, mixtures: Sequence["Mixture"]) -> "Mixture":
        """The mixtures in equal parts."""
        parts = [(one.shares / len(mixtures), one.means, one.roots) for one in mixtures]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def fit(cls, sample: Sample, rng: np.random.Generator) -> "Mixture":
        """A proposal for the distribution of the sample, by weighted expectation-maximisation."""
        z, logs = sample.hits.z, sample.hits.logs
        d = z.shape[1]
        weights = _tempered(logs, min(len(z) / 4, FITTED_DRAWS + FITTED_PER_INPUT * d))
        count = int(np.clip(effective_size(weights) / (10 + d**2), 1, MOST_COMPONENTS))
        # Components are placed with flatter weights, so that a small piece gets one too.
        seeds = _spread_out(z, np.sqrt(weights), count, rng)
        nearest = np.square(z[:, None] - seeds).sum(axis=2).argmin(axis=1)
        members = np.arange(len(seeds))[:, None] == nearest
        for _ in range(EM_STEPS):
            fitted = cls._moments(z, members * weights)
            members = special.softmax(fitted.log_parts(z), axis=0)
        shares = np.sqrt(fitted.shares) / np.sqrt(fitted.shares).sum()
        variances, axes = np.linalg.eigh(fitted.roots @ fitted.roots.swapaxes(1, 2))
        broad = np.linalg.cholesky(axes * np.maximum(variances, 1)[:, None] @ axes.swapaxes(1, 2))
        wide, margin = cls.wide(d), MARGIN ** min(0.5, 3 / d)
        return cls(
            np.r_[
                (1 - BROAD_SHARE - WIDE_SHARE) * shares,
                BROAD_SHARE * shares,
                WIDE_SHARE * wide.shares,
            ],
            np.vstack([fitted.means, fitted.means, wide.means]),
            np.vstack([margin * fitted.roots, margin * broad, wide.roots]),
        )

    @classmethod
    def around_runs(cls, z: Array, rng: np.random.Generator) -> "Mixture":
        """A proposal near the scores of some runs. The oversampled tails get less weight."""
        return cls.fit(Sample(z, -np.square(z).sum(axis=1) / 8), rng)

    @classmethod
    def _moments(cls, z: Array, members: Array) -> "Mixture":
        members, d = members[members.sum(axis=1) > 0], z.shape[1]
        means, roots = members @ z / members.sum(axis=1, keepdims=True), []
        for weights, mean in zip(members, means, strict=True):
            size = effective_size(weights)
            variances, axes = linalg.eigh((z - mean).T * (weights / weights.sum()) @ (z - mean))
            # A small sample underestimates the variances.
            variances = (
                np.maximum(variances, 1e-7) + max(variances[-1], 1e-2) * (d / (size + d)) ** 2
            )
            roots.append(linalg.cholesky(axes * variances @ axes.T, lower=True))
        return cls(members.sum(axis=1) / members.sum(), means, np.array(roots))

    def draw(self, n: int, rng: np.random.Generator) -> Sample:
        """n draws from scrambled Sobol' points, importance-weighted to the standard normal."""
        d = self.means.shape[1]
        points = qmc.Sobol(d, seed=rng).random_base2((n - 1).bit_length())[:n]
        white, edges = special.ndtri(points.clip(1e-12)), np.r_[0, self.shares.cumsum()]
        ends = np.minimum(edges * n + rng.random(), n).astype(int)
        ends[-1] = n
        parts = zip(self.means, self.roots, ends[:-1], ends[1:], strict=True)
        z = rng.permutation(np.vstack([mean + white[a:b] @ root.T for mean, root, a, b in parts]))
        return self.weigh(z)

    def weigh(self, z: Array) -> Sample:
        """Attach importance weights to draws of this mixture."""
        logs = -np.einsum("nd,nd->n", z, z) / 2 - special.logsumexp(self.log_parts(z), axis=0)
        outside = np.abs(z).max(axis=1) > MAX_SCORE
        return Sample(z.clip(-MAX_SCORE, MAX_SCORE), np.where(outside, -np.inf, logs))

    def log_parts(self, z: Array) -> Array:
        """The log density (k, n) of each component times its share, up to a constant."""
        parts = []
        for share, mean, root in zip(self.shares, self.means, self.roots, strict=True):
            white = np.linalg.inv(root) @ (z - mean).T
            squares = np.einsum("dn,dn->n", white, white)
            parts.append(np.log(share) - np.log(root.diagonal()).sum() - squares / 2)
        return np.array(parts)


def adapt(
    weigh: DensityRatio, sample: Sample, n: int, rng: np.random.Generator
) -> tuple[Mixture, Sample]:
    """A proposal and its last n draws, refitted from `sample` until the efficiency levels off."""
    efficiency = effective_size(sample.weights) / len(sample.z)
    for _ in range(MOST_ROUNDS):
        proposal = Mixture.fit(sample, rng)
        fresh = proposal.draw(n, rng)
        fresh = fresh.times(weigh(fresh.z))
        before, efficiency = efficiency, effective_size(fresh.weights) / n
        sample = fresh if efficiency else sample
        if USABLE < efficiency < GAIN * before or efficiency > AMPLE:
            break
    return proposal, sample


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    top = weights.max(initial=0)
    return float((weights / top).sum() ** 2 / ((weights / top) ** 2).sum()) if top else 0.0


def moved_by(misplaced: float, lost: float) -> float:
    """A bound on an index's bias if a share of the target is `misplaced`, and a share `lost`.

    Mass that crosses a border counts twice in `misplaced`. The total variation distance between the
    two distributions is half of it, and bounds the change in an index. A lost piece is a separate
    region that was missed. If its outputs are 1.5 standard deviations away, it would add the square
    of that, times its share, to the variance.
    """
    return misplaced / 2 + 1.5**2 * lost


def _spread_out(z: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` of the draws, each likelier far from those before it (k-means++)."""
    seeds: list[Array] = []
    squares, probs = np.full(len(z), np.inf), weights
    while len(seeds) < count and probs.any():
        seeds.append(z[rng.choice(len(z), p=probs / probs.sum())])
        squares = np.minimum(squares, np.square(z - seeds[-1]).sum(axis=1))
        probs = weights * squares**2
    return np.array(seeds)


def _tempered(logs: Array, size: float) -> Array:
    """The weights exp(logs), tempered by a power until their effective sample size is `size`."""
    logs = logs - logs.max()
    while effective_size(np.exp(logs)) < size:
        logs = logs * COOLING
    return np.exp(logs)


@dataclass(frozen=True)
class Space:
    """The inputs' distribution before any weight on the outputs, through normal scores.

    The scores are standard normal, or else have the density ratio `weigh`, of which `sample` is an
    importance sample. `scores` gives the least and the greatest scores that lead to some points.
    """

    inputs: int
    points: Callable[[Array], Array]
    scores: Callable[[Array], tuple[Array, Array]] | None = None
    weigh: Callable[[Array], Array] | None = None
    sample: Sample | None = None

    def draw(self, n: int, rng: np.random.Generator, spread: float = 1.0) -> Array:
        """The scores of n points of the distribution, or of one that is `spread` times as wide."""
        if self.sample is None or self.weigh is None:
            bits = max(n - 1, 0).bit_length()
            u = qmc.Sobol(self.inputs, seed=rng).random_base2(bits)[:n]
            return spread * special.ndtri(u + 2.0**-31)  # Sobol' points have 30 bits, and may be 0.
        probs = self.sample.weights / self.sample.weights.sum()
        z, centre = (
            self.sample.z[rng.choice(len(probs), 4 * n, p=probs)],
            probs @ self.sample.z,
        )
        wide = centre + spread * (z - centre) + 0.01 * rng.normal(size=z.shape)
        return np.vstack([wide[self.weigh(wide) > 0], z])[:n]

    def reference(self, n: int, rng: np.random.Generator) -> Array:
        """n points at the midpoints of their strata, which keeps each input's symmetries exact."""
        z = self.draw(n, rng)
        if self.sample is None:
            z = special.ndtri((np.floor(special.ndtr(z) * n) + 0.5) / n)
        return self.points(z)

    def ratio(self, z: Array) -> Array:
        return np.ones(len(z)) if self.weigh is None else self.weigh(z)
