"""The one-step estimator of first-order indices, from an emulator and the data alone.

Under the target distribution, let c = Y - E[Y] and m = E[c | x]. Write the norm of a random vector
A as

    |A| = sqrt(E k(A, A')) = E h(A),        where h(a) = E k(a, A') / |A|.

For "l2", h(a) is the sum of a's squares, and for "l1" that of its absolute values. The first-order
index is S = |m| / |c|.

1. A measure (measure.py) estimates the mean of any *known* function of x and y without bias. But m
   is itself fitted (series.py), and an error in it would pass straight into E h(m).
2. So h(m) is moved along its tangent, from the fitted m to the outcome:

       |m| = E[ h(m) + h'(m) (c - m) ].

   As c averages to the true m at each x, an error in m now cancels to first order. For "l2" the
   bracket is 2 c m - m^2, and for "l1" it is c sign(m). This is the one-step estimator of
   semiparametric statistics.
3. One outcome then moves S in proportion to its weight times its influence,

       ( h(m) + h'(m) (c - m) - E[h'(m)] c  -  S (h(c) - E[h'(c)] c) ) / |c|,

   in which the terms in E[h'] stand for the error of E[Y]. The standard error is the spread of this
   influence over independent units: sets of draws, and groups of runs.
4. The remaining error is of second order: the mean squared error of m, which inflates the index.
   We subtract this estimated bias b, and widen the interval by b on each side. For an input without
   effect, that is the whole interval. Other kernels than "l2" convert b as if m were normal.
5. The corrected emulator gives one estimate of |m| and |c|, and the data alone another. We take

       a * (the emulator's) + (1 - a) * (that of the data alone).

   The two influences on S are sums of terms e_i and d_i over the same units. So the variance is the
   sum of (d_i + a (e_i - d_i))^2, which is least for a = -sum d (e - d) / sum (e - d)^2. Each index
   gets its own coefficient a, kept within [0, 1]. It is near 1 for a good emulator and near 0 for a
   useless one, as in PPI++ (arXiv 2311.01453). Both influences are taken at the S and |c| of the
   data alone, since a poor emulator's own can be anything.

The quantile is Student's, with Satterthwaite's degrees of freedom. They are few, and the interval
wide, where the influence function is heavy-tailed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kbsa._emulator.error import ErrorBudget
from kbsa._estimators.arrays import IndexArrays, unknown
from kbsa._estimators.measure import Measure, Part, SampledRuns, of_data
from kbsa._estimators.series import Functional, functional
from kbsa._problem.layout import Layout
from kbsa._problem.settings import Settings
from kbsa._types import Array
from kbsa.core.kernels import Kernel, Lp, Quadratic

STEP = 1e-6
"""The step of the central difference that gives h'."""
TYPICAL, PARTNERS = 512, 16
"""The numbers of outcomes that estimate E[h'], and that represent A' under a user's kernel."""

OfOutcomes = Callable[[Part], Array]


@dataclass(frozen=True)
class Linearised:
    """Some estimates, with the `terms` (units, ...) of their errors for each part of a measure."""

    value: Array
    terms: list[Array]

    def error(self, confidence: float) -> tuple[Array, Array]:
        """The standard error, and its multiple by Student's quantile."""
        scale = np.max([np.abs(one).max(axis=0) for one in self.terms], axis=0) + 1e-300
        squares = [np.square(one / scale) for one in self.terms]
        variance = np.sum([one.sum(axis=0) for one in squares], axis=0)
        # The variance of that variance: the empirical one, but at least that for normal terms.
        spreads = [
            np.maximum(len(one) * one.var(axis=0), 2 * one.sum(axis=0) ** 2 / max(len(one) - 1, 1))
            for one in squares
        ]
        freedom = np.maximum(2 * variance**2 / np.maximum(np.sum(spreads, axis=0), 1e-300), 1)
        std_error = scale * np.sqrt(variance)
        return std_error, std_error * special.stdtrit(freedom, (1 + confidence) / 2)


def coefficient(estimates: Sequence[Linearised], *, pooled: bool = False) -> Array:
    """Step 5's a, for the corrected emulator's estimate and then that of the data alone.

    If `pooled`, the values along the first axis share one, which keeps a curve smooth.
    """
    if len(estimates) == 1:
        return np.ones(())
    e, d = (np.concatenate(one.terms) for one in estimates)
    d = np.concatenate([np.zeros_like(e[len(d) :]), d])  # The data alone have no draws.
    axes = (0, 1) if pooled else (0,)
    scale = np.abs(e - d).max(axis=axes) + 1e-300  # Squares could leave the range of floats.
    change = (e - d) / scale
    with np.errstate(invalid="ignore", divide="ignore"):
        best = -(d / scale * change).sum(axis=axes) / np.square(change).sum(axis=axes)
    return np.nan_to_num(best, nan=1).clip(0, 1)  # It is NaN if no run's output varies.


def mixed(estimates: Sequence[Linearised], a: Array) -> Linearised:
    """a times the first estimate, plus 1 - a times any second one."""
    if len(estimates) == 1:
        return estimates[0]
    emulated, alone = estimates
    (of_draws, of_runs), (of_data,) = emulated.terms, alone.terms
    value = a * emulated.value + (1 - a) * alone.value
    return Linearised(value, [a * of_draws, a * of_runs + (1 - a) * of_data])


def combined(estimates: Sequence[Linearised], *, pooled: bool = False) -> Linearised:
    """Step 5 for a plain mean."""
    return mixed(estimates, coefficient(estimates, pooled=pooled))


def estimate(
    measures: Sequence[Measure],
    error: ErrorBudget | None,
    layout: Layout,
    settings: Settings,
    categorical: Sequence[bool],
) -> IndexArrays:
    """The first-order indices. `error` is the emulator's error that the runs cannot correct.

    A series has too few terms for all the interactions within a group of inputs. So a group's
    estimate may be too low, and its interval extends to 1.
    """
    measures, masks = [one.standardised() for one in measures], layout.masks(settings.outputs)
    ratios = {
        (part, k): Ratio(measures, kernel, mask, settings.theta_weights)
        for (part, mask), (k, kernel) in product(enumerate(masks), enumerate(settings.kernels))
    }
    numbers = unknown(len(masks), settings)
    for g, group in enumerate(settings.groups.values()):
        functionals = [functional(one, group.columns, categorical) for one in measures]
        for (part, k), ratio in ratios.items():
            found = ratio.estimate(functionals, error, settings.confidence)
            if len(group.columns) > 1:
                found[-1] = np.maximum(found[-1], 1)
            numbers[:, part, g, k, 0] = found[:, : settings.points]
    return IndexArrays(*numbers)


def mean_weight(
    corrected: Measure | None, sample: SampledRuns, error: ErrorBudget | None, confidence: float
) -> tuple[float, float]:
    """E[w], which for a yes/no weight is the behaviour's probability, and its half-width.

    The data alone count all their runs here, however many.
    """

    def ones(part: Part) -> Array:
        return np.ones((len(part.mass), 1))

    measures = filter(None, [corrected, of_data(sample, lambda runs: runs)])
    mean = combined([Linearised(one.total(ones), one.errors(ones)) for one in measures])
    # Mass that crosses the border in one direction moves a mean twice as far as an index.
    bias = 2 * error.distribution * mean.value if error else 0
    return mean.value.item(), np.hypot(mean.error(confidence)[1], bias).item()


class Ratio:
    """Steps 2 to 5 for one or two standardised `measures`, and one `kernel`.

    The `mask` (p,) selects some outputs, and the `weights` (t,) integrate over theta. The last axis
    of every result holds that integral, and then each point of theta.
    """

    def __init__(
        self, measures: Sequence[Measure], kernel: Kernel, mask: NDArray[np.bool_], weights: Array
    ) -> None:
        self.measures, self.kernel, self.mask, self.weights = measures, kernel, mask, weights
        self._own_units = not isinstance(kernel, Lp | Quadratic)
        self._scale = np.abs(measures[0].parts[0].y[..., mask]).max() or 1.0
        self._wholes = [self._norm(one, lambda part: part.y) for one in measures]
        self._variance = measures[-1].total(lambda part: self._squares(part.y))

    @np.errstate(divide="ignore", invalid="ignore")  # A constant output has no index.
    def estimate(
        self, functionals: Sequence[Functional], error: ErrorBudget | None, confidence: float
    ) -> Array:
        """The index, its standard error and the ends of its interval, from each measure's m."""
        norms, power = list(map(self._norm, self.measures, functionals)), self._power()
        # These shares of the variance are step 4's b, and the series' truncation error.
        biases = np.array([self._share(m.inflation) for m in functionals])
        lacking = np.array([self._share(m.truncation) for m in functionals])

        scale = self._wholes[-1].value
        pilot, candidates = np.clip(norms[-1].value / scale, 0, 1), []
        for norm, whole, share in zip(norms, self._wholes, biases + lacking, strict=True):
            *others, last = _influences(norm, whole, pilot, scale)
            # The second-order error is one more term, and the only one of an input without effect.
            second = (pilot ** (2 / power) + share) ** (power / 2) - pilot
            candidates.append(Linearised(pilot, [*others, np.vstack([last, second])]))
        a = coefficient(candidates)

        norm, whole = mixed(norms, a), mixed(self._wholes, a)
        bias, lacks = (a * one[0] + (1 - a) * one[-1] for one in (biases, lacking))
        index = np.clip(norm.value / whole.value, 0, None)
        terms = _influences(norm, whole, index, whole.value)
        std_error, half_width = Linearised(index, terms).error(confidence)
        share = np.clip(index ** (2 / power) - bias, 0, 1)
        value, least = share ** (power / 2), np.maximum(share - bias, 0) ** (power / 2)
        low = value - np.hypot(half_width, value - least)
        # The standard error grows with the index, so the upper end lies further out.
        high = ((value + half_width) ** (2 / power) + bias + lacks) ** (power / 2)
        if error is not None:
            low, high = error.widened(value, low, high, power, confidence)
        return np.array([value, std_error, low.clip(0, 1), high.clip(0, 1)])

    def _norm(self, measure: Measure, values: OfOutcomes) -> Linearised:
        """|A| by step 2, and the terms of its error by step 3."""
        first = measure.parts[0]
        sample, mass = self._selected(values(first)), first.mass
        h = feature(self.kernel, sample, mass / mass.sum())
        step = STEP * (self._scale if self._own_units else 1)
        slope = _mean_slope(h, sample[_typical(sample, mass, TYPICAL)], step)
        tangents, shifts = {}, {}
        for part in measure.parts:
            a, c = self._selected(values(part)), self._selected(part.y)
            ahead, behind = h(a + STEP * (c - a)), h(a - STEP * (c - a))
            tangents[id(part)] = (ahead + behind) / 2 + (ahead - behind) / (2 * STEP)
            shifts[id(part)] = np.einsum("ntp,tp->nt", c, slope)
        norm = measure.total(lambda part: tangents[id(part)])
        terms = measure.errors(lambda part: tangents[id(part)] - norm - shifts[id(part)])
        # The integral is a norm of the norms along theta, taken in the direction that they have.
        rough = mass @ h(sample)
        rough /= rough.max() or 1
        direction = self.weights * rough / (np.sqrt(self.weights @ rough**2) or 1)
        both = np.column_stack([direction, np.eye(len(rough))])
        return Linearised(norm @ both, [one @ both for one in terms])

    def _selected(self, y: Array) -> Array:
        """A user's kernel gets all outputs in their own units, with 0 for those left out."""
        return y * self.mask if self._own_units else y[..., self.mask] / self._scale

    def _squares(self, y: Array) -> Array:
        return np.square(y[..., self.mask] / self._scale).sum(axis=-1)

    def _share(self, deviation: Array) -> Array:
        """The share of the variance in a deviation (t, p): over all theta, then at each."""
        own, whole = self._squares(deviation), self._variance
        return np.r_[self.weights @ (own * whole) / (self.weights @ whole**2), own / whole]

    def _power(self) -> float:
        """The p for which |2 A| = 2^p |A|."""
        if not self._own_units:
            return self.kernel.power
        y = self._selected(self.measures[0].parts[0].y[:TYPICAL]).reshape(-1, len(self.mask))
        return float(np.log2(self.kernel(2 * y, 2 * y).sum() / self.kernel(y, y).sum()) / 2)


def _influences(norm: Linearised, whole: Linearised, index: Array, scale: Array) -> list[Array]:
    """Step 3: the terms of the error of norm / whole, if that is `index` and the whole `scale`."""
    return [
        (own - index * other) / scale for own, other in zip(norm.terms, whole.terms, strict=True)
    ]


def feature(kernel: Kernel, sample: Array, mass: Array) -> Callable[[Array], Array]:
    """h, from (n, t, p) to (n, t), for the distribution of the `sample`."""
    if isinstance(kernel, Lp):
        return lambda a: (np.abs(a) ** kernel.power).sum(axis=-1)
    if isinstance(kernel, Quadratic):
        if sample.shape[2] == 1:
            return lambda a: np.square(a[..., 0])
        moments = np.moveaxis(sample * mass[:, None, None], 0, -1) @ sample.swapaxes(0, 1)
        moments /= np.linalg.norm(moments, axis=(1, 2), keepdims=True) + np.finfo(float).tiny
        return lambda a: (a.swapaxes(0, 1) @ moments * a.swapaxes(0, 1)).sum(axis=-1).T
    partners = sample[_typical(sample, mass, PARTNERS)]

    def against(a: Array) -> Array:
        rows = a.reshape(-1, a.shape[-1])
        values = [kernel(rows, np.tile(partner, (len(a), 1))) for partner in partners]
        return np.mean(values, axis=0).reshape(a.shape[:2])

    size = np.sqrt(np.maximum(against(partners).mean(axis=0), np.finfo(float).tiny))
    return lambda a: against(a) / size


def _mean_slope(h: Callable[[Array], Array], sample: Array, step: float) -> Array:
    """E[h'], of shape (t, p)."""
    moves = step * np.eye(sample.shape[2])
    slopes = [(h(sample + move) - h(sample - move)).mean(axis=0) for move in moves]
    return np.transpose(slopes) / (2 * step)


def _typical(sample: Array, mass: Array, count: int) -> NDArray[np.intp]:
    """Outcomes at evenly spaced quantiles of the sample's leading number."""
    flat = sample.reshape(len(sample), -1)
    order = np.argsort(flat[:, np.abs(flat).max(axis=0).argmax()])
    below = mass[order].cumsum()
    return order[np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])]
