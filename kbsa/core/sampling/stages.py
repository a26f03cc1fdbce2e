"""Sequential sampling: at each stage, extend the design whose intervals gain most per model run.

Each stage doubles a design, so that its Sobol' points remain complete nets. The sequence of stages
does not depend on `tol`: a smaller `tol` repeats the same runs, and then continues.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from kbsa.core.kernels import Kernel
from kbsa.core.sampling.designs import BLOCK, ConstantOutput, Design, Key, Moments, Response, Stage
from kbsa.core.sampling.intervals import Intervals, Sums, intervals
from kbsa.core.sampling.pick_freeze import FourPoints, Shared
from kbsa.core.sampling.screening import Trajectories
from kbsa.core.sampling.tables import Tables
from kbsa.core.sensitivity_indices import KINDS
from kbsa.core.target_laws import Array, Group, Independent

REPLICATES = 8
"""The number of independent replicates. More of them estimate the standard error better, but
shorten each Sobol' sequence."""

UNSEEN, FINEST = 8, 0.002
"""No confidence interval can account for an outcome that has never been observed. So a `tol`
requires UNSEEN / tol values of the studied inputs, which miss an outcome of probability tol / 2
once in 50 times. A `tol` below FINEST does not extend this search for rare outcomes."""

PATIENCE, MOST_POINTS = 2**17, 2**28
"""The number of runs after which an output that has never varied is declared constant, and the
largest projected number of points for which a design still pursues its `tol`."""


class Estimate:
    """A design, its estimates so far, and its next planned stage."""

    def __init__(self, design: Design, weights: Array, confidence: float) -> None:
        self.design, self.weights, self.confidence = design, weights, confidence
        self.replicates, self.planned = REPLICATES, design.usual
        self.size = self.points = self.drawn = 0
        """The numbers so far of units in a replicate, of values of g, and of values of V."""
        self.sums: dict[Key, Sums] = {}
        self.found: dict[Key, Intervals] = {}
        self.half_widths = np.full(1, np.inf)
        self.given_up = False

    @property
    def breadth(self) -> int:
        return self.design.breadth

    def cost(self, stage: Stage) -> int:
        """The model calls that a stage takes."""
        return self.replicates * self.design.copies * self.design.points(stage)

    def intervals(self, key: Key, weights: Array | None) -> Intervals:
        return intervals(key[0], self.sums[key], self.design.kinds, weights, self.confidence)

    def advance(self, has_tol: bool) -> None:
        """Run the planned stage, and plan the next."""
        stage = self.planned
        # A short last stage is less evenly spread than the others, so it gets less weight.
        self.run(stage, discount=min(1, stage.size / max(self.size, 1)))
        self.size += stage.size
        self.points += self.replicates * self.design.points(stage)
        self.drawn += self.replicates * stage.count * 2 * stage.shape[0]
        deciding = [key for key in self.sums if key[1] < self.design.response.deciding]
        self.found = {key: self.intervals(key, self.weights) for key in deciding}
        self.half_widths = widths_of({key: one.half_width for key, one in self.found.items()})
        # Larger tables reduce the biases, but only more tables reveal rarer outcomes.
        searching = has_tol and max(self.half_widths.max(), FINEST) < UNSEEN / self.drawn
        biases = [] if searching else self._leading_biases()
        self.planned = self.design.next_stage(stage, 2 ** int(np.log2(self.size)), biases)

    def run(self, stage: Stage, discount: float) -> None:
        for part, replicates in self.blocks(stage):
            self.add(self.sums, self.measure(part, replicates), replicates, discount * part.size)

    def measure(self, stage: Stage, replicates: range) -> dict[Key, Moments]:
        copies = self.design.copies
        return self.design.measure(
            stage, range(replicates.start * copies, replicates.stop * copies)
        )

    def add(
        self, sums: dict[Key, Sums], found: dict[Key, Moments], replicates: range, weight: float
    ) -> None:
        for key, moments in found.items():
            sums.setdefault(key, Sums(self.replicates)).add(moments, replicates, weight)

    def blocks(self, stage: Stage) -> Iterator[tuple[Stage, range]]:
        """Split a stage by replicates and by units, so that each part fits in memory."""
        unit = self.design.copies * self.design.points(replace(stage, count=1))
        first = 0
        while first < self.replicates:
            fit = 2 ** max(0, round(np.log2(BLOCK / (unit * self.breadth))))
            replicates = range(first, min(first + max(1, fit // stage.count), self.replicates))
            for done in range(0, stage.count, fit):
                count = min(fit, stage.count - done)
                yield Stage(stage.start + done, count, stage.shape), replicates
            first = replicates.stop

    def _leading_biases(self) -> list[str]:
        """The names of the biases that exceed half of the sampling error."""
        noise = max(np.nan_to_num(one.noise).max() for one in self.found.values())
        biases = [pair for one in self.found.values() for pair in one.biases.items()]
        return [name for name, bias in biases if bias.max() > noise / 2]

    def need(self) -> float:
        """The squared half-width per run of the next stage, floored as it may be low by chance."""
        unseen = -np.log1p(-self.confidence) / self.drawn
        return np.square(np.maximum(self.half_widths, unseen)).sum() / self.cost(self.planned)

    def wants(self, tol: float) -> bool:
        """Whether this design needs another stage to meet the tolerance."""
        return self.searching(tol) or self.exceeds(tol)

    def searching(self, tol: float) -> bool:
        """Whether rare outcomes may still be unobserved. Screening skips this, to save runs."""
        return self.design.kinds == KINDS and self.drawn < UNSEEN / max(tol, FINEST)

    def exceeds(self, tol: float) -> bool:
        """Whether an interval is too wide, and a feasible number of runs can narrow it enough."""
        excess = self.half_widths.max() / tol
        # Early intervals say little about the convergence rate, which is 1/n at best.
        hopeless = self.points > 8 * PATIENCE and self.points * excess > MOST_POINTS
        return bool(excess > 1 and not hopeless)

    def shrink_to(self, calls: float) -> bool:
        """Shrink the next stage to fit. Below a quarter of the design, it would be uneven."""
        least = max(self.design.smallest.size, self.size // 4)
        while self.cost(self.planned) > calls and self.planned.size > least:
            self.halve()
        return self.cost(self.planned) <= calls

    def halve(self) -> None:
        stage, smallest = self.planned, self.design.smallest
        a, b = stage.shape
        if stage.count > smallest.count:
            self.planned = replace(stage, count=stage.count // 2)
        elif b > a:
            self.planned = Stage(2 * stage.start, stage.count, (a, b // 2))
        else:
            self.planned = Stage(2 * stage.start, stage.count, (a // 2, b))

    def take_all(self, calls: float) -> None:
        """Plan to spend the calls on complete nets, and any remainder on more replicates."""
        while 2 * self.cost(self.planned) <= calls and self.cost(self.planned) < PATIENCE:
            self.planned = replace(self.planned, count=2 * self.planned.count)
        doublings = int(np.log2(calls / self.cost(self.planned)))
        self.replicates = int(calls // (2**doublings * self.cost(self.planned) // self.replicates))


def widths_of(half_widths: dict[Key, Array]) -> Array:
    """Join the half-widths. A constant output needs more runs only if all outputs are constant."""
    filled = [
        np.where(np.isnan(widths), 0 if part else np.inf, widths)
        for (_, part), widths in half_widths.items()
    ]
    return np.concatenate(filled)


def stages(
    estimates: Sequence[Estimate], tol: float | None, calls_left: Callable[[], float]
) -> Iterator[None]:
    """Run the designs until `tol` is met or no calls are left, and yield after each stage."""
    while sum(one.cost(one.planned) for one in estimates) > calls_left():
        larger = [one for one in estimates if one.planned != one.design.smallest]
        max(larger, key=lambda one: one.cost(one.planned)).halve()
    if tol is None and len(estimates) == 1 and estimates[0].planned.shape == (1, 1):
        estimates[0].take_all(calls_left())
    # The cheapest design runs first, so that any error is raised early.
    for one in sorted(estimates, key=lambda one: one.cost(one.planned)):
        one.advance(tol is not None)
    response = estimates[0].design.response
    while response.varies or response.calls < PATIENCE:
        yield
        growing = [one for one in estimates if not one.given_up]
        wanting = [one for one in growing if tol is None or one.wants(tol)]
        if not wanting:
            return
        neediest = max(wanting, key=lambda one: (one.need(), -one.cost(one.planned)))
        if neediest.shrink_to(calls_left()):
            neediest.advance(tol is not None)
        else:
            neediest.given_up = True


def designs_for(
    response: Response, groups: Sequence[Group], seed: int, screening: bool
) -> list[Design]:
    """A design for each family of kernels, shared by all groups where the inputs allow it."""
    independent = isinstance(response.dependency, Independent)
    families: dict[tuple[type[Design], bool], list[Kernel]] = {}
    for kernel in response.kernels:
        kind: type[Design] = Tables
        if screening:
            kind = Trajectories
        elif kernel.bilinear:
            kind = Shared if independent else FourPoints
        families.setdefault((kind, kernel.paired), []).append(kernel)
    designs = []
    # The seeds leave the kernels out, so that another kernel runs the model at the same points.
    for (kind, _), family in families.items():
        if independent and kind is not Tables:
            designs.append(kind(response, groups, family, [seed, 0]))
        else:
            designs += [kind(response, [one], family, [seed, one.columns[0]]) for one in groups]
    return designs


def sample(
    response: Response,
    groups: Sequence[Group],
    weights: Array,
    *,
    tol: float | None,
    calls: float,
    confidence: float,
    seed: int,
    screening: bool,
) -> dict[Kernel, Array]:
    """For each kernel, the roots, their half-widths and their standard errors: (3, groups, kinds).

    `weights` integrate over theta. The runs stop at `tol`, or before they pass `calls`.
    """
    designs = designs_for(response, groups, seed, screening)
    estimates = [Estimate(design, weights, confidence) for design in designs]
    if (least := sum(one.cost(one.design.smallest) for one in estimates)) > calls:
        raise ValueError(f"`calls` is too small: these groups and kernels need at least {least}.")

    for _ in stages(estimates, tol, lambda: calls - response.calls):
        pass

    found = {}
    for kernel in response.kernels:
        own = [one.found[kernel, 0] for one in estimates if kernel in one.design.kernels]
        numbers = np.hstack([(one.value, one.half_width, one.std_error) for one in own])
        if not np.isfinite(numbers[0]).all():
            raise ConstantOutput(
                f"The model's output is constant, or nearly so, in {response.calls:,} runs. "
                "Assumption A2 then fails, and no index exists."
            )
        found[kernel] = numbers.reshape(3, len(groups), -1)
    return found
