"""A polynomial chaos as a control variate, for Sobol' indices of independent inputs.

The model is split as f = h + r. The polynomial h is fitted to runs that were already made, and its
covariances are sums over its coefficients. Only the covariances of the residual r, with itself and
with h, are sampled. The estimate is valid for any h: a poor fit only costs precision.

The terms are selected as for the emulator. Each replicate then gets the coefficients fitted to all
the other replicates (cross-fitting), so that its own runs give out-of-sample residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from kbsa._emulator.polynomial import Basis, Terms, evaluate, select
from kbsa._types import Array
from kbsa.core.sampling.designs import Key, Moments, Stage
from kbsa.core.sampling.pick_freeze import (
    Covariances,
    Mask,
    Product,
    RunningMean,
    Shared,
    by_unit,
    of_covariances,
    over_unit,
    shared,
)
from kbsa.core.sampling.stages import Estimate
from kbsa.core.target_laws import Independent

TRAINING, MOST_INPUTS, MOST_OUTPUTS, MOST_TERMS = 2**14, 48, 256, 200
"""About how many runs are kept for the fit. Past any of these sizes, it would cost more time and
memory than it is likely to save."""
UNCHECKED, IN_TAIL = 1, 8
"""The polynomial is held constant in the far tail of a distribution, where about UNCHECKED runs
lie. The whole residual can then lie there, unobserved by any replicate. So the largest influence is
measured as if the polynomial were constant over the last IN_TAIL runs, which shows how much such a
tail can contribute."""
RUNS_PER_TERM = 16
"""The fewest runs per term. With fewer, the coefficients add more noise than the terms remove."""
WORTHWHILE = 0.3
"""A polynomial must leave less than this share of the variation. Quasi-random points average out a
smooth part anyway, and a poor fit to a rare outcome spreads its noise over all runs."""


class UniformBasis(Basis):
    """Polynomials of each input's uniform or, if it has tails, of its clipped normal score.

    The distributions of both have exact quadratures, so the basis is orthonormal for any input.
    """

    def __init__(self, quantiles: Sequence[Callable], draws: int) -> None:
        tail = UNCHECKED / draws
        self.clip = clip = -special.ndtri(tail)
        self.inner_clip = -special.ndtri(min(IN_TAIL / draws, 1 / 4))
        t, mass = legendre.leggauss(32)
        inside = mass * clip * np.exp(-((clip * t) ** 2) / 2) / np.sqrt(2 * np.pi)
        bounded, clipped = (t, mass), (clip * np.r_[t, -1, 1], np.r_[inside, tail, tail])
        rules = [clipped if _has_tails(ppf) else bounded for ppf in quantiles]
        super().__init__([nodes for nodes, _ in rules], [masses for _, masses in rules])
        self.scored = np.array([rule is clipped for rule in rules])

    def at(self, uniforms: Array, clip: float, terms: Terms | None = None) -> Array:
        """The rows of the basis at the points (..., d): shape (rows, ...)."""
        u = uniforms.reshape(-1, len(self.scored))
        t = np.asfortranarray(2 * u - 1)
        t[:, self.scored] = special.ndtri(u[:, self.scored]).clip(-clip, clip)
        return self(t, terms).reshape(-1, *uniforms.shape[:-1])


def _has_tails(ppf: Callable) -> bool:
    """Whether a distribution's whole range is half as wide again as that of its central 98%."""
    least, low, high, most = ppf(np.array([1e-9, 0.01, 0.99, 1 - 1e-9]))
    return bool(most - least > 1.5 * (high - low))


@dataclass(frozen=True)
class Polynomial:
    """Terms of mean 0, with `coefficients` (replicates, outputs, terms)."""

    basis: UniformBasis
    terms: Terms
    coefficients: Array

    def factors_in(self, members: Mask) -> tuple[Mask, Mask, Mask]:
        """By group and term: which factors are the group's, whether any is, and if all are."""
        own = members[:, self.basis.input[self.terms]] & (self.terms > 0)
        return own, np.asarray(own.any(axis=2)), np.asarray((own == (self.terms > 0)).all(axis=2))

    def at(self, members: Mask, ends: Array, clip: float) -> tuple[Array, Array]:
        """h at A, B and each A_u, and for each group the change from A to B of its own terms.

        Both have the shape (replicates, outputs, points, units).
        """
        terms, (own, touching, inside) = self.terms, self.factors_in(members)

        def combine(chosen: Mask | slice, values: Array) -> Array:
            return self.coefficients[..., chosen] @ values.swapaxes(0, 1)

        rows = np.concatenate(np.moveaxis(self.basis.at(ends, clip, terms), 2, 0))  # A's, then B's.
        half = len(rows) // 2
        at_a, at_b = evaluate(terms, rows[:half]), evaluate(terms, rows[half:])
        points = [combine(slice(None), at_a), combine(slice(None), at_b)]
        for factors, chosen in zip(own, touching, strict=True):
            mixed = evaluate((terms + half * factors)[chosen], rows)
            points.append(points[0] + combine(chosen, mixed - at_a[chosen]))
        alone = [combine(chosen, at_b[chosen] - at_a[chosen]) for chosen in inside]
        return np.stack(points, axis=2), np.stack(alone, axis=2)


class Controlled(Estimate):
    """Pick-freeze with a polynomial control variate, refitted at each stage of the training."""

    design: Shared

    def __init__(
        self, design: Shared, weights: Array, confidence: float, scales: Callable[[], Array]
    ) -> None:
        super().__init__(design, weights, confidence)
        self._scales, self._kept = scales, list[Array]()
        self._polynomial: Polynomial | None = None

    @property
    def breadth(self) -> int:
        """With the polynomial's terms, a point takes about as much memory as 32 outputs."""
        return max(super().breadth, 32 if self._polynomial else 0)

    def run(self, stage: Stage, discount: float) -> None:
        design, end = self.design, stage.start + stage.count
        capacity = 2 ** round(np.log2(max(2, TRAINING / (self.replicates * len(design.masks)))))
        if stage.start < capacity and self._fits():
            self._keep(design.smallest.count)  # It shows how wide the outputs are.
            kept = self._keep(min(end, capacity) if self._fits() else 0)
            self._refit(kept)
            stage = Stage(kept, end - kept)
        if stage.count:
            super().run(stage, discount)

    def measure(self, stage: Stage, replicates: range) -> dict[Key, Moments]:
        ends = self.design.ends(stage, replicates)
        return self._moments(ends, self.design.run(ends), replicates)

    def _fits(self) -> bool:
        return self.design.inputs <= MOST_INPUTS and self.design.response.width <= MOST_OUTPUTS

    def _keep(self, units: int) -> int:
        """Extend the kept runs to that many units, and say how many there are."""
        kept = sum(y.shape[-1] for y in self._kept)
        if kept < units:
            ends = self.design.ends(Stage(kept, units - kept), range(self.replicates))
            self._kept.append(self.design.run(ends))
        return max(kept, units)

    def _refit(self, units: int) -> None:
        """Fit the polynomial to the kept runs, and take their moments anew."""
        design, replicates = self.design, range(self.replicates)
        y, ends = np.concatenate(self._kept, axis=-1), design.ends(Stage(0, units), replicates)
        self._polynomial = _fit(design, ends, y, self._scales()) if self._fits() else None
        design.mean, self.sums = RunningMean(), {}
        found = self._moments(ends, y, replicates)
        if self._polynomial is not None:
            # Cross-fitting correlates the replicates, which can hide up to half the variance.
            for key, moments in found.items():
                centre = moments.mean.mean(axis=0)
                found[key] = replace(moments, mean=centre + np.sqrt(2) * (moments.mean - centre))
        self.add(self.sums, found, replicates, units)

    def _moments(self, ends: Array, y: Array, replicates: range) -> dict[Key, Moments]:
        design, polynomial = self.design, self._polynomial
        if polynomial is None:
            return design.moments(y)
        coefficients = polynomial.coefficients[replicates.start : replicates.stop]
        own, basis = replace(polynomial, coefficients=coefficients), polynomial.basis
        _, touching, inside = own.factors_in(design.members)

        def values(clip: float) -> list[Array]:
            found = own.at(design.members, ends, clip)
            return [one.reshape(*y.shape[:3], *one.shape[2:]) for one in found]

        fitted, alone = values(basis.clip)
        residual = design.mean.centre(y - fitted)
        inner = values(basis.inner_clip)[0] if basis.scored.any() else fitted

        def moments(key: Key) -> Moments:
            sizes = design.response.part(key, coefficients.reshape(*y.shape[:3], -1))

            def covariances(times: Product) -> Covariances:
                split = (
                    (inner, residual + (fitted - inner)) if times is by_unit else (fitted, residual)
                )
                h, r, main = (design.by_point(key, one) for one in (*split, alone))
                h_step, r_step = h[:, 2:] - h[:, :1], r[:, 2:] - r[:, :1]

                def exact(chosen: Mask) -> Array:
                    squares = np.stack([times(sizes * row, sizes) for row in chosen], axis=1)
                    if times is by_unit:
                        return squares.sum(axis=-1, keepdims=True)
                    return squares * len(own.terms)

                first, total, centred = shared(times, r)
                return (
                    first + exact(inside) + times(main, r_step),
                    total + exact(touching) + times(h_step, r_step),
                    centred + exact(np.ones_like(inside[:1])) + 2 * over_unit(times(h, r)),
                )

            return of_covariances(key[0], covariances)

        return design.each(moments)


def _fit(design: Shared, ends: Array, y: Array, scales: Array) -> Polynomial | None:
    """The polynomial of the runs y (replicates, t, p, masks, units), or None if none predicts them.

    Each output counts in units of its `scales`. Single precision is enough for the basis: whatever
    the fit misses is sampled with the residual.
    """
    idle = (y[..., 2:, :] == y[..., :1, :]).all(axis=(0, 1, 2, 4))
    if idle.all():
        return None
    assert isinstance(design.response.dependency, Independent)
    basis = UniformBasis(design.response.dependency.quantiles, draws=ends[..., 0].size)
    at_ends = basis.at(ends, basis.clip).astype(np.float32)
    # An input that has changed no run stays out of the polynomial, and so keeps its 0.
    at_ends[np.isin(basis.input, np.flatnonzero(design.members[idle].any(axis=0)))] = 0
    from_b = design.masks.T[basis.input, None, :, None]
    rows = np.where(from_b, at_ends[:, :, 1:], at_ends[:, :, :1])
    y = y.reshape(len(y), -1, *y.shape[3:]).swapaxes(0, 1) / scales[:, None, None, None]
    terms = _choose_terms(basis, rows, y)
    if not len(terms):
        return None

    x, target = _within_units(evaluate(terms, rows)), _within_units(y)
    gram, right = (x @ x.swapaxes(1, 2)).astype(float), x @ target.swapaxes(1, 2)
    ridge = np.finfo(np.float32).eps * y[0].size * np.eye(len(terms))
    solved = np.linalg.solve(gram.sum(axis=0) - gram + ridge, right.sum(axis=0) - right)
    coefficients = solved.swapaxes(1, 2)
    if np.square(target - coefficients @ x).sum() >= WORTHWHILE * np.square(target).sum():
        return None
    return Polynomial(basis, terms, coefficients * scales[:, None])


def _choose_terms(basis: Basis, rows: Array, y: Array) -> Terms:
    """The terms for y (outputs, replicates, masks, units), without the constant.

    For speed, they are chosen on a quarter of the runs and on four principal components. Points
    that barely differ from A are left out, as its repeated outliers would pass for structure.
    """
    runs, change = y[0].size, np.square(y - y[:, :, :1]).sum(axis=(0, 1, 3))
    telling = np.r_[0, np.flatnonzero(change >= WORTHWHILE * change[1])]
    order = np.arange(runs).reshape(y.shape[1:]).swapaxes(0, 1)[telling].ravel()
    order = order[: max(TRAINING // 8, runs // 4)]
    some = y.reshape(len(y), -1)[:, order]
    some -= some.mean(axis=1, keepdims=True)
    leading = np.linalg.eigh(some @ some.T)[1][:, -4:].T @ some
    most = max(1, min(MOST_TERMS, runs // RUNS_PER_TERM))
    chosen = rows.reshape(len(rows), -1)[:, order]
    return select(basis, chosen, leading, np.ones(len(order)), most)[1:]


def _within_units(values: Array) -> Array:
    """Departures from each unit's mean, which the estimators use: (replicates, rows, runs)."""
    within = values - values.mean(axis=2, keepdims=True)
    return within.reshape(*values.shape[:2], -1).swapaxes(0, 1)
