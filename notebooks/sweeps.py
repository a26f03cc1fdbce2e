"""How a ranking depends on a case's arbitrary choices, by estimators that do not use kbsa."""

from itertools import groupby

import numpy as np
import pandas as pd
from scipy import stats

from kbsa import Ranking


def conditional_mean(x, y):
    """E[y | x] at each draw, by a polynomial of degree 8 in one input. `y` may have columns."""
    basis = np.polynomial.legendre.legvander(2 * (x - x.min()) / np.ptp(x) - 1, 8)
    return basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ y)[0]


def variance_shares(x, y, names):
    """First-order l2 indices from target draws, with confidence intervals from ten batches."""

    def shares(x, y):
        # The degrees of freedom correct for overfitting, as in an adjusted R².
        left = np.array([np.var(y - conditional_mean(column, y), ddof=9) for column in x.T])
        return 1 - left / y.var(ddof=1)

    return intervals(list(map(shares, np.array_split(x, 10), np.array_split(y, 10))), names)


def intervals(repeats, names):
    """Each input's mean and 95% Student-t interval, from a row for each replicate."""
    value = np.mean(repeats, axis=0)
    half = stats.t.ppf(0.975, len(repeats) - 1) * stats.sem(repeats)
    return pd.DataFrame({"input": names, "value": value, "low": value - half, "high": value + half})


def of_kind(result, kind):
    """The rows of a result's frame for one kind of index."""
    frame = result.to_frame()
    return frame[frame.kind == kind].drop(columns="kind").reset_index(drop=True)


def half_width(rows):
    """The longer side of each confidence interval."""
    return np.maximum(rows.high - rows.value, rows.value - rows.low)


def agree(ours, theirs):
    """For each input of two frames, whether they differ by at most two joint half-widths."""
    theirs = theirs.set_index("input")
    ours = ours.set_index("input").loc[theirs.index]
    return (ours.value - theirs.value).abs() <= 2 * np.hypot(half_width(ours), half_width(theirs))


def coverage(ours, theirs):
    """A sentence on how many of our intervals contain a reference value, and on the misses.

    The frames have the same rows. A reference has an error of its own, so a miss is only shown to
    be ours if the two intervals are disjoint.
    """
    inside = theirs.value.clip(0).between(ours.low, ours.high)
    overlap = (theirs.low <= ours.high) & (ours.low <= theirs.high)
    verb = "below" if inside.mean() < 0.95 else "at least"
    text = (
        f"Of {len(ours)} confidence intervals, {inside.sum()} contain the reference value. That is "
        f"{inside.mean():.0%}, {verb} the nominal 95%."
    )
    if inside.all():
        return text
    return (
        f"{text} The reference's own error can explain {(overlap & ~inside).sum()} of the "
        f"{(~inside).sum()} misses, where its interval overlaps ours."
    )


def most_misses(seeds, indices):
    """The most seeds in which the 95% interval of any one of several indices may miss.

    The errors of one analysis are correlated, but the seeds are independent. So each index's number
    of misses is binomial. This is its critical value at the 1% level, with a Bonferroni correction.
    """
    return int(stats.binom.isf(0.01 / indices, seeds, 0.05))


def leaders(sweep, choice):
    """Such as "Ks ranks first at a threshold of 5, and Q ranks first from 7.5 to 15".

    `sweep` maps the values of the `choice`, in ascending order, to frames of indices.
    """
    clauses = []
    for names, run in groupby(sweep, lambda value: sorted(Ranking(sweep[value]).leaders)):
        first, *later = run
        of = "" if clauses else f"{choice} of "
        if not later:
            where = f"at {of}{first:g}"
        elif len(later) + 1 == len(sweep):
            where = "throughout"
        else:
            where = f"from {of}{first:g} to {later[-1]:g}"
        verb = "ranks first" if len(names) == 1 else "cannot be told apart"
        clauses.append(f"{Ranking.listed(names)} {verb} {where}")
    *others, last = clauses
    return ", ".join([*others, f"and {last}"]) if others else last


def effect(before, after, one, other):
    """What a change does to the order of two inputs, from their indices before and after it."""
    first, second = (
        ranking.above(one, other) - ranking.above(other, one)
        for ranking in (Ranking(before), Ranking(after))
    )
    return {1: "keeps", -1: "reverses", 0: "cannot be shown to change"}[first * second]


def depends(sweep):
    """The verb for a sweep: the ranking depends on it if no input can rank first throughout."""
    always = set.intersection(*(set(Ranking(rows).leaders) for rows in sweep.values()))
    return "cannot be shown to depend" if always else "depends"


def draw(axes, sweep, names):
    """Each input's index with its interval, along the values of a sweep."""
    for name, marker in zip(names, "os^Dv", strict=False):
        rows = pd.concat(sweep.values()).set_index("input").loc[[name]]
        sides = [rows.value - rows.low, rows.high - rows.value]
        axes.errorbar(list(sweep), rows.value, sides, marker=marker, label=name)
    axes.set_xticks(list(sweep))
