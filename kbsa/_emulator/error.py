"""The error budget of an emulator: how far the model's indices can lie from the emulator's.

The budget has four terms, one for each source of uncertainty.

**The residual.** A total index compares runs that share all inputs but one, so no single run can
correct it. But it can be bounded, as in Aufiero and Janson's floodgate (arXiv 2208.05885). Write
the model as the emulator plus a residual, which by cross-validation has the share q of the variance
within the behaviour. A regression leaves a residual that is uncorrelated with the parts of its fit,
so their variances add. If an input has the share s of the emulator's variance, the model's share is

    s (1 - q)  +  r q,        for some r between 0 and 1,

as the residual may belong to the other inputs, to this one, or to both. Known noise has r = 1 in a
total and r = 0 in a first-order index. From n runs, the correlation is 0 only up to chance, which
moves the share by 2 sqrt(s (1 - s) q / n), and q is known to within q sqrt(2 / n).

**The target distribution.** Under a weight on the outputs, the emulator's target distribution
differs from the model's. That can bias any index by a fixed amount: see `moved_by`.

**Extrapolation.** No cross-validation shows the error beyond the last run, or between the levels of
a grid. A share s is the squared sine of an angle between the output and a subspace. An error whose
norm is the fraction e of the output's turns that angle by arcsin(e) at most.

**The inputs' distributions**, if they are estimated from n rows. A share of two sample variances
then has the variance s (1 - s) / n at most, and its angle the standard error 1 / (2 sqrt(n)). If
their copula is estimated too, a share is a squared correlation r^2, or 1 less such a square. As r
has the standard error (1 - r^2) / sqrt(n), the angle's is then at most 1 / sqrt(n).

The terms are added in quadrature. An index of a kernel with the power p is taken as s^(p/2). That
is exact for p = 2, and for normal functionals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kbsa._problem.layout import Layout
from kbsa._problem.settings import Theta, trapezoid_weights
from kbsa._types import Array

USUAL_CONFIDENCE = 0.95
"""The level at which errors are compared, so that no decision depends on the user's own level."""
COPULA_COST = 4
"""An estimated copula takes this many times the rows for the same error, as derived above."""


@dataclass(frozen=True)
class ErrorBudget:
    """The terms that the module's docstring derives, within the behaviour."""

    explained: Array
    residual: Array
    noise: Array
    """These three are the components of the variance of each output value."""
    runs: float
    """The effective sample size from which the residual is estimated."""
    misplaced: float = 0.0
    """The share of the target distribution that lies on the wrong side of the emulator's border."""
    distribution: float = 0.0
    """A bound on an index's bias from using the emulator's target distribution."""
    extrapolation: float = 0.0
    """The norm of the error that no run can reveal, as a fraction of the output's norm."""
    rows: float = np.inf
    """The effective number of rows from which the inputs' distributions are estimated."""

    def summed(self, combine: Callable[[Array], Array]) -> "ErrorBudget":
        """The budget of several numbers together."""
        explained, residual, noise = map(combine, (self.explained, self.residual, self.noise))
        return replace(self, explained=explained, residual=residual, noise=noise)

    def of_outputs(
        self, layout: Layout, names: Sequence[str], theta: Theta | None
    ) -> "ErrorBudget":
        """The budget of these outputs together: integrated over theta, then at any points of it."""

        def combine(variances: Array) -> Array:
            each = layout.analysed(variances[None], names)[0].sum(axis=1)
            return each if theta is None else np.r_[each @ trapezoid_weights(theta), each]

        return self.summed(combine)

    def of_weight(self, mean: Array, square: Array, wrong: float) -> "ErrorBudget":
        """The budget of the weight itself, from E[w] and E[w^2] under the initial distribution.

        For a yes/no weight, an error e moves the numerator of a total by E[e (1 - 2 q)], where q is
        a conditional probability. That is at most E|e|. If a share of the target distribution is
        `wrong`, E|e| is that share of E[w^2].
        """
        variance = np.maximum(square - mean**2, np.finfo(float).tiny)
        moved = float(np.minimum(wrong * square, variance).sum() / variance.sum())
        none = 0 * variance
        return replace(self, explained=variance, residual=none, noise=none, distribution=moved)

    def with_rows(self, rows: float, *, copula: bool) -> "ErrorBudget":
        """The budget if that many rows estimate the inputs' distributions, and any `copula`."""
        return replace(self, rows=rows / COPULA_COST if copula else rows)

    def corrected_by(self, runs: float) -> "ErrorBudget":
        """The error that remains after a one-step correction with that effective sample size.

        The estimator's standard error covers all that the runs can reveal. They can still miss a
        part of the target distribution that is no larger than one run's share.
        """
        return replace(self, distribution=min(self.distribution, 1 / runs), rows=np.inf)

    @property
    def share(self) -> Array:
        """The residual's share q of the variance, without the noise."""
        return _ratio(self.residual, self.explained + self.residual)

    @property
    def noise_share(self) -> Array:
        return _ratio(self.noise, self.explained + self.residual + self.noise)

    @property
    def of_effects(self) -> float:
        """An error bound for an effect that no sample corrects, in standard deviations."""
        whole = self.summed(np.sum)
        squares = whole.share + whole.noise_share / self.runs + self.extrapolation**2
        return float(np.sqrt(squares) + self.distribution)

    def widest(self, power: float) -> float:
        """The largest half-width of any index, for a kernel with that power."""
        values = np.linspace(0, 1, 5)[:, None]
        value, low, high = self.summed(np.ravel).bounds(values, power, True, USUAL_CONFIDENCE)
        return float(min(np.maximum(high - value, value - low).max(), 1))

    def bounds(
        self, index: Array, power: Array | float, total: NDArray[np.bool_] | bool, confidence: float
    ) -> tuple[Array, Array, Array]:
        """The model's first-order or `total` index, with its lower and upper bound."""
        z, share = special.ndtri((1 + confidence) / 2), index ** (2 / power)
        q, noise = self.share, self.noise_share
        most = np.minimum(q * (1 + z * np.sqrt(2 / self.runs)), 1)
        rest = np.maximum(1 - share, most)
        variance = 4 * share * rest * (most + noise) + 2 * noise**2 * (1 - noise)
        chance = z * np.sqrt(variance / self.runs)
        # A residual is mostly interactions, of which the inputs that matter have most.
        middle = share * (1 - q) + np.where(total, q * np.sqrt(np.minimum(share, 1)), 0)
        low, high = share * (1 - most), np.maximum(share * (1 - most) + most, share)
        low, middle, high = (
            end * (1 - noise) + np.where(total, noise, 0) for end in (low, middle, high)
        )
        low, middle, high = (
            end.clip(0) ** (power / 2) for end in (low - chance, middle, high + chance)
        )
        return middle, *self.widened(middle, low, high, power, confidence)

    def widened(
        self, value: Array, low: Array, high: Array, power: Array | float, confidence: float
    ) -> tuple[Array, Array]:
        """The ends of an interval, once all terms but the residual are added."""
        of_rows = special.ndtri((1 + confidence) / 2) / (2 * np.sqrt(self.rows))
        beyond = np.arcsin(min(self.extrapolation, 1))

        def moved(end: Array, sign: int) -> Array:
            turns = _turned(value, sign * beyond, power), _turned(value, sign * of_rows, 2)
            squares = (end - value) ** 2 + self.distribution**2 + turns[0] ** 2 + turns[1] ** 2
            return value + sign * np.sqrt(squares)

        return moved(low, -1), moved(high, 1)


def _turned(index: Array, turn: float, power: Array | float) -> Array:
    """How far an index moves if its angle turns by that much."""
    angle = np.arcsin(np.minimum(index, 1) ** (1 / power))
    return np.sin(np.clip(angle + turn, 0, np.pi / 2)) ** power - np.sin(angle) ** power


def _ratio(part: Array, whole: Array) -> Array:
    return part / np.maximum(whole, np.finfo(float).tiny)
