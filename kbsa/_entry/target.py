"""`target`: the inputs' distribution within a behaviour, as something to look at (Section 2.2)."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kbsa._arguments import documented
from kbsa._entry.budget import Policy
from kbsa._entry.problem import Problem
from kbsa._problem.importance import NothingFound, Sample
from kbsa._problem.settings import Inputs, calls, choice
from kbsa._runs.model import Model, no_model
from kbsa._target.distribution import completed
from kbsa._target.survey import Survey
from kbsa._types import Array, Columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS = 2**17
"""The weighted draws behind a conditional CDF."""
DIRECT_BUDGET = 1000
"""Below this many calls for each input, and two more, an emulator serves better than the model."""


@documented
def target(
    model: Callable[..., Any] | None,
    inputs: Mapping[str, Any] | Sequence[Any],
    *,
    weight: Any = None,
    copula: Any = None,
    theta: ArrayLike | None = None,
    budget: int | None = None,
    emulate: bool | None = None,
    rng: int | np.random.Generator | None = None,
    workers: Any = None,
    store: Any = None,
) -> "Target":
    """The target distribution: that of the inputs within a behaviour.

    Nothing is computed until something is asked of the result.

    Parameters
    ----------
    model
        A function from points (n, d) to outputs. It may be None unless the weight reads outputs.
    {inputs}
    {weight}
    {copula}
    theta
        The numbers or dates at which a functional output is given.
    budget
        The most model calls, for all that is later asked of the result.
    emulate
        Whether an emulator's outputs are weighed in place of the model's, so that no question costs
        a further call. By default they are if the budget is below 1,000 (d + 2) calls.
    rng
        A seed or a numpy generator.
    {workers}
    {store}

    Returns
    -------
    Target

    Examples
    --------
    >>> import kbsa
    >>> from scipy import stats
    >>> upper = kbsa.target(None, 2 * [stats.uniform()], weight=lambda x: x.sum(axis=1) >= 1, rng=0)
    >>> round(upper.mean_weight, 2), round(upper.cdf({"x2": 0.8}, given={"x1": 0.5}), 2)
    (0.5, 0.6)
    """
    parsed = Inputs.parse(inputs)
    counted = Model(
        no_model if model is None else model,
        parsed.names,
        theta=theta,
        budget=None if budget is None else calls(budget),
        workers=workers,
        store=store,
        marginals=parsed.marginals,
        checked=budget is None,  # Repeats held in reserve would blur what is left of a budget.
    )
    if (emulate := choice("emulate", emulate)) is None:
        emulate = counted.remaining < DIRECT_BUDGET * (len(parsed.names) + 2)
    policy = Policy(emulate, budget=counted.budget, least=DIRECT_BUDGET // 4)
    problem = Problem(parsed, counted, weight, copula, counted.seed(rng), policy)
    if model is None and problem.weight.needs_model:
        raise ValueError("The weight is on the outputs, so `model` cannot be None.")
    return Target(problem)


class Target:
    """The target distribution, whose density is the initial one times the weight, over E[w].

    `kbsa.target` makes it.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._inputs = problem, problem.inputs
        self._rng = np.random.default_rng([problem.seed, 2**22])
        self._emulated = problem.weight.needs_model and bool(problem.policy.emulate)
        self._checked = problem.weight.needs_model and not self._emulated
        """Whether each draw takes a run of the model."""
        self._drawn: tuple[Any, Array, Array] | None = None

    @property
    def mean_weight(self) -> float:
        """E[w] under the initial distribution: for a yes/no weight, the behaviour's probability."""
        return self._problem.mean_weight(emulated=self._emulated)[0]

    @property
    def std_error(self) -> float:
        """The standard error of `mean_weight`; 0 for a product weight, which has a quadrature."""
        return self._problem.mean_weight(emulated=self._emulated)[1]

    @property
    def emulated(self) -> bool:
        """Whether the weight on the outputs is that of an emulator."""
        return self._emulated and self._problem.emulation is not None  # This makes its runs.

    @property
    def model_calls(self) -> int:
        """The model calls so far."""
        return self._problem.model.runs

    def sample(self, n: int) -> pd.DataFrame:
        """A data frame of `n` independent draws, with a column for each input.

        Under a weight on the outputs, each costs a model call unless the distribution is
        `emulated`.
        """
        if not isinstance(n, Integral) or n < 1:
            raise ValueError(f"`n` is a number of draws: give a whole number from 1 up, not {n!r}.")
        problem, d = self._problem, len(self._inputs.names)
        self._refuse_past_budget(n)
        dependency = problem.direct_dependency if self._checked else problem.dependency
        self._refuse_past_budget(n)  # Building it may have taken calls.
        u = self._rng.random((n, d)).clip(1e-300)
        x = dependency.transform((0,), tuple(range(1, d)), u[:, :1], u[:, 1:])
        return pd.DataFrame(x, columns=list(self._inputs.names))

    def cdf(self, x: Mapping[str, ArrayLike], given: Mapping[str, float] | None = None) -> Any:
        """The probability that each input in `x` is at most its value, where others are `given`.

        Both arguments are dicts of input names to values. The values of `x` broadcast against each
        other, and the result has their shape. For independent target inputs it is a quadrature.
        Otherwise it is Theorem 1's ratio of two means, by importance sampling, with an error of
        about 0.002. Under a `budget`, a weight on the outputs gets fewer draws: the error is about
        0.01 for 20,000 calls. Each new `given` takes a search of its own.
        """
        given = {} if given is None else given
        columns, values = self._read(x, "`x`")
        known, at = self._read(given, "`given`")
        self._inputs.columns([*x, *given], "`x` and `given`")
        if not columns or any(value.ndim for value in at):
            raise ValueError("Name at least one input, and give one number for each in `given`.")
        for j, value in zip(known, at, strict=True):
            if not self._problem.target.marginals[j].takes(value):
                raise ValueError(f"The input {self._inputs.names[j]!r} never takes {value}.")
        problem = self._problem
        if problem.target.exact and problem.target.copula is None:
            pairs = zip(columns, values, strict=True)
            return _plain(
                np.prod([problem.target.marginals[j].cdf(value) for j, value in pairs], axis=0)
            )
        points, weights = self._conditional(known, np.array(at))
        limits, points = np.stack(values, axis=-1), points[:, columns]
        found = [weights @ (points <= row).all(axis=1) for row in limits.reshape(-1, len(columns))]
        return _plain(np.reshape(found, limits.shape[:-1]).clip(0, 1))

    def W(self, u: Mapping[str, ArrayLike], given: Mapping[str, float] | None = None) -> Any:
        """Theorem 1's W: `cdf` at the initial quantiles `u`. An input left out has u = 1."""
        columns, values = self._read(u, "`u`")
        if not all(((value >= 0) & (value <= 1)).all() for value in values):
            raise ValueError(f"`u` holds probabilities, between 0 and 1, unlike {dict(u)}.")
        quantiles = (self._inputs.marginals[j].ppf(v) for j, v in zip(columns, values, strict=True))
        return self.cdf(dict(zip(u, quantiles, strict=True)), given)

    def plot(self, inputs: Sequence[str] | None = None, *, n: int = 2000) -> "Figure":
        """A figure of `n` target draws over `n` initial ones, input by input and in pairs.

        It shows the `inputs`, by default the five whose distributions change most.
        """
        from kbsa._results import plot

        initial, drawn = Target(self._problem.unweighted()).sample(n), self.sample(n)
        if inputs is None:
            ranks = pd.concat([initial, drawn]).rank().to_numpy().reshape(2, n, -1)
            moves = np.abs(np.diff(np.sort(ranks, axis=1), axis=0)).mean(axis=(0, 1))
            shown = np.sort(np.argsort(-moves)[:5])
        else:
            shown = np.array(self._inputs.columns(inputs, "`inputs`"))
        return plot.distributions(initial.iloc[:, shown], drawn.iloc[:, shown])

    def __repr__(self) -> str:
        return f"<kbsa.Target of {list(self._inputs.names)}>"

    def _refuse_past_budget(self, draws: int) -> None:
        if self._checked and draws > (left := self._problem.model.remaining):
            raise ValueError(
                f"{draws:,} draws take as many model calls, but {left:,} of the budget are left. "
                "Raise `budget`."
            )

    def _read(self, values: Any, where: str) -> tuple[Columns, Sequence[Array]]:
        if not isinstance(values, Mapping):
            raise TypeError(f"{where} must be a dict of input names to values, not {values!r}.")
        arrays = np.broadcast_arrays(*(np.asarray(value, float) for value in values.values()))
        if any(np.isnan(array).any() for array in arrays):
            raise ValueError(f"{where} holds NaN: {dict(values)}.")
        return self._inputs.columns(values, where), arrays

    def _conditional(self, known: Columns, at: Array) -> tuple[Array, Array]:
        """Draws (n, d) given the inputs `known`, with weights that sum to 1. The last are kept."""
        key, problem = (known, at.tolist()), self._problem
        if self._drawn and self._drawn[0] == key:
            return self._drawn[1:]
        target, whole = problem.target, partial(completed, known, at)
        # An emulator stands for any weight on the outputs, or steers the runs that check it.
        steered = problem.survey.density.weight if problem.weight.needs_model else target.rest
        try:
            survey = Survey(target.conditional(steered, known, at), problem.seed)
        except NothingFound as error:
            raise ValueError(
                f"The target distribution has no mass at the given values. {error}"
            ) from None
        samples = [survey.sample]
        if self._checked:
            check = partial(
                problem.new_check, survey, target.conditional(target.rest, known, at), whole
            )
            samples = [check().sample]
            while problem.model.budget is None and sum(len(one.z) for one in samples) < DRAWS:
                samples.append(check().sample)
        sample = Sample.join(samples)
        weights = sample.weights
        points = whole(survey.density.points(sample.z[weights > 0]))
        self._drawn = key, points, weights[weights > 0] / weights.sum()
        return self._drawn[1:]


def _plain(values: Array) -> Any:
    return values if np.ndim(values) else float(values)
