"""A dependency model that an emulator guides, while every output comes from the model itself."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, spatial, special

from kbsa._problem.importance import Sample, moved_by
from kbsa._target.density import Density
from kbsa._target.numerical import Numerical
from kbsa._target.survey import BATCHES, FEWEST_EFFECTIVE, Survey, mean_with_error
from kbsa._types import Array, Columns

EXTREME, EXTREME_EFFECT = 2.0, 1.5
"""Outputs beyond EXTREME standard deviations are extreme. EXTREME_EFFECT scales their bias."""
NEIGHBOURS = 16
"""The candidates for a replacement run. More match its outputs better, and its inputs worse."""


Run = Callable[[Array, NDArray[np.bool_]], tuple[Array, Array]]
"""The weight on the outputs, and the outputs, at those of the points that are allowed."""


class Check:
    """Fresh runs of the model at a survey's draws, in batches of that `size`.

    `sample` has their true importance weights. `z`, `x` and `y` keep about `kept` nonzero ones.
    """

    def __init__(self, survey: Survey, density: Density, run: Run, size: int, kept: int) -> None:
        self.density, self.run = density, run
        batches, guessed = [], []
        outputs: list[Array] = []
        for _ in range(BATCHES):
            batch = survey.proposal.draw(size, survey.rng)
            guessed.append(batch.times(survey.density.ratio(batch.z)))
            batch = batch.times(density.ratio(batch.z, exact=True))
            w, y = run(density.points(batch.z), batch.logs > -np.inf)
            batches.append(batch.times(w))
            if sum(map(len, outputs)) < kept:
                outputs.append(y[w > 0])
        self.sample, self._guessed = Sample.join(batches), Sample.join(guessed)
        self._means = np.array([batch.mean for batch in batches])
        self.y = np.concatenate(outputs)
        if len(self.y) < FEWEST_EFFECTIVE:
            raise ValueError(
                f"Only {len(self.y)} of {len(self.sample.z):,} fresh runs met the behaviour, too "
                "few for emulate=False. Raise `budget`, or leave `emulate` out."
            )
        self.z = self.sample.hits.z[: len(self.y)]
        self.x = density.points(self.z)
        self._weights = special.softmax(self.sample.hits.logs[: len(self.y)])
        rows = self.y.reshape(len(self.y), -1)
        self._mean = self._weights @ rows
        self._deviation = linalg.norm(((rows - self._mean).T * np.sqrt(self._weights)).ravel()) or 1

    def mean_weight(self, scale: float) -> tuple[float, float]:
        """E[w] times a `scale`, and its standard error."""
        return mean_with_error(self._means, scale)

    def sizes(self, y: Array) -> Array:
        """The outputs' distances from their mean within the behaviour, in standard deviations."""
        return np.linalg.norm((y.reshape(len(y), -1) - self._mean) / self._deviation, axis=1)

    @cached_property
    def _excess(self) -> Array:
        """At each draw, the emulator's weight less the true one, as a share of the whole."""
        true, guessed = np.exp([self.sample.logs, self._guessed.logs] - self.sample.logs.max())
        return (guessed - true) / true.sum()

    @property
    def misplaced(self) -> float:
        """The share of the weight that the emulator misclassifies, plus the share of two draws."""
        return float(np.abs(self._excess).sum() + 2 / len(self.sample.hits.z))

    def error(self, power: float) -> float:
        """A bias bound: small for a blurred border, larger for a lost piece or wrong extremes."""
        added, lost = np.maximum(self._excess, 0), np.maximum(-self._excess, 0)
        piece = max(lost.sum() - 2 * added.sum() - 2 * np.linalg.norm(lost), 0)
        at = np.flatnonzero(self.sample.logs > -np.inf)[: len(self.y)]
        sizes = self.sizes(self.y)
        shares = sizes**power * (sizes > EXTREME) / (self._weights @ sizes**power or 1)
        less, more = sorted([lost[at] @ shares, added[at] @ shares])
        extremes = EXTREME_EFFECT * (more - less / 2)
        return float(moved_by(self.misplaced, piece) + extremes)


class Checked(Numerical):
    """A numerical map that replaces each point of true weight 0 by a nearby run of the `check`."""

    def __init__(
        self, survey: Survey, seed: int, report: Callable[[str], None], check: Check, unseen: float
    ) -> None:
        super().__init__(survey, seed, report)
        self.check, self.unseen = check, unseen

    def margin(self, kernel: str) -> float:
        error = self.check.error(1 if kernel == "l1" else 2) + moved_by(0, self.unseen)
        return error + self._own_margin(explained=2 * self.check.misplaced)

    @property
    def note(self) -> str:  # type: ignore[override]
        return (
            "Every output comes from the model, but an emulator guided the sampling, so the "
            f"indices are approximate. The emulator misclassifies {self.check.misplaced:.2%} of "
            "the target distribution. The intervals include a bias bound of "
            f"{self.margin('l2'):.2g} ({self.margin('l1'):.2g} under l1) for that and for the "
            "numerical dependency model."
        )

    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        return self._checked(group, rest, v, u, self._sampling_level)[0]

    def outputs(
        self,
        model: Callable[[Array], Array],
        group: Columns,
        rest: Columns,
        v: Array,
        u: Array,
        level: int,
    ) -> Array:
        return self._checked(group, rest, v, u, level)[1]

    def _checked(
        self, group: Columns, rest: Columns, v: Array, u: Array, level: int
    ) -> tuple[Array, Array]:
        shape = np.broadcast_shapes(v.shape[:-1], u.shape[:-1])
        z, x = self._draw(group, rest, v, u, level)
        w, y = self.check.run(x, self.check.density.of_inputs(x) > 0)
        lost = self._count(w == 0)
        if lost.any():
            spare = self._spares(z[lost], y[lost])
            x[lost], y[lost] = self.check.x[spare], self.check.y[spare]
        return x.reshape(*shape, -1), y.reshape(*shape, *y.shape[1:])

    def _spares(self, z: Array, y: Array) -> NDArray[np.intp]:
        """Of the check's runs near each rejected point, the one with the nearest outputs.

        A run with extreme outputs counts as near only if the point's outputs are as extreme.
        Otherwise all points just beyond a jump of the model would inflate a small, outlying piece.
        """
        z, count = self._dependent_only(z), min(NEIGHBOURS, len(self.check.z))
        nearest = self.check.y[self._tree.query(z)[1]]
        excess = np.fmin(self._excess(y), self._excess(nearest))
        near = self._tree_with_outputs.query(np.c_[z, excess], count)[1]
        gaps = [np.abs(self.check.y[k] - y).reshape(len(near), -1).sum(axis=1) for k in near.T]
        return near[np.arange(len(near)), np.nan_to_num(gaps, nan=np.inf).argmin(axis=0)]

    def _excess(self, y: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.maximum(self.check.sizes(y) - EXTREME, 0)

    @cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self._dependent_only(self.check.z))

    @cached_property
    def _tree_with_outputs(self) -> spatial.KDTree:
        return spatial.KDTree(np.c_[self._tree.data, self._excess(self.check.y)])
