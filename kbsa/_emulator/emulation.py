"""An emulator with its error estimates, and the learner that refits it as runs are added."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from kbsa._emulator.classifier import Classifier
from kbsa._emulator.design import POOL, Batch, Planner, Pool
from kbsa._emulator.emulator import FEWEST, QUICK_CENTRES, Emulator, Runs, Weigh, distances_from
from kbsa._emulator.error import ErrorBudget
from kbsa._problem.importance import NothingFound, effective_size, moved_by
from kbsa._problem.layout import Layout
from kbsa._types import Array

QUICK_ERROR, QUICK_LOGIT_ERROR = 0.003, 0.1
"""The tolerances of the quick weight, a fast copy of the emulator's, in standard deviations and in
logits. With many inputs, the first is at least a quarter of the share that is misclassified."""
FAINTEST = 1e-4
"""The least weight of a draw in fitting the quick weight, however unlikely or outlying it is."""
QUICK_MISPLACED = 0.02
"""The share of the target that may always be misclassified, to make some inputs independent."""
MOST_EXTREME = 100.0
"""The cap on a misclassified draw's contribution, in typical draws, so that none dominates."""
FEWEST_BEHIND = 4.0
"""A floor on the runs. At 1.96^2, the chance correlation reaches the Cauchy-Schwarz bound."""
FEW_DEPENDENT = 5
"""A dependency model of this many inputs takes a few seconds."""
LEAST_BEYOND, BY_CHANCE = 0.02, 8
"""A share beyond the runs counts if it exceeds 2% and 8 runs' share, which has probability e^-8."""
WIDE_OUTPUTS = 16
"""Past this many outputs, predicting them all is too slow: a classifier learns the weight."""


@dataclass(frozen=True)
class Emulation:
    """An emulator, assessed on the `pool`. An `unseen` share of the target may lie elsewhere."""

    emulator: Emulator
    pool: Pool
    noisy: bool
    unseen: float = 0.0
    final: bool = False
    """Whether the quick weight is to be used, so that its own error counts."""
    importance: Array | None = None
    """If some of the runs were importance-sampled, the importance weight of each."""
    levels: Mapping[int, int] | None = None
    """If the runs lie on a grid, the number of levels of each input that has few."""
    precise: bool = False
    """Whether the quick weight must follow every input, however long the map then takes."""

    @classmethod
    def assess(
        cls, emulator: Emulator, pool: Pool | None, planner: Planner, noisy: bool
    ) -> "Emulation | None":
        """None if the emulator has not found where the behaviour lies."""
        if pool is None or not emulator.runs.w.any() or effective_size(pool.target.weights) < 10:
            return None
        if emulator.weigh is None:
            return cls(emulator, pool, noisy)
        unseen = planner.unexplored(emulator.runs) / (planner.probability(pool) or 1)
        return cls(emulator, pool, noisy, unseen / (1 + unseen))

    @cached_property
    def error(self) -> ErrorBudget:
        emulator, belief, weights = self.emulator, self.pool.belief, self.pool.target.weights
        axes, weights = emulator.components.axes / emulator.components.unit, weights / weights.sum()
        scores = belief.scores - weights @ belief.scores
        explained = (scores.T * weights @ scores @ axes * axes).sum(axis=0)
        missed = weights @ belief.deviations**2 @ axes**2 + emulator.components.lost
        noise = np.minimum(emulator.noise @ axes**2 + emulator.components.lost, missed) * self.noisy
        runs = effective_size(np.minimum(emulator.runs.w, belief.weight[weights > 0].max()))
        return ErrorBudget(
            explained.reshape(emulator.shape),
            (missed - noise).reshape(emulator.shape),
            noise.reshape(emulator.shape),
            runs=min(runs, self._runs_behind_error()),
            misplaced=self.misplaced,
            distribution=moved_by(self.misplaced, self.unseen),
            extrapolation=float(np.hypot(self._in_tails(), self._between_levels())),
        )

    @cached_property
    def misplaced(self) -> float:
        """The share of the target distribution that is expected on the wrong side of its border."""
        belief, weights = self.pool.belief, self.pool.target.weights
        # A misplaced draw moves the variance too, by as much as its outputs are extreme.
        squares = np.square(belief.scores - np.average(belief.scores, 0, weights)).sum(axis=1)
        extreme = np.minimum(squares / (np.average(squares, weights=weights) or 1), MOST_EXTREME)
        share = self._share(belief.misplaced * np.maximum(extreme * (belief.weight > 0), 1))
        return min(share + (self.quick_weight[1] if self.final else 0), 2)

    @property
    def crossing(self) -> float:
        """`misplaced`, without the terms for extreme outputs and for the quick weight."""
        return self._share(self.pool.belief.misplaced)

    def validated(self, runs: Runs, mass: Array, predicted: Runs) -> ErrorBudget:
        """`error`, raised to at least the leave-one-out cross-validation error of a sample."""
        error, inside = self.error, mass * runs.w > 0
        residuals = (self.emulator.steadied(runs.y) - predicted.y)[inside]
        squares = np.square(residuals / self.emulator.components.unit)
        residual = np.average(squares, axis=0, weights=(mass * runs.w)[inside]) - error.noise
        misplaced = max(self.misplaced, misplaced_among(runs, mass, predicted))
        return replace(
            error,
            residual=np.maximum(error.residual, residual),
            misplaced=misplaced,
            distribution=moved_by(misplaced, self.unseen),
        )

    @property
    def error_of_mass(self) -> float:
        """The relative standard error that is added to E[w], if all misplaced mass has one sign."""
        return (self.misplaced + self.unseen) / 2

    def points_to_plot(self, layout: Layout, names: Sequence[str]) -> dict[str, Any]:
        """Up to 500 runs of 4 outputs, with predictions. A curve is shown where it varies most."""
        runs, held_out = self.emulator.runs, self.emulator.held_out()
        rows = np.flatnonzero(runs.finite)
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), 500)).astype(int)]
        shown = {}
        for name in names[:4]:
            observed, predicted = (
                layout.analysed(y[rows], [name]).reshape(len(rows), -1)
                for y in (runs.y, held_out.y)
            )
            at = observed.var(axis=0).argmax()
            shown[name] = {
                "observed": observed[:, at].tolist(),
                "predicted": predicted[:, at].tolist(),
            }
        inside, predicted_inside = ((w[rows] > 0).tolist() for w in (runs.w, held_out.w))
        return {"inside": inside, "predicted_inside": predicted_inside, "held_out": shown}

    def beyond_runs(self, size: float) -> float:
        """The largest share of the target distribution past all runs, along any one axis.

        The axes are the inputs and the runs' principal axes. The answer is 0 if a random sample
        of that effective `size` could leave as much, which is about 1 / size in each direction.
        """
        scale, weights = self.emulator.scales[-1], self.pool.target.weights
        runs, draws = scale(self.emulator.runs.x), scale(self.pool.x)
        axes = np.hstack([np.eye(runs.shape[1]), np.linalg.eigh(np.atleast_2d(np.cov(runs.T)))[1]])
        axes = np.hstack([axes, -axes])
        past = draws @ axes > (runs @ axes).max(axis=0) + 1e-6
        share = float((weights @ past).max() / weights.sum())
        return share if share > max(LEAST_BEYOND, BY_CHANCE / size) else 0.0

    @property
    def nugget_share(self) -> float:
        """The share of the residuals' variance that does not vary smoothly with the inputs."""
        variance = np.average(self.pool.belief.deviations**2, 0, self.pool.target.weights).sum()
        return float(min(self.emulator.noise.sum() / (variance or 1), 1))

    @cached_property
    def quick_weight(self) -> tuple[Weigh, float]:
        """A quick copy of the weight, and the share of the target distribution it misplaces."""
        pool, emulator, w = self.pool, self.emulator, self.pool.belief.weight
        # Draws near the behaviour fix its border, and distant ones prevent spurious pieces.
        near = pool.sample.weights / np.quantile(pool.sample.weights[w > 0], 0.9)
        near = np.minimum(near, 1) + FAINTEST
        if np.prod(emulator.shape) > WIDE_OUTPUTS and not emulator.jumps and np.ptp(w) > 0:
            gate, top = Classifier(pool.x, w / w.max(), emulator.scales[-1]), w.max()
            logit = gate.mean.reduced(pool.x, near, QUICK_LOGIT_ERROR, QUICK_CENTRES)
            return self._loosened(lambda x: top * gate.link(logit(x)[:, 0]))
        tolerance = QUICK_ERROR
        if pool.x.shape[1] > FEW_DEPENDENT and not self.precise:
            tolerance = max(tolerance, self.crossing / 4)
        relevance = 1 / (1 + distances_from(pool.belief.scores, w > 0) ** 2)
        weights = near * relevance * np.maximum(relevance, FAINTEST)
        return self._loosened(
            emulator.quick_weight(pool.x, weights, pool.target.weights, tolerance)
        )

    def _loosened(self, quick: Weigh) -> tuple[Weigh, float]:
        """The weight with the inputs that barely affect it fixed at their medians.

        Those inputs are then independent of the others, and are left out of the dependency model,
        whose cost grows with the cube of the number of dependent inputs.
        """
        x, belief = self.pool.x, self.pool.belief
        misplaced = self._share(np.abs(quick(x) - belief.weight))
        if x.shape[1] <= FEW_DEPENDENT or self.precise:
            return quick, misplaced
        medians = np.quantile(x, 0.5, 0, method="inverted_cdf", weights=self.pool.target.weights)

        def held(columns: Sequence[int]) -> Weigh:
            def weight(x: Array) -> Array:
                x = x.copy(order="K")
                x[:, columns] = medians[list(columns)]
                return quick(x)

            return weight

        def share(columns: Sequence[int]) -> float:
            return self._share(np.abs(held(columns)(x) - belief.weight))

        order = sorted(range(x.shape[1]), key=lambda j: share([j]))
        allowed = misplaced + max(self.crossing, QUICK_MISPLACED)
        for count in range(x.shape[1] - FEW_DEPENDENT, 0, -1):
            if (found := share(order[:count])) <= allowed:
                return held(order[:count]), found
        return quick, misplaced

    def _between_levels(self) -> float:
        """The relative norm of the undetectable error between the `levels` of a grid.

        On k levels, a polynomial of degree k can vanish at every run, so no cross-validation shows
        it. As in the error estimate of a quadrature, it is taken to be no larger than the last term
        that does show, that of degree k - 1. With two levels this is the whole linear effect.
        """
        x, scores, weights = self.pool.x, self.pool.belief.scores, self.pool.target.weights
        root = np.sqrt(weights / weights.sum())[:, None]
        scores = (scores - np.average(scores, 0, weights)) * root
        last = np.zeros(scores.shape[1])
        for j, count in (self.levels or {}).items():
            powers = np.vander((x[:, j] - x[:, j].mean()) / x[:, j].std(), count, increasing=True)
            last += np.square(np.linalg.qr(powers * root)[0][:, -1] @ scores)
        return float(np.sqrt(np.max(last / np.square(scores).sum(axis=0).clip(1e-300), initial=0)))

    def _in_tails(self) -> float:
        """The relative error of the variance that the tails beyond the last runs can cause.

        No run can correct the emulator there, and its error has one sign. If the emulator puts the
        share a of the variance there, and its squared error the share b, that is 2 sqrt(a b) + b.
        """
        belief, weights, runs = self.pool.belief, self.pool.target.weights, self.emulator.runs.x
        beyond = ((self.pool.x < runs.min(axis=0)) | (self.pool.x > runs.max(axis=0))).any(axis=1)
        squares = np.square(belief.scores - np.average(belief.scores, 0, weights)).sum(axis=1)
        errors = np.square(belief.deviations).sum(axis=1)
        whole = weights @ (squares + errors) or 1
        a, b = ((weights * beyond) @ part / whole for part in (squares, errors))
        return float(2 * np.sqrt(a * b) + b)

    def _runs_behind_error(self) -> float:
        """The effective number of runs that estimate the error: few, if it is in a small region.

        Each run counts as its squared residual, divided by the typical variance in that region.
        """
        emulator, variances = self.emulator, np.square(self.pool.belief.deviations).sum(axis=1)
        if not (errors := self.pool.target.weights * variances).any():
            return np.inf
        inside = emulator.runs.w[emulator.fitted] > 0
        squares = sum(np.square(one.residuals[inside]).sum() for one in emulator.processes)
        return max(squares / np.average(variances, weights=errors), FEWEST_BEHIND)

    def _share(self, w: Array) -> float:
        return self.pool.sample.times(w).mean / self.pool.target.mean


def misplaced_among(runs: Runs, mass: Array, predicted: Runs) -> float:
    """The share of a sample's weight that its predictions misclassify."""
    return float(mass @ np.abs(runs.w - predicted.w) / (mass @ runs.w))


MOST_RUNS = 2**13
"""The most runs to fit. More add little, as an emulator's centres are limited, and cost time."""
TRUSTED = 0.01
"""An emulator whose bounds are this narrow, the default `tol`, needs no correction."""
RESELECTION = 1.6
"""The form is chosen anew whenever the runs have grown by this factor."""


class Learner:
    """Keeps an emulator of the runs so far, and says where to run next."""

    def __init__(self, planner: Planner, weigh: Weigh | None) -> None:
        self.planner, self.weigh = planner, weigh
        self.emulator: Emulator | None = None
        self.pool: Pool | None = None
        self.found: Emulation | None = None
        self._selected = 0

    def fit(self, runs: Runs, precision: float, noisy: bool, draws: int, last: bool) -> None:
        """Fit all the runs so far. Of the old form and a new one, the more precise is kept."""
        forms, planner, draws = [], self.planner, max(draws, 2 * POOL if last else POOL)
        if runs.finite.sum() < FEWEST:
            return
        if self.emulator is None or last or len(runs) >= RESELECTION * self._selected:
            forms.append(Emulator.best(runs, self.weigh, planner.reference, precision))
            self._selected = len(runs)
        if self.emulator is not None:
            forms.append(self.emulator.refitted(runs))
        least = math.inf
        for form in forms:
            pool = planner.pool(form, draws)
            found = Emulation.assess(form, pool, planner, noisy)
            width = found.error.widest(2) if found else math.inf
            if form is forms[0] or width < least:
                self.emulator, self.pool, self.found, least = form, pool, found, width

    def propose(self, n: int, done: int, planned: int, *, correcting: bool = False) -> Batch:
        """The next n points, after `done` runs of `planned` in all.

        The points are importance-sampled if they may be used for `correcting` a poor emulator.
        """
        if self.emulator is None or self.pool is None:
            return self.planner.first(n, self.weigh is not None, done)
        poor = self.found is not None and self.found.error.widest(2) > TRUSTED
        if correcting and poor and self.planner.common(self.pool):
            return self.planner.drawn(self.emulator, n)
        noisy = self.found is not None and self.found.noisy
        x = self.planner.next(self.emulator, self.pool, n, planned, noisy)
        return Batch(x, np.zeros(len(x)))

    def result(self, runs: Runs) -> Emulation:
        return replace(self.found, final=self.weigh is not None) if self.found else _refuse(runs)


def thinned(runs: Runs) -> Runs:
    """At most `MOST_RUNS`, in which the runs inside the behaviour and outside it count equally."""
    if len(runs) <= MOST_RUNS:
        return runs
    shares = np.where(runs.w > 0, np.mean(runs.w > 0), np.mean(runs.w == 0))
    kept = np.argsort(np.random.default_rng(0).random(len(runs)) * shares)[:MOST_RUNS]
    return Runs(runs.x[kept], runs.y[kept], runs.w[kept])


def _refuse(runs: Runs) -> NoReturn:
    if hits := np.count_nonzero(runs.w):
        raise NothingFound(
            f"Only {hits:,} of {len(runs):,} runs met the behaviour, and they do not show where it "
            "lies. Raise `budget`, or widen the behaviour."
        )
    y = runs.y[runs.finite]
    seen = f"The outputs ranged from {y.min():.6g} to {y.max():.6g}." if len(y) else "All gave NaN."
    raise NothingFound(
        f"No run has met the behaviour: the weight is 0 at all {len(runs):,} points tried, many of "
        f"them far in the inputs' tails. {seen} Check that the model can show the behaviour. If it "
        "can, raise `budget`, try a milder threshold, or let the model return the quantity behind "
        "a yes/no output, so that the search can tell when it gets closer."
    )
