"""Weighted problems with known answers, for the tests and the benchmarks.

`LISTED` have values in reference-values.json. In `SUMS` the weight is a function of a sum of one
term for each input, so a convolution gives their dependency model, apart from kbsa's own.
"""

import numpy as np
from scipy import stats

import kbsa
from kbsa.testfunctions import g_sobol, ishigami
from kbsa.weights import on_output

NORMAL, UNIFORM = stats.norm(), stats.uniform()
ALPHA = np.array([20, 20, 10, 10, 10, 10, 10, 1, 1, 1])


def problem(model, inputs, weight):
    return {"model": model, "inputs": inputs, "weight": weight}


def errors_and_half_widths(exact, *arguments, seeds=40, **options):
    frames = [kbsa.analyze(*arguments, **options, rng=seed).to_frame() for seed in range(seeds)]
    errors = np.array([frame.value - exact(frame) for frame in frames])
    return errors, np.array([np.maximum(f.high - f.value, f.value - f.low) for f in frames])


def squares(x):
    return (x**2).sum(axis=1)


def ball(c):
    return problem(squares, 3 * [NORMAL], on_output(lambda y: y <= c))


LISTED = {
    **{f"gaussian_ball_{c}": ball(c) for c in (1, 3, 7.815)},
    "triangle": problem(lambda x: x.prod(axis=1), 2 * [UNIFORM], lambda x: x.sum(axis=1) >= 1),
    "ishigami_above_7": problem(
        ishigami, 3 * [stats.uniform(-np.pi, 2 * np.pi)], on_output(lambda y: y >= 7)
    ),
    "half_space_rare": problem(
        lambda x: x @ [5, 4, 3, 2, 1], 5 * [NORMAL], on_output(lambda y: y >= 31.6293)
    ),
    "g_sobol_table_2": problem(g_sobol, 10 * [UNIFORM], lambda x: (x**ALPHA).prod(axis=1)),
}


class Solved(kbsa.dependencies.Dependency):
    """The dependency model of a `problem`, found without kbsa's numerical one."""

    def exact(self, tol):
        """The indices through this map."""
        model, inputs, _ = self.problem.values()
        result = kbsa.analyze(model, inputs, dependency=self, tol=tol, rng=0, progress=False)
        return result.to_frame()


class Sum(Solved):
    """Inputs with one `distribution`, under the weight `outer(sum_j scales[j] * term(x_j))`.

    Without a `model`, the sum is the output and the weight is on it.
    """

    def __init__(self, distribution, scales, term, outer, model=None):
        self.scales, self.term, self.outer, self.tables = np.array(scales), term, outer, {}
        self.edges = distribution.ppf(stats.norm.cdf(np.linspace(-7.5, 7.5, 3001)))
        self.masses = np.diff(stats.norm.cdf(np.linspace(-7.5, 7.5, 3001)))
        self.terms = term((self.edges[1:] + self.edges[:-1]) / 2)
        weight = on_output(outer) if model is None else lambda x: outer(self.total(x))
        self.problem = problem(model or self.total, len(scales) * [distribution], weight)
        # Partial sums are held on a grid that spans all but the far tails.
        extent = np.abs(self.terms[self.masses > 1e-9]).max()
        extent *= min(
            np.abs(self.scales).sum(), 1.3 * np.linalg.norm(self.scales) + (extent < 4) * 99
        )
        self.sums = np.linspace(0 if self.terms.min() >= 0 else -extent, extent, 6001)

    def total(self, x):
        return self.term(x) @ self.scales

    def table(self, later):
        """For each sum so far, the running mass of the input `later[0]`, the others summed out."""
        if later not in self.tables:
            reached = self.sums[:, None] + self.scales[later[0]] * self.terms
            if len(later) == 1:
                weights = self.outer(reached)
            else:
                weights = np.interp(reached, self.sums, self.table(later[1:])[:, -1])
            self.tables[later] = (weights * self.masses).cumsum(axis=1).astype("f4")
        return self.tables[later]

    def transform(self, group, rest, v, u):
        order, shape = group + rest, np.broadcast_shapes(v.shape[:-1], u.shape[:-1])
        x, so_far = np.empty((*shape, len(order))), np.zeros(shape)
        for k, uniform in enumerate([*np.moveaxis(v, -1, 0), *np.moveaxis(u, -1, 0)]):
            table = self.table(order[k:])
            row = np.rint(np.interp(so_far, self.sums, range(len(self.sums)))).astype(int)
            level, low, high = uniform * table[row, -1], np.zeros(shape, int), len(self.masses) - 1
            for _ in range(12):
                middle = (low + high) // 2
                short = table[row, middle] < level
                low, high = np.where(short, middle + 1, low), np.where(short, high, middle)
            before = np.where(low > 0, table[row, low - 1], 0)
            share = (level - before) / np.maximum(table[row, low] - before, 1e-38)
            # A sum that rounding has put just outside the domain leaves the input in the middle.
            place = np.where(table[row, -1] > 0, low + share, len(self.masses) / 2)
            x[..., order[k]] = np.interp(place, range(len(self.edges)), self.edges)
            so_far = so_far + self.scales[order[k]] * self.term(x[..., order[k]])
        return x

    def exact(self, tol):
        frame = super().exact(tol)
        self.tables.clear()
        return frame


def tilt(x):
    return x[:, 0] + x[:, 1] * x[:, -1] + np.sin(2 * x[:, 1])


SUMS = {
    "ring": Sum(NORMAL, [1, 1], np.square, lambda s: (s > 1) & (s < 4), tilt),
    "shell_4": Sum(NORMAL, [1, 1, 1, 1], np.square, lambda s: (s > 3) & (s < 6), tilt),
    "smooth_4": Sum(NORMAL, [4, 3, 2, 1], np.positive, lambda s: 1 / (1 + np.exp(8 - s))),
    "two_tails_4": Sum(NORMAL, [4, 3, 2, 1], np.positive, lambda s: (s > 17) | (s < -18)),
    "ball_6": Sum(NORMAL, [3, 2, 1, 1, 1, 0.5], np.square, lambda s: s < 6),
    "corner_6": Sum(UNIFORM, 6 * [1], np.positive, lambda s: s < 1, tilt),
    "half_space_6": Sum(NORMAL, [1, 2, 3, 4, 5, 6], np.positive, lambda s: s > 45.345),
}
"""The last has the probability 1e-6."""


class AnyOf(Solved):
    """A system that fails when the largest of d normal loads is above `level`, mapped by hand."""

    def __init__(self, d, level):
        self.level = level
        self.problem = problem(
            lambda x: x.max(axis=1), d * [NORMAL], on_output(lambda y: y > level)
        )

    def transform(self, group, rest, v, u):
        order, shape = group + rest, np.broadcast_shapes(v.shape[:-1], u.shape[:-1])
        x, failed, q = np.empty((*shape, len(order))), np.zeros(shape, bool), NORMAL.sf(self.level)
        for k, uniform in enumerate([*np.moveaxis(v, -1, 0), *np.moveaxis(u, -1, 0)]):
            # Below the level, a load's weight is the probability that another one exceeds it.
            other = np.where(failed, 1, 1 - (1 - q) ** (len(order) - k - 1))
            above = (1 - uniform) * (q + other * (1 - q))
            tail = np.minimum(above, q) + np.maximum(above - q, 0) / np.maximum(other, 1e-300)
            x[..., order[k]] = NORMAL.isf(tail)
            failed |= x[..., order[k]] > self.level
        return x


class Plane(Solved):
    """A failure of two normal inputs, mapped by summing the density over a fine grid."""

    EDGES = np.linspace(-7, 7, 2801)

    def __init__(self, function):
        self.function = function
        self.problem = problem(lambda x: function(*x.T), 2 * [NORMAL], on_output(lambda y: y < 0))

    def transform(self, group, rest, v, u):
        middles, cells = (self.EDGES[1:] + self.EDGES[:-1]) / 2, np.diff(NORMAL.cdf(self.EDGES))
        if not hasattr(self, "masses"):
            self.masses = (self.function(middles[:, None], middles) < 0) * np.outer(cells, cells)
            self.running = [m.cumsum(axis=1) for m in (self.masses, self.masses.T)]
        v, u = np.broadcast_arrays(v[..., 0], u[..., 0])
        running, x = self.running[group[0]], np.empty((*v.shape, 2))
        below = running[:, -1].cumsum()
        row = below.searchsorted(v * below[-1])
        level, low, high = u * running[row, -1], np.zeros(v.shape, int), len(middles) - 1
        for _ in range(12):
            middle = (low + high) // 2
            short = running[row, middle] < level
            low, high = np.where(short, middle + 1, low), np.where(short, high, middle)
        x[..., group[0]], x[..., rest[0]] = middles[row], middles[low]
        return x


PLANES = {
    "curved_modes": Plane(
        lambda a, b: np.minimum(
            3 - b + np.exp(-(a**2) / 4) + np.sin(a) / 3, np.cosh(b / 2) + 2.6 - a
        )
    ),
    "islands": Plane(
        lambda a, b: 1.5 + np.cos(2 * a) * np.cos(1.5 * b) - (a**2 + a * b + b**2) / 12
    ),
    "small_piece": Plane(lambda a, b: np.minimum(np.expm1(3 - a), np.tanh(4.1 + b))),
}
"""No polynomial fits these, piece by piece or as a whole. The last has a piece of 1.5%."""
