"""Estimates of the joint distribution of inputs and outputs, as lists of weighted outcomes.

Runs of the model are exact but few, and draws of an emulator are plentiful but approximate. The
mean of any function h(x, y) can be estimated by the *data alone*, as the mean over the runs, or as

    mean over the draws  +  mean over the runs  -  mean over the runs' leave-one-out predictions.

The leave-one-out predictions have about the distribution of the draws, so this *corrected* estimate
is unbiased however poor the emulator is. They also resemble their runs, so the difference has
little noise if the emulator is good. This is a control variate, and is also known as
prediction-powered inference. It is a signed measure: the predictions have a negative mass.

The runs must have known sampling probabilities: the rows of a random table, or runs that kbsa has
importance-sampled. Runs that were chosen, or laid out on a grid, cannot correct an emulator.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.stats import qmc

from kbsa._emulator.design import Draw, Points
from kbsa._emulator.emulator import Emulator, Runs
from kbsa._problem.importance import effective_size
from kbsa._types import Array

Positions = NDArray[np.intp]
Select = Callable[[Runs], Runs]
"""A function that selects the analysed outputs of some runs, in the shape (n, t, p)."""

FEWEST_INSIDE = 10
"""The effective sample size below which the runs cannot estimate a fit's error."""
MOST_ROWS = 2**16
"""The most runs that correct an emulator. With more, its own draws would limit the answer."""
REPLICATES = 16
"""The independent sets of draws. Their spread then has 15 degrees of freedom."""
FEWEST_DRAWS, MOST_DRAWS, MOST_KEPT = 2**12, 2**18, 2**16
"""The draws that are made, and those of positive weight that are kept: a few seconds' work."""
MOST_NUMBERS = 2**22
"""Wide outputs get fewer draws, so that these hold about this many numbers."""
MOST_UNITS = 128
"""Runs are summed in this many independent units, which is enough to estimate a variance."""
HEAVY_KURTOSIS, FEW_BEHIND = 6, 100
"""Tails are heavy above twice the normal kurtosis, unless FEW_BEHIND runs share the variance."""
BATCH = 4
"""Serial blocks are summed in batches of this many (batch means). If each is one autocorrelation
time long, the correlation of neighbouring batches hides about 1 / (2 BATCH) of the variance."""
FOLDS = 5
"""The folds of a cross-validation that leaves out whole blocks of runs."""


@dataclass(frozen=True)
class SampledRuns:
    """Runs with their masses under the inputs' distribution, before any weight on the outputs.

    Runs of one `block` depend on each other. Each block lies in one of the independent `units`.
    """

    runs: Runs
    mass: Array
    block: Positions
    unit: Positions
    units: int

    @classmethod
    def of(
        cls, runs: Runs, mass: Array, block: Positions | None = None, *, serial: bool = False
    ) -> "SampledRuns":
        """By default, each run is a block of its own. `serial` ones depend on their neighbours."""
        blocks, block = np.unique(range(len(runs)) if block is None else block, return_inverse=True)
        length = int(np.clip(len(blocks) // FEWEST_INSIDE, 1, BATCH)) if serial else 1
        batches = -(-len(blocks) // length)
        unit = np.random.default_rng(0).permutation(batches)[block // length] % MOST_UNITS
        return cls(runs, mass, block, unit, min(batches, MOST_UNITS))

    @classmethod
    def among(cls, runs: Runs, importance: Array | None) -> "SampledRuns | None":
        """The importance-sampled runs among kbsa's own, if enough of them are in the behaviour."""
        if importance is None or effective_size(importance * runs.w) < FEWEST_INSIDE:
            return None
        drawn = np.flatnonzero(importance)
        return cls.of(runs[drawn], importance[drawn] / len(drawn))

    @cached_property
    def thinned(self) -> "SampledRuns":
        """At most `MOST_ROWS` of the runs, in the same units."""
        kept = np.sort(np.random.default_rng(0).permutation(len(self.runs))[:MOST_ROWS])
        mass = self.mass[kept] * len(self.runs) / len(kept)
        return SampledRuns(self.runs[kept], mass, self.block[kept], self.unit[kept], self.units)

    @property
    def effective_size(self) -> float:
        """The effective sample size of the runs within the behaviour."""
        return effective_size(np.bincount(self.block, self.mass * self.runs.w))

    def kurtosis(self, select: Select) -> float:
        """The kurtosis of the analysed outputs within the behaviour."""
        return self.part(select(self.runs)).kurtosis

    def few_make_variance(self, select: Select) -> float | None:
        """About how many runs dominate the outputs' variance, if heavy tails make them too few."""
        kurtosis = self.kurtosis(select)
        runs = self.effective_size / kurtosis
        return runs if kurtosis > HEAVY_KURTOSIS and runs < FEW_BEHIND else None

    def size_for_variance(self, select: Select) -> float:
        """How many normal values would give the outputs' variance as precisely as these runs."""
        return self.effective_size * 2 / max(self.kurtosis(select) - 1, 2)

    def part(self, outcomes: Runs, sign: int = 1) -> "Part":
        """Outcomes at the points of these runs, with their masses."""
        return Part.of(outcomes, sign * self.mass, self.unit, self.units)

    def marginals(self, weigh: Callable[[Array], Array]) -> Draw:
        """A sampler of each input from its own column of these runs, with masses by `weigh`."""
        x, shares = self.runs.x, np.bincount(self.unit) / len(self.runs)
        order = np.argsort(x, axis=0)

        def draw(n: int, rng: np.random.Generator) -> Points:
            ranks = (qmc.Sobol(x.shape[1], rng=rng).random(n) * len(x)).astype(int)
            rows = np.take_along_axis(order, ranks, axis=0)
            points = np.take_along_axis(x, rows, axis=0)
            return Points(points, weigh(points) / n, self.unit[rows], shares)

        return draw

    def cross_validated(self, emulator: Emulator) -> Runs:
        """The prediction of each run by a fit that has seen no run of its block.

        In Saltelli's design, say, a run differs from its neighbours in one input alone. It is much
        easier to predict than a new point, so the whole block must be left out.
        """
        x = self.runs.x
        predicted = emulator.predict_left_out(x)
        if len(np.unique(self.block)) >= len(np.unique(x, axis=0)):
            return predicted
        fold_of = dict(zip(map(bytes, x), self.unit % FOLDS, strict=True))
        folds = np.array([fold_of.get(bytes(point), -1) for point in emulator.runs.x])
        for fold in range(FOLDS):
            kept, out = emulator.runs[folds != fold], self.unit % FOLDS == fold
            if out.any() and emulator.can_fit(kept):
                own = emulator.refitted(kept).predict(x[out])
                predicted.y[out], predicted.w[out] = own.y, own.w
        return predicted


@dataclass(frozen=True)
class Part:
    """Outcomes y (n, t, p) at the points `x[at]`. Those of different `units` are independent."""

    x: Array
    at: Positions
    y: Array
    mass: Array
    unit: Positions
    units: int

    @classmethod
    def of(cls, runs: Runs, mass: Array, unit: Positions | int, units: int) -> "Part":
        """One outcome at each point. Those without weight are left out."""
        kept = np.flatnonzero(runs.w * mass)
        unit = np.broadcast_to(unit, len(runs))[kept]
        return cls(runs.x, kept, runs.y[kept], (runs.w * mass)[kept], unit, units)

    @classmethod
    def join(cls, parts: Sequence["Part"]) -> "Part":
        """Several outcomes at the same points, of which those with none are dropped."""
        at, y, mass, unit = _concatenated(parts, "at", "y", "mass", "unit")
        used, at = np.unique(at, return_inverse=True)
        return cls(parts[0].x[used], at, y, mass, unit, parts[0].units)

    @property
    def kurtosis(self) -> float:
        """The outcomes' kurtosis: 3 if they are normal, and 1e300 if they are constant."""
        y = self.y - self.y[0]
        y -= np.average(y, axis=0, weights=self.mass)
        squares = np.square(y / (np.abs(y).max() or 1)).sum(axis=(1, 2))
        variance, fourth = (np.average(squares**k, weights=self.mass) for k in (1, 2))
        return float(fourth / variance**2) if variance else 1e300

    @cached_property
    def by_unit(self) -> sparse.csr_array:
        """The matrix (units, n) that sums the outcomes of each unit, with their masses."""
        outcomes = np.arange(len(self.mass))
        return sparse.csr_array((self.mass, (self.unit, outcomes)), (self.units, len(outcomes)))


@dataclass(frozen=True)
class Measure:
    """A signed measure whose `parts` are the draws, the runs minus their predictions, or both.

    If the draws are resampled from the runs' columns, a run also influences the estimate through
    them. `origin` (draws, d) then gives the unit from which each value came, and `shares` each
    unit's share of the runs.
    """

    parts: tuple[Part, ...]
    origin: Positions | None = None
    shares: Array | None = None

    def total(self, values: Callable[[Part], Array]) -> Array:
        """The estimate of E[w h], where `values` gives h at the outcomes of a part."""
        return np.sum([np.tensordot(part.mass, values(part), 1) for part in self.parts], axis=0)

    def errors(self, values: Callable[[Part], Array]) -> list[Array]:
        """For h of shape (n, k): each part's terms (units, k), whose squares sum to a variance."""
        sums = [part.by_unit @ values(part) for part in self.parts]
        if self.shares is not None:
            # Each run is resampled equally often, so a larger unit has a larger expected sum.
            resampled = self._by_origin @ values(self.parts[0])
            sums[1] = sums[1] + resampled - np.outer(self.shares, resampled.sum(axis=0))
        return [centred(one) for one in sums]

    def moments(self) -> tuple[Array, Array]:
        """E[w y] and E[w y^2] for each output, at the first point of theta."""
        return self.total(lambda part: part.y[:, 0]), self.total(lambda part: part.y[:, 0] ** 2)

    def standardised(self) -> "Measure":
        """The target distribution: the same with a mass of 1, and with centred outputs."""
        mass = self.total(lambda part: np.ones(len(part.mass)))
        origin = self.parts[0].y[0]  # Measured from it, a constant output is exactly 0.
        mean = self.total(lambda part: part.y - origin) / mass
        parts = (replace(p, y=p.y - origin - mean, mass=p.mass / mass) for p in self.parts)
        return replace(self, parts=tuple(parts))

    @cached_property
    def _by_origin(self) -> sparse.csr_array:
        assert self.origin is not None
        (draws, runs), (n, d) = self.parts, self.origin.shape
        entries = np.repeat(draws.mass, d), (self.origin.ravel(), np.repeat(np.arange(n), d))
        return sparse.csr_array(entries, (runs.units, n))


def centred(sums: Array) -> Array:
    """The departures of independent units, scaled so that their squares estimate a variance."""
    return (sums - sums.mean(axis=0)) * np.sqrt(len(sums) / max(len(sums) - 1, 1))


def of_data(sample: SampledRuns, select: Select) -> Measure:
    """The measure of the data alone, without an emulator."""
    return Measure((Part.join([sample.part(select(sample.runs))]),))


def corrected(draws: Measure, sample: SampledRuns, predicted: Runs, select: Select) -> Measure:
    """An emulator's `draws`, plus the `sample`, minus its cross-validated predictions."""
    correction = Part.join([sample.part(select(sample.runs)), sample.part(select(predicted), -1)])
    return replace(draws, parts=(*draws.parts, correction))


def candidates(
    draws: Measure, sample: SampledRuns, predicted: Runs, select: Select
) -> list[Measure]:
    """The measures that the one-step estimator combines: the corrected emulator, and the data.

    The data alone are left out if a handful of runs dominate their variance, as their standard
    error can then be far too small.
    """
    emulated = corrected(draws, sample, predicted, select)
    if sample.effective_size < FEWEST_INSIDE * sample.kurtosis(select) / 3:
        return [emulated]
    return [emulated, of_data(sample, select)]


def of_emulator(predict: Callable[[Array], Runs], draw: Draw, select: Select, seed: int) -> Measure:
    """Independent sets of the emulator's predictions, as large as time and memory allow."""
    rng = np.random.default_rng([seed, 2**24])

    def sets(size: int) -> Iterator[tuple[Part, Points]]:
        for k in range(REPLICATES):
            points = draw(size, rng)
            part = Part.of(select(predict(points.x)), points.mass / REPLICATES, k, REPLICATES)
            yield replace(part, x=part.x[part.at]), points[part.at]

    pilot, _ = next(sets(FEWEST_DRAWS))
    room = min(MOST_KEPT, max(MOST_NUMBERS // math.prod(pilot.y.shape[1:]), FEWEST_DRAWS))
    wanted = min(room * FEWEST_DRAWS / max(len(pilot.y), 1), MOST_DRAWS)
    parts, points = zip(*sets(2 ** round(np.log2(wanted / REPLICATES))), strict=True)
    x, y, mass, unit = _concatenated(parts, "x", "y", "mass", "unit")
    draws = Part(x, np.arange(len(x)), y, mass, unit, REPLICATES)
    if points[0].origin is None:
        return Measure((draws,))
    return Measure((draws,), _concatenated(points, "origin")[0], points[0].shares)


def _concatenated(records: Sequence[object], *names: str) -> list[np.ndarray]:
    return [np.concatenate([getattr(record, name) for record in records]) for name in names]
