"""Indices from tables of runs, and from proposed points.

./run python -m benchmarks.tables accuracy|dependent|neighbours|proposals|size [SEEDS [CASE...]]
"""

import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from SALib.analyze import delta, hdmr, rbd_fast
from scipy import stats

import kbsa
from kbsa._problem.weight import factors_of
from kbsa.weights import within
from tests.failures import FAILURES
from tests.problems import LISTED, AnyOf, Plane
from tests.reference import REFERENCE, exact_values, reach
from tests.sobol_models import ROUGH, SMOOTH, friedman
from tests.tables_of_runs import DEPENDENT, NEIGHBOURS, latin_table, named

ACCURACY = 0.003
"""The accuracy of the reference values under a weight."""
ROWS = (200, 1000)
FEWEST_FOR_HDMR = 300
CURVED = Plane(lambda a, b: 1.2 - a - 0.3 * np.sin(2 * b) - 0.4 * np.tanh(a * b))
ANY_OF = AnyOf(4, level=1.7)
WEIGHTED = {
    "curved_2": CURVED.problem,
    "gaussian_ball_1": LISTED["gaussian_ball_1"],
    "ishigami_above_7": LISTED["ishigami_above_7"],
    "friedman_above_19": {"model": friedman, "inputs": 5 * [stats.uniform()], "weight": within(19)},
    "borehole_above_120": {
        "model": SMOOTH["borehole"][0],
        "inputs": SMOOTH["borehole"][1],
        "weight": within(120),
    },
    "any_of_4": ANY_OF.problem,
    "steps_above_3": {
        "model": ROUGH["steps_6"][0],
        "inputs": ROUGH["steps_6"][1],
        "weight": within(3),
    },
}
PLAIN = {name: SMOOTH[name] for name in ("ishigami", "normal_5", "borehole")}
PLAIN |= {name: ROUGH[name] for name in ("peak_3", "kink_4", "steps_6", "wave_6", "g_8")}


def indices(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame.kind != "upper_bound"]


def reference(case: str) -> np.ndarray:
    """First-order and total indices, from quadrature, a map made by hand, or the model itself."""
    if case in PLAIN:
        return PLAIN[case][2]().T.ravel()
    problem, solved = WEIGHTED[case], {"curved_2": CURVED, "any_of_4": ANY_OF}
    if case in LISTED:
        names = named(problem["inputs"])
        rows = product(names, ["l1", "quadratic"], ["first_order", "total"])
        return exact_values(pd.DataFrame(rows, columns=["input", "kernel", "kind"]), case)
    if case in solved:
        return indices(solved[case].exact(ACCURACY)).value.to_numpy()
    result = kbsa.analyze(**problem, budget=3_000_000, emulate=False, rng=0, progress=False)
    return indices(result.to_frame()).value.to_numpy()


def salib(rows: pd.DataFrame, seed: int) -> list[np.ndarray]:
    """First-order indices by each method of SALib that takes given rows. NaN where it refuses."""
    x, y = rows.drop(columns="y").to_numpy(), rows.y.to_numpy()
    d = x.shape[1]
    bounds = np.transpose([x.min(axis=0), x.max(axis=0)]).tolist()
    problem = {"num_vars": d, "names": list(rows)[:d], "bounds": bounds}
    classes = min(int(np.ceil(len(y) ** (2 / (7 + np.tanh((1500 - len(y)) / 500))))), 48)
    found = [
        [delta.sobol_first(y, column, np.linspace(0, len(y), classes + 1)) for column in x.T],
        rbd_fast.analyze(problem, x, y, M=min(10, len(y) // 8), num_resamples=2, seed=seed)["S1"],
        np.full(d, np.nan),
    ]
    if len(y) >= FEWEST_FOR_HDMR:
        found[2] = hdmr.analyze(problem, x, y, K=1, seed=seed)["Sa"][:d]
    return list(map(np.array, found))


def accuracy(case: str, seeds: int) -> None:
    """Half of the seeds are given the input distributions, and half estimate them from the rows."""
    problem = WEIGHTED.get(case) or dict(zip(["model", "inputs"], PLAIN[case], strict=False))
    exact, weight, laws = reference(case), problem.get("weight"), named(problem["inputs"])
    kernels = ("l1", "quadratic") if weight else "quadratic"
    for n in ROWS:
        errors, widths, peers, shares = [], [], [], []
        for seed in range(seeds):
            runs = latin_table(problem["model"], laws, n, seed)
            given = None if seed % 2 else laws
            result = kbsa.analyze_runs(
                runs, "y", inputs=given, weight=weight, kernels=kernels, rng=seed
            )
            frame = indices(result.to_frame())
            errors.append(np.abs(frame.value - exact))
            widths.append(reach(frame, exact))
            kept = runs[factors_of(weight).on_outputs[0](runs.y.to_numpy())] if weight else runs
            peers.append(salib(kept, seed))
            shares.append(len(kept) / n)
        errors, widths = np.array(errors), np.array(widths)
        sobol = ((frame.kernel == "quadratic") & (frame.kind == "first_order")).to_numpy()
        theirs = np.nanmin(np.sqrt(np.mean((np.array(peers) - exact[sobol]) ** 2, axis=(0, 2))))
        ours, largest = np.sqrt(np.mean(errors[:, sobol] ** 2)), np.nanmax(errors, axis=1)
        covered = (errors <= np.hypot(widths, ACCURACY if weight else 1e-5))[np.isfinite(errors)]
        print(
            f"| `{case}` | {n:,} | {np.mean(shares):.0%} | {largest[::2].max():.3f} "
            f"| {largest[1::2].max():.3f} | {covered.mean():.0%} | {np.nanmedian(widths):.3f} "
            f"| {ours:.4f} | {theirs:.4f} |",
            flush=True,
        )


def dependent(case: str, seeds: int) -> None:
    draw, exact = DEPENDENT[case]
    for n in (*ROWS, 10_000):
        frames = []
        for seed in range(seeds):
            runs = draw(n, np.random.default_rng(seed))
            frames.append(kbsa.analyze_runs(runs, "y", kernels=["l1", "l2"], rng=seed).to_frame())
        withheld = np.mean([frame.value.isna().any() for frame in frames])
        first = pd.concat(frames).query("kind == 'first_order'")
        errors = np.abs(first.value - np.tile(np.ravel(exact), seeds))
        rmse = (errors**2).groupby(first.kernel).mean() ** 0.5
        print(
            f"| `{case}` | {n:,} | {withheld:.0%} | {rmse['l1']:.3f} | {rmse['l2']:.3f} "
            f"| {np.mean(errors <= reach(first, np.tile(np.ravel(exact), seeds))):.0%} |",
            flush=True,
        )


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


def proposals(case: str, seeds: int) -> None:
    model, inputs, weight = FAILURES[case].values()
    laws, errors, widths = named(inputs), [], []
    for seed in range(seeds):
        runs = None
        for _ in range(5):
            points = kbsa.propose(laws, 50, runs=runs, outputs="y", weight=weight, rng=seed)
            runs = pd.concat([runs, points.assign(y=model(points.to_numpy()))], ignore_index=True)
        result = kbsa.analyze_runs(runs, "y", inputs=laws, weight=weight, rng=seed)
        frame = indices(result.to_frame())
        errors.append(np.abs(frame.value - exact_values(frame, case)))
        widths.append(reach(frame, exact_values(frame, case)))
    largest = np.nanmax(errors, axis=1)
    covered = ~(errors > np.hypot(widths, REFERENCE[case]["accuracy"]))
    print(
        f"| `{case}` | {np.median(largest):.3f} | {largest.max():.3f} | {covered.mean():.0%} "
        f"| {np.median(widths):.3f} |",
        flush=True,
    )


def timed(case: str, n: int) -> str:
    """From a CSV file to the result, with the default kernels."""
    runs = latin_table(friedman, named(10 * [stats.uniform()]), n, seed=0)
    if case == "dependent":
        runs["x10"] += runs.x1
    with tempfile.TemporaryDirectory() as folder:
        runs.to_csv(file := Path(folder, "runs.csv"), index=False)
        start = time.process_time()
        kbsa.analyze_runs(file, "y", weight=within(19) if case == "weighted" else None, rng=0)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return f"{time.process_time() - start:.0f} s, {megabytes} MB"


def size(case: str, _: int) -> None:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        cells = fresh.map(timed, 2 * [case], [10_000, 100_000])
        print(f"| {case} | {' | '.join(cells)} |", flush=True)


PARTS = {
    "accuracy": (accuracy, [*PLAIN, *WEIGHTED]),
    "dependent": (dependent, list(DEPENDENT)),
    "neighbours": (neighbours, list(NEIGHBOURS)),
    "proposals": (proposals, [case for case in FAILURES if len(FAILURES[case]["inputs"]) <= 3]),
    "size": (size, ["plain", "weighted", "dependent"]),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    part, cases = PARTS[sys.argv[1]]
    for case in sys.argv[3:] or cases:
        part(case, int(sys.argv[2]) if sys.argv[2:] else 4)
