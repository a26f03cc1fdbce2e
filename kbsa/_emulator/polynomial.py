"""Sparse polynomial chaos: a few products of orthonormal polynomials, chosen from the runs.

Terms are added by forward selection (orthogonal least squares). The candidates are the terms found
so far, each times a polynomial of one more input, so their number does not explode with the
inputs. The size is set by the leave-one-out error, as in Blatman and Sudret's sparse chaos.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from kbsa._types import Array

Terms = NDArray[np.intp]
"""A row for each term: the rows of the basis that it multiplies, padded with the constant row 0."""

DEPTH = 4
"""The most inputs in one term."""
BOUNDED_DEGREE, TAILED_DEGREE = 14, 7
"""The highest degree of one input. It is lower with tails, where few runs constrain the fit."""
TAILED_KURTOSIS = 2.6
"""The threshold for having tails. A uniform has kurtosis 1.8, a triangular 2.4, a normal 3."""
PARENTS, SHORTLIST = 24, 48
"""The number of terms that generate candidates, and of candidates that are evaluated exactly."""
TERM_PRICE = 15.0
"""The penalty: a term must reduce the squared error by this over the number of runs. The best of P
useless candidates reduces it by about 2 log P, and there are some thousands."""
EXACT = 1e-20
"""The share of the variance that is left to rounding."""


class Basis:
    """For each input, the polynomials that are orthonormal on its `nodes` with their `masses`.

    They come from Stieltjes' three-term recurrence. Row 0 is the constant. An input's degrees stay
    below the number of its `levels`, if these are given.
    """

    def __init__(
        self, nodes: Sequence[Array], masses: Sequence[Array], levels: Sequence[int] = ()
    ) -> None:
        self.tailed = np.array(list(map(has_tails, nodes, masses)))
        self._recurrences = list(map(_recurrence, nodes, masses, self.tailed))
        for steps, count in zip(self._recurrences, levels, strict=False):
            del steps[count - 1 :]
        counts = list(map(len, self._recurrences))
        self.input = np.array([-1, *np.repeat(range(len(counts)), counts)], dtype=np.intp)
        self.degree = np.array([0, *(k + 1 for count in counts for k in range(count))])

    def __call__(self, t: Array, terms: Terms | None = None) -> Array:
        """The rows (rows, n) at the points t (n, d). With `terms`, only those that they need."""
        rows = np.empty((len(self.input), len(t)), dtype=t.dtype)
        rows[0] = 1
        used = np.arange(1, len(rows)) if terms is None else terms[terms > 0]
        for j in np.unique(self.input[used]):
            last, before, previous = used[self.input[used] == j].max(), 0.0, rows[0]
            first, back = last - self.degree[last] + 1, 0.0
            for row, (shift, norm) in zip(
                range(first, last + 1), self._recurrences[j], strict=False
            ):
                new = np.subtract(t[:, j], shift, out=rows[row])  # In place, for speed.
                new *= previous
                new -= back * before
                new /= norm
                before, previous, back = previous, new, norm
        return rows

    def complete(self, degree: int) -> Terms:
        """All the terms up to a total degree of 0, 1 or 2."""
        terms = [(row, 0) for row in np.flatnonzero(self.degree <= degree)]
        if degree == 2:
            terms += combinations(np.flatnonzero(self.degree == 1)[::-1], 2)
        return np.pad(np.array(terms), [(0, 0), (0, DEPTH - 2)])


def has_tails(t: Array, mass: Array) -> bool:
    """Whether a distribution's kurtosis is nearer to a normal one's than to a bounded one's."""
    squares = (t - np.average(t, weights=mass)) ** 2
    return bool(mass @ squares**2 * mass.sum() > TAILED_KURTOSIS * (mass @ squares) ** 2)


def _recurrence(t: Array, mass: Array, tailed: bool) -> list[tuple[float, float]]:
    mass = mass / mass.sum()
    degree = min(TAILED_DEGREE if tailed else BOUNDED_DEGREE, len(np.unique(t)) - 1)
    steps, before, previous, norm = [], np.zeros(len(t)), np.ones(len(t)), 0.0
    for _ in range(degree):
        shift = float(mass @ (t * previous**2))
        new = (t - shift) * previous - norm * before
        norm = float(np.sqrt(mass @ new**2))
        steps.append((shift, norm))
        before, previous = previous, new / norm
    return steps


def evaluate(terms: Terms, rows: Array) -> Array:
    """The terms' values (terms, ...) from the rows of the basis."""
    values = rows[terms[:, 0]]
    for value, factors in zip(values, terms[:, 1:].tolist(), strict=True):
        for factor in filter(None, factors):
            value *= rows[factor]
    return values


def select(basis: Basis, rows: Array, y: Array, weights: Array, most: int) -> Terms:
    """At most `most` terms that predict y (n,) or (k, n) from `rows` (rows, n), in its precision.

    The first is the constant.
    """
    n, root = len(weights), np.sqrt(weights / weights.mean()).astype(rows.dtype)
    y = np.atleast_2d(y).astype(rows.dtype) * root
    terms, directions = basis.complete(0), np.empty((most, n), dtype=rows.dtype)
    directions[0] = root / np.linalg.norm(root)
    residual = y - np.outer(y @ directions[0], directions[0])
    leverage, gains, exact = directions[0] ** 2, [0.0], EXACT * np.square(residual).sum()
    scores, squares = [_score(residual, leverage, 1)], rows**2
    while (
        len(terms) < min(most, 1.5 * np.argmin(scores) + 10) and np.square(residual).sum() > exact
    ):
        strongest = terms[np.argsort(gains)[::-1]]
        parents = np.vstack([basis.complete(1), strongest[strongest[:, -1] == 0][:PARENTS]])
        products = evaluate(parents, rows) * root
        promise = sum(((products * one) @ rows.T) ** 2 for one in residual)
        shortlist = _children(basis, parents, promise / (products**2 @ squares.T + 1), terms)
        if not len(shortlist):
            break
        values, start = evaluate(shortlist, rows) * root, len(terms)
        for _ in range(2):  # Twice, as Gram-Schmidt loses digits.
            values -= values @ directions[:start].T @ directions[:start]
        lengths = np.einsum("kn,kn->k", values, values)
        for k in range(start, min(start + 1 + start // 4, most, start + len(shortlist))):
            # One fictitious random run penalises a term that the runs barely determine.
            gain = np.square(residual @ values.T).sum(axis=0) / (lengths.clip(0) + 1)
            best = gain.argmax()
            new = values[best] - directions[start:k] @ values[best] @ directions[start:k]
            if new @ new < max(1e-9, n * np.finfo(rows.dtype).eps):
                return terms[: np.argmin(scores) + 1]
            directions[k] = new = new / np.linalg.norm(new)
            lengths -= (values @ new) ** 2
            residual, leverage = residual - np.outer(residual @ new, new), leverage + new**2
            terms = np.vstack([terms, shortlist[best]])
            gains.append(gain[best])
            scores.append(_score(residual, leverage, len(terms)))
    return terms[: np.argmin(scores) + 1]


def _score(residual: Array, leverage: Array, size: int) -> float:
    """The log of the leave-one-out error, plus the penalty for the terms."""
    left_out = float(np.square(residual / np.maximum(1 - leverage, 1e-9)).sum())
    return float(np.log(left_out + 1e-300)) + TERM_PRICE * size / len(leverage)


def _children(basis: Basis, parents: Terms, promise: Array, known: Terms) -> Terms:
    """The new terms, each a parent times a row of another input, with the most `promise`."""
    clash = (basis.input[parents][:, :, None] == basis.input).any(axis=1)
    order = np.argsort(-np.where(clash, 0, promise), axis=None)[: 4 * SHORTLIST + 2 * len(known)]
    parent, row = np.divmod(order[~clash.ravel()[order]], len(basis.input))
    children = -np.sort(-np.column_stack([parents[parent, :-1], row]), axis=1)
    seen = set(map(tuple, known.tolist()))
    new = [term for term in dict.fromkeys(map(tuple, children.tolist())) if term not in seen]
    return np.array(new[:SHORTLIST], dtype=np.intp).reshape(-1, DEPTH)
