"""How often 95% intervals contain the exact value, and how wide they are, over repeated seeds.

./run python -m benchmarks.coverage [SEEDS [CASE...]]

Every output comes from the model, and none from an emulator.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import kbsa
from kbsa.testfunctions import g_sobol
from notebooks import flood_model
from tests.problems import UNIFORM, problem, squares
from tests.reference import exact_values
from tests.tailed_models import UNIFORMS, both_below, flood_indices, log_normal, step

EXACT_MAPS = {
    "uniform_ball": {
        "model": squares,
        "inputs": ["a", "b", "c"],
        "dependency": kbsa.dependencies.Ball(),
    },
    "g_sobol_table_1": problem(g_sobol, 10 * [UNIFORM], None),
    # In a product of centred inputs, every first-order index is 0.
    "true_zeros": problem(lambda x: x.prod(axis=1), 3 * [stats.uniform(-1, 2)], None),
}


def sampled_case(model: Any, inputs: Any, exact: Any, kernels: str, *limits: float) -> tuple:
    """The arguments of `analyze`, the exact values, and budgets or tolerances to try."""
    return {"model": model, "inputs": inputs, "kernels": kernels}, exact, limits


def stepped(height: float, p: float, kernel: str, *limits: float) -> tuple:
    model, exact = step(height, p)
    return sampled_case(model, UNIFORMS, exact[kernel], kernel, *limits)


def flood(lowest_ks: float) -> tuple:
    inputs = flood_model.distributions(7, lowest_ks)
    return sampled_case(flood_model.overflow, inputs, flood_indices(inputs), "l2", 2_000, 20_000)


def both(p: float) -> tuple:
    model, exact = both_below(p)
    return sampled_case(model, UNIFORMS, exact, "l2", 10_000)


SAMPLED = {
    "log_normal_0.6": sampled_case(*log_normal(0.6), "l2", 600, 3_000, 30_000),
    "log_normal_1": sampled_case(*log_normal(1), "l2", 3_000, 30_000),
    "flood_ks_5": flood(5),
    "flood_ks_15": flood(15),
    "step_30_l2": stepped(30, 0.005, "l2", 10_000, 0.01),
    "step_3_l1": stepped(3, 0.005, "l1", 100_000, 0.01),
    "step_30_l1": stepped(30, 0.005, "l1", 100_000),
    "both_below_0.05": both(0.05),
    "both_below_0.03": both(0.03),
    "uniform_ball": (EXACT_MAPS["uniform_ball"], None, (1_000, 20_000)),
    "true_zeros": (EXACT_MAPS["true_zeros"], np.tile([0, 1, 4 / 3, 0, 1, 2], 3), (1_000, 20_000)),
    "g_sobol_table_1": (EXACT_MAPS["g_sobol_table_1"], None, (30_000,)),
}


def report_sampled(case: str, seeds: int) -> None:
    """A row for each budget or tolerance. The last columns are for the first-order indices."""
    arguments, exact, limits = SAMPLED[case]
    for limit in limits:
        options = {"tol" if limit < 1 else "budget": limit, "emulate": False, "progress": False}
        frames, warned = [], 0
        for seed in range(seeds):
            with warnings.catch_warnings(record=True, action="always") as caught:
                frame = kbsa.analyze(**arguments, **options, rng=seed).to_frame()
            frames.append(frame.assign(exact=exact_values(frame, case) if exact is None else exact))
            warned += bool(caught)
        rows = pd.concat(frames).eval("covers = low <= exact + 1e-12 and exact - 1e-12 <= high")
        by_input = rows.groupby("input", sort=False).covers.mean()
        first = rows[rows.kind == "first_order"]
        width = np.mean(first.high - first.low) / 2
        error = np.sqrt(np.mean((first.value - first.exact) ** 2))
        print(
            f"| `{case}` | {limit:,} | {rows.covers.mean():.0%} "
            f"| {', '.join(f'{100 * share:.0f}' for share in by_input)} | {warned / seeds:.0%} "
            f"| {width:.4f} | {error:.4f} | {width / error:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    for case in sys.argv[2:] or SAMPLED:
        report_sampled(case, int(sys.argv[1]) if sys.argv[1:] else 40)
