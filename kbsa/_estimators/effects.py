"""The tables of an explanation: how each input acts, and how the behaviour shifts its values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kbsa._estimators.exact import means_by
from kbsa._estimators.measure import Measure, Part
from kbsa._estimators.onestep import Linearised, combined
from kbsa._estimators.series import functional
from kbsa._tables.table import Table
from kbsa._types import Array

POINTS, FEW_VALUES = 41, 12
"""The points at which an effect is given. An input with few values has it at each of them."""


def averaged(measure: Measure, weights: Array) -> Measure:
    """The standardised measure, in which a curve is averaged over theta with these `weights`."""
    parts = (replace(p, y=np.einsum("t,ntp->np", weights, p.y)[:, None]) for p in measure.parts)
    return replace(measure, parts=tuple(parts)).standardised()


def table_of(
    questions: Mapping[str, tuple[Sequence[Measure], float | None]], table: Table, confidence: float
) -> pd.DataFrame:
    """The first-order functionals with their pointwise confidence bands.

    Each question has its `averaged` measures, and a bias bound in standard deviations of the
    output. The bound is None if the measure is exact.
    """
    layout, frames = table.layout, []
    outputs = [
        name if layout.widths[name] == 1 else f"{name}[{k}]"
        for name in layout.parts(table.chosen)[0]
        for k in range(layout.widths[name])
    ]
    discrete = _discrete_inputs(questions["whether"][0][0], table)
    for question, (measures, bias) in questions.items():
        for j, name in enumerate(table.names):
            if bias is None:
                x, value = _exact_effect(measures[0], j)
                half_width = 0 * value
            else:
                x = _points_of(measures[0], j, discrete[j])
                if question == "whether":  # The weight changes most where the behaviour lies.
                    x = np.union1d(x, _points_of(questions["within"][0][0], j, discrete[j]))
                value, half_width = _effect(measures, j, discrete, x, bias, confidence)
            keys = {"question": question, "input": name, "x": table.labelled(name, x)}
            numbers = {"value": value, "low": value - half_width, "high": value + half_width}
            for k, output in enumerate(["weight"] if question == "whether" else outputs):
                own = {column: values[:, k] for column, values in numbers.items()}
                frames.append(pd.DataFrame(keys | own | {"output": output}))
    effects = pd.concat(frames, ignore_index=True)
    return effects if len(outputs) > 1 else effects.drop(columns="output")


def histograms(initial: Sequence[Measure], target: Sequence[Measure], table: Table) -> pd.DataFrame:
    """For each input, the shares of the initial and of the target distribution in some bins."""
    frames, discrete = [], _discrete_inputs(initial[0], table)
    for j, name in enumerate(table.names):
        marginals = [_marginal(measures[0], j) for measures in (initial, target)]
        if discrete[j]:
            values = np.unique(np.concatenate([x for x, _ in marginals]))
            edges = np.r_[values, np.inf]
            bins = {"left": np.nan, "right": np.nan, "x": table.labelled(name, values)}
        else:
            ends = [_quantiles(*marginal, np.array([0.001, 0.999])) for marginal in marginals]
            edges = np.linspace(np.min(ends), np.max(ends), POINTS // 2 + 1)
            bins = {"left": edges[:-1], "right": edges[1:], "x": (edges[:-1] + edges[1:]) / 2}
        shares = {"initial": _shares(initial, j, edges), "target": _shares(target, j, edges)}
        frames.append(pd.DataFrame({"input": name, **bins, **shares}))
    return pd.concat(frames, ignore_index=True)


def _discrete_inputs(initial: Measure, table: Table) -> list[bool]:
    """For each input, whether it has labels or few values."""
    return [
        name in table.levels or len(np.unique(_marginal(initial, j)[0])) <= FEW_VALUES
        for j, name in enumerate(table.names)
    ]


def _points_of(measure: Measure, j: int, discrete: bool) -> Array:
    """The values of input j at which to give its effect."""
    x, mass = _marginal(measure, j)
    return np.unique(x if discrete else _quantiles(x, mass, np.linspace(0.01, 0.99, POINTS)))


def _exact_effect(measure: Measure, j: int) -> tuple[Array, Array]:
    """The values of input j in a complete table, and its first-order functional (n, p) there."""
    x, mass = _marginal(measure, j)
    values, labels = np.unique(x, return_inverse=True)
    return values, means_by(labels, measure.parts[0].y, mass)[:, 0]


def _effect(
    measures: Sequence[Measure],
    j: int,
    discrete: Sequence[bool],
    x: Array,
    bias: float,
    confidence: float,
) -> tuple[Array, Array]:
    """The first-order functional (n, p) of input j at its values x, and a pointwise half-width.

    `bias` is a bias bound, in standard deviations of the output.
    """

    def linearised(measure: Measure) -> Linearised:
        m = functional(measure, [j], discrete, x[:, None])
        # m is centred under the input's distribution, so it shifts with the error of that mean.
        shifts = measure.errors(lambda part: m(part)[:, 0])
        terms = [one[:, :, 0] - shift[:, None] for one, shift in zip(m.errors, shifts, strict=True)]
        return Linearised(m.asked[:, 0], terms)

    found = combined(list(map(linearised, measures)), pooled=True)
    deviation = np.sqrt(np.maximum(measures[0].moments()[1], 0))
    return found.value, np.hypot(found.error(confidence)[1], bias * deviation)


def _shares(measures: Sequence[Measure], j: int, edges: Array) -> Array:
    """The probability of each bin, from standardised measures."""

    def inside(part: Part) -> Array:
        x = part.x[part.at, j, None]
        return 1.0 * ((edges[:-1] <= x) & ((x < edges[1:]) | (x == edges[-1]) & (x == edges[1:])))

    def linearised(measure: Measure) -> Linearised:
        shares = measure.total(inside)
        return Linearised(shares, measure.errors(lambda part: inside(part) - shares))

    return combined(list(map(linearised, measures)), pooled=True).value.clip(0)


def _marginal(measure: Measure, j: int) -> tuple[Array, Array]:
    part = measure.parts[0]
    return part.x[part.at, j], part.mass / part.mass.sum()


def _quantiles(x: Array, mass: Array, levels: Array) -> Array:
    return np.quantile(x, levels, method="inverted_cdf", weights=mass)
