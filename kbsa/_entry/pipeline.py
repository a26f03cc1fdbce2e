"""The one way from a problem to a result.

    arguments -> Problem -> Plan -> estimators -> IndexArrays -> Result

`analyze`, `screen` and `analyze_runs` take it once, and `explain` once for each of its questions.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from kbsa._entry import notes
from kbsa._entry.plan import Plan
from kbsa._entry.problem import Problem
from kbsa._estimators import Estimator, bounds, direct, exact, onestep
from kbsa._estimators.arrays import IndexArrays, with_first_order
from kbsa._problem.settings import Settings
from kbsa._results.frames import index_table
from kbsa._results.result import Result, Screening
from kbsa._runs.model import Model
from kbsa._target.numerical import ROUGH_ERROR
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
    apart = np.where(single, plan.first_order != last, plan.groups != last)
    if apart.any():
        first_order = _estimate(plan.first_order, problem, dependency, settings)
        estimates = with_first_order(estimates, first_order, apart, settings)
    return _result(problem, plan, dependency, estimates, settings)


def _dependency(problem: Problem, plan: Plan, settings: Settings) -> Dependency | None:
    """The dependency model through which the core is run, if it is."""
    if plan.total is Estimator.DIRECT:
        return problem.direct_dependency
    if plan.total is not Estimator.BOUNDS:
        return None
    # A rough one serves where only bounds rest on it, or where the emulator is rougher still.
    hurried = settings.tol is None and settings.inputs.varying > FEW_INPUTS
    if hurried and (
        plan.first_order is Estimator.ONE_STEP or problem.error.widest(2) > ROUGH_ERROR
    ):
        return problem.rough_dependency
    return problem.dependency


def _estimate(
    estimator: Estimator, problem: Problem, dependency: Dependency | None, settings: Settings
) -> IndexArrays:
    if estimator is Estimator.EXACT:
        assert problem.complete is not None
        return exact.estimate(problem.complete, problem.model.layout, settings)
    if estimator is Estimator.ONE_STEP:
        measures, error = problem.measures, problem.uncorrected
        return onestep.estimate(
            measures, error, problem.model.layout, settings, problem.categorical
        )
    assert dependency is not None
    if estimator is Estimator.DIRECT:
        return direct.estimate(problem.model, dependency, settings, problem.seed)
    dependent = settings.inputs.varying if dependency.levels else 0
    tol, budget = problem.integration(settings, dependent)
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
    return bounds.estimate(emulator, dependency, problem.error, finer, problem.seed)


def _result(
    problem: Problem,
    plan: Plan,
    dependency: Dependency | None,
    estimates: IndexArrays,
    settings: Settings,
) -> Result:
    """That of all analysed outputs together, which holds that of each."""
    parts = problem.model.layout.parts(settings.outputs)
    kinds = KINDS[-1:] if settings.screening else KINDS
    rows, numbers = (settings.groups, settings.kernels, kinds), estimates.numbers
    probability = problem.probability(plan.first_order, settings.confidence)
    steps = {kind: estimator and estimator.value for kind, estimator in asdict(plan).items()}

    def result(part: int, by_output: dict[str, Result]) -> Result:
        own = numbers[:, part, :, :, -len(kinds) :]
        fit = problem.fit(parts[part], settings.theta) if plan.total is Estimator.BOUNDS else None
        said = notes.Notes(problem, plan, dependency, estimates, settings, part, fit)
        if part == 0:
            problem.warnings += said.warnings
        fields: dict[str, Any] = {
            "model_calls": problem.model.runs,
            "converged": said.too_wide is None,
            "confidence": settings.confidence,
            "settings": settings.plain()
            | {"outputs": list(parts[part]), "seed": problem.seed, "plan": steps},
            "notes": said.all,
            "fit": fit,
            "probability": probability,
            "_by_output": by_output,
        }
        if settings.theta is not None:
            fields["along_theta"] = index_table(*rows, own[..., 1:], settings.theta)
        if estimates.mu_star is None:
            return Result(index_table(*rows, own[..., 0]), **fields)
        groups = pd.Index(list(settings.groups), name="input")
        mu_star = pd.Series(estimates.mu_star[part], groups, name="mu_star")
        return Screening(index_table(*rows, own[..., 0]), mu_star=mu_star, **fields)

    return result(0, {parts[part][0]: result(part, {}) for part in range(1, len(parts))})
