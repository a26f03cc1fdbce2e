"""A model with its inputs and its behaviour: the place where the parts of the library meet."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kbsa._emulator.design import Draw, Planner
from kbsa._emulator.emulation import Emulation, Learner
from kbsa._emulator.emulator import Runs
from kbsa._emulator.error import ErrorBudget
from kbsa._entry.budget import CHECKED_SHARE, MOST_CHECKED, Policy, learn
from kbsa._estimators import Estimator, measure, onestep
from kbsa._estimators.direct import refuse_constant
from kbsa._estimators.lines import Designs, Lines
from kbsa._estimators.measure import MOST_ROWS, Measure, SampledRuns
from kbsa._problem.importance import Space
from kbsa._problem.settings import Inputs, Theta
from kbsa._problem.weight import Factors, factors_of, input_weight, weigh_outputs
from kbsa._results.frames import Probability, probability_of
from kbsa._runs.model import Model
from kbsa._target.checked import Check, Checked
from kbsa._target.density import Density
from kbsa._target.distribution import TargetDistribution, given_dependency
from kbsa._target.numerical import Numerical
from kbsa._target.survey import BATCHES, Survey, half_width, space_within
from kbsa._types import Array
from kbsa.copulas import Gaussian
from kbsa.core import Dependency


class Problem:
    """All that a plan and its estimators ask for. What costs time or runs is made on first use.

    This class runs a model. `TableProblem` has runs in place of one.
    """

    observed = False
    """Whether the inputs' distributions are only those that a table's rows show."""
    source: str | None = None
    """Where a table's runs come from, with any filter."""
    of_weight = False
    """Whether the output is a behaviour's weight."""
    corrects_emulator = True
    """Whether the one-step estimator has an emulator, beside the data alone."""

    def __init__(
        self,
        inputs: Inputs,
        model: Model,
        weight: Any,
        copula: Any,
        seed: int,
        policy: Policy,
        dependency: Any = None,
    ) -> None:
        self.inputs, self.model, self.seed, self.policy = inputs, model, seed, policy
        weight, self._given = factors_of(weight), None
        self.weighted = weight != Factors()
        if dependency is not None:
            self._given = given_dependency(
                dependency, inputs, weight if self.weighted else None, copula
            )
        elif not inputs.marginals:
            raise ValueError(
                "`inputs` holds names alone. Give each input's distribution in a dict, or give "
                "`dependency`."
            )
        if weight.needs_model:
            model.weighed = weight.reads
        self.target = TargetDistribution(
            inputs, weight.bound(inputs.names, lambda: model.layout), copula
        )
        self.weight = self.target.weight
        self.independent = copula is None and dependency is None
        """Whether the initial inputs are."""
        self.correlated = _correlated(self.target.copula, inputs.names)
        """The sets of initial inputs, mostly pairs, that are known to depend on each other."""
        self.categorical = len(inputs.names) * [False]
        self.warnings: list[str] = []
        """What may mislead. The entry point raises these once its work is done."""

    @property
    def behaviour(self) -> str | None:
        """The behaviour in words, if there is one."""
        layout = self.model.layout
        outputs = ", ".join(layout.outputs) if len(layout.outputs) <= 3 else "every output"
        return self.weight.described(outputs) or None

    def unweighted(self) -> "Problem":
        """The same problem under the initial distribution."""
        if not self.weighted:
            return self
        return Problem(
            self.inputs, self.model, None, self.target.copula, self.seed + 1, self.policy
        )

    # What only a table has to say

    @property
    def complete(self) -> SampledRuns | None:
        """Every point of discrete distributions with its probability, if all were run."""
        return None

    @property
    def why_no_totals(self) -> str | None:
        """A sentence on why the core cannot be run on an emulator, if it cannot."""
        return None

    def check_runs(self, *, exact: bool) -> None:
        """Refuse runs that can give no index. Fewer will do if they give `exact` ones."""

    def notes(self, first_order: Estimator) -> list[str]:
        """What the runs were taken for, where that estimator gives the first-order indices."""
        return []

    # The runs

    def run(self, x: Array) -> Runs:
        """Run the model at the points (n, d), and weigh its outputs."""
        parts = np.array_split(x, 1 + len(x) // self._most_rows) if self.model.width else [x]
        found = [self.run_allowed(part, np.ones(len(part), dtype=bool)) for part in parts]
        w, y = map(np.concatenate, zip(*found, strict=True))
        return Runs(x, self.model.only_used(y), w)

    def run_allowed(self, x: Array, allowed: NDArray[np.bool_]) -> tuple[Array, Array]:
        """The weights on the outputs, and the outputs. Points not `allowed` get 0 and NaN."""
        if allowed.all():
            y = self.model(x, allow_nan=self.weight.finite)
        else:
            runs = self.model(x[allowed], allow_nan=self.weight.finite)
            y = np.full((len(x), *runs.shape[1:]), np.nan)
            y[allowed] = runs
        if self.weight.finite:
            allowed = allowed & np.isfinite(y.reshape(len(y), -1)).all(axis=1)
        return weigh_outputs(self.weight, y, allowed), y

    @property
    def _most_rows(self) -> int:
        """The runs that fit in 32 MB. Until one has shown its width, it is taken to be large."""
        return max(64, 2**22 // (self.model.width or 2**13))

    def analysed(self, runs: Runs) -> Runs:
        """The runs with only the analysed outputs, in the shape (n, t, p)."""
        return replace(runs, y=self.model.layout.analysed(runs.y, self.model.chosen))

    @cached_property
    def sample(self) -> SampledRuns | None:
        """Runs with known sampling probabilities: the emulator's, or new ones if many are left."""
        emulation, runs = self.emulation, self.emulation.emulator.runs
        count = int(min(self.model.remaining, MOST_ROWS)) if self.model.budget else 0
        if count < len(runs) or self.policy.suffices(emulation.error):
            return SampledRuns.among(runs, emulation.importance)
        points = self.draw(count, np.random.default_rng([self.seed, 2**25]))
        allowed = points.mass > 0
        return SampledRuns.of(self.run(points.x[allowed]), points.mass[allowed])

    # The emulator

    @cached_property
    def space(self) -> Space:
        """The distribution of the inputs before any weight on the outputs."""
        if self.weight.needs_model or not self.target.exact:
            return space_within(self.target.density, self.seed)
        d = len(self.inputs.names)

        def points(z: Array) -> Array:
            u = special.ndtr(z)
            return self.dependency.transform((0,), tuple(range(1, d)), u[:, :1], u[:, 1:])

        return Space(d, points)

    @cached_property
    def planner(self) -> Planner:
        return Planner(self.space, self.seed)

    def new_learner(self) -> Learner:
        weigh = partial(weigh_outputs, self.weight) if self.weight.needs_model else None
        return Learner(self.planner, weigh)

    @cached_property
    def emulation(self) -> Emulation:
        """The emulator of runs that it chooses itself."""
        planned = self.policy.planned(self.inputs.varying)
        if self.model.remaining <= 0:
            raise ValueError("Earlier questions have spent the whole budget. Raise `budget`.")
        found = learn(self.model, self.new_learner(), self.run, planned, self.policy)
        return replace(found, precise=self.policy.tol is not None or self.policy.emulate is False)

    def emulated_outputs(self, x: Array) -> Array:
        return self.emulation.emulator(x)

    def predict(self, x: Array) -> Runs:
        """The emulator's outputs with their weights."""
        return self.emulation.emulator.predict(x)

    def steadied(self, sample: SampledRuns) -> SampledRuns:
        """The sample, without the rounding noise of outputs that the emulator holds constant."""
        y = self.emulation.emulator.steadied(sample.runs.y)
        return replace(sample, runs=replace(sample.runs, y=y))

    @cached_property
    def cross_validated(self) -> Runs:
        """The prediction of each run of the thinned `sample` by a fit that has not seen it."""
        assert self.sample is not None
        return self.sample.thinned.cross_validated(self.emulation.emulator)

    @cached_property
    def draw(self) -> Draw:
        """What draws the points at which the emulator stands for the model."""
        return self.planner.draw(self.emulation.pool)

    @cached_property
    def validated(self) -> ErrorBudget:
        """The emulator's own error budget, checked against any sample."""
        if self.sample is None:
            return self.emulation.error
        sample = self.sample.thinned
        return self.emulation.validated(sample.runs, sample.mass, self.cross_validated)

    @cached_property
    def error(self) -> ErrorBudget:
        """The error budget for the bounds, with the term for distributions that are estimated."""
        error = self.validated
        if not error.explained.any() and not error.residual.any():
            refuse_constant(self.model.runs)
        if self.observed and self.sample is not None:
            rows = self.sample.size_for_variance(self.analysed)
            return error.with_rows(rows, copula=not self.independent)
        return error

    @property
    def uncorrected(self) -> ErrorBudget | None:
        """What the one-step estimator must add to its own error, if there is an emulator."""
        if not self.corrects_emulator:
            return None
        return self.error.corrected_by(self.sample.effective_size if self.sample else 1)

    @cached_property
    def measures(self) -> list[Measure]:
        """The joint distribution for the one-step estimator, by the emulator, the data or both."""
        if not self.corrects_emulator:
            assert self.sample is not None
            return [measure.of_data(self.sample.thinned, self.analysed)]
        draws = measure.of_emulator(self.predict, self.draw, self.analysed, self.seed)
        if self.sample is None:
            return [draws]
        sample = self.steadied(self.sample.thinned)
        return measure.candidates(draws, sample, self.cross_validated, self.analysed)

    def lines(self, *, independent: bool) -> Designs:
        """The designs of the estimator along lines, for the totals or the `independent` ones."""
        return Lines.for_each

    def fit(self, names: Sequence[str], theta: Theta | None) -> dict[str, Any] | None:
        """A result's `fit`, for these outputs."""
        error = self.error.of_outputs(self.model.layout, names, theta)
        return {
            "runs": len(self.emulation.emulator.runs),
            "predictivity": float(1 - error.share[0]),
            "noise": float(error.noise_share[0]),
            "misplaced": error.misplaced,
            "unseen": self.emulation.unseen,
            **self.emulation.points_to_plot(self.model.layout, names),
        }

    # The target distribution

    @cached_property
    def survey(self) -> Survey:
        """Draws of the target distribution, in which the emulator weighs the outputs."""
        if not self.weight.needs_model:
            return Survey(self.target.density, self.seed)
        steered = self.target.density.steered(self.emulation.quick_weight[0])
        return Survey(steered, self.seed, self.emulation.pool.target)

    def new_check(
        self, survey: Survey, density: Density, whole: Callable[[Array], Array] = np.asarray
    ) -> Check:
        """New runs at a survey's draws. `whole` adds any inputs that its density leaves out."""
        size = int(min(CHECKED_SHARE * self.model.remaining, MOST_CHECKED)) // BATCHES
        size = min(max(size, 1), self._most_rows)

        def run(x: Array, allowed: NDArray[np.bool_]) -> tuple[Array, Array]:
            return self.run_allowed(whole(x), allowed)

        return Check(survey, density, run, size, self._most_rows)

    @cached_property
    def check(self) -> Check:
        return self.new_check(self.survey, self.target.density)

    @cached_property
    def dependency(self) -> Dependency:
        """The dependency model, in which the emulator's weight stands for one on the outputs."""
        if self._given is not None:
            return self._given
        if self.target.exact:
            return self.target.dependency
        return Numerical(self.survey, self.seed, self.model.report)

    @property
    def rough_dependency(self) -> Dependency:
        """The same, but ten times as quick to build if it is numerical."""
        if self.target.exact:
            return self.dependency
        return Numerical(self.survey, self.seed, self.model.report, rough=True)

    @cached_property
    def direct_dependency(self) -> Dependency:
        """The dependency model through which the model itself is sampled."""
        if not self.weight.needs_model:
            return self.dependency
        return Checked(self.survey, self.seed, self.model.report, self.check, self.emulation.unseen)

    def mean_weight(self, *, emulated: bool) -> tuple[float, float]:
        """E[w] by importance sampling, and its standard error."""
        if self.target.exact or not self.weighted:
            return self.target.mass, 0.0
        if not self.weight.needs_model:
            return self.survey.mean_weight(self.target.mass)
        if not emulated:
            return self.check.mean_weight(self.target.mass)
        return self.survey.mean_weight(self.target.mass, self.emulation.error_of_mass)

    def probability(self, first_order: Estimator, confidence: float) -> Probability | None:
        """The mean weight, if there is a behaviour, to go with that estimator's indices."""
        if not self.weighted:
            return None
        if first_order is Estimator.EXACT and self.complete is not None:
            value, margin = float(self.complete.mass @ self.complete.runs.w), 0.0
        elif self.observed or (first_order is Estimator.ONE_STEP and self.weight.needs_model):
            assert self.sample is not None
            corrected = self.measures[0] if self.corrects_emulator else None
            found = onestep.mean_weight(corrected, self.sample, self.uncorrected, confidence)
            value, margin = self.target.mass * np.array(found)
        else:
            value, std_error = self.mean_weight(emulated=first_order is not Estimator.DIRECT)
            margin = half_width(std_error, confidence)
        return probability_of(value, value - margin, value + margin, self.weights)

    @cached_property
    def weights(self) -> Array:
        """Some values of the weight, which show whether it is a yes/no one."""
        x = self.space.points(self.space.draw(64, np.random.default_rng(self.seed)))
        w = input_weight(self.weight, x)
        return np.r_[w, self.emulation.emulator.runs.w] if self.weight.needs_model else w


def _correlated(copula: Any, names: Sequence[str]) -> list[list[str]]:
    if not isinstance(copula, Gaussian):
        return []
    return [[names[i], names[j]] for i, j in np.argwhere(np.triu(copula.correlation, 1))]
