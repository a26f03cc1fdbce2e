"""Tables of runs: the coverage for rows that are not independent, and the cost of the largest.

./run python -m benchmarks.tables neighbours [SEEDS]
./run python -m benchmarks.tables limits
"""

import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import kbsa
from tests.tables_of_runs import NEIGHBOURS

SHAPES = [(1_000_000, 15, 14), (230_000, 65, 14)]
"""The rows, columns and decimals of files at the limits of rows, cells, inputs and bytes."""
CAP = 4 * 10**9
"""The bytes of address space that an analysis may use."""


def neighbours(case: str, seeds: int) -> None:
    draw, model, exact = NEIGHBOURS[case]
    frames = []
    for seed in range(seeds):
        runs = pd.DataFrame(x := draw(np.random.default_rng(seed))).assign(y=model(x))
        frames.append(kbsa.analyze_runs(runs, "y", kernels="l2", rng=seed).to_frame("first_order"))
    value, low, high = (np.array([one[key] for one in frames]) for key in ("value", "low", "high"))
    figures = {
        ".0f": 100 * ((low - 1e-9 <= exact) & (exact <= high + 1e-9)).mean(axis=0),
        ".3f": np.sqrt(np.square(value - exact).mean(axis=0)),
        "z.3f": np.sqrt(np.square((high - low) / 2).mean(axis=0)),
    }
    cells = (", ".join(format(one, form) for one in each) for form, each in figures.items())
    print(f"| `{case}` | {len(runs):,} | {' | '.join(cells)} |", flush=True)


def write(file: Path, rows: int, columns: int, decimals: int) -> None:
    x = np.random.default_rng(0).random((rows, columns))
    x[:, 0] = x[:, 1] + 2 * x[:, 2]
    header = ",".join(["y", *(f"x{j}" for j in range(1, columns))])
    np.savetxt(file, x, f"%.{decimals}f", ",", header=header, comments="")


def explained(file: Path) -> str:
    """The time and the peak memory of `explain`, which does more than any other analysis."""
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    kbsa.explain(file, outputs="y", weight=kbsa.weights.within(low=1.5), rng=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"{time.process_time():.0f} s | {peak:.1f} GB"


def limits(rows: int, columns: int, decimals: int) -> None:
    fresh = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, fresh:
        fresh.submit(write, file := Path(folder, "runs.csv"), rows, columns, decimals).result()
        size, cost = file.stat().st_size / 2**20, fresh.submit(explained, file).result()
    print(f"| {rows:,} | {columns} | {size:.0f} MB | {cost} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "limits":
        for shape in SHAPES:
            limits(*shape)
    else:
        for case in NEIGHBOURS:
            neighbours(case, int(sys.argv[2]) if sys.argv[2:] else 30)
