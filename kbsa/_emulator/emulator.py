"""The emulator: a model's outputs and its weight as cheap functions, fitted to some runs.

The outputs are regressed on the inputs, and the weight is the user's function of the predicted
outputs. Where the model gives NaN, a classifier adds where it works. Where the outputs jump at the
behaviour's border, no regression follows them. A classifier then learns the weight itself, and
the outputs are regressed inside the behaviour alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from kbsa._emulator.classifier import Classifier
from kbsa._emulator.process import Expansion, Process, fit, squared_distances
from kbsa._emulator.trend import scales
from kbsa._types import Array

MOST_APART = 6
"""Up to this many outputs are emulated one by one. More are turned into principal components."""
LEADING, MOST_COMPONENTS = 3, 40
"""The leading components have a process each. The others share one, which costs little more."""
NEGLIGIBLE = 1e-6
"""The share of the variance that the components may leave out."""
MOST_ROWS = 1024
"""The runs from which the components are taken."""


class Components:
    """y = centre + scores @ axes, for outputs y (n, width) whose runs have these `weights`.

    `groups` says which scores share a process. `lost` (width,) is the variance that they leave out,
    in squares of a `unit` that keeps very large or small outputs within the range of floats.
    """

    def __init__(self, y: Array, weights: Array, precision: float) -> None:
        self.centre = y[0] + np.average(y - y[0], axis=0, weights=weights)
        size = np.abs(y - self.centre).max(axis=0)
        varies = size > 32 * precision * np.abs(self.centre)  # More than rounding noise.
        unit = np.where(varies, size, np.inf)
        spread = unit * np.sqrt(np.average(((y - self.centre) / unit) ** 2, 0, weights) + ~varies)
        standard = (y - self.centre) / spread
        if varies.sum() <= MOST_APART:
            axes, apart = np.eye(len(size))[varies], int(varies.sum())
        else:
            rows = np.argsort(-weights, kind="stable")[:MOST_ROWS]
            _, values, axes = linalg.svd(standard[rows] * weights[rows, None] ** 0.5, False)
            left = np.cumsum(values[::-1] ** 2)[::-1] / (values @ values)
            axes = axes[: min(np.count_nonzero(left > NEGLIGIBLE), MOST_COMPONENTS)]
            apart = min(LEADING, len(axes))
        scores = standard @ axes.T
        sizes = np.sqrt(np.average(scores**2, axis=0, weights=weights))
        # The first run decides each score's sign, so that the outputs' own signs play no part.
        sizes = np.where(scores[0] < 0, -sizes, sizes)
        self.scores = scores / sizes
        self.axes = axes * sizes[:, None] * np.where(varies, spread, 0)
        self.varies, self.unit = varies, float(size[varies].max(initial=0)) or 1.0
        left = np.where(varies, y - self.outputs(self.scores), 0) / self.unit
        self.lost = np.average(left**2, axis=0, weights=weights)
        self.groups = [slice(k, k + 1) for k in range(apart)]
        self.groups += [slice(apart, len(axes))] * (apart < len(axes))

    def outputs(self, scores: Array) -> Array:
        return self.centre + scores @ self.axes


Weigh = Callable[[Array], Array]
"""A function that gives weights (n,) from outputs (n, ...), or from points (n, d)."""

FEWEST = 4
"""The fewest runs on each side of a border that a classifier needs."""
POOR = 0.1
"""Above this error within the behaviour, a classifier is tried in place of the regression."""
TRIALS = 8
"""The number of plausible outputs at which the weight is evaluated, for each point."""
MAX_SHOCK = 2.5
"""Plausible outputs lie within this many standard deviations of the prediction. With a wider range,
typical inputs would swamp a rare behaviour."""
QUICK_CENTRES = 128
"""The most centres of a weight that guides a dependency model, which evaluates it 10^7 times."""


@dataclass(frozen=True)
class Runs:
    """Points x (n, d), their outputs y (n, ...) and their weights on the outputs w (n,)."""

    x: Array
    y: Array
    w: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: NDArray[np.bool_] | NDArray[np.intp]) -> "Runs":
        return Runs(self.x[rows], self.y[rows], self.w[rows])

    def __add__(self, other: "Runs") -> "Runs":
        pairs = (self.x, other.x), (self.y, other.y), (self.w, other.w)
        return Runs(*map(np.concatenate, pairs)) if len(self) else other

    @property
    def finite(self) -> NDArray[np.bool_]:
        return np.asarray(np.isfinite(self.y.reshape(len(self), -1)).all(axis=1))


@dataclass(frozen=True)
class Belief:
    """Predictions and their uncertainty at n points, in the components' standardised scores."""

    scores: Array
    deviations: Array
    weight: Array
    possible: Array
    """The mean of the weight over the plausible outputs."""
    misplaced: Array
    """The mean absolute difference between those weights and `weight`."""


@dataclass(frozen=True)
class Guess:
    """The predictions at n points: the `scores` (n, k), and the classifier's `logits` (n,)."""

    scores: Array
    logits: Array


class Emulator:
    """An emulator fitted to `runs`. `reference` is a sample of the inputs, which sets the scales.

    `weigh` is the weight on the outputs, if any. With `like`, an earlier emulator, its form is
    taken over, which is several times quicker. With `jumps`, a classifier learns the weight.
    """

    def __init__(
        self,
        runs: Runs,
        weigh: Weigh | None,
        reference: Array,
        precision: float,
        like: "Emulator | None" = None,
        jumps: bool = False,
    ) -> None:
        self.runs, self.weigh, self.jumps = runs, weigh, jumps
        self.shape, self._top = runs.y.shape[1:], runs.w.max() if jumps else 1.0
        self._reference, self._precision = reference, precision
        self.scales = scales(reference, runs.x)
        self.fitted = runs.w > 0 if jumps else runs.finite
        """The runs whose outputs are regressed."""
        x, y = runs.x[self.fitted], runs.y[self.fitted].reshape(self.fitted.sum(), -1)
        self._range = y.min(axis=0), y.max(axis=0)
        distances = distances_from(y, runs.w[self.fitted] > 0)
        self.components = parts = Components(y, 1 / (1 + distances**2), precision)
        earlier = like.processes if like and like.components.groups == parts.groups else []
        self.processes: list[Process] = [
            fit(x, parts.scores[:, group], distances, self.scales, *earlier[k : k + 1])
            for k, group in enumerate(parts.groups)
        ]
        labels = self.labels(runs)
        self.gate = Classifier(runs.x, labels, self.scales[-1]) if np.ptp(labels) else None

    @classmethod
    def best(
        cls, runs: Runs, weigh: Weigh | None, reference: Array, precision: float
    ) -> "Emulator":
        """The form with the least cross-validated error."""
        smooth = cls(runs, weigh, reference, precision)
        sides = np.count_nonzero(runs.w > 0), np.count_nonzero(runs.finite & (runs.w == 0))
        if min(sides) < FEWEST or sum(errors := smooth._held_out_errors()) < POOR:
            return smooth
        jumping = cls(runs, weigh, reference, precision, jumps=True)
        # A classifier guides the next runs less well than a regression, so it must win clearly.
        misplaced, missed = jumping._held_out_errors()
        clearly = 2 * misplaced < errors[0] or 2 * missed < errors[1]
        return jumping if clearly and 1.5 * misplaced + missed < sum(errors) else smooth

    def can_fit(self, runs: Runs) -> bool:
        """Whether enough of these runs have outputs that this form regresses."""
        return bool(np.count_nonzero(self.labels(runs)) >= FEWEST)

    def refitted(self, runs: Runs) -> "Emulator":
        """An emulator of the same form for more runs."""
        return Emulator(runs, self.weigh, self._reference, self._precision, self, self.jumps)

    def __call__(self, x: Array) -> Array:
        """The outputs alone at the points (n, d), in the model's own shape."""
        return self.outputs(self._scores(x))

    def labels(self, runs: Runs) -> Array:
        """The classifier's target: the weight if the outputs jump, else whether they are finite."""
        return runs.w / self._top if self.jumps else runs.finite.astype(float)

    def outputs(self, scores: Array) -> Array:
        return self.components.outputs(scores).reshape(len(scores), *self.shape)

    def steadied(self, y: Array) -> Array:
        """The outputs, without the rounding noise of those that are constant."""
        parts = self.components
        return np.where(parts.varies, y.reshape(len(y), -1), parts.centre).reshape(y.shape)

    def predict(self, x: Array) -> Runs:
        """The outputs and the weight at the points (n, d)."""
        return self._as_runs(x, self.guess(x))

    def guess(self, x: Array) -> Guess:
        return Guess(self._scores(x), self.gate.mean(x)[:, 0] if self.gate else np.zeros(len(x)))

    def predict_left_out(self, x: Array) -> Runs:
        """As `predict`, but a point that is among the runs gets its leave-one-out prediction."""
        guess, seen = self.guess(x), {run.tobytes(): k for k, run in enumerate(self.runs.x)}
        runs = np.array([seen.get(point.tobytes(), -1) for point in x])
        held_out = self._held_out()
        guess.scores[runs >= 0] = held_out.scores[runs[runs >= 0]]
        guess.logits[runs >= 0] = held_out.logits[runs[runs >= 0]]
        return self._as_runs(x, guess)

    def held_out(self) -> Runs:
        """The leave-one-out prediction of each run."""
        return self._as_runs(self.runs.x, self._held_out())

    @property
    def noise(self) -> Array:
        """The variance of each score that the processes attribute to noise."""
        return np.concatenate([[], *(process.noise for process in self.processes)])

    def place(self, x: Array) -> Array:
        """The points in units in which the leading output varies alike in all directions."""
        means = [one.mean for one in self.processes[:1]] + ([self.gate.mean] if self.gate else [])
        return np.hstack([mean.place(x) for mean in means] or [self.scales[0](x)])

    def weight_at(self, guess: Guess) -> Array:
        labels = self.gate.link(guess.logits) if self.gate else 1.0
        if self.jumps:
            return labels * np.full(len(guess.scores), self._top)
        return labels * self._weight_of(self.outputs(guess.scores))

    def belief(
        self, x: Array, rng: np.random.Generator, daring: float = 0.0, stretch: float = 1.0
    ) -> Belief:
        """The predictions at x, with their standard deviations times `stretch`, plus `daring`."""
        guess = self.guess(x)
        deviations = _joined([process.deviation(x) for process in self.processes], len(x))
        scores, weight = guess.scores, self.weight_at(guess)
        # Each point and score gets one shock from each stratum of the normal distribution.
        levels = rng.random((len(x), scores.shape[1] + 1, 1)) + np.arange(TRIALS) / TRIALS
        low, high = special.ndtr([-MAX_SHOCK, MAX_SHOCK])
        shocks = special.ndtri(low + (high - low) * (levels % 1))
        logits = self.gate.trials(x, shocks[:, 0]) if self.gate else np.zeros((1, TRIALS))
        possible, misplaced = np.zeros((2, len(x)))
        for k in range(TRIALS):
            moved = scores + (stretch * deviations + daring) * shocks[:, 1:, k]
            trial = self.weight_at(Guess(moved, logits[:, k]))
            possible += trial / TRIALS
            misplaced += np.abs(trial - weight) / TRIALS
        return Belief(scores, deviations, weight, np.maximum(possible, weight / TRIALS), misplaced)

    def quick_weight(self, x: Array, weights: Array, target: Array, tolerance: float) -> Weigh:
        """The weight as a quick function, which is right where the draws x have `weights`.

        Its outputs are within `tolerance` of the emulator's, in their spread under `target`.
        """

        def reduced(mean: Expansion, most: int) -> Expansion:
            spread = np.sqrt(np.trace(np.atleast_2d(np.cov(mean(x).T, aweights=target))))
            return mean.reduced(x, weights, tolerance * spread, most)

        processes = [] if self.jumps else self.processes
        most = QUICK_CENTRES // max(1, len(processes) // 2)
        means = [reduced(process.mean, most) for process in processes]
        gate = reduced(self.gate.mean, QUICK_CENTRES) if self.gate else None

        def quick(x: Array) -> Array:
            scores = _joined([mean(x) for mean in means], len(x)).astype(float)
            return self.weight_at(Guess(scores, gate(x)[:, 0] if gate else np.zeros(0)))

        return quick

    def _as_runs(self, x: Array, guess: Guess) -> Runs:
        return Runs(x, self.outputs(guess.scores), self.weight_at(guess))

    def _scores(self, x: Array) -> Array:
        return _joined([process.mean(x) for process in self.processes], len(x))

    def _held_out(self) -> Guess:
        residuals = _joined([process.residuals for process in self.processes], self.fitted.sum())
        scores = np.empty((len(self.runs), residuals.shape[1]))
        scores[self.fitted] = self.components.scores - residuals
        scores[~self.fitted] = self._scores(self.runs.x[~self.fitted])
        return Guess(scores, self.gate.held_out if self.gate else np.zeros(len(scores)))

    def _weight_of(self, y: Array) -> Array:
        """The user's weight. If it raises, the outputs are clipped to their observed range."""
        if self.weigh is None:
            return np.ones(len(y))
        try:
            with np.errstate(all="ignore"):
                return self.weigh(y)
        except Exception:
            return self.weigh(y.clip(*(end.reshape(self.shape) for end in self._range)))

    def _held_out_errors(self) -> tuple[float, float]:
        """The misclassified share of the weight and the outputs' error, by cross-validation."""
        held_out, inside = self.held_out(), self.runs.w > 0
        y, w = held_out.y, held_out.w
        truth = self.runs.y[inside].reshape(inside.sum(), -1)
        errors = np.square(y[inside].reshape(truth.shape) - truth).mean(axis=0)
        spread = truth.var(axis=0)
        relative = np.sqrt((errors[spread > 0] / spread[spread > 0]).sum() / len(spread))
        return float(np.abs(w - self.runs.w).sum() / self.runs.w.sum()), float(relative)


def _joined(columns: list[Array], n: int) -> Array:
    return columns[0] if len(columns) == 1 else np.hstack([np.empty((n, 0)), *columns])


def distances_from(y: Array, inside: NDArray[np.bool_]) -> Array:
    """Each run's distance in outputs from the nearest run `inside`, in the spread of those."""
    if inside.sum() < FEWEST or inside.all():
        return np.zeros(len(y))
    centre = np.median(y[inside], axis=0)
    spread = np.median(np.abs(y[inside] - centre), axis=0)
    standard = (y - centre)[:, spread > 0] / (2 * spread[spread > 0] * np.sqrt(y.shape[1]))
    nearest = squared_distances(standard, standard[inside][-512:]).min(axis=1)
    return np.where(inside, 0, np.sqrt(nearest))
