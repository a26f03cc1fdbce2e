"""`analyze_runs` and `propose`: the steps of `analyze`, for runs that are made elsewhere."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kbsa._entry.notes import warn_of
from kbsa._entry.pipeline import answer
from kbsa._entry.plan import plan_for
from kbsa._entry.reading import independent_rows, read, without_runs
from kbsa._entry.rows import TableProblem
from kbsa._files import PathLike
from kbsa._problem.settings import Settings
from kbsa._problem.weight import factors_of
from kbsa._results.result import Result
from kbsa._tables.table import Table

MOST_PROPOSED = 2**16


def analyze_runs(
    runs: pd.DataFrame | PathLike | Sequence[pd.DataFrame | PathLike],
    outputs: str | Sequence[str] | None = None,
    *,
    inputs: Mapping[str, Any] | Sequence[Any] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    where: Mapping[str, Any] | None = None,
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
    table = independent_rows(read(runs, outputs, inputs, weight.named, theta, missing, where))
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
        table = read(runs, outputs, inputs, weight.named, theta, missing, where)
    settings = settings_for(table, theta=theta)
    problem = TableProblem(
        table, settings, weight=weight, copula=copula, dependency=dependency, rng=rng
    )
    done = problem.model.calls
    x = problem.learner.propose(n, done, done + n).x
    if len(x) < n:  # Few candidates were left.
        x = np.vstack([x, problem.planner.first(n - len(x), False, done).x])
    return pd.DataFrame({name: table.labelled(name, x[:, j]) for j, name in enumerate(table.names)})
