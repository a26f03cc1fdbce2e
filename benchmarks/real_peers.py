"""What a modeller could do with a table of runs and no kbsa, for first-order Sobol' indices.

Each peer returns a data frame with a row for each input and the columns value, low and high.
"""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.real_models import Model

DEGREE_FOR_ROWS = 4
"""Enough for an effect with two humps, and few enough terms for 100 rows."""
DEGREE_FOR_PREDICTIONS = 12
"""Tens of thousands of predictions can afford a polynomial that follows a tail."""
PREDICTIONS = 200_000
BATCH = 10_000
"""Predicting all points at once would take gigabytes."""


def smoothed_index(x: np.ndarray, y: np.ndarray, degree: int) -> tuple[float, float, float]:
    """The share of y's variance that a polynomial in the ranks of x explains, with its interval.

    The noise is subtracted as in an adjusted R², but row by row, since the residuals' spread may
    depend on x. The estimate's variance at a true index S is taken to be

        scale * S * (1 - S)² + floor.

    The first term has the shape that it has for normal variables, and its scale is set by the rows'
    influence on R². The floor is the variance of what a polynomial explains of pure noise. The 95%
    interval contains each S under which the estimate is in neither tail, like Wilson's for a
    proportion, so a low estimate does not narrow its own interval. The tails are Cornish-Fisher
    approximations, with the skewness of the noncentral chi-square that normal residuals would give.
    """
    n = len(y)
    ranks = 2 * (stats.rankdata(x) - 0.5) / n - 1
    terms = min(degree, len(np.unique(x)) - 1)
    basis = np.linalg.qr(np.polynomial.legendre.legvander(ranks, terms)).Q[:, 1:]
    y = (y - y.mean()) / y.std()
    effect = basis @ (basis.T @ y)
    raw = np.mean(effect**2)
    leverage = np.sum(basis**2, axis=1)
    noise = (y - effect) ** 2 / (1 - leverage - 1 / n)
    value = np.clip(raw - leverage @ noise / n, 0, 1)

    influence = 2 * y * effect - effect**2 - raw * y**2
    scale = np.var(influence) / (n - terms - 1) / (raw * (1 - raw) ** 2)
    floor = 2 * np.sum((basis.T * noise @ basis) ** 2) / n**2
    index = np.linspace(0, 1, 10_000, endpoint=False)
    deviation = np.sqrt(scale * index * (1 - index) ** 2 + floor)
    signal = n * index / (1 - index)
    skewness = 2**1.5 * (terms + 3 * signal) / (terms + 2 * signal) ** 1.5
    z = stats.norm.ppf(0.975)
    centre = index + deviation * skewness * (z**2 - 1) / 6
    held = np.append(index[np.abs(value - centre) <= z * deviation], value)
    return value, held.min(), held.max()


def _smoothed(model: Model, x: np.ndarray, y: np.ndarray, degree: int) -> pd.DataFrame:
    inside = model.inside(y)
    found = [smoothed_index(column, y[inside], degree) for column in x[inside].T]
    frame = pd.DataFrame(found, columns=["value", "low", "high"])
    return frame.assign(input=list(model.laws), kind="first_order")


def rows_alone(model: Model, runs: pd.DataFrame) -> pd.DataFrame:
    """Smooth the rows that lie within the behaviour."""
    x, y = runs[list(model.laws)].to_numpy(), runs[model.output].to_numpy()
    return _smoothed(model, x, y, DEGREE_FOR_ROWS)


def gaussian_process(model: Model, runs: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Fit scikit-learn's process to all rows, and smooth its predictions within the behaviour.

    Each prediction gets a draw of the fitted noise, without which a random model would look
    deterministic. There is no interval, since the smoother's would leave out the process's error.
    """
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    x, y = runs[list(model.laws)].to_numpy(), runs[model.output].to_numpy()
    centre, spread = x.mean(axis=0), x.std(axis=0)
    # The first length scales are about the distance between two standardised points.
    lengths = np.full(len(model.laws), np.sqrt(len(model.laws)))
    kernel = ConstantKernel() * RBF(lengths) + WhiteKernel(0.1)
    process = GaussianProcessRegressor(kernel, normalize_y=True).fit((x - centre) / spread, y)

    points = model.draw(PREDICTIONS, rng)
    batches = np.split((points - centre) / spread, PREDICTIONS // BATCH)
    predicted = np.concatenate([process.predict(batch) for batch in batches])
    predicted += rng.normal(0, y.std() * np.sqrt(process.kernel_.k2.noise_level), PREDICTIONS)
    found = _smoothed(model, points, predicted, DEGREE_FOR_PREDICTIONS)
    return found.assign(low=np.nan, high=np.nan)
