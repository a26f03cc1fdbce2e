"""Theorem 1's conditional CDF of one score given the earlier ones, by importance sampling.

    W(t | before) = E[w 1(next <= t) | before] / E[w | before]

Both means are over the scores still to come, and are taken on the same quasi-random points. These
are sorted by the next score, so the running sum of their weights is W. A poor proposal costs
precision only, since the importance weights correct for it.

The proposal is a distribution of the later normal scores that resembles the target's:

    later scores = gain @ (1, earlier scores) + root @ innovations

`gain` is a linear regression, and `root` the Cholesky factor of its residuals' covariance. The
innovations are independent, and their distributions are smoothed histograms. The linear part
follows a slanted domain, and the histograms its pieces and edges.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, special
from scipy.stats import qmc

from kbsa._problem.importance import effective_size
from kbsa._target.density import Cells, Single, cells_of
from kbsa._types import Array

BEND, SPAN, BINS = 2.0, 4.0, 512
EDGES = BEND * np.sinh(np.linspace(-SPAN, SPAN, BINS + 1))
"""The bins widen outwards, to 55 standard deviations: a small piece can lie that far out."""
WIDTHS = np.diff(EDGES)
BANDWIDTH = 1.06
"""The factor of size^(-1/5) in Silverman's rule."""
TAILS = 0.4 * np.diff(special.ndtr(EDGES / 2)) + 1e-15
"""A wide normal part bounds the importance weights. Its share falls with more scores."""
WIDE_SHARE = 1 / 8
"""The share of points whose later scores follow the initial distribution (a defensive mixture).
They help only where the earlier scores constrain the others less than usual."""
FLATTENING = 0.6
"""The power of the next score's histogram. A lower one puts more points at the outer quantiles."""


@dataclass(frozen=True)
class Proposal:
    """For m scores after k: `gain` (1 + k, m), `root` (m, m) and histograms `masses` (m, bins)."""

    gain: Array
    root: Array
    masses: Array

    @classmethod
    def fit(cls, before: Array, after: Array, weights: Array) -> "Proposal":
        """Fit weighted draws of the earlier scores (n, k) and the later ones (n, m)."""
        weights = weights / weights.sum()
        known, scale = np.c_[np.ones(len(after)), before], np.sqrt(weights)[:, None]
        gain = np.linalg.lstsq(known * scale, after * scale)[0]
        residuals = (after - known @ gain).T
        covariance = residuals * weights @ residuals.T + 1e-7 * np.eye(len(residuals))
        root = linalg.cholesky(covariance, lower=True)
        return cls(gain, root, _histograms(np.linalg.inv(root) @ residuals, weights))

    def centres(self, before: Array) -> Array:
        """The regression (n, m) at the earlier scores (n, k)."""
        return self.gain[0] + before @ self.gain[1:]

    def offsets(self, u: Array, choice: Array) -> Array:
        """Offsets (m, ...) from the centres, at uniforms. The first rises with `u[0]` alone."""
        innovations = np.array([_quantile(*pair) for pair in zip(self.masses, u, strict=True)])
        offsets, wide = np.tensordot(self.root, innovations, 1), choice < WIDE_SHARE
        offsets[1:, wide] = special.ndtri(u[1:, wide])
        return offsets

    def first_offsets(self, u: Array) -> Array:
        """The offsets of the next score alone."""
        return self.root[0, 0] * _quantile(self.masses[0], u)

    def log_density(self, offsets: Array) -> Array:
        """The proposal's log density at the offsets (m, n)."""
        innovations = np.linalg.inv(self.root) @ offsets
        heights = self.masses / WIDTHS / self.root.diagonal()[:, None]
        logs = np.take_along_axis(np.log(heights), _bins(innovations), axis=1)
        logs[1:][np.abs(innovations[1:]) > EDGES[-1]] = -np.inf
        wide = -(np.square(offsets[1:]) + np.log(2 * np.pi)).sum(axis=0) / 2
        parts = logs[1:].sum(axis=0) + np.log(1 - WIDE_SHARE), wide + np.log(WIDE_SHARE)
        return logs[0] + np.logaddexp(*parts)


def _histograms(innovations: Array, weights: Array) -> Array:
    """A smoothed histogram (m, bins) for each row of `innovations`, with heavy tails."""
    m, size = len(innovations), effective_size(weights)
    masses = np.array([np.bincount(_bins(row), weights, BINS) for row in innovations])
    masses = ndimage.gaussian_filter1d(masses, BANDWIDTH * size**-0.2 / WIDTHS.min(), axis=1)
    masses += TAILS / (m + 2)
    masses[0] **= FLATTENING
    masses[1:] **= 1 - 1 / m  # Small pieces gain points, at a cost that does not grow with m.
    return masses / masses.sum(axis=1, keepdims=True)


def _quantile(masses: Array, u: Array) -> Array:
    return np.interp(u, np.append(0, masses.cumsum()), EDGES)


def _bins(innovations: Array) -> NDArray[np.intp]:
    place = (np.arcsinh(innovations / BEND) / SPAN + 1) * BINS / 2
    return place.clip(0, BINS - 1).astype(np.intp)


CHUNK = 2**16
"""How many points are weighed at once."""
TYPICAL = 256
"""The number of draws from which the median weight is estimated."""
BITS = 30
"""The binary digits of scipy's Sobol' points."""


class ConditionalSampler:
    """Samples the scores after the first k, guided by target draws `z` with their `weights`.

    It takes `boost` times as many points as are asked for, which is a power of two.
    """

    def __init__(
        self, weigh: Callable[[Cells], Array], z: Array, weights: Array, k: int, boost: float
    ) -> None:
        self.weigh, self.boost, self._draws = weigh, boost, z[:TYPICAL].copy()
        self.proposal = Proposal.fit(z[:, :k], z[:, k:], weights)

    def already_inside(self, before: Array) -> NDArray[np.bool_]:
        """Whether the earlier scores give the behaviour, with the others at their medians."""
        z = np.vstack([before.T, np.zeros((len(self.proposal.root), len(before)))])
        return self.weigh(list(cells_of(z))) > self._median_weight / 2

    @cached_property
    def _median_weight(self) -> float:
        return np.median(self.weigh(list(cells_of(self._draws.T))))

    def sample(
        self, before: Array, count: int, size: int, rng: np.random.Generator
    ) -> Iterator[tuple[Single, Array]]:
        """For a few rows of `before` at a time: the next scores (n, size), sorted, and weights.

        The rows take turns with `count` independent sets of points.
        """
        size, centres = int(size * self.boost), self.proposal.centres(before).astype("f4")
        offsets, log_density = self._offsets(count, size, rng)
        past, step = cells_of(before.T), max(1, CHUNK // size)
        for start in range(0, len(before), step):
            rows = np.arange(start, min(start + step, len(before)))
            after = offsets.take(rows % count, axis=1) + centres[rows].T[..., None]
            logs = np.einsum("jab,jab->ab", after, after) / -2 - log_density[rows % count]
            weights = np.exp(logs - logs.max(axis=1, keepdims=True), dtype=float)
            for part in (slice(first, first + CHUNK) for first in range(0, size, CHUNK)):
                cells = [*past[:, rows, None], *cells_of(after[..., part])]
                weights[:, part] *= self.weigh(cells).reshape(len(rows), -1)
            yield after[0], weights

    def _offsets(self, count: int, size: int, rng: np.random.Generator) -> tuple[Single, Single]:
        """Offsets (d - k, count, size) from the centres, and their log density."""
        m = len(self.proposal.root)
        # A Hammersley net, whose first coordinate is sorted. Each set is a random shift of it.
        shifts = (rng.permutation(count) + rng.random(count)) / count
        net = (qmc.Sobol(m, seed=rng).random(size).T * 2**BITS).astype(np.uint32)
        u = ((net[:, None] ^ rng.integers(2**BITS, size=(m, count, 1))) + 0.5) / 2**BITS
        choice, u[0] = u[0].copy(), (np.arange(size) + shifts[:, None]) / size
        offsets = self.proposal.offsets(u, choice)
        log_density = self.proposal.log_density(offsets.reshape(m, -1))
        return offsets.astype("f4"), log_density.reshape(count, size).astype("f4")
