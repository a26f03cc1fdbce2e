"""A numerical dependency model: measure its error, and refine it once that error leads.

The first points of a design also go through the map that is one level coarser. If each level
halves the map's error, the change between the two is the error that is left.
"""

from collections.abc import Sequence

import numpy as np

from kbsa._estimators.response import Outputs
from kbsa._types import Array
from kbsa.core.sampling.designs import Design, Key, Moments, Stage
from kbsa.core.sampling.intervals import Intervals, Sums
from kbsa.core.sampling.stages import Estimate, widths_of
from kbsa.core.sensitivity_indices import roots

COMPARED = 2**14
"""The points after which the change from the coarser map is taken as known."""

MAP_LEADS = 1.5
"""The map is refined once its error is this multiple of the design's. A finer map costs more."""


class Refined(Estimate):
    """An estimate through one level of the dependency model. An exact map has only level 0."""

    def __init__(self, design: Design, weights: Array, confidence: float, outputs: Outputs) -> None:
        super().__init__(design, weights, confidence)
        self.outputs = outputs
        self.level = self.next_level = min(1, outputs.dependency.levels)
        self.own_error, self.map_error = np.inf, 0.0
        self._changes: dict[Key, Sums] = {}
        self._compared = 0

    @property
    def _compares(self) -> bool:
        """Whether the next stage also goes through the coarser map."""
        return self.next_level > self.level or (self.level > 0 and self._compared < COMPARED)

    def cost(self, stage: Stage) -> int:
        return super().cost(stage) * (2 if self._compares else 1)

    def run(self, stage: Stage, discount: float) -> None:
        if self.next_level > self.level:  # The stages so far no longer count.
            self.level, self.sums, self._changes = self.next_level, {}, {}
            self.drawn = self._compared = 0
        for part, replicates in self.blocks(stage):
            self.outputs.level = self.level
            fine = self.measure(part, replicates)
            self.add(self.sums, fine, replicates, discount * part.size)
            if self._compares:
                self.outputs.level = self.level - 1
                changes = {
                    key: Moments(coarse.mean - fine[key].mean, coarse.draws)
                    for key, coarse in self.measure(part, replicates).items()
                }
                self.add(self._changes, changes, replicates, discount * part.size)
        self._compared += self.replicates * self.design.points(stage)

    def change(self, key: Key, weights: Array | None) -> Array:
        """How far the coarser map moves each index."""
        kernel, fine = key[0], self.sums[key].mean
        with np.errstate(divide="ignore", invalid="ignore"):
            coarse = roots(kernel, fine + self._changes[key].mean, weights)
            return np.abs(coarse - roots(kernel, fine, weights))

    def wants(self, tol: float) -> bool:
        dependency = self.outputs.dependency
        if self.searching(tol):
            return True
        if self.level == dependency.levels and self.own_error < self.map_error / 2:
            return False
        # Where the map's margin alone is about too much, the rest need not be far below it.
        margin = max(dependency.margin(kernel.name) for kernel in self.design.kernels)
        return self.exceeds(np.sqrt(tol**2 - margin**2) if margin < 0.95 * tol else margin / 2)

    def shrink_to(self, calls: float) -> bool:
        if self.cost(self.planned) > calls:
            self.next_level = self.level
        return super().shrink_to(calls)

    def take_all(self, calls: float) -> None:
        if not self.level:
            super().take_all(calls)


def review(estimates: Sequence[Estimate]) -> None:
    """Add the map's error to each design's half-widths, and choose the level of its next stage."""
    errors = map_errors(estimates, [one.found for one in estimates], estimates[0].weights)
    for one, of_map in zip(estimates, errors, strict=True):
        if isinstance(one, Refined) and one.level:
            own = {key: found.half_width for key, found in one.found.items()}
            one.half_widths = widths_of({key: np.hypot(own[key], of_map[key]) for key in own})
            one.own_error, one.map_error = widths_of(own).max(), widths_of(of_map).max()
            one.next_level = one.level
            if one.map_error > MAP_LEADS * one.own_error:
                one.next_level = min(one.level + 1, one.outputs.dependency.levels)


def map_errors(
    estimates: Sequence[Estimate], found: Sequence[dict[Key, Intervals]], weights: Array | None
) -> list[dict[Key, Array]]:
    """For each design's indices, the error that the map leaves in them.

    One change can be small by luck, so half of the mean square of all the changes is added to it.
    Those of the parts that `tol` holds for are pooled apart from the others.
    """
    refined = [one for one in estimates if isinstance(one, Refined) and one.level]
    if not refined:
        return [{key: np.zeros_like(own[key].value) for key in own} for own in found]
    deciding = refined[0].outputs.deciding
    changes = [
        {key: one.change(key, weights) for key in own}
        for one, own in zip(refined, found, strict=True)
    ]
    squares: dict[bool, list[Array]] = {}
    for one, own in zip(refined, changes, strict=True):
        for (_, part), change in own.items():
            at_level_0 = np.square(np.nan_to_num(change)).mean(axis=0) * 4**one.level
            squares.setdefault(part < deciding, []).append(at_level_0)
    usual = {pool: np.mean(members, axis=0) for pool, members in squares.items()}

    def error(key: Key, value: Array, change: Array, level: int) -> Array:
        change = np.sqrt(change**2 + usual[key[1] < deciding] / 4**level / 2)
        # A map's wiggles add to the square of an index, so they can be all there is to a small one.
        least = np.sqrt(np.maximum(2 * value**2 - (value + change) ** 2, 0))
        return np.maximum(change, value - least)

    return [
        {key: error(key, own[key].value, change[key], one.level) for key in own}
        for one, own, change in zip(refined, found, changes, strict=True)
    ]
