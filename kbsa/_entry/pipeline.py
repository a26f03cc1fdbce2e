"""The one way from a problem to a result.

    arguments -> Problem -> Plan -> estimators -> IndexArrays -> Result

`analyze`, `screen` and `analyze_runs` take it once, and `explain` once for each of its questions.
"""

from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain, compress
from typing import Any

import numpy as np
import pandas as pd

from kbsa._entry import notes
from kbsa._entry.budget import Policy
from kbsa._entry.plan import Plan
from kbsa._entry.problem import Problem
from kbsa._estimators import Estimator, bounds, direct, exact, onestep
from kbsa._estimators.arrays import IndexArrays, with_first_order
from kbsa._problem.settings import Settings
from kbsa._results.frames import EVERY_KIND, index_table
from kbsa._results.result import Result, Screening
from kbsa._runs.model import Model
from kbsa._target.density import TooThin
from kbsa._target.distribution import dependent_inputs
from kbsa._target.numerical import ROUGH_ERROR
from kbsa._types import Array, Columns
from kbsa.core import Dependency
from kbsa.core.sensitivity_indices import KINDS

FEW_INPUTS = 3
"""Up to this many inputs, even a fine numerical dependency model is quick to build."""


def answer(problem: Problem, plan: Plan, settings: Settings) -> Result:
    """Follow the plan. What the user must be warned of is added to `problem.warnings`."""
    dependency = _dependency(problem, plan, settings)
    last = plan.total or plan.first_order
    estimates = _estimate(last, problem, dependency, settings)
    single = np.array([len(group.columns) == 1 for group in settings.groups.values()])
    for estimator in dict.fromkeys([plan.first_order, plan.groups]):
        own = np.where(single, plan.first_order is estimator, plan.groups is estimator)
        if estimator is not last and own.any():
            first_order = _estimate(estimator, problem, dependency, settings)
            estimates = with_first_order(estimates, first_order, own, settings)
    if not settings.screening:
        independent = _independent_totals(problem, plan, dependency, estimates, settings)
        estimates = replace(estimates, independent_total=independent)
    return _result(problem, plan, dependency, estimates, settings)


def _independent_totals(
    problem: Problem,
    plan: Plan,
    dependency: Dependency | None,
    estimates: IndexArrays,
    settings: Settings,
) -> Array:
    """The independent totals. They equal the totals unless a group depends on other inputs."""
    dependent, numbers = (
        set(_dependent(problem, dependency, estimates)),
        estimates.numbers[..., 1, 0],
    )
    apart = [
        bool(dependent & set(own) and dependent & set(rest))
        for own, rest in settings.groups.values()
    ]
    numbers[:, :, apart] = np.nan
    if any(apart) and plan.independent_total:
        own = replace(settings, groups=dict(compress(settings.groups.items(), apart)))
        with suppress(TooThin):  # A note says so.
            found = _estimate(plan.independent_total, problem, dependency, own, independent=True)
            numbers[:, :, apart] = found.numbers[..., 1, 0]
    return numbers


def _dependent(problem: Problem, dependency: Dependency | None, estimates: IndexArrays) -> Columns:
    """The target inputs that are known to be dependent."""
    names = problem.inputs.names
    if dependency is not None:
        return dependent_inputs(dependency, len(names))
    if problem.complete is not None and np.isnan(estimates.value[0, :, :, 1, 0]).any():
        return tuple(range(len(names)))
    return tuple(j for j, name in enumerate(names) if name in chain(*problem.correlated))


def _dependency(problem: Problem, plan: Plan, settings: Settings) -> Dependency | None:
    """The dependency model through which the core is run, if it is."""
    if plan.total is Estimator.DIRECT:
        return problem.direct_dependency
    if plan.total not in (Estimator.BOUNDS, Estimator.LINES):
        return None
    if settings.tol is not None or settings.inputs.varying <= FEW_INPUTS:
        return problem.dependency
    # A fine one can take minutes. It is wasted on an emulator that is rougher still. And where the
    # plan had the one-step estimator to choose, it counted on the error of a rough one.
    had_choice = plan.first_order is not Estimator.EXACT and problem.sample is not None
    if had_choice or plan.total is Estimator.LINES or problem.error.widest(2) > ROUGH_ERROR:
        return problem.rough_dependency
    return problem.dependency


def _estimate(
    estimator: Estimator,
    problem: Problem,
    dependency: Dependency | None,
    settings: Settings,
    independent: bool = False,
) -> IndexArrays:
    """That estimator's indices. The `independent` totals come in the place of the totals."""
    if estimator is Estimator.EXACT:
        assert problem.complete is not None
        return exact.estimate(
            problem.complete, problem.model.layout, settings, independent=independent
        )
    if estimator is Estimator.ONE_STEP:
        measures, error = problem.measures, problem.uncorrected
        return onestep.estimate(
            measures, error, problem.model.layout, settings, problem.categorical
        )
    assert dependency is not None
    if estimator is Estimator.DIRECT:
        return direct.estimate(problem.model, dependency, settings, problem.seed)
    dependent = settings.inputs.varying if dependency.levels else 0
    tol, budget = Policy.of(settings).integration(problem.error, dependent)
    emulator = Model(
        problem.emulated_outputs,
        settings.inputs.names,
        theta=settings.theta,
        budget=budget,
        layout=problem.model.layout,
        chosen=settings.outputs,
        progress=False,
    )
    finer = replace(settings, tol=tol)
    designs = problem.lines(independent=independent) if estimator is Estimator.LINES else None
    return bounds.estimate(emulator, dependency, problem.error, finer, problem.seed, designs)


def _result(
    problem: Problem,
    plan: Plan,
    dependency: Dependency | None,
    estimates: IndexArrays,
    settings: Settings,
) -> Result:
    """The result for all analysed outputs together, which holds each one's own."""
    parts = problem.model.layout.parts(settings.outputs)
    kinds = KINDS[-1:] if settings.screening else KINDS
    rows, numbers = (settings.groups, settings.kernels, kinds), estimates.numbers
    probability = problem.probability(plan.first_order, settings.confidence)
    steps = {kind: estimator and estimator.value for kind, estimator in asdict(plan).items()}
    dependent = [settings.inputs.names[j] for j in _dependent(problem, dependency, estimates)]
    kept = settings.plain() | {"seed": problem.seed, "plan": steps}
    # A weight on the inputs can make other pairs dependent, and more strongly.
    kept |= {
        "dependent": dependent,
        "correlated": [] if problem.weight.on_inputs else problem.correlated,
        "behaviour": problem.behaviour,
        "data": problem.source,
    }

    def result(part: int, by_output: dict[str, Result]) -> Result:
        own = numbers[:, part, :, :, -len(kinds) :]
        fit = problem.fit(parts[part], settings.theta) if plan.total is Estimator.BOUNDS else None
        said = notes.Notes(problem, plan, dependency, estimates, settings, part, fit)
        if part == 0:
            problem.warnings += said.warnings
        scalar = len(problem.model.layout.columns(parts[part])) == 1
        fields: dict[str, Any] = {
            "model_calls": problem.model.runs,
            "converged": said.too_wide is None,
            "confidence": settings.confidence,
            "settings": kept | {"outputs": list(parts[part]), "scalar": scalar},
            "notes": said.all,
            "fit": fit,
            "probability": probability,
            "_by_output": by_output,
        }
        if settings.theta is not None:
            fields["along_theta"] = index_table(*rows, own[..., 1:], settings.theta)
        if estimates.independent_total is not None:
            every = np.concatenate(
                [own[..., 0], estimates.independent_total[:, part, ..., None]], -1
            )
            return Result(index_table(*rows[:2], EVERY_KIND, every), **fields)
        assert estimates.mu_star is not None
        groups = pd.Index(list(settings.groups), name="input")
        mu_star = pd.Series(estimates.mu_star[part], groups, name="mu_star")
        return Screening(index_table(*rows, own[..., 0]), mu_star=mu_star, **fields)

    return result(0, {parts[part][0]: result(part, {}) for part in range(1, len(parts))})
