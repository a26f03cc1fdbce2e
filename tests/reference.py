"""Indices computed by quadrature, apart from kbsa, each case with its absolute accuracy."""

import json
from pathlib import Path

import numpy as np

REFERENCE = json.loads(Path(__file__).with_name("reference-values.json").read_text("utf-8"))


def exact_values(frame, case):
    """The reference value for each row of a result's frame, or NaN where there is none."""
    names = list(dict.fromkeys(frame.input))
    rows = frame[["input", "kernel", "kind"]].itertuples(index=False)
    known, unknown = REFERENCE[case], len(names) * [np.nan]
    return np.array([known.get(k, {}).get(kind, unknown)[names.index(x)] for x, k, kind in rows])


def ishigami_indices():
    """The first-order and total Sobol' indices of Ishigami's function, in closed form."""
    first, second, both = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, np.pi**8 * 8 / 22500
    return np.array([[first, second, 0], [first + both, second, both]]) / (first + second + both)


def reach(frame, exact):
    """The half-width of each interval, on the side where the `exact` value lies."""
    return (frame.high - frame.value).where(exact >= frame.value, frame.value - frame.low)
