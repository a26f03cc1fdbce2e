"""The paper's own estimator (Section 4: Proposition 3 and Theorem 2).

The estimator draws the inputs Y independently from their initial distributions, and corrects for
the behaviour and the copula by the weight w_e of Proposition 1. A sample of size m1 gives the inner
means of the functionals, m pairs give each numerator, and M pairs the denominator. It follows the
paper exactly: the samples are plain Monte Carlo, and the confidence intervals include only the
variance that the theorem gives.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from kbsa.core.arguments import Seed, checked_model, count, documented, fraction, seed_of
from kbsa.core.kernels import resolve
from kbsa.core.sampling.designs import BLOCK, ConstantOutput, Key, Response
from kbsa.core.sensitivity_indices import KINDS, Indices
from kbsa.core.target_laws import Array, Group, Independent, groups_of

Given = Callable[[Group, Array, Array], Array]
"""The points (Y_u, r(Y_u, U)) of equation (10), from Y (..., d) and U, whose axes broadcast."""


@documented
def weighted_indices(
    model: Callable[[Array], Array],
    laws: Sequence[object],
    *,
    m1: int,
    m: int,
    M: int,
    weight: Callable[[Array], Array] | None = None,
    given: Given | None = None,
    kernels: object = ("l1", "quadratic"),
    groups: Sequence[Sequence[int]] | None = None,
    confidence: float = 0.95,
    rng: Seed = None,
) -> Indices:
    """Estimate the indices by equations (25) and (26), and the upper bounds by equation (24).

    Each group costs 4 m (m1 + 1) + m1 model runs, and the denominator 2 M.

    Parameters
    ----------
    {model}
    laws : list of scipy distributions
        The initial distribution of each input.
    m1 : int
        The size of the sample that estimates the functionals' inner means.
    m, M : int
        The numbers of pairs that estimate each numerator, and the denominator.
    weight : callable, optional
        The weight w_e, from points of shape (n, d) to n numbers from 0 up. It requires `given`.
    given : callable, optional
        The weight's dependency model. ``given(group, y, u)`` returns the points (..., d) that keep
        the inputs ``group.columns`` of y (..., d), and draw ``group.rest`` from the uniforms u.
    {kernels}
    {groups}
    {confidence}
    {rng}

    Returns
    -------
    Indices
        The three kinds of index for each kernel and group, with Theorem 2's confidence intervals.
    """
    if (weight is None) != (given is None):
        raise ValueError("A `weight` needs its dependency model: give both it and `given`.")
    initial = Independent(laws)

    def independently(group: Group, y: Array, u: Array) -> Array:
        x = initial.transform(*group, np.full_like(y[..., group.columns], 0.5), u)
        x[..., group.columns] = y[..., group.columns]
        return x

    response = Response(checked_model(model), initial, resolve(kernels))
    weigh = weight or (lambda y: np.ones(len(y)))
    sampler = Sampler(response, initial, weigh, given or independently, seed_of(rng))
    found = sampler.estimate(groups_of(groups, initial), m1, m, M, confidence)
    by_name = {kernel.name: numbers for (kernel, _), numbers in found.items()}
    return Indices.of(by_name, KINDS, response.calls)


class Mean:
    """The mean of k(A, A') times a product of weights, for each kernel, gathered block by block."""

    def __init__(self, response: Response, count: int) -> None:
        self.response, self.count = response, count
        self.keys = [(k, part) for part in range(response.parts) for k in response.kernels]
        self._sums, self._weights = np.zeros((2, len(self.keys))), np.zeros(2)

    def add(self, pair: Array, weights: Array) -> None:
        """Add the pairs (2, n, p). Those of weight 0 need not be added."""
        self._weights += [weights.sum(), weights @ weights]
        for k, key in enumerate(self.keys):
            terms = key[0](*self.response.part(key, pair)) * weights
            self._sums[:, k] += [terms.sum(), terms @ terms]

    @property
    def value(self) -> Array:
        return self._sums[0] / self.count

    @property
    def std_error(self) -> Array:
        """The square root of the theorem's sigma over m."""
        return np.sqrt(np.maximum(self._sums[1] / self.count - self.value**2, 0) / (self.count - 1))

    @property
    def effective(self) -> float:
        """Kish's effective sample size."""
        return float(self._weights[0] ** 2 / self._weights[1]) if self._weights[1] else 0.0


@dataclass(frozen=True)
class Inner:
    """The sample of size m1. `y` holds the draws of positive weight, and `shares` sum to 1."""

    group: Group
    y: Array
    u: Array
    shares: Array
    mean: Array


class Sampler:
    """Draws of (Y, U), and the estimated functionals at them."""

    def __init__(
        self,
        response: Response,
        initial: Independent,
        weight: Callable[[Array], Array],
        given: Given,
        seed: int,
    ) -> None:
        self.response, self.initial, self.weight, self.given = response, initial, weight, given
        self.rng = np.random.default_rng(seed)
        self.means: list[Mean] = []
        self._unit = 0.0  # The weights' scale. It cancels, but keeps their products in range.

    def estimate(
        self, groups: Sequence[Group], m1: int, m: int, M: int, confidence: float
    ) -> dict[Key, Array]:
        """The roots' values, lows, highs and standard errors: shape (4, groups, kinds)."""
        m1, m, M = count("m1", m1), count("m", m), count("M", M)
        quantile = special.ndtri((1 + fraction("confidence", confidence, 0.95, below=1)) / 2)
        numerators: list[Mean] = []
        for group in groups:
            inner = self._inner(group, m1)
            if not numerators:
                denominator, mean_weight = self._denominator(inner, M)
            numerators += self._numerators(inner, m)
        self.means = [denominator, *numerators]

        variation = np.where(denominator.value > 0, denominator.value, np.nan)
        scale = np.outer([1, 1, mean_weight**2], variation)  # The bound has two more weights.
        index = np.reshape([one.value for one in numerators], (-1, *scale.shape)) / scale
        error = np.reshape([one.std_error for one in numerators], index.shape) / scale
        value, low, high = np.sqrt(
            np.maximum([index + k * quantile * error for k in (0, -1, 1)], 0)
        )
        root_error = np.divide(error, 2 * value, out=np.sqrt(error), where=value > 0)
        numbers = np.array([value, low, high, root_error])
        return {key: numbers[..., k] for k, key in enumerate(denominator.keys)}

    def _inner(self, group: Group, m1: int) -> Inner:
        (y,), (u,), (weights,) = self._draw(group, 1, m1)
        kept = weights > 0
        if not kept.any():
            raise _no_weight("m1", m1)
        shares = weights[kept] / weights.sum()
        return Inner(group, y[kept], u, shares, shares @ self._run(group, y[kept], u[kept]))

    def _denominator(self, inner: Inner, count: int) -> tuple[Mean, float]:
        """The estimates of mu_c^k, which all groups share, and of E[w_e]."""
        mean, weight_sum = Mean(self.response, count), 0.0
        for n in self._blocks(count, 2):
            y, u, weights = self._draw(inner.group, 2, n)
            weight_sum += weights.sum()
            if (kept := weights.prod(axis=0) > 0).any():
                centred = self._run(inner.group, y[:, kept], u[:, kept]) - inner.mean
                mean.add(centred, weights[:, kept].prod(axis=0))
        if not mean.effective:
            raise _no_weight("M", count)
        if not np.all(mean.value[: len(self.response.kernels)] > 0):
            raise ConstantOutput(
                "The model's output is constant, or a kernel's mean over it is not positive, so "
                "assumption A2 fails and no index exists. Check the model and the kernels."
            )
        return mean, weight_sum / (2 * count)

    def _numerators(self, inner: Inner, count: int) -> list[Mean]:
        """The numerators of the first-order index, the total index and the upper bound."""
        first, total, bound = (Mean(self.response, count) for _ in KINDS)
        group = inner.group
        for n in self._blocks(count, 2 * len(inner.u)):
            y, u, weights = self._draw(group, 4, n)
            if not (kept := weights[:2].prod(axis=0) > 0).any():
                continue
            y, u, weights = y[:, kept], u[:2, kept], weights[:, kept]
            output = self._run(group, y[:2], u)
            given_y = self._run(group, y[:2, :, None], inner.u).mean(axis=2)
            given_u = inner.shares @ self._run(group, inner.y, u[:, :, None])
            first.add(given_y - inner.mean, weights[:2].prod(axis=0))
            total.add(output - given_u, weights[:2].prod(axis=0))
            if (kept := weights.prod(axis=0) > 0).any():
                starred = output[:, kept] - self._run(group, y[2:, kept], u[:, kept])
                bound.add(starred, weights[:, kept].prod(axis=0))
        return [first, total, bound]

    def _draw(self, group: Group, copies: int, n: int) -> tuple[Array, Array, Array]:
        """Independent Y, U and w_e(Y), each with the leading axes (copies, n)."""
        y = np.column_stack([ppf(self.rng.random(copies * n)) for ppf in self.initial.quantiles])
        weights = np.asarray(self.weight(y), dtype=float)
        if weights.shape != (len(y),) or not np.all((weights >= 0) & np.isfinite(weights)):
            raise ValueError("The weight must give a finite number from 0 up for each point.")
        self._unit = self._unit or weights.max()
        u = self.rng.random((copies, n, len(group.rest)))
        return y.reshape(copies, n, -1), u, weights.reshape(copies, n) / (self._unit or 1)

    def _run(self, group: Group, y: Array, u: Array) -> Array:
        """f(Y_u, r(Y_u, U)): the broadcast leading axes, then the outputs."""
        return np.moveaxis(self.response.at(self.given(group, y, u)[None])[0, 0], 0, -1)

    def _blocks(self, count: int, calls_each: int) -> Iterator[int]:
        breadth = max(self.initial.dimension, self.response.width)
        size = max(1, BLOCK // (calls_each * breadth))
        return (min(size, count - start) for start in range(0, count, size))


def _no_weight(name: str, size: int) -> ValueError:
    return ValueError(
        f"The sample `{name}`, of size {size:,}, has no positive weight. Raise `{name}`, or use "
        "kbsa.analyze, which searches for a rare behaviour."
    )
