"""Base classes of the sampling designs: the response, the stages, and the estimated moments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from kbsa.core.kernels import Kernel, UserKernel
from kbsa.core.sensitivity_indices import KINDS
from kbsa.core.target_laws import Array, Dependency, Group

BLOCK = 2**20
"""The approximate number of values that are held in memory at once."""


Key = tuple[Kernel, int]
"""A kernel, and the part of the outputs that it measures. Part 0 is all of them together."""


class ConstantOutput(ValueError):
    """The output does not vary, so assumption A2 fails."""


class Response:
    """The standardised output g(V, U) = f(T_u(V, U)), in the shape (streams, t, p, ...).

    Shifting and scaling change no index, and keep extreme offsets and units out of the sums.
    """

    parts = deciding = 1
    """How many parts of the outputs get indices, and how many of these `tol` must hold for."""

    def __init__(
        self,
        model: Callable[[Array], Array],
        dependency: Dependency,
        kernels: Sequence[Kernel],
        t: int = 1,
    ) -> None:
        self.model, self.dependency, self.kernels = model, dependency, kernels
        self.origin: Array = np.zeros((t, 1))
        self.scale = 1.0
        self.calls, self.varies = 0, False

    @property
    def width(self) -> int:
        """The number of output values in one run, as far as it is known."""
        return self.origin.size

    def __call__(self, group: Group, v: Array, u: Array) -> Array:
        return self.at(self.dependency.transform(group.columns, group.rest, v, u))

    def at(self, x: Array) -> Array:
        """The outputs at the target inputs `x` (streams, ..., d)."""
        return self.arrange(self.model(x.reshape(-1, x.shape[-1])), x.shape[:-1])

    def arrange(self, y: Array, leading: tuple[int, ...]) -> Array:
        """Standardise the outputs of points whose leading axes were (streams, ...)."""
        y = self.departures(y.reshape(int(np.prod(leading)), len(self.origin), -1))
        self.calls += len(y)
        if not self.varies and y.any():
            self.varies = True
            self.scale = float(2.0 ** (np.frexp(np.abs(y).max())[1] - 1))  # Divides exactly.
            for kernel in self.kernels:
                if isinstance(kernel, UserKernel):
                    kernel.check(_spread_out(y))
        by_stream = np.moveaxis(y.reshape(leading[0], -1, *y.shape[1:]), 1, -1)
        table = np.divide(by_stream, self.scale, order="C")
        return table.reshape(*table.shape[:3], *leading[1:])

    def departures(self, y: Array) -> Array:
        """The outputs (n, t, p) minus the origin, which is the median of the first runs."""
        if not self.calls:
            self.origin = np.median(y, axis=0)
        return y - self.origin

    def part(self, key: Key, y: Array) -> Array:
        """The part of `y` that `key` measures. A user's kernel gets it in its original scale."""
        return y * self.scale if key[0].paired else y

    def watch(self, y: Array) -> None:
        """A hook that designs call with mutually independent outputs (streams, t, p, n)."""


def _spread_out(y: Array, n: int = 32) -> Array:
    """n centred outputs (n, p) from the smallest to the largest, where theta has the largest."""
    sample = y[:, np.abs(y).max(axis=(0, 2)).argmax()]
    ranked = sample[np.abs(sample).max(axis=1).argsort()]
    chosen = ranked[np.linspace(0, len(ranked) - 1, n).astype(int)]
    return chosen - chosen.mean(axis=0)


@dataclass(frozen=True)
class Stage:
    """`count` consecutive units in each replicate. A unit is the smallest piece of a design."""

    start: int
    count: int
    shape: tuple[int, int] = (1, 1)
    """For a table: the number of values of V and of U in each of its halves."""

    @property
    def size(self) -> int:
        return self.count * self.shape[0] * self.shape[1]


@dataclass(frozen=True)
class Moments:
    """A design's estimates of one kernel's moments.

    Each array has a row for each group's kinds of index, and a last row for the centred output.
    """

    mean: Array
    """The kernel's moments: shape (replicates, rows, t, q)."""
    draws: list[Array]
    """For each type of independent draw, |f|^power of each: shape (replicates, rows, t, n)."""
    biases: dict[str, Array] = field(default_factory=dict)
    """A bound on the upward bias of `mean`, for each source of bias."""


class Design(ABC):
    """The points at which g is run for some groups. Each stream is an independent copy of them."""

    kinds: tuple[str, ...] = KINDS
    smallest: Stage
    usual: Stage
    """The first stage, unless the calls only allow one nearer to `smallest`."""

    def __init__(
        self,
        response: Response,
        groups: Sequence[Group],
        kernels: Sequence[Kernel],
        seed: list[int],
    ) -> None:
        self.response, self.groups, self.kernels, self.seed = response, groups, kernels, seed
        self.inputs = len(groups[0].columns) + len(groups[0].rest)
        self.copies = 2 if kernels[0].paired else 1
        """The number of streams in one replicate."""

    @abstractmethod
    def points(self, stage: Stage) -> int:
        """The number of evaluations of g that a stage needs in one stream."""

    @abstractmethod
    def measure(self, stage: Stage, streams: range) -> dict[Key, Moments]:
        """Run the stage in these streams."""

    def next_stage(self, last: Stage, size: int, biases: Collection[str]) -> Stage:
        """A further stage of that size, shaped to reduce the `biases`."""
        return Stage(last.start + last.count, size)

    @property
    def breadth(self) -> int:
        """One point's memory cost in a block. Outputs are copied more often than inputs."""
        return max(4, self.inputs // 4, self.response.width)

    def each(self, moments: Callable[[Key], Moments]) -> dict[Key, Moments]:
        """The moments of each kernel on each part of the outputs, if they fit in memory."""
        (t, p), rows = self.response.origin.shape, len(self.groups) * len(self.kinds) + 1
        for kernel in self.kernels:
            if (numbers := rows * t * kernel.features(p)) > 2 * BLOCK:
                raise ValueError(
                    f"The kernel {kernel.name!r} would hold {numbers:,} numbers a replicate for "
                    f"{len(self.groups)} groups and {t * p:,} outputs; the limit is {2 * BLOCK:,}. "
                    "Give `theta` if the outputs are a curve, or take fewer groups or outputs. "
                    'The kernel "quadratic" grows with the square of the outputs, "l2" does not.'
                )
        keys = [(kernel, part) for part in range(self.response.parts) for kernel in self.kernels]
        return {key: moments(key) for key in keys}


def sizes(sample: Array, power: float) -> Array:
    """|f|^power for each value of a sample (streams, t, p, ...), summed over the p outputs."""
    size = np.abs(sample)
    if power != 1:
        size **= power
    return size.sum(axis=2)
