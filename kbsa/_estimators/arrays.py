"""The record that every estimator returns."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kbsa._problem.settings import Settings
from kbsa._types import Array
from kbsa.core.sensitivity_indices import KINDS


@dataclass(frozen=True)
class IndexArrays:
    """Indices with their confidence intervals. An index that cannot be estimated is NaN.

    The first four arrays have the shape (parts, groups, kernels, kinds, points). The parts are all
    outputs together and then each alone, as in `Layout.parts`. The first point is the integral over
    theta, and any others are the points of theta.

    The other arrays come from the core's runs, and have a row for each part.
    """

    value: Array
    std_error: Array
    low: Array
    high: Array
    deviation: Array | None = None
    """The standard deviation of the outputs, in their own units."""
    tail_index: Array | None = None
    """The tail index: the order from which their moments appear to be infinite."""
    mu_star: Array | None = None
    """For a screening, Morris' mean absolute change for each group."""
    independent_total: Array | None = None
    """The independent totals' `numbers` (4, parts, groups, kernels), which the pipeline adds."""

    @property
    def numbers(self) -> Array:
        """The first four arrays as one."""
        return np.array([self.value, self.std_error, self.low, self.high])

    def with_numbers(self, numbers: Array) -> "IndexArrays":
        """The same record, with these `numbers` in place of its own."""
        value, std_error, low, high = numbers
        return replace(self, value=value, std_error=std_error, low=low, high=high)


def unknown(parts: int, settings: Settings) -> Array:
    """An array for the `numbers` of an estimator, filled with NaN."""
    shape = parts, len(settings.groups), len(settings.kernels), len(KINDS), settings.points
    return np.full((4, *shape), np.nan)


def with_first_order(
    totals: IndexArrays, first_order: IndexArrays, groups: NDArray[np.bool_], settings: Settings
) -> IndexArrays:
    """The `totals`, with the first-order indices of these `groups` from another estimator.

    Two estimators can violate Lemma 1 by chance. A first-order estimate above its total is then
    pooled with it by inverse variance, and each interval is widened to contain the pooled value.
    """
    numbers = totals.numbers
    numbers[:, :, groups, :, 0] = first_order.numbers[:, :, groups, :, 0]
    value, std_error, low, high = np.moveaxis(numbers, 4, 1)  # Views, with the kinds first.
    variance = np.square(std_error[:2])
    share = variance[1] / np.maximum(variance.sum(axis=0), np.finfo(float).tiny)
    excess = np.fmax(value[0] - value[1], 0)
    value[0] -= np.nan_to_num(1 - share) * excess
    value[1] += np.nan_to_num(share) * excess
    bilinear = np.array([kernel.bilinear for kernel in settings.kernels])
    value[2] = np.maximum(value[2], np.where(bilinear, 2, 1)[:, None] * value[1])
    np.minimum(low, value, out=low)
    np.maximum(high, value, out=high)
    return totals.with_numbers(numbers)
