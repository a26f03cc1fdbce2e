"""Run the core on a counted model, and turn what it finds into a result.

The core's stages are watched from here: for the budget, the progress bar and a model's noise.
What the paper's cases do not need plugs in: `sampling_outputs` gives each output its own indices,
`sampling_levels` refines a numerical map, and `_emulator.control` subtracts a polynomial.
"""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from kbsa._emulator.control import Controlled
from kbsa._entry.sampling_levels import Refined, map_errors, review
from kbsa._entry.sampling_notes import judge, notes_on, without_index
from kbsa._entry.sampling_outputs import Outputs
from kbsa._problem.settings import Settings
from kbsa._problem.theta import trapezoid_weights
from kbsa._results.frames import index_table
from kbsa._results.result import Result, Screening, with_parts
from kbsa._runs.model import Model
from kbsa._types import Array
from kbsa.core import Dependency
from kbsa.core.kernels import Lp
from kbsa.core.sampling.designs import ConstantOutput, Key, Response
from kbsa.core.sampling.pick_freeze import Shared
from kbsa.core.sampling.stages import PATIENCE, REPLICATES, Estimate, designs_for, stages
from kbsa.core.sampling.tables import Tables
from kbsa.core.sensitivity_indices import within_lemma_1

__all__ = ["ConstantOutput", "judge", "least_calls", "refuse_constant", "sample"]

USUAL_CALLS = 1000
"""An analysis takes about this many calls over `tol`."""

MOST_NOISY_POINTS = 2**24
"""A noisy model's `tol` is given up once it is plain that a design would need more points."""


def sample(model: Model, dependency: Dependency, settings: Settings, seed: int) -> Result:
    """The indices of all outputs together and of each, until `tol` or the budget is reached.

    `judge` then says whether they have converged.
    """
    least = least_calls(settings, dependency)
    model.make_room(least)
    if least > model.remaining:
        raise ValueError(
            f"The budget of {model.budget} model calls is too small: this analysis needs at least "
            f"{model.calls + least}. Raise it, or take fewer groups or kernels."
        )
    model.foresee(USUAL_CALLS if settings.tol is None else USUAL_CALLS / settings.tol)
    outputs = Outputs(model, dependency, settings.estimated_kernels, settings.outputs)
    weights, confidence = trapezoid_weights(settings.theta), settings.confidence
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
    return _result(estimates, outputs, settings, seed)


def least_calls(settings: Settings, dependency: Dependency) -> int:
    """The smallest budget that `sample` accepts. A numerical map is run at two resolutions."""
    response = Response(np.asarray, dependency, settings.estimated_kernels)
    designs = designs_for(response, list(settings.groups.values()), 0, settings.screening)
    points = sum(design.copies * design.points(design.smallest) for design in designs)
    return REPLICATES * points * (2 if dependency.levels else 1)


def refuse_constant(runs: int) -> NoReturn:
    raise ConstantOutput(
        f"The model's output is constant, up to rounding noise, in all {runs:,} runs "
        "under the target law, so no input has an index. If it varies only in a rare event, "
        "analyse the quantity behind the event, with the event as the `weight`."
    )


def _lost_in_noise(estimate: Estimate, tol: float) -> bool:
    """A model's noise falls as 1/sqrt(n), however even the points. In tables it falls slower."""
    most = MOST_NOISY_POINTS / 8 if isinstance(estimate.design, Tables) else MOST_NOISY_POINTS
    excess = estimate.half_widths.max() / tol
    return bool(estimate.points > PATIENCE and excess > 1 and estimate.points * excess**2 > most)


def _result(
    estimates: Sequence[Estimate], outputs: Outputs, settings: Settings, seed: int
) -> Result:
    frames = _frames(estimates, outputs, settings, along_theta=False)
    along = _frames(estimates, outputs, settings, along_theta=True) if settings.theta else None
    if fault := without_index(frames[0]):
        raise ConstantOutput(fault)

    def result(part: int) -> Result:
        names = [outputs.selections[part].name] if part else list(outputs.names)
        fields: dict = {
            "model_calls": outputs.counted.runs,
            "converged": True,
            "confidence": settings.confidence,
            "settings": settings.plain() | {"outputs": names, "seed": seed},
            "notes": notes_on(outputs, part, frames[part], settings),
            "along_theta": None if along is None else along[part],
        }
        if not settings.screening:
            return Result(frames[part], **fields)
        mu_star = _mu_star(estimates, outputs, part)
        groups = pd.Index(list(settings.groups), name="input")
        return Screening(frames[part], mu_star=pd.Series(mu_star, groups, name="mu_star"), **fields)

    each = {outputs.selections[part].name: result(part) for part in range(1, outputs.parts)}
    return with_parts(result(0), each)


def _frames(
    estimates: Sequence[Estimate], outputs: Outputs, settings: Settings, *, along_theta: bool
) -> list[pd.DataFrame]:
    """For each part of the outputs, a row by group, kernel and kind, and perhaps by theta."""
    kinds, groups = estimates[0].design.kinds, settings.groups
    theta = settings.theta if along_theta else None
    weights = None if along_theta else estimates[0].weights
    found = [{key: one.intervals(key, weights) for key in one.sums} for one in estimates]
    of_map = map_errors(estimates, found, weights)

    def numbers(key: Key) -> Array:
        """Values, standard errors, lows and highs: shape (4, groups, kinds, t)."""
        pieces = [
            (own[key].value, own[key].std_error, np.hypot(own[key].half_width, errors[key]))
            for own, errors in zip(found, of_map, strict=True)
            if key in own
        ]
        joined = np.concatenate(pieces, axis=1)
        value, std_error, half_width = joined.reshape(3, len(groups), len(kinds), -1)
        half_width += np.where(value + half_width > 0, outputs.rounding(key[1]), 0)
        half_width = np.hypot(half_width, outputs.dependency.margin(key[0].name))
        value, low, high = within_lemma_1(key[0], value, half_width)
        return np.array([value, std_error, low, high])

    def frame(part: int) -> pd.DataFrame:
        by_kernel = np.stack([numbers((kernel, part)) for kernel in settings.kernels], axis=2)
        return index_table(groups, settings.kernels, kinds, by_kernel, theta)

    return [frame(part) for part in range(outputs.parts)]


def _mu_star(estimates: Sequence[Estimate], outputs: Outputs, part: int) -> Array:
    """E |f*|_1 for each group in the units of the output, averaged over theta."""
    l1 = next(k for k in outputs.kernels if isinstance(k, Lp) and k.power == 1)
    moments = [one.sums[l1, part].mean[:, :-1, :, 0] for one in estimates if (l1, part) in one.sums]
    scale = outputs.scale * outputs.selections[part].scale
    return np.concatenate(moments, axis=1).mean(axis=0) @ estimates[0].weights * scale
