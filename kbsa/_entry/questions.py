"""The problems of an explanation that differ from an ordinary table's."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from kbsa._emulator.design import Draw
from kbsa._emulator.emulation import misplaced_among
from kbsa._emulator.emulator import FEWEST, Runs
from kbsa._emulator.error import ErrorBudget
from kbsa._entry.rows import TableProblem
from kbsa._estimators import Estimator
from kbsa._estimators.lines import Designs, WeightLines
from kbsa._estimators.measure import SampledRuns
from kbsa._problem.importance import NothingFound
from kbsa._problem.layout import Layout
from kbsa._problem.settings import Settings, Theta
from kbsa._problem.weight import Factors, input_weight
from kbsa._target.density import scores_of
from kbsa._types import Array


class WhereItWorks(TableProblem):
    """The overall question for a model that can fail. Its weight is not the story's behaviour."""

    def probability(self, first_order: Estimator, confidence: float) -> None:
        return None

    def notes(self, first_order: Estimator) -> list[str]:
        note = (
            "Failed runs have no output, so these indices are for wherever the model works. That "
            "is what the notes below call the behaviour."
        )
        return [note, *super().notes(first_order)]


class NothingVaries(TableProblem):
    """The question within a behaviour that fixes the output, as that of a decision does."""

    why_no_totals = "The output is the same throughout the behaviour, so nothing varies within it."

    def check_runs(self, *, exact: bool) -> None:
        if not exact:
            self._refuse_too_few()

    def analysed(self, runs: Runs) -> Runs:
        """An emulator's outputs may vary, where the model's do not."""
        runs = super().analysed(runs)
        return replace(runs, y=np.zeros_like(runs.y))

    @property
    def error(self) -> ErrorBudget:  # type: ignore[override]
        return self.validated


class Whether(TableProblem):
    """The weight of a `behaviour` as the output, under the initial distribution.

    It fits no emulator of its own. The behaviour's emulator predicts the weight, and does so better
    than a fit to zeros and ones would. `importance` is as in `Table`.
    """

    of_weight = True

    def __init__(
        self, behaviour: TableProblem, settings: Settings, importance: Array | None
    ) -> None:
        table = replace(
            behaviour.table,
            y=behaviour.weights[:, None],
            layout=Layout.of_outputs({"weight": ()}, None, {}),
            chosen=None,
            noisy=behaviour.distinct[1],
            importance=importance,
        )
        copula, seed = None if table.observed else behaviour.target.copula, behaviour.seed
        super().__init__(table, settings, weight=Factors(), copula=copula, rng=seed)
        self.behaviour, self.row_warnings = behaviour, behaviour.row_warnings

    @cached_property
    def p_value(self) -> float:
        return self.behaviour.p_value

    def check_runs(self, *, exact: bool) -> None:
        """The behaviour's own check has covered these runs."""

    def notes(self, first_order: Estimator) -> list[str]:
        return [*self.row_warnings, *filter(None, [self.taken_for(first_order)])]

    @property
    def why_no_totals(self) -> str | None:
        if (why := super().why_no_totals) or self.complete is not None:
            return why
        try:
            emulation = self.behaviour.emulation
        except NothingFound as error:  # Only dependent columns get this far without an emulator.
            return self._withheld_for(error)
        w = self.predict(np.vstack([emulation.pool.x, self.table.x])).y
        if np.count_nonzero(w != np.median(w)) < FEWEST:
            return (
                "The totals for whether the behaviour occurs are withheld: the emulator predicts "
                "it nearly everywhere. Read the first-order indices."
            )
        return None

    def lines(self, *, independent: bool) -> Designs:
        x = self.behaviour.emulation.emulator.runs.x
        scores = np.column_stack(list(map(scores_of, self.inputs.marginals, x.T)))
        return partial(WeightLines.for_each, scores=scores, last=independent, proposals={})

    # The behaviour's emulator, with its weight as the output

    def _as_output(self, runs: Runs) -> Runs:
        w = runs.w * input_weight(self.behaviour.weight, runs.x)
        return Runs(runs.x, w[:, None], np.ones(len(w)))

    def predict(self, x: Array) -> Runs:
        return self._as_output(self.behaviour.predict(x))

    def emulated_outputs(self, x: Array) -> Array:
        return self.predict(x).y

    def steadied(self, sample: SampledRuns) -> SampledRuns:
        return sample

    @cached_property
    def cross_validated(self) -> Runs:
        assert self.sample is not None
        if self.table.importance is None:  # The two samples are the same rows.
            return self._as_output(self.behaviour.cross_validated)
        return self._as_output(self.sample.cross_validated(self.behaviour.emulation.emulator))

    @cached_property
    def draw(self) -> Draw:
        if self.observed and self.sample is not None:
            return self.sample.marginals(self._tilt)
        # The behaviour's draws favour it, but have any weight on the inputs in their masses.
        return self.planner.draw(None) if self.behaviour.weight.on_inputs else self.behaviour.draw

    @cached_property
    def validated(self) -> ErrorBudget:
        behaviour, misplaced = self.behaviour, self.behaviour.emulation.crossing
        if behaviour.sample is not None:
            sample, predicted = behaviour.sample.thinned, behaviour.cross_validated
            misplaced = max(misplaced, misplaced_among(sample.runs, sample.mass, predicted))
        wrong = misplaced + behaviour.emulation.unseen
        return behaviour.validated.of_weight(*self.measures[0].moments(), wrong)

    @property
    def uncorrected(self) -> ErrorBudget | None:
        return self.behaviour.uncorrected

    def fit(self, names: Sequence[str], theta: Theta | None) -> None:
        return None
