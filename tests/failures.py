"""Failure domains with known indices, for the tests and the benchmarks.

The problems named RP and `four_branch` are those of the otbenchmark suite. Their values, in
reference-values.json, come from quadrature.
"""

import numpy as np
from scipy import stats

from kbsa.weights import on_output

NORMAL = stats.norm()
FAILS = on_output(lambda y: y < 0)


def lognormal(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def failure(function, inputs):
    return {"model": lambda x: function(*x.T), "inputs": inputs, "weight": FAILS}


def rp57(a, b):
    return np.minimum(np.maximum(3 - a**2 + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)


def rp110(a, b):
    return np.minimum(
        np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b)
    )


def four_branch(a, b):
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 7 / 2**0.5 - abs(a - b))


FAILURES = {
    "RP22": failure(lambda a, b: 2.5 - (a + b) / 2**0.5 + 0.1 * (a - b) ** 2, 2 * [NORMAL]),
    "RP25": failure(lambda a, b: np.maximum(a**2 - 8 * b + 16, 32 - 16 * a + b), 2 * [NORMAL]),
    "RP28": failure(
        lambda a, b: a * b - 146.14, [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)]
    ),
    "RP53": failure(
        lambda a, b: np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20,
        [stats.norm(1.5), stats.norm(2.5)],
    ),
    "RP57": failure(rp57, 2 * [NORMAL]),
    "RP110": failure(rp110, 2 * [NORMAL]),
    "four_branch": failure(four_branch, 2 * [NORMAL]),
    "RP33": failure(lambda a, b, c: np.minimum(3 * 3**0.5 - a - b - c, 3 - c), 3 * [NORMAL]),
    "RP8": failure(
        lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
        [*4 * [lognormal(120, 12)], lognormal(50, 10), lognormal(40, 8)],
    ),
}


def oscillator(m, c1, c2, r, force, duration):
    """The safety margin of Bucher and Bourgund's nonlinear oscillator."""
    frequency = np.sqrt((c1 + c2) / m)
    return 3 * r - np.abs(2 * force / (m * frequency**2) * np.sin(frequency * duration / 2))


OSCILLATOR = failure(
    oscillator,
    {
        "m": stats.norm(1, 0.05),
        "c1": stats.norm(1, 0.1),
        "c2": stats.norm(0.1, 0.01),
        "r": stats.norm(0.5, 0.05),
        "F1": stats.norm(0.8, 0.15),
        "t1": stats.norm(1, 0.2),
    },
)


def brute_force(problem, lines=2**14, nodes=2**11):
    """The probability, and the l2 totals for whether and independent totals within, without kbsa.

    Failures are drawn from widened normal scores, and resampled by their importance weights.
    Through each, one input at a time runs over a fine grid of its scores.
    """
    model, inputs, _ = problem.values()
    dists = list(inputs.values() if isinstance(inputs, dict) else inputs)
    d, rng = len(dists), np.random.default_rng(0)

    def values(dist, z):
        return np.where(z < 0, dist.ppf(NORMAL.cdf(z)), dist.isf(NORMAL.sf(z)))

    spread = 1 + 3 / d
    z = spread * NORMAL.ppf(stats.qmc.Sobol(d, rng=rng).random(2**22).clip(1e-9))
    x = np.column_stack(
        [values(dist, own.clip(-8, 8)) for dist, own in zip(dists, z.T, strict=True)]
    )
    mass = (model(x) < 0) * spread**d * np.exp((spread**-2 - 1) * np.square(z).sum(axis=1) / 2)
    probability, x, mass = mass.mean(), x[mass > 0], mass[mass > 0] / mass.sum()
    whether, independent = [], []
    for j, dist in enumerate(dists):
        order = np.argsort(x[:, j - 1])  # The resampling is then stratified across the lines.
        drawn = x[order[mass[order].cumsum().searchsorted((np.arange(lines) + 0.5) / lines)]]
        sums = []
        for starts in np.split(drawn, lines // 256):
            grid = np.linspace(-8, 8, nodes) + rng.uniform(-8, 8) / nodes
            points = np.repeat(starts[:, None], nodes, axis=1)
            points[..., j] = values(dist, grid)
            y = model(points.reshape(-1, d)).reshape(-1, nodes)
            sums.append(
                [(y < 0) * y**k @ NORMAL.pdf(grid) / NORMAL.pdf(grid).sum() for k in range(3)]
            )
        q, first, second = np.hstack(sums)
        mean, square = first[q > 0] / q[q > 0], second[q > 0] / q[q > 0]
        whether.append((1 - q.mean()) / (1 - probability))
        independent.append(np.mean(square - mean**2) / (square.mean() - mean.mean() ** 2))
    return probability, np.array(whether), np.array(independent)
