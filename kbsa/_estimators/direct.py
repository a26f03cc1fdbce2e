"""The core on the model: its designs are run stage by stage, until `tol` or the budget is reached.

The stages are watched from here, for the budget, the progress bar and a model's noise. What the
paper's cases do not need plugs in: `response` gives each output its own indices, `levels` refines a
numerical dependency model, and `control` subtracts a polynomial.
"""

from collections.abc import Sequence
from itertools import product
from typing import NoReturn

import numpy as np

from kbsa._estimators.control import Controlled
from kbsa._estimators.estimates import Estimates, unknown
from kbsa._estimators.levels import Refined, map_errors, review
from kbsa._estimators.response import Outputs
from kbsa._problem.settings import Settings
from kbsa._runs.model import Model
from kbsa._types import Array
from kbsa.core import Ball, Dependency
from kbsa.core.kernels import Lp
from kbsa.core.sampling.designs import ConstantOutput, Response
from kbsa.core.sampling.pick_freeze import Shared
from kbsa.core.sampling.stages import PATIENCE, REPLICATES, Estimate, designs_for, stages
from kbsa.core.sampling.tables import Tables
from kbsa.core.sensitivity_indices import within_lemma_1

USUAL_CALLS = 1000
"""An analysis takes about this many calls over `tol`."""

MOST_NOISY_POINTS = 2**24
"""A noisy model's `tol` is given up once it is plain that a design would need more points."""


def estimate(model: Model, dependency: Dependency, settings: Settings, seed: int) -> Estimates:
    """The indices of all outputs together and of each. A screening has only its upper bounds."""
    least = least_calls(settings, dependency)
    model.make_room(least)
    if least > model.remaining:
        raise ValueError(
            f"The budget of {model.budget} model calls is too small: this analysis needs at least "
            f"{model.calls + least}. Raise it, or take fewer groups or kernels."
        )
    model.foresee(USUAL_CALLS if settings.tol is None else USUAL_CALLS / settings.tol)
    outputs = Outputs(model, dependency, settings.estimated_kernels, settings.outputs)
    weights, confidence = settings.theta_weights, settings.confidence
    estimates = [
        Controlled(design, weights, confidence, outputs.scales)
        if isinstance(design, Shared)
        else Refined(design, weights, confidence, outputs)
        for design in designs_for(outputs, list(settings.groups.values()), seed, settings.screening)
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
    return Estimates(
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
    bounds = zip(settings.groups, value[:, :, -1, 0], strict=True)
    if names := [name for name, own in bounds if np.isnan(own).any()]:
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
    """A model's noise falls as 1/sqrt(n), however even the points. In tables it falls slower."""
    most = MOST_NOISY_POINTS / 8 if isinstance(estimate.design, Tables) else MOST_NOISY_POINTS
    excess = estimate.half_widths.max() / tol
    return bool(estimate.points > PATIENCE and excess > 1 and estimate.points * excess**2 > most)


def _numbers(estimates: Sequence[Estimate], outputs: Outputs, settings: Settings) -> Array:
    """The designs' intervals, widened for rounding and for the dependency model's error."""
    numbers, kinds = unknown(outputs.parts, settings), len(estimates[0].design.kinds)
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
            value, std_error, half_width = joined.reshape(3, len(settings.groups), kinds, -1)
            half_width += np.where(value + half_width > 0, outputs.rounding(part), 0)
            half_width = np.hypot(half_width, outputs.dependency.margin(kernel.name))
            value, low, high = within_lemma_1(kernel, value, half_width)
            numbers[:, part, :, k, -kinds:, points] = value, std_error, low, high
    return numbers


def _mu_star(estimates: Sequence[Estimate], outputs: Outputs) -> Array:
    """E |f*|_1 for each part and group in the units of the output, averaged over theta."""
    l1 = next(k for k in outputs.kernels if isinstance(k, Lp) and k.power == 1)
    rows = []
    for part, selection in enumerate(outputs.selections):
        own = [one.sums[l1, part].mean[:, :-1, :, 0] for one in estimates if (l1, part) in one.sums]
        moments = np.concatenate(own, axis=1).mean(axis=0)
        rows.append(moments @ estimates[0].weights * outputs.scale * selection.scale)
    return np.array(rows)
