"""The model's named outputs as the core needs them, jointly and singly, with tail diagnostics."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kbsa._runs.model import Model
from kbsa._types import Array
from kbsa.core import Dependency
from kbsa.core.kernels import Kernel
from kbsa.core.sampling.designs import Key, Response
from kbsa.core.target_laws import Group

ROUNDING = 32
"""Up to this many machine epsilons of an output, or of an index, may be rounding noise."""

TINY = 2.0**-24
"""Below this size, an output may be all that is left of a cancellation."""

TAIL, EXTREME = 512, 48
"""The number of largest deviations that are kept to assess the tail, and the number that Hill's
estimator uses. More would lower its variance, but bias it towards the body of the distribution."""


class Selection:
    """Some `columns` of the standardised outputs, with statistics of their independent runs."""

    def __init__(self, name: str, columns: slice) -> None:
        self.name, self.columns = name, columns
        self.scale = 1.0
        """A further scale that brings these columns to a size of 1."""
        self._largest, self._count = np.empty(0), 0
        self._sum, self._squares = np.zeros(()), np.zeros(())

    def watch(self, y: Array) -> None:
        """Record independent runs (streams, t, p, n)."""
        own = y[:, :, self.columns]
        size = np.abs(own).max(axis=(1, 2)).ravel()
        self._count += len(size)
        self._largest = np.sort(np.concatenate([self._largest, size]))[-TAIL - 1 :]
        own = own / self.scale
        self._sum = self._sum + np.einsum("stpn->tp", own)
        self._squares = self._squares + np.einsum("stpn,stpn->tp", own, own)

    @property
    def deviation(self) -> float:
        """The root of the variance, summed over the columns and averaged over theta."""
        variances = self._squares / self._count - (self._sum / self._count) ** 2
        return self.scale * float(np.sqrt(max(variances.sum(axis=1).mean(), 0)))

    def tail_index(self) -> float:
        """The order from which the outputs' moments look infinite, by Hill's estimator.

        Hill's estimator mistakes a short stretch of any tail for a power law. So the largest eighth
        of the runs must first test as heavier than exponential, by the Gini index of its excess.
        """
        k = min(TAIL, self._count // 8)
        top = self._largest[-k - 1 :]
        extreme = top[-min(k, EXTREME) - 1 :]
        if k < 8 or extreme[0] == 0 or extreme[0] == extreme[-1]:
            return np.inf
        excess = top[1:] - top[0]
        # An exponential tail gives 1/2 here. Fewer than 2.5 standard errors raise false alarms.
        inequality, std_error = excess @ np.linspace(-1, 1, k) / excess.sum(), 1 / np.sqrt(12 * k)
        if inequality < 1 / 2 + 2.5 * std_error:
            return np.inf
        return float(1 / np.log(extreme[1:] / extreme[0]).mean())


class ModelResponse(Response):
    """The model's `chosen` outputs, or all. One that only varies by rounding counts as constant."""

    def __init__(
        self,
        model: Model,
        dependency: Dependency,
        kernels: Sequence[Kernel],
        chosen: Sequence[str] | None,
    ) -> None:
        super().__init__(model, dependency, kernels, len(model.theta or ()) or 1)
        self.counted, self._chosen = model, chosen
        self.level = 0
        """The resolution at which a numerical map is run."""
        self.selections = [Selection("", slice(None))]
        """The parts: all outputs together and, once a run has shown several, each alone."""
        self._flat = np.ones(self.origin.shape, dtype=bool)

    @property
    def names(self) -> Sequence[str]:
        """The names of the analysed outputs."""
        layout = self.counted.layout
        return layout.expand(self._chosen or layout.names)

    @property
    def width(self) -> int:
        return self.counted.width or super().width

    def __call__(self, group: Group, v: Array, u: Array) -> Array:
        y = self.dependency.outputs(self.model, group.columns, group.rest, v, u, self.level)
        return self.arrange(y, np.broadcast_shapes(v.shape[:-1], u.shape[:-1]))

    def departures(self, y: Array) -> Array:
        if self._chosen is not None:
            y = y[..., self.counted.layout.columns(self.names)]
        if not self.calls:
            self._select_each()
            self._flat = np.ones(y.shape[1:], dtype=bool)
        departures = super().departures(y)
        if self._flat.any():
            flat = self._flat.copy()
            self._flat[flat] = self._only_rounding(y[:, flat], self.origin[flat])
            departures[:, self._flat] = 0
            self._scale_new(departures, flat)
        return departures

    def part(self, key: Key, y: Array) -> Array:
        """A user's kernel may count the outputs. It gets all, with 0 for those not measured."""
        kernel, part = key
        if not part:
            return super().part(key, y)
        columns = self.selections[part].columns
        if not kernel.paired:
            return y[:, :, columns] / self.selections[part].scale
        own = np.zeros_like(y)
        own[:, :, columns] = y[:, :, columns]
        return super().part(key, own)

    def watch(self, y: Array) -> None:
        for selection in self.selections:
            selection.watch(y)

    def scales(self) -> Array:
        """For each of the t p numbers, its output's size, so that a fit can serve all alike."""
        scales = np.ones(self.origin.shape)
        for selection in self.selections[: self.deciding]:
            scales[:, selection.columns] = selection.scale
        return scales.ravel()

    def rounding(self, part: int) -> float:
        """How far the rounding of these outputs, and of the sums, may move an index."""
        selection = self.selections[part]
        offset = np.where(self._flat, 0, np.abs(self.origin))[:, selection.columns].max()
        return self.counted.precision * (ROUNDING + offset / self.scale / selection.scale)

    def _select_each(self) -> None:
        layout, start = self.counted.layout, 0
        for (name,) in layout.parts(self._chosen)[1:]:
            self.selections.append(Selection(name, slice(start, start + layout.widths[name])))
            start += layout.widths[name]
        self.parts = len(self.selections)
        # `tol` and the budget also serve an output's own indices if it has a name.
        self.deciding = self.parts if self._chosen is not None or layout.named else 1

    def _scale_new(self, departures: Array, was_flat: NDArray[np.bool_]) -> None:
        """Give a scale to each output that has varied for the first time."""
        sizes = np.abs(departures).max(axis=0)
        common = self.scale if self.varies else sizes.max()
        for selection in self.selections[1:]:
            if was_flat[:, selection.columns].all() and sizes[:, selection.columns].any():
                selection.scale = sizes[:, selection.columns].max() / common

    def _only_rounding(self, y: Array, origin: Array) -> NDArray[np.bool_]:
        """For each column of y, whether it is its `origin` but for rounding noise."""
        spread = np.abs(y - origin).max(axis=0)
        noise = spread <= ROUNDING * self.counted.precision * np.abs(origin)
        # What is left of a cancellation is tiny, and mostly fits in eight binary digits.
        tiny = np.abs(y).max(axis=0) < TINY
        values = y[:, tiny]
        short = (np.frexp(values)[0] * 256 % 1 == 0) & (values != 0)
        noise[tiny] |= 2 * short.sum(axis=0) >= (values != 0).sum(axis=0)
        return noise
