"""The coverage of the confidence bands of `kbsa.explain`, and what `explain` costs.

./run python -m benchmarks.effects [SEEDS [CASE...]]

The inputs are uniform on (0, 1). Any that a table leaves out act as noise. The true effects are
means over 32,768 Sobol' points, at each point where kbsa gives one.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.stats import qmc

import kbsa
from kbsa.testfunctions import ishigami

POINTS = qmc.Sobol(3, rng=0).random(2**15)


def noisy(x: np.ndarray) -> np.ndarray:
    return np.exp(2 * x[:, 0]) * x[:, 1] + 0.5 * special.ndtri(x[:, 2])


def wavy(x: np.ndarray) -> np.ndarray:
    return ishigami(2 * np.pi * x - np.pi)


def kinked(x: np.ndarray) -> np.ndarray:
    return np.abs(4 * x[:, 0] - 2) * (1 + np.abs(4 * x[:, 1] - 2)) + np.sqrt(x[:, 2])


# The model, the inputs that are known, the threshold, the runs, and whether kbsa chooses them.
CASES = {
    "noisy table": (noisy, "ab", 2.5, 1000, False),
    "wavy table": (wavy, "abc", 6.0, 200, False),
    "kinked model": (kinked, "abc", 4.0, 120, True),
}


def true_effect(case: str, question: str, j: int, value: float | None) -> float:
    model, _, level, *_ = CASES[case]
    x = POINTS.copy()
    if value is not None:
        x[:, j] = value
    y = model(x)
    if question == "whether":
        return np.mean(y > level)
    kept = y if question == "overall" else y[y > level]
    return kept.mean() if len(kept) else np.nan


def trial(case: str, seed: int) -> pd.DataFrame:
    """Every fourth point of each effect, with the truth and the times of the two calls."""
    model, names, level, runs, chosen = CASES[case]
    laws, weight = dict.fromkeys(names, stats.uniform()), kbsa.weights.within(level)
    options = {"inputs": laws, "weight": weight, "kernels": "l2", "rng": seed}
    if chosen:
        source, analyse, options = model, kbsa.analyze, options | {"budget": runs}
    else:
        x = np.random.default_rng(seed).random((runs, 3))
        source = pd.DataFrame(x[:, : len(names)], columns=list(names)).assign(y=model(x))
        analyse, options = kbsa.analyze_runs, options | {"outputs": "y"}
    start = time.process_time()
    rows = kbsa.explain(source, **options).effects.iloc[::4]
    middle = time.process_time()
    if seed == 0:
        analyse(source, **options)
        ratio = (middle - start) / (time.process_time() - middle)
        print(f"{case}: explain takes {ratio:.1f} times as long")
    means = {question: true_effect(case, question, 0, None) for question in set(rows.question)}
    points = rows[["question", "input", "x"]].itertuples(index=False)
    truth = [true_effect(case, q, names.index(name), x) - means[q] for q, name, x in points]
    return rows.assign(truth=truth).dropna()


def report(case: str, seeds: int) -> None:
    rows = pd.concat([trial(case, seed) for seed in range(seeds)])
    rows = rows.eval("covers = low <= truth <= high")
    for question, own in rows.groupby("question", sort=False):
        by_input = ", ".join(f"{100 * share:.0f}" for share in own.groupby("input").covers.mean())
        error = np.sqrt(np.mean((own.value - own.truth) ** 2))
        print(
            f"| {case} | {question} | {own.covers.mean():.0%} | {by_input} "
            f"| {np.mean(own.high - own.low) / 2:.3f} | {error:.3f} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    for case in sys.argv[2:] or CASES:
        report(case, int(sys.argv[1]) if sys.argv[1:] else 10)
