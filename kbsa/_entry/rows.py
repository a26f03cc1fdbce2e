"""A table's rows as the runs of a problem: weighed, checked, and given an emulator."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from kbsa._emulator.design import Draw
from kbsa._emulator.emulation import TRUSTED, Emulation, Learner, thinned
from kbsa._emulator.emulator import Emulator, Runs
from kbsa._emulator.polynomial import BOUNDED_DEGREE
from kbsa._entry.budget import Policy
from kbsa._entry.problem import Problem
from kbsa._estimators import Estimator
from kbsa._estimators.direct import refuse_constant
from kbsa._estimators.exact import masses_if_complete
from kbsa._estimators.measure import FEWEST_INSIDE, SampledRuns
from kbsa._problem.functions import ByName
from kbsa._problem.importance import effective_size
from kbsa._problem.settings import Settings
from kbsa._problem.weight import Factors, input_weight, weigh_outputs
from kbsa._results.sentences import Ranking
from kbsa._runs.model import Model, no_model
from kbsa._runs.noise import repeats
from kbsa._tables import designs
from kbsa._tables.designs import FALSE_ALARM, detectable_correlation, draws_of
from kbsa._tables.sheet import MOST_INPUTS, refuse_inputs
from kbsa._tables.table import Table
from kbsa._target.distribution import Estimated
from kbsa._types import Array

ROWS_PER_INPUT = 4
"""Fewer rows for each input cannot even show a fit's error."""
GROSS_MISMATCH = 1e-6
"""Below this p-value, the rows are no sample of the stated distributions. At a usual level, such as
0.01, one random table in a hundred would lose its correction, and get far wider intervals."""


class TableProblem(Problem):
    """The problem of a `table`, whose rows may be none. It calls no model."""

    def __init__(
        self,
        table: Table,
        settings: Settings,
        *,
        weight: Factors,
        copula: Any,
        dependency: Any = None,
        rng: Any,
        learned: Emulator | None = None,
    ) -> None:
        """If kbsa chose the runs, the emulator that it `learned` competes with a new fit."""
        inputs, self._learned = settings.inputs, learned
        if inputs.varying > MOST_INPUTS:
            refuse_inputs(inputs.varying)
        if table.observed and (copula is not None or dependency is not None):
            raise ValueError(
                "A copula or a dependency model needs a dict of distributions as `inputs`."
            )
        if len(table.y) >= _least_rows(inputs.varying):
            table = table.tested()
        if table.correlation is not None and settings.emulate is not False:
            copula = Estimated(table.correlation)
        layout, chosen = (table.layout, table.chosen) if len(table.y) else (None, None)
        model = Model(no_model, inputs.names, theta=settings.theta, layout=layout, chosen=chosen)
        model.calls = table.calls or len(table.y)
        weight, policy = _reading_labels(weight, table), replace(Policy.of(settings), emulate=True)
        super().__init__(inputs, model, weight, copula, model.seed(rng), policy, dependency)
        self.table, self.observed, self._declined = table, table.observed, settings.emulate is False
        self.source = table.source
        if table.observed:
            self.correlated = table.dependent or []
        self.categorical = [name in table.levels for name in table.names]
        self.warnings += table.warnings
        self.heavy_tails: str | None = None
        """A warning on this problem's own output. The `row_warnings` hold for any output."""
        self.row_warnings = list(table.warnings)
        """The warnings that are about the rows themselves."""

    # What the rows are

    @cached_property
    def runs(self) -> Runs:
        y = self.model.only_used(self.table.y)
        runs = Runs(self.table.x, y, np.ones(len(y)))
        if not self.weight.finite and runs.finite.any() and not runs.finite.all():
            failed = ~runs.finite
            raise ValueError(
                f"An output is missing or infinite in {failed.sum():,} of {len(y):,} rows. "
                f"{self.table.place(failed)} is the first. To analyse the part where the model "
                "works, pass weight=kbsa.weights.finite(), or multiply your weight by it. Delete "
                "rows that were never run."
            )
        return replace(runs, w=weigh_outputs(self.weight, y, runs.finite))

    @cached_property
    def weights(self) -> Array:
        """Each row's whole weight, on its inputs and on its outputs."""
        return self.runs.w * input_weight(self.weight, self.runs.x)

    @cached_property
    def distinct(self) -> tuple[Runs, bool]:
        """The runs without mere copies, and whether the model is noisy."""
        kept, noisy = repeats(self.runs.x, self.runs.y, self.table.precision)
        return self.runs[kept], noisy or self.table.noisy

    @cached_property
    def complete(self) -> SampledRuns | None:
        runs, noisy = self.distinct
        mass = masses_if_complete(runs.x, self.inputs) if self.independent and not noisy else None
        if mass is None or not designs.is_factorial(self.runs.x, self.observed):
            return None
        mass = mass * input_weight(self.weight, runs.x)
        return SampledRuns.of(runs, mass) if mass @ runs.w else None

    @cached_property
    def _initial_draws(self) -> Array:
        space = self.unweighted().space
        return space.points(space.draw(2**14, np.random.default_rng(self.seed)))

    @cached_property
    def p_value(self) -> float:
        """For the hypothesis that the rows are a random sample of the stated distributions."""
        if self.observed or self.table.importance is not None:
            return 1.0
        x, draws = self.table.spaced, self._initial_draws
        on_a_grid = designs.few_levels(self.table.x, draws, BOUNDED_DEGREE)
        if self.table.stretches is not None and on_a_grid:  # Few spaced rows might not show it.
            x = self.table.x
        return designs.p_value_of_sample(x, draws)

    @cached_property
    def sample(self) -> SampledRuns | None:
        if self.table.importance is not None:
            return SampledRuns.among(self.runs, self.table.importance)
        if self.p_value < GROSS_MISMATCH:
            return None
        x, stretches = self.runs.x, self.table.stretches
        blocks = draws_of(x) if stretches is None else stretches
        return SampledRuns.of(self.runs, self._tilt(x) / len(x), blocks, serial=blocks is stretches)

    def _tilt(self, x: Array) -> Array:
        """The density of the problem's `space` over the initial one."""
        return input_weight(self.weight, x) / self.target.mass

    # What can be had from them

    @property
    def corrects_emulator(self) -> bool:  # type: ignore[override]
        """Dependent columns leave the first-order indices to the data, which need no copula."""
        return not self._declined and not self.table.dependent

    @property
    def why_no_totals(self) -> str | None:
        if effective_size(self.weights) < FEWEST_INSIDE:  # Only a complete table gets this far.
            return (
                "The behaviour makes the inputs dependent, and has too few points to give totals."
            )
        if self._declined:
            return (
                "With emulate=False the totals and upper bounds are withheld, as they need an "
                "emulator. The first-order indices come from the data alone."
            )
        if self.table.dependent and self.table.correlation is None:
            return (
                f"{self._dependence}, so the totals and upper bounds are withheld: they need a "
                "dependency model, and no Gaussian copula fits these rows. For them, give the "
                "inputs' distributions in `inputs`, with any dependence as a `copula` or a "
                "`weight`. The first-order indices come from a regression of the output on each "
                "input."
            )
        if self.table.dependent:
            try:
                _ = self.dependency
            except ValueError as error:
                return self._withheld_for(error)
        return None

    def _withheld_for(self, error: ValueError) -> str:
        """Dependent columns have their first-order indices, whatever stops their totals."""
        return f"{self._dependence}, and the totals and upper bounds are withheld. {error}"

    @property
    def _dependence(self) -> str:
        return f"The columns {Ranking.listed(self.correlated)} are dependent"

    @property
    def constant(self) -> bool:
        """Whether several rows are within the behaviour, and all have the same outputs."""
        inside = self.analysed(self.runs).y[self.weights > 0]
        return len(inside) > 1 and not np.ptp(inside, axis=0).any()

    def refuse_unvarying(self) -> None:
        """Refuse outputs that are missing in every row, or the same in all that have them."""
        works = self.runs[self.runs.finite]
        if not len(works):
            raise ValueError(
                f"An output is missing or infinite in every one of the {len(self.runs):,} rows, so "
                "there is nothing to analyse. Check the output's name, and any values in `missing`."
            )
        if len(works) > 1 and not np.ptp(self.analysed(works).y, axis=0).any():
            refuse_constant(len(works))

    def check_runs(self, *, exact: bool) -> None:
        self.refuse_unvarying()
        inside = np.count_nonzero(self.weights)
        if self.constant:
            refuse_constant(int(inside))
        if exact:
            return
        self._refuse_too_few()
        if self.sample is None and self._declined:
            raise ValueError(
                "The rows are not a random sample of the distributions in `inputs`, so only an "
                "emulator can give indices. Leave `emulate` out."
            )
        if self.observed and self.sample and (few := self.sample.few_make_variance(self.analysed)):
            self.heavy_tails = (
                f"The output's tails are too heavy for reliable intervals: about {few:.0f} of the "
                f"{inside:,} rows dominate its variance, and rarer values may be missing. Give the "
                "inputs' distributions in `inputs`, analyse the output's logarithm, or read the "
                "l1 indices."
            )
            self.warnings.append(self.heavy_tails)

    def _refuse_too_few(self) -> None:
        n, d, inside = len(self.runs), self.inputs.varying, effective_size(self.weights)
        if n < (least := _least_rows(d)):
            raise ValueError(f"The table has {n} rows, but {d} inputs take at least {least}.")
        if inside < FEWEST_INSIDE:
            hits = int(np.count_nonzero(self.weights))
            worth = f", and their effective sample size is {inside:.1f}" if hits > inside else ""
            raise ValueError(
                f"Only {hits:,} of the {n:,} rows are within the behaviour{worth}; it takes at "
                f"least {FEWEST_INSIDE}. Widen the behaviour, or add the runs that kbsa.propose "
                "chooses for it."
            )

    # The emulator

    @cached_property
    def learner(self) -> Learner:
        """The learner that `analyze` would have after these runs."""
        learner = self.new_learner()
        if not len(self.table.y):
            return learner
        (runs, noisy), precision = self.distinct, self.table.precision
        learner.emulator = self._learned
        learner.fit(thinned(runs), precision, noisy, 0, last=True)
        # Rows that a weight on the inputs rules out help a fit, unless the model jumps there.
        allowed = runs[input_weight(self.weight, runs.x) > 0]
        if _width(learner) > TRUSTED and FEWEST_INSIDE <= len(allowed) < len(runs):
            other = self.new_learner()
            other.fit(thinned(allowed), precision, noisy, 0, last=True)
            return min(learner, other, key=_width)
        return learner

    @cached_property
    def emulation(self) -> Emulation:
        if self.table.importance is not None:
            return self.learner.result(self.runs)
        if self.sample is None:
            return self._of_design()
        # In a random sample, cross-validation also stands for any piece that the runs have missed.
        return replace(self.learner.result(self.runs), unseen=0.0)

    def _of_design(self) -> Emulation:
        """The emulation of a design that is no random sample, and may miss part of the model."""
        names, x, draws = self.table.names, self.runs.x, self._initial_draws
        if pair := designs.never_varied_together(x, draws):
            raise ValueError(
                f"The rows never vary {names[pair[0]]!r} and {names[pair[1]]!r} freely together, "
                "as in a one-at-a-time design. They cannot show an interaction, on which every "
                "index depends. Add runs in which all inputs vary, such as those of kbsa.propose."
            )
        if levels := designs.few_levels(x, draws, BOUNDED_DEGREE):
            counts = ", ".join(f"{names[j]!r} at {count}" for j, count in levels.items())
            self._warn(
                f"The rows are a grid, as in a factorial, Morris or quadrature design, with "
                f"{counts} levels. Nothing was run between the levels, and the intervals allow for "
                f"that. Add about {10 * len(names)} runs in between, such as those of kbsa.propose."
            )
        emulation, size = self.learner.result(self.runs), effective_size(self.weights)
        if beyond := emulation.beyond_runs(size):
            self._warn(
                f"The target distribution reaches beyond the rows: about {beyond:.0%} of it lies "
                "past them all, where the emulator extrapolates. Check the distributions in "
                "`inputs`, or add the runs that kbsa.propose chooses."
            )
        return replace(emulation, unseen=beyond or min(emulation.unseen, 1 / size), levels=levels)

    @cached_property
    def draw(self) -> Draw:
        if self.observed and self.sample is not None:
            return self.sample.marginals(self._tilt)
        return self.planner.draw(self.emulation.pool)

    # What the reader is told

    def _warn(self, warning: str) -> None:
        self.row_warnings.append(warning)
        self.warnings.append(warning)

    def notes(self, first_order: Estimator) -> list[str]:
        own = filter(None, [self.heavy_tails, self.taken_for(first_order)])
        return [self._described(), *self.row_warnings, *own]

    def taken_for(self, first_order: Estimator) -> str | None:
        """The assumption about the rows on which the plan rests."""
        if first_order is Estimator.EXACT:
            return (
                "The rows hold every point of the inputs' distributions, so the indices are exact "
                "if the model has no noise. If it is random, its noise counts as an effect of the "
                "inputs: repeat the runs, and the intervals will allow for it."
            )
        if isinstance(self.target.copula, Estimated) and not self.why_no_totals:
            return (
                f"{self._dependence}. A Gaussian copula fits the rows, by a test of their "
                "decorrelated normal scores. The totals assume it, and their intervals include "
                "its sampling error. The first-order indices of single inputs do not need it."
            )
        if self.observed and self.corrects_emulator:
            limit = detectable_correlation(len(self.runs))
            return (
                "A test found no dependence between the columns, so they were taken as "
                f"independent; a correlation below about {limit:.1g} may go undetected. The "
                "confidence intervals include the error of estimating the inputs' distributions "
                "from the rows."
            )
        if self.p_value < GROSS_MISMATCH:
            return (
                "The rows are not a random sample of the distributions in `inputs`, so they "
                "cannot correct the emulator, and the first-order indices get its wider bounds. If "
                "the rows were meant to be random, check those distributions."
            )
        if self.p_value < FALSE_ALARM:
            return (
                f"The rows depart a little from the distributions in `inputs` (p = "
                f"{self.p_value:.1g}), as a random sample can by chance, and were taken for one. "
                "If they were drawn from other distributions, the intervals may be too narrow."
            )
        return None

    def _described(self) -> str:
        """Which columns were taken as what, and how many rows count."""
        analysed = self.model.chosen or self.model.layout.names
        text = f"Outputs: {', '.join(map(repr, analysed))}. {self.table.description}".strip()
        if self.table.calls is not None:
            return text
        text += f" {len(self.runs):,} rows were used."
        if not self.weighted:
            return text
        if others := [name for name in dict.fromkeys(self.weight.named) if name not in analysed]:
            text += f" The weight also reads {', '.join(map(repr, others))}."
        hits, failed = np.count_nonzero(self.weights), np.count_nonzero(~self.runs.finite)
        text += f" Of those rows, {hits:,} are within the behaviour"
        text += f", and {failed:,} lack an output." if failed else "."
        if self.observed:
            text += (
                " No distributions were given, so the behaviour's probability is estimated from "
                "that share of the rows. It is valid only if they are a sample of the real inputs."
            )
        return text


def _least_rows(inputs: int) -> int:
    return max(ROWS_PER_INPUT * inputs, FEWEST_INSIDE)


def _width(learner: Learner) -> float:
    return learner.found.error.widest(2) if learner.found else np.inf


def _reading_labels(weight: Factors, table: Table) -> Factors:
    """The weight, with labels in place of codes wherever it takes an input by itself."""

    def factor(name: str, function: Any, codes: Array) -> Any:
        return function(table.labelled(name, codes))

    def named(function: ByName) -> ByName:
        taken = function.taken(table.names)
        return ByName(
            lambda **x: function(**{name: table.labelled(name, x[name]) for name in taken}),
            one_point=function.one_point,
        )

    products = []
    for labels, factors in weight.products:
        own = dict(enumerate(labels or table.names))
        decoded = [f and partial(factor, own.get(k, ""), f) for k, f in enumerate(factors)]
        products.append((labels, decoded))
    on_inputs = tuple(named(f) if isinstance(f, ByName) else f for f in weight.on_inputs)
    return replace(weight, products=tuple(products), on_inputs=on_inputs)
