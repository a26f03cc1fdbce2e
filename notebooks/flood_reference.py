"""The flood's l2 indices without kbsa, for a dyke of 2 to 4 m and Ks truncated at `cut`.

First-order indices within a flood
    Even the worst site floods only if Q / Ks exceeds some ratio. So we draw pairs above that ratio,
    add the other inputs, and keep the floods. They are exact draws of the target distribution.

Totals within a flood
    A total needs a dependency model, and this problem lets us write one. Take Q as the input under
    study. Given all inputs but Ks, a flood is a bound on Ks, whose probability is known. Its mean
    over the inputs still to come gives each bounded input's conditional distribution, on a few
    cells. Ks comes last, truncated at the bound. For the total of Ks, Q and Ks change places.

Totals for whether it floods
    The total of a binary output is E[p (1 - p)] divided by its variance, where p is the probability
    of a flood given all other inputs.
"""

import numpy as np
import sweeps
from flood_model import distributions, overflow
from scipy import special, stats

NAMES = list(distributions(2, 0))
PAIR, BOUNDED = NAMES[:2], NAMES[2:]
ORDER = BOUNDED + PAIR
"""The order in which the totals draw the inputs, after the one under study."""
UNTRUNCATED = [stats.gumbel_r(1013, 558), stats.norm(30, 7.5)]
QUANTILES = [one.ppf for one in list(distributions(2, 0).values())[2:]]
CELLS = [24, 8]
"""The number of cells of a conditional distribution, for the totals of Q and of Ks. The truncation
gives those for Q a sharp edge. At a truncation point of 20, Q's total is too high by 0.015 with 8
cells, and by 0.002 with 24."""


def floods(cut, rng, n=2 * 10**6):
    """The floods among n draws above the ratio, and the probability of a flood."""
    gumbel = UNTRUNCATED[0]
    ratio = (55 + 2 - 51) ** (5 / 3) * 295 * np.sqrt((54 - 51) / 5010)
    edges = np.linspace(cut, 70, 20_001)
    mass = np.diff(distributions(2, cut)["Ks"].cdf(edges)) * gumbel.sf(
        ratio * (edges[:-1] + edges[1:]) / 2
    )
    ks = np.interp(rng.random(n), np.append(0, mass.cumsum()) / mass.sum(), edges)
    q = gumbel.isf(rng.random(n) * gumbel.sf(ratio * ks))
    others = (one.rvs(n, random_state=rng) for one in list(distributions(2, cut).values())[2:])
    x = np.column_stack([q, ks, *others])
    kept = overflow(x) > 0
    return x[kept], mass.sum() / gumbel.sf(0) * kept.mean()


def first_order(x):
    """The first-order indices of all inputs, from the draws of `floods`."""
    return sweeps.variance_shares(x, overflow(x), NAMES)


def totals(cut, rng, repeats=6):
    """The totals of Q and Ks within a flood."""
    return sweeps.intervals([[_total(j, cut, rng) for j in (0, 1)] for _ in range(repeats)], PAIR)


def totals_of_whether(cut, rng):
    """The totals of Q and Ks for whether it floods."""
    return sweeps.intervals([[_whether(j, cut, rng) for j in (0, 1)] for _ in range(8)], PAIR)


def _probability(x, j, cut):
    """The untruncated probability that input j (0 is Q, 1 is Ks) floods, given the others x."""
    q, ks, zv, zm, hd, zb, length, width = x
    ratio = (zb + hd - zv) ** (5 / 3) * width * np.sqrt((zm - zv) / length)
    if j == 0:
        return -np.expm1(-np.exp((1013 - ratio * ks) / 558))
    return np.maximum(special.ndtr((q / ratio - 30) / 7.5) - UNTRUNCATED[1].cdf(cut), 1e-30)


def _quantile(x, j, cut, u):
    """The quantile u of input j, given the other inputs x and a flood."""
    if j == 0:
        return UNTRUNCATED[0].isf((1 - u) * _probability(x, j, cut))
    return UNTRUNCATED[1].ppf(UNTRUNCATED[1].cdf(cut) + u * _probability(x, j, cut))


def _bounded(u):
    """The bounded inputs, from uniforms (n, 6)."""
    return [quantile(column) for quantile, column in zip(QUANTILES, u.T, strict=True)]


def _dependency_model(j, values, u, cut, rng):
    """Target inputs (values, draws, 8), for the values of input j and the uniforms (draws, 7)."""
    # The axes are: value, draw, cell, and a sample of the inputs still to come.
    x = 2 * [values[:, None, None, None]] + _bounded(stats.qmc.Sobol(6, rng=rng).random(16))
    for k, quantile in enumerate(QUANTILES):
        x[2 + k] = quantile((np.arange(CELLS[j])[:, None] + 0.5) / CELLS[j])
        mass = _probability(x, 1 - j, cut).mean(axis=-1, keepdims=True)
        mass /= mass.sum(axis=2, keepdims=True)
        filled = (u[:, k, None, None] - (mass.cumsum(axis=2) - mass)) / mass
        x[2 + k] = quantile(filled.clip(0, 1).mean(axis=2, keepdims=True))
    x[1 - j] = _quantile(x, 1 - j, cut, u[:, 6, None, None])
    return np.stack(np.broadcast_arrays(*x), axis=-1)[:, :, 0, 0]


def _total(j, cut, rng):
    """Input j runs over an even grid, shifted at random, weighted by its target density."""
    low, high = [(500, 11_000), (cut, cut + 25)][j]
    values = low + (high - low) * (np.arange(32) + rng.random()) / 32
    x = 2 * [values[:, None]] + _bounded(stats.qmc.Sobol(6, rng=rng).random(512))
    mass = UNTRUNCATED[j].pdf(values) * _probability(x, 1 - j, cut).mean(axis=1)
    mass /= mass.sum()
    g = overflow(_dependency_model(j, values, stats.qmc.Sobol(7, rng=rng).random(128), cut, rng))
    g = np.maximum(g, 0)  # At the domain's very edge, a coarse cell can miss it.
    return (mass @ (g - mass @ g) ** 2).mean() / (mass @ (g - (mass @ g).mean()) ** 2).mean()


def _whether(j, cut, rng):
    u = stats.qmc.Sobol(7, rng=rng).random(2**15)
    kept = [UNTRUNCATED[0].sf(0), UNTRUNCATED[1].sf(cut)]
    x = 2 * [UNTRUNCATED[1 - j].isf(u[:, 6] * kept[1 - j])] + _bounded(u[:, :6])
    p = np.minimum(_probability(x, j, cut) / kept[j], 1)
    return np.mean(p * (1 - p)) / (p.mean() * (1 - p.mean()))
