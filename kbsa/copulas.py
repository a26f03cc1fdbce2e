"""Copulas, which make the initial inputs correlated or otherwise dependent (Proposition 1).

`analyze(..., copula=...)` takes one of these, whose conditional distributions are exact, or any
object whose method `pdf(u)` maps uniforms (n, d) to the copula's density (n,).
"""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kbsa._problem.labels import labels_of, match
from kbsa.core import copulas as core

__all__ = ["Gaussian", "Student"]


class Gaussian(core.Gaussian):
    """The Gaussian copula, for correlated inputs with any continuous marginal distributions.

    Parameters
    ----------
    correlation : array_like or DataFrame of shape (d, d)
        The correlations of the inputs' normal scores, in the order of the inputs. The rows and
        columns of a data frame are matched to the inputs by their labels.

    Examples
    --------
    >>> import kbsa
    >>> kbsa.copulas.Gaussian([[1, 0.6], [0.6, 1]]).pdf([[0.5, 0.5]])
    array([1.25])
    """

    def __init__(self, correlation: ArrayLike) -> None:
        self._names, matrix = _unlabelled(correlation)
        core.Gaussian.__init__(self, matrix)

    @classmethod
    def from_ranks(cls, correlation: ArrayLike, method: str = "spearman") -> "Gaussian":
        """Build the Gaussian copula that has these rank correlations.

        Parameters
        ----------
        correlation : array_like or DataFrame of shape (d, d)
            The rank correlations of the inputs.
        method : {"spearman", "kendall"}
            Whether they are Spearman's rho or Kendall's tau.

        Returns
        -------
        Gaussian

        Examples
        --------
        >>> import kbsa
        >>> copula = kbsa.copulas.Gaussian.from_ranks([[1, 1 / 3], [1 / 3, 1]], "kendall")
        >>> copula.correlation[0].round(6)
        array([1. , 0.5])
        """
        if cls is not Gaussian or method not in ("spearman", "kendall"):
            raise ValueError('Only Gaussian has `from_ranks`, with "spearman" or "kendall".')
        names, matrix = _unlabelled(correlation)
        angles = np.pi * core.checked(matrix)
        linear = 2 * np.sin(angles / 6) if method == "spearman" else np.sin(angles / 2)
        np.fill_diagonal(linear, 1)
        return cls(linear if names is None else pd.DataFrame(linear, list(names), list(names)))

    def in_order(self, names: Sequence[str]) -> Self:
        """Reorder a labelled correlation matrix to match the inputs.

        Parameters
        ----------
        names : sequence of str
            The inputs' names, in order.

        Returns
        -------
        Gaussian or Student
            A reordered copy, or this copula itself if its rows are matched by position.
        """
        if (columns := match(self._names, names, "the correlation matrix")) is None:
            return self
        ordered: Self = copy.copy(self)
        ordered._names, order = tuple(names), np.argsort(columns)
        core.Gaussian.__init__(ordered, self.correlation[np.ix_(order, order)])
        return ordered


class Student(core.Student, Gaussian):
    """The Student copula, under which extreme values of the inputs tend to occur together.

    Parameters
    ----------
    correlation : array_like or DataFrame of shape (d, d)
        The correlation parameters, in the order of the inputs. The rows and columns of a data
        frame are matched to the inputs by their labels.
    df : float
        The degrees of freedom. Fewer give a stronger tail dependence.
    """


def _unlabelled(table: Any) -> tuple[tuple[str, ...] | None, Any]:
    """The labels of a matrix, if any, and its values with the rows in the order of the columns."""
    table = table.to_pandas() if hasattr(table, "to_pandas") else table
    if not isinstance(table, pd.DataFrame):
        return None, table
    rows, columns = labels_of(table.index), labels_of(table.columns)
    if rows and columns and (places := match(rows, columns, "the correlation matrix's rows")):
        table = table.iloc[np.argsort(places)]
    return columns or rows, table
