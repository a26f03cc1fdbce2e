"""How a table's rows were laid out: as a chain, as a sample of given laws, or on a grid."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import fft, stats

from kbsa._tables.dependence import draws_of
from kbsa._types import Array

Indices = NDArray[np.intp]


def chain_thinned(x: Array, y: Array, least: float = 0.1) -> Indices:
    """All the rows or, if they follow each other as in a Markov chain, some that lie far apart.

    In a chain every input resembles its value one step earlier; with several walkers, a step is
    several rows. A sorted table looks alike, but has a column that only rises or falls. The rows
    kept are an integrated autocorrelation time apart, and hold nearly all that the chain knows.
    A correlation between steps counts from the `least` up.
    """
    rows = np.arange(len(x))
    moves = np.sort(np.unique(draws_of(x), return_index=True)[1])
    many = [j for j, column in enumerate(x.T) if len(np.unique(column)) ** 2 > 4 * len(x)]
    steps = np.diff(np.column_stack([x[:, many], y.reshape(len(y), -1)[:, :64]]), axis=0)
    sorted_by_one = ((steps > 0).any(axis=0) != (steps < 0).any(axis=0)).any()
    if not many or len(moves) < 30 or sorted_by_one:
        return rows
    alike = _autocorrelations(x[moves][:, many])[1 : min(len(moves) // 8, 1024)].min(axis=1)
    if alike.max() < max(4 / np.sqrt(len(moves)), least):
        return rows
    # Sobol' points repeat themselves too. But their stretches are evener than chance, not less so.
    ranks, size = stats.zscore(stats.rankdata(x[moves][:, many], axis=0)), len(moves) // 15
    if size * ranks[: 15 * size].reshape(15, size, -1).mean(axis=1).var(axis=0).mean() < 1.5:
        return rows
    walkers = 1 + int(_autocorrelations(x[:, many])[1 : len(x) // 8].min(axis=1)[:1024].argmax())
    rows = np.argsort(rows % walkers, kind="stable")
    correlations = _autocorrelations(x[rows][:, many])
    until_zero = np.logical_and.accumulate(correlations > 0)
    time = 2 * (correlations * until_zero).sum(axis=0).mean() - 1
    return rows[:: int(np.ceil(time))]


def _autocorrelations(x: Array) -> Array:
    """Those of each column's ranks (lags, d)."""
    ranks = stats.rankdata(x, axis=0) - (len(x) + 1) / 2
    sums = fft.irfft(np.abs(fft.rfft(ranks, 2 * len(x), axis=0)) ** 2, axis=0)[: len(x)]
    return sums / sums[0]


def p_value_of_sample(x: Array, draws: Array) -> float:
    """For the hypothesis that the rows x come from the distribution that many `draws` stand for.

    These are Pearson's tests on each input, in coarse and in fine bins, and on each pair. Designs
    that are more even than chance, such as a Latin hypercube, pass them.
    """
    x = x[np.random.default_rng(0).permutation(len(x))]
    x = x[np.sort(np.unique(draws_of(x), return_index=True)[1])[: len(draws) // 4]]
    both, chances = np.vstack([x, draws]), []

    def bins(count: int) -> list[Indices]:
        edges = np.quantile(draws, np.arange(1, count) / count, axis=0, method="inverted_cdf")
        return [np.searchsorted(e, column) for e, column in zip(edges.T, both.T, strict=True)]

    pairs = [3 * a + b for a, b in combinations(bins(3), 2)]
    for cells in [*bins(4), *bins(int(np.clip(len(x) // 4, 4, 64))), *pairs]:
        found, expected = (
            np.bincount(c, minlength=cells.max() + 1) for c in np.split(cells, [len(x)])
        )
        expected = np.maximum(expected * len(x) / len(draws), 0.5 * (found > 0))
        used = expected > 0
        statistic = np.sum((found - expected)[used] ** 2 / expected[used])
        chances.append(stats.chi2.sf(statistic, max(used.sum() - 1, 1)))
    return float(min(min(chances) * len(chances), 1))  # Bonferroni's correction.


def is_factorial(x: Array, observed: bool) -> bool:
    """Whether rows that hold every combination of the inputs' values can be taken at their word.

    One column alone always holds every combination. That means something only if its values are a
    few levels, each repeated often. And if the distributions are `observed` in the rows, these are
    the whole population only if each point stands equally often.
    """
    counts = np.unique(x, axis=0, return_counts=True)[1]
    if np.count_nonzero(np.ptp(x, axis=0)) < 2 and len(counts) ** 2 > len(x):
        return False
    return not (observed and np.ptp(counts))


def never_varied_together(x: Array, draws: Array) -> tuple[int, int] | None:
    """Two inputs whose product the rows cannot tell from a sum, although the `draws` can."""

    def interacts(a: Array, b: Array) -> bool:
        a, b = ((column - column.mean()) / (column.std() or 1) for column in (a, b))
        terms = np.column_stack([np.ones(len(a)), a, b, a * b])
        return bool(np.linalg.matrix_rank(terms, rtol=1e-9) == 4)

    for i, j in combinations(range(x.shape[1]), 2):
        if not interacts(x[:, i], x[:, j]) and interacts(draws[:, i], draws[:, j]):
            return i, j
    return None


def few_levels(x: Array, draws: Array, most: int) -> dict[int, int]:
    """The inputs that the rows hold at no more than `most` levels, of more that their laws have."""
    counts = {j: len(np.unique(column)) for j, column in enumerate(x.T)}
    return {j: k for j, k in counts.items() if k <= most and k < len(np.unique(draws[:, j]))}
