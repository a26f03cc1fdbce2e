"""Theorem 2's estimator at a given number of calls, and its error against exact values."""

import numpy as np
import pandas as pd
from scipy import stats

from kbsa import core
from kbsa.testfunctions import g_sobol, g_sobol_indices

INPUTS = 10 * [stats.uniform()]
EXACT = g_sobol_indices().reset_index()


def sizes(budget, ratio, share, inputs=10):
    """m1, m and M for that many `inputs`, with m near `ratio` m1 and a `share` of the calls for M.

    Each input costs 4 m (m1 + 1) + m1 calls, and the denominator 2 M.
    """
    each = (1 - share) * budget / inputs
    m1 = max(2, int(np.sqrt(each / (4 * ratio))))
    return {"m1": m1, "m": int((each - m1) / (4 * (m1 + 1))), "M": int(share * budget / 2)}


def by_theorem2(split, seeds):
    """The sample sizes of a split, and its error and coverage over the seeds."""
    return split | score_against(EXACT, [on_g_sobol(INPUTS, rng=k, **split) for k in seeds])


def on_g_sobol(inputs, **options):
    """The 60 indices of the g-Sobol function, by the paper's estimator."""
    found = core.weighted_indices(g_sobol, inputs, **options)
    return pd.DataFrame(found.rows([f"x{j}" for j in range(1, 11)]))


def score(results):
    """The error and coverage of some results on the paper's Table 1."""
    return score_against(EXACT, [one.to_frame() for one in results])


def score_against(exact, frames):
    """The error over all the indices, and the coverage over the first-order and total ones.

    Theorem 2 gives no limiting distribution for an upper bound, so its interval is not counted.
    """
    rows = pd.concat(frame.assign(run=k) for k, frame in enumerate(frames)).merge(exact)
    squares = ((rows.value - rows.exact) ** 2).groupby(rows.run).mean()
    rows = rows[rows.kind != "upper_bound"]
    missed = ~rows.exact.between(rows.low, rows.high)
    return {
        "RMSE": np.sqrt(squares.mean()),
        "standard error": squares.sem() / (2 * np.sqrt(squares.mean())),
        "coverage": 1 - missed.mean(),
        "most misses": missed.groupby([rows.input, rows.kernel, rows.kind]).sum().max(),
    }
