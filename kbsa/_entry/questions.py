"""The problems of an explanation that differ from an ordinary table's: `whether` and `overall`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from kbsa._emulator.design import Draw
from kbsa._emulator.emulator import Runs
from kbsa._emulator.error import ErrorBudget
from kbsa._entry.rows import TableProblem
from kbsa._estimators import Estimator
from kbsa._estimators.measure import SampledRuns
from kbsa._problem.layout import Layout
from kbsa._problem.settings import Settings, Theta
from kbsa._problem.weight import Factors, input_weight
from kbsa._types import Array
from kbsa.core.sampling.stages import FINEST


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


class Whether(TableProblem):
    """The weight of a `behaviour` as the output, under the initial distribution.

    It fits no emulator of its own. The behaviour's emulator predicts the weight, and does so better
    than a fit to zeros and ones would. `importance` is as in `Table`.
    """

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
        copula, seed = behaviour.target.copula, behaviour.seed
        super().__init__(table, settings, weight=Factors(), copula=copula, rng=seed)
        self.behaviour, self.row_warnings = behaviour, behaviour.row_warnings

    @cached_property
    def dependent(self) -> list[str]:
        return self.behaviour.dependent

    @cached_property
    def p_value(self) -> float:
        return self.behaviour.p_value

    def check_runs(self, *, exact: bool) -> None:
        """The behaviour's own check has covered these runs."""

    def notes(self, first_order: Estimator) -> list[str]:
        return [*self.row_warnings, *filter(None, [self.taken_for(first_order)])]

    @property
    def why_no_totals(self) -> str | None:
        if not self.emulates or self.complete is not None:
            return super().why_no_totals
        if self._rarity < FINEST:
            return (
                "The totals for whether the behaviour occurs are withheld: it is too rare, or too "
                "common, to sample them. Read the first-order indices."
            )
        return None

    @cached_property
    def _rarity(self) -> float:
        """If one answer of a yes/no weight is rare, about its probability."""
        return 1 / self.measures[0].parts[0].kurtosis

    @property
    def integrates_finely(self) -> bool:
        """A yes/no weight jumps, so the core's control variate cannot follow it."""
        return False

    def integration(self, settings: Settings, dependent: int) -> tuple[float, int | None]:
        tol, budget = super().integration(settings, dependent)
        # The core looks for outcomes about as rare as its `tol`.
        return tol if budget is None else min(tol, self._rarity), budget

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
    def validated(self) -> tuple[ErrorBudget, float]:
        error, misplaced = self.behaviour.validated
        mean = self.measures[0].total(lambda part: part.y[:, 0])
        square = self.measures[0].total(lambda part: part.y[:, 0] ** 2)
        return error.of_weight(mean, square, misplaced + self.behaviour.emulation.unseen), misplaced

    @property
    def uncorrected(self) -> ErrorBudget | None:
        return self.behaviour.uncorrected

    def fit(self, names: Sequence[str], theta: Theta | None) -> None:
        return None
