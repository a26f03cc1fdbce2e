"""`analyze` and `screen` for a model, and `analyze_runs` and `propose` for runs made elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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
    """Which inputs govern the model within a behaviour of interest?

    Estimates the first-order and total kernel-based indices and their upper bounds (Lamboni 2023,
    Definition 2), each with a confidence interval. The values are the square roots of the paper's
    S, S_T and Upsilon: on that scale the l2 kernel gives Sobol' indices.

    Parameters
    ----------
    model
        Maps points (n, d) to outputs (n,) or (n, p); with `theta`, to (n, t) or (n, t, p).
        It names them by returning a dict, a data frame or an xarray object. `pointwise` wraps a
        function of one point, and `by_name` a function of named inputs.
    inputs
        A dict of names to scipy distributions, or a list, named x1, x2, ...
        A plain number is a fixed input, and an array holds an input's observed values.
    outputs
        The names of the outputs to analyse; by default all. Unnamed ones are y1, y2, ...
        The result is for them together, and its `by_output` has each one's own indices.
    weight
        The behaviour: a function w(x) >= 0, or a weight from `kbsa.weights`.
    copula
        The dependence of the initial inputs: from `kbsa.copulas`, or any object with `pdf(u)`.
    dependency
        A ready dependency model in place of a weight and a copula: see `kbsa.dependencies`.
    groups
        A dict of group names to lists of input names. By default, each input alone.
    order
        The names of all inputs, in the order in which they are conditioned. With dependent target
        inputs the total index can depend on it.
    kernels
        Any of "l1", "l2", "quadratic", `kernels.Lp(p)` and a function k(y, y') that takes two
        (n, p) arrays and returns (n,).
    theta
        The numbers or dates at which a curve is given. E k is integrated by the trapezoid rule.
    tol
        Stop once every interval's half-width is below it. 0.01 if there is no `budget` either.
    budget
        The most model calls (rows), those for the weight included. Given alone, it is spent where
        the intervals are widest.
    emulate
        True: take the indices of an emulator fitted to the runs, which needs only 10 runs for each
        input. False: take every output from the model. None: sample the model if the budget
        suffices for narrower intervals than an emulator's, and otherwise emulate.
    confidence
        The level of each interval, taken alone.
    rng
        A seed or a generator.
    workers
        A number of processes, or an executor, to run the model on.
    store
        A path that keeps finished runs, so that the same call resumes.
    progress
        Whether to show a progress bar. By default it appears on long work.

    Examples
    --------
    >>> from scipy import stats
    >>> inputs = {"a": stats.uniform(), "b": stats.uniform()}
    >>> result = analyze(lambda x: x[:, 0] + 2 * x[:, 1], inputs, kernels="l2", rng=0)
    >>> result.total["l2"].round(3).to_dict()
    {'a': 0.2, 'b': 0.8}
    """
    return _analysis(**locals())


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
    """Which inputs can be left aside? The upper bounds alone, for far fewer runs.

    Independent inputs are walked by Morris-type trajectories of d + 1 runs. Dependent ones take
    two runs for each input through the dependency model. The arguments are those of `analyze`,
    but `tol` is 0.05 when neither it nor `budget` is given. The result also has `mu_star`, the
    mean absolute change of the output, and a `verdict()` on each bound against `threshold`.

    Examples
    --------
    >>> from scipy import stats
    >>> found = screen(lambda x: x[:, 7] * x[:, 42], 50 * [stats.uniform()], budget=2000, rng=0)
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
    """Which inputs govern the outputs in a table of runs, within a behaviour of interest?

    The indices are those of an emulator, which the rows correct. If the rows stand for the inputs'
    distribution and their columns are dependent, the first-order indices come from the data alone,
    and the totals and upper bounds are NaN. Rows that hold every point of discrete distributions
    give the exact indices. `notes` says which it was.

    Parameters
    ----------
    runs
        A data frame with a row for each run, the path of a CSV, xlsx or Parquet file, or a
        store's folder. Or a list of files or frames: those with the same columns are stacked, and
        the others are joined on the column that names the runs, or else by position.
    outputs
        The name of the column to analyse, or a list. With `theta`, the column for each of its
        points. A store needs none. A column that the weight names is an output too.
    inputs
        A dict of columns to distributions, and the rows may then come from any design. The
        distribution of a text column is a list of its labels. Or a list of columns, by default all
        the others, with the distributions that the rows show.
    missing
        Values that stand for a failed run in an output's column, such as ``[-9999, "error"]``.
    where
        Keep the rows in which these columns have these values, such as ``{"step": 100}``. Those
        columns are then no inputs.
    weight, copula, dependency, groups, order, kernels, theta, confidence, rng
        As in `analyze`. A copula or a dependency model needs distributions in `inputs`.

    Examples
    --------
    >>> runs = pd.DataFrame(np.random.default_rng(0).random((2000, 2)), columns=["a", "b"])
    >>> runs["y"] = runs.a + 2 * runs.b
    >>> analyze_runs(runs, "y", kernels="l2", rng=0).total["l2"].round(1).to_dict()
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
    return Settings.parse(table.laws, outputs=table.chosen, budget=len(table.y), **wanted)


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
    """The `n` points to run next, as `analyze` would choose them, with a column for each input.

    Without `runs` it is a first design. With them, the points go where an emulator of those runs
    is most uncertain of the behaviour and of the outputs in it. The arguments are those of
    `analyze_runs`, but `inputs` must hold distributions. Such points do not follow the
    distributions, so give the same `inputs` to `analyze_runs` too.

    Examples
    --------
    >>> from scipy import stats
    >>> propose({"load": stats.norm(5), "steel": ["mild", "hard"]}, 20, rng=0).shape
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
