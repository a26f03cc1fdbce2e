"""The form of every fitted function: a trend plus radial basis functions (RBFs), Matérn's."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from kbsa._emulator.matern import matern, squared_distances
from kbsa._emulator.trend import Trend
from kbsa._types import Array

BLOCK = 2**16
"""The numbers that are worked on at once, which then stay in the processor's cache."""
SINGLE_NOISE = 1e-14
"""The squared rounding of a feature in single precision."""


@dataclass(frozen=True)
class Expansion:
    """The functions `features(x) @ coefficients`, worked out in the precision of the latter."""

    trend: Trend
    lengths: Array
    centres: Array
    """Points on the scale, over the lengths."""
    coefficients: Array

    def place(self, x: Array) -> Array:
        """The points in the units of `centres`."""
        return self.trend.scale(x) / self.lengths

    def features(self, x: Array) -> Array:
        """The trend's functions and then the RBFs, as columns."""
        radial = matern(squared_distances(self.place(x), self.centres))
        return np.hstack([self.trend(self.trend.scale(x)), radial])

    def __call__(self, x: Array) -> Array:
        """The functions at the points (n, d): shape (n, k)."""
        dtype, size = self.coefficients.dtype, len(self.trend)
        y = np.empty((len(x), self.coefficients.shape[1]))
        for start in range(0, len(x), BLOCK // 8):
            t = self.trend.scale(x[start : start + BLOCK // 8]).astype(dtype, copy=False)
            part = self.trend(t) @ self.coefficients[:size]
            if len(self.centres):
                part += self._radial(t)
            y[start : start + len(t)] = part
        return y

    def reduced(self, x: Array, weights: Array, tolerance: float, most: int) -> "Expansion":
        """A quicker copy in single precision, with at `most` that many centres.

        It aims at a weighted root mean square difference of `tolerance` at the points x.
        """
        y, root = self(x), np.sqrt(weights / weights.sum())[:, None]

        def error(other: Expansion) -> float:
            return np.linalg.norm((other(x) - y) * root).item()

        quick = self.with_few_centres(x, y, root, tolerance, most)
        if len(quick.centres) < most:
            return quick
        # Wide RBFs make fine detail by cancelling, which takes many. Narrower ones may do better.
        narrow = replace(self, lengths=self.lengths / 2, centres=self.centres * 2)
        return min(quick, narrow.with_few_centres(x, y, root, tolerance, most), key=error)

    def with_few_centres(
        self, x: Array, y: Array, root: Array, tolerance: float, most: int
    ) -> "Expansion":
        """A fit to y that adds centres by forward selection: a reduced set method."""
        features, target, size = self.features(x) * root, y * root, len(self.trend)
        gram = features.T @ features
        gram[np.diag_indices_from(gram)] *= 1 + SINGLE_NOISE
        gram[np.diag_indices_from(gram)] += SINGLE_NOISE
        lengths, right = gram.diagonal().copy(), features.T @ target
        chosen: list[int] = []
        factor, error = np.zeros((size + most, len(gram))), np.square(target).sum()
        for k in range(min(size + most, len(gram))):
            if k >= size and error <= tolerance**2:
                break
            gains = np.square(right).sum(axis=1) / np.maximum(lengths, SINGLE_NOISE)
            gains[chosen] = -1
            chosen.append(j := k if k < size else int(gains.argmax()))
            pivot = np.sqrt(max(lengths[j], SINGLE_NOISE))
            factor[k] = (gram[j] - factor[:k, j] @ factor[:k]) / pivot
            error -= gains[j]
            lengths, right = lengths - factor[k] ** 2, right - np.outer(factor[k], right[j] / pivot)
        solved = linalg.lu_solve(
            linalg.lu_factor(gram[np.ix_(chosen, chosen)]), features[:, chosen].T @ target
        )
        centres = self.centres[np.array(chosen[size:], dtype=int) - size]
        return replace(self, centres=centres, coefficients=solved.astype(np.float32))

    def _radial(self, t: Array) -> Array:
        """The sum of the RBFs (n, k) at points on the scale."""
        weights, step = self.coefficients[len(self.trend) :], BLOCK // len(self.centres)
        t, centres = t / self.lengths.astype(t.dtype), self.centres.astype(t.dtype)
        sums = np.empty((len(t), weights.shape[1]), t.dtype)
        for k in range(0, len(t), step):
            sums[k : k + step] = matern(squared_distances(t[k : k + step], centres)) @ weights
        return sums
