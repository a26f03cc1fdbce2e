"""The core's estimator on the model itself, run stage by stage until `tol` or the budget.

This module monitors the stages, for the budget, the progress bar and the model's noise. Two
extensions go beyond the paper's cases: `response` gives each output its own indices, and `control`
subtracts a polynomial control variate.

A numerical dependency model is refined once its error dominates. To estimate that error, the first
points of a design also go through the map that is one level coarser. If each level halves the map's
error, the difference between the two equals the remaining error.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NoReturn

import numpy as np

from kbsa._estimators.arrays import IndexArrays, unknown
from kbsa._estimators.control import Controlled
from kbsa._estimators.lines import Designs
from kbsa._estimators.response import ModelResponse
from kbsa._problem.settings import Settings
from kbsa._runs.model import Model
from kbsa._types import Array
from kbsa.core import Ball, Dependency
from kbsa.core.kernels import Lp
from kbsa.core.sampling.designs import ConstantOutput, Design, Key, Moments, Response, Stage
from kbsa.core.sampling.intervals import Intervals, Sums
from kbsa.core.sampling.pick_freeze import Shared
from kbsa.core.sampling.stages import PATIENCE, REPLICATES, Estimate, designs_for, stages, widths_of
from kbsa.core.sampling.tables import Tables
from kbsa.core.sensitivity_indices import KINDS, roots, within_lemma_1

USUAL_CALLS = 1000
"""An analysis takes about this many calls over `tol`."""

MOST_NOISY_POINTS = 2**24
"""A noisy model's `tol` is abandoned once a design is projected to need more points than this."""


def estimate(
    model: Model,
    dependency: Dependency,
    settings: Settings,
    seed: int,
    designs: Designs | None = None,
) -> IndexArrays:
    """The indices of all outputs together and of each. A screening has only its upper bounds.

    Other `designs` than the core's give only their own kinds of index.
    """
    designs = designs or partial(designs_for, screening=settings.screening)
    least = least_calls(settings, dependency)
    model.make_room(least)
    if least > model.remaining:
        raise ValueError(
            f"The budget of {model.budget} model calls is too small: this analysis needs at least "
            f"{model.calls + least}. Raise it, or take fewer groups or kernels."
        )
    model.foresee(USUAL_CALLS if settings.tol is None else USUAL_CALLS / settings.tol)
    outputs = ModelResponse(model, dependency, settings.estimated_kernels, settings.outputs)
    weights, confidence = settings.theta_weights, settings.confidence
    estimates = [
        Controlled(design, weights, confidence, outputs.scales)
        if isinstance(design, Shared)
        else Refined(design, weights, confidence, outputs)
        for design in designs(outputs, list(settings.groups.values()), seed)
    ]

    for _ in stages(estimates, settings.tol, lambda: model.remaining):
        review(estimates)
        model.report(f"half-width {max(one.half_widths.max() for one in estimates):.2g}")
        if settings.tol is not None and model.noise.found:
            for one in estimates:
                one.given_up |= _lost_in_noise(one, settings.tol)

    if not outputs.varies:
        refuse_constant(outputs.calls)
    numbers = _numbers(estimates, outputs, settings)
    if fault := without_index(numbers[0, 0], settings):
        raise ConstantOutput(fault)
    value, std_error, low, high = numbers
    return IndexArrays(
        value,
        std_error,
        low,
        high,
        deviation=outputs.scale * np.array([one.deviation for one in outputs.selections]),
        tail_index=np.array([one.tail_index() for one in outputs.selections]),
        mu_star=_mu_star(estimates, outputs) if settings.screening else None,
    )


def least_calls(settings: Settings, dependency: Dependency | None) -> int:
    """The smallest budget that `estimate` accepts. None stands for a numerical dependency model.

    Such a model is run at two resolutions.
    """
    dependent = dependency or Ball(len(settings.order))  # Any dependent inputs take these designs.
    response = Response(np.asarray, dependent, settings.estimated_kernels)
    designs = designs_for(response, list(settings.groups.values()), 0, settings.screening)
    points = sum(design.copies * design.points(design.smallest) for design in designs)
    return REPLICATES * points * (2 if dependency is None or dependency.levels else 1)


def without_index(value: Array, settings: Settings) -> str | None:
    """A sentence on the groups that have no index among the `value`s of one part of the outputs."""
    groups = zip(settings.groups, value[..., 0], strict=True)
    if names := [name for name, own in groups if np.isnan(own).all(axis=-1).any()]:
        return (
            f"The model's output is nearly constant: it did not vary in the runs made for "
            f"{names}, which therefore have no index. If it can vary, raise `budget`."
        )
    return None


def refuse_constant(runs: int) -> NoReturn:
    raise ConstantOutput(
        f"The model's output is constant, up to rounding noise, in all {runs:,} runs "
        "under the target distribution, so no input has an index. If it varies only in a rare "
        "event, analyse the quantity behind the event, with the event as the `weight`."
    )


def _lost_in_noise(estimate: Estimate, tol: float) -> bool:
    """Whether noise makes `tol` unattainable. It falls as 1/sqrt(n) at best, slower in tables."""
    most = MOST_NOISY_POINTS / 8 if isinstance(estimate.design, Tables) else MOST_NOISY_POINTS
    excess = estimate.half_widths.max() / tol
    return bool(estimate.points > PATIENCE and excess > 1 and estimate.points * excess**2 > most)


def _numbers(estimates: Sequence[Estimate], outputs: ModelResponse, settings: Settings) -> Array:
    """The designs' intervals, widened for rounding and for the dependency model's error."""
    numbers, kinds = unknown(outputs.parts, settings), estimates[0].design.kinds
    given = slice(KINDS.index(kinds[0]), KINDS.index(kinds[-1]) + 1)
    passes: list[tuple[Array | None, slice]] = [(settings.theta_weights, slice(1))]
    if settings.theta is not None:
        passes.append((None, slice(1, None)))
    for weights, points in passes:
        found = [{key: one.intervals(key, weights) for key in one.sums} for one in estimates]
        of_map = map_errors(estimates, found, weights)
        for part, (k, kernel) in product(range(outputs.parts), enumerate(settings.kernels)):
            key = kernel, part
            pieces = [
                (own[key].value, own[key].std_error, np.hypot(own[key].half_width, errors[key]))
                for own, errors in zip(found, of_map, strict=True)
                if key in own
            ]
            joined = np.concatenate(pieces, axis=1)
            value, std_error, half_width = joined.reshape(3, len(settings.groups), len(kinds), -1)
            half_width += np.where(value + half_width > 0, outputs.rounding(part), 0)
            half_width = np.hypot(half_width, outputs.dependency.margin(kernel.name))
            value, low, high = within_lemma_1(kernel, value, half_width, given)
            numbers[:, part, :, k, given, points] = value, std_error, low, high
    return numbers


def _mu_star(estimates: Sequence[Estimate], outputs: ModelResponse) -> Array:
    """E |f*|_1 for each part and group in the units of the output, averaged over theta."""
    l1 = next(k for k in outputs.kernels if isinstance(k, Lp) and k.power == 1)
    rows = []
    for part, selection in enumerate(outputs.selections):
        own = [one.sums[l1, part].mean[:, :-1, :, 0] for one in estimates if (l1, part) in one.sums]
        moments = np.concatenate(own, axis=1).mean(axis=0)
        rows.append(moments @ estimates[0].weights * outputs.scale * selection.scale)
    return np.array(rows)


COMPARED = 2**14
"""The number of points after which the difference from the coarser map is taken as known."""

MAP_DOMINATES = 1.5
"""The map is refined once its error is this multiple of the design's. A finer map costs more."""


class Refined(Estimate):
    """An estimate through one level of the dependency model. An exact map has only level 0."""

    def __init__(
        self, design: Design, weights: Array, confidence: float, outputs: ModelResponse
    ) -> None:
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
        # If the map's bias bound alone nearly exceeds `tol`, the rest need only be half of it.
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
            if one.map_error > MAP_DOMINATES * one.own_error:
                one.next_level = min(one.level + 1, one.outputs.dependency.levels)


def map_errors(
    estimates: Sequence[Estimate], found: Sequence[dict[Key, Intervals]], weights: Array | None
) -> list[dict[Key, Array]]:
    """For each design's indices, the error that the map leaves in them.

    One change can be small by chance, so half of the mean square of all the changes is added to it.
    The changes of the parts that `tol` applies to are pooled separately from the others.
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
        # A map's errors add to the square of an index, so they can make up all of a small one.
        least = np.sqrt(np.maximum(2 * value**2 - (value + change) ** 2, 0))
        return np.maximum(change, value - least)

    return [
        {key: error(key, own[key].value, change[key], one.level) for key in own}
        for one, own, change in zip(refined, found, changes, strict=True)
    ]
