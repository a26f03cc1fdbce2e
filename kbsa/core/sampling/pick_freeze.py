"""Pick-freeze: the designs for kernels whose moment is a covariance (Sections 3.3.3 and 3.3.4).

A covariance of conditional means needs no inner mean, and so has no bias. A unit has two
independent points A and B, and points such as A_u, which is A with the group u taken from B. For
an output g of mean 0, Saltelli's and Jansen's estimators are

    Var f^fo = E g(B) (g(A_u) - g(A)),        Var f^tot = E (g(A_u) - g(A))^2 / 2.

The covariance of f* is twice that of f^tot.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kbsa.core.kernels import Kernel
from kbsa.core.sampling.designs import BLOCK, Design, Key, Moments, Stage
from kbsa.core.sampling.points import sobol
from kbsa.core.target_laws import Array, Independent

Mask = NDArray[np.bool_]
Product = Callable[[Array, Array], Array]
"""Multiplies two samples (..., t, p, n): a kernel's `covariance`, or `by_unit`."""
Covariances = tuple[Array, Array, Array]
"""The covariances of f^fo and f^tot (streams, groups, t, q), and one of f^c for all groups."""


class RunningMean:
    """The mean of all runs so far. A block's own mean would bias the moments of small blocks."""

    def __init__(self) -> None:
        self._sum, self._count = np.zeros(()), 0

    def centre(self, y: Array) -> Array:
        """Add the runs (streams, t, p, points, units) to the mean, and return them centred."""
        self._sum = self._sum + y.mean(axis=3).sum(axis=(0, 3))
        self._count += len(y) * y.shape[-1]
        return y - (self._sum / self._count)[..., None, None]


class Swaps(Design):
    """A design whose units mix two points A and B."""

    smallest, usual = Stage(0, 2), Stage(0, 32)

    @cached_property
    def members(self) -> Mask:
        """For each group, its inputs: shape (groups, d)."""
        return np.array([np.isin(range(self.inputs), group.columns) for group in self.groups])

    @cached_property
    @abstractmethod
    def masks(self) -> Mask:
        """For each point of a unit, the inputs that come from B."""

    @cached_property
    def mean(self) -> RunningMean:
        return RunningMean()

    def points(self, stage: Stage) -> int:
        return len(self.masks) * stage.count

    def ends(self, stage: Stage, streams: range) -> Array:
        """A and B in the unit cube: shape (streams, 2, n, d)."""
        both = sobol(self.seed, streams, stage.start, stage.count, 2 * self.inputs)
        return both.reshape(len(streams), stage.count, 2, self.inputs).swapaxes(1, 2)

    def run(self, ends: Array) -> Array:
        """The outputs at each mix of the `ends`: shape (streams, t, p, masks, n)."""
        dependency, group = self.response.dependency, self.groups[0]
        v, u = ends[..., group.columns], ends[..., group.rest]
        if isinstance(dependency, Independent):
            x = dependency.transform(group.columns, group.rest, v, u)
            step = max(1, BLOCK // x[:, 0].size)
            batches = (self.masks[k : k + step, None] for k in range(0, len(self.masks), step))
            parts = [self.response.at(np.where(mask, x[:, 1:], x[:, :1])) for mask in batches]
            y = np.concatenate(parts, axis=3)
        else:
            v = np.where(self.masks[:, None, group.columns], v[:, 1:], v[:, :1])
            u = np.where(self.masks[:, None, group.rest], u[:, 1:], u[:, :1])
            y = self.response(group, v, u)
        self.response.watch(y[..., 0, :])
        return y

    def by_point(self, key: Key, y: Array) -> Array:
        """The key's part of the outputs, in the shape (streams, masks, t, p, n)."""
        return np.moveaxis(self.response.part(key, y), 3, 1)


class Shared(Swaps):
    """For independent inputs: A, B and one A_u for each group."""

    @cached_property
    def masks(self) -> Mask:
        nothing = np.zeros(self.inputs, dtype=bool)
        return np.vstack([nothing, ~nothing, self.members])

    def measure(self, stage: Stage, streams: range) -> dict[Key, Moments]:
        return self.moments(self.run(self.ends(stage, streams)))

    def moments(self, y: Array) -> dict[Key, Moments]:
        y = self.mean.centre(y)
        return self.each(
            lambda key: of_covariances(key[0], lambda times: shared(times, self.by_point(key, y)))
        )


def shared(times: Product, g: Array) -> Covariances:
    """The covariances from centred runs at A, B and each A_u."""
    step = g[:, 2:] - g[:, :1]
    first = times(np.broadcast_to(g[:, 1:2], step.shape), step)
    return first, times(step, step) / 2, over_unit(times(g, g))


def over_unit(values: Array) -> Array:
    """A mean over a unit's points. B gets an extra quarter, as all the others resemble A."""
    return 3 / 4 * values.mean(axis=1, keepdims=True) + values[:, 1:2] / 4


class FourPoints(Swaps):
    """For one group of dependent inputs: the four pairings of two V with two U."""

    @cached_property
    def masks(self) -> Mask:
        (group,), nothing = self.members, np.zeros(self.inputs, dtype=bool)
        return np.array([nothing, ~nothing, group, ~group])

    def measure(self, stage: Stage, streams: range) -> dict[Key, Moments]:
        y = self.run(self.ends(stage, streams))
        return self.each(
            lambda key: of_covariances(key[0], lambda times: _four(times, self.by_point(key, y)))
        )


def _four(times: Product, g: Array) -> Covariances:
    a, b, a_u, b_u = np.split(g, 4, axis=1)
    step, again = a_u - a, b - b_u  # The same change of V, at two independent values of U.
    total = (times(step, step) + times(again, again)) / 4
    centred = (times(b - a, b - a) + times(a_u - b_u, a_u - b_u)) / 4
    return times(step, again) / 2, total, centred


def by_unit(left: Array, right: Array) -> Array:
    """Each unit's own term of a covariance, summed over the outputs."""
    return np.einsum("...pn,...pn->...n", left, right)


def of_covariances(kernel: Kernel, covariances: Callable[[Product], Covariances]) -> Moments:
    """Arrange the covariances in rows, both the kernel's and each unit's own terms."""

    def rows(first: Array, total: Array, centred: Array) -> Array:
        kinds = np.stack([first, total, 2 * total], axis=2)
        return np.concatenate([kinds.reshape(len(first), -1, *first.shape[2:]), centred], axis=1)

    return Moments(rows(*covariances(kernel.covariance)), [rows(*covariances(by_unit))])
