"""Tables of runs with known indices, for the tests and the benchmarks."""

import numpy as np
import pandas as pd
from scipy import signal
from scipy.stats import qmc


def named(laws):
    return {f"x{j + 1}": law for j, law in enumerate(laws)}


def latin_table(model, laws, n, seed):
    """A Latin hypercube of the `laws`, with the output in the column y."""
    u = qmc.LatinHypercube(len(laws), rng=seed).random(n)
    points = pd.DataFrame({name: law.ppf(u[:, j]) for j, (name, law) in enumerate(laws.items())})
    return points.assign(y=model(points.to_numpy()))


def correlated(n, rng):
    """y = a + b + c for standard normal columns, of which a and b have the correlation 0.6."""
    a, e, c = rng.normal(size=(3, n))
    b = 0.6 * a + 0.8 * e
    return pd.DataFrame({"a": a, "b": b, "c": c, "y": a + b + c})


def fanned(n, rng):
    """b is uniform on (-a, a), so it has no correlation with a. The output is |b|; c is idle."""
    a, c = rng.random((2, n))
    b = a * rng.uniform(-1, 1, n)
    return pd.DataFrame({"a": a, "b": b, "c": c, "y": np.abs(b)})


def wrapped(n, rng):
    """c = (a + b) mod 1 is independent of a and of b, but not of both. y = a + 2 b."""
    a, b = rng.random((2, n))
    return pd.DataFrame({"a": a, "b": b, "c": (a + b) % 1, "y": a + 2 * b})


# In `fanned`, y has the density -log y, the variance 7/144 and, about its mean 1/4, the mean
# absolute deviation log(4)/16 + 3/32. E[y | a] = a/2 has the variance 1/48 and the deviation 1/8.
# In `wrapped`, y has a trapezoidal law with the mean absolute deviation 13/24.
DEPENDENT = {
    "correlated": (correlated, [[(v / 4.2) ** 0.5, v / 4.2] for v in (2.56, 2.56, 1)]),
    "fanned": (fanned, [[1 / 8 / (np.log(4) / 16 + 3 / 32), 3 / 7], [1, 1], [0, 0]]),
    "wrapped": (wrapped, [[6 / 13, 1 / 5], [12 / 13, 4 / 5], [0, 0]]),
}
"""How to draw each table, and the l1 and l2 first-order index of each column."""


def as_dict(table):
    """The inputs and outputs of a table that was read, with labels in place of their codes."""
    inputs = {name: table.labelled(name, x) for name, x in zip(table.names, table.x.T, strict=True)}
    outputs = {name: table.layout.read(table.y, name) for name in table.layout.names}
    return {name: values.tolist() for name, values in (inputs | outputs).items()}


def correlated_runs(n=2000, seed=0):
    """Two correlated pairs of normal columns, of each of which the output reads one."""
    correlation = np.eye(4)
    correlation[0, 1] = correlation[1, 0] = 0.6
    correlation[2, 3] = correlation[3, 2] = -0.8
    x = np.random.default_rng(seed).multivariate_normal(np.zeros(4), correlation, n)
    return pd.DataFrame(x, columns=list("abcd")).eval("y = 2 * a + c")


TWO_TOTALS = {"total": [0.8, 0.288, 0.2, 0.128], "independent_total": [0.512, 0, 0.072, 0]}


def chain(rho, n, rng):
    """Three standard normal columns, each a Markov chain with that correlation between steps."""
    noise = rng.normal(size=(n + 1000, 3))
    return signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, axis=0)[-n:]


def morris(trajectories, d, rng):
    """Trajectories on six levels in [0, 1], with steps of three levels."""
    points = []
    for _ in range(trajectories):
        points.append(rng.integers(0, 6, d))
        for j in rng.permutation(d):
            points.append((points[-1] + 3 * (np.arange(d) == j)) % 6)
    return np.array(points) / 5


def saltelli(n, rng):
    """The rows A, A with each column of B, and B, from random normal points."""
    a, b = rng.normal(size=(2, n, 1, 3))
    return np.concatenate([a, np.where(np.eye(3), b, a), b], axis=1).reshape(-1, 3)


def _bent(x):
    return 3 * x[:, 0] + 2 * x[:, 1] + x[:, 0] * x[:, 2]


def _linear(slopes):
    return (lambda x: x @ slopes), np.square(slopes) / np.square(slopes).sum()


_BENT = _bent, np.array([9, 4, 0]) / 14
NEIGHBOURS = {
    "chain": (lambda rng: chain(0.9, 3000, rng), *_BENT),
    "walkers": (
        lambda rng: np.hstack([chain(0.9, 400, rng) for _ in range(8)]).reshape(-1, 3),
        *_BENT,
    ),
    "morris_4": (lambda rng: morris(50, 4, rng), *_linear([3, 2, 1, 0.5])),
    "morris_8": (lambda rng: morris(30, 8, rng), *_linear([3, 2, 2, 1, 1, 1, 0.5, 0.5])),
    "saltelli": (lambda rng: saltelli(200, rng), *_BENT),
}
"""Rows that are not independent: how to draw them, a model, and its l2 first-order indices."""
