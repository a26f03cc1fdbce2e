"""The weight w_e of Proposition 1, over the inputs' normal scores.

Numerical maps evaluate it millions of times, so each input's quantiles are tabulated once, on a
lattice of scores. A point is then a list of lattice cells, one for each input.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kbsa._problem.importance import MAX_SCORE
from kbsa._problem.marginal import Marginal
from kbsa._problem.weight import Factors, input_weight, weight_values
from kbsa._target.tilted import Tilted
from kbsa._types import Array
from kbsa.copulas import Gaussian

STEP = 2.0**-12
"""A finer lattice rounds the scores less, but its tables leave the processor's cache."""
LATTICE = np.arange(-MAX_SCORE + STEP / 2, MAX_SCORE, STEP)

Single = NDArray[np.float32]
Cells = Sequence[NDArray[np.int32]]
"""For each input, positions on the lattice. They broadcast against each other."""


class TooThin(ValueError):
    """No numerical dependency model can follow the behaviour's domain."""


def too_thin(sign: str) -> TooThin:
    return TooThin(
        f"The behaviour's domain is too thin or scattered for a numerical dependency model: "
        f"{sign}. Widen it, analyse its pieces one by one, narrow the input distributions to it, "
        "or give `dependency=`."
    )


def cells_of(z: NDArray[np.floating]) -> NDArray[np.int32]:
    """The lattice cells that hold the scores `z`."""
    cells = z * (1 / STEP) + MAX_SCORE / STEP
    return cells.clip(0, len(LATTICE) - 1, out=cells).astype(np.int32)


def scores_of(dist: Marginal | Tilted, x: Array) -> Array:
    """The normal scores of the values `x`; for a discrete input, the middle of each step."""
    left = np.nextafter(x, -np.inf)
    below, above = (dist.cdf(left) + dist.cdf(x)) / 2, (dist.sf(left) + dist.sf(x)) / 2
    z = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return z.clip(-MAX_SCORE, MAX_SCORE)


def look_up(tables: Sequence[Array], cells: Cells) -> Array:
    """Each input's table at its cells, as rows (n, d) whose columns are contiguous."""
    shape = np.broadcast_shapes(*(cell.shape for cell in cells))
    columns = np.empty((len(tables), *shape), dtype=tables[0].dtype)
    for column, table, cell in zip(columns, tables, cells, strict=True):
        if cell.shape == shape:
            table.take(cell, out=column, mode="wrap")
        else:
            column[...] = table.take(cell)
    return columns.reshape(len(tables), -1).T


def _feature(table: Array) -> Single:
    """Models are smooth in a bounded or discrete input itself, and in the score of any other."""
    low, high = table[cells_of(np.array([-2.0, 2.0]))]
    if np.ptp(table) > 2 * (high - low) and len(np.unique(table)) > len(table) / 8:
        return LATTICE.astype("f4")
    return (4 * (table - low) / (high - low or np.ptp(table) or 1) - 2).astype("f4")


def features_at(tables: Sequence[Single], cells: Cells) -> Single:
    """The regressors at the points: each input's feature and its square, as (2 d, n).

    The squares let a small network follow a round domain, such as a ball.
    """
    shape = np.broadcast_shapes(*(cell.shape for cell in cells))
    rows = np.empty((2, len(tables), *shape), dtype="f4")
    for row, table, cell in zip(rows[0], tables, cells, strict=True):
        row[...] = table.take(cell)
    np.square(rows[0], out=rows[1])
    return rows.reshape(2 * len(tables), -1)


class Density:
    """The target density over that of independent `marginals`, before a weight on the outputs."""

    def __init__(
        self,
        names: Sequence[str],
        marginals: Sequence[Marginal | Tilted],
        copula: Any,
        weight: Factors,
    ) -> None:
        self.names, self.marginals, self.copula = names, marginals, copula
        self.weight = weight
        self.tables = [dist.from_score(LATTICE) for dist in marginals]
        self.features = [_feature(table) for table in self.tables]
        self._latent = None if copula is None else latent(copula, LATTICE)

    def points(self, z: Array) -> Array:
        """The inputs at the scores `z` (n, d), free of the lattice's rounding."""
        pairs = zip(self.marginals, np.clip(z, -MAX_SCORE, MAX_SCORE).T, strict=True)
        return np.column_stack([dist.from_score(scores) for dist, scores in pairs])

    def scores(self, x: Array) -> tuple[Array, Array]:
        """The least and the greatest scores that lead to the points (n, d)."""
        pairs = list(zip(self.tables, x.T, strict=True))
        edges = np.r_[LATTICE - STEP / 2, MAX_SCORE]
        low, high = ([t.searchsorted(v, side) for t, v in pairs] for side in ("left", "right"))
        return edges[np.transpose(low)], edges[np.transpose(high)]

    def ratio(self, z: Array, exact: bool = False) -> Array:
        """The copula's density times the weights on the inputs, at the scores (n, d).

        Unless `exact`, the points are rounded to the lattice, which is much quicker.
        """
        cells = list(cells_of(z.T))
        x = self.points(z) if exact else look_up(self.tables, cells)
        return self.of_inputs(x) * self.of_copula(cells)

    def steered(self, guide: Callable[[Array], Array]) -> "Density":
        """A copy with the weight on the outputs replaced by `guide`, a weight on the inputs."""
        steered = copy.copy(self)
        steered.weight = Factors(on_inputs=(*self.weight.on_inputs, guide))
        return steered

    def of_copula(self, cells: Cells) -> Array | float:
        """The density of the copula."""
        if self._latent is None:
            return 1.0
        return copula_density(self.copula, look_up([self._latent] * len(cells), cells))

    def of_inputs(self, x: Array) -> Array:
        """The weights on the inputs."""
        return input_weight(self.weight, x)


def latent(copula: Any, z: Array) -> Array:
    """The latent variables or uniforms that `copula_density` takes, from the scores `z`."""
    return copula.latent(z) if isinstance(copula, Gaussian) else special.ndtr(z)


def copula_density(copula: Any, rows: Array) -> Array:
    if isinstance(copula, Gaussian):
        return copula.density(rows)
    return weight_values(copula.pdf, rows, "The copula's density")
