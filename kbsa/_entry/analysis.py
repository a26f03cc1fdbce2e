"""`analyze` and `screen` for a model, and `analyze_runs` and `propose` for runs made elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kbsa._arguments import documented
from kbsa._entry.budget import Policy
from kbsa._entry.notes import warn_of
from kbsa._entry.pipeline import answer
from kbsa._entry.plan import plan_for
from kbsa._entry.problem import Problem
from kbsa._entry.reading import read, without_runs
from kbsa._entry.rows import TableProblem
from kbsa._files import PathLike
from kbsa._problem.settings import Settings
from kbsa._problem.weight import factors_of
from kbsa._results.result import Result, Screening
from kbsa._runs.model import Model
from kbsa._tables.table import Table


@documented
def analyze(
    model: Callable[..., Any],
    inputs: Mapping[str, Any] | Sequence[Any],
    *,
    outputs: str | Sequence[str] | None = None,
    weight: Any = None,
    copula: Any = None,
    dependency: Any = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    order: Sequence[str] | None = None,
    kernels: Any = ("l1", "quadratic"),
    theta: ArrayLike | None = None,
    tol: float | None = None,
    budget: int | None = None,
    emulate: bool | None = None,
    confidence: float = 0.95,
    rng: int | np.random.Generator | None = None,
    workers: Any = None,
    store: Any = None,
    progress: bool | None = None,
) -> Result:
    """The sensitivity indices of a model, overall or within a behaviour of interest.

    It estimates the first-order and total kernel-based indices and their upper bounds (Lamboni
    2023, Definition 2), each with a confidence interval. For the l2 kernel they are Sobol' indices.

    Parameters
    ----------
    {model}
    {inputs}
    {outputs}
    {weight}
    {copula}
    {dependency}
    {groups}
    {order}
    {kernels}
    {theta}
    {tol}
    {budget}
    {emulate}
    {confidence}
    {rng}
    {workers}
    {store}
    {progress}

    Returns
    -------
    Result
        The indices, with their confidence intervals and with notes on how far to trust them.

    Examples
    --------
    >>> import kbsa
    >>> from scipy import stats
    >>> inputs = {"a": stats.uniform(), "b": stats.uniform()}
    >>> result = kbsa.analyze(lambda x: x[:, 0] + 2 * x[:, 1], inputs, kernels="l2", rng=0)
    >>> result.total["l2"].round(3).to_dict()
    {'a': 0.2, 'b': 0.8}
    """
    return _analysis(**locals())


@documented
def screen(
    model: Callable[..., Any],
    inputs: Mapping[str, Any] | Sequence[Any],
    *,
    outputs: str | Sequence[str] | None = None,
    weight: Any = None,
    copula: Any = None,
    dependency: Any = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    order: Sequence[str] | None = None,
    kernels: Any = ("l1", "quadratic"),
    theta: ArrayLike | None = None,
    tol: float | None = None,
    budget: int | None = None,
    emulate: bool | None = None,
    confidence: float = 0.95,
    rng: int | np.random.Generator | None = None,
    workers: Any = None,
    store: Any = None,
    progress: bool | None = None,
    threshold: float = 0.1,
) -> Screening:
    """Screen a model's inputs by the upper bounds of their total indices, which take few runs.

    Independent inputs are sampled by Morris-type trajectories of d + 1 runs. Dependent ones take
    two runs for each input, through the dependency model.

    Parameters
    ----------
    {model}
    {inputs}
    {outputs}
    {weight}
    {copula}
    {dependency}
    {groups}
    {order}
    {kernels}
    {theta}
    tol
        Stop once the half-width of every confidence interval is below this. It is 0.05 if there is
        no `budget` either.
    {budget}
    {emulate}
    {confidence}
    {rng}
    {workers}
    {store}
    {progress}
    threshold
        The upper bound below which an input counts as negligible.

    Returns
    -------
    Screening
        The upper bounds, a `verdict` on each, and Morris' mean absolute change `mu_star`.

    Examples
    --------
    >>> import kbsa
    >>> from scipy import stats
    >>> inputs = 50 * [stats.uniform()]
    >>> found = kbsa.screen(lambda x: x[:, 7] * x[:, 42], inputs, budget=2000, rng=0)
    >>> found.verdict().query("l1 != 'negligible'").index.tolist()
    ['x8', 'x43']
    """
    return cast(Screening, _analysis(**locals(), screening=True))


def _analysis(
    model: Callable[..., Any],
    weight: Any,
    copula: Any,
    dependency: Any,
    rng: Any,
    workers: Any,
    store: Any,
    progress: Any,
    **wanted: Any,
) -> Result:
    """The pipeline for a model. The arguments that are `wanted` make the settings."""
    settings = Settings.parse(**wanted)
    with counted(model, settings, workers, store, progress) as runs:
        seed, policy = runs.seed(rng), Policy.of(settings)

        def study() -> Result:
            problem = Problem(settings.inputs, runs, weight, copula, seed, policy, dependency)
            result = answer(problem, plan_for(problem, settings), settings)
            warn_of(problem.warnings)
            return result

        return runs.with_all_labels(study)


def counted(function: Any, settings: Settings, workers: Any, store: Any, progress: Any) -> Model:
    return Model(
        function,
        settings.inputs.names,
        theta=settings.theta,
        budget=settings.budget,
        workers=workers,
        store=store,
        progress=progress,
        marginals=settings.inputs.marginals,
        chosen=settings.outputs,
        checked=True,
    )


MOST_PROPOSED = 2**16


@documented
def analyze_runs(
    runs: pd.DataFrame | PathLike | Sequence[pd.DataFrame | PathLike],
    outputs: str | Sequence[str] | None = None,
    *,
    inputs: Mapping[str, Any] | Sequence[Any] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    where: Mapping[str, Any] | None = None,
    last_of: str | None = None,
    weight: Any = None,
    copula: Any = None,
    dependency: Any = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    order: Sequence[str] | None = None,
    kernels: Any = ("l1", "quadratic"),
    theta: ArrayLike | None = None,
    confidence: float = 0.95,
    rng: int | np.random.Generator | None = None,
) -> Result:
    """The sensitivity indices from a table of runs, overall or within a behaviour of interest.

    An emulator is fitted to the rows, and its first-order indices are corrected by them. Rows that
    hold every point of discrete distributions give exact sums instead. If the columns are dependent
    and no Gaussian copula fits them, the totals are NaN. The result's notes say which case it was.

    Parameters
    ----------
    {runs}
    {outputs of a table}
    {inputs of a table}
    {missing}
    {where}
    {last_of}
    {weight}
    {copula}
    {dependency}
    {groups}
    {order}
    {kernels}
    {theta}
    {confidence}
    {rng}

    Returns
    -------
    Result
        The indices, with their confidence intervals. The first note says how the table was read.

    Examples
    --------
    >>> import kbsa, numpy, pandas
    >>> runs = pandas.DataFrame(numpy.random.default_rng(0).random((2000, 2)), columns=["a", "b"])
    >>> runs["y"] = runs.a + 2 * runs.b
    >>> kbsa.analyze_runs(runs, "y", kernels="l2", rng=0).total["l2"].round(1).to_dict()
    {'a': 0.2, 'b': 0.8}
    """
    weight = factors_of(weight)
    table = read(runs, outputs, inputs, weight.named, theta, missing, where, last_of)
    table = table.with_stretches()
    wanted = {"groups": groups, "order": order, "kernels": kernels, "confidence": confidence}
    settings = settings_for(table, theta=theta, emulate=True, **wanted)
    table.refuse_unseen(settings.inputs)
    problem = TableProblem(
        table, settings, weight=weight, copula=copula, dependency=dependency, rng=rng
    )
    result = answer(problem, plan_for(problem, settings), settings)
    warn_of(problem.warnings)
    return result


def settings_for(table: Table, **wanted: Any) -> Settings:
    """The settings of an analysis that has the table's rows as its budget."""
    return Settings.parse(table.distributions, outputs=table.chosen, budget=len(table.y), **wanted)


@documented
def propose(
    inputs: Mapping[str, Any] | Sequence[Any],
    n: int,
    *,
    runs: pd.DataFrame | PathLike | Sequence[pd.DataFrame | PathLike] | None = None,
    outputs: str | Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    where: Mapping[str, Any] | None = None,
    last_of: str | None = None,
    weight: Any = None,
    copula: Any = None,
    dependency: Any = None,
    theta: ArrayLike | None = None,
    rng: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """The points to run next, as `analyze` would choose them.

    Without `runs` they are a first design. With them, the points go where an emulator of those runs
    is most uncertain of the behaviour and of the outputs in it. Such points are no random sample,
    so give the same `inputs` to `analyze_runs` too.

    Parameters
    ----------
    inputs
        A dict of names to scipy distributions. That of a categorical input is a list of its labels.
    n
        The number of points.
    {runs}
    {outputs of a table}
    {missing}
    {where}
    {last_of}
    {weight}
    {copula}
    {dependency}
    {theta}
    rng
        A seed or a numpy generator.

    Returns
    -------
    pandas.DataFrame
        A row for each point, and a column for each input.

    Examples
    --------
    >>> import kbsa
    >>> from scipy import stats
    >>> kbsa.propose({"load": stats.norm(5), "steel": ["mild", "hard"]}, 20, rng=0).shape
    (20, 2)
    """
    if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= n <= MOST_PROPOSED:
        raise ValueError(f"`n` must be a whole number from 1 to {MOST_PROPOSED:,}, not {n!r}.")
    weight = factors_of(weight)
    table = without_runs(inputs)
    if runs is not None and not (isinstance(runs, pd.DataFrame) and runs.empty):
        table = read(runs, outputs, inputs, weight.named, theta, missing, where, last_of)
    settings = settings_for(table, theta=theta)
    problem = TableProblem(
        table, settings, weight=weight, copula=copula, dependency=dependency, rng=rng
    )
    done = problem.model.calls
    x = problem.learner.propose(n, done, done + n).x
    if len(x) < n:  # Few candidates were left.
        x = np.vstack([x, problem.planner.first(n - len(x), False, done).x])
    return pd.DataFrame({name: table.labelled(name, x[:, j]) for j, name in enumerate(table.names)})
