"""Reference values of the real models' Sobol' indices, made without kbsa.

./run python -m benchmarks.real_references [MODEL...]

All six models take about eight minutes of one core.

Every figure comes from independent replicates of a scrambled Sobol' sequence, which share no run
with the tables that the benchmark analyses. Its standard error is the jackknife's over replicates.

A first-order index is the share of the output's variance that a linear spline in the input
explains. With the spline's Gram matrix G and the fitted coefficients b, the explained sum of
squares b' G b is too large by trace(G Cov(b)) on average. The replicates estimate Cov(b), and that
noise is subtracted, so an index near 0 can come out negative. A random model's own noise counts in
the output's variance.

A total is Jansen's estimate: half the mean square change of the output when one input is drawn
again, over the output's variance. It needs independent inputs and a deterministic model, so there
is none within a behaviour or for a random model.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.real_models import MODELS, Model, seed_the_models, stream

PATH = Path(__file__).with_suffix(".json")
REPLICATES = 32
POINTS = {
    "heat": (2**14, 2**11),
    "virus": (2**10, 0),
    "lake": (2**12, 0),
    "solar": (2**16, 2**14),
    "pipe": (2**16, 2**14),
    "orbit": (2**16, 2**14),
}
"""A replicate's points for first-order indices and for totals, fewer for slower models."""
KNOTS = 41
"""They are evenly spaced in normal scores, which puts enough of them in a long tail."""
BEYOND_LAST_KNOT = 30
"""The runs left on each end piece of a spline, so that no single run decides its slope."""

Estimate = dict[str, float]


def jackknife(statistic: Callable[[np.ndarray], float], replicates: np.ndarray) -> Estimate:
    """A statistic of the replicates, which lie along the first axis, and its standard error."""
    count = len(replicates)
    without = [statistic(np.delete(replicates, left_out, axis=0)) for left_out in range(count)]
    std_error = float(np.sqrt((count - 1) * np.var(without)))
    return {"value": round(float(statistic(replicates)), 6), "std_error": round(std_error, 7)}


def explained_share(products: np.ndarray) -> float:
    """R² less its noise, from each replicate's Z'Z, where Z has the columns 1, basis and output."""
    count = len(products)
    means = products[:, 0].sum(axis=0) / products[:, 0, 0].sum()
    centring = np.vstack([-means[1:], np.eye(len(means) - 1)])
    centred = centring.T @ products @ centring
    total = centred.sum(axis=0)
    inverse = np.linalg.pinv(total[:-1, :-1], rcond=1e-10, hermitian=True)
    coefficients = inverse @ total[:-1, -1]
    scores = centred[:, :-1, -1] - centred[:, :-1, :-1] @ coefficients
    noise = np.sum(scores @ inverse * scores) * count / (count - 1)
    return (coefficients @ total[:-1, -1] - noise) / total[-1, -1]


def first_order(x: list[np.ndarray], y: list[np.ndarray]) -> Estimate:
    """The first-order index of an input, from its values and the outputs in each replicate."""
    every = np.concatenate(x)
    reach = stats.norm.isf(BEYOND_LAST_KNOT / len(every))
    levels = stats.norm.cdf(np.linspace(-reach, reach, KNOTS))
    knots = np.unique(np.quantile(every, [0, *levels, 1], method="nearest"))
    products = []
    for values, outputs in zip(x, y, strict=True):
        ramps = np.clip((values[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
        columns = np.column_stack([np.ones(len(values)), ramps, outputs])
        products.append(columns.T @ columns)
    return jackknife(explained_share, np.array(products))


def sobol_points(laws: list, n: int, rng: np.random.Generator) -> np.ndarray:
    levels = stats.qmc.Sobol(len(laws), bits=52, rng=rng).random(n)
    return np.column_stack([law.ppf(level) for law, level in zip(laws, levels.T, strict=True)])


def totals(model: Model, n: int, rng: np.random.Generator) -> dict[str, Estimate]:
    """The total index of each input, under the initial input distributions."""
    moments: dict[str, list] = {name: [] for name in model.laws}
    for _ in range(REPLICATES):
        x, others = np.hsplit(sobol_points(2 * list(model.laws.values()), n, rng), 2)
        y = model(x)
        for column, name in enumerate(model.laws):
            redrawn = x.copy()
            redrawn[:, column] = others[:, column]
            moments[name].append([np.mean((model(redrawn) - y) ** 2), y.mean(), np.mean(y**2)])

    def jansen(replicates: np.ndarray) -> float:
        change, mean, square = replicates.mean(axis=0)
        return change / 2 / (square - mean**2)

    return {name: jackknife(jansen, np.array(rows)) for name, rows in moments.items()}


def compute(model: Model, points: int, pairs: int, rng: np.random.Generator) -> dict:
    """All of a model's reference values. With no `pairs`, there are no totals."""
    seed_the_models(rng)
    x = [sobol_points(list(model.laws.values()), points, rng) for _ in range(REPLICATES)]
    y = [model(replicate) for replicate in x]
    inside = [model.inside(outputs) for outputs in y]

    def first_orders(x: list[np.ndarray], y: list[np.ndarray]) -> dict[str, Estimate]:
        return {
            name: first_order([replicate[:, column] for replicate in x], y)
            for column, name in enumerate(model.laws)
        }

    def within(replicates: list[np.ndarray]) -> list[np.ndarray]:
        return [values[kept] for values, kept in zip(replicates, inside, strict=True)]

    indices = {
        "within": {"first_order": first_orders(within(x), within(y))},
        "overall": {"first_order": first_orders(x, y)},
    }
    if pairs:
        indices["overall"]["total"] = totals(model, pairs, rng)
    return {
        "runs": REPLICATES * points,
        "runs_for_totals": REPLICATES * pairs * (len(model.laws) + 1),
        "probability": jackknife(np.mean, np.array(inside).mean(axis=1)),
        "indices": indices,
    }


def load() -> pd.DataFrame:
    """The stored indices, one a row, floored at 0. Standard errors are floored at the rounding."""
    rows = [
        (model, scope, kind, name, max(estimate["value"], 0), max(estimate["std_error"], 5e-7))
        for model, stored in json.loads(PATH.read_text())["models"].items()
        for scope, kinds in stored["indices"].items()
        for kind, estimates in kinds.items()
        for name, estimate in estimates.items()
    ]
    columns = ["model", "scope", "kind", "input", "reference", "reference_error"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    stored = json.loads(PATH.read_text()) if PATH.exists() else {"version": 1, "models": {}}
    for name in sys.argv[1:] or MODELS:
        stored["models"][name] = compute(MODELS[name], *POINTS[name], stream(name, "reference"))
        PATH.write_text(json.dumps(stored, indent=1) + "\n")
        print(name, stored["models"][name]["probability"], flush=True)
