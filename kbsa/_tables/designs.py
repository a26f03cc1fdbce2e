"""How a table's rows were laid out: as independent columns, a chain, a sample or a grid.

To test for dependence, each column is expanded in orthonormal functions of its ranks. If the
columns are independent, the mean of a product of such functions of different columns, times the
root of the number of rows, is about standard normal. Sums of their squares are then chi-squared
(Neyman's smooth tests).
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse, special, stats

from kbsa._types import Array, Columns

FALSE_ALARM = 0.01
"""The most risk of calling independent columns dependent. Half goes to plain correlation."""
ORDERS = (2, 4, 12)
"""A pair is also tested with this many functions of each column: its spread, then finer ones."""
MOST_TESTED = 2**14
"""A correlation that these rows do not show is below about 0.04."""
LARGEST_DRAW = 0.05
"""If shared values link more than this share of the rows, they are rounded, not drawn together."""
LARGEST_TIE = 0.05
"""A copula takes a column as continuous if no value has more than this share of its rows."""
LEAST_EIGENVALUE = 1e-6
"""Below this, a correlation matrix has a column that the others determine."""

MOST_WALKERS = 1024
"""The most chains whose rows take turns in a table."""

Positions = NDArray[np.intp]
Tests = Iterator[tuple[Columns, float, int]]
"""The columns of each test, its statistic and its degrees of freedom."""


def draws_of(x: Array) -> NDArray[np.intp]:
    """A number for each row, which it shares with the rows that were made from the same draw.

    Those share values, as in Saltelli's design, or repeat a point but for a column of few levels.
    """
    n, d = x.shape
    found = [np.unique(column, return_index=True, return_inverse=True) for column in x.T]
    counts = np.array([len(values) for values, _, _ in found])
    firsts = np.ravel([first[at] for _, first, at in found if len(first) * (d + 2) >= n])
    links = sparse.coo_array((np.ones(len(firsts)), (np.arange(len(firsts)) % n, firsts)), (n, n))
    draws = sparse.csgraph.connected_components(links, directed=False)[1]
    if 1 < np.bincount(draws).max() <= LARGEST_DRAW * n:
        return draws
    distinct = len(np.unique(x, axis=0))
    if distinct >= 10 and np.count_nonzero(counts == distinct) > 1:  # Whole points are repeated.
        return np.unique(x, axis=0, return_inverse=True)[1].ravel()
    many = counts**2 > n
    if np.log(counts[many]).sum() < 1.5 * np.log(n):  # Rows may well agree by chance.
        return np.arange(n)
    return np.unique(x[:, many], axis=0, return_inverse=True)[1].ravel()


def waves(column: Array, count: int) -> Array:
    """Up to `count` cosines (n, k) of the column's ranks, of rising frequency."""
    orders = np.arange(1, min(count + 1, len(np.unique(column))))
    ranks = (stats.rankdata(column) - 0.5) / len(column)
    return np.sqrt(2) * np.cos(np.pi * np.outer(ranks, orders))


def _one_of_each_draw(x: Array, most: int) -> Array:
    x = x[np.random.default_rng(0).permutation(len(x))]
    return x[np.sort(np.unique(draws_of(x), return_index=True)[1])[:most]]


def dependent_columns(x: Array) -> list[Columns]:
    """Every dependent pair of the columns of x (n, d). Failing that, any one larger set."""
    x = _one_of_each_draw(x, MOST_TESTED)
    bases = {
        j: _orthonormal(
            np.column_stack([stats.rankdata(column), waves(column, max(ORDERS))[:, 1:]])
        )
        for j, column in enumerate(x.T)
    }
    bases = {j: basis for j, basis in bases.items() if basis.size}
    pairs = _failed(_pairs(bases, [1]), 1 / 2) + _failed(_pairs(bases, ORDERS), 1 / 6)
    if pairs:
        return sorted(set(pairs))
    return (_failed(_one_and_the_rest(bases), 1 / 6) or _failed(_triples(bases), 1 / 6))[:1]


def _failed(family: Tests, share: float) -> list[Columns]:
    """The columns of the tests that fail at this `share` of the risk, the plainest first."""
    if not (tests := list(family)):
        return []
    columns, scores, freedoms = zip(*tests, strict=True)
    chances = stats.chi2.sf(scores, freedoms)
    level = FALSE_ALARM * share / len(tests)
    return [columns[k] for k in np.argsort(chances, kind="stable") if chances[k] < level]


def gaussian_copula(x: Array, dependent: Sequence[bool]) -> Array | None:
    """The correlation matrix of a Gaussian copula of the `dependent` columns, if one fits.

    It is that of the normal scores of the ranks. Under such a copula, the scores are independent
    once they are decorrelated, which is tested. Columns of few values take no part in the copula.
    They pass the test only if they are independent of all others.
    """
    ties = [np.unique(column, return_counts=True)[1].max() for column in x.T]
    joined = np.flatnonzero(np.array(dependent) & (np.array(ties) <= LARGEST_TIE * len(x)))
    if len(joined) < 2:
        return None
    x, correlation = _one_of_each_draw(x, len(x)), np.eye(x.shape[1])
    scores = special.ndtri(stats.rankdata(x[:, joined], axis=0) / (len(x) + 1))
    correlation[np.ix_(joined, joined)] = block = np.corrcoef(scores.T)
    if np.linalg.eigvalsh(block)[0] < LEAST_EIGENVALUE:
        return None
    x[:, joined] = np.linalg.solve(np.linalg.cholesky(block), scores.T).T
    return None if dependent_columns(x) else correlation


def _pairs(bases: dict[int, Array], orders: Sequence[int]) -> Tests:
    for (i, a), (j, b) in combinations(bases.items(), 2):
        squares = _squares(a, b)
        for k in orders:
            yield (i, j), squares[:k, :k].sum(), squares[:k, :k].size


def _one_and_the_rest(bases: dict[int, Array]) -> Tests:
    """A limit on a sum or a radius makes many columns dependent, and each pair only weakly."""
    for k in 0, 1:
        own = {j: basis[:, k] for j, basis in bases.items() if basis.shape[1] > k}
        if (d := len(own)) > 2:
            inflations = np.linalg.inv(
                np.corrcoef(list(own.values())) + 1e-9 * np.eye(d)
            ).diagonal()
            for a, inflation in zip(own.values(), inflations, strict=True):
                # Bartlett's -n log(1 - R^2) of one column on the others, less if its level is rare.
                tails = np.sqrt(max(np.mean(a**4) / 3, 1))
                yield tuple(own), (len(a) - d / 2 - 1) * np.log(inflation) / tails, d - 1


def _triples(bases: dict[int, Array]) -> Tests:
    """Columns can be independent in pairs, and yet any two of them decide a third."""
    for (i, a), (j, b) in combinations(bases.items(), 2):
        products = (a[:, :2, None] * b[:, None, :2]).reshape(len(a), -1)
        for k in (k for k in bases if k > j):
            squares = _squares(products, bases[k][:, :2])
            yield (i, j, k), squares.sum(), squares.size


def _squares(a: Array, b: Array) -> Array:
    """The squared sums of products over their variance, which two rare levels in one row raise."""
    return np.square(a.T @ b) / np.maximum(np.square(a).T @ np.square(b), len(a))


def _orthonormal(functions: Array) -> Array:
    """Gram-Schmidt after the constant, to a mean square of 1. Redundant functions are dropped."""
    q, r = np.linalg.qr(np.column_stack([np.ones(len(functions)), functions]))
    return np.asfortranarray(q[:, np.abs(r.diagonal()) > 1e-6][:, 1:] * np.sqrt(len(q)))


def detectable_correlation(rows: int) -> float:
    """The test finds most correlations of five standard errors."""
    return min(5 / min(rows, MOST_TESTED) ** 0.5, 1)


def stretches_of(x: Array, y: Array, least: float) -> Positions | None:
    """A number for each row's stretch of neighbours, if neighbouring rows are correlated.

    In a Markov chain or a Morris trajectory, every input resembles its value one step earlier.
    With several walkers, a step is several rows. A stretch is one integrated autocorrelation time
    long, so their number is the effective sample size. A correlation counts from `least` up.
    """
    n, moves = len(x), np.sort(np.unique(draws_of(x), return_index=True)[1])
    levels = np.array([len(np.unique(column)) for column in x.T])
    many, varying = levels**2 > 4 * n, levels > 1
    if len(moves) < 30 or not varying.any() or _cycles(x[moves][:, varying & ~many]):
        return None
    x = x[:, many if 2 * many.sum() >= varying.sum() else varying]
    steps = np.diff(np.column_stack([x, y.reshape(n, -1)[:, :64]]), axis=0)
    if ((steps > 0).any(axis=0) != (steps < 0).any(axis=0)).any():  # The table is sorted.
        return None
    alike = _autocorrelations(x[moves])[1 : min(len(moves) // 8, MOST_WALKERS)].min(axis=1)
    if alike.max() < max(4 / np.sqrt(len(moves)), least):
        return None
    # Sobol' points repeat themselves too. But their batch means vary less than chance, not more.
    ranks, size = stats.zscore(stats.rankdata(x[moves], axis=0)), len(moves) // 15
    if size * ranks[: 15 * size].reshape(15, size, -1).mean(axis=1).var(axis=0).mean() < 1.5:
        return None
    walkers = 1 + int(_autocorrelations(x)[1 : min(n // 8, MOST_WALKERS)].min(axis=1).argmax())
    order = np.argsort(np.arange(n) % walkers, kind="stable")
    correlations = _autocorrelations(x[order])
    until_zero = np.logical_and.accumulate(correlations > 0)
    time = 2 * (correlations * until_zero).sum(axis=0).mean() - 1
    return np.argsort(order) // int(np.ceil(time))


def _cycles(x: Array) -> bool:
    """Whether some column goes through its levels again and again, as in a parameter sweep.

    Its autocorrelation then falls below 0, and comes most of the way back.
    """
    correlations = _autocorrelations(x)[: len(x) // 3]
    return bool((correlations[np.logical_or.accumulate(correlations < 0)] > 0.6).any())


def _autocorrelations(x: Array) -> Array:
    """Those of each column's ranks (lags, d)."""
    ranks = stats.rankdata(x, axis=0) - (len(x) + 1) / 2
    sums = fft.irfft(np.abs(fft.rfft(ranks, 2 * len(x), axis=0)) ** 2, axis=0)[: len(x)]
    return sums / np.maximum(sums[0], 1e-300)


def p_value_of_sample(x: Array, draws: Array) -> float:
    """For the hypothesis that the rows x come from the distribution that many `draws` stand for.

    These are Pearson's tests on each input, in coarse and in fine bins, and on each pair. Designs
    that are more even than chance, such as a Latin hypercube, pass them.
    """
    x = _one_of_each_draw(x, len(draws) // 4)
    both, chances = np.vstack([x, draws]), []

    def bins(count: int) -> list[Positions]:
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
    """Whether rows that hold every combination of the inputs' values are the whole population.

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
    """The inputs that have at `most` that many levels in the rows, and more in the `draws`."""
    counts = {j: len(np.unique(column)) for j, column in enumerate(x.T)}
    return {j: k for j, k in counts.items() if k <= most and k < len(np.unique(draws[:, j]))}
