"""`explain`: three questions about one behaviour, answered from the same runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kbsa._arguments import documented
from kbsa._emulator.design import Draw
from kbsa._emulator.emulation import MOST_RUNS, misplaced_among
from kbsa._emulator.emulator import FEWEST, Emulator, Runs
from kbsa._emulator.error import ErrorBudget
from kbsa._entry.analysis import counted, settings_for
from kbsa._entry.budget import Policy, learn
from kbsa._entry.notes import warn_of
from kbsa._entry.pipeline import answer
from kbsa._entry.plan import Plan, plan_for
from kbsa._entry.problem import Problem
from kbsa._entry.reading import read
from kbsa._entry.rows import TableProblem
from kbsa._estimators import Estimator, effects, measure
from kbsa._estimators.lines import Designs, WeightLines
from kbsa._estimators.measure import Measure, SampledRuns
from kbsa._problem.importance import NothingFound
from kbsa._problem.layout import Layout
from kbsa._problem.settings import Settings, Theta, choice
from kbsa._problem.weight import Factors, factors_of, input_weight
from kbsa._results.explanation import Explanation
from kbsa._runs.model import Model
from kbsa._tables.table import Table
from kbsa._target.density import scores_of
from kbsa._types import Array

BUDGET = 2000
"""The runs of a model for which no `budget` is given."""


@documented
def explain(
    source: Any,
    *,
    inputs: Mapping[str, Any] | Sequence[Any] | None = None,
    outputs: str | Sequence[str] | None = None,
    weight: Any,
    copula: Any = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    order: Sequence[str] | None = None,
    kernels: Any = ("l1", "quadratic"),
    theta: ArrayLike | None = None,
    confidence: float = 0.95,
    rng: int | np.random.Generator | None = None,
    tol: float | None = None,
    budget: int | None = None,
    emulate: bool | None = None,
    workers: Any = None,
    store: Any = None,
    progress: bool | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    where: Mapping[str, Any] | None = None,
    last_of: str | None = None,
) -> Explanation:
    """What governs the output overall, whether a behaviour occurs, and the output within it?

    The three questions are answered from the same runs. Print the answer, or call its `plot`.

    Parameters
    ----------
    source
        A model: a function from points (n, d) to outputs (n,) or (n, p), or to a dict of named
        ones. Or its runs: a data frame, the path of a file, a list of files, or a folder that
        `store` has filled.
    inputs
        A dict of names to scipy distributions. For runs it may also be a list of columns, by
        default all the others, which then have their empirical distributions.
    outputs
        The names of the outputs to analyse: by default all those of a model. For runs, name their
        columns.
    weight
        The behaviour: a function w(x) >= 0 of points (n, d), or a weight from `kbsa.weights`. A
        model is also run where the weight is 0.
    {copula}
    {groups}
    {order}
    {kernels}
    {theta}
    {confidence}
    {rng}
    tol
        For a model, stop once the emulator's confidence intervals have about this half-width.
    budget
        The most runs of a model, for all three questions: 2,000 by default, and 8,192 at most. A
        third follow the inputs' distributions, and the others search for the behaviour.
    emulate
        For runs, False gives the first-order indices from the data alone, and no totals. A model
        always gets an emulator.
    {workers}
    {store}
    {progress}
    {missing}
    {where}
    {last_of}

    Returns
    -------
    Explanation
        A `Result` for each question, the behaviour's probability, and each input's main effect.

    Examples
    --------
    >>> import kbsa
    >>> from scipy import stats
    >>> inputs = {"rain": stats.uniform(0, 4), "tide": stats.uniform(0, 1)}
    >>> level, storms = lambda x: x.sum(axis=1), lambda x: x[:, 0] > 3.5
    >>> story = kbsa.explain(level, inputs=inputs, weight=storms, budget=60, rng=0)
    >>> [one.total["quadratic"].idxmax() for one in (story.overall, story.whether, story.within)]
    ['rain', 'rain', 'tide']
    """
    if (weight := factors_of(weight)) == Factors():
        raise ValueError("`explain` needs a behaviour as `weight`. Without one, use `analyze`.")
    wanted: dict[str, Any] = {"groups": groups, "order": order, "kernels": kernels, "theta": theta}
    wanted |= {"confidence": confidence, "tol": tol}
    wanted["emulate"] = choice("emulate", emulate) is not False
    if not callable(source) and not hasattr(source, "predict"):
        _refuse_unused("a model", tol=tol, budget=budget, workers=workers, store=store)
        table = read(source, outputs, inputs, weight.named, theta, missing, where, last_of)
        table = table.with_stretches()
        settings = settings_for(table, **wanted)
        table.refuse_unseen(settings.inputs)
        return _explained(table, settings, weight, copula, rng)

    _refuse_unused("a table of runs", missing=missing, where=where, last_of=last_of)
    if emulate is False:
        raise ValueError("`explain` shares its runs through an emulator. Leave `emulate` out.")
    budget = BUDGET if budget is None else budget
    settings = Settings.parse(inputs, outputs=outputs, budget=budget, **wanted)
    settings = replace(settings, budget=min(int(budget), MOST_RUNS))
    with counted(source, settings, workers, store, progress) as model:
        seed = model.seed(rng)
        study = partial(_run, model, settings, weight, copula, seed)
        table, initial, learned = model.with_all_labels(study)
    return _explained(table, settings, weight, copula, seed, initial, learned)


def _refuse_unused(needed: str, **arguments: Any) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise ValueError(f"`{given[0]}` is for {needed}, which `source` is not. Leave it out.")


def _run(
    model: Model, settings: Settings, weight: Factors, copula: Any, seed: int
) -> tuple[Table, Array, Emulator]:
    """Runs over the whole distribution and then within the behaviour, as a table.

    Also each run's importance weight under the initial distribution. The table's own are for the
    distribution that the weights on the inputs leave. Last comes the emulator that chose the runs.
    """
    policy = Policy.of(settings)
    problem = Problem(settings.inputs, model, weight, copula, seed, policy)
    planned = policy.planned(settings.inputs.varying)
    first = problem.unweighted().planner.first(planned // 3, weighted=False)
    early = problem.run(first.x)
    emulation = learn(model, problem.new_learner(), problem.run, planned, policy, early)
    runs = emulation.emulator.runs
    if not np.array_equal(runs.x[: len(early)], early.x):
        runs = early + runs  # The runs of a large store were thinned, and lost their order.
    whole = np.r_[first.importance, np.zeros(len(runs) - len(first.x))]
    later = np.zeros(len(runs)) if emulation.importance is None else emulation.importance
    # Without a weight on the inputs, the two are the same, and each sample serves for both.
    if not problem.weight.on_inputs:
        whole = later = whole + later
    table = Table(
        names=settings.inputs.names,
        x=runs.x,
        distributions={},
        levels={},
        observed=False,
        y=runs.y,
        layout=model.layout,
        chosen=None if model.chosen is None else tuple(model.chosen),
        precision=model.precision,
        warnings=(),
        description="",
        places=pd.RangeIndex(len(runs)),
        calls=model.runs,
        noisy=model.noise.found,
        importance=later,
    )
    return table, whole, emulation.emulator


def _explained(
    table: Table,
    settings: Settings,
    weight: Factors,
    copula: Any,
    rng: Any,
    initial: Array | None = None,
    learned: Emulator | None = None,
) -> Explanation:
    """The pipeline, three times over one set of runs. `_run` gives the last two arguments."""
    within = TableProblem(table, settings, weight=weight, copula=copula, rng=rng, learned=learned)
    if not np.ptp(within.weights):
        _refuse_undivided(within)
    table = within.table
    if within.constant:
        within = NothingVaries(table, settings, weight=weight, copula=copula, rng=within.seed)
    # Where the model fails, it has no output to explain.
    works = Factors(finite=True, reads=table.chosen) if weight.finite else Factors()
    overall = (WhereItWorks if weight.finite else TableProblem)(
        replace(table, importance=initial), settings, weight=works, copula=copula, rng=within.seed
    )
    of_weight = replace(settings, theta=None, outputs=None)
    questions = {
        "within": (within, settings),
        "overall": (overall, settings),
        "whether": (Whether(within, of_weight, initial), of_weight),
    }
    results, plans, measures = {}, {}, {}
    for question, (problem, own) in questions.items():
        plans[question] = plan = plan_for(problem, own)
        results[question] = answer(problem, plan, own)
        measures[question] = [
            effects.averaged(one, own.theta_weights) for one in _measures(problem, plan)
        ]
    warn_of(warning for problem, _ in questions.values() for warning in problem.warnings)

    exact = plans["whether"].first_order is Estimator.EXACT
    biases = {"overall": overall, "whether": within, "within": within}
    return Explanation(
        **results,
        effects=effects.table_of(
            {
                question: (measures[question], None if exact else _bias(problem))
                for question, problem in biases.items()
            },
            table,
            settings.confidence,
        ),
        laws=effects.histograms(measures["whether"], measures["within"], table),
    )


def _refuse_undivided(problem: TableProblem) -> NoReturn:
    """Say why the behaviour holds in all the runs or in none."""
    problem.refuse_unvarying()
    runs = problem.analysed(problem.runs[problem.runs.finite])
    runs_in_all = f"of the {len(problem.runs):,} runs, so no input decides whether it does."
    if problem.weights.any():
        raise ValueError(
            f"The behaviour occurs in all {runs_in_all} Move its threshold or, for the indices "
            "overall, give no weight to kbsa.analyze or kbsa.analyze_runs."
        )
    raise ValueError(
        f"The behaviour occurs in none {runs_in_all} The outputs range from {runs.y.min():.6g} to "
        f"{runs.y.max():.6g}. If the model can show the behaviour, kbsa.propose chooses runs that "
        "search for it."
    )


def _measures(problem: TableProblem, plan: Plan) -> list[Measure]:
    if plan.first_order is Estimator.EXACT and problem.complete is not None:
        return [measure.of_data(problem.complete, problem.analysed)]
    return problem.measures


def _bias(problem: TableProblem) -> float:
    """How far an effect may be off, in standard deviations, if no sample corrects the emulator."""
    return problem.error.of_effects if problem.sample is None else 0.0


class WhereItWorks(TableProblem):
    """The overall question for a model that can fail. Its weight is not the behaviour."""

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
        self.parent, self.row_warnings = behaviour, behaviour.row_warnings

    @cached_property
    def p_value(self) -> float:
        return self.parent.p_value

    def check_runs(self, *, exact: bool) -> None:
        """The behaviour's own check has covered these runs."""

    def notes(self, first_order: Estimator) -> list[str]:
        return [*self.row_warnings, *filter(None, [self.taken_for(first_order)])]

    @property
    def why_no_totals(self) -> str | None:
        if (why := super().why_no_totals) or self.complete is not None:
            return why
        try:
            emulation = self.parent.emulation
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
        x = self.parent.emulation.emulator.runs.x
        scores = np.column_stack(list(map(scores_of, self.inputs.marginals, x.T)))
        return partial(WeightLines.for_each, scores=scores, last=independent, proposals={})

    # The behaviour's emulator, with its weight as the output

    def _as_output(self, runs: Runs) -> Runs:
        w = runs.w * input_weight(self.parent.weight, runs.x)
        return Runs(runs.x, w[:, None], np.ones(len(w)))

    def predict(self, x: Array) -> Runs:
        return self._as_output(self.parent.predict(x))

    def emulated_outputs(self, x: Array) -> Array:
        return self.predict(x).y

    def steadied(self, sample: SampledRuns) -> SampledRuns:
        return sample

    @cached_property
    def cross_validated(self) -> Runs:
        assert self.sample is not None
        if self.table.importance is None:  # The two samples are the same rows.
            return self._as_output(self.parent.cross_validated)
        return self._as_output(self.sample.cross_validated(self.parent.emulation.emulator))

    @cached_property
    def draw(self) -> Draw:
        if self.observed and self.sample is not None:
            return self.sample.marginals(self._tilt)
        # The behaviour's draws favour it, but have any weight on the inputs in their masses.
        return self.planner.draw(None) if self.parent.weight.on_inputs else self.parent.draw

    @cached_property
    def validated(self) -> ErrorBudget:
        behaviour, misplaced = self.parent, self.parent.emulation.crossing
        if behaviour.sample is not None:
            sample, predicted = behaviour.sample.thinned, behaviour.cross_validated
            misplaced = max(misplaced, misplaced_among(sample.runs, sample.mass, predicted))
        wrong = misplaced + behaviour.emulation.unseen
        return behaviour.validated.of_weight(*self.measures[0].moments(), wrong)

    @property
    def uncorrected(self) -> ErrorBudget | None:
        return self.parent.uncorrected

    def fit(self, names: Sequence[str], theta: Theta | None) -> None:
        return None
