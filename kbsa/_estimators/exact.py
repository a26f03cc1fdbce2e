"""Definition 2 as finite sums, for a table that holds every point of discrete distributions."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from kbsa._estimators.arrays import IndexArrays, unknown
from kbsa._estimators.measure import SampledRuns
from kbsa._estimators.onestep import feature
from kbsa._problem.layout import Layout
from kbsa._problem.settings import Inputs, Settings
from kbsa._types import Array
from kbsa.core.kernels import Kernel, Lp, Quadratic
from kbsa.core.target_laws import Group


def takes(kernels: Sequence[Kernel]) -> bool:
    """Whether all are built in. A user's kernel would need a sum over all pairs of points."""
    return all(isinstance(kernel, Lp | Quadratic) for kernel in kernels)


def masses_if_complete(x: Array, inputs: Inputs) -> Array | None:
    """The probability of each of the distinct points x, if these sum to 1."""
    if not all(one.discrete for one in inputs.marginals):
        return None
    pairs = zip(inputs.marginals, x.T, strict=True)
    mass = np.prod([one.cdf(v) - one.cdf(np.nextafter(v, -np.inf)) for one, v in pairs], axis=0)
    return mass if abs(mass.sum() - 1) < 1e-9 else None


def stays_independent(points: SampledRuns, groups: Iterable[Group]) -> bool:
    """Whether each group is independent of the other inputs under the target distribution."""
    x, _, mass = _within(points)
    return all(_Crossed(x, mass, group).independent for group in groups)


def estimate(
    points: SampledRuns, layout: Layout, settings: Settings, *, independent: bool = False
) -> IndexArrays:
    """Every index, with an interval of no width.

    The total of a group that depends on the other inputs is NaN: it needs a dependency model.
    Its `independent` total needs none, and is given in that place if it is asked for.
    """
    x, y, mass = _within(points)
    y = layout.analysed(y - y[0], settings.outputs)
    y -= np.tensordot(mass, y, 1)
    y /= np.abs(y).max()
    masks = layout.masks(settings.outputs)
    value = unknown(len(masks), settings)[0]
    for g, group in enumerate(settings.groups.values()):
        crossed = _Crossed(x, mass, group)
        for part, k in np.ndindex(len(masks), len(settings.kernels)):
            kernel, centred = settings.kernels[k], y[..., masks[part]]
            norms = np.array(
                [*crossed.norms(kernel, centred, independent), _norm(kernel, centred, mass)]
            )
            norms = np.column_stack([np.sqrt(norms**2 @ settings.theta_weights), norms])
            with np.errstate(invalid="ignore"):  # A constant output has no index.
                value[part, g, k] = (norms[:-1] / norms[-1])[:, : settings.points]
    return IndexArrays(value, 0 * value, value, value)


def _within(points: SampledRuns) -> tuple[Array, Array, Array]:
    """The points of the target distribution, their outputs and their probabilities."""
    mass = points.mass * points.runs.w
    return points.runs.x[mass > 0], points.runs.y[mass > 0], mass[mass > 0] / mass.sum()


class _Crossed:
    """The points as a two-way table: a row for each value of a group, a column for the rest's."""

    def __init__(self, x: Array, mass: Array, group: Group) -> None:
        self.mass = mass
        self.row, self.column = (
            np.unique(x[:, columns], axis=0, return_inverse=True)[1].ravel() for columns in group
        )
        self.of_row = np.bincount(self.row, mass).astype(float)
        self.of_column = np.bincount(self.column, mass).astype(float)
        product = self.of_row[self.row] * self.of_column[self.column]
        self.independent = np.allclose(mass, product, rtol=1e-9, atol=0)

    def norms(self, kernel: Kernel, y: Array, independent: bool) -> list[Array]:
        """The norms (t,) of the first-order, total and starred functionals of y (n, t, p)."""
        first = _norm(kernel, means_by(self.row, y, self.mass), self.of_row)
        total = _norm(kernel, y - means_by(self.column, y, self.mass)[self.column], self.mass)
        if not self.independent:
            return [first, total if independent else np.nan * first, np.nan * first]
        return [first, total, 2 * total if kernel.bilinear else self._starred(kernel.power, y)]

    def _starred(self, power: float, y: Array) -> Array:
        """E |g(V, U) - g(V', U)|^power, without holding all pairs of rows at once."""
        table = np.empty((len(self.of_row), len(self.of_column), *y.shape[1:]))
        table[self.row, self.column] = y
        if power == 1:  # E |A - A'| is the integral of 2 F (1 - F), which takes one sort.
            below = self.of_row[np.argsort(table, axis=0)].cumsum(axis=0)[:-1]
            means = (2 * below * (1 - below) * np.diff(np.sort(table, axis=0), axis=0)).sum(axis=0)
        else:
            means = sum(
                mass * np.tensordot(self.of_row, np.abs(table - row) ** power, 1)
                for mass, row in zip(self.of_row, table, strict=True)
            )
        return np.tensordot(self.of_column, means, 1).sum(axis=-1)


def means_by(labels: NDArray[np.intp], y: Array, mass: Array) -> Array:
    """The weighted mean of y (n, t, p) for each of the labels 0, 1, 2, ..."""
    sums = np.zeros((labels.max() + 1, *y.shape[1:]))
    np.add.at(sums, labels, mass[:, None, None] * y)
    return sums / np.bincount(labels, mass)[:, None, None]


def _norm(kernel: Kernel, values: Array, mass: Array) -> Array:
    return mass @ feature(kernel, values, mass)(values)
