"""The paper's own estimator (Section 4, Theorem 2), for comparison with `kbsa.analyze`.

It draws the inputs from their initial marginals, independently, and corrects for the behaviour
and the copula by the weights w_e. Nothing is improved here: the samples are plain Monte Carlo, and
the intervals count only the variance that the theorem counts.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from kbsa import core
from kbsa._arguments import documented
from kbsa._entry.budget import Policy
from kbsa._entry.problem import Problem
from kbsa._estimators.response import ModelResponse
from kbsa._problem.labels import names_in
from kbsa._problem.settings import Inputs
from kbsa._problem.weight import input_weight
from kbsa._results.frames import EVERY_KIND, index_table
from kbsa._results.result import Result
from kbsa._runs.model import Model
from kbsa._target.distribution import dependent_inputs
from kbsa._types import Array
from kbsa.core.arguments import count, fraction
from kbsa.core.target_laws import Group
from kbsa.core.theorem2 import Sampler
from kbsa.kernels import resolve

__all__ = ["estimate"]

_FEWEST = 30
"""Weights that leave fewer effective draws than this have degenerated."""


@documented
def estimate(
    model: Callable[..., Any],
    inputs: Any,
    *,
    m1: int,
    m: int,
    M: int,
    outputs: str | Sequence[str] | None = None,
    weight: Any = None,
    copula: Any = None,
    groups: Any = None,
    order: Any = None,
    kernels: Any = ("l1", "quadratic"),
    confidence: float = 0.95,
    rng: Any = None,
    workers: Any = None,
    progress: bool | None = None,
) -> Result:
    """Estimate the indices as Theorem 2 states, and the upper bounds by Proposition 3.

    Each group costs ``4 m (m1 + 1) + m1`` model calls, and the denominator ``2 M``. Draws of weight
    0 cost none. A weight on the outputs and a numerical dependency model spend further calls.

    The confidence intervals leave out the error of the inner means and of the denominator, so they
    hold only when `m1` and `M` are both much larger than `m`.

    Parameters
    ----------
    model
        A function from points (n, d) to outputs (n,) or (n, p).
    {inputs}
    m1
        The draws behind each inner mean.
    m
        The pairs of draws behind each numerator.
    M
        The pairs of draws behind the denominator.
    {outputs}
    {weight}
    {copula}
    {groups}
    {order}
    {kernels}
    {confidence}
    {rng}
    {workers}
    {progress}

    Returns
    -------
    Result
        The indices, on the same scale as those of `kbsa.analyze`.

    Examples
    --------
    >>> import kbsa
    >>> from scipy import stats
    >>> model, inputs = lambda x: x.sum(axis=1), [stats.norm()] * 2
    >>> kbsa.theorem2.estimate(model, inputs, m1=99, m=10, M=900, rng=0).model_calls
    9998
    """
    m1, m, M = count("m1", m1), count("m", m), count("M", M)
    confidence = fraction("confidence", confidence, 0.95, below=1)
    inputs, kernels = Inputs.parse(inputs), resolve(kernels)
    groups = inputs.groups(groups, order)
    chosen = None if outputs is None else names_in(outputs, "`outputs`")
    with Model(model, inputs.names, workers=workers, progress=progress, chosen=chosen) as counted:
        seed = counted.seed(rng)
        problem = Problem(inputs, counted, weight, copula, seed, Policy())
        response = ModelResponse(counted, problem.direct_dependency, kernels, chosen)
        initial, given = core.Independent(inputs.marginals), partial(_given, problem)
        sampler = Sampler(response, initial, partial(_effective_weight, problem), given, seed)
        found = sampler.estimate(list(groups.values()), m1, m, M, confidence)

    notes = ["Theorem 2's intervals leave out the error of the inner means and the denominator."]
    if problem.direct_dependency.note:
        notes.append("They also leave out the error of the numerical dependency model.")
    if dependent := dependent_inputs(problem.direct_dependency, len(problem.inputs.names)):
        notes.append(
            "Theorem 2 has no independent totals of dependent inputs. For them, use kbsa.analyze "
            "with `emulate=True`."
        )
    worst = min(sampler.means, key=lambda mean: mean.effective)
    degenerate = worst.effective < min(_FEWEST, worst.count / 2)
    if degenerate:
        notes.append(
            f"The weights leave an effective sample size of about {worst.effective:.0f} from "
            f"{worst.count:,} draws, so neither the values nor the intervals can be trusted. Raise "
            "m, or use kbsa.analyze, which samples the target distribution itself."
        )
        warnings.warn(notes[-1], RuntimeWarning, stacklevel=2)
    settings = {"estimator": "theorem2", "m1": m1, "m": m, "M": M, "seed": seed}
    names = [selection.name for selection in response.selections]

    def result(part: int, by_output: dict[str, Result]) -> Result:
        by_kernel = np.stack([found[kernel, part] for kernel in kernels], axis=2)
        own = by_kernel[..., 1:2] * (np.nan if dependent else 1)
        value, low, high, std_error = np.concatenate([by_kernel, own], axis=-1)
        return Result(
            index_table(groups, kernels, EVERY_KIND, [value, std_error, low, high]),
            model_calls=counted.calls,
            converged=not degenerate,
            confidence=confidence,
            settings=settings | {"outputs": [names[part]] if part else list(response.names)},
            notes=notes,
            _by_output=by_output,
        )

    return result(0, {names[part]: result(part, {}) for part in range(1, response.parts)})


def _effective_weight(problem: Problem, x: Array) -> Array:
    """w_e at the points (n, d). A weight on the outputs costs a model call for each."""
    w = problem.target.without_model(problem.weight, x)
    if problem.weight.needs_model:
        w *= problem.run_allowed(x, w > 0)[0]
    return w


def _given(problem: Problem, group: Group, y: Array, u: Array) -> Array:
    """The points (Y_u, r(Y_u, U))."""
    x = problem.target.given(problem.direct_dependency, *group, y[..., group.columns], u)
    if not problem.direct_dependency.note:
        return x
    # A numerical r can miss the domain. Y itself lies in it, and has the same Y_u.
    inside = np.isfinite(x.sum(axis=-1))
    inside[inside] = input_weight(problem.weight, x[inside]) > 0
    return np.where(inside[..., None], x, y)
