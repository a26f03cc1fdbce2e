"""Copulas, which make the initial inputs dependent (Proposition 1).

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
    """The Gaussian copula of a correlation matrix, whose rows are in the order of the inputs.

    The rows and columns of a data frame are matched to the inputs by their labels.

    >>> Gaussian([[1, 0.6], [0.6, 1]]).pdf([[0.5, 0.5]])
    array([1.25])
    """

    def __init__(self, correlation: ArrayLike) -> None:
        self._names, matrix = _unlabelled(correlation)
        core.Gaussian.__init__(self, matrix)

    @classmethod
    def from_ranks(cls, correlation: ArrayLike, method: str = "spearman") -> "Gaussian":
        """The Gaussian copula that has these rank correlations: "spearman" or "kendall".

        >>> Gaussian.from_ranks([[1, 1 / 3], [1 / 3, 1]], "kendall").correlation[0].round(6)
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
        """The same copula, with a labelled matrix in the order of the inputs `names`."""
        if (columns := match(self._names, names, "the correlation matrix")) is None:
            return self
        ordered: Self = copy.copy(self)
        ordered._names, order = tuple(names), np.argsort(columns)
        core.Gaussian.__init__(ordered, self.correlation[np.ix_(order, order)])
        return ordered


class Student(core.Student, Gaussian):
    """The Student copula with `df` degrees of freedom, under which extremes come together."""


def _unlabelled(table: Any) -> tuple[tuple[str, ...] | None, Any]:
    """The labels of a matrix, if any, and its values with the rows in the order of the columns."""
    table = table.to_pandas() if hasattr(table, "to_pandas") else table
    if not isinstance(table, pd.DataFrame):
        return None, table
    rows, columns = labels_of(table.index), labels_of(table.columns)
    if rows and columns and (places := match(rows, columns, "the correlation matrix's rows")):
        table = table.iloc[np.argsort(places)]
    return columns or rows, table
