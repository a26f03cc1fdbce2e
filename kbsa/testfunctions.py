"""Test functions with known indices, for checking the estimators. The core never imports them."""

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from numpy.typing import ArrayLike

from kbsa._types import Array

__all__ = ["G_SOBOL_A", "g_sobol", "g_sobol_indices", "ishigami"]

#: The matrix A of Lamboni (2023), Section 5.2: a row per output, a column per input.
G_SOBOL_A = (
    (0, 0, 6.52, 6.52, 6.52, 6.52, 6.52, 6.52, 6.52, 6.52),
    (0, 1, 4.5, 9, 99, 99, 99, 99, 99, 99),
    (1, 2, 3, 4, 5, 6, 7, 8, 9, 10),
    (50, 50, 50, 50, 50, 50, 50, 50, 50, 50),
)


def ishigami(x: ArrayLike) -> Array:
    """Evaluate the Ishigami function ``sin(x1) (1 + 0.1 x3^4) + 7 sin(x2)^2``.

    Parameters
    ----------
    x : array_like of shape (n, 3)
        The points. The inputs are usually uniform on (-pi, pi).

    Returns
    -------
    ndarray of shape (n,)
    """
    x1, x2, x3 = np.asarray(x, dtype=float).T
    y: Array = np.sin(x1) * (1 + 0.1 * np.square(x3**2)) + 7 * np.sin(x2) ** 2
    return y


def g_sobol(x: ArrayLike, a: ArrayLike = G_SOBOL_A) -> Array:
    """Evaluate the g-Sobol function ``prod_j (|4 x_j - 2| + a_j) / (1 + a_j)``.

    Parameters
    ----------
    x : array_like of shape (n, d)
        Points in the unit cube.
    a : array_like of shape (d,) or (p, d)
        Coefficients from 0 up, with a row for each output. A larger one makes its input matter
        less. The default is the matrix of the paper's Section 5.2.

    Returns
    -------
    ndarray of shape (n,) or (n, p)

    Examples
    --------
    >>> import kbsa
    >>> kbsa.testfunctions.g_sobol([[0.25, 1.0]], a=[0, 1])
    array([1.5])
    """
    x, matrix = np.asarray(x, dtype=float), _coefficients(a)
    outputs, inputs = matrix.shape
    if x.ndim != 2 or x.shape[1] != inputs:
        raise ValueError(f"x has shape {x.shape}, but a is for {inputs} inputs: pass (n, {inputs})")
    y = np.empty((len(x), outputs))
    for start in range(0, len(x), 4096):  # blocks that stay in the processor's cache
        block = slice(start, start + 4096)
        tent = np.abs(4 * np.ascontiguousarray(x[block].T) - 2) - 1
        for k, row in enumerate(matrix):
            factors = tent * (1 / (1 + row[:, None]))
            factors += 1
            y[block, k] = factors.prod(axis=0)
    return y if np.ndim(a) == 2 else y[:, 0]


def g_sobol_indices(alpha: ArrayLike = 0, a: ArrayLike = G_SOBOL_A) -> pd.Series:
    """Exact square-root indices of `g_sobol` for uniform inputs under ``w = prod x_j^alpha_j``.

    The target inputs are independent Beta(alpha_j + 1, 1), so every expectation is a product
    of one-dimensional ones. All have closed forms but the l1 denominator, a convolution that
    is accurate to about 1e-6.

    Parameters
    ----------
    alpha : float or array_like of shape (d,)
        The weight's exponents, each above -1. With 0, there is no weight.
    a : array_like of shape (d,) or (p, d)
        The function's coefficients, with a row for each output.

    Returns
    -------
    pandas.Series
        The indices for the kernels l1, l2 and quadratic. The series is named ``exact`` and indexed
        by (input, kernel, kind), so it can be joined to `Result.to_frame`.

    Examples
    --------
    >>> import kbsa
    >>> print(kbsa.testfunctions.g_sobol_indices()["x1", "quadratic", "total"].round(4))
    0.6253
    """
    a, alpha = _coefficients(a), np.asarray(alpha, dtype=float)
    inputs = a.shape[1]
    if alpha.shape not in [(), (inputs,)] or not np.all(np.isfinite(alpha) & (alpha > -1)):
        raise ValueError(f"alpha is {alpha.tolist()}: give one number or {inputs}, all above -1")
    shape = np.broadcast_to(alpha + 1, inputs)
    mean, variance, deviation, difference = _tent_moments(shape)

    # Output k is a constant times prod_j (1 + slope[k, j] (T_j - E T_j)), with T = |4 X - 2|.
    level = np.prod((mean + a) / (1 + a), axis=1)
    slope = 1 / (mean + a)
    levels = np.outer(level, level)
    spread = np.einsum("kj,lj,j->jkl", slope, slope, variance)
    log_moment = np.log1p(spread).sum(axis=0)
    covariance = levels * np.expm1(log_moment)
    first = levels * spread
    total = first * np.exp(log_moment) / (1 + spread)

    # No factor is negative, so the l1 first-order and total indices are equal.
    widths = np.sqrt(np.expm1(np.diag(log_moment)))
    deviations = [_relative_deviation(row, shape, w) for row, w in zip(a, widths, strict=True)]
    l1 = level @ slope / (level @ deviations)
    l2 = [np.trace(c, axis1=1, axis2=2) / np.trace(covariance) for c in (first, total)]
    quadratic = [
        np.linalg.norm(c, axis=(1, 2)) / np.linalg.norm(covariance) for c in (first, total)
    ]
    values = [
        [l1 * deviation, l1 * deviation, l1 * difference],
        [*l2, 2 * l2[1]],
        [*quadratic, 2 * quadratic[1]],
    ]
    index = pd.MultiIndex.from_product(
        [
            [f"x{j + 1}" for j in range(inputs)],
            ["l1", "l2", "quadratic"],
            ["first_order", "total", "upper_bound"],
        ],
        names=["input", "kernel", "kind"],
    )
    return pd.Series(np.moveaxis(np.array(values), 2, 0).ravel(), index, name="exact")


def _coefficients(a: ArrayLike) -> Array:
    matrix = np.atleast_2d(np.asarray(a, dtype=float))
    if matrix.ndim != 2 or not matrix.size or not np.all(np.isfinite(matrix) & (matrix >= 0)):
        raise ValueError("a must be a vector or a matrix of finite numbers, none of them negative")
    return matrix


def _tent_moments(shape: Array) -> tuple[Array, ...]:
    """E T, Var T, E|T - E T| and E|T - T'| for T = |4 X - 2| and X ~ Beta(shape, 1).

    T has the CDF F(t) = ((2 + t) / 4)^shape - ((2 - t) / 4)^shape on (0, 2).
    """

    def area(t: float | Array) -> Array:
        """The integral of F from 0 to t."""
        n = shape + 1
        return 4 / n * (((2 + t) / 4) ** n + ((2 - t) / 4) ** n - 2 * 0.5**n)

    mean = 2 - area(2)
    variance = 4 - 16 * shape / ((shape + 1) * (shape + 2)) - mean**2
    area_of_square = 4 / (2 * shape + 1) - 4 * scipy.special.beta(shape + 1, shape + 1)
    return mean, variance, 2 * area(mean), 2 * (area(2) - area_of_square)


def _relative_deviation(a: Array, shape: Array, width: float) -> float:
    """E|Y / E Y - 1| for one output Y, whose coefficient of variation is ``width``.

    log Y is a sum of independent terms. Each is rounded to one lattice, and their distributions
    convolved.
    """
    step = min(width, 1) / 2000
    mass = np.ones(1)
    for a_j, shape_j in sorted(zip(a, shape, strict=True), reverse=True):  # the narrowest first
        lowest = max(1e-9, 4 * 1e-12 ** (1 / shape_j) - 2) + a_j  # all below joins the last cell
        cells = np.arange(np.ceil(np.log((2 + a_j) / lowest) / step))
        t = (2 + a_j) * np.exp(-step * cells) - a_j
        cdf = ((2 + t) / 4) ** shape_j - (np.maximum(2 - t, 0) / 4) ** shape_j
        cdf[0] = 1
        mass = scipy.signal.fftconvolve(mass, -np.diff(cdf, append=0))
    y = np.exp(-step * np.arange(len(mass)))
    return float(mass @ np.abs(y / (mass @ y) - 1))
