"""The distribution of one input under its factor of a product weight, by adaptive quadrature."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from kbsa._problem.marginal import Marginal
from kbsa._problem.weight import weight_values
from kbsa._types import Array

CELLS = (2**15, 2**21)
"""Cells of the first grid of normal scores, and of the second if few of them carry weight."""
LIMITS = (8.0, 16.0, 37.0)
"""The grid's limits in normal scores, tried in turn while the target has mass at its ends."""
ACCURACY = 1e-8
"""The largest error in one cell, as a share of the total mass."""


class Tilted:
    """The initial distribution times `factors`, held as a CDF over the initial normal scores."""

    fixed = False

    def __init__(
        self, name: str, initial: "Marginal | Tilted", factors: Sequence[Callable[[Array], Any]]
    ) -> None:
        self.name, self.initial, self.factors = name, initial, factors
        self.scores, density = self._refine(*self._grid())
        masses = _masses(self.scores, density)
        self.mass = float(masses.sum())
        self.below = np.append(0, np.cumsum(masses))
        self.below /= self.below[-1]

    def ppf(self, u: Array) -> Array:
        """The value that has the probability `u` below it."""
        u = np.clip(u, np.finfo(float).tiny, 1)
        cell = np.searchsorted(self.below, u) - 1
        share = (u - self.below[cell]) / (self.below[cell + 1] - self.below[cell])
        z = self.scores[cell] + share * (self.scores[cell + 1] - self.scores[cell])
        x = self.initial.from_score(np.asarray(z))
        # A hole in the domain can be narrower than a cell, whose ends are always inside.
        if (outside := ~self.allows(x)).any():
            x[outside] = self.initial.from_score(self.scores[cell][outside])
        return x

    def allows(self, x: Array) -> NDArray[np.bool_]:
        """Whether no factor is 0 at these values."""
        values, allowed = np.ravel(x), np.ones(np.size(x), dtype=bool)
        for factor in self.factors:
            allowed[allowed] = self._factor(factor, values[allowed]) > 0
        return allowed.reshape(np.shape(x))

    def takes(self, value: Array) -> bool:
        """Whether the distribution can give this one value."""
        return self.initial.takes(value) and bool(self.allows(value))

    def _factor(self, factor: Callable[[Array], Any], x: Array) -> Array:
        return weight_values(factor, x, f"The weight's factor for {self.name!r}", infinite=True)

    def from_score(self, z: Array) -> Array:
        """The value whose normal score is `z`."""
        return self.ppf(special.ndtr(z))

    def cdf(self, x: Array) -> Array:
        """The probability of `x` or less."""
        below, above = self.initial.cdf(x), self.initial.sf(x)
        z = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return np.interp(z, self.scores, self.below)

    def sf(self, x: Array) -> Array:
        """The probability of more than `x`."""
        return 1 - self.cdf(x)

    def _density(self, z: Array) -> Array:
        """The target density of the scores, up to a factor. inf marks what floats cannot hold."""
        with np.errstate(all="ignore"):
            x, density = self.initial.from_score(z), stats.norm.pdf(z)
            density[~np.isfinite(x)] = np.inf
            for factor in self.factors:
                at = np.isfinite(density) & (density > 0)
                density[at] *= self._factor(factor, x[at])
        return density

    def _grid(self) -> tuple[Array, Array]:
        """Scores that span the target distribution, and the density there."""
        for cells in CELLS:
            for limit in LIMITS:
                z = np.linspace(-limit, limit, cells + 1)
                density = self._density(z)
                # Far out, a quantile or a weight may overflow. That is harmless if no mass is near.
                held = np.isfinite(density) | (np.abs(z) < 5)
                z, density = z[held], density[held]
                top = density.max()
                spanned = max(density[0], density[-1]) < 1e-6 * top < np.inf
                if spanned or not held.all():
                    break
            if top > 0 and not spanned:
                raise ValueError(
                    f"The weight's factor for {self.name!r} overflows, or has no finite mean under "
                    "the initial distribution. Scale it down, or make it grow more slowly."
                )
            if np.count_nonzero(density > 1e-6 * top) >= 256:
                break
        if top == 0:
            raise ValueError(
                f"The weight's factor for {self.name!r} is 0 at all {len(z):,} values tried. Check "
                "that it overlaps the input's distribution. To fix the input, give it as a number."
            )
        return z, density

    def _refine(self, z: Array, density: Array) -> tuple[Array, Array]:
        """Halve the cells across which the density changes too much, until there is none."""
        while len(z) < 4 * CELLS[-1]:
            errors = np.diff(z) * np.abs(np.diff(density))
            coarse = errors > ACCURACY * _masses(z, density).sum()
            at = np.flatnonzero(coarse & (np.diff(z) > 1e-13))
            if not at.size:
                break
            middle = (z[at] + z[at + 1]) / 2
            z = np.insert(z, at + 1, middle)
            density = np.insert(density, at + 1, self._density(middle))
        return z, density


def _masses(z: Array, density: Array) -> Array:
    """Trapezoids. A cell at the edge of the domain gets none, so that no draw falls outside."""
    inside = (density[1:] > 0) & (density[:-1] > 0)
    return inside * np.diff(z) * (density[1:] + density[:-1]) / 2
