"""Confidence intervals for the indices of Definition 2, from independent replicates.

The root of an index is a ratio of two norms, R = |N| / |D| (see sensitivity_indices.py). A draw
that adds n and d to the two sums moves it by its *influence*, (n - R d) / |D| to first order. The
error of R is a sum of influences.

Bernstein's inequality bounds such a sum by two terms: one in its variance, and one in its largest
possible summand. The half-width has the same two, and the biases that the design reports:

    half-width = sqrt((t * standard error)^2 + (L * largest influence)^2) + biases.

The standard error comes from the spread of the replicates, and t is Student's quantile. That term
suffices if no draw dominates. But if the influence function is heavy-tailed, as with a rare event,
all replicates can miss the large draws and agree on a wrong value. So the second term uses the
largest observed influence, with L = -log(1 - confidence), or 3 at 95%: a type of draw that is
expected L times is absent from a sample with probability exp(-L). This is the rule of three. The
second term falls as 1/n, so it becomes negligible once the rare draws have occurred many times.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from kbsa.core.kernels import Kernel
from kbsa.core.sampling.designs import Moments
from kbsa.core.sensitivity_indices import KINDS, norms_of, over_theta, ratio, roots
from kbsa.core.target_laws import Array


class Sums:
    """One kernel's moments, added up over stages and blocks, replicate by replicate."""

    def __init__(self, replicates: int) -> None:
        self._replicates, self._weight = replicates, 0.0
        self._totals: dict[str, Array] = {}
        self._sizes, self._largest = np.zeros(()), np.zeros(())

    def add(self, moments: Moments, replicates: range, weight: float) -> None:
        self._weight += weight * len(replicates) / self._replicates
        for name, values in {"mean": moments.mean, **moments.biases}.items():
            if name not in self._totals:
                self._totals[name] = np.zeros((self._replicates, *values.shape[1:]))
            self._totals[name][replicates.start : replicates.stop] += weight * values
        self._sizes = self._sizes + weight * moments.draws[0].mean(axis=-1).sum(axis=0)
        ratios = self._sizes[:-1] / np.where(self._sizes[-1] > 0, self._sizes[-1], np.inf)
        for draws in moments.draws:
            influence = np.abs(draws[:, :-1] - ratios[..., None] * draws[:, -1:])
            largest = weight * influence.max(axis=(0, -1)) / draws.shape[-1]
            self._largest = np.maximum(self._largest, largest)

    @property
    def mean(self) -> Array:
        """The moments of all stages together: shape (replicates, rows, t, q)."""
        return self._totals["mean"] / self._weight

    @property
    def biases(self) -> dict[str, Array]:
        return {name: one / self._weight for name, one in self._totals.items() if name != "mean"}

    def largest_influence(self, weights: Array | None) -> Array:
        """For each index, the largest influence of one draw."""
        rows = np.vstack([self._largest, self._sizes[-1:]])[..., None]
        return ratio(np.linalg.norm(over_theta(rows, weights, paired=False), axis=-1))


@dataclass(frozen=True)
class Intervals:
    """The roots of a design's indices, of shape (rows,) or (rows, t), and their errors."""

    value: Array
    std_error: Array
    noise: Array
    """The half-width without the biases: the square root in the module's formula."""
    biases: dict[str, Array]

    @property
    def half_width(self) -> Array:
        return self.noise + sum(self.biases.values())


def intervals(
    kernel: Kernel, sums: Sums, kinds: Sequence[str], weights: Array | None, confidence: float
) -> Intervals:
    """The indices, integrated over theta with `weights`, or along it without. NaN where D is 0."""
    mean = sums.mean
    if not np.isfinite(mean).all():
        raise ValueError(
            f"The outputs span too many orders of magnitude for the kernel {kernel.name!r}: "
            "its moments overflow. Take a smaller power, or analyse their logarithm."
        )
    quantile = special.stdtrit(len(mean) - 1, (1 + confidence) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        norms = norms_of(kernel, mean, weights)
        value, spread = ratio(norms), _of_pairs if kernel.paired else _of_features
        std_error, noise = spread(over_theta(mean, weights, kernel.paired), norms, quantile)
        largest = sums.largest_influence(weights)
        biases = {
            name: np.abs(roots(kernel, mean - bias, weights) - value)
            for name, bias in sums.biases.items()
        }
    if tuple(kinds) == KINDS:
        # A first-order term is a product of two runs, so it reveals an outlier only if both have
        # it. It could be as large as a term of the total, which reveals every outlier.
        largest[0::3] = np.maximum(largest[0::3], largest[1::3])
    return Intervals(value, std_error, np.hypot(noise, -np.log1p(-confidence) * largest), biases)


def _of_features(replicates: Array, norms: Array, quantile: float) -> tuple[Array, Array]:
    """The standard error of a ratio of norms by the delta method, and t times that error."""
    mean, count = replicates.mean(axis=0), len(replicates)
    # Counts of events can cancel to exactly 0, which leaves the mean without a direction.
    direction = np.where(mean.any(axis=-1, keepdims=True), mean, np.abs(replicates).max(axis=0))
    length = np.linalg.norm(direction, axis=-1, keepdims=True)
    along = (replicates * (direction / np.where(length > 0, length, 1))).sum(axis=-1)
    influence = (along[:, :-1] - ratio(norms) * along[:, -1:]) / norms[-1]
    std_error = influence.std(axis=0, ddof=1) / np.sqrt(count)
    # Noise orthogonal to the mean inflates its norm, most of all where the index is 0. The
    # half-width includes the effect of twice the mean square of that noise.
    across = (replicates.var(axis=0, ddof=1).sum(axis=-1) - along.var(axis=0, ddof=1)) / count
    shortened = np.sqrt(np.maximum(norms**2 - 2 * np.maximum(across, 0), 0))
    return std_error, quantile * std_error + (norms - shortened)[:-1] / norms[-1]


def _of_pairs(replicates: Array, norms: Array, quantile: float) -> tuple[Array, Array]:
    """The same errors if the moments are E k itself, converted from the index to its root."""
    replicates, value = replicates.sum(axis=-1), ratio(norms)
    influence = (replicates[:, :-1] - value**2 * replicates[:, -1:]) / norms[-1] ** 2
    error = influence.std(axis=0, ddof=1) / np.sqrt(len(replicates))

    def on_root(step: Array) -> Array:
        below = value - np.sqrt(np.maximum(value**2 - step, 0))
        return np.maximum(below, np.sqrt(value**2 + step) - value)

    return on_root(error), on_root(quantile * error)
