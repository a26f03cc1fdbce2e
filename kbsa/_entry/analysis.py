"""`analyze` and `screen`: from the user's arguments to a result."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from kbsa._entry.budget import Policy
from kbsa._entry.notes import warn_of
from kbsa._entry.pipeline import answer
from kbsa._entry.plan import plan_for
from kbsa._entry.problem import Problem
from kbsa._problem.settings import Settings
from kbsa._results.result import Result, Screening
from kbsa._runs.model import Model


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
