"""The totals for whether a failure occurs, and the independent totals within it.

./run python -m benchmarks.totals [SEEDS [CASE...]]

`explain` gets 300 runs. The references come from `tests.failures.brute_force`. A case that is a
number is a table of that many rows with correlated columns, for which kbsa fits a copula.
"""

import sys
import time

import joblib
import numpy as np
from scipy import stats

import kbsa
from tests.failures import FAILURES, OSCILLATOR, brute_force
from tests.tables_of_runs import TWO_TOTALS, correlated_runs

CASES = FAILURES | {"oscillator": OSCILLATOR}
RUNS, REFERENCE_ERROR = 300, 0.002
REFERENCE_LINES = 2**17
"""With an eighth as many, the references of RP33's two symmetric inputs differ by 0.005."""
SCIPY_SIZES, SCIPY_SEEDS = (2**12, 2**14, 2**16, 2**18, 2**20), 4


def one_analysis(case: str, seed: int) -> tuple[np.ndarray, float]:
    """The value, low and high of each input for both kinds, and the seconds."""
    model, inputs, weight = CASES[case].values()
    start = time.process_time()
    story = kbsa.explain(
        model, inputs=inputs, weight=weight, kernels="l2", budget=RUNS, rng=seed, progress=False
    )
    frames = story.whether.to_frame("total"), story.within.to_frame("independent_total")
    numbers = np.array([frame[["value", "low", "high"]] for frame in frames])
    return numbers, time.process_time() - start


def scipy_runs(case: str, true: np.ndarray, error: float) -> str:
    """The runs with which scipy's totals of the failure's indicator have that RMSE."""
    model, inputs, _ = CASES[case].values()
    laws = list(inputs.values() if isinstance(inputs, dict) else inputs)

    def fails(x: np.ndarray) -> np.ndarray:
        return 1.0 * (model(x.T) < 0)

    for n in SCIPY_SIZES:
        found = [
            stats.sobol_indices(func=fails, n=n, dists=laws, rng=seed).total_order
            for seed in range(SCIPY_SEEDS)
        ]
        runs, own = n * (len(laws) + 2), np.sqrt(np.mean(np.square(found - true)))
        if own <= error:
            return f"{runs:,}"
    return f"over {runs:,} (RMSE {own:.3f})"


def scores(numbers: np.ndarray, true: np.ndarray, reference_error: float) -> list[str]:
    """For each kind, the inputs' RMSEs, half-widths and counts of intervals that cover."""
    value, low, high = np.moveaxis(numbers, -1, 0)  # Each is (seeds, kinds, inputs).
    errors = value - true
    covered = np.abs(errors) <= np.hypot(
        np.where(errors > 0, value - low, high - value), reference_error
    )
    columns = np.sqrt(np.mean(errors**2, axis=0)), np.mean(high - low, axis=0) / 2, covered.sum(0)
    return [
        ", ".join(format(one, form) for one in column[kind])
        for kind in range(2)
        for column, form in zip(columns, [".3f", ".3f", "d"], strict=True)
    ]


def of_failure(case: str, seeds: int) -> list[str]:
    probability, *true = brute_force(CASES[case], REFERENCE_LINES)
    jobs = (joblib.delayed(one_analysis)(case, seed) for seed in range(seeds))
    numbers, seconds = map(np.array, zip(*joblib.Parallel(-1)(jobs), strict=True))
    error = np.sqrt(np.mean((numbers[:, 0, :, 0] - true[0]) ** 2))
    cells = scores(numbers, np.array(true), REFERENCE_ERROR)
    return [f"{probability:.1g}", *cells, f"{seconds.mean():.0f}", scipy_runs(case, true[0], error)]


def one_table(rows: int, seed: int) -> np.ndarray:
    result = kbsa.analyze_runs(correlated_runs(rows, seed), "y", kernels="l2", rng=seed)
    return np.array([result.to_frame(kind)[["value", "low", "high"]] for kind in TWO_TOTALS])


def of_tables(rows: int, seeds: int) -> list[str]:
    """The first cell counts the tables whose copula passes its test."""
    found = joblib.Parallel(-1)(joblib.delayed(one_table)(rows, seed) for seed in range(seeds))
    given = np.array([one for one in found if np.isfinite(one).all()])
    return [str(len(given)), *scores(given, np.array(list(TWO_TOTALS.values())), 0)]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 10
    for case in sys.argv[2:] or CASES:
        cells = of_tables(int(case), count) if case.isdecimal() else of_failure(case, count)
        print(f"| `{case}` | {' | '.join(cells)} |", flush=True)
