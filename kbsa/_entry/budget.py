"""How a budget is spent: on the runs that fit an emulator, and on sampling the model itself.

The first runs fit an emulator, in batches that it chooses. If sampling the model with the runs that
are then left promises narrower intervals than the emulator's bounds, the plan does that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kbsa._emulator.emulation import MOST_RUNS, Emulation, Learner, thinned
from kbsa._emulator.emulator import FEWEST, Runs
from kbsa._emulator.error import ErrorBudget
from kbsa._estimators.direct import least_calls
from kbsa._problem.settings import Settings
from kbsa._runs.model import Model
from kbsa._types import Array

RUNS_PER_INPUT, MOST_INPUTS = 10, 64
"""An emulator's least budget for each input that varies, and its most inputs."""
SEEN = 2**12
"""Where runs are plentiful, this many fit the emulator. They meet an outcome of probability 0.001
in 49 of 50 analyses. More are better spent on sampling, or on correcting the emulator."""
PLENTY = 25_000
"""The calls with which an emulator is sampled, for each group and two more. With as many calls of
the model, an emulator has nothing to add."""
CHECKED_SHARE, MOST_CHECKED = 1 / 8, 2**14
"""The share of the runs left that check an emulator which only steers, and the most that do."""
FINE = 0.005
"""The error that is aimed at where a large budget comes without a `tol`."""


@dataclass(frozen=True)
class Policy:
    """What an analysis asks for. Sampling it takes at least `least` runs, at worst.

    `power` is the lowest of its kernels' powers, for which an emulator's error counts most.
    """

    emulate: bool | None = False
    tol: float | None = None
    budget: int | None = None
    groups: int = 1
    least: int = 0
    power: float = 1.0

    @classmethod
    def of(cls, settings: Settings) -> "Policy":
        least, power = least_calls(settings, None), min(kernel.power for kernel in settings.kernels)
        groups = len(settings.groups)
        return cls(settings.emulate, settings.tol, settings.budget, groups, least, power)

    @property
    def plenty(self) -> int:
        return PLENTY * (self.groups + 2)

    def planned(self, inputs: int) -> int:
        """The most runs for the emulator. What cannot work is refused before any run is made."""
        if inputs > MOST_INPUTS:
            raise ValueError(
                f"There are {inputs} inputs; an emulator takes at most {MOST_INPUTS}. Screen them "
                "first with emulate=False, and fix those that do not matter."
            )
        if self.budget is None:
            return MOST_RUNS
        if self.emulate and self.budget > MOST_RUNS:
            raise ValueError(
                f"An emulator takes at most {MOST_RUNS:,} runs, not {self.budget:,}. Lower "
                "`budget`, or leave `emulate` out, so that the other runs can be used directly."
            )
        least, reason = RUNS_PER_INPUT * inputs, ""
        if self.emulate is False:
            least, reason = max(least, 2 * self.least), " with emulate=False"
        if self.budget < least:
            raise ValueError(
                f"The budget of {self.budget} model calls is too small: this analysis needs "
                f"at least {least}{reason}."
            )
        # Without emulation, a third of the runs go to the emulator that steers the others.
        return min(self.budget // 3 if self.emulate is False else self.budget, MOST_RUNS)

    def enough(self, error: ErrorBudget, runs: int, weighted: bool) -> bool:
        """Whether more runs for the emulator would do more good elsewhere, or none at all."""
        met = self.tol is not None and self.suffices(error)
        if self.emulate or (self.budget is not None and self.budget <= MOST_RUNS):
            return met
        if weighted:  # A piece of the behaviour that these runs miss is lost for good.
            return runs >= SEEN and error.distribution <= (self.tol or FINE) / 2
        return runs >= SEEN or met

    def suffices(self, error: ErrorBudget) -> bool:
        """Whether the emulator's error is negligible. Its error counts twice in an upper bound."""
        return bool(error.explained.any()) and error.widest(self.power) <= (self.tol or FINE) / 3

    def hopeless(self, error: ErrorBudget, left: float) -> bool:
        """Whether an emulator misses so much that the runs `left` are better sampled directly."""
        missed = error.share.max() if error.explained.any() else 1
        return self.emulate is None and missed > 2 * self.sampling_error(left)

    def prefers_sampling(self, error: ErrorBudget, left: float) -> bool:
        """Whether sampling the runs `left` promises narrower intervals than the emulator's."""
        # An emulator that is constant may have missed a rare outcome, and then bounds nothing.
        widest = error.widest(self.power) if error.explained.any() else 1
        return not self.suffices(error) and self.sampling_error(left) < widest

    def sampling_error(self, runs: float) -> float:
        """The usual half-width from sampling that many runs. The factor is a measured one."""
        sampled = (1 - CHECKED_SHARE) * runs
        return 3 * math.sqrt((self.groups + 2) / runs) if sampled > self.least else math.inf

    def integration(self, error: ErrorBudget, dependent: int) -> tuple[float, int | None]:
        """The `tol` and the budget for sampling the emulator, well below its own error.

        `dependent` is the number of inputs in a numerical dependency model, or 0. A finer `tol`
        than the ones here would take a finer map, and several times as long.
        """
        bound = error.widest(2)
        if self.tol is not None:
            left = self.tol**2 - (2 * error.widest(self.power)) ** 2
            return math.sqrt(max(left, bound**2 / 4, self.tol**2 / 4)), None
        finest = 1e-6 if not dependent else 0.006 if dependent <= 3 else 0.012
        return max(bound / 4, finest), max(self.plenty, 2**19 if dependent else 2**18)


MOST_BLIND = 2**18
"""The most runs in search of a behaviour that none has met, and the most taken from a store."""
BATCH, MOST_FIRST = 16, 256
"""Batches are multiples of this, whatever the workers, so that the result is the same for any."""
SLOWEST_GROWTH, UNWEIGHTED_GROWTH, DOUBLING_BUDGET = 0.12, 0.4, 4000
"""The share that a batch adds to the runs. From that budget on, runs are cheap enough to double."""


def learn(
    model: Model,
    learner: Learner,
    run: Callable[[Array], Runs],
    planned: int,
    policy: Policy,
    runs: Runs | None = None,
) -> Emulation:
    """Make up to `planned` runs by `run`, those in the model's store first, or fewer if they do.

    Any `runs` that exist already count among them.
    """
    weighted, stored = learner.weigh is not None, _Stored(model, runs)
    model.foresee(min(planned, SEEN))
    planned = int(min(planned, len(runs or ()) + model.remaining))
    growth = np.clip(
        planned / DOUBLING_BUDGET, SLOWEST_GROWTH if weighted else UNWEIGHTED_GROWTH, 1
    )
    size = min(_rounded(planned / (4 if weighted else 2)), planned - len(runs or ()), MOST_FIRST)
    runs = runs or Runs(*np.empty((3, 0)))
    importance = [np.zeros(len(runs))]
    while True:
        batch = learner.propose(size, len(runs), planned, correcting=policy.emulate is not False)
        new = run(stored.instead_of(batch.x))
        importance.append(batch.importance if new.x.tobytes() == batch.x.tobytes() else 0 * new.w)
        runs += new
        # While no run has met the behaviour, the search goes on as far as the budget lets it.
        met = np.count_nonzero(runs.w) >= FEWEST
        left = int(min((planned if met else MOST_BLIND) - len(runs), model.remaining))
        size = min(_rounded(growth * len(runs)), left)
        if met or len(runs) <= planned or (left <= 0 and runs.w.any()):
            draws = 2 * min(size, MOST_RUNS)
            learner.fit(thinned(runs), model.precision, model.noise.found, draws, left <= 0)
        else:
            learner.pool = None
        if error := learner.found and learner.found.error:
            model.report(f"emulator's error {error.widest(2):.2g}")
        hopeless = error and not weighted and policy.hopeless(error, left)
        if left <= 0 or hopeless or (error and policy.enough(error, len(runs), weighted)):
            found = learner.result(runs)
            if len(found.emulator.runs) < len(runs) or learner.planner.space.sample is not None:
                return found
            return replace(found, importance=np.concatenate(importance))


class _Stored:
    """The points in a store that have not been used yet."""

    def __init__(self, model: Model, used: Runs | None) -> None:
        x = model.stored()
        self._left = {point.tobytes(): point for point in x[:: 1 + len(x) // MOST_BLIND]}
        for point in used.x if used else ():
            self._left.pop(point.tobytes(), None)
        self._model = model

    def instead_of(self, batch: Array) -> Array:
        """The batch itself if it retraces the analysis that made the store. Else all that is left.

        So the same call resumes to the identical result, and any other starts from every run.
        """
        keys = {point.tobytes() for point in batch}
        if keys <= self._left.keys() or self._left.keys() <= keys:
            self._left = {key: point for key, point in self._left.items() if key not in keys}
            return batch
        left, self._left = self._left, {}
        self._model.admit(len(left))
        return np.array(list(left.values()))


def _rounded(size: float) -> int:
    return BATCH * max(1, round(size / BATCH))
