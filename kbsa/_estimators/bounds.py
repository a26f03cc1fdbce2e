"""The core on an emulator, with the bounds of its error budget for the model's own indices."""

import numpy as np
from scipy import special

from kbsa._emulator.error import USUAL_CONFIDENCE, ErrorBudget
from kbsa._estimators import direct
from kbsa._estimators.arrays import IndexArrays
from kbsa._estimators.lines import Designs
from kbsa._problem.settings import Settings
from kbsa._runs.model import Model
from kbsa.core import Dependency


def estimate(
    emulator: Model,
    dependency: Dependency,
    error: ErrorBudget,
    settings: Settings,
    seed: int,
    designs: Designs | None = None,
) -> IndexArrays:
    """Every index. The `emulator` is sampled to the `tol` of the settings, or to its budget."""
    found, layout = direct.estimate(emulator, dependency, settings, seed, designs), emulator.layout
    # These broadcast against the axes (kernels, kinds, points).
    power = np.reshape([kernel.power for kernel in settings.kernels], (-1, 1, 1))
    total = np.array([False, True, True])[:, None]
    ceiling = np.array([kernel.ceilings() for kernel in settings.kernels])[..., None]
    # The starred functional has twice the variance of the total one, and else the same bounds.
    unit = np.array([1, 1, 2])[:, None] ** (power / 2)

    numbers = found.numbers / unit
    for part, names in enumerate(layout.parts(settings.outputs)):
        own_error = error.of_outputs(layout, names, settings.theta)
        index, std_error, least, most = numbers[:, part]
        value, low, high = own_error.bounds(index, power, total, settings.confidence)
        low = value - np.hypot(value - low, index - least)
        high = value + np.hypot(high - value, most - index)
        # A bound has no standard error, so it gets that of an equally wide normal interval.
        _, below, above = own_error.bounds(index, power, total, USUAL_CONFIDENCE)
        width = np.minimum(above, ceiling / unit) - np.maximum(below, 0)
        std_error = np.maximum(std_error, width / (2 * special.ndtri((1 + USUAL_CONFIDENCE) / 2)))
        numbers[:, part] = value, std_error, low, high

    numbers = np.clip(numbers * unit, 0, ceiling)
    if dists := settings.inputs.marginals:  # A fixed input has no effect, whatever the emulator.
        fixed = [all(dists[j].fixed for j in group.columns) for group in settings.groups.values()]
        numbers[:, :, fixed] *= 0
    return found.with_numbers(numbers)
