"""A model with its inputs and its behaviour: the place where the parts of the library meet."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kbsa._emulator.design import Planner
from kbsa._emulator.emulation import Emulation
from kbsa._emulator.emulator import Runs
from kbsa._emulator.learning import Learner
from kbsa._entry.learning import learn
from kbsa._entry.policy import Policy
from kbsa._problem.factors import Factors, factors_of
from kbsa._problem.inputs import Inputs
from kbsa._problem.space import Space
from kbsa._problem.weighing import input_weight, weigh_outputs
from kbsa._results.probability import Probability, probability_of
from kbsa._runs.model import Model
from kbsa._target.checked import Check, Checked
from kbsa._target.given import given_dependency
from kbsa._target.law import Law
from kbsa._target.numerical import ROUGH_ERROR, Numerical
from kbsa._target.survey import BATCHES, Survey, space_within
from kbsa._types import Array, Columns
from kbsa.core import Dependency


class Problem:
    """What costs time or model calls is made on first use."""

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
        self.law = Law(inputs, weight.bound(inputs.names, lambda: model.layout), copula)
        self.weight = self.law.weight
        self.independent = copula is None and dependency is None
        """Whether the initial inputs are."""

    def unweighted(self) -> "Problem":
        """The same problem under the initial law."""
        if not self.weighted:
            return self
        return Problem(self.inputs, self.model, None, self.law.copula, self.seed + 1, self.policy)

    # The runs

    def run(self, x: Array) -> Runs:
        """Run the model at the points (n, d), and weigh its outputs."""
        parts = np.array_split(x, 1 + len(x) // self._most_rows) if self.model.width else [x]
        found = [self._run_allowed(part, np.ones(len(part), dtype=bool)) for part in parts]
        w, y = map(np.concatenate, zip(*found, strict=True))
        return Runs(x, y, w)

    def _run_allowed(self, x: Array, allowed: NDArray[np.bool_]) -> tuple[Array, Array]:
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

    # The emulator

    @cached_property
    def space(self) -> Space:
        """The law of the inputs before any weight on the outputs."""
        if self.weight.needs_model or not self.law.exact:
            return space_within(self.law.density, self.seed)
        d = len(self.inputs.names)

        def points(z: Array) -> Array:
            u = special.ndtr(z)
            return self.dependency.transform((0,), tuple(range(1, d)), u[:, :1], u[:, 1:])

        return Space(d, points)

    @cached_property
    def learner(self) -> Learner:
        weigh = partial(weigh_outputs, self.weight) if self.weight.needs_model else None
        return Learner(Planner(self.space, self.seed), weigh)

    @cached_property
    def emulation(self) -> Emulation:
        """The emulator of runs that it chooses itself. For runs that exist, set this instead."""
        planned = self.policy.planned(self.inputs.varying)
        if self.model.remaining <= 0:
            raise ValueError("Earlier questions have spent the whole budget. Raise `budget`.")
        found = learn(self.model, self.learner, self.run, planned, self.policy)
        return replace(found, precise=self.policy.tol is not None or self.policy.emulate is False)

    @cached_property
    def emulated(self) -> bool:
        """Whether the emulator's weight on the outputs is used without a check by the model."""
        if not self.weight.needs_model or self.policy.emulate is False:
            return False
        error, sampling = self.emulation.error, self.policy.sampling_error(self.model.remaining)
        if self.policy.emulate:
            return True
        return self.policy.suffices(error) or error.widest(self.policy.power) <= sampling

    @property
    def checked(self) -> bool:
        """Whether each draw of the target law takes a run of the model."""
        return self.weight.needs_model and not self.emulated

    # The target law

    @cached_property
    def survey(self) -> Survey:
        if not self.weight.needs_model:
            return Survey(self.law.density, self.seed)
        steered = self.law.density.steered(self.emulation.quick_weight[0])
        return Survey(steered, self.seed, self.emulation.pool.target)

    def fresh_check(self) -> Check:
        """New runs at the survey's draws. They take an eighth of what is left, or 16,384."""
        size = int(min(self.model.remaining / 8, 2**14)) // BATCHES
        size = min(max(size, 1), self._most_rows)
        return Check(self.survey, self.law.density, self._run_allowed, size, self._most_rows)

    @cached_property
    def check(self) -> Check:
        return self.fresh_check()

    @cached_property
    def dependency(self) -> Dependency:
        """The dependency model, in which the emulator's weight stands for one on the outputs."""
        if self._given is not None:
            return self._given
        if self.law.exact:
            return self.law.dependency
        return Numerical(self.survey, self.seed, self.model.report)

    def dependency_within(self, error: float) -> Dependency:
        """The same for an emulator whose indices have that `error`: a rough map, if it will do."""
        if self._given is None and not self.law.exact and error > ROUGH_ERROR:
            return Numerical(self.survey, self.seed, self.model.report, rough=True)
        return self.dependency

    @cached_property
    def sampled_dependency(self) -> Dependency:
        """The dependency model through which the model itself is sampled."""
        if not self.checked:
            return self.dependency
        report, tol = self.model.report, self.policy.tol
        free = self.model.budget is None and not self.model.noise.found
        # An emulator that steers with an error of 0.8 tol leaves 0.6 tol to sampling, which takes
        # three times the calls. The model in its place takes a hundred times, so it comes last.
        if free and tol and self.check.error(2) > 0.8 * tol:
            density = self.law.density.steered(lambda x: self.run(x).w)
            return Numerical(Survey(density, self.seed, self.check.sample), self.seed, report)
        return Checked(self.survey, self.seed, report, self.check, self.emulation.unseen)

    @cached_property
    def mean_weight(self) -> tuple[float, float]:
        """E[w] under the initial law, and its standard error."""
        law = self.law
        if law.exact or not self.weighted:
            return law.mass, 0.0
        found, doubt = self.check if self.checked else self.survey, 0.0
        if self.emulated:
            error = self.emulation.error
            doubt = found.mean_weight * (error.misplaced + error.unseen) / 2
        return law.mass * found.mean_weight, law.mass * np.hypot(found.std_error, doubt)

    def probability(self, confidence: float) -> Probability | None:
        """The mean weight with its interval, if there is a behaviour."""
        if not self.weighted:
            return None
        value, std_error = self.mean_weight
        reach = special.stdtrit(BATCHES - 1, (1 + confidence) / 2) * std_error
        return self.as_probability(value, value - reach, value + reach)

    def as_probability(self, value: float, low: float, high: float) -> Probability:
        """A mean weight, with what some points show of the kind of weight."""
        x = self.space.points(self.space.draw(64, np.random.default_rng(self.seed)))
        w = input_weight(self.weight, x)
        if self.weight.needs_model:
            w = np.r_[w, self.emulation.emulator.runs.w]
        return probability_of(value, low, high, w)

    # For Theorem 2

    def effective_weight(self, x: Array) -> Array:
        """w_e at the points (n, d). A weight on the outputs costs a model call for each."""
        w = self.law.without_model(self.weight, x)
        if self.weight.needs_model:
            w *= self._run_allowed(x, w > 0)[0]
        return w

    def given(self, group: Columns, rest: Columns, x: Array, u: Array) -> Array:
        """The points (x, r(x, u)). See `Law.given`."""
        return self.law.given(self.sampled_dependency, group, rest, x, u)
