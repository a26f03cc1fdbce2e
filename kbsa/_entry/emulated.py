"""The model's indices from an emulator: first-order ones corrected by the runs, and bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from kbsa._emulator import evidence as gathering
from kbsa._emulator import onestep
from kbsa._emulator.emulator import Guess, Runs
from kbsa._emulator.error import Error
from kbsa._emulator.evidence import Ask, Draw, Evidence, Rows
from kbsa._emulator.onestep import Estimate, FirstOrder
from kbsa._emulator.series import functional
from kbsa._entry.combining import NUMBERS, narrowest, result_of
from kbsa._entry.fit import with_fit
from kbsa._entry.policy import Policy
from kbsa._entry.problem import Problem
from kbsa._entry.sampling import refuse_constant, sample
from kbsa._problem.importance import effective_size
from kbsa._problem.layout import Layout
from kbsa._problem.outputs import apart
from kbsa._problem.settings import Settings
from kbsa._problem.theta import trapezoid_weights
from kbsa._results.result import Result, revised
from kbsa._runs.model import Model
from kbsa._types import Array
from kbsa.core import Dependency

FEWEST_INSIDE = 10
"""Fewer runs within the behaviour cannot even show a fit's error."""
CLEARLY = 1.25**0.5
"""A standard error that is a quarter larger is so by more than chance. This is its root."""
MOST_ROWS = 2**16
"""The most runs that correct an emulator. With more, its own draws would limit the answer."""


@dataclass(frozen=True)
class Fitted:
    """The emulator of a `problem`, with the runs that correct it.

    The `sample` holds runs that follow the inputs' law. Without one, only bounds can be had. If the
    laws are only those that the sample shows, `observed` draws from them. `blind` is as in `Error`.
    """

    problem: Problem
    sample: Rows | None = None
    observed: Draw | None = None
    categorical: Sequence[bool] = ()
    blind: float = 0.0

    @cached_property
    def draw(self) -> Draw:
        return self.observed or self.problem.learner.planner.draw(self.problem.emulation.pool)

    @cached_property
    def guess(self) -> Guess:
        assert self.sample is not None
        return gathering.unseen_guess(self.problem.emulation.emulator, self.sample)

    @cached_property
    def error(self) -> Error:
        emulation = self.problem.emulation
        error = emulation.checked(self.sample, self.guess) if self.sample else emulation.error
        return replace(error, blind=self.blind)

    @cached_property
    def hidden(self) -> float:
        """The share of the target law that may be wrong although no run shows it.

        It is what the emulator expects to misplace, up to one run's worth, any unseen piece, and
        the doubt about the tails.
        """
        return min(self.error.misplaced, 1 / self.inside) + self.error.unseen + self.error.tails

    @cached_property
    def inside(self) -> float:
        """How many independent runs those within the behaviour are worth."""
        return self.sample.inside if self.sample else 1.0

    @cached_property
    def evidence(self) -> Evidence:
        """That on the analysed outputs."""
        return self.evidence_for(self._analysed, self.draw)

    @cached_property
    def best_evidence(self) -> Evidence:
        """The same, unless the sample alone knows the outputs' variance clearly better.

        That happens if the emulator gives the behaviour a few outputs from far outside it. They
        cancel against their twins, but with so much noise that no interval can be trusted.
        """
        if self.sample is None:
            return self.evidence
        alone = gathering.of_rows(self.sample, self._analysed)
        with_emulator, without = map(onestep.error_of_deviation, (self.evidence, alone))
        return alone if with_emulator > CLEARLY * without else self.evidence

    def _analysed(self, runs: Runs) -> Runs:
        steady = replace(runs, y=self.problem.emulation.emulator.steadied(runs.y))
        return analysed(self.problem.model)(steady)

    def evidence_for(self, ask: Ask, draw: Draw) -> Evidence:
        emulator = self.problem.emulation.emulator
        rng = np.random.default_rng([self.problem.seed, 2**24])
        if self.sample is None:
            return Evidence(gathering.of_draws(emulator.outcomes, draw, ask, rng))
        return gathering.of_emulator(emulator, self.sample, self.guess, draw, ask, rng)


def sample_among(runs: Runs, importance: Array | None) -> Rows | None:
    """Those of kbsa's own runs that were drawn, if enough are within the behaviour."""
    if importance is None or effective_size(importance * runs.w) < FEWEST_INSIDE:
        return None
    drawn = np.flatnonzero(importance)
    return Rows(runs[drawn], importance[drawn] / len(drawn), np.arange(len(drawn)))


def of_own_runs(problem: Problem) -> Fitted:
    """The emulator with a sample of its own runs or, if a large budget is left, of new ones."""
    model, emulation = problem.model, problem.emulation
    fitted = Fitted(problem, sample_among(emulation.emulator.runs, emulation.importance))
    count = int(min(model.remaining, MOST_ROWS)) if model.budget else 0
    if count < len(emulation.emulator.runs) or problem.policy.suffices(emulation.error):
        return fitted
    points = fitted.draw(count, np.random.default_rng([problem.seed, 2**25]))
    allowed = points.mass > 0
    runs = problem.run(points.x[allowed])
    runs = replace(runs, y=model.only_used(runs.y))
    return Fitted(problem, Rows(runs, points.mass[allowed], np.arange(len(runs))))


def emulated(fitted: Fitted, settings: Settings) -> Result:
    """Every index of the model, with what there is to say of the fit."""
    problem, error = fitted.problem, fitted.error
    emulation, model = problem.emulation, problem.model
    if not error.explained.any() and not error.missed.any():
        refuse_constant(len(emulation.emulator.runs))
    # Few inputs are quick to map finely, and a `tol` is to be met if it can be.
    hurried = settings.tol is None and settings.inputs.varying > 3
    # With a sample, only the totals need the map, and a rough one does for their bounds.
    allowance = np.inf if fitted.sample else error.widest(2)
    dependency = problem.dependency_within(allowance if hurried else 0)
    subject = Subject(emulation.emulator, model.layout, dependency, error)
    probability = problem.probability(settings.confidence)
    if settings.screening or fitted.sample is None:
        result = bounded(subject, settings, problem.seed)
    else:
        result = corrected(subject, fitted.best_evidence, fitted, settings)
        if problem.weight.needs_model or fitted.observed:
            mean = onestep.mean_weight(fitted.evidence, settings.confidence)
            value, high = problem.law.mass * np.r_[mean.value, mean.high]
            reach = np.hypot(high - value, value * fitted.hidden)  # The lower end stops at 0.
            if probability:
                probability = problem.as_probability(value, value - reach, value + reach)
    result = revised(result, lambda *_: {"model_calls": model.runs, "probability": probability})
    return with_fit(result, emulation, error, model.layout, settings)


@dataclass(frozen=True)
class Subject:
    """A cheap `function` that stands for the model, under a `dependency`, with its `error`.

    Sampling it must not miss an outcome that has the probability `rarest`.
    """

    function: Callable[[Array], Array]
    layout: Layout
    dependency: Dependency
    error: Error
    rarest: float = 1.0


def corrected(subject: Subject, evidence: Evidence, fitted: Fitted, settings: Settings) -> Result:
    """The bounded indices, with the one-step estimates wherever those are narrower."""
    seed, rows = fitted.problem.seed, None
    if fitted.observed:
        rows = onestep.worth_for_variance(evidence, fitted.inside)
    result = bounded(subject, settings, seed, rows)
    found = first_order(evidence, subject.layout, settings, fitted.categorical, fitted.hidden)
    # The series of a group has too few terms for its interactions, so its bounds must do.
    groups = np.reshape([len(g.columns) > 1 for g in settings.groups.values()], (-1, 1, 1, 1))
    for output, one in found.items():
        found[output] = replace(one, high=np.where(groups, np.nan, one.high))
    return narrowest(result, result_of(found, settings, (), seed), settings)


def bounded(subject: Subject, settings: Settings, seed: int, rows: float | None = None) -> Result:
    """The core's indices of the emulator, with the bounds of `Error` for the model's.

    If the laws are only a sample, their variances are known from that many `rows`.
    """
    names, layout, error = settings.inputs.names, subject.layout, subject.error
    tied = settings.inputs.varying if subject.dependency.levels else 0
    tol, budget = Policy.of(settings).integration(error, tied)
    if budget is not None:  # Sampling looks for outcomes about as rare as its `tol`.
        tol = min(tol, subject.rarest)
    model = Model(
        subject.function,
        names,
        theta=settings.theta,
        budget=budget,
        layout=layout,
        chosen=settings.outputs,
        progress=False,
    )

    def change(one: Result, _: str | None) -> dict[str, Any]:
        each, whole = error.of_outputs(layout, one.settings["outputs"], settings.theta)
        fields = {"indices": _widened(one.to_frame(), whole, settings, rows)}
        if one.along_theta is not None:
            fields["along_theta"] = _widened(one.along_theta, each, settings, rows)
        return fields | {"settings": one.settings | {"tol": settings.tol}}

    return revised(sample(model, subject.dependency, replace(settings, tol=tol), seed), change)


def first_order(
    evidence: Evidence,
    layout: Layout,
    settings: Settings,
    categorical: Sequence[bool],
    hidden: float = 0.0,
) -> dict[str | None, Estimate]:
    """The one-step estimates (groups, kernels, 1, 1 + t) of all outputs, and of each."""
    evidence, weights = onestep.standardised(evidence), trapezoid_weights(settings.theta)
    masks = selections(layout, settings)
    indices = [
        [FirstOrder(evidence, kernel, mask, weights, hidden) for kernel in settings.kernels]
        for mask in masks.values()
    ]
    numbers = []
    for group in settings.groups.values():
        m = functional(evidence, group.columns, categorical or len(settings.order) * [False])
        found = [[index(m, settings.confidence) for index in own] for own in indices]
        numbers.append([[[getattr(one, n) for n in NUMBERS] for one in own] for own in found])
    by_output = np.array(numbers).transpose(1, 3, 0, 2, 4)[:, :, :, :, None]
    return {name: Estimate(*own) for name, own in zip(masks, by_output, strict=True)}


def selections(layout: Layout, settings: Settings) -> dict[str | None, NDArray[np.bool_]]:
    """Masks of the analysed columns: all of them under None, and those of each output."""
    names = layout.expand(settings.outputs or layout.names)
    owners = np.repeat(names, [layout.widths[name] for name in names])
    masks: dict[str | None, NDArray[np.bool_]] = {None: np.ones(len(owners), dtype=bool)}
    for name in apart(names, listed=settings.outputs is not None):
        masks[name] = owners == name
    return masks


def analysed(model: Model) -> Ask:
    """What picks the analysed outputs of some runs, as (n, t, p)."""
    layout = model.layout
    columns = layout.columns(model.chosen or layout.names)
    return lambda runs: replace(runs, y=layout.table(runs.y)[..., columns])


def _widened(
    frame: pd.DataFrame, error: Error, settings: Settings, rows: float | None
) -> pd.DataFrame:
    """The table's rows run through theta fastest, as the `error`'s entries do."""

    def shaped(column: Any) -> Any:
        return np.reshape(np.asarray(column), (-1, np.size(error.missed)))

    z = special.ndtri((1 + settings.confidence) / 2)
    power = shaped(frame.kernel.map({kernel.name: kernel.power for kernel in settings.kernels}))
    total = shaped(frame.kind != "first_order")
    # The starred functional has twice the variance of the total one.
    unit = np.where(shaped(frame.kind == "upper_bound"), 2 ** (power / 2), 1)
    own, std_error, own_low, own_high = (shaped(frame[name]) / unit for name in NUMBERS)
    value, low, high = error.bounds(own, power, total, settings.confidence)
    below, above = np.hypot(value - low, own - own_low), np.hypot(high - value, own_high - own)
    if rows is not None:
        # A share s of two sample variances has the variance s (1 - s) / n at most.
        share = np.clip(value + (own_high > 0) / rows, 0, 1)
        reach = z * np.sqrt(share * np.maximum(1 - share, 1 / rows) / rows)
        # The one-step estimate of an input knows this error better, and is to take its place.
        single = frame.input.isin(
            [name for name, g in settings.groups.items() if len(g.columns) == 1]
        )
        reach = np.where(shaped(single) & ~total, 1, reach)
        below, above = np.hypot(below, reach), np.hypot(above, reach)
    low, high = error.blinded(value - below, value + above, power)
    # Only a total of a kernel that is no covariance can pass 1.
    bilinear = shaped(frame.kernel.isin([k.name for k in settings.kernels if k.bilinear]))
    most = np.where(total & ~bilinear, np.inf, 1)
    std_error = np.maximum(std_error, (np.minimum(high, most) - low) / (2 * z))
    laws = settings.inputs.marginals
    fixed = [
        name
        for name, g in settings.groups.items()
        if laws and all(laws[j].fixed for j in g.columns)
    ]
    unit = np.where(shaped(frame.input.isin(fixed)), 0, unit)
    numbers = value, std_error, low, high
    return frame.assign(
        **{n: (np.minimum(a, most) * unit).ravel() for n, a in zip(NUMBERS, numbers, strict=True)}
    )
