"""What a result holds: a table with a row for each index, and the behaviour's probability."""

import csv
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kbsa._problem.settings import Theta
from kbsa._types import Array
from kbsa.core.kernels import Kernel
from kbsa.core.sensitivity_indices import KINDS

if TYPE_CHECKING:
    from kbsa._results.result import Result

LABELS, NUMBERS = ["input", "kernel", "kind"], ["value", "std_error", "low", "high"]
COLUMNS = [*LABELS, *NUMBERS]
EVERY_KIND = (*KINDS, "independent_total")
"""The paper's three kinds of index, and one more."""


def index_table(
    groups: Iterable[str],
    kernels: Iterable[Kernel],
    kinds: Iterable[str],
    numbers: ArrayLike,
    theta: Theta | None = None,
) -> pd.DataFrame:
    """The table of the four `NUMBERS`, given as (4, groups, kernels, kinds), and then any theta."""
    rows = pd.DataFrame(product(groups, [kernel.name for kernel in kernels], kinds), columns=LABELS)
    if theta is not None:
        rows = rows.merge(pd.DataFrame({"theta": theta.labels}), how="cross")
    rows[NUMBERS] = np.reshape(numbers, (len(NUMBERS), -1)).T
    return rows


def every_index(result: "Result") -> pd.DataFrame:
    """The table of `to_frame()`, with all the kinds that the result has."""
    return result._frame[COLUMNS]  # noqa: SLF001


@dataclass(frozen=True)
class Probability:
    """The behaviour's probability under the initial distribution, with its confidence interval.

    If the weight takes other values than 0 and 1, `yes_no` is False and this is its mean, E[w].
    """

    value: float
    low: float
    high: float
    yes_no: bool = True

    def __float__(self) -> float:
        return float(self.value)


def probability_of(value: float, low: float, high: float, weights: Array) -> Probability:
    """A mean weight. It is a probability if the `weights` that were met are all 0 or 1."""
    yes_no = bool(np.isin(weights, (0, 1)).all())
    value, low, high = np.clip([value, low, high], 0, 1 if yes_no else np.inf).tolist()
    return Probability(value, low, high, yes_no)


def safe_cell(cell: object) -> object:
    """Make a cell safe for a spreadsheet.

    Parameters
    ----------
    cell
        Any value.

    Returns
    -------
    object
        The same, but with an apostrophe before text that a spreadsheet would run as a formula.
    """
    if not isinstance(cell, str):
        return cell
    plain = unicodedata.normalize("NFKC", cell)  # Some spreadsheets take a full-width sign too.
    runs = plain.startswith(("\t", "\r", "\n")) or plain.lstrip().startswith(tuple("=+-@"))
    return f"'{cell}" if runs else cell


def as_csv(frame: pd.DataFrame) -> str:
    """A flat table with every digit, in which no text becomes a spreadsheet formula."""
    safe = frame.map(safe_cell).rename(columns=safe_cell)
    return safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
