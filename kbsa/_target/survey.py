"""The target distribution by importance sampling: weighted draws, E[w], and the free inputs."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from kbsa._problem.importance import (
    MAX_SCORE,
    Mixture,
    NothingFound,
    Sample,
    Space,
    adapt,
    effective_size,
)
from kbsa._problem.marginal import Marginal
from kbsa._target.density import Density, cells_of, look_up
from kbsa._target.tilted import Tilted
from kbsa._types import Array

BLIND, BLIND_HITS = 2**26, 400
"""The most input values drawn in the search for a domain, and the hits that end the search."""
ROUND, DRAWS, BATCHES = 2**14, 2**17, 16
"""The draws in a round of adaptation; the final draws; their batches, for a standard error."""
PAIRS = 2**14
"""The pairs of target draws on which an input is tested for independence."""
FEWEST_EFFECTIVE = 10
"""The smallest effective sample size that is accepted."""
EDGE, AT_EDGE = MAX_SCORE - 0.3, 0.005
"""A distribution counts as truncated if more than the share AT_EDGE lies beyond the score EDGE."""


class Survey:
    """An importance `sample` from the final `proposal`. `z` and `x` are some of positive weight.

    The search begins from the draws `start`, or else from widened initial distributions.
    """

    def __init__(self, density: Density, seed: int, start: Sample | None = None) -> None:
        self.density, self.rng = density, np.random.default_rng([seed, 2**20])
        self.proposal = adapt(density.ratio, start or self._look_blindly(), ROUND, self.rng)[0]
        batches = [self.proposal.draw(DRAWS // BATCHES, self.rng) for _ in range(BATCHES)]
        batches = [batch.times(density.ratio(batch.z)) for batch in batches]
        self.sample = Sample.join(batches)
        self._means = np.array([batch.mean for batch in batches])
        self._refuse_if_unresolved()
        self.z = self.sample.hits.z[:PAIRS]
        self.x = look_up(density.tables, list(cells_of(self.z.T)))

    def mean_weight(self, scale: float, relative_error: float = 0.0) -> tuple[float, float]:
        """E[w] times a `scale`, and its standard error, to which that of an emulator is added."""
        mean, std_error = mean_with_error(self._means, scale)
        return mean, float(np.hypot(std_error, relative_error * mean))

    def _look_blindly(self) -> Sample:
        """Draw until the weight has been positive often enough to show its pieces."""
        density, d = self.density, len(self.density.names)
        wide, tried = Mixture.wide(d), 0
        found: list[Array] = []
        while sum(map(len, found)) < BLIND_HITS and tried * d < BLIND:
            for root in wide.roots:
                z = root[0, 0] * self.rng.standard_normal((d, ROUND))
                found.append(z.T[density.ratio(z.T) > 0])
                tried += ROUND
        sample = wide.weigh(np.concatenate(found))
        if not len(sample.hits.z):
            raise NothingFound(
                f"The weight is 0 at all {tried:,} points tried, most of them far in the "
                "inputs' tails. Check that its domain overlaps the input distributions and has a "
                "volume (for fractions that sum to one, use kbsa.dependencies.Dirichlet). If the "
                "domain is just very small, narrow the distributions to it, or (without a copula) "
                "bound each input with kbsa.weights.product as well."
            )
        return sample.times(density.ratio(sample.z))

    def _refuse_if_unresolved(self) -> None:
        weights, z = self.sample.weights, self.sample.z
        if (size := effective_size(weights)) < FEWEST_EFFECTIVE:
            raise ValueError(
                f"The search found the behaviour but could not sample it: its last {len(z):,} "
                f"draws have an effective sample size of {size:.0f}. The domain is too thin or "
                "scattered, or the weight has no finite mean. Widen the behaviour."
            )
        far = weights @ (np.abs(z) > EDGE) / weights.sum()
        if far.max() > AT_EDGE:
            raise ValueError(
                f"The target distribution of {self.density.names[far.argmax()]!r} extends beyond "
                "the 1e-15 quantiles of its initial distribution. Move the latter nearer to the "
                "behaviour, or give this input's part of the weight to kbsa.weights.product."
            )

    def free_inputs(self) -> dict[int, Marginal | Tilted]:
        """The distributions of the inputs that stay independent of the others, and need no map.

        An input is free if swapping it between two draws never changes the product of their
        weights, nor the copula's density.
        """
        density, free = self.density, {}
        w = density.of_inputs(self.x)
        kept = w > 1e-200 * w.max()
        x, w, cells = self.x[kept], w[kept], cells_of(self.z[kept].T)
        partner, copula = self.rng.permutation(len(x)), density.of_copula(list(cells))
        for j, marginal in enumerate(density.marginals):
            one, other, moved = x.copy(), x[partner], cells.copy()
            one[:, j], other[:, j], moved[j] = x[partner, j], x[:, j], cells[j, partner]
            change = density.of_inputs(one) / w * (density.of_inputs(other) / w[partner])
            if _same(change, 1) and _same(density.of_copula(list(moved)), copula):
                one[:, j] = self.rng.choice(density.tables[j], len(x))
                ignored = _same(density.of_inputs(one), w)
                free[j] = marginal if ignored else self._tilted(j, x[w.argmax()])
        return free

    def _tilted(self, j: int, point: Array) -> Tilted:
        def factor(values: Array) -> Array:
            x = np.tile(point, (len(values), 1))
            x[:, j] = values
            return self.density.of_inputs(x)

        return Tilted(self.density.names[j], self.density.marginals[j], [factor])


def space_within(density: Density, seed: int) -> Space:
    """The distribution under the copula and the weights on the inputs, in which to choose runs."""
    space = Space(len(density.names), density.points, density.scores)
    if density.copula is None and not density.weight.on_inputs:
        return space
    drawn = Survey(density, seed).sample
    sample = Sample(drawn.z[:ROUND], drawn.logs[:ROUND])
    return replace(space, weigh=partial(density.ratio, exact=True), sample=sample)


def mean_with_error(means: Array, scale: float) -> tuple[float, float]:
    """The mean of the independent batches' `means` times a `scale`, and its standard error."""
    top = means.max() or 1
    std_error = top * (means / top).std(ddof=1) / np.sqrt(BATCHES)
    return float(scale * means.mean()), float(scale * std_error)


def half_width(std_error: float, confidence: float) -> float:
    """The half-width of the confidence interval of such a mean."""
    return float(special.stdtrit(BATCHES - 1, (1 + confidence) / 2) * std_error)


def _same(a: Array | float, b: Array | float) -> bool:
    return np.allclose(a, b, rtol=1e-9, atol=0)
