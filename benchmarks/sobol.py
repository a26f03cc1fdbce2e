"""Sobol' indices from 100 to 400 runs, beside OpenTURNS' sparse chaos and its kriging.

./run pip install -e ".[benchmark]"
./run python -m benchmarks.sobol [SEEDS [SEEDS_OF_THE_PEERS]]

Each peer gets scrambled Sobol' points. The chaos is fitted by LARS on up to seven bases, and keeps
the one that cross-validates best. The kriging has a length for each input, and keeps the likelier
of two covariances. The peers are slow to fit, so they can be given fewer seeds, or 0.
"""

import sys
import warnings
from math import comb

import joblib
import numpy as np
from scipy import stats
from scipy.stats import qmc

import kbsa
from tests.sobol_models import ROUGH, SMOOTH

MODELS = SMOOTH | ROUGH
TRIALS = [(name, n) for name in MODELS for n in (max(100, 10 * len(MODELS[name][1])), 400)]
MOST_CANDIDATES = 1500
REFERENCE_ERROR = 1e-5
"""Errors count as at least this, the accuracy of the sampled reference values."""


def ours(name: str, n: int, seed: int) -> np.ndarray:
    """Values, lower ends and upper ends, each (2, d): first order, then total."""
    model, inputs, _ = MODELS[name]
    frame = kbsa.analyze(model, inputs, budget=n, rng=seed, progress=False).to_frame()
    frame = frame.query("kernel == 'quadratic' and kind != 'upper_bound'")
    return np.reshape([frame.value, frame.low, frame.high], (3, -1, 2)).swapaxes(1, 2)


def runs_for_a_peer(name: str, n: int, seed: int) -> tuple:
    """Points on each input's standard scale, their outputs, and their joint distribution."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    model, inputs, _ = MODELS[name]
    u = qmc.Sobol(len(inputs), rng=seed).random(512)[:n]
    y = model(np.column_stack([law.ppf(column) for law, column in zip(inputs, u.T, strict=True)]))
    normal = inputs[0].dist.name == "norm"
    law = ot.JointDistribution(len(inputs) * [ot.Normal() if normal else ot.Uniform()])
    return ot, stats.norm.ppf(u) if normal else 2 * u - 1, (y[:, None] - y.mean()) / y.std(), law


def chaos(name: str, n: int, seed: int) -> np.ndarray:
    ot, x, y, law = runs_for_a_peer(name, n, seed)
    d, fits = x.shape[1], []
    families = d * [ot.StandardDistributionPolynomialFactory(law.getMarginal(0))]
    full = [(1, p) for p in (2, 3, 5, 8, 12) if comb(d + p, p) <= MOST_CANDIDATES]
    for norm, degree in [*full, (0.5, 6), (0.5, 10)]:
        rule = ot.HyperbolicAnisotropicEnumerateFunction(d, norm)
        size = min(rule.getBasisSizeFromTotalDegree(degree), MOST_CANDIDATES)
        basis = ot.FixedStrategy(ot.OrthogonalProductPolynomialFactory(families, rule), size)
        lars = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        algorithm = ot.FunctionalChaosAlgorithm(x, y, law, basis, ot.LeastSquaresStrategy(lars))
        algorithm.run()
        fits.append(algorithm.getResult())
    indices = ot.FunctionalChaosSobolIndices(min(fits, key=lambda fit: min(fit.getErrorHistory())))
    kinds = indices.getSobolIndex, indices.getSobolTotalIndex
    return np.nan_to_num([[index(j) for j in range(d)] for index in kinds])


def kriging(name: str, n: int, seed: int) -> np.ndarray:
    ot, x, y, law = runs_for_a_peer(name, n, seed)
    d, fits = x.shape[1], []
    for covariance in ot.MaternModel(d * [2.0], 2.5), ot.SquaredExponential(d * [1.0]):
        covariance.setNuggetFactor(1e-8)
        fitter = ot.GaussianProcessFitter(x, y, covariance, ot.ConstantBasisFactory(d).build())
        fitter.setOptimizationBounds(ot.Interval(d * [0.05], d * [100.0]))
        fitter.run()
        fits.append(fitter.getResult())
    regression = ot.GaussianProcessRegression(max(fits, key=lambda f: f.getOptimalLogLikelihood()))
    regression.run()
    fit = regression.getResult().getMetaModel()
    laws = d * [stats.norm() if law.getMarginal(0).getName() == "Normal" else stats.uniform(-1, 2)]
    found = stats.sobol_indices(
        func=lambda x: np.array(fit(x.T))[:, 0], n=2**13, dists=laws, rng=seed
    )
    return np.array([found.first_order, found.total_order])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = list(map(int, sys.argv[1:])) or [10]
    seeds = {ours: counts[0]} | dict.fromkeys([chaos, kriging] if counts[-1] else [], counts[-1])
    exact, rows, covered = {name: MODELS[name][2]() for name in MODELS}, [], []
    for name, n in TRIALS:
        found = [
            np.array(joblib.Parallel(-1)(joblib.delayed(method)(name, n, k) for k in range(count)))
            for method, count in seeds.items()
        ]
        found[0], low, high = found[0].swapaxes(0, 1)
        widths = np.where(exact[name] >= found[0], high - found[0], found[0] - low)
        errors = [np.abs(values - exact[name]) for values in found]
        rows.append([max(np.sqrt(np.mean(one**2)), REFERENCE_ERROR) for one in errors])
        covered.append(np.mean(errors[0] <= widths + REFERENCE_ERROR))
        cells = " | ".join(f"{error:.2g}" for error in rows[-1])
        print(
            f"| `{name}` | {n} | {covered[-1]:.0%} | {np.median(widths):.2g} | {cells} |",
            flush=True,
        )
    means = " | ".join(f"{error:.2g}" for error in np.exp(np.log(rows).mean(axis=0)))
    print(f"| All | | {np.mean(covered):.0%} | | {means} |")
