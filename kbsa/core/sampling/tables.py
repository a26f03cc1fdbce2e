"""Tables g(V_i, U_k): the design for any kernel, such as l1, that needs the functionals themselves.

A replicate is a series of small tables along Sobol' sequences, so that it has many values of both V
and U. This is nested Monte Carlo. A mean over a finite row or column is noisy, and under a convex
kernel noise becomes bias. Each table therefore has two independent halves in V and two in U. A
half's noise has twice the variance, so Richardson's extrapolation removes a bias in proportion:

    estimate = whole - gap,        gap = halves - whole.

The intervals include bounds on three remaining biases, and the tables grow to reduce the largest:

short rows      Where an index is 0, the l1 bias scales with the standard deviation, and sqrt(2)
                gaps are left. Cross-fitting caps the estimate there: see `_capped`.
short columns   The same for the means over V, where less bias is left.
table means     One outlier shifts the mean of its whole table as much as that of its half. This
                bias is estimated by also centring the output at the mean of many tables.
"""

from collections.abc import Collection

import numpy as np

from kbsa.core.kernels import Kernel
from kbsa.core.sampling.designs import BLOCK, Design, Key, Moments, Stage, sizes
from kbsa.core.sampling.points import sobol
from kbsa.core.sensitivity_functionals import centred, first_order, starred, total
from kbsa.core.target_laws import Array

ROW_GAPS, COLUMN_GAPS = 2.0, 0.5
"""The bias bounds, as multiples of the gap. Each has a margin, as the gap is itself estimated."""
PARTNERS = 16
"""The number of rows that each row is paired with in f*. Fewer are faster, but noisier."""


class Tables(Design):
    """Tables for one group."""

    smallest, usual = Stage(0, 1, (2, 2)), Stage(0, 1, (8, 16))

    def points(self, stage: Stage) -> int:
        return 4 * stage.size

    def measure(self, stage: Stage, streams: range) -> dict[Key, Moments]:
        (group,), (a, b) = self.groups, stage.shape
        v = self._uniforms(0, stage, streams, a, len(group.columns))
        u = self._uniforms(1, stage, streams, b, len(group.rest))
        y = self.response(group, v[:, :, :, None], u[:, :, None])
        self.response.watch(np.diagonal(y, axis1=-2, axis2=-1).reshape(*y.shape[:3], -1))
        return self.each(lambda key: _moments(key[0], self.response.part(key, y)))

    def next_stage(self, last: Stage, size: int, biases: Collection[str]) -> Stage:
        a, b = last.shape
        room = min(size, 2 * BLOCK // self.breadth) // (a * b)
        if "table means" in biases and room > 3:
            a, b = 2 * a, 2 * b
        elif "table means" in biases and room > 1:
            a, b = (2 * a, b) if a < b else (a, 2 * b)
        elif "short rows" in biases and room > 1:
            b *= 4 if room > 3 else 2
        elif "short columns" in biases and room > 1:
            a *= 2
        count = size // (a * b)
        # Start where both sequences are unused, and at the start of a net.
        used = (last.start + last.count) * max(last.shape[0] / a, last.shape[1] / b)
        return Stage(int(np.ceil(used / count)) * count, count, (a, b))

    def _uniforms(self, side: int, stage: Stage, streams: range, n: int, d: int) -> Array:
        """Points of shape (streams, tables, 2 n, d), from two independent sequences."""
        halves = []
        for half in range(2):
            # Table j of each sequence has the same place within its strata, a dependence that never
            # averages out. So the points are shuffled, and long stages are scrambled again.
            seed = [*self.seed, side, half, stage.start // (2 * stage.count)]
            points = sobol(seed, streams, stage.start * n, stage.count * n, d)
            tables = points.reshape(len(streams), stage.count, n, d)
            for stream, own in zip(streams, tables, strict=True):
                rng = np.random.default_rng([*seed, stream, stage.start])
                inside = rng.random((stage.count, n)).argsort(axis=1)
                own[:] = own[rng.permutation(stage.count)[:, None], inside]
            halves.append(tables)
        return np.concatenate(halves, axis=2)


def _halves_in_v(table: Array) -> Array:
    """The upper and the lower half of each table: (..., 2 a, b) becomes (..., 2, a, b)."""
    return table.reshape(*table.shape[:-2], 2, -1, table.shape[-1])


def _halves_in_u(table: Array) -> Array:
    """The left and the right half of each table: (..., a, 2 b) becomes (..., 2, a, b)."""
    return np.moveaxis(table.reshape(*table.shape[:-1], 2, -1), -2, -3)


def _moments(kernel: Kernel, y: Array) -> Moments:
    """The moments from tables of shape (streams, t, p, tables, 2 a, 2 b)."""

    def moment(functional: Array) -> Array:
        return kernel.moment(functional.reshape(*y.shape[:3], -1))

    # Measured from the first row, an input that the model ignores leaves exact zeros.
    change, a = y - y[..., :1, :], y.shape[-2] // 2
    half_rows = np.einsum("...hab->...ah", _halves_in_u(change)) / (y.shape[-1] // 2)
    f_first, f_total, f_centred = first_order(half_rows), total(change), centred(y)

    row_gap = moment(first_order(_halves_in_u(half_rows))) - moment(f_first)
    first_gap = moment(first_order(_halves_in_v(half_rows))) - moment(f_first)
    first = moment(f_first) - row_gap - first_gap
    if kernel.power == 1 and not kernel.paired:
        first, shortfall = _capped(first, half_rows)
        first_gap = np.maximum(first_gap, (shortfall - ROW_GAPS * row_gap) / COLUMN_GAPS)

    whole_total = moment(f_total)
    total_gap = moment(total(_halves_in_v(change))) - whole_total

    upper, lower = y[..., :a, :], np.concatenate([y[..., a:, :], y[..., a:, :]], axis=-2)
    pairings = (starred(upper, lower[..., k : k + a, :]) for k in range(min(a, PARTNERS)))
    bound = np.mean(list(map(moment, pairings)), axis=0)

    variation = 2 * moment(f_centred) - moment(centred(_halves_in_u(_halves_in_v(y))))
    shift = variation - moment(y - y.mean(axis=(0, 3, 4, 5), keepdims=True))

    zero = np.zeros_like(bound)
    return Moments(
        mean=np.stack([first, whole_total - total_gap, bound, variation], axis=1),
        draws=_draws(kernel, [f_first, f_total, starred(y, np.roll(y, a, axis=-2)), f_centred]),
        biases={
            "short rows": ROW_GAPS * np.stack([row_gap, zero, zero, zero], axis=1),
            "short columns": COLUMN_GAPS * np.stack([first_gap, total_gap, zero, zero], axis=1),
            "table means": np.stack([zero, zero, zero, shift], axis=1),
        },
    )


def _draws(kernel: Kernel, functionals: list[Array]) -> list[Array]:
    """The functionals' mean sizes in each row and in each column: the tables' independent draws."""
    tables = [sizes(functional, kernel.power) for functional in functionals]
    rows = [np.einsum("...ab->...a", table) / table.shape[-1] for table in tables]
    columns = [np.einsum("...ab->...b", table) / table.shape[-2] for table in tables]
    stacked = [np.stack(np.broadcast_arrays(*means), axis=1) for means in (rows, columns)]
    return [means.reshape(*means.shape[:3], -1) for means in stacked]


def _capped(estimate: Array, half_rows: Array) -> tuple[Array, Array]:
    """Cap an estimate of E|f^fo| by cross-fitting, and bound the downward bias that this causes.

    The two halves of a row give m' and m'', whose independent noises have the variance 2 s^2.
    E[sign(m') m''] has no bias where f^fo is 0 throughout. Elsewhere wrong signs lose 2 s^2 times
    the density of f^fo at 0, which is 1 / (pi E|f^fo|) for a normal distribution. The cap lies
    halfway.
    """
    halves = _halves_in_v(half_rows)
    centres = halves.mean(axis=-2, keepdims=True)
    own, other = halves - centres, (halves - centres[..., ::-1, :, :])[..., ::-1]

    def mean(values: Array) -> Array:
        return values.reshape(*halves.shape[:3], -1).mean(axis=-1)

    crossed = mean(np.sign(own) * other).sum(axis=-1, keepdims=True)
    density = 1 / (np.pi * np.maximum(mean(np.abs(own)), np.finfo(float).tiny))
    lost = (mean(np.square(own - other) / 2) * density).sum(axis=-1, keepdims=True)
    capped = np.minimum(estimate, crossed + lost / 2)
    return capped, np.minimum(estimate - capped, lost / 2)
