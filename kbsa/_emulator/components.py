"""Outputs as a few standardised numbers: each output itself, or principal components of many."""

import numpy as np
from scipy import linalg

from kbsa._types import Array

MOST_APART = 6
"""Up to this many outputs are emulated one by one. More are turned into principal components."""
LEADING, MOST_COMPONENTS = 3, 40
"""The leading components have a process each. The others share one, which costs little more."""
NEGLIGIBLE = 1e-6
"""The share of the variance that the components may leave out."""
MOST_ROWS = 1024
"""The runs from which the components are taken."""


class Components:
    """y = centre + scores @ axes, for outputs y (n, width) whose runs have these `weights`.

    `groups` says which scores share a process. `lost` (width,) is the variance that they leave out,
    in squares of a `unit` that keeps very large or small outputs within the range of floats.
    """

    def __init__(self, y: Array, weights: Array, precision: float) -> None:
        self.centre = y[0] + np.average(y - y[0], axis=0, weights=weights)
        size = np.abs(y - self.centre).max(axis=0)
        varies = size > 32 * precision * np.abs(self.centre)  # More than rounding noise.
        unit = np.where(varies, size, np.inf)
        spread = unit * np.sqrt(np.average(((y - self.centre) / unit) ** 2, 0, weights) + ~varies)
        standard = (y - self.centre) / spread
        if varies.sum() <= MOST_APART:
            axes, apart = np.eye(len(size))[varies], int(varies.sum())
        else:
            rows = np.argsort(-weights, kind="stable")[:MOST_ROWS]
            _, values, axes = linalg.svd(standard[rows] * weights[rows, None] ** 0.5, False)
            left = np.cumsum(values[::-1] ** 2)[::-1] / (values @ values)
            axes = axes[: min(np.count_nonzero(left > NEGLIGIBLE), MOST_COMPONENTS)]
            apart = min(LEADING, len(axes))
        scores = standard @ axes.T
        sizes = np.sqrt(np.average(scores**2, axis=0, weights=weights))
        # The first run decides each score's sign, so that the outputs' own signs play no part.
        sizes = np.where(scores[0] < 0, -sizes, sizes)
        self.scores = scores / sizes
        self.axes = axes * sizes[:, None] * np.where(varies, spread, 0)
        self.varies, self.unit = varies, float(size[varies].max(initial=0)) or 1.0
        left = np.where(varies, y - self.outputs(self.scores), 0) / self.unit
        self.lost = np.average(left**2, axis=0, weights=weights)
        self.groups = [slice(k, k + 1) for k in range(apart)]
        self.groups += [slice(apart, len(axes))] * (apart < len(axes))

    def outputs(self, scores: Array) -> Array:
        return self.centre + scores @ self.axes
