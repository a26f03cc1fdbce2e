"""Gaussian and Student copulas, and the exact dependency model of inputs that they join.

By Proposition 1, the density c of a copula is one more weight on independent inputs. For these
two, each input given the earlier ones is again normal or Student, so equation (10) is explicit.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from kbsa.core.target_laws import (
    Array,
    Columns,
    Dependency,
    one_by_one,
    quantile_functions,
    room_for_points,
)


class Gaussian:
    """The Gaussian copula of a correlation matrix.

    Parameters
    ----------
    correlation : array_like of shape (d, d)
        The correlations of the inputs' normal scores, in the order of the inputs.
    """

    def __init__(self, correlation: ArrayLike) -> None:
        self.correlation = checked(correlation)
        self._whiten = linalg.inv(linalg.cholesky(self.correlation, lower=True))

    def pdf(self, u: ArrayLike) -> Array:
        """Evaluate the copula's density.

        Parameters
        ----------
        u : array_like of shape (n, d)
            Points in the unit cube.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self.density(self.latent(special.ndtri(np.asarray(u, dtype=float))))

    def latent(self, z: Array) -> Array:
        """Convert normal scores to the copula's latent normal or Student variables.

        Parameters
        ----------
        z : ndarray
            Normal scores. Unlike uniforms, they are accurate in both tails.

        Returns
        -------
        ndarray of the same shape
        """
        return z

    def density(self, t: Array) -> Array:
        """Evaluate the copula's density at values of its latent variables.

        Parameters
        ----------
        t : ndarray of shape (..., d)
            Values that `latent` returned.

        Returns
        -------
        ndarray of shape (...)
        """
        white = t @ self._whiten.T
        return self._whiten.diagonal().prod() * np.exp((_squares(t) - _squares(white)) / 2)

    def scores(self, order: Columns, uniforms: list[Array]) -> list[Array]:
        """Draw normal scores, each from its conditional distribution given those before it.

        Parameters
        ----------
        order : tuple of int
            The positions of the inputs, in the order of conditioning.
        uniforms : list of ndarray
            Independent uniforms for each of those inputs. They broadcast against each other.

        Returns
        -------
        list of ndarray
            The normal scores of each input in `order`.
        """
        return self._correlate(order, [special.ndtri(u) for u in uniforms])

    def uniforms(self, order: Columns, z: Array) -> Array:
        """Recover the independent uniforms from which `scores` would draw these normal scores.

        Parameters
        ----------
        order : tuple of int
            The positions of k inputs, in the order of conditioning.
        z : ndarray of shape (..., k)
            Their normal scores.

        Returns
        -------
        ndarray of shape (..., k)
        """
        return special.ndtr(self._decorrelate(order, z))

    def _decorrelate(self, order: Columns, t: Array) -> Array:
        return t @ np.linalg.inv(np.linalg.cholesky(self.correlation[np.ix_(order, order)])).T

    def _correlate(self, order: Columns, white: list[Array]) -> list[Array]:
        root = linalg.cholesky(self.correlation[np.ix_(order, order)], lower=True)
        # Skipping zeros avoids broadcasting an uncorrelated input against the others.
        return [np.asarray(sum(row[k] * white[k] for k in np.flatnonzero(row))) for row in root]


class Student(Gaussian):
    """The Student copula, under which extreme values of the inputs tend to occur together.

    Parameters
    ----------
    correlation : array_like of shape (d, d)
        The correlation parameters, in the order of the inputs.
    df : float
        The degrees of freedom. Fewer give a stronger tail dependence.
    """

    def __init__(self, correlation: ArrayLike, df: float) -> None:
        super().__init__(correlation)
        if not 0 < df < np.inf:
            raise ValueError(f"A Student copula needs a positive, finite `df`, not {df}.")
        self.df = float(df)

    def latent(self, z: Array) -> Array:
        return -np.sign(z) * special.stdtrit(self.df, special.ndtr(-np.abs(z)))

    def density(self, t: Array) -> Array:
        df, d = self.df, t.shape[-1]
        gammas = special.gammaln([(df + d) / 2, df / 2, (df + 1) / 2]) @ [1, d - 1, -d]
        joint = (df + d) * np.log1p(_squares(t @ self._whiten.T) / df)
        alone = (df + 1) * np.log1p(t**2 / df).sum(axis=-1)
        return self._whiten.diagonal().prod() * np.exp(gammas + (alone - joint) / 2)

    def scores(self, order: Columns, uniforms: list[Array]) -> list[Array]:
        white, squares = [], np.asarray(self.df)
        for k, u in enumerate(uniforms):
            white.append(special.stdtrit(self.df + k, u) * np.sqrt(squares / (self.df + k)))
            squares = squares + white[-1] ** 2
        return [
            -np.sign(t) * special.ndtri(special.stdtr(self.df, -np.abs(t)))
            for t in self._correlate(order, white)
        ]

    def uniforms(self, order: Columns, z: Array) -> Array:
        white, df = self._decorrelate(order, self.latent(z)), self.df + np.arange(len(order))
        squares = self.df + (white**2).cumsum(axis=-1) - white**2
        return special.stdtr(df, white * np.sqrt(df / squares))


class CopulaMap(Dependency):
    """The exact dependency model of inputs that are joined by a copula.

    Parameters
    ----------
    laws : list of scipy distributions
        The marginal distribution of each input.
    copula : Gaussian or Student
        Their copula, with a row for each input.
    """

    def __init__(self, laws: Sequence[object], copula: Gaussian) -> None:
        self._below = quantile_functions(laws, "ppf", "icdf")
        self._above = quantile_functions(laws, "isf", "iccdf")
        self.copula, self.dimension = copula, len(laws)
        if not isinstance(copula, Gaussian) or len(copula.correlation) != len(laws):
            raise ValueError(
                f"`copula` must be a Gaussian or Student copula of {len(laws)} inputs, one for "
                "each distribution."
            )

    def transform(self, group: Columns, rest: Columns, v: Array, u: Array) -> Array:
        x, order = room_for_points(v, u), group + rest
        for j, z in zip(order, self.copula.scores(order, one_by_one(v, u)), strict=True):
            # Each tail is computed from its own end, so that small probabilities stay accurate.
            tail, upper = np.asarray(special.ndtr(-np.abs(z))), np.asarray(z > 0)
            values = np.empty(tail.shape)
            values[upper] = self._above[j](tail[upper])
            values[~upper] = self._below[j](tail[~upper])
            x[..., j] = values
        return x


def _squares(t: Array) -> Array:
    return np.einsum("...j,...j->...", t, t)


def checked(correlation: ArrayLike) -> Array:
    """Return the matrix as an array, or raise ValueError if it is not a correlation matrix."""
    try:
        matrix = np.array(correlation, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        fault = "it must be a square table of finite numbers, such as [[1, 0.5], [0.5, 1]]"
    elif not np.allclose(matrix, matrix.T, rtol=0, atol=1e-8):
        fault = "it must be symmetric"
    elif not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-8):
        fault = "its diagonal must be 1. Divide a covariance by the standard deviations"
    elif (least := linalg.eigvalsh(matrix)[0]) < 1e-9:
        fault = (
            f"it must be positive definite, but has the eigenvalue {least:.3g}. "
            "Keep each correlation strictly between -1 and 1, and consistent with the others"
        )
    else:
        return matrix
    raise ValueError(f"`correlation` is not a correlation matrix: {fault}.")
