"""HYMOD's l2 indices from far more runs than the table has, and without kbsa.

A weight is a function of the Nash-Sutcliffe efficiency. For the first-order indices we weight fresh
runs, and fit a polynomial along each parameter.

A total needs a dependency model, which we take from the weight on a grid of 20^5 cells. That needs
few runs, since the flow is alpha times a quick flow that ignores Ks, plus 1 - alpha times a slow
one that ignores Kq. Each parameter is drawn from its conditional distribution, given the cells of
those before it, and the model is run there.
"""

from functools import cache

import hymod
import numpy as np
import pandas as pd
import sweeps
from scipy import stats

NAMES = list(hymod.INPUTS)
CELLS = 20
REPEATS = 8


def samples(rng):
    """Independent tables of runs, for `first_order`."""
    return [hymod.table(stats.qmc.Sobol(5, rng=rng).random(2**12)) for _ in range(REPEATS)]


def first_order(samples, weight, output):
    """The first-order indices of one output, with their confidence intervals."""
    others = [pd.concat(samples[:k] + samples[k + 1 :]) for k in range(len(samples))]
    shares = [_shares(*pair, weight, output) for pair in zip(samples, others, strict=True)]
    return sweeps.intervals(shares, NAMES)


def totals(weight, outputs, rng):
    """Half the mean squared change of each output when one parameter is redrawn, as a share."""
    u = np.vstack([stats.qmc.Sobol(6, rng=rng).random(2**8) for _ in range(REPEATS)])
    pairs, mass = np.vstack([u[:, :5], u[:, [5, 1, 2, 3, 4]]]), weight(_grid())
    runs = hymod.table(np.vstack([_dependency_model(mass, j, pairs) for j in range(5)]))
    found = {}
    for output in outputs:
        y = runs[output].to_numpy().reshape(5, 2, REPEATS, -1)  # parameter, pair, repeat, draw
        shares = np.mean((y[:, 0] - y[:, 1]) ** 2, axis=-1) / (2 * y.var(axis=(1, 3)))
        found[output] = sweeps.intervals(shares.T, NAMES)
    return found


def _shares(runs, others, weight, output):
    """The share of the runs' weighted variance that a polynomial in each parameter's root predicts.

    The polynomials are fitted to the `others`. A fit to the runs themselves would overfit, and in a
    Sobol' sample the usual correction by the degrees of freedom is much too large.
    """
    w, fitted = (np.asarray(weight(one.nse), dtype=float) for one in (runs, others))
    others, fitted, y = others[fitted > 0], fitted[fitted > 0], runs[output]
    left = []
    for name in NAMES:
        fit = np.polynomial.Legendre.fit(others[name] ** 0.5, others[output], 6, w=fitted**0.5)
        left.append(w @ (y - fit(runs[name] ** 0.5)) ** 2)
    return 1 - np.array(left) / (w @ (y - np.average(y, weights=w)) ** 2)


@cache
def _grid():
    """The efficiency at the centre of each cell."""
    cmax, *others = hymod.parameters(np.tile((np.arange(CELLS)[:, None] + 0.5) / CELLS, 5)).T
    return np.array([_efficiencies(one, *others) for one in cmax])


def _efficiencies(cmax, bexp, alpha, ks, kq):
    """The efficiency on the grid of (bexp, alpha, Ks, Kq), for one cmax."""
    x = [[cmax, b, a, *rates] for a in (1, 0) for b in bexp for rates in zip(ks, kq, strict=True)]
    errors = hymod.flows(x).T - hymod.OBSERVED.to_numpy()
    quick, slow = errors.reshape(2, CELLS, 1, CELLS, -1) / hymod.OBSERVED.std(ddof=0)
    a, both = alpha[:, None, None], slow @ quick.swapaxes(2, 3) / errors.shape[1]
    quick, slow = np.mean(quick**2, axis=3)[:, :, None], np.mean(slow**2, axis=3)[..., None]
    return 1 - a**2 * quick - 2 * a * (1 - a) * both - (1 - a) ** 2 * slow


def _dependency_model(mass, j, u):
    """The target parameters' probabilities for the uniforms u (n, 5), with parameter j first."""
    order, chosen, levels = [j, *np.delete(range(5), j)], (), np.empty_like(u)
    for k, column in enumerate(order):
        pmf = mass.transpose(order).sum(axis=tuple(range(k + 1, 5)))[chosen] + 1e-300
        pmf /= pmf.sum(axis=-1, keepdims=True)
        filled = ((u[:, [k]] - pmf.cumsum(axis=-1) + pmf) / pmf).clip(0, 1).sum(axis=1)
        chosen, levels[:, column] = (*chosen, filled.astype(int)), filled / CELLS
    return levels
