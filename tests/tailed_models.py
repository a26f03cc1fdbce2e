"""Models with heavy-tailed influence functions, and exact values in the order of `to_frame()`."""

import numpy as np
from scipy import integrate, stats

UNIFORMS = 2 * [stats.uniform()]


def sobol_rows(first, total):
    return np.column_stack([first, total, 2 * np.asarray(total)]).ravel()


def step(height, p):
    """x1 + height [x2 < p], with its indices by hand, for height p <= 1/2 <= height (1 - p)."""
    variances = np.array([1 / 12, height**2 * p * (1 - p)])
    deviation = (1 - p) * (1 / 4 + (height * p) ** 2) + p * height * (1 - p)
    exact = {
        "l2": sobol_rows(*2 * [variances / variances.sum()]),
        "l1": np.array([1 / 4, 1 / 4, 1 / 3, *3 * [2 * height * p * (1 - p)]]) / deviation,
    }
    return lambda x: x[:, 0] + height * (x[:, 1] < p), exact


def both_below(p):
    """The indicator of x1 < p and x2 < p, with its Sobol' indices."""
    return lambda x: (x < p).all(axis=1), np.tile([p, 1, 2], 2) / (1 + p)


def log_normal(sigma):
    """1 / x1 + x2 + x3 with a log-normal x1: the model, its inputs and its Sobol' indices."""
    variances = np.array([np.exp(2 * sigma**2) - np.exp(sigma**2), 0.75, 0.75])
    inputs = [stats.lognorm(sigma), stats.uniform(0, 3), stats.uniform(0, 3)]
    exact = sobol_rows(*2 * [variances / variances.sum()])
    return lambda x: 1 / x[:, 0] + x[:, 1] + x[:, 2], inputs, exact


def flood_indices(inputs):
    """The Sobol' indices of the flood model, by quadrature.

    The overflow is a * c + Zv - Zb - Hd. Here a is a product of powers of Q, Ks, L and B, and c is
    (Zm - Zv)^-0.3, so one-dimensional integrals and a grid of Zv and Zm give every variance.
    """

    def moment(name, power):
        ppf = getattr(inputs[name], "ppf", None) or inputs[name].icdf
        return float(integrate.tanhsinh(lambda u: ppf(u) ** power, 0, 1).integral)

    powers = {"Q": 0.6, "Ks": -0.6, "L": 0.3, "B": -0.6}
    ratios = {name: moment(name, 2 * p) / moment(name, p) ** 2 for name, p in powers.items()}
    mean = np.prod([moment(name, power) for name, power in powers.items()])
    square = mean**2 * np.prod(list(ratios.values()))
    middles = (np.arange(1000) + 0.5) / 1000
    zv, zm = inputs["Zv"].ppf(middles)[:, None], inputs["Zm"].ppf(middles)
    c = (zm - zv) ** -0.3
    given_levels = mean * c + zv

    first = {name: (mean * c.mean()) ** 2 * (ratio - 1) for name, ratio in ratios.items()}
    total = {name: square * np.mean(c**2) * (1 - 1 / ratio) for name, ratio in ratios.items()}
    for axis, name in enumerate(["Zv", "Zm"]):
        first[name] = given_levels.mean(axis=1 - axis).var()
        total[name] = np.mean(given_levels.var(axis) + (square - mean**2) * c.var(axis))
    for name in "Hd", "Zb":
        first[name] = total[name] = inputs[name].var()
    whole = given_levels.var() + (square - mean**2) * np.mean(c**2) + first["Hd"] + first["Zb"]
    return sobol_rows([first[name] for name in inputs], [total[name] for name in inputs]) / whole
