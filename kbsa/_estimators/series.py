"""The first-order functional m(x) = E[Y | x] - E[Y], as a series fitted to a measure.

The series regresses the outputs on one input under the target distribution, so it needs no
dependency model. The terms are the input's value, its square, and cosines of its rank. They are
orthonormalised, so each coefficient b is a plain mean, with a variance v estimated over the units.

The series ends where the sum of 3 v - b^2 is least. With 2 v that sum would be Mallows' Cp, but
then it often takes terms that are large by chance, and these inflate an index. So an exact
emulator gives many terms, and a few noisy runs only the broad shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from kbsa._estimators.measure import Measure, Part, centred
from kbsa._problem.importance import effective_size
from kbsa._types import Array

SIZES = (3, 6, 12, 24, 48, 96, 192)
"""The lengths that a series may have. Even the shortest has a slope, a bend and a turn."""
TERMS_OF_ONE_INPUT = 48
"""The most terms of one input. They miss less than 1% of the variance of a step function."""


@dataclass(frozen=True)
class Functional:
    """m at the outcomes (n, t, p) of each part of the measure, and at the points `asked` for.

    The coefficients' noise adds the square of `inflation` (t, p) to the variance of m. The mean
    squared error of m is that plus the square of `truncation`, the detail that the series omits.
    `errors` (units, asked, t, p) are the terms of its variance at the points asked for.
    """

    values: dict[int, Array]
    inflation: Array
    truncation: Array
    asked: Array
    errors: list[Array]

    def __call__(self, part: Part) -> Array:
        return self.values[id(part)]


def functional(
    measure: Measure,
    columns: Sequence[int],
    categorical: Sequence[bool],
    asked: Array | None = None,
) -> Functional:
    """The functional of the inputs `columns`. The outputs must be centred, and the mass 1."""
    parts, shape = measure.parts, measure.parts[0].y.shape[1:]
    asked = np.empty((0, len(columns))) if asked is None else asked
    points = [part.x[:, columns] for part in parts] + [asked]
    starts = np.cumsum([0, *map(len, points)])
    rows = [start + part.at for start, part in zip(starts, parts, strict=False)]
    terms, shortest = _terms(np.vstack(points), [categorical[j] for j in columns])

    # A run and its prediction share a point, where their masses cancel if the emulator is right.
    masses = np.zeros(len(terms))
    for part, at in zip(parts, rows, strict=True):
        masses += np.bincount(at, part.mass, len(terms))
    size = effective_size(np.bincount(parts[0].at, parts[0].mass))
    basis = _orthonormal(terms[:, : 1 + max(shortest, int(size / 4))], masses)
    # Squares of very large or small outputs would leave the range of floats.
    unit = np.abs(parts[0].y).max(axis=0) + np.finfo(float).tiny
    outputs = [(part.y / unit).reshape(len(part.y), -1) for part in parts]
    whole, departures, used = _fit(parts, [basis[at] for at in rows], outputs, shortest)
    coefficients = whole * used
    # Residuals understate the errors, by the share of the degrees of freedom that the fit uses.
    left = np.maximum(1 - (1 + used.sum(axis=0)) / size, 0.1)
    departures = [one / np.sqrt(left) for one in departures]
    inflation = sum((np.square(one).sum(axis=0) * used).sum(axis=0) for one in departures)

    # A series that uses every term may be truncated. If the terms decay like those of a step
    # function, the omitted ones hold as much variance as the last half.
    truncation = np.zeros(coefficients.shape[1])
    if SIZES[1] < len(used) < len(np.unique(points[0][:, 0])) - 1:
        truncation = np.square(coefficients[len(used) // 2 :]).sum(axis=0) * used[-1]

    # A curve and its confidence band use twice the terms. The next terms may have been too weak to
    # be selected, and a band without them would be narrow around the wrong curve.
    doubled, at_asked = _first(len(used), 2 * used.sum(axis=0)), basis[starts[-2] :]
    curve = unit * (at_asked @ (whole * doubled)).reshape(len(asked), *shape)
    errors = [
        unit * (at_asked @ (one * doubled)).reshape(len(one), len(asked), *shape)
        for one in departures
    ]

    m = unit * (basis @ coefficients).reshape(-1, *shape)
    mean = np.tensordot(masses, m, 1)
    values = {id(part): m[at] - mean for part, at in zip(parts, rows, strict=True)}
    inflation, truncation = (unit * np.sqrt(one).reshape(shape) for one in (inflation, truncation))
    return Functional(values, inflation, truncation, curve - mean, errors)


def _fit(
    parts: Sequence[Part], bases: Sequence[Array], outputs: Sequence[Array], shortest: int
) -> tuple[Array, list[Array], Array]:
    """All coefficients (k, width), each part's terms of error, and which of them are used."""
    count = bases[0].shape[1]
    sizes = np.unique(np.clip(SIZES, min(shortest, count), count))
    coefficients = np.zeros((count, outputs[0].shape[1]))
    # The first pass's variances hold the signal too. The later ones are those of the residuals.
    for _ in range(3):
        sums = [
            _sums(part, basis, y - basis @ coefficients)
            for part, basis, y in zip(parts, bases, outputs, strict=True)
        ]
        whole = coefficients + sum(one.sum(axis=0) for one in sums)
        variances = sum(np.square(centred(one)).sum(axis=0) for one in sums)
        losses = np.vstack([np.zeros(whole.shape[1]), np.cumsum(3 * variances - whole**2, axis=0)])
        used = _first(count, sizes[losses[sizes].argmin(axis=0)])
        coefficients = whole * used
    return whole, list(map(centred, sums)), used


def _sums(part: Part, basis: Array, y: Array) -> Array:
    """Each unit's share (units, k, width) of the coefficients."""
    matrix = part.by_unit
    members = np.split(matrix.indices, matrix.indptr[1:-1])
    return np.array([basis[at].T @ (part.mass[at, None] * y[at]) for at in members])


def _first(count: int, sizes: Array) -> Array:
    """A mask (count, width) of the first terms of each output's series."""
    return np.asarray(np.arange(count)[:, None] < sizes)


def _terms(x: Array, categorical: Sequence[bool]) -> tuple[Array, int]:
    """The smoothest products (n, k) of the columns' functions, and how many must be used."""
    terms, roughness = np.ones((len(x), 1)), np.ones(1)
    for column, labels in zip(x.T, categorical, strict=True):
        values, place, counts = np.unique(column, return_inverse=True, return_counts=True)
        if labels:  # All labels are alike, in whatever order.
            own, orders = np.eye(len(values))[:, 1:], np.ones(len(values) - 1)
        else:
            own = _waves(values, counts)
            orders = np.ones(own.shape[1]).cumsum()
        own = np.column_stack([np.ones(len(values)), own])
        joint = np.outer(roughness, np.r_[1, 1 + orders])
        kept = np.argsort(joint, axis=None, kind="stable")[: 1 + max(SIZES[-1], len(orders))]
        old, new = np.unravel_index(kept, joint.shape)
        own, roughness = own.take(new, axis=1)[place], joint[old, new]
        terms = terms.take(old, axis=1) * own if old.any() else own
    return terms, int(np.count_nonzero(roughness <= 1 + SIZES[0])) - 1


def _waves(values: Array, counts: np.ndarray) -> Array:
    """Functions of rising roughness at the sorted `values`."""
    ranks = (counts.cumsum() - counts / 2) / counts.sum()
    orders = np.arange(1, min(TERMS_OF_ONE_INPUT, len(values) + 1))
    # Ranks squeeze the tails together, so the finer waves run along the normal scores too.
    scores = special.ndtri(ranks)
    stretched = (ranks + (scores - scores[0]) / (np.ptp(scores) or 1)) / 2
    places = np.column_stack([ranks, stretched]).astype("f4").take(1 * (orders > SIZES[1]), axis=1)
    cosines = np.cos(places * (np.pi * orders).astype("f4"))
    t = (values - np.median(values)) / (np.ptp(values) or 1)
    return np.column_stack([t, cosines[:, 1:2], cosines[:, :1], t**2, cosines[:, 2:]])


def _orthonormal(terms: Array, mass: Array) -> Array:
    """Gram-Schmidt, without the constant and without the terms that add nothing new.

    Some masses are negative, so a function can seem to have next to no size. It is then given a
    quarter of the size that it has under their absolute values, which bounds its coefficient.
    """
    gram = (terms.T * np.abs(mass)) @ terms
    root, kept = np.zeros_like(gram), []
    for k in range(len(gram)):
        row = gram[k] - root[:k, k] @ root[:k]
        if row[k] > 1e-7 * gram[k, k]:
            root[k] = row / np.sqrt(row[k])
            kept.append(k)
    transform = np.zeros((len(gram), len(kept)))
    transform[kept] = linalg.solve_triangular(root[np.ix_(kept, kept)], np.eye(len(kept)))
    negative = terms[mass < 0]
    signed = gram + 2 * (negative.T * mass[mass < 0]) @ negative
    sizes, axes = np.linalg.eigh(transform.T @ signed @ transform)
    root = linalg.cholesky(axes * np.maximum(np.abs(sizes), 1 / 4) @ axes.T)
    return terms @ (transform @ linalg.solve_triangular(root, np.eye(len(kept))))[:, 1:]
