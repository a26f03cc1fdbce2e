"""What the outputs of a model and those of a table share: their rounding, and their labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kbsa._types import Array

MOST_APART = 64
"""The most outputs that get indices of their own unasked, and so the most labels of one output."""


def precision(dtype: np.dtype) -> float:
    """The relative rounding of numbers that had this dtype and are now float64."""
    return float(np.finfo(dtype if dtype.kind == "f" and dtype.itemsize < 8 else float).eps)


def indicators(text: NDArray, labels: Sequence[str]) -> Array:
    """One more axis, last, with 0 or 1 for each label. A run without one has failed, and is NaN."""
    codes = pd.Index(labels, dtype=object).get_indexer(text.ravel()).reshape(*text.shape, 1)
    return np.where(codes < 0, np.nan, codes == np.arange(len(labels)))
